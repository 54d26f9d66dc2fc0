"""The regimes that tailor to nothing: each arm wherever it is open, with another where it is not."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssdtr.cohort.blocks import Rows
from ssdtr.cohort.cohort import Cohort
from ssdtr.fitting.analysis import Analysis
from ssdtr.rules.given import GivenRegime

# The most sequences that need no fallback, and the most regimes in all.
_MOST_SEQUENCES, _MOST_REGIMES = 27, 256

# Arms in the order of preference.
Order = tuple[int, ...]


@dataclass(frozen=True)
class _FirstOpen:
    """A patient to whom none of the arms is open has already left the regime, and keeps the arm received."""

    stage: int
    order: Order

    def __call__(self, block: Rows) -> np.ndarray:
        arm, available = block.received(self.stage), block.available(self.stage)
        for preferred in reversed(self.order):
            arm = np.where(available[preferred], preferred, arm)
        return arm


@dataclass(frozen=True)
class _WithFallbacks:
    orders: Sequence[Order]
    description: str

    def _as_regime(self, cohort: Cohort, outcomes_known: bool) -> GivenRegime:
        return GivenRegime([_FirstOpen(*pair) for pair in enumerate(self.orders)], self.description, [], is_fixed=True)


def fixed_regimes(analysis: Analysis) -> list[Any]:
    """Return every sequence of treatments, with fallbacks where its followers need them; none if they are too many."""
    decisions = [stage.decision for stage in analysis.cohort.designs.stages]
    arms = [decision.arms for decision in decisions]
    if not any(decision.available for decision in decisions):
        return list(itertools.product(*arms)) if math.prod(map(len, arms)) <= _MOST_SEQUENCES else []
    courses = np.unique(np.concatenate(analysis.sample.total(_distinct_courses)), axis=0)
    plans = list(itertools.islice(_plans(courses), _MOST_REGIMES + 1))
    regimes = [_regime(plan, arms) for plan in plans]
    plain = [regime for regime in regimes if isinstance(regime, tuple)]
    if len(plain) > _MOST_SEQUENCES or len(regimes) > _MOST_REGIMES:
        return []
    return plain + [regime for regime in regimes if not isinstance(regime, tuple)]


def _regime(plan: Sequence[Order], arms: Sequence[Sequence[Any]]) -> Any:
    labels = [[by_stage[arm] for arm in order] for order, by_stage in zip(plan, arms, strict=True)]
    if all(len(order) == 1 for order in plan):
        return tuple(first for (first,) in labels)
    names = [f"{first} (else {', '.join(map(str, rest))})" if rest else str(first) for first, *rest in labels]
    return _WithFallbacks(plan, " then ".join(names))


def _distinct_courses(block: Rows) -> list[np.ndarray]:
    """Return (courses, stages, 1 + arms): the arm received, or -1 without a decision, and which arms were open."""
    stages, counted = block.designs.stages, block.head_count > 0
    courses = np.zeros((block.size, len(stages), 1 + max(len(stage.decision.arms) for stage in stages)), dtype=np.int8)
    for at in range(len(stages)):
        # An imputed outcome may be one that the patient never had, so an arm is closed only if it is at all points.
        is_open = (block.available(at) & counted).any(axis=1)
        facing = (block.eligible(at) | ~counted).all(axis=0) & counted.any(axis=0)
        courses[:, at, 0] = np.where(facing, block.received(at)[-1], -1)
        courses[:, at, 1 : 1 + len(is_open)] = (is_open | ~facing).T
    return [np.unique(courses, axis=0)]


def _plans(courses: np.ndarray) -> Iterator[tuple[Order, ...]]:
    """Yield an order of arms for each stage. An arm must be open only to those who have followed the plan so far."""
    if not courses.shape[1]:
        yield ()
        return
    received, is_open, seen = courses[:, 0, 0], courses[:, 0, 1:] > 0, set()
    for order in _orders(is_open[received >= 0] if (received >= 0).any() else is_open):
        given = np.where(received < 0, -1, np.array(order)[is_open[:, order].argmax(axis=1)])
        if (key := (given.tobytes() if len(order) > 1 else order)) not in seen:
            seen.add(key)
            yield from ((order, *later) for later in _plans(courses[given == received, 1:]))


def _orders(is_open: np.ndarray) -> Iterator[Order]:
    """Yield the orders that serve all these patients, and in which every arm serves some."""
    for arm in np.flatnonzero(is_open.any(axis=0)).tolist():
        if is_open[:, arm].all():
            yield (arm,)
        else:
            yield from ((arm, *rest) for rest in _orders(is_open[~is_open[:, arm]]))
