"""Survival curves of regimes: at each time, their values with survival past that time as the outcome.

The rules stay those that were learned for the fit's own outcome, in each fold too. Over several stages the
clock runs on, so a stage starts at the sum of the earlier stages' horizons.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ssdtr.cohort.cohort import Cohort
from ssdtr.cohort.spec import Spec
from ssdtr.display.axes import colour, legend_below, level, line_style, plain, prepare
from ssdtr.errors import InputError
from ssdtr.evaluation.arithmetic import table_row
from ssdtr.evaluation.values import Valuation
from ssdtr.parallel import progress
from ssdtr.record.record import Record
from ssdtr.record.wording import regime_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TIMES = 12


def why_no_curves(record: Record) -> str | None:
    """Return what keeps a model from having survival curves, if anything."""
    timed = [stage.follow_up for stage in record.stages if "horizon" in stage.follow_up]
    if not timed:
        return 'Survival curves need a censored time as the outcome, as in "Surv(time, event) ~ ...".'
    if any(follow_up.get("otherwise") for follow_up in timed):
        return "With an otherwise= other than 0, it is not known when those who face no decision died."
    return None


def survival_table(
    valuation: Valuation, names: Sequence[str], times: Any, reference: str | None, alpha: float
) -> pd.DataFrame:
    """Return the table of `Comparison.survival` for the valuation's regimes, which have these names."""
    analysis, rows = valuation.analysis, dict[tuple[str, float], dict[str, float]]()
    grid = _grid(analysis.cohort.spec, times)
    for time in progress(grid, "Survival curves"):
        then = type(analysis)(_surviving_past(analysis.cohort, time), analysis.options)
        (values,) = Valuation(then, (), valuation.settings, valuation.subsets, like=valuation).values()
        by_name = dict(zip(names, values.estimates, strict=True))
        rows |= {(name, time): table_row(by_name, name, reference, alpha) for name in names}
    index = pd.MultiIndex.from_product([names, grid], names=["regime", "time"])
    return pd.DataFrame([rows[key] for key in index], index)


def _grid(spec: Spec, times: Any) -> list[float]:
    ends = list(_stage_ends(spec).values())
    if times is None:
        steps = max(round(_TIMES / len(ends)), 2)
        within = (np.linspace(start, end, steps + 1)[1:] for start, end in zip([0, *ends], ends, strict=False))
        return np.concatenate(list(within)).tolist()
    grid = np.unique(pd.to_numeric(np.ravel(times), errors="coerce")).astype(float)
    if not len(grid) or not ((grid > 0) & (grid <= ends[-1])).all():
        raise InputError(f"times must be numbers above 0 and at most the horizon {ends[-1]:g}, not {times!r}.")
    return grid.tolist()


@dataclass(frozen=True)
class _OneReward(Spec):
    """A model in which one stage's outcome alone counts. The earlier stages pass on only who is alive."""

    counted: int = 0

    def rewards(self, stage: int) -> bool:
        return stage == self.counted


def _stage_ends(spec: Spec) -> dict[int, float]:
    """Return the time at which each stage with a censored outcome ends."""
    horizons = {at: stage.survival.horizon for at, stage in enumerate(spec.stages) if stage.survival}
    return dict(zip(horizons, np.cumsum(list(horizons.values())).tolist(), strict=True))


def _surviving_past(cohort: Cohort, time: float) -> Cohort:
    ends = _stage_ends(cohort.spec)
    stage = next(at for at, end in ends.items() if time <= end)
    censored, spec = cohort.censored[stage], cohort.spec
    survival = censored.model.survival
    within = survival.horizon if time == ends[stage] else time - (ends[stage] - survival.horizon)
    held = censored.written(cohort.held, survival.columns[0], within, "survival")
    spec = _OneReward(**{field.name: getattr(spec, field.name) for field in fields(spec)}, counted=stage)
    inclusion = cohort.designs.inclusion
    inclusion = replace(inclusion, follow_up=replace(inclusion.follow_up, spec=spec))
    return replace(cohort.holding(held), designs=replace(cohort.designs, inclusion=inclusion))


def plot_survival(record: Record, curves: pd.DataFrame, alpha: float, ax: Axes | None) -> Axes:
    ax = prepare(ax, 4.6)
    for at, (name, curve) in enumerate(curves.groupby(level="regime", sort=False)):
        times = np.append(0, curve.index.get_level_values("time"))
        estimate, lower, upper = (np.append(1, curve[end].clip(0, 1)) for end in ("estimate", "lower", "upper"))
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
