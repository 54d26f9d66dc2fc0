"""Screen the terms that the Q formulas could have held, by a score test and a first guess at what they would move."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ssdtr.checks.bounded import blocks_of
from ssdtr.checks.candidates import Candidate, Candidates, score_test
from ssdtr.display.inference import critical_value
from ssdtr.equations.arrays import cross
from ssdtr.equations.recursion import Recursion
from ssdtr.equations.solver import Solution, recursion_of
from ssdtr.equations.steps import decisions
from ssdtr.fitting.analysis import Analysis

# A treatment effect, by its stage's position and its name.
Effect = tuple[int, str]

# The level is shared among all the candidates, and a few of them still need this z.
_LEVEL, _LEAST_Z = 0.02, 3.0


def effects_of(analysis: Analysis) -> list[Effect]:
    by_stage = enumerate(stage.decision for stage in analysis.cohort.designs.stages)
    return [(at, decision.q.names[effect]) for at, decision in by_stage for effect in decision.effects]


def screen(
    analysis: Analysis, solution: Solution, candidates: Sequence[Candidates], enough: Mapping[Effect, float]
) -> list[tuple[int, Candidate]]:
    """Return each candidate that predicts the residuals and may move an effect by `enough`, the strongest first."""
    blocks, gains = blocks_of(analysis), dict[tuple[int, Candidate], float]()
    recursions = [recursion_of(solution, block) for block in blocks]
    bar = max(critical_value(_LEVEL / max(sum(len(stage.terms) for stage in candidates), 1), None), _LEAST_Z)
    limits = np.array([enough.get(effect, np.inf) for effect in effects_of(analysis)])[:, None]
    for stage in candidates:
        step = decisions(solution.regime)[stage.stage]
        weights = [recursion.regression(step).weighted(recursion.block.weight) for recursion in recursions]
        residuals = [weight * recursion.residual(step) for weight, recursion in zip(weights, recursions, strict=True)]
        for terms in stage.groups(analysis.cohort.spec.reviewed):
            columns = [stage.build(block, terms) for block in blocks]
            z, coefficients, gain = score_test([b.design(stage.stage) for b in blocks], columns, weights, residuals)
            if len(passing := np.flatnonzero(z > bar)):
                moves = np.vstack(list(_moves(analysis, recursions, stage.stage, [c[passing] for c in columns])))
                sizes = np.abs(moves * coefficients[passing] / limits[: len(moves)]).max(axis=0)
                for at, size in zip(passing, sizes, strict=True):
                    # A tailoring term acts through the rule, which no first guess shows.
                    gains |= {(stage.stage, terms[at]): gain[at]} if size > 0.5 or terms[at].tailors else {}
    ranked = sorted(gains, key=lambda suspect: -gains[suspect])
    return list({(stage, term.texts): (stage, term) for stage, term in ranked}.values())


def _moves(
    analysis: Analysis, recursions: Sequence[Recursion], position: int, columns: Sequence[np.ndarray]
) -> Iterator[np.ndarray]:
    """Yield how far the effects of each stage so far would move, for a coefficient of 1 on each further column."""
    steps = decisions(recursions[0].regime)

    def regress(stage: int, outcomes: Sequence[np.ndarray]) -> np.ndarray:
        parts = [(recursion.regression(steps[stage]), recursion.block.weight) for recursion in recursions]
        moments = (cross(rows.instruments, y, rows.weighted(w)) for (rows, w), y in zip(parts, outcomes, strict=True))
        return np.linalg.lstsq(sum(rows.gram(w) for rows, w in parts), sum(moments), rcond=1e-11)[0]

    slopes, designs = regress(position, columns), [recursion.block.design(position) for recursion in recursions]
    for earlier in range(position):
        # Only Q-learning passes a main effect back.
        passed = regress(earlier, columns) - regress(earlier, designs) @ slopes
        yield steps[earlier].effect_basis @ passed * (not analysis.cohort.spec.balanced)
    yield steps[position].effect_basis @ slopes
