"""Estimate how many patients belong in the study, where it takes a review to tell."""

from __future__ import annotations

import numpy as np

from ssdtr.cohort.blocks import Rows
from ssdtr.fitting.analysis import Analysis


def count_members(analysis: Analysis) -> tuple[float, float]:
    """Return the number in this cohort and its standard error, which the choice of charts alone brings."""
    cohort, sample = analysis.cohort, analysis.sample
    members, share = sample.total(_weight_sum), 0.0
    if not sample.imputed:
        # The labelled patients' weights add up to the cohort only roughly.
        total = sum(block.stands_for.sum() for block in sample.labeled) + cohort.n_settled
        share = members / total
        members = share * (cohort.labeled.size + cohort.n_unlabeled)
    errors = [
        (block.review_weight.sum(axis=0) - share * block.stands_for) * np.sqrt(np.maximum(1 - 1 / block.stands_for, 0))
        for block in sample.labeled
    ]
    return float(members), float(np.linalg.norm(np.bincount(cohort.groups, np.concatenate(errors))))


def _weight_sum(block: Rows) -> float:
    return float(block.weight.sum())
