"""One stage's arguments, parsed and checked for everything that needs no data."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from ssdtr import limits
from ssdtr.equations.recursion import COMPLETED, REACHED
from ssdtr.errors import DataWarning, FormulaError, InputError, check_choice, is_real, warn
from ssdtr.formula.columns import Label, plain_label
from ssdtr.formula.expression import check_functions
from ssdtr.formula.syntax import Node, parse_expression
from ssdtr.formula.terms import Formula, parse_formula
from ssdtr.formula.transforms import TRANSFORMS
from ssdtr.formula.uses import AS_LABELS, ELAPSED
from ssdtr.readers.table import Table
from ssdtr.readers.times import as_time, is_duration
from ssdtr.readers.value_labels import codebook_of

LOSS_ARGUMENTS = {REACHED: "reached", COMPLETED: "completed"}
# The first two count freedom from the event, and the others the event itself.
MEASURES = ("mean_time", "survival", "risk", "time_lost")


@dataclass(frozen=True)
class Survival:
    """An outcome ``Surv(time, event)``.

    The time takes the name of its first column. `unit`, such as "day", is None if the times are plain numbers.
    """

    time: Node
    event: Node
    horizon: float
    measure: str
    unit: str | None = None
    cause: Label | None = None

    @property
    def counts_event(self) -> bool:
        return self.measure in MEASURES[2:]

    @property
    def is_probability(self) -> bool:
        return self.measure in ("survival", "risk")

    @property
    def columns(self) -> tuple[str, str]:
        return self.time.columns[0], self.event.columns[0]

    def as_time(self, value: object, argument: str) -> float:
        """Return a number, a duration or text such as "52 weeks" on the scale of the times."""
        time = as_time(value, self.unit, argument)
        if self.unit is None and is_duration(value):
            warn(
                f"{argument} is a duration, but {self.time.text} is a plain number, which was taken to count days. "
                f"Give {argument} as a number in the unit of the times; in days, that is {time:.10g}.",
                DataWarning,
            )
        return time


@dataclass(frozen=True)
class Start:
    """When a decision comes: an expression, or one time for all. It is read into a `column` of its own."""

    when: Node | Any
    column: str

    @property
    def expressions(self) -> list[Node]:
        return [self.when] if isinstance(self.when, Node) else []

    @property
    def text(self) -> str:
        return self.when.text if isinstance(self.when, Node) else str(self.when)


@dataclass(frozen=True)
class StageSpec:
    """One decision.

    Attributes
    ----------
    propensity : Formula, optional
        None where `probability` is known.
    losses : dict
        The formulas of ``reached=`` and ``completed=``, by their moment in the stage.
    survivors_only : Node, optional
        An ``eligible=`` that only repeats that the dead and the censored face no decision.
    censoring : Formula, optional
        The terms of the Cox model; None for Kaplan-Meier. A stage that `borrows_censoring` has the last stage's.
    marker : str, optional
        Where only the times tell who was still at risk at this decision, the column that is made to say so.
    """

    q: Formula
    treatment: str
    propensity: Formula | None
    probability: Any
    eligible: Node | None
    otherwise: float | None = None
    available: dict[Label, Node] = field(default_factory=dict)
    losses: dict[int, Formula] = field(default_factory=dict)
    survival: Survival | None = None
    survivors_only: Node | None = None
    confounders: Formula | None = None
    censoring: Formula | None = None
    borrows_censoring: bool = False
    start: Start | None = None
    marker: str | None = None

    @property
    def outcome(self) -> str | None:
        """The outcome's column; for a censored time, that of the time."""
        if self.survival is not None:
            return self.survival.columns[0]
        return None if self.q.left is None else self.q.left.columns[0]

    @property
    def outcome_columns(self) -> tuple[str, ...]:
        return self.survival.columns if self.survival else (self.outcome,) if self.outcome else ()

    @property
    def probability_columns(self) -> list[str]:
        given = self.probability.values() if isinstance(self.probability, Mapping) else [self.probability]
        return [value for value in given if isinstance(value, str)]

    @property
    def conditions(self) -> list[Node]:
        """Who faces the decision, and who can get each arm."""
        return [*filter(None, [self.eligible]), *self.available.values()]

    @property
    def history(self) -> tuple[str, ...]:
        """The columns that choosing the treatment may depend on."""
        modelled = (name for formula in self.formulas[1:] for name in formula.columns)
        return (*modelled, *self.probability_columns, *(name for node in self.conditions for name in node.columns))

    @property
    def formulas(self) -> list[Formula]:
        return [self.q, *filter(None, [self.propensity, self.confounders])]

    @property
    def follow_up_formulas(self) -> list[Formula]:
        """The models of loss and of censoring."""
        return [*self.losses.values(), *filter(None, [self.censoring])]

    @property
    def recorded_arguments(self) -> dict[str, Any]:
        """What a saved fit keeps of the arguments about times."""
        given: dict[str, Any] = {
            "censoring": self.censoring and self.censoring.text,
            "start": self.start and self.start.text,
        }
        if self.survival is not None:
            given |= {name: getattr(self.survival, name) for name in ("horizon", "measure", "unit", "cause")}
        return {
            name: value for name, value in given.items() if value is not None or (self.survival and name == "censoring")
        }

    def stayed(self, moment: int) -> Node:
        """The left side of ``reached=`` or ``completed=``."""
        left = self.losses[moment].left
        assert left is not None
        return left


