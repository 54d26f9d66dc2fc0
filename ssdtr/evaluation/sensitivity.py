"""How strong an unrecorded confounder would have to be to explain a difference away."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from ssdtr.display.axes import GREY, colour, legend_below, plain, prepare
from ssdtr.display.printable import Printable
from ssdtr.display.wording import decimals_for, with_interval
from ssdtr.errors import EstimationError, InputError, is_real, listing, suggest
from ssdtr.evaluation.arithmetic import Quantity
from ssdtr.evaluation.confounding import SCORES, Moments
from ssdtr.evaluation.origin import Pair
from ssdtr.evaluation.subsets import knows_every_chance, refuse_refit
from ssdtr.parallel import one_blas_thread
from ssdtr.record.record import largest_total
from ssdtr.record.wording import is_randomised

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from statsmodels.iolib.summary import Summary

_STRONGEST = 1 - 1e-9


class Sensitivity(Printable):
    """What an unrecorded confounder could do to the difference between two regimes.

    Attributes
    ----------
    e_value, e_value_limit : float or None
        If the values are risks: the least risk ratio that a confounder needs with both the treatment and the outcome
        to bring their ratio to 1, and to bring its interval there.
    robustness_value, robustness_value_limit : float or None
        For one decision: the least ``cf_y = cf_d`` at which `bounds` reach 0, and at which their limits do.
    first, second : str
    """

    def __init__(self, pair: Pair) -> None:
        self.first, self.second, self._origin = pair.first, pair.second, pair.origin
        self.e_value = self.e_value_limit = self.robustness_value = self.robustness_value_limit = None
        record, analysis, contrasts = pair.origin.record, pair.source.analysis, pair.origin.contrasts
        refuse_refit(analysis, "sensitivity()")
        self._difference, is_risk = contrasts[self.first] - contrasts[self.second], largest_total(record.stages) == 1
        self._no_bounds = None
        if len(record.stages) > 1:
            self._no_bounds = "The bounds serve one decision, and this model has several."
        elif not knows_every_chance(analysis.cohort):
            self._no_bounds = "The bounds need every arm's probability. Give probability= as a dict by arm."
        if self._no_bounds and not is_risk:
            raise InputError(f"{self._no_bounds} The E-value needs values that are risks, as of one 0/1 outcome.")
        if not self._difference.se:
            raise EstimationError(f"{self.first!r} and {self.second!r} treat every patient alike. Compare two others.")
        if is_risk and (self._no_bounds or min(contrasts[self.first].estimate, contrasts[self.second].estimate) > 0):
            self._ratio = ratio = contrasts.ratio(self.first, self.second)
            self.e_value = _e_value(ratio["estimate"])
            self.e_value_limit = _e_value(np.clip(1, ratio["lower"], ratio["upper"]))
        if self._no_bounds:
            return
        with one_blas_thread():
            self._valuation = valuation = pair.source.valuation()
            self._moments = Moments.of(analysis, pair.evaluations(valuation), is_risk)
            self._means = self._moments.estimates(valuation.sample)
            (values,) = valuation.values(self._means[:3])
        residual, weight, share = values.estimates[-3:]
        if not (residual.estimate > 1e-12 * self._difference.estimate**2 and weight.estimate > 0):
            raise EstimationError("The outcome's residual variance is estimated as 0 or less, so there are no bounds.")
        self._difference, self._scale = pair.difference(values), (residual * weight) ** 0.5 * share**-1
        self.robustness_value, self.robustness_value_limit = self._reaching_zero(""), self._reaching_zero("_limit")

    def _reaching_zero(self, suffix: str) -> float:
        sign, side = (1, "lower") if self._difference.estimate > 0 else (-1, "upper")

        def margin(strength: float) -> float:
            return sign * self.bounds(strength, strength)[side + suffix]

        return 0.0 if margin(0) <= 0 else 1.0 if margin(_STRONGEST) > 0 else brentq(margin, 0, _STRONGEST, xtol=1e-10)

    def _bias(self) -> Quantity:
        """Return the largest bias for a strength of 1."""
        if self._no_bounds:
            raise InputError(f"{self._no_bounds} Use e_value.")
        return self._scale

    def bounds(self, cf_y: float, cf_d: float, rho: float = 1.0) -> pd.Series:
        """Return what the difference could be under a confounder of some strength.

        Parameters
        ----------
        cf_y : float
            The share of the outcome's residual variance that the confounder explains.
        cf_d : float
            The share of the inverse weights' variation that is due to it. With two arms that is the relative gain in
            precision with which it predicts the treatment.
        rho : float
            The correlation between the errors that it causes in the two models; 1 is the worst case.

        Returns
        -------
        Series
            The `estimate`; its bounds `lower` and `upper`; and their one-sided confidence limits `lower_limit` and
            `upper_limit`, at the comparison's level.
        """
        if not (all(map(is_real, (cf_y, cf_d, rho))) and 0 <= cf_y <= 1 and 0 <= cf_d < 1 and abs(rho) <= 1):
            raise InputError(
                "cf_y is a share from 0 to 1, cf_d one from 0 to below 1, and rho a correlation; "
                f"not {listing([cf_y, cf_d, rho])}."
            )
        bias, alpha = (
            self._bias() * (abs(rho) * math.sqrt(cf_y * cf_d / (1 - cf_d))),
            min(2 * self._origin.alpha, 0.999),
        )
        lower, upper = self._difference - bias, self._difference + bias
        ends = {"estimate": self._difference.estimate, "lower": lower.estimate, "upper": upper.estimate}
        limits = {"lower_limit": lower.limits(alpha)[0], "upper_limit": upper.limits(alpha)[1]}
        return pd.Series(ends | limits, name=f"{self.first} - {self.second}")

    def benchmark(self, columns: str | Sequence[str | Sequence[str]] | None = None) -> pd.DataFrame:
        """Measure how strong recorded covariates are, by leaving each out of both models.

        Parameters
        ----------
        columns : list, optional
            By default every covariate of the Q function and the propensity. A list within it is left out together,
            and ``"confounders"`` stands for all the columns of that argument.

        Returns
        -------
        DataFrame
            For each: its `cf_y`, `cf_d` and `rho`; the `change` in the difference without it; and the `lower` and
            `upper` bounds under an unrecorded confounder just as strong, in the worst case.
        """
        self._bias()
        analysis, sample, rows = self._valuation.analysis, self._valuation.sample, {}
        spec, (residual, weight, share, difference) = analysis.cohort.spec, (mean.value for mean in self._means)
        modelled = dict.fromkeys(name for formula in spec.stages[0].formulas for name in formula.columns)
        known = [name for name in modelled if name in spec.readers and name != spec.stages[0].treatment]
        if confounders := spec.stages[0].confounders:
            known = [*(name for name in known if name not in confounders.columns), SCORES]
        for entry in known if columns is None else columns if isinstance(columns, list | tuple) else [columns]:
            names: list[Any] = list(entry) if isinstance(entry, list | tuple) and entry else [entry]
            for name in (name for name in names if name not in known):
                raise InputError(
                    f"{name!r} is none of the models' covariates {listing(known, 20)}.{suggest(name, known)}"
                )
            marks = [mark for mark, name in spec.indicators.items() if name in names]
            with one_blas_thread():
                short = [
                    mean.value for mean in self._moments.without(analysis, sample, names + marks).estimates(sample)
                ]
            in_outcome, in_weights, change = short[0] - residual, weight - short[1], short[3] - difference
            cf_y, cf_d = np.clip([in_outcome / residual, in_weights / short[1]], 0, 1)
            rho = np.clip(change / math.sqrt(in_outcome * in_weights), -1, 1) if cf_y and cf_d else np.nan
            ends = self.bounds(cf_y, cf_d)[["lower", "upper"]] if cf_d < 1 else [-np.inf, np.inf]
            rows[" + ".join(names)] = [cf_y, cf_d, rho, change / share, *ends]
        headers = ["cf_y", "cf_d", "rho", "change", "lower", "upper"]
        return pd.DataFrame(list(rows.values()), pd.Index(rows, name="column"), headers, float)

    def _findings(self) -> list[str]:
        origin, difference, findings = self._origin, self._difference, []
        lower, upper = difference.limits(origin.alpha)
        if self.e_value is not None:
            ratio = with_interval(self._ratio[["estimate", "lower", "upper"]], 2)
            findings.append(
                f"To explain away the risk ratio of {ratio}, an unrecorded confounder would need a risk ratio of "
                f"{self.e_value:.2f} with both the treatment and the outcome"
                + (f", and {self.e_value_limit:.2f} to bring the interval to 1." if self.e_value_limit != 1 else ".")
            )
        if self.robustness_value is not None:
            interval = with_interval([difference.estimate, lower, upper], decimals_for(difference.se))
            findings.append(
                f"To explain away the difference of {interval}, {'it' if findings else 'an unrecorded confounder'} "
                f"would have to account for {self.robustness_value:.1%} of the variation that is left in both the "
                "outcome and the treatment."
            )
        findings += ["Chance alone could explain the finding, with no confounder."] * (lower <= 0 <= upper)
        return findings + ["Treatment was randomised, which rules one out."] * all(
            map(is_randomised, origin.record.stages)
        )

    def summary(self) -> Summary:
        """Return a statsmodels summary, whose first note is the finding."""
        from ssdtr.display.tables import TextSummary, frame_table

        rows = {
            "E-value": (self.e_value, self.e_value_limit),
            "Robustness value": (self.robustness_value, self.robustness_value_limit),
        }
        table = pd.DataFrame(rows, ["estimate", "confidence limit"], dtype=float).T.dropna()
        title = f"Sensitivity to an unrecorded confounder: {self.first} against {self.second}"
        among = [f"This is among the patients with {self._origin.subset}."] if self._origin.subset else []
        return TextSummary([frame_table(title, table, dict.fromkeys(table, 3))], [" ".join(self._findings()), *among])

    def plot(self, benchmarks: Any = (), ax: Axes | None = None) -> Axes:
        """Plot the strengths of confounding that explain the difference away, and return the axes.

        Parameters
        ----------
        benchmarks : list, optional
            Recorded covariates to mark, as in `benchmark`.
        ax : Axes, optional
        """
        marked = self.benchmark(benchmarks) if len(benchmarks) else pd.DataFrame(columns=["cf_y", "cf_d"], dtype=float)
        ax, origin = prepare(ax, 4.8), self._origin
        if self._no_bounds:
            self._plot_e_value(ax)
        else:
            self._plot_bounds(ax, marked)
        ax.set_title(
            plain("Comparing " + Pair.words(origin, self.first, self.second, "with"), 70), fontsize=10, loc="left"
        )
        legend_below(ax)
        return ax

    def _plot_bounds(self, ax: Axes, marked: pd.DataFrame) -> None:
        value, estimate, names = self.robustness_value or 0.0, self._difference.estimate, self._origin.record.names
        most = min(max(2.5 * value, 1.15 * np.max(marked[["cf_y", "cf_d"]].to_numpy(), initial=0.0), 0.02), 1.0)
        cf_d, cf_y = np.meshgrid(np.linspace(0, min(most, 0.95), 200), np.linspace(0, most, 200))
        bound = estimate - np.sign(estimate) * self._scale.estimate * np.sqrt(cf_y * cf_d / (1 - cf_d))
        steps = np.sort(estimate * np.array([-2, -1, -0.5, 0.5]))
        lines = ax.contour(cf_d, cf_y, bound, steps, colors=GREY, linewidths=0.8, linestyles="solid")
        ax.clabel(lines, fmt=f"%.{decimals_for(self._difference.se)}f", fontsize=8)
        ax.contour(cf_d, cf_y, bound, [0], colors=colour(1))
        ax.plot([], [], color=colour(1), label="The bound on the difference is 0")
        ax.plot(value, value, "o", color=colour(1), label=f"Robustness value, {value:.1%}")
        for name, row in marked.iterrows():
            ax.plot(row["cf_d"], row["cf_y"], "s", color=colour(0), clip_on=False)
            label = plain(" + ".join(map(names.column, str(name).split(" + "))))
            ax.annotate(label, (row["cf_d"], row["cf_y"]), xytext=(5, 3), textcoords="offset points", fontsize=9)
        ax.set_xlabel("Share of the variation left in the treatment (cf_d)")
        ax.set_ylabel("Share left in the outcome (cf_y)")

    def _plot_e_value(self, ax: Axes) -> None:
        values = {"The estimate": self.e_value or 1.0, "The confidence limit": self.e_value_limit or 1.0}
        most = 1 + 3 * max(max(values.values()) - 1, 0.1)
        for at, (name, value) in enumerate(values.items()):
            ratio = value**2 / (2 * value - 1)
            with_treatment = np.linspace(ratio, most, 300)[1:]
            with_outcome = ratio * (with_treatment - 1) / (with_treatment - ratio)
            label = f"{name} reaches 1 (E-value {value:.2f})"
            ax.plot(with_treatment, with_outcome, "--" if at else "-", color=colour(at), label=label)
            ax.plot(value, value, "o", color=colour(at), clip_on=False)
        ax.set(xlim=(1, most), ylim=(1, most), xlabel="Risk ratio of the confounder with the treatment")
        ax.set_ylabel("Risk ratio with the outcome")


def _e_value(ratio: float) -> float:
    """See VanderWeele and Ding (2017)."""
    ratio = max(ratio, 1 / ratio)
    return float(ratio + math.sqrt(ratio * (ratio - 1)))
