"""One stage's tree, as it is applied and saved."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ssdtr.cohort.decision import Decision
from ssdtr.display.names import names_of
from ssdtr.equations.arrays import best_arm, pick
from ssdtr.errors import listing
from ssdtr.formula.columns import Label, is_blank, take
from ssdtr.formula.design import Design
from ssdtr.formula.terms import parse_formula
from ssdtr.rules.allocation import Allocation
from ssdtr.rules.new_patients import NewPatients
from ssdtr.rules.rule import LearnedRule
from ssdtr.rules.storage import checked_array, read_decision, read_gaps
from ssdtr.rules.tree.nodes import Branch, Question, columns_of, follows, leaf_arms, leaf_numbers, leaves, path_words


def first_available(wanted: np.ndarray, available: np.ndarray, fallback: Sequence[int]) -> np.ndarray:
    """Give those who cannot have the arm that is wanted the first of `fallback` that they can have."""
    merit = -np.argsort(fallback).reshape(-1, *[1] * (available.ndim - 1)) + np.zeros(available.shape)
    return np.where(pick(available, wanted), wanted, best_arm(merit, available))


@dataclass(frozen=True)
class StageTree(LearnedRule):
    """`fallback` is that of `TreeRule`, and the `allocation`'s groups are the leaves."""

    root: Branch | int
    fallback: tuple[int, ...]
    allocation: Allocation

    @property
    def columns(self) -> list[str]:
        return [*columns_of(self.root), *self.decision.availability_columns]

    @property
    def levels(self) -> list[tuple[str | None, tuple[Label, ...]]]:
        asked = [question for path, _ in leaves(self.root) for question, _ in path if question.is_on_labels]
        return [(question.column, question.first + question.second) for question in asked]

    @property
    def leaf_words(self) -> list[str]:
        """Who is in each leaf."""
        return [", ".join(path_words(path, names_of(self.decision))) or "everyone" for path, _ in leaves(self.root)]

    def advise(self, patients: NewPatients, critical: float) -> pd.DataFrame:
        columns, paths = patients.columns(columns_of(self.root)), [path for path, _ in leaves(self.root)]
        for before, question in dict.fromkeys((path[:at], path[at][0]) for path in paths for at in range(len(path))):
            values, reached = columns[question.column], follows(before, columns)
            if question.blank is None:
                patients.leave_out(reached & is_blank(values), f"column {question.column!r} is blank")
            reason = f"column {question.column!r} is none of {listing(question.first + question.second)}"
            patients.leave_out(reached & question.unknown(values) & ~is_blank(values), reason)
        columns, size = take(columns, patients.served), patients.n_served
        wanted = np.broadcast_to(leaf_arms(self.root, columns), size)
        arms = first_available(wanted, patients.available[:, patients.served], self.fallback)
        closed = np.array([f"; {arm} is not available" for arm in self.decision.arms], dtype=object)
        reasons = np.array(self.leaf_words, dtype=object)[np.broadcast_to(leaf_numbers(self.root, columns), size)]
        reasons = np.where(arms == wanted, reasons, reasons + closed[wanted])
        return pd.DataFrame({"treatment": patients.arms()[arms], "reason": reasons})

    def to_json(self) -> dict[str, Any]:
        allocation = self.allocation
        shares = {"recommended": allocation.recommended, "given": allocation.given, "leaves": allocation.groups}
        return {
            **super().to_json(),
            "root": _node_json(self.root, self.decision),
            "fallback": [self.decision.arms[arm] for arm in self.fallback],
            "shares": {**{name: share.tolist() for name, share in shares.items()}, "changed": allocation.changed},
        }

    @classmethod
    def from_json(cls, saved: dict[str, Any], number: int) -> StageTree:
        # A tree needs no Q function, so none is saved.
        decision, shares = read_decision(saved, Design.learn(parse_formula("~ 1"), {})), saved["shares"]
        root = _node(saved["root"], decision)
        recommended, given = (checked_array(shares[name], len(decision.arms)) for name in ("recommended", "given"))
        by_leaf = checked_array(shares["leaves"], len(list(leaves(root))))
        allocation = Allocation(recommended, given, shares["changed"], by_leaf)
        fallback = tuple(map(decision.arms.index, saved["fallback"]))
        return cls(number, decision, root, fallback, allocation, gaps=read_gaps(saved, decision))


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


def _node(saved: dict[str, Any], decision: Decision) -> Branch | int:
    if "arm" in saved:
        return decision.arms.index(saved["arm"])
    threshold = None if saved["threshold"] is None else float(saved["threshold"])
    first, second = map(tuple, saved["labels"])
    question = Question(saved["column"], threshold, first, second, saved["blank"])
    return Branch(question, _node(saved["first"], decision), _node(saved["second"], decision))
