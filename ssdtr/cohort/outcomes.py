"""Read the left sides of the Q formulas, and see which outcomes are known without a review."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterable

import numpy as np

from ssdtr.cohort.follow_up import STAYED, holds
from ssdtr.cohort.patients import Patients
from ssdtr.cohort.spec import Spec
from ssdtr.cohort.stage_spec import Survival
from ssdtr.equations.recursion import CENSORED
from ssdtr.errors import DataError, DataWarning, warn
from ssdtr.formula.columns import Column, is_blank, plain_label
from ssdtr.formula.expression import evaluate
from ssdtr.formula.functions import numbers
from ssdtr.formula.syntax import Node
from ssdtr.formula.uses import column_uses
from ssdtr.readers.column import which_counts
from ssdtr.readers.table import Table
from ssdtr.readers.times import UNITS, holds_dates, tie_times
from ssdtr.readers.value_labels import Codebook, codebook_of

# All of a group's outcomes are taken to be on record if a random review would give that less often than this.
_BY_CHANCE = 1e-4
# These words never choose the event. They only tell whether the usual coding, the higher code, is to be doubted.
_NO_EVENT = re.compile(r"(?i)\b(alive|living|surviv(ed|or|ing)|censor\w*|no|not|non|none|without|free|lost)\b")
_EVENT = re.compile(r"(?i)\b(dead|died|death|deceased|expired|event|fail\w*|relaps\w*|recurr\w*|progress\w*)\b")
_NAMES_OF_NO_EVENT = ("cnsr", "censored", "alive")


def read_outcomes(spec: Spec, columns: dict[str, Column], table: Table, stages: Iterable[int]) -> None:
    """Apply a left side such as log(Y) once, here, so that the imputer learns the outcome on that scale."""
    units = {f"{stage.survival.unit}s" for stage in spec.stages if stage.survival and stage.survival.unit}
    if len(units) > 1:
        raise DataError(f"The stages' times are added up, but count {' and '.join(sorted(units))}. Give them one unit.")
    for position in stages:
        stage = spec.stages[position]
        if stage.survival is not None:
            _read_survival(stage.survival, columns, table, f"Stage {position + 1}")
        elif stage.q.left is not None:
            _apply(stage.q.left, columns, table)
        for left in (stage.q.left, *map(stage.stayed, stage.losses)):
            if left is not None and left.kind == "column":
                table.check_codes(left.value, spec.expressions)


def _apply(left: Node, columns: dict[str, Column], table: Table) -> np.ndarray:
    (name,) = left.columns
    blank = is_blank(columns[name])
    if left.kind == "column":
        return numbers(columns[name])
    values = np.full(len(blank), np.nan)
    if not blank.all():
        values = np.where(blank, np.nan, numbers(evaluate(left, columns, {}, learn=not table.borrowed)))
    if (undefined := ~blank & ~np.isfinite(values)).any():
        raise DataError(f"The outcome {left.text} is not a finite number in {table.rows(undefined)}.")
    columns[name] = values
    return values


def _read_survival(survival: Survival, columns: dict[str, Column], table: Table, place: str) -> None:
    time_name, event_name = survival.columns
    time, event = _read_time(survival, table, place), _apply(survival.event, columns, table)
    if (negative := time < 0).any():
        raise DataError(
            f"{place}: the time {survival.time.text!r} is negative in {table.rows(negative)}. Correct it, or if it is "
            "a code for an unreviewed chart, leave it blank."
        )
    if (alone := np.isnan(time) != np.isnan(event)).any():
        raise DataError(
            f"{place}: only one of the time {survival.time.text!r} and its event {event_name!r} is known in "
            f"{table.rows(alone)}. Give both, or leave both blank where no chart was reviewed. A censored patient has "
            "the time of last contact and no event. If one of them is known for everyone, copy it to a surrogate."
        )
    columns[time_name], columns[event_name] = time, _as_events(survival.event, event, table, place)


def _read_time(survival: Survival, table: Table, place: str) -> np.ndarray:
    """Compute the time from the table's own columns, since one of them may be another stage's time too."""
    node = survival.time
    table = table.for_model(column_uses(node.columns, [node]))
    parts = {name: numbers(table.read(name, "outcome", place)) for name in node.columns}
    stored = {name: table.series(name, place) for name in parts}
    if len({table.time_unit(name) for name in parts} - {None}) > 1:
        parts = {name: part * UNITS[table.time_unit(name) or "day"] for name, part in parts.items()}
    time = numbers(evaluate(node, parts, {}))
    if dates := [name for name in parts if holds_dates(stored[name])]:
        a_year_on = numbers(evaluate(node, parts | {name: parts[name] + 365 for name in dates}, {}))
        if (np.abs(a_year_on - time) > 1e-6).any():
            raise DataError(
                f"{place}: {dates[0]!r} holds dates, and {node.text} is no time between two of them. Subtract the date "
                "of the decision, as in Surv(end - start, event)."
            )
    known = ~np.any([np.isnan(part) for part in parts.values()], axis=0)
    if (undefined := known & ~np.isfinite(time)).any():
        raise DataError(f"The outcome {node.text} is not a finite number in {table.rows(undefined)}.")
    # Single precision may have been widened on the way here. Differences of ages lose two more digits.
    fractions = (series[parts[name] % 1 > 0] for name, series in stored.items() if series.dtype.kind == "f")
    single = any(len(part) and (part.astype("float32").astype(float) == part.astype(float)).all() for part in fractions)
    return tie_times(time, survival.horizon, (1e-5 if single else 1e-9) * survival.horizon)


def _as_events(node: Node, codes: np.ndarray, table: Table, place: str) -> np.ndarray:
    """Return 1 for the event and 0 for censoring."""
    name, is_plain = node.columns[0], node.kind == "column"
    codebook = codebook_of(table.frame, name)
    codebook = codebook if is_plain and not codebook.answers else Codebook()
    present = [plain_label(code) for code in np.unique(codes[~np.isnan(codes)])]
    if not ({*present} <= {0, 1} or {*present} <= {1, 2}):
        text, lowest = node.text if is_plain else f"({node.text})", present[0]
        raise DataError(
            f"{place}: the event {name!r} has the codes {codebook.quote(present[:8])}, but must be 0/1, 1/2 or "
            f"true/false, with the higher for the event. Competing risks are not supported. If {lowest} is censored "
            f"and all others are events, write I({text} != {lowest}) in its place. If {lowest} is the event and all "
            f"others are censored, write I({text} == {lowest})."
        )
    censored = int(2 in present or (0 not in present and {*codebook.labels} == {1, 2}))
    if is_plain:
        _doubt_coding(node, censored, codebook_of(table.frame, name), place)
    return codes - censored


def _doubt_coding(node: Node, censored: int, codebook: Codebook, place: str) -> None:
    """Speak up if an event's labels or its name may mean the opposite of the usual coding."""
    name, codes = node.value, (censored, censored + 1)
    labels = {} if codebook.answers else {code: codebook.labels[code] for code in codes if code in codebook.labels}
    # +1 for a label that agrees with its code, and -1 for one that contradicts it.
    signs = [_sign(label) * (1 if code > censored else -1) for code, label in labels.items()]
    if labels and (-1 in signs or 1 not in signs):
        problem = f"{place}: {name!r} is coded {codebook.quote(labels)}, and Surv() takes {codes[1]} as the event"
        advice = f"{which_counts(name, [labels.get(code, code) for code in codes])} In Surv(), 1 is the event."
        if -1 in signs:
            raise DataError(f"{problem}, which the labels seem to contradict. {advice}")
        warn(f"{problem}. To confirm or to change that, name the event. {advice}", DataWarning)
    elif not labels and name.lower() in _NAMES_OF_NO_EVENT:
        words = {answer: codebook.labels[code] for code, answer in codebook.answers.items()}
        no, yes = (repr(words.get(code - censored, code)) for code in codes)
        warn(
            f"{place}: Surv() takes {yes} in {name!r} as the event, but the name suggests the opposite. If those "
            f"patients are censored, write I({node.text} == {no}) in its place. If they had the event, write "
            f"I({node.text} == {yes}).",
            DataWarning,
        )


