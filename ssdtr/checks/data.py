"""Notes and warnings on how the data were read: the blanks, the outcomes, the arms and the review."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np
from pandas.api import types

from ssdtr.cohort.blank_messages import on_blank_surrogates, on_drop_rates
from ssdtr.cohort.blanks import whole_cohort_formulas
from ssdtr.cohort.cohort import Cohort
from ssdtr.cohort.inclusion import InclusionRules
from ssdtr.errors import listing
from ssdtr.formula.columns import as_coded

_FEW_CLUSTERS = 20
_MOST_COMPARED = 2_000
_FEW_EVENTS, _FEW_IN_AN_ARM = 10, 3
# Stated probabilities are doubted only when the counts are this many standard errors off.
_FAR = 5.0
# An arm that nobody got is suspect once chance would have given it to this many.
_MANY_EXPECTED = 10


def blank_warnings(cohort: Cohort) -> Iterator[str]:
    counts, exclusions = cohort.counts, cohort.reading.exclusions
    n_reviewed = cohort.labeled.size + cohort.partial.size
    dropped = np.array([exclusions.dropped_reviewed, exclusions.dropped - exclusions.dropped_reviewed])
    # Patients with nothing to review, such as the dead, rightly have more blanks than the reviewed.
    comparable = Counter() if counts.n_settled else exclusions.blank_surrogates
    yield from cohort.reading.warnings
    yield from on_drop_rates(dropped, np.array([n_reviewed, counts.to_review.total() - n_reviewed]))
    yield from on_blank_surrogates(cohort.spec, cohort.as_read, comparable, counts.n_reviewable)


def strange_labels(cohort: Cohort) -> Iterator[tuple[str, str]]:
    for number, stage in enumerate(cohort.counts.stages, 1):
        for text in stage.strange_labels:
            yield f"Stage {number}: a condition meets a label that it does not know.", f"That is: in unlabeled, {text}"


def _by_column(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{name}: {count:,}" for name, count in counts.items())


def reading_notes(cohort: Cohort) -> Iterator[str]:
    inclusion, frame, exclusions = cohort.designs.inclusion, cohort.labeled.table.frame, cohort.reading.exclusions
    if exclusions.dropped:
        rows = "1 row was" if exclusions.dropped == 1 else f"{exclusions.dropped:,} rows were"
        yield f"{rows} dropped for missing values ({_by_column(exclusions.dropped_for)})."
    if population := cohort.spec.population:
        unknown = " Among the others only a review tells, so the results weigh each by the chance of belonging."
        yield (
            f"The results are for patients with {population.text}. {exclusions.outside:,} were left out since they are "
            f"known not to belong.{unknown * cohort.spec.review_tells_who_belongs}"
        )
    if exclusions.merged:
        yield f"Categories that no labelled patient has were taken as blanks ({_by_column(exclusions.merged)})."
    if exclusions.filled:
        yield " ".join(_on_filling(inclusion, exclusions.filled))
    recoded = [
        name
        for name in inclusion.spec.readers
        if inclusion.kinds[name] != "label"
        and name not in inclusion.spec.cause_columns
        and (types.is_bool_dtype(dtype := frame[name].dtype) or not types.is_numeric_dtype(dtype))
    ]
    if recoded:
        yield f"Read as numbers, with yes and true as 1: {listing(recoded, 20)}."
    if exclusions.blank_surrogates:
        yield f"Patients with a blank surrogate were kept ({_by_column(exclusions.blank_surrogates)})."


def _on_filling(inclusion: InclusionRules, filled: Mapping[str, int]) -> Iterator[str]:
    indicators = inclusion.fills.indicators
    yield f"Blank covariates ({_by_column(filled)}) were set to the labelled patients' median or commonest value."
    if indicators:
        yield f"Indicators mark them: {listing(indicators, 20)}."
    spec = inclusion.spec
    from_everyone = [formula for stage in spec.stages for formula in whole_cohort_formulas(spec, stage)]
    from_labeled = {name for formula in spec.models if formula not in from_everyone for name in formula.columns}
    if unmarked := [name for name in filled if name in from_labeled and name not in indicators.values()]:
        yield f"Too few labelled patients are blank for an indicator of {listing(unmarked, 20)}."
    if any(name in filled for formula in from_everyone for name in formula.columns):
        yield "The propensities and confounders take their stand-ins and indicators from all the patients."
    if any(stage.propensity and (stage.propensity.columns or stage.confounders) for stage in spec.stages):
        yield "This assumes that a value which was not recorded did not guide the treatment, or confounding remains."
    else:
        yield "This assumes that the blanks arose before treatment, so that randomisation balances them."


def outcome_warnings(cohort: Cohort) -> Iterator[str]:
    designs, labeled = cohort.designs, cohort.as_read
    for position, (spec, stage) in enumerate(zip(designs.spec.stages, designs.stages, strict=True)):
        rows = labeled.has_outcome(position) & labeled.facing(position)
        if spec.outcome is None or position in designs.spec.recorded:
            continue
        name = spec.outcome_columns[-1]
        y = labeled.outcome(name)[rows]
        if np.ptp(labeled.outcome(spec.outcome)[rows]) == 0 and (spec.survival is None or not y.any()):
            yield (
                f"The outcome {spec.outcome!r} is the same for every labelled patient, so nothing can be learned from "
                "it, and standard errors near 0 mean nothing. Check the column, or review more charts."
            )
            continue
        if spec.survival is not None:
            y = y * (labeled.outcome(spec.outcome)[rows] <= spec.survival.horizon)
        elif not ((y == 0) | (y == 1)).all():
            continue
        rarer = y == (spec.survival is not None or y.mean() <= 0.5)
        arms = stage.decision.received(labeled.columns[spec.treatment])[rows]
        by_arm = np.bincount(arms[rarer], minlength=len(stage.decision.arms))
        if by_arm.sum() < _FEW_EVENTS or by_arm.min() < _FEW_IN_AN_ARM:
            yield (
                f"Stage {position + 1}: too few events to trust the intervals. Only {by_arm.sum()} labelled patients "
                f"have {'an event in' if spec.survival else 'the rarer value of'} {name!r}, and {by_arm.min()} of them "
                f"got {spec.treatment} = {stage.decision.arms[by_arm.argmin()]!r}. Review more charts, above all "
                "those that the surrogates flag, and give their probabilities as label_probability=."
            )


def arm_warnings(cohort: Cohort) -> Iterator[str]:
    for number, (stage, counts) in enumerate(zip(cohort.designs.stages, cohort.counts.stages, strict=True), 1):
        decision = stage.decision
        (gaps, squares), design_effect = counts.arm_gaps, _design_effect(cohort, number - 1)
        if (np.abs(gaps) > _FAR * np.sqrt(squares * design_effect)).any():
            yield (
                f"Stage {number}: the stated probabilities do not fit how often each arm of {decision.treatment!r} was "
                "given. A column must hold the probability of the arm that the patient got; for one arm's "
                "probability write probability={arm: ...}. If whole clusters were randomised, give cluster=."
            )
        never = [
            f"{decision.arms[arm]!r} where {name} is {label!r} ({could:,.0f} patients)"
            for (name, label, arm), could, did in zip(stage.never_given, *counts.never_given, strict=True)
            if not did and could * counts.by_arm[arm] / counts.by_arm.sum() > _MANY_EXPECTED * design_effect
        ]
        if never:
            yield (
                f"Stage {number}: nobody got {decision.treatment} = {', or '.join(never[:5])}. The rule may still "
                "recommend it there, on no evidence, and its value would then be wrong. If such patients cannot get "
                "that arm, say so with available=."
            )


def _design_effect(cohort: Cohort, position: int) -> float:
    """Return how many times more an arm's count varies because the patients of a cluster tend to get the same arm."""
    labeled, decision = cohort.labeled, cohort.designs.stages[position].decision
    if labeled.cluster is None:
        return 1.0
    facing = labeled.facing(position)
    arms = np.equal.outer(np.arange(len(decision.arms)), decision.received(labeled.columns[decision.treatment])[facing])
    gaps = arms - arms.mean(axis=1, keepdims=True)
    among_labeled = sum((np.bincount(labeled.cluster[facing], row) ** 2).sum() for row in gaps) / (gaps**2).sum()
    return float(1 + max(among_labeled - 1, 0) * cohort.counts.stages[position].by_arm.sum() / facing.sum())


