"""Replace each reviewed time and event by pseudo-outcomes, which the rest of the engine takes as any outcome."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ssdtr.cohort.decision import Decision
from ssdtr.cohort.patients import Patients
from ssdtr.cohort.review import Review
from ssdtr.cohort.spec import Spec
from ssdtr.cohort.stage_spec import Survival
from ssdtr.cohort.stages import check_defined
from ssdtr.equations.censoring import Censoring, Times, fit_censoring, later_means, measured, outlives, pseudo_outcomes
from ssdtr.errors import DataError
from ssdtr.formula.columns import Columns, take
from ssdtr.formula.design import Design

_FEW_AT_HORIZON, _MUCH_CENSORED, _NEARLY_ALL_CENSORED = 10, 0.8, 0.05
# A time of a curve that is this close to a patient's, relatively, is that time.
_ROUNDING = 2e-7
_OUTCOMES = {
    "mean_time": "the time free of the event up to",
    "survival": "being free of the event at",
    "risk": "having had the event by",
    "time_lost": "the time from the event to",
}


@dataclass(frozen=True)
class CensoringModel:
    """A stage's model of censoring, for any patients. Each arm is a stratum, and so are those without a decision."""

    position: int
    decision: Decision
    survival: Survival
    design: Design | None
    fitted: Censoring | None = None

    def strata(self, patients: Patients) -> np.ndarray:
        received = self.decision.received(patients.columns[self.decision.treatment])
        return np.where(patients.known_to_face(self.position), received, -1)

    def terms(self, columns: Columns, size: int) -> np.ndarray:
        return np.zeros((0, size)) if self.design is None else np.nan_to_num(self.design.matrix(columns, size)[:, 0])

    def uncensored(self, patients: Patients) -> np.ndarray:
        """Return the chance of being followed to the horizon."""
        assert self.fitted is not None
        x, zeros, horizon = self.terms(patients.columns, patients.size), np.zeros(patients.size), self.survival.horizon
        return self.fitted.uncensored(Times(horizon, zeros, zeros + horizon, zeros, self.strata(patients), x, zeros))


@dataclass(frozen=True)
class CensoredStage:
    """A stage's reviewed times. `known` says, for each group of patients in memory, who has one."""

    model: CensoringModel
    times: Times
    known: Sequence[np.ndarray]
    end: float

    def pseudo_outcomes(self, horizon: float, measure: str) -> list[np.ndarray]:
        """Return them for each group's patients who have a time."""
        assert self.model.fitted is not None
        nearest = self.times.time[np.abs(self.times.time - horizon).argmin()]
        if horizon != self.model.survival.horizon and abs(nearest - horizon) <= _ROUNDING * horizon:
            horizon = min(nearest, self.model.survival.horizon)
        y = measured(measure, self.times.time, self.times.event, horizon, self.end)
        values = pseudo_outcomes(self.model.fitted, self.times, y, later_means(self.model.fitted, self.times, y))
        return np.split(values, np.cumsum([own.sum() for own in self.known])[:-1])

    def written(self, groups: Sequence[Patients], name: str, horizon: float, measure: str) -> list[Patients]:
        """Return the groups with this pseudo-outcome in a column."""
        found = []
        for patients, known, values in zip(groups, self.known, self.pseudo_outcomes(horizon, measure), strict=True):
            column = patients.outcome(name).copy()
            column[known] = values
            found.append(replace(patients, columns={**patients.columns, name: column}) if known.any() else patients)
        return found

    def completed(self, spec: Spec, groups: Sequence[Patients]) -> list[Patients]:
        survival, alive = self.model.survival, spec.alive(self.model.position)
        groups = self.written(groups, survival.columns[0], survival.horizon, survival.measure)
        return self.written(groups, alive, survival.horizon, "survival") if alive else groups


def learn_censoring(
    spec: Spec, position: int, decision: Decision, groups: Sequence[Patients], review: Review
) -> CensoredStage:
    """Fit the censoring model to all the patients in `groups` who have a time. The labelled come first."""
    survival, place, labeled = spec.stages[position].survival, f"Stage {position + 1}", groups[0]
    assert survival is not None
    design = None
    if survival.censoring is not None:
        design = Design.learn(survival.censoring, take(labeled.columns, labeled.facing(position)))
        for patients in groups:
            check_defined(design, patients, patients.facing(position), f"{place}, censoring")
    model = CensoringModel(position, decision, survival, design)
    known = [own.has_outcome(position) & ~np.isnan(own.outcome(survival.columns[0])) for own in groups]
    timed = [patients.take(np.flatnonzero(rows)) for patients, rows in zip(groups, known, strict=True) if rows.any()]
    parts = [
        (
            np.zeros(own.size),
            *map(own.outcome, survival.columns),
            model.strata(own),
            model.terms(own.columns, own.size),
            1 / review.of_outcome(own, position),
        )
        for own in timed
    ]
    times = Times(survival.horizon, *(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))
    for stratum, members in times.strata():
        last = times.time[members].max()
        if last < survival.horizon and (times.event[members][times.time[members] == last] == 0).any():
            raise DataError(
                f"{place}: no reviewed patient {_who(decision, stratum)} was followed to the horizon "
                f"{survival.horizon:.10g}; the last was censored at {last:.10g}. Survival past that is unknown, so "
                "choose a shorter horizon=, in the unit of the time column."
            )
    end = survival.horizon + max(spec.ends.values()) - spec.ends[position]
    return CensoredStage(replace(model, fitted=fit_censoring(times)), times, known, end)


def _who(decision: Decision, stratum: int) -> str:
    return "without a decision" if stratum < 0 else f"with {decision.treatment} = {decision.arms[stratum]!r}"


def censoring_note(stage: CensoredStage) -> str:
    survival, times = stage.model.survival, stage.times
    early = times.time < survival.horizon
    outcome = _OUTCOMES[survival.measure]
    how = "Kaplan-Meier" if survival.censoring is None else f"a Cox model ({survival.censoring.text.strip()})"
    given = "the arm" if survival.censoring is None else "the arm and those terms"
    unit = f" {survival.unit}s" if survival.unit else ""
    events = ((times.event == 1) & (times.time <= survival.horizon)).sum()
    return (
        f"Stage {stage.model.position + 1}: the outcome is {outcome} {survival.horizon:g}{unit}. By then, of "
        f"{len(early):,} patients with a time, {events:,} had the event and {(early & (times.event == 0)).sum():,} "
        f"were censored. Censoring is allowed for by {how} within each arm, which assumes that given {given} it says "
        "nothing of the outcome."
    )


def censoring_warnings(stage: CensoredStage) -> Iterator[str]:
    model, times, horizon = stage.model, stage.times, stage.model.survival.horizon
    assert model.fitted is not None
    chance, reached = (
        model.fitted.uncensored(replace(times, time=times.entry + horizon)),
        outlives(times.time, times.event, horizon),
    )
    for stratum, members in times.strata():
        count, typical = int(reached[members].sum()), float(np.median(chance[members]))
        rare = np.quantile(chance[members], 0.05) < _NEARLY_ALL_CENSORED
        if rare or (count < _FEW_AT_HORIZON and typical < _MUCH_CENSORED):
            yield (
                f"Stage {model.position + 1}: few patients reach the horizon {horizon:g}. Of the {len(members):,} with "
                f"a time {_who(model.decision, stratum)}, {count:,} do, and the chance of being followed that long is "
                f"as low as {chance[members].min():.2f}. The intervals may be too narrow. Choose a shorter horizon=."
            )
            return
