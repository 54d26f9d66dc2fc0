"""Notes, warnings and errors about who faced each decision, who was lost, and who was reviewed."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ssdtr.cohort.cohort import Cohort
from ssdtr.cohort.counts import CohortCounts
from ssdtr.cohort.spec import Spec
from ssdtr.cohort.stage_spec import LOSS_ARGUMENTS
from ssdtr.errors import DataError

# A random review is doubted when the shares are this many standard errors apart.
_FAR = 5.0
# A group without one reviewed patient is an error once chance would have given it this many.
_MANY_EXPECTED = 7


def check_every_kind_is_reviewed(spec: Spec, labeled: CohortCounts, everyone: CohortCounts) -> None:
    n_labeled = labeled.n_reviewable
    for number, (own, all_) in enumerate(zip(labeled.stages, everyone.stages, strict=True), 1):
        if all_.skipping and not own.flow["skipped"] and spec.stages[number - 1].eligible is not None:
            raise DataError(
                f"Stage {number}: no patient who faces no decision is labelled, but there are such patients in "
                f"{all_.skipping}. Some of them need outcomes. If they have none, as after death, say what that counts "
                "as with otherwise=. If they were lost to follow-up, use reached= in place of eligible=."
            )
        lost = everyone.n_reviewable - all_.flow["followed"]
        if own.flow["followed"] == n_labeled and lost * n_labeled / everyone.n_reviewable > _MANY_EXPECTED:
            raise DataError(
                f"Stage {number}: {lost:,} patients left the study by its end, and none of them has the outcomes from "
                "before that. Review some of them. If they left before an outcome, declare that with completed= there."
            )


def follow_up_notes(cohort: Cohort, labeled: CohortCounts, everyone: CohortCounts) -> Iterator[str]:
    inclusion, spec = cohort.designs.inclusion, cohort.designs.inclusion.spec
    for position, stage in enumerate(spec.stages):
        place, absent = f"Stage {position + 1}", inclusion.follow_up.absent
        if position in spec.recorded:
            yield f"{place}: {stage.outcome} is known for everyone, so it is not imputed."
        if stage.eligible is not None:
            fate = "keep the outcomes that they had"
            if position in absent:
                fate = f"have no {stage.outcome}, which counts as {absent[position]:g}"
            whom, counts = ("labelled ", labeled) if spec.depends_on_review(position) else ("", everyone)
            count = counts.stages[position].flow["skipped"]
            yield f"{place}: {count:,} {whom}patients face no decision ({stage.eligible.text} is false), and {fate}."
        for moment, formula in stage.losses.items():
            yield (
                f"{place}: loss to follow-up is modelled by {LOSS_ARGUMENTS[moment]}={formula.text!r}. The results are "
                "for a cohort in which nobody is lost, and assume that given those terms, the lost would have fared "
                "like those who stayed."
            )
        if returned := everyone.stages[position].flow["returned"]:
            yield f"{place}: {returned:,} patients were treated after they count as lost. Those data are not used."
    if cohort.partial.size:
        yield (
            f"{cohort.partial.size:,} of the unlabelled patients have some of their outcomes. The default method uses "
            "those, and assumes that how far a review went did not depend on what it found."
        )
    if settled := everyone.n_settled:
        yield f"{settled:,} of the unlabelled patients have nothing to review. They count in full, under every method."


def follow_up_warnings(cohort: Cohort, labeled: CohortCounts, everyone: CohortCounts) -> Iterator[str]:
    spec = cohort.designs.inclusion.spec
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
        if spec.review is None and not cohort.partial.size and not spec.depends_on_review(position):
            yield from _on_uneven_review(spec, position, labeled, everyone)


def _on_uneven_review(spec: Spec, position: int, labeled: CohortCounts, everyone: CohortCounts) -> Iterator[str]:
    """Patients who skip a stage, or are lost, need fewer outcomes to count as labelled, which can tilt the sample."""
    stage, sizes = spec.stages[position], np.array([labeled.n_reviewable, everyone.n_reviewable - labeled.n_reviewable])
    groups = [("followed", stage.stayed(moment)) for moment in list(stage.losses)[-1:]]
    for group, condition in [*groups, *([("eligible", stage.eligible)] if stage.eligible else [])]:
        own, all_ = (counts.stages[position].flow[group] for counts in (labeled, everyone))
        shares, pooled = np.array([own, all_ - own]) / np.maximum(sizes, 1), all_ / sizes.sum()
        if sizes[1] and abs(shares[0] - shares[1]) > _FAR * np.sqrt(pooled * (1 - pooled) * (1 / sizes).sum()):
            yield (
                f"Stage {position + 1}: {shares[0]:.0%} of the labelled patients are {group} but {shares[1]:.0%} of "
                "the unlabelled, so the labelled are no simple random sample, and the results may be biased. "
                f'Give label_probability="~ I({condition.text})", with what else decided the review.'
            )
            return
