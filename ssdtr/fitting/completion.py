"""Give every patient values for the reviewed columns, real or imputed, and gather the blocks into a sample."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial, reduce
from itertools import repeat
from typing import Any, TypeVar

import numpy as np

from ssdtr.cohort.blocks import Rows
from ssdtr.cohort.cohort import Cohort
from ssdtr.cohort.designs import DesignSpec
from ssdtr.cohort.features import Features
from ssdtr.cohort.patients import Patients
from ssdtr.cohort.review import Review
from ssdtr.cohort.reviewed import Coding
from ssdtr.cohort.sources import InMemory, Source
from ssdtr.equations.sample import Sample, add
from ssdtr.formula.columns import Column
from ssdtr.imputation.crossfit import CrossFit
from ssdtr.imputation.support import Support

T = TypeVar("T")

# In numbers held. Past these, memory stays flat and the work is done again at each pass.
_PREDICTIONS_KEPT = 2.5e7
_DESIGN_CELLS_KEPT = 2.5e7


def codings(cohort: Cohort) -> list[Coding]:
    """Return how each imputed column is put to the imputer, as the labelled patients show it."""
    spec, labeled = cohort.spec, cohort.labeled

    def learn(name: str) -> Coding:
        known = labeled.columns[name][cohort.designs.inclusion.reviewable(labeled, name)]
        return Coding.learn(name, known, spec.uses[name].as_labels)

    return [Coding(name) if column.is_outcome else learn(name) for name, column in spec.imputed.items()]


def encode(coding: Coding, patients: Patients, wanted: np.ndarray) -> np.ndarray:
    return coding.encode(patients.columns[coding.name] if coding.levels else patients.outcome(coding.name), wanted)


@dataclass
class Predictor:
    """Held-out predictions for the patients who taught the imputer, and the mean over folds for the others."""

    features: Features
    fitted: CrossFit
    n_labeled: int
    kept: dict[tuple[int, int], np.ndarray] = field(default_factory=dict)
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "kept": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A worker gets a new copy for each pass, and each must find what the earlier ones predicted.
        self.__dict__.update(state, kept=_kept_in_this_process(state["token"]))

    def __call__(self, patients: Patients) -> np.ndarray:
        held_out = self.fitted.held_out
        if patients.labeled:
            return held_out[:, patients.places]
        if patients.partly_reviewed is not None and held_out.shape[1] > self.n_labeled:
            return held_out[:, self.n_labeled + patients.partly_reviewed]
        key = (patients.start, patients.size)
        predictions = self.kept.get(key)
        if predictions is None:
            predictions = self.fitted.predict(self.features.build(patients))
            if sum(kept.size for kept in list(self.kept.values())) < _PREDICTIONS_KEPT:
                self.kept[key] = predictions
        return predictions

    def on_block(self, block: Any) -> np.ndarray:
        return self(block.patients)


@lru_cache(maxsize=1)
def _kept_in_this_process(token: str) -> dict[tuple[int, int], np.ndarray]:
    return {}


_NO_WEIGHT = np.zeros((1, 1))


@dataclass(frozen=True)
class Imputed:
    """Completes every patient with support points. The reviewed get more, which hold their real values."""

    designs: DesignSpec
    review: Review
    predictor: Predictor
    support: Support
    codings: Sequence[Coding]

    @property
    def n_points(self) -> int:
        return self.support.layout.n_points

    def __call__(self, patients: Patients) -> Rows:
        means = self.predictor(patients)
        points, mass = self.support.points(means)
        weight, head_count, review_weight = mass, mass, _NO_WEIGHT
        if patients.labeled or patients.partly_reviewed is not None:
            groups = [(points, mass), *self._reviewed_points(patients, means)]
            points, factors = np.concatenate([group for group, _ in groups], axis=1), self.review.weights(patients)
            review_weight = np.concatenate([part * factor for (_, part), factor in zip(groups, factors, strict=False)])
            head_count = np.zeros_like(review_weight)
            head_count[: len(mass)] = mass
            weight = review_weight + head_count
            if patients.labeled:
                head_count[:-1], head_count[-1] = 0.0, 1.0
        by_column = np.split(points, np.cumsum([len(coding.names) for coding in self.codings]))
        reviewed = {coding.name: coding.decode(part) for coding, part in zip(self.codings, by_column, strict=False)}
        return Rows(self.designs, self.review, patients, reviewed, head_count, weight, review_weight)

    def _reviewed_points(self, patients: Patients, means: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the points and masses with each pattern of partial review real, and last the real row."""
        columns = [self.designs.spec.imputed[coding.name] for coding in self.codings]
        exists = [
            patients.has_outcome(column.stage)
            if column.is_outcome
            else self.designs.inclusion.reviewable(patients, column.name)
            for column in columns
        ]
        real = [encode(coding, patients, rows) for coding, rows in zip(self.codings, exists, strict=True)]
        for pattern in self.review.patterns:
            known = [rows & (column.name in pattern) for column, rows in zip(columns, exists, strict=True)]
            yield self.support.points(means, np.vstack(list(map(np.where, known, real, repeat(np.nan)))))
        if patients.labeled:
            yield np.vstack(real)[:, None], np.ones((1, patients.size))


