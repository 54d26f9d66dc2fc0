"""A model in SSOPRL's form: Q = main'β + A · tailoring'γ at each of two stages, with A as 0 or 1."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NoReturn

import numpy as np
from scipy.linalg import block_diag

from ssdtr.cohort.cohort import Cohort
from ssdtr.cohort.designs import DesignSpec
from ssdtr.cohort.patients import Patients
from ssdtr.errors import InputError
from ssdtr.imputation.training import SURROGATE, is_binary
from ssdtr.refit.analysis import find_obstacle

FOLDS = 5


@dataclass(frozen=True)
class StageArrays:
    """One stage, with a row for each patient. Stage 2's `main` starts with Y1, and `tailoring` always with 1."""

    main: np.ndarray
    tailoring: np.ndarray
    treated: np.ndarray
    assignment: np.ndarray

    def design(self, treated: np.ndarray) -> np.ndarray:
        return np.hstack([self.main, treated[:, None] * self.tailoring])

    def contrast(self, theta: np.ndarray) -> np.ndarray:
        return self.tailoring @ theta[self.main.shape[1] :]


@dataclass(frozen=True)
class Arrays:
    """Labelled or unlabelled patients; the outcomes of the unlabelled are 0."""

    stages: tuple[StageArrays, ...]
    outcomes: np.ndarray
    features: np.ndarray

    @property
    def size(self) -> int:
        return len(self.features)


@dataclass(frozen=True)
class Problem:
    """All that SSOPRL is given.

    Attributes
    ----------
    terms : list of (stage, name)
        The coefficients, in SSOPRL's order and under the user's names.
    recoding : ndarray
        Turns the coefficients of a fit into those.
    roles : ndarray
        The role of each feature.
    always_known : list of int
        The second propensity's columns that hold no outcome.
    """

    labeled: Arrays
    unlabeled: Arrays
    terms: list[tuple[int, str]]
    recoding: np.ndarray
    roles: np.ndarray
    always_known: list[int]

    @property
    def fold(self) -> np.ndarray:
        """The labelled patients' folds in the run with the same imputations."""
        return np.arange(self.labeled.size) % FOLDS

    @property
    def is_recoded(self) -> bool:
        """Whether the coefficients differ from the user's by more than their order."""
        used = self.recoding[self.recoding != 0]
        return len(used) > len(self.terms) or not np.allclose(used, 1)

    def fingerprint(self) -> np.ndarray:
        """Return a sum for each column that changes with any value, and with the order of rows or columns."""
        sums = []
        for arrays in (self.labeled, self.unlabeled):
            parts = [part for s in arrays.stages for part in (s.main, s.tailoring, s.treated, s.assignment)]
            table = np.column_stack([*parts, arrays.outcomes.T, arrays.features[:, self.roles == SURROGATE]])
            sums.append((2 + np.sin(np.arange(arrays.size))) @ table)
        return np.concatenate(sums)


def refuse(need: str, advice: str) -> NoReturn:
    raise InputError(f"SSOPRL cannot fit this model: it needs {need}. {advice}")


def build_problem(cohort: Cohort) -> Problem:
    """Put the cohort in SSOPRL's form, or refuse a model that SSOPRL cannot fit."""
    _check_design(cohort)
    designs, features = cohort.designs, cohort.designs.features
    layouts = [_Layout.find(cohort, position) for position in (0, 1)]
    # SSOPRL imputes from the Q functions' terms and the surrogates.
    used = (features.tiers < 2) | (features.roles == SURROGATE)
    columns = partial(_columns, designs, layouts, used)
    labeled = _gather(columns(cohort.labeled))
    terms = [
        (position + 1, stage.decision.q.names[at])
        for position, (stage, layout) in enumerate(zip(designs.stages, layouts, strict=True))
        for at in layout.main + layout.effects
    ]
    recoding = block_diag(*(_recoding(cohort, position, labeled.stages[position]) for position in (0, 1)))
    second = designs.stages[1].propensity
    assert second is not None
    known = sorted(set(range(len(second.basis))) - set(second.design.reading(cohort.spec.outcomes)))
    return Problem(labeled, _gather(cohort.unlabeled_total(columns)), terms, recoding, features.roles[used], known)


def check_imputable(problem: Problem) -> None:
    """Refuse outcomes that SSOPRL's own imputers would misread."""
    outcomes = problem.labeled.outcomes
    if len(np.unique(outcomes[0])) <= 3 and not is_binary(outcomes).all():
        refuse(
            "both outcomes to be 0/1 if the first has at most three values, or else its imputers take them for classes",
            "With seeds=0 the cross-check does without its imputers.",
        )


