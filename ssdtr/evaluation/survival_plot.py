"""The survival curves of regimes."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ssdtr.display.axes import colour, legend_below, level, line_style, plain, prepare
from ssdtr.record.record import Record
from ssdtr.record.wording import regime_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_survival(record: Record, curves: pd.DataFrame, alpha: float, ax: Axes | None) -> Axes:
    ax = prepare(ax, 4.6)
    for at, (name, curve) in enumerate(curves.groupby(level="regime", sort=False)):
        times = np.append(0, curve.index.get_level_values("time"))
        estimate, lower, upper = (np.append(1, curve[own].clip(0, 1)) for own in ("estimate", "lower", "upper"))
        label = plain(regime_name(record, str(name)), 60)
        ax.plot(times, estimate, line_style(at), marker="o", markersize=2.5, color=colour(at), label=label)
        ax.fill_between(times, lower, upper, color=colour(at), alpha=0.1, linewidth=0)
    timed = [stage.follow_up["horizon"] for stage in record.stages if "horizon" in stage.follow_up]
    for start in np.cumsum(timed)[:-1]:
        ax.axvline(start, color="0.8", linewidth=0.8)
    ax.set(xlim=(0, times[-1] * 1.01), ylim=(max(ax.get_ylim()[0], 0), 1.005))
    ax.set_xlabel(plain(f"Time since the choice of {record.stages[0].rule.decision.treatment}"))
    ax.set_ylabel(f"Probability of surviving\n(pointwise {level(alpha)})")
    legend_below(ax)
    return ax
