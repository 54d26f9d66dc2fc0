"""Find terms that a Q formula lacks, where that moves a treatment effect by enough to matter.

A score test screens the candidates. One that passes is added to the formula, and the equations are solved again: the
warning is given only if some effect then moves by more than chance, and by more than its standard error. So a wrong
formula passes where it does no harm, as under dWOLS with a propensity that balances what is missing.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from ssdtr.checks.assignment import propensity_tests
from ssdtr.checks.bounded import MOST_LABELED, blocks_of, redesigned, with_designs
from ssdtr.checks.candidates import Candidates, lacking, learn_candidates, score_test
from ssdtr.checks.confounding import confounding_warnings
from ssdtr.checks.fits import NO_SOLUTION, Fits
from ssdtr.cohort.patients import Patients
from ssdtr.cohort.stages import OrthonormalDesign, learn_design
from ssdtr.display.inference import critical_value
from ssdtr.equations.arrays import cross, spanning_basis
from ssdtr.equations.covariance import HC3, score_covariance
from ssdtr.equations.recursion import Recursion
from ssdtr.equations.sample import Block
from ssdtr.equations.solver import Solution, recursion_of
from ssdtr.equations.steps import decisions
from ssdtr.errors import InputError
from ssdtr.fitting.analysis import Analysis
from ssdtr.formula.terms import Formula, parse_formula

# The screen's level is shared among all candidates, and that of a move among all effects.
_SCREEN_LEVEL, _MOVE_LEVEL = 0.02, 0.01
_MOST_ADDED, _MOST_TRIED = 4, 3


@dataclass(frozen=True)
class _Omission:
    """Adding `terms` to a stage's Q formula moves the effect `name`, of that stage or an earlier one."""

    stage: int
    terms: tuple[str, ...]
    moved_stage: int
    name: str
    move: float


def omission_warnings(fits: Fits) -> Iterator[str]:
    cohort = fits.cohort
    # With equal chances a decision is not confounded, and only Q-learning passes its formula's faults further back.
    randomised = [stage.propensity is None and not stage.history for stage in cohort.spec.stages]
    exposed = [at for at, safe in enumerate(randomised) if not safe or (at and not cohort.spec.balanced)]
    if not exposed:
        return
    analysis, solution = fits.bounded, fits.checked.solution
    candidates = [learn_candidates(cohort, at) for at in exposed]
    enough, omissions = _moves_that_matter(fits), list[_Omission]()
    while len(omissions) < _MOST_ADDED:
        suspects = _screen(analysis, solution, candidates, enough)[:_MOST_TRIED]
        if not (confirmed := next(filter(None, (_try(analysis, *suspect, enough) for suspect in suspects)), None)):
            break
        analysis, solution = confirmed[0], confirmed[0].solution
        omissions.append(confirmed[1])
    for stage in sorted({omission.stage for omission in omissions}):
        yield _warning(fits, [omission for omission in omissions if omission.stage == stage])
    if not omissions:
        # Many small confounders can add up, where none is to blame alone.
        yield from confounding_warnings(fits.supervised)


def _moves_that_matter(fits: Fits) -> list[np.ndarray]:
    """Return each effect's standard error, by stage, but no less than `MOST_LABELED` charts would give."""
    errors, solution, enough = np.linalg.norm(fits.analysis.coefficients.root, axis=1), fits.checked.solution, []
    recursion = recursion_of(solution, fits.bounded.sample.labeled[0])
    for step, stage in zip(decisions(solution.regime), fits.cohort.designs.stages, strict=True):
        least = recursion.target(step)[-1].std() * np.linalg.norm(step.effect_basis, axis=1) / np.sqrt(MOST_LABELED)
        enough.append(
            np.maximum(errors[fits.analysis.term_slices[step.number]][stage.decision.effects], least + 1e-300)
        )
    return enough


def _screen(
    analysis: Analysis, solution: Solution, candidates: Sequence[Candidates], enough: Sequence[np.ndarray]
) -> list[tuple[int, tuple[str, ...]]]:
    """Return the stage and terms of each candidate that predicts the residuals and may matter, the strongest first."""
    recursions = [recursion_of(solution, block) for block in blocks_of(analysis)]
    n_candidates, suspects = sum(len(stage.terms) for stage in candidates), []
    bar = max(critical_value(_SCREEN_LEVEL / max(n_candidates, 1), None), 3.0)
    for stage in candidates:
        for terms in stage.groups(analysis.cohort.spec.reviewed):
            columns = [stage.build(block, terms) for block in blocks_of(analysis)]
            for at, gain in _suspects(analysis, recursions, stage.stage, columns, bar, enough):
                suspects.append((-gain, stage.stage, terms[at].texts))
    return list(dict.fromkeys(suspect[1:] for suspect in sorted(suspects)))


