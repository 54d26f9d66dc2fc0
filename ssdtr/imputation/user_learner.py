"""Fit and apply one copy of the user's scikit-learn estimator."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from sklearn import config_context, get_config
from sklearn.base import clone, is_classifier
from sklearn.compose import ColumnTransformer
from sklearn.model_selection import KFold, StratifiedKFold
from sklearn.preprocessing import TargetEncoder

from ssdtr.errors import InputError, SsdtrError, listing


def classifies(estimator: Any) -> bool:
    return is_classifier(estimator) if hasattr(estimator, "__sklearn_tags__") else hasattr(estimator, "predict_proba")


@contextmanager
def naming_failures(estimator: Any, features: tuple[str, ...]) -> Iterator[None]:
    """Turn whatever the estimator raises into an error that names it."""
    try:
        yield
    except (SsdtrError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"The imputer {type(estimator).__name__} failed with {type(error).__name__}: "
            f"{' '.join(str(error).split())[:600].rstrip('.')}. It gets the numeric columns {listing(features, 30)}."
        ) from error


@dataclass(frozen=True)
class FittedLearner:
    """Predicts from (patients, features). With `by_name` the learner gets them as a data frame.

    `config` holds scikit-learn's settings at the fit, since a prediction may be made in another thread or process.
    """

    learner: Any
    features: tuple[str, ...]
    by_name: bool
    config: dict[str, Any] = field(default_factory=get_config)

    def table(self, rows: np.ndarray) -> Any:
        return pd.DataFrame(rows, columns=list(self.features) or None) if self.by_name else rows

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        with naming_failures(self.learner, self.features), config_context(**self.config):
            if classifies(self.learner):
                return np.asarray(self.learner.predict_proba(self.table(rows)), dtype=float)[:, 1]
            return np.asarray(self.learner.predict(self.table(rows)), dtype=float).reshape(len(rows))


def train_learner(
    estimator: Any, features: tuple[str, ...], rows: np.ndarray, y: np.ndarray, binary: bool, seed: int
) -> FittedLearner:
    """Fit a seeded copy. It gets an array, as some learners need, unless it takes a data frame to work."""

    def fit(by_name: bool) -> FittedLearner:
        fitted = FittedLearner(_seeded(estimator, seed, binary), features, by_name)
        fitted.learner.fit(fitted.table(rows), y)
        return fitted

    with naming_failures(estimator, features):
        try:
            fitted = fit(any(map(_names_columns, _parts(estimator))))
        except Exception:
            # A step such as FunctionTransformer(lambda x: x[["age"]]) shows its need only by failing.
            fitted = fit(by_name=True)
    # Some, such as StackingClassifier, have the method only once they are fitted.
    if classifies(fitted.learner) and not hasattr(fitted.learner, "predict_proba"):
        raise InputError(
            f"The imputer {type(estimator).__name__} is a classifier with no predict_proba. "
            "Use one that gives probabilities."
        )
    return fitted


def _seeded(estimator: Any, seed: int, binary: bool = False) -> Any:
    # clone hands back a frozen estimator itself, which must not be changed.
    learner = copy.deepcopy(clone(estimator))
    for part in _parts(learner):
        if isinstance(part, TargetEncoder) and isinstance(getattr(part, "random_state", ""), str):
            # From scikit-learn 1.9, only a splitter can seed its shuffle.
            if isinstance(part.cv, int) and getattr(part, "shuffle", True):
                part.cv = (StratifiedKFold if binary else KFold)(part.cv, shuffle=True, random_state=seed)
        elif hasattr(part, "get_params"):
            if part.get_params(deep=False).get("random_state", 0) is None:
                part.set_params(random_state=seed)
        elif getattr(part, "random_state", 0) is None:
            part.random_state = seed  # A splitter, such as ShuffleSplit.
    return learner


def _parts(value: Any) -> Iterator[Any]:
    """Yield an estimator and all that its parameters hold, also within lists and within a grid of candidates."""
    if isinstance(value, type):
        return
    yield value
    held = value.get_params(deep=False) if hasattr(value, "get_params") else value
    for part in held.values() if isinstance(held, Mapping) else held if isinstance(held, list | tuple) else ():
        yield from _parts(part)


def _names_columns(part: Any) -> bool:
    """Look ahead, since a grid search would only warn of the candidates that fail, and choose among the rest."""
    chosen = [columns for *_, columns in part.transformers] if isinstance(part, ColumnTransformer) else []
    return any(callable(pick) or np.asarray(pick).dtype.kind in "UO" for pick in chosen if not isinstance(pick, slice))
