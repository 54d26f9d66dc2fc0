"""What each ``cov_type`` means, and the covariance of a sum of patients' scores under it.

``"HC0"``
    The sandwich A⁻¹ (Σ s s') A⁻ᵀ, where s is the sum of a patient's, or a cluster's, estimating functions.
``"HC3"``
    The same with three corrections for few labelled patients, which docs/methods.md derives.

    1. Each s becomes the change that deleting its patient or cluster would make (`jackknife.py`).
    2. Where a bounded outcome's imputer shows few errors, their variance takes the form of a score interval.
    3. The doubly robust value takes no credit for having estimated its propensities.
``"paper"``
    The sandwich of the reviewed patients' corrections alone, as if the unlabelled sample were infinite.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ssdtr.equations.jackknife import cluster_sizes, undo_leverage
from ssdtr.equations.sample import Block, Sample

# The count at which the two forms weigh the same: the usual least for a normal approximation.
_FEW_ERRORS = 5.0
_WILSON_ERRORS = 1.96**2 / 4
# No prediction counts as surer than this.
_SUREST = 0.002

# Takes a block and its rows' weights; returns (quantities, patients).
Score = Callable[[Block, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class CovarianceType:
    """One choice of ``cov_type=``. The equations ask it what to do, and never test its name.

    Attributes
    ----------
    small_sample : bool
        Whether the corrections for few labelled patients apply.
    infinite_unlabeled : bool
        Whether the unlabelled sample counts as infinite, so that only the labelled patients vary.
    """

    name: str
    small_sample: bool = False
    infinite_unlabeled: bool = False


HC3 = CovarianceType("HC3", small_sample=True)
HC0 = CovarianceType("HC0")
PAPER = CovarianceType("paper", infinite_unlabeled=True)
COV_TYPES = {cov_type.name: cov_type for cov_type in (HC3, HC0, PAPER)}


@dataclass(frozen=True)
class ScoreCovariance:
    """A covariance, and the part of it that the unlabelled patients bring (0 with clusters)."""

    total: np.ndarray
    unlabeled: np.ndarray


def score_covariance(sample: Sample, score: Score, cov_type: CovarianceType) -> ScoreCovariance:
    """Sum the outer products of the patients' scores, or of the clusters' sums of them.

    Under ``"paper"`` the unlabelled sample counts as infinite, so only the labelled patients'
    corrections vary. An estimated review model adds its own influence to every patient's score.
    """
    if cov_type.infinite_unlabeled:
        sample, score = sample if sample.has_partial else sample.only_labeled(), partial(_correction_only, score)
    elif sample.review_estimated:
        slope = (sample if sample.has_partial else sample.only_labeled()).total(partial(_review_slope, score))
        effect = np.linalg.solve(sample.total(_review_information), slope.T).T
        score = partial(_with_review, score, effect)
    changes = [_few_errors(sample, score, stage) for stage in (sample.bounded if cov_type.small_sample else ())]
    if sample.n_clusters:
        by_cluster, sizes = sample.total(partial(_cluster_sums, score, sample.n_clusters))
        if cov_type.small_sample:
            by_cluster = by_cluster * undo_leverage(sizes / sizes.sum())
        total = _changed(by_cluster @ by_cluster.T, changes)
        return ScoreCovariance(total, np.zeros_like(total))
    labeled = sample.labeled_total(partial(_squares, score))
    unlabeled = 0 * labeled if sample.unlabeled is None else sample.unlabeled_total(partial(_squares, score))
    return ScoreCovariance(_changed(labeled + unlabeled, changes), unlabeled)


def _changed(sandwich: np.ndarray, changes: Sequence[tuple[Any, Any]]) -> np.ndarray:
    """Add and remove parts of a covariance. Nothing is removed if a contrast would be left with a negative variance."""
    for added, removed in changes:
        sandwich = sandwich + added
        scale = np.sqrt(np.diag(sandwich)) + 1e-150
        if np.linalg.eigvalsh((sandwich - removed) / np.outer(scale, scale))[0] > -1e-9:
            sandwich = sandwich - removed
    return sandwich


def _few_errors(sample: Sample, score: Score, stage: int) -> tuple[Any, Any]:
    """Return what to add to the covariance, and what to remove, for having seen few of an imputer's errors.

    The sandwich puts all the variance on the patients who happened to be misclassified, and has none if
    nobody was. A score interval spreads the error rate over everyone, and Wilson's has the variance of
    z²/4 errors when none is seen. So the sandwich moves towards the first as the errors become few, and
    their number counts as at least the second.

    The errors that are not spread evenly go in proportion to μ (1 − μ) of each prediction μ. The noise of
    censoring can pass for errors that were seen, so a censored time always gets Wilson's on top.
    """
    bounds = sample.bounded[stage]

    def sums(block: Block) -> tuple[Any, ...]:
        raised = block.with_reward_raised(stage, 1.0)
        move = score(raised, block.weight) - score(block, block.weight)
        errors = (block.review_weight * block.reward(stage)).sum(axis=0) / block.stands_for
        predicted = np.clip((block.reward(stage)[-1] - errors) / bounds.most, _SUREST, 1 - _SUREST)
        doubt = predicted * (1 - predicted)
        # Only the share of a patient's weight that stands for others rests on the imputer.
        others = np.maximum(block.stands_for - 1, 0) * (raised.reward(stage) - block.reward(stage))[-1]
        move, stake = move * np.sqrt(others / block.stands_for), others * block.stands_for
        totals = stake @ errors**2, stake @ doubt, stake.sum(), stake @ stake
        return (move * errors**2) @ move.T, move @ move.T, (move * doubt) @ move.T, *totals

    as_seen, evenly, by_doubt, squares, doubts, stakes, squared_stakes = sample.labeled_total(sums)
    if not stakes:
        return 0.0, 0.0
    # With unequal weights the errors are counted on Kish's effective number of patients.
    per_error = bounds.squared_error * squared_stakes / stakes
    n_errors = squares / per_error
    pooling = _FEW_ERRORS / (_FEW_ERRORS + n_errors)
    unseen = _WILSON_ERRORS if bounds.censored else max(_WILSON_ERRORS - n_errors, 0.0)
    as_expected = bounds.even_share * evenly / stakes + (1 - bounds.even_share) * by_doubt / doubts
    return (pooling * n_errors + unseen) * per_error * as_expected, pooling * as_seen


def _squares(score: Score, block: Block) -> np.ndarray:
    scores = score(block, block.weight)
    return scores @ scores.T


def _cluster_sums(score: Score, n_clusters: int, block: Block) -> tuple[np.ndarray, np.ndarray]:
    assert block.cluster is not None
    sums = np.stack([np.bincount(block.cluster, row, n_clusters) for row in score(block, block.weight)])
    return sums, cluster_sizes(n_clusters, block)


def _correction_only(score: Score, block: Block, weight: np.ndarray) -> np.ndarray:
    return score(block, block.review_weight)


def _review_slope(score: Score, block: Block) -> np.ndarray:
    design, probability = block.review_model()
    return -score(block, block.review_weight) @ (design * (1 - probability)).T


def _review_information(block: Block) -> np.ndarray:
    design, probability = block.review_model()
    return (design * probability * (1 - probability)) @ design.T


def _with_review(score: Score, effect: np.ndarray, block: Block, weight: np.ndarray) -> np.ndarray:
    design, probability = block.review_model()
    return score(block, weight) + (effect @ design) * (block.labeled - probability)
