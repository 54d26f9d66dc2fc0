"""Turn a table with a row for each visit into one with a row for each patient."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
from pandas.api import types

from ssdtr import limits
from ssdtr.errors import DataError, DataWarning, InputError, LimitError, listing, suggest, warn
from ssdtr.formula.columns import plain_label
from ssdtr.formula.uses import Use
from ssdtr.readers.column import decode_text, without_empty_text
from ssdtr.readers.header import trim
from ssdtr.readers.table import Table, as_frame
from ssdtr.readers.value_labels import Codebook, codebook_of, set_codebook


def visits_to_patients(
    visits: Any,
    patient: str | Sequence[str],
    stage: str,
    *,
    baseline: Sequence[str] = (),
    order: Sequence[Any] | None = None,
) -> pd.DataFrame:
    """Turn a row for each patient and stage into a row for each patient.

    Parameters
    ----------
    visits : DataFrame
    patient : str or sequence of str
        The column that identifies the patient, or several, such as the site and a number within it.
        101, "101" and " 101" are one patient.
    stage : str
        The column that says which decision a row belongs to. Its values, in rising order, become the
        stages 1, 2 and so on.
    baseline : sequence of str
        Columns that do not change over a patient's visits. They keep their names.
    order : sequence, optional
        The values of `stage`, first to last. Needed if they are text.

    Returns
    -------
    DataFrame
        Indexed by patient, in order of appearance. Any other column ``x`` becomes ``x_1``, ``x_2``
        and so on, blank where the patient has no such visit.

    Examples
    --------
    >>> rows = [("a", 0, 1), ("a", 6, 2), ("b", 0, 1)]
    >>> visits = pd.DataFrame(rows, columns=["id", "month", "dose"])
    >>> list(visits_to_patients(visits, "id", "month").columns)
    ['dose_1', 'dose_2']
    """
    keys, baseline = _names("patient", patient), _names("baseline", baseline)
    if not keys or not isinstance(stage, Hashable) or stage in keys:
        raise InputError("patient must name one or more columns, and stage one other column.")
    baseline = [name for name in baseline if name not in keys]
    if stage in baseline:
        raise InputError(f"{stage!r} tells the visits apart, so it cannot be among baseline.")
    named = [name for name in (*keys, stage, *baseline) if isinstance(name, str)]
    table = Table(as_frame(visits, "visits"), "the visits").for_model(dict.fromkeys(named, Use.TERM))
    for note in table.renamed:
        warn(note, DataWarning)
    frame = table.frame
    if frame.columns.has_duplicates:
        raise DataError(
            f"The visits have more than one column called {listing(frame.columns[frame.columns.duplicated()])}."
        )
    for name in (*keys, stage, *baseline):
        if name not in frame.columns:
            raise DataError(f"{name!r} is not a column of the visits.{suggest(name, frame.columns)}")
        # An export from REDCap has empty text where a visit's form does not ask.
        frame[name] = without_empty_text(frame[name])
    for name in (*keys, stage):
        if (blank := frame[name].isna().to_numpy()).any():
            raise DataError(
                f"Column {name!r} is blank in {table.rows(blank)}. Every visit needs a patient and a stage."
            )
        frame[name] = _one_spelling(frame[name])
    if (repeated := frame.duplicated([*keys, stage], keep=False).to_numpy()).any():
        raise DataError(
            f"A patient has the same {stage!r} more than once in {table.rows(repeated)}: "
            f"{_who(frame[keys][repeated])}. Keep one row for each."
        )

    by_patient = frame.groupby(keys, sort=False, observed=True)
    for name in baseline:
        if (changing := (by_patient[name].transform("nunique") > 1).to_numpy()).any():
            raise DataError(
                f"The baseline column {name!r} changes within a patient in {table.rows(changing)}: "
                f"{_who(frame[keys][changing])}."
            )
    parts = [by_patient[baseline].first() if baseline else pd.DataFrame(index=by_patient.size().index)]
    for number, value in enumerate(_stages_in_order(frame[stage], order), 1):
        visit = frame[frame[stage] == value].set_index(keys).drop(columns=[stage, *baseline])
        parts.append(visit.add_suffix(f"_{number}").reindex(parts[0].index))
    wide = pd.concat(parts, axis=1)
    if wide.columns.has_duplicates:
        raise DataError(f"Two columns would be called {listing(wide.columns[wide.columns.duplicated()])}. Rename one.")
    wide.attrs = {}
    for name in frame.columns:
        codebook = replace(codebook_of(frame, name), blanked=(), n_blanked=0)
        if codebook != Codebook() and name in baseline:
            set_codebook(wide, name, codebook)
        for number in range(1, len(parts)) if codebook != Codebook() and name not in baseline else ():
            title = codebook.title and f"{codebook.title}, stage {number}"
            set_codebook(wide, f"{name}_{number}", replace(codebook, title=title))
    return wide


def _names(argument: str, given: Any) -> list[Any]:
    names = list(given) if types.is_list_like(given) else [] if given is None else [given]
    if not all(isinstance(name, Hashable) for name in names):
        raise InputError(f"{argument} must be a column's name, or a list of names.")
    return list(dict.fromkeys(names))


def _who(keys: pd.DataFrame) -> str:
    patients = pd.MultiIndex.from_frame(keys).unique() if keys.shape[1] > 1 else keys.iloc[:, 0].drop_duplicates()
    return f"{', '.join(map(str, keys.columns))} is {listing(patients)}"


def _one_spelling(column: pd.Series) -> pd.Series:
    """Give 101, 101.0, "101" and "101 " the first of their spellings, as when the visits come from several files."""
    if column.dtype.kind not in "OUS":
        return column
    first: dict[str, Any] = {}
    spellings = {value: first.setdefault(_spelling(value), value) for value in column.unique()}
    alike: dict[str, list[str]] = {}
    for text in first:
        alike.setdefault(text.casefold().lstrip("0"), []).append(text)
    if twins := next((texts for texts in alike.values() if len(texts) > 1), None):
        warn(
            f"Column {column.name!r} has values that differ only in case or in leading zeros, and they were kept "
            "apart. If they are one, spell it one way.",
            DataWarning,
            f"It has {listing(twins)}.",
        )
    return column if len(first) == len(spellings) else column.astype(object).map(spellings)


def _spelling(value: Any) -> str:
    text = trim(decode_text(value) if isinstance(value, bytes) else str(plain_label(value)))
    return text.removesuffix(".0") if text.removesuffix(".0").isdecimal() else text


def _stages_in_order(stages: pd.Series, order: Sequence[Any] | None) -> list[Any]:
    values = stages.drop_duplicates()
    if len(values) > limits.STAGES:
        raise LimitError(
            f"{stages.name!r} has {len(values):,} values; the limit is {limits.STAGES} stages. If it is a date, number "
            "each patient's decisions first."
        )
    if order is not None:
        if not types.is_list_like(order, allow_sets=False):
            raise InputError(f"order must list the values of {stages.name!r}, first to last, not {order!r}.")
        order = list(order)
        if strange := [value for value in values if value not in order]:
            raise DataError(f"order lacks {listing(strange)}, which {stages.name!r} holds.")
        if len(set(order)) < len(order):
            raise DataError(f"order names a stage twice: {listing(order, 20)}.")
        return order
    if not getattr(stages.dtype, "ordered", False) and any(isinstance(value, str) for value in values):
        raise DataError(f"{stages.name!r} is text ({listing(values)}), which has no order in time. Give order=[...].")
    return values.sort_values().tolist()
