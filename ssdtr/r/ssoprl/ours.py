"""ssdtr's side of the cross-check: the fits that users get, read in SSOPRL's order and coding."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssdtr.cohort.cohort import Cohort
from ssdtr.equations.covariance import PAPER
from ssdtr.equations.value import Evaluation, with_bandwidths
from ssdtr.errors import EstimationWarning
from ssdtr.fitting.analysis import Analysis, Options
from ssdtr.imputation.crossfit import Target
from ssdtr.r.ssoprl.departures import Numbers
from ssdtr.r.ssoprl.imputations import INVERSE, Imputed
from ssdtr.r.ssoprl.problem import FOLDS, Problem
from ssdtr.refit.analysis import Refit
from ssdtr.refit.value import second_inverse
from ssdtr.results.fit import QLearningResults, analysis_of
from ssdtr.results.recording import make_record

PURPOSE = "The cross-check"


@dataclass(frozen=True)
class Fitted:
    """A fit's numbers, and the bandwidths with which it smoothed its rules."""

    numbers: Numbers
    bandwidths: Sequence[float]


def read_fit(fit: QLearningResults, problem: Problem) -> Fitted:
    with warnings.catch_warnings():
        # The value is only compared here. fit.value() tells the user of its weights.
        warnings.simplefilter("ignore", EstimationWarning)
        value = fit.value(trim=0)
    numbers = {
        "params": problem.recoding @ fit.params.to_numpy(),
        "bse": np.sqrt(np.diag(problem.recoding @ fit.cov_params().to_numpy() @ problem.recoding.T)),
        "value": np.array([value.estimate]),
        "value_se": np.array([value.se]),
    }
    analysis = analysis_of(fit, PURPOSE)
    return Fitted(numbers, with_bandwidths(_evaluation(analysis), analysis.sample).bandwidths)


def _evaluation(analysis: Analysis) -> Evaluation:
    return Evaluation(analysis.solution, analysis.propensities, "dr", 0.0)


def read_propensities(fit: QLearningResults) -> list[np.ndarray]:
    """Return each stage's probabilities of the second arm, for the labelled patients."""
    analysis = analysis_of(fit, PURPOSE)
    of_every_arm, blocks = analysis.propensities.of_every_arm, analysis.sample.labeled
    return [np.concatenate([of_every_arm(block, stage)[1, 0] for block in blocks]) for stage in (0, 1)]


def read_imputations(fit: QLearningResults) -> Imputed:
    """Return what a `refit` fit and its value imputed."""
    analysis = analysis_of(fit, PURPOSE)
    assert isinstance(analysis, Refit)
    sample, evaluation = analysis.sample, _evaluation(analysis)
    inverse = np.concatenate([second_inverse(evaluation, block) for block in sample.labeled])
    predictors = analysis.imputations.predict, analysis.impute([analysis.derived("the inverse", inverse)]).on_block

    def predictions(block: Any) -> list[np.ndarray]:
        return [np.vstack([predict(block) for predict in predictors])]

    return Imputed(np.hstack(sample.labeled_total(predictions)), np.hstack(sample.unlabeled_total(predictions)))


def fit_with(cohort: Cohort, imputed: Imputed) -> QLearningResults:
    """Fit the paper's estimator, with its variance, on given imputations."""
    analysis = _GivenRefit(cohort, imputed)
    return QLearningResults(make_record(analysis), analysis)


@dataclass(frozen=True)
class _LookUp:
    """Stands in for a `Predictor`, and for the `CrossFit` in it."""

    held_out: np.ndarray
    unlabeled: np.ndarray

    @property
    def fitted(self) -> _LookUp:
        return self

    def on_block(self, block: Any) -> np.ndarray:
        return (self.held_out if block.labeled else self.unlabeled)[:, block.patients.places]


class _GivenRefit(Refit):
    def __init__(self, cohort: Cohort, imputed: Imputed) -> None:
        self.given = imputed
        super().__init__(cohort, Options("auto", FOLDS, PAPER, 0, None))

    def impute(self, targets: Sequence[Target]) -> Any:
        # Refit asks for Y1, Y2, Y1·Y2 and Y1², in this order; its value asks for the inverse alone.
        rows = [INVERSE] if len(targets) == 1 else [0, 1, 3, 2][: len(targets)]
        return _LookUp(self.given.labeled[rows], self.given.unlabeled[rows])
