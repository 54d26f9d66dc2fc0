"""Simulated studies with loss to follow-up, deaths, partial reviews, closed arms, blanks and censored times.

Each generator takes (n_labeled, n_unlabeled, seed). With `ideal`, nobody is lost or censored, so that a plain fit
to a very large cohort gives the truth. With `best`, everyone also gets the best treatments.
"""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import ssdtr
from ssdtr import Stage

DRUGS = np.array(["a", "b", "c"])


def _coin(generator, chance):
    return (generator.random(np.shape(chance)) < np.asarray(chance)).astype(int)


def _hide(data, outcomes, n_labeled, generator):
    data.loc[generator.permutation(len(data)) >= n_labeled, outcomes] = np.nan
    return data


def _two_stages(generator, size, best, noise=0.5, bend=0.0):
    x, v = generator.integers(2, size=(2, size))
    z = generator.normal(size=size)
    a1 = 1 - x if best else _coin(generator, expit(0.5 * z - 0.4 * x))
    y1 = generator.normal(1 + 0.5 * z + bend * np.abs(z) + a1 * (1 - 2 * x))
    a2 = 1 - v if best else _coin(generator, expit(0.3 * y1 - 0.5 * v))
    y2 = generator.normal(0.5 * y1 + 0.3 * v + a2 * (1 - 2 * v))
    w1, w2 = generator.normal([y1, y2], noise)
    return pd.DataFrame({"X": x, "Z": z, "V": v, "A1": a1, "A2": a2, "Y1": y1, "Y2": y2, "W1": w1, "W2": w2})


def lost(n_labeled, n_unlabeled, seed, ideal=False, best=False, twice=False, bend=0.0):
    """A quarter leave before the second decision, by arm and by the first outcome; `twice`, more leave after it."""
    generator = np.random.default_rng(seed)
    data = _two_stages(generator, n_labeled + n_unlabeled, best, bend=bend)
    data["stayed"] = _coin(generator, expit(0.8 + 0.6 * data.Y1 - 0.8 * data.A1)) | ideal
    data["seen"] = 1.0 * (_coin(generator, expit(2 - 0.8 * data.A2 + 0.3 * data.Y1)) | (ideal or not twice))
    data.loc[data.seen == 0, ["Y2", "W2"]] = np.nan
    data.loc[data.stayed == 0, ["V", "A2", "Y2", "W2", "seen"]] = np.nan
    return _hide(data, ["Y1", "Y2"], n_labeled, generator)


def partly_reviewed(n_labeled, n_unlabeled, seed, ideal=False, best=False, extra=2, stratified=False):
    """For each whole review there are `extra` of the first outcome alone. Surrogates are as noisy as the outcomes."""
    generator, size = np.random.default_rng(seed), n_labeled + n_unlabeled
    data = _two_stages(generator, size, best, noise=1.0)
    priority = 1 + 2 * (data.W1 < 1) * (stratified and n_unlabeled > 0)
    data["p"] = n_labeled * priority / priority.sum()
    turn = generator.random(size) / data.p if stratified else (generator.permutation(size) + 0.5) / n_labeled
    data.loc[turn > 1, "Y2"] = np.nan
    data.loc[turn > 1 + extra, "Y1"] = np.nan
    return data


def registry(n_labeled, n_unlabeled, seed, ideal=False, best=False):
    """Survival Y1 is known for everyone, and the survivors' Y2 takes a review."""
    generator = np.random.default_rng(seed)
    data = _two_stages(generator, n_labeled + n_unlabeled, best).drop(columns="W1")
    data["Y1"] = _coin(generator, expit(0.8 + 0.5 * data.Z + data.A1 * (1 - 2 * data.X)))
    data["A2"] = 1 - data.V if best else _coin(generator, expit(0.3 * data.Z - 0.5 * data.V))
    data["Y2"] = generator.normal(2 + 0.3 * data.Z + data.A2 * (1 - 2 * data.V))
    data["W2"] = generator.normal(data.Y2, 0.5)
    data.loc[data.Y1 == 0, ["V", "A2", "Y2", "W2"]] = np.nan
    return _hide(data, ["Y2"], n_labeled, generator)


