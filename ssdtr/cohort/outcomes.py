"""Read the left sides of the Q formulas, and see which outcomes are known without a review."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable

import numpy as np

from ssdtr.cohort.events import read_left_side, read_survival, read_time
from ssdtr.cohort.follow_up import ENTERED, MAY_FACE, STAYED, holds, lasts_until
from ssdtr.cohort.patients import Patients
from ssdtr.cohort.spec import Spec
from ssdtr.cohort.stage_spec import unit_of
from ssdtr.equations.censoring import NO_EVENT
from ssdtr.equations.recursion import CENSORED, REACHED
from ssdtr.errors import DataError
from ssdtr.formula.columns import Column, as_coded, is_blank, levels_in_use
from ssdtr.formula.functions import numbers
from ssdtr.formula.syntax import Node
from ssdtr.readers.table import Table
from ssdtr.readers.times import UNITS

# All of a group's outcomes are taken to be on record if a random review would give that less often than this.
_BY_CHANCE = 1e-4


def read_outcomes(spec: Spec, columns: dict[str, Column], table: Table, stages: Iterable[int]) -> None:
    """Apply a left side such as log(Y) once, here, so that the imputer learns the outcome on that scale."""
    units = {f"{stage.survival.unit}s" for stage in spec.stages if stage.survival and stage.survival.unit}
    if len(units) > 1:
        raise DataError(f"The stages' times are added up, but count {' and '.join(sorted(units))}. Give them one unit.")
    for position, stage in enumerate(spec.stages):
        if stage.marker is not None:
            columns[stage.marker] = np.full(len(table.frame), np.nan)
        if stage.start is not None:
            columns[stage.start.column] = _read_start(spec, position, columns, table)
    for position in stages:
        stage = spec.stages[position]
        if stage.survival is not None:
            read_survival(stage.survival, columns, table, f"Stage {position + 1}")
        elif stage.q.left is not None:
            columns[stage.q.left.columns[0]] = read_left_side(stage.q.left, columns, table)
        for left in (stage.q.left, *map(stage.stayed, stage.losses)):
            if left is not None and left.kind == "column":
                table.check_codes(left.value, spec.expressions)


def _read_start(spec: Spec, position: int, columns: dict[str, Column], table: Table) -> np.ndarray:
    stage, survival, place = spec.stages[position], spec.stages[-1].survival, f"Stage {position + 1}"
    assert stage.start is not None and survival is not None
    when, subject = stage.start.when, f"{place}: start={stage.start.text!r}"
    if not isinstance(when, Node):
        start = np.full(len(table.frame), survival.as_time(when, "start"))
    elif not set(when.columns).isdisjoint(spec.from_charts):
        raise DataError(f"{subject} must be known without a review. Take its columns out of reviewed=.")
    else:
        start, unit = read_time(when, survival.horizon, table, place) + np.zeros(len(table.frame)), unit_of(when, table)
        start = start * UNITS[unit] / UNITS[survival.unit] if unit and survival.unit not in (None, unit) else start
    treatment = as_coded(columns[stage.treatment])
    treated = ~is_blank(treatment)
    if stage.eligible is not None:
        undated = np.isnan(start) & (holds(stage.eligible, columns, unknown=spec.reviewed) == 1)
        treated &= holds(stage.eligible, columns, unknown=spec.reviewed) != 0
    else:
        # One value, such as "none" or 0, may fill the treatment's column for all who never faced the decision.
        undated, dated = np.isnan(start) & treated, levels_in_use(treatment[~np.isnan(start)])
        fillers = levels_in_use(treatment[undated])
        if len(fillers) == 1 and (fillers[0] not in dated or treated[np.isnan(start)].all()):
            undated[:] = False
    if undated.any():
        raise DataError(
            f"{subject} is blank in {table.rows(undated)}, who seem to face the decision. Fill it in, whether or not "
            "the chart was read, or say who faces no decision with eligible=."
        )
    earlier = [numbers(columns[other.start.column]) for other in spec.stages[:position] if other.start]
    treated_earlier = [~is_blank(columns[other.treatment]) for other in spec.stages[1:position]]
    previous = np.fmax.reduce([0 * start, *map(np.multiply, earlier, treated_earlier)])
    if (early := treated & (start < previous)).any():
        raise DataError(
            f"{subject} comes before an earlier decision in {table.rows(early)}. It must count from the first "
            "decision, like the time, and be blank for those who never faced this one."
        )
    return start


def check_survivors(spec: Spec, patients: Patients) -> None:
    """Check the treatments after a censored time against the reviewed times."""
    for position, stage in enumerate(spec.stages[1:], 1):
        if not spec.is_censored_after(position - 1):
            continue
        place, lasts = f"Stage {position + 1}", lasts_until(spec, position, patients.columns)
        (_check_start if stage.start else _check_horizon)(spec, position, patients, lasts)
        condition = stage.survivors_only
        if condition is not None and (out := (lasts == 1) & (holds(condition, patients.columns) == 0)).any():
            raise DataError(
                f"{place}: eligible={condition.text!r} is false in {patients.rows(out)}, who outlived the "
                "horizon before it. Drop eligible=: the dead and the censored face no decision without being told."
            )


def _check_horizon(spec: Spec, position: int, patients: Patients, lasts: np.ndarray) -> None:
    stage, survival = spec.stages[position], spec.stages[position - 1].survival
    assert survival is not None
    place, horizon = f"Stage {position + 1}", f"the horizon {survival.horizon:g} of stage {position}"
    own_time = "If the decision comes at each patient's own time, write one Surv in the last stage, with start=."
    at_risk, treated = patients.has_outcome(position - 1), patients.has_value(stage.treatment)
    censored = at_risk & (lasts == 0) & (patients.outcome(survival.columns[1]) == NO_EVENT)
    if stage.survival and (early := censored & treated & (patients.outcome(str(stage.outcome)) > 0)).any():
        raise DataError(
            f"{place}: patients who were censored before {horizon} have a later time in {patients.rows(early)}. The "
            f"next decision comes at the horizon, so those who reach it need a time of {survival.horizon:g}. {own_time}"
        )
    if (late := at_risk & (lasts == 1) & ~patients.where(STAYED, position - 1, CENSORED)).any():
        raise DataError(
            f"{place}: {stage.treatment!r} is blank in {patients.rows(late)}, who outlived {horizon}. Fill it in. If "
            f"they missed the decision, say so with reached=, and if they needed none, with eligible=. {own_time}"
        )


def _check_start(spec: Spec, position: int, patients: Patients, lasts: np.ndarray) -> None:
    stage, survival, place = spec.stages[position], spec.stages[-1].survival, f"Stage {position + 1}"
    assert stage.start is not None and survival is not None
    start, came = patients.outcome(stage.start.column), patients.where(MAY_FACE, position)
    beyond = (start < survival.horizon) & (patients.outcome(survival.columns[0]) > start) & (lasts == 1)
    if stage.eligible is None and (late := beyond & ~came & patients.where(ENTERED, position)).any():
        raise DataError(
            f"{place}: {stage.treatment!r} is blank in {patients.rows(late)}, who were followed past "
            f"start={stage.start.text!r}. Say who faces the decision with eligible=, or who missed it with reached=."
        )
    if stage.marker and REACHED in stage.losses:
        raise DataError(
            f"{place}: reached= cannot stand beside start= when it takes a review to tell whose time ended before "
            f"{stage.start.text!r}. Let those who missed the decision keep their outcomes, with eligible= in its place."
        )


def without_recorded(
    spec: Spec, patients: Patients, known_elsewhere: Callable[[Collection[str]], Collection[str]] | None
) -> tuple[Spec, frozenset[int]]:
    """Return the model with its recorded outcomes, and the stages whose outcome is recorded if they are skipped."""
    known = {at: ~np.isnan(patients.outcome(stage.outcome)) for at, stage in enumerate(spec.stages) if stage.outcome}
    complete = [at for at, has_it in known.items() if has_it[patients.has_outcome(at)].all()]
    # Where nothing else takes a review, outcomes that all have make every patient labelled.
    most = len(known) if spec.from_charts else len(known) - 1
    if known_elsewhere is not None:
        names = {str(spec.stages[at].outcome): at for at in complete if not spec.stages[at].survival}
        complete = [names[name] for name in known_elsewhere(names)] if names and most else []
    spec = spec.with_recorded(complete if len(complete) <= most else ())
    if_skipped = set()
    for at, has_it in known.items():
        facing = patients.has_outcome(at) & patients.facing(at)
        skipping = patients.has_outcome(at) & ~facing
        if skipping.any() and facing.any() and has_it[skipping].all() and not spec.depends_on_review(at):
            if_skipped |= {at} if has_it[facing].mean() ** skipping.sum() < _BY_CHANCE else set()
    return spec, frozenset(if_skipped)
