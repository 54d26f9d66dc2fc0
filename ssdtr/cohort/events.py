"""Read the times and the events of a ``Surv``, however they are coded, as an outcome or as a surrogate."""

from __future__ import annotations

import re

import numpy as np

from ssdtr.cohort.stage_spec import Survival, time_and_event
from ssdtr.equations.censoring import COMPETING_EVENT, EVENT, NO_EVENT
from ssdtr.errors import DataError, DataWarning, FormulaError, listing, warn
from ssdtr.formula.columns import Column, Label, as_coded, is_blank, levels_in_use, plain_label
from ssdtr.formula.expression import evaluate
from ssdtr.formula.functions import numbers
from ssdtr.formula.syntax import Node, column_node, parse_sides
from ssdtr.formula.uses import ELAPSED, column_uses
from ssdtr.readers.column import which_counts
from ssdtr.readers.table import Table, is_number
from ssdtr.readers.times import UNITS, holds_dates, tie_times
from ssdtr.readers.value_labels import Codebook, codebook_of

# These words never choose the event. They only tell whether the usual coding, the higher code, is to be doubted.
_NO_EVENT_WORDS = re.compile(r"(?i)\b(alive|living|surviv(ed|or|ing)|censor\w*|no|not|non|none|without|free|lost)\b")
_EVENT_WORDS = re.compile(r"(?i)\b(dead|died|death|deceased|expired|event|fail\w*|relaps\w*|recurr\w*|progress\w*)\b")
_NAMES_OF_NO_EVENT = ("cnsr", "censored", "alive")
_MOST_CAUSES = 20
_UNREAD = re.compile(r"(?i)(not |un)(reviewed|read|known)|missing|pending|n/?a|\?|\.|-\d+")
# A whole label, since "death without relapse" is an event.
_CENSORED = re.compile(
    r"(?i)0(\.0*)?|.*\bcens(or\w*)?\b.*|alive( (without|and well|at|in remission)\b.*)?|no(ne| event)?|event.free"
    r"|lost\b.*|ltfu|end of (study|follow.?up)"
)


def read_survival(survival: Survival, columns: dict[str, Column], table: Table, place: str) -> None:
    """Put the time, and the event as a code of `ssdtr.equations.censoring`, in their columns."""
    time_name, event_name = survival.columns
    time = read_time(survival.time, survival.horizon, table, place)
    if survival.cause is None:
        event = _as_events(survival.event, columns, table, place)
    else:
        event = _as_causes(event_name, survival.cause, table, place)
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
    columns[time_name], columns[event_name] = time, event


def read_left_side(left: Node, columns: dict[str, Column], table: Table) -> np.ndarray:
    """Evaluate an expression of one column, which stays blank where that is."""
    (name,) = left.columns
    blank = is_blank(columns[name])
    if left.kind == "column":
        return numbers(columns[name])
    values = np.full(len(blank), np.nan)
    if not blank.all():
        values = np.where(blank, np.nan, numbers(evaluate(left, columns, {}, learn=not table.borrowed)))
    if (undefined := ~blank & ~np.isfinite(values)).any():
        raise DataError(f"The outcome {left.text} is not a finite number in {table.rows(undefined)}.")
    return values


def read_time(node: Node, horizon: float, table: Table, place: str) -> np.ndarray:
    """Compute the time from the table's own columns, since one of them may be another stage's time too."""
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
    return tie_times(time, horizon, (1e-5 if single else 1e-9) * horizon)


def _as_events(node: Node, columns: dict[str, Column], table: Table, place: str) -> np.ndarray:
    """Return 1 for the event and 0 for censoring."""
    name, is_plain, codes = node.columns[0], node.kind == "column", read_left_side(node, columns, table)
    codebook = codebook_of(table.frame, name)
    codebook = codebook if is_plain and not codebook.answers else Codebook()
    present = [plain_label(code) for code in np.unique(codes[~np.isnan(codes)])]
    if not ({*present} <= {0, 1} or {*present} <= {1, 2}):
        text, lowest = node.text if is_plain else f"({node.text})", present[0]
        raise DataError(
            f"{place}: the event {name!r} has the codes {codebook.quote(present[:8])}, but must be 0/1, 1/2 or "
            f"true/false, with the higher for the event. If {lowest} is censored and all others are events, write "
            f"I({text} != {lowest}) in its place. If {lowest} is the event and all others are censored, write "
            f"I({text} == {lowest}). For competing risks, name the event of interest with cause=."
        )
    censored = int(2 in present or (0 not in present and {*codebook.labels} == {1, 2}))
    if is_plain:
        _doubt_coding(node, censored, codebook_of(table.frame, name), place)
    elif name.lower() not in _NAMES_OF_NO_EVENT:
        _doubt_further_causes(node, columns[name][codes == censored], table, place)
    return codes - censored


