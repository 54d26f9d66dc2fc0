"""Table 1: the patients by arm and by review, with standardised differences."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ssdtr.cohort.cohort import Cohort
from ssdtr.cohort.patients import Patients
from ssdtr.display.names import Names
from ssdtr.display.printable import Tabular
from ssdtr.display.small_counts import HIDDEN, check_min_count, is_small, on_hidden, rows_to_hide
from ssdtr.display.wording import arm_name, decimals_for, in_words
from ssdtr.equations.propensity import Propensities
from ssdtr.errors import InputError, LimitError, check_choice
from ssdtr.fitting.analysis import Analysis
from ssdtr.fitting.further_columns import column_names, kind_of, read_from_table
from ssdtr.formula.columns import YES_NO, Coded, as_coded, levels_in_use, plain_label
from ssdtr.limits import FACTOR_LEVELS
from ssdtr.presentation.patient_groups import PatientGroups
from ssdtr.presentation.tallies import Tally
from ssdtr.readers.table import Kind

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

    from ssdtr.display.tables import TextTable

_MEAN, _MEDIAN, _FLAG, _BLANK, _RARE = "mean (SD)", "median (quartiles)", "1", "blank", "rare labels"
_ALL, _REVIEW = "All", ["Reviewed", "Not reviewed"]
_BY_ARM, _BY_REVIEW = "Std. diff., arms", "Std. diff., review"


@dataclass(frozen=True)
class _Variable:
    """`centre` is the labelled patients' mean, about which the sums are taken. A category has None.

    `order` has the labels of a category as the main table orders them.
    """

    kind: Kind
    centre: float | None
    with_median: bool
    order: tuple[str, ...]


@dataclass(frozen=True)
class _Row:
    """By group: the patients that it rests on, the mean or share, its standard deviation, and the text."""

    level: str
    count: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    cells: np.ndarray

    def hiding(self, groups: np.ndarray) -> _Row:
        count, mean, sd = (np.where(groups, np.nan, numbers) for numbers in (self.count, self.mean, self.sd))
        return _Row(self.level, count, mean, sd, np.where(groups & (self.cells != ""), HIDDEN, self.cells))


class TableOne(Tabular):
    """The patients who face a decision: all of them, by the arm given, and by review.

    Attributes
    ----------
    table : DataFrame
        As for a paper, by (variable, level): each group's "mean (SD)", "median (quartiles)" or "count (percent)",
        and the absolute standardised differences as numbers. A 0/1 column has the one level "1".
    means, sds, counts : DataFrame
        The same rows as numbers, by group: the mean or the share, its standard deviation, and the patients
        that it rests on. They are NaN where `min_count` hides a cell.
    """

    def __init__(
        self,
        cohort: Cohort,
        stage: int,
        columns: Sequence[str] | None = None,
        medians: bool | Sequence[str] = False,
        propensities: Propensities | None = None,
        min_count: int | None = None,
    ) -> None:
        self._min_count, weighted = check_min_count(min_count), propensities is not None
        decision, variables = cohort.designs.stages[stage].decision, _variables(cohort, stage, columns, medians)
        self._groups, self._names = (
            PatientGroups.plan(cohort, stage, propensities),
            Names(cohort.spec.column_labels),
        )
        self._arms = [arm_name(decision, arm) for arm in range(len(decision.arms))]
        on_chunk = partial(_tallies, self._groups, variables)
        everyone, *tallies = on_chunk(cohort.labeled)
        if cohort.sources:
            further = cohort.unlabeled_total(on_chunk, extra=list(variables))
            everyone, *tallies = (first + other for first, other in zip((everyone, *tallies), further, strict=True))
        self._sizes = sizes = everyone.known[0]
        self._reviewed = [self._names.column(name) for name in variables if name in cohort.spec.reviewed]
        self._n_partly = cohort.partial.size
        self._in_one_row = {"Patients", *(name for name in variables if variables[name].centre is not None)}
        patients = _Row("n", sizes, sizes * 0 + 1, sizes * 0, np.array([f"{size:,.0f}" for size in sizes]))
        rows = {("Patients", "n"): patients.hiding(self._small_groups(sizes))}
        with np.errstate(all="ignore"):
            for (name, variable), tally in zip(variables.items(), tallies, strict=True):
                rows |= {(name, row.level): row for row in self._rows(name, variable, tally)}
        # The last two groups only guard the others' small counts.
        groups = [_ALL, *self._arms, *_REVIEW * bool(sizes[-3])]
        index = pd.MultiIndex.from_tuples(list(rows), names=["variable", "level"])
        self.counts, self.means, self.sds, self.table = (
            pd.DataFrame([getattr(row, part)[: len(groups)] for row in rows.values()], index, groups)
            for part in ("count", "mean", "sd", "cells")
        )
        self.counts = self.counts if self.counts.isna().any(axis=None) else self.counts.astype(int)
        self.table.insert(1 + len(self._arms), _BY_ARM, self._difference(self._arms))
        if _REVIEW[0] in groups:
            against_all = weighted and not cohort.spec.review_tells_who_belongs
            self.table[_BY_REVIEW] = self._difference([_REVIEW[0], _ALL] if against_all else _REVIEW)

    def _difference(self, groups: Sequence[str]) -> pd.Series:
        """Return the largest absolute difference between two groups, over the root of their mean variance."""
        gaps = [
            (self.means[one] - self.means[other]).abs() / np.sqrt((self.sds[one] ** 2 + self.sds[other] ** 2) / 2)
            for one, other in itertools.combinations(groups, 2)
        ]
        return pd.concat(gaps, axis=1).max(axis=1)

    def _small_groups(self, counts: np.ndarray) -> np.ndarray:
        """Find the groups that are too few to describe, and those from which their figures would follow."""
        parts = (counts[part, None] for part in self._groups.partitions)
        hidden = np.concatenate([rows_to_hide(sizes, self._min_count) for sizes in parts])
        return np.append(False, hidden) | is_small(counts[0], self._min_count)

    def _small_cells(self, counts: np.ndarray) -> np.ndarray:
        """Find the cells to hide in a table (labels, groups) whose columns add up to the groups' sizes."""
        hidden = np.zeros(counts.shape, dtype=bool)
        hidden[:, 0] = rows_to_hide(counts[:, :1], self._min_count)
        for part in self._groups.partitions:
            # With one group that has patients, the margin is that group's own column.
            several = (counts[:, part].sum(axis=0) > 0).sum() > 1
            rows = rows_to_hide(counts[:, part], self._min_count, hidden[:, 0]) if several else hidden[:, 0]
            hidden[:, part] = rows[:, None]
        return hidden | self._small_groups(self._sizes) | self._small_groups(counts.sum(axis=0))

    def _rows(self, name: str, variable: _Variable, tally: Tally) -> Iterator[_Row]:
        is_number = variable.centre is not None and not tally.is_flag
        if variable.centre is None:
            levels = _levels(name, variable.order, tally)
        else:
            levels = {"known": tally.known} if is_number else {"0": tally.zeros, _FLAG: tally.ones}
        *hidden, blank_hidden = self._small_cells(np.array([sums[0] for sums in (*levels.values(), tally.blank)]))
        # A share of the known values would give away how many are not known.
        no_share = blank_hidden & (tally.blank[0, 0] > 0)
        if is_number:
            row = _number_row(tally, variable.with_median).hiding(self._small_groups(tally.known[0]))
            yield replace(row, count=np.where(no_share, np.nan, row.count)).hiding(self._small_groups(self._sizes))
        for (level, sums), cells in zip(levels.items(), hidden, strict=True):
            if variable.centre is None or level == _FLAG:
                yield _share_row(level, sums, tally.known, self._is_weighted(name), no_share).hiding(cells)
        if tally.blank[0, 0] and name not in self._groups.reviewed:
            yield _share_row(_BLANK, tally.blank, tally.known + tally.blank, self._is_weighted(name)).hiding(no_share)

    def _is_weighted(self, name: str) -> bool:
        groups = self._groups
        return groups.weighted or (groups.by_design and (name in groups.reviewed or groups.arms_need_review))

    def summary(self) -> Summary:
        """Return a statsmodels summary, with a table by arm and a table by review."""
        from ssdtr.display.tables import TextSummary

        parts = {"the arm given": [_ALL, *self._arms, _BY_ARM], "review": [*_REVIEW, _BY_REVIEW]}
        tables = [
            self._laid_out(f"Patients by {by}{', weighted' * self._groups.weighted}", self.table[columns])
            for by, columns in parts.items()
            if columns[-1] in self.table
        ]
        return TextSummary(tables, list(self._notes()))

    def _laid_out(self, title: str, table: pd.DataFrame) -> TextTable:
        """Give a category a row for its name, and indent its labels below it."""
        from ssdtr.display.tables import TextTable

        lines: list[tuple[str, list[str]]] = []
        for variable, rows in table.groupby(level="variable", sort=False):
            name = self._names.column(str(variable))
            answers = [YES_NO.get(level.lower(), -1) for _, level in rows.index if level != _BLANK]
            is_answer = sorted(answers) == [0, 1]
            for at, ((_, level), *cells, gap) in enumerate(rows.itertuples(name=None)):
                stub = f"  {level}"
                if variable in self._in_one_row and at == 0:
                    stub = name if level == _FLAG else f"{name}, {level}"
                elif is_answer and level != _BLANK:
                    if not YES_NO[level.lower()]:
                        continue
                    stub = name
                elif at == 0:
                    lines.append((name, [""] * table.shape[1]))
                lines.append((stub, [*cells, "" if np.isnan(gap) else f"{gap:.2f}"]))
        return TextTable(
            title, [stub for stub, _ in lines], [cells for _, cells in lines], [*table.columns[:-1], "Std. diff."]
        )

    def _notes(self) -> Iterator[str]:
        yield (
            "A category has its count and its percentage among the known values. A standardised difference is the "
            "absolute difference in means over the root of the mean of the two variances"
            + ("; it is the largest over all pairs of arms." if len(self._arms) > 2 else ".")
        )
        yield from self._groups.notes()
        if self._reviewed:
            weighted = ", each weighted by one over their probability of review" * self._groups.by_design
            yield f"{in_words(self._reviewed)}: among the reviewed patients only{weighted}."
        if _BY_REVIEW in self.table and self._sizes[-2]:
            count = "" if self._small_groups(self._sizes)[-2] else f"{self._sizes[-2]:,.0f} "
            yield f"The {count}patients with nothing to review are in neither group of review."
        if _BY_REVIEW in self.table and self._n_partly:
            yield "Patients who have only a partial review count as not reviewed."
        if (self.table == HIDDEN).any(axis=None):
            yield on_hidden(self._min_count)


