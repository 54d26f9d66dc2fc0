"""Simulated analyses with a wrong formula: how often the fit says so, and what following its advice does.

Run as ``python -m benchmarks.misfits [replications] [names]``.
"""

import re
import sys
import warnings
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy.special import expit

import ssdtr
from ssdtr import Stage


@dataclass(frozen=True)
class Case:
    """`truth` is one treatment effect, as (stage, term, value), and `culprit` the column that a warning should name."""

    data: pd.DataFrame
    stages: list
    truth: tuple
    culprit: str
    estimator: type = ssdtr.QLearning
    options: dict = field(default_factory=dict)

    def fit(self):
        """Return the fit, and all its warnings."""
        surrogates = " + ".join(self.data.filter(regex="^W"))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ssdtr.SsdtrWarning)
            fit = self.estimator(self.stages, self.data, surrogates or None, **self.options).fit()
        return fit, [str(warning.message) for warning in caught]

    def advised(self, messages):
        """Return the analysis with the terms added that the warnings ask for."""
        stages = list(self.stages)
        for message in messages:
            for formula, pattern in {"q": 'Q formula lacks "(.+?)"', "propensity": 'add "(.+?)" there'}.items():
                if asked := re.match(rf"Stage (\d+).*{pattern}", message):
                    stage = stages[at := int(asked[1]) - 1]
                    stages[at] = replace(stage, **{formula: f"{getattr(stage, formula)} + {asked[2]}"})
        return replace(self, stages=stages)

    def covers(self, fit):
        lower, upper = fit.conf_int().loc[self.truth[:2]]
        return lower <= self.truth[2] <= upper


def coin(rng, chance):
    return (rng.random(len(chance)) < chance) * 1


def reviewed(rng, n_read, noise=0.5, chance=None, **columns):
    """Give each outcome a surrogate, and blank it for the unread."""
    data = pd.DataFrame(columns)
    read = rng.permutation(len(data)) < n_read if chance is None else rng.random(len(data)) < chance
    for name in data.filter(regex="^Y"):
        data[f"W{name[1:]}"] = data[name] + noise * data[name].std() * rng.normal(size=len(data))
        data[name] = data[name].where(read)
    return data


def delayed(rng, size=2000, n_read=200):
    """A randomised first drug acts on the second outcome too, by a covariate that the second formula lacks."""
    x, (a1, a2), z = coin(rng, np.full(size, 0.4)), rng.integers(2, size=(2, size)), rng.normal(size=size)
    y1 = rng.normal(0.3 * x + a1 * (0.4 - 0.2 * x), 0.7)
    y2 = rng.normal(0.3 * y1 + a1 * (0.3 - x) + 0.3 * z + a2 * (0.2 + z), 0.7)
    stages = [
        Stage("Y1 ~ x * A1", "A1 ~ 1", probability=0.5),
        Stage("Y2 ~ Y1 + A1 + z * A2", "A2 ~ 1", probability=0.5),
    ]
    return Case(reviewed(rng, n_read, x=x, z=z, A1=a1, A2=a2, Y1=y1, Y2=y2), stages, (1, "x:A1", -1.26), "x")


def delayed_among_three(rng, size=3000, n_read=300):
    """Three named arms are chosen by age, and the second formula leaves the first drug out altogether."""
    age, z = rng.normal(60, 10, size), rng.normal(size=size)
    arm = np.argmax(rng.gumbel(size=(3, size)) + np.outer([0, 0.03, -0.03], age - 60), axis=0)
    y1, a2 = rng.normal(0.02 * age + 0.3 * (arm == 1)), coin(rng, expit(0.5 * z))
    y2 = rng.normal(0.2 * y1 - 0.7 * (arm == 2) + a2 * (0.3 + z))
    data = reviewed(rng, n_read, age=age, z=z, drug=np.array(list("abc"))[arm], A2=a2, Y1=y1, Y2=y2)
    stages = [Stage("Y1 ~ age + drug", "drug ~ age"), Stage("Y2 ~ Y1 + z * A2", "A2 ~ z")]
    return Case(data, stages, (1, "drug[T.c]", -0.7), "drug")


