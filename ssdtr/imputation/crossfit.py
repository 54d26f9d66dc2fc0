"""Choose an imputer, split the labelled patients into folds, and fit every target."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from ssdtr.errors import DataError, InputError, check_choice
from ssdtr.imputation.auto import fit_auto
from ssdtr.imputation.folds import rank_by_content
from ssdtr.imputation.spline import fit_spline
from ssdtr.imputation.training import INTERACTION, FoldModels, Imputer, TrainingData

IMPUTERS = ("auto", "spline", "forest")


def find_imputer(imputer: Any) -> Imputer:
    """Return the imputer with this name, or one that wraps a scikit-learn estimator."""
    if isinstance(imputer, str):
        check_choice("imputer", imputer, IMPUTERS)
        if imputer != "forest":
            return fit_auto if imputer == "auto" else fit_spline
    elif not (hasattr(imputer, "fit") and hasattr(imputer, "get_params")) or isinstance(imputer, type):
        raise InputError(
            f'imputer={imputer!r} is not "auto", "spline", "forest" or a scikit-learn estimator such as Ridge().'
        )
    # scikit-learn takes a second to import, and the default imputer does without it.
    from ssdtr.imputation.learners import fit_estimator, fit_forest

    return fit_forest if isinstance(imputer, str) else partial(fit_estimator, imputer)


@dataclass(frozen=True)
class Target:
    """Something to impute: its stage, its labelled values, the features it may use, and whom to learn it from.

    `column` is the reviewed column that it codes.
    """

    name: str
    stage: int
    values: np.ndarray
    features: np.ndarray
    train: np.ndarray
    review_probability: np.ndarray | None = None
    column: str = ""


@dataclass(frozen=True)
class CrossFit:
    """Fitted imputers. Targets that share their features and patients share a `FoldModels`."""

    names: tuple[str, ...]
    held_out: np.ndarray
    parts: list[tuple[list[int], np.ndarray, FoldModels]]

    def predict(self, x: np.ndarray) -> np.ndarray:
        """Return the mean prediction over folds, (targets, patients)."""
        predictions = np.empty((len(self.names), x.shape[1]))
        for targets, features, models in self.parts:
            predictions[targets] = models.predict(x if features.all() else x[features])
        return _checked(predictions, self.names)


def cross_fit(
    imputer: Imputer,
    x: np.ndarray,
    roles: np.ndarray,
    tiers: np.ndarray,
    targets: Sequence[Target],
    groups: np.ndarray,
    n_folds: int,
    seed: int,
    n_jobs: int | None,
    feature_names: Sequence[str] = (),
    random_folds: bool = False,
) -> CrossFit:
    """Learn each target once for each fold, without that fold.

    The folds depend on the data alone, unless `random_folds` asks for a deal by the seed, as in the paper.
    """
    plain, values = x[roles != INTERACTION], np.stack([target.values for target in targets])
    seen = np.vstack(
        [values, *(target.review_probability for target in targets if target.review_probability is not None)]
    )
    rank = rank_by_content(plain, seen, groups)
    # Dealt in turn, the most unusual patients fall in different folds, as they would if left out one by one.
    fold = (np.random.default_rng(seed).permutation(rank.max() + 1)[rank] if random_folds else rank) % n_folds
    # Forests draw patients by position, so the patients too are put in an order that their data decide.
    order = np.argsort(rank_by_content(plain, seen, np.arange(len(groups))))
    x, values, fold = x[:, order], values[:, order], fold[order]
    alike: dict[tuple[bytes, bytes], list[int]] = {}
    for position, target in enumerate(targets):
        alike.setdefault((target.features.tobytes(), target.train.tobytes()), []).append(position)
    held_out, parts = np.empty((len(targets), len(fold))), []
    for positions in alike.values():
        first = targets[positions[0]]
        train = first.train[order] & (fold != np.arange(fold.max() + 1)[:, None])
        if not train.any(axis=1).all():
            raise DataError(f"All the patients with a value of {first.name} lie in one fold, so it cannot be imputed.")
        y, names = values[positions], tuple(targets[at].name for at in positions)
        allowed, stages = first.features, np.array([targets[at].stage for at in positions])
        features = tuple(compress(feature_names, allowed))
        chance = None if first.review_probability is None else first.review_probability[order]
        training = TrainingData(
            x[allowed],
            roles[allowed],
            tiers[allowed],
            stages,
            y,
            names,
            fold,
            train,
            seed + positions[0],
            n_jobs,
            features,
            chance,
        )
        models = imputer(training)
        held_out[positions] = models.held_out[:, np.argsort(order)]
        parts.append((positions, first.features, models))
    names = tuple(target.name for target in targets)
    return CrossFit(names, _checked(held_out, names), parts)


def _checked(predictions: np.ndarray, names: Sequence[str]) -> np.ndarray:
    for name, bad in zip(names, (~np.isfinite(predictions)).sum(axis=1), strict=True):
        if bad:
            raise InputError(
                f"The imputer predicted NaN or infinity for {name} in {bad:,} patients. "
                'Use a learner that predicts a number for every patient, or imputer="auto".'
            )
    return predictions
