"""Undo a file's notation: spaces around cells, words and codes for a blank, decimal commas and grouped thousands.

What is left is what pandas would hold for the same table. Whether a column is numbers or labels is then up to
`ssdtr.readers.column`.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from pandas.api import types

from ssdtr.errors import DataWarning, FileError, warn
from ssdtr.formula.columns import TRUE_FALSE
from ssdtr.readers.column import as_floats, decode_text
from ssdtr.readers.delimited import UNDECODED, refuse_undecoded
from ssdtr.readers.header import trim
from ssdtr.readers.options import BLANKS, FileOptions
from ssdtr.readers.table import match_names
from ssdtr.readers.value_labels import codebook_of, declare_column

_SPACES = " \u00a0\u202f\u2009'\u2019"
_THOUSANDS = {".": ",", ",": "."}
_NUMBER = {
    mark: re.compile(
        rf"[-+\u2212]?(([0-9]+|[1-9][0-9]{{0,2}}([{other}{_SPACES}][0-9]{{3}})+)([{mark}][0-9]*)?|[{mark}][0-9]+)"
        r"([eE][-+]?[0-9]+)?"
    )
    for mark, other in _THOUSANDS.items()
}
_TO_PLAIN = {
    mark: str.maketrans({mark: ".", "\u2212": "-", **dict.fromkeys(other + _SPACES)})
    for mark, other in _THOUSANDS.items()
}
# A leading zero, or more digits than a float keeps.
_CODE = re.compile(r"0[0-9].*|[0-9]{16,}")


@dataclass(frozen=True)
class Wanted:
    """What a model takes from a file. No other column is looked at.

    Attributes
    ----------
    columns
        The names that it may read.
    labels
        Those of them that are known to hold labels, so that 1.10 is not read as 1.1.
    quoted
        The text that its formulas quote, such as "250.10".
    """

    columns: Collection[str]
    labels: Collection[str] = ()
    quoted: Collection[str] = ()


@dataclass(frozen=True)
class Notation:
    """How one file writes its cells. `separator` is empty unless it is a text file; `typed` files declare types."""

    name: str
    options: FileOptions
    separator: str = ""
    typed: bool = True
    warned: set[str] = field(default_factory=set, compare=False)

    def interpret(self, cells: pd.DataFrame, wanted: Wanted) -> pd.DataFrame:
        """Return the table with the wanted columns interpreted."""
        frame, other_case = cells.copy(deep=False), match_names(wanted.columns, cells.columns)
        # The model refuses a repeated name, if it reads it.
        names = [
            name for name in cells.columns.drop_duplicates(keep=False) if other_case.get(name, name) in wanted.columns
        ]
        texts = {name: distinct for name in names if (distinct := self._distinct(cells[name]))}
        in_others = {mark for _, values in texts.values() if (mark := _mark_of(values)) and _all_numbers(values, mark)}
        for name in names:
            if name in texts:
                positions, values = texts[name]
                # A formula may compare the column with "250.10", which is not how that number is spelled.
                is_quoted = any(value in wanted.quoted and not _is_plain(value) for value in _marked(values))
                if not is_quoted:
                    values = self._with_plain_numbers(values, cells[name], in_others)
                as_text = self.typed or is_quoted or other_case.get(name, name) in wanted.labels
                parsed = np.fromiter(values, dtype=object, count=len(values)) if as_text else _with_types(values)
                blank = np.nan if parsed.dtype == float else None
                frame[name] = pd.Series(np.append(parsed, [blank])[positions], cells.index, parsed.dtype)
            elif isinstance(cells[name].dtype, pd.CategoricalDtype):
                frame[name] = _trimmed_categories(cells[name])
            if self.options.blanks != BLANKS:
                self._blank_named_values(frame, name)
        return frame

    def _distinct(self, column: pd.Series) -> tuple[np.ndarray, list[Any]] | None:
        """Return the trimmed values of a column of text, with None for a blank, and which of them each row has."""
        if column.dtype.kind not in "OU" or isinstance(column.dtype, pd.CategoricalDtype):
            return None
        try:
            positions, distinct = pd.factorize(column)
        except (TypeError, NotImplementedError):
            return None  # Lists and the like, which the model refuses by name.
        values = [trim(decode_text(cell) if isinstance(cell, bytes) else cell) for cell in distinct.tolist()]
        for at, value in enumerate(values) if self.separator else ():
            if UNDECODED in value:
                refuse_undecoded([value], f"{self.name}, {column.index[np.argmax(positions == at)]}", self.options)
        # A code such as "-99.9" becomes its number, so that it says nothing of the decimal mark.
        blanks = {"": None, **{blank: _as_number(blank) for blank in self.options.blanks if isinstance(blank, str)}}
        return positions, [blanks.get(value, value) if isinstance(value, str) else value for value in values]

    def _blank_named_values(self, frame: pd.DataFrame, name: str) -> None:
        """Blank the user's own codes, however the file spells or stores them: -99, -99.0, a level or a value label."""
        blanks = self.options.blanks
        codes = {_as_number(blank) for blank in blanks} - {None}
        if types.is_float_dtype(frame[name]):
            frame[name] = as_floats(frame[name])
        missing: list[Any] = [code for code, label in codebook_of(frame, name).labels.items() if label in blanks]
        if types.is_numeric_dtype(frame[name]) and not types.is_bool_dtype(frame[name]):
            missing += codes
        elif types.infer_dtype(frame[name]) != "mixed" or not self.typed:
            missing += [
                value for value in frame[name].dropna().unique() if value in blanks or _as_number(value) in codes
            ]
        declare_column(frame, name, missing=missing)

    def _with_plain_numbers(self, values: list[Any], column: pd.Series, in_others: set[str]) -> list[Any]:
        """Spell the numbers among the values as Python does, if they are at least half of the text."""
        words = [value for value in values if isinstance(value, str)]
        if 2 * sum(any(number.fullmatch(word) for number in _NUMBER.values()) for word in words) < len(words):
            return values
        mark = self.options.decimal or _mark_of(values) or self._settle(values, column, in_others)
        for value in _marked(values):
            if not _NUMBER[mark].fullmatch(value) and _NUMBER[_THOUSANDS[mark]].fullmatch(value):
                self._refuse(column, value, f"but the decimal mark is {mark!r}")
        plain = {word: word.translate(_TO_PLAIN[mark]) for word in words if _NUMBER[mark].fullmatch(word)}
        return [plain.get(value, value) if isinstance(value, str) else value for value in values]

    def _settle(self, values: list[Any], column: pd.Series, in_others: set[str]) -> str:
        """Choose the mark for a column that does not show it, such as one with only 1,234 and 2,500."""
        doubtful = [value for value in _marked(values) if any(number.fullmatch(value) for number in _NUMBER.values())]
        signs = {sign for value in doubtful for sign in ".," if sign in value}
        if not signs or (signs == {"."} and self.separator in (",", "")):
            return "."
        usual = {";": ",", ",": "", "": ""}.get(self.separator, ".")
        mark = next(iter(in_others)) if len(in_others) == 1 else usual if signs == {usual} else None
        example = next((value for value in doubtful if "," in value), doubtful[0])
        if mark is None or not _all_numbers(doubtful, mark):
            self._refuse(column, example, "and the file does not show one decimal mark, a point or a comma")
        if (signs != {mark} or len(in_others) != 1) and column.name not in self.warned:
            self.warned.add(str(column.name))
            sample = f", and {example!r} was read as {example.translate(_TO_PLAIN[mark])}"
            advice = f"{self.options.how_to_set('decimal', mark)} to settle it."
            problem = f"{self.name}: column {column.name!r} does not show its decimal mark"
            warn(f"{problem}{sample}. {advice}", DataWarning, sample)
        return mark

    def _refuse(self, column: pd.Series, example: str, problem: str) -> NoReturn:
        where = next((row for row, cell in column.items() if isinstance(cell, str) and trim(cell) == example), "")
        raise FileError(
            f"{self.name}, {where}: column {column.name!r} has {example!r}, {problem}. "
            f"{self.options.how_to_set('decimal', ',')} (or '.'). If the column uses both, correct it."
        )


