"""The probability that a chart was reviewed, whole or in part, and the weights that follow from it.

Let g_T be a patient's estimating function with the reviewed columns in the set T real and the others imputed, and
define Δ by g_T = Σ_{S ⊆ T} Δ_S over the sets that occur. A patient contributes
Σ_S (R_S / p_S) Δ_S, where R_S says that all of S was reviewed. With whole reviews alone that is g + (R/p)(ψ − g).
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from ssdtr.cohort.patients import Patients
from ssdtr.cohort.spec import Spec
from ssdtr.cohort.stages import OrthonormalDesign
from ssdtr.equations.arrays import dot, spanning_basis
from ssdtr.equations.logistic import Sums, logit_sums, maximise, probabilities
from ssdtr.equations.sample import add
from ssdtr.errors import DataError
from ssdtr.formula.functions import numbers

# Some of `Spec.revealed`, by name.
ColumnSet = frozenset[str]
NOTHING: ColumnSet = frozenset()


def to_review(spec: Spec, patients: Patients) -> np.ndarray:
    """Return which of `Spec.revealed` it takes a review of each patient to know: (patients, columns)."""
    everything = np.broadcast_to(True, (patients.size, len(spec.revealed)))
    return everything if patients.to_review is None else patients.to_review


def reviewed(spec: Spec, patients: Patients) -> np.ndarray:
    """Return those of them that were reviewed."""
    return to_review(spec, patients) & np.column_stack([patients.has_value(column.name) for column in spec.revealed])


def count_sets(spec: Spec, chosen: np.ndarray) -> Counter[ColumnSet]:
    """Count the rows of (patients, columns) by the set that each marks."""
    names = [column.name for column in spec.revealed]
    _, first, counts = np.unique(chosen @ 2.0 ** np.arange(len(names)), return_index=True, return_counts=True)
    return Counter({frozenset(compress(names, chosen[row])): int(n) for row, n in zip(first, counts, strict=True)})


def _mask(spec: Spec, columns: ColumnSet) -> np.ndarray:
    return np.array([column.name in columns for column in spec.revealed])


@dataclass(frozen=True)
class Review:
    """The probability of a whole review: from a column, from a fitted model, or else the share that had one.

    Attributes
    ----------
    shares : dict
        With partial reviews, the share for each set of columns to review. Otherwise `share` serves all.
    scale : float
        Multiplies the weights from a column, if by more than chance they do not add up to the cohort.
    patterns : tuple of frozenset
        The sets of columns that the partly reviewed patients have.
    completion : dict
        For a set, the log odds that a review which covers it is whole, as a line in the log probability.
    """

    spec: Spec
    design: OrthonormalDesign | None
    share: float
    shares: dict[ColumnSet, float] = field(default_factory=dict)
    coefficients: np.ndarray | None = None
    scale: float = 1.0
    patterns: tuple[ColumnSet, ...] = ()
    completion: dict[ColumnSet, np.ndarray] = field(default_factory=dict)

    def __call__(self, patients: Patients) -> np.ndarray:
        if self.coefficients is not None:
            chance = probabilities(self.coefficients, self.terms(patients))[1, 0]
        elif isinstance(self.spec.review, str):
            chance = numbers(patients.columns[self.spec.review])
        else:
            chance = np.full(patients.size, self.share)
            for wanted, share in self.shares.items():
                chance[(to_review(self.spec, patients) == _mask(self.spec, wanted)).all(axis=1)] = share
        return chance if patients.to_review is None else np.where(patients.nothing_to_review, 1.0, chance)

    def terms(self, patients: Patients) -> np.ndarray:
        """Return the review model's design, which is 0 for patients with nothing to review."""
        assert self.design is not None
        x = dot(self.design.basis.T, self.design.design.matrix(patients.columns, patients.size))
        return x if patients.to_review is None else np.where(patients.nothing_to_review, 0.0, x)

    def of_set(self, patients: Patients, columns: ColumnSet) -> np.ndarray:
        """Return the probability that all of a set was reviewed, as far as it needs a review."""
        whole, wanted = self(patients), to_review(self.spec, patients)
        asked = wanted & _mask(self.spec, columns)
        chance = np.where(asked.any(axis=1), whole / self.scale, 1.0)
        for part, line in self.completion.items():
            rows = (asked == _mask(self.spec, part)).all(axis=1) & (wanted != asked).any(axis=1)
            chance[rows] = np.minimum(chance[rows] / probabilities(line[None], _line(whole[rows]))[1, 0], 1.0)
        return chance

    def of_column(self, patients: Patients, name: str) -> np.ndarray:
        reviewed = self.spec.reviewed
        return self.of_set(patients, frozenset([reviewed[name].name]) if name in reviewed else NOTHING)

    def of_outcome(self, patients: Patients, position: int) -> np.ndarray:
        return self.of_column(patients, str(self.spec.stages[position].outcome))

    def weights(self, patients: Patients) -> np.ndarray:
        """Return the weights of g_T, less 1 for the empty set: a row for that, each of `patterns`, and the whole."""
        sets = [NOTHING, *self.patterns, frozenset(column.name for column in self.spec.revealed)]
        unread = to_review(self.spec, patients) & ~reviewed(self.spec, patients)
        inverses = [~(unread @ _mask(self.spec, part)) / self.of_set(patients, part) for part in sets[1:]]
        within = np.array([[inner <= outer for inner in sets] for outer in sets], dtype=float)
        return np.linalg.solve(within.T, np.vstack([np.zeros(patients.size), *inverses]))


