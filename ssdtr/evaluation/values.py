"""The values of one or more regimes, with their joint covariance."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssdtr.equations.covariance import ScoreCovariance
from ssdtr.equations.propensity import Propensities
from ssdtr.equations.sample import Sample
from ssdtr.equations.value import (
    ESTIMATORS,
    Estimate,
    Evaluation,
    ValueSums,
    joint_covariance,
)
from ssdtr.errors import EstimationWarning, InputError, check_choice, check_count, is_real, warn
from ssdtr.evaluation.cross_validation import CrossValidation
from ssdtr.evaluation.folds import Folds
from ssdtr.fitting.analysis import Analysis
from ssdtr.fitting.completion import UnlabeledRows
from ssdtr.parallel import one_blas_thread
from ssdtr.rules.closed_arms import are_open, check_open
from ssdtr.rules.given import GivenRegime, read_regime

OBSERVED = "observed"

_MOST_FIXED = 27
_MOST_SCREENED = 256
_FEW_FOLLOWERS = 5
_MANY_TRIMMED = 0.02


@dataclass(frozen=True)
class Weights:
    """How a regime's inverse weights behaved. `effective` is Kish's sample size among the labelled."""

    trimmed: int
    probabilities: int
    effective: float

    @classmethod
    def of(cls, sums: ValueSums) -> Weights:
        trimmed, probabilities, weights, squares = sums.counts
        return cls(round(trimmed), round(probabilities), weights**2 / squares if squares else 0.0)


@dataclass(frozen=True)
class Values:
    """An entry for each regime.

    Attributes
    ----------
    estimates, covariance
        With `best_fixed` they have one entry more: the cross-validated value of picking that regime.
    weights : list
        None for a regime that uses no weights.
    from_data : bool
        Whether any regime was learned from these patients.
    n_repeats : int
        How often the patients were split into folds; 0 without cross-validation.
    fixed : list of int
        The regimes that give everyone the same treatments.
    best_fixed : int, optional
        The one of them that looks best.
    """

    descriptions: list[str]
    estimates: np.ndarray
    covariance: ScoreCovariance
    weights: list[Weights | None]
    notes: list[str]
    from_data: bool
    n_repeats: int
    fixed: list[int]
    best_fixed: int | None


@dataclass(frozen=True)
class _InSample:
    estimate: Estimate
    evaluation: Evaluation
    sums: ValueSums


def estimate_values(
    analysis: Analysis, regimes: Sequence[Any], estimator: str, trim: float, cv: int | None, folds: Folds | None = None
) -> Values:
    """Estimate each regime's value; `OBSERVED` stands for the care that was actually given.

    `folds` are those of an analysis of another outcome, to be used again.
    """
    _check_options(analysis, estimator, trim, cv)
    with one_blas_thread():
        given = [read_or_observed(analysis, regime) for regime in regimes]
        scorer = analysis if cv is None else analysis.held_out_scorer()
        sample = with_columns(scorer.sample, given)
        propensities = Propensities({}) if estimator == "plugin" or not any(given) else scorer.propensities
        found = _in_sample(scorer, sample, given, Evaluation(scorer.solution, propensities, estimator, trim), cv)
        estimates = [own.estimate for own in found]
        learned = {at: regime for at, regime in enumerate(given) if regime and regime.from_data}
        fixed = [at for at, regime in enumerate(given) if regime and regime.is_fixed]
        best, n_repeats = None, 0
        if cv is None or not learned:
            values = np.array([estimate.value for estimate in estimates])
            covariance = joint_covariance(sample, estimates, analysis.options.cov_type)
        else:
            validation = CrossValidation(analysis, scorer, sample, cv, folds)
            n_repeats = validation.folds.n_repeats
            best, values, covariance = _cross_validated(validation, sample, found, estimates, learned, fixed)
    unweighted = [regime is None or estimator == "plugin" for regime in given]
    weights = [None if none else Weights.of(own.sums) for none, own in zip(unweighted, found, strict=True)]
    descriptions = [OBSERVED if regime is None else regime.description for regime in given]
    notes = propensity_warnings(propensities) + _weight_warnings(descriptions, weights)
    for note in notes:
        warn(note, EstimationWarning)
    return Values(descriptions, values, covariance, weights, notes, bool(learned), n_repeats, fixed, best)


def fixed_regimes(analysis: Analysis) -> list[tuple[Any, ...]]:
    """Return every sequence of treatments that is available to all who follow it, or none if they are too many."""
    decisions = [stage.decision for stage in analysis.cohort.designs.stages]
    if math.prod(len(decision.arms) for decision in decisions) > _MOST_SCREENED:
        return []
    sequences = list(itertools.product(*(decision.arms for decision in decisions)))
    if any(decision.available for decision in decisions):
        rules = [read_regime(analysis.cohort, sequence, True).rules for sequence in sequences]
        sequences = list(itertools.compress(sequences, are_open(analysis.sample, rules)))
    return sequences if len(sequences) <= _MOST_FIXED else []


def _check_options(analysis: Analysis, estimator: str, trim: float, cv: int | None) -> None:
    check_choice("estimator", estimator, ESTIMATORS)
    most = 1 / max(len(stage.decision.arms) for stage in analysis.cohort.designs.stages)
    if not is_real(trim) or not 0 <= trim < most:
        raise InputError(f"trim is the least probability allowed: a number from 0 to below {most:.3g}, not {trim!r}.")
    if cv is not None:
        if check_count("cv", cv, 2) > analysis.cohort.n_groups:
            raise InputError(f"cv={cv} is more than the {analysis.cohort.n_groups} labelled patients or clusters.")
        if estimator == "plugin":
            raise InputError('The plug-in value reads no held-out outcome, so cv= cannot judge it. Use estimator="dr".')


def read_or_observed(analysis: Analysis, regime: Any) -> GivenRegime | None:
    arms = [arm for stage in analysis.cohort.designs.stages for arm in stage.decision.arms]
    if regime is OBSERVED or (isinstance(regime, str) and regime == OBSERVED and regime not in arms):
        return None
    return read_regime(analysis.cohort, regime, outcomes_known=analysis.method != "refit")


def with_columns(sample: Sample, regimes: Sequence[GivenRegime | None]) -> Sample:
    """Have a streamed table bring along the columns that the regimes read."""
    if not isinstance(sample.unlabeled, UnlabeledRows):
        return sample
    wanted = [regime.extra for regime in regimes if regime is not None]
    extra = None if None in wanted else [name for names in wanted for name in names or ()]
    return replace(sample, unlabeled=replace(sample.unlabeled, extra=extra))


def _in_sample(
    scorer: Analysis, sample: Sample, given: Sequence[GivenRegime | None], learned: Evaluation, cv: int | None
) -> list[_InSample]:
    """Evaluate each regime as the `learned` rule is. The regimes share their passes over the patients."""
    unsolved = [regime for regime in given if not (regime and regime.is_learned)]
    solutions = scorer.solve_all(sample, [scorer.regime(r.rules) if r else scorer.care_given() for r in unsolved])
    check_open(sample, solutions, [regime.description if regime else OBSERVED for regime in unsolved])
    evaluations, waiting = [], iter(solutions)
    for regime in given:
        solution = learned.solution if regime and regime.is_learned else next(waiting)
        if regime is None:
            evaluations.append(replace(learned, solution=solution, estimator="plugin"))
        else:
            evaluations.append(replace(learned, solution=solution, cross_validated=bool(cv) and regime.from_data))
    results = zip(evaluations, scorer.values(sample, evaluations), strict=True)
    return [_InSample(estimate, evaluation, sums) for evaluation, (estimate, sums) in results]


def _cross_validated(
    validation: CrossValidation,
    sample: Sample,
    found: Sequence[_InSample],
    estimates: Sequence[Estimate],
    learned: dict[int, GivenRegime],
    fixed: Sequence[int],
) -> tuple[int | None, np.ndarray, ScoreCovariance]:
    """Return the best fixed regime, and the estimates and their covariance as `Values` describes them."""
    analysis, best, total = validation.analysis, None, found[min(learned)].sums.weight
    held_out = {at: validation.relearned(regime, found[at].evaluation, total) for at, regime in learned.items()}
    starts = list(range(len(estimates)))
    if len(fixed) > 1:
        pick = int(np.argmax([analysis.cohort.spec.sign * estimates[at].value for at in fixed]))
        held_out[len(estimates)] = validation.best_of([found[at].evaluation for at in fixed], pick, total)
        starts.append(best := fixed[pick])
    # Each value is an in-sample estimate, plus its change from holding out if it has one.
    changed = np.eye(len(starts))[:, list(held_out)]
    parts = [*estimates, *(own.change for own in held_out.values())]
    adding = np.hstack([np.eye(len(estimates))[starts], changed])
    joint = joint_covariance(sample, parts, analysis.options.cov_type)
    learning = changed @ validation.covariance_of_learning(list(held_out.values())) @ changed.T
    covariance = replace(
        joint, total=adding @ joint.total @ adding.T + learning, unlabeled=adding @ joint.unlabeled @ adding.T
    )
    return best, adding @ np.array([part.value for part in parts]), covariance


def propensity_warnings(propensities: Propensities) -> list[str]:
    return [
        f"Stage {at + 1}: the propensity model separates the arms perfectly for some patients, so patients like them "
        "never get some treatment, and the value under it rests on the Q model alone. Use fewer terms in the "
        "propensity, merge rare levels, or leave such patients out with eligible=."
        for at in propensities.separated
    ] + [
        f"Stage {at + 1}: with the imputed outcomes' negative weights the propensity model has no maximum, so it was "
        "fitted on the labelled patients alone. Use fewer terms in it that hold an outcome."
        for at in propensities.labeled_only
        if at not in propensities.separated
    ]


def _weight_warnings(descriptions: Sequence[str], weights: Sequence[Weights | None]) -> list[str]:
    messages = []
    for description, own in zip(descriptions, weights, strict=True):
        if own is not None and own.effective < _FEW_FOLLOWERS:
            messages.append(
                f"Extreme weights: the labelled patients who follow the regime ({description}) count for only "
                f"{own.effective:.1f} patients, so its value and interval rest on very few. Look at fit.diagnostics(), "
                "raise trim, simplify the propensity, or review more charts."
            )
    worst = max((own for own in weights if own), key=lambda own: own.trimmed, default=None)
    if worst is not None and worst.trimmed > _MANY_TRIMMED * worst.probabilities:
        messages.append(
            f"Extreme weights: {worst.trimmed:,} of {worst.probabilities:,} probabilities were trimmed, which biases "
            "the value if the Q model is wrong. Try a lower trim, and look at the overlap in fit.diagnostics()."
        )
    return messages
