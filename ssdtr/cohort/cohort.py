"""The checked cohort: the labelled patients, the sources of unlabelled ones, and the learned designs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import TypeVar

import numpy as np

from ssdtr.cohort import remarks
from ssdtr.cohort.features import Features, learn_features
from ssdtr.cohort.glance import Glance, glance_at
from ssdtr.cohort.oversize import check_clusters, refuse_early
from ssdtr.cohort.patients import Patients
from ssdtr.cohort.screening import Screen, Tally, screen_main_table
from ssdtr.cohort.sources import InMemory, Source, Streamed, find_pieces
from ssdtr.cohort.spec import Spec
from ssdtr.cohort.stages import LearnedStage, Working, check_defined, check_stage, learn_stage, learn_working
from ssdtr.cohort.table import Table, as_frame
from ssdtr.errors import DataError, listing
from ssdtr.estimation.sample import add
from ssdtr.formula.columns import Label, as_coded
from ssdtr.formula.functions import numbers
from ssdtr.formula.terms import Formula

T = TypeVar("T")


@dataclass(frozen=True)
class Recipe:
    """All that turns a table's rows into arrays. It holds no patient, so it can travel to workers."""

    screen: Screen
    stages: tuple[LearnedStage, ...]
    features: Features
    review: Working | None

    @property
    def spec(self) -> Spec:
        return self.screen.spec

    @property
    def width(self) -> int:
        """The number of design columns over all stages."""
        return sum(len(working.basis) for s in self.stages for working in (s.q, s.propensity) if working)

    def check(self, patients: Patients) -> None:
        for position, stage in enumerate(self.stages):
            check_stage(stage, position, patients, self.spec.outcomes)
        self.features.check(patients)
        if self.review is not None:
            check_defined(self.review.design, patients, np.ones(patients.size, dtype=bool), "label_probability")
        elif isinstance(self.spec.review, str):
            chance = numbers(patients.columns[self.spec.review])
            if (bad := (chance <= 0) | (chance > 1)).any():
                raise DataError(
                    f"label_probability: column {self.spec.review!r} must be above 0 and at most 1, and is not in "
                    f"{patients.rows(bad)}. Every patient needs some chance of review."
                )


