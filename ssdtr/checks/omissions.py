"""Find terms that a Q formula lacks, where that moves a treatment effect by enough to matter.

A candidate that passes `screening.py` is added to the formula, and the equations are solved again: the
warning is given only if some effect then moves by more than chance, and by more than its standard error. So a wrong
formula passes where it does no harm, as under dWOLS with a propensity that balances what is missing.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ssdtr.checks.assignment import assignment_tests
from ssdtr.checks.bounded import MOST_LABELED, redesigned, with_designs
from ssdtr.checks.candidates import Candidate, lacking, learn_candidates
from ssdtr.checks.confounding import confounding_warnings
from ssdtr.checks.fits import NO_SOLUTION, Fits
from ssdtr.checks.screening import Effect, effects_of, screen
from ssdtr.cohort.patients import Patients
from ssdtr.cohort.stages import OrthonormalDesign, learn_design
from ssdtr.display.inference import critical_value
from ssdtr.equations.arrays import spanning_basis
from ssdtr.equations.covariance import HC3, score_covariance
from ssdtr.equations.sample import Block
from ssdtr.equations.solver import recursion_of
from ssdtr.equations.steps import decisions
from ssdtr.errors import InputError
from ssdtr.fitting.analysis import Analysis
from ssdtr.formula.terms import Formula, parse_formula

# It is shared among the effects.
_LEVEL = 0.01
_MOST_ADDED, _MOST_TRIED = 4, 3


class _Omission(NamedTuple):
    """Adding a term to a stage's Q formula moves an effect of that stage, or of an earlier one."""

    stage: int
    term: Candidate
    effect: Effect
    move: float
    extended: Analysis


def omission_warnings(fits: Fits) -> Iterator[str]:
    # A first decision that was made with equal chances is not confounded, and passes nothing back.
    exposed = [at for at, stage in enumerate(fits.cohort.spec.stages) if at or stage.propensity or stage.history]
    if not exposed:
        return
    analysis, solution = fits.bounded, fits.checked.solution
    candidates = [learn_candidates(fits.cohort, at) for at in exposed]
    enough, omissions = _moves_that_matter(fits), list[_Omission]()
    while len(omissions) < _MOST_ADDED:
        suspects = screen(analysis, solution, candidates, enough)[:_MOST_TRIED]
        if not (omission := next(filter(None, (_try(analysis, *suspect, enough) for suspect in suspects)), None)):
            break
        analysis, solution = omission.extended, omission.extended.solution
        omissions.append(omission)
    for stage in sorted({omission.stage for omission in omissions}):
        yield _warning(fits, [omission for omission in omissions if omission.stage == stage])
    if not omissions:
        # Many small confounders can add up, where none is to blame alone.
        yield from confounding_warnings(fits.supervised)


def _moves_that_matter(fits: Fits) -> dict[Effect, float]:
    """Return each effect's standard error, but no less than about what `MOST_LABELED` charts would give."""
    analysis, solution, enough = fits.analysis, fits.checked.solution, list[float]()
    recursion = recursion_of(solution, fits.bounded.sample.labeled[0])
    for step, stage, part in zip(
        decisions(solution.regime), fits.cohort.designs.stages, analysis.term_slices, strict=True
    ):
        errors = np.linalg.norm(analysis.coefficients.root[part][stage.decision.effects], axis=1)
        least = recursion.target(step)[-1].std() * np.linalg.norm(step.effect_basis, axis=1) / np.sqrt(MOST_LABELED)
        enough.extend(np.maximum(errors, least + 1e-300))
    return dict(zip(effects_of(analysis), enough, strict=True))


