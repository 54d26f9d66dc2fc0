"""Measure the intervals within subgroups, their test, and the limits under an unrecorded confounder.

Writes the tables of docs/subgroups.md. Each study resumes from its file in benchmarks/runs/.
"""

from functools import cache, partial

import numpy as np
import pandas as pd
from intervals import main, replicate
from scipy.special import expit
from tables import publish

import ssdtr

PAGE = "subgroups.md"


def cohort(seed, size=2000, binary=False, sites=0, by_site=False, slope=0.5, two_stages=False):
    """The groups hold 50%, 30% and 20% of the patients. They differ in outcome and in treatment, but not in effect."""
    rng = np.random.default_rng([seed, 11])
    x, v, site = rng.normal(size=size), rng.normal(size=size), rng.integers(max(sites, 1), size=size)
    level = np.searchsorted([0.5, 0.8], (site + 0.5) / sites if by_site else rng.random(size))
    data = pd.DataFrame({"x": x, "v": v, "site": site, "group": np.array(list("abc"))[level]})
    data["A"], data["B"] = rng.binomial(1, expit(0.6 * x + 0.4 * (level == 1))), rng.binomial(1, expit(0.5 * v))
    shared = rng.normal(0, 0.4, (2, sites))[:, site] if sites else np.zeros((2, size))
    data["effect"] = 0.3 + slope * x
    mean = 0.5 * x + 0.3 * level + shared[0] + data["A"] * (data["effect"] + 0.5 * shared[1])
    data["Y"] = rng.normal(mean + two_stages * data["B"] * (0.2 + 0.5 * v))
    data["W"] = rng.normal(data["Y"], 0.5)
    if binary:
        data["effect"] = 0.1 + 0.2 * slope * np.tanh(x)
        data["Y"] = rng.binomial(1, 0.25 + 0.1 * np.tanh(x) + 0.05 * level + data["A"] * data["effect"]) * 1.0
        data["W"] = rng.binomial(1, np.where(data["Y"], 0.85, 0.05))
    return data


@cache
def population(**design):
    return cohort(2**31, **{**design, "size": 50_000})


def fitted(data, seed, n_read=200, enriched=False, sites=0, two_stages=False, estimator=ssdtr.QLearning):
    rng, high = np.random.default_rng([seed, 12]), data["W"] > data["W"].quantile(0.8)
    chance = np.where(high, 2.5, 0.625) * n_read / len(data)
    read = rng.random(len(data)) < chance if enriched else data.index < n_read
    stages = [ssdtr.Stage("Y ~ group + x * A", "A ~ x + group")]
    if two_stages:
        stages = [ssdtr.Stage("~ group + x * A", "A ~ x + group"), ssdtr.Stage("Y ~ group + x * A + v * B", "B ~ v")]
    options = {"label_probability": "chance" if enriched else None, "cluster": "site" if sites else None}
    return estimator(stages, data.assign(Y=data["Y"].where(read), chance=chance), "W", **options).fit()


# A cohort's design, the fit's, the grouping, and whether the learned rule stands against arm 0 in place of arm 1.
GROUPS = {
    "A number": ({}, {}, "group", False),
    "A number; the learned rule": ({}, {}, "group", True),
    "A number; dWOLS, enriched review": ({}, {"enriched": True, "estimator": ssdtr.DWOLS}, "group", False),
    "A 0/1 outcome with a code; 300 read": ({"binary": True}, {"n_read": 300}, "group", False),
    "Two stages": ({"two_stages": True}, {"two_stages": True}, "group", False),
    "Groups within 40 hospitals": ({"sites": 40}, {"sites": 40}, "group", False),
    "Groups of 20, 12 and 8 hospitals": ({"sites": 40, "by_site": True}, {"sites": 40}, "group", False),
    "The treated and the untreated": ({"slope": 0.0}, {}, "A", False),
}


def within_groups(design, options, by, learned, seed):
    fit, everyone = fitted(cohort(seed, **design), seed, **options), population(**design)
    regimes = {name: [arm, 1][: fit.n_stages] for name, arm in (("treated", 1), ("untreated", 0))}
    # Given regimes need no cross-validation.
    comparison = fit.compare(regimes, cv=5 if learned else None)
    groups = comparison.subgroups("learned" if learned else "treated", "untreated", by=by)
    given = fit.recommend(everyone)["treatment"].astype(float) if learned else 1
    truth = (everyone["effect"] * given).groupby(everyone[by]).mean()
    # A group that was left out has no interval.
    table = groups.table.reindex(truth.index)
    return [*(truth.between(table["lower"], table["upper"]) * 1.0).mask(table["se"].isna()), groups.pvalue < 0.05]


def subgroups(jobs, count=300):
    rows = []
    for at, (name, case) in enumerate(GROUPS.items()):
        n = count // 2 if case[-1] else count
        *covered, rejected = np.nanmean(replicate(f"subgroups_{at}", partial(within_groups, *case), n, jobs), axis=0)
        rows.append([name, n, ", ".join(f"{share:.3f}" for share in covered), f"{rejected:.1%}"])
    publish(PAGE, "subgroups", ["Cohort", "Replications", "Coverage in each group", "False findings"], rows)


def limits_hold(design, options, seed):
    data = cohort(seed, **design)
    full, tenth = (
        fitted(data, seed, **read).compare([1, 0], cv=None).sensitivity("1", "0").bounds(0.1, 0.1)
        for read in ({"n_read": len(data)}, options)
    )
    widths = [bounds["upper"] - bounds["lower"] for bounds in (tenth, full)]
    held = [tenth["lower_limit"] < full["lower"], full["upper"] < tenth["upper_limit"]]
    return [*map(float, held), widths[0] / widths[1]]


def bounds(jobs, count=200):
    cases = {
        "A number": ({}, {}),
        "A number; enriched review": ({}, {"enriched": True}),
        "A 0/1 outcome with a code": ({"binary": True}, {}),
    }
    rows = []
    for at, (name, case) in enumerate(cases.items()):
        means = np.mean(replicate(f"bounds_{at}", partial(limits_hold, *case), count, jobs), axis=0)
        rows.append([name, count, *(f"{mean:.3f}" for mean in means)])
    headers = ["Cohort", "Replications", "Lower limit holds", "Upper limit holds", "Distance between the bounds"]
    publish(PAGE, "bounds", headers, rows)


if __name__ == "__main__":
    main({study.__name__: study for study in (subgroups, bounds)}, __doc__)
