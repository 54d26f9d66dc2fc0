"""Learn from all the patients the designs that read no reviewed column: their levels, rank and stand-ins for blanks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ssdtr.cohort.blanks import Fills, as_recorded, marked_in_whole_cohort
from ssdtr.cohort.census import Census, joined
from ssdtr.cohort.cohort_design import CohortDesign
from ssdtr.cohort.designs import DesignSpec, with_features
from ssdtr.cohort.patients import Patients
from ssdtr.cohort.sources import Source
from ssdtr.cohort.stages import LearnedStage, OrthonormalDesign, identified, naming
from ssdtr.equations.arrays import spanning_basis
from ssdtr.formula.columns import Column, take
from ssdtr.formula.terms import Formula


def from_all_patients(
    designs: DesignSpec, labeled: Patients, sources: Sequence[Source]
) -> tuple[DesignSpec, Census | None]:
    """Replace the designs that were only sketched on the labelled patients. Most models have none."""
    spec = designs.spec
    if not any(stage.confounders or _is_sketch(stage) for stage in designs.stages):
        return designs, None
    census = Census.take(labeled, sources, [n for n in spec.readers if n not in (*spec.reviewed, spec.review)])
    parts, stages = census.parts(labeled, sources), []
    for position, stage in enumerate(designs.stages):
        place, treatment = f"Stage {position + 1}", stage.decision.treatment
        if stage.confounders is not None:
            formula, rows, fills = _with_stand_ins(designs, position, stage.confounders.formula, parts)
            with naming(f"{place}, confounders"):
                stage = replace(stage, confounders=CohortDesign.learn_with(formula, rows, fills))
        if stage.propensity is not None and _is_sketch(stage):
            formula, rows, fills = _with_stand_ins(designs, position, stage.propensity.design.formula, parts, treatment)
            with naming(place):
                design = CohortDesign.learn_with(formula, rows, fills)
            x = design.matrix(rows, sum(int(part.facing(position).sum()) for part in parts))[:, 0]
            # In a sample, a column that is constant may only be rare.
            propensity = (
                identified(design, x, place, "") if census.is_whole else OrthonormalDesign(design, spanning_basis(x))
            )
            stage = replace(stage, propensity=propensity)
        stages.append(stage)
    return with_features(replace(designs, stages=tuple(stages)), labeled), census


def _is_sketch(stage: LearnedStage) -> bool:
    return stage.propensity is not None and isinstance(stage.propensity.design, CohortDesign)


def _with_stand_ins(
    designs: DesignSpec, position: int, formula: Formula, parts: Sequence[Patients], treatment: str = ""
) -> tuple[Formula, dict[str, Column], Fills]:
    """Return the formula with its indicators of blanks, the rows of those who face the stage, and their stand-ins."""
    names = [name for name in (*formula.columns, treatment) if name and name not in designs.spec.indicators]
    facing = np.concatenate([part.facing(position) for part in parts])
    rows = take(joined([as_recorded(part.columns, names) for part in parts], names), facing)
    fillable = [name for name in names if name in designs.inclusion.fills.values]
    formula, fills = marked_in_whole_cohort(formula, rows, fillable, designs.spec.indicators, treatment)
    return formula, rows, fills
