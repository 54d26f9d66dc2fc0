"""Give a cohort's patients their scores as columns, and put those in the stages' designs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ssdtr.adjustment.adjusters import Adjuster
from ssdtr.adjustment.predictors import Predictors
from ssdtr.adjustment.scores import NamedScore, learn_scores
from ssdtr.adjustment.training import Folds, Training
from ssdtr.cohort.cohort import Cohort
from ssdtr.cohort.follow_up import AT_RISK, STAYED
from ssdtr.cohort.losses import LearnedLoss
from ssdtr.cohort.patients import Patients
from ssdtr.cohort.sources import InMemory, Source
from ssdtr.cohort.stages import LearnedStage, OrthonormalDesign
from ssdtr.equations.arrays import matrix_root, spanning_basis
from ssdtr.equations.recursion import REACHED
from ssdtr.formula.functions import numbers

T = TypeVar("T")

_CHUNK = 16_384


@dataclass(frozen=True)
class Scorer:
    """Adds the scores to any of the cohort's patients. They are 0 for those who do not face the stage."""

    predictors: dict[int, Predictors]
    scores: dict[int, list[NamedScore]]
    folds: Folds

    def __call__(self, patients: Patients) -> Patients:
        by_chunk = [self._columns(chunk) for chunk in patients.chunks(_CHUNK)]
        columns = np.hstack([np.empty((len(self.names()), 0)), *by_chunk])
        return replace(patients, columns=patients.columns | dict(zip(self.names(), columns, strict=True)))

    def names(self, stages: range | None = None) -> tuple[str, ...]:
        chosen = (scores for position, scores in self.scores.items() if stages is None or position in stages)
        return tuple(name for scores in chosen for named in scores for name in named.columns)

    def _columns(self, patients: Patients) -> np.ndarray:
        fold, columns = self.folds(patients), [np.empty((0, patients.size))]
        for position, scores in self.scores.items():
            x, facing = self.predictors[position](patients), patients.known_to_face(position)
            columns += [named.score(x, fold).T * facing for named in scores]
        return np.vstack(columns)


@dataclass(frozen=True)
class _Scored:
    """Streamed patients, who are scored again at each pass. The user's estimator need not be safe in threads."""

    source: Source
    scorer: Scorer
    in_threads: bool

    @property
    def size(self) -> int:
        return self.source.size

    def total(
        self, function: Callable[[Patients], T], chunk: int, extra: Sequence[str] | None, n_jobs: int | None = None
    ) -> T:
        return self.source.total(
            partial(_on_scored, self.scorer, function), chunk, extra, n_jobs if self.in_threads else None
        )


def _on_scored(scorer: Scorer, function: Callable[[Patients], T], patients: Patients) -> T:
    return function(scorer(patients))


def with_scores(cohort: Cohort, adjuster: str | Sequence[Any], seed: int) -> Cohort:
    """Return the cohort as the estimating equations see it, for a model in which some stage has confounders."""
    learners, training = Adjuster.of(adjuster, seed), Training(cohort)
    scorer = Scorer(training.predictors, learn_scores(training, learners), training.folds)
    streamed = [_Scored(s, scorer, isinstance(adjuster, str)) for s in cohort.sources if not isinstance(s, InMemory)]
    cohort = replace(cohort, sources=tuple(streamed)).holding([scorer(patients) for patients in cohort.held])
    assert cohort.census is not None
    labeled, census, designs = cohort.labeled, cohort.census.parts(cohort.labeled, cohort.sources), cohort.designs
    stages = tuple(_adjusted_stage(cohort, position, scorer, census) for position in range(len(designs.stages)))
    losses = tuple(_adjusted_loss(loss, scorer, labeled) for loss in designs.losses)
    by_stage = {position: scorer.names(range(position, position + 1)) for position in scorer.scores}
    features = designs.features.with_scores(by_stage) if scorer.names() else designs.features
    as_read = replace(cohort.as_read, columns=labeled.columns | cohort.as_read.columns)
    picked = tuple(
        {named.kind: named.score.learner for named in scorer.scores.get(at, ())} for at in range(len(stages))
    )
    designs = replace(designs, stages=stages, losses=losses, features=features)
    return replace(cohort, designs=designs, as_read=as_read, learners=picked)


