"""Read Stata, SPSS and SAS files, each through its library."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ssdtr.errors import import_extra
from ssdtr.readers.column import HOLDS_DATES, decode_text, unreadable
from ssdtr.readers.options import FileOptions
from ssdtr.readers.value_labels import declare_column, rename_columns


def read_stata(path: Path, name: str, options: FileOptions) -> pd.DataFrame:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with pd.io.stata.StataReader(path, convert_categoricals=False, convert_dates=False) as reader:
            plain, label_sets = reader.read(), reader.value_labels()
            # pandas has no public way to tell which set of labels, and which format, a column has.
            labels = {column: label_sets.get(key, {}) for column, key in zip(plain, reader._lbllist, strict=True)}
            titles, formats = reader.variable_labels(), dict(zip(plain, reader._fmtlist, strict=True))
        frame = _by_halves(lambda names: pd.read_stata(path, columns=names, convert_categoricals=False), plain, options)
    with path.open("rb") as file:
        start = file.read(31)
    # Before Stata 14 a file did not say what its encoding was, and pandas takes that for Latin-1.
    in_utf8 = start.startswith(b"<stata_dta>") and not start.endswith(b"117")
    is_right = in_utf8 and not any(warning.category is UnicodeWarning for warning in caught)
    recode = partial(_recode, None if is_right else options.encoding or "")
    for column in frame:
        if not is_right and frame[column].dtype.kind in "OU":
            frame[column] = frame[column].map(recode)
        by_code = {code: recode(text) for code, text in labels[column].items() if options.value_labels}
        declare_column(frame, column, by_code, title=recode(titles.get(column)), display_format=formats[column])
    return rename_columns(frame, {column: recode(column) for column in frame})


def _recode(encoding: str | None, text: Any) -> Any:
    if encoding is None or not isinstance(text, str) or text.isascii() or max(text) > "\xff":
        return text
    return text.encode("latin-1").decode(encoding, "replace") if encoding else decode_text(text.encode("latin-1"))


def read_spss(path: Path, name: str, options: FileOptions) -> pd.DataFrame:
    readstat = import_extra("pyreadstat", "files", "Reading SPSS files")
    frame, about = _with_readstat(partial(readstat.read_sav, str(path), user_missing=True), options)
    for column in frame:
        bounds = [(span["lo"], span["hi"]) for span in about.missing_ranges.get(column, ())]
        ranges = [
            (np.nan_to_num(low, nan=-np.inf), np.nan_to_num(high, nan=np.inf)) for low, high in bounds if low != high
        ]
        labels = about.variable_value_labels.get(column) if options.value_labels else None
        if types.is_numeric_dtype(frame[column]) or types.is_string_dtype(frame[column].dtype):
            declare_column(frame, column, labels, [low for low, high in bounds if low == high], ranges)
    return _with_titles(frame, about)


def _with_titles(frame: pd.DataFrame, about: Any) -> pd.DataFrame:
    for column in frame:
        title, display_format = about.column_names_to_labels.get(column), about.original_variable_types.get(column)
        declare_column(frame, column, title=title, display_format=display_format)
    return frame


def read_sas(path: Path, name: str, options: FileOptions) -> pd.DataFrame:
    # pandas reads the zeros of a transport file as 5.4e-79.
    readstat = import_extra("pyreadstat", "files", "Reading SAS files")
    read = readstat.read_xport if path.suffix.lower() == ".xpt" else readstat.read_sas7bdat
    return _with_titles(*_with_readstat(partial(read, str(path)), options))


def _with_readstat(read: Callable[..., Any], options: FileOptions) -> tuple[pd.DataFrame, Any]:
    try:
        return read(encoding=options.encoding)
    except Exception:  # From a date out of range to text in another encoding, and of many types.
        # Every byte is Latin-1 and every date a number, so only a damaged file fails here too.
        plain, about = read(encoding="latin1", disable_datetime_conversion=True)
    try:
        about = read(encoding=options.encoding, metadataonly=True)[1]
    except Exception:
        return _by_halves(lambda names: read(encoding="latin1", usecols=names)[0], plain, options), about
    plain.columns = about.column_names
    return _by_halves(lambda names: read(encoding=options.encoding, usecols=names)[0], plain, options), about


def _by_halves(read: Callable[[list[str]], pd.DataFrame], plain: pd.DataFrame, options: FileOptions) -> pd.DataFrame:
    """Read all columns of a sound file, and single out those that cannot be converted. `plain` has them unconverted."""

    def some(names: Sequence[str]) -> pd.DataFrame:
        try:
            return read(list(names))
        except Exception:
            if len(names) > 1:
                return pd.concat([some(names[: len(names) // 2]), some(names[len(names) // 2 :])], axis=1)
        problem = f"has text in another encoding. {options.how_to_set('encoding', 'cp1252')}."
        if types.is_numeric_dtype(plain[names[0]]):
            problem = HOLDS_DATES
        return pd.DataFrame({names[0]: unreadable(problem, len(plain))})

    return some(list(plain.columns))
