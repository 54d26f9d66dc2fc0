"""Checked patients, as plain columns."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ssdtr.cohort.follow_up import FACING, HAS_OUTCOME, KNOWN_TO_FACE, Course
from ssdtr.formula.columns import Column, is_blank, take
from ssdtr.formula.functions import numbers
from ssdtr.readers.table import Table


@dataclass(frozen=True)
class Patients:
    """Patients who are all labelled, or all unlabelled. The labelled have every outcome that exists for them.

    Attributes
    ----------
    columns : dict
        An outcome that none of these patients has is left out.
    course : Course
        Who faced each decision, and who was lost. Where that hangs on an unknown outcome, the treatment tells.
    table, positions
        Where the patients came from, for messages and for regimes that read other columns.
    to_review : (patients, columns) of bool, optional
        Which of `Spec.revealed` it takes a review of each patient to know; None if all, for everyone.
    start : int
        The first patient's place among all the labelled, or among all the unlabelled.
    partly_reviewed : (patients,) of int, optional
        For unlabelled patients who have some of their outcomes, the place among those patients.
    member : (patients,) of bool, optional
        False where a review found that the patient does not belong. They then have no event of the course.
    """

    columns: dict[str, Column]
    course: Course
    labeled: bool
    table: Table
    positions: np.ndarray
    to_review: np.ndarray | None = None
    start: int = 0
    cluster: np.ndarray | None = None
    partly_reviewed: np.ndarray | None = None
    member: np.ndarray | None = None

    @property
    def size(self) -> int:
        return len(self.positions)

    @property
    def places(self) -> slice:
        return slice(self.start, self.start + self.size)

    def where(self, *event: object) -> np.ndarray:
        """Return who had an event of the course, such as ``(FACING, stage)``."""
        who = self.course[event] if event in self.course else np.ones(self.size, dtype=bool)
        return who if self.member is None else who & self.member

    @property
    def as_candidates(self) -> Patients:
        """The patients as if they all belonged, which makes the reviewed alike to the others."""
        return self if self.member is None else replace(self, member=None)

    def facing(self, stage: int) -> np.ndarray:
        return self.where(FACING, stage)

    def known_to_face(self, stage: int) -> np.ndarray:
        """Like `facing`, but from what is known without a review, so it is the same for both kinds of patient."""
        return self.course.get((KNOWN_TO_FACE, stage), self.as_candidates.facing(stage))

    def has_outcome(self, stage: int) -> np.ndarray:
        """Return whose outcome exists, whether or not it was reviewed."""
        return self.where(HAS_OUTCOME, stage)

    @property
    def nothing_to_review(self) -> np.ndarray:
        """Who has nothing to review: each outcome is on record, or does not exist."""
        return np.zeros(self.size, dtype=bool) if self.to_review is None else ~np.asarray(self.to_review.any(axis=1))

    def has_value(self, name: str) -> np.ndarray:
        return ~is_blank(self.columns[name]) if name in self.columns else np.zeros(self.size, dtype=bool)

    def outcome(self, name: str) -> np.ndarray:
        """Return an outcome, blank where it was not reviewed."""
        return numbers(self.columns[name]) if name in self.columns else np.full(self.size, np.nan)

    def chunks(self, size: int) -> list[Patients]:
        if self.size <= size:
            return [self] if self.size else []
        return [self.take(slice(first, first + size), self.start + first) for first in range(0, self.size, size)]

    def take(self, rows: slice | np.ndarray, start: int = 0) -> Patients:
        """Return some of the patients, in the order given."""
        optional = {name: getattr(self, name) for name in ("to_review", "cluster", "partly_reviewed", "member")}
        return replace(
            self,
            columns=take(self.columns, rows),
            course={event: who[rows] for event, who in self.course.items()},
            positions=self.positions[rows],
            start=start,
            **{name: array[rows] for name, array in optional.items() if array is not None},
        )

    def frame(self) -> pd.DataFrame:
        return self.table.frame.iloc[self.positions]

    def rows(self, mask: np.ndarray) -> str:
        """Describe some of these patients by the index of their table."""
        in_table = np.zeros(len(self.table.frame), dtype=bool)
        in_table[self.positions[mask]] = True
        return self.table.rows(in_table)
