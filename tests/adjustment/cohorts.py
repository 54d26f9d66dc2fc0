"""Small simulated cohorts with confounders. The effect of A is 0.4 + 0.5 x."""

import numpy as np
import pandas as pd
from scipy.special import expit

import ssdtr

CONFOUNDERS = "c1 + c2 + c3 + site"
STAGE = ssdtr.Stage("Y ~ x * A", "A ~ 1", confounders=CONFOUNDERS)


def cohort(size=2000, n_read=400, seed=0, curved=False, noise=0.5):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(size, 4)), columns=["x", "c1", "c2", "c3"])
    site = rng.integers(8, size=size)
    data["site"] = np.array(list("abcdefgh"))[site]
    data["u"] = 0.7 * data.c1 - 0.5 * data.c2 + 0.5 * (site % 2) - 0.25
    if curved:
        data["u"] = 0.7 * (data.c1**2 - 1) + 0.7 * data.c2 * data.c3 + 1.5 * (data.c3 > 0.5)
    data["A"] = 1 * (rng.random(size) < expit(0.7 * data.u))
    data["truth"] = data.u + 0.5 * data.x + data.A * (0.4 + 0.5 * data.x) + noise * rng.normal(size=size)
    data["W"] = data.truth + 0.3 * rng.normal(size=size)
    data["Y"] = data.truth.where(rng.permutation(size) < n_read)
    return data


def prescribers(size=3000, n_read=150, seed=0):
    """Many of the 60 prescribers have no reviewed patient, and most of the flags none either."""
    rng, data = np.random.default_rng([seed, 1]), cohort(size, n_read, seed)
    who, taste = rng.integers(60, size=size), rng.normal(size=60)
    data["doctor"] = [f"d{number}" for number in who]
    data[[f"flag{at}" for at in range(8)]] = 1 * (rng.random((size, 8)) < 0.008)
    data["A"] = 1 * (rng.random(size) < expit(0.5 * taste[who]))
    data["truth"] = taste[who] + 0.5 * data.x + data.A * (0.4 + 0.5 * data.x) + 0.5 * rng.normal(size=size)
    data["W"] = data.truth + 0.3 * rng.normal(size=size)
    return data.assign(Y=data.truth.where(data.Y.notna()))


def fitted(data, stage=STAGE, model=ssdtr.QLearning, adjuster="linear", method="augmented", **options):
    return model([stage], data, "W", **options).fit(method, adjuster=adjuster)


def assert_finds_the_effect(fit, most_se=0.1, stage=1):
    effects = fit.stage(stage)
    for term, truth in {"A": 0.4, "x:A": 0.5}.items():
        assert abs(effects.params[term] - truth) < 3 * effects.bse[term] < 3 * most_se
