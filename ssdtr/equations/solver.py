"""Solve the regressions of any list of steps, and give each patient's part in them.

From the last step back, θ_t solves Σ w k_t x_t (T_t − x_t'θ_t) = 0, where T_t is the step's target and k_t its own
factor, such as one over the probability of having stayed so far. The weights w may be negative.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from ssdtr.equations.arrays import by_patient, cross, crosses, is_positive_definite, total
from ssdtr.equations.covariance import CovarianceType
from ssdtr.equations.jackknife import Jackknife, Regression
from ssdtr.equations.recursion import DECISION, Derivatives, Differentiator, Recursion, Regime, Step
from ssdtr.equations.sample import Block, Sample
from ssdtr.equations.steps import Decision, Rule
from ssdtr.errors import EstimationError

# The Gram matrices of as many subsamples are found at once as this many numbers can hold.
_GRAM_CELLS = 1e7


class Solution(Protocol):
    """Coefficients in orthonormal coordinates, with the means to find their influence."""

    @property
    def regime(self) -> Regime: ...

    @property
    def coefficients(self) -> Sequence[np.ndarray]: ...

    def inverse_jacobian(self, cov_type: CovarianceType) -> np.ndarray:
        """The matrix that turns scores into influence on the coefficients."""

    def scores(self, cov_type: CovarianceType, block: Block, weight: np.ndarray) -> np.ndarray:
        """Each patient's estimating functions, (coefficients, patients)."""


def recursion_of(solution: Solution, block: Block) -> Recursion:
    return Recursion(block, solution.regime, solution.coefficients)


@dataclass(frozen=True)
class QSolution:
    """The solution of the weighted equations. Resamples and training folds need no errors, and get only coefficients.

    Attributes
    ----------
    jacobian : ndarray
        Minus the equations' derivative, over all steps.
    logit_slopes : dict
        How the scores of each logistic model move the equations.
    jackknives : dict
        By step, the small-sample correction.
    """

    regime: Regime
    coefficients: Sequence[np.ndarray]
    jacobian: np.ndarray
    logit_slopes: Mapping[int, np.ndarray]
    jackknives: Mapping[int, Jackknife]

    @cached_property
    def _inverse(self) -> np.ndarray:
        return np.linalg.inv(self.jacobian)

    def inverse_jacobian(self, cov_type: CovarianceType) -> np.ndarray:
        return self._inverse

    def scores(self, cov_type: CovarianceType, block: Block, weight: np.ndarray) -> np.ndarray:
        recursion, scores = recursion_of(self, block), np.empty((len(self.jacobian), block.size))
        for step in _fitted_steps(self.regime):
            rows, place = recursion.regression(step), self.regime.slices[step.number]
            residual = rows.weighted(recursion.residual(step))
            if cov_type.small_sample:
                scores[place] = self.jackknives[step.number].scores(block, rows, weight, residual)
            else:
                scores[place] = by_patient(rows.instruments, weight * residual)
        if self.logit_slopes:
            scores += self.regime.propensities.influence(self.logit_slopes, block, weight)
        return scores


def _fitted_steps(regime: Regime) -> list[Step]:
    return [step for step in regime.order if step.width]


def solve(sample: Sample, regimes: Sequence[Regime], any_rule: bool = False) -> list[QSolution]:
    """Solve the steps from the last to the first. Each takes one pass over the patients, which the regimes share.

    With `any_rule` a singular problem gets its smallest solution. That suits a training fold that
    lacks a rare level: its rule is judged on other patients, and its coefficients are never shown.
    """
    with_errors = not any_rule and sample.counts is None
    solvers = [_Solver(regime, sample.grams, any_rule, with_errors) for regime in regimes]
    while busy := [solver for solver in solvers if solver.unsolved or solver.undifferentiated]:
        for solver, sums in zip(busy, sample.totals([solver.next_sums() for solver in busy]), strict=True):
            solver.take(*sums)
    jackknives: dict[Hashable, dict[int, Jackknife]] = {}
    for solver in solvers:
        if solver.with_errors and solver.weighting not in jackknives:
            jackknives[solver.weighting] = solver.jackknives(sample)
    return [solver.solution(jackknives.get(solver.weighting, {})) for solver in solvers]


