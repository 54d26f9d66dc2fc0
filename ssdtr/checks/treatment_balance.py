"""Whether weighting has made a stage's arms alike: the table, the Love plot and the warning."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ssdtr.checks.imbalance import MATTERS, Imbalance, measure_imbalance
from ssdtr.display.axes import GREY, colour, label_rows, legend_below, plain, prepare
from ssdtr.display.names import Names, names_of
from ssdtr.display.printable import Tabular
from ssdtr.display.wording import in_words, treatment_name, versus
from ssdtr.errors import EstimationWarning, warn
from ssdtr.fitting.analysis import Analysis

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from statsmodels.iolib.summary import Summary

_MOST_PLOTTED = 25


class TreatmentBalance(Tabular):
    """Standardised differences between a stage's arms.

    Attributes
    ----------
    table : DataFrame
        The columns `before` and `after` weighting by the inverse propensities. It has a row for each number, for its
        square about the mean (``age^2``), for each category (``site[b]``) and for blanks (``is.na(age)``).
    warnings : list of str
        The warning that is given if weighting leaves a difference above 0.1 that is beyond chance.
    """

    def __init__(self, analysis: Analysis, position: int) -> None:
        imbalance, self._decision = (
            measure_imbalance(analysis, position),
            analysis.cohort.designs.stages[position].decision,
        )
        self._names, self._title = names_of(self._decision), f"Balance of {treatment_name(self._decision)}"
        differences = {"before": imbalance.before, "after": imbalance.after}
        self.table = pd.DataFrame(differences, pd.Index(imbalance.rows, dtype=object, name="covariate"))
        self.warnings = list(_warnings(analysis, position, imbalance))
        for message in self.warnings:
            warn(message, EstimationWarning)

    def summary(self) -> Summary:
        """Return a statsmodels summary."""
        from ssdtr.display.tables import TextSummary, frame_table

        two_arms = len(self._decision.arms) == 2
        note = (
            f"Differences in the mean, {versus(self._decision, 1, 0) if two_arms else 'the largest between two arms'}, "
            "in units of the unweighted standard deviation within the arms. Squares are taken about the mean."
        )
        shown = self.table.rename(index=self._names.term)
        return TextSummary([frame_table(self._title, shown, {"before": 3, "after": 3})], [note, *self.warnings])

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw the Love plot of the 25 rows that differ most, before or after weighting, and return the axes."""
        return plot_balance(self.table, self._names, ax, self._title)


def plot_balance(table: pd.DataFrame, names: Names, ax: Axes | None, title: str = "Balance of the arms") -> Axes:
    sizes = table.abs()
    sizes = sizes.loc[sizes.max(axis=1).nlargest(_MOST_PLOTTED).index].sort_values("before", ascending=False)
    ax, rows = prepare(ax, 1.9 + 0.22 * len(sizes)), np.arange(len(sizes))
    ax.axvline(MATTERS, color=GREY, linewidth=0.8, linestyle="--")
    ax.hlines(rows, sizes["before"], sizes["after"], color="0.85", zorder=1)
    ax.plot(sizes["before"], rows, "o", color=colour(1), markerfacecolor="white", label="Before weighting")
    ax.plot(sizes["after"], rows, "o", color=colour(0), label="After weighting", clip_on=False)
    label_rows(ax, [names.term(row) for row in sizes.index] or ["No covariate"], [False] * max(len(sizes), 1))
    largest = f"\n(the {len(sizes)} largest of {len(table):,})" if len(sizes) < len(table) else ""
    ax.set(xlim=(0, None), xlabel=f"Absolute standardised difference{largest}", title=plain(title))
    legend_below(ax)
    return ax


def imbalance_warnings(analysis: Analysis) -> Iterator[str]:
    """Check the stages that have confounders, on the census. A propensity that is written out has other checks."""
    cohort = analysis.cohort
    positions = [at for at, stage in enumerate(cohort.spec.stages) if stage.propensity and stage.confounders]
    if positions and cohort.census is not None:
        parts = cohort.census.parts(cohort.labeled, cohort.sources)
        for position in positions:
            yield from _warnings(analysis, position, measure_imbalance(analysis, position, parts))


def _warnings(analysis: Analysis, position: int, imbalance: Imbalance) -> Iterator[str]:
    if not imbalance.remains.any():
        return
    cohort, stage = analysis.cohort, analysis.cohort.spec.stages[position]
    worst = [at for at in np.argsort(-np.abs(imbalance.after)) if imbalance.remains[at]]
    columns, say = (
        list(dict.fromkeys(imbalance.columns[at] for at in worst)),
        names_of(cohort.designs.stages[position].decision).column,
    )
    named = [*map(say, columns[:4]), *[f"{len(columns) - 4} more"] * (len(columns) > 4)]
    if stage.propensity is None:
        advice = "Check the stated probabilities, or model the propensity in their place."
    elif stage.confounders is None or not cohort.spec.reviewed.keys().isdisjoint(columns):
        advice = "Give the propensity these columns and their curves, or list those that everyone has in confounders=."
    elif cohort.adjuster != "auto":
        advice = 'Use adjuster="auto", which finds curves and interactions.'
    else:
        advice = "Add them to the propensity's formula, with curves for the numbers, and look at fit.plot_overlap()."
    yield (
        f"Stage {position + 1}: weighting leaves the arms unlike in {in_words(named)}, by up to "
        f"{abs(imbalance.after[worst[0]]):.2f} standard deviations, so the propensity does not fit and only the Q "
        f"model guards against confounding. {advice} See fit.treatment_balance({position + 1})."
    )
