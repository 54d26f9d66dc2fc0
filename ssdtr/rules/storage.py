"""The versioned JSON in which fits and trees are saved. docs/files.md describes the format."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Callable, Mapping
from dataclasses import asdict, is_dataclass
from pathlib import Path
from types import UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

from ssdtr import __version__
from ssdtr.cohort.blanks import Fills
from ssdtr.cohort.decision import Decision
from ssdtr.cohort.stage_spec import parse_condition
from ssdtr.errors import FileError
from ssdtr.formula.design import Design
from ssdtr.formula.respelling import migrate_cut, migrate_negation
from ssdtr.formula.syntax import Node
from ssdtr.output import write_whole
from ssdtr.rules.gaps import Gap

T = TypeVar("T")

# The newest version of each format.
VERSIONS = {"fit": 3, "tree": 2}
_JSON: dict[Any, Any] = {kind: kind for kind in (str, int, bool, dict, list, tuple)} | {float: int | float}


def checksum(content: Any) -> str:
    """Hash the content, not the layout: line endings and indentation may change on the way."""
    return hashlib.sha256(json.dumps(content, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def write_document(kind: str, content: dict[str, Any], path: str | os.PathLike[str]) -> None:
    head = {"format": f"ssdtr-{kind}", "version": VERSIONS[kind], "ssdtr": __version__, "sha256": checksum(content)}
    write_whole(path, json.dumps({**head, kind: content}, indent=1, allow_nan=False) + "\n")


def read_document(path: str | os.PathLike[str], readers: Mapping[str, Callable[[Any], T]]) -> T:
    """Check a saved fit or tree, and give its content to the reader for that kind."""
    if not isinstance(path, str | os.PathLike):
        raise FileError(f"load takes the path of a saved fit, not {type(path).__name__}.")
    name = os.fspath(path)
    try:
        document = json.loads(Path(path).expanduser().read_bytes())
    except OSError as error:
        raise FileError(f"Cannot read {name}: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise FileError(
            f"{name} is not whole JSON, so it is cut off or is no saved fit ({error}). Copy it again."
        ) from None
    form = document.get("format") if isinstance(document, dict) else None
    kind = next((kind for kind in readers if form == f"ssdtr-{kind}"), None)
    if kind is None:
        raise FileError(f"{name} is not a fit that ssdtr saved, nor a tree.")
    version, newest = document.get("version"), VERSIONS[kind]
    if type(version) is int and version > newest:
        raise FileError(
            f"{name} has format version {version}, from a newer ssdtr; this one reads {newest}. Upgrade ssdtr."
        )
    if type(version) is not int or version < 1 or document.get("sha256") != checksum(document.get(kind)):
        raise FileError(
            f"{name} was edited or damaged after it was saved: it does not match its checksum. Save it again."
        )
    try:
        if version <= {"fit": 2, "tree": 1}[kind]:
            document[kind] = migrate_cut(document[kind])
        for stage in document[kind]["stages"] if (kind, version) == ("fit", 1) else ():
            migrate_negation(stage)
        return readers[kind](document[kind])
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise FileError(
            f"{name} was edited, and is no longer a valid {kind} ({type(error).__name__}: {error})."
        ) from None


def decision_json(decision: Decision) -> dict[str, Any]:
    """Return all of a decision but its Q function."""
    return {
        "treatment": decision.treatment,
        "arms": list(decision.arms),
        "treatment_is_numeric": decision.numeric,
        "eligible": None if decision.eligible is None else decision.eligible.text,
        "condition_labels": {name: list(labels) for name, labels in decision.labels.items()},
        "available": [node and node.text for node in decision.available],
        "blanks": asdict(decision.fills),
        "column_labels": decision.column_labels,
    }


def read_decision(saved: dict[str, Any], design: Design) -> Decision:
    eligible = None if saved["eligible"] is None else parse_condition(saved["eligible"])
    labels = {name: tuple(known) for name, known in saved["condition_labels"].items()}
    available = tuple(text and parse_condition(text) for text in saved.get("available", ()))
    arms, numeric, fills = tuple(saved["arms"]), saved["treatment_is_numeric"], Fills(**saved.get("blanks", {}))
    if len(arms) < 2 or len(available) not in (0, len(arms)):
        raise ValueError("its arms do not fit")
    named = dict(saved.get("column_labels", {}))
    return Decision(saved["treatment"], arms, numeric, design, eligible, labels, available, fills, named)


def read_gaps(saved: dict[str, Any], decision: Decision) -> tuple[Gap, ...]:
    gaps = tuple(Gap(**gap) for gap in saved.get("gaps", ()))
    if any(
        gap.arm not in range(len(decision.arms)) or (gap.relation != "is" and isinstance(gap.value, str))
        for gap in gaps
    ):
        raise ValueError("its gaps do not fit its arms")
    return gaps


def check_types(value: Any, hint: Any, name: str = "it") -> None:
    """Hold what was read to its annotations. Whoever edits a file can renew its checksum."""
    kind, parts = get_origin(hint) or hint, get_args(hint)
    if kind in (Union, UnionType):
        kinds = [part for part in parts if isinstance(value, _JSON.get(part, get_origin(part) or part))]
        return check_types(value, (kinds or parts)[0], name)
    if kind is Literal and value in parts:
        return
    if kind is Literal or (kind in _JSON and not isinstance(value, _JSON[kind])):
        raise TypeError(f"{name} is {value!r}")
    if kind is dict or kind is list or (kind is tuple and parts[-1] is ...):
        for entry in value.values() if kind is dict else value:
            check_types(entry, parts[kind is dict], name)
    elif is_dataclass(value) and not isinstance(value, Design | Node):
        for field, field_hint in get_type_hints(type(value)).items():
            check_types(getattr(value, field), field_hint, field)


def checked_array(saved: Any, *shape: int) -> np.ndarray:
    array = np.array(saved, dtype=float)
    if array.shape != shape or not np.isfinite(array).all():
        raise ValueError("its numbers do not fit its formulas")
    return array