def delayed_past_a_stage(rng, size=3000, n_read=300):
    """The first drug acts on the third outcome, and responders skip the second decision."""
    (x, z), (a1, a2, a3), skips = rng.normal(size=(2, size)), rng.integers(2, size=(3, size)), rng.random(size) < 0.3
    y3 = rng.normal(0.5 * x * a1 + 0.5 * a2 * ~skips + a3 * z)
    columns = {"x": x, "z": z, "R": skips * 1, "A1": a1, "A2": np.where(skips, np.nan, a2), "A3": a3}
    data = reviewed(rng, n_read, **columns, B=a2 * ~skips, Y1=rng.normal(0.3 * a1), Y3=y3)
    stages = [
        Stage("Y1 ~ x * A1", "A1 ~ 1"),
        Stage("~ x * A1 + A2", "A2 ~ 1", eligible="R == 0"),
        Stage("Y3 ~ A1 + B + z * A3", "A3 ~ 1"),
    ]
    return Case(data, stages, (1, "x:A1", 0.5), "x")


def synergy(rng, size=3000, n_read=300):
    """The second drug works only after the first, and its formula gives it one effect for all."""
    x, (a1, a2) = rng.normal(size=size), rng.integers(2, size=(2, size))
    data = reviewed(rng, n_read, x=x, A1=a1, A2=a2, Y=rng.normal(0.5 * x + 0.3 * a2 + a1 * (a2 - 0.5)))
    stages = [Stage("~ x + A1", "A1 ~ 1", probability=0.5), Stage("Y ~ x + A1 + A2", "A2 ~ 1", probability=0.5)]
    return Case(data, stages, (1, "A1", 0.5), "A1", ssdtr.DWOLS)


def _one_stage(rng, n_read, log_odds, main_effects, formulas, culprit, estimator=ssdtr.DWOLS, **columns):
    a = coin(rng, expit(log_odds))
    data = reviewed(rng, n_read, **columns, A=a, Y=rng.normal(main_effects))
    return Case(data, [Stage(*formulas)], (1, "A", 0.0), culprit, estimator)


_STRAIGHT = ("Y ~ x + z * A", "A ~ x + z")


def too_straight(rng, size=3000, n_read=200):
    """Both models lack a square."""
    x, z = rng.normal(size=(2, size))
    return _one_stage(rng, n_read, 0.6 * x**2 - 0.6, 0.4 * x**2 + 0.3 * z, _STRAIGHT, "x", x=x, z=z)


def too_straight_q_learning(rng):
    return replace(too_straight(rng), estimator=ssdtr.QLearning)


def product(rng, size=3000, n_read=300):
    """Both models lack the product of a category and a number."""
    x, z, sex = *rng.normal(size=(2, size)), rng.choice(["f", "m"], size)
    both, formulas = x * np.where(sex == "f", 1, -1), ("Y ~ x + sex + z * A", "A ~ x + sex + z")
    return _one_stage(rng, n_read, 0.8 * both, 0.5 * both + 0.3 * z, formulas, "sex", x=x, z=z, sex=sex)


def skewed(rng, size=3000, n_read=300):
    """A laboratory value acts by its logarithm, and the formulas have it as it is."""
    level, z = rng.normal(size=(2, size))
    return _one_stage(rng, n_read, level, 0.8 * level, _STRAIGHT, "x", x=np.exp(1.2 * level), z=z)


def threshold(rng, size=3000, n_read=300):
    """The treatment and the outcome both change at the age of 65."""
    age, z = rng.uniform(30, 90, size), rng.normal(size=size)
    return _one_stage(rng, n_read, 2.5 * (age >= 65) - 1, 2.0 * (age >= 65), _STRAIGHT, "x", x=age, z=z)


def earlier_outcome(rng, size=3000, n_read=300):
    """The second drug is chosen by the first outcome, which neither of its formulas has."""
    x, a1 = rng.normal(size=size), rng.integers(2, size=size)
    y1 = rng.normal(0.5 * x)
    a2 = coin(rng, expit(-y1))
    data = reviewed(rng, n_read, x=x, A1=a1, A2=a2, Y1=y1, Y2=rng.normal(0.6 * y1))
    stages = [Stage("Y1 ~ x * A1", "A1 ~ 1"), Stage("Y2 ~ A1 + x * A2", "A2 ~ x")]
    return Case(data, stages, (2, "A2", 0.0), "Y1", ssdtr.DWOLS)


