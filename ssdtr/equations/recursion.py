"""The one recursion: from the last step back, each step passes an outcome to the step before it.

A step's *target* is the outcome that follows it, plus what the next step passes back. Q-learning, dWOLS and every
estimator of a value differ only in their kinds of step, which `steps.py` defines.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ssdtr.equations.arrays import dot
from ssdtr.equations.jackknife import Regression
from ssdtr.equations.propensity import Propensities
from ssdtr.equations.sample import Block

# The order of events within a stage. The stage's outcome comes between the last two.
REACHED, DECISION, COMPLETED, CENSORED = range(4)


@dataclass(frozen=True, kw_only=True, eq=False)
class Step(ABC):
    """A treatment decision, or a point at which patients can be lost.

    Attributes
    ----------
    number : int
        By which a block knows the step: the decisions come first, from 0, and then the points of loss.
    width : int
        The columns of its regression; 0 if it has none.
    """

    number: int
    stage: int
    moment: int
    width: int

    @abstractmethod
    def arm(self, recursion: Recursion) -> np.ndarray:
        """Return the arm that the regime chooses for each row."""

    def expected(self, recursion: Recursion) -> np.ndarray:
        """Return the step's regression at the arm chosen."""
        return recursion.fitted(self)

    def add_expected(self, gradient: Differentiator, weight: np.ndarray) -> None:
        """Add the derivative of Σ weight · `expected`."""
        gradient.add(self, gradient.against(gradient.block.design(self.number), weight))

    @abstractmethod
    def passed_back(self, recursion: Recursion) -> np.ndarray:
        """Return the outcome expected from this step on under the regime."""

    @abstractmethod
    def backward(self, gradient: Differentiator, weight: np.ndarray) -> np.ndarray | None:
        """Add the derivative of Σ weight · `passed_back` at a fixed target, and return the target's weight, if any."""

    @abstractmethod
    def regression(self, recursion: Recursion) -> Regression:
        """Return the rows by which the step's coefficients are fitted."""

    def weighted_by(self, regime: Regime) -> Sequence[Step]:
        """Return the steps whose probabilities weight those rows."""
        return ()

    @abstractmethod
    def add_weighting(self, gradient: Differentiator, terms: np.ndarray) -> None:
        """Add the derivative of terms that hold this step's weight as a factor."""

    @abstractmethod
    def in_value(self, trim: float, augmented: bool) -> Step:
        """Return the step as an inverse weighted value has it."""


@dataclass(frozen=True)
class Regime:
    """The steps, by their numbers, with the models that give their probabilities."""

    steps: Sequence[Step]
    propensities: Propensities = field(default_factory=lambda: Propensities({}))

    @cached_property
    def order(self) -> list[Step]:
        """The steps, in the order in which they happen."""
        return sorted(self.steps, key=lambda step: (step.stage, step.moment))

    @cached_property
    def n_stages(self) -> int:
        return sum(step.moment == DECISION for step in self.steps)

    @cached_property
    def slices(self) -> list[slice]:
        """Where each step's coefficients lie among all of them."""
        ends = np.cumsum([step.width for step in self.steps]).tolist()
        return [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]

    def after(self, step: Step) -> list[Step]:
        return self.order[self.order.index(step) + 1 :]

    def losses_before(self, step: Step) -> list[Step]:
        return [earlier for earlier in self.order[: self.order.index(step)] if earlier.moment != DECISION]

    def rows_of(self, step: Step) -> Hashable:
        """Return what tells a step's rows from others. The rules play no part in them."""
        return step.number, type(step), self.propensities.inputs

    def is_followed_by_outcome(self, step: Step) -> bool:
        completed = any((other.stage, other.moment) == (step.stage, COMPLETED) for other in self.steps)
        return step.moment == (COMPLETED if completed else DECISION)


class Recursion:
    """A regime at work on a block. Each quantity is computed when it is first needed.

    `coefficients` has an entry for each step; steps that are not asked about may hold anything.
    """

    def __init__(self, block: Block, regime: Regime, coefficients: Sequence[np.ndarray]) -> None:
        self.block, self.regime, self.coefficients = block, regime, coefficients
        self._kept: dict[Hashable, np.ndarray] = {}

    def once(self, name: str, step: Step, compute: Callable[[], np.ndarray]) -> np.ndarray:
        if (name, step.number) not in self._kept:
            self._kept[name, step.number] = compute()
        return self._kept[name, step.number]

    def shared(self, name: str, step: Step, compute: Callable[[], np.ndarray]) -> np.ndarray:
        """Like `once`, for what follows from the step's coefficients alone, and so serves other regimes too."""
        return self.block.recall((name, step.number), self.coefficients[step.number].tobytes(), compute)

    def fitted(self, step: Step) -> np.ndarray:
        """Q under the arm received; at a point of loss, what is expected to follow."""
        return self.shared("fitted", step, lambda: dot(self.coefficients[step.number], self.block.design(step.number)))

    def target(self, step: Step) -> np.ndarray:
        def compute() -> np.ndarray:
            reward = self.block.reward(step.stage) if self.regime.is_followed_by_outcome(step) else np.zeros((1, 1))
            later = self.regime.after(step)
            return reward + later[0].passed_back(self) if later else reward

        return self.once("target", step, compute)

    def residual(self, step: Step) -> np.ndarray:
        return self.target(step) - self.fitted(step)

    def total(self) -> np.ndarray:
        """Return what the first step passes back, whose mean is the regime's value."""
        return self.regime.order[0].passed_back(self)

    def regression(self, step: Step) -> Regression:
        return self.block.recall(("regression", step.number), self.regime.rows_of(step), lambda: step.regression(self))


@dataclass
class Derivatives:
    """`regressions` ends in an axis over all steps' coefficients; `logits` has a like array for each fitted model."""

    regressions: np.ndarray
    logits: dict[int, np.ndarray] = field(default_factory=dict)

    def __add__(self, other: Derivatives) -> Derivatives:
        models = self.logits.keys() | other.logits.keys()
        logits = {step: self.logits.get(step, 0.0) + other.logits.get(step, 0.0) for step in sorted(models)}
        return Derivatives(self.regressions + other.regressions, logits)  # type: ignore[arg-type]


class Differentiator:
    """Collects the derivatives of one block's sums, term by term.

    `against` takes a design and the rows' weights, and sums the design against the quantities of this `shape`.
    """

    def __init__(
        self, recursion: Recursion, against: Callable[[np.ndarray, np.ndarray], np.ndarray], shape: tuple[int, ...] = ()
    ) -> None:
        self.recursion, self.block, self.against = recursion, recursion.block, against
        self.derivatives = Derivatives(np.zeros((*shape, recursion.regime.slices[-1].stop)))

    def add(self, step: Step, derivative: np.ndarray) -> None:
        self.derivatives.regressions[..., self.recursion.regime.slices[step.number]] += derivative

    def add_inverse_weight(self, step: Step, terms: np.ndarray, score_residuals: Sequence[np.ndarray]) -> None:
        """Add the derivative of terms that are divided by a probability, given those of its logarithm."""
        z, logits = self.block.assignment_design(step.number), self.derivatives.logits
        derivative = np.concatenate([self.against(z, terms * residual) for residual in score_residuals], axis=-1)
        logits[step.number] = logits.get(step.number, 0.0) - derivative

    def add_passed_back(self, steps: Sequence[Step], weight: np.ndarray) -> None:
        """Add the derivative of Σ weight · what the first of these successive steps passes back."""
        for step in steps:
            if (on_target := step.backward(self, weight)) is None:
                return
            weight = on_target
