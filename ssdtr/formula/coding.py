"""Ask patsy how terms become columns: their order, their names and their contrasts."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import patsy
import patsy.builtins

from ssdtr.errors import FormulaError, LimitError
from ssdtr.formula.columns import Label
from ssdtr.formula.expression import evaluate
from ssdtr.formula.syntax import CONTRASTS, Node, shorten
from ssdtr.formula.terms import Formula


@dataclass(frozen=True)
class Factor:
    """What a factor turned out to be: labels with these levels, or `width` columns of numbers."""

    levels: tuple[Label, ...] | None
    width: int = 1


@dataclass(frozen=True)
class DesignColumn:
    """A product of parts. A part is a factor with a column number, or with a number for each level."""

    name: str
    parts: tuple[tuple[Node, int | tuple[float, ...]], ...]
    reads: frozenset[str]

    @property
    def term(self) -> str:
        return ":".join(node.text for node, _ in self.parts) or "Intercept"


def code_terms(formula: Formula, factors: dict[Node, Factor]) -> tuple[DesignColumn, ...]:
    """Return the formula's columns, as patsy would make them for factors like these."""
    ordered = tuple(factors[node] for node in formula.factors)
    # The spelling is part of the key because True == 1, and they name their columns differently.
    return _code_terms(formula, ordered, repr(ordered))


def _check_width(formula: Formula, factors: dict[Node, Factor]) -> None:
    """Count the columns before patsy makes them. A term spans every margin of its categories."""
    sizes = {node: f.width if f.levels is None else max(len(f.levels) - 1, 1) for node, f in factors.items()}
    spanned: set[frozenset[Node]] = set()
    width = 0
    for term in formula.terms:
        choices = [[(node,)] if factors[node].levels is None else [(node,), ()] for node in term]
        margins = {frozenset(itertools.chain(*chosen)) for chosen in itertools.product(*choices)} - spanned
        spanned |= margins
        width += sum(math.prod(sizes[node] for node in margin) for margin in margins)
        if width <= formula.most_columns:
            continue
        raise LimitError(
            f"{shorten(formula.text)} makes at least {width:,} design columns; the limit is "
            f"{formula.most_columns:,}. Use fewer interactions, or merge levels."
        )


@lru_cache(maxsize=256)
def _code_terms(formula: Formula, factors: tuple[Factor, ...], _spelling: str) -> tuple[DesignColumn, ...]:
    _check_width(formula, dict(zip(formula.factors, factors, strict=True)))
    nodes = {node.text: node for node in formula.factors}
    terms = [patsy.Term([patsy.LookupFactor(node.text) for node in term]) for term in formula.terms]
    try:
        one_row = {node.text: _sample(node, f) for node, f in zip(formula.factors, factors, strict=True)}
        (info,) = patsy.design_matrix_builders([terms], lambda: iter([one_row]), patsy.EvalEnvironment([{}]))
    except (patsy.PatsyError, TypeError, ValueError, IndexError) as error:
        raise FormulaError(f"In {shorten(formula.text)}: the contrast does not fit the levels: {error}") from None
    names, columns = iter(info.column_names), []
    for subterm in itertools.chain.from_iterable(info.term_codings.values()):
        choices: list[list[tuple[Node, Any]]] = []
        for factor in subterm.factors:
            if factor in subterm.contrast_matrices:
                picks: Any = map(tuple, subterm.contrast_matrices[factor].matrix.T.tolist())
            else:
                picks = range(info.factor_infos[factor].num_columns)
            choices.append([(nodes[factor.name()], pick) for pick in picks])
        # patsy runs through the leftmost factor fastest.
        for parts in itertools.product(*reversed(choices)):
            reads = frozenset(name for node, _ in parts for name in node.columns)
            columns.append(DesignColumn(next(names), parts[::-1], reads))
    return tuple(columns)


def _sample(node: Node, factor: Factor) -> Any:
    if factor.levels is None:
        return np.zeros((1, factor.width))
    return patsy.builtins.C([factor.levels[0]], _contrast(node), levels=list(factor.levels))


def _contrast(node: Node) -> Any:
    if node.kind != "call" or node.value != "C":
        return None
    given = node.args[1] if len(node.args) > 1 else dict(node.keywords).get("contrast")
    if given is None:
        return None
    if given.kind != "call" or given.value not in CONTRASTS or given.columns:
        raise FormulaError(f"{given.text} is not one of {', '.join(CONTRASTS)}.")

    def constant(argument: Node) -> Any:
        value = evaluate(argument, {}, {})
        return int(value) if isinstance(value, np.floating) and value.is_integer() else value

    keywords = {name: constant(value) for name, value in given.keywords}
    return getattr(patsy, given.value)(*map(constant, given.args), **keywords)
