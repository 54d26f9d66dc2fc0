"""Imputers that fit one scikit-learn model for each fold and target: the user's own, and the forest."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import sklearn
from sklearn.tree import DecisionTreeRegressor

from ssdtr.errors import InputError
from ssdtr.imputation.scaling import Standardiser
from ssdtr.imputation.training import INTERACTION, TrainingData
from ssdtr.imputation.user_learner import classifies, naming_failures, train_learner
from ssdtr.parallel import progress, run_in_threads, run_tasks

# Takes (patients, features); returns a prediction for each patient.
Model = Callable[[np.ndarray], np.ndarray]
Trainer = Callable[[np.ndarray, np.ndarray, bool, int], Model]

_TREES = 500
# With fewer patients a tree grows so fast that threads only fight over the interpreter's lock.
_ENOUGH_FOR_THREADS = 300


@dataclass(frozen=True)
class LearnerModels:
    held_out: np.ndarray
    prepare: Callable[[np.ndarray], np.ndarray]
    models: list[list[Model]]
    n_threads: int | None

    def predict(self, x: np.ndarray) -> np.ndarray:
        rows, models = self.prepare(x), [model for by_fold in self.models for model in by_fold]
        predictions = list(run_in_threads(lambda model: model(rows), models, self.n_threads))
        return np.reshape(predictions, (len(self.models), -1, len(rows))).mean(axis=1)


def _constant(value: float, rows: np.ndarray) -> np.ndarray:
    return np.full(len(rows), value)


def _train_one(trainer: Trainer, job: tuple[np.ndarray, np.ndarray, np.ndarray, bool, int]) -> Model:
    rows, y, train, binary, seed = job
    if np.ptp(y[train]) == 0 or not rows.shape[1]:
        return partial(_constant, y[train].mean())
    return trainer(rows[train], y[train], binary, seed)


def _cross_fit(
    training: TrainingData, prepare: Callable[[np.ndarray], np.ndarray], trainer: Trainer, threads: bool = False
) -> LearnerModels:
    """The user's estimator may not be safe in threads, so only the forest asks for `threads`."""
    rows, n_folds = prepare(training.x), len(training.train)
    # All seeds are drawn first, so that the number of workers changes nothing.
    seeds = np.random.default_rng(training.seed).integers(2**31, size=(len(training.y), n_folds)).tolist()
    jobs = [
        (rows, y, train, bool(binary), seed)
        for y, binary, fold_seeds in zip(training.y, training.binary, seeds, strict=True)
        for train, seed in zip(training.train, fold_seeds, strict=True)
    ]
    train_one = partial(_train_one, trainer)
    if threads:
        n_threads = training.n_jobs if len(rows) >= _ENOUGH_FOR_THREADS else 1
        fitted = list(progress(run_in_threads(train_one, jobs, n_threads), "Imputing", len(jobs)))
    else:
        fitted = list(run_tasks(train_one, jobs, n_jobs=training.n_jobs, label="Imputing"))
    models = [fitted[start : start + n_folds] for start in range(0, len(fitted), n_folds)]
    held_out = np.empty_like(training.y)
    for predictions, by_fold in zip(held_out, models, strict=True):
        for fold, model in enumerate(by_fold):
            if (in_fold := training.fold == fold).any():
                predictions[in_fold] = model(rows[in_fold])
    return LearnerModels(held_out, prepare, models, training.n_jobs if threads else 1)


def fit_estimator(estimator: Any, training: TrainingData) -> LearnerModels:
    """Cross-fit copies of the user's estimator on the features as they are."""
    with naming_failures(estimator, training.features):
        if classifies(estimator) and not training.binary.all():
            name = training.names[int(np.argmin(training.binary))]
            raise InputError(f"The imputer is a classifier, but {name} is not 0/1. Use a regressor.")
        return _cross_fit(training, np.transpose, partial(train_learner, estimator, training.features))


def fit_forest(training: TrainingData) -> LearnerModels:
    """Cross-fit forests of 500 trees, with the defaults of R's randomForest."""
    standardiser = Standardiser.learn(training.x)
    # Trees draw features by position, so position and sign are set by content, not by the formulas.
    fingerprint = standardiser(training.x) @ np.sin(np.arange(training.x.shape[1]) ** 2.0)
    usable = np.flatnonzero((training.roles != INTERACTION) & (fingerprint != 0))
    rows = usable[np.argsort(np.abs(fingerprint[usable]), kind="stable")]
    prepare = partial(_tree_input, standardiser, rows, np.sign(fingerprint[rows]))
    return _cross_fit(training, prepare, _train_forest, threads=True)


def _tree_input(standardiser: Standardiser, rows: np.ndarray, signs: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(standardiser(x[rows], rows).T * signs, dtype=np.float32)


def _train_forest(rows: np.ndarray, y: np.ndarray, binary: bool, seed: int) -> Model:
    # RandomForestRegressor spends nine tenths of its time on cloning and checking trees this small.
    size, width = rows.shape
    generator = np.random.RandomState(seed)
    learner = DecisionTreeRegressor(
        max_features=max(1, int(np.sqrt(width)) if binary else width // 3),
        min_samples_split=2 if binary else 6,
        # Bounds the memory of the trees when thousands of patients are labelled.
        min_samples_leaf=max(1, size // 500),
        random_state=generator,
    )
    # On a grid of 2^-20 sums are exact, so that equally good splits tie the same way in any unit.
    centre, scale = y.mean(), y.std()
    target, trees = np.round((y - centre) / scale * 2**20) / 2**20, []
    with sklearn.config_context(skip_parameter_validation=True):
        for draw in generator.randint(size, size=(_TREES, size)):
            trees.append(learner.fit(rows[draw], target[draw], check_input=False).tree_)
    return partial(_forest_mean, trees, centre, scale)


def _forest_mean(trees: list[Any], centre: float, scale: float, rows: np.ndarray) -> np.ndarray:
    # With like patients next to each other, the processor guesses the branches better.
    order = np.lexsort([tree.apply(rows) for tree in trees[:2]])
    rows, total = rows[order], np.zeros(len(rows))
    for tree in trees:
        total += tree.value[:, 0, 0].take(tree.apply(rows))
    return centre + scale * total[np.argsort(order)] / len(trees)
