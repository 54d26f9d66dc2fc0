"""The value of one regime, and the comparison of several."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ssdtr.display.inference import critical_value, p_values
from ssdtr.display.printable import Printable, Tabular
from ssdtr.display.wording import capital
from ssdtr.errors import EstimationError, EstimationWarning, InputError, check_choice, warn
from ssdtr.evaluation.cross_validation import FoldError
from ssdtr.evaluation.survival_curves import SurvivalCurves
from ssdtr.evaluation.values import OBSERVED, Values, Weights, estimate_values, fixed_regimes
from ssdtr.evaluation.values_plot import plot_regimes
from ssdtr.fitting.analysis import Analysis
from ssdtr.record.record import Record
from ssdtr.record.wording import outcome_name
from ssdtr.rules.given import RegimeSource, describe

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from statsmodels.iolib.summary import Summary

_ESTIMATORS = {"dr": "doubly robust", "ipw": "inverse probability weighting", "plugin": "plug-in"}
DEFAULT_FOLDS = 5
_BEST_FIXED = "best fixed"
_FLATTERED = "The rule is judged on the patients that it was learned from, which flatters it."


class _Valued:
    """What a value and a comparison both say about how they were made."""

    def __init__(self, record: Record, values: Values, estimator: str, trim: float, cv: int | None) -> None:
        self._record, self._facts, self._heading = record, record.facts, capital(outcome_name(record))
        self._values, self._estimator, self._trim, self._cv = values, estimator, trim, cv

    def _lines(self) -> dict[str, Any]:
        from ssdtr.record.summary import sample_facts

        lines = {"Estimator": _ESTIMATORS[self._estimator], **sample_facts(self._facts)}
        weights = next(filter(None, self._values.weights), None)
        if weights is not None:
            lines["Trimmed probabilities"] = f"{weights.trimmed} of {weights.probabilities} (below {self._trim:g})"
        if repeats := self._values.n_repeats:
            lines["Cross-validation"] = f"{self._cv} folds" + f", repeated {repeats} times" * (repeats > 1)
        return lines

    def _notes(self) -> list[str]:
        from ssdtr.record.summary import data_notes

        notes = []
        if self._values.n_repeats:
            notes.append(
                "Each patient is judged by rules that were learned without their fold. The value is the mean "
                "of those rules' values."
            )
        elif self._values.from_data:
            notes.append(f"{_FLATTERED} cv=5 does not.")
        if self._estimator == "plugin":
            notes.append("The plug-in value is right only if the Q models are.")
        return notes + self._values.notes + data_notes(self._facts)


class Value(_Valued, Printable):
    """The mean total outcome if every patient were treated by a regime.

    Attributes
    ----------
    estimate, se : float
    n_trimmed : int
        How many probabilities were raised to `trim`.
    """

    def __init__(self, record: Record, values: Values, estimator: str, trim: float, cv: int | None) -> None:
        super().__init__(record, values, estimator, trim, cv)
        self.estimate = float(values.estimates[0])
        self.se = math.sqrt(values.covariance.total[0, 0])
        self.n_trimmed = (values.weights[0] or Weights(0, 0, 0.0)).trimmed

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """Return the lower and the upper confidence limit, at level 1 − `alpha`."""
        margin = critical_value(alpha, self._facts.df) * self.se
        return self.estimate - margin, self.estimate + margin

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a statsmodels summary, with the interval at level 1 − `alpha`."""
        from ssdtr.display.tables import TextSummary, facts_table, frame_table
        from ssdtr.record.summary import interval_names

        lines, (weights,) = {"Regime": self._values.descriptions[0], **self._lines()}, self._values.weights
        if weights is not None:
            lines["Effective labelled followers"] = f"{weights.effective:.1f}"
        names = ["estimate", "std err", *interval_names(alpha)]
        row = pd.DataFrame([[self.estimate, self.se, *self.conf_int(alpha)]], ["Value"], names)
        return TextSummary([facts_table("Value of the regime", lines), frame_table(self._heading, row)], self._notes())