def _adjusted_stage(cohort: Cohort, position: int, scorer: Scorer, census: Sequence[Patients]) -> LearnedStage:
    """The main effects get all the scores so far, since an earlier treatment among them would be confounded too."""
    stage, labeled, spec = cohort.designs.stages[position], cohort.labeled, cohort.spec
    if position not in scorer.scores:
        return stage
    q = _extended(stage.q, scorer.names(range(position + 1)), [labeled], position)
    apart = {*spec.reviewed, *(earlier.treatment for earlier in spec.stages)}
    main = [at for at, column in enumerate(q.design.columns) if column.reads.isdisjoint(apart)]
    stage = replace(stage, q=_averaged(q, main, census, position) if main and q.scores else q)
    if stage.propensity is None or stage.confounders is None:
        return stage
    known = spec.reviewed.keys().isdisjoint(stage.propensity.design.formula.columns)
    propensity = _extended(
        stage.propensity, scorer.names(range(position, position + 1)), census if known else [labeled], position
    )
    return replace(stage, propensity=propensity)


def _extended(
    design: OrthonormalDesign, names: Sequence[str], parts: Sequence[Patients], position: int
) -> OrthonormalDesign:
    """Add coordinates for what the scores have beyond the design's own columns, on these patients."""
    with_all, width = replace(design, scores=tuple(names)), len(design.basis)
    x = np.nan_to_num(
        np.hstack([with_all.build(part.columns, part.size)[:, 0, part.facing(position)] for part in parts])
    )
    coordinates, kept = np.vstack([design.basis, np.zeros((len(names), design.width))]), list[int]()
    for at in range(len(names)):
        direction = np.eye(len(x))[width + at]
        direction -= coordinates @ np.linalg.lstsq((coordinates.T @ x).T, x[width + at], rcond=None)[0]
        if (spread := np.sqrt(np.mean((direction @ x) ** 2))) > 1e-6 * np.sqrt(np.mean(x[width + at] ** 2)):
            coordinates, kept = np.column_stack([coordinates, direction / spread]), [*kept, at]
    coordinates = coordinates[[*range(width), *(width + at for at in kept)]]
    return replace(design, basis=coordinates[:width], scores=tuple(names[at] for at in kept), with_scores=coordinates)


def _averaged(q: OrthonormalDesign, main: list[int], census: Sequence[Patients], position: int) -> OrthonormalDesign:
    """Fold the scores' regression on the `main` effects into those, so that a prediction needs no confounders."""
    parts = [part.take(part.facing(position)) for part in census]
    x = np.nan_to_num(np.hstack([q.design.matrix(part.columns, part.size, main)[:, 0] for part in parts]))
    scores = np.hstack([[numbers(part.columns[name]) for name in q.scores] for part in parts])
    basis = spanning_basis(x)
    pulls = np.zeros((len(q.basis), x.shape[1]))
    pulls[main] = basis @ (basis.T @ x) / x.shape[1]
    slopes = pulls @ scores.T
    influence = (pulls[:, None] * (scores - slopes[main].T @ x)).reshape(slopes.size, -1)
    if clusters := [part.cluster for part in parts if part.cluster is not None]:
        influence = np.array([np.bincount(np.concatenate(clusters), row) for row in influence])
    root = matrix_root(influence @ influence.T).reshape(*slopes.shape, -1)
    return replace(q, basis=q.basis + slopes @ q.coordinates[len(q.basis) :], averaging=root)


def _adjusted_loss(loss: LearnedLoss, scorer: Scorer, labeled: Patients) -> LearnedLoss:
    names = scorer.names(range(loss.stage + (loss.moment != REACHED)))
    stayers = labeled.where(AT_RISK, loss.stage, loss.moment) & labeled.where(STAYED, loss.stage, loss.moment)
    following = replace(loss.following, outcomes=(*loss.following.outcomes, *names))
    return replace(loss, following=following.learned(labeled, stayers))
