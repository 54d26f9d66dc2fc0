"""The posterior of a stage's treatment effects, in orthonormal coordinates. docs/shrunk-rule.md has the model.

The effects θ are g·b + η, where b holds the effects on the surrogates' index. The slope g and the prior of η are
averaged over grids, by their marginal likelihood. Each coordinate's noise counts as independent of the others'.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

_N_SCALES = 10
# The slope g is in standard deviations of the outcome for each one of the index. A treatment seldom moves the two in
# opposite ways, so negative slopes get little weight.
_SLOPES = np.array([0, 0.35, 0.6, 0.85, 1.1, 1.4, 1.8, 2.4, 3.3, -0.6, -1.4])
_SLOPE_PRIOR = np.array([0.2, 0.06, 0.09, 0.13, 0.15, 0.14, 0.1, 0.06, 0.03, 0.02, 0.02])
# The spread of each term's own slope around g, with its prior: the surrogates may show only which terms matter.
_SCATTERS, _SCATTER_PRIOR = np.array([0.1, 0.8]), np.array([0.8, 0.2])


@cache
def _families(n_terms: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each family's weights on the scales, for a tailoring term and for the mean effect, and its prior.

    In a family all the terms, or a few, have one scale, and the others have a much smaller one or none. Few terms
    cannot show which it is, nor whether the mean effect is larger, so they are shrunk nearly alike.
    """
    at_scale, terms, means, prior, wider = np.eye(_N_SCALES), [], [], [], 0.3 * n_terms / (n_terms + 3)
    for scale in range(_N_SCALES):
        for share, rest, weight in ((1, 0, 0.4), (0.35, 0, 0.2), (0.1, 0, 0.2), (0.15, max(scale - 3, 0), 0.2)):
            terms.append(share * at_scale[scale] + (1 - share) * at_scale[rest])
            means.append((1 - wider) * terms[-1] + wider * at_scale[scale:].mean(axis=0))
            prior.append(weight * min(share * max(n_terms, 1), 1) ** 2)
    return np.array(terms), np.array(means), np.array(prior)


@dataclass(frozen=True)
class Terms:
    """Which term each coordinate belongs to: (coordinates, terms) of 0 and 1. With `has_mean` the first is the mean."""

    members: np.ndarray
    has_mean: bool

    def average(self, values: np.ndarray) -> np.ndarray:
        """Give each coordinate the mean over its term."""
        return self.members @ (values @ self.members / self.members.sum(axis=0))


@dataclass(frozen=True)
class Evidence:
    """Estimated effects on the outcome and on the index, with their variances.

    The index is scaled to the outcome's residual spread. `carry` is the slope of the first estimate's error on the
    second's, and `variance` what is left of the first's after that.
    """

    effects: np.ndarray
    variance: np.ndarray
    on_index: np.ndarray
    index_variance: np.ndarray
    carry: float


@dataclass(frozen=True)
class Posterior:
    """The effects' `mean`, and a `root` of their covariance. `borrowed` is the part of the mean that b brings."""

    mean: np.ndarray
    root: np.ndarray
    borrowed: np.ndarray


def _mix(errors: np.ndarray, noise: np.ndarray, prior: np.ndarray, terms: Terms) -> tuple[np.ndarray, ...]:
    """Take errors, (hypotheses, coordinates), to be noise plus η, and average over the priors of η.

    Returns each hypothesis's probability, and given it the means of 1/v and 1/v², where v is an error's variance.
    """
    of_terms, of_mean, family_prior = _families(terms.members.shape[1] - terms.has_mean)
    unit = np.exp(np.log(noise[0]).mean())
    widest = max(2 * (errors[0] ** 2).max(), 16 * unit)
    scales = np.append(0, unit / 8 * (8 * widest / unit) ** np.linspace(0, 1, _N_SCALES - 1))
    precision = 1 / (noise[:, None] + scales[:, None])
    by_scale = (np.log(precision) - errors[:, None] ** 2 * precision) @ terms.members / 2
    peaks = by_scale.max(axis=1, keepdims=True)
    by_scale = np.exp(by_scale - peaks) + 1e-100
    by_family = of_terms @ by_scale
    mean = slice(int(terms.has_mean))
    by_family[..., mean] = of_mean @ by_scale[..., mean]
    joint = np.log(by_family).sum(axis=2) + peaks.sum(axis=2)
    joint = (np.exp(joint - joint.max()) + 1e-100) * prior[:, None] * family_prior
    hypotheses = joint.sum(axis=1)
    families = (joint / hypotheses[:, None])[..., None] / by_family
    of_scales = of_terms.T @ families
    of_scales[..., mean] = of_mean.T @ families[..., mean]
    weighted = (of_scales * by_scale) @ terms.members.T * precision
    return hypotheses / hypotheses.sum(), weighted.sum(axis=1), (weighted * precision).sum(axis=1)


def shrink(evidence: Evidence, terms: Terms) -> Posterior:
    """First take the noise out of the effects on the index, and then set those on the outcome against them."""
    b, b_variance, carry = evidence.on_index, evidence.index_variance, evidence.carry
    slopes, scatters, prior = np.zeros((1, 1)), np.zeros((1, 1)), np.ones(1)
    if b_variance.all():
        _, (first,), (second,) = _mix(b[None], b_variance[None], prior, terms)
        b, b_variance = (
            b * (1 - b_variance * first),
            b_variance * (1 + b_variance * (b**2 * (second - first**2) - first)),
        )
        slopes, scatters = np.tile(_SLOPES, len(_SCATTERS))[:, None], np.repeat(_SCATTERS, len(_SLOPES))[:, None]
        prior = np.outer(_SCATTER_PRIOR, _SLOPE_PRIOR).ravel()
    corrected = evidence.effects - carry * (evidence.on_index - b)
    errors, apart = corrected - slopes * b, slopes - carry
    noise = evidence.variance + apart**2 * b_variance + scatters**2 * terms.average(b**2 + b_variance)
    weights, first, second = _mix(errors, noise, prior, terms)
    pull = evidence.variance - carry * apart * b_variance
    means = corrected - pull * first * errors
    within = carry**2 * b_variance + evidence.variance + pull**2 * (errors**2 * (second - first**2) - first)
    mean = weights @ means
    root = np.hstack([np.diag(np.sqrt(np.maximum(weights @ within, 0))), (means - mean).T * np.sqrt(weights)])
    return Posterior(mean, root, weights @ (pull * first * slopes) * b)
