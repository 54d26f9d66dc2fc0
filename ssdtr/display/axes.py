"""The axes, colours and legends that all plots share."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

from ssdtr.errors import import_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes

GREY = "0.5"
# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_WIDTH = 6.5
_LABEL_WIDTH = 32
_off_screen = ContextVar("off_screen", default=False)


def colour(position: int) -> str:
    return _COLOURS[position % len(_COLOURS)]


def line_style(position: int) -> str:
    """Lines must stay apart in black and white too."""
    return ("-", "--", "-.", ":")[position % 4]


@contextmanager
def off_screen() -> Iterator[None]:
    """Keep new figures away from pyplot, so that the user's windows and backend are left alone."""
    token = _off_screen.set(True)
    try:
        yield
    finally:
        _off_screen.reset(token)


def prepare(ax: Axes | None, height: float = 3.8) -> Axes:
    if ax is None:
        module = import_extra("matplotlib.figure" if _off_screen.get() else "matplotlib.pyplot", "plot", "Plotting")
        make = module.Figure if _off_screen.get() else module.figure
        ax = make(figsize=(_WIDTH, height), layout="constrained").add_subplot()
    assert ax is not None
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plain(label: Any, width: int = 200) -> str:
    """Wrap a label, and keep matplotlib from reading it as mathematics."""
    return textwrap.fill(str(label), width).replace("$", r"\$")


def legend_below(ax: Axes, gap: float = 0) -> None:
    """Inside the axes, a legend's markers would pass for estimates. The `gap` is in points."""
    from matplotlib.transforms import offset_copy

    longest = max(map(len, ax.get_legend_handles_labels()[1]))
    # About seven letters of each of two columns fit in an inch. A wider legend would squeeze its axes.
    columns = 2 if longest <= 7 * ax.bbox.width / ax.figure.dpi else 1
    drop = gap + 22 + 13 * len(ax.get_xlabel().splitlines())
    below = offset_copy(ax.transAxes, ax.figure.figure, y=-drop, units="points")
    place: Any = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below, "borderaxespad": 0}
    ax.legend(frameon=False, ncols=columns, **place)


def level(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}% interval"


def label_rows(ax: Axes, names: Sequence[str], bold: Iterable[bool]) -> None:
    ax.set_yticks(range(len(names)), [plain(name, _LABEL_WIDTH) for name in names], fontsize=9)
    for tick, is_bold in zip(ax.get_yticklabels(), bold, strict=True):
        tick.set_fontweight("bold" if is_bold else "normal")
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    ax.locator_params(axis="x", nbins=5)


def write_at_right(ax: Axes, texts: Mapping[int, str]) -> None:
    for position, text in texts.items():
        ax.text(1.03, position, text, transform=ax.get_yaxis_transform(), va="center", fontsize=9)