def solve_learning(sample: Sample, regime: Regime, learn: Callable[[QSolution, int], Rule]) -> QSolution:
    """Solve as with `any_rule`. A decision that has no rule gets one from `learn`, as soon as its stage is solved."""
    solver = _Solver(regime, sample.grams, any_rule=True, with_errors=False)
    for step in reversed(_fitted_steps(regime)):
        solver.take(*sample.total(solver.next_sums()))
        if isinstance(step, Decision) and step.rule is None:
            learned = replace(step, rule=learn(solver.solution({}), step.stage))
            solver.regime = replace(regime, steps=[learned if old is step else old for old in solver.regime.steps])
    return solver.solution({})


def subsamples(
    sample: Sample, regime: Regime, size: int, counts: Callable[[slice | int, Block], np.ndarray]
) -> Iterator[Sample]:
    """Yield `size` subsamples, each with the regime's Gram matrices, which cost far less together than one by one.

    `counts` says how often a block's patients count in one subsample, or in a slice of them.
    """
    steps = _fitted_steps(regime)
    at_once = max(1, int(_GRAM_CELLS / sum(step.width**2 for step in steps)))
    for first in range(0, size, at_once):
        by_step = sample.total(partial(_grams, regime, partial(counts, slice(first, first + at_once))))
        for number, grams in enumerate(zip(*by_step, strict=True), first):
            subsample = replace(sample, counts=partial(counts, number))
            subsample.grams.update(zip(map(regime.rows_of, steps), grams, strict=True))
            yield subsample


def _grams(regime: Regime, counts: Callable[[Block], np.ndarray], block: Block) -> tuple[np.ndarray, ...]:
    counted = counts(block)
    return tuple(
        crosses(rows.instruments, rows.design, rows.weighted(block.weight), counted)
        for rows in _regressions(regime, block)
    )


class _Solver:
    """One regime's progress.

    The derivative of a step's weights needs its own coefficients, so that step is `undifferentiated` until the
    pass after the one that solved it.
    """

    def __init__(self, regime: Regime, grams: Mapping[Hashable, np.ndarray], any_rule: bool, with_errors: bool) -> None:
        self.regime, self.any_rule, self.with_errors = regime, any_rule, with_errors
        self.grams = {step.number: grams[key] for step in regime.steps if (key := regime.rows_of(step)) in grams}
        self.weighting = tuple(map(type, regime.steps)), regime.propensities.inputs
        self.unsolved, self.undifferentiated = _fitted_steps(regime), list[Step]()
        self.coefficients = [np.empty(0)] * len(regime.steps)
        self.jacobian = np.zeros((regime.slices[-1].stop,) * 2)
        self.logit_gradients: dict[int, np.ndarray] = {}

    def next_sums(self) -> partial[tuple]:
        steps = self.unsolved[-1:], self.undifferentiated
        with_gram = any(step.number not in self.grams for step in steps[0])
        return partial(_pass_sums, self.regime, tuple(self.coefficients), *steps, self.with_errors, with_gram)

    def take(self, equations: tuple, weightings: tuple[Derivatives, ...]) -> None:
        for step, derivatives in zip(self.undifferentiated, weightings, strict=True):
            self._add_logits(step, derivatives)
        self.undifferentiated = []
        for gram, moment, later in equations:
            step = self.unsolved.pop()
            gram = self.grams.get(step.number, gram)
            if step.moment != DECISION:
                # Any regression serves at a point of loss, so a term that the stayers lack is no fault.
                gram = gram + 1e-11 * np.abs(gram).max() * np.eye(len(gram))
            if self.any_rule or step.moment != DECISION:
                self.coefficients[step.number] = np.linalg.lstsq(gram, moment, rcond=1e-11)[0]
            else:
                self.coefficients[step.number] = solve_normal_equations(gram, moment, step.stage)
            self._add_logits(step, later)
            place = self.regime.slices[step.number]
            self.jacobian[place] = -later.regressions
            self.jacobian[place, place] = gram
            if self.with_errors and _fitted_weights(self.regime, step):
                self.undifferentiated = [step]

    def _add_logits(self, step: Step, derivatives: Derivatives) -> None:
        for model, gradient in derivatives.logits.items():
            whole = self.logit_gradients.setdefault(model, np.zeros((len(self.jacobian), gradient.shape[1])))
            whole[self.regime.slices[step.number]] += gradient

    def jackknives(self, sample: Sample) -> dict[int, Jackknife]:
        steps, slices = _fitted_steps(self.regime), self.regime.slices
        grams = [self.jacobian[slices[step.number], slices[step.number]] for step in steps]
        learned = Jackknife.learn(sample, partial(_regressions, self.regime), grams) if steps else []
        return {step.number: jackknife for step, jackknife in zip(steps, learned, strict=True)}

    def solution(self, jackknives: Mapping[int, Jackknife]) -> QSolution:
        slopes = self.regime.propensities.adjustments(self.logit_gradients)
        return QSolution(self.regime, self.coefficients, self.jacobian, slopes, jackknives)


