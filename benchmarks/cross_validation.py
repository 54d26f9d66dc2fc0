"""Measure cross-validated values: their coverage, the test of tailoring, any leak, and their steadiness.

Writes to docs/cross-validation.md and data/measured/. Each study resumes from its file in benchmarks/runs/.
"""

from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
from intervals import main, replicate
from scipy.special import expit
from sklearn.neighbors import KNeighborsRegressor
from studies import SMALL
from tables import publish, record

import ssdtr
from ssdtr.evaluation import folds

PAGE = "cross-validation.md"
SIZES = {"continuous": SMALL, "no_effect": SMALL, "ehr": SMALL, "nothing_to_tailor": (200, 1800)}


def with_error(values):
    return f"{np.mean(values):+.3f} ({np.std(values) / np.sqrt(len(values)):.3f})"


def judged(name, seed):
    setting = ssdtr.datasets.setting(name)
    model, found = setting.model(setting.simulate(*SIZES[name], seed)), {}
    for method in ("augmented", "supervised"):
        fit = model.fit(method, seed=seed)
        values = [[value.estimate, *value.conf_int()] for value in (fit.value(), fit.value(cv=5))]
        found[method] = [setting.value_of(fit, size=50_000), *np.ravel(values)]
    return found


def optimism(jobs, count=500):
    rows = []
    for name in SIZES:
        results = replicate(f"held_out_{name}", partial(judged, name), count, jobs)
        # Every rule meets the same 50,000 patients, so their luck is measured once and taken out.
        setting = ssdtr.datasets.setting(name)
        typical = setting.model(setting.simulate(*SIZES[name], 0)).fit()
        luck = setting.value_of(typical, size=50_000) - setting.value_of(typical)
        for method in results[0]:
            true, *figures = np.array([result[method] for result in results]).T
            true -= luck
            rows.append([name, method, count])
            for estimate, lower, upper in (figures[:3], figures[3:]):
                rows[-1] += [with_error(estimate - true), f"{np.mean((lower < true) & (true < upper)):.3f}"]
    headers = ["Setting", "Method", "Replications", "In sample: bias", "Coverage", "`cv=5`: bias", "Coverage"]
    record("cross_validation_optimism", headers, rows, keys=2)


def study(seed, variables=10, arms=2, effect=0.0, slope=0.0, noise=0.5, size=2000, extra=0, sites=0, closed=0.0):
    """Return a one-stage model with 200 charts read, in which the last arm adds `effect + slope * x0`."""
    generator = np.random.default_rng([seed, 3])
    x, site = generator.normal(size=(variables, size)), generator.integers(max(sites, 1), size=size)
    arm = generator.binomial(1, expit(0.4 * x[0])) if arms == 2 else generator.integers(arms, size=size)
    allergic = np.random.default_rng([seed, 4]).random(size) < closed
    arm = np.where(allergic & (arm == arms - 1), np.arange(size) % 2, arm)
    shared = generator.normal(0, 0.5, sites)[site] if sites else 0.0
    y = generator.normal(0.5 * x[0] + shared + (arm == arms - 1) * (effect + slope * x[0]))
    surrogates = {f"W{k}": generator.normal(y * (k == 0), noise if k == 0 else 1) for k in range(1 + extra)}
    columns = {f"x{k}": own for k, own in enumerate(x)}
    data = pd.DataFrame(
        {**columns, **surrogates, "A": arm, "site": site, "Y": np.where(np.arange(size) < 200, y, np.nan)}
    )
    treatment, available = ("C(A)", {arms - 1: "!allergic"}) if closed else ("A", None)
    stage = ssdtr.Stage(f"Y ~ ({' + '.join(columns)}) * {treatment}", "A ~ x0", available=available)
    return ssdtr.QLearning(
        [stage], data.assign(allergic=allergic), " + ".join(surrogates), cluster="site" if sites else None
    )


