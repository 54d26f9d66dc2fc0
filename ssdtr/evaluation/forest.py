"""A forest plot of values, or of their differences."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from ssdtr.display.axes import GREY, colour, label_rows, level, plain, prepare, write_at_right
from ssdtr.display.wording import decimals_for, with_interval
from ssdtr.evaluation.origin import Origin

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_intervals(
    origin: Origin,
    table: pd.DataFrame,
    names: Sequence[str],
    stressed: Sequence[bool],
    line: float,
    title: str,
    ax: Axes | None,
) -> Axes:
    """Draw each row of a table with its interval, and a dashed `line` to read them against."""
    ax, decimals, texts = prepare(ax, 1.1 + 0.38 * len(table)), decimals_for(table["se"].min()), {}
    for position, (_, row) in enumerate(table.iterrows()):
        shade = colour(0) if stressed[position] else GREY
        ax.errorbar(row["estimate"], position, xerr=row["upper"] - row["estimate"], fmt="o", capsize=3, color=shade)
        texts[position] = with_interval(row[["estimate", "lower", "upper"]], decimals)
    ax.axvline(line, color=colour(0), linewidth=0.8, linestyle="--")
    label_rows(ax, names, stressed)
    write_at_right(ax, texts)
    better = "higher" if origin.record.facts.higher_is_better else "lower"
    ax.set_xlabel(plain(f"{title} ({level(origin.alpha)}); {better} is better", 48))
    return ax
