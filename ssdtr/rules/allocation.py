"""What share of the patients a rule gives each arm, and for what share that differs from the care given."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ssdtr.cohort.decision import Decision
from ssdtr.display.small_counts import hide_shares
from ssdtr.display.wording import arm_name, in_words, percent
from ssdtr.equations.sample import Block, Sample
from ssdtr.equations.solver import Solution, recursion_of
from ssdtr.equations.steps import Rule

# Returns each row's group, numbered from 0.
Grouping = Callable[[Any], np.ndarray]


@dataclass(frozen=True)
class Allocation:
    """Shares of those who face a decision: by the arm `recommended`, by the arm `given`, and by group."""

    recommended: np.ndarray
    given: np.ndarray
    changed: float
    groups: np.ndarray

    def hiding(self, n_facing: int, min_count: int) -> Allocation:
        """Return it with NaN for the shares that would show fewer than `min_count` patients."""
        hide = partial(hide_shares, total=n_facing, min_count=min_count)
        recommended, groups = hide(self.recommended), hide(self.groups)
        # The arms' shares are sums of the groups'.
        recommended[:] = np.nan if np.isnan(groups).any() else recommended
        return Allocation(recommended, hide(self.given), hide(np.array([self.changed, 1 - self.changed]))[0], groups)


def among_facing(weight: np.ndarray, block: Block, stage: int) -> np.ndarray:
    return weight * block.eligible(stage)


def chosen_arms(solution: Solution, stage: int, block: Block) -> np.ndarray:
    """With its first two arguments bound, this is the rule that a solution chose at a stage."""
    return solution.regime.steps[stage].arm(recursion_of(solution, block))


def allocate(
    sample: Sample, stage: int, n_arms: int, rule: Rule, grouping: Grouping | None = None, n_groups: int = 1
) -> Allocation:
    """Count the patients. Where a rule reads an unreviewed outcome, the counts are semi-supervised estimates."""
    both, groups = sample.total(partial(_sums, stage, n_arms, rule, grouping, n_groups))
    both, groups = both.reshape(n_arms, n_arms) / both.sum(), groups / groups.sum()
    changed = float(np.clip(1 - np.trace(both), 0, 1))
    return Allocation(_shares(both.sum(axis=1)), _shares(both.sum(axis=0)), changed, _shares(groups))


def _shares(estimates: np.ndarray) -> np.ndarray:
    """Negative weights can take the estimate of a tiny share below 0."""
    return np.maximum(estimates, 0) / np.maximum(estimates, 0).sum()


def _sums(
    stage: int, n_arms: int, rule: Rule, grouping: Grouping | None, n_groups: int, block: Block
) -> tuple[np.ndarray, np.ndarray]:
    weight = among_facing(block.weight, block, stage)

    def by(codes: np.ndarray | int, size: int) -> np.ndarray:
        return np.bincount(np.broadcast_to(codes, weight.shape).ravel(), weight.ravel(), size)

    pairs = rule(block).astype(int) * n_arms + np.maximum(block.received(stage), 0)
    return by(pairs, n_arms**2), by(0 if grouping is None else grouping(block), n_groups)


def allocation_words(decision: Decision, allocation: Allocation) -> str:
    given = [
        f"{arm_name(decision, at)} to {percent(share)}"
        for at, share in enumerate(allocation.recommended)
        if not share < 1e-9
    ]
    whom = "the patients who face this decision" if decision.eligible else "the patients"
    return (
        f"Of {whom}, the rule gives {in_words(given)}. "
        f"For {percent(allocation.changed)} of them, this is not the treatment that they were given."
    )
