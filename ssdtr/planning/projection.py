"""Project a pilot's variances to a larger review, with draws that show how far the pilot can be trusted."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ssdtr.equations.covariance import HC0
from ssdtr.fitting.analysis import Analysis
from ssdtr.fitting.weighted import Supervised
from ssdtr.planning.precision import Variances, joint_influence, split_variances

_DRAWS = 2000
_UNITS_AT_ONCE = 1000
# The bootstrap's spread is widened by these, which were set by simulation: see docs/planning.md.
_FOR_FEW_LARGE_TERMS, _FOR_THE_RULE, _MOST_SPREAD = 2.5, 1.5, 0.7


@dataclass(frozen=True)
class Projection:
    """The parts of each variance at the pilot's own size, as (estimates, 1 + draws).

    The first column is the pilot's estimate, and the others are plausible true values.

    Attributes
    ----------
    correction, review, predictable
        The terms a/n², b/n and c/m.
    supervised
        The variance of the supervised fit.
    probabilities : (labelled patients,)
        Of review.
    revealed : (estimates, labelled patients)
        Each patient's term in b/n.
    """

    correction: np.ndarray
    review: np.ndarray
    predictable: np.ndarray
    supervised: np.ndarray
    probabilities: np.ndarray
    revealed: np.ndarray
    whole_clusters: bool

    def variances(self, more_reviews: float, more_patients: float) -> np.ndarray:
        """Return the variances with this many times the pilot's reviews and patients."""
        shrinkage = self._shrinkage(more_reviews / more_patients) / more_patients
        return (self.correction * shrinkage + self.review) * shrinkage + self.predictable / more_patients

    def _shrinkage(self, more_reviews: float) -> np.ndarray | float:
        """Return what b/n is multiplied by, if all probabilities grow by one factor until they reach 1."""
        chance = self.probabilities
        if np.ptp(chance) == 0 or more_reviews * chance.max() <= 1:
            return 1 / more_reviews
        # The number of reviews is linear in the factor, between the points at which a probability reaches 1.
        limits = np.sort(1 / chance)
        reviews = (np.cumsum(limits) + limits * np.arange(len(limits))[::-1]) / len(limits)
        growth = np.minimum(np.interp(more_reviews, reviews, limits), 1 / chance)
        terms = self.revealed + 1e-300
        return (terms @ (1 / growth) / terms.sum(axis=-1))[..., None]

    def of(self, estimate: int) -> Projection:
        parts = ("correction", "review", "predictable", "supervised", "revealed")
        return replace(self, **{part: getattr(self, part)[estimate] for part in parts})


def _variances(analysis: Analysis) -> Variances:
    return split_variances(analysis, joint_influence(analysis))


def project(analysis: Analysis) -> Projection:
    """Split the variances, and draw their parts by a Bayesian bootstrap of the pilot's patients or clusters."""
    reported = plain = supervised = _variances(analysis)
    if analysis.options.cov_type.small_sample:
        plain = _variances(analysis.with_cov_type(HC0))
    if analysis.method != "supervised":
        supervised = _variances(Supervised(analysis.cohort, analysis.options))
    predictable, rest = reported.predictable, reported.total - reported.predictable
    correction = np.clip(rest - (plain.total - plain.predictable), 0, rest)
    review = rest - correction

    rng = np.random.default_rng(analysis.options.seed)
    # The value's influence also depends on who follows the rule, which each coefficient helps to decide.
    of_rule = np.zeros(len(rest))
    of_rule[-1] = _FOR_THE_RULE * np.sqrt((len(rest) - 1) / analysis.cohort.labeled.size)
    terms, shocks = [plain.review_terms, reported.total_terms, supervised.total_terms], rng.normal(size=(3, 1, _DRAWS))
    # The two fits err together as far as the same units dominate both.
    main = int(analysis.cohort.n_clusters > 0)
    shared = _similarity(terms[main], terms[2])[:, None]
    linked = [shocks[0], shocks[1], shared * shocks[main] + np.sqrt(1 - shared**2) * shocks[2]]
    on_review, on_total, on_supervised = (
        drawn * np.exp(np.hypot(_widening(np.log(drawn).std(axis=1)), of_rule)[:, None] * shock)
        for drawn, shock in zip(_multipliers(terms, rng), linked, strict=True)
    )
    # The allowance for unseen errors is half an error, and if such errors exist they do not fade with n.
    unseen = np.clip(reported.unseen, 0, correction)[:, None]
    corrections = (correction[:, None] - unseen) * on_review
    reviews = review[:, None] * on_review + 2 * unseen * rng.gamma(0.5, size=_DRAWS)
    if not analysis.cohort.n_clusters:
        spread = np.minimum(reported.predictable_error / np.maximum(predictable, 1e-300), _MOST_SPREAD)
        spread = np.sqrt(spread**2 + _widening(spread) ** 2 + of_rule**2)
        predictables = predictable[:, None] * np.exp(spread[:, None] * shocks[1])
    elif reported.whole_clusters:
        predictables = predictable[:, None] * on_total
    else:
        predictables = np.maximum(reported.total[:, None] * on_total - corrections - reviews, 0)

    pairs = (correction, corrections), (review, reviews), (predictable, predictables)
    a, b, c = map(np.column_stack, pairs)
    alone = np.column_stack([supervised.total, supervised.total[:, None] * on_supervised])
    chance = analysis.review(analysis.cohort.labeled)
    alone = a + b + c if supervised is reported else alone
    return Projection(a, b, c, alone, chance, plain.revealed, reported.whole_clusters)


def _widening(spread: np.ndarray) -> np.ndarray:
    """Return the further spread, on the log scale, for a sum that a few terms dominate: its own spread is uncertain."""
    return _FOR_FEW_LARGE_TERMS * np.minimum(spread, _MOST_SPREAD) ** 2


def _similarity(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the cosine between each estimate's two rows of terms. The second lacks units whose term is 0."""
    lengths = np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1)
    return np.minimum((first[:, : second.shape[1]] * second).sum(axis=1) / np.maximum(lengths, 1e-300), 1)


def _multipliers(terms: list[np.ndarray], rng: np.random.Generator) -> list[np.ndarray]:
    """Return draws of each sum of terms over its estimate, (estimates, draws), with the same weights for all.

    Each unit gets an exponential weight. A pilot tends to miss the largest terms, so half a unit like its
    largest is added, as in the mid-p version of Fay and Feuer's interval for a weighted count of events.
    """
    width = max(part.shape[1] for part in terms)
    stacked = np.vstack([np.pad(part, ((0, 0), (0, width - part.shape[1]))) for part in terms])
    sums = stacked.max(axis=1, keepdims=True) * rng.gamma(0.5, size=_DRAWS)
    for part in np.array_split(stacked, range(_UNITS_AT_ONCE, width, _UNITS_AT_ONCE), axis=1):
        sums += part @ rng.exponential(size=(part.shape[1], _DRAWS))
    totals = stacked.sum(axis=1, keepdims=True)
    return np.split(np.divide(sums, totals, out=np.ones_like(sums), where=totals > 0), len(terms))
