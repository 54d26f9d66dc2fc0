"""A linear rule as a list of cases: by its categories, and by thresholds on one number."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ssdtr.cohort.blanks import blanked
from ssdtr.cohort.blocks import Rows
from ssdtr.cohort.cohort import Cohort
from ssdtr.cohort.decision import Decision
from ssdtr.cohort.patients import Patients
from ssdtr.display.names import Names
from ssdtr.display.small_counts import usual_range
from ssdtr.formula.columns import Coded, Column, Columns, Label, as_coded, is_blank, levels_in_use
from ssdtr.readers.table import Kind
from ssdtr.rules.terms import category_column
from ssdtr.rules.tree.nodes import roundest

MOST_CASES = 32

# Takes columns and their length, and returns the arm that the rule gives: -1 where it gives none.
Chooser = Callable[[Columns, int], np.ndarray]


@dataclass(frozen=True)
class Variable:
    """A column that a rule reads: a category with `levels`, or a number, which is searched along `grid`.

    `usual` is a round range that holds most of the patients. The grid's ends are single patients' values.
    """

    name: str
    is_text: bool
    levels: tuple[Label, ...] | None
    grid: np.ndarray | None
    has_blanks: bool
    usual: tuple[float, float] | None = None

    def column(self, level: Label | None, size: int) -> Column:
        """Return a level, or with None a blank, for this many patients."""
        if self.is_text:
            return Coded(np.full(size, -1), ()) if level is None else Coded(np.zeros(size, dtype=int), (level,))
        return np.full(size, np.nan if level is None else level, dtype=float)


@dataclass(frozen=True)
class _Seen:
    """Some of a column's values: all of them if they are few, and always the extremes."""

    values: tuple[Label, ...]
    has_blanks: bool

    @classmethod
    def of(cls, values: Sequence[Label], has_blanks: bool) -> _Seen:
        distinct = tuple(dict.fromkeys(values))
        if len(distinct) > MOST_CASES + 1 and not any(isinstance(value, str) for value in distinct):
            distinct = (min(distinct), *distinct[:MOST_CASES], max(distinct))
        return cls(distinct[: MOST_CASES + 2], has_blanks)

    def __add__(self, other: _Seen) -> _Seen:
        return _Seen.of(self.values + other.values, self.has_blanks or other.has_blanks)


def _survey(names: Sequence[str], outcomes: Sequence[str], stage: int, patients: Patients) -> tuple[_Seen, ...]:
    seen = []
    for name in names:
        column = patients.columns[name][patients.facing(stage)] if name in patients.columns else np.empty(0)
        values = levels_in_use(column) if isinstance(column, Coded) else np.unique(column[~np.isnan(column)]).tolist()
        seen.append(_Seen.of(values, name not in outcomes and bool(is_blank(column).any())))
    return tuple(seen)


def variables_in_data(cohort: Cohort, stage: int, names: Sequence[str]) -> list[Variable]:
    """Describe the columns by the values that they take among all who face the decision."""
    survey = partial(_survey, names, list(cohort.spec.reviewed), stage)
    seen, variables = survey(cohort.labeled), []
    if cohort.sources and names:
        seen = tuple(first + second for first, second in zip(seen, cohort.unlabeled_total(survey), strict=True))
    for name, taken in zip(names, seen, strict=True):
        taken = replace(taken, has_blanks=True) if name in _marked(cohort.designs.stages[stage].decision) else taken
        labeled = cohort.labeled.columns[name][cohort.labeled.facing(stage)]
        if isinstance(labeled, Coded):
            variables.append(Variable(name, True, taken.values, None, taken.has_blanks))
        elif cohort.spec.uses[name].as_labels or len(taken.values) <= 2:
            variables.append(Variable(name, False, as_coded(np.array(taken.values)).levels, None, taken.has_blanks))
        else:
            grid = np.linspace(np.min(taken.values), np.max(taken.values), 2001)
            known = labeled[~np.isnan(labeled)]
            variables.append(Variable(name, False, None, np.union1d(grid, known), taken.has_blanks, usual_range(known)))
    return variables


def variables_in_formula(decision: Decision, kinds: Mapping[str, Kind], names: Sequence[str]) -> list[Variable]:
    """Describe the columns without patients. A number is searched everywhere, unless a spline would run wild."""
    positive, variables = np.geomspace(1e-6, 1e9, 3001), []
    for name in names:
        nodes = {node: factor for node, factor in decision.q.factors.items() if name in node.columns}
        known = [factor.levels for node, factor in nodes.items() if factor.levels and category_column(node) == name]
        levels = known[0] if known else decision.labels.get(name)
        searchable = levels is None and kinds[name] != "label" and all(f.width == 1 for f in nodes.values())
        grid = np.concatenate([-positive[::-1], [0], positive]) if searchable else None
        variables.append(Variable(name, kinds[name] == "label", levels, grid, True))
    return variables


@dataclass(frozen=True)
class Cut:
    """A threshold. The patients right on it go with the `lower` side, or else with the upper."""

    value: float
    lower: bool

    def passed(self, x: Any) -> np.ndarray:
        return x > self.value if self.lower else x >= self.value


