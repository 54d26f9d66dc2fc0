"""What the three methods have in common: options, a sample, a solution and its covariance."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ssdtr.cohort.cohort import Cohort
from ssdtr.cohort.patients import Patients
from ssdtr.cohort.reviewed import Coding
from ssdtr.equations.arrays import in_units, matrix_root
from ssdtr.equations.covariance import CovarianceType, ScoreCovariance, score_covariance
from ssdtr.equations.propensity import Propensities, fit_propensities
from ssdtr.equations.recursion import Regime, Step
from ssdtr.equations.sample import Sample
from ssdtr.equations.solver import QSolution, Solution, solve_learning
from ssdtr.equations.steps import BalancedDecision, CareGiven, Decision, Loss, Rule, Wait, with_kind
from ssdtr.equations.value import Estimate, Evaluation, ValueSums
from ssdtr.fitting.completion import Predictor, codings, encode
from ssdtr.imputation.crossfit import Target, cross_fit, find_imputer


@dataclass(frozen=True)
class Options:
    imputer: Any
    folds: int
    cov_type: CovarianceType
    seed: int
    n_jobs: int | None


@dataclass(frozen=True)
class Coefficients:
    """All stages' coefficients in the user's units. The covariance is ``root @ root.T``.

    A root keeps a contrast's variance exact where the covariance itself would lose it to rounding.
    """

    values: np.ndarray
    root: np.ndarray


class Analysis(ABC):
    """One method at work on one cohort.

    Parameters
    ----------
    train : (labelled patients,) of bool, optional
        Whom the imputer may learn from; cross-validation leaves a fold out.
    """

    method: str
    sample: Sample
    # Learns a stage's rule, if that is not the arm with the best Q value.
    learner: Callable[[Analysis, Sample, QSolution, int], Rule] | None = None

    def __init__(self, cohort: Cohort, options: Options, train: np.ndarray | None = None) -> None:
        self.cohort, self.options, self.review = cohort, options, cohort.review
        self.train = np.ones(cohort.labeled.size, dtype=bool) if train is None else train

    @abstractmethod
    def solve_all(self, sample: Sample, regimes: Sequence[Regime], any_rule: bool = False) -> Sequence[Solution]:
        """Fit the steps' regressions under each regime."""

    def solve(self, sample: Sample, regime: Regime, any_rule: bool = False) -> Solution:
        return self.solve_all(sample, [regime], any_rule)[0]

    @abstractmethod
    def values(self, sample: Sample, evaluations: Sequence[Evaluation]) -> list[tuple[Estimate, ValueSums]]:
        """Estimate the value of each regime that was solved for."""

    @abstractmethod
    def held_out_scorer(self) -> Analysis:
        """Return the analysis that scores a rule on held-out patients."""

    @abstractmethod
    def propensity_sample(self) -> tuple[Sample, bool]:
        """Return the sample for the propensity models, and whether it holds imputed outcomes."""

    def held_out(self) -> np.ndarray:
        """Return the held-out predictions of the outcomes."""
        return self.impute(self.outcome_targets()).fitted.held_out

    def with_cov_type(self, cov_type: CovarianceType) -> Analysis:
        """Return the same imputations and estimates, under another covariance."""
        other = copy.copy(self)
        other.options = replace(self.options, cov_type=cov_type)
        for name in ("coefficients", "covariance_of_scores"):
            vars(other).pop(name, None)
        return other

    def regime(self, rules: Sequence[Rule | None] | None = None) -> Regime:
        """Return the model's steps, with a rule for each stage; None is the arm with the best Q value."""
        designs, spec, steps = self.cohort.designs, self.cohort.spec, list[Step]()
        kind = BalancedDecision if spec.balanced else Decision
        for at, stage in enumerate(designs.stages):
            basis, rule = stage.q.basis[stage.decision.effects], rules[at] if rules else None
            steps.append(kind(number=at, stage=at, width=basis.shape[1], effect_basis=basis, sign=spec.sign, rule=rule))
        for loss in designs.losses:
            width = loss.following.width
            steps.append(
                (Loss if width else Wait)(number=len(steps), stage=loss.stage, moment=loss.moment, width=width)
            )
        return Regime(steps, self.propensities) if designs.losses or spec.balanced else Regime(steps)

    def care_given(self) -> Regime:
        """Return the regime whose plug-in value is that of the care that was actually given."""
        return with_kind(self.regime(), CareGiven, width=0)

    @cached_property
    def solution(self) -> Solution:
        return self.solve(self.sample, self.regime())

    @cached_property
    def rule_solution(self) -> Solution:
        """The Q functions under the rule that the fit recommends, whose steps hold that rule."""
        if self.learner is None:
            return self.solution
        return solve_learning(self.sample, self.regime(), partial(self.learner, self, self.sample))

    @cached_property
    def basis(self) -> np.ndarray:
        """Maps all steps' orthonormal coefficients to those of the Q functions, in the user's units."""
        designs = self.cohort.designs
        unshown = np.empty((0, sum(loss.following.width for loss in designs.losses)))
        return block_diag(*(stage.q.basis for stage in designs.stages), unshown)

    @property
    def term_slices(self) -> list[slice]:
        """Where each stage's coefficients lie among those in the user's units, which lack the confounders' scores."""
        ends = np.cumsum([len(stage.q.basis) for stage in self.cohort.designs.stages]).tolist()
        return [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]

    def in_user_units(self, solution: Solution) -> np.ndarray:
        pairs = zip(self.cohort.designs.stages, solution.coefficients, strict=False)
        return np.concatenate([in_units(stage.q.basis, theta) for stage, theta in pairs])

    @cached_property
    def covariance_of_scores(self) -> ScoreCovariance:
        cov_type = self.options.cov_type
        return score_covariance(self.sample, partial(self.solution.scores, cov_type), cov_type)

    @cached_property
    def coefficients(self) -> Coefficients:
        solution, cov_type, covariance = self.solution, self.options.cov_type, self.covariance_of_scores
        bread = self.basis @ solution.inverse_jacobian(cov_type)
        pairs = zip(self.cohort.designs.stages, solution.coefficients, strict=False)
        averaging = block_diag(*(stage.q.noise_of_averaging(coefficients) for stage, coefficients in pairs))
        root = np.hstack([bread @ matrix_root(covariance.total), averaging])
        if root.shape[1] > len(root):
            root = np.linalg.qr(root.T)[1].T
        return Coefficients(self.in_user_units(solution), root)

    @cached_property
    def propensities(self) -> Propensities:
        return self.fit_propensities()

    def fit_propensities(self, counts: Callable[[Any], np.ndarray] | None = None) -> Propensities:
        """Fit the models of treatment and of staying, with each patient counted this often."""
        (sample, has_imputed), designs, spec = self.propensity_sample(), self.cohort.designs, self.cohort.spec
        stages, n_stages = designs.stages, len(designs.stages)
        shapes = {at: (len(s.decision.arms) - 1, s.propensity.width) for at, s in enumerate(stages) if s.propensity}
        losses = {n_stages + at: (1, loss.staying.width) for at, loss in enumerate(designs.losses) if loss.staying}
        reads = [(stage.treatment, *stage.history, *spec.population_columns) for stage in spec.stages]
        imputed = [at for at in shapes if not spec.reviewed.keys().isdisjoint(reads[at])] + list(losses)
        return fit_propensities(replace(sample, counts=counts), shapes | losses, imputed * has_imputed, losses)

    @property
    def training_set(self) -> Sequence[Patients]:
        """The patients from whom the imputer learns: the labelled, and then any who are partly reviewed."""
        return [patients for patients in (self.cohort.labeled, self.cohort.partial) if patients.size]

    @cached_property
    def _features(self) -> np.ndarray:
        return np.hstack([self.cohort.designs.features.build(patients) for patients in self.training_set])

    @cached_property
    def _groups(self) -> np.ndarray:
        clusters = [patients.cluster for patients in self.training_set if patients.cluster is not None]
        return np.concatenate(clusters) if clusters else np.arange(self._features.shape[1])

    def outcome_targets(self) -> list[Target]:
        """Return what the imputer must predict, over the whole `training_set`."""
        cohort = self.cohort
        return [
            target
            for coding in codings(cohort)
            for target in self.targets(coding, cohort.spec.imputed[coding.name].stage)
        ]

    def targets(self, coding: Coding, position: int) -> list[Target]:
        designs, spec, name = self.cohort.designs, self.cohort.spec, coding.name
        wanted = [designs.inclusion.reviewable(patients, name) for patients in self.training_set]
        encoded = np.hstack([encode(coding, *pair) for pair in zip(self.training_set, wanted, strict=True)])
        known = ~np.isnan(encoded[0]) & (np.concatenate(wanted) | (name not in spec.reviewed))
        taught = known & ~np.isin(self._groups, self.cohort.groups[~self.train])
        # The others get a value that occurs, so that they change neither the range nor the kind of column.
        encoded = np.where(known, encoded, np.sort(encoded[:, known])[:, [known.sum() // 2]])
        chance = None
        if spec.review is not None:
            chance = np.concatenate([self.review.of_column(patients, name) for patients in self.training_set])
        features = designs.features.allowed[spec.reviewed[name].name if name in spec.reviewed else name]
        return [
            Target(label, position, values, features, taught, chance, name)
            for label, values in zip(coding.names, encoded, strict=True)
        ]

    def impute(self, targets: Sequence[Target]) -> Predictor:
        """Cross-fit the imputer."""
        options, features = self.options, self.cohort.designs.features
        imputer = find_imputer(options.imputer)
        x, roles, tiers = self._features, features.roles, features.tiers
        fitted = cross_fit(
            imputer,
            x,
            roles,
            tiers,
            targets,
            self._groups,
            options.folds,
            options.seed,
            options.n_jobs,
            features.names,
            self.method == "refit",
        )
        return Predictor(features, fitted, self.cohort.labeled.size)
