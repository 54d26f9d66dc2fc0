"""Let ``Surv(time, event)`` stand among the surrogates."""

from __future__ import annotations

from ssdtr.cohort.stage_spec import Survival, time_and_event
from ssdtr.errors import FormulaError
from ssdtr.formula.syntax import Node, parse_sides
from ssdtr.formula.uses import ELAPSED


def spell_out_censored(text: str, survival: Survival | float | None) -> str:
    """Write each ``Surv(time, event)`` of a formula as plain terms: the time up to the horizon, and the event."""
    horizon = survival.horizon if isinstance(survival, Survival) else survival
    left, right = parse_sides(text)
    # As parsed, the formula spells each call as its node does, whatever spaces it was written with.
    text = right.text if left is None and _censored(right) else text
    for node in _censored(right):
        if (parts := time_and_event(node)) is None:
            raise FormulaError(f"imputation: {node.text} must be Surv(time, event).")
        wrapped = zip((ELAPSED, "I"), parts, strict=True)
        time, event = (part.text if part.kind == "column" else f"{call}({part.text})" for call, part in wrapped)
        if isinstance(survival, Survival) and survival.cause is not None and event == parts[1].text:
            event = f"C({event})"
        times = time if horizon is None else f"(pmin({time}, {horizon!r}) + I({time} < {horizon!r}))"
        text = text.replace(node.text, f"({times} * {event})")
    return text


def _censored(node: Node) -> list[Node]:
    if node.kind == "call":
        return [node] if node.value == "Surv" else []
    return [call for argument in node.args for call in _censored(argument)]
