"""The patients that cross-validation works on, and their folds.

Both follow from what the patients' rows hold. The order of the rows, the chunks and the seed play no part.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ssdtr.cohort.blocks import Rows
from ssdtr.cohort.cohort import Cohort
from ssdtr.cohort.patients import Patients
from ssdtr.cohort.sources import InMemory
from ssdtr.equations.recursion import Regime
from ssdtr.equations.sample import Sample
from ssdtr.equations.solver import subsamples
from ssdtr.fitting.completion import UnlabeledRows
from ssdtr.fitting.resampling import scramble
from ssdtr.formula.columns import Coded
from ssdtr.readers.table import Table

# The split into folds is repeated until about this many rules have been learned.
_RULES = 100
# Seeds the splits. It is fixed, so that no user can try seeds until a comparison is significant.
_DEAL = 0
# The unlabelled patients are thinned to this many design cells, but not below this many for each labelled one.
_CELLS = 2e6
_PER_LABELED = 10


@dataclass(frozen=True)
class Folds:
    """Repeated splits of the labelled patients, and of all the unlabelled or a systematic sample of them.

    Arrays over these patients have the labelled first.

    Attributes
    ----------
    cohort : Cohort
        With the sampled unlabelled patients in memory. Their places follow those of the whole cohort's, so
        that a cache never takes them for others.
    places : (sampled unlabelled patients,)
        Their places in the whole cohort, in rising order.
    n_unlabeled : int
        In the whole cohort.
    groups : (patients,)
        Each patient's independent unit: a cluster, or the patient.
    held_out : (repeats × folds, patients) of bool
    """

    cohort: Cohort
    places: np.ndarray
    n_unlabeled: int
    groups: np.ndarray
    held_out: np.ndarray
    n_repeats: int

    @classmethod
    def deal(cls, cohort: Cohort, sample: Sample, n_folds: int, shrunk: bool = False) -> Folds:
        keys = _ContentKeys.learn(cohort)
        places = ranks = np.zeros(0, dtype=int)
        parts: list[Patients] = []
        if isinstance(sample.unlabeled, UnlabeledRows):
            order = np.lexsort(np.concatenate([piece for _, piece in sorted(_by_piece(cohort, keys, ()))], axis=1))
            cells = sample.unlabeled.complete.n_points * cohort.designs.width
            size = min(len(order), max(int(_CELLS / cells), _PER_LABELED * cohort.labeled.size))
            sampled = order[((np.arange(size) + 0.5) * len(order) / size).astype(int)]
            places, ranks = np.sort(sampled), np.argsort(sampled)
            parts = _at_places(cohort, places, sample.unlabeled.extra)
        ranks = np.concatenate([np.argsort(np.lexsort(keys(cohort.labeled))), cohort.labeled.size + ranks])
        groups = _groups(ranks, [cohort.labeled, *parts])
        # A shrunk rule costs twice as much to learn, and varies less from split to split.
        n_rules = _RULES / 2 if shrunk else _RULES
        n_repeats = 1 if n_folds == cohort.n_groups == groups.max() + 1 else math.ceil(n_rules / n_folds)
        generator, held_out = np.random.default_rng(_DEAL), []
        for _ in range(n_repeats):
            # Groups with a labelled patient are dealt first, so that every fold has its share of them.
            with_labeled, others = np.split(np.arange(groups.max() + 1) % n_folds, [cohort.n_groups])
            fold = np.concatenate([generator.permutation(with_labeled), generator.permutation(others)])
            held_out.append(fold[groups] == np.arange(n_folds)[:, None])
        thinned = replace(cohort, sources=tuple(map(InMemory, parts)))
        return cls(thinned, places, cohort.n_unlabeled, groups, np.concatenate(held_out), n_repeats)

    def with_outcomes_of(self, cohort: Cohort, sample: Sample) -> Folds:
        """Return the same folds, for a cohort that holds the same patients with other outcomes."""
        rows = sample.unlabeled
        parts = _at_places(cohort, self.places, rows.extra) if isinstance(rows, UnlabeledRows) else []
        return replace(self, cohort=replace(cohort, sources=tuple(map(InMemory, parts))))

    @cached_property
    def counts(self) -> np.ndarray:
        """How many of the cohort's patients each of these stands for."""
        each = self.n_unlabeled / max(len(self.places), 1)
        return np.repeat([1.0, each], [self.cohort.labeled.size, len(self.places)])

    @cached_property
    def of_patient(self) -> np.ndarray:
        """The row of `held_out` that holds each patient out in each repeat, (repeats, patients)."""
        n_folds = len(self.held_out) // self.n_repeats
        rows = np.arange(len(self.held_out)).reshape(self.n_repeats, n_folds)
        return np.einsum("rf,rfi->ri", rows, self.held_out.reshape(self.n_repeats, n_folds, -1))

    def thin(self, sample: Sample) -> Sample:
        """Return the sample with these patients alone."""
        if not isinstance(sample.unlabeled, UnlabeledRows):
            return sample
        return replace(sample, unlabeled=replace(sample.unlabeled, cohort=self.cohort, kept=[]))

    def training(self, thinned: Sample, regime: Regime) -> Iterator[Sample]:
        """Yield the sample without each fold in turn, ready for that regime."""

        def counts(folds: slice | int, block: Any) -> np.ndarray:
            columns = self._columns(block)
            return self.counts[columns] * ~self.held_out[folds, columns]

        return subsamples(thinned, regime, len(self.held_out), counts)

    def gather(self, thinned: Sample, function: Callable[[Rows], np.ndarray]) -> np.ndarray:
        """Return a function of rows as one array, (points, patients), with 0 at points that a patient lacks."""
        parts = thinned.total(lambda block: [(self._columns(block), len(block.weight), function(block))])
        gathered = np.zeros((max(points for _, points, _ in parts), max(columns.stop for columns, _, _ in parts)))
        for columns, points, values in parts:
            gathered[:points, columns] = values
        return gathered

    def _columns(self, block: Rows) -> slice:
        first = block.patients.start + (0 if block.labeled else self.cohort.labeled.size - self.n_unlabeled)
        return slice(first, first + block.size)


