"""The curves of regimes: at each time, their values with being free of the event, or having had it, as the outcome.

The rules stay those that were learned for the fit's own outcome, in each fold too. Over several stages the
clock runs on, so a stage starts at the sum of the earlier stages' horizons.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pandas.api import types

from ssdtr.cohort.cohort import Cohort
from ssdtr.cohort.follow_up import AT_RISK
from ssdtr.cohort.spec import Spec
from ssdtr.cohort.survival import ROUNDING, with_pseudo_outcomes
from ssdtr.display.axes import colour, legend_below, level, line_style, plain, prepare
from ssdtr.display.wording import capital
from ssdtr.equations.recursion import CENSORED
from ssdtr.equations.sample import Block
from ssdtr.equations.value import Evaluation
from ssdtr.errors import InputError
from ssdtr.evaluation.arithmetic import table_row
from ssdtr.evaluation.values import Valuation
from ssdtr.parallel import progress
from ssdtr.record.record import Record
from ssdtr.record.wording import event_name, regime_name, time_unit
from ssdtr.rules.allocation import chosen_arms

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TIMES, _MOST_COUNTS = 12, 7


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
    analysis, grid, by_time = valuation.analysis, _grid(valuation.analysis.cohort.spec, times), []
    for time in progress(grid, "Survival curves"):
        then = type(analysis)(_at_time(analysis.cohort, time), analysis.options)
        (values,) = Valuation(then, (), valuation.settings, valuation.subsets, like=valuation).values()
        by_time.append(dict(zip(names, values.estimates, strict=True)))
    one_way = partial(_one_way, rising=any(stage.survival.counts_event for stage in analysis.cohort.censored.values()))
    for name in names:
        for values_then, estimate in zip(by_time, one_way([each[name].estimate for each in by_time]), strict=True):
            values_then[name] = replace(values_then[name], estimate=estimate)
    index = pd.MultiIndex.from_product([names, grid], names=["regime", "time"])
    table = pd.DataFrame([table_row(each, name, reference, alpha) for name in names for each in by_time], index)
    for limit in ("lower", "upper"):
        table[limit] = np.concatenate([one_way(curve) for curve in table[limit].to_numpy().reshape(len(names), -1)])
    table.attrs["at_risk"] = {
        name: dict(zip([0.0, *grid], _at_risk(valuation, judged.evaluation, [0.0, *grid]), strict=True))
        for name, judged in zip(names, valuation.judged[0], strict=False)
    }
    return table


def _one_way(curve: Any, rising: bool) -> np.ndarray:
    """Return the nearest curve that is a probability and runs one way. It is no further from the truth."""
    from sklearn.isotonic import isotonic_regression

    return isotonic_regression(curve, y_min=0.0, y_max=1.0, increasing=rising) if np.isfinite(curve).all() else curve


def _grid(spec: Spec, times: Any) -> list[float]:
    ends, survival = list(spec.ends.values()), spec.stages[max(spec.ends)].survival
    assert survival is not None
    if times is None:
        steps = max(round(_TIMES / len(ends)), 2)
        within = (np.linspace(start, end, steps + 1)[1:] for start, end in zip([0, *ends], ends, strict=False))
        return np.concatenate(list(within)).tolist()
    refusal = f"times must be numbers or durations above 0 and at most the horizon {ends[-1]:g}, not {times!r}."
    try:
        grid = np.array([survival.as_time(time, "times") for time in (times if types.is_list_like(times) else [times])])
    except InputError:
        raise InputError(refusal) from None
    for end in ends:
        grid[np.abs(grid - end) <= 5 * ROUNDING * end] = end
    if not len(grid) or not ((grid > 0) & (grid <= ends[-1])).all():
        raise InputError(refusal)
    return np.unique(grid).tolist()


@dataclass(frozen=True)
class _SomeRewards(Spec):
    """A model of probabilities, in which only some stages' count. The others pass on only who is still at risk."""

    counted: tuple[int, ...] = ()

    def rewards(self, stage: int) -> bool:
        return stage in self.counted

    def longest_time(self, stage: int) -> None:
        return None


def _stage_at(spec: Spec, time: float) -> int:
    return next(position for position, end in spec.ends.items() if time <= end)


def _at_time(cohort: Cohort, time: float) -> Cohort:
    spec, inclusion, stage = cohort.spec, cohort.designs.inclusion, _stage_at(cohort.spec, time)
    held, models = with_pseudo_outcomes(spec, cohort.censored, cohort.held, time)
    # Risks add up over the stages, while freedom from the event counts once.
    counted = tuple(at for at in spec.ends if at <= stage) if cohort.censored[stage].survival.counts_event else (stage,)
    spec = _SomeRewards(**{field.name: getattr(spec, field.name) for field in fields(spec)}, counted=counted)
    inclusion = replace(inclusion, follow_up=replace(inclusion.follow_up, spec=spec))
    return replace(cohort.holding(held), designs=replace(cohort.designs, inclusion=inclusion, censoring=models))


