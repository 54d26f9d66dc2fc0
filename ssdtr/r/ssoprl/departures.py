"""The paper's estimators on plain arrays, with a switch for each place where SSOPRL departs from ssdtr.

Each number is computed with the departures and without them. The difference, added to ssdtr's own number,
must give SSOPRL's. Nothing here calls ssdtr's estimators, so that a fault in those cannot cancel out.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from ssdtr.r.ssoprl.imputations import INVERSE, Imputed
from ssdtr.r.ssoprl.problem import FOLDS, Arrays, Problem, StageArrays
from ssdtr.refit.equations import products

DEPARTURES = {
    "treated only": "Stage 1's influence function has A2·H21 where H21 belongs.",
    "Y2 on X1": "Y2 is refitted on the terms of both stages, where the paper has those of stage 2.",
    "mean Q2": "The semi-supervised influence on Y1's coefficient has the mean of Q2 for each patient's own.",
    "refit by fold": "For standard errors, the refit is done again without each patient's fold.",
    "no first weight": "The imputed second weight leaves out the first weight.",
    "refit on A2": "The value's imputations are refitted on A2, where the paper has a constant.",
    "unlabelled propensity": "The first propensity is fitted again on the unlabelled patients.",
    "stage order": "The coefficients' influence (stage 2 first) meets the value's derivatives (stage 1 first).",
    "scalar information": "One number stands for the inverse information of each propensity model.",
    "row order": "The labelled patients are reordered between two terms of the value's influence.",
    "unit bandwidth": "The rules are smoothed with a bandwidth of 1, the second also as a factor of the first.",
    "second weight": "The second weight's derivative in the first propensity is left out, as in the paper.",
    "Q2 without Y1": "The semi-supervised value's derivatives take Q2 without its term in Y1.",
}

# By "params", "bse", "value" and "value_se".
Numbers = dict[str, np.ndarray]


class Equations:
    """One problem, with the propensities that all its estimators share."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.logits = [_propensity_coefficients(stage) for stage in problem.labeled.stages]

    @cached_property
    def unlabeled_logit(self) -> np.ndarray:
        return _propensity_coefficients(self.problem.unlabeled.stages[0])

    def supervised(self, bandwidths: Sequence[float], departures: Collection[str]) -> Numbers:
        labeled = self.problem.labeled
        (y1, y2), (x1, x2) = labeled.outcomes, _designs(labeled)
        theta2 = np.linalg.solve(x2.T @ x2, x2.T @ y2)
        target = y1 + _design_at_best_arm(labeled.stages[1], theta2) @ theta2
        theta = [np.linalg.solve(x1.T @ x1, x1.T @ target), theta2]
        errors = x1 * (target - x1 @ theta[0])[:, None], x2 * (y2 - x2 @ theta2)[:, None]
        influence = _influence(labeled, theta2, *errors, departures)
        rule = _RuleTerms(labeled, theta, self.logits)
        (q1, q2), (omega1, omega2) = rule.q, np.cumprod(rule.weights, axis=0)
        scores = q1 + omega1 * (y1 - q1 + q2) + omega2 * (y2 - q2)
        on_value = scores - scores.mean() + _nuisance_influence(rule, q2, influence, bandwidths, departures)
        return _numbers(theta, influence, scores.mean(), on_value)

    def semi_supervised(self, imputed: Imputed, bandwidths: Sequence[float], departures: Collection[str]) -> Numbers:
        problem, labeled = self.problem, self.problem.labeled
        errors = products(*labeled.outcomes) - imputed.labeled[:INVERSE]
        everyone = np.ones(labeled.size, dtype=bool)
        means = imputed.unlabeled[:INVERSE] + _refit_corrections(
            labeled, errors, everyone, problem.unlabeled, departures
        )
        theta = _solve_on_unlabeled(problem.unlabeled, means)
        residuals = errors.copy()
        for train, held_out in _refit_splits(problem.fold, departures):
            residuals[:, held_out] -= _refit_corrections(labeled, errors, train, labeled, departures)[:, held_out]
        (r1, r2, r11, r12), (x1, x2), beta = residuals, _designs(labeled), theta[1][0]
        q2 = (_designs(problem.unlabeled)[1] @ theta[1]).mean() if "mean Q2" in departures else x2[:, 1:] @ theta[1][1:]
        second = np.column_stack([r12 - beta * r11 - q2 * r1, x2[:, 1:] * (r2 - beta * r1)[:, None]])
        influence = _influence(labeled, theta[1], x1 * ((1 + beta) * r1)[:, None], second, departures)
        return _numbers(theta, influence, *self._value(theta, influence, imputed, bandwidths, departures))

    def _value(
        self,
        theta: list[np.ndarray],
        influence: list[np.ndarray],
        imputed: Imputed,
        bandwidths: Sequence[float],
        departures: Collection[str],
    ) -> tuple[float, np.ndarray]:
        problem, labeled = self.problem, self.problem.labeled
        rule, (y1, y2) = _RuleTerms(labeled, theta, self.logits), labeled.outcomes
        omega2 = rule.weights[0] * rule.weights[1]
        targets = np.stack([y1, omega2, omega2 * y1, omega2 * y2])
        errors = targets - rule.imputed_targets(imputed.labeled, ())

        def refitted(patients: _RuleTerms, predictions: np.ndarray, train: np.ndarray) -> np.ndarray:
            shares = np.vstack([rule.slopes[:2, train], np.ones((2, train.sum()))])
            weighted = errors[:, train] * shares / shares.mean(axis=1, keepdims=True)
            corrections = np.tile(weighted.mean(axis=1, keepdims=True), patients.arrays.size)
            if "refit on A2" in departures:
                by_arm = [weighted[1:, labeled.stages[1].treated[train] == arm].mean(axis=1) for arm in (0, 1)]
                corrections[1:] = np.array(by_arm)[patients.arrays.stages[1].treated.astype(int)].T
            return patients.imputed_targets(predictions, departures) + corrections

        first = self.unlabeled_logit if "unlabelled propensity" in departures else self.logits[0]
        projected = _RuleTerms(problem.unlabeled, theta, [first, self.logits[1]])
        means = refitted(projected, imputed.unlabeled, np.ones(labeled.size, dtype=bool))
        constant = projected.q[0] + projected.weights[0] * (projected.rest_of_q2 - projected.q[0])
        # SSOPRL sorts the patients by fold, and then treats the sorted rows as if they were not.
        unsorted = np.argsort(np.argsort(problem.fold, kind="stable"))
        residuals = targets.copy()
        for train, held_out in _refit_splits(problem.fold[unsorted], departures):
            residuals[:, held_out] -= refitted(rule, imputed.labeled, train)[:, held_out]
        if "row order" in departures:
            influence = [stage[unsorted] for stage in influence]
        q2 = rule.rest_of_q2 if "Q2 without Y1" in departures else rule.q[1]
        on_value = (rule.slopes * residuals).sum(axis=0) + _nuisance_influence(
            rule, q2, influence, bandwidths, departures
        )
        return (constant + (projected.slopes * means).sum(axis=0)).mean(), on_value


