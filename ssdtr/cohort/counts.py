"""Counts of patients for the summary and the warnings. They add up over a file's pieces, or over workers."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np

from ssdtr.cohort.designs import DesignSpec
from ssdtr.cohort.follow_up import ENTERED, FOLLOWED, MAY_FACE, STAYED
from ssdtr.cohort.patients import Patients
from ssdtr.cohort.review import NOTHING, ColumnSet, count_sets, to_review
from ssdtr.equations.recursion import REACHED
from ssdtr.formula.columns import as_coded


@dataclass(frozen=True)
class StageCounts:
    """One stage.

    Attributes
    ----------
    flow : Counter
        Those who `entered`, `faced` the decision, `skipped` it or were `lost`, and whose outcome was `reviewed`.
        Of those with something to review, it has who are `eligible`, `treated` and `followed`. It also counts the
        `lost_ineligible`, who were lost before the decision and are known not to face it, and the lost
        who `returned` for its treatment.
    skipping : str
        Describes some rows that face no decision and have later outcomes to review; empty if there are none.
    by_arm : (arms,)
        How many got each arm. It is counted only where a check needs it.
    arm_gaps : (2, arms)
        Weighted by the stated probabilities, how far each arm is from standing for all patients: the
        sum of the gaps, and of their squares.
    never_given : (2, cells)
        For each entry of `LearnedStage.never_given`, how many could have had that arm, and how many did.
    """

    flow: Counter[str]
    skipping: str
    strange_labels: tuple[str, ...]
    by_arm: np.ndarray
    arm_gaps: np.ndarray
    never_given: np.ndarray

    def __add__(self, other: StageCounts) -> StageCounts:
        # Every piece of a large file may have its own examples; the first shows the kind.
        examples = self.skipping or other.skipping, self.strange_labels or other.strange_labels
        arrays = self.by_arm + other.by_arm, self.arm_gaps + other.arm_gaps, self.never_given + other.never_given
        return StageCounts(self.flow + other.flow, *examples, *arrays)


@dataclass(frozen=True)
class CohortCounts:
    """`to_review` counts the patients by the set of columns that a review would reveal."""

    stages: tuple[StageCounts, ...]
    to_review: Counter[ColumnSet]

    def __add__(self, other: CohortCounts) -> CohortCounts:
        stages = tuple(first + second for first, second in zip(self.stages, other.stages, strict=True))
        return CohortCounts(stages, self.to_review + other.to_review)

    @property
    def n_settled(self) -> int:
        """The patients who have nothing to review."""
        return self.to_review[NOTHING]

    @property
    def n_reviewable(self) -> int:
        return self.to_review.total() - self.n_settled


def count_patients(designs: DesignSpec, patients: Patients, further_table: bool) -> CohortCounts:
    wanted = to_review(designs.spec, patients)
    stages = tuple(_count_stage(designs, at, patients, wanted, further_table) for at in range(len(designs.stages)))
    if patients.to_review is None:
        return CohortCounts(stages, Counter(dict.fromkeys(count_sets(designs.spec, wanted[:1]), patients.size)))
    return CohortCounts(stages, count_sets(designs.spec, wanted))


def _count_stage(
    designs: DesignSpec, position: int, patients: Patients, wanted: np.ndarray, further_table: bool
) -> StageCounts:
    stage, outcome = designs.stages[position], designs.spec.stages[position].outcome
    decision, facing = stage.decision, patients.facing(position)
    entered, followed = patients.where(FOLLOWED, position - 1), patients.where(FOLLOWED, position)
    lost = patients.where(ENTERED, position) & ~followed
    flow = {"entered": entered, "faced": facing, "skipped": entered & ~facing & ~lost, "lost": lost}
    flow |= {"eligible": facing & ~patients.nothing_to_review, "followed": followed & ~patients.nothing_to_review}
    if outcome in patients.columns:
        flow["reviewed"] = patients.has_outcome(position) & ~np.isnan(patients.outcome(str(outcome)))
    if decision.eligible is not None:
        flow["lost_ineligible"] = (
            lost & ~patients.where(STAYED, position, REACHED) & ~patients.where(MAY_FACE, position)
        )
    treated = designs.inclusion.follow_up.treated(patients.columns, position) if patients.course else facing
    flow["treated"] = treated & ~patients.nothing_to_review
    flow["returned"] = treated & ~facing & ~followed
    skipping = flow["skipped"] & followed
    if skipping.any():
        skipping &= wanted[:, [column.stage >= position for column in designs.spec.revealed]].any(axis=1)

    # Where the ineligible have arms too, only a review tells who was randomised.
    sure = facing & (patients.labeled or position not in designs.inclusion.told_by_review)
    gaps, cells = np.zeros((len(decision.arms), 0)), np.zeros((2, len(stage.never_given)))
    by_arm: np.ndarray = np.zeros(len(decision.arms))
    if stage.known is not None or stage.never_given:
        received = decision.received(patients.columns[decision.treatment])
        rows = dict.fromkeys(designs.spec.reviewed, np.full(patients.size, np.nan)) | patients.columns
        available = decision.availability(rows, patients.size)[:, 0]
        sure = sure & (received >= 0) & ~np.isnan(available).any(axis=0)
        by_arm = np.bincount(received[sure], minlength=len(by_arm))
        if stage.known is not None:
            chance = stage.known_probability(rows, patients.size)[0, sure]
            gaps = (received[sure] == np.arange(len(gaps))[:, None]) / chance - available[:, sure]
        coded = {name: as_coded(rows[name]) for name in {name for name, _, _ in stage.never_given}}
        for at, (name, label, arm) in enumerate(stage.never_given):
            could = sure & (coded[name].positions_in([label]) == 0) & (available[arm] == 1)
            cells[:, at] = could.sum(), (could & (received == arm)).sum()
    return StageCounts(
        Counter({name: np.count_nonzero(who) for name, who in flow.items()}),
        patients.rows(skipping) if skipping.any() and not patients.labeled else "",
        tuple(decision.strange_labels(patients.columns)) if further_table else (),
        by_arm,
        np.stack([gaps.sum(axis=1), (gaps**2).sum(axis=1)]),
        cells,
    )
