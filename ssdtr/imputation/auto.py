"""The default imputer: a ridge fit that leans on the surrogates only as far as each fold's data bear out.

Main effects, the stages' interactions and the surrogates each get their own penalty. Single
surrogates, curves and products that clearly stand out are then let in nearly unpenalised.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ssdtr.imputation.ridge import Link, fit_ridge, linear_predictor
from ssdtr.imputation.scaling import CovariateSpace, Standardiser
from ssdtr.imputation.selection import Candidates, select
from ssdtr.imputation.task import INTERACTION, SURROGATE, Task

_TRIMMED_TAIL = 0.02
_SURROGATE_DOUBT = 1.0


@dataclass(frozen=True)
class _Features:
    space: CovariateSpace
    plain: np.ndarray
    surrogates: np.ndarray
    whole: Standardiser
    trimmed: Standardiser

    def common(self, x: np.ndarray) -> np.ndarray:
        surrogates = self.trimmed(x[self.plain[self.surrogates]], self.surrogates)
        return np.concatenate([np.ones((1, x.shape[1])), self.space(x), surrogates])

    def special(self, candidates: Candidates, x: np.ndarray) -> np.ndarray:
        return candidates.build(x[self.plain], self.whole, self.trimmed)


@dataclass(frozen=True)
class AutoModels:
    """`coefficients` is (targets, folds, features): the common features, then those that any fold chose."""

    held_out: np.ndarray
    features: _Features
    chosen: Candidates
    coefficients: np.ndarray
    links: list[Link]

    def predict(self, x: np.ndarray) -> np.ndarray:
        built = np.concatenate([self.features.common(x), self.features.special(self.chosen, x)])
        return np.stack(
            [link(own @ built).mean(axis=0) for link, own in zip(self.links, self.coefficients, strict=True)]
        )


def fit_auto(task: Task) -> AutoModels:
    plain = np.flatnonzero(task.roles != INTERACTION)
    x, is_surrogate = task.x[plain], task.roles[plain] == SURROGATE
    space = CovariateSpace.learn(task.x, task.roles)
    features = _Features(
        space, plain, np.flatnonzero(is_surrogate), Standardiser.learn(x), Standardiser.learn(x, _TRIMMED_TAIL)
    )
    common = features.common(task.x)
    candidates = Candidates.propose(features.whole(x), is_surrogate)
    special = features.special(candidates, task.x)
    centre, scale = special.mean(axis=1), special.std(axis=1) + 1e-9
    special = (special - centre[:, None]) / scale[:, None]

    # Partialling out too many covariates would leave the search nothing to go on.
    room = task.train.sum(axis=1).min() / 3
    given = max(size for size in (0, space.n_main, len(space.rotation)) if size <= room)
    picks = select(special, candidates.bar, common[: 1 + given], task.y, task.train)
    chosen = np.unique(picks[picks >= 0])

    groups = np.repeat([0, 1, 2], [space.n_main, len(space.rotation) - space.n_main, is_surrogate.sum()])
    n_folds, patients = len(task.train), np.arange(task.x.shape[1])
    coefficients = np.zeros((len(task.y), n_folds, len(common) + len(chosen)))
    held_out, links = np.empty_like(task.y), []
    for target, (y, binary, own) in enumerate(zip(task.y, task.binary, picks, strict=True)):
        own = own[:, (own >= 0).any(axis=0)]
        design = np.concatenate(
            [np.broadcast_to(common, (n_folds, *common.shape)), special[own] * (own >= 0)[..., None]], axis=1
        )
        all_groups = np.concatenate([groups, 3 + np.arange(own.shape[1])])
        doubt = np.concatenate([[0, 0, _SURROGATE_DOUBT], np.zeros(own.shape[1])])
        fitted = fit_ridge(design, y, task.train, all_groups, doubt, binary)
        links.append(Link.learn(y, binary))
        held_out[target] = links[-1](linear_predictor(fitted, design)[task.fold, patients])

        coefficients[target, :, : len(common)] = fitted[:, : len(common)]
        fold, step = np.nonzero(own >= 0)
        picked = own[fold, step]
        slope = fitted[fold, len(common) + step] / scale[picked]
        coefficients[target, fold, len(common) + np.searchsorted(chosen, picked)] = slope
        coefficients[target, :, 0] -= np.bincount(fold, slope * centre[picked], n_folds)
    return AutoModels(held_out, features, candidates[chosen], coefficients, links)
