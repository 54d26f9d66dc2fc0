"""A study's tables as text and as a picture."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ssdtr.display.tables import TextSummary, facts_table, frame_table
from ssdtr.errors import InputError, import_extra
from ssdtr.simulation.replication import BASELINE

_NOTES = (
    "Monte Carlo standard errors are in brackets. ESE is the estimates' standard deviation, and ASE their "
    "mean standard error. Coverage is of 95% intervals. RE is the supervised ESE over the method's. "
    "Failed fits are left out."
)
_REGRET = " Regret is the mean outcome that a learned rule loses against the true one."
_ESTIMATED_VALUE = (
    "The generator takes no policy, so the true value is a doubly robust estimate from a very large cohort. "
    "It is right only if the propensity models or the Q functions are."
)
_KINDS_SHOWN = 5


def summary(
    facts: dict[str, Any],
    overview: pd.DataFrame,
    table: pd.DataFrame,
    messages: Mapping[str, pd.DataFrame],
    value_source: str,
    cautions: Sequence[str],
) -> TextSummary:
    """Lay out a study's tables and messages."""
    headline = overview[["replications", "failed", "warned"]].rename(columns=str.capitalize).astype(str)
    for name, heading, decimals in (("re", "RE", 2), ("coverage", "coverage", 3)):
        for kind in ("mean", "lowest", "value"):
            headline[f"{kind.capitalize()} {heading}"] = _with_mcse(overview, f"{kind}_{name}", decimals)
    if has_regret := overview["regret"].notna().any():
        headline["Regret"] = _with_mcse(overview, "regret", _decimals(overview["regret"]))
    tables = [facts_table("Simulation study", facts), frame_table("Overview", headline.T)]
    decimals = _decimals(table["ese"])
    for label, rows in table.groupby("method", sort=False):
        columns = {"Truth": [f"{truth:z.{decimals}f}" for truth in rows["truth"]]}
        for heading in ("Bias", "ESE", "ASE", "RMSE"):
            columns[heading] = _with_mcse(rows, heading.lower(), decimals)
        columns["Coverage"] = _with_mcse(rows, "coverage", 3)
        if label != BASELINE:
            columns["RE"] = _with_mcse(rows, "re", 2)
        tables.append(frame_table(f"Method: {label}", pd.DataFrame(columns, index=_row_labels(rows))))
    notes = [
        *cautions,
        _NOTES + _REGRET * bool(has_regret),
        *([_ESTIMATED_VALUE] if value_source == "estimated" else []),
    ]
    notes += [f"{heading} {line}" for heading, rows in messages.items() for line in _count_messages(rows)]
    return TextSummary(tables, notes)


def plot(title: str, table: pd.DataFrame, axes: Sequence[Any] | None) -> np.ndarray:
    """Draw bias, coverage and efficiency side by side, with a row per quantity."""
    pyplot = import_extra("matplotlib.pyplot", "plot", "Plotting a study")
    methods = dict(list(table.groupby("method", sort=False)))
    quantities = next(iter(methods.values()))
    names = _row_labels(quantities)
    figure = None
    if axes is None:
        height = 1.6 + len(names) * (0.14 + 0.06 * len(methods))
        figure, axes = pyplot.subplots(1, 3, figsize=(10, height), sharey=True, layout="constrained")
    panels = np.ravel(np.asarray(axes, dtype=object))
    if len(panels) != 3:
        raise InputError(f"The plot has three panels, so it needs three axes, not {len(panels)}.")
    contents = (
        ("bias", "Bias, in empirical standard errors", 0),
        ("coverage", "Coverage of 95% intervals", 0.95),
        ("re", "Efficiency over the supervised fit", 1),
    )
    stage_ends = np.flatnonzero(np.diff(quantities["stage"].fillna(0).to_numpy(int))) + 0.5
    for panel, (name, heading, reference) in zip(panels, contents, strict=True):
        panel.axvline(reference, color="0.3", linewidth=0.8)
        for end in stage_ends:
            panel.axhline(end, color="0.85", linewidth=0.8)
        for number, (label, rows) in enumerate(methods.items()):
            if name == "re" and label == BASELINE:
                continue
            unit = rows["ese"] if name == "bias" else 1
            panel.errorbar(
                rows[name] / unit,
                np.arange(len(names)) + 0.7 * ((number + 0.5) / len(methods) - 0.5),
                xerr=1.96 * rows[f"{name}_mcse"] / unit,
                fmt="osD^v"[number % 5],
                color="0.5" if label == BASELINE else f"C{number - 1}",
                markersize=4,
                linewidth=1,
                label=label,
            )
        panel.set(xlabel=heading, ylim=(len(names) - 0.5, -0.5))
        panel.set_yticks(range(len(names)), names, parse_math=False)
        panel.tick_params(labelleft=panel is panels[0])
    if figure is None:
        panels[0].legend()
    else:
        figure.suptitle(title, parse_math=False)
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    return panels


def _row_labels(rows: pd.DataFrame) -> list[str]:
    pairs = zip(rows["stage"], rows["term"], strict=True)
    return ["Value" if pd.isna(stage) else f"Stage {stage}: {term}" for stage, term in pairs]


def _decimals(spreads: pd.Series) -> int:
    """Choose enough decimals to show two digits of the smallest spread, whatever the units."""
    smallest = spreads[spreads > 0].min()
    return 3 if pd.isna(smallest) else int(np.clip(1 - np.floor(np.log10(smallest)), 3, 12))


def _with_mcse(rows: pd.DataFrame, name: str, decimals: int) -> list[str]:
    pairs = zip(rows[name], rows[f"{name}_mcse"], strict=True)
    return ["-" if np.isnan(value) else f"{value:z.{decimals}f} ({mcse:.{decimals}f})" for value, mcse in pairs]


def _count_messages(messages: pd.DataFrame) -> Iterator[str]:
    """Count each method's messages, taking those that differ only in their figures as one kind."""
    kinds = messages["message"].map(lambda text: re.sub(r"(?<![Ss]tage )\b\d[\d.,]*(e[-+]?\d+)?", "#", text))
    for label, rows in messages.assign(kind=kinds).groupby("method", sort=False):
        groups = sorted((group for _, group in rows.groupby("kind", sort=False)), key=len, reverse=True)
        for group in groups[:_KINDS_SHOWN]:
            yield f"of {label}, {group['replication'].nunique():,} like this: {group['message'].iloc[0]}"
        if rest := groups[_KINDS_SHOWN:]:
            yield f"of {label}: {sum(map(len, rest)):,} more, of {len(rest):,} other kinds."