@dataclass(frozen=True)
class AsObserved:
    """Leaves labelled patients as they are. The others get stand-in values, on which nothing depends.

    With `unweighted`, every patient counts once. Otherwise the labelled stand for all who have something to review.
    """

    designs: DesignSpec
    review: Review
    stand_in: dict[str, Column]
    unweighted: bool
    n_points: int = 1

    @classmethod
    def learn(cls, cohort: Cohort, unweighted: bool = False) -> AsObserved:
        stand_in = {}
        for coding in codings(cohort):
            known = encode(coding, cohort.labeled, np.zeros(cohort.labeled.size, dtype=bool))[:, None]
            typical = np.eye(len(known))[0] if coding.levels else np.nanmedian(known, axis=(1, 2))
            stand_in[coding.name] = coding.decode(typical[:, None, None])
        return cls(cohort.designs, cohort.review, stand_in, unweighted)

    def __call__(self, patients: Patients) -> Rows:
        ones = np.ones((1, patients.size))
        if patients.labeled:
            reviewed = {name: patients.columns[name][None] for name in self.stand_in}
            weight = ones if self.unweighted else self.review.scale * ones / self.review(patients)
            return Rows(self.designs, self.review, patients, reviewed, ones, weight, weight)
        reviewed = {name: value[:, np.zeros(patients.size, dtype=int)] for name, value in self.stand_in.items()}
        weight = ones if self.unweighted else ones * patients.nothing_to_review
        return Rows(self.designs, self.review, patients, reviewed, weight, weight, _NO_WEIGHT)


@dataclass
class UnlabeledRows:
    """The cohort's unlabelled patients as blocks. `extra` names further columns that a regime reads."""

    cohort: Cohort
    complete: Imputed | AsObserved
    n_jobs: int | None = None
    extra: Sequence[str] | None = ()
    kept: list[Rows] = field(default_factory=list)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "kept": []}

    def total(self, function: Callable[[Rows], T]) -> T:
        # A regime that may read any column is the user's function, which need not be safe in threads.
        n_jobs, chunk = None if self.extra is None else self.n_jobs, self.cohort.chunk_size(self.complete.n_points)

        def over(source: Source) -> T:
            complete = self._remembered if isinstance(source, InMemory) else self.complete
            return source.total(partial(_on_completed, complete, function), chunk, self.extra, n_jobs)

        return reduce(add, map(over, self.cohort.sources))

    def _remembered(self, patients: Patients) -> Rows:
        """Keep the blocks, with all that is built on them, as far as there is room, unless that is for only a few."""
        for rows in self.kept:
            if rows.patients.places == patients.places:
                return rows
        rows, designs = self.complete(patients), self.cohort.designs
        width = designs.width + sum(len(stage.decision.arms) * len(stage.decision.effects) for stage in designs.stages)
        room, n_kept = _DESIGN_CELLS_KEPT / (self.complete.n_points * width), sum(block.size for block in self.kept)
        if n_kept + rows.size <= room and self.cohort.n_unlabeled <= 3 * room:
            self.kept.append(rows)
        return rows


def _on_completed(complete: Callable[[Patients], Rows], function: Callable[[Rows], T], patients: Patients) -> T:
    return function(complete(patients))


def threads_for(imputer: Any, n_jobs: int | None) -> int | None:
    """Return how many chunks may be imputed at once. The user's own estimator need not be safe in threads."""
    return n_jobs if isinstance(imputer, str) else None


def gather(cohort: Cohort, complete: Imputed | AsObserved, with_unlabeled: bool, n_jobs: int | None = None) -> Sample:
    points = complete.n_points * (1 + len(cohort.review.patterns)) + 1
    labeled = [complete(part) for part in cohort.labeled.chunks(cohort.chunk_size(points))]
    if not with_unlabeled:
        return Sample(labeled, None, cohort.n_groups if cohort.n_clusters else 0)
    unlabeled, estimated = UnlabeledRows(cohort, complete, n_jobs), cohort.review.coefficients is not None
    return Sample(labeled, unlabeled, cohort.n_clusters, estimated, has_nothing_to_review=cohort.n_settled > 0)