def _check_design(cohort: Cohort) -> None:
    simpler = "Cross-check a simpler model of the same data."
    if obstacle := find_obstacle(cohort):
        refuse(obstacle, simpler)
    if cohort.spec.balanced:
        refuse("Q-learning, and has no dWOLS", "Cross-check the same stages as an ssdtr.QLearning.")
    if cohort.partial.size:
        refuse("each chart to be reviewed whole or not at all", "Leave the partly reviewed patients' outcomes blank.")
    if cohort.n_unlabeled < 2:
        refuse("unlabelled patients", "Leave the outcomes of some patients blank.")
    if cohort.n_clusters:
        refuse("independent patients", "Cross-check the model without cluster=.")
    if cohort.spec.sign < 0:
        refuse("higher outcomes to be better", "Reverse the outcomes in the table, and leave out higher_is_better=.")
    for number, stage in enumerate(cohort.designs.stages, 1):
        if stage.propensity is None:
            refuse("to estimate the propensities", f"Leave out probability= at stage {number}.")
        if len(stage.propensity.basis) < 2:
            refuse("a covariate in each propensity model", f"Add one at stage {number}.")


@dataclass(frozen=True)
class _Layout:
    """The positions of a stage's main effects and of its treatment terms.

    The first treatment term is the treatment alone, and `step` is the difference between its arms' codes.
    """

    main: list[int]
    effects: list[int]
    step: float

    @classmethod
    def find(cls, cohort: Cohort, position: int) -> _Layout:
        decision, labeled = cohort.designs.stages[position].decision, cohort.labeled
        outcome = decision.q.reading(cohort.spec.outcomes)
        others = [at for at in range(len(decision.q.names)) if at not in outcome + decision.effects]
        before, after = decision.under_each_arm(labeled.columns, labeled.size, decision.effects)[:, :, 0]
        constant = np.flatnonzero(np.ptp(after - before, axis=1) == 0)
        if "Intercept" not in decision.q.names or not len(constant) or len(others) < 2 or len(decision.effects) < 2:
            refuse(
                "an intercept, a covariate, the treatment and an interaction with the treatment in each Q formula",
                f"Write stage {position + 1} like outcome ~ covariate * {decision.treatment}.",
            )
        alone = decision.effects[constant[0]]
        effects = [alone, *(at for at in decision.effects if at != alone)]
        return cls(outcome + others, effects, float((after - before)[constant[0], 0]))


def _columns(
    designs: DesignSpec, layouts: list[_Layout], used: np.ndarray, patients: Patients
) -> list[list[np.ndarray]]:
    """Return one chunk's arrays, in a list so that chunks add up to the list of them all."""
    size, arrays = patients.size, []
    rows = {**dict.fromkeys(designs.spec.outcomes, np.zeros(size)), **patients.columns}
    for stage, layout in zip(designs.stages, layouts, strict=True):
        decision = stage.decision
        assert stage.propensity is not None
        before, after = decision.under_each_arm(rows, size, layout.effects)[:, :, 0]
        arrays += [
            decision.q.matrix(rows, size, layout.main)[:, 0].T,
            (after - before).T / layout.step,
            decision.received(rows[decision.treatment]).astype(float),
            np.nan_to_num(stage.propensity.design.matrix(rows, size)[:, 0].T, posinf=0, neginf=0),
        ]
    outcomes = np.column_stack([np.asarray(rows[name]) for name in designs.spec.outcomes])
    return [[*arrays, outcomes, designs.features.build(patients)[used].T]]


def _gather(chunks: list[list[np.ndarray]]) -> Arrays:
    *parts, outcomes, features = (np.concatenate(pieces) for pieces in zip(*chunks, strict=True))
    return Arrays((StageArrays(*parts[:4]), StageArrays(*parts[4:])), outcomes.T, features)


def _recoding(cohort: Cohort, position: int, stage: StageArrays) -> np.ndarray:
    decision, size = cohort.designs.stages[position].decision, cohort.labeled.size
    every = list(range(len(decision.q.names)))
    ours = np.vstack([x[:, 0].T for x in decision.under_each_arm(cohort.labeled.columns, size, every)])
    theirs = np.vstack([stage.design(np.full(size, arm)) for arm in (0, 1)])
    our_lengths, lengths = np.linalg.norm(ours, axis=0), np.linalg.norm(theirs, axis=0)
    ours, theirs = ours / our_lengths, theirs / np.where(lengths > 0, lengths, 1)
    recoding = np.linalg.lstsq(theirs, ours, rcond=None)[0]
    if not np.allclose(theirs @ recoding, ours, rtol=0, atol=1e-9):
        refuse(
            "each term that interacts with the treatment to stand alone too",
            f"At stage {position + 1}, write x * {decision.treatment} for x:{decision.treatment}.",
        )
    return np.where(np.abs(recoding) > 1e-11, recoding, 0) * our_lengths / lengths[:, None]
