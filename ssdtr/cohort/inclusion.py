"""Turn a table's rows into patients: who is kept, and which of their outcomes were reviewed."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from ssdtr.cohort.blank_messages import blank_error, check_known_without_review
from ssdtr.cohort.blanks import Fills, blanked, needs, recorded_copies
from ssdtr.cohort.follow_up import DECIDED, ENTERED, FOLLOWED, MAY_FACE, STAYED, FollowUp, holds
from ssdtr.cohort.outcomes import read_outcomes
from ssdtr.cohort.patients import Patients
from ssdtr.cohort.population import Candidates, blank_column, without_review
from ssdtr.cohort.spec import Spec
from ssdtr.equations.recursion import REACHED
from ssdtr.errors import DataError
from ssdtr.formula.blanks import blanks_that_matter
from ssdtr.formula.columns import Column, Label, as_coded, is_blank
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
                    f"The outcome {name!r} is known in {table.rows(known)}. Move reviewed patients to data, "
                    "and any others who have it."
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
