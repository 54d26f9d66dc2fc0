"""Hold given regimes to the arms that are available.

A regime needs an open arm only for the patients who have followed it so far. Where no drug is given twice,
"a then b" is possible, although b is closed to those who started on b.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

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

    def __call__(self, block: Any) -> np.ndarray:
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


def are_open(sample: Sample, regimes: Sequence[Sequence[Any]]) -> list[bool]:
    """Tell which of some regimes, each with a given rule at every stage, are open to all their followers."""
    return (sample.total(partial(_count_closed, regimes)) == 0).tolist()


def _count_closed(regimes: Sequence[Sequence[Any]], block: Any) -> np.ndarray:
    return np.array([len(_closed(rules, partial(_given_arm, rules, block), block)) for rules in regimes])


def _given_arm(rules: Sequence[Rule], block: Any, stage: int) -> np.ndarray:
    return rules[stage](block)


def _first_closed(solution: Solution, block: Any) -> list[tuple[int, Any, str]]:
    rules = [step.rule for step in decisions(solution.regime)]
    if not any(rules):
        return []
    return [
        (stage, block.designs.stages[stage].decision.arms[arm], block.patients.rows(who))
        for stage, arm, who in _closed(rules, partial(chosen_arms, solution, block=block), block)[:1]
    ]


def _closed(rules: Sequence[Any], arm_at: Callable[[int], np.ndarray], block: Any) -> list[tuple[int, int, np.ndarray]]:
    """List each stage and arm that is closed to some followers, with those patients."""
    follows, found = np.ones(block.head_count.shape, dtype=bool), []
    for stage, rule in enumerate(rules):
        facing = block.eligible(stage)
        if isinstance(rule, WhereOpen):
            wanted, available = rule.wanted(block), block.available(stage)
            for arm, is_open in enumerate(available):
                # An imputed outcome may be one that the patient never had, so all their points must agree.
                who = (follows & facing & (wanted == arm) & ~is_open).all(axis=0, where=block.head_count > 0)
                if (who := who & (block.head_count > 0).any(axis=0)).any():
                    found.append((stage, arm, who))
        follows = follows & ((arm_at(stage) == block.received(stage)) | ~facing)
    return found
