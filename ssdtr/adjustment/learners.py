"""Cross-fit one score: the part of an outcome's mean, or of the arms' log odds, that is due to the confounders.

Arrays have a row for each patient, as scikit-learn wants them.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import islice
from typing import Any

import numpy as np
import threadpoolctl
from scipy.special import log_softmax
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegression, ridge_regression

from ssdtr.adjustment.curves import Curves, CurveSearch

FOLDS = 5
_PENALTIES = np.geomspace(0.1, 1e5, 61)
# A column that is stretched by s has its penalty divided by s².
_UNPENALISED, _CURVE_STRETCH = 1e4, 4.0
# In a logistic model the given terms keep this penalty, since they may separate the arms.
_LEAST_PENALTY = 0.02
_FEWEST_TO_BOOST, _TREES, _BOOSTED_COLUMNS = 800, 60, 8
_PATIENTS_PER_TERM = 15
_LEAST_GAIN = _LEAST_CHANCE = 1e-3

# Takes confounders, and returns (patients, scores).
FoldScore = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Task:
    """What a score is learned from.

    Attributes
    ----------
    x : (patients, confounders)
        Standardised.
    given : (patients, terms)
        Terms that the stage's own formula fits. They are not penalised, and their part is left out of the score.
    basis : (terms, coordinates)
        Makes them orthonormal.
    y : (patients,)
        An outcome, or with `n_arms`, the arm received.
    held : (patients, columns)
        What a flexible learner must see, though the score may not depend on it: the arm received, or the closed arms.
    settings : (settings, columns)
        The values of `held` over which its predictions are averaged.
    in_sample : bool
        Whether a regression with few terms may be fitted on all these patients at once. Log odds that are fitted so
        balance their terms, whereas held-out ones leave some confounding by every small category.
    """

    x: np.ndarray
    given: np.ndarray
    basis: np.ndarray
    y: np.ndarray
    weight: np.ndarray
    fold: np.ndarray
    held: np.ndarray
    settings: np.ndarray
    n_arms: int = 0
    names: tuple[str, ...] = ()
    in_sample: bool = False

    def with_predictors(self, x: np.ndarray) -> Task:
        return replace(self, x=x)

    @cached_property
    def targets(self) -> np.ndarray:
        return np.eye(self.n_arms)[self.y] if self.n_arms else self.y[:, None]

    @property
    def splits(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return ((self.fold != fold, self.fold == fold) for fold in range(FOLDS))

    def weights(self, rows: np.ndarray) -> np.ndarray | None:
        """Learners are quicker without weights."""
        return self.weight[rows] if np.ptp(self.weight) else None

    def losses(self, predictions: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the log loss or the squared error of (..., patients, scores)."""
        if self.n_arms:
            return -(_log_chances(predictions) * self.targets[rows]).sum(axis=-1) @ self.weight[rows]
        return (predictions[..., 0] - self.y[rows]) ** 2 @ self.weight[rows]

    def goes_with(self, scores: np.ndarray) -> bool:
        """Tell whether held-out scores rise with what they predict, beyond the given terms.

        Scores that are only noise tend to fall with it, since each fold errs against the others. A slope fitted to
        them would be negative and large, and would magnify the noise.
        """
        root = np.sqrt(self.weight)[:, None]
        given, scores = root * (self.given @ self.basis), root * scores
        beyond = scores - given @ np.linalg.lstsq(given, scores, rcond=None)[0]
        if self.n_arms:
            beyond = np.hstack([np.zeros_like(root), beyond]) - beyond.sum(axis=1, keepdims=True) / self.n_arms
        return bool((beyond * root * self.targets).sum() > 0)

    def residuals(self, predictions: np.ndarray) -> np.ndarray:
        """Return the residuals on the scale of the scores; for log odds, a cautious Newton step."""
        if not self.n_arms:
            return self.targets - predictions
        relative = (self.targets - np.exp(_log_chances(predictions))) / self.targets.mean(axis=0).clip(_LEAST_CHANCE)
        return relative[:, 1:] - relative[:, :1]


def _log_chances(log_odds: np.ndarray) -> np.ndarray:
    return log_softmax(np.concatenate([np.zeros_like(log_odds[..., :1]), log_odds], axis=-1), axis=-1)


