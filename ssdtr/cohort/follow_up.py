"""Each patient's course through the stages: who faced each decision, who was lost, and whose outcome exists.

The same rules trace a table's rows, where outcomes may be blank, and support points, where they are imputed.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ssdtr.cohort.spec import Spec
from ssdtr.equations.censoring import NO_EVENT
from ssdtr.equations.recursion import CENSORED, COMPLETED, REACHED
from ssdtr.errors import DataError, FormulaError
from ssdtr.formula.columns import Column, Columns, Label, as_coded, is_blank, levels_in_use
from ssdtr.formula.expression import evaluate
from ssdtr.formula.functions import numbers, truth
from ssdtr.formula.syntax import Node

# Masks by (event, stage), and for the last two by (event, stage, moment). One that is left out is true for all.
Course = dict[tuple[Any, ...], np.ndarray]

ENTERED = "entered"  # Alive and followed at the end of the stage before.
FACING = "facing"
KNOWN_TO_FACE = "known to face"
DECIDED = "decided"  # It is known whether the patient faces the decision.
MAY_FACE = "may face"  # The condition is not known to be false, whether or not the patient was lost.
FOLLOWED = "followed"  # Still in the study when the outcome is due.
HAS_OUTCOME = "has outcome"
AT_RISK, STAYED = "at risk", "stayed"


def holds(condition: Node, columns: Columns, learn: bool = False, unknown: Collection[str] = ()) -> np.ndarray:
    """Evaluate a condition as 1, 0, or NaN where a blank leaves it open. `unknown` are the outcomes."""
    value = evaluate(condition, columns, {}, learn, unknown)
    try:
        return truth(value)
    except FormulaError as error:
        raise FormulaError(f"The condition {condition.text!r}: {error}") from None


@dataclass(frozen=True)
class FollowUp:
    """What the main table showed about the patients who face no decision.

    Attributes
    ----------
    absent : dict
        The stages whose outcome does not exist for those patients, with what it counts as.
    idle : dict
        By stage, the treatment labels (such as "none") that only they have.
    final : frozenset of int
        The stages at which they have nothing more to come, like the dead, and so cannot be lost.
    skipped_alive : frozenset of int
        The stages after a censored time that some survivors do not face.
    """

    spec: Spec
    absent: dict[int, float] = field(default_factory=dict)
    idle: dict[int, tuple[Label, ...]] = field(default_factory=dict)
    final: frozenset[int] = frozenset()
    skipped_alive: frozenset[int] = frozenset()

    def treated(self, columns: Columns, position: int) -> np.ndarray:
        treatment = columns[self.spec.stages[position].treatment]
        if not self.idle.get(position):
            return ~is_blank(treatment)
        return ~is_blank(treatment) & (as_coded(treatment).positions_in(self.idle[position]) < 0)

    def may_be_treated(self, columns: Columns, position: int) -> np.ndarray:
        """Like `treated`, but from what is known without a review."""
        treated, takes_review = (
            self.treated(columns, position),
            self.spec.stages[position].treatment in self.spec.reviewed,
        )
        return np.ones(treated.shape[-1], dtype=bool) if takes_review else treated

    def came(self, columns: Columns, position: int) -> np.ndarray:
        """Return who, for all that is known without a review, got as far as a decision: the treated and the absent."""
        stage, treated = self.spec.stages[position], self.may_be_treated(columns, position)
        return treated | (holds(stage.stayed(REACHED), columns) == 0) if REACHED in stage.losses else treated

    def _due(self, columns: Columns, position: int) -> np.ndarray | bool:
        """Return for whom a decision comes before the horizon."""
        start = self.spec.stages[position].start
        return numbers(columns[start.column]) < max(self.spec.ends.values()) if start else True

    def _at_risk(self, columns: Columns, position: int) -> np.ndarray | bool:
        marker = self.spec.stages[position].marker
        return numbers(columns[marker]) != 0 if marker and marker in columns else True

    def trace(self, columns: Columns, size: int, imputed: bool = False, learn: bool = False) -> Course:
        """Follow the patients from the first stage to the last."""
        course: Course = {}
        seen, stages = dict(columns), self.spec.stages
        everyone = present = np.ones(size, dtype=bool)
        skipped = ~everyone

        def record(*event: Any, who: np.ndarray) -> None:
            if who is not everyone:
                course[event] = who

        def lose(position: int, moment: int, at_risk: np.ndarray, stayed: np.ndarray) -> np.ndarray:
            record(AT_RISK, position, moment, who=at_risk)
            course[STAYED, position, moment] = stayed & everyone
            return present & (~at_risk | stayed)

        for position, stage in enumerate(stages):
            eligible = decided = may_face = everyone
            if stage.eligible is not None:
                eligible, decided, may_face = self._eligibility(position, seen, skipped, imputed, learn)
            if position and stages[position - 1].survival:
                went_on = self.came(columns, position)
                went_on = went_on | ~may_face if position in self.skipped_alive else went_on
                at_risk = course.get((HAS_OUTCOME, position - 1), everyone)
                present = lose(position - 1, CENSORED, at_risk, went_on & self._at_risk(columns, position))
            record(ENTERED, position, who=present)
            if stage.start is not None:
                came = self.came(columns, position)
                eligible = self._due(columns, position) & (came if stage.eligible is None else eligible)
                decided, may_face = decided | ~came, eligible
                eligible = eligible & self._at_risk(columns, position)
                lose(position - 1, CENSORED, present & eligible, everyone)
            if REACHED in stage.losses:
                may_be_lost = eligible if stage.start else may_face if position in self.final else everyone
                at_risk = present if may_be_lost is everyone else present & may_be_lost
                present = lose(position, REACHED, at_risk, holds(stage.stayed(REACHED), columns, learn) == 1)
            facing = present if eligible is everyone else present & eligible
            if eligible is not everyone:
                skipped = skipped | (present & ~facing)
                course[MAY_FACE, position], course[DECIDED, position] = may_face, decided | ~present
            if self.spec.depends_on_review(position):
                course[KNOWN_TO_FACE, position] = self.may_be_treated(columns, position) & self._due(columns, position)
            has_outcome = facing if position in self.absent else present
            if COMPLETED in stage.losses:
                stayed = holds(stage.stayed(COMPLETED), columns, learn) == 1
                present, has_outcome = lose(position, COMPLETED, has_outcome, stayed), has_outcome & stayed
            for event, who in ((FACING, facing), (FOLLOWED, present), (HAS_OUTCOME, has_outcome)):
                record(event, position, who=who)
            if stage.outcome in seen and has_outcome is not everyone and not stage.survival:
                # Later conditions must not take the stand-in for an absent outcome as data.
                seen[stage.outcome] = np.where(has_outcome, numbers(seen[stage.outcome]), np.nan)
        return course

    def _eligibility(
        self, position: int, seen: Columns, skipped: np.ndarray, imputed: bool, learn: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return who is eligible, for whom that is decided, and who is not known to be ineligible."""
        condition, outcomes = self.spec.stages[position].eligible, {*self.spec.outcome_columns, *self.spec.from_charts}
        assert condition is not None
        value = holds(condition, seen, learn, outcomes) + np.zeros(skipped.shape)
        treated, is_open = self.may_be_treated(seen, position), np.isnan(value)
        # Data that stop after a stage without a decision, as after a death, leave later conditions open.
        out = (value == 0) | (is_open & skipped & ~treated)
        unknown = np.zeros(value.shape, dtype=bool)
        for name in set(condition.columns) & set(outcomes):
            unknown = unknown | is_blank(seen[name])
        eligible = (value == 1) | (is_open & unknown & treated)
        # At an imputed outcome a patient may seem eligible who was never treated.
        return eligible & treated if imputed else eligible, ~is_open | unknown | out, ~out

    def stand_in(self, course: Course, position: int, values: np.ndarray) -> np.ndarray:
        """Give an outcome that does not exist its value. That of the lost is never used."""
        has_outcome = course.get((HAS_OUTCOME, position))
        return values if has_outcome is None else np.where(has_outcome, values, self.absent.get(position, 0.0))


