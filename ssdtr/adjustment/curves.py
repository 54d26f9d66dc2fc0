"""Find the curves and products of confounders that a regression's residuals ask for."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc
from sklearn.preprocessing import SplineTransformer

# A needless term costs little, and held-out loss has the last word, so the tests are lenient.
_LEVEL = 0.2
_BINS = 8
_MOST_CURVES, _MOST_PRODUCTS, _MOST_FACTORS = 12, 8, 160


def _factors(x: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Factor j is column j, and factor p + j is that column squashed, which is nearly a step at its mean."""
    factors, squashed = x[:, chosen % x.shape[1]], chosen >= x.shape[1]
    factors[:, squashed] = np.tanh(2 * factors[:, squashed])
    return factors


def _multiplier(x: np.ndarray, factor: int | None) -> np.ndarray:
    return np.ones((len(x), 1)) if factor is None else _factors(x, np.array([factor]))


@dataclass(frozen=True)
class Curves:
    """Splines in some standardised columns, products of pairs of `_factors`, and steps.

    A step is a column and a cut, with a factor that it multiplies, or None.
    """

    splines: tuple[tuple[int, SplineTransformer], ...] = ()
    pairs: tuple[tuple[int, int], ...] = ()
    steps: tuple[tuple[int, float, int | None], ...] = ()

    def __len__(self) -> int:
        return len(self.splines) + len(self.pairs)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        first, second = np.array(self.pairs, dtype=int).reshape(-1, 2).T
        splines = (spline.transform(x[:, [column]]) for column, spline in self.splines)
        steps = ((x[:, [column]] > cut) * _multiplier(x, factor) for column, cut, factor in self.steps)
        return np.hstack([_factors(x, first) * _factors(x, second), *splines, *steps])


class CurveSearch:
    """Score tests of every curve and product, with robust variances.

    Attributes
    ----------
    evidence : (columns,)
        The strongest evidence so far that each column matters in a way that is not straight, as −log p.
    """

    def __init__(self, x: np.ndarray) -> None:
        self.x, self.evidence = x, np.zeros(x.shape[1])
        edges = np.quantile(x[:: len(x) // 1000 + 1], np.arange(1, _BINS) / _BINS, axis=0, method="lower")
        numbers = [column for column in range(x.shape[1]) if len(np.unique(x[:, column])) > 2]
        self.bins = {column: np.searchsorted(np.unique(edges[:, column]), x[:, column]) for column in numbers}
        commonest = np.argsort(-x.var(axis=0).round(9), kind="stable")
        self.offered = np.append(commonest, x.shape[1] + np.array(numbers, dtype=int))[:_MOST_FACTORS]
        self.factors = _factors(x, self.offered).astype(np.float32)

    def extended(self, curves: Curves, residuals: np.ndarray) -> Curves:
        """Add the terms that pass their tests. `residuals` is (patients, targets)."""
        by_curve = {column: _binned_test(bins, residuals) for column, bins in self.bins.items()}
        pairs = list(curves.pairs)
        by_pair = self._product_tests(residuals)
        for factor, pvalue in zip(self.offered, by_pair.min(axis=0), strict=True):
            self._note(factor % self.x.shape[1], pvalue * len(self.offered))
        for at in np.flatnonzero(np.isin(self.offered, list(by_curve))):
            by_curve[self.offered[at]] = min(by_curve[self.offered[at]], by_pair[at, at])
        columns = self.offered % self.x.shape[1]
        by_pair[columns[:, None] >= columns] = 1.0
        for place in np.argsort(by_pair, axis=None, kind="stable")[:_MOST_PRODUCTS]:
            if by_pair.flat[place] < _LEVEL / by_pair.size:
                first, second = self.offered[list(divmod(place, len(by_pair)))]
                pairs.append((int(first), int(second)))
        splines = dict(curves.splines)
        for column in sorted(by_curve, key=by_curve.__getitem__)[:_MOST_CURVES]:
            self._note(column, by_curve[column])
            if by_curve[column] < _LEVEL / 2 / len(by_curve) and column not in splines:
                splines[column] = _spline(self.x[:, column])
        # Guidelines have thresholds, which smooth terms fit poorly. So each new term brings its likeliest step.
        crossed = [(a % self.x.shape[1], b) for pair in pairs[len(curves.pairs) :] for a, b in (pair, pair[::-1])]
        candidates = dict.fromkeys([*((column, None) for column in list(splines)[len(curves.splines) :]), *crossed])
        steps = [(column, self._cut(column, by, residuals), by) for column, by in candidates if column in self.bins]
        return Curves(tuple(splines.items()), tuple(dict.fromkeys(pairs)), (*curves.steps, *steps))

    def _cut(self, column: int, factor: int | None, residuals: np.ndarray) -> float:
        """Return the cut across which the residuals, or their slope on a factor, differ most."""
        order = np.argsort(self.x[:, column], kind="stable")
        values, terms = self.x[order, column], (residuals * _multiplier(self.x, factor))[order]
        below = np.arange(1, len(order))
        gains = (np.cumsum(terms - terms.mean(axis=0), axis=0)[:-1] ** 2).sum(axis=1) / (
            below * below[::-1] + 20 * len(order)
        )
        best = int(np.argmax(gains * (np.diff(values) > 0)))
        return float(values[best : best + 2].mean())

    def _note(self, column: int, pvalue: float) -> None:
        self.evidence[column] = max(self.evidence[column], -np.log(pvalue + 1e-300))

    def _product_tests(self, residuals: np.ndarray) -> np.ndarray:
        factors, statistic = self.factors, np.zeros((len(self.offered),) * 2)
        for residual in (residuals / (residuals.std(axis=0) + 1e-300)).T.astype(np.float32):
            weighted = factors * residual[:, None]
            statistic += (weighted.T @ factors) ** 2 / ((weighted**2).T @ factors**2 + 1e-6)
        return chdtrc(residuals.shape[1], statistic)


def _binned_test(bins: np.ndarray, residuals: np.ndarray) -> float:
    sums, squares = (np.array([np.bincount(bins, column) for column in terms.T]) for terms in (residuals, residuals**2))
    return float(chdtrc(max(sums.size - len(sums), 1), (sums**2 / (squares + 1e-300)).sum()))


def _spline(values: np.ndarray) -> SplineTransformer:
    """Knots lie at quantiles, and there are more of them for more patients."""
    shares = np.linspace(0.01, 0.99, int(np.clip(1.7 * len(values) ** 0.2, 4, 10)))
    knots = np.unique(np.quantile(values, shares))
    knots = knots if len(knots) > 2 else np.linspace(values.min(), values.max(), 3)
    spline = SplineTransformer(degree=2, knots=knots[:, None], extrapolation="linear", include_bias=False)
    return spline.fit(knots[:, None])
