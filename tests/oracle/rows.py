"""The weighted rows of the supervised and the augmented method, for an imputer that anyone can write again."""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd
import patsy
import statsmodels.api as sm
from sklearn.base import BaseEstimator, RegressorMixin

from tests.oracle.steps import column


class SurrogateAsItIs(RegressorMixin, BaseEstimator):
    """Predicts the last feature, which is the last surrogate. It learns nothing, so the folds play no part."""

    def fit(self, x, y):
        self.fitted_ = True
        return self

    def predict(self, x):
        return x[:, -1]


@dataclass
class Reviewed:
    """A column that takes a review. Columns of one `group` are reviewed together, and `exists` says who has it."""

    name: str
    surrogate: str
    group: object
    branches: bool = False
    exists: str | bool = True


class Review:
    """Who had what to review, what was reviewed, and with which chances.

    `probability` is None for simple random review, a column, or a formula that starts with a tilde.
    """

    def __init__(self, data, reviewed, probability=None):
        def groups(masks):
            return pd.Series(
                [frozenset(c.group for c in itertools.compress(reviewed, row)) for row in zip(*masks, strict=True)]
            )

        exists = [column(data, own.exists) > 0 for own in reviewed]
        self.data, self.reviewed, self.wanted = data, reviewed, groups(exists)
        self.known = groups([mask & data[own.name].notna() for mask, own in zip(exists, reviewed, strict=True)])
        self.reviewable, whole = self.wanted.astype(bool).to_numpy(), (self.known == self.wanted).to_numpy()
        self.labeled, self.partial = whole & self.reviewable, self.known.astype(bool).to_numpy() & ~whole
        self.patterns = sorted(set(self.known[self.partial]), key=len)
        self.chance = np.where(self.reviewable, self._chance_of_whole(probability), 1.0)

    def _chance_of_whole(self, probability):
        if probability is None and self.patterns:
            shares = {own: self.covers(own).sum() / (self.wanted >= own).sum() for own in set(self.wanted)}
            return self.wanted.map(shares)
        if probability is None:
            return self.labeled.sum() / self.reviewable.sum()
        if not probability.startswith("~"):
            weights, n = 1 / self.data.loc[self.labeled, probability], self.reviewable.sum()
            misses = abs(weights.sum() - n) > 2 * np.sqrt(weights @ (weights - 1))
            return self.data[probability] * (weights.sum() / n if misses else 1)
        z = np.asarray(patsy.dmatrix(probability, self.data))
        return _logistic(self.labeled[self.reviewable], z[self.reviewable], z)

    def covers(self, groups):
        return self.known.map(groups.issubset).to_numpy()

    def inverse_chance(self, groups):
        """Return R/p for a set of groups, as far as each patient needs them reviewed."""
        needed, chance = self.wanted.map(groups.intersection), self.chance.copy()
        for part in set(needed[needed != self.wanted]) - {frozenset()}:
            rows, z = (
                self.covers(part) & (self.wanted != part).to_numpy(),
                sm.add_constant(np.log(self.chance), has_constant="add"),
            )
            if not self.labeled[rows].all():
                z = z[:, : 1 + (np.ptp(z[rows, 1]) > 0)]
                raised = np.minimum(self.chance / _logistic(self.labeled[rows], z[rows], z), 1)
                chance = np.where((needed == part) & (self.wanted != part), raised, chance)
        return (needed <= self.known).to_numpy() / np.where(needed.astype(bool), chance, 1.0)


def _logistic(y, z, everyone):
    return sm.Logit(y * 1.0, z).fit(disp=False, tol=1e-12).predict(everyone)


def weighted_rows(review, method):
    """Return the data's rows, once for each support point, with the columns that `Oracle` reads.

    Those are `patient`, `weight` and `real`, and for an estimated review `reviewable`, `labeled`, `review_chance`
    and `review_weight`, which is the part of the weight that is divided by that chance.
    """
    data = review.data.assign(
        patient=range(len(review.data)),
        reviewable=review.reviewable,
        labeled=review.labeled,
        review_chance=review.chance,
        real=False,
    )
    whole = review.labeled / review.chance
    real = data.assign(weight=whole + ~review.reviewable, review_weight=whole, real=review.labeled)
    if method == "supervised":
        return real
    # Each set of groups adds R/p times what its columns change beyond the smaller sets.
    sets, everything = [frozenset(), *review.patterns], frozenset(own.group for own in review.reviewed)
    factors = {everything: review.inverse_chance(everything)}
    for own in reversed(sets):
        factors[own] = review.inverse_chance(own) - sum(factor for larger, factor in factors.items() if own < larger)
    points = [
        point.assign(weight=mass * factors[own], review_weight=mass * (factors[own] - (not own)) * review.reviewable)
        for own in sets
        for point, mass in support_points(data, review, own)
    ]
    rows = pd.concat([real, *points], ignore_index=True)
    return rows[rows[["weight", "review_weight"]].any(axis=1) | (rows.index < len(data))].reset_index(drop=True)


def support_points(data, review, real_groups):
    """Yield frames and their masses. Columns of `real_groups` keep their values. At most two numbers may branch."""
    reviewed, taught = review.reviewed, review.labeled | review.partial
    has = np.array([review.covers(frozenset([own.group])) for own in reviewed])[:, taught]
    y = data[[own.name for own in reviewed]].to_numpy(dtype=float)[taught].T
    y = np.array([np.where(seen, own, np.sort(own[seen])[seen.sum() // 2]) for own, seen in zip(y, has, strict=True)])
    means = data[[own.surrogate for own in reviewed]].to_numpy(dtype=float).T
    errors = (y - means[:, taught]) * has
    for shocks in itertools.product(*([-1, 1] if own.branches else [0] for own in reviewed)):
        points, mass = [], 1.0
        for k, (own, shock) in enumerate(zip(reviewed, shocks, strict=True)):
            earlier, error = errors[:k, has[k]], errors[k, has[k]]
            slopes = np.linalg.solve(earlier @ earlier.T + np.diag(0.1 * y[:k].var(axis=1)), earlier @ error)
            mean = means[k] + sum(
                slope * (point - means[j]) for j, (slope, point) in enumerate(zip(slopes, points, strict=True))
            )
            if shock and np.isin(y[k], [0, 1]).all():
                point, share = (
                    np.full(len(data), shock > 0, dtype=float),
                    np.clip(mean if shock > 0 else 1 - mean, 0, 1),
                )
            else:
                point, share = mean + shock * np.sqrt(np.mean((error - slopes @ earlier) ** 2)), 0.5 if shock else 1.0
            is_real = review.covers(frozenset([own.group])) & (own.group in real_groups)
            points.append(np.where(is_real, data[own.name], point))
            mass = mass * np.where(is_real & bool(shock), 0.5, share)
        imputed = data.assign(**{own.name: point for own, point in zip(reviewed, points, strict=True)})
        # What does not exist, such as an outcome after death, is never imputed.
        for own in reviewed:
            imputed[own.name] = imputed[own.name].where(column(data, own.exists) > 0, data[own.name])
        yield imputed, mass * review.reviewable
