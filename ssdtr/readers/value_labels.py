"""Value labels and codes declared missing, as SPSS, Stata and R's haven attach them to a column.

The frame keeps the codes, and the labels travel in its ``attrs``. `ssdtr.readers.column` chooses between the two.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd
from pandas.api import types

from ssdtr.formula.columns import YES_NO, Label, plain_label

_KEY = "ssdtr codebook"
_PADDED = re.compile(r"(?:[NZ]|%0)(\d+)(?:\.0?[fg]?)?", re.IGNORECASE)


@dataclass(frozen=True)
class Codebook:
    """What a file says of one column: the label of each code, and the codes that were blanked as missing.

    `declare_column` describes the rest.
    """

    labels: dict[Label, str] = field(default_factory=dict)
    blanked: tuple[Label, ...] = ()
    n_blanked: int = 0
    unit: str | None = None
    title: str | None = None
    digits: int = 0

    @property
    def answers(self) -> dict[Label, float]:
        """Each code's 1 for yes or 0 for no, if the labels have both. Questionnaires code yes as 1 and no as 2."""
        answers = {code: YES_NO[text.lower()] for code, text in self.labels.items() if text.lower() in YES_NO}
        return answers if len(set(answers.values())) == 2 else {}

    def quote(self, codes: Iterable[Label]) -> str:
        """List some codes for a message, each with its label."""
        return ", ".join(f"{code} = {self.labels[code]!r}" if code in self.labels else str(code) for code in codes)


def declare_column(
    frame: pd.DataFrame,
    name: str,
    labels: Mapping[Any, str] | None = None,
    missing: Iterable[Any] = (),
    missing_ranges: Iterable[tuple[float, float]] = (),
    unit: str | None = None,
    title: str | None = None,
    display_format: str | None = None,
) -> None:
    """Give a column of codes its value labels, and blank the codes that stand for missing. This changes `frame`.

    Every source of labelled columns calls this, so that all are read alike.

    Parameters
    ----------
    frame : DataFrame
    name : str
        The column. It holds the codes, as numbers or as text.
    labels : mapping, optional
        The label of each code, as in ``{1: "male", 2: "female"}``. haven's attribute ``labels`` has them.
    missing : iterable
        Codes that mean a blank, such as 99 for "not reviewed": haven's ``na_values``.
    missing_ranges : iterable of (low, high)
        Ranges of such codes, with both ends: haven's ``na_range``.
    unit : str, optional
        For numbers that are durations, their unit, such as "week".
    title : str, optional
        The variable label, such as "Age (years)".
    display_format : str, optional
        That of SPSS, SAS or Stata. One such as ``N7``, ``Z7.`` or ``%07.0f`` pads an identifier with zeros.
    """
    if list(frame.columns).count(name) != 1:
        return  # A model that reads a repeated name is refused.
    column, known = frame[name], codebook_of(frame, name)
    missing, ranges = [plain_label(code) for code in missing], list(missing_ranges)
    blank = column.isin(missing)
    for low, high in ranges if types.is_numeric_dtype(column) else ():
        blank |= column.between(low, high).fillna(False).astype(bool)
    if blank.any():
        codes = (*known.blanked, *map(plain_label, sorted(column[blank].unique(), key=str)))
        known = replace(known, blanked=codes, n_blanked=known.n_blanked + int(blank.sum()))
        frame[name] = column.mask(blank)

    def is_value(code: Any) -> bool:
        in_range = not isinstance(code, str) and any(low <= code <= high for low, high in ranges)
        return not (pd.isna(code) or in_range or code in missing)

    given = {**known.labels, **{plain_label(code): str(text).strip() for code, text in (labels or {}).items()}}
    given = {code: text for code, text in given.items() if text and is_value(code)}
    padding = _PADDED.fullmatch(display_format or "")
    known = replace(known, labels=given, unit=unit or known.unit, title=(title or "").strip() or known.title)
    known = replace(known, digits=int(padding[1])) if padding else known
    if known != Codebook():
        set_codebook(frame, name, known)


def set_codebook(frame: pd.DataFrame, name: str, codebook: Codebook) -> None:
    frame.attrs[_KEY] = _Codebooks({**frame.attrs.get(_KEY, {}), name: codebook})


class _Codebooks(dict[str, Codebook]):
    """Never changed in place, and so not copied: pandas would copy all of them for each column that it hands out."""

    def __deepcopy__(self, memo: object) -> _Codebooks:
        return self


def variable_labels(frame: pd.DataFrame) -> dict[str, str]:
    """Return the titles that the table's source gave its columns."""
    return {name: codebook.title for name, codebook in frame.attrs.get(_KEY, {}).items() if codebook.title}


def codebook_of(frame: pd.DataFrame, name: str) -> Codebook:
    return frame.attrs.get(_KEY, {}).get(name, Codebook())


def rename_columns(frame: pd.DataFrame, new_names: Mapping[Any, str]) -> pd.DataFrame:
    """Rename columns, each with its codebook."""
    renamed = frame.set_axis([new_names.get(name, name) for name in frame.columns], axis=1)
    if _KEY in frame.attrs:
        renamed.attrs = {
            _KEY: _Codebooks({new_names.get(name, name): book for name, book in frame.attrs[_KEY].items()})
        }
    return renamed
