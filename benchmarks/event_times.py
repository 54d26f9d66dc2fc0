"""Bias, coverage and warnings on the simulated cohorts of event_cohorts.py, with 300 of 3,000 charts read.

Each replication is saved in benchmarks/runs/ as it ends, and a later run goes on from there.
"""

import argparse
import re
import warnings
from functools import partial

import numpy as np
from event_cohorts import FAULTY, SOUND
from intervals import replicate
from tables import record

import ssdtr

HEADERS = ["Study", "Replications", "Largest bias, in Monte Carlo errors", "Values cover", "Effects cover", "Warned"]


def _regimes(study):
    return [[arm] * len(study.stages) for arm in (0, 1)]


def truth(study):
    """Return two regimes' values by direct simulation, and the effects that a large uncensored cohort shows."""
    rng = np.random.default_rng(10**6)
    outcomes = [study.draw(rng, 500_000, arms, ideal=True)["y"] for arms in _regimes(study)]
    estimates, errors = [y.mean() for y in outcomes], [y.sem() for y in outcomes]
    if study.warning is None:
        with warnings.catch_warnings(action="ignore"):
            fit = study.model(study.draw(rng, 60_000, ideal=True).assign(chance=1.0)).fit()
        estimates, errors = [*estimates, *fit.params[_effects(fit)]], [*errors, *fit.bse[_effects(fit)]]
    return {"estimates": estimates, "errors": errors}


def _effects(fit):
    return [(stage, term) for stage, term in fit.params.index if f"A{stage}" in term]


def analysed(study, seed):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit = study.model(study.cohort(np.random.default_rng(seed))).fit()
        except ssdtr.DataError:
            # Follow-up ended before the horizon. The count of replications shows how often.
            return None
        values = [fit.value(arms) for arms in _regimes(study)]
    effects = _effects(fit) if study.warning is None else []
    return {
        "estimates": [*(value.estimate for value in values), *fit.params[effects]],
        "errors": [*(value.se for value in values), *fit.bse[effects]],
        "warnings": [str(warning.message) for warning in caught],
    }


def resumed(name, compute, count):
    """Return each part of the results of the replications that were not refused."""
    results = list(filter(None, replicate(name, compute, count, 1)))
    return {key: [result[key] for result in results] for key in results[0]}


def row(name, study, replications):
    stem = "-".join(["events", *re.findall(r"\w+", name)])
    true = resumed(f"{stem}-truth", lambda _: truth(study), 1)
    results = resumed(stem, partial(analysed, study), replications)
    gaps = np.array(results["estimates"]) - true["estimates"]
    bias = gaps.mean(axis=0) / np.hypot(gaps.std(axis=0, ddof=1) / np.sqrt(len(gaps)), true["errors"])
    coverage = (np.abs(gaps) < 1.96 * np.array(results["errors"])).mean(axis=0)
    warned = np.mean([any((study.warning or "") in text for text in messages) for messages in results["warnings"]])
    of_effects = f"{coverage[2:].mean():.3f}" if len(coverage) > 2 else ""
    return [name, len(gaps), f"{np.abs(bias).max():.1f}", f"{coverage[:2].mean():.3f}", of_effects, f"{warned:.1%}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=400)
    parser.add_argument("studies", nargs="*", default=[*SOUND, *FAULTY], help="by name; by default all")
    given = parser.parse_args()
    for name in given.studies:
        record("event_times", HEADERS, [row(name, (SOUND | FAULTY)[name], given.replications)])


if __name__ == "__main__":
    main()
