"""What ``fit(adjuster=)`` stands for."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn import config_context

from ssdtr.adjustment.curves import Curves
from ssdtr.adjustment.learners import Penalised, Score, Task, learn_auto, learn_linear, mean_over, one_thread
from ssdtr.errors import InputError
from ssdtr.imputation.user_learner import FittedLearner, classifies, naming_failures, train_learner

# A learner's probability of 0 or 1 must give finite log odds.
_LEAST_CHANCE = 1e-3


@dataclass(frozen=True)
class Adjuster:
    """`first` learns a score, and `second` learns from the reviewed charts what that one has missed."""

    first: Callable[[Task], Score]
    second: Callable[[Task], Score]

    @classmethod
    def of(cls, adjuster: str | Sequence[Any], seed: int) -> Adjuster:
        if isinstance(adjuster, str):
            learn = partial(learn_auto, seed=seed) if adjuster == "auto" else learn_linear
            return cls(learn, learn)
        classifier, regressor = adjuster[0], adjuster[1]
        if not classifies(classifier) or classifies(regressor):
            raise InputError(
                "adjuster takes a classifier and then a regressor, such as (LogisticRegression(), Ridge()), not "
                f"({type(classifier).__name__}, {type(regressor).__name__})."
            )
        return cls(partial(_learn_with, classifier, regressor, seed), learn_linear)


@contextmanager
def _as_adjuster() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(str(error).replace("The imputer", "The adjuster", 1)) from error.__cause__


def _learn_with(classifier: Any, regressor: Any, seed: int, task: Task) -> Score:
    estimator, y, given_slopes = classifier, task.y, np.zeros((task.given.shape[1], 1))
    if not task.n_arms:
        estimator, given_slopes = regressor, Penalised(task, Curves()).score.given_slopes
        y = task.y - task.given @ given_slopes[:, 0]
    x = np.hstack([task.x, task.held])
    names = (*task.names, *(f"arm {at + 1}" for at in range(task.held.shape[1])))
    with _as_adjuster(), one_thread():
        learners = [train_learner(estimator, names, x[rows], y[rows], task.n_arms > 0, seed) for rows, _ in task.splits]
    by_fold = [partial(mean_over, task.settings, predict=partial(_predict, one, task.n_arms)) for one in learners]
    slopes = np.zeros((len(learners), task.x.shape[1], max(task.n_arms - 1, 1)))
    return Score(type(estimator).__name__, Curves(), slopes, given_slopes, True, by_fold)


def _predict(fitted: FittedLearner, n_arms: int, x: np.ndarray) -> np.ndarray:
    with _as_adjuster(), naming_failures(fitted.learner, fitted.features), config_context(**fitted.config):
        if n_arms:
            chances = np.zeros((len(x), n_arms))
            chances[:, fitted.learner.classes_] = fitted.learner.predict_proba(fitted.table(x))
            logs = np.log(chances.clip(_LEAST_CHANCE))
        scores = logs[:, 1:] - logs[:, :1] if n_arms else fitted(x)[:, None]
        return np.asarray_chkfinite(scores)
