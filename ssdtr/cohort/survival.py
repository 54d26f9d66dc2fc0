"""Replace each reviewed time and event by pseudo-outcomes, which the rest of the engine takes as any outcome.

Follow-up has a part for each decision, with its own model of censoring. Where several decisions share a clock, a
patient's pseudo-outcome allows for the censoring of their last part, and a `Wait` step for that of each earlier one.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from ssdtr.cohort.decision import Decision
from ssdtr.cohort.follow_up import AT_RISK, FACING, KNOWN_TO_FACE, Course
from ssdtr.cohort.patients import Patients
from ssdtr.cohort.review import Review
from ssdtr.cohort.spec import Spec
from ssdtr.cohort.stage_spec import Survival
from ssdtr.cohort.stages import check_defined
from ssdtr.equations.censoring import (
    NEXT_DECISION,
    NO_EVENT,
    Censoring,
    Times,
    fit_censoring,
    later_means,
    measured,
    pseudo_outcomes,
)
from ssdtr.equations.recursion import CENSORED
from ssdtr.equations.steps import LEAST_RETENTION
from ssdtr.errors import DataError
from ssdtr.formula.columns import Columns, take
from ssdtr.formula.design import Design
from ssdtr.formula.functions import numbers

# With fewer reviewed patients in some sequence of arms, the strata are the stage's own arms.
_FEW_IN_A_SEQUENCE = 20
# A time of a curve that is this close to a patient's, relatively, is that time.
ROUNDING = 2e-7


@dataclass(frozen=True)
class CensoringModel:
    """Censoring from a stage's decision until the next, for any patients.

    Attributes
    ----------
    decisions : dict
        By stage, this one first, those whose arms make the strata. Having no decision is one more arm.
    entry : str, optional
        The column of the decision's time, if that is not 0.
    means : dict
        The mean outcome of those still at risk, by stratum and censoring time.
    """

    position: int
    horizon: float
    decisions: dict[int, Decision]
    design: Design | None
    entry: str | None
    fitted: Censoring = field(default_factory=lambda: Censoring(np.zeros(0), np.zeros((0, 1)), {}))
    means: dict[int, np.ndarray] = field(default_factory=dict)

    def times(
        self, columns: Columns, course: Course, rows: np.ndarray, time: Any, event: Any, weight: Any = 1.0
    ) -> tuple[np.ndarray, Times]:
        """Return the `rows`, with as many support points as matter, and their times at risk."""
        stratum, size = np.zeros((1, 1), dtype=int), rows.shape[-1]
        for position, decision in reversed(self.decisions.items()):
            faces = course.get((KNOWN_TO_FACE, position), course.get((FACING, position), True))
            arm = np.where(faces, decision.received(columns[decision.treatment]), -1)
            stratum = stratum * (len(decision.arms) + 1) + arm + 1
        x = np.zeros((0, 1, size)) if self.design is None else np.nan_to_num(self.design.matrix(columns, size))
        rows = np.broadcast_to(rows, np.broadcast_shapes(rows.shape, stratum.shape, x.shape[1:]))
        entry = numbers(columns[self.entry]) if self.entry else 0.0
        entry, time, event, stratum, weight = (
            np.broadcast_to(values, rows.shape)[rows] for values in (entry, time, event, stratum, weight)
        )
        x = np.broadcast_to(x, (len(x), *rows.shape))[:, rows]
        return rows, Times(self.horizon, entry, np.maximum(time, entry), event, stratum, x, weight)

    def by_arm(self, times: Times) -> Times:
        """Return the times with this stage's arm alone as the stratum."""
        return replace(times, stratum=times.stratum % (len(self.decisions[self.position].arms) + 1))

    def who(self, arm: int) -> str:
        decision = self.decisions[self.position]
        return f"with {decision.treatment} = {decision.arms[arm - 1]!r}" if arm else "without a decision"