def text_of(argument: str, value: object) -> str:
    if not isinstance(value, str):
        raise InputError(f"{argument} must be text, such as a formula or a column's name, not {value!r}.")
    return value


def _as_it_stands(node: Node) -> Node:
    check_functions(node)
    for part in node.walk():
        if part.kind == "call" and part.value in TRANSFORMS:
            raise FormulaError(f"{part.text} can stand only on the right side of a formula. Compute it in the table.")
    return node


def parse_condition(text: str) -> Node:
    """Parse an expression that is applied to patients as it stands, with nothing learned."""
    return _as_it_stands(parse_expression(text))


def right_side(argument: str, text: object) -> Formula:
    most = limits.IMPUTER_COLUMNS if argument in ("imputation", "confounders") else limits.DESIGN_COLUMNS
    formula = parse_formula(text_of(argument, text), most)
    if formula.left is not None:
        raise FormulaError(
            f"{argument} takes the right side of a formula alone: drop {formula.left.text!r} from {text!r}."
        )
    return formula


def parse_stage(stage: Any, table: Table | None = None) -> StageSpec:
    """Parse an `ssdtr.Stage`. The table gives the unit of its times."""
    q = parse_formula(text_of("q", stage.q))
    if "~" not in q.text:
        raise FormulaError(
            f'Write {q.text!r} as "outcome ~ terms", or "~ terms" for a stage with no outcome of its own.'
        )
    survival = _parse_survival(q.left, stage, table)
    if survival is None and q.left is not None and len(_as_it_stands(q.left).columns) != 1:
        raise FormulaError(f"The left side of {q.text!r} must read one column. Compute the outcome in the table.")
    if stage.propensity is None:
        raise FormulaError(
            f'The stage {q.text!r} needs propensity="treatment ~ terms": its left side names the treatment. '
            'With known probabilities, write propensity="treatment ~ 1" beside probability=.'
        )
    model = parse_formula(text_of("propensity", stage.propensity))
    if q.left is None and stage.completed is not None:
        raise InputError("completed= is for loss before an outcome, and this stage has none. Use reached= on the next.")
    return StageSpec(
        q,
        _treatment(model, q),
        model if stage.probability is None else None,
        stage.probability,
        None if stage.eligible is None else parse_condition(text_of("eligible", stage.eligible)),
        _parse_otherwise(stage, q),
        _parse_available(stage.available),
        {
            moment: _parse_loss(argument, text)
            for moment, argument in LOSS_ARGUMENTS.items()
            if (text := getattr(stage, argument)) is not None
        },
        survival,
        censoring=None if stage.censoring is None else right_side("censoring", stage.censoring),
        start=None if stage.start is None else _parse_start(stage.start, _treatment(model, q)),
        confounders=None if stage.confounders is None else right_side("confounders", stage.confounders),
    )


def _treatment(model: Formula, q: Formula) -> str:
    left = model.left
    if left is not None and left.kind == "call" and left.value in AS_LABELS and left.args:
        left = left.args[0]
    if left is None or left.kind != "column":
        raise FormulaError(f'The left side of the propensity {model.text!r} must name the treatment, as in "A1 ~ age".')
    if left.value not in q.columns:
        raise FormulaError(
            f"The Q formula {q.text!r} does not hold its treatment {left.value!r}, so no rule could be learned. "
            f"Add {left.text}, and its interactions with what the choice should depend on."
        )
    return str(left.value)


def _parse_otherwise(stage: Any, q: Formula) -> float | None:
    if stage.otherwise is None:
        return None
    if stage.eligible is None or q.left is None:
        raise InputError(
            "otherwise= is the outcome of those who face no decision, so it needs eligible= and an outcome."
        )
    if not is_real(stage.otherwise):
        raise InputError(f"otherwise must be a number, such as 0, not {stage.otherwise!r}.")
    return float(stage.otherwise)


