"""Simulated cohorts in which the review reveals a covariate, a treatment, or who belongs.

The treatment's effect is 0.4 + 0.5 x in all of them. Each has every chart read until `Study.hidden` blanks some.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import expit

import ssdtr


@dataclass
class Study:
    """`blank` are the columns that take a review, and `proxy` is the 0/1 code by which review may be stratified."""

    data: pd.DataFrame
    stages: list
    imputation: str
    blank: list
    options: dict
    truth: dict = field(default_factory=lambda: {(1, "A"): 0.4, (1, "x:A"): 0.5})
    proxy: str = "code"

    def hidden(self, n, rng, stratified=False):
        data, options = self.data.copy(), dict(self.options)
        read = rng.permutation(len(data)) < n
        if stratified:
            # Two thirds of the charts come from the rarer value of the proxy.
            rare = data[self.proxy] == (data[self.proxy].mean() < 0.5)
            data["chance"] = np.where(rare, 2 / 3 * n / rare.sum(), n / 3 / (~rare).sum())
            read, options["label_probability"] = rng.random(len(data)) < data["chance"], "chance"
        for name in self.blank:
            data[name] = data[name].where(read)
        return data, options

    def model(self, n, rng, stratified=False, estimator=ssdtr.QLearning):
        data, options = self.hidden(n, rng, stratified)
        return estimator(self.stages, data, self.imputation, **options)


def _flip(rng, chance):
    return (rng.random(len(chance)) < chance) * 1.0


def _code(rng, truth, sensitivity, specificity):
    return _flip(rng, np.where(truth, sensitivity, 1 - specificity))


def _outcome(rng, data, main):
    data["Y"] = main + 0.5 * data["x"] + data["A"] * (0.4 + 0.5 * data["x"]) + rng.normal(size=len(data))
    data["W"] = data["Y"] + 0.6 * rng.normal(size=len(data))


def confounder(rng, size, with_outcome=False, accuracy=(0.75, 0.94)):
    """Smokers are treated less, and fare better on the outcome's scale."""
    data = pd.DataFrame({"x": rng.normal(size=size)})
    data["smoker"] = _flip(rng, expit(-0.8 + 0.4 * data["x"]))
    data["A"] = _flip(rng, expit(0.4 + 0.3 * data["x"] - 1.2 * data["smoker"]))
    data["code"] = _code(rng, data["smoker"], *accuracy)
    _outcome(rng, data, data["smoker"])
    stages = [ssdtr.Stage("Y ~ smoker + x * A", "A ~ smoker + x")]
    blank = ["smoker", *["Y"] * with_outcome]
    return Study(data, stages, "code + W" if with_outcome else "code", blank, {"reviewed": ["smoker"]})


def treatment(rng, size, with_outcome=False, accuracy=(0.92, 0.88)):
    data = pd.DataFrame({"x": rng.normal(size=size)})
    data["A"] = _flip(rng, expit(0.5 * data["x"]))
    data["code"] = _code(rng, data["A"], *accuracy)
    _outcome(rng, data, 0.0)
    imputation, blank = "code + W" if with_outcome else "code", ["A", *["Y"] * with_outcome]
    return Study(data, [ssdtr.Stage("Y ~ x * A", "A ~ x")], imputation, blank, {"reviewed": ["A"]})


def membership(rng, size, with_outcome=True, separation=2.0):
    """The 30% who never had the disease are harmed by its treatment."""
    data = pd.DataFrame({"x": rng.normal(size=size)})
    data["confirmed"] = _flip(rng, np.full(size, 0.7))
    data["A"] = _flip(rng, expit(0.5 * data["x"]))
    data["score"] = separation * data["confirmed"] + rng.normal(size=size)
    data["code"] = (data["score"] > separation / 2) * 1.0
    _outcome(rng, data, (1 - data["confirmed"]) * data["A"] * (-0.8 - 0.5 * data["x"]))
    options = {"reviewed": ["confirmed"], "population": "confirmed == 1"}
    imputation = "score"
    if with_outcome:
        data["Y"], imputation = data["Y"].where(data["confirmed"] == 1), "score + W"
    return Study(data, [ssdtr.Stage("Y ~ x * A", "A ~ x")], imputation, ["confirmed", *["Y"] * with_outcome], options)


def grade(rng, size):
    """A category of three levels confounds and tailors, and a number that takes a review confounds."""
    data = pd.DataFrame({"x": rng.normal(size=size), "size": rng.normal(size=size)})
    level = (0.5 * data["x"] + rng.logistic(size=size)).to_numpy()[:, None] > [-0.5, 1.0]
    level, names = level.sum(axis=1), np.array(["I", "II", "III"])
    data["grade"], data["guess"] = (
        names[level],
        names[np.where(rng.random(size) < 0.75, level, rng.integers(3, size=size))],
    )
    data["code"], data["scan"] = (data["guess"] == "III") * 1.0, data["size"] + 0.5 * rng.normal(size=size)
    data["A"] = _flip(rng, expit(-0.5 + 0.6 * level + 0.4 * data["size"]))
    _outcome(rng, data, 0.6 * data["size"] - 0.5 * level - 0.6 * (level == 2) * data["A"])
    stages = [ssdtr.Stage("Y ~ size + (x + grade) * A", "A ~ grade + size")]
    study = Study(data, stages, "guess + scan", ["grade", "size"], {"reviewed": ["grade", "size"]})
    study.truth[1, "grade[T.III]:A"] = -0.6
    return study


def two_stages(rng, size):
    """The review reveals a confounder of both decisions, the second treatment, and the outcome."""
    study = confounder(rng, size, with_outcome=True)
    data = study.data
    data["v"] = rng.normal(size=size)
    data["B"] = _flip(rng, expit(0.5 * data["v"] - 0.8 * data["smoker"] + 0.3))
    data["B_code"] = _code(rng, data["B"], 0.92, 0.88)
    data["Y"] += data["B"] * (0.2 + 0.8 * data["v"])
    data["W"] = data["Y"] + 0.6 * rng.normal(size=size)
    stages = [
        ssdtr.Stage("~ smoker + x * A", "A ~ smoker + x"),
        ssdtr.Stage("Y ~ smoker + x * A + v * B", "B ~ smoker + v"),
    ]
    truth = study.truth | {(2, "B"): 0.2, (2, "v:B"): 0.8}
    return Study(data, stages, "code + B_code + W", ["smoker", "B", "Y"], {"reviewed": ["smoker", "B"]}, truth)


def useless_proxies(rng, size):
    study = confounder(rng, size, with_outcome=True, accuracy=(0.3, 0.7))
    study.data["W"] = rng.normal(size=size)
    return study