def _try(analysis: Analysis, position: int, term: Candidate, enough: Mapping[Effect, float]) -> _Omission | None:
    """Solve with the term added, and return what that moves, if the move is real and matters."""
    cohort, stages = analysis.cohort, list(analysis.cohort.designs.stages)
    formula = stages[position].q.design.formula
    known = {frozenset(factors) for factors in (*formula.terms, ())}
    added = [factors for factors in parse_formula(" + ".join(term.texts)).terms if frozenset(factors) not in known]
    try:
        q = _redesign(stages[position].q, replace(formula, terms=(*formula.terms, *added)), cohort.labeled, position)
        stages[position] = replace(stages[position], q=q, decision=replace(stages[position].decision, q=q.design))
        before = analysis.solution
        extended = with_designs(analysis, replace(cohort.designs, stages=tuple(stages)))
        after = extended.solution
    except (InputError, *NO_SOLUTION):
        return None
    # A new tailoring term changes what its own stage's effects mean.
    effects = [e for e in effects_of(extended) if e in enough and (e[0] < position or not term.tailors)]
    if not effects:
        return None
    first, second = _effect_map(analysis, effects), _effect_map(extended, effects)

    def influence(block: Block, weight: np.ndarray) -> np.ndarray:
        twin = redesigned(extended.cohort.designs, block)
        on_before = first @ before.inverse_jacobian(HC3) @ before.scores(HC3, block, weight)
        return second @ after.inverse_jacobian(HC3) @ after.scores(HC3, twin, weight) - on_before

    moves = second @ np.concatenate(after.coefficients) - first @ np.concatenate(before.coefficients)
    errors = np.sqrt(np.diag(score_covariance(analysis.sample, influence, HC3).total))
    is_real = np.abs(moves) > errors * critical_value(_LEVEL / len(moves), cohort.n_groups - 1)
    sizes = np.abs(moves) * is_real / [enough[effect] for effect in effects]
    worst = int(sizes.argmax())
    return _Omission(position, term, effects[worst], moves[worst], extended) if sizes[worst] > 1 else None


def _redesign(old: OrthonormalDesign, formula: Formula, labeled: Patients, position: int) -> OrthonormalDesign:
    """Learn another formula's design, and keep any scores of confounders beside it."""
    facing = labeled.facing(position)
    new = replace(learn_design(formula, labeled, facing, ""), scores=old.scores)
    coordinates = spanning_basis(new.build(labeled.columns, labeled.size)[:, 0, facing]) if old.scores else None
    return new if coordinates is None else replace(new, basis=coordinates[: new.width], with_scores=coordinates)


def _effect_map(analysis: Analysis, effects: Sequence[Effect]) -> np.ndarray:
    """Return the matrix that turns all steps' coefficients into these effects, in the user's units."""
    by_stage = enumerate(stage.decision.q.names for stage in analysis.cohort.designs.stages)
    terms = [(at, name) for at, names in by_stage for name in names]
    return analysis.basis[[terms.index(effect) for effect in effects]]


def _warning(fits: Fits, omissions: Sequence[_Omission]) -> str:
    (position, _, (moved, name), move, _), spec = omissions[0], fits.cohort.spec
    place, stage, terms = f"Stage {position + 1}", spec.stages[position], [omission.term for omission in omissions]
    finding = (
        f'the Q formula lacks "{lacking(stage.q, terms)}". Adding {"the first of these" if terms[1:] else "that"} '
        f"moves {name}{f' of stage {moved + 1}' * (moved < position)} by {move:+.3g}, which is more than its standard "
        "error."
    )
    if any(term.tailors for term in terms):
        return (
            f"{place}: {finding} The effect of {stage.treatment} depends on the treatment before it, and "
            "that one can be judged only if the rule knows so. Add it to this stage's Q formula."
        )
    if moved < position and not spec.balanced:
        return (
            f"{place}: {finding} Q-learning credits an earlier treatment only with the delayed effects "
            "that the later formulas hold. Add it to this stage's Q formula, or use ssdtr.DWOLS."
        )
    advice = "." if spec.balanced else ", or use ssdtr.DWOLS, whose rule needs only one of the two models."
    if stage.propensity is not None:
        unbalanced = {term.texts for z, _, term in assignment_tests(fits, position) if z > 3}
        if also := lacking(stage.propensity, (term for term in terms if term.texts in unbalanced)):
            advice = f'. The propensity does not fit either: add "{also}" there.'
    return f"{place}: the treatment effects look confounded, since {finding} Add it to the Q formula{advice}"