def solve_normal_equations(gram: np.ndarray, moment: np.ndarray, stage: int) -> np.ndarray:
    if not is_positive_definite(gram):
        raise EstimationError(
            f"Stage {stage + 1}: the weighted least-squares problem is singular or indefinite, so it has no "
            "minimum. Correcting the imputations takes negative weights, and with few patients they can outweigh "
            "the rest. Use fewer terms, above all those that hold an earlier outcome; review more charts; or use "
            'method="supervised".'
        )
    return np.linalg.solve(gram, moment)


def _pass_sums(
    regime: Regime,
    coefficients: Sequence[np.ndarray],
    to_solve: Sequence[Step],
    solved: Sequence[Step],
    with_errors: bool,
    with_gram: bool,
    block: Block,
) -> tuple:
    recursion = Recursion(block, regime, coefficients)
    equations = tuple(step_sums(recursion, step, with_errors, with_gram) for step in to_solve)
    return equations, tuple(_through_weights(recursion, step) for step in solved)


def _differentiator(recursion: Recursion, rows: Regression) -> Differentiator:
    return Differentiator(recursion, partial(cross, rows.instruments), (len(rows.design),))


def step_sums(
    recursion: Recursion, step: Step, with_errors: bool = True, with_gram: bool = True
) -> tuple[np.ndarray, np.ndarray, Derivatives]:
    """Return a step's Gram matrix, its moment, and the moment's derivatives in all that comes later."""
    rows, weight = recursion.regression(step), recursion.block.weight
    later, weighted = _differentiator(recursion, rows), rows.weighted(weight)
    if with_errors:
        later.add_passed_back(recursion.regime.after(step), weighted)
    gram = rows.gram(weight) if with_gram else np.empty(0)
    return gram, total(rows.instruments, weighted * recursion.target(step)), later.derivatives


def _fitted_weights(regime: Regime, step: Step) -> list[Step]:
    return [source for source in step.weighted_by(regime) if source.number in regime.propensities.models]


def _through_weights(recursion: Recursion, step: Step) -> Derivatives:
    """Differentiate a step's equations through the factor k."""
    rows = recursion.regression(step)
    gradient, terms = _differentiator(recursion, rows), rows.weighted(recursion.block.weight) * recursion.residual(step)
    for source in _fitted_weights(recursion.regime, step):
        source.add_weighting(gradient, terms)
    return gradient.derivatives


def _regressions(regime: Regime, block: Block) -> list[Regression]:
    recursion = Recursion(block, regime, ())
    return [recursion.regression(step) for step in _fitted_steps(regime)]
