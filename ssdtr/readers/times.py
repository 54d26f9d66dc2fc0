"""Durations and dates as numbers. They count in days, unless their source gave the column a unit, as R does."""

from __future__ import annotations

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ssdtr.errors import InputError, is_real

# In days. R names a difftime's unit by the plural of these.
UNITS = {"sec": 1 / 86_400, "second": 1 / 86_400, "min": 1 / 1_440, "minute": 1 / 1_440, "hour": 1 / 24, "day": 1.0}
UNITS |= {"week": 7.0, "month": 365.25 / 12, "year": 365.25}
_SPELLED = re.compile(rf"\s*(\d*\.?\d+(?:e[-+]?\d+)?)\s*({'|'.join(UNITS)})s?\s*", re.IGNORECASE)
# The spellings of a date that mean the same day everywhere, which 03/04/2020 does not.
_DATES = {
    r"\d{4}([-/])\d\d\1\d\d([ T][\d:.]+(Z|[-+][\d:]+)?)?": "ISO8601",
    r"\d\d?\.\d\d?\.\d{4}": "%d.%m.%Y",
    r"\d\d?[- ]?[A-Za-z]{3,9}[- ]?\d{4}|[A-Za-z]{3,9} \d\d?, \d{4}": "mixed",
}
_DAY = np.timedelta64(1, "D")


def as_time(value: Any, unit: str | None, argument: str) -> float:
    """Return a number as it is, and a duration or text such as "52 weeks" in this unit; in days if there is none."""
    if isinstance(value, datetime.timedelta | np.timedelta64) and not pd.isna(value):
        # NumPy's months and years have no fixed length in days.
        days = value.astype("m8[us]") / _DAY if isinstance(value, np.timedelta64) else value / datetime.timedelta(1)
    elif isinstance(value, str) and (spelled := _SPELLED.fullmatch(value)):
        days = float(spelled[1]) * UNITS[spelled[2].lower()]
    elif is_real(value):
        return float(value)
    else:
        raise InputError(
            f'{argument} must be a number in the unit of the times, or a duration such as "52 weeks", not {value!r}.'
        )
    return float(f"{days / UNITS[unit or 'day']:.14g}")


def is_duration(value: Any) -> bool:
    return isinstance(value, datetime.timedelta | np.timedelta64 | str)


def _date_format(column: pd.Series) -> str | None:
    """Tell by its first cell how a column of text or of objects spells dates, if it holds them."""
    cells = column.dropna() if column.dtype.kind in "OU" else ()
    first = next((cell for cell in cells if not isinstance(cell, str) or cell.strip()), None)
    if isinstance(first, datetime.date | np.datetime64):
        return "ISO8601"
    return next((form for pattern, form in _DATES.items() if re.fullmatch(pattern, str(first).strip())), None)


def holds_durations(column: pd.Series) -> bool:
    return column.dtype.kind == "m" or (column.dtype == object and types.infer_dtype(column).startswith("timedelta"))


def holds_dates(column: pd.Series) -> bool:
    return column.dtype.kind == "M" or _date_format(column) is not None


def as_days(column: pd.Series) -> np.ndarray:
    """Return durations in days, or dates in days since 1970. What is no date is NaN."""
    if holds_durations(column):
        return (pd.to_timedelta(column) / pd.Timedelta(days=1)).to_numpy(float, na_value=np.nan)
    if column.dtype.kind != "M":
        form, texts = _date_format(column) or "ISO8601", column.astype("string").str.strip()
        # A mixed format would guess at any other spelling.
        texts = texts.where(texts.str.contains("[A-Za-z]{3}").fillna(False)) if form == "mixed" else texts
        column = pd.to_datetime(texts, errors="coerce", format=form, utc=True)
    # By the clock on the wall, so that a day on which the clocks change is still one day.
    moments = column.dt.tz_localize(None).to_numpy("M8[us]", na_value=np.datetime64("NaT", "us"))
    return (moments - np.datetime64("1970-01-01")) / _DAY


def tie_times(times: np.ndarray, horizon: float, tolerance: float) -> np.ndarray:
    """Make times equal that are within the tolerance of each other, of 0 or of the horizon."""
    # A horizon is often typed or stored with fewer digits than the times.
    near_horizon = np.abs(times - horizon) <= max(tolerance, 1e-6 * horizon * (horizon % 1 != 0))
    times = np.select([near_horizon, np.abs(times) <= tolerance], [horizon, 0.0], times)
    distinct, which = np.unique(times, return_inverse=True)
    starts = ~(np.diff(distinct, prepend=-np.inf) <= tolerance) | (distinct == horizon)
    run = np.cumsum(starts) - 1
    first, last = distinct[starts][run], distinct[np.append(starts[1:], True)[: len(starts)]][run]
    # A longer run is many patients close together, and no rounding.
    return np.where(last - first <= 2 * tolerance, first, distinct)[which]
