"""Who belongs in the study. Those who are known not to, without a review, are no part of the cohort."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ssdtr.cohort.follow_up import holds
from ssdtr.cohort.patients import Patients
from ssdtr.cohort.spec import Spec
from ssdtr.errors import DataError
from ssdtr.formula.columns import Coded, Column, Columns
from ssdtr.formula.syntax import Node
from ssdtr.readers.table import Kind, Table


def blank_column(size: int, as_labels: bool) -> Column:
    return Coded(np.full(size, -1), ()) if as_labels else np.full(size, np.nan)


def without_review(spec: Spec, condition: Node, columns: Columns, size: int) -> np.ndarray:
    """Evaluate a condition as if no chart had been read: 1, 0, or NaN where it takes a review."""
    hidden = {
        name: blank_column(size, isinstance(columns.get(name), Coded))
        for name in condition.columns
        if name in spec.reviewed
    }
    return holds(condition, {**columns, **hidden}, unknown=spec.reviewed) + np.zeros(size)


@dataclass(frozen=True)
class Candidates:
    """The rows of a table that may belong: as a `table` of their own, and by their `positions` in the `whole`."""

    table: Table
    whole: Table
    positions: np.ndarray | None = None

    @classmethod
    def find(cls, spec: Spec, whole: Table, kinds: Mapping[str, Kind] | None = None) -> Candidates:
        """Without `kinds` this is the main table, against whose labels the condition's own are checked."""
        if spec.population is None:
            return cls(whole, whole)
        size, columns = len(whole.frame), {}
        for name in spec.population.columns:
            if kinds is not None and name in spec.reviewed:
                columns[name] = blank_column(size, kinds[name] == "label")
            else:
                columns[name] = whole.read(name, kinds[name] if kinds else None, "population")
        holds(spec.population, columns, learn=kinds is None)
        positions = np.flatnonzero(without_review(spec, spec.population, columns, size) != 0)
        if kinds is None and not len(positions):
            raise DataError(f"population={spec.population.text!r} is false for every patient.")
        return cls(replace(whole, frame=whole.frame.iloc[positions]), whole, positions)

    @property
    def n_outside(self) -> int:
        return len(self.whole.frame) - len(self.table.frame)

    def in_whole(self, patients: Patients) -> Patients:
        if self.positions is None:
            return patients
        return replace(patients, table=self.whole, positions=self.positions[patients.positions])