def _suspects(
    analysis: Analysis,
    recursions: Sequence[Recursion],
    position: int,
    columns: Sequence[np.ndarray],
    bar: float,
    enough: Sequence[np.ndarray],
) -> Iterator[tuple[int, float]]:
    """Yield the candidates whose z passes the bar, and that to first order move an effect by half of enough."""
    steps = decisions(recursions[0].regime)
    step, designs = steps[position], [recursion.block.design(position) for recursion in recursions]
    weights = [recursion.regression(step).weighted(recursion.block.weight) for recursion in recursions]
    residuals = [weight * recursion.residual(step) for weight, recursion in zip(weights, recursions, strict=True)]

    def regress(on: int, columns: Sequence[np.ndarray]) -> np.ndarray:
        rows = [(recursion.regression(steps[on]), recursion.block.weight) for recursion in recursions]
        moments = (cross(r.instruments, c, r.weighted(w)) for (r, w), c in zip(rows, columns, strict=True))
        return np.linalg.lstsq(sum(r.gram(w) for r, w in rows), sum(moments), rcond=1e-11)[0]

    z, coefficients, gains = score_test(designs, columns, weights, residuals)
    if not len(passing := np.flatnonzero(z > bar)):
        return
    columns = [c[passing] for c in columns]
    slopes = regress(position, columns)
    moves = [step.effect_basis @ slopes / enough[position][:, None]]
    # Only Q-learning passes a main effect back to the earlier stages.
    for at in range(0 if analysis.cohort.spec.balanced else position):
        passed = regress(at, columns) - regress(at, designs) @ slopes
        moves.append(steps[at].effect_basis @ passed / enough[at][:, None])
    sizes = np.abs(np.vstack(moves) * coefficients[passing]).max(axis=0)
    yield from ((at, gains[at]) for at in passing[sizes > 0.5])


def _try(
    analysis: Analysis, position: int, texts: tuple[str, ...], enough: Sequence[np.ndarray]
) -> tuple[Analysis, _Omission] | None:
    """Solve with the terms added. Return that analysis and what moved, if the move is real and matters."""
    cohort, stages = analysis.cohort, list(analysis.cohort.designs.stages)
    formula = stages[position].q.design.formula
    known = set(map(frozenset, formula.terms))
    added = [term for term in parse_formula(" + ".join(texts)).terms if term and frozenset(term) not in known]
    try:
        wider = replace(formula, terms=(*formula.terms, *added))
        q = _redesign(stages[position].q, wider, cohort.labeled, position)
        stages[position] = replace(stages[position], q=q, decision=replace(stages[position].decision, q=q.design))
        before = analysis.solution
        extended = with_designs(analysis, replace(cohort.designs, stages=tuple(stages)))
        after = extended.solution
    except (InputError, *NO_SOLUTION):
        return None
    names = _effect_names(analysis)
    if _effect_names(extended) != names:
        return None
    moves = _effect_map(after) @ np.concatenate(after.coefficients)
    moves -= _effect_map(before) @ np.concatenate(before.coefficients)
    variances = np.diag(score_covariance(analysis.sample, partial(_influence_on_move, analysis, extended), HC3).total)
    bar = critical_value(_MOVE_LEVEL / len(moves), cohort.n_groups - 1)
    sizes = np.abs(moves) / np.concatenate(enough) * (np.abs(moves) > bar * np.sqrt(variances))
    worst = int(sizes.argmax())
    return (extended, _Omission(position, texts, *names[worst], moves[worst])) if sizes[worst] > 1 else None


def _redesign(old: OrthonormalDesign, formula: Formula, labeled: Patients, position: int) -> OrthonormalDesign:
    """Learn another formula's design, and keep any scores of confounders beside it."""
    facing = labeled.facing(position)
    new = replace(learn_design(formula, labeled, facing, ""), scores=old.scores)
    coordinates = spanning_basis(new.build(labeled.columns, labeled.size)[:, 0, facing]) if old.scores else None
    return new if coordinates is None else replace(new, basis=coordinates[: new.width], with_scores=coordinates)


def _effect_names(analysis: Analysis) -> list[tuple[int, str]]:
    by_stage = enumerate(stage.decision for stage in analysis.cohort.designs.stages)
    return [(at, decision.q.names[effect]) for at, decision in by_stage for effect in decision.effects]


def _effect_map(solution: Solution) -> np.ndarray:
    """Return the matrix that turns all steps' coefficients into the treatment effects, in the user's units."""
    effects = block_diag(*(step.effect_basis for step in decisions(solution.regime)))
    return np.pad(effects, [(0, 0), (0, solution.regime.slices[-1].stop - effects.shape[1])])


def _influence_on_move(before: Analysis, after: Analysis, block: Block, weight: np.ndarray) -> np.ndarray:
    first, second = (
        _effect_map(solution) @ solution.inverse_jacobian(HC3) @ solution.scores(HC3, rows, weight)
        for solution, rows in ((before.solution, block), (after.solution, redesigned(after.cohort.designs, block)))
    )
    return second - first


def _warning(fits: Fits, omissions: Sequence[_Omission]) -> str:
    first, spec = omissions[0], fits.cohort.spec
    stage, place, is_delayed = spec.stages[first.stage], f"Stage {first.stage + 1}", first.moved_stage < first.stage
    finding = (
        f'the Q formula lacks "{lacking(stage.q, (text for omission in omissions for text in omission.terms))}". '
        f"Adding that moves {first.name}{f' of stage {first.moved_stage + 1}' * is_delayed} by {first.move:+.3g}, "
        "which is more than its standard error."
    )
    if is_delayed and not spec.balanced:
        return (
            f"{place}: {finding} Q-learning credits an earlier treatment only with the delayed effects that the later "
            "formulas hold. Add it to this stage's Q formula, or use ssdtr.DWOLS."
        )
    advice = "." if spec.balanced else ", or use ssdtr.DWOLS, whose rule needs only one of the two models."
    if stage.propensity is not None:
        unbalanced = {texts for z, _, texts in propensity_tests(fits, first.stage) if z > 3}
        if terms := lacking(stage.propensity, (text for o in omissions if o.terms in unbalanced for text in o.terms)):
            advice = f'. The propensity does not fit either: add "{terms}" there.'
    return f"{place}: the treatment effects look confounded, since {finding} Add it to the Q formula{advice}"