@dataclass(frozen=True)
class Score:
    """A score's models, one for each fold that was held out.

    Attributes
    ----------
    slopes : (folds, confounders and then curves, scores)
    flexible : sequence of callable
        For each fold, what trees or the user's learner add.
    given_slopes : (terms, scores)
    informative : bool
        Whether the data show that the confounders matter at all.
    """

    learner: str
    curves: Curves
    slopes: np.ndarray
    given_slopes: np.ndarray
    informative: bool
    flexible: Sequence[FoldScore] = ()

    def __call__(self, x: np.ndarray, fold: np.ndarray) -> np.ndarray:
        """Return (patients, scores), each patient's from the model of their fold."""
        scores, terms = np.empty((len(x), self.slopes.shape[2])), np.hstack([x, self.curves(x)])
        for number in np.unique(fold):
            rows = fold == number
            scores[rows] = terms[rows] @ self.slopes[number]
            if self.flexible:
                with one_thread():
                    scores[rows] += self.flexible[number](x[rows])
        return scores


@cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


def one_thread() -> AbstractContextManager[object]:
    """Boosting's own threads gain nothing on such small trees, and stall where the cores are busy."""
    return _thread_pools().limit(limits=1, user_api="openmp")


class Penalised:
    """Ridge or ridge logistic regression on the confounders and some curves."""

    def __init__(self, task: Task, curves: Curves) -> None:
        self.task, self.curves, curved = task, curves, curves(task.x)
        given, self.n_given = task.given @ task.basis, task.basis.shape[1]
        self.terms = np.hstack([given, task.x, curved])
        # A confounder that the given terms span already gets no slope.
        adds = (task.x**2).sum(axis=0) * (1 - 1e-9) > ((given.T @ task.x) ** 2).sum(axis=0) / len(given)
        self.stretch = np.concatenate([[_UNPENALISED] * self.n_given, adds, [_CURVE_STRETCH] * curved.shape[1]])
        # The arms' indicators, as if they were outcomes, say how far to shrink their log odds.
        root, stretched = np.sqrt(task.weight)[:, None], (self.terms * self.stretch)[:, self.n_given :]
        self.penalty, self.evidence = _likeliest_penalty(root * given, root * stretched, root * task.targets)

    @property
    def weighted_residuals(self) -> np.ndarray:
        return self.task.residuals(self.held_out) * self.task.weight[:, None]

    @cached_property
    def coefficients(self) -> np.ndarray:
        """(folds, terms, scores)"""
        return self._fit([rows for rows, _ in self.task.splits])

    def _fit(self, training_sets: Sequence[np.ndarray]) -> np.ndarray:
        task, stretch = self.task, self.stretch.copy()
        if not task.n_arms:
            x = self.terms * stretch
            fits = [
                ridge_regression(
                    x[rows], task.y[rows], self.penalty, sample_weight=task.weights(rows), check_input=False
                )
                for rows in training_sets
            ]
            return (np.array(fits) * stretch)[:, :, None]
        # A slope in the probability is one in the log odds times the variance, so the penalty carries over.
        penalty = self.penalty * task.targets.var(axis=0).mean()
        stretch[: self.n_given] = np.sqrt(max(penalty / _LEAST_PENALTY, 1.0))
        model = LogisticRegression(C=1 / penalty, fit_intercept=False, solver="newton-cholesky", warm_start=True)
        x, fits = self.terms * stretch, []
        for rows in training_sets:
            model.fit(*_with_every_arm(task, x, rows))
            fits.append(model.coef_.T.copy() if task.n_arms == 2 else (model.coef_[1:] - model.coef_[0]).T)
        return np.array(fits) * stretch[:, None]

    @cached_property
    def held_out(self) -> np.ndarray:
        return (self.terms @ self.coefficients)[self.task.fold, np.arange(len(self.terms))]

    @cached_property
    def score(self) -> Score:
        if self.task.in_sample and len(self.terms) >= _PATIENTS_PER_TERM * self.terms.shape[1]:
            coefficients = self._fit([np.ones(len(self.terms), dtype=bool)]).repeat(FOLDS, axis=0)
        else:
            coefficients = self.coefficients
        given, slopes = np.split(coefficients, [self.n_given], axis=1)
        learner = "splines" if self.curves else "linear"
        return Score(learner, self.curves, slopes, self.task.basis @ given.mean(axis=0), bool(self.evidence > 1))


