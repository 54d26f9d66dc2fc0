"""A stage's arms, conditions and Q design: what a rule needs, for the fit's patients or for new ones."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ssdtr.cohort.blanks import Fills
from ssdtr.cohort.follow_up import holds
from ssdtr.errors import listing
from ssdtr.formula.columns import (
    Coded,
    Column,
    Columns,
    Label,
    as_coded,
    levels_in_use,
    match_labels,
)
from ssdtr.formula.design import Design
from ssdtr.formula.syntax import Node


@dataclass(frozen=True)
class Decision:
    """All that it takes to evaluate a stage's Q function. This much of a stage is saved.

    Attributes
    ----------
    labels : dict
        The labelled patients' labels for the columns in conditions such as ``sex == "m"``.
    available : tuple
        Each arm's condition, or None if it is open to all. Empty if every arm is.
    fills : Fills
        How blanks in the Q formula's columns are filled and marked.
    column_labels : dict
        The readers' names of the model's columns, for `ssdtr.display.names`.
    """

    treatment: str
    arms: tuple[Label, ...]
    numeric: bool
    q: Design
    eligible: Node | None
    labels: dict[str, tuple[Label, ...]] = field(default_factory=dict)
    available: tuple[Node | None, ...] = ()
    fills: Fills = field(default_factory=Fills)
    column_labels: dict[str, str] = field(default_factory=dict)

    @property
    def availability_columns(self) -> list[str]:
        return list(dict.fromkeys(name for node in filter(None, self.available) for name in node.columns))

    @property
    def condition_columns(self) -> list[str]:
        """The columns that say who faces the decision, and which arms they can get."""
        return [*(self.eligible.columns if self.eligible else ()), *self.availability_columns]

    def availability(self, rows: Columns, size: int) -> np.ndarray:
        """Return (arms, points, patients): 1 where an arm is available, 0 where not, NaN where a blank hides it."""
        conditions = self.available or [None] * len(self.arms)
        values = [np.ones((1, size)) * (1 if node is None else holds(node, rows)) for node in conditions]
        return np.stack(np.broadcast_arrays(*values))

    def open_arms(self, rows: Columns, size: int) -> np.ndarray:
        """Return which arms treated patients could have had, (arms, points, patients).

        The arm received always counts: only at an imputed outcome can it seem closed.
        """
        if not self.available:
            return np.ones((len(self.arms), 1, 1), dtype=bool)
        received, arms = self.received(rows[self.treatment]), np.arange(len(self.arms))[:, None, None]
        return (self.availability(rows, size) != 0) | (arms == received) | (received < 0)

    def strange_labels(self, columns: Columns, wanted: Any = slice(None)) -> Iterator[str]:
        """Describe labels that a condition would silently take as unequal, such as "M" for "m"."""
        for name, known in self.labels.items():
            if name in columns:
                labels = levels_in_use(as_coded(columns[name][wanted]))
                if strange := [label for label, at in zip(labels, match_labels(labels, known), strict=True) if at < 0]:
                    yield (
                        f"column {name!r} has {listing(strange)}, which hardly any labelled patient has (known: "
                        f"{listing(known)}). In conditions it equals none of those. Check the spelling."
                    )

    @cached_property
    def effects(self) -> list[int]:
        """Positions of the design's columns that hold the treatment."""
        return self.q.reading([self.treatment])

    @property
    def tailoring(self) -> list[str]:
        """The columns that the choice of treatment depends on, in the formula's order."""
        reads = {name for column in self.effects for name in self.q.columns[column].reads}
        return [name for name in self.q.formula.columns if name in reads and name != self.treatment]

    def received(self, column: Column) -> np.ndarray:
        """Return each patient's arm, or -1."""
        if isinstance(column, Coded):
            return column.positions_in(self.arms)
        return sum(((column == arm) * np.int8(at + 1) for at, arm in enumerate(self.arms)), np.array(-1, np.int8))

    def under_each_arm(self, rows: Columns, size: int, which: list[int]) -> np.ndarray:
        """Build columns with the treatment set to each arm in turn: (arms, columns, points, patients)."""
        built = []
        for at, arm in enumerate(self.arms):
            everyone: Column = np.array([arm], dtype=float) if self.numeric else Coded(np.array([at]), self.arms)
            built.append(self.q.matrix({**rows, self.treatment: everyone}, size, which))
        return np.stack(built)

    def undefined_under_an_arm(self, rows: Columns, size: int, which: list[int]) -> np.ndarray:
        """Find the rows on which some arm leaves a function of the treatment, such as log(dose - x), undefined."""
        if all(node.kind == "column" or self.treatment not in node.columns for node in self.q.factors):
            return np.zeros(size, dtype=bool)
        return ~np.isfinite(self.under_each_arm(rows, size, which)).all(axis=(0, 1, 2))
