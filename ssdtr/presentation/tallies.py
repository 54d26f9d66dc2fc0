"""Sums of a column by group of patients. They add up over a file's pieces, in bounded memory."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ssdtr.formula.columns import Coded, Column, is_blank

# Past this many distinct numbers, each keeps this many bits of its distance from the centre.
_MOST_VALUES, _BITS = 100_000, 11
# Half a weight that falls this near the gap between two values is taken to fall in it.
_TIED = 1e-12


@dataclass(frozen=True)
class Tally:
    """One column, by group. Each of the first four has the count of patients, and then their weight: (2, groups).

    Attributes
    ----------
    known, blank, ones, zeros
    moments : (3, groups)
        The weighted sums of a number's distance from the `centre` and of its square, and the squared weights' sum.
    by_value : DataFrame
        The counts and then the weights of each label or number, if they were asked for.
    """

    known: np.ndarray
    blank: np.ndarray
    ones: np.ndarray
    zeros: np.ndarray
    moments: np.ndarray
    centre: float
    by_value: pd.DataFrame

    @classmethod
    def of(cls, column: Column, weights: np.ndarray, centre: float, by_value: bool) -> Tally:
        """`weights` is (groups, patients), with 0 for those outside a group."""
        blank, both = is_blank(column), np.stack([weights > 0, weights])
        x = np.full(len(blank), np.nan) if isinstance(column, Coded) else column
        distance = np.nan_to_num(x - centre)
        moments = np.stack([weights @ distance, weights @ distance**2, weights**2 @ ~blank])
        rows = ~blank & weights.any(axis=0) & by_value
        values = np.array(column.levels, dtype=object)[column.codes[rows]] if isinstance(column, Coded) else x[rows]
        sums = pd.DataFrame(np.concatenate(both)[:, rows].T).groupby(values, sort=False).sum()
        return cls(both @ ~blank, both @ blank, both @ (x == 1), both @ (x == 0), moments, centre, sums)

    def __add__(self, other: Tally) -> Tally:
        by_value = pd.concat([table for table in (self.by_value, other.by_value) if len(table)] or [self.by_value])
        if len(by_value) > _MOST_VALUES and by_value.index.dtype == float:
            fraction, exponent = np.frexp(by_value.index.to_numpy() - self.centre)
            by_value.index = pd.Index(self.centre + np.ldexp(np.round(fraction * 2**_BITS), exponent - _BITS))
        sums = {
            name: getattr(self, name) + getattr(other, name) for name in ("known", "blank", "ones", "zeros", "moments")
        }
        return replace(self, **sums, by_value=by_value.groupby(level=0, sort=False).sum())

    @property
    def is_flag(self) -> bool:
        return bool(self.known[0, 0]) and self.ones[0, 0] + self.zeros[0, 0] == self.known[0, 0]

    def mean_and_sd(self) -> tuple[np.ndarray, np.ndarray]:
        weight, (total, squares, squared_weights) = self.known[1], self.moments
        variance = np.maximum(squares - total**2 / weight, 0) / (weight - squared_weights / weight)
        return self.centre + total / weight, np.where(self.known[0] > 1, np.sqrt(variance), np.nan)

    def quartiles(self) -> np.ndarray:
        """Return (3, groups). They invert the weighted distribution, and average at a step: R's type 2."""
        ordered = self.by_value.sort_index()
        values, quartiles = ordered.index.to_numpy(dtype=float), np.full((3, self.known.shape[1]), np.nan)
        for group, weights in enumerate(ordered.to_numpy().T[self.known.shape[1] :]):
            if weights.any():
                marks = np.add.outer([0.25, 0.5, 0.75], [-_TIED, _TIED]) * weights.sum()
                quartiles[:, group] = values[np.searchsorted(weights.cumsum(), marks)].mean(axis=1)
        return quartiles
