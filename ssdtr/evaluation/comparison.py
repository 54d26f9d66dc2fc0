"""The value of one regime, and the comparison of several."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from ssdtr.display.inference import critical_value, interval_names
from ssdtr.display.printable import Printable, Tabular
from ssdtr.display.wording import capital
from ssdtr.errors import EstimationWarning, InputError, check_choice, warn
from ssdtr.evaluation.arithmetic import covariance_of
from ssdtr.evaluation.cross_validation import FoldError
from ssdtr.evaluation.fixed import fixed_regimes
from ssdtr.evaluation.forest import plot_intervals
from ssdtr.evaluation.origin import BEST_FIXED, FLATTERED, Origin, Pair, Source
from ssdtr.evaluation.sensitivity import Sensitivity
from ssdtr.evaluation.subgroups import Subgroups
from ssdtr.evaluation.subsets import read_subsets
from ssdtr.evaluation.survival_curves import plot_survival, survival_table, why_no_curves
from ssdtr.evaluation.values import OBSERVED, Settings
from ssdtr.fitting.analysis import Analysis
from ssdtr.parallel import one_blas_thread
from ssdtr.record.record import Record
from ssdtr.record.wording import outcome_name, regime_name
from ssdtr.rules.given import RegimeSource, describe

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from statsmodels.iolib.summary import Summary

DEFAULT_FOLDS = 5
_MOST_CURVES = 5


class Value(Printable):
    """The mean total outcome if every patient were treated by a regime.

    Attributes
    ----------
    estimate, se : float
    n_trimmed : int
        How many probabilities were raised to `trim`.
    """

    def __init__(self, origin: Origin) -> None:
        self._origin, (self._value,), (self._weights,) = origin, origin.values.estimates, origin.values.weights
        self.estimate, self.se = self._value.estimate, self._value.se
        self.n_trimmed = self._weights.trimmed if self._weights else 0

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """Return the lower and the upper confidence limit, at level 1 − `alpha`."""
        return self._value.limits(alpha)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a statsmodels summary, with the interval at level 1 − `alpha`."""
        from ssdtr.display.tables import TextSummary, facts_table, frame_table

        origin = self._origin
        lines = {"Regime": origin.values.descriptions[0], **origin.lines()}
        if self._weights is not None:
            lines["Effective labelled followers"] = f"{self._weights.effective:.1f}"
        names = ["estimate", "std err", *interval_names(alpha)]
        row = pd.DataFrame([[self.estimate, self.se, *self.conf_int(alpha)]], ["Value"], names)
        tables = [facts_table("Value of the regime", lines), frame_table(capital(outcome_name(origin.record)), row)]
        return TextSummary(tables, origin.notes())


