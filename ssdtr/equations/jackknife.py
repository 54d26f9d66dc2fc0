"""How a regression's coefficients would move if one patient, or one cluster, were deleted.

With Gram matrix G and a unit's own part G_i of it, the move is (G − G_i)⁻¹ s_i. For patients that is
the HC3 covariance, and for clusters CR3.

Deleting a labelled patient also moves the imputer. Refitting its coefficients on the regression's own
terms turns G⁻¹ into the inverse Gram matrix of the labelled, for the part of s_i that corrects the
imputation. That part needs no G_i, since its prediction was already made without the patient.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ssdtr.equations.arrays import by_patient, cross, dot
from ssdtr.equations.sample import Block, Sample

# At a leverage of 1 the residual is 0 and nothing can restore it; the cap keeps the factor finite.
_MOST_LEVERAGE = 0.9
# With more numbers than this in all the clusters' Gram matrices, only each cluster's size is allowed for.
_MOST_CELLS = 2e6


def undo_leverage(leverage: np.ndarray) -> np.ndarray:
    """Return the factor that turns a fitted residual into a left-out one."""
    return 1 / (1 - np.clip(leverage, 0, _MOST_LEVERAGE))


def cluster_sizes(n_clusters: int, block: Block) -> np.ndarray:
    assert block.cluster is not None
    return np.bincount(block.cluster, block.weight.sum(axis=0), n_clusters)


@dataclass(frozen=True)
class Regression:
    """A block's rows in the equations Σ weight · factor · instruments · residual = 0. A `factor` of None is 1."""

    design: np.ndarray
    instruments: np.ndarray
    factor: np.ndarray | None
    _last: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict, init=False)

    def weighted(self, terms: np.ndarray) -> np.ndarray:
        return terms if self.factor is None else terms * self.factor

    def _reused(self, name: str, argument: np.ndarray, compute: Callable[[], np.ndarray]) -> np.ndarray:
        """The regimes of one pass ask for the same results, with the very same arrays."""
        last = self._last.get(name)
        if last is None or last[0] is not argument:
            last = self._last[name] = argument, compute()
        return last[1]

    def gram(self, weight: np.ndarray) -> np.ndarray:
        return self._reused("gram", weight, lambda: cross(self.instruments, self.design, self.weighted(weight)))

    def distances(self, inverse: np.ndarray) -> np.ndarray:
        """Return each row's leverage for a unit of weight."""
        return self._reused(
            "distances", inverse, lambda: np.einsum("cji,cji->ji", self.design, dot(inverse, self.instruments))
        )


@dataclass(frozen=True)
class Jackknife:
    """Turns one regression's scores into G times the moves on deletion.

    Attributes
    ----------
    through_labeled : ndarray, optional
        G times the inverse Gram matrix of the labelled; None if nothing is imputed.
    by_cluster : (clusters, columns, columns), optional
        G (G − G_i)⁻¹, less the factor for the cluster's size that `score_covariance` gives to every score.
    """

    inverse: np.ndarray
    through_labeled: np.ndarray | None
    by_cluster: np.ndarray | None

    @classmethod
    def learn(
        cls, sample: Sample, regressions: Callable[[Block], Sequence[Regression]], grams: Sequence[np.ndarray]
    ) -> list[Jackknife]:
        """Return one for each of the regressions, whose Gram matrices over the sample are `grams`."""
        inverses = [np.linalg.inv(gram) for gram in grams]
        through_labeled: list[np.ndarray | None] = [None] * len(grams)
        by_cluster: list[np.ndarray | None] = [None] * len(grams)
        if sample.imputed:
            labeled = sample.supervised_part().total(partial(_supervised_grams, regressions))
            through_labeled = [gram @ np.linalg.pinv(part, 1e-11) for gram, part in zip(grams, labeled, strict=True)]
        if 0 < sample.n_clusters * sum(gram.size for gram in grams) <= _MOST_CELLS:
            sizes, *parts = sample.total(partial(_cluster_grams, regressions, sample.n_clusters))
            less = 1 / undo_leverage(sizes / sizes.sum())[:, None, None]
            by_cluster = [less * _undo_matrix_leverage(a @ b) for a, b in zip(parts, inverses, strict=True)]
        return list(map(cls, inverses, through_labeled, by_cluster))

    def scores(self, block: Block, rows: Regression, weight: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Sum `residual` against the instruments for each patient, and correct the sums."""
        refitted = None
        if block.labeled and self.through_labeled is not None:
            refitted = self.through_labeled @ by_patient(rows.instruments, block.review_weight * residual)
            weight = weight - block.review_weight
        if self.by_cluster is not None:
            plain = by_patient(rows.instruments, weight * residual)
            scores = np.einsum("iab,bi->ai", self.by_cluster[block.cluster], plain)
        else:
            leverage = (rows.weighted(block.weight) * rows.distances(self.inverse)).sum(axis=0)
            scores = by_patient(rows.instruments, weight * residual * undo_leverage(leverage))
        return scores if refitted is None else scores + refitted


def _undo_matrix_leverage(leverages: np.ndarray) -> np.ndarray:
    """Return (I − H)⁻¹ for each H, with its eigenvalues capped like a patient's leverage."""
    sizes, directions = np.linalg.eig(leverages)
    inverses = np.eye(leverages.shape[-1]) - leverages
    capped = (sizes.real > _MOST_LEVERAGE).any(axis=1)
    inverses[~capped] = np.linalg.inv(inverses[~capped])
    for at in np.flatnonzero(capped):
        inverses[at] = ((directions[at] * undo_leverage(sizes[at].real)) @ np.linalg.pinv(directions[at])).real
    return inverses


def _supervised_grams(regressions: Callable[[Block], Sequence[Regression]], block: Block) -> tuple[np.ndarray, ...]:
    return tuple(rows.gram(block.supervised_weight) for rows in regressions(block))


def _cluster_grams(
    regressions: Callable[[Block], Sequence[Regression]], n_clusters: int, block: Block
) -> tuple[np.ndarray, ...]:
    assert block.cluster is not None
    order = np.argsort(block.cluster, kind="stable")
    present, starts = np.unique(block.cluster[order], return_index=True)
    by_regression = []
    for rows in regressions(block):
        weighted, grams = rows.weighted(block.weight), np.zeros((n_clusters, len(rows.design), len(rows.design)))
        for cluster, members in zip(present, np.split(order, starts[1:]), strict=True):
            grams[cluster] = cross(rows.instruments[..., members], rows.design[..., members], weighted[..., members])
        by_regression.append(grams)
    return cluster_sizes(n_clusters, block), *by_regression
