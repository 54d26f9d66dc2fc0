"""Test Q-learning's treatment effects against those of dWOLS. They have the same target if the Q model is right."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from ssdtr.cohort.stages import LearnedStage
from ssdtr.equations.arrays import total
from ssdtr.equations.covariance import HC3, score_covariance
from ssdtr.equations.sample import Block
from ssdtr.equations.solver import Solution
from ssdtr.equations.steps import BalancedDecision, decisions, with_kind
from ssdtr.fitting.analysis import Analysis

_LEVEL = 0.01


def confounding_warnings(analysis: Analysis) -> Iterator[str]:
    """Yield a warning for each stage at which the two differ clearly, and by enough to matter.

    `analysis` is the supervised one. It has ample power, and costs no pass over the unlabelled patients.
    """
    cohort = analysis.cohort
    wider = [at for at, stage in enumerate(cohort.designs.stages) if _has_more_in_propensity(stage)]
    # Under randomisation the two can differ as well, if the effect is not linear, but neither is confounded.
    stages = [at for at in wider if not cohort.spec.balanced and _depends_on_history(analysis, at)]
    if not stages:
        return
    plain = analysis.solution
    regime = replace(with_kind(plain.regime, BalancedDecision), propensities=analysis.propensities)
    balanced = analysis.solve(analysis.sample, regime)
    covariance = score_covariance(analysis.sample, partial(_influences, plain, balanced), HC3).total
    for at in stages:
        basis, part, width = decisions(plain.regime)[at].effect_basis, plain.regime.slices[at], len(covariance) // 2
        on_plain, on_gap = np.zeros((2, len(basis), 2 * width))
        on_plain[:, part] = on_gap[:, width + part.start : width + part.stop] = basis
        errors = np.sqrt(np.diag(on_plain @ covariance @ on_plain.T))
        gaps = basis @ (plain.coefficients[at] - balanced.coefficients[at])
        statistic = _wald(gaps, on_gap @ covariance @ on_gap.T)
        pvalue = special.fdtrc(len(gaps), cohort.n_groups - 1, statistic / len(gaps))
        if pvalue < _LEVEL / len(stages) and (np.abs(gaps) > errors).any():
            decision, worst = cohort.designs.stages[at].decision, np.argmax(np.abs(gaps) / np.maximum(errors, 1e-300))
            yield (
                f"Stage {at + 1}: the treatment effects look confounded. Among the labelled, weighting by the "
                f"propensity moves {decision.q.names[decision.effects[worst]]} by {-gaps[worst]:+.3g} (p = "
                f"{pvalue:.2g} for all the effects), which it would not if the Q models were right. Use ssdtr.DWOLS, "
                "whose rule needs only one of the two models, or add what is missing to the Q formulas."
            )


def _has_more_in_propensity(stage: LearnedStage) -> bool:
    """Tell whether the Q formula lacks more of the propensity than the search for single terms has already tried."""
    known = {frozenset(term) for term in stage.q.design.formula.terms}
    columns = stage.propensity.design.columns if stage.propensity else ()
    further = [column for column in columns if frozenset(node for node, _ in column.parts) not in known]
    return len(further) > 2 or any(len(column.parts) > 1 for column in further)


def _wald(values: np.ndarray, covariance: np.ndarray) -> float:
    scale = np.maximum(np.sqrt(np.diag(covariance)), 1e-150)
    return float(values / scale @ np.linalg.pinv(covariance / np.outer(scale, scale), rcond=1e-10) @ (values / scale))


def _influences(plain: Solution, balanced: Solution, block: Block, weight: np.ndarray) -> np.ndarray:
    first, second = (fit.inverse_jacobian(HC3) @ fit.scores(HC3, block, weight) for fit in (plain, balanced))
    return np.vstack([first, first - second])


def _depends_on_history(analysis: Analysis, stage: int) -> bool:
    """Test the propensity's coefficients, all but its intercepts, by Wald."""
    model = analysis.propensities.models[stage]
    if model.information is None:
        return True
    # The design is orthonormal on the labelled patients, so their sum of it points along the constant.
    constant = analysis.sample.labeled_total(lambda block: total(block.assignment_design(stage), block.head_count))
    intercepts, values = np.kron(np.eye(len(model.coefficients)), constant), model.coefficients.ravel()
    pull = intercepts @ model.information @ values
    statistic = values @ model.information @ values - pull @ np.linalg.solve(
        intercepts @ model.information @ intercepts.T, pull
    )
    # The information counts each labelled patient as all those that they stand for.
    weights = analysis.review.scale / analysis.review(analysis.cohort.labeled)
    statistic *= weights.sum() / (weights @ weights)
    return bool(special.chdtrc(max(len(values) - len(intercepts), 1), max(statistic, 0.0)) < _LEVEL)
