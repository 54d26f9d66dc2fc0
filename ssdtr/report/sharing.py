"""What stands between a fit and its readers: their names for the terms, and what they must not see of patients."""

from __future__ import annotations

import ast
import math
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ssdtr.cohort.cohort import Cohort
from ssdtr.display.names import RARE, Names
from ssdtr.display.rare_labels import rare_labels
from ssdtr.display.small_counts import hide_in_text
from ssdtr.record.record import Record

# What `listing` or repr() wrote, unless it is part of something to type.
_QUOTED = re.compile(r"""(?<![\w=({\[])('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")(?!\w)""")
# A name that cannot be a plain word, outside quotes.
_CODED_NAME = re.compile(rf"{_QUOTED.pattern}|(?<![\w.])[^\W\d]+(?:[_.]?\d|[_.]\w)\w*(?:\.\w+)*(?![\w(=])")
_TOTALS = ("n_labeled", "n_unlabeled", "n_partly_reviewed", "n_settled", "n_outside")


@dataclass(frozen=True)
class Sharing:
    """One analysis as it may leave the hospital.

    Attributes
    ----------
    names : Names
        With the labels that one patient has.
    columns : frozenset of str
        Those that the model reads.
    step : int
        Totals are rounded to this, if their differences would show fewer than `min_count` patients; else 1.
    """

    names: Names
    columns: frozenset[str]
    min_count: int
    step: int

    @classmethod
    def of(cls, record: Record, cohort: Cohort, min_count: int) -> Sharing:
        spec, facts = cohort.spec, record.facts
        marks = {mark: f"{record.names.column(name)} is blank" for mark, name in spec.indicators.items()}
        names = Names({**spec.column_labels, **marks}, rare_labels(cohort, spec.uses))
        counts = [getattr(facts, name) for name in _TOTALS] + [
            n for stage in record.stages for n in stage.flow.values()
        ]
        counts += [facts.n_unlabeled - facts.n_settled - facts.n_partly_reviewed]
        step = 10 * math.ceil(min_count / 10) if any(0 < count < min_count for count in counts) else 1
        return cls(names, frozenset([*spec.uses, *marks]), min_count, step)

    def total(self, count: int) -> int:
        """Round a count if need be. A small one stays, for `cell` or `text` to hide."""
        return count if count < self.min_count else max(round(count / self.step), 1) * self.step

    def cell(self, count: int) -> str:
        return f"<{self.min_count}" if 0 < count < self.min_count else f"{self.total(count):,}"

    def rounded(self, record: Record) -> Record:
        totals: dict[str, Any] = {name: self.total(getattr(record.facts, name)) for name in _TOTALS}
        return replace(record, facts=replace(record.facts, **totals))

    @property
    def on_rounding(self) -> list[str]:
        return [f"Outside Table 1, the numbers of patients are rounded to the nearest {self.step}."] * (self.step > 1)

    def term(self, name: str) -> str:
        """Return a term as the fit spells it, but without one patient's label."""
        for column, labels in self.names.rare.items():
            for label in labels if column in name else ():
                name = re.sub(rf"(\[(?:[TSHD]\.)?){re.escape(label)}\]", rf"\g<1>{RARE}]", name)
        return name

    def without_rare(self, table: pd.DataFrame) -> pd.DataFrame:
        """Drop the rows of a table by term that describe one patient."""
        terms = table.index.get_level_values(-1)
        return table[np.array([self.term(str(name)) == str(name) for name in terms], dtype=bool)]

    def text(self, note: str) -> str:
        """Return a note or a warning with the readers' names for what it quotes, and no small count."""
        finding, stop, advice = hide_in_text(note, self.min_count).partition(". ")
        # The advice keeps the columns' own names, since they are what one types.
        finding = _CODED_NAME.sub(lambda name: name[1] or self.names.column(name[0]), finding)
        return _QUOTED.sub(lambda quoted: self._said(quoted[0]), finding + stop + advice)

    def _said(self, quoted: str) -> str:
        try:
            name = ast.literal_eval(quoted)
        except (SyntaxError, ValueError):
            return quoted
        if name not in self.columns and any(name in labels for labels in self.names.rare.values()):
            return RARE
        is_term = (
            any(sign in name for sign in "[(:") and "~" not in name and any(column in name for column in self.columns)
        )
        return f"“{self.names.term(name)}”" if is_term or name in self.names.labels else quoted
