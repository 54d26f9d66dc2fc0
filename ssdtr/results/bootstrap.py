"""Bootstrap intervals for the coefficients, with the adaptive m-out-of-n version."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ssdtr.display.inference import critical_value, interval_names
from ssdtr.display.printable import Tabular
from ssdtr.errors import EstimationError, EstimationWarning, InputError, check_choice, check_count, warn
from ssdtr.fitting.analysis import Analysis
from ssdtr.fitting.bootstrap import resample_coefficients
from ssdtr.record.record import Record

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

# The level of the test for no effect, and how fast m falls as more patients fail it.
_PRETEST_LEVEL = 0.001
_CAUTION = 0.1


class Bootstrap(Tabular):
    """Coefficients from resampled patients.

    Attributes
    ----------
    params, bse : Series
        The fit's coefficients, and the standard deviation of the resampled ones.
    draws : DataFrame
        A row for each resample that had a solution.
    m : int
        The labelled patients, or clusters, in each resample. The adaptive version keeps the last
        stage, which is regular, at full size.
    n_failed : int
        Resamples without a solution.
    table : DataFrame
        `coef`, `se`, and the 95% limits `lower` and `upper`.
    """

    def __init__(self, params: pd.Series, draws: np.ndarray, m: int, n: int) -> None:
        solved = ~np.isnan(draws).any(axis=1)
        self.params, self.m, self.n_failed, self._n = params, m, int((~solved).sum()), n
        self.draws = pd.DataFrame(draws[solved], columns=params.index)
        self.bse = self.draws.std()
        limits = self.conf_int()
        self.table = pd.DataFrame({"coef": params, "se": self.bse, "lower": limits[0], "upper": limits[1]})

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return centred percentile intervals at level 1 − `alpha`, in columns 0 and 1."""
        critical_value(alpha, None)
        quantiles = np.quantile(self.draws, [1 - alpha / 2, alpha / 2], axis=0, method="weibull")
        return pd.DataFrame((2 * self.params.to_numpy() - quantiles).T, index=self.params.index)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a statsmodels summary, with intervals at level 1 − `alpha`."""
        from ssdtr.display.tables import TextSummary, facts_table, frame_table

        facts = {
            "Resamples": len(self.draws),
            "Without a solution": self.n_failed,
            "Resample size": f"{self.m} of {self._n}",
        }
        shown = pd.concat([self.params, self.bse, self.conf_int(alpha)], axis=1)
        shown.columns = ["coef", "std err", *interval_names(alpha)]
        tables = [frame_table(f"Stage {number}", shown.loc[number]) for number in shown.index.unique("stage")]
        return TextSummary([facts_table("Bootstrap", facts), *tables])


def run_bootstrap(
    record: Record, analysis: Analysis, replications: int, m: int | str | None, seed: int, n_jobs: int | None
) -> Bootstrap:
    replications, seed = check_count("replications", replications, 20), check_count("seed", seed, 0)
    n = analysis.cohort.n_groups
    size = _resample_size(record, analysis, m)
    draws = resample_coefficients(analysis, size, replications, seed, n_jobs)
    if m == "adaptive" and size < n:
        last = analysis.term_slices[-1]
        draws[:, last] = resample_coefficients(analysis, n, replications, seed, n_jobs)[:, last]
    failed = int(np.isnan(draws).any(axis=1).sum())
    if failed:
        problem = (
            f"{failed:,} of {replications:,} resamples had no solution, most likely for lack of a rare level or arm."
        )
        if failed > replications / 2:
            raise EstimationError(f"{problem} Merge rare levels, or use fewer terms.")
        warn(f"{problem} They are left out; if they are many, the intervals are too narrow.", EstimationWarning)
    return Bootstrap(pd.Series(analysis.coefficients.values, record.index, copy=True), draws, size, n)


def _resample_size(record: Record, analysis: Analysis, m: int | str | None) -> int:
    n = analysis.cohort.n_groups
    if m is None:
        return n
    if not isinstance(m, str):
        if check_count("m", m, 2) > n:
            raise InputError(f"m={m} is more than the {n} labelled patients or clusters.")
        return int(m)
    check_choice("m", m, ["adaptive"])
    # Chakraborty, Laber and Zhao's rule: m falls from n to n^(1 / (1 + caution)) as effects vanish.
    bar = critical_value(_PRETEST_LEVEL, record.facts.df)
    unclear = [np.mean(stage.rule.advantage_z(analysis.cohort.labeled) < bar) for stage in record.stages[1:]]
    return min(n, math.ceil(n ** ((1 + _CAUTION * (1 - max(unclear, default=0))) / (1 + _CAUTION))))
