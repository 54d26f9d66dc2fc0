"""A stage's learned rule, applied to any patients."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ssdtr.cohort.decision import Decision
from ssdtr.cohort.patients import Patients
from ssdtr.errors import DataError
from ssdtr.formula.columns import Column, Columns, take
from ssdtr.formula.design import Design
from ssdtr.readers.table import Kind
from ssdtr.rules.new_patients import NewPatients


@dataclass(frozen=True)
class Choice:
    """The best and the next best arm of each patient, and the difference between them."""

    best: np.ndarray
    runner_up: np.ndarray
    advantage: np.ndarray
    se: np.ndarray


@dataclass(frozen=True)
class StageRule:
    """`root` is (coefficients, anything), with ``root @ root.T`` their covariance."""

    number: int
    decision: Decision
    params: np.ndarray
    root: np.ndarray
    sign: int

    def by_arm(self, rows: Columns, size: int, which: list[int]) -> np.ndarray:
        return self.decision.under_each_arm(rows, size, which)[:, :, 0]

    def contrast(self, difference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the estimate and standard error of differences (treatment columns, patients)."""
        effects = self.decision.effects
        compact = np.linalg.qr(self.root[effects].T, mode="r")
        return self.params[effects] @ difference, np.linalg.norm(compact @ difference, axis=0)

    def choose(self, rows: Columns, size: int, available: np.ndarray | None = None) -> Choice:
        """`available` is (arms, patients); by default the rows tell. With one arm to choose, `runner_up` is -1."""
        if available is None:
            available = self.decision.availability(rows, size)[:, 0] != 0
        x = self.by_arm(rows, size, self.decision.effects)
        merit = self.sign * self.params[self.decision.effects] @ (x - x[0])
        best, runner_up = np.argsort(np.where(available, -merit, np.inf), axis=0, kind="stable")[:2]
        patients = np.arange(size)
        advantage, se = self.contrast((x[best, :, patients] - x[runner_up, :, patients]).T)
        alone = np.where(available.sum(axis=0) > 1, 1.0, np.nan)
        return Choice(best, np.where(np.isnan(alone), -1, runner_up), np.abs(advantage) * alone, se * alone)

    def advantage_z(self, labeled: Patients) -> np.ndarray:
        """Return the advantage over its standard error, for the labelled patients who have a choice."""
        facing = labeled.facing(self.number - 1)
        choice = self.choose(labeled.columns if facing.all() else take(labeled.columns, facing), int(facing.sum()))
        z = np.divide(choice.advantage, choice.se, out=np.zeros_like(choice.se), where=choice.se > 0)
        return z[choice.runner_up >= 0]

    def predict(self, new: Any, kinds: dict[str, Kind]) -> pd.DataFrame:
        patients, which = NewPatients(new, self.number, self.decision, kinds), list(range(len(self.params)))
        rows = self._read(patients, which)
        q = (self.params @ self.by_arm(rows, int(patients.served.sum()), which)).T
        q[~patients.available[:, patients.served].T] = np.nan
        return patients.spread(pd.DataFrame(q, columns=pd.Index(self.decision.arms, name=self.decision.treatment)))

    def recommend(self, new: Any, kinds: dict[str, Kind], critical: float) -> pd.DataFrame:
        patients = NewPatients(new, self.number, self.decision, kinds)
        rows = self._read(patients, self.decision.effects)
        choice = self.choose(rows, int(patients.served.sum()), patients.available[:, patients.served])
        arms = patients.arms()
        found = {
            "treatment": arms[choice.best],
            "advantage": choice.advantage,
            "se": choice.se,
            "lower": choice.advantage - critical * choice.se,
            "upper": choice.advantage + critical * choice.se,
            "runner_up": arms[choice.runner_up].where(choice.runner_up >= 0),
        }
        return patients.spread(pd.DataFrame(found))

    def effects(self, new: pd.DataFrame, kinds: dict[str, Kind]) -> np.ndarray:
        """Return each later arm's Q minus the first arm's, and its standard error: (2, arms − 1, patients)."""
        patients = NewPatients(new, self.number, replace(self.decision, eligible=None, available=()), kinds)
        rows = self._read(patients, self.decision.effects)
        if not patients.served.any():
            raise DataError(f"Stage {self.number}: the effect is undefined there: {'; '.join(patients.faults)}.")
        x = self.by_arm(rows, int(patients.served.sum()), self.decision.effects)
        found = np.full((len(x) - 1, 2, len(new)), np.nan)
        found[..., patients.served] = [self.contrast(own - x[0]) for own in x[1:]]
        return found.transpose(1, 0, 2)

    def _read(self, patients: NewPatients, which: list[int]) -> dict[str, Column]:
        """Read just the columns that these design columns need, for the patients on whom they are defined."""
        decision, q, skip = self.decision, self.decision.q, [self.decision.treatment]
        nodes = {node for at in which for node, _ in q.columns[at].parts}
        names = [name for name in q.formula.columns if any(name in node.columns for node in nodes)]
        rows = patients.columns(name for name in names if name != decision.treatment)
        patients.leave_out_blanks((node for node in q.factors if node in nodes), rows)
        needed = Design(q.formula, {node: f for node, f in q.factors.items() if node in nodes}, q.state, q.columns)
        while problem := needed.undefined(rows, patients.served, skip):
            patients.leave_out(problem.rows, f"{problem.factor} {problem.reason}")
        undefined = decision.undefined_under_an_arm(rows, len(patients.served), which)
        patients.leave_out(undefined, "the Q formula is not defined under every arm")
        for text in decision.strange_labels(rows, patients.served):
            patients.warn(text)
        for factor, outside in needed.extrapolated(rows, patients.served, skip):
            patients.warn(
                f"{factor} is extrapolated past its knots in {patients.table.rows(outside)}. Read those with care."
            )
        return take(rows, patients.served)
