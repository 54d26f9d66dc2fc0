"""The supervised and the augmented method: the same weighted equations, on different rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ssdtr.cohort.blanks import whole_cohort_formulas
from ssdtr.cohort.cohort import Cohort
from ssdtr.cohort.spec import Spec
from ssdtr.equations.logistic import Logit
from ssdtr.equations.propensity import Propensities, fit_propensities
from ssdtr.equations.recursion import Regime
from ssdtr.equations.sample import Block, Bounded, Sample
from ssdtr.equations.solver import Solution, solve
from ssdtr.equations.value import (
    Estimate,
    Evaluation,
    ValueSums,
    estimate_values,
    row_scores,
    with_bandwidths,
)
from ssdtr.fitting.analysis import Analysis, Options
from ssdtr.fitting.completion import AsObserved, Imputed, codings, gather, threads_for
from ssdtr.imputation.support import Layout, OutcomeUse, Support
from ssdtr.imputation.training import is_binary


class _Weighted(Analysis):
    def solve_all(self, sample: Sample, regimes: Sequence[Regime], any_rule: bool = False) -> Sequence[Solution]:
        if sample.counts is not None and not any_rule and any(regime.propensities.models for regime in regimes):
            # A resample must show the noise of the models that the equations are weighted by.
            propensities = self.fit_propensities(sample.counts)
            regimes = [replace(regime, propensities=propensities) for regime in regimes]
        return solve(sample, regimes, any_rule)

    def values(self, sample: Sample, evaluations: Sequence[Evaluation]) -> list[tuple[Estimate, ValueSums]]:
        smoothed = [with_bandwidths(evaluation, sample) for evaluation in evaluations]
        return estimate_values(sample, smoothed, self.options.cov_type)

    def held_out_scorer(self) -> Analysis:
        return self


class Supervised(_Weighted):
    """The labelled patients, each weighted by one over the probability of review, and those with nothing to review."""

    method = "supervised"

    def __init__(self, cohort: Cohort, options: Options, train: np.ndarray | None = None) -> None:
        super().__init__(cohort, options, train)
        # The other unlabelled patients count only through a review model that was fitted on them.
        with_unlabeled = self.review.coefficients is not None or cohort.n_settled > 0
        self.sample = gather(cohort, AsObserved.learn(cohort), with_unlabeled, options.n_jobs)

    def propensity_sample(self) -> tuple[Sample, bool]:
        return self.sample.supervised_part(), False

    def fit_propensities(self, counts: Callable[[Any], np.ndarray] | None = None) -> Propensities:
        """A propensity that needs no review, and has too many terms for the labelled patients, is fitted on all."""
        fitted, cohort, spec = super().fit_propensities(counts), self.cohort, self.cohort.spec
        shapes = {
            at: fitted.models[at].coefficients.shape
            for at in fitted.separated
            if spec.stages[at].propensity in whole_cohort_formulas(spec, spec.stages[at])
            and not spec.depends_on_review(at)
        }
        if not shapes or not cohort.n_unlabeled:
            return fitted
        everyone = gather(cohort, AsObserved.learn(cohort, unweighted=True), True, self.options.n_jobs)
        refitted = fit_propensities(replace(everyone, counts=counts), shapes, ())
        # Their noise is left out of the standard errors, which it could only lower.
        models = fitted.models | {at: Logit(model.coefficients) for at, model in refitted.models.items()}
        separated = tuple(at for at in fitted.separated if at not in shapes or at in refitted.separated)
        return replace(fitted, models=models, separated=separated)


class Augmented(_Weighted):
    """Every patient's support points, and the reviewed patients' corrections to theirs."""

    method = "augmented"

    def __init__(self, cohort: Cohort, options: Options, train: np.ndarray | None = None) -> None:
        super().__init__(cohort, options, train)
        spec, targets = cohort.spec, self.outcome_targets()
        y, observed = np.stack([target.values for target in targets]), np.stack([target.train for target in targets])
        columns, coded = [target.column for target in targets], codings(cohort)
        categories = [range(at := columns.index(c.name), at + len(c.names)) for c in coded if len(c.names) > 1]
        layout = Layout.plan(y, [_use(spec, name) for name in columns], categories)
        self.predictor = self.impute(targets)
        support = Support.learn(layout, y, self.predictor.fitted.held_out, observed)
        complete = Imputed(cohort.designs, self.review, self.predictor, support, coded)
        sample = gather(cohort, complete, True, threads_for(options.imputer, options.n_jobs))
        rewards = [t for t in targets if spec.rewards(t.stage) and t.column == spec.stages[t.stage].outcome]
        self._binary = {target.stage for target in rewards if is_binary(target.values)}
        stages = [t.stage for t in rewards if t.stage in self._binary or spec.stages[t.stage].survival]
        bounded = {stage: _bounds(spec, stage) for stage in stages}
        self.sample = replace(sample, imputed=True, bounded=bounded, has_partial=cohort.partial.size > 0)

    def values(self, sample: Sample, evaluations: Sequence[Evaluation]) -> list[tuple[Estimate, ValueSums]]:
        results, last = super().values(sample, evaluations), len(self.cohort.spec.stages) - 1
        # A leverage that read the chart would be correlated with the correction that it scales.
        if self.options.imputer != "auto" or last in self._binary or self.cohort.spec.from_charts:
            return results
        n_facing = int(self.cohort.labeled.facing(last).sum())
        for at, (evaluation, (estimate, sums)) in enumerate(zip(evaluations, results, strict=True)):
            if evaluation.estimator != "plugin" and not evaluation.cross_validated:
                inflation = sample.labeled_total(partial(_leave_one_out_inflation, evaluation, last, n_facing))
                results[at] = replace(estimate, value=estimate.value - inflation / sums.weight), sums
        return results

    def held_out(self) -> np.ndarray:
        return self.predictor.fitted.held_out

    def propensity_sample(self) -> tuple[Sample, bool]:
        return self.sample, True


def _leave_one_out_inflation(evaluation: Evaluation, stage: int, n_facing: int, block: Block) -> float:
    """Return the part of the value's corrections that is due to holding each patient out of a linear imputer.

    Holding out a patient with leverage h on the Q function's terms divides their residual by 1 − h. Patients with
    a high leverage tend to have the largest inverse weights, so that would cost the value much of its precision.
    """
    leverage = (block.design(stage)[:, -1] ** 2).sum(axis=0) / n_facing
    for_others = 1 - 1 / np.maximum(block.review_weight[-1], 1)
    return float((block.review_weight * row_scores(evaluation, block)).sum(axis=0) @ (leverage * for_others))


def _bounds(spec: Spec, stage: int) -> Bounded:
    if spec.stages[stage].survival is None:
        return Bounded(1.0, 1.0, even_share=1.0 if spec.review is None else 0.0)
    # An event that the imputer missed comes at any time before the horizon.
    longest = spec.longest_time(stage)
    most, squared_error = (1.0, 1.0) if longest is None else (longest, longest**2 / 3)
    return Bounded(most, squared_error, even_share=0.5, censored=True)


def _use(spec: Spec, name: str) -> OutcomeUse:
    column = spec.imputed[name]
    if name in column.markers:
        return OutcomeUse.NONLINEAR
    if column.is_outcome and (column.stage == len(spec.stages) - 1 or column.event is not None):
        return OutcomeUse.LAST
    conditions = [node for stage in spec.stages for node in stage.conditions] + [*filter(None, [spec.population])]
    readers = [node for formula in spec.models for node in formula.factors if name in node.columns]
    if any(node.kind != "column" for node in readers) or any(name in node.columns for node in conditions):
        return OutcomeUse.NONLINEAR
    # No other point could stand for two levels such as 1 and 2.
    return OutcomeUse.LINEAR if readers or not column.is_outcome else OutcomeUse.UNREAD
