"""What R's kinds of column mean. A data frame in a file and one from a running R both pass through here."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ssdtr.formula.columns import plain_label
from ssdtr.readers.arrow import join_columns
from ssdtr.readers.column import HOLDS_DATES, unreadable
from ssdtr.readers.value_labels import declare_column

# pandas holds times this far from 1970.
_MOST_SECONDS = 9e9


class RVector(Protocol):
    """An R object, as R stores it."""

    @property
    def attributes(self) -> Mapping[str, RVector]: ...

    def attribute(self, name: str) -> list[Any]:
        """Return an attribute's values; none if it is absent."""

    def values(self) -> Any:
        """Return an atomic vector's values, with blanks masked, NaN or None; for anything else, None."""


def frame_from_r(
    columns: Sequence[RVector], names: Sequence[str], size: int, value_labels: bool = True
) -> pd.DataFrame:
    """Convert each column by itself, so that an awkward one stops only a model that reads it."""
    frame = join_columns([_column(column, size) for column in columns], names, size)
    for name, column in zip(names, columns, strict=True):
        labels = column.attributes.get("labels") if value_labels else None
        texts = labels.attribute("names") if labels else []
        bounds = column.attribute("na_range")
        by_code = dict(zip(map(plain_label, column.attribute("labels")), texts, strict=False))
        ranges = [(bounds[0], bounds[1])] if bounds else []
        units = column.attribute("units") if "difftime" in column.attribute("class") else []
        unit, title = units[0].removesuffix("s") if units else None, _text(column, "label")
        display_format = _text(column, "format.spss", "format.sas", "format.stata")
        declare_column(frame, name, by_code, column.attribute("na_values"), ranges, unit, title, display_format)
    return frame


def _text(column: RVector, *attributes: str) -> str | None:
    return next((text for name in attributes for text in column.attribute(name) if isinstance(text, str)), None)


def _column(column: RVector, size: int) -> Any:
    classes, values = column.attribute("class"), column.values()
    if "POSIXlt" in classes:
        return unreadable(HOLDS_DATES, size)
    if values is None or len(values) != size:
        return unreadable("holds a matrix, a list or other objects. Give each patient one number or one label.", size)
    if "factor" in classes:
        # addNA() makes the blank a level, and lm keeps those patients.
        names = ["<NA>" if level is None else level for level in column.attribute("levels")]
        places, levels = pd.factorize(np.array(names, dtype=object))
        codes = np.append(-1, places)[np.ma.filled(values, 0).astype(int)]
        return pd.Categorical.from_codes(codes, levels.tolist(), ordered="ordered" in classes)
    if "integer64" in classes:
        whole = np.asarray(values, dtype=float).view(np.int64)
        return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)
    if values.dtype == bool:
        return pd.arrays.BooleanArray(np.ma.getdata(values), np.ma.getmaskarray(values))
    if values.dtype.kind not in "if":
        return values
    # R's NA is a kind of NaN on which arithmetic warns.
    numbers = np.where(np.ma.getmaskarray(values) | pd.isna(np.ma.getdata(values)), np.nan, np.ma.getdata(values))
    if "Date" not in classes and "POSIXct" not in classes:
        return numbers
    seconds = numbers * (86_400 if "Date" in classes else 1)
    in_range = not (np.abs(seconds) > _MOST_SECONDS).any()
    return pd.to_datetime(seconds, unit="s").to_numpy() if in_range else unreadable(HOLDS_DATES, size)
