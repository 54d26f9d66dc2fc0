"""Simulated cohorts with times to an event, and with faults of follow-up.

A generator takes (rng, size). With `arms`, everyone gets those treatments, and with `ideal` nobody is censored or
lost. Its column `y` is the outcome that a study without censoring would see, so its mean under `arms` is a true value.
"""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import ssdtr
from ssdtr import Stage


def _treat(rng, chance, arms, stage):
    drawn = (rng.random(len(chance)) < chance) * 1.0
    return drawn if arms is None else np.full(len(chance), float(arms[stage]))


def _after(rng, rate, size, never=False):
    return rng.exponential(1 / rate, size) + (np.inf if never else 0)


def _coded(rng, data, time, event, number=""):
    """Add what the records show without a review: a rough time, and a code that is right nine times in ten."""
    data[f"last{number}"] = np.nan_to_num(time * np.exp(rng.normal(0, 0.15, len(data))))
    data[f"code{number}"] = ((event == 1) ^ (rng.random(len(data)) < 0.1)) * 1.0


def competing(rng, size, arms=None, ideal=False, n_stages=1, measure="risk"):
    """Relapse (1) competes with death (2), in stages of length 2."""
    data, at_risk = pd.DataFrame({"x": rng.normal(size=size), "y": 0.0}), np.ones(size, dtype=bool)
    for stage in range(1, n_stages + 1):
        z = data["x"] if stage == 1 else rng.normal(size=size)
        arm = _treat(rng, expit(0.5 * z), arms, stage - 1)
        relapse = _after(rng, 0.15 * np.exp(0.4 * z - arm * (0.3 + 0.4 * z)), size)
        death, leaving = _after(rng, 0.1 * np.exp(0.3 * z), size), _after(rng, 0.08 + 0.08 * arm, size, ideal)
        time = np.minimum.reduce([relapse, death, leaving, np.full(size, 2.0)])
        cause, lost = (time == relapse) + 2.0 * (time == death), 2 * (n_stages - stage + 1) - time
        data["y"] += at_risk * (cause == 1) * (1.0 if measure == "risk" else lost)
        for name, values in {"z": z, "A": arm, "time": time, "cause": cause}.items():
            data[f"{name}{stage}"] = np.where(at_risk, values, np.nan)
        _coded(rng, data, data[f"time{stage}"], data[f"cause{stage}"], stage)
        at_risk &= time == 2
    return data


def second_line(rng, size, arms=None, ideal=False, by_arm=False, by_x=False, refusing=False, kills=True):
    """A second drug comes at progression. If the event does not kill, patients get it after that too."""
    x, z = rng.normal(size=(2, size))
    first, second = _treat(rng, expit(0.4 * x), arms, 0), _treat(rng, expit(0.4 * z), arms, 1)
    start, early = _after(rng, np.exp(0.3 * x - 0.3 * first) / 12, size), _after(rng, np.exp(0.3 * x) / 24, size)
    death = np.where(early < start, early, start + _after(rng, np.exp(0.3 * z - second * (0.4 + 0.4 * z)) / 18, size))
    leaving = rng.uniform(0, 72, size)
    if by_arm or by_x:
        risk = np.exp(0.6 * x * by_x)
        before = _after(rng, risk * (1 + first) / 90, size)
        leaving = np.where(before < start, before, start + _after(rng, risk * (1 + 3 * second) / 90, size))
    leaving = leaving + (np.inf if ideal else 0)
    time = np.minimum(death, leaving)
    treated = start < (time if kills else leaving)
    if not kills and arms is None:
        second = np.where(early < start, rng.random(size) < 0.8, second)
    data = pd.DataFrame(
        {"x": x, "A1": first, "time": time, "event": (death <= leaving) * 1.0, "progressed": treated * 1}
    )
    data["consent"] = ~treated | (rng.random(size) < expit(1.5 - first + 0.5 * x)) | ideal | (not refusing)
    data["start"], data["y"] = np.where(treated, start, np.nan), np.minimum(death, 36)
    data["z"], data["A2"] = (np.where(treated & data["consent"], values, np.nan) for values in (z, second))
    _coded(rng, data, time, data["event"])
    return data