def _as_number(value: Any) -> float | None:
    """Return the number that a value stands for. A code such as "099" stands for none."""
    if not isinstance(value, str):
        return float(value) if isinstance(value, int | float | np.number) and not isinstance(value, bool) else None
    mark = next((mark for mark in ".," if _NUMBER[mark].fullmatch(value) and _THOUSANDS[mark] not in value), None)
    return None if mark is None or _CODE.fullmatch(value) else float(value.translate(_TO_PLAIN[mark]))


def _is_plain(text: str) -> bool:
    return str(_as_number(text)) in (text, "None")


def _trimmed_categories(column: pd.Series) -> pd.Categorical:
    trimmed = [trim(level) for level in column.cat.categories]
    levels = pd.Index([level for level in dict.fromkeys(trimmed) if level != ""], dtype=column.cat.categories.dtype)
    positions = np.append(levels.get_indexer(trimmed), -1)
    return pd.Categorical.from_codes(positions[column.cat.codes], levels, column.cat.ordered)


def _all_numbers(values: Iterable[Any], mark: str) -> bool:
    return all(_NUMBER[mark].fullmatch(value) for value in values if isinstance(value, str))


def _marked(values: Iterable[Any]) -> list[str]:
    return [value for value in values if isinstance(value, str) and ("," in value or "." in value)]


def _mark_of(values: Iterable[Any]) -> str | None:
    """Return the decimal mark that some of the values prove, and none contradicts."""
    marked = _marked(values)
    if not any("," in value for value in marked):
        proofs = (_NUMBER["."].fullmatch(value) and not _NUMBER[","].fullmatch(value) for value in marked)
        return "." if any(proofs) else None
    readings = [[mark for mark, number in _NUMBER.items() if number.fullmatch(value)] for value in marked]
    proven = [marks[0] for marks in readings if len(marks) == 1]
    return proven[0] if len(set(proven)) == 1 else None


def _with_types(values: list[Any]) -> np.ndarray:
    """Give the values of a file without types the one that they all spell: logical, numbers, or else text."""
    filled = [value for value in values if value is not None]
    words = [value for value in filled if isinstance(value, str)]
    if words and all(word.lower() in TRUE_FALSE for word in words):
        return np.array([TRUE_FALSE[v.lower()] if isinstance(v, str) else v for v in values], dtype=object)
    numeric = _all_numbers(words, ".") and all(type(value) in (str, int, float) for value in filled)
    if numeric and not any(_CODE.fullmatch(str(value)) for value in filled if not isinstance(value, float)):
        numbers = np.array([np.nan if value is None else float(value) for value in values])
        # 250.1 beside 250.10 may be two codes. As text they stay apart where the model takes them as labels.
        if len({float(word) for word in words}) == len(set(words)):
            return numbers
    return np.array(values, dtype=object)
