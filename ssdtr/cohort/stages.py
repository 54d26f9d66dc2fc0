"""A stage with what it learned from the labelled patients: its arms and its designs."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import numpy as np

from ssdtr import limits
from ssdtr.cohort.assignment import TOLERANCE, Known, read_available, read_known, stated_by_arm
from ssdtr.cohort.blanks import Fills, plain_category, whole_cohort_formulas
from ssdtr.cohort.cohort_design import CohortDesign
from ssdtr.cohort.decision import Decision
from ssdtr.cohort.follow_up import holds
from ssdtr.cohort.patients import Patients
from ssdtr.cohort.sizes import check_arms
from ssdtr.cohort.spec import Spec
from ssdtr.cohort.stage_spec import StageSpec
from ssdtr.equations.arrays import orthonormal_basis, pick
from ssdtr.errors import DataError, FormulaError, InputError, listing
from ssdtr.formula.columns import (
    Coded,
    Columns,
    Label,
    as_coded,
    levels_in_use,
    take,
)
from ssdtr.formula.design import Design
from ssdtr.formula.functions import numbers
from ssdtr.formula.syntax import Node, shorten
from ssdtr.formula.terms import Formula
from ssdtr.formula.uses import AS_LABELS
from ssdtr.readers.table import is_number

_UNSEEN_LEVEL = (
    'If the rule does not depend on it, missing="indicator" counts such patients with the commonest category. '
    "Otherwise merge rare levels, or review such charts."
)
_TO_CONFOUNDERS = "Move the terms that only adjust, and that every patient has, to confounders= in the Stage. "
_UNSEEN_IN_STAGE = (
    "If the rule does not depend on it, move it to confounders= in the Stage, which learns it from all the patients; "
    'for a few such patients, missing="indicator" counts them with the commonest category. Otherwise merge rare '
    "levels, or review such charts."
)


@dataclass(frozen=True)
class OrthonormalDesign:
    """A design with the coordinates in which the rows that it was learned from are orthonormal.

    Attributes
    ----------
    basis : (design's columns, width)
        Maps coefficients in those coordinates to the design's.
    scores : tuple of str
        Further columns, from ``confounders=``, whose coefficients are never shown.
    with_scores : (design's columns and scores, width), optional
        The coordinates, where there are scores.
    averaging : (design's columns, scores, anything), optional
        A root of the covariance of the scores' slopes on the main effects, by which `basis` averages over them.
    """

    design: Design
    basis: np.ndarray
    most_leverage: float = 0.0
    scores: tuple[str, ...] = ()
    with_scores: np.ndarray | None = None
    averaging: np.ndarray | None = None

    @property
    def width(self) -> int:
        return self.basis.shape[1]

    @property
    def coordinates(self) -> np.ndarray:
        """What maps the columns of `build` to orthonormal ones."""
        return self.basis if self.with_scores is None else self.with_scores

    def noise_of_averaging(self, coefficients: np.ndarray) -> np.ndarray:
        """Return a root of what averaging over the confounders adds to the covariance of the main effects."""
        if self.averaging is None:
            return np.empty((len(self.basis), 0))
        return self.coordinates[len(self.basis) :] @ coefficients @ self.averaging

    def build(self, rows: Columns, size: int) -> np.ndarray:
        """Return the design's columns and then the scores, (columns, points, patients)."""
        x = self.design.matrix(rows, size)
        scores = [np.broadcast_to(numbers(rows[name]), (1, *x.shape[1:])) for name in self.scores]
        return np.concatenate([x, *scores]) if scores else x


@dataclass(frozen=True)
class LearnedStage:
    """`never_given` lists the (column, label, arm) that no labelled patient shows, for a check on all patients."""

    decision: Decision
    q: OrthonormalDesign
    propensity: OrthonormalDesign | None
    known: Known | None
    never_given: tuple[tuple[str, Label, int], ...] = ()
    confounders: CohortDesign | None = None

    def known_by_arm(self, rows: Columns, size: int) -> np.ndarray | None:
        """Return (arms, points, patients), shared among the available arms; None if only one arm's is given."""
        arms = np.arange(len(self.decision.arms))[:, None, None]
        if isinstance(self.known, list):
            stated, available = stated_by_arm(self.known, rows, size)[:, None], self.decision.open_arms(rows, size)
            if not self.decision.available:
                return stated
            stated = stated * available
            return np.divide(stated, total := stated.sum(axis=0), out=np.ones_like(stated), where=total > 0)
        if len(arms) > 2:
            return None
        chance = self.known_probability(rows, size)
        return np.where(arms == self.decision.received(rows[self.decision.treatment]), chance, 1 - chance)

    def known_probability(self, rows: Columns, size: int) -> np.ndarray:
        """Return the probability of the arm received, (points, patients)."""
        if isinstance(self.known, str):
            return numbers(rows[self.known])[None]
        by_arm = self.known_by_arm(rows, size)
        assert by_arm is not None
        return pick(by_arm, self.decision.received(rows[self.decision.treatment]))


def check_defined(
    design: Design, patients: Patients, wanted: np.ndarray, place: str, skip: Collection[str] = (), advice: str = ""
) -> None:
    """`advice` is for a level that no labelled patient has."""
    problem = design.undefined(patients.columns, wanted, skip)
    if problem is not None:
        advice = (advice or _UNSEEN_LEVEL) if "labelled" in problem.reason else "Change the term."
        raise DataError(f"{place}: {problem.factor} {problem.reason} in {patients.rows(problem.rows)}. {advice}")


@contextmanager
def naming(place: str) -> Iterator[None]:
    """Begin the message of any error about the input with this place."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{place}: {error}") from None


def learn_design(
    formula: Formula, labeled: Patients, wanted: np.ndarray, place: str, advice: str = ""
) -> OrthonormalDesign:
    """Learn a design from the wanted labelled patients, and refuse one that they cannot identify."""
    rows, size = labeled.columns if wanted.all() else take(labeled.columns, wanted), int(wanted.sum())
    with naming(place):
        design = Design.learn(formula, rows)
    check_defined(design, labeled, wanted, place)
    return identified(design, design.matrix(rows, size)[:, 0], place, "labelled ", advice)


def identified(design: Design, x: np.ndarray, place: str, whose: str, advice: str = "") -> OrthonormalDesign:
    """Refuse a design that its rows `x`, those of the `whose` patients, cannot identify."""
    text, size = shorten(" ".join(design.formula.text.split())), x.shape[1]
    if not design.columns:
        raise DataError(f"{place}: {text} has no terms. Write 1 for an intercept alone.")
    for node, factor in design.factors.items():
        if factor.levels is not None and len(factor.levels) < 2:
            raise DataError(
                f"{place}: {node.text} is {factor.levels[0]!r} for every {whose}patient. {advice}"
                f"{'Otherwise take' if advice else 'Take'} it out."
            )
    if size <= len(design.columns):
        raise DataError(
            f"{place}: {size:,} {whose}patients are too few for the {len(design.columns):,} coefficients of {text}. "
            f"{advice or 'Use fewer terms. '}Or review more charts."
        )
    basis, collinear = orthonormal_basis(x)
    if collinear:
        names = [design.names[at] for at in collinear]
        advice += "If they say the same, drop one of them; or merge rare levels."
        if any(name.startswith(("cr(", "cc(")) and "constraints" not in name for name in names):
            advice = 'Such a spline already spans the intercept: add constraints="center" to it.'
        raise DataError(
            f"{place}: the terms {listing(names, 12)} of {text} are collinear or constant among the {whose}patients. "
            f"{advice}"
        )
    return OrthonormalDesign(design, basis, float(((basis.T @ x) ** 2).sum(axis=0).max() / size))


def _sketch(formula: Formula, labeled: Patients, facing: np.ndarray, place: str) -> CohortDesign:
    """Learn enough of a design to check rows by. `from_all_patients` learns it again, once all have been checked."""
    with naming(place):
        return CohortDesign.learn_with(formula, take(labeled.columns, facing), Fills())


def _learn_propensity(model: Spec, position: int, labeled: Patients, q: Design) -> OrthonormalDesign | None:
    spec, place, facing = model.stages[position], f"Stage {position + 1}", labeled.facing(position)
    if spec.propensity is None:
        return None
    if spec.propensity not in whole_cohort_formulas(model, spec):
        return learn_design(spec.propensity, labeled, facing, place, _TO_CONFOUNDERS)
    # Mostly the labelled patients span the same columns as all do, which saves passes over the others.
    with suppress(DataError):
        propensity = learn_design(spec.propensity, labeled, facing, place)
        own_levels = any(factor.levels and node not in q.factors for node, factor in propensity.design.factors.items())
        if not (own_levels or propensity.design.state or model.missing == "indicator"):
            return propensity
    sketch = _sketch(spec.propensity, labeled, facing, place)
    return OrthonormalDesign(sketch, np.eye(len(sketch.columns)))


def _learn_confounders(model: Spec, position: int, labeled: Patients) -> CohortDesign | None:
    formula, place = model.stages[position].confounders, f"Stage {position + 1}, confounders"
    if formula is None:
        return None
    if not formula.columns:
        raise FormulaError(f'{place}: {formula.text!r} reads no column. List them, as in "age + site".')
    if reviewed := [name for name in formula.columns if name in model.reviewed]:
        raise FormulaError(
            f"{place}: it takes a review to know {listing(reviewed)}, and confounders= is for what every patient "
            "has. Move that to the Q formula and the propensity."
        )
    return _sketch(formula, labeled, labeled.facing(position), place)


def learn_stage(model: Spec, position: int, labeled: Patients, fills: Fills) -> LearnedStage:
    spec = model.stages[position]
    place, facing = f"Stage {position + 1}", labeled.facing(position)
    if not facing.any():
        raise DataError(f"{place}: no labelled patient is eligible. Check eligible=.")
    treatment = labeled.columns[spec.treatment]
    arms = levels_in_use(as_coded(treatment[facing]))
    check_arms(place, spec.treatment, len(arms))
    if len(arms) < 2:
        raise DataError(
            f"{place}: every labelled patient has {spec.treatment} = {arms[0]!r}. Each arm needs labelled patients."
        )
    if isinstance(treatment, Coded):
        _check_spelling_of_arms(spec, arms, labeled, place)
    q = learn_design(spec.q, labeled, facing, place, _TO_CONFOUNDERS)
    numeric, labels = not isinstance(treatment, Coded), _labels_in_conditions(spec, labeled)
    known = None if spec.propensity is not None else read_known(spec, arms, place)
    available = read_available(spec, arms, known, labeled.columns, facing, place)
    for node in spec.available.values():
        holds(node, labeled.columns, learn=True)  # Refuses a misspelt label.
    named = {name: text for name, text in model.column_labels.items() if name in model.readers}
    decision = Decision(
        spec.treatment, arms, numeric, q.design, spec.eligible, labels, available, fills.of(spec.q.columns), named
    )
    if (undefined := facing & decision.undefined_under_an_arm(labeled.columns, labeled.size, decision.effects)).any():
        raise DataError(f"{place}: the Q formula is not defined under every arm in {labeled.rows(undefined)}.")
    propensity, never_given = (
        _learn_propensity(model, position, labeled, q.design),
        _never_given(model, position, decision, labeled),
    )
    return LearnedStage(
        decision, q, propensity, known, tuple(never_given), _learn_confounders(model, position, labeled)
    )


def _never_given(model: Spec, position: int, decision: Decision, labeled: Patients) -> Iterator[tuple[str, Label, int]]:
    """Look for an arm that is missing after an earlier treatment, in a category, or at a value of a 0/1 column."""
    facing, stage = labeled.facing(position), model.stages[position]
    received = decision.received(labeled.columns[decision.treatment])[facing]
    names = [earlier.treatment for earlier in model.stages[:position]]
    for node in (node for formula in stage.formulas for node in formula.factors):
        name = plain_category(node, labeled.columns)
        if name is None and node.kind == "column":
            x = numbers(labeled.columns[node.value])[facing]
            name = node.value if ((x == x.min()) | (x == x.max())).all() else None
        names += [name] if name not in (None, decision.treatment) else []
    for name in dict.fromkeys(names):
        column, n_arms = as_coded(labeled.columns[name][facing]), len(decision.arms)
        counts = np.bincount((column.codes + 1) * n_arms + received, minlength=(len(column.levels) + 1) * n_arms)
        counts = counts.reshape(-1, n_arms)[1:]
        for level, arm in zip(*np.nonzero((counts == 0) & (counts.sum(axis=1, keepdims=True) > 0)), strict=True):
            yield name, column.levels[level], int(arm)


def _check_spelling_of_arms(spec: StageSpec, arms: tuple[Label, ...], labeled: Patients, place: str) -> None:
    """A stray word among numbered arms, or "1.0" beside 1, would silently be one more arm."""
    subject, numbered = f"{place}: the treatment {spec.treatment!r}", [float(arm) for arm in arms if is_number(arm)]
    if len(set(numbered)) < len(numbered):
        raise DataError(f"{subject} spells one number in two ways: {listing(arms, 20)}. Give each arm one label.")
    bare = any(node.kind == "column" and node.value == spec.treatment for node in spec.q.factors)
    if bare and 2 <= len(numbered) < len(arms) and labeled.table.frame[spec.treatment].dtype != "category":
        words = [arm for arm in arms if not is_number(arm)]
        rows = labeled.rows(as_coded(labeled.columns[spec.treatment]).positions_in(words) >= 0)
        raise DataError(
            f"{subject} holds numbers, but has {listing(words)} in {rows}. Correct or blank these values; "
            "if they are arms, write C(...) around the treatment."
        )


def _labels_in_conditions(spec: StageSpec, labeled: Patients) -> dict[str, tuple[Label, ...]]:
    """These are saved, so one patient's label is left out, and so is a column that tells the patients apart."""
    nodes = [node for node in spec.q.factors if node.kind != "column" and not _is_plain_category(node)]
    nodes, labels = [*nodes, *filter(None, spec.conditions)], {}
    written = {part.value for node in nodes for part in node.walk() if part.kind == "literal"}
    for name in (name for node in nodes for name in node.columns):
        if name != spec.treatment and isinstance(column := labeled.columns[name], Coded):
            counts = np.bincount(column.codes + 1)[1:]
            if np.count_nonzero(counts) <= min(limits.FACTOR_LEVELS, labeled.size // 5):
                pairs = zip(column.levels, counts, strict=False)
                labels[name] = tuple(label for label, count in pairs if count + (label in written) > 1)
    return labels


def _is_plain_category(node: Node) -> bool:
    return node.value in AS_LABELS and bool(node.args) and node.args[0].kind == "column"


def check_stage(stage: LearnedStage, position: int, patients: Patients, outcomes: Collection[str], sure: bool) -> None:
    """Refuse patients on whom the stage's arms, terms or probabilities are not defined.

    Unless it is `sure` that the treated faced the decision, nothing can be asked of the unlabelled.
    """
    if not (sure or patients.labeled):
        return
    place, decision, facing = f"Stage {position + 1}", stage.decision, patients.facing(position)
    if not patients.labeled:
        treatment = patients.columns[decision.treatment]
        if (strange := facing & patients.has_value(decision.treatment) & (decision.received(treatment) < 0)).any():
            raise DataError(
                f"{place}: no labelled patient has {decision.treatment} = "
                f"{listing(levels_in_use(as_coded(treatment[strange])))}, which is found in {patients.rows(strange)}. "
                "Review charts from that arm, merge it with another, or leave it out."
            )
    for design in filter(
        None, (stage.q.design, stage.propensity.design if stage.propensity else None, stage.confounders)
    ):
        if not patients.labeled or isinstance(design, CohortDesign):
            check_defined(design, patients, facing, place, outcomes, _UNSEEN_IN_STAGE)
    if decision.available:
        rows = dict.fromkeys(outcomes, np.full(patients.size, np.nan)) | patients.columns
        closed = pick(decision.availability(rows, patients.size), decision.received(rows[decision.treatment]))[0] == 0
        if (closed := closed & facing & patients.has_value(decision.treatment)).any():
            raise DataError(
                f"{place}: patients got an arm that was not available to them, by available= or by a probability of 0, "
                f"in {patients.rows(closed)}. Correct the condition or the data."
            )
    if stage.known is None:
        return
    if isinstance(stage.known, str):
        chance = numbers(patients.columns[stage.known])
        bad, rule = ~((chance > 0) & (chance <= 1)), f"column {stage.known!r} must be above 0 and at most 1"
    else:
        by_arm = stated_by_arm(stage.known, patients.columns, patients.size)
        least = -1e-9 if decision.available else 1e-9
        bad = ~((by_arm > least).all(axis=0) & (np.abs(by_arm.sum(axis=0) - 1) < TOLERANCE))
        rule = "the arms' probabilities must be above 0 and add up to 1 (0 is allowed if labelled patients have it too)"
    if (bad := bad & facing).any():
        raise DataError(f"{place}: {rule}; that fails in {patients.rows(bad)}.")
