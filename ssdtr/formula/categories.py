"""The functions of the formula language that make categories, with R's meanings."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from ssdtr.errors import FormulaError, listing
from ssdtr.formula.columns import Coded, Label, levels_in_use, match_labels, plain_label
from ssdtr.formula.functions import labels as as_labels
from ssdtr.formula.functions import numbers


def _listed(values: Any) -> list[Label]:
    return [plain_label(value) for value in (values if isinstance(values, list) else [values])]


def _renamed(codes: np.ndarray, names: list[Label], ordered: bool) -> Coded:
    """Give the positions their names. Two that get the same name become one level."""
    levels = tuple(dict.fromkeys(names))
    return Coded(Coded(codes, tuple(names)).positions_in(levels), levels, order=levels if ordered else ())


def _factor(x: Any, levels: Any = None, labels: Any = None, ordered: bool = False) -> Coded:
    coded = as_labels(x)
    if levels is None:
        if ordered and not coded.order:
            raise FormulaError("give levels= too, from lowest to highest.")
        return coded
    levels = list(dict.fromkeys(_listed(levels)))
    names = levels if labels is None else _listed(labels)
    if len(names) != len(levels):
        raise FormulaError(
            f"it has {len(names)} labels for the levels {listing(levels, 20)}. Give levels= and a label for each."
        )
    return _renamed(coded.positions_in(levels), names, ordered or bool(coded.order))


def _relevel(x: Any, ref: Any) -> Coded:
    coded = as_labels(x)
    if not isinstance(ref, str):
        levels = [str(level) for level in levels_in_use(coded)]
        raise FormulaError(
            f"in R a number is the level's position, not its label. Give ref= one of {listing(levels, 20)}, in quotes."
        )
    (position,) = match_labels([ref], coded.levels)
    return coded if position < 0 else _factor(Coded(coded.codes, coded.levels), [coded.levels[position], *coded.levels])


def _add_na(x: Any) -> Coded:
    coded = as_labels(x)
    return _renamed(np.where(coded.codes < 0, len(coded.levels), coded.codes), [*coded.levels, "<NA>"], False)


def _as_character(x: Any) -> Coded:
    """Return labels that as.numeric reads as the numbers that they spell."""
    coded = as_labels(x)
    try:
        spelled = tuple(float(level) for level in coded.stored_as or coded.levels)
    except ValueError:
        spelled = ()
    ranks = sorted(range(len(coded.levels)), key=lambda at: str(coded.levels[at]))
    levels = tuple(coded.levels[at] for at in ranks)
    return Coded(coded.positions_in(levels), levels, tuple(spelled[at] for at in ranks) if spelled else ())


def _cut(x: Any, breaks: Any, labels: Any = None, lowest: bool = False, right: bool = True) -> Any:
    if not isinstance(breaks, list) or len(breaks) < 2:
        raise FormulaError("list the breaks, as in cut(age, c(0, 50, Inf)), so that they hold for new patients too.")
    edges, values = np.sort(np.array(breaks, dtype=float)), numbers(x)
    if not (np.diff(edges) > 0).all():
        raise FormulaError("its breaks must differ.")
    codes = np.searchsorted(edges, values, "left" if right else "right") - 1
    if lowest:
        codes = np.where(values == edges[0 if right else -1], 0 if right else len(edges) - 2, codes)
    codes = np.where(codes < len(edges) - 1, codes, -1)
    if labels is False:
        return np.where(codes < 0, np.nan, codes + 1.0)
    names = _interval_names(edges, lowest, right) if labels is None else _listed(labels)
    if len(names) != len(edges) - 1:
        raise FormulaError(f"it has {len(names)} labels for {len(edges) - 1} intervals.")
    return _renamed(codes, names, True)


def _pandas_cut(x: Any, breaks: Any, right: bool = True, labels: Any = None, *, lowest: bool = False) -> Any:
    """pandas orders the arguments otherwise, and numbers the intervals from 0."""
    intervals = _cut(x, breaks, labels, lowest, right)
    return intervals - 1 if labels is False else intervals


def _interval_names(edges: np.ndarray, lowest: bool, right: bool) -> list[Label]:
    names: list[Label] = []
    for at, (low, high) in enumerate(pairwise(edges)):
        opening = "(" if right and not (lowest and at == 0) else "["
        closing = "]" if right or (lowest and at == len(edges) - 2) else ")"
        names.append(f"{opening}{low:.15g},{high:.15g}{closing}".replace("inf", "Inf"))
    return names


CATEGORIES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("factor", "as.factor"), _factor),
    "C": lambda x, contrast=None, levels=None: _factor(x, levels),
    "relevel": _relevel,
    "addNA": _add_na,
    "as.character": _as_character,
    "cut": _cut,
    "pd.cut": _pandas_cut,
}
