"""Turn a regime as the user gives it (labels, expressions, functions) into rules on blocks."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from ssdtr.cohort.blocks import Rows
from ssdtr.cohort.cohort import Cohort
from ssdtr.cohort.decision import Decision
from ssdtr.cohort.stage_spec import parse_condition
from ssdtr.equations.sample import Sample
from ssdtr.equations.steps import Rule, decisions
from ssdtr.errors import DataError, FormulaError, InputError, SsdtrError, listing, suggest
from ssdtr.fitting.analysis import Analysis
from ssdtr.fitting.completion import UnlabeledRows
from ssdtr.fitting.further_columns import is_in_blocks
from ssdtr.formula.columns import Coded, Column, levels_in_use, match_labels, plain_label
from ssdtr.formula.expression import evaluate
from ssdtr.formula.functions import labels
from ssdtr.formula.syntax import Node
from ssdtr.formula.uses import column_uses
from ssdtr.readers.table import Kind, Table
from ssdtr.rules.closed_arms import WhereOpen
from ssdtr.rules.rule import Learning


@dataclass(frozen=True)
class GivenRegime:
    """A rule for each stage, or None for the arm with the best Q value.

    Attributes
    ----------
    extra : list of str or None
        The columns that the rules read beyond the model's; None if they may read any.
    relearn : Learning, optional
        For rules that were learned from these patients: how cross-validation learns them again.
    is_fixed : bool
        Whether it gives everyone the same treatments.
    """

    rules: list[Rule | None]
    description: str
    extra: list[str] | None
    relearn: Learning | None = None
    is_fixed: bool = False

    @property
    def is_learned(self) -> bool:
        return all(rule is None for rule in self.rules)

    @property
    def from_data(self) -> bool:
        """Whether these patients chose any of its rules, so that judging it on them would flatter it."""
        return self.relearn is not None or None in self.rules


@runtime_checkable
class RegimeSource(Protocol):
    """An object that serves as a whole regime, such as a tree."""

    description: str

    def _as_regime(self, cohort: Cohort, outcomes_known: bool) -> GivenRegime: ...


@dataclass(frozen=True)
class _Fixed:
    arm: int

    def __call__(self, block: Rows) -> np.ndarray:
        return np.full((1, 1), self.arm)


@dataclass(frozen=True)
class _Prescribing:
    stage: int
    decision: Decision

    def arms(self, block: Rows, prescribed: Coded, imputed: bool) -> np.ndarray:
        """Return arm numbers. Only at an imputed outcome may a rule have no answer."""
        prescribed = Coded(np.atleast_2d(prescribed.codes) + np.zeros(block.size, dtype=int), prescribed.levels)
        arms = prescribed.positions_in(self.decision.arms)
        bad = (arms[-1] < 0) & block.patients.facing(self.stage) & block.eligible(self.stage)[-1] & block.belongs[-1]
        if bad.any() and (block.labeled or not imputed):
            given = listing(levels_in_use(prescribed[-1][bad])) or "a blank"
            raise DataError(
                f"Stage {self.stage + 1}: the regime gives {given} in "
                f"{block.patients.rows(bad)}, but the arms are {listing(self.decision.arms, 20)}. "
                "To choose by a condition, write ifelse(condition, arm, other_arm); is.na(column) finds blanks."
            )
        return np.maximum(arms, 0)


@dataclass(frozen=True)
class _Expression(_Prescribing):
    node: Node
    extra: dict[str, Kind]

    def __call__(self, block: Rows) -> np.ndarray:
        columns = dict(block.columns)
        if self.extra:
            table = Table(block.patients.frame(), block.patients.table.name).for_model(column_uses((), [self.node]))
            columns.update({name: table.read(name, kind, "regime") for name, kind in self.extra.items()})
        prescribed = labels(evaluate(self.node, columns, {}, learn=block.labeled))
        return self.arms(block, prescribed, not block.designs.spec.reviewed.keys().isdisjoint(self.node.columns))


@dataclass(frozen=True)
class _Function(_Prescribing):
    """The user's function. It gets the `reviewed` columns at each support point, and none of the `hidden`."""

    function: Callable[[pd.DataFrame], Any]
    hidden: list[str]
    reviewed: list[str]

    def __call__(self, block: Rows) -> np.ndarray:
        frame, shape = block.patients.frame().drop(columns=self.hidden, errors="ignore"), block.weight.shape
        values = {name: np.broadcast_to(_as_in_table(block.columns[name]), shape) for name in self.reviewed}
        facing = np.broadcast_to(block.eligible(self.stage), shape)
        facing = facing if values else np.atleast_2d(facing.any(axis=0))
        prescribed = np.full(facing.shape, None, dtype=object)
        for point in np.flatnonzero(facing.any(axis=1)):
            history = frame.assign(**{name: column[point] for name, column in values.items()})
            prescribed[point, facing[point]] = self.apply(history[facing[point]])
        codes, distinct = pd.factorize(prescribed.ravel())
        return self.arms(block, Coded(codes.reshape(facing.shape), tuple(map(plain_label, distinct))), bool(values))

    def apply(self, history: pd.DataFrame) -> np.ndarray:
        try:
            given = self.function(history)
            if isinstance(given, pd.Series) and not given.index.equals(history.index):
                given = given.loc[history.index]
            return np.broadcast_to(np.asarray(given, dtype=object), len(history))
        except SsdtrError:
            raise
        except Exception as error:
            raise InputError(
                f"Stage {self.stage + 1}: the regime's function failed with {type(error).__name__}: {error}. It gets a "
                f"data frame of patients without {listing(self.hidden, 10)}, and returns a treatment for each row."
            ) from error

    def check_row_by_row(self, cohort: Cohort) -> None:
        """Patients reach the function in chunks, so a cut-off such as the frame's median would drift."""
        labeled = cohort.labeled
        history = labeled.frame().drop(columns=self.hidden, errors="ignore")
        history = history.assign(**{name: _as_in_table(labeled.columns[name]) for name in self.reviewed})
        history = history[labeled.facing(self.stage)].iloc[:200]
        together = pd.Series(self.apply(history))
        sample = range(0, len(history), max(1, len(history) // 25))
        alone = pd.Series([self.apply(history.iloc[[row]])[0] for row in sample], index=sample, dtype=object)
        if not ((alone == together[sample]) | (alone.isna() & together[sample].isna())).all():
            raise InputError(
                f"Stage {self.stage + 1}: the regime's function treats a patient differently alone than in a group. "
                "It must decide from each row by itself: compute cut-offs such as medians first, and use no chance."
            )


def _as_in_table(column: Column) -> np.ndarray:
    return np.array([*column.levels, None], dtype=object)[column.codes] if isinstance(column, Coded) else column


def read_regime(cohort: Cohort, regime: Any, outcomes_known: bool) -> GivenRegime:
    """Read None, one choice for all stages, a list with one for each, or a dict of them by stage.

    Without `outcomes_known`, a rule may not read an earlier outcome.
    """
    if isinstance(regime, RegimeSource):
        return regime._as_regime(cohort, outcomes_known)
    n_stages = len(cohort.spec.stages)
    if isinstance(regime, Mapping):
        numbers = {stage.treatment: at + 1 for at, stage in enumerate(cohort.spec.stages)}
        regime = {numbers.get(key, key): choice for key, choice in regime.items()}
        if strange := [key for key in regime if key not in range(1, n_stages + 1)]:
            raise InputError(f"regime has the key {strange[0]!r}. Use the stages 1 to {n_stages}, or their treatments.")
        choices = [regime.get(number) for number in range(1, n_stages + 1)]
    elif isinstance(regime, Sequence | np.ndarray) and not isinstance(regime, str):
        choices = list(regime)
        if len(choices) != n_stages:
            raise InputError(
                f"regime has {len(choices)} entries, but the model has {n_stages} stages. Give one for each."
            )
    else:
        choices = [regime] * n_stages
    rules = [_read_rule(cohort, at, choice, outcomes_known) for at, choice in enumerate(choices)]
    extra = [name for rule in rules if isinstance(rule, _Expression) for name in rule.extra]
    is_fixed = all(isinstance(rule, _Fixed) for rule in rules)
    for at, (rule, stage) in enumerate(zip(rules, cohort.designs.stages, strict=True)):
        if rule is not None and stage.decision.available:
            rules[at] = WhereOpen(at, rule)
    return GivenRegime(rules, describe(choices), None if any(map(callable, choices)) else extra, is_fixed=is_fixed)


def as_learned_by(analysis: Analysis, regime: GivenRegime) -> GivenRegime:
    """Give the stages that a regime leaves open the kind of rule that the fit learns, if that is not the plain one."""
    if analysis.learner is None or None not in regime.rules:
        return regime
    learning, sample = Learning(analysis.learner, regime.rules), with_columns(analysis.sample, regime.extra)
    solution = analysis.rule_solution if regime.is_learned else learning.solve(analysis, sample)
    return replace(regime, rules=[step.rule for step in decisions(solution.regime)], relearn=learning)


def with_columns(sample: Sample, extra: list[str] | None) -> Sample:
    """Have a streamed table bring along columns that the model does not read; with None, all of them."""
    if isinstance(sample.unlabeled, UnlabeledRows):
        return replace(sample, unlabeled=replace(sample.unlabeled, extra=extra))
    return sample


def describe(regime: Any) -> str:
    """Name a regime by its choices, as in "infliximab then learned"."""
    if isinstance(regime, RegimeSource):
        return regime.description
    if isinstance(regime, Mapping):
        return ", ".join(f"{stage}: {describe(choice)}" for stage, choice in regime.items())
    if isinstance(regime, list | tuple):
        return "learned" if all(choice is None for choice in regime) else " then ".join(map(describe, regime))
    if callable(regime):
        return str(getattr(regime, "__name__", "function")).strip("<>")
    return "learned" if regime is None else str(regime)


def _read_rule(cohort: Cohort, at: int, choice: Any, outcomes_known: bool) -> Rule | None:
    if choice is None:
        return None
    spec, decision = cohort.spec, cohort.designs.stages[at].decision
    hidden = {name: f"{what}, which is not yet known" for name, what in spec.not_yet_known(at).items()}
    for stage in spec.stages[:at]:
        if stage.outcome and not outcomes_known:
            hidden[stage.outcome] = 'an outcome, which method="refit" cannot use in a rule; use method="augmented"'
        elif stage.outcome and stage.q.left and stage.q.left.kind != "column":
            hidden[stage.outcome] = f"an outcome that is modelled as {stage.q.left.text}; compute that in the table"
    if callable(choice):
        reviewed = (*spec.outcomes, *spec.from_charts)
        rule = _Function(at, decision, choice, list(hidden), [name for name in reviewed if name not in hidden])
        rule.check_row_by_row(cohort)
        return rule
    (arm,) = match_labels([plain_label(choice)], decision.arms)
    if arm >= 0:
        return _Fixed(arm)
    no_arm = f"Stage {at + 1}: {choice!r} is not one of the arms {listing(decision.arms, 20)}"
    if not isinstance(choice, str):
        raise InputError(f"{no_arm}, an expression or a function.")
    try:
        node = parse_condition(cohort.labeled.table.respell(choice))
    except FormulaError as error:
        raise FormulaError(f"{no_arm}, nor an expression. {error}") from None
    table, extra = cohort.labeled.table.for_model(column_uses((), [node])), dict[str, Kind]()
    for name in node.columns:
        if name in hidden:
            raise FormulaError(f"Stage {at + 1}: the regime reads {name!r}, {hidden[name]}.")
        if name not in table.frame.columns:
            raise FormulaError(
                f"{no_arm}, and {name!r} is no column.{suggest(name, [*decision.arms, *table.frame.columns])}"
            )
        if name in spec.outcome_columns or name in spec.reviewed:
            table.check_codes(name, [node])
        elif table.compares_labels(name):  # The model may have read its codes.
            extra[name] = "label"
        elif not is_in_blocks(cohort, name):  # A blank that the model fills in must still be a blank to the regime.
            extra[name] = cohort.designs.inclusion.kinds.get(name) or _kind_of(table, name)
    return _Expression(at, decision, node, extra)


def _kind_of(table: Table, name: str) -> Kind:
    return "label" if isinstance(table.read(name, None, "regime"), Coded) else "number"
