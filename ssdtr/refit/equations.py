"""The paper's semi-supervised Q-learning (its section 3.2): impute, refit, project.

Here a block has one point. The second design is split as x = x₀ + Y1 · b, so that the normal equations
need Y1, Y2, Y1² and Y1·Y2 alone.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ssdtr.equations.covariance import CovarianceType
from ssdtr.equations.jackknife import undo_leverage
from ssdtr.equations.recursion import Recursion, Regime
from ssdtr.equations.sample import Block, Sample
from ssdtr.equations.solver import solve_normal_equations, step_sums
from ssdtr.equations.steps import decisions
from ssdtr.errors import EstimationError

# Returns (targets, patients): held-out predictions if the block is labelled, else the mean over folds.
Predictions = Callable[[Block], np.ndarray]


def products(y1: np.ndarray, y2: np.ndarray) -> np.ndarray:
    """Return the four quantities that are imputed."""
    return np.stack([y1, y2, y1 * y1, y1 * y2])


@dataclass(frozen=True)
class Imputations:
    """Predictions of the four products, and the direction `b` in which Y1 moves the second design."""

    predict: Predictions
    direction: np.ndarray

    def without_outcome(self, block: Block) -> np.ndarray:
        return block.design(1)[:, 0] - np.outer(self.direction, block.reward(0)[0])

    def regressors(self, block: Block) -> list[np.ndarray]:
        """What each product's residuals are regressed on: (1, X1, X2), X2, 1 and 1."""
        one, second = np.ones((1, block.size)), self.without_outcome(block)
        return [np.concatenate([one, block.design(0)[:, 0], second]), second, one, one]

    def errors(self, block: Block) -> np.ndarray:
        return products(block.reward(0)[0], block.reward(1)[0]) - self.predict(block)


@dataclass(frozen=True)
class Refitted:
    """Imputations with the corrections η, and the inverse Gram matrices of the regressions that gave them."""

    imputations: Imputations
    corrections: Sequence[np.ndarray]
    inverses: Sequence[np.ndarray]

    def _adjustment(self, block: Block) -> np.ndarray:
        return np.stack([eta @ u for eta, u in zip(self.corrections, self.imputations.regressors(block), strict=True)])

    def means(self, block: Block) -> np.ndarray:
        return self.imputations.predict(block) + self._adjustment(block)

    def residuals(self, block: Block) -> np.ndarray:
        return self.imputations.errors(block) - self._adjustment(block)


def _refit(sample: Sample, imputations: Imputations) -> Refitted:
    def sums(block: Block) -> tuple[tuple[np.ndarray, np.ndarray], ...]:
        weight = block.weight[0]
        pairs = zip(imputations.regressors(block), imputations.errors(block), strict=True)
        return tuple(((u * weight) @ u.T, u @ (weight * error)) for u, error in pairs)

    grams, moments = zip(*sample.labeled_total(sums), strict=True)
    # X1 and X2 share columns; only the span of the regressors matters.
    inverses = [np.linalg.pinv(gram, rcond=1e-11, hermitian=True) for gram in grams]
    if np.trace(inverses[0] @ grams[0]) > grams[2].item() - 1.5:
        raise EstimationError(
            'method="refit" regresses on the terms of both stages at once, and has no labelled patient to spare. '
            'Use fewer terms, or method="augmented".'
        )
    return Refitted(
        imputations, [inverse @ moment for inverse, moment in zip(inverses, moments, strict=True)], inverses
    )


def best_without_outcome(imputations: Imputations, recursion: Recursion) -> np.ndarray:
    """Return the second Q function at the arm chosen, less its term in Y1."""
    gain = decisions(recursion.regime)[1].regret(recursion)[0]
    return recursion.coefficients[1] @ imputations.without_outcome(recursion.block) + gain