def _at_risk(valuation: Valuation, evaluation: Evaluation, times: Sequence[float]) -> list[int]:
    """Count the labelled patients who are still at risk at each time, and whose treatments so far follow the regime."""
    cohort, solution = valuation.analysis.cohort, evaluation.solution
    spec, labeled = cohort.spec, cohort.as_read

    def of_labeled(quantity: Callable[[Block], np.ndarray]) -> np.ndarray:
        return np.concatenate([np.broadcast_to(quantity(block)[-1], block.size) for block in valuation.sample.labeled])

    def departs(position: int, block: Block) -> np.ndarray:
        return block.eligible(position) & (chosen_arms(solution, position, block) != block.received(position))

    until = np.full(labeled.size, -1.0)
    for position, stage in cohort.censored.items():
        time, horizon = labeled.outcome(stage.survival.columns[0]), stage.survival.horizon
        timed = labeled.has_outcome(position)
        until[timed] = spec.ends[position] - horizon + np.minimum(time[timed], horizon)
    for position, decision in enumerate(spec.stages):
        if decision.start is not None:
            # Those who were lost at a decision were at risk until then.
            until = np.where(
                labeled.where(AT_RISK, position - 1, CENSORED),
                np.maximum(until, labeled.outcome(decision.start.column)),
                until,
            )
    # The care given has no rule to depart from.
    for position, decision in enumerate(spec.stages if solution.regime.steps[0].width else ()):
        fixed = max((end for at, end in spec.ends.items() if at < position), default=-1.0)
        start = labeled.outcome(decision.start.column) if decision.start else fixed
        until = np.where(of_labeled(partial(departs, position)), np.minimum(until, start), until)
    until = until[of_labeled(evaluation.among.members) > 0]
    return [int((until >= time * (1 - ROUNDING)).sum()) for time in times]


@dataclass(frozen=True)
class CurvePlot:
    """All that a plot of curves shows.

    Attributes
    ----------
    curves : DataFrame
        The columns `regime` (in words), `time`, `estimate`, `lower` and `upper`, from time 0 on.
    at_risk : DataFrame
        Text, with a row for each regime and a column for some of the times.
    decisions : list of float
        When the later decisions come, if that is the same for all.
    """

    curves: pd.DataFrame
    at_risk: pd.DataFrame
    decisions: list[float]
    x_label: str
    y_label: str
    at_risk_label: str


def curve_plot(record: Record, curves: pd.DataFrame, alpha: float, min_count: int = 1) -> CurvePlot:
    """Lay out a table of `survival_table`. `min_count` rounds the numbers at risk, whose steps are counts too."""
    timed = [stage.follow_up for stage in record.stages if "horizon" in stage.follow_up]
    rising, event, unit = timed[0]["measure"] in ("risk", "time_lost"), event_name(record), time_unit(record)
    names, columns = list(curves.index.unique("regime")), ["estimate", "lower", "upper"]
    origin = pd.DataFrame(float(not rising), pd.Index([0.0], name="time"), columns)
    lines = {regime_name(record, name): pd.concat([origin, curves.loc[name, columns]]) for name in names}
    counts = pd.DataFrame(curves.attrs.get("at_risk", {}), columns=names).T.dropna()
    counts = counts.iloc[:, :: max(-(-counts.shape[1] // _MOST_COUNTS), 1)].rename(partial(regime_name, record))
    step = 1 if min_count == 1 else 5 * -(-min_count // 5)
    texts = np.vectorize(lambda n: f"<{min_count}" if 0 < n < min_count else f"{round(n / step) * step:,}", [object])
    treatment = record.names.column(record.stages[0].rule.decision.treatment)
    return CurvePlot(
        pd.concat(lines, names=["regime"]).reset_index(),
        pd.DataFrame(texts(counts.to_numpy(float)), counts.index, counts.columns),
        np.cumsum([follow_up["horizon"] for follow_up in timed])[:-1].tolist(),
        f"{capital(unit or 'time')} since the choice of {treatment}",
        f"{f'Risk of {event}' if rising else f'Probability of being free of {event}'}\n(pointwise {level(alpha)})",
        "Reviewed patients at risk who follow each regime" + f", to the nearest {step}" * (step > 1),
    )


def plot_survival(record: Record, curves: pd.DataFrame, alpha: float, ax: Axes | None, min_count: int = 1) -> Axes:
    plot = curve_plot(record, curves, alpha, min_count)
    ax, n_rows = prepare(ax, 4.8 + 0.17 * len(plot.at_risk)), len(plot.at_risk)
    write = partial(ax.annotate, xycoords=ax.get_xaxis_transform(), textcoords="offset points", va="top", fontsize=8)
    for at, (name, curve) in enumerate(plot.curves.groupby("regime", sort=False)):
        style: Any = {"marker": "o", "markersize": 2.5, "color": colour(at), "label": plain(name, 60)}
        ax.plot(curve["time"], curve["estimate"], line_style(at), **style)
        ax.fill_between(curve["time"], curve["lower"], curve["upper"], color=colour(at), alpha=0.1, linewidth=0)
        for time, text in plot.at_risk.iloc[at].items() if n_rows else ():
            write(text, (time, 0), (0, -50 - 11 * at), ha="center", color=colour(at))
    if n_rows:
        ax.set_xticks(plot.at_risk.columns, [f"{time:.4g}" for time in plot.at_risk.columns])
        write(plot.at_risk_label, (0, 0), (-8, -38))
    for start in plot.decisions:
        ax.axvline(start, color="0.8", linewidth=0.8)
    bottom, top = ax.get_ylim()
    ax.set(xlim=(0, plot.curves["time"].max() * 1.01), ylim=(max(bottom, 0), min(top, 1.005)))
    ax.set(xlabel=plain(plot.x_label), ylabel="\n".join(plain(line, 45) for line in plot.y_label.splitlines()))
    legend_below(ax, 16 + 11 * n_rows)
    return ax
