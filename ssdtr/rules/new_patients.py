"""New patients at one stage: who faces the decision, and whom a rule cannot serve."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ssdtr.cohort.decision import Decision
from ssdtr.cohort.follow_up import holds
from ssdtr.errors import DataError, DataWarning, InputError, listing, suggest, warn
from ssdtr.formula.blanks import blanks_that_matter
from ssdtr.formula.columns import Column, is_blank
from ssdtr.formula.syntax import Node
from ssdtr.formula.uses import Use
from ssdtr.readers.table import Kind, Table, as_frame


class NewPatients:
    """A table to which a rule is applied. One patient's fault must not cost the others their rows.

    Attributes
    ----------
    served : (patients,) of bool
        Who faces the decision and has, so far, all that the rule needs.
    available : (arms, patients) of bool
    faults : list of str
        Why the others who face it, or may, are not served.
    """

    def __init__(self, new: Any, number: int, decision: Decision, kinds: dict[str, Kind]) -> None:
        self.table = Table(as_frame(new, "new"), "the new patients").for_model(dict.fromkeys(kinds, Use.TERM))
        self.decision, self.kinds, self.place = decision, kinds, f"Stage {number}"
        for note in self.table.renamed:
            warn(note, DataWarning)
        self.served = np.ones(len(self.table.frame), dtype=bool)
        self.faults: list[str] = []
        self._keep_eligible()
        self.available = self._available_arms()

    @property
    def n_served(self) -> int:
        return int(self.served.sum())

    def _keep_eligible(self) -> None:
        condition = self.decision.eligible
        if condition is None:
            return
        if absent := [name for name in condition.columns if name not in self.table.frame.columns]:
            self.warn(f"without {listing(absent)}, all new patients are taken to meet {condition.text}.")
            return
        columns = self._read(condition.columns)
        for text in self.decision.strange_labels(columns):
            self.warn(text)
        eligible = np.broadcast_to(holds(condition, columns), len(self.served))
        self.leave_out(np.isnan(eligible), f"a blank in {listing(columns)} leaves {condition.text} open")
        self.served &= eligible == 1

    def _available_arms(self) -> np.ndarray:
        """Return (arms, patients)."""
        columns = self._read(self.decision.availability_columns)
        for text in self.decision.strange_labels(columns, self.served):
            self.warn(text)
        available = self.decision.availability(columns, len(self.served))[:, 0]
        self.leave_out(np.isnan(available).any(axis=0), f"a blank in {listing(columns)} hides which arms are available")
        self.leave_out(available.sum(axis=0) == 0, "no arm is available")
        return available == 1

    def columns(self, names: Iterable[str]) -> dict[str, Column]:
        """Read columns of the rule, with their blanks filled and marked as they were in the fit."""
        fills, names = self.decision.fills, list(names)
        read = self._read(dict.fromkeys(fills.indicators.get(name, name) for name in names))
        for name in (name for name in read if name in fills.values and name not in fills.indicators.values()):
            if (blank := is_blank(read[name]) & self.served).any():
                self.warn(
                    f"column {name!r} is blank in {self.table.rows(blank)}. The fit has no term for that, so they are "
                    f"taken to have {fills.values[name]!r}."
                )
        filled = fills(read)
        return {name: filled[name] for name in names}

    def require(self, names: Sequence[str]) -> None:
        """Name all that a patient needs, and not only the first column that is missing."""
        if absent := [name for name in names if name not in self.table.frame.columns]:
            raise DataError(
                f"{self.place}: the new patients have no column {listing(absent)}."
                f"{suggest(absent[0], self.table.frame.columns)} The rule needs {listing(names, 50)}."
            )

    def if_given(self, name: str) -> Column | None:
        """Read a column that the rule can do without."""
        with suppress(InputError):
            return self._read([name])[name]
        return None

    def _read(self, names: Iterable[str]) -> dict[str, Column]:
        return {name: self.table.read(name, self.kinds[name], self.place, True) for name in names}

    def leave_out(self, patients: np.ndarray, reason: str) -> None:
        if (patients := patients & self.served).any():
            self.faults.append(f"{reason} in {self.table.rows(patients)}")
            self.served &= ~patients

    def leave_out_blanks(self, terms: Iterable[Node], columns: dict[str, Column]) -> None:
        for name, blank in blanks_that_matter(terms, columns, [self.decision.treatment]).items():
            self.leave_out(blank, f"column {name!r} is blank")

    def warn(self, text: str) -> None:
        warn(f"{self.place}: {text}", DataWarning)

    def spread(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Put the served patients' rows on the table's index, and warn once about those left blank."""
        if self.faults:
            self.warn(f"the rule cannot serve some patients, so their rows are left blank: {'; '.join(self.faults)}.")
        everyone = rows.set_axis(np.flatnonzero(self.served)).reindex(range(len(self.served)))
        return everyone.set_axis(self.table.frame.index)

    def arms(self) -> pd.Index:
        """Return the arms, in a dtype that can hold a blank if some row will be one."""
        arms = list(self.decision.arms)
        return pd.Index(arms if self.served.all() else pd.array(arms))
