"""Table 1: the patients by arm and by review, with standardised differences."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ssdtr.cohort.cohort import Cohort
from ssdtr.cohort.decision import Decision
from ssdtr.cohort.patients import Patients
from ssdtr.display.printable import Tabular
from ssdtr.display.wording import arm_name, decimals_for
from ssdtr.errors import LimitError, listing
from ssdtr.fitting.further_columns import column_names, kind_of, read_from_table
from ssdtr.formula.columns import Coded, Column, Label, as_coded, is_blank, levels_in_use, take
from ssdtr.limits import FACTOR_LEVELS
from ssdtr.readers.table import Kind

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

_MEAN, _BLANK, _OTHER = "mean (SD)", "blank", "other"
_ALL, _REVIEW = "All", ["Reviewed", "Not reviewed"]
_BY_ARM, _BY_REVIEW = "Std. diff., arms", "Std. diff., review"


class TableOne(Tabular):
    """The patients who face a decision: all of them, by the arm given, and by review.

    Attributes
    ----------
    table : DataFrame
        As for a paper, by (variable, level): each group's "mean (SD)" or "count (percent)", and the
        absolute standardised differences as numbers.
    means, sds, counts : DataFrame
        The same rows as numbers, by group: the mean or the share, its standard deviation, and the patients
        that it rests on.
    """

    def __init__(self, cohort: Cohort, stage: int, columns: Sequence[str] | None) -> None:
        spec, decision = cohort.spec, cohort.designs.stages[stage].decision
        if columns is None:
            modelled = (name for formula in spec.stages[stage].formulas for name in formula.columns)
            columns = [name for name in modelled if name not in (decision.treatment, *spec.indicators)]
        names = column_names(cohort, columns, "columns")
        kinds = {name: kind_of(cohort, name, is_category) for name, is_category in names.items()}
        labeled = take(read_from_table(cohort.labeled, kinds), cohort.labeled.facing(stage))
        scales = {name: _scale(name, labeled[name], is_category) for name, is_category in names.items()}
        on_chunk = partial(_sums, decision, stage, scales, kinds, list(spec.reviewed))
        sums = on_chunk(cohort.labeled)
        if cohort.sources:
            sums = sums + cohort.unlabeled_total(on_chunk, extra=list(names))
        self._arms = [arm_name(decision, arm) for arm in range(len(decision.arms))]
        self._outcomes = [name for name in names if name in spec.reviewed]
        self._n_partly, self._n_settled = cohort.partial.size, int(sums[0, 0, 0] - sums[0, 0, -2:].sum())
        rows = [("Patients", "n"), *((name, level) for name in names for level in _rows(scales[name]))]
        index, groups = pd.MultiIndex.from_tuples(rows, names=["variable", "level"]), [_ALL, *self._arms, *_REVIEW]
        kept = sums[2, :, 0] > 0
        kept |= [level not in (_BLANK, _OTHER) for _, level in rows]
        if not sums[0, 0, -1]:
            groups, sums = groups[:-2], sums[..., :-2]
        count, total, squares = (pd.DataFrame(own[kept], index[kept], groups) for own in sums)
        is_number = count.index.get_level_values("level") == _MEAN
        centres = [scales[name] if level == _MEAN else 0.0 for name, level in count.index]
        variance = (squares - total**2 / count).clip(lower=0) / count.sub(is_number, axis=0)
        self.counts, self.means = count.astype(int), (total / count).add(centres, axis=0)
        self.sds = variance**0.5
        self.table = self._cells(total, is_number)
        self.table.insert(1 + len(self._arms), _BY_ARM, self._difference(self._arms))
        if _REVIEW[0] in groups:
            self.table[_BY_REVIEW] = self._difference(_REVIEW)

    def _difference(self, groups: Sequence[str]) -> pd.Series:
        """Return the largest absolute difference between two groups, over the root of their mean variance."""
        gaps = [
            (self.means[one] - self.means[other]).abs() / np.sqrt((self.sds[one] ** 2 + self.sds[other] ** 2) / 2)
            for one, other in itertools.combinations(groups, 2)
        ]
        return pd.concat(gaps, axis=1).max(axis=1)

    def _cells(self, total: pd.DataFrame, is_number: np.ndarray) -> pd.DataFrame:
        cells = [[f"{count:,}" for count in self.counts.iloc[0]]]
        for row in range(1, len(total)):
            means, sds = self.means.iloc[row], self.sds.iloc[row]
            decimals = decimals_for(sds.iloc[0] / 3)
            if is_number[row]:
                texts = [
                    f"{m:z,.{decimals}f}" + f" ({s:,.{decimals}f})" * (s >= 0) for m, s in zip(means, sds, strict=True)
                ]
            else:
                texts = [f"{count:,.0f} ({share:.1%})" for count, share in zip(total.iloc[row], means, strict=True)]
            cells.append([text if count else "" for text, count in zip(texts, self.counts.iloc[row], strict=True)])
        return pd.DataFrame(cells, total.index, total.columns)

    def summary(self) -> Summary:
        """Return a statsmodels summary, with a table by arm and a table by review."""
        from ssdtr.display.tables import TextSummary, frame_table

        names = [
            f"{name}, {level}" if level in (_MEAN, "n") else f"{name}: {level}" for name, level in self.table.index
        ]
        shown = self.table.set_axis(names)
        parts = {
            "Patients by the arm given": [_ALL, *self._arms, _BY_ARM],
            "Patients by review": [*_REVIEW, _BY_REVIEW],
        }
        tables = [
            frame_table(title, shown[own].set_axis([*own[:-1], "Std. diff."], axis=1), {"Std. diff.": 2})
            for title, own in parts.items()
            if own[-1] in shown
        ]
        notes = [
            "A category has its count and its percentage among the known values. A standardised difference is the "
            "absolute difference in means over the root of the mean of the two variances"
            + ("; it is the largest over all pairs of arms." if len(self._arms) > 2 else ".")
            + " No patient is weighted."
        ]
        notes += [f"{listing(self._outcomes, 20)}: among the reviewed patients only."] * bool(self._outcomes)
        if _BY_REVIEW in shown:
            notes += [
                f"The {self._n_settled:,} patients with nothing to review are in neither group of review."
            ] * bool(self._n_settled)
            notes += ["Patients who have only some of their outcomes count as not reviewed."] * bool(self._n_partly)
        return TextSummary(tables, notes)


# A category's levels, or the centre about which a number's sums are taken.
_Scale = tuple[Label, ...] | float


def _scale(name: str, labeled: Column, is_category: bool) -> _Scale:
    levels = levels_in_use(as_coded(labeled))
    if not isinstance(labeled, Coded) and levels != (0, 1) and not is_category:
        return float(np.nanmean(labeled)) if levels else 0.0
    if len(levels) > FACTOR_LEVELS:
        raise LimitError(f"columns: {name!r} has {len(levels):,} labels; the limit is {FACTOR_LEVELS}. Leave it out.")
    return levels


def _rows(scale: _Scale) -> list[str]:
    return [*(map(str, scale) if isinstance(scale, tuple) else [_MEAN]), _OTHER, _BLANK]


def _sums(
    decision: Decision,
    stage: int,
    scales: Mapping[str, _Scale],
    kinds: Mapping[str, Kind],
    outcomes: Sequence[str],
    patients: Patients,
) -> np.ndarray:
    """Return the counts, sums and sums of squares of each row's values: (3, rows, groups)."""
    lacking = set(outcomes) - set(patients.table.frame.columns)
    columns = read_from_table(patients, {name: kind for name, kind in kinds.items() if name not in lacking})
    facing = patients.facing(stage)
    reviewable = facing & ~patients.settled
    received = decision.received(patients.columns[decision.treatment])
    by_arm = [facing & (received == arm) for arm in range(len(decision.arms))]
    groups = np.array(
        [facing, *by_arm, reviewable & patients.labeled, reviewable & (not patients.labeled)], dtype=float
    ).T
    rows = [np.ones(patients.size)]
    for name, scale in scales.items():
        column = columns.get(name, np.full(patients.size, np.nan))
        blank = is_blank(column)
        if isinstance(scale, tuple):
            codes = as_coded(column).positions_in(scale)
            rows += [np.where(blank, np.nan, codes == at) for at in (*range(len(scale)), -1)]
        else:
            rows += [np.asarray(column) - scale, np.zeros(patients.size)]
        rows.append(blank * float(name not in outcomes))
    known, values = ~np.isnan(rows), np.nan_to_num(rows)
    return np.stack([known @ groups, values @ groups, values**2 @ groups])
