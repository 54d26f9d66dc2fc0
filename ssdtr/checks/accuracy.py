"""How well a surrogate measures a column that the review reveals."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ssdtr.checks.accuracy_measures import Charts, Measure
from ssdtr.cohort.cohort import Cohort
from ssdtr.cohort.follow_up import holds
from ssdtr.cohort.patients import Patients
from ssdtr.cohort.stage_spec import parse_condition, text_of
from ssdtr.display.inference import critical_value, interval_names
from ssdtr.display.printable import Tabular
from ssdtr.display.wording import arm_name
from ssdtr.errors import DataError, InputError, listing
from ssdtr.fitting.further_columns import column_names, kind_of, read_from_table
from ssdtr.formula.columns import YES_NO, Coded, Column, Label, as_coded, is_blank, levels_in_use
from ssdtr.record.record import Record, pick_stage

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

EVERYONE = "all"
_MOST_LEVELS = 20


class Accuracy(Tabular):
    """How well a surrogate measures a reviewed column, among all patients and within each arm.

    Attributes
    ----------
    table : DataFrame
        By `group` (``"all"``, and then each arm) and `measure`: the `estimate`, its `se`, the interval from `lower`
        to `upper`, and the reviewed `patients` on whom it rests. A flag for a 0/1 column has a `sensitivity`,
        `specificity`, `ppv` and `npv`. A score for a 0/1 column has an `auc` and a `correlation`. A number for a number
        has a `correlation` and a `bias`, the mean of the surrogate less the reviewed value. Labels have an
        `agreement`, and for each label a ``sensitivity[label]`` and a ``ppv[label]``.
    surrogate, reviewed : str
    """

    def __init__(self, record: Record, cohort: Cohort, surrogate: Any, reviewed: Any, stage: Any, alpha: float) -> None:
        self.surrogate, self.reviewed, self._alpha = (
            text_of("surrogate", surrogate),
            text_of("reviewed", reviewed),
            alpha,
        )
        column_names(cohort, self.reviewed, "reviewed")
        column = cohort.spec.reviewed.get(self.reviewed)
        usual = column.stage if column else cohort.spec.first_readers.get(self.reviewed, 0)
        position = usual if stage is None else pick_stage(range(len(record.stages)), stage)
        decision = cohort.designs.stages[position].decision

        # The partly reviewed hold pseudo-outcomes in place of their censored times.
        groups = [cohort.as_read, *([cohort.partial] if cohort.partial.size and column and not column.event else [])]
        columns = [self._read(cohort, patients) for patients in groups]
        levels = _shared_levels(*columns[0], self)
        x, y = (np.concatenate([_as_numbers(pair[side], levels) for pair in columns]) for side in (0, 1))
        chances = [cohort.review.of_column(p, self.reviewed) if column else cohort.review(p) for p in groups]
        units = np.concatenate([p.cluster for p in groups]) if cohort.n_clusters else np.arange(len(x))
        charts = Charts(x, y, 1 / np.concatenate(chances), units, critical_value(alpha, record.facts.df))
        wanted = np.concatenate([self._wanted(cohort, patients) for patients in groups]) & ~np.isnan(y)
        if not (known := wanted & ~np.isnan(x)).any():
            raise DataError(f"accuracy(): no reviewed patient has both {self.surrogate!r} and {self.reviewed!r}.")

        faced = np.concatenate([patients.as_candidates.facing(position) for patients in groups])
        arms = np.where(faced, np.concatenate([decision.received(p.columns[decision.treatment]) for p in groups]), -1)
        rows = {EVERYONE: known} | {arm_name(decision, at): known & (arms == at) for at in range(len(decision.arms))}
        if decision.treatment == self.reviewed:
            rows = {EVERYONE: known}
        measure = _measures_for(charts.among(known), levels)
        by_group = {
            (group, name): row for group, who in rows.items() for name, row in measure(charts.among(who)).items()
        }
        index = pd.MultiIndex.from_tuples(by_group, names=["group", "measure"])
        self.table = pd.DataFrame(list(by_group.values()), index)
        self._notes = ["The review is taken to be right. `patients` counts the reviewed on whom a figure rests."]
        if np.ptp(charts.weight[known]) > 1e-9:
            self._notes.append("Each counts by one over their chance of review, so the figures are the cohort's.")
        if n_blank := int((wanted & ~known).sum()):
            self._notes.append(f"{n_blank:,} reviewed patients are left out, since {self.surrogate} is blank for them.")

    def _read(self, cohort: Cohort, patients: Patients) -> tuple[Column, Column]:
        """Return the surrogate, which may be a condition, and the reviewed column."""
        condition = None if self.surrogate in patients.table.frame.columns else parse_condition(self.surrogate)
        names = column_names(cohort, condition.columns if condition else self.surrogate, "surrogate")
        if revealed := [name for name in names if name in cohort.spec.reviewed]:
            raise InputError(
                f"accuracy(): {revealed[0]!r} takes a review, so it is no surrogate. Name the surrogate first, and the "
                "reviewed column second."
            )
        in_model = self.reviewed in cohort.spec.reviewed
        kinds = {name: kind_of(cohort, name, False) for name in (*names, *[self.reviewed] * (not in_model))}
        columns = read_from_table(patients, kinds)
        if in_model:
            columns[self.reviewed] = patients.columns.get(self.reviewed, np.full(patients.size, np.nan))
        surrogate = holds(condition, columns, learn=patients.labeled) if condition else columns[self.surrogate]
        return surrogate, columns[self.reviewed]

    def _wanted(self, cohort: Cohort, patients: Patients) -> np.ndarray:
        """Who belongs is judged among all the candidates, and any other column among those who belong and have it."""
        if self.reviewed in cohort.spec.population_columns:
            return np.ones(patients.size, dtype=bool)
        belongs = np.ones(patients.size, dtype=bool) if patients.member is None else patients.member
        in_model = self.reviewed in cohort.spec.reviewed
        return belongs & cohort.designs.inclusion.reviewable(patients, self.reviewed) if in_model else belongs

    def summary(self) -> Summary:
        """Return a statsmodels summary."""
        from ssdtr.display.tables import TextSummary, frame_table

        lower, upper = interval_names(self._alpha)
        shown = self.table.drop(columns="se").rename(columns={"lower": lower, "upper": upper})
        digits = {} if "bias" in shown.index.levels[1] else dict.fromkeys(["estimate", lower, upper], 3)
        title = f"{self.surrogate} against {self.reviewed}"
        tables = [
            frame_table(f"{title}: {'all patients' if group == EVERYONE else group}", part.droplevel(0), digits)
            for group, part in shown.groupby(level=0, sort=False)
        ]
        return TextSummary(tables, self._notes)


def _is_answer(column: Column) -> bool:
    return isinstance(column, Coded) and all(str(level).lower() in YES_NO for level in levels_in_use(column))


def _shared_levels(surrogate: Column, reviewed: Column, names: Accuracy) -> tuple[Label, ...]:
    """Return the labels by which the two are compared; none if both are numbers, or yes and no."""
    if all(_is_answer(column) or not isinstance(column, Coded) for column in (surrogate, reviewed)):
        return ()
    levels, guesses = (levels_in_use(as_coded(column)) for column in (reviewed, surrogate))
    if len(levels) > _MOST_LEVELS or (as_coded(surrogate).positions_in(levels) < 0).all():
        raise DataError(
            f"accuracy(): {names.surrogate!r} has {listing(guesses)}, and {names.reviewed!r} has {listing(levels)}. "
            f"Labels are compared with the same labels, at most {_MOST_LEVELS}. Recode one, or give both as 0/1."
        )
    return levels


def _as_numbers(column: Column, levels: Sequence[Label]) -> np.ndarray:
    if levels:
        return np.where(is_blank(column), np.nan, as_coded(column).positions_in(levels))
    if isinstance(column, Coded):
        return column.look_up([YES_NO.get(str(level).lower(), np.nan) for level in column.levels])
    return column


def _measures_for(everyone: Charts, levels: Sequence[Label]) -> Callable[[Charts], dict[str, Measure]]:
    if levels:
        return partial(_of_labels, levels)
    is_flag, is_binary = (np.isin(column, (0, 1)).all() for column in (everyone.surrogate, everyone.reviewed))
    if is_binary:
        return (
            _of_flag
            if is_flag
            else lambda charts: {"auc": charts.area_under_curve(), "correlation": charts.correlation()}
        )
    return lambda charts: {"correlation": charts.correlation()} | ({} if is_flag else {"bias": charts.bias()})


def _of_flag(charts: Charts) -> dict[str, Measure]:
    (sensitivity, ppv), (specificity, npv) = _of_level(charts, 1), _of_level(charts, 0)
    return {"sensitivity": sensitivity, "specificity": specificity, "ppv": ppv, "npv": npv}


def _of_labels(levels: Sequence[Label], charts: Charts) -> dict[str, Measure]:
    everyone = np.ones(len(charts.weight), dtype=bool)
    measures = {"agreement": charts.share(charts.surrogate == charts.reviewed, everyone, of_flag=False)}
    for at, level in enumerate(levels):
        measures[f"sensitivity[{level}]"], measures[f"ppv[{level}]"] = _of_level(charts, at)
    return measures


def _of_level(charts: Charts, level: int) -> tuple[Measure, Measure]:
    """Return the share of those with a level whom the surrogate gives it, and the reverse."""
    flagged, true = charts.surrogate == level, charts.reviewed == level
    return charts.share(flagged, true, of_flag=True), charts.share(true, flagged, of_flag=False)
