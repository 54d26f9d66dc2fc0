"""Ridge regression with a penalty for each group of features, for all folds at once.

The penalties maximise the marginal likelihood, by MacKay's fixed-point steps, inside each fold. A
0/1 target gets the logistic link. Looping a library's cross-validated ridge over folds, targets and
penalties takes a hundred times as long as the rest of a fit.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ssdtr.errors import EstimationWarning, warn

# A fold has converged once a step moves its coefficients by less than this many standard errors.
_TOLERANCE = 0.01
_MOST_STEPS, _MOST_HALVINGS = 500, 40
_LEAST_PENALTY, _MOST_PENALTY = 1e-6, 1e8
# Without a floor a perfect surrogate drives its logistic coefficient to infinity.
_LEAST_LOGISTIC_PENALTY = 0.02


@dataclass(frozen=True)
class Ridge:
    """Each fold's `coefficients` (folds, features), and the `inverse` of its penalised Gram matrix."""

    coefficients: np.ndarray
    inverse: np.ndarray
    binary: bool

    def leave_one_out(self, x: np.ndarray, y: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """Return each fold's linear predictors (folds, patients), one Newton step from leaving that patient out."""
        linear, reach = linear_predictor(self.coefficients, x), weight * ((self.inverse @ x) * x).sum(axis=1)
        mean = _expit(linear) if self.binary else linear
        leverage = reach * mean * (1 - mean) if self.binary else reach
        return linear - reach * (y - mean) / np.maximum(1 - leverage, 1e-6)


def fit_ridge(
    x: np.ndarray,
    y: np.ndarray,
    weight: np.ndarray,
    groups: np.ndarray,
    extra_freedom: np.ndarray,
    binary: bool,
    prior: np.ndarray | None = None,
) -> Ridge:
    """Fit every fold's ridge regression.

    Parameters
    ----------
    x : (folds or 1, features, patients)
        Standardised features after a first row of ones, which is not penalised.
    weight : (folds, patients)
        Each patient's weight in each fold.
    groups : (features − 1,)
        Each feature's group, numbered from 0.
    extra_freedom : (groups,) or (folds, groups)
        Degrees of freedom that a group must earn beyond its own before it is let in. Below 0, a group
        is never shut out altogether.
    prior : (folds, features), optional
        Logistic coefficients to shrink towards, in place of 0.
    """
    if binary:
        coefficients, inverse = _maximise(_Logistic(x, y, weight, prior), groups, extra_freedom)
        return Ridge(coefficients if prior is None else coefficients + prior, inverse, binary)
    centre, scale = y.mean(), y.std() or 1.0
    coefficients, inverse = _maximise(_LeastSquares(x, (y - centre) / scale, weight), groups, extra_freedom)
    coefficients *= scale
    coefficients[:, 0] += centre
    return Ridge(coefficients, inverse, binary)


def _maximise(
    problem: _LeastSquares | _Logistic, groups: np.ndarray, extra_freedom: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Take turns at the coefficients and the penalties. Each fold stops on its own, so none sees another's data."""
    membership = (groups[:, None] == np.arange(extra_freedom.shape[-1])).astype(float)
    coefficients, folds = problem.start.copy(), np.arange(len(problem.start))
    log_penalty, last_change = np.zeros((2, len(folds), extra_freedom.shape[-1]))
    extra_freedom = np.broadcast_to(extra_freedom, log_penalty.shape)
    pace, diagonal = np.ones_like(log_penalty), np.arange(coefficients.shape[1])
    inverses = np.empty((*coefficients.shape, len(diagonal)))
    for step in range(_MOST_STEPS):
        before = coefficients[folds]
        penalty = np.column_stack([np.full(len(folds), problem.intercept_penalty), np.exp(log_penalty[:, groups])])
        gram, score = problem.curvature_and_score(folds, before)
        penalised = gram.copy()
        penalised[:, diagonal, diagonal] += penalty
        inverse = inverses[folds] = np.linalg.inv(penalised)
        newton = _times(inverse, score - penalty * before)
        after = coefficients[folds] = problem.advance(folds, before, newton, penalty)

        freedom = (1 - penalty * inverse[:, diagonal, diagonal])[:, 1:] @ membership
        noise = problem.noise(folds, after, freedom.sum(axis=1))
        charged = np.maximum(freedom, 1e-12) + extra_freedom[folds] * np.clip(freedom, 0, 1)
        wanted = charged * noise[:, None] / (after[:, 1:] ** 2 @ membership + 1e-30)
        change = np.log(np.clip(wanted, problem.least_penalty, _MOST_PENALTY)) - log_penalty
        # A penalty that swings back and forth takes shorter steps, or it could do so for ever.
        swings = change * last_change < -0.5 * last_change**2 - 1e-9
        pace = np.where(swings, pace / 2, np.minimum(1.1 * pace, 1))
        log_penalty, last_change = log_penalty + pace * change, change

        moving = ((newton * _times(gram, newton)).sum(axis=1) > _TOLERANCE**2 * (noise + 1e-6)) | (step == 0)
        if not moving.any():
            return coefficients, inverses
        folds, log_penalty, last_change, pace = (kept[moving] for kept in (folds, log_penalty, last_change, pace))
    warn(
        f"The imputer's ridge regression did not converge in {_MOST_STEPS} steps. The estimates remain valid, but "
        "may be less precise than they could be. Try fewer surrogates, or another imputer.",
        EstimationWarning,
    )
    return coefficients, inverses


class _LeastSquares:
    least_penalty, intercept_penalty = _LEAST_PENALTY, 1e-9

    def __init__(self, x: np.ndarray, y: np.ndarray, weight: np.ndarray) -> None:
        self.gram, self.moment = _gram(x, weight), _times(x, weight * y)
        self.squares, self.count = weight @ y**2, weight.sum(axis=1)
        self.start = np.zeros_like(self.moment)

    def curvature_and_score(self, folds: np.ndarray, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gram = self.gram[folds]
        return gram, self.moment[folds] - _times(gram, coefficients)

    def advance(self, folds: np.ndarray, before: np.ndarray, newton: np.ndarray, penalty: np.ndarray) -> np.ndarray:
        return before + newton

    def noise(self, folds: np.ndarray, coefficients: np.ndarray, freedom: np.ndarray) -> np.ndarray:
        explained = (coefficients * (2 * self.moment[folds] - _times(self.gram[folds], coefficients))).sum(axis=1)
        return np.maximum(self.squares[folds] - explained, 1e-9) / np.maximum(self.count[folds] - 1 - freedom, 1)


class _Logistic:
    # The intercept's slight penalty keeps it finite in a fold with no event.
    least_penalty, intercept_penalty = _LEAST_LOGISTIC_PENALTY, 1e-3

    def __init__(self, x: np.ndarray, y: np.ndarray, weight: np.ndarray, prior: np.ndarray | None) -> None:
        self.x, self.y, self.weight = x, y, weight
        self.start = np.zeros((len(weight), x.shape[1]))
        if prior is None:
            share = (weight @ y + 0.5) / (weight.sum(axis=1) + 1)
            self.start[:, 0] = np.log(share / (1 - share))
        self.log_odds = linear_predictor(self.start if prior is None else prior, x)
        self.deviance = self._deviance(weight, self.log_odds)

    def _design(self, folds: np.ndarray) -> np.ndarray:
        return self.x if len(self.x) in (1, len(folds)) else self.x[folds]

    def _deviance(self, weight: np.ndarray, log_odds: np.ndarray) -> np.ndarray:
        losses = np.log1p(np.exp(-np.abs(log_odds))) + np.maximum(log_odds, 0) - self.y * log_odds
        return 2 * (weight * losses).sum(axis=1)

    def curvature_and_score(self, folds: np.ndarray, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, weight, chance = self._design(folds), self.weight[folds], _expit(self.log_odds[folds])
        return _gram(x, weight * np.maximum(chance * (1 - chance), 1e-4)), _times(x, weight * (self.y - chance))

    def advance(self, folds: np.ndarray, before: np.ndarray, newton: np.ndarray, penalty: np.ndarray) -> np.ndarray:
        """Halve each fold's Newton step until it does not lower the penalised likelihood."""
        weight, start, shift = self.weight[folds], self.log_odds[folds], linear_predictor(newton, self._design(folds))
        bar, length = self.deviance[folds] + (penalty * before**2).sum(axis=1) + 1e-8, np.ones((len(folds), 1))
        for _ in range(_MOST_HALVINGS):
            after, log_odds = before + length * newton, start + length * shift
            deviance = self._deviance(weight, log_odds)
            if not (worse := deviance + (penalty * after**2).sum(axis=1) > bar).any():
                break
            length[worse] /= 2
        self.log_odds[folds], self.deviance[folds] = log_odds, deviance
        return after

    def noise(self, folds: np.ndarray, coefficients: np.ndarray, freedom: np.ndarray) -> np.ndarray:
        return np.ones(len(folds))


def _gram(x: np.ndarray, weight: np.ndarray) -> np.ndarray:
    # BLAS halves the work of a matrix times its own transpose.
    scaled = x * np.sqrt(weight)[:, None]
    return scaled @ scaled.transpose(0, 2, 1)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def _expit(log_odds: np.ndarray) -> np.ndarray:
    # In place this is faster than scipy's expit, and it runs for every fold on every patient.
    inverse = np.negative(log_odds)
    np.exp(np.minimum(inverse, 700, out=inverse), out=inverse)
    inverse += 1
    return np.reciprocal(inverse, out=inverse)


def linear_predictor(coefficients: np.ndarray, x: np.ndarray) -> np.ndarray:
    return (coefficients[:, None] @ x)[:, 0]


@dataclass(frozen=True)
class Link:
    """Turns linear predictors (folds, patients) into means, within bounds that each fold learns for itself."""

    binary: bool
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def learn(cls, y: np.ndarray, train: np.ndarray, binary: bool) -> Link:
        """Bound a light tail at its last labelled value, and a heavy one far beyond it.

        The bounds keep a wild surrogate from making a wild prediction, which a later stage would square. A close
        fit is no reason to widen them, since it only shows that no labelled patient had such a surrogate. But the
        highest costs of a cohort are many times the highest among the labelled, and must not be cut off.
        """
        if binary:
            return cls(binary, np.zeros((len(train), 1)), np.ones((len(train), 1)))
        count = train.sum(axis=1, keepdims=True)
        mean = (train * y).sum(axis=1, keepdims=True) / count
        deviations = np.sort(train * (y - mean), axis=1)
        # The outer twentieth of a normal sample averages 2.6 mean deviations from its mean, and seldom 3.
        usual = 3 * np.abs(deviations).sum(axis=1, keepdims=True) / count + 1e-300
        outer = max(count.min() // 20, 3)
        tails = deviations[:, :outer], deviations[:, ::-1][:, :outer]
        heaviness = [np.maximum(np.abs(tail.mean(axis=1, keepdims=True)) / usual, 1) for tail in tails]
        return cls(binary, *(mean + tail[:, :1] * ratio**4 for tail, ratio in zip(tails, heaviness, strict=True)))

    def __call__(self, linear: np.ndarray) -> np.ndarray:
        if self.binary:
            return _expit(linear)
        # Several times faster than np.clip with arrays for bounds.
        bounded = np.maximum(linear, self.lower)
        return np.minimum(bounded, self.upper, out=bounded)
