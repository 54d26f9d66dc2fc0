"""Split each estimate's variance into what more reviews would lower, and what only a larger cohort would.

A patient's influence is g + (R/p) e, where the imputer predicts g and only the chart shows e. With n reviews
among m patients the variance is therefore b/n + c/m, plus a small-sample correction a/n².
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ssdtr.cohort.blocks import Rows
from ssdtr.cohort.patients import Patients
from ssdtr.equations.covariance import Score, score_covariance
from ssdtr.equations.sample import Block
from ssdtr.equations.solver import Solution
from ssdtr.equations.value import DEFAULT_TRIM, Evaluation, Influence
from ssdtr.fitting.analysis import Analysis


def default_evaluation(analysis: Analysis, solution: Solution) -> Evaluation:
    return Evaluation(solution, analysis.propensities, "dr", DEFAULT_TRIM)


def always_zero(analysis: Analysis) -> np.ndarray:
    """Return which estimates are 0 by construction of the model, so that their variance is only rounding error."""
    return np.append(analysis.coefficients.values == 0, False)


def joint_influence(analysis: Analysis) -> Score:
    """Return the patients' influence on each coefficient, in the user's units, and last on the rule's value."""
    solution, cov_type = analysis.solution, analysis.options.cov_type
    regime = analysis.rule_solution.regime
    under_rule = solution if analysis.learner is None else analysis.solve(analysis.sample, regime)
    ((value, _),) = analysis.values(analysis.sample, [default_evaluation(analysis, under_rule)])
    bread = analysis.basis @ solution.inverse_jacobian(cov_type)
    return partial(_stacked, bread, partial(solution.scores, cov_type), value.influence)


def _stacked(bread: np.ndarray, scores: Score, value: Influence, block: Block, weight: np.ndarray) -> np.ndarray:
    return np.vstack([bread @ scores(block, weight), value(block, weight)])


@dataclass(frozen=True)
class Variances:
    """The variances of the coefficients and the value, and the terms that they are sums of.

    A unit is a wholly or partly reviewed patient, or with clusters any cluster.

    Attributes
    ----------
    total, predictable : (estimates,)
        The variance, and its part c/m.
    review_terms : (estimates, units)
        Each unit's term in b/n.
    total_terms : (estimates, units)
        Each unit's term in the variance. Without clusters, the unreviewed patients' terms are left out.
    predictable_error : (estimates,)
        The standard error of `predictable`, where patients are independent.
    unseen : (estimates,)
        What the covariance adds for imputation errors that no patient showed, where patients are independent.
    revealed : (estimates, labelled patients)
        The squares of e/p.
    whole_clusters : bool
        Whether every cluster was reviewed either whole or not at all.
    """

    total: np.ndarray
    predictable: np.ndarray
    review_terms: np.ndarray
    total_terms: np.ndarray
    predictable_error: np.ndarray
    unseen: np.ndarray
    revealed: np.ndarray
    whole_clusters: bool = False


def split_variances(analysis: Analysis, influence: Score) -> Variances:
    """Split the variances that `analysis` reports, given its `joint_influence`."""
    cohort, sample = analysis.cohort, analysis.sample
    covariance = score_covariance(sample, influence, analysis.options.cov_type)
    total = np.diag(covariance.total)
    blocks = list(sample.labeled) + (sample.unlabeled_total(_if_partly_reviewed) if sample.has_partial else [])
    whole = np.hstack([influence(block, block.weight) for block in blocks])
    revealed = np.hstack([influence(block, block.review_weight) for block in blocks])
    squares = revealed[:, : cohort.labeled.size] ** 2
    if not cohort.n_clusters:
        unreviewed = np.diag(covariance.unlabeled) - (whole[:, cohort.labeled.size :] ** 2).sum(axis=1)
        predictable = np.clip(unreviewed + ((whole - revealed) ** 2).sum(axis=1), 0, total)
        fourth = 0 if sample.unlabeled is None else sample.unlabeled_total(partial(_fourth_powers, influence))
        error = np.sqrt(fourth + 4 * (((whole - revealed) * revealed) ** 2).sum(axis=1))
        return Variances(
            total, predictable, revealed**2, whole**2, error, total - unreviewed - (whole**2).sum(axis=1), squares
        )

    def by_cluster(terms: np.ndarray) -> np.ndarray:
        cluster = np.concatenate([np.asarray(block.cluster) for block in blocks])
        return _cluster_sums(terms, cluster, cohort.n_clusters)

    sums = sample.total(partial(_influence_by_cluster, influence, cohort.n_clusters))
    # The clusters with a labelled patient are numbered first.
    mixed = cohort.unlabeled_total(partial(_unread_in_first_clusters, cohort.n_groups)) if cohort.sources else 0
    if mixed:
        # Errors that a cluster's patients share do not average out with more reviews, so they count towards c.
        review_terms = by_cluster(revealed**2)
        predictable = total - review_terms.sum(axis=1)
    else:
        review_terms = by_cluster(revealed) ** 2
        predictable = ((sums - by_cluster(revealed)) ** 2).sum(axis=1)
    return Variances(
        total, np.clip(predictable, 0, total), review_terms, sums**2, 0 * total, 0 * total, squares, not mixed
    )


def _if_partly_reviewed(block: Rows) -> list[Block]:
    return [] if block.patients.partly_reviewed is None else [block]


def _unread_in_first_clusters(n_clusters: int, patients: Patients) -> int:
    assert patients.cluster is not None
    return int(((patients.cluster < n_clusters) & ~patients.nothing_to_review).sum())


def _fourth_powers(influence: Score, block: Block) -> np.ndarray:
    return (influence(block, block.weight) ** 4).sum(axis=1)


def _influence_by_cluster(influence: Score, n_clusters: int, block: Block) -> np.ndarray:
    assert block.cluster is not None
    return _cluster_sums(influence(block, block.weight), block.cluster, n_clusters)


def _cluster_sums(terms: np.ndarray, cluster: np.ndarray, n_clusters: int) -> np.ndarray:
    return np.stack([np.bincount(cluster, row, n_clusters) for row in terms])
