"""A tree in the user's columns: the questions that it can ask, and where they send a patient."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ssdtr.display.names import Names
from ssdtr.formula.columns import Coded, Column, Columns, Label, as_coded, is_blank, levels_in_use
from ssdtr.formula.functions import numbers
from ssdtr.rules.tree.search import Bins, Split, most_bins


@dataclass(frozen=True)
class Question:
    """A number is sent to the first side if it is at most `threshold`, and a label if it is in `first`.

    Attributes
    ----------
    threshold : float or None
        None for labels, and for a question that asks only whether a number is blank.
    first, second : tuple
        The labels of each side. A 0/1 number has these too, for its wording.
    blank : {"first", "second"} or None
        Where a blank goes; None if no labelled patient had one.
    """

    column: str
    threshold: float | None
    first: tuple[Label, ...] = ()
    second: tuple[Label, ...] = ()
    blank: str | None = None

    @property
    def is_on_labels(self) -> bool:
        return self.threshold is None and bool(self.first)

    def unknown(self, values: Column) -> np.ndarray:
        """Find the blanks, and the labels that no labelled patient had."""
        return as_coded(values).positions_in(self.first + self.second) < 0 if self.is_on_labels else is_blank(values)

    def goes_first(self, values: Column) -> np.ndarray:
        if self.is_on_labels:
            first = as_coded(values).positions_in(self.first) >= 0
        else:
            first = numbers(values) <= (np.inf if self.threshold is None else self.threshold)
        return first | self.unknown(values) if self.blank == "first" else first

    def words(self, first: bool, names: Names) -> str:
        """Say who is on one side."""
        column, labels = names.column(self.column), [str(label) for label in (self.first if first else self.second)]
        if labels:
            text = f"{column} is {' or '.join(labels)}"
        elif self.threshold is not None:
            text = f"{column} {'≤' if first else '>'} {self.threshold:.15g}"
        else:
            return f"{column} is {'known' if first else 'blank'}"
        return text + " or blank" * (self.blank == ("first" if first else "second"))


@dataclass(frozen=True)
class Branch:
    """Each side is a further branch, or the position of an arm."""

    question: Question
    first: Branch | int
    second: Branch | int


Path = tuple[tuple[Question, bool], ...]
_UNLABELLED = Names()


def leaves(node: Branch | int, path: Path = ()) -> Iterator[tuple[Path, int]]:
    """Yield the questions and the answers that lead to each leaf, and the leaf's arm."""
    if isinstance(node, Branch):
        yield from leaves(node.first, (*path, (node.question, True)))
        yield from leaves(node.second, (*path, (node.question, False)))
    else:
        yield path, node


def path_words(path: Path, names: Names = _UNLABELLED) -> list[str]:
    """Say who takes a path. Two answers about one column become one where the second says it all."""
    if len(path) == 2 and path[0][0].column == path[1][0].column:
        (outer, outer_side), (inner, side) = path
        if outer.blank != ("first" if outer_side else "second"):
            inner = replace(inner, blank=None)
        if inner.is_on_labels:
            kept = outer.first if outer_side else outer.second
            first, second = (
                tuple(label for label in labels if label in kept) for labels in (inner.first, inner.second)
            )
            inner = replace(inner, first=first, second=second)
        if inner.threshold is None and not inner.is_on_labels and side:
            return [replace(outer, blank=None).words(outer_side, names)]
        if outer.threshold is not None and inner.threshold is not None and outer_side != side:
            lower, upper = sorted([outer.threshold, inner.threshold])
            blank = " or blank" * (inner.blank == ("first" if side else "second"))
            return [f"{lower:.15g} < {names.column(inner.column)} ≤ {upper:.15g}{blank}"]
        return [inner.words(side, names)]
    return [question.words(side, names) for question, side in path]


def columns_of(node: Branch | int) -> list[str]:
    return list(dict.fromkeys(question.column for path, _ in leaves(node) for question, _ in path))


def follows(path: Path, columns: Columns) -> np.ndarray:
    on_path = np.array(True)
    for question, first in path:
        on_path = on_path & (question.goes_first(columns[question.column]) == first)
    return on_path


