"""The kinds of step. With T its target and Q its regression at the arm chosen, each passes back:

==================  ===================================================
`Decision`          Q, as in Q-learning
`BalancedDecision`  T plus the regret, as in dWOLS
`CareGiven`         T
`WeightedDecision`  Q + ω (T − Q), with ω = 1[received = chosen] / π
`Loss`              the same, for a decision whose rule is to stay
`Wait`              the same, with Q and π from the model of censoring
==================  ===================================================
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import reduce
from typing import Any, TypeVar

import numpy as np

from ssdtr.equations.arrays import best_arm, dot, in_units, pick, times
from ssdtr.equations.jackknife import Regression
from ssdtr.equations.logistic import residuals
from ssdtr.equations.recursion import DECISION, Differentiator, Recursion, Regime, Step

# Returns the arm that a given rule prescribes for each row of a block.
Rule = Callable[[Any], np.ndarray]
Kind = TypeVar("Kind", bound="Decision")

# The Q equations raise a smaller probability of staying to this.
LEAST_RETENTION = 0.01
_LEAST_IMPUTED_RETENTION = 0.1


@dataclass(frozen=True, kw_only=True, eq=False)
class Decision(Step):
    """A decision of Q-learning.

    Attributes
    ----------
    effect_basis : (treatment columns, columns)
        The map from orthonormal coefficients to those of the treatment's columns.
    sign : int
        1 if a higher outcome is better, -1 if a lower one is.
    rule : callable, optional
        By default the available arm with the best Q value.
    """

    moment: int = DECISION
    effect_basis: np.ndarray
    sign: int
    rule: Rule | None = None

    def as_kind(self, kind: type[Kind], **more: Any) -> Kind:
        return kind(**{field.name: getattr(self, field.name) for field in fields(Decision)} | more)

    def gains(self, recursion: Recursion) -> np.ndarray:
        """Q under each arm, minus Q under the arm received: (arms, points, patients)."""

        def compute() -> np.ndarray:
            effects = in_units(self.effect_basis, recursion.coefficients[self.number])
            shifts = recursion.block.shifts(self.stage)
            return (effects @ shifts.reshape(*shifts.shape[:2], -1)).reshape(len(shifts), *shifts.shape[2:])

        return recursion.shared("gains", self, compute)

    def arm(self, recursion: Recursion) -> np.ndarray:
        block, rule = recursion.block, self.rule
        if rule is not None:
            return recursion.once("arm", self, lambda: rule(block))
        available = block.available(self.stage)
        return recursion.shared("best", self, lambda: best_arm(self.gains(recursion), available, self.sign))

    def regret(self, recursion: Recursion) -> np.ndarray:
        """Q under the arm chosen, minus Q under the arm received."""
        return recursion.once("regret", self, lambda: pick(self.gains(recursion), self.arm(recursion)))

    def add_regret(self, gradient: Differentiator, weight: np.ndarray) -> None:
        shift = pick(gradient.block.shifts(self.stage), self.arm(gradient.recursion))
        gradient.add(self, gradient.against(shift, weight) @ self.effect_basis)

    def expected(self, recursion: Recursion) -> np.ndarray:
        return recursion.once("expected", self, lambda: recursion.fitted(self) + self.regret(recursion))

    def add_expected(self, gradient: Differentiator, weight: np.ndarray) -> None:
        Step.add_expected(self, gradient, weight)
        self.add_regret(gradient, weight)

    def passed_back(self, recursion: Recursion) -> np.ndarray:
        # A patient who faces no decision passes on the outcomes that they actually had.
        eligible, q = recursion.block.eligible(self.stage), self.expected(recursion)
        return q if eligible.all() else np.where(eligible, q, recursion.target(self))

    def backward(self, gradient: Differentiator, weight: np.ndarray) -> np.ndarray | None:
        self.add_expected(gradient, weight)
        eligible = gradient.block.eligible(self.stage)
        return None if eligible.all() else weight * ~eligible

    def staying(self, recursion: Recursion) -> list[np.ndarray]:
        """Return the factors by which those who are still followed stand for the lost as well."""
        losses = recursion.regime.losses_before(self)
        return [loss.follows(recursion) for loss in losses if isinstance(loss, Weighted)]

    def regression(self, recursion: Recursion) -> Regression:
        x, factors = recursion.block.design(self.stage), self.staying(recursion)
        return Regression(x, x, reduce(np.multiply, factors) if factors else None)

    def weighted_by(self, regime: Regime) -> Sequence[Step]:
        return regime.losses_before(self)

    def add_weighting(self, gradient: Differentiator, terms: np.ndarray) -> None:
        """Q-learning's weight is 1, which has no derivative."""

    def in_value(self, trim: float, augmented: bool) -> Step:
        return self.as_kind(WeightedDecision, trim=trim, augmented=augmented)


