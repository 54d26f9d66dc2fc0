"""A simple rule: a tree of one or two questions for each stage."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ssdtr.cohort.blanks import Fills
from ssdtr.cohort.cohort import Cohort
from ssdtr.display.names import names_of
from ssdtr.display.wording import (
    Heading,
    Prose,
    arm_name,
    availability_words,
    decimals_for,
    percent,
    stage_heading,
    with_interval,
)
from ssdtr.errors import InputError, NeedsDataError, listing
from ssdtr.evaluation.comparison import DEFAULT_FOLDS, Comparison
from ssdtr.fitting.analysis import Analysis
from ssdtr.fitting.further_columns import is_in_blocks
from ssdtr.formula.columns import is_blank, match_labels, take
from ssdtr.parallel import one_blas_thread
from ssdtr.readers.table import Kind
from ssdtr.record.record import pick_stage
from ssdtr.record.wording import outcome_name
from ssdtr.rules.allocation import allocate, allocation_words
from ssdtr.rules.given import GivenRegime
from ssdtr.rules.new_patients import NewPatients
from ssdtr.rules.tree.growing import TreeGrower, TreeRule, check_known, first_available
from ssdtr.rules.tree.nodes import Branch, columns_of, follows, leaf_arms, leaf_numbers, leaves, path_words
from ssdtr.rules.tree.plot import plot_trees
from ssdtr.rules.tree.storage import StageTree, write_tree

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ssdtr.display.tables import TextTable


@dataclass(frozen=True)
class _Origin:
    """The patients that a tree was grown on, how it was grown, and their fit's `compare`."""

    cohort: Cohort
    grower: TreeGrower
    compare: Callable[..., Comparison]