def table_one(
    analysis: Analysis,
    stage: int,
    columns: Sequence[str] | None,
    medians: bool | Sequence[str],
    weighted: bool,
    min_count: int | None,
) -> TableOne:
    if not isinstance(weighted, bool | np.bool_):
        raise InputError(f"weighted must be True or False, not {weighted!r}.")
    return TableOne(analysis.cohort, stage, columns, medians, analysis.propensities if weighted else None, min_count)


def _variables(
    cohort: Cohort, stage: int, columns: Sequence[str] | None, medians: bool | Sequence[str]
) -> dict[str, _Variable]:
    spec = cohort.spec
    if columns is None:
        modelled = (name for formula in spec.stages[stage].formulas for name in formula.columns)
        columns = [name for name in modelled if name not in (spec.stages[stage].treatment, *spec.indicators)]
    is_category = column_names(cohort, columns, "columns")
    kinds = {name: kind_of(cohort, name, as_labels) for name, as_labels in is_category.items()}
    labeled = read_from_table(cohort.labeled, kinds)
    numbers = [name for name in kinds if not is_category[name] and not isinstance(labeled[name], Coded)]
    if isinstance(medians, bool | np.bool_):
        medians = numbers * bool(medians)
    for name in (with_median := column_names(cohort, medians, "medians")):
        check_choice("medians", name, numbers)
    centres = {name: float(np.nan_to_num(pd.Series(labeled[name]).mean())) for name in numbers}
    whole = {name: cohort.labeled.table.read(name, "label", "The data") for name in kinds if kinds[name] == "label"}
    orders = {name: tuple(map(str, as_coded(column).levels)) for name, column in whole.items()}
    return {
        name: _Variable(kinds[name], centres.get(name), name in with_median, orders.get(name, ())) for name in kinds
    }


