"""Blocks of patients, and sums over them. Every estimator sees the data through these two."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any, Protocol, TypeVar

import numpy as np

T = TypeVar("T")


class Block(Protocol):
    """Some patients, all labelled or all unlabelled.

    Attributes
    ----------
    weight : (points, patients)
        Each row's weight in the estimating equations. A labelled patient's last point is the real one.
    review_weight : (points, patients)
        The part of `weight` that is divided by a probability of review.
    head_count : (points, patients)
        How much each row counts as a patient: 1 at a real outcome, the masses for an unlabelled patient.
    stands_for : (patients,)
        For the labelled, one over the probability of review, whether or not they belong in the study.
    """

    labeled: bool
    size: int
    weight: np.ndarray
    review_weight: np.ndarray
    head_count: np.ndarray
    stands_for: np.ndarray

    @property
    def supervised_weight(self) -> np.ndarray:
        """Each row's weight in the supervised fit."""

    @property
    def cluster(self) -> np.ndarray | None:
        """Each patient's cluster, numbered from 0."""

    def design(self, step: int) -> np.ndarray:
        """The outcome regression's design in orthonormal coordinates, (columns, points, patients).

        It is 0 for patients who do not face the step.
        """

    def shifts(self, stage: int) -> np.ndarray:
        """How each arm moves the treatment's columns from those observed, (arms, columns, points, patients)."""

    def reward(self, stage: int) -> np.ndarray:
        """The stage's own outcome; 0 if it has none, and for patients who were lost before it."""

    def eligible(self, step: int) -> np.ndarray:
        """Who faces the decision, or is at risk of being lost."""

    def available(self, step: int) -> np.ndarray:
        """Which arms each patient could get, (arms, points, patients)."""

    def received(self, step: int) -> np.ndarray:
        """The arm that each patient got, (points, patients)."""

    def surviving(self, step: int) -> np.ndarray | float:
        """An unbiased stand-in for being alive at a point of loss. It is 1 unless a censored time comes before."""

    def awaited(self, step: int) -> np.ndarray:
        """Before a decision at the patient's own time, the mean outcome of those censored while they waited."""

    def assignment_design(self, step: int) -> np.ndarray:
        """The logistic model's design in orthonormal coordinates; 0 where not eligible."""

    def known_probability(self, step: int) -> np.ndarray:
        """The probability of the arm received, (points, patients), where no logistic model gives it."""

    def known_by_arm(self, stage: int) -> np.ndarray | None:
        """The randomisation probabilities, (arms, points, patients); None if only that of the arm received is known."""

    def review_model(self) -> tuple[np.ndarray, np.ndarray]:
        """The design (columns, patients) and the fitted probabilities of an estimated review model."""

    def recall(self, slot: Hashable, inputs: Hashable, compute: Callable[[], T]) -> T:
        """Return ``compute()``, or what it gave last in this slot if the inputs are the same. Never change that.

        The regimes and the terms of one pass share their work through this.
        """

    def reweighted(self, counts: np.ndarray) -> Block:
        """The same patients, each counted this many times."""

    def with_reward_raised(self, stage: int, amount: float) -> Block:
        """The same labelled patients, with a stage's real reward raised and its designs left alone."""


class Unlabeled(Protocol):
    """Blocks that are too many to hold at once, or live on other machines."""

    def total(self, function: Callable[[Any], T]) -> T:
        """Return the sum of the function over the blocks."""


def add(first: Any, second: Any) -> Any:
    """Add arrays, or nested tuples of arrays."""
    if isinstance(first, tuple):
        return tuple(add(a, b) for a, b in zip(first, second, strict=True))
    return first + second


@dataclass(frozen=True)
class Bounded:
    """An imputed outcome from 0 to `most`, whose imputer may err in few patients and then by much.

    Attributes
    ----------
    squared_error : float
        The mean square of one such error.
    even_share : float
        The share of the errors that is expected in everyone alike. The rest is expected where the imputer is unsure.
    censored : bool
        Whether it is a censored time, whose errors include the noise of censoring.
    """

    most: float
    squared_error: float
    even_share: float
    censored: bool = False


@dataclass(frozen=True)
class Sample:
    """All the patients that an estimator sums over.

    Attributes
    ----------
    n_clusters : int
        0 when patients are independent.
    review_estimated : bool
        Whether the probabilities of review come from a fitted model.
    imputed : bool
        Whether the rows hold imputed outcomes.
    bounded : dict
        By stage, the imputed outcomes that are 0/1 or censored times.
    has_partial, has_nothing_to_review : bool
        Whether the unlabelled blocks hold patients with some reviewed outcomes, or with nothing to review.
    counts : callable, optional
        How often each of a block's patients counts: resampling and cross-validation set it.
    grams : dict
        The Gram matrices that were found beforehand, by `Regime.rows_of`. A changed copy of the sample has none.
    """

    labeled: Sequence[Block]
    unlabeled: Unlabeled | None = None
    n_clusters: int = 0
    review_estimated: bool = False
    imputed: bool = False
    bounded: Mapping[int, Bounded] = field(default_factory=dict)
    has_partial: bool = False
    has_nothing_to_review: bool = False
    counts: Callable[[Any], np.ndarray] | None = None
    grams: dict[Hashable, np.ndarray] = field(default_factory=dict, init=False)

    def total(self, function: Callable[[Any], T]) -> T:
        labeled = self.labeled_total(function)
        return labeled if self.unlabeled is None else add(labeled, self.unlabeled_total(function))

    def totals(self, functions: Sequence[Callable[[Any], T]]) -> tuple[T, ...]:
        """Sum several functions in one pass, most of which goes to reading the patients and building their rows."""
        return self.total(partial(_each, functions)) if functions else ()

    def labeled_total(self, function: Callable[[Any], T]) -> T:
        return reduce(add, map(self._counted(function), self.labeled))

    def unlabeled_total(self, function: Callable[[Any], T]) -> T:
        assert self.unlabeled is not None
        return self.unlabeled.total(self._counted(function))

    def only_labeled(self) -> Sample:
        return replace(self, unlabeled=None)

    def supervised_part(self) -> Sample:
        """Return the blocks in which a `supervised_weight` is not 0."""
        return self if self.has_nothing_to_review else self.only_labeled()

    def _counted(self, function: Callable[[Block], T]) -> Callable[[Block], T]:
        return function if self.counts is None else partial(_on_reweighted, function, self.counts)


def _on_reweighted(function: Callable[[Block], T], counts: Callable[[Block], np.ndarray], block: Block) -> T:
    return function(block.reweighted(counts(block)))


def _each(functions: Sequence[Callable[[Block], T]], block: Block) -> tuple[T, ...]:
    return tuple(function(block) for function in functions)
