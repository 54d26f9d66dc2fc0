"""Find the few curves and interactions, among many, that clearly predict a target."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ssdtr.imputation.scaling import Standardiser

_MOST_SELECTED = 8
_KNOT_QUANTILES = (0.1, 0.3, 0.5, 0.7, 0.9)
_MOST_CELLS = 2e7
# Added to 2 log(candidates): noise then gets a candidate in about one search in fifty.
_CAUTION = 4.0
# Shapes of candidates.
_PLAIN, _ABOVE, _BELOW, _STEP, _PRODUCT, _LOG = range(6)


@dataclass(frozen=True)
class Candidates:
    """Functions of standardised features: each has a shape, one or two features, a knot, a unit and a bar to pass."""

    shape: np.ndarray
    first: np.ndarray
    second: np.ndarray
    knot: np.ndarray
    unit: np.ndarray
    bar: np.ndarray

    @classmethod
    def propose(cls, z: np.ndarray, is_surrogate: np.ndarray) -> Candidates:
        """Offer each surrogate plain and logged, every feature bent at its quantiles, and the products of pairs."""
        ordered = np.sort(z, axis=1)
        varies = ordered[:, 0] < ordered[:, -1]
        knots = ordered[:, (np.array(_KNOT_QUANTILES) * z.shape[1]).astype(int)]
        fresh = np.diff(knots, prepend=-np.inf) > 0
        bends = (ordered[:, 1:] > ordered[:, :-1]).sum(axis=1) > 1
        inner = fresh & (knots > ordered[:, :1]) & (knots < ordered[:, -1:])
        # A pile of zeros is often a fact of its own.
        piled = bends & (knots[:, 0] == ordered[:, 0])
        pairs = np.array(np.triu_indices(len(z)))
        pairs = pairs[:, varies[pairs].all(axis=0) & ((pairs[0] != pairs[1]) | bends[pairs[0]])]
        surrogates_in_pair = is_surrogate[pairs].sum(axis=0)

        plain = np.flatnonzero(is_surrogate & varies)
        families: list[list[tuple[Any, ...]]] = [[(_PLAIN, plain, plain, 0.0, 1.0)], []]
        for ends in (knots, knots[:, ::-1]):
            # The inverse sinh is a logarithm that is also defined short of its origin. Either tail may be the long one.
            gaps = ends - ends[:, :1]
            unit = gaps[np.arange(len(z)), (gaps != 0).argmax(axis=1)]
            logged = np.flatnonzero(is_surrogate & bends & (unit * ends[:, 2] < 0))
            families[1].append((_LOG, logged, logged, ends[logged, 0], unit[logged]))
        for kind in (is_surrogate, ~is_surrogate):
            bent, at = np.nonzero(inner & kind[:, None])
            steps = np.flatnonzero(piled & kind)
            hinges = [(shape, bent, bent, knots[bent, at], 1.0) for shape in (_ABOVE, _BELOW)]
            families.append([*hinges, (_STEP, steps, steps, ordered[steps, 0], 1.0)])
        families += [[(_PRODUCT, *pairs[:, surrogates_in_pair == count], 0.0, 1.0)] for count in (2, 1, 0)]

        rows: list[Any] = []
        cells = 0
        for family in families:
            size = sum(len(part[1]) for part in family)
            if not rows or cells + size * z.shape[1] <= _MOST_CELLS:
                cells += size * z.shape[1]
                bar = 2 * np.log(max(size, 1)) + _CAUTION
                rows += [np.broadcast_arrays(*part, bar) for part in family]
        return cls(*(np.concatenate(field) for field in zip(*rows, strict=True)))

    @property
    def is_single(self) -> np.ndarray:
        """Which candidates are one surrogate, plain or on a log scale."""
        return np.isin(self.shape, (_PLAIN, _LOG))

    def __getitem__(self, chosen: np.ndarray) -> Candidates:
        return Candidates(*(field[chosen] for field in vars(self).values()))

    def build(self, x: np.ndarray, whole: Standardiser, fenced: Standardiser) -> np.ndarray:
        """Evaluate on raw features. Products use the fenced ones, or two outliers would multiply."""
        built = np.empty((len(self.shape), x.shape[1]))
        for shape in np.unique(self.shape):
            rows = self.shape == shape
            first, second, knot = self.first[rows], self.second[rows], self.knot[rows, None]
            if shape == _PRODUCT:
                built[rows] = fenced(x[first], first) * fenced(x[second], second)
                continue
            z = whole(x[first], first) - knot
            if shape == _STEP:
                z = z > 1e-9
            elif shape == _LOG:
                z = np.arcsinh(z / self.unit[rows, None])
            elif shape != _PLAIN:
                z = np.maximum(z if shape == _ABOVE else -z, 0)
            built[rows] = z
        return built


def select(candidates: np.ndarray, bars: np.ndarray, given: np.ndarray, y: np.ndarray, train: np.ndarray) -> np.ndarray:
    """Select forward in each fold, given some features, while a candidate passes its bar.

    Parameters
    ----------
    candidates : (candidates, patients), standardised
    given : (features, patients), with the intercept
    y : (targets, patients)

    Returns
    -------
    (targets, folds, steps) of int
        Positions of the candidates, and -1 once a search has stopped.
    """
    weight = train.astype(float)
    masked = given * weight[:, None]
    # The small ridge covers a level that a fold lacks.
    root = np.linalg.cholesky(masked @ given.T + 1e-7 * np.eye(len(given)))
    bases = np.linalg.inv(root) @ masked
    unexplained = weight @ (candidates**2).T - sum((basis @ candidates.T) ** 2 for basis in bases.transpose(1, 0, 2))
    by_target = [_search(candidates, bars, bases, unexplained, weight, target) for target in y]
    steps = max(len(chosen) for chosen in by_target)
    padded = [chosen + [np.full(len(train), -1)] * (steps - len(chosen)) for chosen in by_target]
    return np.array(padded, dtype=int).reshape(len(y), steps, len(train)).transpose(0, 2, 1)


def _search(
    candidates: np.ndarray,
    bars: np.ndarray,
    bases: np.ndarray,
    unexplained: np.ndarray,
    weight: np.ndarray,
    y: np.ndarray,
) -> list[np.ndarray]:
    def without_bases(rows: np.ndarray) -> np.ndarray:
        return rows - ((bases @ rows[..., None]).transpose(0, 2, 1) @ bases)[:, 0]

    folds, count = np.arange(len(weight)), weight.sum(axis=1)
    residual = without_bases(weight * (y - y.mean()) / (y.std() or 1.0))
    leverage = (bases**2).sum(axis=1)
    searching, chosen = np.ones(len(weight), dtype=bool), []
    for _ in range(_MOST_SELECTED if len(candidates) else 0):
        noise = (residual**2).sum(axis=1) / np.maximum(count - bases.shape[1], 1) + 1e-9
        usable = unexplained > 1e-4 * count[:, None]
        evidence = (residual @ candidates.T) ** 2 / np.where(usable, unexplained, np.inf) / noise[:, None]
        # Rounding lets the first of two equivalent candidates win, whatever the last digits say.
        best = np.round(evidence - bars, 5).argmax(axis=1)
        direction = without_bases(weight * candidates[best])
        direction /= np.linalg.norm(direction, axis=1, keepdims=True) + 1e-30
        slope = (residual * direction).sum(axis=1, keepdims=True)
        residual, leverage = residual - slope * direction, leverage + direction**2
        # The squared t statistic with HC3 errors too, which a few extreme patients cannot carry alone.
        variance = ((direction * residual / np.maximum(1 - leverage, 1e-3)) ** 2).sum(axis=1)
        searching &= (evidence[folds, best] > bars[best]) & (slope[:, 0] ** 2 > bars[best] / 2 * variance)
        if not searching.any():
            break
        chosen.append(np.where(searching, best, -1))
        unexplained = unexplained - (direction @ candidates.T) ** 2
        bases = np.concatenate([bases, direction[:, None]], axis=1)
    return chosen
