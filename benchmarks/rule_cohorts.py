"""Simulated cohorts in which the best rule is known, with many candidate tailoring variables."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

import ssdtr

HORIZON = 2.0


def padded(*rows, candidates=15):
    return np.array([[*row, *[0] * (candidates + 1 - len(row))] for row in rows])


FEW = padded([0.1, 0.3, -0.25, 0.15])


@dataclass(frozen=True)
class Surrogate:
    """`share` of the outcome plus noise. Of the treatment's effect it `shows` a share, and has `other` effects too."""

    noise: float = 1.0
    share: float = 1.0
    shows: float = 1.0
    other: np.ndarray | None = None
    count: bool = False


@dataclass(frozen=True)
class OneStage:
    """`effects` is (later arms, 1 + candidates), on the scale of the outcome, its log odds or its log time."""

    effects: np.ndarray = field(default_factory=lambda: FEW)
    outcome: str = "number"
    surrogates: tuple = (Surrogate(),)
    reviewed: int = 200
    size: int = 5000
    correlation: float = 0.0
    confounding: float = 0.0
    base: float = 0.0
    estimator: type = ssdtr.QLearning

    @property
    def names(self):
        return [f"x{at}" for at in range(1, self.effects.shape[1])]

    def covariates(self, rng, size):
        """The last third are 0 or 1."""
        p = len(self.names)
        x = np.sqrt(1 - self.correlation) * rng.normal(size=(size, p)) + self.correlation**0.5 * rng.normal(
            size=(size, 1)
        )
        x[:, p - p // 3 :] = x[:, p - p // 3 :] > 0
        return x

    def predictors(self, x, effects):
        """Return (patients, arms), with the main effects."""
        main = self.base + x[:, :4] @ np.array([0.5, 0.3, -0.3, 0.2])[: x.shape[1]]
        return main[:, None] + np.column_stack([0 * main, effects[:, 0] + x @ effects[:, 1:].T])

    def means(self, x):
        eta = self.predictors(x, self.effects)
        if self.outcome == "time":
            return 2 * np.exp(eta) * -np.expm1(-HORIZON / (2 * np.exp(eta)))
        return expit(eta) if self.outcome == "flag" else eta

    def draw(self, rng):
        n, x, n_arms = self.size, self.covariates(rng, self.size), len(self.effects) + 1
        chances = softmax(self.confounding * x[:, :1] * np.linspace(0, 1, n_arms), axis=1)
        arm = (rng.random((n, 1)) > chances.cumsum(axis=1)).sum(axis=1)
        data, given = pd.DataFrame(x, columns=self.names).assign(A=arm), (np.arange(n), arm)
        eta, means = self.predictors(x, self.effects)[given], self.means(x)
        if self.outcome == "time":
            time, censoring = rng.exponential(2 * np.exp(eta)), rng.exponential(6, n)
            data["Y"], data["event"] = np.minimum(time, censoring), 1.0 * (time < censoring)
            y, unit = np.minimum(time, HORIZON), 0.65
        else:
            y = 1.0 * (rng.random(n) < expit(eta)) if self.outcome == "flag" else eta + rng.normal(size=n)
            data["Y"], unit = y, 0.5 if self.outcome == "flag" else 1.0
        for at, s in enumerate(self.surrogates):
            w = s.share * (y - (1 - s.shows) * (means[given] - means[:, 0])) / unit
            if s.other is not None:
                by_arm = self.predictors(x, s.other)
                w = w + by_arm[given] - by_arm[:, 0]
            data[f"W{at}"] = rng.poisson(np.exp(np.minimum(0.6 * w, 4))) if s.count else rng.normal(w, s.noise)
        data.loc[self.reviewed :, [name for name in ("Y", "event") if name in data]] = np.nan
        return data

    def model(self, data):
        left, timed = ("Surv(Y, event)", {"horizon": HORIZON}) if self.outcome == "time" else ("Y", {})
        q = f"{left} ~ C(A) * ({' + '.join(self.names)})"
        stage = ssdtr.Stage(q, "A ~ x1" if self.confounding else "A ~ 1", **timed)
        return self.estimator([stage], data, " + ".join(f"W{at}" for at in range(len(self.surrogates))) or None)

    def values(self, rules, rng):
        """Return the true values of the best rule, of the best single arm, and of some fits or trees."""
        x = self.covariates(rng, 4000)
        new, means = pd.DataFrame(x, columns=self.names), self.means(x)
        chosen = [means[np.arange(len(x)), rule.recommend(new)["treatment"].to_numpy(int)].mean() for rule in rules]
        return [means.max(axis=1).mean(), means.mean(axis=0).max(), *chosen]


@dataclass(frozen=True)
class TwoStages:
    """The first treatment has a delayed effect. The second is tailored to a later marker, v."""

    reviewed: int = 200
    size: int = 5000
    estimator: type = ssdtr.QLearning
    first = OneStage()

    def follow(self, x, rng, choose_first, choose_second):
        data = pd.DataFrame(x, columns=self.first.names)
        data["A1"] = a1 = choose_first(data)
        data["Y1"] = self.first.means(x)[np.arange(len(x)), a1] + rng.normal(size=len(x))
        data["v"] = rng.normal(size=len(x))
        data["A2"] = choose_second(data)
        return data.assign(Y2=0.3 * data["Y1"] + 0.2 * a1 * data["x4"] + data["A2"] * self.second_effect(data))

    def second_effect(self, data):
        return -0.1 + 0.3 * data["v"] + 0.25 * data["x2"] - 0.15 * data["x5"]

    def draw(self, rng):
        n = self.size
        data = self.follow(self.first.covariates(rng, n), rng, *[lambda _: rng.integers(2, size=n)] * 2)
        data["Y2"] += rng.normal(size=n)
        data[["W1", "W2"]] = rng.normal(data[["Y1", "Y2"]])
        data.loc[self.reviewed :, ["Y1", "Y2"]] = np.nan
        return data

    def model(self, data):
        every, some = " + ".join(self.first.names), " + ".join(self.first.names[:7])
        first = ssdtr.Stage(f"Y1 ~ A1 * ({every})", "A1 ~ 1")
        return self.estimator(
            [first, ssdtr.Stage(f"Y2 ~ Y1 + A1 * x4 + A2 * (v + Y1 + {some})", "A2 ~ 1")], data, "W1 + W2"
        )

    def values(self, rules, rng):
        x, seed = self.first.covariates(rng, 4000), rng.integers(2**32)

        def value(*choices):
            return self.follow(x, np.random.default_rng(seed), *choices)[["Y1", "Y2"]].sum(axis=1).mean()

        def by(rule, stage):
            return lambda data: rule.recommend(data, stage)["treatment"].to_numpy(int)

        gain = 1.3 * np.diff(self.first.means(x))[:, 0] + 0.2 * x[:, 3]
        best = value(lambda _: 1 * (gain > 0), lambda data: 1 * (self.second_effect(data) > 0))
        fixed = max(value(lambda _, a=a: a, lambda _, b=b: b) for a in (0, 1) for b in (0, 1))
        return [best, fixed, *(value(by(rule, 1), by(rule, 2)) for rule in rules)]


_OTHER = padded([0.2, 0, 0, 0, 0.3, -0.25, 0.15])
_COUNTS = (Surrogate(count=True), Surrogate(share=0.7, count=True), Surrogate(share=0, count=True))
COHORTS = {
    "A few effects": OneStage(),
    "Many small effects": OneStage(np.array([[0.04, *0.12 * (-1.0) ** np.arange(15)]])),
    "Nothing to tailor": OneStage(padded([0.3])),
    "A 0/1 outcome": OneStage(2 * FEW, "flag", _COUNTS),
    "Two stages": TwoStages(),
    "Three arms": OneStage(padded(FEW[0], [0, -0.2, 0, 0, 0.3])),
    "A censored time": OneStage(1.3 * FEW, "time"),
    "The surrogate has other effects too": OneStage(surrogates=(Surrogate(other=_OTHER),)),
    "The surrogate shows none of the effect": OneStage(surrogates=(Surrogate(shows=0),)),
    "The surrogate is noise": OneStage(surrogates=(Surrogate(share=0),)),
    "No surrogate": OneStage(surrogates=()),
}
# No rule beats the best single arm in these.
NULLS = {
    "No effect": OneStage(0 * FEW),
    "The treatment moves only the surrogate": OneStage(0 * FEW, surrogates=(Surrogate(other=FEW),)),
}


def random_cohort(rng):
    """Draw a generator, with 1 to 30 candidates and 80 to 1,000 reviews."""
    p, n_later = int(rng.integers(1, 31)), 1 + (rng.random() < 0.2)
    reviewed = max(int(np.exp(rng.uniform(np.log(80), np.log(1000)))), int(1.5 * (n_later + 1) * (p + 1)))

    def effects():
        slopes = rng.normal(size=(n_later, p)) * (rng.random(p) < rng.choice([0, 0.1, 0.3, 1], p=[0.1, 0.3, 0.3, 0.3]))
        slopes *= rng.uniform(0.1, 0.8) / (np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-12)
        return np.column_stack([rng.normal(0, 0.25, n_later), slopes])

    def surrogate():
        kinds = [{}, {"shows": rng.uniform(-0.5, 1.5)}, {"other": effects()}, {"share": 0}]
        return Surrogate(rng.uniform(0.3, 2), count=rng.random() < 0.3, **rng.choice(kinds, p=[0.5, 0.15, 0.2, 0.15]))

    cohort = OneStage(effects(), reviewed=reviewed, size=int(reviewed + rng.uniform(1000, 8000)))
    outcome = rng.choice(["number", "flag", "time"], p=[0.55, 0.3, 0.15])
    return replace(
        cohort,
        effects=cohort.effects * (2 if outcome == "flag" else 1),
        outcome=outcome,
        base=rng.uniform(-2, 0) * (outcome == "flag"),
        surrogates=tuple(surrogate() for _ in range(rng.choice([0, 1, 2, 3, 6], p=[0.05, 0.4, 0.25, 0.2, 0.1]))),
        correlation=rng.choice([0, 0.3, 0.6]),
        confounding=rng.choice([0, 1.0]),
        estimator=ssdtr.DWOLS if rng.random() < 0.3 else ssdtr.QLearning,
    )