TAILORING = {
    "No effect; ten variables": {},
    "No effect; one variable": {"variables": 1},
    "No effect; four arms, two variables": {"variables": 2, "arms": 4},
    "One arm is better by 0.15 for all; two variables": {"variables": 2, "effect": 0.15},
    "The effect is 0.2 x; two variables": {"variables": 2, "slope": 0.2},
    "The effect is 0.4 x; two variables": {"variables": 2, "slope": 0.4},
    "The effect is 0.4 x; ten variables": {"slope": 0.4},
    "The third arm is better by 0.5 for all, and closed to 3%": {
        "variables": 2,
        "arms": 3,
        "effect": 0.5,
        "closed": 0.03,
    },
}


def findings(design, seed):
    fit, found = study(seed, **design).fit(seed=seed), []
    held_out, plain = fit.compare(), fit.compare(cv=None)
    best = plain.table["estimate"].drop(["learned", "observed"]).idxmax()
    for comparison, fixed in ((plain, best), (held_out, "best fixed")):
        found += [bool(comparison.difference("learned", other)["lower"] > 0) for other in ("observed", fixed)]
    return found


def tailoring(jobs, count=300):
    rows = []
    for at, (name, design) in enumerate(TAILORING.items()):
        # False findings are rare, so they take more replications to measure than power does.
        own = count if {"effect", "slope"} & set(design) else 2 * count
        shares = np.mean(replicate(f"tailoring_{at}", partial(findings, design), own, jobs), axis=0)
        rows.append([name, own, *(f"{share:.1%}" for share in shares)])
    beats = ["beats usual care", "beats the best fixed"]
    headers = [f"In sample: {beats[0]}", beats[1].capitalize(), f"Default: {beats[0]}", beats[1].capitalize()]
    publish(PAGE, "tailoring", ["Truth", "Replications", *headers], rows)


LEAKS = {
    "The default imputer": ({}, {}),
    "A surrogate that equals the outcome": ({"noise": 0.0}, {}),
    "Forty useless surrogates beside the good one": ({"extra": 40}, {}),
    "An imputer that copies the nearest patient": ({}, {"imputer": KNeighborsRegressor(1)}),
    "Thirty clusters": ({"sites": 30}, {}),
    "A surrogate that equals the outcome; 8,000 unlabelled, thinned to 2,000": ({"noise": 0.0, "size": 8200}, {}),
}


def gains(design, options, seed):
    fit = study(seed, **design).fit(seed=seed, **options)
    # A bias does not depend on the number of repeats, so two serve.
    with mock.patch.multiple(folds, _RULES=10, _CELLS=0):
        return [fit.compare([], cv=cv).difference("learned", "observed")["estimate"] for cv in (None, 5)]


def leaks(jobs, count=200):
    rows = []
    for at, (name, case) in enumerate(LEAKS.items()):
        results = np.array(replicate(f"leak_{at}", partial(gains, *case), count, jobs))
        rows.append([name, count, *map(with_error, results.T)])
    record("cross_validation_leaks", ["Case", "Replications", "In sample", "`cv=5`"], rows)


def moved(name, seed):
    setting = ssdtr.datasets.setting(name)
    data = setting.simulate(*{**SIZES, "word_counts": (80, 1420)}[name], seed)
    fit, shuffled = setting.model(data).fit(), data.sample(frac=1, random_state=seed)
    value, others = fit.value(cv=5), [setting.model(data).fit(seed=1), setting.model(shuffled).fit()]
    estimates = [other.value(cv=5).estimate for other in others]
    with mock.patch.object(folds, "_DEAL", 1):
        estimates.append(fit.value(cv=5).estimate)
    return [((estimate - value.estimate) / value.se) ** 2 / 2 for estimate in estimates]


def steadiness(jobs, count=10):
    rows = []
    for name in (*SIZES, "word_counts"):
        spreads = np.sqrt(np.mean(replicate(f"steadiness_{name}", partial(moved, name), count, jobs), axis=0))
        rows.append([name, count, *(f"{spread:.3f}" for spread in spreads)])
    record(
        "cross_validation_steadiness",
        ["Setting", "Cohorts", "Another seed", "Another order of rows", "Other folds"],
        rows,
    )


if __name__ == "__main__":
    main({own.__name__: own for own in (optimism, tailoring, leaks, steadiness)}, __doc__)
