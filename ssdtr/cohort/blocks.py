"""Completed rows: patients with values for their outcomes, as the arrays that the estimators read."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

from ssdtr.cohort.designs import DesignSpec
from ssdtr.cohort.follow_up import AT_RISK, FACING, HAS_OUTCOME, STAYED, holds
from ssdtr.cohort.losses import LearnedLoss, Terms
from ssdtr.cohort.patients import Patients
from ssdtr.cohort.review import Review
from ssdtr.cohort.stages import OrthonormalDesign
from ssdtr.cohort.survival import until_next_decision
from ssdtr.equations.arrays import all_finite, choose, dot, pick
from ssdtr.equations.recursion import CENSORED
from ssdtr.formula.columns import Column

T = TypeVar("T")


def _once(method: Callable[[Rows, int], T]) -> Callable[[Rows, int], T]:
    """Build a step's array on first use only: most passes need few of them."""

    @wraps(method)
    def remembered(rows: Rows, step: int) -> T:
        key = (method.__name__, step)
        if key not in rows.built:
            rows.built[key] = method(rows, step)
        return rows.built[key]

    return remembered


class Rows:
    """The `Block` of `ssdtr.equations.sample`, where its methods are described.

    Parameters
    ----------
    reviewed : dict of (points, patients)
        The reviewed columns at each support point; for labelled patients the real values come last.
    head_count, weight, review_weight : (points, patients)
        As if all belonged. The attributes of these names are 0 at the points where `belongs` is false.
    """

    def __init__(
        self,
        designs: DesignSpec,
        review: Review,
        patients: Patients,
        reviewed: dict[str, Column],
        head_count: np.ndarray,
        weight: np.ndarray,
        review_weight: np.ndarray,
    ) -> None:
        self.designs, self.review, self.patients = designs, review, patients
        self.labeled, self.size = patients.labeled, patients.size
        self.head_count, self.weight, self.review_weight = head_count, weight, review_weight
        self.built: dict[object, Any] = {}
        self.recalled: dict[Hashable, tuple[Hashable, Any]] = {}
        self.raised: dict[int, np.ndarray] = {}
        spec, inclusion = designs.spec, designs.inclusion
        self.columns: dict[str, Column] = {**patients.columns, **reviewed}
        for name in reviewed:
            if (position := spec.outcome_columns.get(name, -1)) in inclusion.recorded_if_skipped:
                self.columns[name] = np.where(
                    patients.known_to_face(position), self._numbers(name), patients.outcome(name)
                )
        self.stands_for, self.belongs = review_weight[-1], np.ones((1, 1), dtype=bool)
        if spec.population is not None and spec.review_tells_who_belongs:
            self.belongs = np.atleast_2d(holds(spec.population, self.columns, unknown=spec.reviewed) == 1)
            self.head_count, self.weight = head_count * self.belongs, weight * self.belongs
            self.review_weight = review_weight * self.belongs
        self.course = patients.course
        if spec.depends_on_review(len(spec.stages) - 1):
            self.course = inclusion.follow_up.trace(self.columns, self.size, imputed=True)
        for name, position in spec.outcome_columns.items():
            if name in self.columns and (HAS_OUTCOME, position) in self.course:
                self.columns[name] = inclusion.follow_up.stand_in(self.course, position, self._numbers(name))

    def __getstate__(self) -> dict[str, Any]:
        # A worker builds these again faster than they travel.
        return {**self.__dict__, "built": {}, "recalled": {}}

    def _numbers(self, name: str) -> np.ndarray:
        return cast(np.ndarray, self.columns[name])

    @property
    def outcomes(self) -> dict[str, np.ndarray]:
        """Every stage's outcome at every point."""
        return {name: np.broadcast_to(self._numbers(name), self.weight.shape) for name in self.designs.spec.outcomes}

    @property
    def supervised_weight(self) -> np.ndarray:
        if not self.labeled:
            return self.head_count * self.patients.nothing_to_review
        return self.review_weight * (np.arange(len(self.weight)) == len(self.weight) - 1)[:, None]

    @property
    def cluster(self) -> np.ndarray | None:
        return self.patients.cluster

    def recall(self, slot: Hashable, inputs: Hashable, compute: Callable[[], T]) -> T:
        last = self.recalled.get(slot)
        if last is None or last[0] != inputs:
            last = self.recalled[slot] = inputs, compute()
        return last[1]

    def reweighted(self, counts: np.ndarray) -> Rows:
        # Nothing that was built or recalled depends on the weights, so the twin shares it all.
        twin = object.__new__(Rows)
        vars(twin).update(vars(self))
        twin.weight, twin.head_count = self.weight * counts, self.head_count * counts
        twin.review_weight = self.review_weight * counts
        return twin

    def with_reward_raised(self, stage: int, amount: float) -> Rows:
        twin = self.reweighted(np.ones(self.size))
        reviewable = self.designs.inclusion.reviewable(self.patients, str(self.designs.spec.stages[stage].outcome))
        twin.raised = {stage: amount * (self.head_count > 0) * reviewable}
        return twin

    def _loss(self, step: int) -> LearnedLoss | None:
        place = step - len(self.designs.stages)
        return self.designs.losses[place] if place >= 0 else None

    @_once
    def received(self, step: int) -> np.ndarray:
        if loss := self._loss(step):
            return np.atleast_2d(self.course[STAYED, loss.stage, loss.moment]).astype(np.int8)
        decision = self.designs.stages[step].decision
        return np.atleast_2d(decision.received(self.columns[decision.treatment]))

    def eligible(self, step: int) -> np.ndarray:
        loss = self._loss(step)
        return np.atleast_2d(self.course.get((AT_RISK, loss.stage, loss.moment) if loss else (FACING, step), True))

    @_once
    def available(self, step: int) -> np.ndarray:
        if self._loss(step):
            return np.ones((2, 1, 1), dtype=bool)
        return self.designs.stages[step].decision.open_arms(self.columns, self.size)

    def surviving(self, step: int) -> np.ndarray | float:
        loss = self._loss(step)
        if loss is None or loss.moment != CENSORED or not (alive := self.designs.spec.alive(loss.stage)):
            return 1.0
        return np.where(self.eligible(step), self._numbers(alive), 1.0)

    @_once
    def _until_next_decision(self, stage: int) -> tuple[np.ndarray, np.ndarray]:
        return until_next_decision(
            self.designs.spec, self.designs.censoring, stage, self.columns, self.course, self.size
        )

    def awaited(self, step: int) -> np.ndarray:
        return self._until_next_decision(cast(LearnedLoss, self._loss(step)).stage)[1]

    def _defined(self, x: np.ndarray, step: int) -> np.ndarray:
        """Zero the ineligible, and support points at which a term is undefined.

        Real rows were checked before. At a support point any value is valid, if all patients get the same.
        """
        if not (eligible := self.eligible(step)).all():
            x = choose(eligible, x)
        return x if all_finite(x) else np.where(np.isfinite(x), x, 0.0)

    def _orthonormal(self, design: OrthonormalDesign | Terms | None, step: int) -> np.ndarray:
        assert design is not None and design.basis is not None
        if isinstance(design, Terms):
            return dot(design.basis.T, self._defined(design.build(self.columns, self.course, self.size), step))
        return dot(design.coordinates.T, self._defined(design.build(self.columns, self.size), step))

    @_once
    def design(self, step: int) -> np.ndarray:
        loss = self._loss(step)
        return self._orthonormal(loss.following if loss else self.designs.stages[step].q, step)

    @_once
    def assignment_design(self, step: int) -> np.ndarray:
        loss = self._loss(step)
        return self._orthonormal(loss.staying if loss else self.designs.stages[step].propensity, step)

    @_once
    def shifts(self, stage: int) -> np.ndarray:
        decision = self.designs.stages[stage].decision
        by_arm = self._defined(decision.under_each_arm(self.columns, self.size, decision.effects), stage)
        as_received = pick(by_arm, self.received(stage))
        # A reviewed treatment has more points than the columns that it multiplies.
        return np.subtract(by_arm, as_received, out=by_arm if as_received.shape == by_arm.shape[1:] else None)

    def reward(self, stage: int) -> np.ndarray:
        spec = self.designs.spec
        if not spec.rewards(stage):
            return np.zeros((1, 1))
        values = np.atleast_2d(self._numbers(str(spec.stages[stage].outcome)))
        return values + self.raised[stage] if stage in self.raised else values

    @_once
    def known_probability(self, step: int) -> np.ndarray:
        if loss := self._loss(step):
            return self._until_next_decision(loss.stage)[0]
        chance = self.designs.stages[step].known_probability(self.columns, self.size)
        return np.where(chance > 0, chance, 1.0)

    def known_by_arm(self, stage: int) -> np.ndarray | None:
        chances = self.designs.stages[stage].known_by_arm(self.columns, self.size)
        return None if chances is None else np.where(np.nansum(chances, axis=0) > 0, np.nan_to_num(chances), 1.0)

    def review_model(self) -> tuple[np.ndarray, np.ndarray]:
        return self.review.terms(self.patients)[:, 0], self.review(self.patients)