@dataclass(frozen=True)
class Case:
    """Patients with these `levels` (None is a blank), and with the `number` between two cuts, get one arm."""

    levels: dict[str, Label | None]
    arm: int
    number: str | None = None
    start: Cut | None = None
    end: Cut | None = None

    def holds(self, columns: Columns) -> np.ndarray:
        inside = np.array(True)
        for name, level in self.levels.items():
            column = columns[name]
            if isinstance(column, Coded) and level is not None:
                inside = inside & (column.positions_in([level]) == 0)
            else:
                inside = inside & (is_blank(column) if level is None else column == level)
        if self.number is not None:
            inside = inside & ~is_blank(x := columns[self.number])
            inside = inside & (self.start is None or self.start.passed(x)) & (self.end is None or ~self.end.passed(x))
        return inside

    def words(self, names: Names) -> str:
        parts = [
            f"{names.column(name)} is {'blank' if level is None else names.level(name, level)}"
            for name, level in self.levels.items()
        ]
        number, start, end = names.column(self.number or ""), self.start, self.end
        below = f" {'≤' if end.lower else '<'} {end.value:.15g}" if end else ""
        if start and end and start.value == end.value:
            parts.append(f"{number} is {end.value:.15g}")
        elif start and end:
            parts.append(f"{start.value:.15g} {'<' if start.lower else '≤'} {number}{below}")
        elif start:
            parts.append(f"{number} {'>' if start.lower else '≥'} {start.value:.15g}")
        elif self.number is not None:
            parts.append(number + below if end else f"any {number}")
        return ", ".join(parts) or "everyone"


def case_numbers(cases: Sequence[Case], decision: Decision, block: Rows) -> np.ndarray:
    marks = {name: np.asarray(block.columns[mark] == 1) for name, mark in _marked(decision).items()}
    columns = {**block.columns, **{name: blanked(block.columns[name], rows) for name, rows in marks.items()}}
    return sum((at * case.holds(columns) for at, case in enumerate(cases)), np.array(0))


def _marked(decision: Decision) -> dict[str, str]:
    """Return the columns whose blanks the rule tells apart, each with its indicator."""
    return {name: mark for mark, name in decision.fills.indicators.items() if mark in decision.tailoring}


def find_cases(variables: Sequence[Variable], choose: Chooser) -> list[Case] | None:
    """Return the rule as cases, or None if it reads several numbers or the cases are too many to read."""
    categories = [v for v in variables if v.levels is not None]
    numbers = [v for v in variables if v.levels is None]
    number = numbers[0] if numbers else None
    if len(numbers) > 1 or (number is not None and number.grid is None):
        return None
    if math.prod(len(v.levels or ()) for v in categories) > MOST_CASES:
        return None
    cases: list[Case] = []
    for chosen in itertools.product(*([*(v.levels or ()), *[None] * v.has_blanks] for v in categories)):
        levels = {v.name: level for v, level in zip(categories, chosen, strict=True)}

        def arms_along(x: np.ndarray, levels: dict[str, Label | None] = levels) -> np.ndarray:
            columns = {v.name: v.column(levels[v.name], len(x)) for v in categories}
            return choose(columns if number is None else {**columns, number.name: x}, len(x))

        if number is not None:
            cases += _ranges(levels, number, arms_along)
        if (number is None or number.has_blanks) and (arm := int(arms_along(np.array([np.nan]))[0])) >= 0:
            cases.append(Case(levels if number is None else {**levels, number.name: None}, arm))
    return cases if len(cases) <= MOST_CASES else None


def _ranges(
    levels: dict[str, Label | None], number: Variable, arms_along: Callable[[np.ndarray], np.ndarray]
) -> Iterator[Case]:
    assert number.grid is not None
    arms = arms_along(number.grid)
    grid, arms, start = number.grid[arms >= 0], arms[arms >= 0], None
    for at in np.flatnonzero(np.diff(arms)):
        lower, upper = grid[at : at + 2]
        for _ in range(8):
            finer = np.linspace(lower, upper, 65)
            change = int(np.argmax(arms_along(finer) != arms[at]))
            lower, upper = finer[change - 1 : change + 1]
        value = _rounded(upper, grid[-1] - grid[0])
        end = Cut(value, bool(arms_along(np.array([value]))[0] == arms[at]))
        yield Case(levels, int(arms[at]), number.name, start, end)
        start = end
    if len(arms):
        yield Case(levels, int(arms[-1]), number.name, start)


def _rounded(threshold: float, span: float) -> float:
    """Keep a threshold that the formula states. Round another to three digits, or a thousandth of the span."""

    def within(margin: float) -> float:
        return float(roundest(np.array([threshold - margin]), np.array([threshold + margin]))[0])

    exact = within(max(1e-12 * abs(threshold), 1e-14 * min(span, 1)))
    return exact if float(f"{exact:.7g}") == exact else within(min(abs(threshold), span) / 1000)
