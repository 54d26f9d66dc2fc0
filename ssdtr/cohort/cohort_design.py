"""A design that owes nothing to which charts were drawn: a propensity that reads no reviewed column, or confounders."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ssdtr.cohort.blanks import Fills, as_recorded
from ssdtr.formula.columns import Columns, is_blank
from ssdtr.formula.design import Design
from ssdtr.formula.expression import evaluate
from ssdtr.formula.functions import labels
from ssdtr.formula.syntax import Node
from ssdtr.formula.terms import Formula


@dataclass(frozen=True)
class CohortDesign(Design):
    """It reads the columns as they were recorded, and has its own stand-ins for their blanks.

    A level that is too rare to be in the census of a very large cohort counts as the first.
    """

    fills: Fills = field(default_factory=Fills)

    @classmethod
    def learn_with(cls, formula: Formula, rows: Columns, fills: Fills) -> CohortDesign:
        design = Design.learn(formula, fills(rows))
        return cls(formula, design.factors, design.state, design.columns, fills)

    def _value(self, node: Node, rows: Columns) -> Any:
        if self.fills.values:
            rows = {**rows, **self.fills(as_recorded(rows, [self.fills.indicators.get(n, n) for n in node.columns]))}
        value = super()._value(node, rows)
        if self.factors[node].levels is None or (value >= 0).all():
            return value
        return np.where(is_blank(labels(evaluate(node, rows, self.state))), -1, np.maximum(value, 0))
