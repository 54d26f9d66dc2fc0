"""The values of some regimes, among everyone or in some subsets, with their joint covariance."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ssdtr.equations.propensity import Propensities
from ssdtr.equations.sample import Sample
from ssdtr.equations.solver import Solution
from ssdtr.equations.steps import Rule
from ssdtr.equations.value import ESTIMATORS, Estimate, Evaluation, Everyone, ValueSums, joint_covariance
from ssdtr.errors import InputError, check_choice, check_count, is_real
from ssdtr.evaluation.arithmetic import Quantity
from ssdtr.evaluation.cross_validation import CrossValidation, HeldOut
from ssdtr.evaluation.subsets import Subset
from ssdtr.evaluation.weights import Weights, imbalance_warnings, propensity_warnings, weight_warnings
from ssdtr.fitting.analysis import Analysis
from ssdtr.parallel import one_blas_thread
from ssdtr.rules.allocation import chosen_arms
from ssdtr.rules.closed_arms import check_open
from ssdtr.rules.given import GivenRegime, as_learned_by, read_regime, with_columns

OBSERVED = "observed"


@dataclass(frozen=True)
class Settings:
    """The arguments of `value` and `compare` that say how to estimate."""

    estimator: str
    trim: float
    cv: int | None

    def check(self, analysis: Analysis) -> None:
        check_choice("estimator", self.estimator, ESTIMATORS)
        trim, cv, n_groups = self.trim, self.cv, analysis.cohort.n_groups
        most = 1 / max(len(stage.decision.arms) for stage in analysis.cohort.designs.stages)
        if not is_real(trim) or not 0 <= trim < most:
            raise InputError(
                f"trim is the least probability allowed: a number from 0 to below {most:.3g}, not {trim!r}."
            )
        if cv is not None and check_count("cv", cv, 2) > n_groups:
            raise InputError(f"cv={cv} is more than the {n_groups} labelled patients or clusters.")
        if cv is not None and self.estimator == "plugin":
            raise InputError('The plug-in value reads no held-out outcome, so cv= cannot judge it. Use estimator="dr".')


@dataclass(frozen=True)
class Values:
    """An entry for each regime, among one set of patients. It holds none of them.

    Attributes
    ----------
    estimates : list
        With `best_fixed` it has one entry more: the cross-validated value of picking that regime.
    weights : list
        None for a regime that uses no weights.
    from_data : bool
        Whether any regime was learned from these patients.
    n_repeats : int
        How often the patients were split into folds; 0 without cross-validation.
    fixed : list of int
        The regimes that tailor to nothing.
    best_fixed : int, optional
        The one of them that looks best.
    n_patients, n_labeled : int
        Whom the values are for, and how many of them were reviewed.
    """

    settings: Settings
    descriptions: list[str]
    estimates: list[Quantity]
    weights: list[Weights | None]
    warnings: list[str]
    from_data: bool
    n_repeats: int
    fixed: list[int]
    best_fixed: int | None
    n_patients: int
    n_labeled: int


@dataclass(frozen=True)
class _Judged:
    """A regime among some patients: its in-sample estimate, and the change from holding them out, if any."""

    regime: int
    evaluation: Evaluation
    estimate: Estimate
    sums: ValueSums
    held_out: HeldOut | None = None


class Valuation:
    """Some regimes, solved for and judged in each of some subsets. `OBSERVED` is the care that was actually given.

    With `like`, a valuation of another outcome, the rules and the folds stay those that it had.
    """

    def __init__(
        self,
        analysis: Analysis,
        regimes: Sequence[Any],
        settings: Settings,
        subsets: Sequence[Subset] = (),
        like: Valuation | None = None,
    ) -> None:
        settings.check(analysis)
        self.analysis, self.settings, self.subsets = analysis, settings, subsets
        with one_blas_thread():
            self.given = [_read(analysis, regime) for regime in regimes] if like is None else like._frozen()
            self.scorer = analysis if settings.cv is None else analysis.held_out_scorer()
            self.sample = _with_columns(self.scorer.sample, self.given, subsets)
            weighted = settings.estimator != "plugin" and any(self.given)
            self.propensities = self.scorer.propensities if weighted else Propensities({})
            self.learned = [at for at, regime in enumerate(self.given) if regime and regime.from_data]
            self.learned = self.learned if like is None else like.learned
            self.fixed = [at for at, regime in enumerate(self.given) if regime and regime.is_fixed]
            self.judged = self._in_sample()
            self.validation, self.by_fold = None, dict[int, list[Solution]]()
            if settings.cv is not None and self.learned:
                folds = like.validation.folds if like and like.validation else None
                self.validation = CrossValidation(analysis, self.scorer, self.sample, settings.cv, folds)
                learning = {}
                for at, regime in enumerate(self.given):
                    if regime and at in self.learned:
                        rules = [_rules_of(solution) for solution in like.by_fold[at]] if like else []
                        self.by_fold[at], learning[at] = [], self.validation.solutions(regime, rules)
                self.judged = [self._held_out(self.validation, learning, judged) for judged in self.judged]

    def _frozen(self) -> list[GivenRegime | None]:
        return [
            regime and replace(regime, rules=_rules_of(judged.evaluation.solution), relearn=None, is_fixed=False)
            for regime, judged in zip(self.given, self.judged[0], strict=False)
        ]

    def _in_sample(self) -> list[list[_Judged]]:
        """Judge each regime in each subset. They all share their passes over the patients."""
        scorer, settings = self.scorer, self.settings
        unsolved = [regime for regime in self.given if not (regime and regime.is_learned)]
        solved = scorer.solve_all(self.sample, [scorer.regime(r.rules) if r else scorer.care_given() for r in unsolved])
        check_open(self.sample, solved, [regime.description if regime else OBSERVED for regime in unsolved])
        waiting = iter(solved)
        solutions = [scorer.solution if regime and regime.is_learned else next(waiting) for regime in self.given]
        evaluations = [
            Evaluation(
                solution,
                self.propensities,
                settings.estimator if regime else "plugin",
                settings.trim,
                cross_validated=bool(settings.cv) and at in self.learned,
                among=among,
            )
            for among in list[Everyone](self.subsets) or [Everyone()]
            for at, (regime, solution) in enumerate(zip(self.given, solutions, strict=True))
        ]
        results, n = zip(evaluations, scorer.values(self.sample, evaluations), strict=True), len(self.given)
        judged = [_Judged(at % n, evaluation, *result) for at, (evaluation, result) in enumerate(results)]
        return [judged[start : start + n] for start in range(0, len(judged), n)]

    def _held_out(
        self, validation: CrossValidation, learning: dict[int, Iterator[Solution]], judged: list[_Judged]
    ) -> list[_Judged]:
        """Cross-validate the learned regimes, and add the picking of the best fixed one."""
        total, sign, judged = judged[self.learned[0]].sums.weight, self.analysis.cohort.spec.sign, list(judged)
        for at, kept in self.by_fold.items():
            # A fold is scored as soon as it is solved, while the blocks still hold its fitted values.
            solutions = kept or _keeping(learning[at], kept)
            judged[at] = replace(judged[at], held_out=validation.relearned(judged[at].evaluation, solutions, total))
        if len(fixed := [judged[at] for at in self.fixed]) > 1:
            best = int(np.argmax([sign * regime.estimate.value for regime in fixed]))
            picking = validation.best_of([regime.evaluation for regime in fixed], best, total)
            judged.append(replace(fixed[best], held_out=picking))
        return judged

    def values(self, further: Sequence[Estimate] = ()) -> list[Values]:
        """Return the values in each subset. The `further` estimates follow the last's."""
        with one_blas_thread():
            sizes = [subset.size(self.sample) for subset in self.subsets]
            sizes = sizes or [(self.analysis.cohort.labeled.size, self.analysis.cohort.n_groups)]
            quantities = iter(self._quantities([n_units for _, n_units in sizes], further))
            shared = propensity_warnings(self.propensities)
            shared += imbalance_warnings(self.analysis, self.sample, self.subsets) if self.subsets else ()
        descriptions, results = [regime.description if regime else OBSERVED for regime in self.given], []
        for judged, (n_labeled, n_units) in zip(self.judged, sizes, strict=True):
            df = n_units - 1 if self.analysis.cohort.n_clusters else None
            estimates = [replace(next(quantities), df=df) for _ in judged]
            weights = [None if j.evaluation.estimator == "plugin" else Weights.of(j.sums) for j in judged]
            del weights[len(self.given) :]
            weighted = [(d, w, j.evaluation) for d, w, j in zip(descriptions, weights, judged, strict=False) if w]
            values = Values(
                self.settings,
                descriptions,
                estimates,
                weights,
                [*shared, *weight_warnings(self.sample, weighted)],
                bool(self.learned),
                self.validation.folds.n_repeats if self.validation else 0,
                self.fixed,
                judged[-1].regime if len(judged) > len(self.given) else None,
                round(judged[0].sums.weight),
                n_labeled,
            )
            results.append(values)
        results[-1].estimates.extend(quantities)
        return results

    def _quantities(self, n_units: Sequence[int], further: Sequence[Estimate]) -> list[Quantity]:
        """Each value is an in-sample estimate, plus its change from holding out if it has one."""
        judged, cov_type = [one for subset in self.judged for one in subset], self.analysis.options.cov_type
        held_out = {at: one.held_out for at, one in enumerate(judged) if one.held_out}
        parts = [*(one.estimate for one in judged), *further, *(one.change for one in held_out.values())]
        changed = np.eye(len(judged) + len(further))[:, list(held_out)]
        adding = np.hstack([np.eye(len(changed)), changed])
        covariance = adding @ joint_covariance(self.sample, parts, cov_type).total @ adding.T
        if self.validation:
            covariance += changed @ self.validation.covariance_of_learning(list(held_out.values())) @ changed.T
        if self.subsets and cov_type.small_sample:
            # The jackknife of a mean of n units divides by 1 − 1/n, and a subset has fewer units than the cohort.
            units = np.repeat(n_units, len(self.judged[0]))
            factors = np.append((1 - 1 / self.analysis.cohort.n_groups) / (1 - 1 / units), np.ones(len(further)))
            covariance *= np.outer(factors, factors)
        return Quantity.jointly(adding @ [part.value for part in parts], covariance)


def _keeping(solutions: Iterator[Solution], kept: list[Solution]) -> Iterator[Solution]:
    for solution in solutions:
        kept.append(solution)
        yield solution


def _read(analysis: Analysis, regime: Any) -> GivenRegime | None:
    arms = [arm for stage in analysis.cohort.designs.stages for arm in stage.decision.arms]
    if regime is OBSERVED or (isinstance(regime, str) and regime == OBSERVED and regime not in arms):
        return None
    return as_learned_by(analysis, read_regime(analysis.cohort, regime, outcomes_known=analysis.method != "refit"))


def _rules_of(solution: Solution) -> list[Rule | None]:
    return [partial(chosen_arms, solution, stage) for stage in range(solution.regime.n_stages)]


def _with_columns(sample: Sample, regimes: Sequence[GivenRegime | None], subsets: Sequence[Subset]) -> Sample:
    """Have a streamed table bring along the columns that the regimes and the subsets read."""
    groupings = [grouping for subset in subsets[:1] for grouping, _ in subset.conditions]
    wanted = [*(regime.extra for regime in regimes if regime), *(list(grouping.extra) for grouping in groupings)]
    return with_columns(sample, None if None in wanted else [name for names in wanted for name in names or ()])
