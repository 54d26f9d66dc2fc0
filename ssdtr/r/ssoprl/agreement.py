"""The cross-check's report."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING

import pandas as pd

from ssdtr.display.printable import Tabular
from ssdtr.r.ssoprl.departures import DEPARTURES
from ssdtr.r.ssoprl.reference import COMMIT, Outputs

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

AGREES, KNOWN, DISAGREES = "agrees", "known difference", "disagrees"


@dataclass(frozen=True)
class Row:
    """One quantity. `reproduced` is ours plus what the `departures` change."""

    part: str
    quantity: str
    ours: float
    theirs: float
    tolerance: float
    reproduced: float
    departures: tuple[str, ...] = ()

    @property
    def verdict(self) -> str:
        # Test the reproduced number first: if a departure applies, a match without it is a coincidence.
        if not abs(self.reproduced - self.theirs) <= self.tolerance:
            return DISAGREES
        return AGREES if abs(self.ours - self.theirs) <= self.tolerance else KNOWN

    @property
    def reason(self) -> str:
        if self.verdict == DISAGREES:
            gap = f"{abs(self.reproduced - self.theirs):.3g} apart, where {self.tolerance:.3g} is allowed."
            return f"With the known differences taken out, still {gap}" if self.departures else gap
        return " ".join(DEPARTURES[name] for name in self.departures) if self.verdict == KNOWN else ""


class Crosscheck(Tabular):
    """ssdtr's numbers beside SSOPRL's.

    Attributes
    ----------
    table : DataFrame
        Indexed by (part, quantity): `ours`, `theirs`, their `difference`, the `verdict` ("agrees",
        "known difference" or "disagrees") and its `reason`. `reproduced` is ours with SSOPRL's known
        departures added, and must lie within `tolerance` of theirs.
    ok : bool
        Whether no quantity disagrees.
    """

    def __init__(self, rows: Sequence[Row], outputs: Outputs, facts: dict[str, object], notes: list[str]) -> None:
        self._rows, self._outputs, self._facts, self._notes = rows, outputs, facts, notes
        records = [
            {**asdict(row), "difference": row.ours - row.theirs, "verdict": row.verdict, "reason": row.reason}
            for row in rows
        ]
        columns = ["ours", "theirs", "difference", "verdict", "reason", "reproduced", "tolerance"]
        self.table = pd.DataFrame(records).set_index(["part", "quantity"])[columns]
        self.ok = all(row.verdict != DISAGREES for row in rows)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write SSOPRL's outputs to `path` as JSON, for `replay`. They include each labelled patient's propensities."""
        self._outputs.write(path)

    def summary(self) -> Summary:
        """Return a statsmodels summary. The numbers after a known difference point to its notes."""
        from ssdtr.display.tables import TextSummary, facts_table, frame_table

        cited = [name for name in DEPARTURES if any(r.verdict == KNOWN and name in r.departures for r in self._rows)]
        verdicts = [
            f"{KNOWN} [{','.join(str(cited.index(name) + 1) for name in row.departures)}]"
            if row.verdict == KNOWN
            else row.verdict
            for row in self._rows
        ]
        shown = self.table[["ours", "theirs", "difference"]].assign(verdict=verdicts)
        counts, outputs = self.table["verdict"].tolist(), self._outputs
        facts = {
            "Result": f"{counts.count(AGREES)} agree, {counts.count(KNOWN)} known differences, "
            f"{counts.count(DISAGREES)} disagree",
            **self._facts,
            "SSOPRL": f"commit {outputs.commit[:7]}" if outputs.commit else f"not commit {COMMIT[:7]}, or edited",
            "R": outputs.versions["R"] + ("" if "rootSolve" in outputs.versions else ", without rootSolve"),
        }
        width = max(len(row.quantity) for row in self._rows)
        tables = [
            frame_table(str(part), rows.droplevel("part"), pad=width)
            for part, rows in shown.groupby("part", sort=False)
        ]
        faults = [f"{row.part}, {row.quantity}: {row.reason}" for row in self._rows if row.verdict == DISAGREES]
        notes = [*(f"In SSOPRL: {DEPARTURES[name]}" for name in cited), *self._notes, *faults]
        return TextSummary([facts_table("Cross-check against SSOPRL", facts), *tables], notes)
