"""Estimates that carry their errors through arithmetic, by the delta method. They hold no patient."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ssdtr.display.inference import critical_value, p_values
from ssdtr.errors import EstimationError, check_choice

_DIFFERENCE_COLUMNS = ("difference", "difference_se", "difference_lower", "difference_upper", "pvalue")


@dataclass(frozen=True, eq=False)
class Quantity:
    """A smooth function of some estimates whose joint `covariance` is known, with its `slopes` in them.

    `df` is that of its t distribution, or None for the normal.
    """

    estimate: float
    slopes: np.ndarray
    covariance: np.ndarray
    df: int | None = None

    @classmethod
    def jointly(cls, estimates: Sequence[float], covariance: np.ndarray, df: int | None = None) -> list[Quantity]:
        return [cls(float(x), unit, covariance, df) for x, unit in zip(estimates, np.eye(len(covariance)), strict=True)]

    @property
    def se(self) -> float:
        return math.sqrt(max(self.slopes @ self.covariance @ self.slopes, 0))

    def _moved(self, estimate: float, slopes: np.ndarray) -> Quantity:
        return replace(self, estimate=estimate, slopes=slopes)

    def __add__(self, other: Quantity) -> Quantity:
        total = self._moved(self.estimate + other.estimate, self.slopes + other.slopes)
        # Two regimes that treat everyone alike differ by rounding alone, which must not be tested.
        return total * 0.0 if total.se < 1e-6 * math.hypot(self.se, other.se) else total

    def __sub__(self, other: Quantity) -> Quantity:
        return self + other * -1.0

    def __mul__(self, other: Quantity | float) -> Quantity:
        if not isinstance(other, Quantity):
            return self._moved(self.estimate * other + 0.0, self.slopes * other)
        return self._moved(self.estimate * other.estimate, self.slopes * other.estimate + other.slopes * self.estimate)

    def __pow__(self, power: float) -> Quantity:
        return self._moved(self.estimate**power, self.slopes * power * self.estimate ** (power - 1))

    def log(self) -> Quantity:
        return self._moved(math.log(self.estimate), self.slopes / self.estimate)

    def limits(self, alpha: float) -> tuple[float, float]:
        margin = critical_value(alpha, self.df) * self.se
        return self.estimate - margin, self.estimate + margin

    def interval(self, alpha: float) -> dict[str, float]:
        return dict(
            zip(("estimate", "se", "lower", "upper"), (self.estimate, self.se, *self.limits(alpha)), strict=True)
        )

    def test(self, alpha: float) -> dict[str, float]:
        """Return the interval, and the p value of 0."""
        return {**self.interval(alpha), "pvalue": float(p_values(self.estimate, self.se, self.df))}


def covariance_of(quantities: Sequence[Quantity]) -> np.ndarray:
    slopes = np.stack([quantity.slopes for quantity in quantities])
    return slopes @ quantities[0].covariance @ slopes.T


def table_row(values: Mapping[str, Quantity], name: str, reference: str | None, alpha: float) -> dict[str, float]:
    """Return a value's interval, and then its difference from the reference, if there is one."""
    gap = {} if reference is None else (values[name] - values[reference]).test(alpha)
    return values[name].interval(alpha) | dict(zip(_DIFFERENCE_COLUMNS, gap.values(), strict=False))


@dataclass(frozen=True)
class Contrasts:
    """The values of some regimes by name, and the level of their intervals."""

    values: Mapping[str, Quantity]
    alpha: float

    @classmethod
    def from_numbers(cls, names: Sequence[str], estimates: Any, covariance: Any, df: int | None, alpha: float) -> Self:
        return cls(dict(zip(names, Quantity.jointly(estimates, np.atleast_2d(covariance), df), strict=True)), alpha)

    def numbers(self) -> dict[str, Any]:
        """Return the arguments of `from_numbers`."""
        values = list(self.values.values())
        estimates, covariance = np.array([value.estimate for value in values]), covariance_of(values)
        numbers = {"names": list(self.values), "estimates": estimates, "covariance": covariance}
        return {**numbers, "df": values[0].df, "alpha": self.alpha}

    def table(self, names: Sequence[str], reference: str) -> pd.DataFrame:
        rows = [table_row(self.values, name, reference, self.alpha) for name in names]
        return pd.DataFrame(rows, pd.Index(names, name="regime"))

    def __getitem__(self, name: str) -> Quantity:
        check_choice("regime", name, list(self.values))
        return self.values[name]

    def difference(self, first: str, second: str) -> pd.Series:
        return pd.Series((self[first] - self[second]).test(self.alpha), name=f"{first} - {second}")

    def ratio(self, first: str, second: str) -> pd.Series:
        for name in (first, second):
            if not self[name].estimate > 0:
                raise EstimationError(
                    f"A ratio needs two positive values, and that of {name!r} is estimated as "
                    f"{self[name].estimate:.3g}. Use difference()."
                )
        on_log_scale = pd.Series((self[first].log() - self[second].log()).test(self.alpha), name=f"{first} / {second}")
        ratio = np.exp(on_log_scale.clip(upper=700))
        ratio["se"], ratio["pvalue"] = ratio["estimate"] * on_log_scale["se"], on_log_scale["pvalue"]
        return ratio