@dataclass(frozen=True)
class _RuleTerms:
    """The Q values, propensities and inverse weights of some patients under a learned rule, by stage."""

    arrays: Arrays
    theta: list[np.ndarray]
    logits: list[np.ndarray]

    @cached_property
    def q(self) -> list[np.ndarray]:
        return [
            _design_at_best_arm(stage, theta) @ theta
            for stage, theta in zip(self.arrays.stages, self.theta, strict=True)
        ]

    @cached_property
    def rest_of_q2(self) -> np.ndarray:
        return self.q[1] - self.theta[1][0] * self.arrays.outcomes[0]

    @cached_property
    def chances(self) -> list[np.ndarray]:
        return [expit(stage.assignment @ logit) for stage, logit in zip(self.arrays.stages, self.logits, strict=True)]

    @cached_property
    def follows(self) -> np.ndarray:
        pairs = zip(self.arrays.stages, self.theta, strict=True)
        return np.array([(stage.contrast(theta) > 0) == stage.treated for stage, theta in pairs])

    @cached_property
    def inverses(self) -> np.ndarray:
        """One over the probability of the arm received."""
        return 1 / np.abs(1 - np.array([stage.treated for stage in self.arrays.stages]) - self.chances)

    @cached_property
    def weights(self) -> np.ndarray:
        return self.follows * self.inverses

    @cached_property
    def slopes(self) -> np.ndarray:
        """The doubly robust score's slopes on Y1, ω2, ω2·Y1 and ω2·Y2."""
        beta, one = self.theta[1][0], np.ones(self.arrays.size)
        return np.stack([(1 + beta) * self.weights[0], -self.rest_of_q2, -beta * one, one])

    def imputed_targets(self, predictions: np.ndarray, departures: Collection[str]) -> np.ndarray:
        omega2 = self.follows[1] * predictions[INVERSE] * (1 if "no first weight" in departures else self.weights[0])
        return np.stack([predictions[0], omega2, omega2 * predictions[0], omega2 * predictions[1]])


def _propensity_coefficients(stage: StageArrays) -> np.ndarray:
    from statsmodels.genmod.families import Binomial
    from statsmodels.genmod.generalized_linear_model import GLM

    return np.asarray(GLM(stage.treated, stage.assignment, Binomial()).fit(tol=1e-11).params)


def _designs(arrays: Arrays) -> list[np.ndarray]:
    return [stage.design(stage.treated) for stage in arrays.stages]


def _design_at_best_arm(stage: StageArrays, theta: np.ndarray) -> np.ndarray:
    return stage.design(stage.contrast(theta) > 0)


