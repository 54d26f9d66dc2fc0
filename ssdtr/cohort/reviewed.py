"""A column that only a chart review reveals, and the numbers by which an imputer knows it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ssdtr.errors import DataError, listing
from ssdtr.formula.columns import Coded, Column, Label, as_coded, is_blank, levels_in_use
from ssdtr.formula.functions import numbers


@dataclass(frozen=True)
class ReviewedColumn:
    """An outcome, or a column of ``reviewed=``.

    Attributes
    ----------
    stage : int
        The stage whose outcome it is, or the first that reads it.
    event : str, optional
        The column that is revealed together with a censored time.
    markers : tuple of str
        Those that are made from it, to say who was still at risk at a decision.
    """

    name: str
    stage: int
    event: str | None = None
    is_outcome: bool = True
    markers: tuple[str, ...] = ()

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.name,) if self.event is None else (*self.markers, self.name, self.event)


@dataclass(frozen=True)
class Coding:
    """A number is imputed as it is, two levels as an indicator of the second, and more as an indicator of each.

    `like` has no patients. It is a column of the table's own kind, with any value labels.
    """

    name: str
    levels: tuple[Label, ...] = ()
    like: Coded | None = None

    @classmethod
    def learn(cls, name: str, known: Column, is_category: bool) -> Coding:
        levels = levels_in_use(as_coded(known))
        if isinstance(known, Coded):
            return cls(name, levels, known[np.zeros(0, dtype=int)])
        return cls(name, levels if is_category or len(levels) <= 2 else ())

    @property
    def _indicated(self) -> range:
        return range(len(self.levels) == 2, len(self.levels))

    @property
    def names(self) -> list[str]:
        return [f"{self.name}[{level}]" for level in self.levels] if len(self.levels) > 2 else [self.name]

    def encode(self, column: Column, wanted: np.ndarray) -> np.ndarray:
        """Return (targets, patients), with NaN for a blank. The levels of those who are not `wanted` play no part."""
        if not self.levels:
            return numbers(column)[None]
        positions = as_coded(column).positions_in(self.levels)
        if (unseen := (positions < 0) & ~is_blank(column) & wanted).any():
            raise DataError(
                f"Only partly reviewed patients have {self.name} = {listing(levels_in_use(as_coded(column[unseen])))}. "
                "Finish their reviews, or merge rare levels."
            )
        return np.where(positions < 0, np.nan, positions == np.array(self._indicated)[:, None])

    def decode(self, targets: np.ndarray) -> Column:
        """Turn (targets, points, patients) into the column at each point."""
        if not self.levels:
            return targets[0]
        positions = np.where(np.isnan(targets[0]), -1, np.tensordot(self._indicated, targets, 1)).astype(np.intp)
        decoded = Coded(positions, self.levels)
        if self.like is None:
            return decoded.look_up(np.array(self.levels, dtype=float))
        return replace(self.like, codes=decoded.positions_in(self.like.levels))