def _likeliest_penalty(given: np.ndarray, x: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """Return the ridge penalty with the highest restricted likelihood, and the log of its ratio to that of no slopes.

    One decomposition serves every penalty, which makes this several times cheaper than leave-one-out.
    """
    both = np.hstack([x, y])
    with_given = given.T @ both
    gram, p = both.T @ both - with_given.T @ np.linalg.solve(given.T @ given, with_given), x.shape[1]
    sizes, directions = np.linalg.eigh(gram[:p, :p])
    sizes, total = np.maximum(sizes, 0), max(np.trace(gram[p:, p:]), 1e-300)
    explained = ((directions.T @ gram[:p, p:]) ** 2).sum(axis=1) @ (1 / np.add.outer(sizes, _PENALTIES))
    deviance = (len(y) - given.shape[1]) * np.log(np.maximum(1 - explained / total, 1e-12))
    deviance += np.log1p(np.divide.outer(sizes, _PENALTIES)).sum(axis=0)
    return float(_PENALTIES[deviance.argmin()]), float(-deviance.min() / 2)


def _with_every_arm(task: Task, x: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows to train on. An arm that they lack gets an average patient of little weight."""
    lacking = np.flatnonzero(np.bincount(task.y[rows], minlength=task.n_arms) == 0)
    if not len(lacking):
        return x[rows], task.y[rows], task.weight[rows]
    x = np.vstack([x[rows], np.tile(x.mean(axis=0), (len(lacking), 1))])
    return x, np.append(task.y[rows], lacking), np.append(task.weight[rows], np.full(len(lacking), 0.5))


def learn_linear(task: Task) -> Score:
    with warnings.catch_warnings(action="ignore"):
        return Penalised(task, Curves()).score


def learn_auto(task: Task, seed: int) -> Score:
    """Try straight lines, then with curves and products, then with trees on what is left. Held-out loss picks."""
    with warnings.catch_warnings(action="ignore"), one_thread():
        best, search = Penalised(task, Curves()), CurveSearch(task.x)
        for _ in range(3):
            curves = search.extended(best.curves, best.weighted_residuals)
            if len(curves) == len(best.curves):
                break
            curved = Penalised(task, curves)
            if task.losses(curved.held_out) >= task.losses(best.held_out):
                break
            best = curved
        if len(task.y) < _FEWEST_TO_BOOST:
            return best.score
        strength = np.abs(best.score.slopes.mean(axis=0)[: task.x.shape[1]]).max(axis=1) * task.x.std(axis=0)
        ranks = np.minimum(*(np.argsort(np.argsort(-merit, kind="stable")) for merit in (search.evidence, strength)))
        return _boosted(best, np.sort(np.argsort(ranks, kind="stable")[:_BOOSTED_COLUMNS]), seed)


@dataclass(frozen=True)
class _Trees:
    """One fold's boosted trees for each score, of which the first `count` are used."""

    models: list[HistGradientBoostingRegressor]
    columns: np.ndarray
    settings: np.ndarray
    count: int = _TREES

    def __call__(self, x: np.ndarray) -> np.ndarray:
        def predict(rows: np.ndarray) -> np.ndarray:
            stages = (islice(model.staged_predict(rows), self.count - 1, None) for model in self.models)
            return np.column_stack(list(map(next, stages)))

        return mean_over(self.settings, x[:, self.columns], predict)


def mean_over(settings: np.ndarray, x: np.ndarray, predict: FoldScore) -> np.ndarray:
    return np.mean([predict(np.hstack([x, np.tile(setting, (len(x), 1))])) for setting in settings], axis=0)


def _boosted(base: Penalised, columns: np.ndarray, seed: int) -> Score:
    task, by_fold, gains = base.task, [], np.zeros(_TREES)
    x, trees = np.hstack([task.x[:, columns], task.held]), {"max_iter": _TREES, "max_leaf_nodes": 6, "max_bins": 63}
    settings: dict[str, Any] = {"learning_rate": 0.12, "min_samples_leaf": 30, "early_stopping": False, **trees}
    for coefficients, (train, test) in zip(base.coefficients, task.splits, strict=True):
        fitted, weight = base.terms @ coefficients, task.weights(train)
        models = [
            HistGradientBoostingRegressor(**settings, random_state=seed).fit(x[train], residual, weight)
            for residual in task.residuals(fitted)[train].T
        ]
        by_fold.append(_Trees(models, columns, task.settings))
        if test.any():
            added = np.stack([list(model.staged_predict(x[test])) for model in models], axis=-1)
            gains += task.losses(fitted[test], test) - task.losses(fitted[test] + added, test)
        # Trees that have hardly helped in the folds so far are not worth the time of the rest.
        if len(by_fold) > 1 and gains.max() <= _LEAST_GAIN * task.losses(base.held_out) * len(by_fold) / FOLDS:
            return base.score
    count = int(gains.argmax()) + 1
    return replace(
        base.score, learner="boosting", informative=True, flexible=[replace(t, count=count) for t in by_fold]
    )
