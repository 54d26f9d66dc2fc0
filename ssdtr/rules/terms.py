"""A Q function's terms in the user's words, and a linear rule as a score for each arm."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from ssdtr.cohort.decision import Decision
from ssdtr.display.names import names_of
from ssdtr.formula.coding import DesignColumn, Factor
from ssdtr.formula.columns import Coded, Column, Columns, Label
from ssdtr.formula.syntax import Node, column_node
from ssdtr.formula.uses import AS_LABELS


def rule_columns(decision: Decision) -> list[str]:
    """Return the user's columns that the choice of an arm depends on. An indicator of blanks is none of them."""
    tailoring = (decision.fills.indicators.get(name, name) for name in decision.tailoring)
    return list(dict.fromkeys([*tailoring, *decision.availability_columns]))


def category_column(node: Node) -> str | None:
    """Return the column whose labels are a factor's levels."""
    if node.kind == "call" and node.value in AS_LABELS and node.args:
        node = node.args[0]
    return node.value if node.kind == "column" else None


def score_terms(decision: Decision, params: np.ndarray, for_readers: bool = False) -> dict[str, np.ndarray]:
    """Write each later arm's Q minus the first arm's as a sum of named terms. The constant's name is ""."""
    say = names_of(decision).expression if for_readers else _bare_text
    by_term: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(len(decision.arms)))
    by_term[""] += 0
    for at in decision.effects:
        for arm in range(len(decision.arms)):
            pieces = [_pieces(decision, part, arm, say) for part in decision.q.columns[at].parts]
            for product in itertools.product(*pieces):
                name = " × ".join(name for name, _ in product if name)
                by_term[name][arm] += params[at] * reduce(np.multiply, (weight for _, weight in product))
    return {name: by_arm[1:] - by_arm[0] for name, by_arm in by_term.items()}


def _pieces(
    decision: Decision, part: tuple[Node, Any], arm: int, say: Callable[[Node], str]
) -> list[tuple[str, float]]:
    """Return one part of a design column, under an arm, as names with weights."""
    (node, pick), q, label = part, decision.q, decision.arms[arm]
    if node.columns == (decision.treatment,):
        value: Column = np.array([label], dtype=float) if decision.numeric else Coded(np.array([arm]), decision.arms)
        return [("", q.build([DesignColumn("", (part,), frozenset())], {decision.treatment: value}, 1).item())]
    factor, state = q.factors[node], q.state.get(node.text, {})
    text = say(node)
    under = f" at {say(column_node(decision.treatment))} = {label}" if decision.treatment in node.columns else ""
    if factor.levels is not None:
        weights = zip(factor.levels, pick, strict=True)
        return [(f"[{_level_name(node, level, say)}{under}]", weight) for level, weight in weights if weight]
    if "scale" in state and not under:
        inner, center = say(node.args[0]), state["center"]
        return [(f"({inner} {'−' if center >= 0 else '+'} {abs(center):.6g})", 1 / state["scale"])]
    if node.text in decision.fills.indicators:
        return [(f"[{say(column_node(decision.fills.indicators[node.text]))} is blank]", 1.0)]
    text += f"[{pick}]" if factor.width > 1 else ""
    return [(f"({text}{under})" if under or node.value == "I" else text, 1.0)]


def _bare_text(node: Node) -> str:
    return node.args[0].text if node.kind == "call" and node.value == "I" else node.text


def _level_name(node: Node, level: Label, say: Callable[[Node], str]) -> str:
    name = category_column(node)
    return say(node) if level is True and not name else f"{say(column_node(name) if name else node)} is {level}"


def part_name(decision: Decision, part: tuple[Node, Any]) -> str:
    """Name one part of a design column, as in "age" or "site is b"."""
    (node, pick), factor, say = part, decision.q.factors[part[0]], names_of(decision).expression
    if factor.levels is None:
        return say(node) + f", part {pick + 1}" * (factor.width > 1)
    if sorted(pick) == [0] * (len(pick) - 1) + [1]:
        return _level_name(node, factor.levels[pick.index(1)], say)
    return f"{say(node)}, coded ({', '.join(f'{weight:z.2g}' for weight in pick)})"


def term_units(decision: Decision, rows: Columns, size: int) -> list[float]:
    """Return a step to show each coefficient for: the power of ten nearest the spread of its covariates."""
    q, numeric = decision.q, []
    for column in q.columns:
        plain = [p for p in column.parts if q.factors[p[0]] == Factor(None) and decision.treatment not in p[0].columns]
        numeric.append(DesignColumn("", tuple(plain), frozenset()))
    x = np.nan_to_num(q.build(numeric, rows, size)[:, 0])
    spread = np.where(((x == 0) | (np.abs(x) == 1)).all(axis=1), 1, x.std(axis=1))
    return [10.0 ** round(math.log10(sd)) if sd > 0 else 1.0 for sd in spread]