class Comparison(Tabular):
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

    def __init__(self, origin: Origin, source: Source) -> None:
        self._origin, self._source, best = origin, source, origin.values.best_fixed
        self.table = origin.contrasts.table(origin.names, origin.reference)
        self.best_fixed = None if best is None else origin.names[best]
        self.tailoring = None if best is None else self.difference(origin.name_of("learned"), BEST_FIXED)

    def difference(self, first: str, second: str) -> pd.Series:
        """Return the first regime's value minus the second's: `estimate`, `se`, `lower`, `upper` and `pvalue`."""
        return self._origin.contrasts.difference(first, second)

    def ratio(self, first: str, second: str) -> pd.Series:
        """Return the first regime's value over the second's, such as a risk ratio, with the entries of `difference`.

        The interval, and the test of a ratio of 1, are made on the log scale.
        """
        return self._origin.contrasts.ratio(first, second)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the values."""
        covariance = covariance_of(self._origin.values.estimates[: len(self.table)])
        return pd.DataFrame(covariance, self.table.index, self.table.index)

    def subgroups(self, first: str, second: str, by: str) -> Subgroups:
        """Estimate the first regime's value minus the second's within groups, and test that the groups are alike.

        Parameters
        ----------
        first, second : str
            Names in `table`, or "best fixed", which is then picked within each group.
        by : str
            A column, or an expression such as ``"age >= 65"``, that was known at the first decision; or the first
            treatment. Blanks make a group of their own.

        Returns
        -------
        Subgroups
        """
        return Subgroups(Pair.of(self._origin, self._source, first, second), by)

    def sensitivity(self, first: str, second: str) -> Sensitivity:
        """Say how strong an unrecorded confounder would have to be to explain the two regimes' difference away.

        Values that are risks get the E-value. A model with one decision gets bounds, for any outcome.
        """
        return Sensitivity(Pair.of(self._origin, self._source, first, second))

    def survival(
        self,
        regimes: Sequence[str] | None = None,
        times: Sequence[float] | None = None,
        *,
        reference: str | None = None,
    ) -> pd.DataFrame:
        """Estimate each regime's chance of being free of the event at some times, with pointwise intervals.

        With the measures "risk" and "time_lost" it is the risk of the event by then. Each time is a comparison of its
        own, with this one's rules, estimator and folds. Each curve is then made monotone and kept between 0 and 1.

        Parameters
        ----------
        regimes : list of str, optional
            Names in `table`. By default all; if they are more than five, only the best of the fixed regimes.
        times : list of float or of durations, optional
            From the first decision, up to the sum of the horizons; by default about twelve, evenly spaced.
        reference : str, optional
            A regime to subtract from each, at each time.

        Returns
        -------
        DataFrame
            By (regime, time): `estimate`, `se`, `lower` and `upper`; with a reference, all the columns of `table`.
        """
        if obstacle := why_no_curves(self._origin.record):
            raise InputError(obstacle)
        names = self._curve_names(regimes)
        if reference is not None:
            check_choice("reference", reference, self._origin.names)
            names = list(dict.fromkeys([*names, reference]))
        with one_blas_thread():
            return survival_table(self._source.valuation(names), names, times, reference, self._origin.alpha)

    def plot_survival(
        self, regimes: Sequence[str] | None = None, times: Sequence[float] | None = None, *, ax: Axes | None = None
    ) -> Axes:
        """Plot the curves of `survival` with their bands and the numbers at risk, on `ax` or on new axes."""
        return plot_survival(self._origin.record, self.survival(regimes, times), self._origin.alpha, ax)

    def _curve_names(self, regimes: Any) -> list[str]:
        origin = self._origin
        if regimes is not None:
            chosen = [regimes] if isinstance(regimes, str) else list(regimes) or [""]
            for name in chosen:
                check_choice("regimes", name, origin.names)
            return list(dict.fromkeys(chosen))
        others = set(origin.fixed) - {origin.best_in_sample} if len(origin.names) > _MOST_CURVES else set()
        return [name for name in origin.names if name not in others]

    def summary(self) -> Summary:
        """Return a statsmodels summary."""
        from ssdtr.display.tables import TextSummary, facts_table, frame_table

        origin, record = self._origin, self._origin.record
        headers = ["estimate", "std err", *interval_names(origin.alpha)]
        gaps = self.table.iloc[:, 4:].set_axis([*headers, "p value"], axis=1).drop(origin.reference)
        tables = [
            facts_table("Comparison of regimes", origin.lines()),
            frame_table(capital(outcome_name(record)), self.table.iloc[:, :4].set_axis(headers, axis=1)),
            frame_table(f"Each regime minus {origin.reference}", gaps, {"p value": 3}, max(map(len, origin.names))),
        ]
        notes = [f'"{OBSERVED}" is the care that was actually given.'] if OBSERVED in origin.names else []
        if any(" (else " in name for name in origin.fixed):
            notes.append('A fixed regime such as "a (else b)" gives the first of those arms that is open to a patient.')
        if self.tailoring is not None:
            row = self.tailoring.set_axis([*headers, "p value"]).to_frame().T
            tables.append(frame_table("Does tailoring help?", row, {"p value": 3}))
            notes.append(
                f'Of the {len(origin.fixed)} fixed regimes, "{self.best_fixed}" looks best. For "{BEST_FIXED}" '
                "that choice is made again in each fold. Tailoring helps if the interval lies "
                f"{'above' if record.facts.higher_is_better else 'below'} 0."
            )
        return TextSummary(tables, notes + origin.notes())

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot each regime's value with its interval, on `ax` or on new axes, and return the axes."""
        origin, table = self._origin, self.table
        names, line = [regime_name(origin.record, name) for name in table.index], table["estimate"][origin.reference]
        title = capital(outcome_name(origin.record))
        return plot_intervals(origin, table, names, table.index == origin.reference, line, title, ax)


def origin_of(result: Value | Comparison) -> Origin:
    """Return how a result was made, and its numbers, for the other rooms."""
    return result._origin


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
    for name, meaning in (("learned", None), (OBSERVED, OBSERVED)):
        if name in given and given[name] is not meaning and given[name] != meaning:
            raise InputError(f"The name {name!r} is taken. Give that regime another.")
    first = {} if any(regime is None for regime in given.values()) else {"learned": None}
    last = {} if any(isinstance(r, str) and r == OBSERVED for r in given.values()) else {OBSERVED: OBSERVED}
    return {**first, **given, **last}


def estimate_value(record: Record, analysis: Analysis, regime: Any, settings: Settings, subset: str | None) -> Value:
    source = Source(analysis, {"": regime}, settings, read_subsets(analysis, subset))
    (values,) = source.valuation().values()
    origin = Origin(record, values, subset, values.descriptions, values.descriptions[0], 0.05)
    origin.warn()
    return Value(origin)


def compare_regimes(
    record: Record,
    analysis: Analysis,
    regimes: Any,
    reference: str | None,
    estimator: str,
    trim: float,
    cv: int | str | None,
    alpha: float,
    subset: str | None,
) -> Comparison:
    named = name_regimes(record, fixed_regimes(analysis) if regimes is None else regimes)
    if reference is None:
        reference = next(name for name, regime in named.items() if regime is None)
    check_choice("reference", reference, list(named))
    critical_value(alpha, None)
    advice = 'Use estimator="dr" to cross-validate.' if estimator == "plugin" else 'Use cv="auto" to cross-validate.'
    if isinstance(cv, str):
        check_choice("cv", cv, ["auto"])
        folds = None if estimator == "plugin" else min(DEFAULT_FOLDS, analysis.cohort.n_groups)
    else:
        folds = cv
    source = Source(analysis, named, Settings(estimator, trim, folds), read_subsets(analysis, subset))
    try:
        (values,) = source.valuation().values()
    except FoldError as error:
        if cv != "auto":
            raise
        source, advice = replace(source, settings=Settings(estimator, trim, None)), str(error)
        (values,) = source.valuation().values()
    origin = Origin(record, values, subset, list(named), reference, alpha)
    origin.warn()
    if source.settings.cv is None:
        warn(
            f"{FLATTERED} A useless rule can then look significantly better than the rest. {advice}", EstimationWarning
        )
    return Comparison(origin, source)
