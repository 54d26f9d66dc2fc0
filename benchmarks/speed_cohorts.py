"""The simulated cohorts that speed.py times. Each function returns the stages, the data and the surrogates."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import expit

import ssdtr


def setting(name, n_labeled, n_unlabeled):
    chosen = ssdtr.datasets.setting(name)
    return list(chosen.stages), chosen.simulate(n_labeled, n_unlabeled, 0), chosen.imputation


def lost(n_labeled, n_unlabeled):
    """The `ehr` setting, with about a quarter lost before the second decision."""
    (first, second), data, imputation = setting("ehr", n_labeled, n_unlabeled)
    chance = expit(1.5 - 0.6 * data.A1 + 0.3 * data.O1)
    data["stayed"] = (np.random.default_rng(1).random(len(data)) < chance).astype(int)
    later = ["Z1", "Z2", "A2", "Y2", "W21", "W22", "W23"]
    data[later] = data[later].where(data.stayed == 1)
    return [first, replace(second, reached="stayed ~ Y1 + O1 + A1")], data, imputation


def censored(n_labeled, n_unlabeled):
    """The `ehr` setting, with a censored time in place of the second outcome."""
    (first, second), data, imputation = setting("ehr", n_labeled + n_unlabeled, 0)
    generator = np.random.default_rng(1)
    death, leaving = generator.exponential([np.exp(data.Y2), 2.5 * np.exp(-0.3 * data.O1)])
    data["time"], data["event"] = np.minimum(death, leaving), 1.0 * (death < leaving)
    data.loc[data.index[n_labeled:], ["Y1", "time", "event"]] = np.nan
    timed = replace(second, q=second.q.replace("Y2", "Surv(time, event)"), horizon=1, censoring="~ O1")
    return [first, timed], data.drop(columns="Y2"), imputation


def reviewed(n_labeled, n_unlabeled):
    """The `ehr` setting, with a covariate that only the review reveals."""
    stages, data, imputation = setting("ehr", n_labeled, n_unlabeled)
    data["Z1"] = data.Z1.where(data.Y1.notna())
    return stages, data, imputation


def wide(n_columns, n_labeled, n_unlabeled):
    """One decision, whose Q function has this many columns."""
    generator, size = np.random.default_rng(0), n_labeled + n_unlabeled
    data = pd.DataFrame(generator.normal(size=(size, n_columns - 3))).add_prefix("X")
    stage = ssdtr.Stage(f"Y ~ {' + '.join(data.columns)} + A + X0:A", "A ~ X0")
    a = generator.integers(2, size=size)
    y = generator.normal(data.X1 + a * data.X0)
    return [stage], data.assign(A=a, W=generator.normal(y, 0.5), Y=np.where(data.index < n_labeled, y, np.nan)), "W"


def many_arms(n_arms, size):
    """One decision with every chart read, in which the best arm depends on five covariates."""
    generator = np.random.default_rng(0)
    x, arm = generator.normal(size=(size, 5)), generator.integers(n_arms, size=size)
    y = generator.normal((x * generator.normal(size=(n_arms, 5))[arm]).sum(axis=1))
    data = pd.DataFrame(x).add_prefix("X").assign(A=[f"arm {own}" for own in arm], Y=y)
    return [ssdtr.Stage("Y ~ (X0 + X1 + X2 + X3 + X4) * A", "A ~ 1")], data, None


def chain(n_stages, n_labeled, n_unlabeled, binary=False):
    """A study in which each outcome feeds the next stage."""
    generator, size = np.random.default_rng(0), n_labeled + n_unlabeled
    columns, stages, earlier = {}, [], np.zeros(size)
    for t in range(1, n_stages + 1):
        x, a = generator.normal(size=size), generator.integers(2, size=size)
        earlier = 0.3 * earlier + a * x + generator.normal(size=size)
        earlier = 1.0 * (earlier > 0) if binary else earlier
        outcome = np.where(np.arange(size) < n_labeled, earlier, np.nan)
        columns |= {f"X{t}": x, f"A{t}": a, f"Y{t}": outcome, f"W{t}": generator.normal(earlier, 0.5)}
        history = f"Y{t - 1} + " if t > 1 else ""
        stages.append(ssdtr.Stage(f"Y{t} ~ {history}X{t} * A{t}", f"A{t} ~ {history}X{t}"))
    return stages, pd.DataFrame(columns), " + ".join(f"W{t}" for t in range(1, n_stages + 1))


def all_read(size):
    """Two confounded decisions and one outcome, known for everyone. dtrreg_timing.R has the same model."""
    generator = np.random.default_rng(0)
    x1, x2 = generator.normal(size=(2, size))
    a1, a2 = (generator.random((2, size)) < expit([x1, x2])).astype(int)
    y = generator.normal(x1 + x2 + a1 * (0.5 + x1) + a2 * (0.5 - x2))
    stages = [ssdtr.Stage("~ X1 * A1", "A1 ~ X1"), ssdtr.Stage("Y ~ X1 * A1 + X2 * A2", "A2 ~ X2")]
    return stages, pd.DataFrame({"X1": x1, "A1": a1, "X2": x2, "A2": a2, "Y": y}), None
