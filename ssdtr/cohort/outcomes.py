"""Read the left sides of the Q formulas, and see which outcomes are known without a review."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable

import numpy as np

from ssdtr.cohort.events import read_left_side, read_survival
from ssdtr.cohort.follow_up import STAYED, holds
from ssdtr.cohort.patients import Patients
from ssdtr.cohort.spec import Spec
from ssdtr.equations.recursion import CENSORED
from ssdtr.errors import DataError
from ssdtr.formula.columns import Column
from ssdtr.readers.table import Table

# All of a group's outcomes are taken to be on record if a random review would give that less often than this.
_BY_CHANCE = 1e-4


def read_outcomes(spec: Spec, columns: dict[str, Column], table: Table, stages: Iterable[int]) -> None:
    """Apply a left side such as log(Y) once, here, so that the imputer learns the outcome on that scale."""
    units = {f"{stage.survival.unit}s" for stage in spec.stages if stage.survival and stage.survival.unit}
    if len(units) > 1:
        raise DataError(f"The stages' times are added up, but count {' and '.join(sorted(units))}. Give them one unit.")
    for position in stages:
        stage = spec.stages[position]
        if stage.survival is not None:
            read_survival(stage.survival, columns, table, f"Stage {position + 1}")
        elif stage.q.left is not None:
            columns[stage.q.left.columns[0]] = read_left_side(stage.q.left, columns, table)
        for left in (stage.q.left, *map(stage.stayed, stage.losses)):
            if left is not None and left.kind == "column":
                table.check_codes(left.value, spec.expressions)


def check_survivors(spec: Spec, patients: Patients) -> None:
    """Who went on after a censored time is told by the next treatment. Check that against the reviewed times."""
    for position, stage in enumerate(spec.stages[:-1]):
        if stage.survival is None:
            continue
        time, event = map(patients.outcome, stage.survival.columns)
        horizon, later = stage.survival.horizon, spec.stages[position + 1]
        reviewed = ~np.isnan(time) & patients.has_outcome(position)
        alive = (time > horizon) | ((time == horizon) & (event == 0))
        went_on = patients.where(STAYED, position, CENSORED)
        if (early := reviewed & went_on & ~alive).any():
            blank = f"{later.treatment!r}" + (f" and the columns of {later.eligible.text}" if later.eligible else "")
            raise DataError(
                f"Stage {position + 2}: patients who died or were censored by the horizon {horizon:g} of stage "
                f"{position + 1} seem to go on in {patients.rows(early)}. The next decision comes at the horizon, so "
                f"leave {blank} blank for them; those who reach it have a time of at least {horizon:g}."
            )
        if (late := reviewed & alive & ~went_on).any():
            raise DataError(
                f"Stage {position + 2}: {later.treatment!r} is blank in {patients.rows(late)}, who outlived the "
                f"horizon {horizon:g} of stage {position + 1}. Fill it in, censor them before that horizon, or say "
                "who faces no decision with an eligible= that is known for everyone."
            )
        condition = later.survivors_only
        if condition is not None and (out := reviewed & alive & (holds(condition, patients.columns) == 0)).any():
            raise DataError(
                f"Stage {position + 2}: eligible={condition.text!r} is false in {patients.rows(out)}, who outlived the "
                "horizon before it. Drop eligible=: the dead and the censored face no decision without being told."
            )


def without_recorded(
    spec: Spec, patients: Patients, known_elsewhere: Callable[[Collection[str]], Collection[str]] | None
) -> tuple[Spec, frozenset[int]]:
    """Return the model with its recorded outcomes, and the stages whose outcome is recorded if they are skipped."""
    known = {at: ~np.isnan(patients.outcome(own.outcome)) for at, own in enumerate(spec.stages) if own.outcome}
    complete = [at for at, own in known.items() if own[patients.has_outcome(at)].all()]
    # Where nothing else takes a review, outcomes that all have make every patient labelled.
    most = len(known) if spec.from_charts else len(known) - 1
    if known_elsewhere is not None:
        names = {str(spec.stages[at].outcome): at for at in complete if not spec.stages[at].survival}
        complete = [names[name] for name in known_elsewhere(names)] if names and most else []
    spec = spec.with_recorded(complete if len(complete) <= most else ())
    if_skipped = set()
    for at, own in known.items():
        facing = patients.has_outcome(at) & patients.facing(at)
        skipping = patients.has_outcome(at) & ~facing
        if skipping.any() and facing.any() and own[skipping].all() and not spec.depends_on_review(at):
            if_skipped |= {at} if own[facing].mean() ** skipping.sum() < _BY_CHANCE else set()
    return spec, frozenset(if_skipped)
