"""The survival curves of the regimes in a comparison."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ssdtr.display.inference import critical_value
from ssdtr.errors import InputError, check_choice
from ssdtr.evaluation.survival_plot import plot_survival
from ssdtr.evaluation.survival_values import stage_ends, survival_curves
from ssdtr.evaluation.values import Values
from ssdtr.fitting.analysis import Analysis
from ssdtr.record.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TIMES, _MOST_CURVES = 12, 5


def why_no_curves(record: Record) -> str | None:
    """Return what keeps a model from having survival curves, if anything."""
    timed = [stage.follow_up for stage in record.stages if "horizon" in stage.follow_up]
    if not timed:
        return 'Survival curves need a censored time as the outcome, as in "Surv(time, event) ~ ...".'
    if any(own.get("otherwise") for own in timed):
        return "With an otherwise= other than 0, it is not known when those who face no decision died."
    return None


class SurvivalCurves:
    """The methods of `Comparison` for a censored time."""

    _record: Record
    _analysis: Analysis
    _regimes: dict[str, Any]
    _values: Values
    _estimator: str
    _trim: float
    _cv: int | None
    _alpha: float

    def survival(self, regimes: Sequence[str] | None = None, times: Sequence[float] | None = None) -> pd.DataFrame:
        """Estimate the chance of surviving past some times under each regime, with pointwise intervals.

        Each time is a comparison of its own, with the rules that were learned for the fit's outcome. It has this
        comparison's estimator and folds. The estimates are not forced to fall, or to stay between 0 and 1.

        Parameters
        ----------
        regimes : list of str, optional
            Names in `table`. By default all; if they are more than five, only the best of the fixed regimes.
        times : list of float, optional
            From the first decision, up to the sum of the horizons; by default about twelve, evenly spaced.

        Returns
        -------
        DataFrame
            By (regime, time): `estimate`, `se`, `lower` and `upper`.
        """
        if obstacle := why_no_curves(self._record):
            raise InputError(obstacle)
        names, grid = self._curve_names(regimes), _grid(list(stage_ends(self._analysis.cohort.spec).values()), times)
        chosen = [self._regimes[name] for name in names]
        found = survival_curves(self._analysis, chosen, grid, self._estimator, self._trim, self._cv)
        (estimate, se), critical = found.reshape(2, -1), critical_value(self._alpha, self._record.facts.df)
        columns = {"estimate": estimate, "se": se, "lower": estimate - critical * se, "upper": estimate + critical * se}
        return pd.DataFrame(columns, pd.MultiIndex.from_product([names, grid], names=["regime", "time"]))

    def plot_survival(
        self, regimes: Sequence[str] | None = None, times: Sequence[float] | None = None, *, ax: Axes | None = None
    ) -> Axes:
        """Plot the curves of `survival` with their bands, on `ax` or on new axes, and return the axes."""
        return plot_survival(self._record, self.survival(regimes, times), self._alpha, ax)

    def _curve_names(self, regimes: Any) -> list[str]:
        names, fixed = list(self._regimes), self._values.fixed
        if regimes is not None:
            chosen = [regimes] if isinstance(regimes, str) else list(regimes) or [""]
            for name in chosen:
                check_choice("regimes", name, names)
            return list(dict.fromkeys(chosen))
        if len(names) <= _MOST_CURVES or not fixed:
            return names
        best = fixed[int(np.argmax(self._analysis.cohort.spec.sign * self._values.estimates[fixed]))]
        return [name for at, name in enumerate(names) if at == best or at not in fixed]


def _grid(ends: list[float], times: Any) -> list[float]:
    if times is None:
        steps = max(round(_TIMES / len(ends)), 2)
        within = (np.linspace(start, end, steps + 1)[1:] for start, end in zip([0, *ends], ends, strict=False))
        return np.concatenate(list(within)).tolist()
    grid = np.unique(pd.to_numeric(np.ravel(times), errors="coerce")).astype(float)
    if not len(grid) or not ((grid > 0) & (grid <= ends[-1])).all():
        raise InputError(f"times must be numbers above 0 and at most the horizon {ends[-1]:g}, not {times!r}.")
    return grid.tolist()
