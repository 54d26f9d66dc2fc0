"""A fit on a bounded number of its patients, so that a check costs the same however large the cohort is."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, TypeVar, cast

import numpy as np

from ssdtr.cohort.blocks import Rows
from ssdtr.cohort.cohort import Cohort
from ssdtr.cohort.designs import DesignSpec
from ssdtr.cohort.patients import Patients
from ssdtr.equations.sample import Sample, add
from ssdtr.fitting.analysis import Analysis
from ssdtr.fitting.completion import AsObserved, UnlabeledRows

T = TypeVar("T")
# Some patients, and for how many each of them stands.
Drawn = tuple[Patients, float]

MOST_LABELED = 10_000
_UNLABELED_PER_LABELED, _LEAST_UNLABELED = 4, 2_000
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class _Held:
    blocks: Sequence[Rows]

    def total(self, function: Callable[[Any], T]) -> T:
        return reduce(add, map(function, self.blocks))


def draw_unlabeled(cohort: Cohort) -> list[Drawn]:
    """Return all who are partly reviewed, and a sample of the other unlabelled patients."""
    wanted = np.clip(_UNLABELED_PER_LABELED * cohort.labeled.size, _LEAST_UNLABELED, MOST_LABELED)
    draw = partial(_draw, float(wanted / max(cohort.n_unlabeled, 1)))
    return [drawn for source in cohort.sources for drawn in source.total(draw, source.size, ())]


def _draw(share: float, patients: Patients) -> list[Drawn]:
    if share >= 1 or patients.partly_reviewed is not None:
        return [(patients, 1.0)]
    # Multiples of the golden ratio spread evenly, and follow no period that a table's order could have.
    turns = np.arange(patients.start, patients.start + patients.size) * _GOLDEN
    # Predictions are remembered by `start`, so the sample gets one that no chunk has.
    sample = patients.take(np.flatnonzero(turns - np.floor(turns) < share), -1 - patients.start)
    if patients.table.borrowed:
        sample = replace(sample, table=replace(sample.table, frame=sample.frame()), positions=np.arange(sample.size))
    return [(sample, 1 / share)] if sample.size else []


def bounded(analysis: Analysis, unlabeled: Sequence[Drawn]) -> Analysis:
    """Return the analysis on the drawn patients, not yet solved. With many labelled, it must be the supervised one."""
    cohort, sample = analysis.cohort, analysis.sample

    def blocks(complete: Callable[[Patients], Rows], drawn: Sequence[Drawn]) -> list[Rows]:
        return [complete(patients).reweighted(np.full(patients.size, count)) for patients, count in drawn]

    if cohort.labeled.size > MOST_LABELED:
        drawn = _draw(MOST_LABELED / cohort.labeled.size, cohort.labeled)
        sample = replace(sample, labeled=blocks(AsObserved.learn(cohort), drawn))
    if isinstance(rows := sample.unlabeled, UnlabeledRows):
        is_whole = rows.kept and all(count == 1 for _, count in unlabeled)
        sample = replace(sample, unlabeled=_Held(rows.kept if is_whole else blocks(rows.complete, unlabeled)))
    other = _on(analysis, cohort, sample)
    vars(other).pop("propensities", None)
    return other


def blocks_of(analysis: Analysis) -> list[Rows]:
    """Return all the blocks of a bounded analysis."""
    return analysis.sample.total(lambda block: [block])


def with_designs(analysis: Analysis, designs: DesignSpec) -> Analysis:
    """Return a bounded analysis with other Q formulas. Its patients keep their imputations."""
    blocks = [redesigned(designs, block) for block in blocks_of(analysis)]
    n_labeled = len(analysis.sample.labeled)
    unlabeled = _Held(blocks[n_labeled:]) if blocks[n_labeled:] else None
    sample = replace(analysis.sample, labeled=blocks[:n_labeled], unlabeled=unlabeled)
    return _on(analysis, replace(analysis.cohort, designs=designs), sample)


def redesigned(designs: DesignSpec, block: Any) -> Rows:
    twin = cast(Rows, copy.copy(block))
    twin.designs, twin.built, twin.recalled = designs, {}, {}
    return twin


def _on(analysis: Analysis, cohort: Cohort, sample: Sample) -> Analysis:
    other = analysis.with_cov_type(analysis.options.cov_type)
    other.cohort, other.sample = cohort, sample
    for name in ("solution", "basis"):
        vars(other).pop(name, None)
    return other
