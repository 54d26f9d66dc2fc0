"""Test whether the default fit and the supervised one aim at the same coefficients.

They differ by Σ (1 − R/p) g: the imputed estimating functions of everyone, less those of the labelled, weighted.
Under the stated design of review that has mean 0, unless the surrogates drift between the two groups.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import special

from ssdtr.equations.arrays import total
from ssdtr.equations.covariance import HC0, score_covariance
from ssdtr.equations.sample import Block
from ssdtr.equations.solver import Solution
from ssdtr.equations.steps import decisions
from ssdtr.fitting.analysis import Analysis

LEVEL = 0.01
# A drift mostly shifts the stages' means, so they get this share of the level and the treatment effects the rest.
_ON_MEANS = 0.75


def agreement_pvalue(analysis: Analysis) -> float | None:
    """Return the p value, by Bonferroni's bound over the stages' means and the treatment effects."""
    sample, solution = analysis.sample, analysis.solution
    if not sample.imputed or not analysis.cohort.spec.imputation:
        return None
    regime, inverse = solution.regime, solution.inverse_jacobian(HC0)
    sums = sample.labeled_total(partial(_design_sums, regime.n_stages))
    rows = [inverse[part] for part in regime.slices[: regime.n_stages]]
    means = np.array([design_sum @ part for design_sum, part in zip(sums, rows, strict=True)])
    effects = np.vstack([step.effect_basis @ part for step, part in zip(decisions(regime), rows, strict=True)])
    contrasts = np.vstack([means, effects])
    # The default's equations sum to 0, so the gap is the sum of the supervised ones.
    gaps = contrasts @ sample.supervised_part().total(partial(_supervised_sum, solution))
    if sample.n_clusters or sample.review_estimated or sample.has_partial:
        variances = np.diag(score_covariance(sample, partial(_imbalance, solution, contrasts), HC0).total)
    else:
        variances = sample.labeled_total(partial(_squared_imbalance, solution, contrasts))
        if analysis.cohort.spec.review is None and not sample.has_nothing_to_review:
            # With heavy tails the labelled may hold none of the extremes, which the unlabelled do show.
            squares = ((contrasts @ analysis.covariance_of_scores.unlabeled) * contrasts).sum(axis=1)
            variances = np.maximum(variances, squares / analysis.review.share)
    # An effect that is 0 by construction has only rounding error on both sides.
    real = variances > 1e-20 * (contrasts**2).sum(axis=1) * (variances / (contrasts**2).sum(axis=1)).max()
    z = np.divide(np.abs(gaps), np.sqrt(variances), out=np.zeros_like(gaps), where=real)
    tails = 2 * special.stdtr(analysis.cohort.n_groups - 1, -z)
    bounds = (
        tails[: len(means)].min() * len(means) / _ON_MEANS,
        tails[len(means) :].min() * len(effects) / (1 - _ON_MEANS),
    )
    return float(min(*bounds, 1.0))


def _design_sums(n_stages: int, block: Block) -> tuple[np.ndarray, ...]:
    return tuple(total(block.design(stage), block.supervised_weight) for stage in range(n_stages))


def _supervised_sum(solution: Solution, block: Block) -> np.ndarray:
    return solution.scores(HC0, block, block.supervised_weight).sum(axis=1)


def _imbalance(solution: Solution, contrasts: np.ndarray, block: Block, weight: np.ndarray) -> np.ndarray:
    return contrasts @ solution.scores(HC0, block, weight - block.supervised_weight)


def _squared_imbalance(solution: Solution, contrasts: np.ndarray, block: Block) -> np.ndarray:
    """Dividing by 1 − p lets the labelled stand in for the unlabelled patients' squares, which saves a pass."""
    unreviewed = 1 - 1 / block.stands_for
    return _imbalance(solution, contrasts, block, block.weight) ** 2 @ (1 / np.maximum(unreviewed, 1e-9))


def agreement_warnings(pvalue: float | None) -> list[str]:
    if pvalue is None or pvalue >= LEVEL:
        return []
    return [
        f"This fit and the supervised one disagree by more than chance (p = {pvalue:.2g}). The surrogates may have "
        "been recorded differently for the unreviewed patients, or review may not be as random as stated. Look at the "
        'balance in fit.diagnostics(). If only the surrogates are at fault, method="supervised" is still right.'
    ]
