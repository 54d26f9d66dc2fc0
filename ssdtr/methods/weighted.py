"""The supervised and the augmented method: the same weighted equations, on different rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ssdtr.cohort.cohort import Cohort
from ssdtr.cohort.spec import Spec
from ssdtr.estimation.policy import Regime
from ssdtr.estimation.qlearning import Solution, solve_q
from ssdtr.estimation.sample import Sample
from ssdtr.estimation.value import Estimate, Evaluation, ValueSums, estimate_observed, estimate_value
from ssdtr.imputation.support import Layout, Support, Use
from ssdtr.imputation.task import is_binary
from ssdtr.methods.analysis import Analysis, Options
from ssdtr.methods.completion import AsObserved, Imputed, Review, gather


class _Weighted(Analysis):
    def solve(self, sample: Sample, regime: Regime, any_rule: bool = False) -> Solution:
        return solve_q(sample, regime, any_rule)

    def value(self, sample: Sample, evaluation: Evaluation) -> tuple[Estimate, ValueSums]:
        return estimate_value(sample, evaluation, self.options.cov_type)

    def observed(self, sample: Sample) -> Estimate:
        return estimate_observed(sample, len(self.cohort.spec.stages))

    def judge(self) -> Analysis:
        return self


class Supervised(_Weighted):
    """The labelled patients alone, each weighted by one over the probability of review."""

    method = "supervised"

    def __init__(
        self, cohort: Cohort, options: Options, train: np.ndarray | None = None, review: Review | None = None
    ) -> None:
        super().__init__(cohort, options, train, review)
        complete = AsObserved(cohort.recipe, self.review, np.median(cohort.outcomes, axis=1), unlabelled_weight=0.0)
        # Unlabelled patients count only through a review model that was fitted on them.
        self.sample = gather(cohort, complete, with_unlabelled=self.review.coefficients is not None)

    def propensity_sample(self) -> tuple[Sample, bool]:
        return self.sample.only_labelled(), False


class Augmented(_Weighted):
    """Every patient's support points, and the labelled patients' corrections to theirs."""

    method = "augmented"

    def __init__(
        self, cohort: Cohort, options: Options, train: np.ndarray | None = None, review: Review | None = None
    ) -> None:
        super().__init__(cohort, options, train, review)
        layout = Layout.plan(cohort.outcomes, [_use(cohort.spec, name) for name in cohort.spec.outcomes])
        targets = self.outcome_targets()
        self.predictor = self.impute(targets)
        observed = np.stack([target.train for target in targets])
        support = Support.learn(layout, cohort.outcomes, self.predictor.fitted.held_out, observed)
        sample = gather(cohort, Imputed(cohort.recipe, self.review, self.predictor, support), True)
        binary = tuple(target.stage for target in targets if is_binary(target.values))
        self.sample = replace(sample, imputed_binary=binary)

    def held_out(self) -> np.ndarray:
        return self.predictor.fitted.held_out

    def propensity_sample(self) -> tuple[Sample, bool]:
        return self.sample, True


def _use(spec: Spec, outcome: str) -> Use:
    if outcome == spec.stages[-1].outcome:
        return Use.LAST
    use = Use.UNREAD
    for stage in spec.stages:
        readers = [node for formula in stage.formulas for node in formula.factors if outcome in node.columns]
        if any(node.kind != "column" for node in readers) or (stage.eligible and outcome in stage.eligible.columns):
            return Use.CURVED
        use = Use.LINEAR if readers else use
    return use
