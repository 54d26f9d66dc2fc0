"""Measure `reviewed=` and `population=`, for docs/reviewed-columns.md. It resumes from benchmarks/runs/.

    python benchmarks/reviewed_columns.py [--replications 300] [--peers FOLDER]

The folder holds twophase_nwtco.csv, its subsamples, and the survey package's errors on them.
"""

import argparse
import json
import warnings
from functools import partial
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import reviewed_cohorts as cohorts
from tables import publish

import ssdtr

PAGE, N_READ, N_PATIENTS, BATCH = "reviewed-columns.md", 300, 4000, 50
cached = joblib.Memory(Path(__file__).parent / "runs" / "reviewed_columns", verbose=0).cache
STUDIES = {
    "A 0/1 confounder": cohorts.confounder,
    "That, and the outcome": partial(cohorts.confounder, with_outcome=True),
    "The treatment": cohorts.treatment,
    "Who belongs, and the outcome": cohorts.membership,
    "A category and a number": cohorts.grade,
    "Two stages": cohorts.two_stages,
    "A confounder, review by its code": cohorts.confounder,
    "The treatment, review by its code": cohorts.treatment,
    "Who belongs, review by its code": cohorts.membership,
    "A confounder and the outcome, useless proxies": cohorts.useless_proxies,
}


@cached
def true_value(name):
    rng = np.random.default_rng(0)
    return STUDIES[name](rng, 1_000_000).model(1_000_000, rng).fit(cov_type="HC0").value(estimator="plugin").estimate


def replicate(name, seed):
    """Return the errors, standard errors and supervised errors of the treatment effects, and last of the value."""
    rng = np.random.default_rng([1, seed])
    study = STUDIES[name](rng, N_PATIENTS)
    fit = study.model(N_READ, rng, stratified="review by" in name).fit()
    table, truth, value = fit.efficiency().table.loc[list(study.truth)], list(study.truth.values()), fit.value()
    effects = [table["coef"] - truth, table["se"], table["supervised_coef"] - truth]
    return np.column_stack([effects, [value.estimate - true_value(name), value.se, np.nan]])


@cached
def batch(name, first):
    return [replicate(name, seed) for seed in range(first, first + BATCH)]


def simulated_row(name, replications):
    runs = np.concatenate([batch(name, first) for first in range(0, replications, BATCH)])
    errors, standard_errors, supervised = runs.transpose(1, 0, 2)
    bias, coverage = errors.mean(axis=0) / errors.std(axis=0), (np.abs(errors) < 1.96 * standard_errors).mean(axis=0)
    efficiency = (supervised.std(axis=0) / errors.std(axis=0))[:-1]
    spans = [
        f"{efficiency.min():.2f} to {efficiency.max():.2f}",
        f"{coverage[:-1].min():.3f} to {coverage[:-1].max():.3f}",
    ]
    return [name, f"{np.abs(bias[:-1]).max():.2f}", *spans, f"{coverage[-1]:.3f}"]


def nwtco_rows(folder):
    data, peer = pd.read_csv(folder / "twophase_nwtco.csv"), json.loads((folder / "twophase_nwtco.json").read_text())
    stage, errors = ssdtr.Stage("relapse ~ central * late + age", "late ~ 1"), []
    whole = ssdtr.QLearning([stage], data).fit().params[1]
    for rows in np.loadtxt(folder / "twophase_nwtco_subsamples.csv", delimiter=",", dtype=int):
        hidden = data.assign(central=data["central"].where(data.index.isin(rows)))
        errors.append(ssdtr.QLearning([stage], hidden, "local", reviewed=["central"]).fit().params[1] - whole)
    ours = (pd.DataFrame(errors) ** 2).mean() ** 0.5
    theirs = [peer["linear"][method]["rmse"] for method in ("ipw", "raking_expected")]
    for term, error in ours.items():
        yield [
            f"`{term}`",
            *(f"{rmse[term.replace('Intercept', '(Intercept)')]:.5f}" for rmse in theirs),
            f"{error:.5f}",
        ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=300)
    parser.add_argument("--peers", type=Path)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ssdtr.SsdtrWarning)
    if arguments.peers:
        publish(PAGE, "nwtco", ["Term", "Weighting", "Raking", "ssdtr"], list(nwtco_rows(arguments.peers)))
    if arguments.replications:
        headers = ["Reviewed", "Largest bias, in SD", "Efficiency", "Coverage", "Value's coverage"]
        publish(PAGE, "simulated", headers, [simulated_row(name, arguments.replications) for name in STUDIES])
