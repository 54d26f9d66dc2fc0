"""Feature maps that make an imputer blind to units, to the order of terms and to the coding of arms.

They are learned from the labelled patients' features, never from their outcomes.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

# In widths of the middle 80%: about 3.2 standard deviations from the mean of a normal feature.
_FENCE = 0.75


@dataclass(frozen=True)
class Standardiser:
    """Centres and scales rows, within the bounds; a constant row becomes 0."""

    lower: np.ndarray
    upper: np.ndarray
    mean: np.ndarray
    inverse_scale: np.ndarray

    @classmethod
    def learn(cls, x: np.ndarray, fenced: bool = False) -> Standardiser:
        """With `fenced`, hold each row within fences well outside its middle 80%.

        The labelled range would be no such bound: it never binds a held-out patient but does bind the
        unlabelled, and that difference biases the estimates.
        """
        ordered, cut = np.sort(x, axis=1), x.shape[1] // 10
        low, high = ordered[:, cut, None], ordered[:, -1 - cut, None]
        reach = np.where(fenced & (high > low), _FENCE * (high - low), np.inf)
        bounded = np.clip(x, low - reach, high + reach)
        scale = bounded.std(axis=1, keepdims=True)
        inverse = np.divide(1, scale, out=np.zeros_like(scale), where=ordered[:, -1:] > ordered[:, :1])
        return cls(low - reach, high + reach, bounded.mean(axis=1, keepdims=True), inverse)

    def __call__(self, x: np.ndarray, rows: np.ndarray | slice | int = slice(None)) -> np.ndarray:
        """Standardise `x`, which holds just `rows` if they are given."""
        bounded = np.minimum(np.maximum(x, self.lower[rows]), self.upper[rows])
        bounded -= self.mean[rows]
        bounded *= self.inverse_scale[rows]
        return bounded


def whitening(centred: np.ndarray) -> np.ndarray:
    """Return the map to uncorrelated rows of variance 1 with the same span, up to rounding error."""
    if not len(centred):
        return np.zeros((0, 0))
    directions, singular, _ = np.linalg.svd(centred / np.sqrt(centred.shape[1]), full_matrices=False)
    kept = singular > 1e-6 * singular[0]
    return (directions[:, kept] / singular[kept]).T


@dataclass(frozen=True)
class CovariateSpace:
    """Features as orthonormal blocks, each holding what it adds to those before it.

    A ridge penalty on such a block is the same for every coding that spans it.
    """

    rows: np.ndarray
    mean: np.ndarray
    rotation: np.ndarray
    blocks: np.ndarray

    @classmethod
    def learn(cls, x: np.ndarray, blocks: np.ndarray) -> CovariateSpace:
        """`blocks` numbers each feature's block; a feature with -1 is left out."""
        rows = np.flatnonzero((blocks >= 0) & (x.max(axis=1) > x.min(axis=1)))
        mean = x[rows].mean(axis=1, keepdims=True)
        centred = x[rows] - mean
        scaling, rotation = np.diag(1 / _spread(centred)), np.empty((0, len(rows)))
        block_of_row: list[int] = []
        for block in np.unique(blocks[rows]):
            directions = scaling[blocks[rows] == block]
            directions = directions - (directions @ centred) @ (rotation @ centred).T @ rotation / x.shape[1]
            # A covariate far from 0 leaves little of its interactions, and that little is real.
            left = _spread(directions @ centred)
            directions = directions[left > 1e-12] / left[left > 1e-12, None]
            rotation = np.vstack([rotation, whitening(directions @ centred) @ directions])
            block_of_row += [block] * (len(rotation) - len(block_of_row))
        return cls(rows, mean, rotation, np.array(block_of_row, dtype=int))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.rotation @ (x[self.rows] - self.mean)


def _spread(centred: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("fi,fi->f", centred, centred) / centred.shape[1])
