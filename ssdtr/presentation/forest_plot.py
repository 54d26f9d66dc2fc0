"""The treatment effects with their intervals, a row for each."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ssdtr.cohort.decision import Decision
from ssdtr.display.axes import GREY, colour, label_rows, level, plain, prepare, write_at_right
from ssdtr.display.inference import critical_value
from ssdtr.display.wording import decimals_for, treatment_name, versus, with_interval
from ssdtr.record.record import Record, StageRecord
from ssdtr.record.wording import outcome_name
from ssdtr.rules.terms import part_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# An interval that reaches this many times as far as the median one runs off the plot.
_FAR = 10


def _contrast_name(decision: Decision, at: int) -> str:
    """Name the part of a design column that holds the treatment."""
    parts = [part for part in decision.q.columns[at].parts if decision.treatment in part[0].columns]
    if not parts:
        return "main effects"
    if len(parts) == 1 and parts[0][0].columns == (decision.treatment,):
        shared = [coding for column in decision.q.columns for node, coding in column.parts if node == parts[0][0]]
        (node, pick), levels = parts[0], decision.q.factors[parts[0][0]].levels
        if node.kind == "column" and levels is None:
            steps = np.diff(np.array(decision.arms, dtype=float))
            return versus(decision, 1, 0) if steps.tolist() == [1] else f"{treatment_name(decision)}, per unit"
        if isinstance(pick, tuple) and levels and set(levels) == set(decision.arms):
            unused = np.flatnonzero(~np.any(shared, axis=0))
            if sorted(pick) == [0] * (len(pick) - 1) + [1] and len(unused) == 1:
                return versus(decision, *(decision.arms.index(levels[side]) for side in (pick.index(1), unused[0])))
    return " × ".join(part_name(decision, part) for part in parts)


def _term_name(stage: StageRecord, at: int) -> str:
    decision = stage.rule.decision
    others = [part_name(decision, p) for p in decision.q.columns[at].parts if decision.treatment not in p[0].columns]
    if not others:
        return "effect when those below are 0" if decision.tailoring else "effect"
    per = f", per {stage.units[at]:g}" if stage.units and stage.units[at] != 1 else ""
    return "× " * (at in decision.effects) + " × ".join(others) + per


class ForestRow(NamedTuple):
    """A coefficient, `at` its place in its stage. It stands below its `title`, and is shown per `unit`."""

    stage: StageRecord
    at: int
    title: str
    label: str
    unit: float


def forest_rows(record: Record, stages: Sequence[StageRecord], main_effects: bool) -> list[ForestRow]:
    rows = []
    for effects in (True, False) if main_effects else (True,):
        for stage in stages:
            decision, prefix = stage.rule.decision, f"Stage {stage.rule.number}: " * (len(record.stages) > 1)
            for at, column in enumerate(decision.q.columns):
                if column.parts and (at in decision.effects) == effects:
                    title, unit = prefix + _contrast_name(decision, at), stage.units[at] if stage.units else 1.0
                    rows.append(ForestRow(stage, at, title, _term_name(stage, at), unit))
    return rows


def plot_coefficients(
    record: Record, stages: Sequence[StageRecord], alpha: float, main_effects: bool, ax: Axes | None
) -> Axes:
    groups: dict[str, list[ForestRow]] = {}
    for row in forest_rows(record, stages, main_effects):
        groups.setdefault(row.title, []).append(row)
    rows = [(row.stage, row.at) for group in groups.values() for row in group]
    names = [name for title, group in groups.items() for name in (title, *(row.label for row in group))]
    is_title = np.array([flag for group in groups.values() for flag in (True, *[False] * len(group))])
    positions, ax = np.flatnonzero(~is_title), prepare(ax, 1.3 + 0.32 * len(names))
    units = np.array([row.unit for group in groups.values() for row in group])
    sides = [("Reviewed charts only", GREY, "s", [(s.supervised_params[at], s.supervised_bse[at]) for s, at in rows])]
    fitted = [(s.rule.params[at], np.linalg.norm(s.rule.root[at])) for s, at in rows]
    sides = [*sides * (record.facts.method != "supervised"), ("With the surrogates", colour(0), "o", fitted)]
    critical, limits = critical_value(alpha, record.facts.df), []
    for side, (label, shade, marker, pairs) in enumerate(sides):
        estimate, se = np.array(pairs).T * units
        shift = 0.32 * (side - (len(sides) - 1) / 2)
        ax.errorbar(estimate, positions + shift, xerr=critical * se, fmt=marker, ms=4, color=shade, label=label)
        limits.append(np.column_stack([estimate - critical * se, estimate + critical * se]))
    _limit_to_most(ax, np.concatenate(limits))
    label_rows(ax, names, is_title)
    decimals = decimals_for(se.min())
    texts = [with_interval((centre, *ends), decimals) for centre, ends in zip(estimate, limits[-1], strict=True)]
    write_at_right(ax, dict(zip(positions, texts, strict=True)))
    ax.axvline(0, color="black", linewidth=0.8)
    outcomes = {outcome_name(record, stage.rule.number) for stage in stages}
    subject = f"the {outcomes.pop()}" if len(outcomes) == 1 else f"the {outcome_name(record)}, from that stage on"
    ax.set_xlabel(plain(f"Effect on {subject} ({level(alpha)})", 48))
    if len(sides) > 1:
        ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, columnspacing=1)
    return ax


def _limit_to_most(ax: Axes, limits: np.ndarray) -> None:
    """An effect at a covariate's zero, such as the year 0, must not squeeze the others."""
    reach = np.abs(limits).max(axis=1)
    shown = limits[reach <= _FAR * np.quantile(reach, 0.5, method="lower")]
    lower, upper = min(shown.min(), 0), max(shown.max(), 0)
    if upper > lower:
        ax.set_xlim(lower - 0.05 * (upper - lower), upper + 0.05 * (upper - lower))
