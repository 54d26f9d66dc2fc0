"""The rules by which a column becomes numbers or labels. They are the same for every source."""

from __future__ import annotations

import datetime
import decimal
import numbers
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NoReturn

import numpy as np
import pandas as pd
from pandas.api import types

from ssdtr.errors import DataError, listing
from ssdtr.formula.columns import (
    LOGICAL,
    TRUE_FALSE,
    YES_NO,
    Coded,
    Column,
    Label,
    as_coded,
    levels_in_use,
    plain_label,
)
from ssdtr.formula.syntax import column_node
from ssdtr.formula.uses import Use
from ssdtr.readers.times import as_days, holds_dates, holds_durations
from ssdtr.readers.value_labels import Codebook

Kind = Literal["number", "label", "outcome"]

_DATE = re.compile(r"\s*(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.](\d{4}|\d\d))([ T].*)?")
_NUMBER = re.compile(r"\s*[-+]?((\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?|inf)\s*", re.IGNORECASE)
_DECIMAL_COMMA = re.compile(r"\s*[-+]?\d[\d.]*,\d+\s*")
HOLDS_DATES = "holds dates or times. Turn it into a number, such as days since the first visit."
_NO_ISO_DATES = "holds dates or times that could be read in several ways. Write dates year first, as 2020-01-31."
_WHAT_ONE_MEANS = (
    "In Surv(), 1 is the event. In a model of loss, it is a patient who stayed. As an outcome, it is what the "
    "rule aims for, unless higher_is_better=False."
)
_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64, pd.Period)


@dataclass(frozen=True)
class Unreadable:
    """Fills a column that its source could not hand over. Only a model that reads the column is refused."""

    problem: str


def unreadable(problem: str, size: int) -> pd.Categorical:
    """Return a column that is refused when it is read. `problem` completes the sentence "column 'x' ..."."""
    return pd.Categorical.from_codes(np.zeros(size, dtype=np.int8), pd.Index([Unreadable(problem)], dtype=object))


def decode_text(text: bytes) -> str:
    """Decode text of no stated encoding: as UTF-8, or else as on Windows in Western languages."""
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("cp1252", "replace")