def leaf_numbers(node: Branch | int, columns: Columns) -> np.ndarray:
    if not isinstance(node, Branch):
        return np.zeros((), dtype=np.int8)
    first = node.question.goes_first(columns[node.question.column])
    second = leaf_numbers(node.second, columns) + np.int8(len(list(leaves(node.first))))
    return first * leaf_numbers(node.first, columns) + ~first * second


def leaf_arms(node: Branch | int, columns: Columns) -> np.ndarray:
    return np.array([arm for _, arm in leaves(node)])[leaf_numbers(node, columns)]


@dataclass(frozen=True)
class Feature:
    """A column in bins: between `cuts` for a number, or one for each of the `levels`.

    A question leaves out the `lone` labels, which one labelled patient has, since a tree is shared.
    """

    column: str
    bins: Bins
    cuts: np.ndarray
    levels: tuple[Label, ...]
    lone: tuple[Label, ...] = ()

    def codes(self, values: Column) -> np.ndarray:
        if self.bins.ordered:
            return np.where(is_blank(values), self.bins.size, np.searchsorted(self.cuts, numbers(values)))
        return as_coded(values).positions_in(self.levels) % (self.bins.size + 1)

    def question(self, number: int) -> Question:
        side = self.bins.sides[number]
        blank = ("first" if side[-1] else "second") if self.bins.has_blanks else None
        threshold = float(self.cuts[side[:-1].sum() - 1]) if self.bins.ordered and not side[-2] else None
        levels = self.levels if threshold is not None or not self.bins.ordered else ()
        sides = [tuple(v for v, goes in zip(levels, side, strict=False) if goes == it) for it in (True, False)]
        first, second = (tuple(v for v in labels if v not in self.lone) or labels for labels in sides)
        return Question(self.column, threshold, first, second, blank)


def learn_features(labeled: Mapping[str, Column], finest: int | None = None, n_arms: int = 2) -> list[Feature]:
    """Cut each number between the labelled patients' values, or their quantiles if there are too many values."""
    distinct = {
        name: levels_in_use(x) if isinstance(x, Coded) else np.unique(x[~np.isnan(x)]) for name, x in labeled.items()
    }
    most, features = most_bins([len(levels) for levels in distinct.values()], n_arms), []
    most = min(most, finest or most)
    for name, values in labeled.items():
        blank, levels, cuts = is_blank(values), distinct[name], np.empty(0)
        if not len(levels):
            continue
        if isinstance(values, Coded):
            lone = tuple(values.levels[at] for at in np.flatnonzero(np.bincount(values.codes[~blank]) == 1))
            features.append(Feature(name, Bins(len(levels), False, bool(blank.any())), cuts, tuple(levels), lone))
            continue
        if is_flag := np.array_equal(levels, (0, 1)):
            cuts = np.array([0.5])
        else:
            marks = np.array(levels, dtype=float)
            if len(marks) > most:
                marks = np.sort(numbers(values)[~blank])
                marks = np.unique(marks[(np.linspace(0, 1, most) * (len(marks) - 1)).astype(int)])
            cuts = roundest(marks[:-1], marks[1:])
        bins = Bins(len(cuts) + 1, True, bool(blank.any()))
        features.append(Feature(name, bins, cuts, (0, 1) if is_flag else ()))
    return features


def roundest(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return the number with the fewest digits from each `lower` to just below its `upper`."""
    best, size = lower.copy(), np.abs([lower, upper]).max(initial=1e-200)
    coarsest, left = -int(np.log10(size)) - 1, np.ones(len(lower), dtype=bool)
    for decimals in range(coarsest, coarsest + 16):
        nearest = np.round(lower, decimals)
        above = np.where(nearest >= lower, nearest, np.round(nearest + 10.0**-decimals, decimals))
        fits = left & (lower <= above) & (above < upper)
        best[fits], left = above[fits], left & ~fits
        if not left.any():
            break
    return best + 0.0


def in_columns(node: Split | int, features: Sequence[Feature]) -> Branch | int:
    """Turn the search's tree, which speaks of bins, into questions."""
    if not isinstance(node, Split):
        return node
    question = features[node.feature].question(node.number)
    return Branch(question, in_columns(node.first, features), in_columns(node.second, features))
