"""Notes, warnings and errors about who faced each decision, who was lost, and who was reviewed."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ssdtr.cohort.cohort import Cohort
from ssdtr.cohort.follow_up import AT_RISK, ENTERED, STAYED, holds
from ssdtr.cohort.stage_spec import LOSS_ARGUMENTS
from ssdtr.equations.recursion import REACHED
from ssdtr.errors import DataError, listing

# A random review is doubted when the shares are this many standard errors apart.
_FAR = 5.0
# A group without one reviewed patient, or one lost patient, is suspect once chance would have given it this many.
_MANY_EXPECTED = 7


def check_every_kind_is_reviewed(cohort: Cohort) -> None:
    spec, labeled, everyone = cohort.spec, cohort.reading.labeled_counts, cohort.counts
    n_labeled = labeled.n_reviewable
    for number, (stage, reviewed, all_) in enumerate(zip(spec.stages, labeled.stages, everyone.stages, strict=True), 1):
        if all_.skipping and not reviewed.flow["skipped"] and stage.start is not None:
            raise DataError(
                f"Stage {number}: no patient who faces no decision has a time, but there are such patients in "
                f"{all_.skipping}. With start=, the time runs from the first decision, for all who were reviewed."
            )
        if all_.skipping and not reviewed.flow["skipped"] and stage.eligible is not None:
            raise DataError(
                f"Stage {number}: no patient who faces no decision is labelled, but there are such patients in "
                f"{all_.skipping}. Some of them need outcomes. If they have none, as after death, say what that counts "
                "as with otherwise=. If they were lost to follow-up, use reached= in place of eligible=."
            )
        lost = everyone.n_reviewable - all_.flow["followed"]
        if reviewed.flow["followed"] == n_labeled and lost * n_labeled / everyone.n_reviewable > _MANY_EXPECTED:
            raise DataError(
                f"Stage {number}: {lost:,} patients left the study by its end, and none of them has the outcomes from "
                "before that. Review some of them. If they left before an outcome, declare that with completed= there."
            )


def follow_up_notes(cohort: Cohort) -> Iterator[str]:
    inclusion, spec, labeled, everyone = (
        cohort.designs.inclusion,
        cohort.spec,
        cohort.reading.labeled_counts,
        cohort.counts,
    )
    for position, stage in enumerate(spec.stages):
        place, absent = f"Stage {position + 1}", inclusion.follow_up.absent
        if position in spec.recorded:
            yield f"{place}: {stage.outcome} is known for everyone, so it is not imputed."
        if stage.eligible is not None or stage.start is not None:
            fate = "keep the outcomes that they had"
            if position in absent:
                fate = f"have no {stage.outcome}, which counts as {absent[position]:g}"
            whom, counts = ("labelled ", labeled) if spec.depends_on_review(position) else ("", everyone)
            count = counts.stages[position].flow["skipped"]
            why = "before the horizon" if stage.start or not stage.eligible else f"({stage.eligible.text} is false)"
            yield f"{place}: {count:,} {whom}patients face no decision {why}, and {fate}."
        for moment, formula in stage.losses.items():
            yield (
                f"{place}: loss to follow-up is modelled by {LOSS_ARGUMENTS[moment]}={formula.text!r}. The results are "
                "for a cohort in which nobody is lost, and assume that given those terms, the lost would have fared "
                "like those who stayed."
            )
        if not spec.is_marked(position) and (returned := everyone.stages[position].flow["returned"]):
            yield f"{place}: {returned:,} patients were treated after they count as lost. Those data are not used."
    if cohort.partial.size:
        yield (
            f"{cohort.partial.size:,} of the unlabelled patients have some of their outcomes. The default method uses "
            "those, and assumes that how far a review went did not depend on what it found."
        )
    if settled := everyone.n_settled:
        yield f"{settled:,} of the unlabelled patients have nothing to review. They count in full, under every method."


def follow_up_warnings(cohort: Cohort) -> Iterator[str]:
    spec, everyone = cohort.spec, cohort.counts
    for position, (stage, counts) in enumerate(zip(spec.stages, everyone.stages, strict=True)):
        if position in cohort.designs.inclusion.follow_up.absent and stage.otherwise is None:
            assert stage.eligible is not None
            yield (
                f"Stage {position + 1}: {stage.outcome} is blank for all who face no decision ({stage.eligible.text} "
                "is false), and counts as 0 for them. That is right if they died, or for another reason had nothing "
                "more to gain: confirm it with otherwise=0. It is wrong if they were lost to follow-up, since their "
                "outcomes exist but were not seen: then use reached= in place of eligible=."
            )
        if counts.flow["lost_ineligible"] == counts.flow["lost"] > 0:
            yield (
                f"Stage {position + 1}: all the patients who count as lost are also ineligible. If some of them died "
                "or needed no decision, they were not lost: the left side of reached= must be 1 for them."
            )
        if stage.eligible is not None and REACHED in stage.losses and stage.start is None:
            yield from _on_lost_who_are_all_eligible(cohort, position)
        if position and spec.is_censored_after(position - 1) and (uneven := list(_on_uneven_records(cohort, position))):
            yield from uneven
        elif spec.review is None and not cohort.partial.size and not spec.depends_on_review(position):
            yield from _on_uneven_review(cohort, position)


def _on_lost_who_are_all_eligible(cohort: Cohort, position: int) -> Iterator[str]:
    """Either only the eligible can be lost, or the condition was filled in for the lost. The data cannot say which."""
    spec, stage = cohort.spec, cohort.spec.stages[position]
    condition, formula, left = stage.eligible, stage.losses[REACHED], stage.stayed(REACHED)
    assert condition is not None
    reads_chart = not spec.reviewed.keys().isdisjoint(condition.columns)
    n_lost = n_eligible = n_ineligible = 0
    for patients in filter(lambda patients: patients.size, cohort.held[: 1 if reads_chart else None]):
        eligible, entered = holds(condition, patients.columns), patients.where(ENTERED, position)
        lost = patients.where(AT_RISK, position, REACHED) & ~patients.where(STAYED, position, REACHED)
        if (lost & (eligible != 1)).any():
            return
        n_lost, n_eligible = n_lost + lost.sum(), n_eligible + (entered & (eligible == 1)).sum()
        n_ineligible += (entered & (eligible == 0)).sum()
    expected = n_ineligible * n_lost / max(n_eligible, 1)
    # It matters if so many would move a share by more than the labelled patients can tell.
    if expected < max(_MANY_EXPECTED, 0.2 * (n_eligible + n_ineligible) / np.sqrt(cohort.labeled.size)):
        return
    problem = f"Stage {position + 1}: {condition.text} is true for all the patients who were lost before the decision"
    unknown = f"If that is not known of the lost, leave {listing(condition.columns)} blank for them."
    if position not in cohort.designs.inclusion.follow_up.final:
        if not set(condition.columns) <= set(formula.columns):
            yield (
                f"{problem}, but the {n_ineligible:,} for whom it is false stand in for them too. If only the eligible "
                f'can be lost, write reached="{formula.text.strip()} + I({condition.text})". {unknown}'
            )
    elif not reads_chart and not set(condition.columns) <= set(left.columns):
        yield (
            f"{problem}, so none of them counts as dead. {unknown} Otherwise an arm with more loss looks better. If it "
            f'is known, as from a registry, confirm that with reached="({left.text}) | !({condition.text}) ~ ...".'
        )


def _on_uneven_records(cohort: Cohort, position: int) -> Iterator[str]:
    """After a censored time, the treatment tells who went on, so a review must not have changed it."""
    spec, labeled, treatment = cohort.spec, cohort.as_read.as_candidates, cohort.spec.stages[position].treatment
    if treatment in spec.reviewed or cohort.partial.size or not cohort.n_unread:
        return
    everyone, reviewed = (counts.stages[position].flow for counts in (cohort.counts, cohort.reading.labeled_counts))
    # Each labelled patient stands for this many of the unlabelled.
    weight, n_unread = 1 / cohort.review(labeled) - 1, cohort.n_unread
    treated = cohort.designs.inclusion.follow_up.treated(labeled.columns, position)
    shares = np.average(treated, weights=weight), (everyone["treated"] - reviewed["treated"]) / n_unread
    middle = np.mean(shares)
    error = np.sqrt(middle * (1 - middle) * ((weight**2).sum() / weight.sum() ** 2 + 1 / n_unread))
    if abs(shares[0] - shares[1]) > (_FAR - 1) * error:
        yield (
            f"Stage {position + 1}: {shares[0]:.0%} of the labelled patients have a {treatment!r}, but {shares[1]:.0%} "
            "of the unlabelled, which biases the results. Record it alike for both, also after an event that the "
            "review found. If the review was not random, give label_probability=."
        )


def _on_uneven_review(cohort: Cohort, position: int) -> Iterator[str]:
    """Patients who skip a stage, or are lost, need fewer outcomes to count as labelled, which can tilt the sample."""
    stage, labeled, everyone = cohort.spec.stages[position], cohort.reading.labeled_counts, cohort.counts
    sizes = np.array([labeled.n_reviewable, everyone.n_reviewable - labeled.n_reviewable])
    groups = [("followed", stage.stayed(moment)) for moment in list(stage.losses)[-1:]]
    for group, condition in [*groups, *([("eligible", stage.eligible)] if stage.eligible else [])]:
        reviewed, all_ = (counts.stages[position].flow[group] for counts in (labeled, everyone))
        shares, pooled = np.array([reviewed, all_ - reviewed]) / np.maximum(sizes, 1), all_ / sizes.sum()
        if sizes[1] and abs(shares[0] - shares[1]) > _FAR * np.sqrt(pooled * (1 - pooled) * (1 / sizes).sum()):
            yield (
                f"Stage {position + 1}: {shares[0]:.0%} of the labelled patients are {group} but {shares[1]:.0%} of "
                "the unlabelled, so the labelled are no simple random sample, and the results may be biased. "
                f'Give label_probability="~ I({condition.text})", with what else decided the review.'
            )
            return