@dataclass(frozen=True)
class ColumnReader:
    """One column, with its value labels and its use in the model. `subject` and `rows` word the messages."""

    series: pd.Series
    codebook: Codebook
    use: Use
    subject: str
    rows: Callable[[np.ndarray], str]

    def fail(self, problem: str) -> NoReturn:
        raise DataError(f"{self.subject} {problem}")

    def read(self, kind: Kind | None) -> Column:
        """Read the column as the kind that the main table gave it, or with None, find its kind."""
        if kind != "label" and (kind or not self.use.as_labels) and (days := self.days()) is not None:
            return days
        if kind == "outcome" and Use.COMPARED_WITH_TEXT in self.use and Use.ALONE not in self.use:
            kind = None  # As in I(status == "alive"), which makes the numbers.
        column = self.as_stored(None if self.is_answer(kind) else kind)
        return self.with_value_labels(column, kind) if self.codebook.labels else column

    def is_answer(self, kind: Kind | None) -> bool:
        """Tell whether the labels yes and no make the column 1 and 0. Inside an expression it keeps its codes."""
        keeps_codes = Use.NUMBER in self.use and Use.ALONE not in self.use
        return kind == "outcome" and bool(self.codebook.answers) and not keeps_codes

    def days(self) -> np.ndarray | None:
        """Return durations in days, and dates too where a time is computed from them."""
        if holds_durations(self.series):
            return as_days(self.series)
        if Use.TIME not in self.use or not holds_dates(self.series):
            return None
        days = as_days(self.series)
        if (strange := np.isnan(days) & without_empty_text(self.series).notna().to_numpy()).any():
            self.fail(f"holds dates, but not in {self.rows(strange)}. Spell them all alike, or blank these.")
        return days

    def as_stored(self, kind: Kind | None) -> Column:
        dtype, as_labels = self.series.dtype, self.use.as_labels
        if types.is_numeric_dtype(dtype) and not types.is_bool_dtype(dtype) and not types.is_complex_dtype(dtype):
            if as_labels and types.is_integer_dtype(dtype) and (self.series.abs() > 2**53).any():
                # Such identifiers would merge as floats.
                return self.coded()
            values = as_floats(self.series)
            values = values if types.is_integer_dtype(dtype) else self.finite(values)
            return as_coded(values) if kind == "label" else values
        declared = isinstance(dtype, pd.CategoricalDtype)
        may_be_numbers = kind in ("number", "outcome") or (kind is None and not as_labels and not declared)
        if may_be_numbers and (converted := self.converted()) is not None:
            return self.finite(converted)
        coded = self.coded(allow_times=as_labels)
        if kind == "label" or (kind is None and (declared or not self.looks_numeric(coded))):
            return self.without_twins(coded)
        return self.numbers(coded, kind == "outcome")

    def with_value_labels(self, codes: Column, kind: Kind | None) -> Column:
        """Give labels where the model quotes one, and codes where it computes.

        A term that stands by itself is a category if every value has a label; a scale with labelled ends is a number.
        """
        if self.is_answer(kind):
            return self.numbers(self.named(as_coded(codes), strict=True), is_outcome=True)
        if kind is None and Use.COMPARED_WITH_TEXT not in self.use:
            if Use.NUMBER in self.use or not set(levels_in_use(as_coded(codes))) <= set(self.codebook.labels):
                return codes
        elif kind in ("number", "outcome"):
            return codes
        return self.named(as_coded(codes))

    def named(self, coded: Coded, strict: bool = False) -> Coded:
        """Put labels in place of codes. With `strict`, a code without one becomes a word too, and so is no number."""
        shared = Counter(self.codebook.labels.values())
        names = {
            code: text if shared[text] == 1 or strict else f"{text} ({code})"
            for code, text in self.codebook.labels.items()
        }
        levels = tuple(names.get(code, f"code {code}" if strict else code) for code in coded.levels)
        order = tuple(names.get(code, code) for code in sorted({*names, *coded.levels}, key=_numbers_first))
        return Coded(coded.codes, levels, coded.levels, order)

    def converted(self) -> np.ndarray | None:
        """Convert objects or text that are all numbers in one go: label by label takes seconds for a million."""
        if types.infer_dtype(self.series, skipna=True) not in ("string", "floating", "integer", "mixed-integer-float"):
            return None
        known, values = self.series.notna().to_numpy(), np.full(len(self.series), np.nan)
        first = self.series.iloc[np.flatnonzero(known)[:5]]
        if not all(_NUMBER.fullmatch(str(value)) and not isinstance(value, np.float32) for value in first):
            return None
        try:
            values[known] = self.series.to_numpy(dtype=object)[known].astype(float)
        except (ValueError, OverflowError):
            return None
        return None if np.isnan(values[known]).any() else values

    def coded(self, allow_times: bool = True) -> Coded:
        declared = isinstance(self.series.dtype, pd.CategoricalDtype)
        try:
            codes, distinct = (
                (self.series.cat.codes, self.series.cat.categories) if declared else pd.factorize(self.series)
            )
        except (TypeError, NotImplementedError):
            self.fail("holds lists or other objects. Give each patient one number or one label.")
        if len(distinct) and isinstance(distinct[0], Unreadable):
            self.fail(distinct[0].problem)
        if len(distinct) and not allow_times and all(_is_time(value) for value in distinct[:20]):
            self.fail(_NO_ISO_DATES if Use.TIME in self.use else HOLDS_DATES)
        if any(isinstance(value, complex) for value in distinct[:1]):
            self.fail("holds complex numbers.")
        distinct = as_floats(distinct) if types.is_float_dtype(distinct.dtype) else distinct
        raw = Coded(np.asarray(codes, dtype=np.intp), tuple(_label(value) for value in distinct.tolist()))
        levels = self.distinct(levels_in_use(raw))
        if not declared:
            levels.sort(key=_numbers_first)
        if levels and all(isinstance(level, bool) for level in levels):
            levels = list(LOGICAL)
        order = raw.levels if declared and self.series.cat.ordered else ()
        return Coded(raw.positions_in(levels), tuple(levels), order=order)

    def distinct(self, labels: tuple[Label, ...]) -> list[Label]:
        """Leave out blank text. 1 and "1" are one label, as after joining two files, and not two arms."""
        by_spelling: dict[str, Label] = {}
        for label in dict.fromkeys(labels):
            if str(label).strip() and (str(label) not in by_spelling or not isinstance(label, str)):
                by_spelling[str(label)] = label
        return list(by_spelling.values())

    def without_twins(self, coded: Coded) -> Coded:
        seen: dict[str, Label] = {}
        for label in coded.levels:
            if (first := seen.setdefault(str(label).strip(), label)) != label:
                self.fail(f"has both {first!r} and {label!r}, which differ only by spaces. Strip them.")
        return coded

    def looks_numeric(self, coded: Coded) -> bool:
        if coded.is_logical:
            return False
        words = [level for level in coded.levels if isinstance(level, str)]
        if not words or self.use.as_labels:
            return not words
        numeric = sum(bool(_NUMBER.fullmatch(word) or _DECIMAL_COMMA.fullmatch(word)) for word in words)
        return len(words) < len(coded.levels) or 2 * numeric >= len(words)

    def numbers(self, coded: Coded, is_outcome: bool) -> np.ndarray:
        by_level = np.array([_number(level, is_outcome) for level in coded.levels], dtype=float)
        values = coded.look_up(by_level)
        unreadable = np.isnan(values) & (coded.codes >= 0)
        if unreadable.any():
            words = levels_in_use(coded[unreadable])
            advice = "Correct or blank these values; if the column is a category, write C(...) around it."
            if is_outcome:
                advice = "An outcome is a number, yes/no or true/false, and blank where no chart was reviewed."
            if Use.TIME in self.use:
                advice = "A time is a number, a duration or a date such as 2020-01-31."
            elif is_outcome and len(words) > 1 and np.isnan(by_level).all():
                advice += f" {which_counts(str(self.series.name), words)} {_WHAT_ONE_MEANS}"
            self.fail(f"should hold numbers, but has {listing(words)} in {self.rows(unreadable)}. {advice}")
        return self.finite(values)

    def finite(self, values: np.ndarray) -> np.ndarray:
        infinite = np.isinf(values)
        if infinite.any():
            self.fail(f"is infinite in {self.rows(infinite)}. Correct or blank these values.")
        return values


