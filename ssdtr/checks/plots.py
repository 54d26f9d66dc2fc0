"""Plots that check a fit: the overlap of the arms, and the calibration of the imputer."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ssdtr.checks.measures import labeled_propensities
from ssdtr.display.axes import colour, legend_below, plain, prepare
from ssdtr.display.names import Names
from ssdtr.display.wording import arm_name, treatment_name
from ssdtr.errors import check_choice
from ssdtr.fitting.analysis import Analysis
from ssdtr.rules.linear import StageRule

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def overlap_by_arm(analysis: Analysis, rule: StageRule) -> tuple[str, list[np.ndarray]]:
    """Return the name of the probability that is shown, and its values for the patients who were given each arm."""
    chances, received = labeled_propensities(analysis, rule.number - 1)
    arms = rule.decision.arms
    if len(arms) == 2:
        shown, subject = chances[1], f"Probability of getting {arm_name(rule.decision, 1)}"
    else:
        shown, subject = chances[received, np.arange(len(received))], "Probability of the arm received"
    return subject, [shown[received == arm] for arm in range(len(arms))]


def plot_overlap(analysis: Analysis, rule: StageRule, ax: Axes | None, min_count: int = 1) -> Axes:
    subject, groups = overlap_by_arm(analysis, rule)
    arms, ax, bins = rule.decision.arms, prepare(ax), np.linspace(0, 1, 21).tolist()
    labels = [plain(f"Given {arm_name(rule.decision, at)} (n = {len(group):,})") for at, group in enumerate(groups)]
    counts = [np.histogram(group, bins)[0] for group in groups]
    shown = [np.where(bars < min_count, 0, bars) for bars in counts]
    ax.hist([bins[:-1]] * len(arms), bins, weights=shown, color=[colour(arm) for arm in range(len(arms))], label=labels)
    ax.locator_params(axis="y", integer=True)
    ax.set(
        xlim=(0, 1),
        xlabel=plain(subject),
        ylabel="Reviewed patients" + f"\n(no bar below {min_count})" * (min_count > 1),
    )
    ax.set_title(plain(f"Overlap in the choice of {treatment_name(rule.decision)}"))
    legend_below(ax)
    return ax


class Calibration(NamedTuple):
    """An outcome with its held-out predictions; then both as means by group, with the margins of 95% intervals."""

    name: str
    predicted: np.ndarray
    reviewed: np.ndarray
    centres: np.ndarray
    means: np.ndarray
    margins: np.ndarray


def calibrations(analysis: Analysis, outcome: str | None) -> dict[int, Calibration]:
    """Return the calibration of one outcome, or of all, by its position among them."""
    targets = analysis.outcome_targets()
    if outcome is not None:
        names = (name for target in targets for name in (target.column, target.name))
        check_choice("outcome", outcome, list(dict.fromkeys(names)))
    curves = {}
    for at, (target, held_out) in enumerate(zip(targets, analysis.held_out(), strict=True)):
        if outcome not in (None, target.column, target.name):
            continue
        predicted, y = held_out[target.train], target.values[target.train]
        groups = np.array_split(np.argsort(predicted), int(np.clip(len(y) // 20, 2, 10)))
        centres, means = (np.array([values[group].mean() for group in groups]) for values in (predicted, y))
        errors = [1.96 * y[group].std() / np.sqrt(len(group)) for group in groups]
        curves[at] = Calibration(target.name, predicted, y, centres, means, np.array(errors))
    return curves


def plot_calibration(analysis: Analysis, outcome: str | None, ax: Axes | None, with_patients: bool = True) -> Axes:
    curves, ax = calibrations(analysis, outcome), prepare(ax, 4.2)
    say = Names(analysis.cohort.spec.column_labels).column
    for at, (name, predicted, y, centres, means, errors) in curves.items():
        if with_patients:
            ax.plot(predicted, y, ".", color=colour(at), alpha=0.2)
        ax.errorbar(centres, means, errors, fmt="o-", color=colour(at), capsize=3, label=plain(say(name)))
    centre = float(np.mean(ax.get_xlim()))
    ax.axline((centre, centre), slope=1, color="black", linewidth=0.8, linestyle="--")
    name = " and ".join(say(curve.name) for curve in curves.values())
    ax.set(xlabel=plain(f"Held-out prediction of {name}", 70), title="Calibration of the imputer")
    ax.set_ylabel(plain(f"Reviewed {name}, and its mean by group (95% interval)", 40))
    legend_below(ax)
    return ax
