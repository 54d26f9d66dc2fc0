"""Each patient's probability of each arm."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ssdtr.cohort.cohort import Cohort
from ssdtr.fitting.analysis import Analysis
from ssdtr.fitting.completion import AsObserved


def takes_review(cohort: Cohort, position: int) -> bool:
    """Tell whether only the labelled patients have a propensity at a stage."""
    stage, decision = cohort.spec.stages[position], cohort.designs.stages[position].decision
    reads = [*(stage.propensity.columns if stage.propensity else ()), *decision.availability_columns]
    reads += [stage.treatment] * isinstance(stage.probability, str)
    return position in cohort.designs.inclusion.told_by_review or not cohort.spec.reviewed.keys().isdisjoint(reads)


def propensity_frame(analysis: Analysis, position: int) -> pd.DataFrame:
    """Return a row for each of the main table's, which is blank for a patient who has no propensity."""
    cohort, stage = analysis.cohort, analysis.cohort.designs.stages[position]
    table, arms, complete = cohort.labeled.table, stage.decision.arms, AsObserved.learn(cohort)
    chances = np.full((len(arms), len(table.frame)), np.nan)
    groups = [cohort.labeled] if takes_review(cohort, position) else cohort.held
    for patients in (chunk for group in groups if group.table is table for chunk in group.chunks(cohort.chunk_size())):
        block = complete(patients)
        if stage.propensity is not None:
            by_arm = analysis.propensities.of_every_arm(block, position)
        elif (known := block.known_by_arm(position)) is not None:
            by_arm = known
        else:
            is_received = block.received(position) == np.arange(len(arms))[:, None, None]
            by_arm = np.where(is_received, block.known_probability(position), np.nan)
        chances[:, patients.positions] = np.where(patients.facing(position), by_arm[:, -1], np.nan)
    return pd.DataFrame(chances.T, table.frame.index, pd.Index(arms, name=stage.decision.treatment))
