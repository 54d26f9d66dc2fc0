"""The checked cohort: the labelled patients, the sources of unlabelled ones, and the learned designs."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import TypeVar

import numpy as np

from ssdtr.cohort.census import Census
from ssdtr.cohort.counts import CohortCounts, count_patients
from ssdtr.cohort.designs import DesignSpec, learn_designs
from ssdtr.cohort.inclusion import Exclusions, InclusionRules
from ssdtr.cohort.main_table import split_main_table
from ssdtr.cohort.patients import Patients
from ssdtr.cohort.review import Review, learn_review
from ssdtr.cohort.sizes import check_clusters, refuse_early
from ssdtr.cohort.sources import InMemory, Pieces, Source, Streamed, find_pieces
from ssdtr.cohort.spec import Spec
from ssdtr.cohort.survival import CensoredStage, learn_censoring, with_pseudo_outcomes
from ssdtr.cohort.whole_cohort import from_all_patients
from ssdtr.equations.sample import add
from ssdtr.errors import DataError, listing
from ssdtr.formula.columns import Label, as_coded, is_blank
from ssdtr.readers.notes import notes_on_columns
from ssdtr.readers.table import Table, as_frame

T = TypeVar("T")


@dataclass(frozen=True)
class Reading:
    """What reading the tables found, for the checks. The `notes` are about columns, and were already given."""

    exclusions: Exclusions
    labeled_counts: CohortCounts
    warnings: list[str]
    notes: list[str]


@dataclass(frozen=True)
class Cohort:
    """Clusters are numbered in order of appearance, those with a labelled patient first.

    Attributes
    ----------
    held : tuple of Patients
        The labelled patients, the partly reviewed, and then the other unlabelled patients who are in memory.
    as_read : Patients
        The labelled patients, with their censored times as the table had them.
    censored : dict
        By stage, the reviewed times. The patients' columns hold pseudo-outcomes in their place.
    census : Census, optional
        From whom the confounders are learned.
    adjuster, learners
        Once the confounders' scores have been learned: by what, and for each stage the learner of each score.
    """

    designs: DesignSpec
    held: tuple[Patients, ...]
    sources: tuple[Source, ...]
    n_clusters: int
    counts: CohortCounts
    review: Review
    reading: Reading
    as_read: Patients
    censored: dict[int, CensoredStage] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    census: Census | None = None
    adjuster: str | None = None
    learners: tuple[dict[str, str], ...] = ()

    @property
    def spec(self) -> Spec:
        return self.designs.spec

    @property
    def labeled(self) -> Patients:
        return self.held[0]

    @property
    def partial(self) -> Patients:
        """The unlabelled patients who have some of their outcomes."""
        return self.held[1]

    @property
    def n_unlabeled(self) -> int:
        return sum(source.size for source in self.sources)

    @property
    def n_settled(self) -> int:
        """The unlabelled patients who have nothing to review."""
        return self.counts.n_settled

    @property
    def n_unread(self) -> int:
        """The unlabelled patients who have something to review."""
        return self.n_unlabeled - self.n_settled

    @property
    def groups(self) -> np.ndarray:
        """The independent unit of each labelled patient: its cluster, or itself."""
        return np.arange(self.labeled.size) if self.labeled.cluster is None else self.labeled.cluster

    @property
    def n_groups(self) -> int:
        return int(self.groups.max()) + 1

    def chunk_size(self, points: int = 1) -> int:
        """Return how many patients make a block that stays in the processor's cache, or near it."""
        return int(np.clip(2**21 // (points * max(self.designs.width, len(self.designs.features.roles))), 8, 32_768))

    def unlabeled_total(
        self,
        function: Callable[[Patients], T],
        points: int = 1,
        extra: Sequence[str] | None = (),
        n_jobs: int | None = None,
    ) -> T:
        return reduce(add, (source.total(function, self.chunk_size(points), extra, n_jobs) for source in self.sources))

    def holding(self, held: Sequence[Patients]) -> Cohort:
        """Return the cohort with other columns for the patients in memory."""
        streamed = [source for source in self.sources if not isinstance(source, InMemory)]
        return replace(
            self, held=tuple(held), sources=(*(InMemory(group) for group in held[1:] if group.size), *streamed)
        )


@dataclass(frozen=True)
class _PieceSummary:
    size: int
    exclusions: Exclusions
    clusters: tuple[Label, ...]
    counts: CohortCounts


def build_cohort(spec: Spec, table: Table, unlabeled: object) -> Cohort:
    """Check every row of every table once, so that a model that is made can be fitted."""
    table = table.for_model(spec.uses)
    refuse_early(spec, table)
    pieces = find_pieces(unlabeled)
    further = None if pieces is not None or unlabeled is None else Table(as_frame(unlabeled, "unlabeled"), "unlabeled")
    main = split_main_table(spec, table, None if unlabeled is None else partial(_outcomes_in, spec, pieces, further))
    spec = main.inclusion.spec
    # These come first, since a misspelt label explains many an error below.
    on_columns = notes_on_columns(table, main.inclusion.kinds)
    if main.labeled.size and not main.labeled.where().any():
        raise DataError("population: the review found that none of the reviewed patients belongs. Check the condition.")
    if not main.labeled.size:
        why = f" and {main.exclusions.dropped:,} rows were dropped for blanks" if main.exclusions.dropped else ""
        wanted = listing((*spec.from_charts, *spec.outcomes), 20)
        raise DataError(f"No patient is labelled: none has all of {wanted}{why}. Review some charts.")
    designs = learn_designs(main.inclusion, main.labeled)
    held, exclusions = [main.labeled, main.partial, main.unlabeled], main.exclusions
    summaries = [] if pieces is None else pieces.each(partial(_summarise_piece, designs), list(spec.readers))
    if further is not None:
        patients, more = main.inclusion.further_table(further)
        held.append(replace(patients, start=main.partial.size + main.unlabeled.size))
        exclusions += more
    for patients in (group for group in held if group.size):
        designs.check(patients)
    exclusions = sum((piece.exclusions for piece in summaries), exclusions)

    clusters = _join_clusters(
        spec, [_clusters_of(spec, group) for group in held] + [piece.clusters for piece in summaries]
    )
    held = [_with_clusters(spec, clusters, patients) for patients in held]
    streamed: tuple[Source, ...] = ()
    if pieces is not None and any(sizes := tuple(piece.size for piece in summaries)):
        check, start = partial(_include_piece, main.inclusion, clusters), sum(group.size for group in held[1:])
        streamed = (Streamed(pieces, check, tuple(spec.readers), start, sizes),)
    in_memory = [count_patients(designs, group.as_candidates, at > 2) for at, group in enumerate(held) if group.size]
    counts = reduce(add, [*in_memory, *(piece.counts for piece in summaries)])
    reading = Reading(exclusions, in_memory[0], main.warnings, [*sorted(exclusions.renamed), *on_columns])
    cohort = Cohort(designs, (), streamed, len(clusters), counts, Review(spec, None, 1.0), reading, held[0])
    cohort = cohort.holding(held)
    designs, census = from_all_patients(designs, cohort.labeled, cohort.sources)
    return _with_censoring(_with_review(replace(cohort, designs=designs, census=census)))


def _with_review(cohort: Cohort) -> Cohort:
    designs, wanted = cohort.designs, cohort.counts.to_review
    return replace(
        cohort, review=learn_review(cohort.spec, designs.review, cohort.held[:2], wanted, cohort.unlabeled_total)
    )


def _with_censoring(cohort: Cohort) -> Cohort:
    decisions, n_lost = (
        [stage.decision for stage in cohort.designs.stages],
        [stage.flow["lost"] for stage in cohort.counts.stages],
    )
    censored = learn_censoring(cohort.spec, decisions, cohort.held, cohort.review, n_lost)
    held, models = with_pseudo_outcomes(cohort.spec, censored, cohort.held)
    return replace(cohort.holding(held), designs=replace(cohort.designs, censoring=models), censored=censored)


def _outcomes_in(spec: Spec, pieces: Pieces | None, table: Table | None, names: Collection[str]) -> list[str]:
    """Return those of the outcomes that some patient of the further table has."""
    look = partial(_known_outcomes, spec, list(names))
    by_piece = [look(0, table)] if table is not None else pieces.each(look, list(names)) if pieces else []
    return [name for name in names if any(name in known for known in by_piece)]


def _known_outcomes(spec: Spec, names: list[str], _number: int, table: Table) -> set[str]:
    table = table.for_model(spec.uses)
    present = (name for name in names if name in table.frame.columns)
    return {
        name
        for name in present
        if not is_blank(table.read(name, None if name in spec.from_charts else "outcome", spec.readers[name])).all()
    }


def _summarise_piece(designs: DesignSpec, _number: int, table: Table) -> _PieceSummary:
    patients, exclusions = designs.inclusion.further_table(table)
    designs.check(patients)
    counts = count_patients(designs, patients, True)
    return _PieceSummary(patients.size, exclusions, _clusters_of(designs.spec, patients), counts)


def _include_piece(inclusion: InclusionRules, clusters: tuple[Label, ...], table: Table) -> Patients:
    return _with_clusters(inclusion.spec, clusters, inclusion.further_table(table)[0])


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
