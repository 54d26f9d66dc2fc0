"""The value of a regime, and each patient's influence on it.

A value is the weighted mean of what the first step passes back. The plug-in takes the steps as they were solved. The
doubly robust value takes each as a `Weighted` step, and inverse weighting does so without the regressions.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from ssdtr.equations.arrays import pick, times, total
from ssdtr.equations.covariance import CovarianceType, ScoreCovariance, score_covariance
from ssdtr.equations.propensity import Propensities
from ssdtr.equations.recursion import CENSORED, Derivatives, Differentiator, Recursion, Regime
from ssdtr.equations.sample import Block, Sample
from ssdtr.equations.solver import Solution, recursion_of
from ssdtr.equations.steps import Weighted, WeightedDecision, decisions

ESTIMATORS = ("dr", "ipw", "plugin")
DEFAULT_TRIM = 0.01
# An arm is rare for a patient if its probability is below this over the number of arms.
RARE_ARM = 0.1

# Takes a block and its rows' weights; returns each patient's influence.
Influence = Callable[[Any, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Estimate:
    """A number with its influence function."""

    value: float
    influence: Influence


class Everyone:
    """The patients among whom a value is a mean. A subset overrides `members`."""

    def members(self, block: Block, arm: int | None = None) -> np.ndarray:
        """Return 1 for the members, or for those who would be members had their first treatment been `arm`."""
        return np.ones((1, 1))

    def reach(self, recursion: Recursion) -> np.ndarray:
        """Return how much each row's outcome counts."""
        return self.members(recursion.block)

    def scores(self, recursion: Recursion) -> np.ndarray:
        return times(self.reach(recursion), recursion.total())

    def add_scores(self, gradient: Differentiator) -> None:
        """Add the derivative of the weighted sum of `scores`."""
        gradient.add_passed_back(
            gradient.recursion.regime.order, times(self.reach(gradient.recursion), gradient.block.weight)
        )


@dataclass(frozen=True)
class Evaluation:
    """Everything that decides a row's score.

    Attributes
    ----------
    bandwidths : sequence of float
        They smooth each learned rule where it is differentiated; 0 leaves a stage's rule as fixed.
    cross_validated : bool
        Whether the rules that were learned are the target, so that their choices carry no error.
    """

    solution: Solution
    propensities: Propensities
    estimator: str
    trim: float
    bandwidths: Sequence[float] = ()
    cross_validated: bool = False
    among: Everyone = field(default_factory=Everyone)

    @cached_property
    def regime(self) -> Regime:
        if self.estimator == "plugin":
            return self.solution.regime
        steps: list[Any] = [step.in_value(self.trim, self.estimator == "dr") for step in self.solution.regime.steps]
        for stage, bandwidth in enumerate(self.bandwidths):
            steps[stage] = replace(steps[stage], bandwidth=bandwidth)
        return Regime(steps, self.propensities)

    @property
    def weighted_steps(self) -> list[Weighted]:
        """The steps whose inverse weights are in the score, by their numbers."""
        steps = self.regime.steps if self.estimator != "plugin" else ()
        return [step for step in steps if isinstance(step, Weighted)]

    def recursion(self, block: Block) -> Recursion:
        return Recursion(block, self.regime, self.solution.coefficients)


def row_scores(evaluation: Evaluation, block: Block) -> np.ndarray:
    return evaluation.among.scores(evaluation.recursion(block))


def chances_by_arm(propensities: Propensities, block: Block, stage: int) -> np.ndarray:
    """Return each arm's probability, fitted or known: (arms, points, patients)."""
    chances = propensities.of_every_arm(block, stage) if stage in propensities.models else block.known_by_arm(stage)
    assert chances is not None
    return chances


def arm_scores(evaluation: Evaluation, block: Block, stage: int) -> np.ndarray:
    """Return each arm's doubly robust score at a stage, with the regime followed after it: (arms, points, patients).

    The scores are 0 for patients who do not face the decision, and the others also stand for those who
    were lost before it. Sum them with `block.weight`.
    """
    recursion, step, solution = evaluation.recursion(block), evaluation.regime.steps[stage], evaluation.solution
    assert isinstance(step, WeightedDecision)
    gains = step.gains(recursion)
    received = block.received(stage) == np.arange(len(gains))[:, None, None]
    scores = recursion.fitted(step) + gains + received * step.inverse(recursion) * recursion.residual(step)
    staying = decisions(solution.regime)[stage].staying(recursion_of(solution, block))
    return reduce(np.multiply, staying, scores * block.eligible(stage))


def with_bandwidths(evaluation: Evaluation, sample: Sample) -> Evaluation:
    """Set each learned rule's bandwidth to the size of its contrasts times n^(−1/5) / 2.

    Contrasts that happen to be smaller than their own noise count as that large, or the slope would explode.
    """
    steps = decisions(evaluation.solution.regime)
    if evaluation.cross_validated or evaluation.estimator == "plugin" or all(step.rule for step in steps):
        return evaluation

    def sums(block: Block) -> np.ndarray:
        recursion, by_stage = recursion_of(evaluation.solution, block), []
        for step in steps:
            facing = block.head_count * block.eligible(step.stage)
            noise = len(step.effect_basis) * recursion.residual(step) ** 2
            by_stage.append([(facing * terms).sum() for terms in (4 * step.gains(recursion).var(axis=0), noise, 1.0)])
        return np.array(by_stage)

    squares, noise, counts = sample.labeled_total(sums).T
    widths = 0.5 * np.sqrt(np.maximum(squares, noise / counts) / counts) * counts**-0.2
    # Effects that are 0 by construction give the same rule in every sample.
    widths[squares == 0] = 0.0
    return replace(evaluation, bandwidths=[0.0 if step.rule else w for w, step in zip(widths, steps, strict=True)])


