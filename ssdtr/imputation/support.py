"""Turn predicted means into a few weighted values of the reviewed columns: the support points.

The columns are taken in order. Each has a mean given the earlier ones, from the held-out residuals' regression. One
that a formula reads then branches: into 0 and 1, into its categories, or into points with its residual spread. The
others enter every equation linearly, so their mean is all that matters.
"""

from __future__ import annotations

import enum
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import hadamard
from scipy.special import ndtri

from ssdtr import limits
from ssdtr.errors import LimitError
from ssdtr.imputation.training import is_binary

_NONLINEAR_POINTS = 6
_NONLINEAR_BUDGET = 36
_SPARE_BUDGET = 8
_FEW_VALUES = 12


class OutcomeUse(enum.IntEnum):
    """How the formulas use a reviewed column."""

    LAST = 0
    UNREAD = 1
    LINEAR = 2
    NONLINEAR = 3


@dataclass(frozen=True)
class Layout:
    """`shocks` is (targets, points): 0 or 1 where a target `splits`, else multiples of its spread.

    `categories` lists the targets that are the indicators of one column's levels.
    """

    shocks: np.ndarray
    splits: np.ndarray
    uses: Sequence[OutcomeUse]
    categories: Sequence[range] = ()

    @classmethod
    def plan(cls, y: np.ndarray, uses: Sequence[OutcomeUse], categories: Sequence[range] = ()) -> Layout:
        binary, indicators = is_binary(y), [k for category in categories for k in category]
        # A regime given later may read any earlier outcome, so unread ones branch too while that is cheap.
        spare = 2 ** sum(use > OutcomeUse.LAST for use in uses) <= _SPARE_BUDGET
        least_use = OutcomeUse.UNREAD if spare else OutcomeUse.LINEAR
        branching = [k for k, use in enumerate(uses) if use >= least_use and k not in indicators]
        splitting = [k for k in branching if binary[k]]
        nonlinear = [k for k in branching if not binary[k] and uses[k] == OutcomeUse.NONLINEAR]
        nodes = min(_NONLINEAR_POINTS, int(_NONLINEAR_BUDGET ** (1 / max(len(nonlinear), 1)) + 1e-9))
        nonlinear = nonlinear if nodes > 2 else []
        linear = [k for k in branching if k not in splitting + nonlinear]

        # Rows of a Hadamard matrix have the mean and covariance of independent shocks.
        quantiles = ndtri((np.arange(max(nodes, 2)) + 0.5) / max(nodes, 2))[:, None]
        axes = [hadamard(1 << len(linear).bit_length())[:, 1 : 1 + len(linear)]]
        axes += [np.array([[0.0], [1.0]])] * len(splitting) + [quantiles / quantiles.std()] * len(nonlinear)
        axes += [np.eye(len(category)) for category in categories]
        if (count := math.prod(map(len, axes))) > limits.SUPPORT_POINTS:
            raise LimitError(
                f"The reviewed columns that the formulas read need {count:,} support points for each patient; the "
                f"limit is {limits.SUPPORT_POINTS:,}. Use fewer earlier outcomes and columns of reviewed= in the "
                'formulas, merge their levels, or use method="supervised".'
            )
        shocks = np.zeros((len(uses), count))
        for point, values in enumerate(itertools.product(*axes)):
            shocks[linear + splitting + nonlinear + indicators, point] = np.concatenate(values)
        return cls(shocks, np.isin(np.arange(len(uses)), splitting + indicators), uses, categories)

    def n_earlier(self, target: int) -> int:
        """Return how many targets belong to earlier columns."""
        return next((category.start for category in self.categories if target in category), target)

    @property
    def n_points(self) -> int:
        return self.shocks.shape[1]


@dataclass(frozen=True)
class Support:
    """`values` holds each outcome's distinct labelled values, to keep points where formulas are defined."""

    layout: Layout
    slopes: np.ndarray
    spreads: np.ndarray
    values: Sequence[np.ndarray]

    @classmethod
    def learn(cls, layout: Layout, y: np.ndarray, held_out: np.ndarray, observed: np.ndarray) -> Support:
        """Learn from the residuals where `observed`, which has the shape of `y`."""
        residuals = (y - held_out) * observed
        slopes, spreads = np.zeros((len(y), len(y))), np.zeros(len(y))
        for k, known in enumerate(observed):
            before = slice(layout.n_earlier(k))
            earlier, residual = residuals[before, known], residuals[k, known]
            # The ridge matters only when an earlier column is predicted almost perfectly.
            gram = earlier @ earlier.T + np.diag(0.1 * y[before].var(axis=1) + 1e-300)
            slopes[k, before] = np.linalg.solve(gram, earlier @ residual)
            spreads[k] = np.sqrt(np.mean((residual - slopes[k, before] @ earlier) ** 2))
        return cls(layout, slopes, spreads, [np.unique(values) for values in y])

    def points(self, means: np.ndarray, real: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the values (targets, points, patients) and the masses (points, patients).

        `real` has the shape of `means`. Where it is not NaN, every point takes its value.
        """
        layout = self.layout
        points = np.empty((len(means), layout.n_points, means.shape[1]))
        mass, chances = np.ones(points.shape[1:]), {}
        for k, shock in enumerate(layout.shocks[..., None]):
            mean = means[k] + sum(self.slopes[k, j] * (points[j] - means[j]) for j in range(layout.n_earlier(k)))
            if layout.splits[k]:
                chance = np.clip(mean, 0, 1)
                points[k], chances[k] = shock, chance if real is None else np.where(np.isnan(real[k]), chance, 0.5)
            else:
                points[k] = mean + self.spreads[k] * shock
                if layout.uses[k] == OutcomeUse.NONLINEAR:
                    points[k] = _within(points[k], self.values[k])
            if real is not None:
                points[k] = np.where(np.isnan(real[k]), points[k], real[k])
        for category in layout.categories:
            shares = {k: chances.pop(k) + 1e-9 for k in category}
            mass *= len(category) * sum(layout.shocks[k, :, None] * shares[k] for k in category) / sum(shares.values())
        for k, chance in chances.items():
            mass *= 2 * np.where(layout.shocks[k, :, None], chance, 1 - chance)
        return points, mass / layout.n_points


def _within(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    if len(values) > _FEW_VALUES:
        return np.clip(points, values[0], values[-1])
    return values[np.searchsorted((values[1:] + values[:-1]) / 2, points)]