class BalancedDecision(Decision):
    """A decision of dWOLS. Its rows have overlap weights, and no main effect reaches an earlier stage."""

    def passed_back(self, recursion: Recursion) -> np.ndarray:
        return recursion.target(self) + self.regret(recursion)

    def backward(self, gradient: Differentiator, weight: np.ndarray) -> np.ndarray:
        self.add_regret(gradient, weight)
        return weight

    def regression(self, recursion: Recursion) -> Regression:
        block = recursion.block
        overlap = pick(recursion.regime.propensities.overlap_weights(block, self.stage), block.received(self.stage))
        x = instruments = block.design(self.stage)
        if not (available := block.available(self.stage)).all():
            # The weights balance only the available arms, so each arm is set against those alone.
            share = 1 / len(available) - available / available.sum(axis=0)
            instruments = x + dot(self.effect_basis.T, (block.shifts(self.stage) * share[:, None]).sum(axis=0))
        return Regression(x, instruments, reduce(np.multiply, self.staying(recursion), overlap))

    def weighted_by(self, regime: Regime) -> Sequence[Step]:
        return [*regime.losses_before(self), self]

    def add_weighting(self, gradient: Differentiator, terms: np.ndarray) -> None:
        overlap = gradient.recursion.regime.propensities.overlap_weights(gradient.block, self.stage)
        gradient.add_inverse_weight(self, terms, residuals(overlap, gradient.block.received(self.stage)))


class CareGiven(Decision):
    """A decision that is left as it was made. It needs no regression, so its `width` is 0."""

    def passed_back(self, recursion: Recursion) -> np.ndarray:
        return recursion.target(self)

    def backward(self, gradient: Differentiator, weight: np.ndarray) -> np.ndarray:
        return weight


@dataclass(frozen=True, kw_only=True, eq=False)
class Weighted(Step):
    """A step at which those who follow the regime stand for those who do not.

    Attributes
    ----------
    trim : float
        A smaller probability is raised to this.
    augmented : bool
        Whether the step's regression takes part. Without it, this is plain inverse weighting.
    """

    trim: float = 0.0
    augmented: bool = True

    def chance(self, recursion: Recursion) -> np.ndarray:
        return recursion.regime.propensities.of_received(recursion.block, self.number)

    def least_chance(self, recursion: Recursion) -> np.ndarray | float:
        return self.trim

    def trimmed(self, recursion: Recursion) -> np.ndarray:
        return self.chance(recursion) < self.least_chance(recursion)

    def inverse(self, recursion: Recursion) -> np.ndarray:
        """Return 1/π of the arm received."""
        least = self.least_chance(recursion)
        inputs = recursion.regime.propensities.inputs, np.asarray(least).tobytes()
        return recursion.block.recall(
            ("inverse", self.number), inputs, lambda: 1 / np.maximum(self.chance(recursion), least)
        )

    def follows(self, recursion: Recursion) -> np.ndarray:
        """Return ω, which is 1 for patients who do not face the step."""

        def compute() -> np.ndarray:
            received, eligible = recursion.block.received(self.number), recursion.block.eligible(self.number)
            weight = self.inverse(recursion) * (self.arm(recursion) == received)
            return weight if eligible.all() else np.where(eligible, weight, 1.0)

        return recursion.once("follows", self, compute)

    def unexpected(self, recursion: Recursion) -> np.ndarray:
        """Return the part of the target that is weighted."""
        if not self.augmented:
            return recursion.target(self)
        return recursion.once("unexpected", self, lambda: recursion.target(self) - self.expected(recursion))

    def passed_back(self, recursion: Recursion) -> np.ndarray:
        weighted = self.follows(recursion) * self.unexpected(recursion)
        if not self.augmented:
            return weighted
        return times(recursion.block.surviving(self.number), self.expected(recursion)) + weighted

    def backward(self, gradient: Differentiator, weight: np.ndarray) -> np.ndarray:
        recursion = gradient.recursion
        follows = self.follows(recursion)
        if self.augmented:
            self.add_expected(gradient, weight * (gradient.block.surviving(self.number) - follows))
        if self.number in recursion.regime.propensities.models:
            self.add_weighting(gradient, weight * follows * self.unexpected(recursion))
        return weight * follows

    def add_weighting(self, gradient: Differentiator, terms: np.ndarray) -> None:
        score_residuals = gradient.recursion.regime.propensities.score_residuals(gradient.block, self.number)
        gradient.add_inverse_weight(self, terms * ~self.trimmed(gradient.recursion), score_residuals)


