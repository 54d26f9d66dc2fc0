"""Test how the treatment was chosen against the terms that were known by then. It needs no outcome."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ssdtr.checks.bounded import blocks_of
from ssdtr.checks.candidates import Candidate, Candidates, lacking, learn_candidates, score_test
from ssdtr.checks.fits import Fits
from ssdtr.display.inference import critical_value
from ssdtr.errors import listing

_LEVEL, _RANDOMISED_LEVEL = 0.005, 0.001
# In log odds for each standard deviation, which is about the standardised difference that the weights leave.
_IMBALANCE = 0.1

# A candidate's z and size in one arm.
Test = tuple[float, float, Candidate]


def propensity_misfits(fits: Fits) -> Iterator[str]:
    stages = fits.cohort.spec.stages
    for position, stage in enumerate(stages):
        if not stage.propensity or position in fits.checked.propensities.separated:
            continue
        if misfits := _failing(list(assignment_tests(fits, position)), _LEVEL / len(stages)):
            yield (
                f"Stage {position + 1}: the propensity does not fit, since the treatment also depends on "
                f'"{lacking(stage.propensity, misfits[:1])}". Until you add that to it, the estimates rest on the '
                "Q formula alone."
            )


def randomisation_warnings(fits: Fits) -> Iterator[str]:
    """A column of the Q formula that foretells a randomised treatment has probably been affected by it."""
    stages = fits.cohort.spec.stages
    for position, stage in enumerate(stages):
        if stage.propensity or len(stage.q.columns) == 1:
            continue
        candidates, adjusted = learn_candidates(fits.cohort, position), {(node.text,) for node in stage.q.factors}
        candidates = replace(candidates, terms=[term for term in candidates.terms if term.texts in adjusted])
        if unlike := _failing(list(assignment_tests(fits, position, candidates)), _RANDOMISED_LEVEL / len(stages)):
            yield (
                f"Stage {position + 1}: the arms differ in {listing(dict.fromkeys(term.texts[0] for term in unlike))} "
                "by more than randomisation allows. If that was measured after the treatment, take it out of the Q "
                "formula, or it hides a part of the effect. If it guided the treatment, write a propensity in place "
                "of probability=. If whole clusters were randomised, give cluster=."
            )


def _failing(tests: Sequence[Test], level: float) -> list[Candidate]:
    bar = critical_value(level / max(len(tests), 1), None)
    return [term for z, size, term in sorted(tests, key=lambda test: -test[1]) if z > bar and size > _IMBALANCE]


def assignment_tests(fits: Fits, position: int, candidates: Candidates | None = None) -> Iterator[Test]:
    """Test each candidate as a further term of the propensity, or against the stated probabilities."""
    cohort, blocks = fits.cohort, blocks_of(fits.bounded)
    candidates = candidates or learn_candidates(cohort, position)
    if cohort.spec.stages[position].propensity:
        designs = [block.assignment_design(position) for block in blocks]
        chances = [fits.checked.propensities.of_every_arm(block, position) for block in blocks]
    else:
        designs = [np.ones((1, 1, block.size)) for block in blocks]
        chances = [known for block in blocks if (known := block.known_by_arm(position)) is not None]
    clusters = np.hstack([np.asarray(block.cluster) for block in blocks]) if cohort.n_clusters else None
    counted = [block.weight * block.eligible(position) for block in blocks]
    for terms in candidates.groups(cohort.spec.reviewed) if chances else ():
        columns, n_arms = [candidates.build(block, terms) for block in blocks], len(chances[0])
        for arm in range(n_arms == 2, n_arms):
            weights = [count * p[arm] * (1 - p[arm]) for count, p in zip(counted, chances, strict=True)]
            gaps = ((block.received(position) == arm) - p[arm] for block, p in zip(blocks, chances, strict=True))
            z, _, sizes = score_test(designs, columns, weights, list(map(np.multiply, counted, gaps)), clusters)
            yield from (test for test in zip(z, sizes, terms, strict=True) if not test[2].tailors)
