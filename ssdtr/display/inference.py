"""Wald inference on named estimates, under the names that statsmodels uses."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import patsy
from scipy import special

from ssdtr.errors import EstimationError, InputError, listing

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults


def critical_value(alpha: float, df: int | None) -> float:
    """Return the normal quantile, or with clusters the t quantile, for a two-sided interval."""
    if isinstance(alpha, bool) or not isinstance(alpha, float | np.floating) or not 0 < alpha < 1:
        raise InputError(f"alpha must be between 0 and 1, such as 0.05 for 95% intervals, not {alpha!r}.")
    return float(special.ndtri(1 - alpha / 2) if df is None else special.stdtrit(df, 1 - alpha / 2))


def p_values(estimates: Any, errors: Any, df: int | None) -> np.ndarray:
    with np.errstate(all="ignore"):
        tail = -np.abs(np.asarray(estimates, dtype=float) / np.asarray(errors, dtype=float))
    return 2 * (special.ndtr(tail) if df is None else special.stdtr(df, tail))


class Inference:
    """Estimates with their joint covariance. Tests are z tests, or with clusters t tests."""

    def __init__(
        self, index: pd.Index, values: np.ndarray, root: np.ndarray, df: int | None, testable: np.ndarray
    ) -> None:
        self._testable = testable
        self._index, self._values, self._root, self._df = index, values, root, df

    def _series(self, values: np.ndarray) -> pd.Series:
        return pd.Series(values, index=self._index, copy=True)

    @property
    def params(self) -> pd.Series:
        """The coefficients."""
        return self._series(self._values)

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._series(np.linalg.norm(self._root, axis=1))

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients over their standard errors."""
        return self._testable * self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p values."""
        return self._series(p_values(self._testable * self._values, self.bse, self._df))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence intervals.

        Parameters
        ----------
        alpha : float
            One minus the level.

        Returns
        -------
        DataFrame
            The lower limits in column 0 and the upper in column 1.
        """
        margin = critical_value(alpha, self._df) * np.linalg.norm(self._root, axis=1)
        return pd.DataFrame(np.column_stack([self._values - margin, self._values + margin]), index=self._index)

    def cov_params(self) -> pd.DataFrame:
        """Return the coefficients' covariance matrix."""
        return pd.DataFrame(self._root @ self._root.T, index=self._index, columns=self._index)

    def _names(self) -> list[str]:
        return [name if isinstance(name, str) else f"stage{name[0]}.{name[1]}" for name in self._index]

    def _constraint(self, r_matrix: Any) -> tuple[np.ndarray, np.ndarray]:
        try:
            constraint = patsy.DesignInfo(self._names()).linear_constraint(r_matrix)
        except (patsy.PatsyError, ValueError, TypeError) as error:
            problem = getattr(error, "message", error)
            raise InputError(
                f"Cannot read {r_matrix!r}: {problem}. The names are {listing(self._names(), 40)}."
            ) from None
        if not constraint.coefs.any(axis=1).all():
            raise InputError(f"In {r_matrix!r}, a constraint holds no coefficient.")
        return constraint.coefs, constraint.constants[:, 0]

    def t_test(self, r_matrix: Any) -> ContrastResults:
        """Test linear hypotheses one by one.

        Parameters
        ----------
        r_matrix : str, array or tuple
            Constraints as in statsmodels, such as ``"A2 + O2:A2 = 0"``. On a whole fit, names carry
            their stage: ``"stage1.A1 = stage2.A2"``.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        from statsmodels.stats.contrast import ContrastResults

        weights, constants = self._constraint(r_matrix)
        effect, sd = weights @ self._values, np.linalg.norm(weights @ self._root, axis=1)
        statistic = (effect - constants) / sd
        if self._df is None:
            return ContrastResults(effect=effect, statistic=statistic, sd=sd, df_denom=None, distribution="norm")
        return ContrastResults(effect=effect, t=statistic, sd=sd, df_denom=self._df)

    def wald_test(self, r_matrix: Any, scalar: bool = True) -> ContrastResults:
        """Test linear hypotheses jointly: by chi-square, or with clusters by F.

        Parameters
        ----------
        r_matrix : str, array or tuple
            As in `t_test`, such as ``"A2 = 0, O2:A2 = 0"``.
        scalar : bool
            Whether the statistic is a number or, as statsmodels once gave it, a 1 × 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        from statsmodels.stats.contrast import ContrastResults

        weights, constants = self._constraint(r_matrix)
        root, gaps = weights @ self._root, weights @ self._values - constants
        scale = np.linalg.norm(root, axis=1)
        standard, _, n_independent, _ = np.linalg.lstsq(root / scale[:, None], gaps / scale, rcond=1e-7)
        rank = int(n_independent)
        if rank < np.linalg.matrix_rank(np.column_stack([weights, constants])):
            raise EstimationError("These constraints contradict each other, or are more than the clusters can test.")
        statistic = float(standard @ standard) if scalar else np.array([[standard @ standard]])
        if self._df is None:
            return ContrastResults(
                chi2=statistic, statistic=statistic, df_denom=rank, distribution="chi2", distargs=(rank,)
            )
        return ContrastResults(F=statistic / rank, df_denom=self._df, df_num=rank)


def interval_names(alpha: float) -> tuple[str, str]:
    critical_value(alpha, None)  # Refuses what is no level.
    return f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"
