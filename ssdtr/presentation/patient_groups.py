"""The groups of Table 1, and each patient's weight in them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ssdtr.cohort.cohort import Cohort
from ssdtr.cohort.patients import Patients
from ssdtr.cohort.review import Review
from ssdtr.equations.propensity import Propensities
from ssdtr.fitting.completion import AsObserved


@dataclass(frozen=True)
class PatientGroups:
    """All who face a decision; each arm; the reviewed, the unreviewed, and those with nothing to review.

    Attributes
    ----------
    reviewed : frozenset of str
        The columns that only a review reveals.
    propensities : Propensities, optional
        If the groups are weighted.
    arms_need_review : bool
        Whether the propensity reads a reviewed column, so that only the reviewed have a weight in their arm.
    """

    stage: int
    n_arms: int
    reviewed: frozenset[str]
    review: Review
    complete: AsObserved
    propensities: Propensities | None
    arms_need_review: bool

    @classmethod
    def plan(cls, cohort: Cohort, stage: int, propensities: Propensities | None) -> PatientGroups:
        spec = cohort.spec
        assignment, n_arms = spec.stages[stage].propensity, len(cohort.designs.stages[stage].decision.arms)
        read = [
            *(assignment.columns if assignment else ()),
            *cohort.designs.stages[stage].decision.availability_columns,
        ]
        need_review = not spec.reviewed.keys().isdisjoint([*read, spec.stages[stage].treatment])
        return cls(
            stage, n_arms, frozenset(spec.reviewed), cohort.review, AsObserved.learn(cohort), propensities, need_review
        )

    @property
    def weighted(self) -> bool:
        return self.propensities is not None

    @property
    def by_design(self) -> bool:
        """Whether some patients had a higher chance of review."""
        return self.review.spec.review is not None

    @property
    def partitions(self) -> tuple[slice, slice]:
        """The groups by arm, and by review. Each set holds every patient once."""
        return slice(1, 1 + self.n_arms), slice(1 + self.n_arms, None)

    @property
    def on_weights(self) -> str:
        if not self.weighted:
            return "No group is weighted."
        return (
            "In each arm a patient counts by one over their probability of that arm"
            + "; only the reviewed patients have one" * self.arms_need_review
            + ". The reviewed count by one over their probability of review, and their standardised difference is "
            "from all the patients."
        )

    def weights(self, patients: Patients, reviewed_column: str | None = None) -> np.ndarray:
        """Return (groups, patients). In a reviewed column, those who have it stand for those who do not."""
        decision, settled = self.complete.designs.stages[self.stage].decision, patients.settled
        received = decision.received(patients.columns[decision.treatment])
        by_review = [~settled & patients.labeled, ~settled & (not patients.labeled), settled]
        members = np.array([received >= -1, *(received == arm for arm in range(self.n_arms)), *by_review], dtype=float)
        arms, for_others = self.partitions[0], np.ones(patients.size)
        if reviewed_column is not None and self.by_design:
            for_others = 1 / self.review.of_column(patients, reviewed_column)
        weights = members * for_others
        if self.propensities is not None:
            whole = np.where(settled | patients.labeled, 1 / self.review(patients), 0)
            weights[arms] = members[arms] * (whole if self.arms_need_review else for_others)
            weights[arms] /= self.propensities.of_received(self.complete(patients), self.stage)[-1]
            weights[arms.stop] = members[arms.stop] * whole
        return np.where(patients.facing(self.stage) & np.isfinite(weights), weights, 0.0)
