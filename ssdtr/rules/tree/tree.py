"""A simple rule: a tree of one or two questions for each stage."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from ssdtr.cohort.blanks import Fills
from ssdtr.cohort.cohort import Cohort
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
from ssdtr.fitting.analysis import Analysis
from ssdtr.fitting.further_columns import is_in_blocks
from ssdtr.formula.columns import match_labels
from ssdtr.parallel import one_blas_thread
from ssdtr.readers.table import Kind
from ssdtr.rules.allocation import allocate, allocation_words
from ssdtr.rules.gaps import find_gaps, gap_words, model_columns
from ssdtr.rules.given import GivenRegime, with_columns
from ssdtr.rules.rule import pick_stage
from ssdtr.rules.storage import check_types, write_document
from ssdtr.rules.tree.growing import TreeGrower, TreeRule, block_column, check_known
from ssdtr.rules.tree.nodes import Branch, columns_of, leaves
from ssdtr.rules.tree.plot import plot_trees
from ssdtr.rules.tree.stage import StageTree

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ssdtr.display.tables import TextTable


@dataclass(frozen=True)
class _Origin:
    """The patients that a tree was grown on, how it was grown, and their fit's cross-validated `compare`."""

    cohort: Cohort
    grower: TreeGrower
    compare: Callable[..., Any]
    outcome: str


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
            (stage.number, words, stage.decision.arms[arm], share)
            for stage in stages
            for (_, arm), words, share in zip(
                leaves(stage.root), stage.leaf_words, stage.allocation.groups, strict=True
            )
        ]
        table = pd.DataFrame(rows, columns=["stage", "patients", "treatment", "share"], dtype=object)
        self.table = table.astype({"stage": int, "share": float})

    @cached_property
    def comparison(self) -> Any:
        """A `Comparison` of the `tree`, the linear rule (`learned`) and the care given, cross-validated."""
        if self._origin is None:
            raise NeedsDataError(
                "A loaded tree holds no patients to judge it on. Pass it to a fit, as in fit.compare({'tree': tree})."
            )
        return self._origin.compare({"tree": self}, reference="tree")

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
        return pick_stage(self._stages, stage).recommend(new, self._kinds)

    def plot(self, stage: int | None = None, *, ax: Axes | None = None) -> Axes:
        """Draw one stage's tree, or all, on `ax` or on new axes, and return the axes."""
        return plot_trees(self._stages if stage is None else [pick_stage(self._stages, stage)], self.n_stages, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the tree to `path` as versioned JSON, for `load` and ``ssdtr recommend``."""
        write_document("tree", {"columns": self._kinds, "stages": [stage.to_json() for stage in self._stages]}, path)

    def _parts(self) -> list[str | TextTable]:
        return [*self._rule_parts(), *(self._value_parts(self._origin.outcome) if self._origin else ())]

    def _rule_parts(self) -> list[str | TextTable]:
        from ssdtr.display.tables import TextTable

        parts: list[str | TextTable] = []
        for stage in self._stages:
            arms = [arm_name(stage.decision, arm) for _, arm in leaves(stage.root)]
            cells = [[arm, percent(share)] for arm, share in zip(arms, stage.allocation.groups, strict=True)]
            parts.append(Heading(stage_heading(stage.decision, stage.number, self.n_stages)))
            parts.append(TextTable("", stage.leaf_words, cells, ["Give", "Patients"]))
            if stage.decision.available:
                order = ", ".join(arm_name(stage.decision, arm) for arm in stage.fallback)
                instead = f"If a patient cannot have their leaf's arm, give the first available of {order}."
                parts.append(f"{availability_words(stage.decision)} {instead}")
            parts += [allocation_words(stage.decision, stage.allocation), *gap_words(stage.decision, stage.gaps)]
        return parts

    def _value_parts(self, outcome: str) -> list[str | TextTable]:
        from ssdtr.display.tables import TextTable

        comparison, cells = self.comparison, []
        names = {"tree": "The tree", "learned": "The linear rule", "observed": "The care given"}
        decimals = decimals_for(comparison.table["se"].min())
        for name in names:
            rows = comparison.table.loc[name], comparison.difference("tree", name)
            value, gap = (row[["estimate", "lower", "upper"]] for row in rows)
            cells.append([with_interval(value, decimals), "" if name == "tree" else with_interval(gap, decimals)])
        return [
            Heading(f"Cross-validated {outcome}"),
            TextTable("", list(names.values()), cells, ["Value (95% interval)", "The tree minus it"]),
            "Each patient is judged by a tree, and by a linear rule, that were learned without their fold.",
        ]

    def _as_regime(self, cohort: Cohort, outcomes_known: bool) -> GivenRegime:
        decisions = [stage.decision for stage in cohort.designs.stages]
        chosen, treatments = [s.decision.treatment for s in self._stages], [d.treatment for d in decisions]
        if chosen != treatments:
            raise InputError(
                f"The tree chooses {listing(chosen, 20)}, but this fit's treatments are {listing(treatments, 20)}."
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
            return GivenRegime([*rules], "tree", list(self._origin.grower.extra), self._origin.grower.learning(True))
        return GivenRegime([*rules], "tree, taken as given", [name for rule in rules for name in rule.extra])


def read_tree(saved: dict[str, Any]) -> Tree:
    stages = [StageTree.from_json(stage, number) for number, stage in enumerate(saved["stages"], 1)]
    if not all(name in saved["columns"] for stage in stages for name in columns_of(stage.root)):
        raise ValueError("it asks about a column that it does not list")
    check_types(stages, list[StageTree])
    if not stages or any(len(stage.fallback) != len(stage.decision.arms) for stage in stages):
        raise ValueError("it has no stages, or a fallback that does not list the arms")
    return Tree(stages, saved["columns"])


def tree_stages(tree: Tree) -> tuple[Sequence[StageTree], dict[str, Kind]]:
    """Return each stage's rule and the kinds of their columns. It is no part of the public interface."""
    return tree._stages, tree._kinds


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
    analysis: Analysis, compare: Callable[..., Any], outcome: str, depth: int, features: Any, min_share: float
) -> Tree:
    if analysis.method == "refit":
        raise InputError(_NOT_FOR_REFIT)
    cohort = analysis.cohort
    grower = TreeGrower.plan(analysis, depth, features, min_share)
    sample, stages, kinds = with_columns(analysis.sample, list(grower.extra)), [], {}
    with one_blas_thread():
        for at, (rule, learned) in enumerate(
            zip(grower.learning(False)(analysis, sample), cohort.designs.stages, strict=True)
        ):
            # A tree has its own branches for blanks, so none is filled in.
            searched = {
                **model_columns(cohort, at),
                **{name: grower.labeled[at][name] for name in columns_of(rule.root)},
            }
            gaps = find_gaps(cohort, at, rule, [sample], searched, partial(block_column, extra=grower.extra))
            read = [*columns_of(rule.root), *learned.decision.condition_columns, *(gap.column for gap in gaps)]
            named = {
                name: text
                for name, text in cohort.spec.column_labels.items()
                if name in (*read, learned.decision.treatment)
            }
            decision = replace(learned.decision, fills=Fills(), column_labels=named)
            allocation = allocate(sample, at, len(decision.arms), rule, rule.leaf, len(list(leaves(rule.root))))
            stages.append(StageTree(at + 1, decision, rule.root, rule.fallback, allocation, gaps=gaps))
            for name in read:
                kinds[name] = grower.extra.get(name) or cohort.designs.inclusion.kinds[name]
    return Tree(stages, kinds, _Origin(cohort, grower, compare, outcome))