@dataclass(frozen=True)
class RefitSolution:
    """The projected coefficients.

    Attributes
    ----------
    jacobian, labelled_jacobian : ndarray
        Minus the equations' derivative, over the unlabelled and over the labelled patients.
    correction_slopes : sequence of ndarray
        The equations' derivative in each of the corrections.
    """

    regime: Regime
    coefficients: Sequence[np.ndarray]
    refitted: Refitted
    jacobian: np.ndarray
    labeled_jacobian: np.ndarray
    correction_slopes: Sequence[np.ndarray]

    @property
    def outcome_slope(self) -> float:
        """The coefficient of Y1 in the second Q function."""
        return float(self.refitted.imputations.direction @ self.coefficients[1])

    def inverse_jacobian(self, cov_type: CovarianceType) -> np.ndarray:
        return np.linalg.inv(self.labeled_jacobian if cov_type.infinite_unlabeled else self.jacobian)

    def scores(self, cov_type: CovarianceType, block: Block, weight: np.ndarray) -> np.ndarray:
        if not block.labeled:
            return self._equations(block, self.refitted.means(block), with_constants=True) * weight[0]
        residuals = self.refitted.residuals(block)
        if cov_type.infinite_unlabeled:
            return self._equations(block, residuals, with_constants=False) * weight[0]
        scores = np.zeros((len(self.jacobian), block.size))
        regressors = self.refitted.imputations.regressors(block)
        for u, residual, inverse, slope in zip(
            regressors, residuals, self.refitted.inverses, self.correction_slopes, strict=True
        ):
            reach = inverse @ u
            inflation = undo_leverage((u * reach).sum(axis=0)) if cov_type.small_sample else 1.0
            scores += slope @ (reach * residual * inflation)
        return scores * weight[0]

    def _equations(self, block: Block, moments: np.ndarray, with_constants: bool) -> np.ndarray:
        """The estimating functions; without their constant terms, they are Theorems 1 and 2's ψ."""
        imputations, beta = self.refitted.imputations, self.outcome_slope
        y1, y2, y11, y12 = moments
        x1, x0 = block.design(0)[:, 0], imputations.without_outcome(block)
        q0 = self.coefficients[1] @ x0
        first, second = (1 + beta) * y1, y2 - beta * y1
        if with_constants:
            recursion = Recursion(block, self.regime, self.coefficients)
            first = first + best_without_outcome(imputations, recursion) - recursion.fitted(self.regime.steps[0])[0]
            second = second - q0
        return np.concatenate([x1 * first, x0 * second + np.outer(imputations.direction, y12 - beta * y11 - q0 * y1)])


def solve_refit(sample: Sample, regime: Regime, imputations: Imputations) -> RefitSolution:
    """Refit the imputations on the labelled patients, and solve both stages on the unlabelled ones."""
    refitted, b = _refit(sample, imputations), imputations.direction
    gram, moment, on_first, on_second, count = sample.unlabeled_total(partial(_second_stage_sums, refitted))
    theta2 = solve_normal_equations(gram, moment, 1)
    rows, moment, first_on_first = sample.unlabeled_total(partial(_first_stage_sums, refitted, regime, theta2))
    first, second = regime.slices
    coefficients = [solve_normal_equations(rows[:, first], moment, 0), theta2]
    jacobian = np.vstack([rows, np.hstack([np.zeros((len(b), first.stop)), gram])])

    beta = b @ theta2
    slopes = [np.zeros((second.stop, len(eta))) for eta in refitted.corrections]
    slopes[0][first] = (1 + beta) * first_on_first
    slopes[0][second] = -beta * on_first - np.outer(b, theta2 @ on_first)
    slopes[1][second] = on_second
    slopes[2][second, 0] = -beta * count * b
    slopes[3][second, 0] = count * b

    def labeled_rows(block: Block) -> np.ndarray:
        recursion = Recursion(block, regime, coefficients)
        return np.vstack([_jacobian_rows(recursion, stage) for stage in (0, 1)])

    return RefitSolution(regime, coefficients, refitted, jacobian, sample.labeled_total(labeled_rows), slopes)


def _second_stage_sums(refitted: Refitted, block: Block) -> tuple[np.ndarray, ...]:
    imputations, weight = refitted.imputations, block.weight[0]
    y1, y2, y11, y12 = refitted.means(block) * weight
    b, (u, x0, _, _) = imputations.direction, imputations.regressors(block)
    mixed, plain = np.outer(x0 @ y1, b), (x0 * weight) @ x0.T
    gram = plain + mixed + mixed.T + y11.sum() * np.outer(b, b)
    return gram, x0 @ y2 + b * y12.sum(), (x0 * weight) @ u.T, plain, weight.sum()


def _first_stage_sums(refitted: Refitted, regime: Regime, theta2: np.ndarray, block: Block) -> tuple[np.ndarray, ...]:
    imputations, b = refitted.imputations, refitted.imputations.direction
    recursion = Recursion(block, regime, [np.empty(0), theta2])
    y1, x1 = refitted.means(block)[0], block.design(0)[:, 0] * block.weight[0]
    rows = _jacobian_rows(recursion, 0)
    # The block's design holds a stand-in for Y1, where the refitted mean belongs.
    rows[:, regime.slices[1]] -= np.outer(x1 @ (y1 - block.reward(0)[0]), b)
    target = (1 + b @ theta2) * y1 + best_without_outcome(imputations, recursion)
    return rows, x1 @ target, x1 @ imputations.regressors(block)[0].T


def _jacobian_rows(recursion: Recursion, stage: int) -> np.ndarray:
    """Return minus the derivative of one stage's equations in all the coefficients."""
    gram, _, later = step_sums(recursion, recursion.regime.steps[stage])
    rows = -later.regressions
    rows[:, recursion.regime.slices[stage]] = gram
    return rows