def _line(chance: np.ndarray) -> np.ndarray:
    return np.stack([np.ones(len(chance)), np.log(chance)])[:, None]


def learn_review(
    spec: Spec,
    design: OrthonormalDesign | None,
    groups: Sequence[Patients],
    wanted: Counter[ColumnSet],
    unlabeled_total: Callable[[Callable[[Patients], Any]], Any],
) -> Review:
    """`groups` are the labelled and the partly reviewed patients; `wanted` counts all patients by `to_review`."""
    labeled, partly = groups
    reviewable = wanted.total() - wanted[NOTHING]
    review = Review(spec, design, labeled.size / reviewable)
    if labeled.size == reviewable:
        return review
    if design is not None:
        review = replace(review, coefficients=_fit_model(review, labeled, unlabeled_total))
    elif spec.review is not None:
        weights = 1 / review(labeled)
        # Probabilities that fit the cohort are used as they are given.
        if abs(weights.sum() - reviewable) > 2 * np.sqrt(weights @ (weights - 1)):
            review = replace(review, scale=reviewable / weights.sum())
    return _with_partial(review, groups, wanted) if partly.size else review


def _fit_model(review: Review, labeled: Patients, unlabeled_total: Callable[[Any], Any]) -> np.ndarray:
    def sums(trial: dict[int, np.ndarray]) -> list[Sums]:
        on_chunk = partial(_review_sums, review, trial[0])
        return [add(on_chunk(labeled), unlabeled_total(on_chunk))]

    # The design is orthonormal on the labelled rows, so its mean gives the constant, if it spans one.
    start = np.log(review.share / (1 - review.share)) * review.terms(labeled).mean(axis=(1, 2))
    model = maximise(sums, {0: start[None]})[0]
    if model.information is None:
        raise DataError(
            "label_probability: the formula tells labelled from unlabelled patients perfectly in some group, so "
            "their probabilities cannot be estimated. If no chart of some group was read, nobody can stand for it: "
            "read a random sample of them, or leave them out with population=. If all of them were, give the "
            "probabilities as a column."
        )
    return model.coefficients


def _review_sums(review: Review, coefficients: np.ndarray, patients: Patients) -> Sums:
    whole = np.full(patients.size, int(patients.labeled))
    return logit_sums(coefficients, review.terms(patients), whole, np.ones((1, patients.size)))


def _with_partial(review: Review, groups: Sequence[Patients], counts: Counter[ColumnSet]) -> Review:
    spec = review.spec
    wanted, known = (np.concatenate([sets(spec, group) for group in groups]) for sets in (to_review, reviewed))
    whole = (known == wanted).all(axis=1)

    def having(columns: ColumnSet) -> np.ndarray:
        return np.asarray(known[:, _mask(spec, columns)].all(axis=1))

    if spec.review is None:
        # Those with fewer columns to review, such as the dead, have them all more often.
        sizes = {part: sum(count for other, count in counts.items() if part <= other) for part in counts if part}
        review = replace(review, shares={part: having(part).sum() / size for part, size in sizes.items()})
    patterns, singles = tuple(count_sets(spec, known[~whole])), [frozenset([column.name]) for column in spec.revealed]
    chance, completion = np.concatenate([review(group) for group in groups]), {}
    for part in {columns & other for columns in (*patterns, *singles) for other in counts} - {NOTHING}:
        rows = having(part) & (wanted != _mask(spec, part)).any(axis=1)
        if rows.any() and not whole[rows].all():
            completion[part] = _fit_line(chance[rows], whole[rows])
    return replace(review, patterns=patterns, completion=completion)


def _fit_line(chance: np.ndarray, whole: np.ndarray) -> np.ndarray:
    basis = spanning_basis(_line(chance)[:, 0])
    z, ones = dot(basis.T, _line(chance)), np.ones((1, len(whole)))
    start = {0: np.zeros((1, len(z)))}
    return basis @ maximise(lambda trial: [logit_sums(trial[0], z, whole * 1, ones)], start, [0])[0].coefficients[0]
