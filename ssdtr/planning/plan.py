"""What a pilot fit says about further chart review, with a range beside each number."""

from __future__ import annotations

import math
from bisect import bisect_left
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ssdtr.checks.measures import has_surrogates
from ssdtr.display.inference import critical_value
from ssdtr.display.printable import Tabular
from ssdtr.errors import InputError, check_count, is_real, suggest
from ssdtr.fitting.analysis import Analysis
from ssdtr.parallel import one_blas_thread
from ssdtr.planning.precision import always_zero
from ssdtr.planning.projection import project
from ssdtr.record.record import Record

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

_VALUE = ("value", "")
_RANGE = (0.1, 0.9)


def estimate_index(record: Record) -> pd.MultiIndex:
    """Return the index of the coefficients, followed by the value."""
    return pd.MultiIndex.from_tuples([*record.index, _VALUE], names=record.index.names)


def find_target(index: pd.MultiIndex, target: Any, words: str = '"value"') -> int:
    """Return the position of the value, or of a (stage, term)."""
    key = _VALUE if isinstance(target, str) and target == "value" else target
    key, known = tuple(key) if isinstance(key, list) else key, index.tolist()
    if key not in known:
        raise InputError(f"target must be {words} or (stage, term), not {target!r}.{suggest(target, known[:-1])}")
    return int(known.index(key))


def _with_range(draws: np.ndarray) -> np.ndarray:
    """Turn (..., 1 + draws) into (3, ...): the estimate, and the lower and upper limits, which hold it."""
    estimate, (lower, upper) = draws[..., 0], np.quantile(draws[..., 1:], _RANGE, axis=-1)
    return np.stack([estimate, np.minimum(lower, estimate), np.maximum(upper, estimate)])


class Reviews(int):
    """A number of reviews. It is an int, which also carries its 80% range.

    Attributes
    ----------
    lower : int
    upper : int or float
        Infinite if even a review of the whole cohort may fall short.
    """

    lower: int
    upper: float

    def __repr__(self) -> str:
        upper = "more than the cohort holds" if math.isinf(self.upper) else f"{self.upper:,}"
        return f"{self:,} reviews (80% range {self.lower:,} to {upper})"

    def __str__(self) -> str:
        return str(int(self))