def which_counts(name: str, words: Sequence[Label]) -> str:
    """Offer each word as the one that counts. Nothing tells which is the event, or the good outcome."""
    column = column_node(name).text
    choices = "; ".join(f"I({column} == {word!r}) is 1 for {word!r}" for word in sorted(words, key=str)[:5])
    return f"Write one of these in its place, with 0 for all others: {choices}."


def without_empty_text(column: pd.Series) -> pd.Series:
    """Blank the cells that hold no more than spaces, as `ColumnReader` does."""
    if column.dtype.kind not in "OUS":
        return column
    return column.mask([isinstance(cell, str | bytes) and not cell.strip() for cell in column.tolist()])


def is_number(label: Label) -> bool:
    return not isinstance(label, str) or bool(_NUMBER.fullmatch(label))


def _is_time(value: Any) -> bool:
    return isinstance(value, _TIMES) or (isinstance(value, str) and bool(_DATE.fullmatch(value)))


def _label(value: Any) -> Any:
    if isinstance(value, bytes):
        return decode_text(value)  # As from pandas.read_sas.
    if isinstance(value, np.float32):
        return plain_label(float(str(value)))
    if isinstance(value, decimal.Decimal) or (
        isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral)
    ):
        value = float(value)
    return plain_label(value)


def _number(level: Any, is_outcome: bool) -> float:
    if is_number(level):
        return float(level)
    return float((YES_NO if is_outcome else TRUE_FALSE).get(level.strip().lower(), np.nan))


def _numbers_first(label: Label) -> tuple[bool, Label]:
    return isinstance(label, str), label


def as_floats(column: pd.Series | pd.Index) -> np.ndarray:
    """Return numbers as floats, with NaN for blanks.

    A float32 becomes the shortest decimal that it stands for. Widened as it is, 0.3 would be 0.30000001, and so above
    a threshold of 0.3.
    """
    values = column.to_numpy(dtype=float, na_value=np.nan)
    narrow = np.dtype(getattr(column.dtype, "numpy_dtype", getattr(column.dtype, "subtype", column.dtype)))
    if narrow.kind != "f" or narrow.itemsize >= 8:
        return values
    values = values.copy()
    pending = np.flatnonzero(np.isfinite(values) & (values != np.round(values)))
    places = np.finfo(narrow).precision - 1 - np.floor(np.log10(np.abs(values[pending])))
    scale = 10.0 ** np.maximum(places, 0)
    for _ in range(4):
        rounded = np.round(values[pending] * scale) / scale
        same = rounded.astype(narrow) == values[pending]
        values[pending[same]] = rounded[same]
        pending, scale = pending[~same], 10 * scale[~same]
    return values