def _doubt_further_causes(node: Node, taken_as_censored: Column, table: Table, place: str) -> None:
    name = node.columns[0]
    labels = codebook_of(table.frame, name).labels
    kinds = [labels.get(level, level) for level in levels_in_use(as_coded(taken_as_censored))]
    if 1 < len(kinds) <= _MOST_CAUSES and not all(_is_censored(kind) or _has_withdrawn(kind) for kind in kinds):
        warn(
            f"{place}: {node.text} takes {len(kinds)} values of {name!r} as censoring. If one is another event, such "
            "as death, this estimates what would happen if that event could not, which overstates the risk. For the "
            f"real risk, write {column_node(name).text} as the event, and name the one of interest with cause=. If "
            "they all are censoring, give them one code.",
            DataWarning,
            f"They are {listing(kinds)}.",
        )


def _is_censored(label: Label) -> bool:
    return bool(_CENSORED.fullmatch(str(label).replace("_", " ").strip()))


def _has_withdrawn(label: Label) -> bool:
    return bool(re.search(r"(?i)withdr|drop.*out|emigrat|moved", str(label)))


def _as_causes(name: str, cause: Label, table: Table, place: str) -> np.ndarray:
    """Censoring is the code 0, or a label that says so."""
    causes, subject = as_coded(table.read(name, "label", place, True)), f"{place}: the event {name!r}"
    present, wanted = levels_in_use(causes), causes.positions_in([cause]) == 0
    if len(present) > _MOST_CAUSES:
        raise DataError(f"{subject} has {len(present):,} different values. Give each kind of event one code.")
    if unread := [label for label in present if _UNREAD.fullmatch(str(label).replace("_", " ").strip())]:
        raise DataError(f"{subject} has {listing(unread)}, which would count as a competing event. Leave it blank.")
    censored = causes.positions_in([0, *filter(_is_censored, present)]) >= 0
    if present and (not wanted.any() or (wanted & censored).any()):
        events = listing(levels_in_use(causes[~censored]), _MOST_CAUSES)
        raise DataError(f"{subject} has no event {cause!r}. For cause=, its events are {events}.")
    if not all(map(is_number, present)) and (causes.positions_in([0]) == 0).any():
        (zero,) = levels_in_use(causes[causes.positions_in([0]) == 0])
        if _sign(str(zero)) > 0 and not _is_censored(zero):
            raise DataError(f"{subject} has 0 = {zero!r}, but with cause= the code 0 is censored. Recode the column.")
    if withdrawn := [label for label in levels_in_use(causes[~censored & ~wanted]) if _has_withdrawn(label)]:
        warn(
            f"{subject} has a label for withdrawal, which counts as a competing event. If those patients could still "
            "have had the event unseen, code them as censored.",
            DataWarning,
            f"It is {listing(withdrawn)}.",
        )
    elif present and not censored.any():
        warn(
            f"{subject} shows nobody as censored, so every patient counts as having had an event. Those who were last "
            'seen without one need the code 0, or the label "censored".',
            DataWarning,
            f"It has {listing(present, _MOST_CAUSES)}.",
        )
    return np.select([is_blank(causes), censored, wanted], [np.nan, NO_EVENT, EVENT], COMPETING_EVENT)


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
    return -1 if _NO_EVENT_WORDS.search(words) else int(bool(_EVENT_WORDS.search(words)))


def spell_out_censored(text: str, outcome: Survival | None) -> str:
    """Write each ``Surv(time, event)`` among the surrogates as terms: the time up to the horizon, and the event."""
    left, right = parse_sides(text)
    # As parsed, the formula spells each call as its node does, whatever spaces it was written with.
    text = right.text if left is None and _surv_calls(right) else text
    for node in _surv_calls(right):
        if (parts := time_and_event(node)) is None:
            raise FormulaError(f"imputation: {node.text} must be Surv(time, event).")
        wrapped = zip((ELAPSED, "I"), parts, strict=True)
        time, event = (part.text if part.kind == "column" else f"{call}({part.text})" for call, part in wrapped)
        if outcome is not None:
            time = f"(pmin({time}, {outcome.horizon!r}) + I({time} < {outcome.horizon!r}))"
            event = f"C({event})" if outcome.cause is not None and parts[1].kind == "column" else event
        text = text.replace(node.text, f"({time} * {event})")
    return text


def _surv_calls(node: Node) -> list[Node]:
    if node.kind == "call":
        return [node] if node.value == "Surv" else []
    return [call for argument in node.args for call in _surv_calls(argument)]