def _tallies(groups: PatientGroups, variables: Mapping[str, _Variable], patients: Patients) -> tuple[Tally, ...]:
    """Return the tally of the patients themselves, and then each variable's."""
    present = (name for name in variables if name in patients.table.frame.columns or name not in groups.reviewed)
    columns = read_from_table(patients, {name: variables[name].kind for name in present})
    weights = groups.weights(patients)
    tallies = [Tally.of(np.ones(patients.size), weights, 0.0, False)]
    for name, variable in variables.items():
        column, is_category = columns.get(name, np.full(patients.size, np.nan)), variable.centre is None
        in_column = groups.weights(patients, name) if name in groups.reviewed else weights
        tallies.append(Tally.of(column, in_column, variable.centre or 0.0, is_category or variable.with_median))
        _check_levels(name, len(levels_in_use(as_coded(column))) * is_category)
    return tuple(tallies)


def _check_levels(name: str, count: int) -> None:
    if count > FACTOR_LEVELS:
        raise LimitError(f"columns: {name!r} has {count:,} labels; the limit is {FACTOR_LEVELS}. Leave it out.")


def _levels(name: str, order: Sequence[str], tally: Tally) -> dict[str, np.ndarray]:
    """Return each label's counts and weights. The labels that one patient has are pooled, and so never shown."""
    _check_levels(name, len(tally.by_value))
    labels = sorted(map(plain_label, tally.by_value.index), key=lambda label: (isinstance(label, str), label))
    by_label = {str(plain_label(label)): row.to_numpy().reshape(2, -1) for label, row in tally.by_value.iterrows()}
    levels = {
        label: by_label[label]
        for label in (order if by_label.keys() <= set(order) else map(str, labels))
        if label in by_label
    }
    rare = [levels.pop(label) for label in list(levels) if levels[label][0, 0] == 1]
    return levels | ({_RARE: np.sum(rare, axis=0)} if rare else {})


