"""Turn a table's rows into patients: who is kept, and which of their outcomes were reviewed."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ssdtr.cohort.blank_messages import blank_error, check_known_without_review, on_dropped
from ssdtr.cohort.blanks import Fills, blanked, learn_fills, main_effect_levels, needs, recorded_copies
from ssdtr.cohort.follow_up import DECIDED, ENTERED, FOLLOWED, MAY_FACE, STAYED, FollowUp, holds, learn_follow_up
from ssdtr.cohort.outcomes import check_survivors, read_outcomes, without_recorded
from ssdtr.cohort.patients import Patients
from ssdtr.cohort.population import Candidates, blank_column, without_review
from ssdtr.cohort.spec import Spec
from ssdtr.equations.recursion import REACHED
from ssdtr.errors import DataError, listing
from ssdtr.formula.blanks import blanks_that_matter
from ssdtr.formula.columns import Coded, Column, Label, as_coded, is_blank
from ssdtr.formula.functions import numbers
from ssdtr.formula.syntax import Node
from ssdtr.readers.table import Kind, Table


@dataclass
class Exclusions:
    """What was left out or filled in, for the summary. The counters count patients by column."""

    outside: int = 0
    dropped: int = 0
    dropped_reviewed: int = 0
    dropped_for: Counter[str] = field(default_factory=Counter)
    filled: Counter[str] = field(default_factory=Counter)
    merged: Counter[str] = field(default_factory=Counter)
    blank_surrogates: Counter[str] = field(default_factory=Counter)
    renamed: frozenset[str] = frozenset()

    def __add__(self, other: Exclusions) -> Exclusions:
        sums = {name: count + getattr(other, name) for name, count in vars(self).items() if name != "renamed"}
        return Exclusions(**sums, renamed=self.renamed | other.renamed)


@dataclass(frozen=True)
class InclusionRules:
    """The rules learned from the main table, which every further table is held to.

    Attributes
    ----------
    recorded_if_skipped : frozenset of int
        Stages whose outcome is on record for all who face no decision there, such as a 0 for the dead.
    told_by_review : frozenset of int
        Stages at which the ineligible have arms too, so that only a review tells who faced the decision.
    levels : dict
        Unless blanks are refused, the categories of `main_effect_levels`. Any other counts as a blank.
    """

    follow_up: FollowUp
    kinds: dict[str, Kind]
    recorded_if_skipped: frozenset[int] = frozenset()
    told_by_review: frozenset[int] = frozenset()
    fills: Fills = field(default_factory=Fills)
    levels: dict[tuple[int, str], tuple[Label, ...]] = field(default_factory=dict)

    @property
    def spec(self) -> Spec:
        return self.follow_up.spec

    def further_table(self, table: Table) -> tuple[Patients, Exclusions]:
        """Check a table of unlabelled patients."""
        spec, table = self.spec, table.for_model(self.spec.uses)
        candidates = Candidates.find(spec, table, self.kinds)
        table, columns = candidates.table, dict[str, Column]()
        for name, place in spec.readers.items():
            if (name in spec.reviewed or name == spec.review) and name not in table.frame.columns:
                columns[name] = blank_column(len(table.frame), self.kinds[name] == "label")
            else:
                columns[name] = table.read(name, self.kinds[name], place)
        read_outcomes(spec, columns, table, [at for at in range(len(spec.stages)) if not spec.stages[at].survival])
        patients = self.patients(table, columns)
        for name in spec.from_charts:
            if (known := self.reviewable(patients, name) & patients.has_value(name)).any():
                raise DataError(f"The column {name!r} is known in {table.rows(known)}. Move reviewed patients to data.")
        for name, position in spec.outcome_columns.items():
            reviewable, blank = self.reviewable(patients, name), is_blank(columns[name])
            if (known := reviewable & ~blank).any():
                raise DataError(
                    f"The outcome {name!r} is known in {table.rows(known)}. Move reviewed patients to data."
                )
            if (lacking := patients.has_outcome(position) & ~reviewable & blank).any():
                raise DataError(
                    f"The outcome {name!r} is known for other such patients, but blank in {table.rows(lacking)}. "
                    "Fill it in, or put all the patients who have it in data."
                )
        nobody = np.zeros(patients.size, dtype=bool)
        patients, kept, exclusions = self.complete_rows(patients, nobody, nobody)
        return candidates.in_whole(self.select(patients, kept, False)), replace(
            exclusions, outside=candidates.n_outside
        )

    def patients(self, table: Table, columns: dict[str, Column]) -> Patients:
        """Trace all the rows of a table."""
        size = len(table.frame)
        patients = Patients(columns, self.follow_up.trace(columns, size), False, table, np.arange(size))
        if self.spec.population is not None and self.spec.review_tells_who_belongs:
            member = holds(self.spec.population, columns, unknown=self.spec.reviewed) != 0
            patients = replace(patients, member=np.broadcast_to(member, size))
        elif not patients.course:
            return patients
        wanted = [self.reviewable(patients, column.name) for column in self.spec.revealed]
        return replace(patients, to_review=np.column_stack(wanted))

    def reviewable(self, patients: Patients, name: str) -> np.ndarray:
        """Return for whom a column exists, and takes a review."""
        if name in self.spec.from_charts:
            return self._needed_from_chart(patients, name)
        position = self.spec.outcome_columns[name]
        exists = patients.has_outcome(position) & (name in self.spec.reviewed)
        return exists & patients.facing(position) if position in self.recorded_if_skipped else exists

    def _needed_from_chart(self, patients: Patients, name: str) -> np.ndarray:
        """Find the patients of whom some formula or condition reads a column of ``reviewed=``."""
        spec, nobody = self.spec, np.zeros(patients.size, dtype=bool)

        def hinges(condition: Node | None) -> np.ndarray:
            if condition is None or name not in condition.columns:
                return nobody
            return np.isnan(without_review(spec, condition, patients.columns, patients.size))

        if name not in (*spec.first_readers, *spec.population_columns):
            return patients.where()
        needed = hinges(spec.population)
        for need in needs(replace(spec, population=None), patients, {}, nobody):
            needed = needed | (need.rows & any(name in node.columns for node in need.expressions))
        for position, stage in enumerate(spec.stages):
            present = patients.where(FOLLOWED, position - 1) & patients.where(ENTERED, position)
            asked = patients.where(STAYED, position, REACHED) & (
                patients.where(MAY_FACE, position) | patients.has_value(name)
            )
            needed = needed | (hinges(stage.eligible) & present & asked)
        return needed

    def complete_rows(
        self, patients: Patients, labeled: np.ndarray, reviewed: np.ndarray
    ) -> tuple[Patients, np.ndarray, Exclusions]:
        """Fill in what may be filled, and find the rows that then have all that they need, or refuse."""
        spec, table, columns = self.spec, patients.table, dict(patients.columns)
        # All who may belong are held to the same rules, or a blank would tell what the review found.
        candidates, exclusions = patients.as_candidates, Exclusions(renamed=frozenset(table.renamed))
        unseen: dict[str, np.ndarray] = {}
        for (position, name), levels in self.levels.items():
            strange = (as_coded(columns[name]).positions_in(levels) < 0) & ~is_blank(columns[name])
            unseen[name] = unseen.get(name, False) | (strange & candidates.facing(position))
        columns |= {name: blanked(columns[name], rows) for name, rows in unseen.items() if rows.any()}
        exclusions.merged = +Counter({name: int(rows.sum()) for name, rows in unseen.items()})

        known = {
            name: column for name, column in columns.items() if name not in (*spec.outcome_columns, *spec.from_charts)
        }
        lacking: dict[str, np.ndarray] = {}
        filled: dict[str, np.ndarray] = {}
        for need in needs(spec, candidates, dict.fromkeys(self.told_by_review, labeled), labeled):
            blanks = need.blanks(known)
            for name, blank in blanks.items():
                fills = need.modelled and name in self.fills.values
                if need.place not in ("cluster", "label_probability"):
                    check_known_without_review(spec, name, blank, need.rows, reviewed)
                if not fills and spec.missing != "drop":
                    raise blank_error(spec, need, name, table.rows(blank), [other for other in blanks if other != name])
                by_column = filled if fills else lacking
                by_column[name] = by_column.get(name, False) | blank
        kept = ~np.any([np.zeros(patients.size, dtype=bool), *lacking.values()], axis=0)
        for position, stage in enumerate(spec.stages):
            if stage.eligible is not None and (is_open := kept & ~candidates.where(DECIDED, position)).any():
                raise DataError(f"eligible={stage.eligible.text!r} is neither true nor false in {table.rows(is_open)}.")
        surrogates = blanks_that_matter((node for f in spec.imputation.values() for node in f.factors), known)
        exclusions.dropped, exclusions.dropped_reviewed = int((~kept).sum()), int((~kept & reviewed).sum())
        exclusions.dropped_for, exclusions.filled = (_counted(masks, True) for masks in (lacking, filled))
        exclusions.blank_surrogates = _counted(surrogates, kept)
        return (
            replace(patients, columns=self.fills(columns) | recorded_copies(spec, patients.columns)),
            kept,
            exclusions,
        )

    def select(self, patients: Patients, rows: np.ndarray, labeled: bool) -> Patients:
        """Return some rows, with an outcome that does not exist set to what it counts as."""
        columns = dict(patients.columns)
        for name, position in self.spec.outcome_columns.items():
            if labeled or (~is_blank(columns[name]) & rows).any() or position in self.spec.recorded:
                columns[name] = self.follow_up.stand_in(patients.course, position, numbers(columns[name]))
            else:
                del columns[name]
            if labeled and patients.member is not None:
                columns[name] = np.where(patients.member | ~is_blank(columns[name]), numbers(columns[name]), 0.0)
        # A copy, as a rule, so that later edits to the user's table cannot reach the model.
        chosen = slice(None) if patients.table.borrowed and rows.all() else np.flatnonzero(rows)
        return replace(patients, columns=columns, labeled=labeled).take(chosen)


def _counted(masks: dict[str, np.ndarray], among: np.ndarray | bool) -> Counter[str]:
    return +Counter({name: int((mask & among).sum()) for name, mask in masks.items()})


@dataclass(frozen=True)
class MainTable:
    """The main table, split. The `partial` patients have some of their outcomes."""

    inclusion: InclusionRules
    labeled: Patients
    partial: Patients
    unlabeled: Patients
    exclusions: Exclusions
    warnings: list[str]


def split_main_table(
    spec: Spec, table: Table, known_elsewhere: Callable[[Collection[str]], Collection[str]] | None
) -> MainTable:
    """`known_elsewhere` says which of some outcomes a further table of patients has; None if there is no such table."""
    candidates = Candidates.find(spec, table)
    table = candidates.table
    columns = {name: table.read(name, _required_kind(spec, name), place) for name, place in spec.readers.items()}
    read_outcomes(spec, columns, table, range(len(spec.stages)))
    kinds: dict[str, Kind] = {
        name: _required_kind(spec, name) or ("label" if isinstance(columns[name], Coded) else "number")
        for name in spec.readers
    }
    follow_up = learn_follow_up(spec, columns, len(table.frame))
    patients = InclusionRules(follow_up, kinds).patients(table, columns)
    if complete := _known_for_all(InclusionRules(follow_up, kinds), patients, known_elsewhere):
        from_charts = tuple(name for name in spec.from_charts if name not in complete)
        imputation = {name: formula for name, formula in spec.imputation.items() if name not in complete}
        spec = replace(spec, from_charts=from_charts, imputation=imputation)
        return split_main_table(spec, candidates.whole, known_elsewhere)
    spec = follow_up.spec
    check_survivors(spec, patients)
    spec = replace(spec, predictors=tuple(_hide_times_of_unread(spec, patients)))
    spec, if_skipped = without_recorded(spec, patients.as_candidates, known_elsewhere)
    rules = InclusionRules(replace(follow_up, spec=spec), kinds, if_skipped, _told_by_review(follow_up, spec, patients))
    patients = rules.patients(table, columns)

    wanted = [(rules.reviewable(patients, name), ~is_blank(columns[name])) for name in spec.reviewed]
    reviewed = np.any([reviewable & known for reviewable, known in wanted], axis=0)
    labeled = np.all([known | ~reviewable for reviewable, known in wanted], axis=0)
    if known_elsewhere is None and labeled.all():
        patients, reviewed = replace(patients, to_review=None), labeled
    # A patient with nothing to review is no random review, unless no review was left out at all.
    labeled &= reviewed
    unused = list(_without_unusable_reviews(rules, patients, reviewed & ~labeled))
    reviewed = labeled if unused else reviewed
    if spec.missing == "indicator" and labeled.any():
        spec, fills = learn_fills(spec, patients.take(np.flatnonzero(labeled)))
        kinds = {**kinds, **dict.fromkeys(fills.indicators, "number")}
        rules = replace(rules, follow_up=replace(follow_up, spec=spec), kinds=kinds, fills=fills)
    completed, kept, exclusions = rules.complete_rows(patients, labeled, reviewed)
    if spec.missing != "raise" and (kept & labeled).any():
        rules = replace(rules, levels=main_effect_levels(spec, completed.take(np.flatnonzero(kept & labeled))))
        completed, kept, exclusions = rules.complete_rows(patients, labeled, reviewed)
    partial = rules.select(completed, kept & reviewed & ~labeled, labeled=False)
    groups = (
        rules.select(completed, kept & labeled, labeled=True),
        replace(partial, partly_reviewed=np.arange(partial.size)),
        replace(rules.select(completed, kept & ~reviewed, labeled=False), start=partial.size, member=None),
    )
    exclusions, warnings = replace(exclusions, outside=candidates.n_outside), on_dropped(spec, patients, kept, reviewed)
    whole, in_part, unread = map(candidates.in_whole, groups)
    return MainTable(rules, whole, in_part, unread, exclusions, [*unused, *warnings])


def _known_for_all(
    rules: InclusionRules, patients: Patients, known_elsewhere: Callable[[Collection[str]], Collection[str]] | None
) -> Collection[str]:
    """Return the columns of ``reviewed=`` that nobody lacks, as when every chart was read."""
    names = [
        name for name in rules.spec.from_charts if patients.has_value(name)[rules.reviewable(patients, name)].all()
    ]
    return known_elsewhere(names) if names and known_elsewhere else names


def _hide_times_of_unread(spec: Spec, patients: Patients) -> Iterator[str]:
    """Where everyone has a censored time, but its model of censoring reads the chart, make it a reviewed outcome.

    The times as recorded go to new columns, whose names are yielded. They predict that outcome almost exactly.
    """
    for position, stage in enumerate(spec.stages if spec.from_charts else ()):
        if (survival := stage.survival) is None:
            continue
        clock = [spec.stages[at] for at in spec.clock(position)]
        reads = {*spec.population_columns, *(decision.treatment for decision in clock)}
        reads |= {name for decision in clock if decision.censoring for name in decision.censoring.columns}
        exists, (time, event) = patients.as_candidates.has_outcome(position), map(patients.outcome, survival.columns)
        if np.isnan(time[exists]).any() or (
            reads.isdisjoint(spec.from_charts) and not spec.depends_on_review(position)
        ):
            continue
        early, unread = (
            time < survival.horizon,
            ~np.any([patients.has_value(name) for name in spec.from_charts], axis=0),
        )
        copies = {"time": np.minimum(time, survival.horizon), "event": early & (event == 1)}
        copies |= {"censoring": early & (event == 0), "time if censored": early * (event == 0) * time}
        for what, values in copies.items():
            patients.columns[name := f"recorded {what} {position + 1}"] = np.where(exists, values, 0.0)
            yield name
        hidden = (*survival.columns, *spec.markers(position))
        patients.columns.update({name: blanked(patients.columns[name], unread) for name in hidden})


def _without_unusable_reviews(rules: InclusionRules, patients: Patients, partial: np.ndarray) -> Iterator[str]:
    """Blank the partial reviews, and say so, if their probabilities cannot be known."""
    spec = rules.spec
    told = rules.told_by_review and (spec.from_charts or spec.is_marked(len(spec.stages)))
    if partial.any() and (spec.review_tells_who_belongs or told):
        names = listing([column.name for column in spec.revealed], 12)
        raise DataError(
            f"It takes a review to tell who needs which of {names}, so each review must be whole, "
            f"and is not in {patients.rows(partial)}. Finish those charts, or leave all these columns blank there. An "
            "outcome that is known for everyone must be kept for those who turn out not to belong, too."
        )
    if partial.any() and (stages := rules.told_by_review & set(rules.follow_up.absent)):
        raise DataError(
            f"Stage {min(stages) + 1}: some reviews are partial, and it takes a review to tell who has this stage's "
            f"outcome. Leave {spec.stages[min(stages)].treatment!r} blank for those who face no decision."
        )
    if isinstance(spec.review, str) and (lacking := partial & is_blank(patients.columns[spec.review])).any():
        for name in spec.reviewed:
            patients.columns[name] = blanked(patients.columns[name], partial & rules.reviewable(patients, name))
        yield (
            f"{partial.sum():,} partial reviews are not used, since {spec.review!r} is blank for {lacking.sum():,} of "
            "them. Give them their probability of a whole review too."
        )


def _required_kind(spec: Spec, name: str) -> Kind | None:
    if name in spec.outcome_columns:
        return "outcome"
    for stage in spec.stages:
        if name in stage.probability_columns:
            return "number"
        if any(stage.stayed(moment).kind == "column" and stage.stayed(moment).value == name for moment in stage.losses):
            return "outcome"
    return "number" if name == spec.review else None


def _told_by_review(follow_up: FollowUp, spec: Spec, patients: Patients) -> frozenset[int]:
    return frozenset(
        position
        for position in range(len(spec.stages))
        if spec.depends_on_review(position)
        and (
            spec.is_marked(position)
            or (
                ~patients.as_candidates.where(MAY_FACE, position) & follow_up.may_be_treated(patients.columns, position)
            ).any()
        )
    )
