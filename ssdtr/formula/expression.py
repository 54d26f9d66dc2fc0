"""Evaluate a parsed expression on columns. Only columns, literals and the listed functions exist."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from ssdtr.errors import FormulaError, InputError, listing, suggest
from ssdtr.formula.categories import CATEGORIES
from ssdtr.formula.columns import YES_NO, Coded, Columns, is_blank, levels_in_use, match_labels, plain_label
from ssdtr.formula.functions import FUNCTIONS, OPERATORS, is_text, labels, negate, numbers
from ssdtr.formula.syntax import CONTRASTS, Node
from ssdtr.formula.transforms import TRANSFORMS, State, python_keywords

_FUNCTIONS = {**FUNCTIONS, **CATEGORIES}
# The names that R, NumPy and pandas have for one argument.
_KEYWORDS = {"include.lowest": "lowest", "include_lowest": "lowest", "bins": "breaks", "decimals": "digits"}
_KEYWORDS |= {"condition": "test", "from": "start", "min": "a_min", "max": "a_max"}
_INSTEAD = {
    "offset": "Subtract the offset from the outcome in the table.",
    "quantile": "Write the cut-off as a number, so that it holds for new patients too.",
    "median": "Write the median as a number, so that it holds for new patients too.",
    "interaction": "Write a:b.",
    "ordered": "Write C(x, Poly).",
    "s": "Write ns(x, df=4).",
    "rcs": "Write ns(x, df=4).",
    "te": "Write ns(x, df=3) * ns(z, df=3).",
    "min": "Write pmin(a, b).",
    "max": "Write pmax(a, b).",
    "mean": "Write center(x).",
    "sd": "Write scale(x).",
}


def check_functions(node: Node) -> None:
    """Refuse a function or an operator that the language does not have."""
    if node.kind == "call" and node.value not in (*_FUNCTIONS, *TRANSFORMS, *CONTRASTS):
        known = [*_FUNCTIONS, *TRANSFORMS]
        advice = _INSTEAD.get(node.value) or f"Compute the column in the table.{suggest(node.value, known)}"
        raise FormulaError(f"{node.value}() is not a function that formulas may use. {advice}")
    if node.kind == "chain" and ":" in node.value and node.columns:
        raise FormulaError(f"{node.text} has no meaning inside a function. Write a * b, or c(1, 2, 3).")
    for choices in _lists_of_labels(node):
        if choices.columns:
            raise FormulaError(
                f"in {node.text}, {choices.text} must be a constant or a list of constants, such as c('a', 'b')."
            )
    for child in node.children:
        check_functions(child)


def _lists_of_labels(node: Node) -> list[Node]:
    if node.kind == "chain":
        return [operand for sign, operand in zip(node.value, node.args[1:], strict=True) if sign == "%in%"]
    if node.kind == "call" and node.value in ("C", "factor", "as.factor", "cut", "pd.cut"):
        options = [value for name, value in node.keywords if name not in ("x", "contrast")]
        return [*node.args[1 + (node.value == "C") :], *options]
    if node.value == "seq" or (node.value in ("round", "around") and node.args):
        return list(node.children[node.value != "seq" :]) if node.kind == "call" else []
    return []


def evaluate(
    node: Node, columns: Columns, state: dict[str, State], learn: bool = False, unknown: Collection[str] = ()
) -> Any:
    """Return a column, a literal, or a tuple of columns (a spline basis).

    `state` holds what the transforms have learned, by their spelling. With `learn`, those that are
    not yet in it learn from these rows, and labels that are spelled out must exist.
    A blank in an `unknown` column, such as an unreviewed outcome, hides a value: it leaves ``%in%`` open too.
    """
    if node.kind == "column":
        return columns[node.value]
    try:
        with np.errstate(all="ignore"):
            return _Evaluation(columns, state, learn, unknown).value(node)
    except InputError as error:
        raise type(error)(f"Cannot evaluate {node.text}: {error}") from None
    except (TypeError, ValueError, OverflowError) as error:
        problem = str(error).split("() ", 1)[-1]
        raise FormulaError(
            f"Cannot evaluate {node.text}: its arguments do not fit ({problem}). Change them, or compute the column in "
            "the table."
        ) from None


def _compares_labels(left: Any, right: Any) -> bool:
    """A column with value labels has its codes to compare with a number."""
    return (is_text(left) and is_text(right)) or isinstance(left, str) or isinstance(right, str)


class _Evaluation:
    def __init__(self, columns: Columns, state: dict[str, State], learn: bool, unknown: Collection[str]) -> None:
        self.columns, self.state, self.learn, self.unknown = columns, state, learn, unknown

    def value(self, node: Node) -> Any:
        if node.kind == "column":
            return self.columns[node.value]
        if node.kind == "literal":
            return node.value
        if node.kind == "list":
            items = [self.constant(item) for item in node.args]
            return [part for item in items for part in (item if isinstance(item, list) else [item])]
        if node.kind == "group":
            return self.value(node.args[0])
        if node.kind == "unary":
            inner = self.value(node.args[0])
            if isinstance(inner, list) and node.value == "-":
                return [-item for item in inner]
            return negate(inner) if node.value == "!" else numbers(inner) * (-1 if node.value == "-" else 1)
        if node.kind == "chain":
            left = self.value(node.args[0])
            for operator, operand in zip(node.value, node.args[1:], strict=True):
                right = self.value(operand)
                if operator in ("==", "!=", "%in%"):
                    left, right = self.as_answers(left, right), self.as_answers(right, left)
                    self.check_labels(left, right)
                    self.check_labels(right, left)
                elif operator in ("<", "<=", ">", ">=") and _compares_labels(left, right):
                    left, right = self.ranks(node, left, right)
                left = OPERATORS[operator](left, right)
                for name in set(node.columns).intersection(self.unknown) if operator == "%in%" else ():
                    left = Coded(np.where(is_blank(self.columns[name]), -1, left.codes), left.levels)
            return left
        return self.call(node)

    def constant(self, node: Node) -> Any:
        if node.columns:
            raise FormulaError(f"{node.text} must be a constant here.")
        value = self.value(node)
        return value.item() if isinstance(value, np.ndarray | np.generic) else value

    def call(self, node: Node) -> Any:
        if node.value in CONTRASTS:
            return node.value
        if node.value in TRANSFORMS:
            return self.transform(node)
        args = [self.value(arg) for arg in node.args]
        keywords = {_KEYWORDS.get(name, name): self.value(value) for name, value in node.keywords}
        if (
            node.value in ("factor", "as.factor")
            and len(args) == 1
            and "labels" in keywords
            and keywords.get("levels") is None
        ):
            advice = "give levels= beside labels=, so that each label stays with its value."
            keywords["levels"] = self.learned(node, "levels", levels_in_use(labels(args[0])), advice)
        result = _FUNCTIONS[node.value](*args, **keywords)
        if node.value == "relevel":
            self.check_labels(result, keywords.get("ref", args[-1]))
        return result

    def transform(self, node: Node) -> Any:
        if not node.args:
            raise FormulaError("it needs a column.")
        transform, x = TRANSFORMS[node.value], numbers(self.value(node.args[0]))
        defined = np.isfinite(x).ravel()
        if self.learn and node.text not in self.state:
            if not defined.any():
                raise FormulaError("its argument is defined for no labelled patient.")
            options = python_keywords({name: self.constant(value) for name, value in node.keywords})
            args = [self.constant(arg) for arg in node.args[1:]]
            self.state[node.text] = transform.learn(x.ravel()[defined], *args, **options)
        basis = transform.apply(np.where(defined, x.ravel(), 0.0), self.state[node.text])
        basis = np.where(defined, basis, np.nan).reshape(len(basis), *x.shape)
        return basis[0] if len(basis) == 1 else tuple(basis)

    def learned(self, node: Node, entry: str, levels: Any, otherwise: str) -> Any:
        """Return what the labelled patients showed of a column's levels, so that it holds for every table."""
        if self.learn and levels:
            self.state.setdefault(node.text, {entry: list(levels)})
        if node.text not in self.state:
            raise FormulaError(otherwise)
        return self.state[node.text][entry]

    def ranks(self, node: Node, left: Any, right: Any) -> list[np.ndarray]:
        """Replace the sides of a comparison such as grade >= "mid" by their places in the category's order."""
        order = next((side.order for side in (left, right) if isinstance(side, Coded) and side.order), ())
        if self.learn or node.text in self.state or not order:
            advice = (
                'the labels have no order here. Write x %in% c("mid", "high"), or make the column an ordered category.'
            )
            order = self.learned(node, "order", order, advice)
        for label in (side for side in (left, right) if isinstance(side, str)):
            if match_labels([label], order) == [-1]:
                raise FormulaError(f"{label!r} is none of the levels {listing(order, 20)}.{suggest(label, order)}")
        places = [labels(side).positions_in(order) for side in (left, right)]
        return [np.where(ranks < 0, np.nan, ranks) for ranks in places]

    def as_answers(self, value: Any, column: Any) -> Any:
        """Turn "yes" and "no" into 1 and 0 beside a column of those numbers, as a yes/no outcome has become."""
        if isinstance(value, list):
            return [self.as_answers(item, column) for item in value]
        if not isinstance(value, str) or not isinstance(column, np.ndarray):
            return value
        is_binary = not self.learn or np.isin(column[~np.isnan(column)], (0, 1)).all()
        return YES_NO.get(value.lower(), value) if is_binary else value

    def check_labels(self, column: Any, wanted: Any) -> None:
        """A misspelt label would be false for everyone, silently."""
        if not self.learn or not isinstance(column, Coded | np.ndarray):
            return
        for label in wanted if isinstance(wanted, list) else [wanted]:
            if isinstance(column, Coded):
                is_number = isinstance(label, int | float) and not np.isnan(label) and not column.is_logical
                known = (*column.levels, *column.stored_as)
                if (is_number or isinstance(label, str)) and match_labels([plain_label(label)], known) == [-1]:
                    raise FormulaError(
                        f"no patient has {label!r}; the labels are {listing(column.levels)}."
                        f"{suggest(label, column.levels)}"
                    )
            elif isinstance(label, str) and not label.lstrip("-").replace(".", "", 1).isdigit():
                raise FormulaError(f"it compares numbers with the text {label!r}. Compare with one of the numbers.")
