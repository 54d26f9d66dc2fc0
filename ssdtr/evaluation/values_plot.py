"""The regimes' values with their intervals, a row for each."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from ssdtr.display.axes import GREY, colour, label_rows, level, plain, prepare, write_at_right
from ssdtr.display.wording import capital, decimals_for, with_interval
from ssdtr.record.record import Record
from ssdtr.record.wording import outcome_name, regime_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_regimes(record: Record, table: pd.DataFrame, reference: str, alpha: float, ax: Axes | None) -> Axes:
    ax, decimals, texts = prepare(ax, 1.1 + 0.38 * len(table)), decimals_for(table["se"].min()), {}
    for position, (name, row) in enumerate(table.iterrows()):
        shade = colour(0) if name == reference else GREY
        ax.errorbar(row["estimate"], position, xerr=row["upper"] - row["estimate"], fmt="o", capsize=3, color=shade)
        texts[position] = with_interval(row[["estimate", "lower", "upper"]], decimals)
    ax.axvline(table.loc[reference, "estimate"], color=colour(0), linewidth=0.8, linestyle="--")
    label_rows(ax, [regime_name(record, name) for name in table.index], table.index == reference)
    write_at_right(ax, texts)
    better = "higher" if record.facts.higher_is_better else "lower"
    ax.set_xlabel(plain(f"{capital(outcome_name(record))} ({level(alpha)}); {better} is better", 48))
    return ax