def repeated_rows(cohort: Cohort) -> Iterator[str]:
    """A join that repeats patients narrows every interval. Only a finely measured column tells that from chance."""
    rows = cohort.as_read.take(slice(_MOST_COMPARED))
    names = [name for name in cohort.spec.readers if name in rows.columns]
    codes = np.array([as_coded(rows.columns[name]).codes for name in names])
    _, first, copies = np.unique(codes, axis=1, return_index=True, return_counts=True)
    if cohort.n_clusters or (copies > 1).mean() < 0.05:
        return
    # For each distinct row, how many others share its rarest value.
    alike = np.min([np.bincount(column + 1)[column + 1] - 1 for column in codes[:, first]], axis=0)
    if (alike == 0).mean() > 0.9 and (share := (copies - 1) @ (alike == 0) / rows.size) > 0.05:
        yield (
            f"{share:.0%} of the labelled rows repeat another in every column of the model. If a join has repeated "
            "patients, the intervals are too narrow: keep one row for each. If a patient rightly has several rows, "
            "give their identifier as cluster=."
        )


def review_warnings(cohort: Cohort) -> Iterator[str]:
    review, labeled, n_reviewable = cohort.review, cohort.as_read, cohort.counts.n_reviewable
    if isinstance(review.spec.review, str) and n_reviewable > labeled.size:
        weights = 1 / review(labeled)
        variance = weights @ (weights - 1)
        if labeled.cluster is not None:
            # Whole clusters may have been reviewed together.
            variance = max(variance, np.bincount(labeled.cluster, weights) @ np.bincount(labeled.cluster, weights - 1))
        if abs(weights.sum() - n_reviewable) > _FAR * np.sqrt(variance) + 0.02 * n_reviewable:
            yield (
                f"By label_probability the labelled patients stand for {weights.sum():,.0f} patients, but there are "
                f"{n_reviewable:,}. The weights were scaled to match, which is right only if the probabilities are in "
                "the right proportions. The column should hold each patient's chance of being reviewed."
            )
    if labeled.cluster is not None and (count := labeled.cluster.max() + 1) < _FEW_CLUSTERS:
        yield f"Only {count} clusters have labelled patients, so the standard errors are rough, and may be too small."