@dataclass(frozen=True)
class Cohort:
    """Clusters are numbered in order of appearance, those with a labelled patient first."""

    recipe: Recipe
    labelled: Patients
    sources: tuple[Source, ...]
    n_clusters: int
    notes: tuple[str, ...]

    @property
    def spec(self) -> Spec:
        return self.recipe.spec

    @property
    def n_unlabelled(self) -> int:
        return sum(source.size for source in self.sources)

    @property
    def groups(self) -> np.ndarray:
        """The independent unit of each labelled patient: its cluster, or itself."""
        return np.arange(self.labelled.size) if self.labelled.cluster is None else self.labelled.cluster

    @property
    def n_groups(self) -> int:
        return int(self.groups.max()) + 1

    @property
    def outcomes(self) -> np.ndarray:
        """The labelled patients' outcomes, (outcomes, patients)."""
        return np.stack([numbers(self.labelled.columns[name]) for name in self.spec.outcomes])

    def chunk_size(self, points: int = 1) -> int:
        """Return how many patients make a block that stays in the processor's cache, or near it."""
        return int(np.clip(2**20 // (points * max(self.recipe.width, len(self.recipe.features.roles))), 8, 16_384))

    def unlabelled_total(
        self, function: Callable[[Patients], T], points: int = 1, extra: Sequence[str] | None = ()
    ) -> T:
        return reduce(add, (source.total(function, self.chunk_size(points), extra) for source in self.sources))


@dataclass(frozen=True)
class _Survey:
    size: int
    tally: Tally
    clusters: tuple[Label, ...]
    glance: Glance


def build_cohort(spec: Spec, table: Table, unlabeled: object) -> Cohort:
    """Check every row of every table once, so that a model that is made can be fitted."""
    refuse_early(spec, table)
    main = screen_main_table(spec, table)
    labelled = main.labelled
    if not labelled.size:
        why = f" and {main.tally.dropped:,} rows were dropped for blanks" if main.tally.dropped else ""
        raise DataError(
            f"No patient is labelled: none has all of {listing(spec.outcomes, 20)}{why}. Review some charts."
        )
    recipe = _learn_recipe(main.screen, labelled)
    in_memory = [main.unlabelled]
    tally, pieces, surveys = main.tally, find_pieces(unlabeled), []
    if pieces is not None:
        surveys = pieces.each(partial(_survey, recipe), list(spec.readers))
    elif unlabeled is not None:
        further, more = main.screen.further_table(Table(as_frame(unlabeled, "unlabeled"), "unlabeled"))
        in_memory.append(replace(further, start=main.unlabelled.size))
        tally += more
    for patients in (labelled, *in_memory):
        recipe.check(patients)
    tally = sum((survey.tally for survey in surveys), tally)

    seen = [_clusters_of(spec, patients) for patients in (labelled, *in_memory)] + [s.clusters for s in surveys]
    clusters = _join_clusters(spec, seen)
    labelled, *in_memory = (_with_clusters(spec, clusters, patients) for patients in (labelled, *in_memory))
    sources: list[Source] = [InMemory(patients) for patients in in_memory]
    if pieces is not None:
        check, start = partial(_screen_piece, main.screen, clusters), sum(source.size for source in sources)
        sources.append(Streamed(pieces, check, tuple(spec.readers), start, tuple(survey.size for survey in surveys)))
    sources = [source for source in sources if source.size]
    n_patients = labelled.size + sum(source.size for source in sources)
    glances = [glance_at(recipe.stages, patients, patients.table is not table) for patients in in_memory]
    notes = remarks.on_cohort(main, tally, recipe.stages, glances + [s.glance for s in surveys], n_patients)
    return Cohort(recipe, labelled, tuple(sources), len(clusters), tuple(notes))


def _learn_recipe(screen: Screen, labelled: Patients) -> Recipe:
    spec = screen.spec
    stages = tuple(learn_stage(stage, position, labelled) for position, stage in enumerate(spec.stages))
    designs = [
        (working.design, None if stage.decision.eligible is None else position)
        for position, stage in enumerate(stages)
        for working in filter(None, (stage.q, stage.propensity))
    ]
    review = None
    if isinstance(spec.review, Formula):
        review = learn_working(spec.review, labelled, np.ones(labelled.size, dtype=bool), "label_probability")
        designs.append((review.design, None))
    return Recipe(screen, stages, learn_features(spec, designs, labelled), review)


def _survey(recipe: Recipe, _number: int, table: Table) -> _Survey:
    patients, tally = recipe.screen.further_table(table)
    recipe.check(patients)
    return _Survey(patients.size, tally, _clusters_of(recipe.spec, patients), glance_at(recipe.stages, patients, True))


def _screen_piece(screen: Screen, clusters: tuple[Label, ...], table: Table) -> Patients:
    return _with_clusters(screen.spec, clusters, screen.further_table(table)[0])


def _clusters_of(spec: Spec, patients: Patients) -> tuple[Label, ...]:
    if spec.cluster is None:
        return ()
    coded = as_coded(patients.columns[spec.cluster])
    codes, first = np.unique(coded.codes, return_index=True)
    return tuple(coded.levels[code] for code in codes[np.argsort(first)])


def _join_clusters(spec: Spec, seen: list[tuple[Label, ...]]) -> tuple[Label, ...]:
    by_spelling: dict[str, Label] = {}
    for label in (label for labels in seen for label in labels):
        by_spelling.setdefault(str(label), label)
    check_clusters(spec.cluster, len(by_spelling))
    if spec.cluster is not None and len(seen[0]) < 2:
        raise DataError(f"cluster: all labelled patients share one value of {spec.cluster!r}. It takes many clusters.")
    return tuple(by_spelling.values())


def _with_clusters(spec: Spec, clusters: tuple[Label, ...], patients: Patients) -> Patients:
    if spec.cluster is None:
        return patients
    return replace(patients, cluster=as_coded(patients.columns[spec.cluster]).positions_in(clusters))
