"""All that a fit knows without its patients. This is what is saved."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ssdtr.display.names import Names, names_of
from ssdtr.readers.table import Kind
from ssdtr.rules.linear import StageRule
from ssdtr.rules.rule import pick_stage as pick_stage

FLOW = ("entered", "faced", "skipped", "lost", "reviewed")


@dataclass(frozen=True)
class FitInfo:
    """How the fit was made. `n_clusters` counts those with a labelled patient.

    Attributes
    ----------
    estimator : {"qlearning", "dwols"}
    n_partly_reviewed, n_settled : int
        The unlabelled patients who have some of their outcomes, and who have nothing to review.
    warnings : list of str
        What the fit itself warned of. The `data_warnings`, given when the model was made, are among the `notes` too.
    agreement_pvalue : float, optional
        Of the test that the default and the supervised fit aim at the same coefficients.
    recorded : list of str
        The outcomes that are known for everyone.
    confounders, learners : list
        If there is an `adjuster`: each stage's ``confounders=``, and the learner that each of its scores got.
    reviewed : list of str
        The covariates and treatments that only the review revealed.
    population : str, optional
        The condition for belonging. `n_outside` counts those who fail it without a review; they are in no other count.
    n_members, n_members_se : float, optional
        Where it takes a review to tell, the estimate of how many of the other patients belong.
    """

    method: str
    imputer: str | None
    folds: int | None
    cov_type: str
    seed: int
    n_labeled: int
    n_unlabeled: int
    n_clusters: int | None
    cluster: str | None
    imputation: dict[str, str]
    label_probability: str | None
    label_probability_estimated: bool
    higher_is_better: bool
    notes: list[str]
    estimator: str = "qlearning"
    missing: str = "raise"
    n_partly_reviewed: int = 0
    n_settled: int = 0
    warnings: list[str] = field(default_factory=list)
    data_warnings: list[str] = field(default_factory=list)
    agreement_pvalue: float | None = None
    recorded: list[str] = field(default_factory=list)
    reviewed: list[str] = field(default_factory=list)
    population: str | None = None
    n_outside: int = 0
    n_members: float | None = None
    n_members_se: float | None = None
    confounders: list[str | None] = field(default_factory=list)
    adjuster: str | None = None
    learners: list[dict[str, str]] = field(default_factory=list)

    @property
    def df(self) -> int | None:
        """The degrees of freedom of tests; None for the normal distribution."""
        return None if self.n_clusters is None else self.n_clusters - 1


@dataclass(frozen=True)
class StageRecord:
    """A stage's rule, and what the summary and the plots say of it.

    Attributes
    ----------
    uncertain : float
        The share of labelled patients whose advantage's 95% interval holds 0.
    binary_outcome : bool
        Whether the stage's own outcome is 0 or 1.
    out_of_range : float
        The share of labelled patients with a Q value that 0/1 outcomes cannot have.
    units : list of float
        For each coefficient, a round step of its covariates. Empty if the fit was saved without them.
    flow : dict
        How many patients `entered` the stage, `faced` its decision, `skipped` it, were `lost` and were `reviewed`.
    follow_up : dict
        Those of the stage's `reached`, `completed`, `otherwise`, `horizon`, `measure` and `censoring` that apply.
    untestable : list of str
        The treatment effects that the later stages leave no way to show. They get no p value.
    """

    rule: StageRule
    assignment: str
    n_eligible: int
    uncertain: float
    supervised_params: np.ndarray
    supervised_bse: np.ndarray
    binary_outcome: bool = False
    out_of_range: float = 0.0
    units: list[float] = field(default_factory=list)
    flow: dict[str, int] = field(default_factory=dict)
    follow_up: dict[str, Any] = field(default_factory=dict)
    untestable: list[str] = field(default_factory=list)

    @property
    def testable(self) -> np.ndarray:
        """1 for each coefficient that has a test, and NaN for the others."""
        return np.where(np.isin(self.rule.decision.q.names, self.untestable), np.nan, 1.0)


@dataclass(frozen=True)
class Record:
    facts: FitInfo
    stages: tuple[StageRecord, ...]
    kinds: dict[str, Kind]

    @cached_property
    def index(self) -> pd.MultiIndex:
        names = [stage.rule.decision.q.names for stage in self.stages]
        terms = {name: code for code, name in enumerate(dict.fromkeys(name for of_stage in names for name in of_stage))}
        codes = [
            [at for at, of_stage in enumerate(names) for _ in of_stage],
            [terms[name] for of_stage in names for name in of_stage],
        ]
        levels = [list(range(1, len(names) + 1)), list(terms)]
        return pd.MultiIndex(levels, codes, names=["stage", "term"], verify_integrity=False)

    @cached_property
    def names(self) -> Names:
        return names_of(*(stage.rule.decision for stage in self.stages))

    def stage(self, number: Any) -> StageRecord:
        return pick_stage(self.stages, number)


def largest_total(stages: Sequence[StageRecord]) -> int | None:
    """Return the most that these stages' outcomes can add up to, if they are all 0 or 1."""
    with_outcome = [stage for stage in stages if stage.rule.decision.q.formula.left]
    if not all(stage.binary_outcome for stage in with_outcome):
        return None
    # Survival over several stages counts once.
    return len({0 if "horizon" in stage.follow_up else stage.rule.number for stage in with_outcome})


def is_out_of_range(q: np.ndarray, largest: int) -> np.ndarray:
    """Find the patients, in the rows of `q`, for whom some arm's Q value is past 0 or the largest total."""
    return np.asarray(((q < -1e-9) | (q > largest + 1e-9)).any(axis=1))