def _refit_splits(fold: np.ndarray, departures: Collection[str]) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return pairs of masks: the patients that a refit is trained on, and those that it is applied to."""
    if "refit by fold" in departures:
        return [(fold != number, fold == number) for number in range(FOLDS)]
    return [(fold >= 0, fold >= 0)]


def _independent_columns(x: np.ndarray) -> list[int]:
    """Keep each column that adds to those before it, as R's lm does. That matters if a fold lacks a level."""
    kept: list[int] = []
    for at, length in enumerate(np.linalg.norm(x, axis=0)):
        if abs(np.asarray(np.linalg.qr(x[:, [*kept, at]], mode="r"))[-1, -1]) > 1e-7 * length:
            kept.append(at)
    return kept


def _refit_corrections(
    labeled: Arrays, errors: np.ndarray, train: np.ndarray, to: Arrays, departures: Collection[str]
) -> np.ndarray:
    """Regress the four imputations' errors on the `train` patients, and predict them for others."""
    (x1, x2), (new1, new2) = _designs(labeled), _designs(to)
    both = np.hstack([x1, x2[:, 1:]]), np.hstack([new1, new2[:, 1:]])
    constant = x1[:, :1], new1[:, :1]
    regressors = both, both if "Y2 on X1" in departures else (x2[:, 1:], new2[:, 1:]), constant, constant
    corrections = []
    for (x, new), error in zip(regressors, errors, strict=True):
        kept = _independent_columns(x[train])
        corrections.append(new[:, kept] @ np.linalg.lstsq(x[train][:, kept], error[train], rcond=None)[0])
    return np.stack(corrections)


def _solve_on_unlabeled(unlabeled: Arrays, means: np.ndarray) -> list[np.ndarray]:
    (mu1, mu2, mu11, mu12), (x1, x2) = means, _designs(unlabeled)
    x2[:, 0] = mu1
    gram, moment = x2.T @ x2, x2.T @ mu2
    gram[0, 0], moment[0] = mu11.sum(), mu12.sum()
    theta2 = np.linalg.solve(gram, moment)
    target = (1 + theta2[0]) * mu1 + _design_at_best_arm(unlabeled.stages[1], theta2) @ theta2
    return [np.linalg.solve(x1.T @ x1, x1.T @ target), theta2]


def _influence(
    labeled: Arrays, theta2: np.ndarray, first: np.ndarray, second: np.ndarray, departures: Collection[str]
) -> list[np.ndarray]:
    """Turn each stage's estimating functions into influence on its coefficients."""
    (x1, x2), stage, n = _designs(labeled), labeled.stages[1], labeled.size
    on_second = np.linalg.solve(x2.T @ x2 / n, second.T).T
    carried = stage.design((stage.contrast(theta2) > 0) * (stage.treated if "treated only" in departures else 1))
    return [np.linalg.solve(x1.T @ x1 / n, (first + on_second @ (carried.T @ x1 / n)).T).T, on_second]


def _nuisance_influence(
    rule: _RuleTerms,
    q2: np.ndarray,
    influence: list[np.ndarray],
    bandwidths: Sequence[float],
    departures: Collection[str],
) -> np.ndarray:
    """Return each patient's influence on the value through the coefficients and through the propensities."""
    stages, (y1, y2), n = rule.arrays.stages, rule.arrays.outcomes, rule.arrays.size
    (w1, w2), early, late = rule.weights, y1 - rule.q[0] + q2, y2 - q2
    widths = [1.0, 1.0] if "unit bandwidth" in departures else bandwidths
    sides = [2 * stage.treated - 1 for stage in stages]
    smooth = [expit(sides[at] * stages[at].contrast(rule.theta[at]) / widths[at]) for at in (0, 1)]
    rule_residuals = early + (smooth[1] * rule.inverses[1] if "unit bandwidth" in departures else w2) * late, w1 * late
    weighted = w1 * (early + (0 if "second weight" in departures else w2 * late)), w1 * w2 * late
    gradients, through_propensities = [], np.zeros(n)
    for at, (stage, on_q) in enumerate(zip(stages, (1 - w1, w1 * (1 - w2)), strict=True)):
        gradient = on_q @ _design_at_best_arm(stage, rule.theta[at]) / n
        moved = sides[at] * smooth[at] * (1 - smooth[at]) / widths[at] * rule.inverses[at] * rule_residuals[at]
        gradient[stage.main.shape[1] :] += moved @ stage.tailoring / n
        gradients.append(gradient)
        z, chance = stage.assignment, rule.chances[at]
        scores, variance = z * (stage.treated - chance)[:, None], chance * (1 - chance)
        information = (z.T * variance) @ z / n
        if "scalar information" in departures:
            information = z.mean(axis=0) @ (variance @ z) * np.eye(len(information))
        through_propensities -= scores @ np.linalg.solve(information, weighted[at] @ scores / n)
    return through_propensities + np.hstack(
        influence[::-1] if "stage order" in departures else influence
    ) @ np.concatenate(gradients)


def _numbers(theta: list[np.ndarray], influence: list[np.ndarray], value: float, on_value: np.ndarray) -> Numbers:
    n = len(on_value)
    return {
        "params": np.concatenate(theta),
        "bse": np.linalg.norm(np.hstack(influence), axis=0) / n,
        "value": np.array([value]),
        "value_se": np.array([np.linalg.norm(on_value) / n]),
    }
