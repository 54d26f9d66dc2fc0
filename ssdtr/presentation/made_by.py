"""How a value or a comparison was made."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from ssdtr.evaluation.comparison import Comparison, Value


@dataclass(frozen=True)
class HowMade:
    estimator: str
    trim: float
    cv: int | None
    n_repeats: int
    warnings: list[str]
    notes: list[str]
    alpha: float = 0.05
    reference: str = ""
    learned: str = ""
    observed: str = ""
    fixed: list[str] | None = None
    best_fixed: pd.Series | None = None


def made_by(result: Value | Comparison) -> HowMade:
    values = result._values
    shared = result._estimator, result._trim, result._cv, values.n_repeats, values.notes, result._notes()
    if isinstance(result, Value):
        return HowMade(*shared)
    names = list(result.table.index)
    learned, observed = (names[values.descriptions.index(name)] for name in ("learned", "observed"))
    best = None if result.best_fixed is None else result._contrasts(result._unit("best fixed")[None]).iloc[0]
    return HowMade(
        *shared, result._alpha, result._reference, learned, observed, [names[at] for at in values.fixed], best
    )
