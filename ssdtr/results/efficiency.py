"""Supervised and semi-supervised coefficients side by side."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ssdtr.display.inference import p_values
from ssdtr.display.printable import Tabular
from ssdtr.record.record import Record

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


class Efficiency(Tabular):
    """A fit's coefficients beside those of the labelled patients alone.

    Attributes
    ----------
    table : DataFrame
        By stage and term: `supervised_coef`, `supervised_se`, `supervised_pvalue`, `coef`, `se`,
        `pvalue`, and `efficiency`, which is the supervised standard error over the other.
    """

    def __init__(self, record: Record) -> None:
        self._record, stages = record, record.stages
        sides = {
            "supervised_": [(stage.supervised_params, stage.supervised_bse) for stage in stages],
            "": [(stage.rule.params, np.linalg.norm(stage.rule.root, axis=1)) for stage in stages],
        }
        testable = np.concatenate([stage.testable for stage in stages])
        self.table = pd.DataFrame(index=record.index)
        for prefix, by_stage in sides.items():
            coef, se = np.concatenate(by_stage, axis=1)
            self.table[[f"{prefix}coef", f"{prefix}se", f"{prefix}pvalue"]] = np.column_stack(
                [coef, se, p_values(testable * coef, se, record.facts.df)]
            )
        self.table["efficiency"] = testable * self.table["supervised_se"] / self.table["se"]

    def summary(self) -> Summary:
        """Return a statsmodels summary."""
        from ssdtr.display.tables import TextSummary
        from ssdtr.record.summary import longest_name, stage_tables

        facts, stages = self._record.facts, self._record.stages
        shown = self.table.set_axis(["sup. coef", "sup. se", "sup. p", "coef", "se", "p", "efficiency"], axis=1)
        digits, pad = {"sup. p": 3, "p": 3, "efficiency": 2}, longest_name(stages)
        tables = [table for s in stages for table in stage_tables(s, shown.loc[s.rule.number], digits, pad)]
        note = (
            f"Left: supervised, from {facts.n_labeled:,} labelled patients. Right: {facts.method}, with "
            f"{facts.n_unlabeled:,} unlabelled. Efficiency is the ratio of their standard errors."
        )
        return TextSummary(tables, [note])
