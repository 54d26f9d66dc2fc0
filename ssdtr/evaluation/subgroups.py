"""The difference between two regimes within baseline groups, and a test that it is the same in all."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from ssdtr.display.inference import interval_names
from ssdtr.display.names import Names, is_condition
from ssdtr.display.printable import Tabular
from ssdtr.display.wording import capital
from ssdtr.errors import DataError, DataWarning, EstimationWarning, listing, warn
from ssdtr.evaluation.arithmetic import Quantity, covariance_of
from ssdtr.evaluation.forest import plot_intervals
from ssdtr.evaluation.origin import Pair
from ssdtr.evaluation.subsets import Grouping, Subset, needs
from ssdtr.evaluation.values import Values
from ssdtr.evaluation.weights import FEW_FOLLOWERS
from ssdtr.record.wording import outcome_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from statsmodels.iolib.summary import Summary

_MOST_GROUPS = 50
_BLANK = "blank"


class Subgroups(Tabular):
    """One regime's value minus another's, within groups of patients. The rules are those that all patients taught.

    Attributes
    ----------
    table : DataFrame
        A row for each level: `estimate`, `se`, `lower`, `upper` and `pvalue`.
    pvalue : float
        Of the test that the difference is the same in all the groups.
    counts : DataFrame
        Each group's `patients`, and how many of them are `labeled`.
    first, second, by : str
    """

    def __init__(self, pair: Pair, by: str) -> None:
        self.first, self.second, self.by, self._origin = pair.first, pair.second, by, pair.origin
        grouping = Grouping.read(pair.source.analysis, by, "by")
        self._node, (groups, self._notes) = grouping.node, _judged_groups(pair, grouping)
        self._words = Names(pair.source.analysis.cohort.spec.column_labels).expression(grouping.node)
        by_group, index = list(groups.values()), pd.Index(groups, name=by)
        differences = [pair.difference(values) for values in by_group]
        self.table = pd.DataFrame([difference.test(pair.origin.alpha) for difference in differences], index)
        self.counts = pd.DataFrame([(v.n_patients, v.n_labeled) for v in by_group], index, ["patients", "labeled"])
        for name in (name for name in grouping.node.columns if name not in pair.source.analysis.cohort.spec.readers):
            self._notes.append(f"The model does not read {name!r}, which is taken to be known at the first decision.")
        self.pvalue = _test_of_equality(differences)
        for message in dict.fromkeys(message for values in by_group for message in values.warnings):
            warn(message, EstimationWarning)
            self._notes.append(message)

    def _names(self) -> list[str]:
        answers = {True: "yes", False: "no"} if is_condition(self._node) else {}
        return [f"{self._words}: {answers.get(level, level)}" for level in self.table.index]

    def summary(self) -> Summary:
        """Return a statsmodels summary, whose first note is the finding."""
        from ssdtr.display.tables import TextSummary, frame_table

        origin, headers = self._origin, ["estimate", "std err", *interval_names(self._origin.alpha), "p value"]
        shown = pd.concat([self.counts["patients"], self.table.set_axis(headers, axis=1)], axis=1)
        title = f"{capital(outcome_name(origin.record))}: {self.first} minus {self.second}"
        verdict = "varies" if self.pvalue < origin.alpha else "does not clearly vary"
        test = "p < 0.001" if self.pvalue < 0.001 else f"p = {self.pvalue:.3f}"
        finding = f"The difference {verdict} by {self._words} ({test})."
        if np.isnan(self.pvalue):
            finding = "The two regimes treat every patient alike, so there is nothing to test."
        caution = (
            "Judge by that test, and not by which groups' intervals hold 0. It allows for no other grouping tried."
        )
        among = [f"All are among the patients with {origin.subset}."] if origin.subset else []
        table = frame_table(title, shown.set_axis(self._names()), {"p value": 3})
        return TextSummary([table], [finding, caution, *among, *self._notes])

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot each group's difference below that of them all, on `ax` or on new axes, and return the axes."""
        origin = self._origin
        table = pd.concat([origin.contrasts.difference(self.first, self.second).to_frame().T, self.table])
        title = f"Difference in {outcome_name(origin.record)}: {Pair.words(origin, self.first, self.second, 'minus')}"
        stressed = [True] + [False] * len(self.table)
        return plot_intervals(origin, table, ["All patients", *self._names()], stressed, 0.0, title, ax)


def _judged_groups(pair: Pair, grouping: Grouping) -> tuple[dict[object, Values], list[str]]:
    """Return the values in the groups that are large enough, by level, and a note on the others."""
    analysis, text, sample = pair.source.analysis, grouping.node.text, pair.source.analysis.sample
    levels, within = grouping.reviewed_levels(sample), [c for subset in pair.source.subsets for c in subset.conditions]
    subsets = {
        _BLANK if level is None else level: Subset.of(analysis.cohort.spec, *within, (grouping, level))
        for level in (levels if len(levels) <= _MOST_GROUPS else ())
    }
    large = {level: subset for level, subset in subsets.items() if subset.is_large_enough(sample)}
    judged = replace(pair.source, subsets=list(large.values())).valuation().values() if len(large) > 1 else []
    # A few followers would give an interval, and so a test, that cannot be trusted.
    groups: dict[object, Values] = {
        level: values for level, values in zip(large, judged, strict=False) if pair.followers(values) >= FEW_FOLLOWERS
    }
    small = [level for level, subset in subsets.items() if level not in groups and subset.size(sample)[0]]
    need = f"{needs(analysis)}, and {FEW_FOLLOWERS} who follow each regime"
    if len(groups) < 2:
        raise DataError(
            f"by={text!r} has {len(levels):,} level{'s' * (len(levels) > 1)} among the reviewed patients. It takes 2 "
            f"to {_MOST_GROUPS} groups, and {need}. Merge levels, or cut a number, as in "
            'by="age >= 65" or by="cut(age, c(0, 50, 70, 120))".'
        )
    if not small:
        return groups, []
    note = f"{len(small)} of the groups by {text!r} {'is' if len(small) == 1 else 'are'} left out: {need}."
    warn(note, DataWarning, f"Left out: {listing(small)}.")
    return groups, [note]


def _test_of_equality(differences: list[Quantity]) -> float:
    """Return the p value of a Wald test. With clusters it is an F test, on the smallest group's degrees of freedom."""
    gaps = [difference - differences[0] for difference in differences[1:]]
    sizes, directions = np.linalg.eigh(covariance_of(gaps))
    kept = sizes > 1e-12 * sizes[-1]
    statistic, rank = ((directions.T @ [gap.estimate for gap in gaps])[kept] ** 2 / sizes[kept]).sum(), kept.sum()
    if not rank:
        return np.nan
    if differences[0].df is None:
        return float(special.chdtrc(rank, statistic))
    df = min(difference.df or 0 for difference in differences)
    return float(special.fdtrc(rank, df, statistic / rank))
