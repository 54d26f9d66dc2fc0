"""Survival curves of regimes: at each time, their values with survival past that time as the outcome.

The rules stay those that were learned for the fit's own outcome, in each fold too. Over several stages the
clock runs on, so a stage starts at the sum of the earlier stages' horizons.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np

from ssdtr.cohort.cohort import Cohort
from ssdtr.cohort.spec import Spec
from ssdtr.equations.solver import Solution
from ssdtr.equations.steps import Rule
from ssdtr.errors import EstimationWarning
from ssdtr.evaluation.cross_validation import CrossValidation
from ssdtr.evaluation.values import OBSERVED, estimate_values, read_or_observed, with_columns
from ssdtr.fitting.analysis import Analysis
from ssdtr.parallel import one_blas_thread, progress
from ssdtr.rules.allocation import chosen_arms
from ssdtr.rules.given import GivenRegime


@dataclass(frozen=True)
class _OneReward(Spec):
    """A model in which one stage's outcome alone counts. The earlier stages pass on only who is alive."""

    counted: int = 0

    def rewards(self, stage: int) -> bool:
        return stage == self.counted


@dataclass(frozen=True)
class _Frozen:
    """A regime whose rules no longer depend on the outcome. `by_fold` has those that each fold learned."""

    description: str
    rules: list[Rule | None]
    extra: list[str] | None
    by_fold: Sequence[list[Rule | None]] = ()

    def _as_regime(self, cohort: Cohort, outcomes_known: bool) -> GivenRegime:
        waiting = iter(self.by_fold)
        return GivenRegime(
            self.rules, self.description, self.extra, (lambda *_: next(waiting)) if self.by_fold else None
        )


def _rules_of(solution: Solution) -> list[Rule | None]:
    return [partial(chosen_arms, solution, stage) for stage in range(solution.regime.n_stages)]


def stage_ends(spec: Spec) -> dict[int, float]:
    """Return the time at which each stage with a censored outcome ends."""
    horizons = {at: stage.survival.horizon for at, stage in enumerate(spec.stages) if stage.survival}
    return dict(zip(horizons, np.cumsum(list(horizons.values())).tolist(), strict=True))


def _surviving_past(cohort: Cohort, time: float) -> Cohort:
    ends = stage_ends(cohort.spec)
    stage = next(at for at, end in ends.items() if time <= end)
    censored, spec = cohort.censored[stage], cohort.spec
    survival = censored.model.survival
    within = survival.horizon if time == ends[stage] else time - (ends[stage] - survival.horizon)
    held = censored.written(cohort.held, survival.columns[0], within, "survival")
    spec = _OneReward(**{field.name: getattr(spec, field.name) for field in fields(spec)}, counted=stage)
    inclusion = cohort.designs.inclusion
    inclusion = replace(inclusion, follow_up=replace(inclusion.follow_up, spec=spec))
    return replace(cohort.holding(held), designs=replace(cohort.designs, inclusion=inclusion))


def survival_curves(
    analysis: Analysis, regimes: Sequence[Any], times: Sequence[float], estimator: str, trim: float, cv: int | None
) -> np.ndarray:
    """Return the estimates and their standard errors, (2, regimes, times)."""
    # The comparison has already given the warnings about its weights.
    with one_blas_thread(), warnings.catch_warnings(action="ignore", category=EstimationWarning):
        given = [read_or_observed(analysis, regime) for regime in regimes]
        sample, frozen = with_columns(analysis.sample, given), []
        validation = CrossValidation(analysis, analysis, sample, cv) if cv else None
        for regime in given:
            if regime is None or not regime.from_data:
                frozen.append(OBSERVED if regime is None else _Frozen(regime.description, regime.rules, regime.extra))
                continue
            rules = _rules_of(analysis.solve(sample, analysis.regime(regime.rules)))
            by_fold = [_rules_of(solution) for solution in validation.solutions(regime)] if validation else []
            frozen.append(_Frozen(regime.description, rules, regime.extra, by_fold))
        found = np.empty((2, len(regimes), len(times)))
        for at, time in enumerate(progress(times, "Survival curves")):
            then = type(analysis)(_surviving_past(analysis.cohort, time), analysis.options)
            values = estimate_values(then, frozen, estimator, trim, cv, validation.folds if validation else None)
            found[:, :, at] = np.array([values.estimates, np.sqrt(np.diag(values.covariance.total))])[:, : len(regimes)]
    return found