def name_regimes(record: Record, regimes: Any) -> dict[str, Any]:
    """Return the regimes to compare by name: the learned rule, the given ones, and the care given."""
    if isinstance(regimes, Mapping):
        given = {str(name): regime for name, regime in regimes.items()}
    elif isinstance(regimes, Sequence) and not isinstance(regimes, str):
        whole = (list, tuple, Mapping, RegimeSource)
        if len(record.stages) > 1 and not all(r is None or isinstance(r, whole) for r in regimes):
            raise InputError('Each regime needs an entry for each stage, as in compare([["a", "a"], ["a", "b"]]).')
        given = {describe(regime): regime for regime in regimes}
        if len(given) < len(regimes):
            raise InputError("Two of the regimes have the same name. Give them as a dict, by name.")
    else:
        raise InputError(f"regimes must be a dict of regimes by name, or a list of them, not {regimes!r}.")
    for name, own in (("learned", None), (OBSERVED, OBSERVED)):
        if name in given and given[name] is not own and given[name] != own:
            raise InputError(f"The name {name!r} is taken. Give that regime another.")
    first = {} if any(regime is None for regime in given.values()) else {"learned": None}
    last = {} if any(isinstance(r, str) and r == OBSERVED for r in given.values()) else {OBSERVED: OBSERVED}
    return {**first, **given, **last}


class Comparison(_Valued, SurvivalCurves, Tabular):
    """The values of several regimes, and their differences, paired by patient.

    Attributes
    ----------
    table : DataFrame
        A row for each regime: `estimate`, `se`, `lower` and `upper`; then its value minus the
        reference's, as `difference`, `difference_se`, `difference_lower`, `difference_upper` and `pvalue`.
    best_fixed : str or None
        The one that looks best among the compared regimes that give everyone the same treatments.
    tailoring : Series or None
        Whether tailoring helps: ``difference("learned", "best fixed")``. The best fixed regime is picked
        again in each fold, so its luck in these data does not count. Both attributes are None without
        cross-validation, or with fewer than two fixed regimes.
    """

    def __init__(
        self,
        record: Record,
        values: Values,
        estimator: str,
        trim: float,
        cv: int | None,
        analysis: Analysis,
        regimes: dict[str, Any],
        reference: str,
        alpha: float,
    ) -> None:
        super().__init__(record, values, estimator, trim, cv)
        self._analysis, self._regimes, names = analysis, regimes, list(regimes)
        self._names, self._reference, self._alpha = names, reference, alpha
        units = np.eye(len(names), len(values.estimates))
        own = self._contrasts(units)[["estimate", "se", "lower", "upper"]]
        gaps = self._contrasts(units - self._unit(reference))
        gaps.columns = ["difference", "difference_se", "difference_lower", "difference_upper", "pvalue"]
        self.table = pd.concat([own, gaps], axis=1).set_axis(pd.Index(names, name="regime"))
        self.best_fixed, self.tailoring = None, None
        if values.best_fixed is not None:
            self.best_fixed, learned = names[values.best_fixed], values.descriptions.index("learned")
            gap = self._contrasts(units[[learned]] - np.eye(len(values.estimates))[-1])
            self.tailoring = gap.iloc[0].rename(f"{names[learned]} - {_BEST_FIXED}")

    def _unit(self, name: str) -> np.ndarray:
        names = self._names + [_BEST_FIXED] * (self._values.best_fixed is not None)
        check_choice("regime", name, names)
        return np.eye(len(names))[names.index(name)]

    def _contrasts(self, weights: np.ndarray) -> pd.DataFrame:
        estimate = weights @ self._values.estimates
        covariance = self._values.covariance.total
        variance = ((weights @ covariance) * weights).sum(axis=1)
        # Two regimes that treat everyone alike differ by rounding alone, which must not be tested.
        alike = (variance <= 1e-12 * (weights**2 @ np.diag(covariance))) & (weights.sum(axis=1) == 0)
        estimate, se = np.where(alike, 0.0, estimate), np.sqrt(np.where(alike, 0.0, np.maximum(variance, 0)))
        margin = critical_value(self._alpha, self._facts.df) * se
        limits = {"lower": estimate - margin, "upper": estimate + margin}
        return pd.DataFrame(
            {"estimate": estimate, "se": se, **limits, "pvalue": p_values(estimate, se, self._facts.df)}
        )

    def difference(self, first: str, second: str) -> pd.Series:
        """Return the first regime's value minus the second's: `estimate`, `se`, `lower`, `upper` and `pvalue`."""
        return self._contrasts((self._unit(first) - self._unit(second))[None]).iloc[0].rename(f"{first} - {second}")

    def ratio(self, first: str, second: str) -> pd.Series:
        """Return the first regime's value over the second's, such as a risk ratio, with the entries of `difference`.

        The interval, and the test of a ratio of 1, are made on the log scale.
        """
        units = np.stack([self._unit(first), self._unit(second)])
        values = units @ self._values.estimates
        for name, value in zip((first, second), values, strict=True):
            if not value > 0:
                raise EstimationError(
                    f"A ratio needs two positive values, and that of {name!r} is estimated as {value:.3g}. "
                    "Use difference()."
                )
        ratio, log_se = values[0] / values[1], self._contrasts((np.array([1, -1]) / values @ units)[None])["se"].item()
        factor = math.exp(min(critical_value(self._alpha, self._facts.df) * log_se, 700))
        entries = {"estimate": ratio, "se": ratio * log_se, "lower": ratio / factor, "upper": ratio * factor}
        pvalue = p_values(math.log(ratio), log_se, self._facts.df) if log_se else np.nan
        return pd.Series({**entries, "pvalue": float(pvalue)}, name=f"{first} / {second}")

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the values."""
        shown = slice(len(self._names))
        return pd.DataFrame(self._values.covariance.total[shown, shown], self.table.index, self.table.index, copy=True)

    def summary(self) -> Summary:
        """Return a statsmodels summary."""
        from ssdtr.display.tables import TextSummary, facts_table, frame_table
        from ssdtr.record.summary import interval_names

        headers = ["estimate", "std err", *interval_names(self._alpha)]
        own = self.table.iloc[:, :4].set_axis(headers, axis=1)
        gaps = self.table.iloc[:, 4:].set_axis([*headers, "p value"], axis=1).drop(self._reference)
        tables = [
            facts_table("Comparison of regimes", self._lines()),
            frame_table(self._heading, own),
            frame_table(f"Each regime minus {self._reference}", gaps, {"p value": 3}, max(map(len, self._names))),
        ]
        notes = [f'"{OBSERVED}" is the care that was actually given.'] if OBSERVED in self._names else []
        if any(stage.rule.decision.available for stage in self._record.stages):
            notes.append("A fixed regime is compared only if its arms are available to all who follow it.")
        if self.tailoring is not None:
            row = self.tailoring.set_axis([*headers, "p value"]).to_frame().T
            tables.append(frame_table("Does tailoring help?", row, {"p value": 3}))
            notes.append(
                f'Of the {len(self._values.fixed)} fixed regimes, "{self.best_fixed}" looks best. For "{_BEST_FIXED}" '
                "that choice is made again in each fold. Tailoring helps if the interval lies "
                f"{'above' if self._facts.higher_is_better else 'below'} 0."
            )
        return TextSummary(tables, notes + self._notes())

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot each regime's value with its interval, on `ax` or on new axes, and return the axes."""
        return plot_regimes(self._record, self.table, self._reference, self._alpha, ax)