class Tree(Prose):
    """A tree for each stage, from `fit.tree()` or `load`. It serves as a regime in `value` and `compare`.

    Printing it gives the leaves, and the tree's cross-validated value beside the linear rule's.

    Attributes
    ----------
    table : DataFrame
        A row for each leaf: its `stage`, who its `patients` are, their `treatment`, and their `share`
        of those who face the decision.
    n_stages : int
    """

    description = "tree"

    def __init__(self, stages: Sequence[StageTree], kinds: dict[str, Kind], origin: _Origin | None = None) -> None:
        self._stages, self._kinds, self._origin, self.n_stages = stages, kinds, origin, len(stages)
        rows = [
            (stage.number, ", ".join(path_words(path, names)) or "everyone", stage.decision.arms[arm], share)
            for stage, names in ((stage, names_of(stage.decision)) for stage in stages)
            for (path, arm), share in zip(leaves(stage.root), stage.allocation.groups, strict=True)
        ]
        table = pd.DataFrame(rows, columns=["stage", "patients", "treatment", "share"], dtype=object)
        self.table = table.astype({"stage": int, "share": float})

    @cached_property
    def comparison(self) -> Comparison:
        """The cross-validated values of the `tree`, of the linear rule (`learned`) and of the care given."""
        if self._origin is None:
            raise NeedsDataError(
                "A loaded tree holds no patients to judge it on. Pass it to a fit, as in fit.compare({'tree': tree})."
            )
        return self._origin.compare({"tree": self}, reference="tree", cv=DEFAULT_FOLDS)

    def recommend(self, new: Any, stage: int | None = None) -> pd.DataFrame:
        """Return the tree's treatment for each patient.

        Parameters
        ----------
        new : DataFrame
            Patients, with the columns that the stage's tree asks about.
        stage : int
            From 1; optional if there is only one.

        Returns
        -------
        DataFrame
            On the index of `new`: the `treatment`, and as the `reason`, the answers that lead to it. Blank for
            the ineligible, and with a warning for patients who cannot answer a question on their path.
        """
        tree = pick_stage(self._stages, stage)
        patients = NewPatients(new, tree.number, tree.decision, self._kinds)
        columns, paths = patients.columns(columns_of(tree.root)), [path for path, _ in leaves(tree.root)]
        for asked in dict.fromkeys((path[:at], question) for path in paths for at, (question, _) in enumerate(path)):
            before, question = asked
            values, reached = columns[question.column], follows(before, columns)
            if question.blank is None:
                patients.leave_out(reached & is_blank(values), f"column {question.column!r} is blank")
            reason = f"column {question.column!r} is none of {listing(question.first + question.second)}"
            patients.leave_out(reached & question.unknown(values) & ~is_blank(values), reason)
        columns, size = take(columns, patients.served), int(patients.served.sum())
        wanted = np.broadcast_to(leaf_arms(tree.root, columns), size)
        arms = first_available(wanted, patients.available[:, patients.served], tree.fallback)
        words = self.table["patients"][self.table["stage"] == tree.number].to_numpy()
        closed = np.array([f"; {arm} is not available" for arm in tree.decision.arms], dtype=object)
        reasons = words[np.broadcast_to(leaf_numbers(tree.root, columns), size)]
        reasons = np.where(arms == wanted, reasons, reasons + closed[wanted])
        return patients.spread(pd.DataFrame({"treatment": patients.arms()[arms], "reason": reasons}))

    def plot(self, stage: int | None = None, *, ax: Axes | None = None) -> Axes:
        """Draw one stage's tree, or all, on `ax` or on new axes, and return the axes."""
        return plot_trees(self._stages if stage is None else [pick_stage(self._stages, stage)], self.n_stages, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the tree to `path` as versioned JSON, for `load` and ``ssdtr recommend``."""
        write_tree(self._stages, self._kinds, path)

    def _parts(self) -> list[str | TextTable]:
        return [*self._rule_parts(), *(self._value_parts() if self._origin else ())]

    def _rule_parts(self) -> list[str | TextTable]:
        from ssdtr.display.tables import TextTable

        parts: list[str | TextTable] = []
        for stage in self._stages:
            own = self.table[self.table["stage"] == stage.number]
            arms = [arm_name(stage.decision, arm) for _, arm in leaves(stage.root)]
            cells = [[arm, percent(share)] for arm, share in zip(arms, own["share"], strict=True)]
            parts.append(Heading(stage_heading(stage.decision, stage.number, self.n_stages)))
            parts.append(TextTable("", list(own["patients"]), cells, ["Give", "Patients"]))
            if stage.decision.available:
                order = ", ".join(arm_name(stage.decision, arm) for arm in stage.fallback)
                instead = f"If a patient cannot have their leaf's arm, give the first available of {order}."
                parts.append(f"{availability_words(stage.decision)} {instead}")
            parts.append(allocation_words(stage.decision, stage.allocation))
        return parts

    def _value_parts(self) -> list[str | TextTable]:
        from ssdtr.display.tables import TextTable

        comparison, cells = self.comparison, []
        names = {"tree": "The tree", "learned": "The linear rule", "observed": "The care given"}
        decimals = decimals_for(comparison.table["se"].min())
        for name in names:
            rows = comparison.table.loc[name], comparison.difference("tree", name)
            value, gap = (row[["estimate", "lower", "upper"]] for row in rows)
            cells.append([with_interval(value, decimals), "" if name == "tree" else with_interval(gap, decimals)])
        return [
            Heading(f"Cross-validated {outcome_name(comparison._record)}"),
            TextTable("", list(names.values()), cells, ["Value (95% interval)", "The tree minus it"]),
            "Each patient is judged by a tree, and by a linear rule, that were learned without their fold.",
        ]

    def _as_regime(self, cohort: Cohort, outcomes_known: bool) -> GivenRegime:
        decisions = [stage.decision for stage in cohort.designs.stages]
        own, theirs = ([d.treatment for d in found] for found in ([s.decision for s in self._stages], decisions))
        if own != theirs:
            raise InputError(
                f"The tree chooses {listing(own, 20)}, but this fit's treatments are {listing(theirs, 20)}."
            )
        if not outcomes_known:
            raise InputError(_NOT_FOR_REFIT)
        rules = []
        for at, (stage, decision) in enumerate(zip(self._stages, decisions, strict=True)):
            check_known(cohort, at, columns_of(stage.root))
            arms = match_labels(stage.decision.arms, decision.arms)
            if lacking := [stage.decision.arms[arm] for _, arm in leaves(stage.root) if arms[arm] < 0]:
                raise InputError(f"Stage {at + 1}: the tree gives {listing(lacking)}, which is no arm of this fit.")
            extra = {name: self._kinds[name] for name in columns_of(stage.root) if not is_in_blocks(cohort, name)}
            fallback = dict.fromkeys(
                [*(arms[arm] for arm in stage.fallback if arms[arm] >= 0), *range(len(decision.arms))]
            )
            rules.append(TreeRule(at, _renumbered(stage.root, arms), tuple(fallback), extra))
        if self._origin is not None and self._origin.cohort is cohort:
            return GivenRegime([*rules], "tree", list(self._origin.grower.extra), self._origin.grower.in_a_fold)
        return GivenRegime([*rules], "tree, taken as given", [name for rule in rules for name in rule.extra])


def hiding_small_counts(tree: Tree, n_facing: Sequence[int], min_count: int) -> Tree:
    """Return the tree for a report, without the shares that would show fewer than `min_count` patients."""
    pairs = zip(tree._stages, n_facing, strict=False)
    stages = [replace(stage, allocation=stage.allocation.hiding(n, min_count)) for stage, n in pairs]
    return Tree(stages, tree._kinds, tree._origin)


def depth_searched(tree: Tree) -> int | None:
    """A loaded tree does not know it."""
    return tree._origin.grower.depth if tree._origin else None


_NOT_FOR_REFIT = 'method="refit" is the paper\'s estimator, which has no trees. Use method="augmented".'


def _renumbered(node: Branch | int, arms: Sequence[int]) -> Branch | int:
    if isinstance(node, Branch):
        return replace(node, first=_renumbered(node.first, arms), second=_renumbered(node.second, arms))
    return arms[node]


def grow_tree(
    analysis: Analysis, compare: Callable[..., Comparison], depth: int, features: Any, min_share: float
) -> Tree:
    if analysis.method == "refit":
        raise InputError(_NOT_FOR_REFIT)
    cohort = analysis.cohort
    grower = TreeGrower.plan(cohort, depth, features, min_share)
    sample, stages, kinds = grower.sample_of(analysis), [], {}
    with one_blas_thread():
        for at, (rule, learned) in enumerate(zip(grower.grow(analysis, sample), cohort.designs.stages, strict=True)):
            # A tree has its own branches for blanks, so none is filled in.
            read = {*columns_of(rule.root), *learned.decision.condition_columns, learned.decision.treatment}
            named = {name: text for name, text in cohort.spec.column_labels.items() if name in read}
            decision = replace(learned.decision, fills=Fills(), column_labels=named)
            allocation = allocate(sample, at, len(decision.arms), rule, rule.leaf, len(list(leaves(rule.root))))
            stages.append(StageTree(at + 1, decision, rule.root, rule.fallback, allocation))
            for name in (*columns_of(rule.root), *decision.condition_columns):
                kinds[name] = grower.extra.get(name) or cohort.designs.inclusion.kinds[name]
    return Tree(stages, kinds, _Origin(cohort, grower, compare))
