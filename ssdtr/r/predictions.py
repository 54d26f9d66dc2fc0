"""What R's `predict`, `fitted`, `residuals` and `recommend` give, for new patients or for the fit's own."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from ssdtr.equations.solver import recursion_of
from ssdtr.errors import DataWarning
from ssdtr.results.fit import QLearningResults, analysis_of, record_of


@contextmanager
def _patients(fit: QLearningResults, new: Any, purpose: str) -> Iterator[Any]:
    """Give the new patients, or else the fit's own, whose blanks are expected and were reported by the fit."""
    with warnings.catch_warnings():
        if new is None:
            warnings.simplefilter("ignore", DataWarning)
        yield analysis_of(fit, f"{purpose} without newdata").cohort.labeled.table.frame if new is None else new


def predict(fit: QLearningResults, new: Any, stage: int | None, errors: bool) -> dict[str, Any]:
    with _patients(fit, new, "predict()") as table:
        q = fit.predict(table, stage)
    record, values = record_of(fit), {"fit": q.rename_axis(None)}
    if errors:
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            values["se.fit"] = record.stage(stage).rule.predict(table, record.kinds, errors=True).rename_axis(None)
    return values


def recommend(fit: QLearningResults, new: Any, stage: int | None, alpha: float) -> pd.DataFrame:
    with _patients(fit, new, "recommend()") as table:
        return fit.recommend(table, stage, alpha=alpha)


def fitted(fit: QLearningResults, stage: int | None) -> np.ndarray:
    """Return Q under the arm received, with any confounders' scores, for each row of the data."""
    analysis, position = analysis_of(fit, "fitted()"), record_of(fit).stage(stage).rule.number - 1
    cohort, table, q = analysis.cohort, analysis.cohort.labeled.table, analysis.cohort.designs.stages[position].q
    coefficients = q.coordinates @ analysis.solution.coefficients[position]
    values = np.full(len(table.frame), np.nan)
    for patients in (group for group in cohort.held if group.size and group.table.frame is table.frame):
        blanks = {name: patients.outcome(name) for name in q.design.formula.columns if name not in patients.columns}
        x = q.build({**patients.columns, **blanks}, patients.size)[:, 0]
        values[patients.positions] = np.where(patients.facing(position), coefficients @ x, np.nan)
    return values


def residuals(fit: QLearningResults, stage: int | None) -> np.ndarray:
    """Return what the stage is regressed on, minus Q, for the rows of the labelled patients who face it."""
    analysis, position = analysis_of(fit, "residuals()"), record_of(fit).stage(stage).rule.number - 1
    labeled, solution, parts = analysis.cohort.labeled, analysis.solution, []
    for block in analysis.held_out_scorer().sample.labeled:
        # A labelled patient's last support point is the real one.
        parts.append(recursion_of(solution, block).residual(solution.regime.steps[position])[-1])
    values = np.full(len(labeled.table.frame), np.nan)
    values[labeled.positions] = np.where(labeled.facing(position), np.concatenate(parts), np.nan)
    return values