def responders(n_labeled, n_unlabeled, seed, ideal=False, best=False):
    """Response takes a review. Responders keep their drug, and the others are randomised again."""
    generator, size = np.random.default_rng(seed), n_labeled + n_unlabeled
    x, v, a1, a2 = generator.integers(2, size=(4, size))
    a1, a2 = (1 - x, 1 - v) if best else (a1, a2)
    r = _coin(generator, expit(-0.5 + a1 * (1.5 - 3 * x)))
    y = generator.normal(np.where(r, 2.5, 0.3 * v + a2 * (1 - 2 * v)))
    data = pd.DataFrame({"X": x, "V": v, "A1": a1, "A2": np.where(r, a1, a2), "R": r * 1.0, "Y": y})
    data["W1"], data["W2"] = generator.normal([r, y], 0.4)
    return _hide(data, ["R", "Y"], n_labeled, generator)


def no_drug_twice(n_labeled, n_unlabeled, seed, ideal=False, best=False, bend=0.0):
    """Three drugs, of which the second is never the first. The best that exists is "a" and then "b"."""
    generator, size = np.random.default_rng(seed), n_labeled + n_unlabeled
    x = generator.normal(size=size)
    first = np.zeros(size, dtype=int) if best else generator.integers(3, size=size)
    odds = np.exp(np.outer([0, 0.6, -0.6], x)) * (np.arange(3)[:, None] != first)
    second = (generator.random(size) * odds.sum(axis=0) > odds.cumsum(axis=0)).sum(axis=0)
    second = np.ones(size, dtype=int) if best else second
    bent = 0 if ideal else bend * (np.abs(x) - np.sqrt(2 / np.pi))
    y1 = generator.normal(np.choose(first, [3.0, 1.0, 0.0]))
    y2 = generator.normal(0.5 * x + bent + np.choose(second, [2.0, 1.0, 0.0]))
    data = pd.DataFrame({"x": x, "drug1": DRUGS[first], "drug2": DRUGS[second], "Y1": y1, "Y2": y2})
    data["W1"], data["W2"] = generator.normal([y1, y2], 0.5)
    return _hide(data, ["Y1", "Y2"], n_labeled, generator)


def blanks(n_labeled, n_unlabeled, seed, ideal=False, best=False):
    """A fifth of a covariate is blank, and so are the surrogates of many who do well."""
    generator = np.random.default_rng(seed)
    data = _two_stages(generator, n_labeled + n_unlabeled, best)
    # The covariate is centred on what fills its blanks, or its indicator's coefficient would have no fixed truth.
    data["U"] = np.where(generator.random(len(data)) < 0.2, np.nan, generator.choice([-1, 0, 0, 1], len(data)))
    data["Y2"] += np.nan_to_num(0.5 * data.U, nan=1.0)
    data["W2"] = generator.normal(data.Y2, 0.5)
    for number in "12":
        data.loc[_coin(generator, expit(data[f"Y{number}"] - 2.5)) == 1, f"W{number}"] = np.nan
    return _hide(data, ["Y1", "Y2"], n_labeled, generator)


def censored(n_labeled, n_unlabeled, seed, ideal=False, best=False, n_stages=1):
    """About 30% are censored, more often at high Z. A stage lasts one unit of time. Surrogates are censored too."""
    generator, size = np.random.default_rng(seed), n_labeled + n_unlabeled
    z, present = generator.uniform(-1.5, 1.5, size), np.ones(size, dtype=bool)
    data = pd.DataFrame({"Z": z})
    for t in range(1, n_stages + 1):
        x = generator.integers(2, size=size)
        a = 1 - x if best else _coin(generator, expit(0.4 * z))
        death = generator.exponential(np.exp(0.3 * n_stages - 0.6 * z + a * (0.8 - 1.6 * x)))
        leaving = np.full(size, np.inf) if ideal else generator.exponential(1.9 * n_stages * np.exp(-0.7 * z))
        time, event = np.minimum(np.minimum(death, leaving), 1), death < np.minimum(leaving, 1)
        claim = death * np.exp(generator.normal(0, 0.3, size))
        columns = {"X": x, "A": a, "time": time, "event": event, "last": np.minimum(np.minimum(claim, leaving), 1)}
        columns["coded"] = claim < np.minimum(leaving, 1)
        for name, values in columns.items():
            data[f"{name}{t}"] = np.where(present, values, np.nan)
        present = present & (time == 1)
    return _hide(data, [name for name in data if name.startswith(("time", "event"))], n_labeled, generator)


