"""Choose the next charts to review, by Neyman allocation on what each chart could reveal.

An estimate's variance is a constant plus Σ σ²/p, where σ is the standard deviation of a patient's influence
given all that is known without the chart. For a given number of reviews it is least with p in proportion to σ.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from ssdtr.cohort.patients import Patients
from ssdtr.equations.covariance import Score
from ssdtr.equations.solver import QSolution
from ssdtr.equations.value import Evaluation, row_scores
from ssdtr.fitting.completion import Imputed, UnlabeledRows
from ssdtr.fitting.weighted import Augmented
from ssdtr.imputation.support import Layout, OutcomeUse, Support
from ssdtr.planning.precision import default_evaluation

# This share of a wave is spread evenly, which bounds the weights where the pilot has misjudged σ.
UNIFORM_SHARE = 0.25
_RULE_DRAWS = 24
_LEAST_RELATIVE_SPREAD = 0.25


@dataclass(frozen=True)
class _VaryingSupport(Support):
    """Support points whose spread is linear in the prediction, as it is for costs."""

    centres: np.ndarray
    trends: np.ndarray

    def points(self, means: np.ndarray, real: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        relative = np.maximum(1 + self.trends[:, None] * (means - self.centres[:, None]), _LEAST_RELATIVE_SPREAD)
        return Support.points(replace(self, spreads=self.spreads[:, None] * relative), means, real)


def _branching_support(analysis: Augmented, fitted: Support) -> Support:
    """Return support points that also vary the outcomes of which the fit needs only the mean."""
    targets = analysis.outcome_targets()
    y = np.stack([target.values for target in targets])
    layout = Layout.plan(y, [max(use, OutcomeUse.LINEAR) for use in fitted.layout.uses], fitted.layout.categories)
    centres, trends, spreads = np.zeros((3, len(targets)))
    for at, (target, predicted) in enumerate(zip(targets, analysis.held_out(), strict=True)):
        x, errors = predicted[target.train], np.abs(target.values - predicted)[target.train]
        centres[at], trends[at] = x.mean(), _relative_trend(x - x.mean(), errors)
        relative = np.maximum(1 + trends[at] * (x - x.mean()), _LEAST_RELATIVE_SPREAD)
        spreads[at] = fitted.spreads[at] / np.sqrt(np.mean(relative**2))
    return _VaryingSupport(layout, fitted.slopes, spreads, fitted.values, centres, trends)


def _relative_trend(x: np.ndarray, errors: np.ndarray) -> float:
    """Return the slope of the absolute errors on a centred x over their mean, shrunk by 1 − 1/t² towards 0."""
    products = x * (errors - errors.mean())
    if (signal := products.sum() ** 2) <= (noise := len(x) * products.var()):
        return 0.0
    return float((1 - noise / signal) * products.sum() / (x @ x) / errors.mean())


def _plausible_rules(analysis: Augmented, rng: np.random.Generator) -> list[Evaluation]:
    """Draw coefficients from their sampling distribution: the next fit will not learn quite the same rule."""
    solution, basis = analysis.solution, analysis.basis
    root = np.linalg.lstsq(basis, analysis.coefficients.root)[0]
    assert isinstance(solution, QSolution)
    moves = root @ rng.normal(size=(root.shape[1], _RULE_DRAWS // 2))
    slices, evaluations = solution.regime.slices[: solution.regime.n_stages], []
    for move in np.hstack([moves, -moves]).T:
        drawn = list(solution.coefficients)
        drawn[: len(slices)] = [drawn[stage] + move[place] for stage, place in enumerate(slices)]
        evaluations.append(default_evaluation(analysis, replace(solution, coefficients=drawn)))
    return evaluations


def chart_variances(
    analysis: Augmented, influence: Score, rng: np.random.Generator
) -> Iterator[tuple[Patients, np.ndarray]]:
    """Yield the cohort in chunks, with σ² for each coefficient and the value: (estimates, patients).

    A reviewed patient's σ comes from held-out predictions, as if the chart were still unread.
    """
    cohort, unlabeled = analysis.cohort, analysis.sample.unlabeled
    assert isinstance(unlabeled, UnlabeledRows) and isinstance(unlabeled.complete, Imputed)
    complete = replace(unlabeled.complete, support=_branching_support(analysis, unlabeled.complete.support))
    rules = [default_evaluation(analysis, analysis.rule_solution), *_plausible_rules(analysis, rng)]
    n_members, n_points = analysis.sample.total(lambda block: block.weight.sum()), complete.n_points
    chunks = cohort.labeled.chunks(cohort.chunk_size(n_points + 1))
    for patients in chunks + cohort.unlabeled_total(lambda chunk: [chunk], n_points):
        block, (_, mass) = complete(patients), complete.support.points(complete.predictor(patients))
        # A point at which the patient does not belong has its mass, but no influence.
        belongs = np.broadcast_to(block.belongs, block.weight.shape)
        one_hot = np.eye(len(belongs))[:n_points, :, None] * belongs
        at_points = np.stack([influence(block, weight) for weight in one_hot], axis=1)
        variances = _variance(at_points, mass)
        # Who follows the rule decides the value's influence, so its variance is averaged over the rules.
        as_fitted, *by_rule = ((belongs * row_scores(rule, block))[:n_points] / n_members for rule in rules)
        variances[-1] = np.mean([_variance(at_points[-1] - as_fitted + scores, mass) for scores in by_rule], axis=0)
        yield patients, variances


def _variance(at_points: np.ndarray, mass: np.ndarray) -> np.ndarray:
    mean = (mass * at_points).sum(axis=-2, keepdims=True)
    return (mass * (at_points - mean) ** 2).sum(axis=-2)


def allocate(spread: np.ndarray, earlier: np.ndarray, unread: np.ndarray, n: int) -> np.ndarray:
    """Return each patient's chance in this wave if still unread. Over the unread, the chances add up to `n`.

    The overall probability, `earlier` + (1 − `earlier`) × chance, is brought as near to a multiple of `spread`
    as the earlier waves allow.
    """
    if n == unread.sum():
        return np.ones(len(spread))
    # The floor lets a large wave go on to the patients whose charts are expected to reveal nothing.
    spread = np.maximum(spread / (spread.max() or 1.0), 1e-6)

    def chances(log_factor: float) -> np.ndarray:
        return np.clip((np.exp(log_factor) * spread - earlier) / np.maximum(1 - earlier, 1e-12), 0, 1)

    best = chances(brentq(lambda factor: chances(factor)[unread].sum() - n, np.log(earlier.min()) - 1, 15, xtol=1e-12))
    return (1 - UNIFORM_SHARE) * best + UNIFORM_SHARE * n / unread.sum()


def draw(chances: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """Return the positions of exactly `n` patients, by systematic sampling from a shuffled list."""
    order = rng.permutation(len(chances))
    ends = np.cumsum(chances[order])
    return order[np.searchsorted(ends * (n / ends[-1]), rng.random() + np.arange(n))]
