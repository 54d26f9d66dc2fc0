"""A treatment's effect along one covariate."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ssdtr.cohort.patients import Patients
from ssdtr.display.axes import GREY, colour, legend_below, level, line_style, plain, prepare
from ssdtr.display.inference import critical_value
from ssdtr.display.small_counts import usual_range
from ssdtr.display.wording import arm_name, versus
from ssdtr.errors import check_choice
from ssdtr.formula.columns import Coded, as_coded, is_blank, levels_in_use
from ssdtr.record.record import Record
from ssdtr.record.wording import outcome_name
from ssdtr.rules.linear import StageRule

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEW_VALUES = 6
_MARKERS = "os^D"


def _typical(column: Any) -> Any:
    column = column[~is_blank(column)]
    coded = as_coded(column)
    if isinstance(column, Coded):
        return coded.levels[np.bincount(coded.codes).argmax()]
    return float(np.sort(column)[len(column) // 2])


class EffectCurve(NamedTuple):
    """Each later arm's effect over the first, (arms − 1, grid), with the other tailoring columns `held`."""

    grid: Any
    discrete: bool
    estimates: np.ndarray
    errors: np.ndarray
    held: dict[str, Any]


def effect_curve(
    record: Record, rule: StageRule, labeled: Patients, covariate: str, at: dict[str, Any], min_count: int | None = None
) -> EffectCurve:
    decision, facing = rule.decision, labeled.facing(rule.number - 1)
    reads = set(decision.tailoring) - set(decision.fills.indicators)
    check_choice(
        "covariate",
        covariate,
        [name for name in decision.q.formula.columns if name not in (decision.treatment, *decision.fills.indicators)],
    )
    for name in at:
        check_choice("at", name, sorted(reads - {covariate}))
    held = {name: at.get(name, _typical(labeled.columns[name][facing])) for name in sorted(reads - {covariate})}
    along = labeled.columns[covariate][facing]
    values = levels_in_use(as_coded(along))
    as_factor = any(
        f.levels and node.value in ("C", "factor", "as.factor") and covariate in node.columns
        for node, f in decision.q.factors.items()
    )
    discrete = isinstance(along, Coded) or as_factor or len(values) <= _FEW_VALUES
    ends = values[0], values[-1]
    if min_count is not None and discrete:
        counts = np.bincount(as_coded(along).positions_in(values) + 1)[1:]
        values = tuple(value for value, count in zip(values, counts, strict=True) if count > 1)
    elif min_count is not None:
        ends = usual_range(np.asarray(along)[~is_blank(along)], min_count)
    grid: Any = list(values) if discrete else np.linspace(float(ends[0]), float(ends[1]), 200)
    estimates, errors = rule.effects(pd.DataFrame({**held, covariate: grid}), record.kinds)
    return EffectCurve(grid, discrete, estimates, errors, held)


def plot_effect(
    record: Record,
    rule: StageRule,
    labeled: Patients,
    covariate: str,
    at: dict[str, Any],
    alpha: float,
    ax: Axes | None,
    min_count: int | None = None,
) -> Axes:
    """With `min_count` the plot is for sharing, and shows no single patient: no rug, no extreme and no lone label."""
    grid, discrete, estimates, errors, held = effect_curve(record, rule, labeled, covariate, at, min_count)
    say = record.names.column
    decision, facing = rule.decision, labeled.facing(rule.number - 1)
    along = labeled.columns[covariate][facing]
    ax, critical = prepare(ax), critical_value(alpha, record.facts.df)
    for arm, (estimate, se) in enumerate(zip(estimates, errors, strict=True)):
        style: dict[str, Any] = {"color": colour(arm), "label": plain(versus(decision, arm + 1, 0))}
        if discrete:
            offset = 0.12 * (arm - (len(estimates) - 1) / 2)
            ax.errorbar(
                np.arange(len(grid)) + offset, estimate, critical * se, fmt=_MARKERS[arm % 4], capsize=3, **style
            )
        else:
            ax.plot(grid, estimate, line_style(arm), **style)
            ax.fill_between(
                grid, estimate - critical * se, estimate + critical * se, color=colour(arm), alpha=0.15, lw=0
            )
    if discrete:
        ax.set_xticks(range(len(grid)), [plain(value, 70 // len(grid) + 1) for value in grid])
        ax.set_xlim(-0.5, len(grid) - 0.5)
    elif min_count is None:
        ax.plot(np.asarray(along), np.full(facing.sum(), 0.02), "|", color=GREY, transform=ax.get_xaxis_transform())
    ax.axhline(0, color="black", linewidth=0.8)
    fixed = ", ".join(
        f"{say(name)} = {f'{value:.4g}' if isinstance(value, float) else value}" for name, value in held.items()
    )
    ax.set_xlabel(plain(say(covariate), 70))
    ax.set_ylabel(
        plain(f"Difference in the {outcome_name(record, rule.number)}, with its {level(alpha)}", 44), fontsize=9
    )
    title = plain(f"Effect of {say(decision.treatment)} by {say(covariate)}", 60)
    ax.set_title(title + ("\n" + plain(f"at {fixed}", 66) if fixed else ""), fontsize=11)
    _say_which_side_is_better(ax, rule)
    legend_below(ax)
    return ax


def _say_which_side_is_better(ax: Axes, rule: StageRule) -> None:
    later = arm_name(rule.decision, 1) if len(rule.decision.arms) == 2 else "the other arm"
    above, below = (later, arm_name(rule.decision, 0))[:: rule.sign]
    lower, upper = ax.get_ylim()
    ax.set_ylim(lower - 0.14 * (upper - lower), upper + 0.08 * (upper - lower))
    for height, text in ((0.96, f"↑ favours {above}"), (0.07, f"↓ favours {below}")):
        ax.text(0.01, height, plain(text), transform=ax.transAxes, va="center", fontsize=9, color="0.3")
