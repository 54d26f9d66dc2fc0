"""Measure the coverage of comparisons and bootstraps.

Writes its tables in data/measured/. Each study resumes from its file in benchmarks/runs/.
"""

import argparse
import json
import warnings
from functools import partial

import numpy as np
import pandas as pd
import trial
from studies import RUNS, SMALL
from tables import record
from truths import truth_of

import ssdtr
from ssdtr.parallel import run_tasks

# In the trial, arm 1 gains 1 where X (or V) is 0 and loses 1 elsewhere; a gain at stage 1 counts 1.5 times.
REGIMES = {"fixed": ([1, 0], 1.65), "expression": (["X == 0", 1], 2.4), "function": ([0, lambda h: 1 - h["V"]], 2.15)}
BEST = 2.9


def replicate(name, function, count, jobs):
    """Return `function(seed)` for each seed, running only those that the study's file lacks."""
    RUNS.mkdir(exist_ok=True)
    path = RUNS / f"{name}.jsonl"
    text = path.read_text() if path.exists() else ""
    whole = text[: text.rfind("\n") + 1]
    path.write_text(whole)
    done = [json.loads(line) for line in whole.splitlines()]
    with path.open("a") as file:
        for result in run_tasks(partial(quietly, function), range(len(done), count), n_jobs=jobs, label=name):
            done.append(result)
            print(json.dumps(result), file=file, flush=True)
    return done[:count]


def quietly(function, seed):
    with warnings.catch_warnings(action="ignore", category=ssdtr.SsdtrWarning):
        return function(seed)


def compared(usual, seed):
    model = ssdtr.QLearning(trial.stages(), trial.draw(*SMALL, seed), "W1 + W2")
    truths = pd.Series({"learned": BEST, **{name: value for name, (_, value) in REGIMES.items()}, "observed": usual})
    found = {}
    for method in ("augmented", "supervised"):
        fit = model.fit(method, seed=seed)
        table = fit.compare({name: regime for name, (regime, _) in REGIMES.items()}).table
        covered = {f"Value: {name}": truths.between(table["lower"], table["upper"])[name] for name in truths.index}
        gaps = (truths - BEST).between(table["difference_lower"], table["difference_upper"])
        covered |= {f"Difference: {name} minus learned": gaps[name] for name in truths.index[1:]}
        for estimator in ("ipw", "plugin"):
            lower, upper = fit.value(estimator=estimator).conf_int()
            covered[f'Value: learned, `estimator="{estimator}"`'] = lower <= BEST <= upper
        advice = fit.recommend({"X": 1}, stage=1).iloc[0]
        covered["Advantage of a recommendation"] = advice["lower"] <= 1.5 - 3 * advice["treatment"] <= advice["upper"]
        found[method] = {name: bool(holds) for name, holds in covered.items()}
    return found


def comparisons(jobs):
    usual = trial.draw(4_000_000, 0, 10**9)[["Y1", "Y2"]].sum(axis=1).mean()
    results = replicate("comparisons", partial(compared, usual), 200, jobs)
    means = {method: pd.DataFrame([result[method] for result in results]).mean() for method in results[0]}
    table = pd.DataFrame(means)
    record(
        "comparisons",
        [f"Coverage in {len(results):,} replications", "Default fit", "Supervised fit"],
        [[name, *(f"{x:.3f}" for x in row)] for name, row in table.iterrows()],
    )


def resampled(seed):
    setting = ssdtr.datasets.setting("no_effect")
    fit = setting.model(setting.simulate(*SMALL, seed)).fit(seed=seed)
    kinds = {"Sandwich": fit, "Bootstrap": fit.bootstrap(200, seed=seed)}
    kinds["Adaptive m-out-of-n"] = fit.bootstrap(200, m="adaptive", seed=seed)
    warned = "non-regular" in fit.summary().as_text()
    return {"warned": warned, "limits": {kind: own.conf_int().to_numpy().tolist() for kind, own in kinds.items()}}


def bootstraps(jobs):
    results, truth = replicate("bootstrap", resampled, 100, jobs), truth_of("no_effect").params
    rows = []
    for kind in results[0]["limits"]:
        lower, upper = np.array([result["limits"][kind] for result in results]).transpose(2, 0, 1)
        coverage = pd.Series(((lower <= truth.to_numpy()) & (truth.to_numpy() <= upper)).mean(axis=0), truth.index)
        width = pd.Series((upper - lower).mean(axis=0), truth.index)
        figures = coverage[1].mean(), width[1].mean(), coverage[2].mean()
        rows.append([kind, *(f"{figure:.3f}" for figure in figures)])
    record(
        "bootstraps",
        [f"Interval ({len(results)} replications)", "Stage 1: mean coverage", "Mean width", "Stage 2: mean coverage"],
        rows,
    )
    print(f"The summary warned in {np.mean([result['warned'] for result in results]):.0%} of the replications.\n")


STUDIES = {study.__name__: study for study in (comparisons, bootstraps)}


def main(studies, description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(studies)}")
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    RUNS.mkdir(exist_ok=True)
    for name in arguments.studies or studies:
        studies[name](arguments.jobs)


if __name__ == "__main__":
    main(STUDIES, __doc__)
