"""The fit that was asked for, and the side fits that its checks share."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ssdtr.checks.agreement import agreement_pvalue
from ssdtr.checks.bounded import MOST_LABELED, Drawn, bounded, draw_unlabeled
from ssdtr.errors import EstimationError
from ssdtr.fitting.analysis import Analysis, Coefficients
from ssdtr.fitting.weighted import Supervised

# What data can do to a side fit. Any other error is a fault of the package.
NO_SOLUTION = (EstimationError, np.linalg.LinAlgError)


class Fits:
    def __init__(self, analysis: Analysis) -> None:
        self.analysis, self.cohort = analysis, analysis.cohort

    @cached_property
    def supervised(self) -> Analysis:
        """The fit to the reviewed charts alone, which costs no pass over the other patients."""
        analysis = self.analysis
        return analysis if analysis.method == "supervised" else Supervised(self.cohort, analysis.options)

    @property
    def checked(self) -> Analysis:
        """The fit whose residuals are checked: the supervised one under ``"refit"``, or if it has ample power."""
        is_augmented = self.analysis.method == "augmented" and self.cohort.labeled.size <= MOST_LABELED
        return self.analysis if is_augmented else self.supervised

    @cached_property
    def unlabeled(self) -> list[Drawn]:
        """A bounded sample of the unlabelled patients."""
        return draw_unlabeled(self.cohort)

    @cached_property
    def bounded(self) -> Analysis:
        """The `checked` fit on that sample."""
        return bounded(self.checked, self.unlabeled)

    @cached_property
    def supervised_coefficients(self) -> Coefficients:
        """They are NaN if the reviewed charts alone have no solution."""
        asked_for = self.analysis.coefficients
        try:
            return self.supervised.coefficients
        except NO_SOLUTION:
            return Coefficients(asked_for.values * np.nan, asked_for.root * np.nan)

    @cached_property
    def agreement_pvalue(self) -> float | None:
        try:
            return agreement_pvalue(self.analysis)
        except NO_SOLUTION:
            return None

    def notes(self) -> Iterator[str]:
        if np.isnan(self.supervised_coefficients.values).any():
            yield "The reviewed charts are too few to fit this model alone, so there is no supervised fit to compare."
