"""Split the main table into labelled, partly reviewed and unlabelled patients, and learn from it whom to keep."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ssdtr.cohort.blank_messages import on_dropped
from ssdtr.cohort.blanks import blanked, learn_fills, main_effect_levels
from ssdtr.cohort.follow_up import MAY_FACE, FollowUp, learn_follow_up
from ssdtr.cohort.inclusion import Exclusions, InclusionRules
from ssdtr.cohort.outcomes import check_survivors, read_outcomes, without_recorded
from ssdtr.cohort.patients import Patients
from ssdtr.cohort.population import Candidates
from ssdtr.cohort.spec import Spec
from ssdtr.errors import DataError, listing
from ssdtr.formula.columns import Coded, is_blank
from ssdtr.readers.table import Kind, Table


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
    # The patients of a further table have no times.
    if known_elsewhere is None:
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