@dataclass(frozen=True, kw_only=True, eq=False)
class WeightedDecision(Weighted, Decision):
    """A decision in a value. Where its rule is differentiated it is a softmax of this `bandwidth`; 0 fixes it."""

    moment: int = DECISION
    bandwidth: float = 0.0

    def backward(self, gradient: Differentiator, weight: np.ndarray) -> np.ndarray:
        if self.bandwidth > 0:
            recursion, block = gradient.recursion, gradient.block
            merit = np.where(block.available(self.stage), self.sign / self.bandwidth * self.gains(recursion), -np.inf)
            soft = np.exp(merit - merit.max(axis=0))
            soft /= soft.sum(axis=0)
            at_stake = weight * self.inverse(recursion) * self.unexpected(recursion)
            at_stake = at_stake * pick(soft, block.received(self.stage)) * (-self.sign / self.bandwidth)
            for shift, share in zip(block.shifts(self.stage), soft, strict=True):
                gradient.add(self, gradient.against(shift, at_stake * share) @ self.effect_basis)
        return Weighted.backward(self, gradient, weight)


@dataclass(frozen=True, kw_only=True, eq=False)
class Loss(Weighted):
    """A point at which patients are "lost" (arm 0) or have "stayed" (arm 1).

    In the Q equations the chance of staying is raised further at imputed outcomes, which have negative weights.
    """

    trim: float = LEAST_RETENTION
    imputed_trim: float = _LEAST_IMPUTED_RETENTION

    def arm(self, recursion: Recursion) -> np.ndarray:
        return np.ones((1, 1), dtype=np.int8)

    def chance(self, recursion: Recursion) -> np.ndarray:
        # The chance of being lost is never divided by.
        return np.where(recursion.block.received(self.number), super().chance(recursion), 1.0)

    def least_chance(self, recursion: Recursion) -> np.ndarray | float:
        block = recursion.block
        if (
            self.number not in recursion.regime.propensities.models
            or block.assignment_design(self.number).shape[1] == 1
        ):
            return self.trim
        least = np.full((len(block.weight), 1), self.imputed_trim)
        if block.labeled:
            least[-1] = self.trim
        return least

    def regression(self, recursion: Recursion) -> Regression:
        x = recursion.block.design(self.number)
        return Regression(x, x, recursion.block.received(self.number))

    def in_value(self, trim: float, augmented: bool) -> Step:
        return replace(self, trim=trim, imputed_trim=trim, augmented=augmented)


class Wait(Loss):
    """The wait for a decision that comes at the patient's own time. Those who get there face it, and all of them stay.

    It is a part of their pseudo-outcome, so every estimator takes it as it is, and its `width` is 0.
    """

    def expected(self, recursion: Recursion) -> np.ndarray:
        return recursion.block.awaited(self.number)

    def add_expected(self, gradient: Differentiator, weight: np.ndarray) -> None:
        pass

    def in_value(self, trim: float, augmented: bool) -> Step:
        return self


def decisions(regime: Regime) -> list[Decision]:
    """Return a regime's decisions, by stage."""
    return [step for step in regime.steps if isinstance(step, Decision)]


def with_kind(regime: Regime, kind: type[Decision], **more: Any) -> Regime:
    """Return the regime with decisions of another kind."""
    changed = [decision.as_kind(kind, **more) for decision in decisions(regime)]
    return replace(regime, steps=[*changed, *regime.steps[len(changed) :]])
