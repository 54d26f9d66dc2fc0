"""How a stage's treatment was assigned: which arms each patient could get, and any known probabilities."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ssdtr.cohort.stage_spec import StageSpec, parse_condition
from ssdtr.errors import InputError, is_real, listing
from ssdtr.formula.columns import Columns, Label, match_labels, plain_label
from ssdtr.formula.functions import numbers
from ssdtr.formula.syntax import Node, column_node

# A column with the probability of the arm received, or an entry for each arm.
# An entry is a number, a column, or None for what the others leave.
Known = str | list[float | str | None]

TOLERANCE = 2e-3


def stated_by_arm(entries: Sequence[float | str | None], rows: Columns, size: int) -> np.ndarray:
    """Return the probabilities as they were given, (arms, patients)."""
    given = [numbers(rows[entry]) if isinstance(entry, str) else entry for entry in entries]
    rest = 1 - sum(entry for entry in given if entry is not None)
    return np.array([np.broadcast_to(rest if entry is None else entry, size) for entry in given])


def read_known(spec: StageSpec, arms: tuple[Label, ...], place: str) -> Known:
    given = spec.probability
    if isinstance(given, str):
        return given
    if not isinstance(given, Mapping):
        chance = _chance(given, place)
        # Where some arms are closed, the rest share the probability.
        sharing = range(2, len(arms) + 1) if spec.available else [len(arms)]
        if any(abs(chance * count - 1) < TOLERANCE for count in sharing):
            return [1 / len(arms)] * len(arms)
        if set(arms) not in ({0, 1}, {-1, 1}):
            example = ", ".join(f"{arm!r}: ..." for arm in arms)
            raise InputError(f"{place}: probability={given} does not say whose it is. Write probability={{{example}}}.")
        given = {1: chance}
    entries: list[float | str | None] = [None] * len(arms)
    for label, at in zip(given, _arm_positions("probability", given, arms, place), strict=True):
        entries[at] = given[label] if isinstance(given[label], str) else _chance(given[label], place)
    if entries.count(None) > 1:
        raise InputError(f"{place}: probability may leave out one of the arms {listing(arms, 20)}, but no more.")
    return entries


def _arm_positions(argument: str, labels: Mapping[Any, Any], arms: tuple[Label, ...], place: str) -> list[int]:
    positions = match_labels([plain_label(label) for label in labels], arms)
    for label, at in zip(labels, positions, strict=True):
        if at < 0:
            raise InputError(f"{place}: {argument} names the arm {label!r}, but the arms are {listing(arms, 20)}.")
    return positions


def _chance(value: Any, place: str) -> float:
    if not is_real(value) or not 0 < value < 1:
        shown = repr(value) if np.isscalar(value) else type(value).__name__
        raise InputError(f"{place}: a probability must be a number between 0 and 1, or a column's name, not {shown}.")
    return float(value)


def read_available(
    spec: StageSpec, arms: tuple[Label, ...], known: Known | None, rows: Columns, facing: np.ndarray, place: str
) -> tuple[Node | None, ...]:
    """Return each arm's condition, or nothing if all are open to all. A known probability of 0 closes an arm too."""
    conditions: list[list[str]] = [[] for _ in arms]
    for node, at in zip(spec.available.values(), _arm_positions("available", spec.available, arms, place), strict=True):
        conditions[at].append(node.text)
    if isinstance(known, list) and (stated_by_arm(known, rows, len(facing))[:, facing] < 1e-9).any():
        spelled = [
            column_node(entry).text if isinstance(entry, str) else repr(entry) for entry in known if entry is not None
        ]
        for clauses, entry in zip(conditions, known, strict=True):
            if not isinstance(entry, float):
                clauses.append(
                    f"{' + '.join(spelled)} < 1 - 1e-9" if entry is None else f"{column_node(entry).text} > 1e-9"
                )
    texts = [clauses[0] if len(clauses) == 1 else " & ".join(f"({text})" for text in clauses) for clauses in conditions]
    return tuple(parse_condition(text) if text else None for text in texts) if any(texts) else ()
