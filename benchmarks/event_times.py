"""Bias, coverage and warnings on the simulated cohorts of event_cohorts.py, with 300 of 3,000 charts read.

Each replication is saved in benchmarks/runs/ as it ends, and a later run goes on from there.
"""

import argparse
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from event_cohorts import FAULTY, SOUND
from tables import record

RUNS = Path(__file__).parent / "runs"


def _regimes(study):
    return [[arm] * len(study.stages) for arm in (0, 1)]


def truth(study):
    """Return two regimes' values by direct simulation, and the effects that a large uncensored cohort shows."""
    rng = np.random.default_rng(10**6)
    values = [study.draw(rng, 2_000_000, arms, ideal=True)["y"].mean() for arms in _regimes(study)]
    with warnings.catch_warnings(action="ignore"):
        fit = study.model(study.draw(rng, 200_000, ideal=True)).fit() if study.warning is None else None
    return [*values, *([] if fit is None else fit.params[_effects(fit)])]


def _effects(fit):
    return [(stage, term) for stage, term in fit.params.index if f"A{stage}" in term]


def replicate(study, seed):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = study.model(study.cohort(np.random.default_rng(seed))).fit()
        values = [fit.value(arms) for arms in _regimes(study)]
    effects = _effects(fit) if study.warning is None else []
    return {
        "estimates": [*(value.estimate for value in values), *fit.params[effects]],
        "errors": [*(value.se for value in values), *fit.bse[effects]],
        "warnings": [str(warning.message) for warning in caught],
    }


def run(name, study, replications):
    """Return the truth and the replications."""
    path = RUNS / f"events-{'-'.join(filter(str.isalnum, name.replace(',', ' ').replace('=', ' ').split()))}.jsonl"
    RUNS.mkdir(exist_ok=True)
    lines = [line for line in path.read_text().splitlines(True) if line.endswith("\n")] if path.exists() else []
    path.write_text("".join(lines))
    with path.open("a") as file:
        for seed in range(len(lines) - 1, replications):
            lines.append(json.dumps(truth(study) if seed < 0 else replicate(study, seed)) + "\n")
            print(lines[-1], end="", file=file, flush=True)
    return np.array(json.loads(lines[0])), pd.DataFrame(map(json.loads, lines[1:]))


def row(name, study, replications):
    true, results = run(name, study, replications)
    estimates, errors = np.array(results["estimates"].tolist()), np.array(results["errors"].tolist())
    bias = (estimates.mean(axis=0) - true) / estimates.std(axis=0, ddof=1)
    coverage = (np.abs(estimates - true) < 1.96 * errors).mean(axis=0)
    warned = results["warnings"].map(lambda messages: any((study.warning or "") in text for text in messages))
    of_effects = f"{coverage[2:].mean():.3f}" if len(coverage) > 2 else ""
    figures = f"{np.abs(bias).max():.2f}", f"{coverage[:2].mean():.3f}", of_effects, f"{warned.mean():.1%}"
    return [name, f"{len(results):,}", *figures]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=400)
    parser.add_argument("--only", default="", help="run the studies with this in their name")
    given = parser.parse_args()
    rows = []
    for name, study in (SOUND | FAULTY).items():
        if given.only in name:
            rows.append(row(name, study, given.replications // (4 if name in FAULTY else 2 if "mended" in name else 1)))
            print(*rows[-1], sep=" | ", flush=True)
    headers = ["Study", "Replications", "Largest bias, in SDs", "Values cover", "Effects cover", "Warned"]
    record("event_times", headers, rows)


if __name__ == "__main__":
    main()
