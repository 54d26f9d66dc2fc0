"""The fit that was asked for, and the side fits that its checks share."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ssdtr.checks.agreement import agreement_pvalue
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