def _groups(ranks: np.ndarray, parts: list[Patients]) -> np.ndarray:
    """Number the independent units in the order of content: the patients, or clusters by their first patient."""
    if parts[0].cluster is None:
        return ranks
    clusters = np.concatenate([part.cluster for part in parts])
    first = np.full(clusters.max() + 1, len(ranks))
    np.minimum.at(first, clusters, ranks)
    return np.unique(first[clusters], return_inverse=True)[1]


def _at_places(cohort: Cohort, places: np.ndarray, extra: Sequence[str] | None) -> list[Patients]:
    pieces = _by_piece(cohort, partial(_subset, places, cohort.n_unlabeled), extra)
    return [part for _, part in sorted(pieces) if part.size]


def _by_piece(
    cohort: Cohort, function: Callable[[Patients], Any], extra: Sequence[str] | None
) -> list[tuple[int, Any]]:
    """Apply a function to each table of unlabelled patients, or piece of one; return its place and the result."""
    placed = partial(_placed, function)
    return [pair for source in cohort.sources for pair in source.total(placed, source.size, extra)]


def _placed(function: Callable[[Patients], Any], patients: Patients) -> list[tuple[int, Any]]:
    return [(patients.start, function(patients))]


def _subset(places: np.ndarray, offset: int, patients: Patients) -> Patients:
    first, last = np.searchsorted(places, [patients.start, patients.start + patients.size])
    rows = places[first:last] - patients.start
    subset = patients.take(rows, offset + int(first))
    if not patients.table.borrowed:
        return subset
    # The rest of a file's piece must not stay in memory.
    return replace(subset, table=Table(subset.frame(), patients.table.name), positions=np.arange(subset.size))


@dataclass(frozen=True)
class _ContentKeys:
    """Hashes each patient's row to two keys for `numpy.lexsort`.

    The leading key takes the measurements in standard units, so that a change of units keeps the order.
    Labels only break its ties.
    """

    standards: dict[str, tuple[float, float]]

    @classmethod
    def learn(cls, cohort: Cohort) -> _ContentKeys:
        labels, standards = {cohort.spec.cluster, *(stage.treatment for stage in cohort.spec.stages)}, {}
        for name, column in cohort.labeled.columns.items():
            if name in labels or isinstance(column, Coded):
                continue
            known = column[np.isfinite(column)]
            if len(known) and np.ptp(known):
                skew = np.mean(((known - known.mean()) / known.std()) ** 3)
                standards[name] = known.mean(), known.std() * (-1 if skew < -1e-6 else 1)
        return cls(standards)

    def __call__(self, patients: Patients) -> np.ndarray:
        keys = np.zeros((2, patients.size), dtype=np.uint64)
        for name, column in sorted(patients.columns.items()):
            if isinstance(column, Coded):
                values = column.look_up([float(zlib.crc32(str(level).encode())) for level in column.levels])
            elif name in self.standards:
                centre, scale = self.standards[name]
                values = np.rint((column - centre) * (1e6 / scale))
            else:
                values = column
            # Adding 0.0 merges -0.0 with 0.0, and blanks have many bit patterns.
            hashed = scramble(np.where(np.isnan(values), np.inf, values + 0.0).view(np.uint64))
            if name in self.standards:
                keys[1] += hashed
            else:
                keys[0] = scramble(keys[0] + hashed)
        return keys
