"""The paper's method, for the two-stage models on which it is defined."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from ssdtr.cohort.cohort import Cohort
from ssdtr.cohort.patients import Patients
from ssdtr.cohort.reviewed import Coding
from ssdtr.equations.recursion import Regime
from ssdtr.equations.sample import Block, Sample
from ssdtr.equations.solver import Solution, solve
from ssdtr.equations.steps import CareGiven
from ssdtr.equations.value import Estimate, Evaluation, ValueSums, value_sums
from ssdtr.errors import InputError
from ssdtr.fitting.analysis import Analysis, Options
from ssdtr.fitting.completion import AsObserved, gather, threads_for
from ssdtr.fitting.weighted import Augmented
from ssdtr.imputation.crossfit import Target
from ssdtr.refit.equations import Imputations, Predictions, products, solve_refit
from ssdtr.refit.value import estimate_refit_observed, estimate_refit_value, second_inverse


class Refit(Analysis):
    """Impute, refit with cross-fitting, and project on the unlabelled patients."""

    method = "refit"

    def __init__(self, cohort: Cohort, options: Options, train: np.ndarray | None = None) -> None:
        if obstacle := find_obstacle(cohort):
            raise InputError(
                f'method="refit" is the paper\'s estimator, which needs {obstacle}. Use method="augmented", '
                "which has the same target and serves any model."
            )
        super().__init__(cohort, options, train)
        first, second = self.outcome_targets()
        _, _, square, product = products(first.values, second.values)
        # A 0/1 outcome is its own square.
        own_square = np.array_equal(square, first.values)
        further = [self.derived(f"{first.name} * {second.name}", product)]
        further += [] if own_square else [Target(f"{first.name} squared", 0, square, first.features, self.train)]
        self.predictor = self.impute([first, second, *further])
        order = [0, 1, 0 if own_square else 3, 2]
        stage = cohort.designs.stages[1]
        (column,) = stage.decision.q.reading([first.name])
        self.imputations = Imputations(_Reordered(self.predictor.on_block, order), stage.q.basis[column])
        self.sample = gather(
            cohort,
            AsObserved.learn(cohort, unweighted=True),
            with_unlabeled=True,
            n_jobs=threads_for(options.imputer, options.n_jobs),
        )

    @property
    def training_set(self) -> Sequence[Patients]:
        return [self.cohort.labeled]

    def outcome_targets(self) -> list[Target]:
        return [self.targets(Coding(name), position)[0] for position, name in enumerate(self.cohort.spec.outcomes)]

    def derived(self, name: str, values: np.ndarray) -> Target:
        features = np.any(list(self.cohort.designs.features.allowed.values()), axis=0)
        return Target(name, 1, values, features, self.train)

    def held_out(self) -> np.ndarray:
        return self.predictor.fitted.held_out[:2]

    def solve_all(self, sample: Sample, regimes: Sequence[Regime], any_rule: bool = False) -> Sequence[Solution]:
        # The care given has nothing to solve.
        return [
            solve_refit(sample, regime, self.imputations) if regime.steps[0].width else solve(sample, [regime])[0]
            for regime in regimes
        ]

    def values(self, sample: Sample, evaluations: Sequence[Evaluation]) -> list[tuple[Estimate, ValueSums]]:
        return [self._value(sample, evaluation) for evaluation in evaluations]

    def _value(self, sample: Sample, evaluation: Evaluation) -> tuple[Estimate, ValueSums]:
        predict, cov_type = None, self.options.cov_type
        if isinstance(evaluation.regime.steps[0], CareGiven):
            sums = sample.labeled_total(partial(value_sums, evaluation))
            return estimate_refit_observed(sample, self.imputations.predict, cov_type), sums
        if evaluation.estimator != "plugin":
            inverse = np.concatenate([second_inverse(evaluation, block) for block in sample.labeled])
            predict = self.impute([self.derived("the inverse of the second propensity", inverse)]).on_block
        return estimate_refit_value(sample, evaluation, predict, cov_type)

    def held_out_scorer(self) -> Analysis:
        # A fold has too few labelled patients to refit the value's imputations on.
        return Augmented(self.cohort, self.options)

    def propensity_sample(self) -> tuple[Sample, bool]:
        return self.sample.only_labeled(), False


class _Reordered:
    def __init__(self, predict: Predictions, order: list[int]) -> None:
        self.predict, self.order = predict, order

    def __call__(self, block: Block) -> np.ndarray:
        return self.predict(block)[self.order]


def find_obstacle(cohort: Cohort) -> str | None:
    """Return what the paper's estimator needs and this model lacks, if anything."""
    spec, stages = cohort.spec, cohort.designs.stages
    if spec.from_charts or spec.population:
        return "covariates and treatments that everyone has, and takes no reviewed= or population="
    if any(stage.survival or stage.losses for stage in spec.stages):
        return "uncensored outcomes, with nobody lost to follow-up"
    if any(stage.decision.available for stage in stages):
        return "every arm to be available to every patient"
    if spec.missing == "indicator":
        return 'complete covariates, and takes no missing="indicator"'
    if len(stages) != 2 or len(spec.outcomes) != 2:
        return "two stages, each with its own outcome"
    if any(len(stage.decision.arms) != 2 for stage in stages):
        return "two arms at each stage"
    if any(stage.eligible for stage in spec.stages):
        return "every patient to face both decisions"
    if spec.review is not None:
        return "charts reviewed by simple random sampling"
    terms = [term for term in spec.stages[1].q.terms if any(spec.outcomes[0] in node.columns for node in term)]
    if len(terms) != 1 or len(terms[0]) != 1 or terms[0][0].kind != "column":
        return f"{spec.outcomes[0]!r} as a plain main effect of stage 2, and in no other term"
    return None