def learn_follow_up(spec: Spec, columns: dict[str, Column], size: int) -> FollowUp:
    """See what the patients who face no decision have in place of a treatment and an outcome."""
    rules = FollowUp(spec)
    for position in range(len(spec.stages)):
        if spec.stages[position].eligible is not None:
            rules = _learn_skipping(rules, position, columns, size)
        if position and spec.is_censored_after(position - 1):
            rules = _learn_marker(rules, position, columns, size)
    return rules


def lasts_until(spec: Spec, position: int, columns: Columns, ties_last: bool = False) -> np.ndarray:
    """Return 1 for those whose time lasts until a decision, 0 for the others, and NaN where it was not reviewed."""
    start = spec.stages[position].start
    survival = spec.stages[-1 if start else position - 1].survival
    assert survival is not None
    time, event = (numbers(columns[name]) for name in survival.columns)
    when = numbers(columns[start.column]) if start else survival.horizon
    tied = np.abs(time - when) <= 1e-6 * survival.horizon * bool(start)
    return np.where(np.isnan(time), np.nan, np.where(tied, (event == NO_EVENT) | ties_last, time > when))


def _learn_marker(rules: FollowUp, position: int, columns: dict[str, Column], size: int) -> FollowUp:
    """A treatment shows that a patient was still at risk, unless some are treated after their time has ended."""
    spec, course, stage = rules.spec, rules.trace(columns, size), rules.spec.stages[position]
    came = course.get((AT_RISK, position - 1, CENSORED), True) & course[STAYED, position - 1, CENSORED]
    # If nobody is treated after the event, one on the day of the treatment came after it.
    ended = came & (lasts_until(spec, position, columns, ties_last=stage.start is not None) == 0)
    if not ended.any() and stage.treatment not in spec.from_charts:
        return rules
    marker = f"at risk at {stage.treatment}"
    columns[marker] = lasts_until(spec, position, columns, ties_last=stage.start is not None and not ended.any())
    stages = (*spec.stages[:position], replace(stage, marker=marker), *spec.stages[position + 1 :])
    return replace(rules, spec=replace(spec, stages=stages))