def clustered_and_enriched(rng, size=4000):
    """A missing square, in 60 hospitals, where the treated are reviewed three times as often."""
    (x, z), site = rng.normal(size=(2, size)), rng.integers(60, size=size)
    a = coin(rng, expit(0.6 * x**2 - 0.6))
    y, chance = rng.normal(0.4 * x**2 + 0.5 * rng.normal(size=60)[site]), 0.04 + 0.08 * a
    data = reviewed(rng, None, chance=chance, x=x, z=z, site=site, p=chance, A=a, Y=y)
    return Case(
        data, [Stage(*_STRAIGHT)], (1, "A", 0.0), "x", ssdtr.DWOLS, {"cluster": "site", "label_probability": "p"}
    )


CASES = (
    delayed,
    delayed_among_three,
    delayed_past_a_stage,
    synergy,
    too_straight,
    too_straight_q_learning,
    product,
    skewed,
    threshold,
    earlier_outcome,
    clustered_and_enriched,
)


def second_wave(rng, size=4000):
    """250 more charts are chosen for one coefficient after a pilot of 150, and their probabilities are left out."""
    x, arm = rng.normal(size=size), rng.integers(2, size=size)
    outcome, stages = pd.Series(rng.normal(x + arm * (0.4 + 0.5 * x))), [Stage("Y ~ x * A", "A ~ 1")]
    pilot = Case(reviewed(rng, 150, x=x, A=arm, Y=outcome), stages, (1, "x:A", 0.5), "x")
    chosen = pilot.fit()[0].select_charts(250, target=(1, "x:A"))
    return replace(
        pilot, data=pilot.data.assign(Y=pilot.data["Y"].mask(chosen["review"], outcome), p=chosen["probability"])
    )


def mediator(rng, size=2000):
    """A trial adjusts for a weight that one of its three arms has changed."""
    age, arm = rng.normal(size=size), rng.integers(3, size=size)
    weight = rng.normal(0.5 * (arm == 2))
    data = reviewed(rng, 300, age=age, weight=weight, A=arm, Y=rng.normal(age + weight))
    return Case(data, [Stage("Y ~ age + weight + C(A)", "A ~ 1", probability=1 / 3)], (1, "C(A)[T.2]", 0.5), "weight")


def cluster_trial(rng, share=0.5, size=4000):
    """A sound trial that randomises 40 sites."""
    site, x = rng.integers(40, size=size), rng.normal(size=size)
    arm, stages = coin(rng, np.full(40, share))[site], [Stage("Y ~ x * A", "A ~ 1", probability=0.5)]
    data = reviewed(rng, 300, site=site, x=x, A=arm, Y=rng.normal(x + arm))
    return Case(data, stages, (1, "A", 1.0), "A", options={"cluster": "site"})


def built_in(name, truth, culprit):
    def draw(rng):
        setting = ssdtr.datasets.setting(name)
        return Case(setting.simulate(200, 1800, int(rng.integers(2**31))), setting.stages, truth, culprit)

    draw.__name__ = name
    return draw


CONFOUNDED = (
    built_in("wrong_main_effects", (1, "x1:A1", 1.0), "x[12]"),
    built_in("omitted_confounder", (1, "A", 0.3), "z"),
)
# Their warnings ask for no term.
OTHERS = second_wave, mediator, built_in("drift", (1, "Intercept", 0.0), "W"), cluster_trial


def measure(draw, seed):
    case = draw(np.random.default_rng([25, seed]))
    fit, messages = case.fit()
    named = any(re.search(rf"""(lacks "[^"]*|differ in [^.]*')\b{case.culprit}\b""", message) for message in messages)
    advised = case.advised(messages)
    mended = np.nan if draw in OTHERS else case.covers(advised.fit()[0] if advised.stages != case.stages else fit)
    return case.covers(fit), bool(messages), named, mended


def main(replications=200, *names):
    from benchmarks.tables import record

    rows = []
    for draw in (draw for draw in (*CASES, *CONFOUNDED, *OTHERS) if not names or draw.__name__ in names):
        shares = np.mean([measure(draw, seed) for seed in range(int(replications))], axis=0)
        rows.append([draw.__name__, replications, *(f"{share:.3f}".replace("nan", "") for share in shares)])
        print(*rows[-1], flush=True)
    if not names:
        record("misfits", ["cohort", "replications", "covers", "warns", "names the column", "covers as advised"], rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
