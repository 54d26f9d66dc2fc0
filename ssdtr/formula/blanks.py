"""Which rows need which columns: a blank matters only where it leaves a term without a value."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress

import numpy as np

from ssdtr.errors import FormulaError
from ssdtr.formula.columns import Columns, is_blank
from ssdtr.formula.expression import evaluate
from ssdtr.formula.functions import numbers
from ssdtr.formula.syntax import Node
from ssdtr.formula.transforms import TRANSFORMS


def blanks_that_matter(
    expressions: Iterable[Node], columns: Columns, varying: Collection[str] = ()
) -> dict[str, np.ndarray]:
    """Return, by column, the rows on which its blank leaves one of the expressions undefined.

    As in R, ``is.na(x)`` and ``x %in% ...`` have a value whatever x is, ``ifelse`` reads only the branch that it
    takes, and ``&`` and ``|`` need no more than the operand that settles them.

    Parameters
    ----------
    expressions : iterable of Node
        A formula's `factors`, or conditions.
    columns : mapping
        A value for each patient. A column that is not among them is taken to have no blanks.
    varying : collection of str
        Columns that will be given other values: outcomes, which are imputed, and a treatment that is set to each
        arm. They settle no condition.

    Returns
    -------
    dict
        Boolean masks. A column whose blanks matter nowhere is left out.
    """
    blank_rows: dict[str, np.ndarray] = {}
    for node in expressions:
        blanks = {name: is_blank(columns[name]) for name in node.columns if name in columns}
        if not any(blank.any() for blank in blanks.values()):
            continue
        for name, needed in _needs(node, np.array(True), columns, varying):
            if name in blanks and (lacking := needed & blanks[name]).any():
                blank_rows[name] = blank_rows.get(name, False) | lacking
    return blank_rows


def _needs(
    node: Node, rows: np.ndarray, columns: Columns, varying: Collection[str]
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each column with the rows, among these, on which the node reads it."""

    def value(condition: Node) -> np.ndarray:
        learns = any(part.kind == "call" and part.value in TRANSFORMS for part in condition.walk())
        if not learns and all(name in columns and name not in varying for name in condition.columns):
            # It may still need what the design learns, or be a mistake that the design reports.
            with suppress(FormulaError):
                return numbers(evaluate(condition, columns, {}))
        return np.array(np.nan)

    if node.kind == "column":
        yield node.value, rows
        return
    if (node.kind == "call" and node.value in ("is.na", "addNA")) or (
        node.kind == "chain" and node.value[-1] == "%in%"
    ):
        return
    needed = [rows] * len(node.children)
    if node.value in ("ifelse", "where") and len(node.args) == 3 and not node.keywords:
        holds = value(node.args[0])
        needed[1:] = rows & (holds != 0), rows & (holds != 1)
    elif node.kind == "chain" and node.value[0] in ("&", "|"):
        for operand in node.args:
            rows = rows & (value(operand) != (node.value[0] == "|"))
        needed = [rows] * len(node.args)
    for child, child_rows in zip(node.children, needed, strict=True):
        yield from _needs(child, child_rows, columns, varying)
