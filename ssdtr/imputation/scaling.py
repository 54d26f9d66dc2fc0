"""Feature maps that make an imputer blind to units, to the order of terms and to the coding of arms.

They are learned from the labelled patients' features, never from their outcomes.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ssdtr.imputation.task import COVARIATE, INTERACTION


@dataclass(frozen=True)
class Standardiser:
    """Centres and scales rows, within the bounds; a constant row becomes 0."""

    lower: np.ndarray
    upper: np.ndarray
    mean: np.ndarray
    inverse_scale: np.ndarray

    @classmethod
    def learn(cls, x: np.ndarray, tail: float = 0.0) -> Standardiser:
        """Bound each row by its range, less a share `tail` at each end where that leaves it varying."""
        ordered, cut = np.sort(x, axis=1), int(tail * x.shape[1])
        lower, upper = ordered[:, cut, None], ordered[:, -1 - cut, None]
        flat = lower == upper
        lower, upper = np.where(flat, ordered[:, :1], lower), np.where(flat, ordered[:, -1:], upper)
        bounded = np.clip(x, lower, upper)
        scale = bounded.std(axis=1, keepdims=True)
        inverse = np.divide(1, scale, out=np.zeros_like(scale), where=upper > lower)
        return cls(lower, upper, bounded.mean(axis=1, keepdims=True), inverse)

    def __call__(self, x: np.ndarray, rows: np.ndarray | slice | int = slice(None)) -> np.ndarray:
        """Standardise `x`, which holds just `rows` if they are given."""
        bounded = np.minimum(np.maximum(x, self.lower[rows]), self.upper[rows])
        bounded -= self.mean[rows]
        bounded *= self.inverse_scale[rows]
        return bounded


def whitening(centred: np.ndarray, size: float | None = None) -> np.ndarray:
    """Return the map to uncorrelated rows of variance 1 with the same span.

    Directions below a millionth of `size`, by default the largest, are rounding error and are dropped.
    """
    if not len(centred):
        return np.zeros((0, 0))
    directions, singular, _ = np.linalg.svd(centred / np.sqrt(centred.shape[1]), full_matrices=False)
    kept = singular > 1e-6 * (singular[0] if size is None else size)
    return (directions[:, kept] / singular[kept]).T


@dataclass(frozen=True)
class CovariateSpace:
    """The stages' terms as two orthonormal blocks: main effects, then what the interactions add.

    A ridge penalty on such a block is the same for every coding that spans it.
    """

    rows: np.ndarray
    mean: np.ndarray
    rotation: np.ndarray
    n_main: int

    @classmethod
    def learn(cls, x: np.ndarray, roles: np.ndarray) -> CovariateSpace:
        varies = x.max(axis=1, initial=-np.inf) > x.min(axis=1, initial=np.inf)
        main, crossed = (np.flatnonzero((roles == role) & varies) for role in (COVARIATE, INTERACTION))
        rows = np.concatenate([main, crossed])
        mean = x[rows].mean(axis=1, keepdims=True)
        centred = x[rows] - mean
        scaling = np.diag(1 / centred.std(axis=1))
        to_main = whitening(scaling[: len(main)] @ centred) @ scaling[: len(main)]
        to_crossed, white = scaling[len(main) :], to_main @ centred
        to_crossed = to_crossed - (to_crossed @ centred) @ white.T @ to_main / x.shape[1]
        # A covariate far from 0 leaves little of its interactions, and that little is real.
        left = (to_crossed @ centred).std(axis=1)
        to_crossed = to_crossed[left > 1e-12] / left[left > 1e-12, None]
        to_crossed = whitening(to_crossed @ centred) @ to_crossed
        return cls(rows, mean, np.vstack([to_main, to_crossed]), len(to_main))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.rotation @ (x[self.rows] - self.mean)
