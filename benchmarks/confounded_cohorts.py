"""Simulated cohorts with many confounders, or curved ones. Each returns its table, with every chart read."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import expit

import ssdtr


@dataclass
class Study:
    """`effect` is the true value of always treating, less that of never. `truth` has true coefficients."""

    data: pd.DataFrame
    stages: list
    effect: float
    truth: dict = field(default_factory=dict)
    outcomes: tuple = ("Y",)
    imputation: str = "W"

    def reviewed(self, n, rng):
        unread = rng.permutation(len(self.data)) >= n
        return self.data.assign(**{name: self.data[name].mask(unread) for name in self.outcomes})


def numbers(rng, size, count):
    return pd.DataFrame(rng.normal(size=(size, count)), columns=[f"x{at + 1}" for at in range(count)])


def one_decision(rng, data, log_odds, prognosis, propensity="A ~ 1", confounders=None, q="Y ~ x * A"):
    """The effect is 0.4 + 0.5 x, and the surrogate is the outcome with noise of SD 0.7."""
    x, error, noise = rng.normal(size=(3, len(data)))
    treated = 1 * (rng.random(len(data)) < expit(log_odds))
    y = prognosis + 0.5 * x + treated * (0.4 + 0.5 * x) + error
    data = data.assign(x=x, A=treated, Y=y, W=y + 0.7 * noise)
    return Study(data, [ssdtr.Stage(q, propensity, confounders=confounders)], 0.4, {"A": 0.4, "x:A": 0.5})


def flags(rng, size=5000, in_propensity=False):
    """20 numbers and 40 flags, with prevalences from 30% down to 0.4%."""
    data, fixed = numbers(rng, size, 20), np.random.default_rng(0)
    data[[f"flag{at + 1}" for at in range(40)]] = 1 * (rng.random((size, 40)) < np.geomspace(0.3, 0.004, 40))
    scale = np.repeat([0.15, 0.4], [20, 40])
    shared, apart = fixed.normal(size=(2, 60)) * scale
    centred, terms = data - np.append(np.zeros(20), np.geomspace(0.3, 0.004, 40)), " + ".join(data)
    where = {"propensity": f"A ~ {terms}"} if in_propensity else {"confounders": terms}
    return one_decision(rng, data, centred @ (0.8 * shared), centred @ (shared + 0.6 * apart), **where)


def prescribers(rng, size=4000, in_propensity=False):
    """100 prescribers, whose taste for the drug goes with their patients' outcomes."""
    who, (taste, skill) = rng.integers(100, size=size), rng.normal(size=(2, 100))
    data = pd.DataFrame({"prescriber": [f"p{number}" for number in who]})
    where = {"propensity": "A ~ prescriber"} if in_propensity else {"confounders": "prescriber"}
    return one_decision(rng, data, 0.6 * taste[who], (0.5 * taste + 0.3 * skill)[who], **where)


def curved(rng, size=5000, count=6):
    """A square, a product and a step."""
    data = numbers(rng, size, count)
    u = 0.6 * (data.x1**2 - 1) + 0.7 * data.x2 * (data.x3 > 0) + (data.x4 > 0.5)
    return one_decision(rng, data, 0.7 * u - 0.2, u, confounders=" + ".join(data))


def small(rng, size=3000, written_out=False):
    """Three confounders that act in straight lines."""
    data, terms = numbers(rng, size, 3), "x1 + x2 + x3"
    where = {"propensity": f"A ~ {terms}", "q": f"Y ~ {terms} + x * A"} if written_out else {"confounders": terms}
    return one_decision(rng, data, data @ [0.6, -0.4, 0.2], data @ [0.5, -0.3, 0.6], **where)


def kinked(rng, size=3000):
    """A kink and a smooth interaction."""
    data = numbers(rng, size, 3)
    kink, product = data.x1.abs() - 0.8, np.tanh(data.x2 * data.x3)
    data["A"] = 1 * (rng.random(size) < expit(1.2 * kink + 0.6 * product))
    data["Y"] = rng.normal(2 * kink + 1.5 * product + 0.5 * data.x2 + data.A * (0.5 + 0.5 * data.x2))
    data["W"] = rng.normal(data.Y, 0.7)
    return Study(data, [ssdtr.Stage("Y ~ x2 * A", "A ~ 1", confounders="x1 + x2 + x3")], 0.5, {"A": 0.5, "x2:A": 0.5})


def kinked_twice(rng, size=3000):
    """Two decisions, each with a kinked confounder. The first treatment moves the second confounder."""
    data = numbers(rng, size, 2)
    data["A1"] = 1 * (rng.random(size) < expit(1.2 * (data.x1.abs() - 0.8)))
    data["x2"] += 0.5 * data.A1
    data["A2"] = 1 * (rng.random(size) < expit(1.2 * (data.x2.abs() - 0.8) + 0.4 * data.A1 - 0.2))
    data["Y"] = rng.normal(1.5 * (data.x1.abs() + data.x2.abs() - 1.6) + 0.3 * data.A1 + 0.5 * data.A2)
    data["W"] = rng.normal(data.Y, 0.7)
    stages = [ssdtr.Stage("~ A1", "A1 ~ 1", confounders="x1"), ssdtr.Stage("Y ~ A1 + A2", "A2 ~ A1", confounders="x2")]
    # E|Z + 0.5| − E|Z| is 0.09771.
    return Study(data, stages, 0.8 + 1.5 * 0.097709, {"A1": 0.3 + 1.5 * 0.097709, "A2": 0.5})
