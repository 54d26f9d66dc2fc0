"""A fit as JSON. docs/files.md describes the format."""

from __future__ import annotations

import os
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from ssdtr.record.record import FitInfo, Record, StageRecord
from ssdtr.rules.linear import StageRule
from ssdtr.rules.storage import check_types, checked_array, write_document

# These are null if the supervised fit had no solution.
_SUPERVISED = ("supervised_params", "supervised_bse")
# A stage of an older version lacks some of these, and gets their defaults.
_PLAIN = [field.name for field in fields(StageRecord) if field.name not in ("rule", *_SUPERVISED)]


def write_record(record: Record, path: str | os.PathLike[str]) -> None:
    fit = {"facts": asdict(record.facts), "columns": record.kinds, "stages": [_stage_json(s) for s in record.stages]}
    write_document("fit", fit, path)


def _stage_json(stage: StageRecord) -> dict[str, Any]:
    supervised = {key: getattr(stage, key) for key in _SUPERVISED}
    return {
        **stage.rule.to_json(),
        **{key: getattr(stage, key) for key in _PLAIN},
        **{key: None if np.isnan(numbers).any() else numbers.tolist() for key, numbers in supervised.items()},
    }


def read_record(fit: dict[str, Any]) -> Record:
    facts, stages = FitInfo(**fit["facts"]), []
    width = sum(len(saved["design"]["columns"]) for saved in fit["stages"])
    for number, saved in enumerate(fit["stages"], 1):
        rule = StageRule.from_json(saved, number, 1 if facts.higher_is_better else -1, width)
        size, entries = len(rule.params), {key: saved[key] for key in _PLAIN if key in saved}
        for key in _SUPERVISED:
            entries[key] = np.full(size, np.nan) if saved[key] is None else checked_array(saved[key], size)
        stages.append(StageRecord(rule, **entries))
    if not stages:
        raise ValueError("it has no stages")
    record = Record(facts, tuple(stages), fit["columns"])
    check_types(record, Record)
    if not all(name in record.kinds for stage in stages for name in stage.rule.columns):
        raise ValueError("it reads a column that it does not list")
    return record
