"""How a model uses each column. That decides between a label and its code, and between "01" and 1."""

from __future__ import annotations

from collections.abc import Iterable
from enum import Flag, auto

from ssdtr.formula.syntax import Node

AS_LABELS = ("C", "factor", "as.factor", "relevel", "addNA", "as.character")
# Marks the time of a ``Surv``. It changes no value.
ELAPSED = "elapsed"
_MATCHING = ("==", "!=", "%in%", "<", "<=", ">", ">=")


class Use(Flag):
    """`TERM` says nothing of what a column holds. `ALONE` is a whole term or left side, and a `TIME` may be a date."""

    TERM = 0
    CATEGORY = auto()
    COMPARED_WITH_TEXT = auto()
    NUMBER = auto()
    TIME = auto()
    ALONE = auto()

    @property
    def as_labels(self) -> bool:
        return bool(self & (Use.CATEGORY | Use.COMPARED_WITH_TEXT))


def column_uses(names: Iterable[str], expressions: Iterable[Node], categories: Iterable[str] = ()) -> dict[str, Use]:
    """Return the use of each named column.

    `expressions` are the model's factors, conditions and left sides. `categories` are the columns that are labels by
    their role, such as treatments and clusters.
    """
    uses = dict.fromkeys(names, Use.TERM)
    for name in categories:
        uses[name] |= Use.CATEGORY
    for node in expressions:
        _mark(node, Use.ALONE if node.kind == "column" else Use.TERM, uses)
    return uses


def _mark(node: Node, use: Use, uses: dict[str, Use]) -> None:
    if node.kind == "column":
        uses[node.value] = uses.get(node.value, Use.TERM) | use
    for position, child in enumerate(node.children):
        _mark(child, _use_of_argument(node, position, use), uses)


def _use_of_argument(node: Node, position: int, outer: Use) -> Use:
    if (node.kind == "call" and node.value == ELAPSED) or Use.TIME in outer:
        return Use.NUMBER | Use.TIME
    if node.kind == "group" or node.value == "I" or (node.value in ("ifelse", "where") and position):
        return outer
    if node.value == "is.na":
        return Use.TERM
    if node.value == "as.character" and Use.NUMBER in outer:
        return outer
    if node.kind == "call" and node.value in AS_LABELS:
        levels = [*node.args[1:2], *(value for name, value in node.keywords if name in ("levels", "ref"))]
        if any(map(_quotes_text, levels)):
            return Use.COMPARED_WITH_TEXT
        return Use.CATEGORY | (Use.NUMBER if any(level.kind in ("list", "chain") for level in levels) else Use.TERM)
    if node.kind == "chain" and node.value[0] in _MATCHING:
        if any(map(_quotes_text, node.args)):
            return Use.COMPARED_WITH_TEXT
        if node.value[0] in ("==", "!=") and all(arg.kind == "column" for arg in node.args):
            return Use.TERM
    return Use.NUMBER


def compares_with_numbers(node: Node) -> bool:
    return node.kind == "chain" and node.value[0] in _MATCHING and not _quotes_text(node)


def _quotes_text(node: Node) -> bool:
    return any(part.kind == "literal" and isinstance(part.value, str) for part in node.walk())