def _learn_skipping(rules: FollowUp, position: int, columns: dict[str, Column], size: int) -> FollowUp:
    spec, stage, everyone = rules.spec, rules.spec.stages[position], np.ones(size, dtype=bool)
    assert stage.eligible is not None
    known = {name: ~is_blank(columns[name]) for name in spec.outcomes}
    some_outcome = np.any(list(known.values()), axis=0)
    course = rules.trace(columns, size, learn=True)
    out, treatment = ~course[MAY_FACE, position], as_coded(columns[stage.treatment])
    true = everyone & (holds(stage.eligible, columns, unknown={*spec.outcome_columns, *spec.from_charts}) == 1)
    arms = set(levels_in_use(treatment[true & course[FACING, position]]))
    idle = tuple(level for level in levels_in_use(treatment[out]) if level not in arms)
    rules = replace(rules, idle={**rules.idle, position: idle})
    after_a_time = position - 1 in spec.ends and spec.reviewed.keys().isdisjoint(stage.eligible.columns)
    if after_a_time and (out & (lasts_until(spec, position, columns) == 1)).any():
        rules = replace(rules, skipped_alive=rules.skipped_alive | {position})
    course = rules.trace(columns, size)
    entered = course.get((ENTERED, position), everyone)
    stayed = course.get((STAYED, position, REACHED), everyone)
    out = out & entered
    if stage.outcome is not None and stage.start is None:
        rules = _learn_absent(rules, position, columns, out, course[FACING, position], some_outcome)
    later = spec.stages[position:]
    nothing_follows = all(not known[s.outcome][out].any() for s in later if s.outcome) and not any(
        rules.treated(columns, at)[out].any() for at in range(position + 1, len(spec.stages))
    )
    # They stand for some of the lost, unless the condition is known for the lost and does not restate the loss.
    lost = entered & ~stayed & ~out
    tells = not set(stage.eligible.columns).isdisjoint((*spec.outcomes, *spec.from_charts)) or true[lost].all()
    if position in rules.absent and nothing_follows and lost.any() and tells:
        rules = replace(rules, final=rules.final | {position})
    return rules


def _learn_absent(
    rules: FollowUp,
    position: int,
    columns: dict[str, Column],
    out: np.ndarray,
    facing: np.ndarray,
    reviewed: np.ndarray,
) -> FollowUp:
    stage = rules.spec.stages[position]
    assert stage.outcome is not None
    values = numbers(columns[stage.outcome])
    given = values[out & ~np.isnan(values)]
    if stage.otherwise is None:
        absent = not len(given) and (out & reviewed).any()
        return replace(rules, absent={**rules.absent, position: 0.0}) if absent else rules
    if (given == stage.otherwise).all():
        return replace(rules, absent={**rules.absent, position: stage.otherwise})
    if len(given) < out.sum() and (np.isnan(values[facing]).any() or stage.survival):
        raise DataError(
            f"Stage {position + 1}: {len(given):,} patients who face no decision have a value of {stage.outcome!r}, so "
            "a blank there may be an unreviewed chart, which otherwise= would turn into data. Drop otherwise=, and "
            "write the outcome into the table for those reviewed patients who lack it."
        )
    columns[stage.outcome] = np.where(out & np.isnan(values), stage.otherwise, values)
    return rules