def _parse_available(available: object) -> dict[Label, Node]:
    if available is None:
        return {}
    if not isinstance(available, Mapping):
        raise InputError("""available must be a dict of conditions by arm, such as {"a": "drug1 != 'a'"}.""")
    return {plain_label(arm): parse_condition(text_of(f"available[{arm!r}]", text)) for arm, text in available.items()}


def _parse_loss(argument: str, text: object) -> Formula:
    formula = parse_formula(text_of(argument, text))
    if formula.left is None or not _as_it_stands(formula.left).columns:
        raise FormulaError(
            f'{argument} must be a formula such as "stayed ~ age", whose left side is 1 for those still followed. '
            'If loss is completely at random, write "stayed ~ 1".'
        )
    return formula


def time_and_event(call: Node) -> list[Node] | None:
    """Return the two arguments of ``Surv``, by position or by name; None if it has any others."""
    keywords = dict(call.keywords)
    parts = [*filter(None, [keywords.pop("time", None)]), *call.args, *filter(None, [keywords.pop("event", None)])]
    return None if keywords or len(parts) != 2 else parts


def _elapsed(time: Node) -> Node:
    return Node(time.text, "call", ELAPSED, (time,), columns=time.columns)


def _parse_start(start: object, treatment: str) -> Start:
    if isinstance(start, str) and not re.fullmatch(r"\s*[\d.]+\s*[A-Za-z]+\s*", start):
        start = _elapsed(parse_condition(start))
    return Start(start, f"time of {treatment}")


def unit_of(time: Node, table: Table | None) -> str | None:
    """Return the unit in which a time is read, such as "day"; None for a plain number."""
    units = {table.time_unit(name) for name in time.columns} if table is not None else {None}
    units -= {None} if len(units) > 1 else set()
    # A number computed from a duration, such as days / 365.25, is in a unit that only its writer knows.
    keeps_unit = all(node.kind != "chain" or set(node.value) <= {"+", "-"} for node in time.walk())
    return None if not keeps_unit or not units else units.pop() if len(units) == 1 else "day"


def _causes(event: Node, cause: object, measure: str) -> Node:
    """Return the event of a ``Surv`` with competing risks, as an expression that lets its column hold words."""
    if not (is_real(cause) or isinstance(cause, str)):
        raise InputError(f"cause must be one code or label of the event column, such as 1, not {cause!r}.")
    if event.kind == "call" and event.value in AS_LABELS and len(event.args) == 1:
        event = event.args[0]
    if event.kind != "column":
        raise FormulaError(f"With cause=, the event must be a column of codes, and not {event.text}.")
    if measure not in MEASURES[2:]:
        raise InputError(
            f'With cause=, measure is "risk" or "time_lost". For the time free of every kind of event, drop cause= '
            f"and write {event.text} != 0 as the event."
        )
    return parse_expression(f"{event.text} != ''")


def _parse_survival(left: Node | None, stage: Any, table: Table | None) -> Survival | None:
    if left is None or left.kind != "call" or left.value != "Surv":
        for argument in ("horizon", "measure", "cause"):
            if getattr(stage, argument) is not None:
                raise InputError(
                    f'{argument}= is for a censored time. Write the Q formula as "Surv(time, event) ~ ...".'
                )
        return None
    parts = time_and_event(left)
    if parts is None or not _as_it_stands(parts[0]).columns or len(_as_it_stands(parts[1]).columns) != 1:
        raise FormulaError(
            f"{left.text} must be Surv(time, event), with the event read from one column. Only right censoring is "
            "supported: there is no delayed entry and no interval censoring. If the decision comes at the first of two "
            "times, write Surv(end - start, event)."
        )
    time, event = parts
    if event.columns[0] in time.columns:
        raise FormulaError(f"{left.text} needs the time and the event in columns of their own.")
    cause = None if stage.cause is None else plain_label(stage.cause)
    measure = stage.measure if stage.measure is not None else "mean_time" if cause is None else "risk"
    check_choice("measure", measure, MEASURES)
    if cause is not None:
        event = _causes(event, stage.cause, measure)
        labels = {} if table is None else codebook_of(table.frame, event.columns[0]).labels
        cause = labels[cause] if [*labels.values()].count(labels.get(cause, "")) == 1 else cause
    survival = Survival(_elapsed(time), event, 0.0, measure, unit_of(time, table), cause)
    if stage.horizon is None or (horizon := survival.as_time(stage.horizon, "horizon")) <= 0:
        raise InputError(
            f"{left.text} needs horizon=, a time above 0 up to which survival counts, in the unit of the time column; "
            f"it is {stage.horizon!r}."
        )
    return replace(survival, horizon=horizon)