class Plan(Tabular):
    """What a pilot fit says about further chart review.

    Projections keep the pilot's imputer and its design of review. Each range is meant to hold the
    truth in 80% of pilots.

    Attributes
    ----------
    table : DataFrame
        For each coefficient and the value: the pilot's `se`, the `supervised_se`, the
        `equivalent_charts` that a supervised fit would need to match the pilot, and `charts_saved`.
        Then each one's range, such as `se_lower` and `se_upper`.
    charts_saved : float
        The median of that column over the coefficients: what the unreviewed patients are worth, in reviews.
    charts_saved_range : tuple of float
    """

    def __init__(self, record: Record, analysis: Analysis) -> None:
        if analysis.options.cov_type.infinite_unlabeled:
            raise InputError(
                'Planning needs the part of each variance that the unlabelled patients bring, and cov_type="paper" '
                "leaves it out. Fit with the default cov_type."
            )
        self._facts = facts = record.facts
        self._n, self._m = facts.n_labeled, facts.n_labeled + facts.n_unlabeled
        self._reviewable_share = 1 - analysis.cohort.n_settled / self._m
        self._uses_surrogates = any(has_surrogates(analysis.cohort))
        with one_blas_thread():
            self._projection = projection = project(analysis)
        variance = projection.variances(1, 1)
        with np.errstate(invalid="ignore"):
            equivalent = self._n * projection.supervised / variance
        equivalent[always_zero(analysis)] = np.nan
        draws = {
            "se": np.sqrt(variance),
            "supervised_se": np.sqrt(projection.supervised),
            "equivalent_charts": equivalent,
            "charts_saved": equivalent - self._n,
        }
        ranges = {name: _with_range(drawn) for name, drawn in draws.items()}
        columns = {name: estimate for name, (estimate, _, _) in ranges.items()}
        for name, (_, lower, upper) in ranges.items():
            columns |= {f"{name}_lower": lower, f"{name}_upper": upper}
        self.table = pd.DataFrame(columns, estimate_index(record))
        saved, lower, upper = _with_range(np.nanmedian(draws["charts_saved"][:-1], axis=0)).tolist()
        self.charts_saved, self.charts_saved_range = saved, (lower, upper)

    def _growth(self, n: int, m: int) -> tuple[float, float]:
        """Return the reviews, and the patients over whom imputations are averaged, as multiples of the pilot's."""
        if self._facts.method == "refit" and n < m:
            return n / self._n, (m - n) / (self._m - self._n)
        return n / self._n, m / (self._facts.n_unlabeled if self._facts.method == "refit" else self._m)

    def standard_error_ranges(self, n_labeled: int | None = None, n_unlabeled: int | None = None) -> pd.DataFrame:
        """Project the standard error of every coefficient and of the value, with its 80% range.

        Parameters
        ----------
        n_labeled : int, optional
            The reviews in all, the pilot's included.
        n_unlabeled : int, optional
            The patients who stay unreviewed. By default the reviews are drawn from the pilot's cohort.
            With clusters, a larger cohort means more clusters of the same sizes.

        Returns
        -------
        DataFrame
            `se`, `lower` and `upper`, by stage and term, and last for ``"value"``.
        """
        n = self._n if n_labeled is None else check_count("n_labeled", n_labeled, 1)
        m = max(self._m, n) if n_unlabeled is None else n + check_count("n_unlabeled", n_unlabeled, 0)
        errors = _with_range(np.sqrt(self._projection.variances(*self._growth(n, m))))
        return pd.DataFrame(errors.T, self.table.index, ["se", "lower", "upper"])

    def standard_errors(self, n_labeled: int | None = None, n_unlabeled: int | None = None) -> pd.Series:
        """Return the column `se` of `standard_error_ranges`, which takes the same arguments."""
        return self.standard_error_ranges(n_labeled, n_unlabeled)["se"]

    def reviews_needed(
        self, target: Any, width: float, *, n_patients: int | None = None, alpha: float = 0.05
    ) -> Reviews:
        """Return the reviews, the pilot's included, that give a confidence interval this wide.

        Parameters
        ----------
        target : "value" or (stage, term)
        width : float
            From the lower limit to the upper.
        n_patients : int, optional
            The whole cohort, reviewed or not; by default the pilot's.
        alpha : float
            One minus the interval's level.

        Returns
        -------
        Reviews
            An int, with its 80% range as `lower` and `upper`.
        """
        projection = self._projection.of(find_target(self.table.index, target))
        if not is_real(width) or width <= 0:
            raise InputError(f"width must be a number above 0, not {width!r}.")
        m = self._m if n_patients is None else check_count("n_patients", n_patients, 2)
        most = max(round(m * self._reviewable_share), 1)

        def widths(n: int) -> np.ndarray:
            errors = _with_range(np.sqrt(projection.variances(*self._growth(n, m))))
            return 2 * critical_value(alpha, self._degrees_of_freedom(n, m)) * errors

        def fewest(limit: int) -> float:
            # Under `refit` the width falls and then rises, as the unlabelled patients run out.
            grid = np.unique(np.geomspace(1, most, 200).round().astype(int)).tolist()
            enough = next((n for n in grid if widths(n)[limit] <= width), None)
            if enough is None:
                return math.inf
            return 1 + bisect_left(range(1, enough), True, key=lambda n: widths(n)[limit] <= width)

        needed, lower, upper = map(fewest, range(3))
        if math.isinf(needed):
            narrowest, low, high = widths(most)
            raise InputError(
                f"No review of {m:,} patients gives a width of {width:g}: the narrowest is {narrowest:.3g} (80% range "
                f"{low:.3g} to {high:.3g}). It takes a larger cohort; try n_patients=."
            )
        reviews = Reviews(needed)
        reviews.lower, reviews.upper = int(lower), upper
        return reviews

    def _degrees_of_freedom(self, n: int, m: int) -> int | None:
        if self._facts.df is None:
            return None
        growth = n / self._n if self._projection.whole_clusters else m / self._m
        return max(round((self._facts.df + 1) * growth) - 1, 1)

    def summary(self) -> Summary:
        """Return a statsmodels summary."""
        from ssdtr.display.tables import TextSummary, format_cell, frame_table

        def beside(name: str, show: Any) -> list[str]:
            rows = self.table[[name, f"{name}_lower", f"{name}_upper"]].to_numpy().tolist()
            return ["" if math.isnan(row[0]) else "{} ({} to {})".format(*map(show, row)) for row in rows]

        errors = {"this fit": beside("se", format_cell), "supervised": beside("supervised_se", format_cell)}
        charts = {name.replace("_", " "): beside(name, "{:z,.0f}".format) for name in self.table.columns[2:4]}
        helpers = "surrogates" if self._uses_surrogates else "unreviewed patients"
        tables = [frame_table("Standard errors", pd.DataFrame(errors, self.table.index))]
        notes = ["Each range in brackets holds the truth in about 80% of pilots."]
        if self._facts.method == "supervised":
            return TextSummary(
                [frame_table("Standard errors", pd.DataFrame(errors, self.table.index).iloc[:, :1])], notes
            )
        tables.append(frame_table(f"What the {helpers} are worth", pd.DataFrame(charts, self.table.index)))
        worth, lower, upper = (self._n + saved for saved in (self.charts_saved, *self.charts_saved_range))
        notes.append(
            f"With the {helpers}, {self._n:,} reviewed charts are worth about {worth:,.0f} ({lower:,.0f} to "
            f"{upper:,.0f}), by the median over the coefficients."
        )
        return TextSummary(tables, notes)
