"""Weighted multinomial logistic regression by Newton's method, on sums that blocks can share.

Libraries' solvers want all rows in memory and no negative weights, so neither serves here.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np

from ssdtr.equations.arrays import cross, dot, is_positive_definite, pick, total

# Log likelihood, its gradient, and the information.
Sums = tuple[float, np.ndarray, np.ndarray]

_MOST_STEPS = 30
# The step is still taken, and Newton's error is about its square.
_LAST_STEP = 1e-6
_LAST_GAIN = 1e-8


@dataclass(frozen=True)
class Logit:
    """Coefficients (arms − 1, columns), against the first arm. `information` is None without a maximum."""

    coefficients: np.ndarray
    information: np.ndarray | None = None


def probabilities(coefficients: np.ndarray, z: np.ndarray, available: np.ndarray | bool = True) -> np.ndarray:
    """Return every arm's probability, with the arms first. An arm that is not available gets 0."""
    odds = np.ones((len(coefficients) + 1, *z.shape[1:]))
    np.exp(np.clip(dot(coefficients, z), -300, 300), out=odds[1:])
    odds = odds if np.all(available) else odds * available
    return odds / odds.sum(axis=0)


def residuals(chances: np.ndarray, received: np.ndarray) -> list[np.ndarray]:
    return [(received == arm) - chances[arm] for arm in range(1, len(chances))]


def logit_sums(
    coefficients: np.ndarray,
    z: np.ndarray,
    received: np.ndarray,
    weight: np.ndarray,
    available: np.ndarray | bool = True,
) -> Sums:
    chances = probabilities(coefficients, z, available)
    if chances.shape[1] == 1 == len(np.atleast_2d(received)):
        weight = weight.sum(axis=0, keepdims=True)
    gradient = np.concatenate([total(z, weight * r) for r in residuals(chances, received)])
    arms, width = coefficients.shape
    information = np.empty((arms, width, arms, width))
    for a in range(arms):
        for b in range(a + 1):
            curvature = weight * chances[a + 1] * ((a == b) - chances[b + 1])
            information[a, :, b] = information[b, :, a] = cross(z, z, curvature)
    likelihood = float((weight * np.log(pick(chances, received))).sum())
    return likelihood, gradient, information.reshape(arms * width, -1)


def maximise(
    sums: Callable[[dict[int, np.ndarray]], Sequence[Sums]],
    start: dict[int, np.ndarray],
    may_diverge: Collection[int] = (),
) -> dict[int, Logit]:
    """Fit several models at once, so that they share each pass over the patients.

    `sums` takes trial coefficients for the models that are still open, and returns their sums in order.
    In the models of `may_diverge` a probability of 1 does no harm, as when nobody in some group is lost.
    They stop once the likelihood does, even if a coefficient is on its way to infinity.
    """
    trial, accepted = dict(start), dict(start)
    best = dict.fromkeys(start, -np.inf)
    done: dict[int, Logit] = {}
    for _ in range(_MOST_STEPS):
        if not trial:
            break
        for model, (likelihood, gradient, information) in zip(list(trial), sums(dict(trial)), strict=True):
            if likelihood < best[model] - 1e-9 * abs(best[model]):
                trial[model] = (trial[model] + accepted[model]) / 2
                continue
            accepted[model], best[model] = trial.pop(model), likelihood
            if not is_positive_definite(information):
                continue
            step = np.linalg.solve(information, gradient)
            flat = model in may_diverge and step @ gradient < _LAST_GAIN * max(abs(likelihood), 1.0)
            moved = accepted[model] + step.reshape(accepted[model].shape)
            if flat or np.abs(step).max() < _LAST_STEP:
                done[model] = Logit(moved, information)
            else:
                trial[model] = moved
    return {model: done.get(model, Logit(accepted[model])) for model in start}
