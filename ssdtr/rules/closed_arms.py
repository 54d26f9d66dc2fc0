"""Hold given regimes to the arms that are available.

A regime needs an open arm only for the patients who have followed it so far. Where no drug is given twice,
"a then b" is possible, although b is closed to those who started on b.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ssdtr.cohort.blocks import Rows
from ssdtr.equations.arrays import pick
from ssdtr.equations.sample import Sample
from ssdtr.equations.solver import Solution
from ssdtr.equations.steps import Rule, decisions
from ssdtr.errors import DataError
from ssdtr.rules.allocation import chosen_arms


@dataclass(frozen=True)
class WhereOpen:
    """A given rule that leaves patients on the arm received if its own is closed to them.

    Those patients have already left the regime, and their Q value must not be that of an impossible treatment.
    """

    stage: int
    wanted: Rule

    def __call__(self, block: Rows) -> np.ndarray:
        wanted = self.wanted(block)
        return np.where(pick(block.available(self.stage), wanted), wanted, block.received(self.stage))


def check_open(sample: Sample, solutions: Sequence[Solution], descriptions: Sequence[str]) -> None:
    """Refuse a regime that gives one of its followers a closed arm."""
    if not any(isinstance(step.rule, WhereOpen) for solution in solutions for step in decisions(solution.regime)):
        return
    faults = sample.totals([partial(_first_closed, solution) for solution in solutions])
    for description, closed in zip(descriptions, faults, strict=True):
        for stage, arm, rows in closed:
            raise DataError(
                f"Stage {stage + 1}: the regime ({description}) gives {arm!r} to patients for whom it is not "
                f"available, such as {rows}. Give them another arm with ifelse(condition, arm, other_arm), or leave "
                "the stage to the learned rule with None."
            )


def _first_closed(solution: Solution, block: Rows) -> list[tuple[int, Any, str]]:
    """Return the first stage and arm that is closed to some followers, with those patients, in a list."""
    follows, counted = np.ones(block.head_count.shape, dtype=bool), block.head_count > 0
    steps = decisions(solution.regime)
    for stage, step in enumerate(steps if any(isinstance(step.rule, WhereOpen) for step in steps) else ()):
        facing = block.eligible(stage)
        if isinstance(step.rule, WhereOpen):
            wanted = step.rule.wanted(block)
            for arm, is_open in enumerate(block.available(stage)):
                # An imputed outcome may be one that the patient never had, so all their points must agree.
                who = (follows & facing & (wanted == arm) & ~is_open).all(axis=0, where=counted) & counted.any(axis=0)
                if who.any():
                    return [(stage, block.designs.stages[stage].decision.arms[arm], block.patients.rows(who))]
        follows = follows & ((chosen_arms(solution, stage, block) == block.received(stage)) | ~facing)
    return []
