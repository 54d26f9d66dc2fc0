"""Columns, conditions and terms as a reader would say them."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from ssdtr.cohort.decision import Decision
from ssdtr.errors import FormulaError
from ssdtr.formula.syntax import Node, parse_expression
from ssdtr.formula.terms import parse_formula
from ssdtr.formula.uses import AS_LABELS

RARE = "a rare label"
_OPERATORS = {"==": "is", "!=": "is not", "<=": "≤", ">=": "≥", "&": "and", "|": "or", "*": "×", "-": "−", "**": "^"}
_CONDITIONS = {"==", "!=", "<", "<=", ">", ">=", "&", "|", "%in%"}
_UNSEEN = {"I", "as.numeric", "as.double", "as.logical", *AS_LABELS}
# A function's words, by the arguments that they show.
_FUNCTIONS = {
    **dict.fromkeys(("bs", "ns", "cr", "cc", "poly"), "curve in {}"),
    **dict.fromkeys(("scale", "standardize"), "standardised {}"),
    **dict.fromkeys(("pmin", "minimum"), "{} up to {}"),
    **dict.fromkeys(("pmax", "maximum"), "{} but at least {}"),
    **dict.fromkeys(("ifelse", "where"), "({1} if {0}, else {2})"),
    "center": "centred {}",
    "cut": "group of {}",
    "is.na": "{} is blank",
    "log1p": "log(1 + {})",
    "Surv": "{} to {}",
}
# One factor of a coefficient's name, such as C(site)[T.b], and the colon after it. A level may hold any character.
_LEVEL = re.compile(r"\[(.*?)\](?::|$)", re.DOTALL)
_QUOTED = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'""")


@dataclass(frozen=True)
class Names:
    """Gives the words for a column or for anything written with columns.

    Attributes
    ----------
    labels : mapping
        The readers' name of each column that has one.
    rare : mapping
        By column, the labels that so few patients have that they are not to be shown.
    """

    labels: Mapping[str, str] = field(default_factory=dict)
    rare: Mapping[str, Collection[str]] = field(default_factory=dict)

    def column(self, name: str) -> str:
        return self.labels.get(name, name)

    def level(self, name: str, level: Any) -> str:
        return RARE if str(level) in self.rare.get(name, ()) else str(level)

    def expression(self, node: Node | str) -> str:
        """Say ``I(age >= 65 & sex == "f")`` as "Age ≥ 65 and Sex is f"."""
        node = parse_expression(node) if isinstance(node, str) else node
        if node.kind == "column":
            return self.column(node.value)
        if node.kind == "literal":
            return f"{node.value:.15g}" if type(node.value) is float else str(node.value)
        parts = [self.expression(argument) for argument in node.args]
        if node.kind == "list":
            return " or ".join(parts)
        if node.kind == "group":
            return f"({parts[0]})"
        if node.kind == "unary":
            return f"not {parts[0]}" if node.value == "!" else f"{node.value}{parts[0]}"
        if node.kind == "chain":
            signs = [{**_OPERATORS, "%in%": "is"}.get(sign, sign) for sign in node.value]
            text = parts[0] + "".join(f" {sign} {part}" for sign, part in zip(signs, parts[1:], strict=True))
            return re.sub(r" \^ ([23])(?![\d.])", lambda power: "²³"[int(power[1]) - 2], text)
        words = "{}" if node.value in _UNSEEN else _FUNCTIONS.get(node.value, "")
        shown = words.count("{")
        if words and (len(parts) == shown or (parts and shown == 1)):
            return words.format(*parts)
        keywords = [f"{key} = {self.expression(value)}" for key, value in node.keywords]
        return f"{node.value}({', '.join(parts + keywords)})"

    def term(self, name: str) -> str:
        """Say a coefficient's or a feature's name, such as ``C(site)[T.b]:age``, as "Site: b × Age"."""
        if name in self.labels or name == "Intercept":
            return self.column(name)
        name, at_stage, stage = name.rpartition(" at stage ") if re.search(r" at stage \d+$", name) else (name, "", "")
        try:
            factors = [self._factor(parse_expression(text), level) for text, level in _factors(name)]
        except FormulaError:
            factors = [name]
        return " × ".join(factors) + at_stage + stage

    def _factor(self, node: Node, level: str | None) -> str:
        words = self.expression(node)
        if level is None:
            return words
        if words.startswith("curve in "):
            return f"{words}, part {int(level) + 1}"
        contrast, level = (level[0], level[2:]) if re.match(r"[TSHD]\.", level) else ("T", level)
        if level in ("True", "False") and is_condition(node):
            return words if level == "True" else f"not ({words})"
        level = self.level(node.columns[0], level) if len(node.columns) == 1 else level
        against = {"S": " against the mean", "H": " against the earlier", "D": " to the next"}.get(contrast, "")
        return f"{words}: {level.removeprefix('.')}{against}"

    def terms(self, formula: str) -> list[str]:
        """Say each term of a formula's right side."""
        terms = parse_formula(formula).terms
        return [" × ".join(map(self.expression, term)) for term in terms if term]


def names_of(*decisions: Decision) -> Names:
    """Return the names of the model's columns. An indicator of blanks is named after the column that it marks."""
    labels = dict(decisions[0].column_labels)
    marks = {mark: name for decision in decisions for mark, name in decision.fills.indicators.items()}
    return Names(labels | {mark: f"{labels.get(name, name)} is blank" for mark, name in marks.items()})


def is_condition(node: Node) -> bool:
    while node.kind == "group" or (node.kind == "call" and node.value in _UNSEEN and node.args):
        node = node.args[0]
    return node.value in ("is.na", "!") or (node.kind == "chain" and node.value[0] in _CONDITIONS)


def _factors(name: str) -> Iterator[tuple[str, str | None]]:
    """Split a coefficient's name into its factors, each with its level."""
    bare, start, at, depth = _QUOTED.sub(lambda quoted: "_" * len(quoted[0]), name), 0, 0, 0
    while at < len(name):
        depth += (bare[at] == "(") - (bare[at] == ")")
        if depth == 0 and bare[at] == "[" and (level := _LEVEL.match(name, at)):
            yield name[start:at], level[1]
            yield from _factors(name[level.end() :])
            return
        if depth == 0 and bare[at] == ":":
            yield name[start:at], None
            start = at + 1
        at += 1
    if name:
        yield name[start:], None