def _number_row(tally: Tally, with_median: bool) -> _Row:
    mean, sd = tally.mean_and_sd()
    decimals = decimals_for(sd[0] / 3)
    if with_median:
        quartiles = tally.quartiles()
        # A long tail must not round the quartiles away, and whole numbers need no decimals.
        decimals = decimals_for((quartiles[2, 0] - quartiles[0, 0] or sd[0]) / 3) * bool(np.nansum(quartiles % 1))
        cells = ["{1:z,.{n}f} ({0:z,.{n}f} to {2:z,.{n}f})".format(*marks, n=decimals) for marks in quartiles.T]
    else:
        cells = [f"{m:z,.{decimals}f} ({s:,.{decimals}f})" for m, s in zip(mean, sd, strict=True)]
    # One patient's mean is their own value.
    row = _Row(_MEDIAN if with_median else _MEAN, tally.known[0], mean, sd, np.where(tally.known[0] > 1, cells, ""))
    return replace(row, mean=np.where(tally.known[0] > 1, mean, np.nan))


def _share_row(
    level: str, sums: np.ndarray, among: np.ndarray, weighted: bool, no_share: np.ndarray | bool = False
) -> _Row:
    """A weighted share stands alone, since it is not the count over the group's size."""
    share = np.where(no_share, np.nan, sums[1] / among[1])
    texts = [
        ""
        if not size
        else f"{count:,.0f}"
        if np.isnan(part)
        else f"{part:.1%}"
        if weighted
        else f"{count:,.0f} ({part:.1%})"
        for count, part, size in zip(sums[0], share, among[0], strict=True)
    ]
    sd = np.sqrt(np.maximum(share * (1 - share), 0))
    return _Row(level, np.where(no_share, np.nan, among[0]), share, sd, np.array(texts))