def until_next_decision(
    spec: Spec, models: Mapping[int, CensoringModel], position: int, columns: Columns, course: Course, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the chance of being uncensored until the decision after a stage, and what a `Wait` there expects."""
    chance, compensator, start = np.ones((1, size)), np.zeros((1, size)), spec.stages[position + 1].start
    if start is None:
        model = models[position]
        rows, times = model.times(columns, course, np.ones(size, dtype=bool), model.horizon, NO_EVENT)
        return model.fitted.uncensored(times).reshape(rows.shape), compensator
    waiting = course[AT_RISK, position, CENSORED]
    for model in (models[earlier] for earlier in range(position, -1, -1)):
        since_then = waiting & course.get((AT_RISK, model.position - 1, CENSORED), True)
        rows, times = model.times(columns, course, since_then, columns[start.column], NEXT_DECISION)
        factor, term = np.ones(rows.shape), np.zeros(rows.shape)
        factor[rows] = model.fitted.uncensored(times, LEAST_RETENTION)
        term[rows] = model.fitted.compensator(times, model.means, LEAST_RETENTION)
        chance, compensator, waiting = chance * factor, compensator + term, waiting & ~since_then
    return chance, np.divide(compensator * chance, 1 - chance, out=np.zeros(chance.shape), where=chance < 1)


@dataclass(frozen=True)
class Part:
    """The reviewed times from one decision to the next. `rows` marks them among those of the whole clock."""

    model: CensoringModel
    times: Times
    rows: np.ndarray


class PseudoOutcomes(NamedTuple):
    """Each allows for the censoring of a patient's `last_part`, or of the `whole` clock. `models` has their means."""

    last_part: np.ndarray
    whole: np.ndarray
    models: dict[int, CensoringModel]


@dataclass(frozen=True)
class CensoredStage:
    """The reviewed times of a ``Surv``.

    Attributes
    ----------
    end : float
        When the study ends, on this clock.
    times : Times
        From the clock's first decision, whose arms are the strata.
    timed : sequence of ndarray
        For each group of patients in memory, who is among the `times`.
    lost : ndarray
        Who of those was lost at a decision. They are at risk until then, and have no outcome.
    """

    survival: Survival
    end: float
    times: Times
    parts: Sequence[Part]
    timed: Sequence[np.ndarray]
    lost: np.ndarray

    def pseudo_outcomes(self, measure: str, until: float) -> PseudoOutcomes:
        times, horizon, models = self.times, self.survival.horizon, {}
        nearest = times.time[np.abs(times.time - until).argmin()]
        if until != horizon and abs(nearest - until) <= ROUNDING * until:
            until = min(nearest, horizon)
        y, reserve = measured(measure, times.time, times.event, until, self.end), None
        if len(self.parts) > 1:
            pooled = replace(times, stratum=0 * times.stratum, x=times.x[:0])
            reserve = (
                replace(pooled, weight=times.weight * ~times.censored / fit_censoring(pooled).uncensored(pooled)),
                y,
            )
        # What each patient's outcome looks like from the part before.
        passed_back, pseudo = y.copy(), y.copy()
        for part in reversed(self.parts):
            outcome, went_on = passed_back[part.rows], part.times.event == NEXT_DECISION
            if (lost := went_on & self.lost[part.rows]).any() and (stayed := went_on & ~lost).any():
                outcome[lost] = np.average(outcome[stayed], weights=part.times.weight[stayed])
            model = replace(part.model, means=later_means(part.model.fitted, part.times, outcome, reserve))
            passed_back[part.rows] = outcome = pseudo_outcomes(model.fitted, part.times, outcome, model.means)
            pseudo[part.rows] = np.where(went_on, pseudo[part.rows], outcome)
            models[model.position] = model
        return PseudoOutcomes(pseudo, passed_back, models)

    def written(self, groups: Sequence[Patients], name: str, values: np.ndarray) -> list[Patients]:
        """Return the groups with a value for each of the `times` in a column."""
        changed, ends = [], np.cumsum([timed.sum() for timed in self.timed])
        for patients, timed, part in zip(groups, self.timed, np.split(values * ~self.lost, ends), strict=False):
            column = patients.outcome(name).copy()
            column[timed] = part
            has_column = timed.any() and name in patients.columns
            changed.append(replace(patients, columns={**patients.columns, name: column}) if has_column else patients)
        return changed


def with_pseudo_outcomes(
    spec: Spec, censored: Mapping[int, CensoredStage], groups: Sequence[Patients], at_time: float | None = None
) -> tuple[Sequence[Patients], dict[int, CensoringModel]]:
    """Write the model's outcomes into the groups, or else those of its curve `at_time` since the first decision."""
    models: dict[int, CensoringModel] = {}
    for position, stage in censored.items():
        survival, alive = stage.survival, spec.alive(position)
        measure, until = survival.measure, survival.horizon
        if at_time is not None:
            measure = "risk" if survival.counts_event else "survival"
            since = spec.ends[position] - until
            until = at_time - since if since < at_time < spec.ends[position] else until
        pseudo, _, fitted = stage.pseudo_outcomes(measure, until)
        if alive and alive != survival.columns[0]:
            groups = stage.written(groups, alive, stage.pseudo_outcomes("survival", survival.horizon).last_part)
        groups, models = stage.written(groups, survival.columns[0], pseudo), models | fitted
    return groups, models


def learn_censoring(
    spec: Spec, decisions: Sequence[Decision], groups: Sequence[Patients], review: Review, n_lost: Sequence[int]
) -> dict[int, CensoredStage]:
    """Fit the models to the patients in memory, of whom the labelled come first. `n_lost` counts all, by stage."""
    return {position: _learn_clock(spec, position, decisions, groups, review, n_lost) for position in spec.ends}


def _learn_clock(
    spec: Spec,
    last: int,
    decisions: Sequence[Decision],
    groups: Sequence[Patients],
    review: Review,
    n_lost: Sequence[int],
) -> CensoredStage:
    survival, clock = spec.stages[last].survival, spec.clock(last)
    assert survival is not None
    starts = {at: start.column for at in clock if (start := spec.stages[at].start)}
    timed = [patients.has_outcome(last) & patients.has_value(survival.columns[0]) for patients in groups]
    for at in starts:
        whole = (_lost_at(patients, at) & (patients.labeled | patients.nothing_to_review) for patients in groups)
        timed = list(map(np.logical_or, timed, whole))
    chosen = [patients.take(np.flatnonzero(rows)) for patients, rows in zip(groups, timed, strict=True) if rows.any()]

    def of_all(method: Callable[..., np.ndarray], *arguments: Any) -> np.ndarray:
        return np.concatenate([method(patients, *arguments) for patients in chosen])

    def times_of(model: CensoringModel, *arrays: np.ndarray) -> Times:
        ends = np.cumsum([patients.size for patients in chosen])
        by_group = zip(chosen, *(np.split(values, ends) for values in arrays), strict=False)
        return Times.joined([model.times(patients.columns, patients.course, *rest)[1] for patients, *rest in by_group])

    time, event = (of_all(Patients.outcome, name) for name in survival.columns)
    weight, lost = 1 / of_all(review.of_outcome, last), np.zeros(len(time), dtype=bool)
    for at, column in starts.items():
        here, in_memory = of_all(_lost_at, at), sum(_lost_at(group.as_candidates, at).sum() for group in groups)
        if n_lost[at] and not in_memory:
            raise DataError(f"Stage {at + 1}: the lost take part in the model of censoring. Put some of them in data.")
        # Those with nothing to review also stand for their like among the patients who are read in pieces.
        weight[here] = np.where(
            of_all(attrgetter("nothing_to_review")), n_lost[at] / max(in_memory, 1), 1 / of_all(review)
        )[here]
        time[here], event[here], lost = of_all(Patients.outcome, column)[here], NO_EVENT, lost | here

    parts, ending = list[Part](), (time, event)
    for at in reversed(clock):
        in_strata = {earlier: decisions[earlier] for earlier in reversed(clock) if earlier <= at}
        model = CensoringModel(at, survival.horizon, in_strata, _design(spec, at, groups), starts.get(at))
        rows = of_all(Patients.facing, at) | (at not in starts)
        times = times_of(model, rows, *ending, weight)
        if np.unique(times.stratum, return_counts=True)[1].min() < _FEW_IN_A_SEQUENCE:
            model, times = replace(model, decisions={at: decisions[at]}), model.by_arm(times)
        parts.insert(0, Part(replace(model, fitted=fit_censoring(times)), times, rows))
        if at in starts:
            came, when = of_all(Patients.where, AT_RISK, at - 1, CENSORED), of_all(Patients.outcome, starts[at])
            ending = np.where(came, when, ending[0]), np.where(came, NEXT_DECISION, ending[1])
    _check_horizon(parts[-1])
    end = survival.horizon + max(spec.ends.values()) - spec.ends[last]
    return CensoredStage(survival, end, replace(parts[0].times, time=time, event=event), parts, timed, lost)


def _lost_at(patients: Patients, position: int) -> np.ndarray:
    return patients.where(AT_RISK, position - 1, CENSORED) & ~patients.facing(position)


def _design(spec: Spec, position: int, groups: Sequence[Patients]) -> Design | None:
    if (formula := spec.stages[position].censoring) is None:
        return None
    design = Design.learn(formula, take(groups[0].columns, groups[0].facing(position)))
    for patients in groups:
        if patients.labeled or not spec.is_marked(position):
            unread = () if patients.labeled else spec.reviewed
            check_defined(design, patients, patients.facing(position), f"Stage {position + 1}, censoring", unread)
    return design


def _check_horizon(part: Part) -> None:
    times = part.model.by_arm(part.times)
    for arm, members in times.strata():
        last = times.time[members].max()
        if times.censored[members][times.time[members] == last].any():
            raise DataError(
                f"Stage {part.model.position + 1}: no reviewed patient {part.model.who(arm)} was followed to the "
                f"horizon {times.horizon:.10g}; the last was censored at {last:.10g}. What happens after that is "
                "unknown, so choose a shorter horizon=, in the unit of the time column."
            )
