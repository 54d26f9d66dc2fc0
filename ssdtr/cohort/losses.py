"""The designs at a point where patients can be lost: of the chance of staying, and of what is expected to follow."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ssdtr.cohort.follow_up import AT_RISK, FACING, STAYED, Course
from ssdtr.cohort.patients import Patients
from ssdtr.cohort.spec import Spec
from ssdtr.cohort.stage_spec import LOSS_ARGUMENTS
from ssdtr.cohort.stages import LearnedStage, learn_design
from ssdtr.equations.arrays import all_finite, spanning_basis
from ssdtr.equations.recursion import CENSORED, COMPLETED, REACHED
from ssdtr.errors import DataError
from ssdtr.formula.columns import Columns
from ssdtr.formula.design import Design
from ssdtr.formula.functions import numbers


@dataclass(frozen=True)
class Terms:
    """Columns of some designs, outcomes as they are, and indicators of facing some stages. Undefined values are 0."""

    designs: Sequence[tuple[Design, list[int] | None]]
    outcomes: Sequence[str] = ()
    facing: Sequence[int] = ()
    constant: bool = False
    basis: np.ndarray | None = None

    def build(self, columns: Columns, course: Course, size: int) -> np.ndarray:
        """Return (columns, points, patients), in the table's units."""
        parts = [design.matrix(columns, size, which) for design, which in self.designs]
        singles = [numbers(columns[name]) for name in self.outcomes] + [course[FACING, at] for at in self.facing]
        parts += [np.atleast_2d(single)[None] for single in singles + [np.ones(size)] * self.constant]
        points = max(part.shape[1] for part in parts)
        x = np.concatenate([np.broadcast_to(part, (len(part), points, size)) for part in parts])
        return x if all_finite(x) else np.where(np.isfinite(x), x, 0.0)

    def learned(self, labeled: Patients, rows: np.ndarray) -> Terms:
        if self.basis is not None and not self.width:
            return self  # A wait has no regression.
        return replace(
            self, basis=spanning_basis(self.build(labeled.columns, labeled.course, labeled.size)[:, 0, rows])
        )

    @property
    def width(self) -> int:
        assert self.basis is not None
        return self.basis.shape[1]


@dataclass(frozen=True)
class LearnedLoss:
    """`staying` is None after a censored time, where the censoring model gives that chance.

    Before a decision at the patient's own time, it gives what follows too, so `following` has no columns.
    """

    stage: int
    moment: int
    staying: Terms | None
    following: Terms


def learn_losses(spec: Spec, stages: Sequence[LearnedStage], labeled: Patients) -> Iterator[LearnedLoss]:
    for position, stage in enumerate(spec.stages):
        for moment in (*stage.losses, *([CENSORED] if spec.is_censored_after(position) else [])):
            at_risk, staying = labeled.where(AT_RISK, position, moment), None
            stayers = at_risk & labeled.where(STAYED, position, moment)
            place = f"Stage {position + 1}, {LOSS_ARGUMENTS.get(moment, 'censoring')}"
            if moment == CENSORED and spec.stages[position + 1].start:
                yield LearnedLoss(position, moment, None, Terms([], basis=np.empty((0, 0))))
                continue
            if not stayers.any():
                raise DataError(
                    f"{place}: no labelled patient stayed. The left side must be 1 for those still followed."
                )
            modelled: list[tuple[Design, list[int] | None]] = []
            if moment in stage.losses:
                formula = stage.losses[moment]
                treated = at_risk & labeled.facing(position) if stage.treatment in formula.columns else at_risk
                modelled = [(learn_design(formula, labeled, treated, place).design, None)]
                skips = [position] if moment == COMPLETED and (at_risk & ~treated).any() else []
                staying = Terms(modelled, facing=skips).learned(labeled, at_risk)
            following = _known_so_far(spec, stages, position, moment, modelled).learned(labeled, stayers)
            yield LearnedLoss(position, moment, staying, following)


def _known_so_far(
    spec: Spec,
    stages: Sequence[LearnedStage],
    position: int,
    moment: int,
    modelled: list[tuple[Design, list[int] | None]],
) -> Terms:
    """Gather the loss model's terms, the last Q function's, and those of the next that the lost also have."""
    last = position - (moment == REACHED)
    designs, outcomes, facing = list(modelled), [], []
    known = {name for design, _ in modelled for name in design.formula.columns}
    if last >= 0:
        before = spec.stages[last]
        designs.append((stages[last].q.design, None))
        facing = [last] if before.eligible is not None else []
        outcomes = [before.outcome] if moment == REACHED and before.outcome and not before.survival else []
        known |= {*outcomes, *(name for stage in spec.stages[: last + 1] for name in stage.q.columns)}
    if last + 1 < len(stages):
        coming = stages[last + 1].q.design
        designs.append((coming, [at for at, column in enumerate(coming.columns) if column.reads <= known]))
    return Terms(designs, outcomes, facing, constant=True)
