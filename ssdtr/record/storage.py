"""A fit as versioned JSON, and what a saved tree shares with it. docs/files.md describes the format."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Callable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ssdtr import __version__
from ssdtr.cohort.blanks import Fills
from ssdtr.cohort.decision import Decision
from ssdtr.cohort.stage_spec import parse_condition
from ssdtr.errors import FileError
from ssdtr.formula.design import Design
from ssdtr.formula.respelling import migrate_negation
from ssdtr.output import write_whole
from ssdtr.record.record import FitInfo, Record, StageRecord
from ssdtr.rules.linear import StageRule

T = TypeVar("T")

# The newest version of each format.
VERSIONS = {"fit": 3, "tree": 2}
# A stage of version 1 lacks these, and gets their defaults.
_SINCE_VERSION_2 = ("binary_outcome", "out_of_range", "units", "flow", "follow_up", "untestable")


def _checksum(content: Any) -> str:
    """Hash the content, not the layout: line endings and indentation may change on the way."""
    return hashlib.sha256(json.dumps(content, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def write_document(kind: str, content: dict[str, Any], path: str | os.PathLike[str]) -> None:
    head = {"format": f"ssdtr-{kind}", "version": VERSIONS[kind], "ssdtr": __version__, "sha256": _checksum(content)}
    write_whole(path, json.dumps({**head, kind: content}, indent=1, allow_nan=False) + "\n")


def write_record(record: Record, path: str | os.PathLike[str]) -> None:
    fit = {"facts": asdict(record.facts), "columns": record.kinds, "stages": [_stage_json(s) for s in record.stages]}
    write_document("fit", fit, path)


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
    named = dict(saved.get("column_labels", {}))
    return Decision(saved["treatment"], arms, numeric, design, eligible, labels, available, fills, named)


def _stage_json(stage: StageRecord) -> dict[str, Any]:
    decision = stage.rule.decision
    return {
        **decision_json(decision),
        "assignment": stage.assignment,
        "n_eligible": stage.n_eligible,
        "uncertain": stage.uncertain,
        "design": decision.q.to_json(),
        "params": stage.rule.params.tolist(),
        "covariance_root": stage.rule.root.tolist(),
        "supervised_params": stage.supervised_params.tolist(),
        "supervised_bse": stage.supervised_bse.tolist(),
        **{key: getattr(stage, key) for key in _SINCE_VERSION_2},
    }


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
    if type(version) is not int or version < 1 or document.get("sha256") != _checksum(document.get(kind)):
        raise FileError(
            f"{name} was edited or damaged after it was saved: it does not match its checksum. Save it again."
        )
    try:
        for stage in document[kind]["stages"] if (kind, version) == ("fit", 1) else ():
            migrate_negation(stage)
        return readers[kind](document[kind])
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise FileError(
            f"{name} was edited, and is no longer a valid {kind} ({type(error).__name__}: {error})."
        ) from None


def read_record(fit: dict[str, Any]) -> Record:
    facts, stages = FitInfo(**fit["facts"]), []
    width = sum(len(saved["design"]["columns"]) for saved in fit["stages"])
    for number, saved in enumerate(fit["stages"], 1):
        design = Design.from_json(saved["design"])
        decision = read_decision(saved, design)
        params, supervised_params, supervised_bse = (
            checked_array(saved[key], len(design.columns)) for key in ("params", "supervised_params", "supervised_bse")
        )
        root = checked_array(saved["covariance_root"], len(design.columns), width)
        rule = StageRule(number, decision, params, root, 1 if facts.higher_is_better else -1)
        facts_of_stage = saved["assignment"], saved["n_eligible"], saved["uncertain"]
        newer = {key: saved[key] for key in _SINCE_VERSION_2 if key in saved}
        stages.append(StageRecord(rule, *facts_of_stage, supervised_params, supervised_bse, **newer))
    if not stages:
        raise ValueError("it has no stages")
    return Record(facts, tuple(stages), fit["columns"])


def checked_array(saved: Any, *shape: int) -> np.ndarray:
    array = np.array(saved, dtype=float)
    if array.shape != shape or not np.isfinite(array).all():
        raise ValueError("its numbers do not fit its formulas")
    return array
