"""Join later waves of chart review to the data: the sheet of ``ssdtr select``, and the outcomes that came back."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ssdtr.errors import DataError, DataWarning, listing, warn
from ssdtr.formula.columns import YES_NO
from ssdtr.readers.cells import Wanted
from ssdtr.readers.column import as_floats, is_number, without_empty_text
from ssdtr.readers.files import TableFile
from ssdtr.readers.table import Table, match_names
from ssdtr.readers.times import as_days, holds_dates
from ssdtr.readers.value_labels import Codebook, codebook_of

SHEET_COLUMNS = ("review", "probability")


@dataclass(frozen=True)
class Wave:
    """`outcomes` is the `selection` itself if they were typed into it."""

    selection: TableFile
    outcomes: TableFile


def join_waves(
    data: pd.DataFrame, identifiers: pd.Series, waves: Sequence[Wave], reviewed: Collection[str], wanted: Wanted
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the data with the `reviewed` columns filled in, and each patient's chance of review over all waves."""
    if (blank := identifiers.isna().to_numpy()).any():
        rows = Table(data, "the data").rows(blank)
        raise DataError(f"The id {identifiers.name!r} is blank in {rows}. Waves are joined by it, so fill it in.")
    data, probability = data.copy(deep=False), np.zeros(len(data))
    for wave in waves:
        selected, so_far = _read_selection(wave.selection, identifiers)
        if (so_far < probability - 1e-4).any():
            raise DataError(
                f"{wave.selection.name} does not build on the wave before it. List the [[waves]] first to last, and "
                "run ssdtr select with all the earlier ones in the analysis file."
            )
        _fill_outcomes(data, identifiers, wave, selected, reviewed, wanted)
        probability = so_far
    return data, probability


def _places(file: TableFile, identifiers: pd.Series) -> np.ndarray:
    """Return the row of the data for each row of a file."""
    given = file.identifiers(str(identifiers.name))
    # On its way, a spreadsheet may drop leading zeros, and keep the apostrophe that marks text.
    loose, loose_given = (column.str.lstrip("'+").str.lstrip("0") for column in (identifiers, given))
    places = pd.Index(identifiers).get_indexer(given)
    if (places < 0).any() and loose.is_unique:
        places = np.where(given.isna(), -1, pd.Index(loose).get_indexer(loose_given))
    table = Table(file.cells, file.name)
    if (places < 0).any():
        raise DataError(
            f"The id is blank or not in the data in {table.rows(places < 0)}: {listing(given[places < 0], 3)}. "
            "Correct it."
        )
    if (repeated := pd.Index(places).duplicated(keep=False)).any():
        raise DataError(f"The id is repeated in {table.rows(repeated)}. Each patient must have one row.")
    return places


def _read_selection(file: TableFile, identifiers: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(_places(file, identifiers))
    if len(order) < len(identifiers):
        raise DataError(
            f"{file.name} has {len(order):,} of the {len(identifiers):,} patients. Give the whole sheet of ssdtr "
            "select as selection, with the data that it was drawn from: those who were not selected count too."
        )
    table = Table(file.frame(Wanted(SHEET_COLUMNS)), file.name)
    review, probability = (np.asarray(table.read(name, "number", "selection"))[order] for name in SHEET_COLUMNS)
    return review == 1, probability


def _fill_outcomes(
    data: pd.DataFrame,
    identifiers: pd.Series,
    wave: Wave,
    selected: np.ndarray,
    reviewed: Collection[str],
    wanted: Wanted,
) -> None:
    file, places = wave.outcomes, _places(wave.outcomes, identifiers)
    table = Table(file.frame(wanted), file.name)
    in_data, in_wave = (
        {name: column for column, name in match_names(reviewed, frame.columns).items()} for frame in (data, table.frame)
    )
    returned = np.zeros(len(places), dtype=bool)
    for name in (name for name in reviewed if in_wave.get(name, name) in table.frame.columns):
        column, sent = in_data.get(name, name), in_wave.get(name, name)
        old, codebook = Table(data, "the data").series(column, "waves"), codebook_of(data, column)
        new = _recoded(table.series(sent, "outcomes"), codebook_of(table.frame, sent), old, codebook, file.name)
        cells = _cells(old)
        given, known = pd.notna(new), pd.notna(cells[places])
        differs = given & known & ~_same(new, cells[places], holds_dates(old))
        if differs.any():
            raise DataError(
                f"{name!r} is not what the data already hold in {table.rows(differs)}. Correct one of them."
            )
        if (unasked := given & ~known & ~selected[places]).any():
            raise DataError(
                f"{name!r} is given in {table.rows(unasked)}, whose charts {wave.selection.name} does not select. "
                "Use the sheet that the reviewers had. Leave out charts that were read for another reason, which would "
                "bias the results."
            )
        cells[places[given & ~known]], returned = new[given & ~known], returned | given
        data[column] = pd.Series(cells, data.index).infer_objects()
    unread = selected.copy()
    unread[places[returned]] = False
    if unread.sum() == selected.sum():
        raise DataError(
            f"{file.name} has no value of {listing(reviewed, 10)} for the selected charts. Under [[waves]], name the "
            'file that has them, as in outcomes = "reviewed.csv".'
        )
    if unread.any():
        warn(
            f"{unread.sum():,} of the {selected.sum():,} charts that {wave.selection.name} selects have no outcome. "
            "The probabilities of review assume that all were read, so the results may be biased until they are.",
            DataWarning,
            f"Their ids are {listing(identifiers[unread])}.",
        )


def _cells(column: pd.Series) -> np.ndarray:
    values = as_floats(column) if column.dtype.kind == "f" else without_empty_text(column).astype(object)
    return np.where(pd.isna(values), np.array(None), values)


def _recoded(new: pd.Series, new_book: Codebook, old: pd.Series, old_book: Codebook, file: str) -> np.ndarray:
    """Spell a wave's values as the data do, where only one of the two files has value labels, or their codes differ."""
    cells, held = _cells(new), set(_cells(old)) - {None}
    if old_book.labels or not set(new_book.labels) <= held:
        cells = np.array([new_book.labels.get(cell, cell) for cell in cells], dtype=object)
    codes = {label.casefold(): code for code, label in old_book.labels.items()}
    cells = np.array([codes.get(str(cell).casefold(), cell) for cell in cells], dtype=object)
    has_answers = any(str(cell).lower() in YES_NO for cell in cells)
    if has_answers and all(map(is_number, held)) and not {float(value) for value in held} <= {0, 1}:
        raise DataError(f"{new.name!r} is yes or no in {file}, but not 1 or 0 in the data. Code it as the data do.")
    return cells


def _same(new: np.ndarray, old: np.ndarray, as_dates: bool) -> np.ndarray:
    def as_numbers(cells: np.ndarray) -> np.ndarray:
        if as_dates:
            return as_days(pd.Series(cells))
        return np.asarray(
            pd.to_numeric([YES_NO.get(str(cell).lower(), cell) for cell in cells], errors="coerce"), float
        )

    # A spreadsheet saves no more digits than it shows.
    return (new == old) | np.isclose(as_numbers(new), as_numbers(old), rtol=1e-6)
