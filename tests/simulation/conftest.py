"""A one-stage trial whose truth is known exactly, which keeps the studies quick."""

import numpy as np
import pandas as pd
import pytest

import ssdtr
from ssdtr.simulation import Setting


@pytest.fixture(scope="session")
def trial():
    def generator(n_labeled, n_unlabeled, seed):
        rng = np.random.default_rng(seed)
        size = n_labeled + n_unlabeled
        x, a = rng.normal(size=size), rng.integers(2, size=size)
        y = 1 + x + 2 * a + rng.normal(size=size)
        w = y + 0.3 * rng.normal(size=size)
        return pd.DataFrame({"x": x, "a": a, "w": w, "y": np.where(np.arange(size) < n_labeled, y, np.nan)})

    return Setting(
        generator,
        [ssdtr.Stage("y ~ x + a", propensity="a ~ 1")],
        "w",
        true_params={(1, "a"): 2, (1, "Intercept"): 1, (1, "x"): 1},
        true_value=3,
    )


@pytest.fixture(scope="session")
def run(trial):
    def run_small(setting=trial, **changes):
        sizes = {"n_labeled": 60, "n_unlabeled": 300, "replications": 4}
        return ssdtr.simulation.run(setting, **{**sizes, **changes})

    return run_small
