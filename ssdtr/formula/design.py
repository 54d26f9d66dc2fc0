"""A formula together with what it learned from the data: the recipe for a design matrix."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from ssdtr import limits
from ssdtr.errors import FormulaError, LimitError, listing
from ssdtr.formula.coding import DesignColumn, Factor, code_terms
from ssdtr.formula.columns import LOGICAL, Coded, Columns, levels_in_use
from ssdtr.formula.expression import evaluate
from ssdtr.formula.functions import labels, numbers
from ssdtr.formula.syntax import Node
from ssdtr.formula.terms import Formula, parse_formula
from ssdtr.formula.transforms import TRANSFORMS, State


@dataclass(frozen=True)
class Undefined:
    """A factor that has no value on some rows, and why."""

    factor: str
    rows: np.ndarray
    reason: str


@dataclass(frozen=True)
class Design:
    """Builds any of a formula's columns for any rows. Unlike patsy's DesignInfo, it can be saved."""

    formula: Formula
    factors: dict[Node, Factor]
    state: dict[str, State]
    columns: tuple[DesignColumn, ...]

    @classmethod
    def learn(cls, formula: Formula, rows: Columns) -> Design:
        """Learn levels, means and knots from these rows."""
        state: dict[str, State] = {}
        factors = {node: _describe(node, evaluate(node, rows, state, learn=True)) for node in formula.factors}
        return cls(formula, factors, state, code_terms(formula, factors))

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.columns)

    def reading(self, names: Collection[str]) -> list[int]:
        """Return the positions of the columns that depend on any of these table columns."""
        return [at for at, column in enumerate(self.columns) if not column.reads.isdisjoint(names)]

    def matrix(self, rows: Columns, size: int, which: Sequence[int] | None = None) -> np.ndarray:
        """Build columns, with NaN where they are undefined.

        Table columns have shape (size,), or (points, size) where they hold a value for each support
        point. The result has shape (columns, points, size), with one point if none of them does.
        """
        chosen = self.columns if which is None else [self.columns[at] for at in which]
        return self.build(chosen, rows, size)

    def build(self, columns: Sequence[DesignColumn], rows: Columns, size: int, unseen: float = np.nan) -> np.ndarray:
        """Build these products of the design's factors; `unseen` stands for an unknown level."""
        values: dict[str, Any] = {}
        parts: dict[Any, np.ndarray] = {}

        def look_up(node: Node, pick: Any) -> np.ndarray:
            if (key := (node.text, pick)) not in parts:
                if node.text not in values:
                    values[node.text] = self._value(node, rows)
                value = values[node.text]
                parts[key] = value[pick] if isinstance(pick, int) else np.append(pick, unseen)[value]
            return parts[key]

        factors = [[look_up(*part) for part in column.parts] for column in columns]
        points = max((len(array) for array in parts.values() if array.ndim == 2), default=1)
        matrix = np.empty((len(columns), points, size))
        with np.errstate(all="ignore"):
            for out, operands in zip(matrix, factors, strict=True):
                if len(operands) < 2:
                    out[...] = operands[0] if operands else 1.0
                else:
                    reduce(partial(np.multiply, out=out), operands)
        return matrix

    def _value(self, node: Node, rows: Columns) -> Any:
        """Return a factor's level positions, or the tuple of its columns of numbers."""
        value, levels = evaluate(node, rows, self.state), self.factors[node].levels
        if levels is None:
            return value if isinstance(value, tuple) else (numbers(value),)
        coded = labels(value)
        check_levels(node, len(coded.levels))
        return coded.positions_in(levels)

    def undefined(self, rows: Columns, wanted: np.ndarray, skip: Collection[str] = ()) -> Undefined | None:
        """Find the first factor with no value on the wanted rows. Those that read `skip` are left out."""
        for node, factor in self.factors.items():
            if any(name in skip for name in node.columns) or (node.kind == "column" and factor.levels is None):
                continue
            value = self._value(node, rows)
            bad = wanted & (~np.isfinite(value).all(axis=0) if factor.levels is None else value < 0)
            if not bad.any():
                continue
            reason = "is not a finite number"
            if factor.levels is not None:
                strange = levels_in_use(labels(evaluate(node, rows, self.state))[bad])
                reason = "is undefined"
                if strange:
                    reason = f"is {listing(strange)}, which no labelled patient has (known: {listing(factor.levels)})"
            return Undefined(node.text, bad, reason)
        return None

    def extrapolated(self, rows: Columns, wanted: np.ndarray, skip: Collection[str]) -> list[tuple[str, np.ndarray]]:
        """Find the rows past the knots of a B-spline, where it goes on as a polynomial and soon runs wild."""
        beyond = []
        for node in self.factors:
            if node.kind == "call" and node.value == "bs" and set(node.columns).isdisjoint(skip):
                x, (lower, upper) = numbers(evaluate(node.args[0], rows, self.state)), self.state[node.text]["bounds"]
                if (outside := wanted & ((x < lower) | (x > upper))).any():
                    beyond.append((node.text, outside))
        return beyond

    def to_json(self) -> dict[str, Any]:
        factors = {
            node.text: {"width": factor.width} if factor.levels is None else {"levels": list(factor.levels)}
            for node, factor in self.factors.items()
        }
        return {"formula": self.formula.text, "factors": factors, "transforms": self.state, "columns": list(self.names)}

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Design:
        formula, factors = parse_formula(saved["formula"]), {}
        for node in formula.factors:
            entry = saved["factors"][node.text]
            factors[node] = Factor(tuple(entry["levels"])) if "levels" in entry else Factor(None, entry["width"])
        design = cls(formula, factors, dict(saved["transforms"].items()), code_terms(formula, factors))
        if list(design.names) != saved["columns"]:
            raise FormulaError(f"{formula.text!r} does not give the columns that were saved with it.")
        for node in (part for factor in formula.factors for part in factor.walk() if part.kind == "call"):
            if node.value in TRANSFORMS:
                # What was learned must fail now if it was edited, and not for some patient later.
                TRANSFORMS[node.value].apply(np.zeros(1), design.state[node.text])
        return design


def _describe(node: Node, value: Any) -> Factor:
    if not node.columns:
        raise FormulaError(f"The term {node.text} reads no column.")
    if not isinstance(value, Coded):
        if isinstance(value, list | str):
            raise FormulaError(f"The term {node.text} is neither numbers nor labels.")
        return Factor(None, len(value) if isinstance(value, tuple) else 1)
    check_levels(node, len(value.levels))
    levels = LOGICAL if value.is_logical and value.levels == LOGICAL and node.value != "C" else levels_in_use(value)
    if len(levels) == value.codes.size > limits.ARMS:
        raise LimitError(f"{node.text} is used as a factor, but no two labelled patients share a level. {_IDENTIFIER}")
    if not levels:
        raise FormulaError(f"The term {node.text} is defined for no labelled patient.")
    return Factor(levels)


_IDENTIFIER = "Is it a patient identifier, or a continuous column? Take it out, or merge its levels."


def check_levels(node: Node, count: int) -> None:
    if count > limits.FACTOR_LEVELS:
        raise LimitError(
            f"{node.text} is used as a factor and has at least {count:,} levels; the limit is "
            f"{limits.FACTOR_LEVELS}. {_IDENTIFIER}"
        )
