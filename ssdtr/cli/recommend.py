"""ssdtr recommend."""

from __future__ import annotations

import io
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from ssdtr.cli.outputs import check_outputs
from ssdtr.cli.parser import file_options
from ssdtr.cohort.decision import Decision
from ssdtr.errors import DataError, DataWarning, listing, warn
from ssdtr.formula.columns import Label
from ssdtr.output import csv_text, write_whole
from ssdtr.readers.cells import Wanted
from ssdtr.readers.files import read_table
from ssdtr.readers.options import FileOptions
from ssdtr.readers.table import Kind
from ssdtr.record.record import pick_stage
from ssdtr.results.fit import load
from ssdtr.rules.terms import rule_columns
from ssdtr.rules.tree.nodes import columns_of, leaves
from ssdtr.rules.tree.tree import Tree


def run(arguments: Namespace) -> int:
    check_outputs([("--output", arguments.output)], [arguments.fit, arguments.patients])
    rule = _Rule.read(arguments.fit, arguments.alpha)
    needs = dict(enumerate(rule.needs, 1))
    if arguments.stage is not None:
        needs = {arguments.stage: pick_stage(rule.needs, arguments.stage)}
    options = FileOptions(**file_options(arguments))
    file = read_table(arguments.patients, options, {*rule.kinds, *(arguments.id or ())})
    patients = file.frame(rule.wanted())
    copied = file.as_typed(arguments.id)

    parts = []
    for number in _possible(rule, needs, patients):
        try:
            advice = rule.recommend(patients, number)
        except DataError as error:
            raise DataError(f"{error} To ask for one stage only, pass --stage." if len(needs) > 1 else error) from None
        advice = advice.astype({name: object for name in ("treatment", "runner_up") if name in advice})
        advice = advice.rename(columns={"treatment": "recommended"})
        advice.insert(0, "stage", number)
        own = copied.rename(columns={name: f"{name}_input" for name in advice.columns})
        parts.append(pd.concat([own, advice], axis=1))
    by_patient = np.argsort(np.tile(np.arange(len(patients)), len(parts)), kind="stable")
    text = csv_text(pd.concat(parts).iloc[by_patient], index=False)
    if arguments.output:
        write_whole(arguments.output, text)
    else:
        if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
            sys.stdout.reconfigure(encoding="utf-8")
        sys.stdout.write(text)
    return 0


def _possible(rule: _Rule, needs: dict[int, list[str]], patients: pd.DataFrame) -> list[int]:
    """Return the stages for which the table has values; failing any, the first, to raise its error."""
    filled = {str(name).casefold() for name in patients.columns[patients.notna().any()]}
    lacking = {number: [name for name in names if name.casefold() not in filled] for number, names in needs.items()}
    possible = [number for number, names in lacking.items() if not names or _serves_anyone(rule, number, patients)]
    for number, names in lacking.items():
        if possible and number not in possible:
            warn(f"Stage {number} is left out: the table has no values of {listing(names)}.", DataWarning)
    return possible or [min(needs)]


def _serves_anyone(rule: _Rule, number: int, patients: pd.DataFrame) -> bool:
    """A term such as ifelse(smoker, packs, 0) can do without a column that is wholly blank."""
    with warnings.catch_warnings(action="ignore"):
        try:
            return bool(rule.recommend(patients, number)["treatment"].notna().any())
        except DataError:
            return False


@dataclass(frozen=True)
class _Rule:
    """A saved fit or tree: what each stage `needs`, and the `levels` that it knows of some columns."""

    recommend: Callable[[pd.DataFrame, int], pd.DataFrame]
    kinds: dict[str, Kind]
    decisions: list[Decision]
    needs: list[list[str]]
    levels: list[tuple[str | None, tuple[Label, ...]]]

    @classmethod
    def read(cls, path: Path, alpha: float) -> _Rule:
        saved = load(path)
        if isinstance(saved, Tree):
            asked = [question for own in saved._stages for steps, _ in leaves(own.root) for question, _ in steps]
            levels = [(own.column, own.first + own.second) for own in asked if own.is_on_labels]
            decisions, needs = (
                [own.decision for own in saved._stages],
                [[*columns_of(own.root), *own.decision.availability_columns] for own in saved._stages],
            )
            return cls(saved.recommend, saved._kinds, decisions, needs, [*levels])
        decisions = [stage.rule.decision for stage in saved._record.stages]
        factors = [(node.columns, own.levels) for d in decisions for node, own in d.q.factors.items() if own.levels]
        known = [(names[0] if len(names) == 1 else None, own) for names, own in factors]
        needs = [rule_columns(decision) for decision in decisions]
        return cls(partial(saved.recommend, alpha=alpha), saved._record.kinds, decisions, needs, known)

    def wanted(self) -> Wanted:
        """Name the columns whose labels are known as text, so that 1.10 is not read as 1.1, and those labels."""
        text = {name for name, kind in self.kinds.items() if kind == "label"}
        known = [*self.levels, *((decision.treatment, decision.arms) for decision in self.decisions)]
        text -= {name for name, levels in known if all(type(level) in (int, float) for level in levels)}
        labels = [own for _, own in self.levels] + [own for d in self.decisions for own in d.labels.values()]
        return Wanted(self.kinds, text, {label for own in labels for label in own if isinstance(label, str)})
