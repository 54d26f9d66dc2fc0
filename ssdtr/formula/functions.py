"""The operators and plain functions of the formula language.

Arrays broadcast, and blanks behave as in R: a comparison with one is neither true nor false, but it is in no list.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from ssdtr import limits
from ssdtr.errors import FormulaError, listing
from ssdtr.formula.columns import (
    LOGICAL,
    TRUE_FALSE,
    Coded,
    as_coded,
    is_blank,
    levels_in_use,
    plain_label,
)
from ssdtr.formula.uses import ELAPSED


def numbers(value: Any) -> np.ndarray:
    """Read a value as numbers; true and false are 1 and 0."""
    if isinstance(value, Coded):
        stored = [TRUE_FALSE.get(str(level).lower(), level) for level in value.stored_as or value.levels]
        if any(isinstance(level, str) for level in stored):
            raise FormulaError(f"it does arithmetic on labels ({listing(value.levels)}). Compare them with ==.")
        return value.look_up(np.array(stored, dtype=float))
    if value is None or isinstance(value, str | list | tuple):
        raise FormulaError("it needs a single column of numbers, and gets text or several columns.")
    return np.asarray(value, dtype=float)


def labels(value: Any) -> Coded:
    """Read a value as labels."""
    if isinstance(value, str | bool):
        return Coded(np.zeros((), dtype=np.intp), (value,))
    return value if isinstance(value, Coded) else as_coded(numbers(value))


def truth(value: Any) -> np.ndarray:
    """Read a condition as 1, 0 or NaN."""
    holds = numbers(value)
    if not np.all((holds == 0) | (holds == 1) | np.isnan(holds)):
        raise FormulaError("it needs a condition, such as x > 0, and gets other numbers than 0 and 1.")
    return holds


def _logical(holds: np.ndarray, blank: np.ndarray) -> Coded:
    return Coded(np.where(blank, -1, holds).astype(np.intp), LOGICAL)


def is_text(value: Any) -> bool:
    return isinstance(value, str) or (isinstance(value, Coded) and any(isinstance(x, str) for x in value.levels))


def _comparison(compare: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Coded]:
    def apply(left: Any, right: Any) -> Coded:
        if compare in (operator.eq, operator.ne) and (is_text(left) or is_text(right)):
            first, second = labels(left), labels(right)
            return _logical(
                compare(first.positions_in(second.levels), second.codes), is_blank(first) | is_blank(second)
            )
        left, right = numbers(left), numbers(right)
        return _logical(compare(left, right), np.isnan(left) | np.isnan(right))

    return apply


def _connective(deciding: int) -> Callable[[Any, Any], Coded]:
    """Return "and" (0) or "or" (1): one deciding operand settles it, even beside a blank."""

    def apply(left: Any, right: Any) -> Coded:
        left, right = truth(left), truth(right)
        decided = (left == deciding) | (right == deciding)
        return _logical(decided == bool(deciding), ~decided & (np.isnan(left) | np.isnan(right)))

    return apply


def _member(value: Any, choices: Any) -> Coded:
    coded = labels(value)
    choices = [plain_label(choice) for choice in (choices if isinstance(choices, list) else [choices])]
    takes_blanks = any(isinstance(choice, float) and np.isnan(choice) for choice in choices)
    return _logical((coded.positions_in(choices) >= 0) | (is_blank(coded) & takes_blanks), np.array(False))


def _is_na(x: Any) -> Coded:
    return _logical(is_blank(x if isinstance(x, Coded) else numbers(x)), np.array(False))


def negate(value: Any) -> Coded:
    holds = truth(value)
    return _logical(holds == 0, np.isnan(holds))


def _numeric(function: Callable[..., Any], arity: int = 1) -> Callable[..., np.ndarray]:
    def apply(*values: Any) -> np.ndarray:
        # A ufunc would take one more argument as the array to overwrite.
        if len(values) != arity:
            raise FormulaError(f"it takes {arity} argument{'s' if arity > 1 else ''}, and gets {len(values)}.")
        return function(*map(numbers, values))

    return apply


def _is_logical(value: Any) -> bool:
    if isinstance(value, Coded):
        return value.is_logical
    return isinstance(value, bool) or (isinstance(value, float) and np.isnan(value))


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    holds = truth(test)
    if not (is_text(yes) or is_text(no)):
        chosen = np.where(np.isnan(holds), np.nan, np.where(holds == 1, numbers(yes), numbers(no)))
        return _logical(chosen == 1, np.isnan(chosen)) if _is_logical(yes) and _is_logical(no) else chosen
    yes, no = labels(yes), labels(no)
    levels = tuple(sorted({*yes.levels, *no.levels}, key=str))
    codes = np.where(holds == 1, yes.positions_in(levels), no.positions_in(levels))
    return Coded(np.where(np.isnan(holds), -1, codes), levels)


def _as_numeric(x: Any) -> np.ndarray:
    if isinstance(x, Coded) and not x.is_logical and not x.stored_as:
        raise FormulaError(
            f"in R it would number the levels ({listing(levels_in_use(x))}). Use a comparison, or a column of numbers."
        )
    return numbers(x)


def _log(x: Any, base: Any = None) -> np.ndarray:
    if base is None:
        return np.log(numbers(x))
    # log(1000) / log(10) falls just short of 3.
    x, base = numbers(x), numbers(base)
    return np.select([base == 10, base == 2], [np.log10(x), np.log2(x)], np.log(x) / np.log(base))


def _round(x: Any, digits: Any = 0) -> np.ndarray:
    """Round as R does: to the nearer of the two candidates as they are stored, and in a tie to the even one."""
    x, scale = numbers(x), 10.0 ** int(digits)
    size = np.abs(x)
    steps = np.floor(size * scale)
    down, up = steps / scale, np.ceil(size * scale) / scale
    is_down = (size - down < up - size) | ((size - down == up - size) & (steps % 2 == 0))
    return np.where(size * scale < 1e15, np.sign(x) * np.where(is_down, down, up), x)


def _clip(x: Any, a_min: Any = None, a_max: Any = None) -> np.ndarray:
    return np.clip(
        numbers(x), numbers(-np.inf if a_min is None else a_min), numbers(np.inf if a_max is None else a_max)
    )


def _seq(start: Any, to: Any, by: Any = None) -> list[float]:
    start, to = float(start), float(to)
    by = (1.0 if to >= start else -1.0) if by is None else float(by)
    steps = (to - start) / by if by else -1
    if not 0 <= steps <= limits.DESIGN_COLUMNS:
        raise FormulaError(f"it must reach its end in at most {limits.DESIGN_COLUMNS:,} steps.")
    return [start + by * step for step in range(int(steps + 1e-10) + 1)]


def _extreme(function: Callable[..., Any]) -> Callable[..., np.ndarray]:
    return lambda first, *others: reduce(function, map(numbers, others), numbers(first))


OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "+": _numeric(np.add, 2),
    "-": _numeric(np.subtract, 2),
    "*": _numeric(np.multiply, 2),
    "/": _numeric(np.divide, 2),
    "**": _numeric(operator.pow, 2),
    **dict.fromkeys(("%", "%%"), _numeric(np.mod, 2)),
    **dict.fromkeys(("//", "%/%"), _numeric(np.floor_divide, 2)),
    "==": _comparison(operator.eq),
    "!=": _comparison(operator.ne),
    "<": _comparison(operator.lt),
    "<=": _comparison(operator.le),
    ">": _comparison(operator.gt),
    ">=": _comparison(operator.ge),
    "&": _connective(0),
    "|": _connective(1),
    "%in%": _member,
    ":": _seq,
}

_ELEMENTWISE = "abs sqrt exp expm1 log1p log2 log10 sin cos tan tanh sign floor ceil trunc square".split()  # noqa: SIM905

FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _numeric(getattr(np, name)) for name in _ELEMENTWISE},
    **dict.fromkeys(("I", ELAPSED), lambda x: x),
    "is.na": _is_na,
    "log": _log,
    "ceiling": _numeric(np.ceil),
    "round": _round,
    "around": lambda x, digits=0: np.round(numbers(x), int(digits)),
    "power": _numeric(np.power, 2),
    "clip": _clip,
    **dict.fromkeys(("pmin", "minimum"), _extreme(np.minimum)),
    **dict.fromkeys(("pmax", "maximum"), _extreme(np.maximum)),
    **dict.fromkeys(("ifelse", "where"), _ifelse),
    **dict.fromkeys(("as.numeric", "as.double"), _as_numeric),
    "as.logical": lambda x: OPERATORS["!="](_as_numeric(x), 0),
    "seq": _seq,
    "as.integer": lambda x: np.trunc(_as_numeric(x)),
}
