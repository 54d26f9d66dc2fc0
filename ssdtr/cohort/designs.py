"""All that turns a table's rows into arrays, learned from the labelled patients."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from ssdtr.cohort.features import Features, learn_features
from ssdtr.cohort.follow_up import AT_RISK, FACING
from ssdtr.cohort.inclusion import InclusionRules
from ssdtr.cohort.losses import LearnedLoss, learn_losses
from ssdtr.cohort.patients import Patients
from ssdtr.cohort.spec import Spec
from ssdtr.cohort.stages import LearnedStage, OrthonormalDesign, check_defined, check_stage, learn_design, learn_stage
from ssdtr.cohort.survival import CensoringModel
from ssdtr.errors import DataError
from ssdtr.formula.columns import as_coded, levels_in_use
from ssdtr.formula.functions import numbers
from ssdtr.formula.terms import Formula


@dataclass(frozen=True)
class DesignSpec:
    """It holds no patient's row, so it can travel to workers."""

    inclusion: InclusionRules
    stages: tuple[LearnedStage, ...]
    losses: tuple[LearnedLoss, ...]
    features: Features
    review: OrthonormalDesign | None
    censoring: dict[int, CensoringModel] = field(default_factory=dict)

    @property
    def spec(self) -> Spec:
        return self.inclusion.spec

    @property
    def width(self) -> int:
        """The number of design columns over all stages."""
        decisions = sum(design.width for stage in self.stages for design in (stage.q, stage.propensity) if design)
        return decisions + sum(loss.following.width for loss in self.losses)

    def check(self, patients: Patients) -> None:
        spec, told_by_review = self.spec, self.inclusion.told_by_review
        for position, stage in enumerate(self.stages):
            check_stage(stage, position, patients, spec.reviewed, position not in told_by_review)
        for loss in self.losses:
            position = loss.stage
            if loss.staying is not None and position not in told_by_review and not patients.labeled:
                rows = patients.where(AT_RISK, position, loss.moment)
                rows = rows & patients.facing(position) if loss.staying.facing else rows
                check_defined(loss.staying.designs[0][0], patients, rows, f"Stage {position + 1}", spec.reviewed)
        self.features.check(patients)
        if self.review is not None:
            check_defined(self.review.design, patients, ~patients.nothing_to_review, "label_probability")
        elif isinstance(spec.review, str):
            chance = numbers(patients.columns[spec.review])
            if (bad := ((chance <= 0) | (chance > 1)) & ~patients.nothing_to_review).any():
                raise DataError(
                    f"label_probability: column {spec.review!r} must be above 0 and at most 1, and is not in "
                    f"{patients.rows(bad)}. Every patient needs some chance of review."
                )


def learn_designs(inclusion: InclusionRules, labeled: Patients) -> DesignSpec:
    spec = inclusion.spec
    stages = tuple(learn_stage(spec, position, labeled, inclusion.fills) for position in range(len(spec.stages)))
    losses = tuple(learn_losses(spec, stages, labeled))
    review = None
    if isinstance(spec.review, Formula):
        for name in spec.review.columns:
            if len(levels_in_use(as_coded(labeled.columns[name]))) < 2:
                raise DataError(
                    f"label_probability: all the reviewed patients have the same {name!r}. If others differ in it, "
                    "they had no chance of review, and nobody can stand for them: read a random sample of their "
                    f"charts too, or leave them out with population=. Once all are alike in {name!r}, take it out here."
                )
        review = learn_design(spec.review, labeled, ~labeled.nothing_to_review, "label_probability")
    return DesignSpec(inclusion, stages, losses, _learn_features(spec, stages, losses, review, labeled), review)


def with_features(designs: DesignSpec, labeled: Patients) -> DesignSpec:
    """Learn the imputer's features again, for stages that have changed."""
    return replace(
        designs, features=_learn_features(designs.spec, designs.stages, designs.losses, designs.review, labeled)
    )


def _learn_features(
    spec: Spec,
    stages: Sequence[LearnedStage],
    losses: Sequence[LearnedLoss],
    review: OrthonormalDesign | None,
    labeled: Patients,
) -> Features:
    modelled = [
        (orthonormal.design, position if (FACING, position) in labeled.course else None)
        for position, stage in enumerate(stages)
        for orthonormal in filter(None, (stage.q, stage.propensity))
    ]
    others = [loss.staying.designs[0][0] for loss in losses if loss.staying] + ([review.design] if review else [])
    return learn_features(spec, [*modelled, *((design, None) for design in others)], labeled)
