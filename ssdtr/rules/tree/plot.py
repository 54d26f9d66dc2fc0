"""A tree as a diagram that is read from left to right."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from ssdtr.display.axes import GREY, colour, plain, prepare
from ssdtr.display.names import names_of
from ssdtr.display.wording import arm_name, percent, stage_heading
from ssdtr.rules.tree.nodes import Branch, Path, leaves, path_words
from ssdtr.rules.tree.stage import StageTree

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEAF_AT = 2.25


def plot_trees(stages: Sequence[StageTree], n_stages: int, ax: Axes | None) -> Axes:
    n_rows = sum(len(stage.allocation.groups) + 0.9 for stage in stages)
    ax, row = prepare(ax, 0.2 + 0.6 * n_rows), 0.0
    for stage in stages:
        heading = plain(stage_heading(stage.decision, stage.number, n_stages), 70)
        ax.text(0, row, heading, fontweight="bold", va="center")
        rows = {path: row + 0.8 + at for at, (path, _) in enumerate(leaves(stage.root))}
        _draw(ax, stage, stage.root, (), rows)
        row += len(rows) + 0.9
    ax.set(xlim=(-0.05, 3.2), ylim=(row - 0.5, -0.4))
    ax.set_axis_off()
    return ax


def _draw(ax: Axes, stage: StageTree, node: Branch | int, path: Path, rows: dict[Path, float]) -> float:
    """Draw a node with the line that leads to it, and return its row."""
    left = 0.1 + max(len(path) - 1, 0) * (_LEAF_AT - 0.1) / 2 if path else 0
    if isinstance(node, Branch):
        sides = ((node.first, True), (node.second, False))
        ends = [_draw(ax, stage, side, (*path, (node.question, first)), rows) for side, first in sides]
        row, right = sum(ends) / 2, 0.1 + len(path) * (_LEAF_AT - 0.1) / 2
        ax.plot([right, right], ends, color=GREY, linewidth=1.2)
    else:
        row, right, share = rows[path], _LEAF_AT, stage.allocation.groups[list(rows).index(path)]
        box = {"boxstyle": "round,pad=0.35", "facecolor": "white", "edgecolor": colour(node), "linewidth": 1.6}
        text = f"{plain(arm_name(stage.decision, node), 24)}\n{percent(share)} of patients"
        ax.text(right + 0.03, row, text, va="center", fontsize=9, bbox=box)
    ax.plot([left, right], [row, row], color=GREY, linewidth=1.2)
    if path or not isinstance(node, Branch):
        words = path_words(path, names_of(stage.decision))[-1] if path else "everyone"
        ax.text(left + 0.04, row - 0.05, plain(words, int(30 * (right - left))), va="bottom", fontsize=9)
    return row
