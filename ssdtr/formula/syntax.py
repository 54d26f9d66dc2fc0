"""Parse the common ground of R's and patsy's formula languages into a tree.

Operators bind as in R, where the two differ: ``^`` is a power, and ``a > 1 & b > 1`` compares first.
Python's own ``~`` binds as in Python.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NoReturn

from ssdtr import limits
from ssdtr.errors import FormulaError, LimitError

NAME = r"(?:[^\W\d]|\.(?!\d))[\w.]*"
TOKEN = re.compile(
    rf"""\s*(?:
        (?P<number>(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?L?)
      | (?P<string>"[^"]*"|'[^']*')
      | (?P<quoted>`[^`]+`)
      | (?P<name>{NAME}(?:::{NAME}(?=\s*\())?)
      | (?P<symbol>%in%|%/%|%%|\*\*|//|==|!=|<=|>=|&&|\|\||[-+*/^%:<>!~&|()\[\],=])
    )""",
    re.VERBOSE,
)
_SPELLINGS = {"^": "**", "&&": "&", "||": "|", "and": "&", "or": "|", "in": "%in%"}
_CONSTANTS: dict[str, Any] = {"TRUE": True, "True": True, "FALSE": False, "False": False, "np.nan": math.nan}
_CONSTANTS |= {f"{module}.{name}": getattr(math, name) for module in ("np", "math") for name in ("pi", "e", "inf")}
_BINDING = {
    "|": 1,
    "&": 2,
    **dict.fromkeys(("==", "!=", "<", "<=", ">", ">="), 4),
    **dict.fromkeys(("+", "-"), 5),
    **dict.fromkeys(("*", "/", "%", "//"), 6),
    **dict.fromkeys(("%in%", "%%", "%/%"), 7),
    ":": 8,
    "**": 10,
}
_NOT, _COMPARISON, _SIGN = 3, 4, 9
CONTRASTS = ("Treatment", "Sum", "Poly", "Helmert", "Diff")


@dataclass(frozen=True)
class Node:
    """A piece of a formula. Two nodes are the same when they are spelled the same.

    `kind` is "column", "literal", "list", "group", "call", "unary" or "chain". A chain is a run of
    operators of one strength, kept flat so that a long sum is no deep tree; `value` holds them.
    """

    text: str
    kind: str = field(compare=False)
    value: Any = field(default=None, compare=False)
    args: tuple[Node, ...] = field(default=(), compare=False)
    keywords: tuple[tuple[str, Node], ...] = field(default=(), compare=False)
    columns: tuple[str, ...] = field(default=(), compare=False)

    @property
    def children(self) -> tuple[Node, ...]:
        return (*self.args, *(value for _, value in self.keywords))

    def walk(self) -> Iterator[Node]:
        """Yield this node and all that it holds."""
        yield self
        for child in self.children:
            yield from child.walk()


def _node(text: str, kind: str, value: Any, args: list[Node], keywords: tuple[tuple[str, Node], ...] = ()) -> Node:
    children = [*args, *(node for _, node in keywords)]
    columns = tuple(dict.fromkeys(name for child in children for name in child.columns))
    return Node(text, kind, value, tuple(args), keywords, columns)


def _chain(text: str, operators: tuple[str, ...], args: list[Node]) -> Node:
    first, compares = args[0], _BINDING[operators[0]] == _COMPARISON or operators == ("%in%",)
    if compares and first.kind == "unary" and first.text.startswith("~") and not args[1].columns:
        # For a logical x, `~x == 1` is the same either way. For any other x, only this reading has a meaning.
        return _node(text, "unary", "!", [_chain(text[1:], operators, [first.args[0], args[1]])])
    return _node(text, "chain", operators, args)


def column_node(name: str) -> Node:
    """Return the node for a column, spelled with backticks where its name needs them."""
    plain = re.fullmatch(NAME, name) and name not in _CONSTANTS and name != "."
    return Node(name if plain else f"`{name}`", "column", name, columns=(name,))


def shorten(text: str) -> str:
    return repr(text if len(text) <= 120 else text[:117] + "...")


class _Parser:
    def __init__(self, text: str) -> None:
        if len(text) > limits.FORMULA_LENGTH:
            raise LimitError(f"A formula has {len(text):,} characters; the limit is {limits.FORMULA_LENGTH:,}.")
        self.text, self.position, self.depth = text, 0, 0
        self.tokens: list[tuple[str, str]] = []
        at, end = 0, len(text.rstrip())
        while at < end:
            match = TOKEN.match(text, at)
            if match is None or match.lastgroup is None:
                stray = text[at:].lstrip()[0]
                advice = next((advice for signs, advice in _STRAYS.items() if stray in signs), _BACKTICKS)
                self.fail(f"{stray!r} has no meaning here. {advice}")
            self.tokens.append((match.lastgroup, match[match.lastgroup]))
            at = match.end()

    def fail(self, problem: str) -> NoReturn:
        raise FormulaError(f"Cannot read {shorten(self.text)}: {problem}")

    def peek(self, ahead: int = 0) -> tuple[str, str]:
        at = self.position + ahead
        return self.tokens[at] if at < len(self.tokens) else ("end", "")

    def accept(self, symbol: str) -> bool:
        is_next = self.peek() == ("symbol", symbol)
        self.position += is_next
        return is_next

    def unexpected(self) -> NoReturn:
        kind, token = self.peek()
        if kind == "end":
            self.fail("it ends too early. Is a term or a closing bracket missing?")
        advice = {"if": "Write ifelse(condition, yes, no).", "=": "Write == to compare."}.get(token)
        self.fail(f"{token!r} is not expected there. {advice or (_BACKTICKS if kind != 'symbol' else '')}".strip())

    def operator(self) -> str:
        kind, token = self.peek()
        token = _SPELLINGS.get(token, token)
        return token if kind in ("symbol", "name") and token in _BINDING else ""

    def expression(self, weakest: int = 0) -> Node:
        left = self.operand()
        while (operator := self.operator()) and (strength := _BINDING[operator]) > weakest:
            operators, args, text = [], [left], left.text
            while (operator := self.operator()) and _BINDING[operator] == strength:
                if self.peek()[1] == "in" and weakest > _COMPARISON:
                    self.fail("'in' after arithmetic is ambiguous. Write (a + b) in [...].")
                self.position += 1
                right = self.nested(_SIGN - 1) if operator == "**" else self.expression(strength)
                operators.append(operator)
                args.append(right)
                text += f":{right.text}" if operator == ":" else f" {operator} {right.text}"
            if strength == _COMPARISON and len(operators) > 1:
                self.fail("comparisons cannot be chained. Write (a < x) & (x < b).")
            left = _chain(text, tuple(operators), args)
        return left

    def nested(self, weakest: int = 0) -> Node:
        self.depth += 1
        if self.depth > limits.FORMULA_NESTING:
            raise LimitError(f"{shorten(self.text)} is nested past the limit of {limits.FORMULA_NESTING} levels.")
        node = self.expression(weakest)
        self.depth -= 1
        return node

    def operand(self) -> Node:
        kind, token = self.peek()
        if kind == "end" or (kind == "symbol" and token not in ("(", "[", "+", "-", "!", "~")):
            self.unexpected()
        self.position += 1
        if kind == "number":
            digits = token.removesuffix("L")
            return Node(digits, "literal", int(digits) if digits.isdigit() and len(digits) < 16 else float(digits))
        if kind == "string":
            return Node(token, "literal", token[1:-1])
        if kind == "quoted":
            return column_node(token[1:-1])
        if token in ("+", "-", "~"):
            inner = self.nested(_SIGN)
            return _node(token + inner.text, "unary", token.replace("~", "!"), [inner])
        if token == "!" or (token == "not" and self.peek()[0] != "end" and not self.operator()):
            inner = self.nested(_NOT)
            return _node(("not " if token == "not" else token) + inner.text, "unary", "!", [inner])
        if token in ("(", "["):
            text, args, keywords = self.arguments(")" if token == "(" else "]")
            if keywords:
                self.fail("'=' is not expected there. Write == to compare.")
            return _node(token + text, "group" if token == "(" and len(args) == 1 else "list", None, args)
        if self.accept("("):
            return self.call(token)
        if token in _CONSTANTS:
            return Node(token, "literal", _CONSTANTS[token])
        if token == ".":
            self.fail("'.' for all other columns is not supported. List the columns.")
        return column_node(token)

    def arguments(self, closing: str) -> tuple[str, list[Node], tuple[tuple[str, Node], ...]]:
        args, keywords = [], []
        texts: list[str] = []
        while not self.accept(closing):
            if texts and not self.accept(","):
                self.unexpected()
            if self.peek()[0] == "name" and self.peek(1) == ("symbol", "="):
                name = self.peek()[1]
                self.position += 2
                node = self.nested()
                if node.text in ("T", "F") and name in ("raw", "intercept", "center", "scale"):
                    node = Node(node.text, "literal", node.text == "T")
                node = _as_nothing(node)
                keywords.append((name, node))
                texts.append(f"{name}={node.text}")
            else:
                args.append(self.nested())
                texts.append(args[-1].text)
        return ", ".join(texts) + closing, args, tuple(keywords)

    def call(self, function: str) -> Node:
        text, args, keywords = self.arguments(")")
        text = f"{function}({text}"
        if function == "Q":
            if keywords or len(args) != 1 or args[0].kind != "literal" or not isinstance(args[0].value, str):
                self.fail('Q() takes one column name in quotes, as in Q("my column").')
            return Node(text, "column", args[0].value, columns=(args[0].value,))
        if function == "C":
            # A bare `Sum` names a contrast there, not a column.
            args[1:] = [_as_contrast(node) for node in args[1:]]
            keywords = tuple((name, _as_contrast(node)) for name, node in keywords)
        if _function_name(function) == "clip":
            args[1:] = map(_as_nothing, args[1:])
        kind = "list" if function == "c" and not keywords else "call"
        return _node(text, kind, _function_name(function), args, keywords)

    def finish(self) -> None:
        if self.peek()[0] != "end":
            self.unexpected()


_BACKTICKS = "A column name with spaces or signs goes in backticks: `my column`."
_STRAYS = {
    "$": "Name columns alone, without a table.",
    "–—−‘’“”×": "A word processor may have put it there. Type a plain -, * or straight quote.",
}


def _function_name(spelled: str) -> str:
    """Drop the package, as in np.log or splines::ns."""
    if spelled in ("np.round", "numpy.round"):
        return "around"  # NumPy and R round 0.15 differently.
    if spelled in ("pd.cut", "pandas.cut"):
        return "pd.cut"
    name = re.sub(r"^((np|numpy|pd|pandas)\.|.*::)", "", spelled)
    return "is.na" if name in ("isna", "isnan", "isnull") else name


def _as_nothing(node: Node) -> Node:
    return Node(node.text, "literal", None) if node.text in ("None", "NULL") else node


def _as_contrast(node: Node) -> Node:
    return Node(node.text, "call", node.text) if node.text in CONTRASTS else node


@lru_cache(maxsize=256)
def parse_expression(text: str) -> Node:
    """Parse an expression such as ``r == 0 & age > 40``."""
    parser = _Parser(text)
    node = parser.expression()
    parser.finish()
    return node


def parse_sides(text: str) -> tuple[Node | None, Node]:
    """Parse a formula into its left side, if it has one, and its right side."""
    parser = _Parser(text)
    left, right = None, None
    if not parser.accept("~"):
        right = parser.expression()
    if right is None or parser.accept("~"):
        left, right = right, parser.expression()
    parser.finish()
    return left, right
