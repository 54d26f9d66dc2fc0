"""Turn censored times into pseudo-outcomes, which have the mean that the outcomes would have without censoring.

With y the outcome up to the horizon, Δ = 1 where it was seen, G the chance of being uncensored since entry, M the
censoring martingale, and m(u) the mean of y among those still at risk after u,

    y* = Δ y / G(T−) + Σ_u m(u) dM(u) / G(u).

Under Kaplan-Meier an arm's mean of y* is the Kaplan-Meier or Aalen-Johansen estimate, and y* holds its whole
influence. At tied times a patient enters first, events come next, and censoring comes last.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ssdtr.equations.arrays import spanning_basis

# What ended a time. `NEXT_DECISION` ends the wait for a decision that comes at the patient's own time.
NO_EVENT, EVENT, COMPETING_EVENT, NEXT_DECISION = range(4)

_CELLS_AT_ONCE = 2_000_000
_LEAST_UNCENSORED = 1e-13


@dataclass(frozen=True)
class Times:
    """Patients at risk from `entry` to `time`. `x` is (columns, patients), and `weight` is 1/p of the review."""

    horizon: float
    entry: np.ndarray
    time: np.ndarray
    event: np.ndarray
    stratum: np.ndarray
    x: np.ndarray
    weight: np.ndarray

    @property
    def censored(self) -> np.ndarray:
        return (self.event == NO_EVENT) & (self.time < self.horizon)

    @classmethod
    def joined(cls, parts: Sequence[Times]) -> Times:
        arrays = zip(*(list(vars(part).values())[1:] for part in parts), strict=True)
        return cls(parts[0].horizon, *(np.concatenate(values, axis=-1) for values in arrays))

    def take(self, rows: np.ndarray) -> Times:
        return replace(self, **{name: values[..., rows] for name, values in vars(self).items() if name != "horizon"})

    def strata(self) -> Iterator[tuple[int, np.ndarray]]:
        return ((int(stratum), np.flatnonzero(self.stratum == stratum)) for stratum in np.unique(self.stratum))


class _RiskSets:
    """Who is at risk at each of some censoring times: a patient is from number `first` until before `stop`."""

    def __init__(self, times: Times, when: np.ndarray | None = None) -> None:
        self.censored = times.censored
        self.when = np.unique(times.time[self.censored]) if when is None else when
        self.first = np.searchsorted(self.when, times.entry)
        ends = (np.searchsorted(self.when, times.time, side) for side in ("right", "left"))
        self.stop = np.where(self.censored, *ends)

    def total(self, values: np.ndarray) -> np.ndarray:
        """Sum over each risk set."""
        size = len(self.when) + 1
        changes = np.bincount(self.stop, values, size) - np.bincount(self.first, values, size)
        return np.cumsum(changes[::-1])[::-1][1:]

    def leaving(self, values: np.ndarray) -> np.ndarray:
        """Sum over those who are censored at each time."""
        return np.bincount(self.stop[self.censored] - 1, values[self.censored], len(self.when))

    def while_at_risk(self, steps: np.ndarray) -> np.ndarray:
        """Sum, for each patient, over their times at risk."""
        cumulated = np.append(0.0, np.cumsum(steps))
        return cumulated[self.stop] - cumulated[self.first]


@dataclass(frozen=True)
class Censoring:
    """A Cox model of censoring with a baseline for each stratum. With no terms it is Kaplan-Meier.

    `hazards` has, by stratum, the censoring times and the step of the cumulative hazard at each.
    """

    slopes: np.ndarray
    centre: np.ndarray
    hazards: dict[int, tuple[np.ndarray, np.ndarray]]

    def risk(self, x: np.ndarray) -> np.ndarray:
        return np.exp(np.clip(self.slopes @ (x - self.centre), -30, 30))

    def by_stratum(self, times: Times) -> Iterator[tuple[int, np.ndarray, _RiskSets, np.ndarray]]:
        """Yield each stratum that has censoring, with its patients, their risk sets, and the hazard's steps."""
        for stratum, members in times.strata():
            if stratum in self.hazards:
                when, steps = self.hazards[stratum]
                yield stratum, members, _RiskSets(times.take(members), when), steps

    def uncensored(self, times: Times, least: float = _LEAST_UNCENSORED) -> np.ndarray:
        """Return each patient's G, from their entry through their times at risk."""
        hazard = np.zeros(len(times.time))
        for _, members, risk_sets, steps in self.by_stratum(times):
            hazard[members] = risk_sets.while_at_risk(steps)
        return np.maximum(np.exp(-hazard * self.risk(times.x)), least)

    def compensator(self, times: Times, means: dict[int, np.ndarray], least: float = _LEAST_UNCENSORED) -> np.ndarray:
        """Return Σ m(u) (1/G(u) − 1/G(u−)) over each patient's times at risk. `means` has m by stratum."""
        sums, risks = np.zeros(len(times.time)), self.risk(times.x)
        for stratum, members, risk_sets, steps in self.by_stratum(times):
            # Patients with the same risk and entry share their G.
            kinds, kind_of = np.unique(risks[members] + 1j * risk_sets.first, return_inverse=True)
            cumulated, at_once = np.append(0.0, np.cumsum(steps)), max(_CELLS_AT_ONCE // (len(steps) + 1), 1)
            for start in range(0, len(kinds), at_once):
                some, rows = kinds[start : start + at_once, None], (kind_of >= start) & (kind_of < start + at_once)
                hazard = some.real * (cumulated - cumulated[some.imag.astype(int)])
                inverse = np.exp(np.clip(hazard, 0, -np.log(least)))
                running = np.cumsum(np.diff(inverse, prepend=1.0) * np.append(0.0, means[stratum]), axis=1)
                sums[members[rows]] = running[kind_of[rows] - start, risk_sets.stop[rows]]
        return sums


def fit_censoring(times: Times) -> Censoring:
    """Fit the model to the censorings before the horizon."""
    model = Censoring(_cox_slopes(times), times.x.mean(axis=1, keepdims=True), {})
    risk = model.risk(times.x) * times.weight
    for stratum, members in times.strata():
        risk_sets, weight = _RiskSets(times.take(members)), times.weight[members]
        if len(risk_sets.when):
            at_risk = risk_sets.total(weight)
            staying = 1 - risk_sets.leaving(weight) / at_risk
            # Where nobody stays, there is nobody to weight up.
            steps = -np.log(np.where(staying > 1e-9, staying, 1.0))
            # Breslow's baseline: each Kaplan-Meier step is divided by the mean risk of those still followed.
            model.hazards[stratum] = risk_sets.when, steps * at_risk / _positive(risk_sets.total(risk[members]))
    return model


def _positive(totals: np.ndarray) -> np.ndarray:
    """Undo the rounding of a risk set's sum, from which later entrants were subtracted."""
    return np.maximum(totals, 1e-14 * totals.max(initial=0.0))


def cox_terms(times: Times, linear: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the log partial likelihood at a linear predictor, each patient's score in `x`, and the information.

    The Cox models of statsmodels take no weights.
    """
    likelihood, scores, information = 0.0, np.zeros(times.x.shape), np.zeros((len(times.x),) * 2)
    for _, members in times.strata():
        risk_sets, x, weight = _RiskSets(times.take(members)), times.x[:, members], times.weight[members]
        if not len(risk_sets.when):
            continue
        log_risk = np.maximum(linear[members] - linear[members].max(), -60)
        risk, leaving, censored = weight * np.exp(log_risk), risk_sets.leaving(weight), weight * risk_sets.censored
        at_risk = _positive(risk_sets.total(risk))
        means, hazard = np.array([risk_sets.total(risk * column) for column in x]) / at_risk, leaving / at_risk
        exposure = risk * risk_sets.while_at_risk(hazard)
        expected = risk * np.array([risk_sets.while_at_risk(hazard * mean) for mean in means])
        scores[:, members] = censored * (x - means[:, risk_sets.stop - 1]) - exposure * x + expected
        information += (exposure * x) @ x.T - (leaving * means) @ means.T
        likelihood += censored @ log_risk - leaving @ np.log(at_risk)
    return likelihood, scores, information


def within_strata(times: Times) -> np.ndarray:
    """Return `x` less its strata's means, with exact zeros where it does not vary."""
    x = times.x.copy()
    for _, members in times.strata():
        varies = np.ptp(x[:, members], axis=1, keepdims=True) > 0
        x[:, members] = (x[:, members] - x[:, members].mean(axis=1, keepdims=True)) * varies
    return x


def _cox_slopes(times: Times) -> np.ndarray:
    """Newton's method. A group in which nobody is censored sends a slope far down, which does no harm."""
    x = within_strata(times)
    if not times.censored.any() or not x.any():
        return np.zeros(len(x))
    basis = spanning_basis(x)
    times = replace(times, x=basis.T @ x, weight=times.weight / times.weight.mean())
    slopes = step = np.zeros(len(times.x))
    best = -np.inf
    for _ in range(100):
        likelihood, scores, information = cox_terms(times, (slopes + step) @ times.x)
        if not likelihood >= best:
            step = step / 2
            continue
        slopes, best, score = slopes + step, likelihood, scores.sum(axis=1)
        step = np.linalg.lstsq(information, score, rcond=1e-12)[0]
        if step @ score < 1e-9:
            return basis @ (slopes + step)
    return basis @ slopes


def outlives(time: np.ndarray, event: np.ndarray, horizon: float | np.ndarray) -> np.ndarray:
    return (time > horizon) | ((time == horizon) & (event == NO_EVENT))


def measured(measure: str, time: np.ndarray, event: np.ndarray, until: float, end: float) -> np.ndarray:
    """Return the outcome up to a time, for those who were not censored. Time is lost until the `end` of the study."""
    if measure == "mean_time":
        return np.minimum(time, until)
    if measure == "survival":
        return outlives(time, event, until) * 1.0
    return ((event == EVENT) & (time <= until)) * (end - time if measure == "time_lost" else 1.0)


def later_means(
    model: Censoring, times: Times, y: np.ndarray, reserve: tuple[Times, np.ndarray] | None = None
) -> dict[int, np.ndarray]:
    """Return m at each stratum's censoring times.

    Where nobody else is at risk, the patients of the `reserve` who lasted longer stand in, with their outcomes.
    """
    means, weight = {}, times.weight * ~times.censored / model.uncensored(times)
    for stratum, members, risk_sets, _ in model.by_stratum(times):
        means[stratum] = _mean_at_risk(risk_sets, weight[members], y[members], 0.0)
        if reserve is not None:
            stand_in = _mean_at_risk(_RiskSets(reserve[0], risk_sets.when), reserve[0].weight, reserve[1], 0.0)
            means[stratum] = _mean_at_risk(risk_sets, weight[members], y[members], stand_in)
    return means


def _mean_at_risk(risk_sets: _RiskSets, weight: np.ndarray, y: np.ndarray, default: np.ndarray | float) -> np.ndarray:
    anyone = risk_sets.total((weight > 0) * 1.0) > 0
    return np.where(anyone, risk_sets.total(weight * y) / np.where(anyone, risk_sets.total(weight), 1.0), default)


def pseudo_outcomes(model: Censoring, times: Times, y: np.ndarray, means: dict[int, np.ndarray]) -> np.ndarray:
    """Return y*. A censored patient's outcome is replaced by the mean of those who lasted longer."""
    y = y.astype(float)
    for stratum, members, risk_sets, _ in model.by_stratum(times):
        y[members] = np.where(risk_sets.censored, means[stratum][risk_sets.stop - 1], y[members])
    return y / model.uncensored(times) - model.compensator(times, means)
