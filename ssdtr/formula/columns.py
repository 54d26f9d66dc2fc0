"""The two kinds of column that formulas work on: numbers, and labels held as codes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

Label = str | int | float | bool
LOGICAL: tuple[Label, ...] = (False, True)
TRUE_FALSE = {"true": True, "false": False}
YES_NO = {"yes": 1.0, "no": 0.0, "true": 1.0, "false": 0.0, "y": 1.0, "n": 0.0}


@dataclass(frozen=True)
class Coded:
    """Labels as positions in `levels`; -1 is a blank.

    Attributes
    ----------
    stored_as : tuple
        For value labels, what the file holds for each level, such as 1 for "male". It serves where a level does not.
    order : tuple
        For an ordered category, all its levels from lowest to highest, also those that nobody has.
    """

    codes: np.ndarray
    levels: tuple[Label, ...]
    stored_as: tuple[Label, ...] = ()
    order: tuple[Label, ...] = ()

    def __getitem__(self, rows: Any) -> Coded:
        return Coded(self.codes[rows], self.levels, self.stored_as, self.order)

    @property
    def is_logical(self) -> bool:
        return bool(self.levels) and all(isinstance(level, bool) for level in self.levels)

    def look_up(self, by_level: Sequence[Any] | np.ndarray, blank: Any = np.nan) -> np.ndarray:
        """Replace each label by its entry in `by_level`."""
        return np.append(by_level, blank)[self.codes]

    def positions_in(self, levels: Sequence[Label]) -> np.ndarray:
        """Return each label's position among other levels, or -1."""
        positions = np.array(match_labels(self.levels, levels), dtype=np.intp)
        if self.stored_as:
            positions = np.where(positions < 0, match_labels(self.stored_as, levels), positions)
        return self.look_up(positions, -1)


Column = np.ndarray | Coded
Columns = Mapping[str, Column]


def plain_label(value: Any) -> Label:
    """Return a label as a built-in type. 1.0 becomes 1, so a column's dtype never shows in a name."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if isinstance(value, str | int | float) else str(value)


def match_labels(labels: Sequence[Label], levels: Sequence[Label]) -> list[int]:
    """Find each label among the levels, or -1. Failing equality, the same spelling counts: "1" is 1."""
    by_value = {level: position for position, level in enumerate(levels)}
    positions = [by_value.get(label, -1) for label in labels]
    if -1 not in positions:
        return positions
    by_spelling = {_spelling(level): position for position, level in enumerate(levels)}
    return [
        by_spelling.get(_spelling(label), -1) if at < 0 else at for label, at in zip(labels, positions, strict=True)
    ]


def _spelling(label: Label) -> str:
    """Sources differ in the spaces that pad text, and in how they write true and false."""
    text = str(label).strip()
    return text.lower() if text.lower() in TRUE_FALSE else text


def as_coded(column: Column) -> Coded:
    """Treat a column as labels, numbers in rising order."""
    if isinstance(column, Coded):
        return column
    codes, levels = pd.factorize(np.ravel(column), sort=True)
    return Coded(codes.reshape(np.shape(column)), tuple(plain_label(level) for level in levels.tolist()))


def is_blank(column: Column) -> np.ndarray:
    return column.codes < 0 if isinstance(column, Coded) else np.isnan(column)


def levels_in_use(column: Coded) -> tuple[Label, ...]:
    counts = np.bincount(column.codes.ravel() + 1, minlength=len(column.levels) + 1)
    return tuple(level for level, count in zip(column.levels, counts[1:], strict=True) if count)


def take(columns: Columns, rows: Any) -> dict[str, Column]:
    return {name: column[rows] for name, column in columns.items()}
