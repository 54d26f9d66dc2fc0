"""The paper's semi-supervised value (its section 4.2): impute ω2, ω2·Y1 and ω2·Y2, refit, project."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ssdtr.equations.covariance import CovarianceType
from ssdtr.equations.sample import Block, Sample
from ssdtr.equations.value import (
    Estimate,
    Evaluation,
    Influence,
    ValueSums,
    nuisance_influence,
    row_scores,
    summed,
    value_sums,
    with_bandwidths,
)
from ssdtr.refit.equations import Predictions, RefitSolution, best_without_outcome


def weighted_outcomes(evaluation: Evaluation, block: Block) -> np.ndarray:
    """Return ω2, ω2·Y1 and ω2·Y2 for labelled patients."""
    recursion = evaluation.recursion(block)
    omega = (evaluation.weighted_steps[0].follows(recursion) * evaluation.weighted_steps[1].follows(recursion))[0]
    return np.stack([omega, omega * block.reward(0)[0], omega * block.reward(1)[0]])


def second_inverse(evaluation: Evaluation, block: Block) -> np.ndarray:
    """Return 1/π2 of the arm received, for labelled patients: the one factor of ω2 that hangs on Y1."""
    return evaluation.weighted_steps[1].inverse(evaluation.recursion(block))[0]


def _imputed_targets(
    evaluation: Evaluation, imputed: Predictions, predict_inverse: Predictions, block: Block
) -> np.ndarray:
    """Impute Y1, ω2, ω2·Y1 and ω2·Y2, the last three as products around the part of ω2 that is known.

    ω2 is 0 for most patients by a rule that no learner should have to find: learned whole, it leaves
    the value less precise than the supervised one.
    """
    recursion, (y1, y2) = evaluation.recursion(block), imputed(block)[:2]
    known = evaluation.weighted_steps[0].follows(recursion) * (
        evaluation.regime.steps[1].arm(recursion) == block.received(1)
    )
    omega = known[0] * predict_inverse(block)[0]
    return np.stack([y1, omega, omega * y1, omega * y2])


@dataclass(frozen=True)
class _LinearScore:
    """A score that is linear in some imputed targets: constant + Σ slope · target.

    Each target's correction is a constant, which makes the labelled residuals sum to 0 against its slope.
    """

    parts: Callable[[Block], tuple[np.ndarray, np.ndarray]]
    predict: Predictions
    targets: Callable[[Block], np.ndarray]

    def estimate(self, sample: Sample, cov_type: CovarianceType) -> Estimate:
        def labeled_sums(block: Block) -> tuple[np.ndarray, np.ndarray, float]:
            slopes = self.parts(block)[1] * block.weight[0]
            errors = self.targets(block) - self.predict(block)
            return (slopes * errors).sum(axis=1), slopes.sum(axis=1), block.weight.sum()

        moments, masses, n = sample.labeled_total(labeled_sums)
        # A target that the score does not read, as under inverse weighting, has slopes of 0.
        corrections = np.divide(moments, masses, out=np.zeros_like(moments), where=masses != 0)[:, None]

        def score(block: Block) -> np.ndarray:
            constant, slopes = self.parts(block)
            return constant + (slopes * (self.predict(block) + corrections)).sum(axis=0)

        score_sum, slope_sums, count = sample.unlabeled_total(
            lambda block: (score(block) @ block.weight[0], self.parts(block)[1] @ block.weight[0], block.weight.sum())
        )
        value = score_sum / count
        # The paper takes each slope to have the same mean in both samples.
        exact = np.divide(slope_sums / count, masses, out=np.full_like(masses, 1 / n), where=masses != 0)
        reach = np.full_like(masses, 1 / n) if cov_type.infinite_unlabeled else exact

        def influence(block: Block, weight: np.ndarray) -> np.ndarray:
            if not block.labeled:
                return weight[0] * (score(block) - value) / count
            residuals = self.targets(block) - self.predict(block) - corrections
            return weight[0] * (reach @ (self.parts(block)[1] * residuals))

        return Estimate(value, influence)


def _parts(evaluation: Evaluation, solution: RefitSolution, block: Block) -> tuple[np.ndarray, np.ndarray]:
    """Return the score's constant, and its slopes on Y1, ω2, ω2·Y1 and ω2·Y2."""
    recursion, one = evaluation.recursion(block), np.ones(block.size)
    omega = evaluation.weighted_steps[0].follows(recursion)[0]
    if evaluation.estimator == "ipw":
        return 0 * one, np.stack([omega, 0 * one, 0 * one, one])
    beta, q1 = solution.outcome_slope, evaluation.regime.steps[0].expected(recursion)[0]
    q2 = best_without_outcome(solution.refitted.imputations, recursion)
    return q1 + omega * (q2 - q1), np.stack([(1 + beta) * omega, -q2, -beta * one, one])


def _if_labeled(influence: Influence, block: Block, weight: np.ndarray) -> np.ndarray:
    return influence(block, weight) if block.labeled else np.zeros(block.size)


def estimate_refit_value(
    sample: Sample, evaluation: Evaluation, predict_inverse: Predictions | None, cov_type: CovarianceType
) -> tuple[Estimate, ValueSums]:
    """Estimate the value on the unlabelled patients. The plug-in needs no `predict_inverse`."""
    solution = evaluation.solution
    assert isinstance(solution, RefitSolution)
    evaluation, imputed = with_bandwidths(evaluation, sample), solution.refitted.imputations.predict
    if predict_inverse is None:
        sums = sample.unlabeled_total(partial(value_sums, evaluation))
        score = _LinearScore(
            lambda block: (row_scores(evaluation, block)[0], np.zeros((0, block.size))),
            lambda block: np.zeros((0, block.size)),
            lambda block: np.zeros((0, block.size)),
        )
    else:
        # Theorem 3: the derivatives are those of the supervised score.
        sums = sample.labeled_total(partial(value_sums, evaluation))
        score = _LinearScore(
            partial(_parts, evaluation, solution),
            partial(_imputed_targets, evaluation, imputed, predict_inverse),
            lambda block: np.concatenate([block.reward(0), weighted_outcomes(evaluation, block)]),
        )
    direct = score.estimate(sample, cov_type)
    through_q, through_propensities = nuisance_influence(evaluation, sums, cov_type)
    parts: list[Influence] = [direct.influence, through_q, partial(_if_labeled, through_propensities)]
    return Estimate(direct.value, partial(summed, parts)), sums


def estimate_refit_observed(sample: Sample, imputed: Predictions, cov_type: CovarianceType) -> Estimate:
    """Estimate the mean of Y1 + Y2 under the care that was actually given."""
    score = _LinearScore(
        lambda block: (np.zeros(block.size), np.ones((2, block.size))),
        lambda block: imputed(block)[:2],
        lambda block: np.concatenate([block.reward(0), block.reward(1)]),
    )
    return score.estimate(sample, cov_type)