def relapsing(rng, size, arms=None, ideal=False, censoring=0.0, missing=False):
    """Stages of length 1 and 2. Those who relapse get a second drug too, more often drug 1; or else some miss it."""
    x, z = rng.normal(size=(2, size))
    data, arm = pd.DataFrame({"x": x, "z": z, "y": 0.0}), _treat(rng, expit(0.4 * x), arms, 0)
    at_risk = np.ones(size, dtype=bool)
    for stage, rate in ((1, np.exp(0.3 * x - 0.3 * arm) / 3), (2, np.exp(0.3 * x + 0.3 * z) / 3)):
        if stage == 2:
            arm = _treat(rng, np.where(at_risk, expit(0.4 * z), 0.8), arms, 1)
            data["attended"] = at_risk & ((rng.random(size) < expit(1.2 - 0.7 * x)) | ideal) if missing else True
        relapse = _after(rng, rate * np.exp(-0.4 * arm * (stage == 2)), size)
        time = np.minimum(np.minimum(relapse, _after(rng, censoring + 1e-12, size, ideal)), stage)
        data[f"A{stage}"], data["y"] = arm, data["y"] + at_risk * time
        data[f"time{stage}"], data[f"event{stage}"] = (np.where(at_risk, v, np.nan) for v in (time, time == relapse))
        _coded(rng, data, data[f"time{stage}"], data[f"event{stage}"], stage)
        at_risk &= time == stage
    data["A2"], data["noise"] = data["A2"].where(data["attended"]), rng.normal(size=size)
    return data


def severity(rng, size, arms=None, ideal=False, on_censoring=0.8):
    x = rng.normal(size=size)
    arm = _treat(rng, expit(0.7 * x), arms, 0)
    death = _after(rng, np.exp(-1.6 + 0.8 * x), size)
    time = np.minimum(death, _after(rng, np.exp(-2.3 + on_censoring * x + arm), size, ideal))
    data = pd.DataFrame({"x": x, "z": rng.normal(size=size), "A1": arm, "time": time, "event": (time == death) * 1.0})
    _coded(rng, data, time, data["event"])
    return data.assign(y=np.minimum(death, 5))


def progressing(rng, size, arms=None, ideal=False, composite=False):
    """Progression raises the rate of death, and in arm 1 that of censoring. The treatment does nothing.

    With `composite`, the outcome is the time free of both.
    """
    x = rng.normal(size=size)
    arm, progression = _treat(rng, np.full(size, 0.5), arms, 0), _after(rng, 0.3, size)
    ends = []
    for before, after, never in (
        (0.1 * np.exp(0.3 * x), 0.3 * np.exp(0.3 * x), False),
        (0.08, 0.08 + 0.3 * arm, ideal),
    ):
        early = _after(rng, before, size, never)
        ends.append(np.where(early < progression, early, progression + _after(rng, after, size, never)))
    time, free = np.minimum(*ends), np.minimum(ends[0], progression)
    data = pd.DataFrame(
        {
            "x": x,
            "A1": arm,
            "time": time,
            "event": (time == ends[0]) * 1.0,
        }
    )
    data["y"] = np.minimum(free if composite else ends[0], 5)
    data["progressed"], data["time_free"], data["event_free"] = (
        (progression < time) * 1,
        np.minimum(time, free),
        (free <= time) * 1.0,
    )
    _coded(rng, data, time, data["event"])
    return data


def leaving(rng, size, arms=None, ideal=False, known="as alive"):
    """Patients die or leave before a second decision. With `known` as "responders", only those can refuse it."""
    x, z = rng.normal(size=(2, size))
    first, second = _treat(rng, np.full(size, 0.5), arms, 0), _treat(rng, np.full(size, 0.5), arms, 1)
    out, left = rng.random(size) < 0.3, (rng.random(size) < 0.1 + 0.3 * first) & (not ideal)
    left &= ~out | (known in ("as alive", "as blank"))
    y = np.where(out, 0.0, 2 + 0.5 * x + second * (0.3 + 0.5 * z) + rng.normal(size=size))
    y += out * (known == "responders") * rng.normal(size=size)
    data = pd.DataFrame({"x": x, "z": z, "A1": first, "A2": np.where(out | left, np.nan, second), "y": y})
    data["stayed"], data["out"] = ~left, np.where(left, np.nan if known == "as blank" else 0.0, out)
    data["outcome"] = np.where(left | (out & (known != "responders")), np.nan, y)
    return data.assign(last=np.where(left, 0.0, y + rng.normal(0, 0.5, size)))


