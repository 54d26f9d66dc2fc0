"""Checks on a fit, each with advice when it fails."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ssdtr.checks import balance, measures
from ssdtr.checks.checklist import diagnose
from ssdtr.checks.fits import Fits
from ssdtr.display.printable import Printable
from ssdtr.evaluation.values import propensity_warnings
from ssdtr.fitting.analysis import Analysis
from ssdtr.parallel import one_blas_thread
from ssdtr.record.record import Record

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

# The thresholds of the warnings.
_LEAST_GAIN_IN_R_SQUARED = 0.05
_RARE_ARM, _MANY_WITH_RARE_ARM = 0.05, 0.1
_LEAST_EFFECTIVE_SAMPLE = 20
_MOSTLY_UNCERTAIN = 0.5

_BY_DESIGN = (
    "Some patients had a higher chance of review, so the reviewed and the unreviewed may differ by design. The "
    "standardised difference and z compare the weighted reviewed patients with the whole cohort."
)
_CENTRED = 'A column "at stage" is centred on the reviewed patients who face that stage, and is 0 for those who do not.'
_UNCHECKED = "No check gave a warning. Unmeasured confounding cannot be checked from the data."


class Diagnostics(Printable):
    """Checks on a fit.

    Attributes
    ----------
    imputation : DataFrame
        By reviewed column, or by level of a category, the held-out R² `with_surrogates` and `without_surrogates`.
        They are equal for a column that was given none.
    balance : DataFrame
        By covariate and surrogate, the plain means of the `reviewed`, the `unreviewed` and the whole
        `cohort`, and `reviewed_weighted`, in which each counts by one over their probability of review.
        The `standardised_difference` and its `z` compare the reviewed with the unreviewed, or where
        the probabilities differ, `reviewed_weighted` with the cohort. Patients with nothing to
        review are left out, and the table is empty if no chart is unread.
    overlap : DataFrame
        By stage, among the labelled: the `least_probability` of an available arm, the `share_near_zero` with
        an arm below 0.05, the `followers` of the rule so far, their `effective_sample_size` and
        `largest_weight`.
    uncertainty : DataFrame
        By stage, the labelled `patients` who face it and the `share_uncertain`, whose advantage's
        95% interval holds 0.
    warnings : list of str
    """

    def __init__(self, record: Record, analysis: Analysis) -> None:
        cohort, stages = analysis.cohort, pd.RangeIndex(1, len(record.stages) + 1, name="stage")
        unread = cohort.n_unread > 0
        with one_blas_thread():
            r_squared = measures.held_out_r_squared(analysis)
            self.balance = balance.balance_table(cohort)
            least = [measures.least_probabilities(analysis, at - 1) for at in stages]
            weights = measures.labeled_weights(analysis)
            misfits = diagnose(Fits(analysis))
        outcomes = pd.Index([target.name for target in analysis.outcome_targets()], name="outcome")
        self._given_surrogates, self._by_design = outcomes[measures.has_surrogates(cohort)], balance.by_design(cohort)
        self.imputation = pd.DataFrame(r_squared, outcomes, ["with_surrogates", "without_surrogates"])
        overlap = {
            "least_probability": [chances.min() for chances in least],
            "share_near_zero": [np.mean(chances < _RARE_ARM) for chances in least],
            "followers": (weights > 0).sum(axis=1),
            "effective_sample_size": weights.sum(axis=1) ** 2 / np.maximum((weights**2).sum(axis=1), 1e-300),
            "largest_weight": weights.max(axis=1),
        }
        self.overlap = pd.DataFrame(overlap, stages)
        shares = [(stage.n_eligible, stage.uncertain) for stage in record.stages]
        self.uncertainty = pd.DataFrame(shares, stages, ["patients", "share_uncertain"])
        self.warnings = [
            *(self._on_surrogates() if unread else ()),
            *misfits,
            *propensity_warnings(analysis.propensities),
            *self._on_stages(),
        ]

    def _on_surrogates(self) -> Iterator[str]:
        for outcome, (with_them, without) in self.imputation.loc[self._given_surrogates].iterrows():
            if with_them - without < _LEAST_GAIN_IN_R_SQUARED:
                yield (
                    f"The surrogates add little to the prediction of {outcome} (R² {with_them:.2f}, and {without:.2f} "
                    "without them), so expect little gain in precision. Look for surrogates closer to the outcome, or "
                    "try another imputer."
                )

    def _on_stages(self) -> Iterator[str]:
        for stage, row in self.overlap.iterrows():
            if row["share_near_zero"] > _MANY_WITH_RARE_ARM:
                yield (
                    f"Stage {stage}: {row['share_near_zero']:.0%} of patients have an arm with a probability below "
                    f"{_RARE_ARM}. What that arm does for them comes from the Q model, not from data. See "
                    "fit.plot_overlap(), and restrict the study to patients who could get either."
                )
        effective = self.overlap["effective_sample_size"].iloc[-1]
        if effective < _LEAST_EFFECTIVE_SAMPLE:
            yield (
                f"The labelled patients who follow the rule count for {effective:.0f} once weighted, so its value is "
                "imprecise. Review more charts (fit.plan() says how many), or check that it holds at a higher trim."
            )
        for stage, share in self.uncertainty["share_uncertain"].items():
            if share > _MOSTLY_UNCERTAIN:
                yield (
                    f"Stage {stage}: the recommendation is uncertain for {share:.0%} of patients. Report the intervals "
                    "with it, use fewer tailoring variables, or review more charts."
                )

    def summary(self) -> Summary:
        """Return a statsmodels summary, with the warnings as its notes."""
        from ssdtr.display.tables import TextSummary, frame_table

        r_squared, means = self.imputation.copy(), self.balance[balance.COLUMNS[:4]]
        r_squared["with_surrogates"] = r_squared["with_surrogates"][self._given_surrogates]
        if self._given_surrogates.empty:
            r_squared = r_squared[["without_surrogates"]].set_axis(["from the models' columns"], axis=1)
        if self._by_design:
            means = self.balance[["reviewed", "unreviewed", "reviewed_weighted", "cohort", *balance.COLUMNS[2:4]]]
            means = means.rename(columns={"reviewed_weighted": "weighted", "standardised_difference": "std. diff."})
        parts = {
            "Imputation: held-out R²": r_squared,
            "Balance of reviewed against unreviewed patients": means,
            "Overlap and weights, among the labelled": self.overlap.rename(index="Stage {}".format),
            "Uncertain recommendations, among the labelled": self.uncertainty.rename(index="Stage {}".format),
        }
        digits = {"z": 2, "effective sample size": 1, "largest weight": 1, "share near zero": 2, "share uncertain": 2}
        tables = [
            frame_table(title, frame.rename(columns=lambda name: name.replace("_", " ")), digits)
            for title, frame in parts.items()
            if len(frame)
        ]
        notes = [f"Warning: {warning}" for warning in self.warnings] or [_UNCHECKED]
        notes += [_CENTRED] * any(" at stage " in name for name in self.balance.index)
        return TextSummary(tables, notes + [_BY_DESIGN] * self._by_design)
