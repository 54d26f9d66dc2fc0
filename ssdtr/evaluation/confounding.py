"""How far an unrecorded confounder of one decision can move a difference of values (Chernozhukov et al., 2022).

The bias is at most |ρ| √(cf_y cf_d / (1 − cf_d)) σ ν. Here σ² is the mean squared residual of the Q function, and ν²
is the mean square of α, the first regime's inverse weight less the second's.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from ssdtr.cohort.stages import OrthonormalDesign
from ssdtr.equations.arrays import dot, pick
from ssdtr.equations.logistic import Logit, Sums, logit_sums, maximise
from ssdtr.equations.propensity import Propensities
from ssdtr.equations.recursion import Recursion, Regime
from ssdtr.equations.sample import Block, Sample
from ssdtr.equations.solver import QSolution, Solution, recursion_of, solve_normal_equations, step_sums
from ssdtr.equations.steps import CareGiven, Weighted, decisions
from ssdtr.equations.value import Estimate, Evaluation, chances_by_arm, mean_influence, row_scores
from ssdtr.fitting.analysis import Analysis
from ssdtr.rules.allocation import chosen_arms

# Stands for all the columns of confounders=, which reach the models through their scores alone.
SCORES = "confounders"
# The rows of `Moments.terms`.
SQUARED_RESIDUAL, SQUARED_WEIGHT, PLAIN_SQUARED_WEIGHT, MEMBERS, DIFFERENCE = range(5)


@dataclass(frozen=True)
class Moments:
    """The means that the bounds need, under one Q function and one propensity model.

    Attributes
    ----------
    regimes : pair of Evaluation
    is_risk : bool
        Whether the outcome is its own square. That keeps a censored or an imputed one's square unbiased.
    spread : float
        The imputer's mean squared error, which an imputed mean lacks. Any value leaves σ² unbiased.
    """

    regimes: Sequence[Evaluation]
    solution: Solution
    propensities: Propensities
    is_risk: bool
    spread: float = 0.0

    @classmethod
    def of(cls, analysis: Analysis, regimes: Sequence[Evaluation], is_risk: bool) -> Moments:
        moments, sample = cls(regimes, analysis.solution, analysis.propensities, is_risk), analysis.sample
        if is_risk or not sample.imputed:
            return moments
        correction, imputed = sample.labeled_total(moments._corrections)
        return replace(moments, spread=-correction / imputed if imputed else 0.0)

    def _corrections(self, block: Block) -> np.ndarray:
        squares = np.broadcast_arrays(*(replace(self, spread=s).terms(block)[SQUARED_RESIDUAL] for s in (0.0, 1.0)))
        return np.array([(block.review_weight * terms).sum() for terms in (squares[0], squares[1] - squares[0])])

    def terms(self, block: Block) -> np.ndarray:
        """Return (5, points, patients). Each is 0 for the patients who play no part in the difference."""
        among, trim = self.regimes[0].among, self.regimes[0].trim
        recursion, chances = recursion_of(self.solution, block), chances_by_arm(self.propensities, block, 0)
        decision, *losses = recursion.regime.steps
        members = np.stack([among.members(block, arm) for arm in range(len(chances))])
        reach = (chances * members).sum(axis=0) / chances.sum(axis=0)
        arms, chosen, alpha = np.arange(len(chances))[:, None, None], [], np.zeros(1)
        for sign, regime in zip((1, -1), self.regimes, strict=True):
            as_given = isinstance(regime.solution.regime.steps[0], CareGiven)
            chosen.append(block.received(0) if as_given else chosen_arms(regime.solution, 0, block))
            weight = members if as_given else reach * (arms == chosen[-1]) / np.maximum(chances, max(trim, 1e-300))
            alpha = alpha + sign * weight
        facing = reduce(np.multiply, decisions(recursion.regime)[0].staying(recursion), block.eligible(0) * 1.0)
        square = facing * pick(alpha, block.received(0)) ** 2
        # This estimate of ν² is right to the first order even if the propensities are a little off.
        debiased = 2 * facing * among.members(block) * (pick(alpha, chosen[0]) - pick(alpha, chosen[1])) - square

        y, q = block.reward(0), recursion.fitted(decision)
        residual = y * (1 - 2 * q) + q**2 if self.is_risk else (y - q) ** 2 + self.spread * _is_imputed(block)
        seen = [loss.follows(recursion) for loss in losses if isinstance(loss, Weighted)]
        residual = reduce(np.multiply, seen, residual * block.eligible(0) * (reach > 0))
        difference = row_scores(self.regimes[0], block) - row_scores(self.regimes[1], block)
        return np.stack(np.broadcast_arrays(residual, debiased, square, among.members(block), difference))

    def _sums(self, block: Block) -> np.ndarray:
        return np.append((block.weight * self.terms(block)).sum(axis=(1, 2)), block.weight.sum())

    def _term(self, row: int, block: Block) -> np.ndarray:
        return self.terms(block)[row]

    def estimates(self, sample: Sample) -> list[Estimate]:
        """Return the means of the squared residual, of α², of membership and of the difference's score."""
        *sums, weight = sample.total(self._sums)
        # Extreme weights can take the debiased estimate below 0.
        rows = (
            SQUARED_RESIDUAL,
            SQUARED_WEIGHT if sums[SQUARED_WEIGHT] > 0 else PLAIN_SQUARED_WEIGHT,
            MEMBERS,
            DIFFERENCE,
        )
        means = {row: sums[row] / weight for row in rows}
        return [Estimate(x, partial(mean_influence, partial(self._term, row), x, weight)) for row, x in means.items()]

    def without(self, analysis: Analysis, sample: Sample, columns: Collection[str]) -> Moments:
        """Fit both models again without the terms that read some columns. The regimes stay as they are."""
        stage, propensities = analysis.cohort.designs.stages[0], self.propensities
        if stage.propensity is not None:
            kept, model = _kept(stage.propensity, columns), propensities.models[0]
            start = {0: np.zeros((len(model.coefficients), kept.shape[1]))}
            short = maximise(lambda trial: [sample.total(partial(_logit_sums, trial[0], kept))], start)[0]
            propensities = replace(propensities, models={**propensities.models, 0: Logit(short.coefficients @ kept.T)})
        regime, kept = replace(self.solution.regime, propensities=propensities), _kept(stage.q, columns)
        gram, moment, _ = sample.total(partial(_q_sums, regime, self.solution.coefficients))
        theta = kept @ solve_normal_equations(kept.T @ gram @ kept, kept.T @ moment, 0)

        def shortened(solution: Solution) -> Solution:
            assert isinstance(solution, QSolution)
            decision, *losses = solution.regime.steps
            if isinstance(decision, CareGiven):
                return solution
            steps = [replace(decisions(solution.regime)[0], rule=partial(chosen_arms, solution, 0)), *losses]
            return replace(
                solution, regime=Regime(steps, propensities), coefficients=[theta, *solution.coefficients[1:]]
            )

        regimes = [replace(old, solution=shortened(old.solution), propensities=propensities) for old in self.regimes]
        return replace(self, regimes=regimes, solution=shortened(self.solution), propensities=propensities)


def _is_imputed(block: Block) -> np.ndarray:
    return (block.supervised_weight == 0) * 1.0


def _kept(design: OrthonormalDesign, columns: Collection[str]) -> np.ndarray:
    """Return a basis of the orthonormal coefficients that give the columns' terms no part."""
    scores = range(len(design.basis), design.width) if SCORES in columns else ()
    dropped = [*design.design.reading(columns), *scores]
    return np.linalg.qr(np.delete(np.linalg.inv(design.coordinates), dropped, axis=1))[0]


def _q_sums(regime: Regime, coefficients: Sequence[np.ndarray], block: Block) -> tuple:
    return step_sums(Recursion(block, regime, coefficients), regime.steps[0], with_errors=False)


def _logit_sums(coefficients: np.ndarray, kept: np.ndarray, block: Block) -> Sums:
    z, weight = dot(kept.T, block.assignment_design(0)), block.weight * block.eligible(0)
    likelihood, gradient, information = logit_sums(coefficients, z, block.received(0), weight, block.available(0))
    # The odds of an arm mean nothing where it is closed, and this leaves them at 0.
    return likelihood, gradient, information + 1e-9 * np.abs(information).max() * np.eye(len(information))