@dataclass(frozen=True)
class Study:
    """`warning` is a phrase of the warning that the analysis should get, if it is not sound."""

    draw: object
    stages: list
    imputation: object = "Surv(last, code)"
    options: dict = field(default_factory=dict)
    warning: str | None = None
    dwols: bool = False

    def cohort(self, rng, n_labeled=300, size=3000, **switches):
        data = self.draw(rng, size, **switches)
        reviewed = data.filter(regex="^(time|event|cause|outcome)").columns
        read = pd.Series(data.index < n_labeled)
        if "label_probability" in self.options:
            odds = 1 + 2 * (data["last"] > data["last"].quantile(0.75))
            data["chance"] = odds * n_labeled / odds.sum()
            read = rng.random(size) < data["chance"]
        data[reviewed] = data[reviewed].where(read, axis=0)
        return data

    def model(self, data, **options):
        estimator = ssdtr.DWOLS if self.dwols else ssdtr.QLearning
        return estimator(self.stages, data, self.imputation, **self.options, **options)

    def restated(self, warning=None, **changes):
        """Return the study with other arguments for its last stage."""
        return replace(self, stages=[*self.stages[:-1], replace(self.stages[-1], **changes)], warning=warning)

    def drawn(self, **switches):
        return replace(self, draw=partial(self.draw, **switches))


def _competing(n_stages, measure):
    numbers = range(1, n_stages + 1)
    stages = [
        Stage(f"Surv(time{t}, cause{t}) ~ z{t} * A{t}", f"A{t} ~ z{t}", horizon=2, cause=1, measure=measure)
        for t in numbers
    ]
    surrogates = " + ".join(f"Surv(last{t}, code{t})" for t in numbers)
    draw = partial(competing, n_stages=n_stages, measure=measure)
    return Study(draw, stages, surrogates, {"higher_is_better": False})


SECOND_LINE = Study(
    second_line,
    [Stage("~ x * A1", "A1 ~ x"), Stage("Surv(time, event) ~ start + z * A2", "A2 ~ z", start="start", horizon=36)],
)
RELAPSING = Study(
    relapsing,
    [
        Stage("Surv(time1, event1) ~ x * A1", "A1 ~ x", horizon=1),
        Stage("Surv(time2, event2) ~ x + z * A2", "A2 ~ z", horizon=2),
    ],
    "Surv(last1, code1) + Surv(last2, code2)",
)
SEVERITY = Study(severity, [Stage("Surv(time, event) ~ z + x * A1", "A1 ~ x", horizon=5)])
PROGRESSING = Study(
    progressing, [Stage("Surv(time, event) ~ x * A1", "A1 ~ 1", horizon=5)], "Surv(last, code) + progressed"
)
LEAVING = Study(
    leaving,
    [
        Stage("~ x * A1", "A1 ~ 1"),
        Stage("outcome ~ x + z * A2", "A2 ~ 1", eligible="out == 0", otherwise=0, reached="stayed ~ A1"),
    ],
    "last",
)
REFUSING = LEAVING.drawn(known="responders").restated("only the eligible can be lost", otherwise=None)

SOUND = {
    "competing risks, risk": _competing(1, "risk"),
    "competing risks, time lost": _competing(1, "time_lost"),
    "competing risks, two stages, risk": _competing(2, "risk"),
    "competing risks, two stages, time lost, dWOLS": replace(_competing(2, "time_lost"), dwols=True),
    "start": SECOND_LINE,
    "start, censoring by both arms": SECOND_LINE.drawn(by_arm=True),
    "start, censoring by severity, dWOLS": replace(SECOND_LINE.drawn(by_x=True), dwols=True).restated(censoring="~ x"),
    "start, stratified review": replace(SECOND_LINE, options={"label_probability": "chance"}),
    "start, with refusals": SECOND_LINE.drawn(refusing=True).restated(reached="consent ~ A1 + x"),
    "start, an event that does not kill": SECOND_LINE.drawn(kills=False),
    "an event that does not kill, useless surrogate": replace(RELAPSING, imputation="noise"),
    "an event that does not kill, censored": RELAPSING.drawn(censoring=0.15),
    "a missed decision": RELAPSING.drawn(censoring=0.15, missing=True).restated(reached="attended ~ x"),
    "censoring by arm alone": SEVERITY.drawn(on_censoring=0),
    "censoring by severity, mended": SEVERITY.restated(censoring="~ x"),
    "progression, mended": PROGRESSING.drawn(composite=True).restated(q="Surv(time_free, event_free) ~ x * A1"),
    "the lost as alive, mended": LEAVING.drawn(known="as blank"),
    "only the eligible lost, mended": REFUSING.restated(reached="stayed ~ A1 + I(out == 0)"),
}
FAULTY = {
    "censoring by severity": SEVERITY.restated("censoring depends on 'x'"),
    "progression in censoring=": PROGRESSING.restated("reads 'progressed'", censoring="~ x + progressed"),
    "the lost as alive": LEAVING.restated("none of them counts as dead"),
    "only the eligible lost": REFUSING,
    "eligible= without start=": SECOND_LINE.restated("with start=", start=None, eligible="progressed == 1"),
}
