"""The words for a fit's outcome and regimes."""

from __future__ import annotations

import re

from ssdtr.cohort.decision import Decision
from ssdtr.cohort.stage_spec import time_and_event
from ssdtr.display.wording import arm_name
from ssdtr.formula.columns import match_labels
from ssdtr.formula.syntax import Node
from ssdtr.record.record import Record, StageRecord

_MEASURES = {
    "survival": "probability of being free of {event} at {horizon}",
    "mean_time": "mean time free of {event} (up to {horizon})",
    "risk": "risk of {event} by {horizon}",
    "time_lost": "mean time spent after {event} (up to {horizon})",
}
_UNITS = re.compile(r"(?<![a-z])(hours|days|weeks|months|years)(?![a-z])")
_EVENTS = re.compile(r"death|dead|died|relapse|recurrence|progression|failure|remission|recovery|discharge", re.I)
# Such a label names the column, and not its event.
_NO_EVENT = re.compile(r"status|indicator|censor|cause|event|alive|surviv|[=?]", re.I)


def regime_name(record: Record, name: str) -> str:
    """Put the name that a comparison gives a regime into words; a name that the user gave stays."""
    decisions, choices = [stage.rule.decision for stage in record.stages], name.split(" then ")
    names = list(map(_choice_name, decisions, choices))
    if len(choices) == len(decisions) and all(names):
        return f"{names[0]} for all" if len(names) == 1 and " (else " not in name else ", then ".join(names)
    return {"learned": "The learned rule", "observed": "The care given", "tree": "The tree"}.get(name, name)


def _choice_name(decision: Decision, choice: str) -> str:
    """Name one stage's part of a fixed regime, such as "c (else a)"; "" if it is none."""
    first, fallback, others = choice.partition(" (else ")
    (arm,) = match_labels([first], decision.arms)
    return "" if arm < 0 else arm_name(decision, arm) + (f" if open (else {others}" if fallback else "")


def outcome_name(record: Record, first_stage: int = 1) -> str:
    """Name the mean of the outcomes from a stage on, as in "risk of death" or "mean cd4"."""
    stages = [stage for stage in record.stages[first_stage - 1 :] if stage.rule.decision.q.formula.left]
    timed = [stage.follow_up for stage in stages if "horizon" in stage.follow_up]
    if len(timed) == len(stages) and len({follow_up["measure"] for follow_up in timed}) == 1:
        return measure_name(record, timed[0]["measure"], sum(follow_up["horizon"] for follow_up in timed))
    names = [record.names.expression(left) for stage in stages if (left := stage.rule.decision.q.formula.left)]
    if len(stages) > 1:
        return f"mean of {' + '.join(names)}"
    if stages[0].binary_outcome:
        return f"{'probability' if record.facts.higher_is_better else 'risk'} of {names[0]}"
    return f"mean {names[0]}"


def measure_name(record: Record, measure: str, horizon: float) -> str:
    return _MEASURES[measure].format(event=event_name(record), horizon=time_words(record, horizon))


def _time_and_event(record: Record) -> list[Node]:
    """Return the two arguments of the last ``Surv``."""
    left = [stage.rule.decision.q.formula.left for stage in record.stages if "horizon" in stage.follow_up][-1]
    assert left is not None
    return time_and_event(left) or []


def event_name(record: Record) -> str:
    """Name the event of a censored time. It need not be death: only a label, or a name like "relapse", tells."""
    cause = next((stage.follow_up["cause"] for stage in record.stages if "cause" in stage.follow_up), None)
    if cause is not None:
        return cause if isinstance(cause, str) else f"event {cause:g}"
    event = _time_and_event(record)[1]
    while event.kind == "group" or event.value == "I":
        event = event.args[0]
    if event.kind == "chain" and event.value == ("==",) and event.args[1].kind == "literal":
        if isinstance(event.args[1].value, str):
            return event.args[1].value
        event = event.args[0] if event.args[1].value == 1 else event
    name = record.names.column(event.value) if event.kind == "column" else ""
    if _NO_EVENT.search(name) or not (name != event.value or _EVENTS.fullmatch(name)) or not name:
        return "the event"
    return "death" if name.lower() in ("dead", "died") else name


def time_unit(record: Record) -> str:
    """Return the times' own unit, or the one that a label such as "Follow-up (days)" or a name states, or ""."""
    if of_durations := next(filter(None, (stage.follow_up.get("unit") for stage in record.stages)), None):
        return f"{of_durations}s"
    time = _time_and_event(record)[0]
    units = set(_UNITS.findall(record.names.column(time.value).lower())) if time.kind == "column" else set()
    return units.pop() if len(units) == 1 else ""


def time_words(record: Record, time: float) -> str:
    unit = time_unit(record)
    return f"{time:,.6g} {unit.removesuffix('s') if time == 1 else unit}" if unit else f"time {time:,.6g}"


def outcome_unit(record: Record) -> str:
    """Return the unit of a regime's value, if it is a time whose unit is known."""
    measures = {stage.follow_up.get("measure") for stage in record.stages if stage.rule.decision.q.formula.left}
    return time_unit(record) if measures in ({"mean_time"}, {"time_lost"}) else ""


def is_randomised(stage: StageRecord) -> bool:
    return stage.assignment.startswith("known (")
