"""What every kind of rule does. It is learned from the last stage back, and then applied, described and saved."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ssdtr.cohort.decision import Decision
from ssdtr.equations.sample import Sample
from ssdtr.equations.solver import QSolution, solve_learning
from ssdtr.equations.steps import Rule, decisions
from ssdtr.errors import InputError
from ssdtr.fitting.analysis import Analysis
from ssdtr.formula.columns import Label
from ssdtr.readers.table import Kind
from ssdtr.rules.gaps import Gap
from ssdtr.rules.new_patients import NewPatients
from ssdtr.rules.storage import decision_json

T = TypeVar("T")


@dataclass(frozen=True)
class Learning:
    """How the stages that have no `given` rule get one. The `learner` must see patients through its sample alone."""

    learner: Callable[[Analysis, Sample, QSolution, int], Rule]
    given: Sequence[Rule | None] | None = None

    def solve(self, analysis: Analysis, sample: Sample) -> QSolution:
        return solve_learning(sample, analysis.regime(self.given), partial(self.learner, analysis, sample))

    def __call__(self, analysis: Analysis, sample: Sample) -> list[Any]:
        return [step.rule for step in decisions(self.solve(analysis, sample).regime)]


@dataclass(frozen=True)
class LearnedRule(ABC):
    """One stage's rule in the user's columns. It holds no patient, so it can be saved and shared."""

    number: int
    decision: Decision
    gaps: tuple[Gap, ...] = field(default=(), kw_only=True)

    @property
    @abstractmethod
    def columns(self) -> list[str]:
        """The columns that a new patient must have."""

    @property
    @abstractmethod
    def levels(self) -> list[tuple[str | None, tuple[Label, ...]]]:
        """The sets of labels that the rule knows, each with its column if it has just one."""

    @abstractmethod
    def advise(self, patients: NewPatients, critical: float) -> pd.DataFrame:
        """Return a row for each patient whom the rule can serve, and leave the others out of `patients`."""

    def to_json(self) -> dict[str, Any]:
        """Return the stage's entry in a saved file. Each kind adds to it, and has a `from_json` that reads it."""
        return {**decision_json(self.decision), "gaps": [asdict(gap) for gap in self.gaps]}

    def recommend(self, new: Any, kinds: dict[str, Kind], critical: float = np.nan) -> pd.DataFrame:
        """An interval, if the rule gives one, reaches `critical` standard errors each way."""
        patients = NewPatients(new, self.number, self.decision, kinds)
        patients.require(self.columns)
        advice = self.advise(patients, critical)
        for gap in self.gaps:
            if (values := patients.if_given(gap.column)) is not None:
                inside = gap.holds(values) & patients.served
                inside[patients.served] &= (advice["treatment"] == self.decision.arms[gap.arm]).to_numpy(bool)
                if inside.any():
                    patients.warn(
                        f"in {patients.table.rows(inside)}, {gap.words(self.decision)}. Read those with care."
                    )
        return patients.spread(advice)


def pick_stage(stages: Sequence[T], number: Any) -> T:
    """Return a stage by its number, from 1. With one stage the number may be None."""
    if number is None and len(stages) == 1:
        number = 1
    if isinstance(number, bool) or not isinstance(number, int | np.integer) or not 1 <= number <= len(stages):
        raise InputError(f"stage must be a number from 1 to {len(stages)}, not {number!r}.")
    return stages[number - 1]
