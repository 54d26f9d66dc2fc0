"""Small simulated cohorts with known answers."""

import numpy as np
import pandas as pd
from scipy.special import expit

from tests.naive import Step

TWO = [Step("Y1", "Z + X * A1", "A1", "Z + X"), Step("Y2", "Y1 + V * A2", "A2", "Y1 + V")]
# The best rule is A1 = 1 - X and A2 = 1 - V.
BEST_VALUE = 2.9


def two_stages(n_labeled=120, n_unlabeled=400, seed=0, noise=0.5):
    generator, size = np.random.default_rng(seed), n_labeled + n_unlabeled
    x, v = generator.integers(2, size=(2, size))
    z = generator.normal(size=size)
    a1 = (generator.random(size) < expit(0.8 * z - 0.4 * x)).astype(int)
    y1 = generator.normal(1 + 0.5 * z + a1 * (1 - 2 * x))
    a2 = (generator.random(size) < expit(0.5 * y1 - 0.5 * v - 0.3)).astype(int)
    y2 = generator.normal(0.5 * y1 + 0.3 * v + a2 * (1 - 2 * v))
    data = pd.DataFrame({"X": x, "Z": z, "V": v, "A1": a1, "A2": a2, "Y1": y1, "Y2": y2})
    data["W1"], data["W2"] = generator.normal([y1, y2], noise)
    data["site"] = generator.integers(25, size=size)
    data.loc[generator.permutation(size) >= n_labeled, ["Y1", "Y2"]] = np.nan
    return data


THREE = [
    Step(None, "Z * A1", "A1", "Z"),
    Step("Y2", "A1 + X * A2", "A2", "X", eligible="R == 0"),
    Step("Y3", "Z + Y2 * A3", "A3", "Y2 + Z"),
]


def three_stages(n_labeled=150, n_unlabeled=300, seed=0):
    """Three arms and no outcome; a decision for some, with a binary outcome; a rule that reads that outcome."""
    generator, size = np.random.default_rng(seed), n_labeled + n_unlabeled
    x, z = generator.normal(size=(2, size))
    a1 = generator.choice(["a", "b", "c"], size)
    r, a2 = (generator.random(size) < 0.3).astype(int), (generator.random(size) < expit(0.4 * x)).astype(int)
    y2 = (generator.random(size) < expit(z * (a1 == "b") + (1 - r) * a2 * x)).astype(float)
    a3 = (generator.random(size) < expit(0.5 * y2 - 0.3 * z)).astype(int)
    y3 = generator.normal(z + a3 * (1 - 2 * y2))
    data = pd.DataFrame({"X": x, "Z": z, "R": r, "A1": a1, "A2": np.where(r, np.nan, a2), "A3": a3, "Y2": y2, "Y3": y3})
    data["W2"], data["W3"] = generator.normal([y2, y3], 0.4)
    data.loc[generator.permutation(size) >= n_labeled, ["Y2", "Y3"]] = np.nan
    return data


def stages(steps):
    return [step.stage() for step in steps]