@dataclass(frozen=True)
class Design:
    """A study and its model. `outcomes` add up to the value."""

    draw: partial
    stages: list
    sizes: tuple = (200, 1800)
    imputation: str = "W1 + W2"
    options: dict = field(default_factory=dict)
    estimator: type = ssdtr.QLearning
    outcomes: tuple = ("Y1", "Y2")

    def model(self, data):
        return self.estimator(self.stages, data, self.imputation, **self.options)


FIRST, SECOND = Stage("Y1 ~ Z + X * A1", "A1 ~ Z + X"), Stage("Y2 ~ Y1 + V * A2", "A2 ~ Y1 + V")
REACHED = replace(SECOND, reached="stayed ~ Y1 + A1")
COMPLETED = replace(REACHED, completed="seen ~ Y1 + A2")
NOT_AGAIN = [
    Stage("Y1 ~ drug1", "drug1 ~ 1", probability=1 / 3),
    Stage("Y2 ~ x * drug2", "drug2 ~ x", available={drug: f"drug1 != '{drug}'" for drug in "abc"}),
]
TIMES = [Stage(f"Surv(time{t}, event{t}) ~ Z + X{t} * A{t}", f"A{t} ~ Z", horizon=1, censoring="~ Z") for t in (1, 2)]
_LAST_SEEN = "last1 * coded1"

DESIGNS = {
    "A quarter lost": Design(partial(lost), [FIRST, REACHED]),
    "A quarter lost, dWOLS": Design(partial(lost), [FIRST, REACHED], estimator=ssdtr.DWOLS),
    "Lost twice, wrong Q model": Design(partial(lost, twice=True, bend=1.0), [FIRST, COMPLETED]),
    "Lost twice, wrong loss models": Design(
        partial(lost, twice=True), [FIRST, replace(SECOND, reached="stayed ~ A1", completed="seen ~ 1")]
    ),
    "135 whole reviews": Design(partial(partly_reviewed, extra=0), [FIRST, SECOND], (135, 1272)),
    "135 whole and 270 partial reviews": Design(partial(partly_reviewed), [FIRST, SECOND], (135, 1272)),
    "Partial reviews, stratified": Design(
        partial(partly_reviewed, stratified=True), [FIRST, SECOND], (135, 1272), options={"label_probability": "p"}
    ),
    "Deaths from a registry": Design(
        partial(registry),
        [FIRST, Stage("Y2 ~ Z + V * A2", "A2 ~ Z + V", eligible="Y1 == 1", otherwise=0)],
        imputation="W2",
    ),
    "Responders keep their drug": Design(
        partial(responders),
        [
            Stage("R ~ X * A1", "A1 ~ 1", probability=0.5),
            Stage("Y ~ V * A2", "A2 ~ 1", probability=0.5, eligible="R == 0"),
        ],
        outcomes=("R", "Y"),
    ),
    "No drug twice": Design(partial(no_drug_twice), NOT_AGAIN),
    "Blank covariates and surrogates": Design(
        partial(blanks), [FIRST, replace(SECOND, q="Y2 ~ U + Y1 + V * A2")], options={"missing": "indicator"}
    ),
    "30% censored": Design(partial(censored), TIMES[:1], (300, 2700), _LAST_SEEN, outcomes=("time1",)),
    "30% censored, dWOLS": Design(
        partial(censored), TIMES[:1], (300, 2700), _LAST_SEEN, estimator=ssdtr.DWOLS, outcomes=("time1",)
    ),
    "30% censored, two stages": Design(
        partial(censored, n_stages=2), TIMES, (300, 2700), f"{_LAST_SEEN} + last2 * coded2", outcomes=("time1", "time2")
    ),
}
