"""Find the tree of depth 1 or 2 whose leaves' arms have the highest total score.

Each feature is cut into bins. A tree of depth 2 reads at most two features on any path, so the scores
summed over each pair's bins are all that the search needs, and those sums can be made in chunks.
Among the splits that the bins allow, the search is exhaustive.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

# The cells of all the tables together. It bounds the memory and the time, whatever the number of patients.
# With more than three arms there are fewer, since a cell has a number for each arm.
_CELLS = 2**21
_LEVELS_SPLIT_EVERY_WAY = 8
# A split must gain this share of the scores' size, so that rounding never adds a leaf or breaks a tie.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Bins:
    """A feature's `size` bins, and after them one more for blanks.

    Blanks go to the second side of a split, or with `has_blanks` to whichever side is better.
    """

    size: int
    ordered: bool
    has_blanks: bool = False

    @cached_property
    def sides(self) -> np.ndarray:
        """Which bins each split sends to its first side: (splits, bins)."""
        places = np.arange(self.size)
        if self.ordered:
            first = places <= places[:, None]
        elif self.size <= _LEVELS_SPLIT_EVERY_WAY:
            first = (np.arange(1, 2 ** (self.size - 1))[:, None] >> places & 1).astype(bool)
            first = np.vstack([first, np.ones(self.size, dtype=bool)])
        else:
            first = np.vstack([np.eye(self.size, dtype=bool), np.ones(self.size, dtype=bool)])
        ways = [np.column_stack([first, np.full(len(first), blank)]) for blank in (False, True)]
        return np.vstack(ways if self.has_blanks else ways[:1])

    def first_side(self, sums: np.ndarray, axis: int) -> np.ndarray:
        """Turn sums by bin into sums over the first side of each split."""
        sums = sums.swapaxes(axis, -1)
        if not self.ordered:
            return (sums @ self.sides.T).swapaxes(axis, -1)
        below = np.cumsum(sums[..., :-1], axis=-1)
        return (np.concatenate([below, below + sums[..., -1:]], -1) if self.has_blanks else below).swapaxes(axis, -1)


@dataclass(frozen=True)
class Split:
    """A feature's split, by its row in `Bins.sides`. Each side is a further split, or an arm."""

    feature: int
    number: int
    first: Split | int
    second: Split | int


def most_bins(n_values: Sequence[int], n_arms: int) -> int:
    """Return the most bins that a feature may have, given how many distinct values each has."""
    counts = np.arange(2, min(int(_CELLS**0.5), max([2, *n_values])) + 1)
    sizes = np.minimum(np.array(n_values), counts[:, None])
    cells = (sizes.sum(axis=1) ** 2 + (sizes**2).sum(axis=1)) / 2
    return int(counts[cells <= _CELLS * min(3 / n_arms, 1)].max(initial=2))


def _pairs(n_features: int, depth: int) -> list[tuple[int, int]]:
    return list(itertools.combinations(range(n_features), 2)) if depth == 2 else []


def tabulate(
    bins: Sequence[Bins], codes: Sequence[np.ndarray], scores: np.ndarray, counts: np.ndarray, depth: int
) -> tuple[np.ndarray, ...]:
    """Sum over each feature's bins, and then over each pair's. The tables of several chunks add up.

    Parameters
    ----------
    codes : sequence of (rows,)
        Each row's bin, by feature.
    scores : (arms, rows)
    counts : (rows,)
        What a row adds to the size of its leaf.

    Returns
    -------
    tuple of ndarray
        Their first axis holds the counts, and then each later arm's scores minus the first arm's.
    """
    layers = [(at, layer) for at, layer in enumerate([counts, *(scores[1:] - scores[0])]) if layer.any()]

    def table(cells: np.ndarray, *shape: int) -> np.ndarray:
        sums = np.zeros((len(scores), math.prod(shape)))
        for at, layer in layers:
            sums[at] = np.bincount(cells, layer, sums.shape[1])
        return sums.reshape(-1, *shape)

    sizes = [feature.size + 1 for feature in bins]
    pairs = [table(codes[i] * sizes[j] + codes[j], sizes[i], sizes[j]) for i, j in _pairs(len(bins), depth)]
    if not pairs:
        return tuple(map(table, codes, sizes))
    # The first pairs are those of the first feature with each other, so their margins are the one-way tables.
    return pairs[0].sum(axis=2), *(pair.sum(axis=1) for pair in pairs[: len(bins) - 1]), *pairs


