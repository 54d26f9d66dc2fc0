"""A tree as versioned JSON. docs/files.md describes the format."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ssdtr.cohort.decision import Decision
from ssdtr.formula.design import Design
from ssdtr.formula.terms import parse_formula
from ssdtr.readers.table import Kind
from ssdtr.record.storage import checked_array, decision_json, read_decision, write_document
from ssdtr.rules.allocation import Allocation
from ssdtr.rules.tree.nodes import Branch, Question, columns_of, leaves


@dataclass(frozen=True)
class StageTree:
    """`fallback` is that of `TreeRule`, and the `allocation`'s groups are the leaves."""

    number: int
    decision: Decision
    root: Branch | int
    fallback: tuple[int, ...]
    allocation: Allocation


def write_tree(stages: Sequence[StageTree], kinds: dict[str, Kind], path: str | os.PathLike[str]) -> None:
    write_document("tree", {"columns": kinds, "stages": [_stage_json(stage) for stage in stages]}, path)


def _stage_json(stage: StageTree) -> dict[str, Any]:
    allocation = stage.allocation
    shares = {"recommended": allocation.recommended, "given": allocation.given, "leaves": allocation.groups}
    return {
        **decision_json(stage.decision),
        "root": _node_json(stage.root, stage.decision),
        "fallback": [stage.decision.arms[arm] for arm in stage.fallback],
        "shares": {**{name: own.tolist() for name, own in shares.items()}, "changed": allocation.changed},
    }


def _node_json(node: Branch | int, decision: Decision) -> dict[str, Any]:
    if not isinstance(node, Branch):
        return {"arm": decision.arms[node]}
    question = node.question
    return {
        "column": question.column,
        "threshold": question.threshold,
        "labels": [list(question.first), list(question.second)],
        "blank": question.blank,
        "first": _node_json(node.first, decision),
        "second": _node_json(node.second, decision),
    }


def read_tree(tree: dict[str, Any]) -> tuple[list[StageTree], dict[str, Kind]]:
    # A tree needs no Q function, so none is saved.
    no_terms, stages = Design.learn(parse_formula("~ 1"), {}), []
    for number, saved in enumerate(tree["stages"], 1):
        decision, shares = read_decision(saved, no_terms), saved["shares"]
        root = _node(saved["root"], decision)
        recommended, given = (checked_array(shares[name], len(decision.arms)) for name in ("recommended", "given"))
        by_leaf = checked_array(shares["leaves"], len(list(leaves(root))))
        if not set(columns_of(root)) <= set(tree["columns"]):
            raise ValueError("it asks about a column that it does not list")
        allocation = Allocation(recommended, given, shares["changed"], by_leaf)
        stages.append(StageTree(number, decision, root, tuple(map(decision.arms.index, saved["fallback"])), allocation))
    return stages, tree["columns"]


def _node(saved: dict[str, Any], decision: Decision) -> Branch | int:
    if "arm" in saved:
        return decision.arms.index(saved["arm"])
    threshold = None if saved["threshold"] is None else float(saved["threshold"])
    first, second = map(tuple, saved["labels"])
    question = Question(saved["column"], threshold, first, second, saved["blank"])
    return Branch(question, _node(saved["first"], decision), _node(saved["second"], decision))
