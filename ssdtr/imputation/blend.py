"""Blend the default imputer with plain least squares, where a fold's data show that to predict better.

Fences and penalties suit most surrogates, but not, say, the items of a bill, whose extremes are the signal.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ssdtr.imputation.ridge import Link

# Enough for a column that a fold lacks, or that others add up to.
_SLIGHT_PENALTY = 1e-2
# In standard errors: how far the share is lowered, so that chance alone seldom lets least squares in.
_CAUTION = 0.5


def least_squares(x: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return each fold's map from outcomes to coefficients, (folds, features, patients). `x` starts with ones."""
    weighted = x * weight[:, None]
    penalty = np.diag(np.append(1e-9, np.full(len(x) - 1, _SLIGHT_PENALTY)))
    return np.linalg.inv(weighted @ x.T + penalty) @ weighted


@dataclass(frozen=True)
class Blend:
    """Each fold's least-squares `coefficients` (folds, features), and their `share` (folds, 1) of the prediction."""

    coefficients: np.ndarray
    share: np.ndarray
    link: Link

    @classmethod
    def learn(cls, x: np.ndarray, y: np.ndarray, weight: np.ndarray, rival: np.ndarray, link: Link) -> Blend:
        """`rival` (folds, patients) holds the other model's leave-one-out predictions within each fold."""
        influence = least_squares(x, weight)
        coefficients = influence @ y
        fitted = coefficients @ x
        left_out = link(y - (y - fitted) / np.maximum(1 - (influence * x).sum(axis=1), 1e-6))
        gap, error = np.sqrt(weight) * (left_out - rival), np.sqrt(weight) * (y - rival)
        squares = (gap**2).sum(axis=1, keepdims=True) + 1e-300
        share = (gap * error).sum(axis=1, keepdims=True) / squares
        standard_error = np.linalg.norm(gap * (error - np.clip(share, 0, 1) * gap), axis=1, keepdims=True) / squares
        return cls(coefficients, np.clip(share - _CAUTION * standard_error, 0, 1), link)

    def __call__(self, rival: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Blend each fold's predictions, (folds, patients)."""
        if not self.share.any():
            return rival
        blended = self.link(self.coefficients @ x)
        blended -= rival
        blended *= self.share
        blended += rival
        return blended
