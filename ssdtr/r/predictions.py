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
from ssdtr.rules.new_patients import NewPatients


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
    found = {"fit": q.rename_axis(None)}
    if errors:
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            found["se.fit"] = _standard_errors(fit, table, stage).set_axis(q.columns, axis=1).where(q.notna())
    return found


def _standard_errors(fit: QLearningResults, table: Any, stage: int | None) -> pd.DataFrame:
    rule = record_of(fit).stage(stage).rule
    patients = NewPatients(table, rule.number, rule.decision, record_of(fit).kinds)
    columns = list(range(len(rule.params)))
    x = rule.by_arm(rule._read(patients, columns), int(patients.served.sum()), columns)
    return patients.spread(pd.DataFrame(np.linalg.norm(rule.root.T @ x, axis=1).T))


def recommend(fit: QLearningResults, new: Any, stage: int | None, alpha: float) -> pd.DataFrame:
    with _patients(fit, new, "recommend()") as table:
        return fit.recommend(table, stage, alpha=alpha)


def fitted(fit: QLearningResults, stage: int | None) -> np.ndarray:
    """Return Q under the arm received, for each row of the data."""
    cohort, rule = analysis_of(fit, "fitted()").cohort, record_of(fit).stage(stage).rule
    table, decision = cohort.labeled.table, rule.decision
    found = np.full(len(table.frame), np.nan)
    for patients in (own for own in cohort.held if own.size and own.table.frame is table.frame):
        blanks = {name: patients.outcome(name) for name in decision.q.formula.columns if name not in patients.columns}
        x = decision.q.matrix({**patients.columns, **blanks}, patients.size)[:, 0]
        found[patients.positions] = np.where(patients.facing(rule.number - 1), rule.params @ x, np.nan)
    return found


def residuals(fit: QLearningResults, stage: int | None) -> np.ndarray:
    """Return what the stage is regressed on, minus Q, for the rows of the labelled patients who face it."""
    analysis, position = analysis_of(fit, "residuals()"), record_of(fit).stage(stage).rule.number - 1
    labeled, solution, parts = analysis.cohort.labeled, analysis.solution, []
    for block in analysis.held_out_scorer().sample.labeled:
        # A labelled patient's last support point is the real one.
        parts.append(recursion_of(solution, block).residual(solution.regime.steps[position])[-1])
    found = np.full(len(labeled.table.frame), np.nan)
    found[labeled.positions] = np.where(labeled.facing(position), np.concatenate(parts), np.nan)
    return found
