"""Test the propensity models against the terms that they could have held. It needs no outcome."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ssdtr.checks.bounded import blocks_of
from ssdtr.checks.candidates import lacking, learn_candidates, score_test
from ssdtr.checks.fits import Fits
from ssdtr.display.inference import critical_value

_LEVEL = 0.005
# In log odds for each standard deviation, which is about the standardised difference that the weights leave.
_IMBALANCE = 0.1


def propensity_misfits(fits: Fits) -> Iterator[str]:
    stages = fits.cohort.spec.stages
    for position, stage in enumerate(stages):
        if stage.propensity and position not in fits.checked.propensities.separated:
            tests = list(propensity_tests(fits, position))
            bar = critical_value(_LEVEL / max(len(tests), 1) / len(stages), None)
            if misfits := [(size, texts) for z, size, texts in tests if z > bar and size > _IMBALANCE]:
                yield (
                    f"Stage {position + 1}: the propensity does not fit, since the treatment also depends on "
                    f'"{lacking(stage.propensity, max(misfits)[1])}". Until you add that to it, the estimates rest on '
                    "the Q formula alone."
                )


def propensity_tests(fits: Fits, position: int) -> Iterator[tuple[float, float, tuple[str, ...]]]:
    """Yield the z and the size of each candidate for each arm, with its terms."""
    cohort, blocks = fits.cohort, blocks_of(fits.bounded)
    clusters = np.hstack([np.asarray(block.cluster) for block in blocks]) if cohort.n_clusters else None
    candidates, n_arms = learn_candidates(cohort, position), len(cohort.designs.stages[position].decision.arms)
    designs = [block.assignment_design(position) for block in blocks]
    for terms in candidates.groups(cohort.spec.reviewed):
        columns = [candidates.build(block, terms) for block in blocks]
        for arm in range(n_arms == 2, n_arms):
            weights, residuals = [], []
            for block in blocks:
                chance = fits.checked.propensities.of_every_arm(block, position)[arm]
                counted = block.weight * block.eligible(position)
                weights.append(counted * chance * (1 - chance))
                residuals.append(counted * ((block.received(position) == arm) - chance))
            z, _, sizes = score_test(designs, columns, weights, residuals, clusters)
            yield from zip(z, sizes, (term.texts for term in terms), strict=True)
