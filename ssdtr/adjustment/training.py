"""The patients from whom the scores are learned, and the fold in which each patient is held out."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ssdtr.adjustment.learners import FOLDS
from ssdtr.adjustment.predictors import Predictors, Scale, Terms
from ssdtr.cohort.census import hash_rows
from ssdtr.cohort.cohort import Cohort
from ssdtr.cohort.patients import Patients

# Whole clusters are held out, unless this share of the patients have a category that only their cluster has.
_NESTED = 0.1


@dataclass(frozen=True)
class Folds:
    """Says whose model scores a patient. One who taught none gets a fold by their cluster, or by their confounders.

    Attributes
    ----------
    labeled, unlabeled : ndarray
        The folds of the labelled patients, and of the unlabelled at `places`.
    by_cluster : (clusters,)
        -1 for a cluster that was not dealt as a whole.
    """

    labeled: np.ndarray
    places: np.ndarray
    unlabeled: np.ndarray
    by_cluster: np.ndarray
    confounders: Sequence[str]

    def __call__(self, patients: Patients) -> np.ndarray:
        if patients.labeled:
            return self.labeled[patients.places]
        sampled = slice(*np.searchsorted(self.places, [patients.start, patients.start + patients.size]))
        if sampled.stop - sampled.start == patients.size:
            return self.unlabeled[sampled]
        fold = (hash_rows((patients.columns[name] for name in self.confounders), patients.size) % FOLDS).astype(int)
        if patients.cluster is not None:
            fold = np.where(self.by_cluster[patients.cluster] < 0, fold, self.by_cluster[patients.cluster])
        fold[self.places[sampled] - patients.start] = self.unlabeled[sampled]
        return fold


class Training:
    """The labelled patients and the census. Its arrays are in an order that the patients' contents decide.

    Attributes
    ----------
    predictors, x : dict
        By stage, from the first that has confounders: how its predictors are built, and (patients, predictors).
    """

    def __init__(self, cohort: Cohort) -> None:
        census, stages = cohort.census, cohort.spec.stages
        assert census is not None
        self.cohort, self.parts = cohort, [cohort.labeled, *census.unlabeled(cohort.sources)]
        self.order = np.arange(cohort.labeled.size + len(census.places))
        self.in_census = np.append(census.labeled, np.ones(len(census.places), dtype=bool))
        self.predictors, self.x = dict[int, Predictors](), dict[int, np.ndarray]()
        first, formula = next((at, stage.confounders) for at, stage in enumerate(stages) if stage.confounders)
        for position in range(first, len(stages)):
            terms = Terms.known_at(cohort.designs, position)
            raw, facing = self.stack(terms), self.facing(position)
            scale = Scale.learn(raw[:, facing & self.in_census])
            self.predictors[position], self.x[position] = Predictors(terms, scale), scale(raw)
        self.order = self._order_by_content()
        self.x = {position: x[self.order] for position, x in self.x.items()}
        self.in_census, self.labeled = self.in_census[self.order], self.order < cohort.labeled.size
        by_cluster = np.full(cohort.n_clusters, -1)
        # The deal is fixed, so that no user can try seeds until an effect is significant.
        self.fold = np.random.default_rng(0).permutation(len(self.order)) % FOLDS
        if cohort.n_clusters and not self._has_nested_categories(clusters := self.stack(_clusters)):
            in_turn = clusters[np.argsort(~self.labeled, kind="stable")]
            dealt = in_turn[np.sort(np.unique(in_turn, return_index=True)[1])]
            by_cluster[dealt] = np.arange(len(dealt)) % FOLDS
            self.fold = by_cluster[clusters]
        labeled, unlabeled = np.split(self.fold[np.argsort(self.order)], [cohort.labeled.size])
        self.folds = Folds(labeled, census.places, unlabeled, by_cluster, formula.columns)

    def stack(self, function: Callable[[Patients], np.ndarray]) -> np.ndarray:
        """Join a function's arrays, whose last axis is the patients."""
        return np.concatenate([function(part) for part in self.parts], axis=-1)[..., self.order]

    def facing(self, position: int) -> np.ndarray:
        """Return who faces a decision as far as is known without a review."""
        return self.stack(lambda part: part.known_to_face(position))

    def _order_by_content(self) -> np.ndarray:
        """Neither the units nor the review play a part, but for patients who are equal in all the predictors."""
        spec = self.cohort.spec
        recorded = [name for name in spec.readers if name not in (*spec.reviewed, spec.review)]
        signature = sum(x @ np.cos(np.arange(x.shape[1]) + position) for position, x in self.x.items())
        keys = [
            self.stack(lambda part: hash_rows((part.columns[n] for n in spec.reviewed if part.labeled), part.size)),
            self.stack(lambda part: hash_rows((part.columns[name] for name in recorded), part.size)),
        ]
        return np.lexsort([*keys, np.round(signature, 8)])

    def _has_nested_categories(self, clusters: np.ndarray) -> bool:
        """The effect of a site, or of a doctor within it, could not be learned from the other sites."""
        nested = np.zeros(len(clusters), dtype=bool)
        for column in (column for x in self.x.values() for column in x.T):
            if np.ptp(clusters[highest := column == column.max()]) == 0 and highest.sum() > 1:
                nested |= highest
        return bool(nested.mean() > _NESTED)


def _clusters(patients: Patients) -> np.ndarray:
    assert patients.cluster is not None
    return patients.cluster
