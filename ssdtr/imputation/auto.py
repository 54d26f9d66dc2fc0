"""The default imputer: a ridge fit that leans on the surrogates only as far as each fold's data bear out.

The Q function's main effects, its interactions, the other covariates and the surrogates each get their
own penalty. Single surrogates, curves and products that clearly stand out are let in nearly unpenalised.
Where plain least squares predicts better, it takes over a share of the prediction.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ssdtr.imputation.blend import Blend, least_squares
from ssdtr.imputation.ridge import Link, Ridge, fit_ridge, linear_predictor
from ssdtr.imputation.scaling import CovariateSpace, Standardiser
from ssdtr.imputation.term_search import Candidates, select
from ssdtr.imputation.training import INTERACTION, SURROGATE, TrainingData

# The groups after the two of the Q function's own terms.
_OTHER_COVARIATES, _SURROGATES, _FIRST_SELECTED = 2, 3, 4
# The supervised fit uses the Q function's terms, so they are trusted: with useless surrogates the two
# fits then nearly agree. Everything else has to earn its place.
_TRUSTED = -0.9
_EXTRA_FREEDOM = np.array([_TRUSTED, _TRUSTED, 1.0, 1.0])
# The variance that the other features explain, over the residual variance, at which they are clearly useful.
_USEFUL = 0.2
# For a 0/1 outcome the covariates are first fitted alone, and must earn any departure from that fit.
_LOGISTIC_FREEDOM = np.array([1.0, 1.0, 1.0, 0.0])
# The search is by least squares, to which the logistic curve itself looks like hinges and products. So
# those that it finds for a 0/1 outcome must prove themselves again in the logistic fit.
_CURVE_FREEDOM = 3.0


@dataclass(frozen=True)
class _Features:
    space: CovariateSpace
    plain: np.ndarray
    surrogates: np.ndarray
    whole: Standardiser
    fenced: Standardiser

    @classmethod
    def learn(cls, training: TrainingData) -> _Features:
        plain = np.flatnonzero(training.roles != INTERACTION)
        space = CovariateSpace.learn(
            training.x, np.where(training.roles == SURROGATE, -1, 2 * training.tiers + training.roles)
        )
        x, surrogates = training.x[plain], np.flatnonzero(training.roles[plain] == SURROGATE)
        return cls(space, plain, surrogates, Standardiser.learn(x), Standardiser.learn(x, fenced=True))

    def common(self, x: np.ndarray) -> np.ndarray:
        surrogates = self.fenced(x[self.plain[self.surrogates]], self.surrogates)
        return np.concatenate([np.ones((1, x.shape[1])), self.space(x), surrogates])

    def unfenced(self, common: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the common features with the surrogates as they came."""
        surrogates = self.whole(x[self.plain[self.surrogates]], self.surrogates)
        return np.concatenate([common[: len(common) - len(surrogates)], surrogates])

    def special(self, candidates: Candidates, x: np.ndarray) -> np.ndarray:
        return candidates.build(x[self.plain], self.whole, self.fenced)

    def groups(self, stage: int) -> np.ndarray:
        tier, role = np.divmod(self.space.blocks, 2)
        return np.append(np.where(tier > stage, _OTHER_COVARIATES, role), np.full(len(self.surrogates), _SURROGATES))


@dataclass(frozen=True)
class AutoModels:
    """`coefficients` is (targets, folds, features): the common features, then those that any fold chose."""

    held_out: np.ndarray
    features: _Features
    chosen: Candidates
    coefficients: np.ndarray
    links: list[Link]
    blends: list[Blend]

    def predict(self, x: np.ndarray) -> np.ndarray:
        common = self.features.common(x)
        built = np.concatenate([common, self.features.special(self.chosen, x)])
        unfenced = self.features.unfenced(common, x) if any(blend.share.any() for blend in self.blends) else common
        models = zip(self.links, self.coefficients, self.blends, strict=True)
        return np.stack([blend(link(theta @ built), unfenced).mean(axis=0) for link, theta, blend in models])