def _sign(label: str) -> int:
    words = label.replace("_", " ")
    return -1 if _NO_EVENT.search(words) else int(bool(_EVENT.search(words)))


def check_survivors(spec: Spec, patients: Patients) -> None:
    """Who went on after a censored time is told by the next treatment. Check that against the reviewed times."""
    for position, stage in enumerate(spec.stages[:-1]):
        if stage.survival is None:
            continue
        time, event = map(patients.outcome, stage.survival.columns)
        horizon, later = stage.survival.horizon, spec.stages[position + 1]
        reviewed = ~np.isnan(time) & patients.has_outcome(position)
        alive = (time > horizon) | ((time == horizon) & (event == 0))
        went_on = patients.where(STAYED, position, CENSORED)
        if (early := reviewed & went_on & ~alive).any():
            blank = f"{later.treatment!r}" + (f" and the columns of {later.eligible.text}" if later.eligible else "")
            raise DataError(
                f"Stage {position + 2}: patients who died or were censored by the horizon {horizon:g} of stage "
                f"{position + 1} seem to go on in {patients.rows(early)}. The next decision comes at the horizon, so "
                f"leave {blank} blank for them; those who reach it have a time of at least {horizon:g}."
            )
        if (late := reviewed & alive & ~went_on).any():
            raise DataError(
                f"Stage {position + 2}: {later.treatment!r} is blank in {patients.rows(late)}, who outlived the "
                f"horizon {horizon:g} of stage {position + 1}. Fill it in, censor them before that horizon, or say "
                "who faces no decision with an eligible= that is known for everyone."
            )
        condition = later.survivors_only
        if condition is not None and (out := reviewed & alive & (holds(condition, patients.columns) == 0)).any():
            raise DataError(
                f"Stage {position + 2}: eligible={condition.text!r} is false in {patients.rows(out)}, who outlived the "
                "horizon before it. Drop eligible=: the dead and the censored face no decision without being told."
            )


def without_recorded(
    spec: Spec, patients: Patients, known_elsewhere: Callable[[Collection[str]], Collection[str]] | None
) -> tuple[Spec, frozenset[int]]:
    """Return the model with its recorded outcomes, and the stages whose outcome is recorded if they are skipped."""
    known = {at: ~np.isnan(patients.outcome(own.outcome)) for at, own in enumerate(spec.stages) if own.outcome}
    complete = [at for at, own in known.items() if own[patients.has_outcome(at)].all()]
    # Where nothing else takes a review, outcomes that all have make every patient labelled.
    most = len(known) if spec.from_charts else len(known) - 1
    if known_elsewhere is not None:
        names = {str(spec.stages[at].outcome): at for at in complete if not spec.stages[at].survival}
        complete = [names[name] for name in known_elsewhere(names)] if names and most else []
    spec = spec.with_recorded(complete if len(complete) <= most else ())
    if_skipped = set()
    for at, own in known.items():
        facing = patients.has_outcome(at) & patients.facing(at)
        skipping = patients.has_outcome(at) & ~facing
        if skipping.any() and facing.any() and own[skipping].all() and not spec.depends_on_review(at):
            if_skipped |= {at} if own[facing].mean() ** skipping.sum() < _BY_CHANCE else set()
    return spec, frozenset(if_skipped)