def _reward(sums: np.ndarray, least: float) -> np.ndarray:
    """Return the best arm's total in each would-be leaf, or minus infinity if the leaf is too small."""
    best = reduce(np.maximum, sums[2:], np.maximum(sums[1], 0))
    np.putmask(best, sums[0] < least, -np.inf)
    return best


def _arm(sums: np.ndarray) -> int:
    return int(np.argmax([0.0, *sums[1:]]))


def _best_splits(unsplit: np.ndarray, split: np.ndarray, margin: float, price: float) -> tuple[np.ndarray, np.ndarray]:
    """Return what some leaves can earn, and by which split; -1 is none. `split` is (leaves, splits)."""
    best = split.max(axis=1)
    better = best - margin - price > unsplit + margin / 100
    first_best = np.argmax(split >= best[:, None] - margin / 100, axis=1)
    return np.where(better, best - margin - price, unsplit), np.where(better, first_best, -1)


def best_tree(
    bins: Sequence[Bins], tables: Sequence[np.ndarray], depth: int, least: float, price: float = 0
) -> Split | int:
    """Return the best tree whose every leaf has a count of at least `least`, at this `price` for each question."""
    everyone, margin = tables[0].sum(axis=1), _ROUNDING * np.abs(tables[0][1:]).sum()
    by_feature = [feature.first_side(table, 1) for feature, table in zip(bins, tables, strict=False)]
    splits = [(at, number) for at, sums in enumerate(by_feature) for number in range(sums.shape[1])]
    firsts, two_way = np.hstack(by_feature), dict(zip(_pairs(len(bins), depth), tables[len(bins) :], strict=True))
    edges = np.cumsum([0, *(feature.size + 1 for feature in bins)])

    def within_first(root: int) -> np.ndarray:
        """Sum over the rows that a split of the root and any other both send to the first side."""
        with_itself = tables[root][:, :, None] * np.eye(bins[root].size + 1)
        before, after = range(root), range(root + 1, len(bins))
        row = [*(two_way[at, root].swapaxes(1, 2) for at in before), with_itself, *(two_way[root, at] for at in after)]
        sums = bins[root].first_side(np.concatenate(row, axis=2), 1)
        return np.concatenate(
            [bins[at].first_side(sums[..., edges[at] : edges[at + 1]], 2) for at in range(len(bins))], 2
        )

    rewards, inner = [], list[tuple[int, int]]()
    for root, first in enumerate(by_feature):
        both, sides = within_first(root) if depth == 2 else None, []
        for side, half in enumerate((first, everyone[:, None] - first)):
            if both is None:
                sides.append((_reward(half, least), np.full(half.shape[1], -1)))
                continue
            both = np.subtract(firsts[:, None], both, out=both) if side else both
            split = _reward(both, least) + _reward(half[..., None] - both, least)
            sides.append(_best_splits(_reward(half, least), split, margin, price))
        rewards.append(sides[0][0] + sides[1][0])
        inner += zip(sides[0][1].tolist(), sides[1][1].tolist(), strict=True)
    (top,) = _best_splits(_reward(everyone[:, None], 0), np.concatenate(rewards)[None], margin, price)[1]
    if top < 0:
        return _arm(everyone)
    root, number = splits[top]
    within = within_first(root)[:, number] if depth == 2 else firsts
    halves = (firsts[:, top], within), (everyone - firsts[:, top], firsts - within)
    sides_of_root = [
        _arm(half) if at < 0 else Split(splits[at][0], splits[at][1], _arm(sums[:, at]), _arm(half - sums[:, at]))
        for at, (half, sums) in zip(inner[top], halves, strict=True)
    ]
    return Split(root, number, sides_of_root[0], sides_of_root[1])
