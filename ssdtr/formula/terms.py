"""Expand a formula's operators into its terms, in patsy's order.

patsy's own expansion cannot be stopped midway, and ``(a + b + ...)^20`` would exhaust the machine.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache

from ssdtr import limits
from ssdtr.errors import FormulaError, LimitError
from ssdtr.formula.expression import check_functions
from ssdtr.formula.syntax import Node, parse_sides, shorten

Term = tuple[Node, ...]


@dataclass(frozen=True)
class Formula:
    """A parsed formula. The intercept is the term with no factor."""

    text: str
    left: Node | None
    terms: tuple[Term, ...]
    most_columns: int = limits.DESIGN_COLUMNS

    @cached_property
    def factors(self) -> tuple[Node, ...]:
        return tuple(dict.fromkeys(factor for term in self.terms for factor in term))

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The columns that the right side reads."""
        return tuple(dict.fromkeys(name for factor in self.factors for name in factor.columns))


@lru_cache(maxsize=256)
def parse_formula(text: str, most_columns: int = limits.DESIGN_COLUMNS) -> Formula:
    """Parse ``left ~ right``, ``~ right`` or a bare right side."""
    left, right = parse_sides(text)
    try:
        terms, intercept = _expand(right)
        formula = Formula(text, left, tuple(terms if intercept is False else [(), *terms]), most_columns)
        _check_size(len(terms), most_columns)
        for factor in formula.factors:
            check_functions(factor)
    except (FormulaError, LimitError) as error:
        raise type(error)(f"In {shorten(text)}: {error}") from None
    return formula


def _expand(node: Node) -> tuple[list[Term], bool | None]:
    """Return the node's terms, and whether it adds or removes the intercept, if it does either."""
    if node.kind in ("column", "call"):
        return [(node,)], None
    if node.kind == "group" or (node.kind == "unary" and node.value == "+"):
        return _expand(node.args[0])
    if node.text in ("0", "1", "-0", "-1"):
        return [], node.text in ("1", "-0")
    if node.kind == "chain" and node.value[0] in ("+", "-"):
        return _expand_sum(node)
    if node.kind == "chain" and node.value[0] == "**":
        return _expand_power(node), None
    if node.kind == "chain" and set(node.value) <= {"*", ":", "/"}:
        terms = _plain_terms(node.args[0])
        for operator, operand in zip(node.value, node.args[1:], strict=True):
            right = _plain_terms(operand)
            if operator == "/":
                merged = tuple(dict.fromkeys(factor for term in terms for factor in term))
                terms = _distinct([*terms, *_cross([merged], right)])
            else:
                terms = _distinct([*(terms + right if operator == "*" else []), *_cross(terms, right)])
        return terms, None
    if node.kind == "chain" and "%in%" in node.value:
        raise FormulaError("write a:b for nesting, or I(a %in% c(...)) for a condition.")
    if node.kind == "chain" and "|" in node.value:
        raise FormulaError("random effects are not supported. Use cluster=, or I(a | b) for a condition.")
    raise FormulaError(f"{node.text} is not a term. Arithmetic and conditions go inside I(): I({node.text}).")


def _expand_sum(node: Node) -> tuple[list[Term], bool | None]:
    kept: dict[frozenset[Node], Term] = {}
    intercept = None
    for operator, operand in zip(("+", *node.value), node.args, strict=True):
        terms, said = _expand(operand)
        if said is not None:
            intercept = said == (operator == "+")
        for term in terms:
            if operator == "+":
                kept.setdefault(frozenset(term), term)
            else:
                kept.pop(frozenset(term), None)
        _check_size(len(kept))
    return list(kept.values()), intercept


def _expand_power(node: Node) -> list[Term]:
    base, power = _plain_terms(node.args[0]), node.args[1].value
    if len(base) == 1:
        raise FormulaError(f"outside I(), {node.text} is just {node.args[0].text}. For a power, write I({node.text}).")
    if node.args[1].kind != "literal" or not isinstance(power, int) or power < 1:
        raise FormulaError(f"terms can be crossed only to a whole power. For arithmetic, write I({node.text}).")
    terms = highest = base
    for _ in range(min(power, len(base)) - 1):
        highest = _cross(base, highest)
        terms = _distinct([*terms, *highest])
    return terms


def _plain_terms(node: Node) -> list[Term]:
    terms, intercept = _expand(node)
    if intercept is not None:
        raise FormulaError(f"the intercept cannot be part of a product: {node.text}.")
    return terms


def _cross(left: list[Term], right: list[Term]) -> list[Term]:
    return _distinct(tuple(dict.fromkeys(first + second)) for first in left for second in right)


def _distinct(terms: Iterable[Term]) -> list[Term]:
    kept: dict[frozenset[Node], Term] = {}
    for term in terms:
        kept.setdefault(frozenset(term), term)
        _check_size(len(kept))
        if len(term) > limits.INTERACTION_ORDER:
            raise LimitError(f"an interaction has more than the limit of {limits.INTERACTION_ORDER} factors.")
    return list(kept.values())


def _check_size(count: int, most: int = limits.IMPUTER_COLUMNS) -> None:
    if count > most:
        raise LimitError(
            f"it expands past the limit of {limits.DESIGN_COLUMNS:,} design columns, or {limits.IMPUTER_COLUMNS:,} for "
            "surrogates. Use fewer terms."
        )
