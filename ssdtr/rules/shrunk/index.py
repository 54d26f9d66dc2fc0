"""The index of the surrogates: the sum of them that best follows the outcome, given a stage's terms."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ssdtr.cohort.blocks import Rows
from ssdtr.fitting.analysis import Analysis
from ssdtr.imputation.training import SURROGATE

_SKEWED = 1.0
# The prior variance of the factor by which the effects change a surrogate's weight.
_DOUBT = 1.0
# The ridge's penalties, as multiples of the number of surrogates.
_PENALTIES = np.geomspace(0.01, 30, 12)[:, None]


@dataclass(frozen=True, eq=False)
class SurrogateColumns:
    """Some of the imputer's features, in standard units. A `skewed` one, such as a count, comes with its logarithm.

    They are held within the reviewed patients' range, so that no wild value among the others sets the rule.
    """

    features: np.ndarray
    centre: np.ndarray
    spread: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    skewed: np.ndarray

    @classmethod
    def by_stage(cls, analysis: Analysis) -> list[SurrogateColumns]:
        """Each stage takes the surrogates of the outcomes from it on."""
        features, spec = analysis.cohort.designs.features, analysis.cohort.spec
        x, by_stage = features.build(analysis.cohort.labeled), []
        usable = (features.roles == SURROGATE) & (np.ptp(x, axis=1) > 0) & analysis.sample.imputed
        for at in range(len(spec.stages)):
            allowed = [features.allowed[stage.outcome] for stage in spec.stages[at:] if stage.outcome]
            chosen = np.flatnonzero(usable & np.any(allowed, axis=0))
            centre, spread = x[chosen].mean(axis=1)[:, None], x[chosen].std(axis=1)[:, None]
            skew = (((x[chosen] - centre) / spread) ** 3).mean(axis=1)
            # Every long tail is turned to the right.
            spread[skew < 0] *= -1
            values = (x[chosen] - centre) / spread
            lowest, highest = values.min(axis=1)[:, None], values.max(axis=1)[:, None]
            is_flag = ((values == lowest) | (values == highest)).all(axis=1)
            by_stage.append(
                cls(chosen, centre, spread, lowest, highest, np.flatnonzero((abs(skew) > _SKEWED) & ~is_flag))
            )
        return by_stage

    @property
    def size(self) -> int:
        return len(self.features) + len(self.skewed)

    def __call__(self, block: Rows) -> np.ndarray:
        """Return (columns, patients)."""

        def build() -> np.ndarray:
            x = (block.designs.features.build(block.patients)[self.features] - self.centre) / self.spread
            x = np.clip(x, self.lowest, self.highest)
            return np.vstack([x, np.log(3 - 2 * (x / self.lowest)[self.skewed])])

        return (
            block.recall(("surrogates", self.features.tobytes()), None, build)
            if self.size
            else np.empty((0, block.size))
        )


def index_weights(
    surrogates: np.ndarray, outcome: np.ndarray, weight: np.ndarray, on_surrogates: np.ndarray, on_outcome: np.ndarray
) -> np.ndarray:
    """Regress the outcome's residuals on the surrogates' by a ridge, whose penalty has the best marginal likelihood.

    A surrogate then loses weight as far as the treatment's effects on it disagree with those on the outcome, both in
    the latter's standard errors. The index is scaled to the spread of the outcome's residuals.
    """
    n, weight = np.count_nonzero(weight), weight / weight.sum()
    gram, variance = (surrogates * weight) @ surrogates.T, weight @ outcome**2
    # A surrogate that the stage's terms hold has no residuals.
    scale = np.where(np.diag(gram) > 1e-8, 1 / np.sqrt(np.diag(gram) + 1e-300), 0)
    if not (scale.any() and variance):
        return scale * 0
    sizes, directions = np.linalg.eigh(gram * np.outer(scale, scale))
    along, penalties = (scale * (surrogates @ (weight * outcome))) @ directions, _PENALTIES * len(scale) / n
    unexplained = np.maximum(variance - (along**2 / (sizes + penalties)).sum(axis=1), 1e-12 * variance)
    best = np.argmin(n * np.log(unexplained) + np.log1p(sizes / penalties).sum(axis=1))
    slopes = directions @ (along / (sizes + penalties[best]))

    def scaled(slopes: np.ndarray) -> np.ndarray:
        return scale * slopes * np.sqrt(variance / (sizes @ (slopes @ directions) ** 2 + 1e-300))

    parts = on_surrogates * scaled(slopes)
    change = np.linalg.solve(parts.T @ parts + np.eye(len(scale)) / _DOUBT, parts.T @ (on_outcome - parts.sum(axis=1)))
    return scaled(slopes * np.clip(1 + change, 0.01, 2))