def fit_auto(training: TrainingData) -> AutoModels:
    features = _Features.learn(training)
    common = features.common(training.x)
    candidates = Candidates.propose(
        features.whole(training.x[features.plain]), training.roles[features.plain] == SURROGATE
    )
    special = features.special(candidates, training.x)
    centre, scale = special.mean(axis=1), special.std(axis=1) + 1e-9
    special = (special - centre[:, None]) / scale[:, None]

    # Adjust for at most n/3 covariates, so that the residuals keep enough degrees of freedom for the search.
    ends = np.cumsum(np.bincount(features.space.blocks + 1, minlength=1))
    given = ends[ends <= training.train.sum(axis=1).min() / 3].max()
    picks = select(special, candidates.bar, common[: 1 + given], training.y, training.train)
    chosen = np.unique(picks[picks >= 0])

    n_folds = len(training.train)
    coefficients = np.zeros((len(training.y), n_folds, len(common) + len(chosen)))
    held_out, links, blends = np.empty_like(training.y), [], []
    unfenced = features.unfenced(common, training.x)
    for target, (y, binary, terms) in enumerate(zip(training.y, training.binary, picks, strict=True)):
        terms = terms[:, (terms >= 0).any(axis=0)]
        selected = special[terms] * (terms >= 0)[..., None]
        design = np.concatenate([np.broadcast_to(common, (n_folds, *common.shape)), selected], axis=1)
        single = (terms >= 0) & candidates.is_single[terms]
        extra_freedom = _extra_freedom(single, (terms >= 0) & ~single, binary)
        ridge = _fit_target(design, y, training.weight, features.groups(training.stages[target]), extra_freedom, binary)
        links.append(Link.learn(y, training.train, binary))
        fitted, left_out = ridge.coefficients, links[-1](ridge.leave_one_out(design, y, training.weight))
        blends.append(Blend.learn(unfenced, y, training.weight, left_out, replace(links[-1], binary=False)))
        held_out[target] = training.own_fold(blends[-1](links[-1](linear_predictor(fitted, design)), unfenced))

        coefficients[target, :, : len(common)] = fitted[:, : len(common)]
        fold, step = np.nonzero(terms >= 0)
        picked = terms[fold, step]
        slope = fitted[fold, len(common) + step] / scale[picked]
        coefficients[target, fold, len(common) + np.searchsorted(chosen, picked)] = slope
        coefficients[target, :, 0] -= np.bincount(fold, slope * centre[picked], n_folds)
    return AutoModels(held_out, features, candidates[chosen], coefficients, links, blends)


def _extra_freedom(single: np.ndarray, curved: np.ndarray, binary: bool) -> np.ndarray:
    """Return what each group must earn, (folds, groups), from the kind of each fold's picks, (folds, steps)."""
    common = np.tile(_LOGISTIC_FREEDOM if binary else _EXTRA_FREEDOM, (len(single), 1))
    if not binary:
        # Once one surrogate has stood out, its weaker fellows are no longer presumed to be noise.
        common[single.any(axis=1), _SURROGATES] = _TRUSTED
    return np.column_stack([common, binary * curved * _CURVE_FREEDOM])


def _fit_target(
    design: np.ndarray, y: np.ndarray, weight: np.ndarray, groups: np.ndarray, extra_freedom: np.ndarray, binary: bool
) -> Ridge:
    all_groups = np.append(groups, np.arange(_FIRST_SELECTED, extra_freedom.shape[1]))
    if not binary:
        ridge = fit_ridge(design, y, weight, all_groups, extra_freedom, binary)
        own_terms = np.append(True, all_groups < _OTHER_COVARIATES)
        return replace(ridge, coefficients=_unshrink(ridge.coefficients, design, y, weight, own_terms))
    # Good surrogates settle most patients, and the few left could not teach the covariates' part. By
    # Bayes' rule it is near the covariates' own log odds, which all patients teach.
    covariates = groups[groups != _SURROGATES]
    prior, width = np.zeros(design.shape[:2]), 1 + len(covariates)
    alone = fit_ridge(design[:1, :width], y, weight, covariates, np.maximum(_EXTRA_FREEDOM, 0), binary)
    prior[:, :width] = alone.coefficients
    return fit_ridge(design, y, weight, all_groups, extra_freedom, binary, prior)


def _unshrink(
    coefficients: np.ndarray, design: np.ndarray, y: np.ndarray, weight: np.ndarray, own_terms: np.ndarray
) -> np.ndarray:
    """Move the Q function's own terms to least squares, as far as the other features are useless.

    The estimates then equal the supervised ones. Shrinking those terms could not make them more precise,
    but would lower the held-out residuals, and with them the standard errors.
    """
    residual = y - linear_predictor(coefficients, design)
    explained = (weight * linear_predictor(coefficients * ~own_terms, design) ** 2).sum(axis=1)
    useless = 1 - np.minimum(explained / (_USEFUL * (weight * residual**2).sum(axis=1) + 1e-300), 1)
    moved = coefficients.copy()
    moved[:, own_terms] += (
        useless[:, None] * (least_squares(design[0, own_terms], weight) @ residual[..., None])[..., 0]
    )
    return moved