@dataclass(frozen=True)
class ValueSums:
    """Sums over patients: of weights, of scores, and of the scores' derivatives.

    `counts` holds, by plain counting: trimmed probabilities, probabilities in all, and over the labelled
    patients the final weights and their squares. `overlap` has by stage the weight of the regime's followers so far
    for whom its arm is rare, and that of them all. A learned rule rests on every open arm.
    """

    weight: float
    score: float
    derivatives: Derivatives
    counts: np.ndarray
    overlap: np.ndarray

    def __add__(self, other: ValueSums) -> ValueSums:
        return ValueSums(
            *(mine + theirs for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True))
        )


def value_sums(evaluation: Evaluation, block: Block) -> ValueSums:
    recursion, among = evaluation.recursion(block), evaluation.among
    gradient, regime, followers = Differentiator(recursion, total), recursion.regime, among.reach(recursion)
    among.add_scores(gradient)
    counts, overlap, counted = np.zeros(4), np.zeros((regime.n_stages, 2)), block.head_count * (followers > 0)
    for step in regime.order if evaluation.estimator != "plugin" else ():
        assert isinstance(step, Weighted)
        facing = counted * block.eligible(step.number)
        counts[:2] += (facing * step.trimmed(recursion)).sum(), facing.sum()
        if isinstance(step, WeightedDecision) and step.number in regime.propensities.models:
            chances, reaching = regime.propensities.of_every_arm(block, step.number), facing * followers
            is_rare = (chances < RARE_ARM / len(chances)) & block.available(step.number)
            is_rare = pick(is_rare, step.arm(recursion)) if step.rule else is_rare.any(axis=0)
            overlap[step.stage] = (reaching * is_rare).sum(), reaching.sum()
        # Those who died before a censored horizon were not lost.
        if step.moment != CENSORED:
            followers = followers * step.follows(recursion)
    if block.labeled:
        counts[2:] = (block.head_count * followers).sum(), (block.head_count * followers**2).sum()
    weight, score = ((block.weight * terms).sum() for terms in (among.members(block), among.scores(recursion)))
    return ValueSums(weight, score, gradient.derivatives, counts, overlap)


def nuisance_influence(
    evaluation: Evaluation, sums: ValueSums, cov_type: CovarianceType
) -> tuple[Influence, Influence]:
    """Return the influence on the mean score that comes through the Q functions, and through the propensities."""
    on_scores = sums.derivatives.regressions @ evaluation.solution.inverse_jacobian(cov_type) / sums.weight
    # Estimating right propensities only lowers the doubly robust variance, and by less than the sandwich
    # says in small samples, so the default takes no credit for it.
    credited = {} if cov_type.small_sample and evaluation.estimator == "dr" else sums.derivatives.logits
    propensities = evaluation.regime.propensities
    on_logits = propensities.adjustments({step: gradient / sums.weight for step, gradient in credited.items()})
    return partial(_through_q, evaluation.solution, cov_type, on_scores), partial(propensities.influence, on_logits)


def _through_q(
    solution: Solution, cov_type: CovarianceType, slope: np.ndarray, block: Block, weight: np.ndarray
) -> np.ndarray:
    return slope @ solution.scores(cov_type, block, weight)


def mean_influence(
    score: Callable[[Any], np.ndarray],
    mean: float,
    weight_sum: float,
    block: Block,
    weight: np.ndarray,
    among: Everyone | None = None,
) -> np.ndarray:
    """Return each patient's direct influence on a weighted mean of row scores, which are 0 outside a subset."""
    return (weight * (score(block) - mean * (among or Everyone()).members(block))).sum(axis=0) / weight_sum


def summed(parts: Sequence[Influence], block: Block, weight: np.ndarray) -> np.ndarray:
    return np.sum([part(block, weight) for part in parts], axis=0)


def estimate_values(
    sample: Sample, evaluations: Sequence[Evaluation], cov_type: CovarianceType
) -> list[tuple[Estimate, ValueSums]]:
    """Average the scores over the weighted rows, in one pass. A learned rule is fixed unless it has a bandwidth."""
    results = []
    for evaluation, sums in zip(evaluations, sample.totals([partial(value_sums, e) for e in evaluations]), strict=True):
        value = sums.score / sums.weight
        direct = partial(mean_influence, partial(row_scores, evaluation), value, sums.weight, among=evaluation.among)
        influence = partial(summed, [direct, *nuisance_influence(evaluation, sums, cov_type)])
        results.append((Estimate(value, influence), sums))
    return results


def joint_covariance(sample: Sample, estimates: Sequence[Estimate], cov_type: CovarianceType) -> ScoreCovariance:
    return score_covariance(sample, partial(_stacked, [estimate.influence for estimate in estimates]), cov_type)


def _stacked(influences: Sequence[Influence], block: Block, weight: np.ndarray) -> np.ndarray:
    return np.stack([influence(block, weight) for influence in influences])