def compare_regimes(
    record: Record,
    analysis: Analysis,
    regimes: Any,
    reference: str | None,
    estimator: str,
    trim: float,
    cv: int | str | None,
    alpha: float,
) -> Comparison:
    named = name_regimes(record, fixed_regimes(analysis) if regimes is None else regimes)
    if reference is None:
        reference = next(name for name, regime in named.items() if regime is None)
    check_choice("reference", reference, list(named))
    critical_value(alpha, None)
    estimate = partial(estimate_values, analysis, list(named.values()), estimator, trim)
    advice = 'Use estimator="dr" to cross-validate.' if estimator == "plugin" else 'Use cv="auto" to cross-validate.'
    if isinstance(cv, str):
        check_choice("cv", cv, ["auto"])
        folds = None if estimator == "plugin" else min(DEFAULT_FOLDS, analysis.cohort.n_groups)
    else:
        folds = cv
    try:
        values = estimate(folds)
    except FoldError as error:
        if cv != "auto":
            raise
        folds, values, advice = None, estimate(None), str(error)
    if folds is None:
        warn(
            f"{_FLATTERED} A useless rule can then look significantly better than the rest. {advice}", EstimationWarning
        )
    return Comparison(record, values, estimator, trim, folds, analysis, named, reference, alpha)
