"""All the patients, reviewed or not, or a bounded sample of them that the order of the rows plays no part in."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd

from ssdtr.cohort.patients import Patients
from ssdtr.cohort.sources import Source
from ssdtr.formula.columns import Coded, Column, Columns, as_coded, plain_label
from ssdtr.readers.table import Table

T = TypeVar("T")

MOST_PATIENTS, _PER_LABELED = 30_000, 5
# Of a larger cohort, only this many are put in order. They are picked by their place, so memory stays flat.
_MOST_ORDERED = 1_000_000


@dataclass(frozen=True)
class Census:
    """Who is in the sample.

    Attributes
    ----------
    labeled : (labelled patients,) of bool
    places : (sampled unlabelled patients,)
        Their places among the unlabelled, in rising order.
    is_whole : bool
        Whether it holds every patient.
    """

    labeled: np.ndarray
    places: np.ndarray
    is_whole: bool

    @classmethod
    def take(cls, labeled: Patients, sources: Sequence[Source], names: Sequence[str]) -> Census:
        """Sample systematically, in the order of a hash of the columns `names`, so that equal rows get their share."""
        total = labeled.size + sum(source.size for source in sources)
        size = min(max(MOST_PATIENTS, _PER_LABELED * labeled.size), total)
        chosen = np.arange(size)
        if size < total:
            hashed = partial(_hashed_places, names, labeled.size, max(_MOST_ORDERED, 2 * size) / total)
            places, keys = np.hstack([hashed(labeled), *_by_piece(sources, hashed)])
            ranks = ((np.arange(size) + 0.5) * len(keys) / size).astype(int)
            chosen = np.sort(places[np.argsort(keys, kind="stable")[ranks]]).astype(int)
        return cls(
            np.isin(np.arange(labeled.size), chosen), chosen[chosen >= labeled.size] - labeled.size, size == total
        )

    def unlabeled(self, sources: Sequence[Source]) -> list[Patients]:
        """Return the sampled unlabelled patients in parts, in the order of `places`."""
        return [part for part in _by_piece(sources, partial(_subset, self.places)) if part.size]

    def parts(self, labeled: Patients, sources: Sequence[Source]) -> list[Patients]:
        return [labeled.take(self.labeled), *self.unlabeled(sources)]


def _by_piece(sources: Sequence[Source], function: Callable[[Patients], T]) -> list[T]:
    placed = [pair for source in sources for pair in source.total(partial(_placed, function), 131_072, ())]
    return [result for _, result in sorted(placed, key=lambda pair: pair[0])]


def _placed(function: Callable[[Patients], T], patients: Patients) -> list[tuple[int, T]]:
    return [(patients.start, function(patients))]


def _hashed_places(names: Sequence[str], n_labeled: int, share: float, patients: Patients) -> np.ndarray:
    places = np.arange(patients.size, dtype=np.uint64) + np.uint64(patients.start + n_labeled * (not patients.labeled))
    kept = pd.util.hash_array(places) < share * 2.0**64
    return np.stack([places[kept], hash_rows((patients.columns[name][kept] for name in names), int(kept.sum()))])


def hash_rows(columns: Iterable[Column], size: int) -> np.ndarray:
    """Return a number for each row that looks random, and depends on nothing but the row's values."""
    keys = np.zeros(size, dtype=np.uint64)
    for column in columns:
        values = (
            column.look_up([zlib.crc32(str(x).encode()) for x in column.levels])
            if isinstance(column, Coded)
            else column
        )
        # Adding 0.0 merges -0.0 with 0.0, and blanks have many bit patterns.
        keys = pd.util.hash_array(keys + np.where(np.isnan(values), np.inf, values + 0.0).view(np.uint64))
    return keys


def _subset(places: np.ndarray, patients: Patients) -> Patients:
    first, last = np.searchsorted(places, [patients.start, patients.start + patients.size])
    subset = patients if last - first == patients.size else patients.take(places[first:last] - patients.start)
    # The rest of a file's piece must not stay in memory.
    return replace(subset, table=Table(pd.DataFrame(), patients.table.name))


def joined(parts: Sequence[Columns], names: Iterable[str]) -> dict[str, Column]:
    """Join the columns of several parts. Labels that differ between the parts are sorted by their spelling."""
    return {name: _joined([part[name] for part in parts]) for name in names}


def _joined(parts: Sequence[Column]) -> Column:
    if not isinstance(first := parts[0], Coded):
        return np.concatenate(parts)  # type: ignore[arg-type]
    coded = list(map(as_coded, parts))
    further = {
        plain_label(level)
        for part in coded
        for level, at in zip(
            part.levels, replace(part, codes=np.arange(len(part.levels))).positions_in(first.levels), strict=True
        )
        if at < 0
    }
    levels = (*first.levels, *sorted(further, key=str))
    codes = np.concatenate([part.positions_in(levels) for part in coded])
    return Coded(codes, levels, first.stored_as and (*first.stored_as, *levels[len(first.levels) :]), first.order)
