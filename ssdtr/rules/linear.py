"""The linear rule, which gives the open arm with the best Q value."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ssdtr.cohort.patients import Patients
from ssdtr.display.wording import percent
from ssdtr.equations.arrays import best_arm
from ssdtr.errors import DataError
from ssdtr.formula.columns import Column, Columns, Label, take
from ssdtr.formula.design import Design
from ssdtr.readers.table import Kind
from ssdtr.rules.new_patients import NewPatients
from ssdtr.rules.rule import LearnedRule
from ssdtr.rules.storage import checked_array, read_decision, read_gaps
from ssdtr.rules.terms import rule_columns


@dataclass(frozen=True)
class Choice:
    """The best and the next best arm of each patient, and the difference between them."""

    best: np.ndarray
    runner_up: np.ndarray
    advantage: np.ndarray
    se: np.ndarray


@dataclass(frozen=True)
class Shrinkage:
    """Shrunk treatment effects, with a square `root` of their posterior covariance.

    Attributes
    ----------
    borrowed : float
        The share of them that comes from the treatment's effects on the surrogates.
    kept : float or None
        Their spread between patients, over that of the plain effects; None if nothing is tailored to.
    """

    effects: np.ndarray
    root: np.ndarray
    borrowed: float
    kept: float | None

    def words(self) -> str:
        share = f"{percent(self.borrowed)} of their size" if self.borrowed else "nothing"
        text = f"The rule uses shrunk treatment effects: {share} is borrowed from the effects on the surrogates"
        if self.kept is not None and self.kept <= 1:
            text += f", and they vary {self.kept:.0%} as much between patients as unshrunk"
        return text + "."


@dataclass(frozen=True)
class StageRule(LearnedRule):
    """`root` is (coefficients, anything), with ``root @ root.T`` their covariance. Both are those of the plain rule."""

    params: np.ndarray
    root: np.ndarray
    sign: int
    shrinkage: Shrinkage | None = None

    @cached_property
    def acting(self) -> StageRule:
        """The rule that chooses the arms: this one, with any shrunk effects in the place of its own."""
        if self.shrinkage is None:
            return self
        params, root = self.params.copy(), np.zeros((len(self.params), self.shrinkage.root.shape[1]))
        params[self.decision.effects], root[self.decision.effects] = self.shrinkage.effects, self.shrinkage.root
        return replace(self, params=params, root=root, shrinkage=None)

    @property
    def columns(self) -> list[str]:
        return rule_columns(self.decision)

    @property
    def levels(self) -> list[tuple[str | None, tuple[Label, ...]]]:
        factors = self.decision.q.factors.items()
        return [(node.columns[0] if len(node.columns) == 1 else None, f.levels) for node, f in factors if f.levels]

    def to_json(self) -> dict[str, Any]:
        numbers = {"params": self.params.tolist(), "covariance_root": self.root.tolist()}
        shrunk = self.shrinkage and {key: np.array(value).tolist() for key, value in vars(self.shrinkage).items()}
        return {**super().to_json(), "design": self.decision.q.to_json(), **numbers, "shrunk": shrunk}

    @classmethod
    def from_json(cls, saved: dict[str, Any], number: int, sign: int, n_coefficients: int) -> StageRule:
        """`n_coefficients` is that of all the stages together."""
        design = Design.from_json(saved["design"])
        params = checked_array(saved["params"], len(design.columns))
        root = checked_array(saved["covariance_root"], len(params), n_coefficients)
        decision, shrinkage = read_decision(saved, design), None
        if shrunk := saved.get("shrunk"):
            size, kept = len(decision.effects), None if shrunk["kept"] is None else float(shrunk["kept"])
            arrays = checked_array(shrunk["effects"], size), checked_array(shrunk["root"], size, size)
            shrinkage = Shrinkage(*arrays, float(shrunk["borrowed"]), kept)
        return cls(number, decision, params, root, sign, shrinkage, gaps=read_gaps(saved, decision))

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
        best, patients = best_arm(merit, available), np.arange(size)
        runner_up = best_arm(merit, available & (np.arange(len(x))[:, None] != best))
        advantage, se = self.contrast((x[best, :, patients] - x[runner_up, :, patients]).T)
        alone = np.where(available.sum(axis=0) > 1, 1.0, np.nan)
        return Choice(best, np.where(np.isnan(alone), -1, runner_up), np.abs(advantage) * alone, se * alone)

    def advantage_z(self, labeled: Patients) -> np.ndarray:
        """Return the advantage over its standard error, for the labelled patients who have a choice."""
        facing = labeled.facing(self.number - 1)
        choice = self.choose(labeled.columns if facing.all() else take(labeled.columns, facing), int(facing.sum()))
        z = np.divide(choice.advantage, choice.se, out=np.zeros_like(choice.se), where=choice.se > 0)
        return z[choice.runner_up >= 0]

    def predict(self, new: Any, kinds: dict[str, Kind], errors: bool = False) -> pd.DataFrame:
        """Return each open arm's Q value, or with `errors` its standard error."""
        patients, which = NewPatients(new, self.number, self.decision, kinds), list(range(len(self.params)))
        x = self.by_arm(self._read(patients, which), patients.n_served, which)
        q = (np.linalg.norm(self.root.T @ x, axis=1) if errors else self.params @ x).T
        q[~patients.available[:, patients.served].T] = np.nan
        return patients.spread(pd.DataFrame(q, columns=pd.Index(self.decision.arms, name=self.decision.treatment)))

    def advise(self, patients: NewPatients, critical: float) -> pd.DataFrame:
        rows = self._read(patients, self.decision.effects)
        choice, arms = (
            self.acting.choose(rows, patients.n_served, patients.available[:, patients.served]),
            patients.arms(),
        )
        advice = {
            "treatment": arms[choice.best],
            "advantage": choice.advantage,
            "se": choice.se,
            "lower": choice.advantage - critical * choice.se,
            "upper": choice.advantage + critical * choice.se,
            "runner_up": arms[choice.runner_up].where(choice.runner_up >= 0),
        }
        return pd.DataFrame(advice)

    def recommend(self, new: Any, kinds: dict[str, Kind], critical: float = np.nan) -> pd.DataFrame:
        advice = super().recommend(new, kinds, critical)
        advice.attrs["interval"] = "confidence" if self.shrinkage is None else "credible"
        return advice

    def effects(self, new: pd.DataFrame, kinds: dict[str, Kind]) -> np.ndarray:
        """Return each later arm's Q minus the first arm's, and its standard error: (2, arms − 1, patients)."""
        patients = NewPatients(new, self.number, replace(self.decision, eligible=None, available=()), kinds)
        rows = self._read(patients, self.decision.effects)
        if not patients.served.any():
            raise DataError(f"Stage {self.number}: the effect is undefined there: {'; '.join(patients.faults)}.")
        x = self.by_arm(rows, patients.n_served, self.decision.effects)
        effects = np.full((len(x) - 1, 2, len(new)), np.nan)
        effects[..., patients.served] = [self.contrast(later - x[0]) for later in x[1:]]
        return effects.transpose(1, 0, 2)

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
