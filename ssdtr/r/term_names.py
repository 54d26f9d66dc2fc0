"""The names that R's `lm` gives to the columns of a design."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

from ssdtr.formula.design import Design
from ssdtr.formula.syntax import Node, parse_sides
from ssdtr.record.record import Record

_POLYNOMIALS = (".L", ".Q", ".C")
# Where R prints an expression differently from the formula parser.
_IN_R = {
    " ** ": "^",
    " / ": "/",
    " %% ": "%%",
    " %/% ": "%/%",
    "=": " = ",
    "np.pi": "pi",
    "np.inf": "Inf",
    "np.nan": "NA",
}
_SPELLING = re.compile(r"""(["'`]).*?\1|[=!<>]=|""" + "|".join(map(re.escape, _IN_R)))


def lm_names(record: Record) -> list[str]:
    """Return a name for each coefficient of the fit, without its stage."""
    return [name for stage in record.stages for name in _design_names(stage.rule.decision.q)]


def _design_names(design: Design) -> Iterator[str]:
    # R writes the parts of an interaction in the order in which the formula first mentions them.
    order = [*_variables(parse_sides(design.formula.text)[1]), *design.factors]
    for column in design.columns:
        parts = sorted(column.parts, key=lambda part: order.index(part[0]))
        yield ":".join(_as_r_prints(node.text) + _suffix(design, node, pick) for node, pick in parts) or "(Intercept)"


def _as_r_prints(text: str) -> str:
    return _SPELLING.sub(lambda match: _IN_R.get(match[0], match[0]), text)


def _variables(node: Node) -> Iterator[Node]:
    if node.kind in ("column", "call"):
        yield node
    else:
        for child in node.children:
            yield from _variables(child)


def _suffix(design: Design, node: Node, pick: Any) -> str:
    factor = design.factors[node]
    if factor.levels is None:
        return str(pick + 1) if factor.width > 1 else ""
    if _is_one_level(pick):
        level = factor.levels[pick.index(1)]
        return str(level).upper() if isinstance(level, bool) else "NA" if level == "<NA>" else str(level)
    picks = (weights for column in design.columns for other, weights in column.parts if other == node)
    contrasts = [weights for weights in dict.fromkeys(picks) if isinstance(weights, tuple) and len(set(weights)) > 1]
    contrasts = [weights for weights in contrasts if not _is_one_level(weights)]
    number = contrasts.index(pick) + 1 if pick in contrasts else 0
    if number and any(child.value == "Poly" for child in node.children):
        return _POLYNOMIALS[number - 1] if number <= len(_POLYNOMIALS) else f"^{number}"
    return str(number)


def _is_one_level(weights: tuple[float, ...]) -> bool:
    return sorted(weights) == [0] * (len(weights) - 1) + [1]
