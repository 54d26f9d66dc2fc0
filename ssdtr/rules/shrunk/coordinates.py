"""Coordinates in which a stage's treatment effects are orthonormal, and yet stay close to the user's terms."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from ssdtr.cohort.blocks import Rows
from ssdtr.cohort.decision import Decision
from ssdtr.equations.arrays import cross, dot
from ssdtr.rules.shrunk.posterior import Terms

_NEGLIGIBLE = 1e-10


def contrast_gram(effect_basis: np.ndarray, stage: int, block: Rows) -> np.ndarray:
    """Sum the squares of each open arm's difference from their mean, in well-scaled units of the effects."""
    scaling, shifts, available = np.linalg.qr(effect_basis.T)[1], block.shifts(stage), block.available(stage)
    centre = sum(shift * share for shift, share in zip(shifts, available / available.sum(axis=0), strict=True))
    gram, weight = np.zeros((len(scaling),) * 2), block.head_count * block.eligible(stage)
    for shift, is_open in zip(shifts, available, strict=True):
        contrast = dot(scaling, shift - centre)
        gram += cross(contrast, contrast, weight * is_open)
    return gram


@dataclass(frozen=True)
class Coordinates:
    """A unit of any coordinate moves the patients' contrasts equally. Units and reference levels play no part.

    Attributes
    ----------
    of_coefficients : (coordinates, columns)
        The map from a stage's orthonormal coefficients.
    to_effects : (treatment columns, coordinates)
        The map to the user's units.
    noise : (coordinates,)
        Their variances, up to a factor, if all patients' residuals were alike.
    """

    of_coefficients: np.ndarray
    to_effects: np.ndarray
    terms: Terms
    noise: np.ndarray

    @classmethod
    def learn(
        cls, decision: Decision, effect_basis: np.ndarray, contrasts: np.ndarray, gram: np.ndarray
    ) -> Coordinates:
        """`contrasts` is the total of `contrast_gram`, and `gram` that of the stage's equations."""
        rotation, scaling = np.linalg.qr(effect_basis.T)
        sizes, directions = np.linalg.eigh(contrasts)
        kept = sizes > _NEGLIGIBLE * sizes[-1]
        sizes, directions = np.sqrt(sizes[kept]), directions[:, kept]
        columns = (solve_triangular(scaling, directions) * sizes).T
        reads = [decision.q.columns[at].reads for at in decision.effects]
        by_term = _orthonormal_terms(columns, reads)
        to_white = (rotation @ directions * sizes).T
        noise = to_white @ np.linalg.inv(gram) @ to_white.T
        # Within a term, such as one with several arms, any axes serve. Those of the noise make it independent.
        axes = np.hstack([term @ np.linalg.eigh(term.T @ (noise + noise.T) @ term)[1] for term in by_term])
        members = np.repeat(np.eye(len(by_term)), [term.shape[1] for term in by_term], axis=0)
        terms = Terms(members, min(map(len, reads)) == 1)
        return cls(
            axes.T @ to_white, scaling.T @ (directions / sizes) @ axes, terms, np.abs(np.diag(axes.T @ noise @ axes))
        )

    def pooled(self, variances: np.ndarray) -> np.ndarray:
        """Steady estimated variances. A term with few patients may show too little, so none is below the mean."""
        ratios = variances / self.noise
        return self.noise * np.maximum((self.terms.average(ratios) + ratios.mean()) / 2, ratios.mean())


def _orthonormal_terms(columns: np.ndarray, reads: list[frozenset[str]]) -> list[np.ndarray]:
    """Return a basis for each set of covariates: the mean effect first, then single covariates, then products.

    Each is made orthogonal to the lower orders. Among its own order it moves as little as can be (Löwdin).
    """
    bases, lower = [], np.empty((len(columns), 0))
    for order in sorted(set(map(len, reads))):
        spans = []
        for names in dict.fromkeys(names for names in reads if len(names) == order):
            term = columns[:, [names == other for other in reads]]
            term = term / (np.linalg.norm(term, axis=0) + 1e-300)
            for _ in range(2):  # The second time removes what rounding left.
                term = term - lower @ (lower.T @ term)
            spans.append(_span(term))
        left, sizes, right = np.linalg.svd(np.hstack(spans), full_matrices=False)
        if len(sizes) < right.shape[1] or (sizes < _NEGLIGIBLE**0.5).any():
            spans = [left[:, sizes >= _NEGLIGIBLE**0.5]]
        else:
            spans = np.split(left @ right, np.cumsum([span.shape[1] for span in spans])[:-1], axis=1)
        bases += [span for span in spans if span.size]
        lower = np.hstack([lower, *spans])
    return bases


def _span(columns: np.ndarray) -> np.ndarray:
    left, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return left[:, sizes > 1e-12]
