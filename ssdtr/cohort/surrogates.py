"""Turn surrogates into features that every patient has, even where they are blank."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ssdtr.cohort.patients import Patients
from ssdtr.formula.coding import DesignColumn
from ssdtr.formula.columns import is_blank
from ssdtr.formula.design import Design
from ssdtr.formula.expression import evaluate
from ssdtr.formula.functions import labels
from ssdtr.imputation.scaling import CovariateSpace


@dataclass(frozen=True)
class Surrogates:
    """The columns of one imputation formula, and then an indicator for each of `marked` being blank.

    A blank is filled by a regression on the stages' terms. Filling it with the mean would hide the
    treatment's effect in those patients.
    """

    design: Design
    columns: list[DesignColumn]
    marked: list[str]
    space: CovariateSpace
    fill: np.ndarray

    @classmethod
    def learn(
        cls, design: Design, columns: list[DesignColumn], labeled: Patients, covariates: np.ndarray
    ) -> Surrogates:
        """`covariates` holds the labelled patients' features from the stages."""
        blanks = {name: is_blank(labeled.columns[name]) for column in columns for name in sorted(column.reads)}
        by_pattern = {blank.tobytes(): name for name, blank in blanks.items() if 0 < blank.sum() < len(blank)}
        space = CovariateSpace.learn(covariates, np.zeros(len(covariates), dtype=int))
        x, z = _with_blanks(design, columns, labeled), _predictors(space, covariates)
        # A slight penalty covers columns that are known for few patients.
        penalty, fill = np.diag(np.append(1e-9, np.ones(len(z) - 1))), np.empty((len(x), len(z)))
        alike: dict[bytes, list[int]] = {}
        for row, known in enumerate(np.isfinite(x)):
            alike.setdefault(known.tobytes(), []).append(row)
        for rows in alike.values():
            known = np.isfinite(x[rows[0]])
            predictors = z[:, known]
            fill[rows] = np.linalg.solve(predictors @ predictors.T + penalty, predictors @ x[rows][:, known].T).T
        return cls(design, columns, list(by_pattern.values()), space, fill)

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns] + [f"is.na({name})" for name in self.marked]

    def build(self, patients: Patients, covariates: np.ndarray) -> np.ndarray:
        x = _with_blanks(self.design, self.columns, patients)
        if not np.isfinite(x.sum()):
            x = np.where(np.isfinite(x), x, self.fill @ _predictors(self.space, covariates))
        return np.vstack([x, *(is_blank(patients.columns[name]) for name in self.marked)]) if self.marked else x


def _predictors(space: CovariateSpace, covariates: np.ndarray) -> np.ndarray:
    return np.vstack([np.ones(covariates.shape[1]), space(covariates)])


def _with_blanks(design: Design, columns: Sequence[DesignColumn], patients: Patients) -> np.ndarray:
    """Build the columns, with NaN for a blank. A category that no labelled patient has is 0 in them all."""
    x = design.build(columns, patients.columns, patients.size, unseen=0.0)[:, 0]
    for node, factor in design.factors.items():
        rows = [at for at, column in enumerate(columns) if factor.levels and node in dict(column.parts)]
        if rows:
            blank = is_blank(labels(evaluate(node, patients.columns, design.state)))
            x[rows] = np.where(blank, np.nan, x[rows])
    return x
