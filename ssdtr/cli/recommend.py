"""ssdtr recommend."""

from __future__ import annotations

import io
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd

from ssdtr.cli.outputs import check_outputs
from ssdtr.cli.parser import file_options
from ssdtr.errors import DataError, DataWarning, listing, warn
from ssdtr.output import csv_text, write_whole
from ssdtr.readers.cells import Wanted
from ssdtr.readers.files import read_table
from ssdtr.readers.options import FileOptions
from ssdtr.readers.table import Kind
from ssdtr.results.fit import load, rules_of
from ssdtr.rules.rule import LearnedRule, pick_stage
from ssdtr.rules.tree.tree import Tree

_CREDIBLE = "ssdtr: note: The rule is shrunk, so its intervals are credible: they hold on average over patients."
# Takes the patients and a stage's number.
Recommend = Callable[[pd.DataFrame, int], pd.DataFrame]


def run(arguments: Namespace) -> int:
    check_outputs([("--output", arguments.output)], [arguments.fit, arguments.patients])
    saved = load(arguments.fit)
    recommend = saved.recommend if isinstance(saved, Tree) else partial(saved.recommend, alpha=arguments.alpha)
    rules, kinds = rules_of(saved)
    asked = rules if arguments.stage is None else [pick_stage(rules, arguments.stage)]
    options = FileOptions(**file_options(arguments))
    file = read_table(arguments.patients, options, {*kinds, *(arguments.id or ())})
    patients = file.frame(_wanted(rules, kinds))
    copied = file.as_typed(arguments.id)

    parts, credible = [], False
    for number in _possible(recommend, asked, patients):
        try:
            advice = recommend(patients, number)
        except DataError as error:
            raise DataError(f"{error} To ask for one stage only, pass --stage." if len(asked) > 1 else error) from None
        credible |= advice.attrs.get("interval") == "credible"
        advice = advice.astype({name: object for name in ("treatment", "runner_up") if name in advice})
        advice = advice.rename(columns={"treatment": "recommended"})
        advice.insert(0, "stage", number)
        inputs = copied.rename(columns={name: f"{name}_input" for name in advice.columns})
        parts.append(pd.concat([inputs, advice], axis=1))
    if credible:
        print(_CREDIBLE, file=sys.stderr)
    by_patient = np.argsort(np.tile(np.arange(len(patients)), len(parts)), kind="stable")
    text = csv_text(pd.concat(parts).iloc[by_patient], index=False)
    if arguments.output:
        write_whole(arguments.output, text)
    else:
        if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
            sys.stdout.reconfigure(encoding="utf-8")
        sys.stdout.write(text)
    return 0


def _possible(recommend: Recommend, rules: Sequence[LearnedRule], patients: pd.DataFrame) -> list[int]:
    """Return the stages for which the table has values; failing any, the first, to raise its error."""
    filled = {str(name).casefold() for name in patients.columns[patients.notna().any()]}
    lacking = {rule.number: [name for name in rule.columns if name.casefold() not in filled] for rule in rules}
    possible = [stage for stage, names in lacking.items() if not names or _serves_anyone(recommend, stage, patients)]
    for stage, names in lacking.items():
        if possible and stage not in possible:
            warn(f"Stage {stage} is left out: the table has no values of {listing(names)}.", DataWarning)
    return possible or [min(lacking)]


def _serves_anyone(recommend: Recommend, stage: int, patients: pd.DataFrame) -> bool:
    """A term such as ifelse(smoker, packs, 0) can do without a column that is wholly blank."""
    with warnings.catch_warnings(action="ignore"):
        try:
            return bool(recommend(patients, stage)["treatment"].notna().any())
        except DataError:
            return False


def _wanted(rules: Sequence[LearnedRule], kinds: dict[str, Kind]) -> Wanted:
    """Name the columns whose labels are known as text, so that 1.10 is not read as 1.1, and those labels."""
    levels = [pair for rule in rules for pair in rule.levels]
    arms = [(rule.decision.treatment, rule.decision.arms) for rule in rules]
    numbered = {name for name, labels in (*levels, *arms) if all(type(label) in (int, float) for label in labels)}
    levels += [pair for rule in rules for pair in rule.decision.labels.items()]
    quoted = {label for _, labels in levels for label in labels if isinstance(label, str)}
    return Wanted(kinds, {name for name, kind in kinds.items() if kind == "label"} - numbered, quoted)
