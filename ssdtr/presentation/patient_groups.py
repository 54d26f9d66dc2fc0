"""The groups of Table 1, and each patient's weight in them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ssdtr.cohort.cohort import Cohort
from ssdtr.cohort.patients import Patients
from ssdtr.equations.propensity import Propensities
from ssdtr.fitting.completion import AsObserved


@dataclass(frozen=True)
class PatientGroups:
    """All who face a decision, each arm, and four groups by review.

    Those are the reviewed, the unreviewed, those with nothing to review, and those whom a review put outside the study.

    Attributes
    ----------
    propensities : Propensities, optional
        If the groups are weighted.
    arms_need_review : bool
        Whether only the reviewed have a known arm, or a known weight in it, or are known to belong.
    """

    stage: int
    complete: AsObserved
    propensities: Propensities | None
    arms_need_review: bool

    @classmethod
    def plan(cls, cohort: Cohort, stage: int, propensities: Propensities | None) -> PatientGroups:
        spec, decision = cohort.spec, cohort.designs.stages[stage].decision
        read, assignment = [decision.treatment], spec.stages[stage].propensity
        if propensities is not None:
            read += [*(assignment.columns if assignment else ()), *decision.availability_columns]
        need_review = spec.review_tells_who_belongs or not spec.reviewed.keys().isdisjoint(read)
        return cls(stage, AsObserved.learn(cohort), propensities, need_review)

    @property
    def reviewed(self) -> list[str]:
        return list(self.complete.designs.spec.reviewed)

    @property
    def weighted(self) -> bool:
        return self.propensities is not None

    @property
    def by_design(self) -> bool:
        """Whether some patients had a higher chance of review."""
        return self.complete.designs.spec.review is not None

    @property
    def partitions(self) -> list[slice]:
        """The sets of groups whose counts add up to other counts in the table."""
        n_arms = len(self.complete.designs.stages[self.stage].decision.arms)
        return [slice(1, None)] if self.arms_need_review else [slice(1, 1 + n_arms), slice(1 + n_arms, None)]

    def notes(self) -> Iterator[str]:
        weighted = ", each weighted by one over their probability of review" * self.by_design
        if self.complete.designs.spec.review_tells_who_belongs:
            yield f"The table by arm has the reviewed patients who belong{weighted}. That by review has all who may."
        elif self.arms_need_review:
            yield f"The arms have the reviewed patients only{weighted}."
        if self.weighted and not self.complete.designs.spec.review_tells_who_belongs:
            yield "The reviewed count by one over their probability of review, and are compared with all the patients."
        if self.weighted:
            yield "In each arm a patient counts by one over their probability of that arm."
        elif not (self.arms_need_review and self.by_design):
            yield "No group is weighted."

    def weights(self, patients: Patients, reviewed_column: str | None = None) -> np.ndarray:
        """Return (groups, patients). In a reviewed column, those who have it stand for those who do not."""
        designs, review, no_review = self.complete.designs, self.complete.review, patients.nothing_to_review
        rows, facing = self.complete(patients), patients.facing(self.stage)
        received = np.atleast_2d(rows.received(self.stage))[-1]
        with np.errstate(all="ignore"):
            chance, in_column = review(patients), np.ones(patients.size)
            if reviewed_column is not None and self.by_design:
                in_column = 1 / review.of_column(patients, reviewed_column)
            for_all = np.where(no_review | patients.labeled, 1 / chance, 0.0)
            in_arm = facing * (for_all if self.arms_need_review else in_column)
            everyone = in_arm if designs.spec.review_tells_who_belongs else facing * in_column
            by_review = patients.as_candidates.facing(self.stage) * np.ones(patients.size)
            if self.propensities is not None:
                in_arm = in_arm / self.propensities.of_received(rows, self.stage)[-1]
                by_review /= chance if patients.labeled and not designs.spec.review_tells_who_belongs else 1.0
            arms = [in_arm * (received == arm) for arm in range(len(designs.stages[self.stage].decision.arms))]
            kinds = [~no_review & patients.labeled, ~no_review & (not patients.labeled), no_review, ~facing]
            weights = np.array([everyone, *arms, *(by_review * kind for kind in kinds)])
        return np.where(np.isfinite(weights), weights, 0.0)
