"""Find the tree of depth 1 or 2 whose leaves' arms have the highest total score.

Each feature is cut into bins. A tree of depth 2 reads at most two features on any path, so the scores
summed over each pair's bins are all that the search needs, and those sums can be made in chunks.
Among the splits that the bins allow, the search is exhaustive.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

# The cells of all the tables together. It bounds the memory and the time, whatever the number of patients.
_CELLS = 2**21
_LEVELS_SPLIT_EVERY_WAY = 8
# A split must gain this share of the scores' size, so that rounding never adds a leaf or breaks a tie.
_LEAST_GAIN = 1e-9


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
        sums = np.moveaxis(sums, axis, -1)
        if not self.ordered:
            return np.moveaxis(sums @ self.sides.T, -1, axis)
        below = np.cumsum(sums[..., :-1], axis=-1)
        return np.moveaxis(np.concatenate([below, below + sums[..., -1:]], -1) if self.has_blanks else below, -1, axis)


@dataclass(frozen=True)
class Split:
    """A feature's split, by its row in `Bins.sides`. Each side is a further split, or an arm."""

    feature: int
    number: int
    first: Split | int
    second: Split | int


def most_bins(n_values: Sequence[int]) -> int:
    """Return the most bins that a feature may have, given how many distinct values each has."""
    counts = np.arange(2, int(_CELLS**0.5) + 1)
    sizes = np.minimum(np.array(n_values), counts[:, None])
    cells = (sizes.sum(axis=1) ** 2 + (sizes**2).sum(axis=1)) / 2
    return int(counts[cells <= _CELLS].max(initial=2))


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
    layers = [counts, *(scores[1:] - scores[0])]

    def table(cells: np.ndarray, *shape: int) -> np.ndarray:
        return np.stack([np.bincount(cells, layer, np.prod(shape)).reshape(shape) for layer in layers])

    sizes = [feature.size + 1 for feature in bins]
    return (
        *(table(code, size) for code, size in zip(codes, sizes, strict=True)),
        *(table(codes[i] * sizes[j] + codes[j], sizes[i], sizes[j]) for i, j in _pairs(len(bins), depth)),
    )


def _reward(sums: np.ndarray, least: float) -> np.ndarray:
    """Return the best arm's total in each would-be leaf, or minus infinity if the leaf is too small."""
    return np.where(sums[0] >= least, sums[1:].max(axis=0, initial=0.0), -np.inf)


def _arm(sums: np.ndarray) -> int:
    return int(np.argmax([0.0, *sums[1:]]))


@dataclass
class _Side:
    """For each split at the root, the best that one of its sides can do. A `feature` of -1 is a leaf."""

    reward: np.ndarray
    feature: np.ndarray
    number: np.ndarray

    def consider(self, feature: int, rewards: np.ndarray, margin: float) -> None:
        """Take this feature's best split where it is better; `rewards` is (root's splits, its splits)."""
        best = rewards.max(axis=1)
        better = best - margin > self.reward + margin / 100
        self.reward[better], self.feature[better] = best[better] - margin, feature
        self.number[better] = np.argmax(rewards[better] >= best[better, None] - margin / 100, axis=1)


def best_tree(bins: Sequence[Bins], tables: Sequence[np.ndarray], depth: int, least: float) -> Split | int:
    """Return the best tree whose every leaf has a count of at least `least`. A tie goes to the smaller tree."""
    everyone, margin = tables[0].sum(axis=1), _LEAST_GAIN * np.abs(tables[0][1:]).sum()
    firsts = [feature.first_side(table, 1) for feature, table in zip(bins, tables, strict=False)]
    halves = [(first, everyone[:, None] - first) for first in firsts]
    sides = [
        [_Side(_reward(half, least), np.full(half.shape[1], -1), np.zeros(half.shape[1], dtype=int)) for half in pair]
        for pair in halves
    ]
    two_way = dict(zip(_pairs(len(bins), depth), tables[len(bins) :], strict=True))

    def both_first(i: int, j: int) -> np.ndarray:
        """Sum over the rows that both features' splits send to the first side: (layers, i's splits, j's)."""
        if i > j:
            return both_first(j, i).transpose(0, 2, 1)
        along_i = tables[i][:, None, :] * bins[i].sides if i == j else bins[i].first_side(two_way[i, j], 1)
        return bins[j].first_side(along_i, 2)

    for i, j in itertools.combinations_with_replacement(range(len(bins)), 2) if depth == 2 else ():
        both = both_first(i, j)
        only_i, only_j = firsts[i][:, :, None] - both, firsts[j][:, None, :] - both
        quarters = [_reward(sums, least) for sums in (both, only_i, only_j, halves[i][1][:, :, None] - only_j)]
        for side in (0, 1):
            sides[i][side].consider(j, quarters[2 * side] + quarters[2 * side + 1], margin)
            sides[j][side].consider(i, (quarters[side] + quarters[side + 2]).T, margin)

    def branch(root: int, number: int, side: int) -> Split | int:
        best, sums = sides[root][side], halves[root][side][:, number]
        feature, inner = int(best.feature[number]), int(best.number[number])
        if feature < 0:
            return _arm(sums)
        both = both_first(root, feature)[:, number, inner]
        first = firsts[feature][:, inner] - both if side else both
        return Split(feature, inner, _arm(first), _arm(sums - first))

    top = _Side(_reward(everyone[:, None], 0), np.array([-1]), np.array([0]))
    for feature, (first_side, second_side) in enumerate(sides):
        top.consider(feature, (first_side.reward + second_side.reward)[None], margin)
    root, number = int(top.feature[0]), int(top.number[0])
    return _arm(everyone) if root < 0 else Split(root, number, branch(root, number, 0), branch(root, number, 1))
