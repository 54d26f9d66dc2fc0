"""The imputations given to both ssdtr and SSOPRL. They are crude on purpose, so that the refit step is tested."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ssdtr.imputation.training import SURROGATE
from ssdtr.r.ssoprl.problem import Problem
from ssdtr.refit.equations import products

# Y1, Y2, Y1², Y1·Y2 and one over the probability of the second treatment received, as rows.
INVERSE = 4


@dataclass(frozen=True)
class Imputed:
    """Predictions for the labelled and the unlabelled patients, each (5, patients)."""

    labeled: np.ndarray
    unlabeled: np.ndarray


def fixed_imputations(problem: Problem) -> Imputed:
    """Predict the outcomes from the surrogates alone, and the second treatment from its history."""
    both, n = (problem.labeled, problem.unlabeled), problem.labeled.size
    surrogates = np.vstack([arrays.features[:, problem.roles == SURROGATE] for arrays in both])
    history = np.vstack([arrays.stages[1].assignment[:, problem.always_known] for arrays in both])
    treated = np.concatenate([arrays.stages[1].treated for arrays in both])
    chance = np.clip(_ridge(history, treated[None, :n])[0], 0.1, 0.9)
    predictions = np.vstack([_ridge(surrogates, products(*problem.labeled.outcomes)), 1 / np.abs(1 - treated - chance)])
    return Imputed(predictions[:, :n], predictions[:, n:])


def _ridge(x: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Learn the targets on the first rows of `x`, and predict them for all."""
    n, mean = targets.shape[1], targets.mean(axis=1, keepdims=True)
    spread = x.std(axis=0)
    z = (x - x[:n].mean(axis=0)) / np.where(spread > 0, spread, 1)
    gram = z[:n].T @ z[:n] + 0.1 * n * np.eye(z.shape[1])
    return mean + (z @ np.linalg.solve(gram, z[:n].T @ (targets - mean).T)).T
