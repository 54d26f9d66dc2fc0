"""Weighted measures of how well one column stands for another, each with its interval."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Measure(NamedTuple):
    estimate: float
    se: float
    lower: float
    upper: float
    patients: int


@dataclass(frozen=True)
class Charts:
    """Reviewed patients, with for how many each stands. `units` are their clusters, or else their own places."""

    surrogate: np.ndarray
    reviewed: np.ndarray
    weight: np.ndarray
    units: np.ndarray
    critical: float

    def among(self, rows: np.ndarray) -> Charts:
        return Charts(self.surrogate[rows], self.reviewed[rows], self.weight[rows], self.units[rows], self.critical)

    def share(self, flagged: np.ndarray, among: np.ndarray, of_flag: bool) -> Measure:
        """Return the share of some patients who are `flagged`, with Wilson's interval. `of_flag` if by the surrogate.

        Unequal weights and clusters reduce the number of patients in the interval, as in Korn and Graubard's. That
        number allows for half a patient more of either kind: a review of mostly flagged charts may find no missed
        case, though each would stand for very many.
        """
        charts, hits = self.among(among), flagged[among]
        if not len(hits):
            return charts._undefined()
        share, weight = charts._mean(hits), charts.weight
        variance = charts._variance(hits - share)
        independent = ((weight * (hits - share)) ** 2).sum() / weight.sum() ** 2
        alike = [self.weight[kind] if of_flag and kind.any() else weight for kind in (flagged, ~flagged)]
        padded, hits = np.append(weight, [kind.mean() for kind in alike]), np.append(hits, [True, False])
        counted = padded * np.append(np.ones(len(weight)), [0.5, 0.5])
        centre = counted @ hits / counted.sum()
        size = centre * (1 - centre) * counted.sum() ** 2 / (counted * padded @ (hits - centre) ** 2)
        size *= len(weight) / (len(weight) + 1) / (max(variance / independent, 1) if independent else 1)
        return charts._wilson(share, variance, size)

    def area_under_curve(self) -> Measure:
        """Return the chance that a case has a higher surrogate than a non-case, with DeLong's variance."""
        is_case, ranks = self.reviewed == 1, np.unique(self.surrogate, return_inverse=True)[1]
        if is_case.all() or not is_case.any():
            return self._undefined()
        cases, others = (np.bincount(ranks, self.weight * kind / (self.weight @ kind)) for kind in (is_case, ~is_case))
        placement = np.where(is_case, (others.cumsum() - others / 2)[ranks], 1 - (cases.cumsum() - cases / 2)[ranks])
        area, prevalence = float(np.average(placement, weights=self.weight * is_case)), self._mean(is_case)
        variance = self._variance((placement - area) / np.where(is_case, prevalence, 1 - prevalence))
        fewer = min(is_case.sum(), (~is_case).sum())
        return self._wilson(area, variance, area * (1 - area) / variance if variance > 1e-20 else fewer)

    def correlation(self) -> Measure:
        """Return Pearson's correlation. Its interval is on Fisher's scale, and assumes no normal distribution."""
        if len(self.weight) < 4 or not np.ptp(self.surrogate) or not np.ptp(self.reviewed):
            return self._undefined()
        x, y = (column - self._mean(column) for column in (self.surrogate, self.reviewed))
        x, y = x / np.sqrt(self._mean(x**2)), y / np.sqrt(self._mean(y**2))
        r = float(np.clip(self._mean(x * y), -1, 1))
        se = np.sqrt(self._variance(x * y - r * (x**2 + y**2) / 2) * len(x) / (len(x) - 3))
        margin = np.tanh(self.critical * se / max(1 - r**2, 1e-12))
        return Measure(r, se, (r - margin) / (1 - r * margin), (r + margin) / (1 + r * margin), len(x))

    def bias(self) -> Measure:
        """Return the mean of the surrogate less the reviewed value."""
        if (size := len(self.weight)) < 2:
            return self._undefined()
        mean = self._mean(errors := self.surrogate - self.reviewed)
        se = np.sqrt(self._variance(errors - mean) * size / (size - 1))
        return Measure(mean, se, mean - self.critical * se, mean + self.critical * se, size)

    def _mean(self, values: np.ndarray) -> float:
        return float(np.average(values, weights=self.weight))

    def _variance(self, influence: np.ndarray) -> float:
        sums = np.bincount(self.units, self.weight * influence) / self.weight.sum()
        return float(sums @ sums)

    def _wilson(self, share: float, variance: float, size: float) -> Measure:
        pull = self.critical**2 / size
        centre, margin = share + pull / 2, np.sqrt(pull * max(share * (1 - share), 0) + pull**2 / 4)
        lower, upper = np.clip([(centre - margin) / (1 + pull), (centre + margin) / (1 + pull)], 0, 1)
        return Measure(share, np.sqrt(variance), min(lower, share), max(upper, share), len(self.weight))

    def _undefined(self) -> Measure:
        return Measure(np.nan, np.nan, np.nan, np.nan, len(self.weight))
