"""Grow a tree for each stage, from the last back, on the arms' doubly robust scores."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ssdtr.cohort.blocks import Rows
from ssdtr.cohort.cohort import Cohort
from ssdtr.equations.arrays import pick
from ssdtr.equations.sample import Sample
from ssdtr.equations.solver import QSolution
from ssdtr.equations.steps import Rule
from ssdtr.equations.value import DEFAULT_TRIM, Evaluation, arm_scores
from ssdtr.errors import DataWarning, InputError, LimitError, is_real, listing, warn
from ssdtr.fitting.analysis import Analysis
from ssdtr.fitting.further_columns import column_names, is_in_blocks, kind_of, read_from_table
from ssdtr.formula.columns import Column, as_coded, is_blank
from ssdtr.formula.functions import numbers
from ssdtr.readers.table import Kind
from ssdtr.rules.allocation import among_facing
from ssdtr.rules.given import with_columns
from ssdtr.rules.rule import Learning
from ssdtr.rules.shrunk.learning import Shrinker
from ssdtr.rules.terms import rule_columns
from ssdtr.rules.tree.nodes import (
    Branch,
    Feature,
    in_columns,
    leaf_numbers,
    learn_features,
    leaves,
)
from ssdtr.rules.tree.search import Bins, best_tree, tabulate
from ssdtr.rules.tree.stage import first_available

# Returns what each arm is worth to a block's rows, (arms, points, patients). Higher is better.
Merit = Callable[[Rows], np.ndarray]

MOST_FEATURES = 50
# Cross-validation grows a hundred trees, and finer cuts than these hardly move their value.
_BINS_IN_A_FOLD = 64
# A question must gain this many standard errors of the mean difference between two arms.
_LEAST_GAIN = 0.1


def block_column(block: Rows, name: str, extra: Mapping[str, Kind], as_labels: bool = False) -> Column:
    """Read a column once for all the trees that a block meets."""

    def read() -> Column:
        column = read_from_table(block.patients, {name: extra[name]})[name] if name in extra else block.columns[name]
        return as_coded(column) if as_labels else column

    return block.recall(("column", name, extra.get(name), as_labels), None, read)


@dataclass(frozen=True, eq=False)
class TreeRule:
    """A stage's tree, as a rule on blocks.

    Attributes
    ----------
    fallback : tuple of int
        All arms, in the order in which they stand in for one that is not available.
    extra : mapping
        The kinds of the columns that must be read from the patients' table.
    """

    stage: int
    root: Branch | int
    fallback: tuple[int, ...]
    extra: Mapping[str, Kind]

    def __call__(self, block: Rows) -> np.ndarray:
        arms = np.atleast_2d(np.take(np.array([arm for _, arm in leaves(self.root)], np.int8), self.leaf(block)))
        available = block.available(self.stage)
        return arms if available.all() else first_available(arms, available, self.fallback)

    def leaf(self, block: Rows) -> np.ndarray:
        def compute() -> np.ndarray:
            asked = {question.column: question.is_on_labels for path, _ in leaves(self.root) for question, _ in path}
            return leaf_numbers(self.root, {name: block_column(block, name, self.extra, asked[name]) for name in asked})

        return block.recall(("leaf", self.stage), self, compute)


@dataclass(frozen=True)
class TreeGrower:
    """How the trees are grown. `labeled` holds, by stage, the labelled patients' features."""

    depth: int
    min_share: float
    labeled: Sequence[Mapping[str, Column]]
    extra: Mapping[str, Kind]
    shrinker: Shrinker | None

    @classmethod
    def plan(cls, analysis: Analysis, depth: Any, features: Any, min_share: Any) -> TreeGrower:
        if isinstance(depth, bool) or depth not in (1, 2):
            raise InputError(f"depth must be 1 or 2, not {depth!r}.")
        if not is_real(min_share) or not 0 <= min_share <= 0.5:
            raise InputError(f"min_share is a leaf's least share of the patients: from 0 to 0.5, not {min_share!r}.")
        cohort, shrinker = analysis.cohort, analysis.learner if isinstance(analysis.learner, Shrinker) else None
        names = _features_by_stage(cohort, features)
        extra = {
            name: kind_of(cohort, name, is_category)
            for asked in names
            for name, is_category in asked.items()
            if not is_in_blocks(cohort, name)
        }
        columns = {**cohort.labeled.columns, **read_from_table(cohort.labeled, extra)}
        _check_recorded(analysis, extra, columns)
        labeled = [
            {name: as_coded(columns[name]) if asked[name] else columns[name] for name in asked} for asked in names
        ]
        return cls(int(depth), min_share, labeled, extra, shrinker)

    def learning(self, in_a_fold: bool) -> Learning:
        return Learning(partial(self._grow, _BINS_IN_A_FOLD if in_a_fold else None))

    def _grow(self, finest: int | None, analysis: Analysis, sample: Sample, solution: QSolution, stage: int) -> Rule:
        """The tree of a shrunk fit is scored by the shrunk effects, and any other by the doubly robust scores."""
        shrunk = self.shrinker and self.shrinker(analysis, sample, solution, stage)
        evaluation = Evaluation(solution, analysis.propensities, "dr", DEFAULT_TRIM)
        merit: Merit = shrunk.merit if shrunk else partial(_doubly_robust, evaluation, stage)
        n_arms = len(analysis.cohort.designs.stages[stage].decision.arms)
        features = learn_features(self._training_values(analysis.cohort, sample, stage), finest, n_arms)
        bins = [feature.bins for feature in features] or [Bins(1, True)]
        rule = TreeRule(stage, 0, _fallback(analysis.cohort, merit, sample, stage), self.extra)
        (n, squares), *tables = sample.total(partial(_tables, merit, rule, features, bins, self.depth))
        least = max(self.min_share * tables[0][0].sum(), 0.5) - 1e-9
        price = _LEAST_GAIN * np.sqrt(n * shrunk.variance if shrunk else squares)
        return replace(rule, root=in_columns(best_tree(bins, tables, self.depth, least, price), features))

    def _training_values(self, cohort: Cohort, sample: Sample, stage: int) -> dict[str, Column]:
        counted = np.concatenate(sample.labeled_total(partial(_counted_places, stage)))
        columns = {name: values[counted] for name, values in self.labeled[stage].items()}
        # A blank outcome is one that was not reviewed, and no answer that a tree could act on.
        return {name: x[~is_blank(x)] if name in cohort.spec.reviewed else x for name, x in columns.items()}


def _doubly_robust(evaluation: Evaluation, stage: int, block: Rows) -> np.ndarray:
    return block.designs.spec.sign * arm_scores(evaluation, block, stage)


def _counted_places(stage: int, block: Rows) -> list[np.ndarray]:
    return [block.patients.start + np.flatnonzero(among_facing(block.head_count, block, stage).sum(axis=0) > 0)]


def _fallback(cohort: Cohort, merit: Merit, sample: Sample, stage: int) -> tuple[int, ...]:
    """Rank the arms by how much better than the other open arms they do, among those who can have them."""
    decision = cohort.designs.stages[stage].decision
    if not decision.available:
        return tuple(range(len(decision.arms)))
    gains, counts = sample.total(partial(_gains_where_open, merit, stage))
    return tuple(np.argsort(-gains / np.maximum(counts, 1), kind="stable").tolist())


def _gains_where_open(merit: Merit, stage: int, block: Rows) -> np.ndarray:
    scores, available = np.broadcast_arrays(merit(block), block.available(stage))
    gains = scores - scores.mean(axis=0, where=available)
    return (among_facing(block.weight, block, stage) * np.stack([gains * available, available])).sum(axis=(2, 3))


def _codes(block: Rows, feature: Feature, extra: Mapping[str, Kind]) -> np.ndarray:
    """Return each row's bin. Each fold has its own cuts, and among sorted numbers they are found far quicker."""
    column = block_column(block, feature.column, extra, not feature.bins.ordered)
    if not feature.bins.ordered:
        return feature.codes(column)
    values, places = block.recall(
        ("sorted", feature.column, extra.get(feature.column)),
        None,
        lambda: np.unique(numbers(column), return_inverse=True),
    )
    ends = np.searchsorted(values, [*feature.cuts, np.inf], side="right")
    return np.repeat(np.arange(len(ends) + 1), np.diff(ends, prepend=0, append=len(values)))[places]


def _tables(
    merit: Merit, rule: TreeRule, features: Sequence[Feature], bins: Sequence[Bins], depth: int, block: Rows
) -> tuple[np.ndarray, ...]:
    """Return the patients' total weight and the sum of their squared contrasts, and then the tables."""
    codes = [_codes(block, feature, rule.extra) for feature in features] or [np.zeros(block.size, dtype=int)]
    scores = block.weight * merit(block)
    if not (available := block.available(rule.stage)).all():
        given = (first_available(np.array(arm), available, rule.fallback) for arm in range(len(scores)))
        scores = np.stack([pick(scores, arms) for arms in given])
    # The information lies in the labelled patients, so only they count towards a leaf's size.
    heads, by_patient = among_facing(block.head_count, block, rule.stage), scores.sum(axis=1)
    totals, counts = np.array([heads.sum(), 2 * by_patient.var(axis=0, ddof=1).sum()]), heads * block.labeled
    if all(code.ndim == 1 for code in codes):
        return totals, *tabulate(bins, codes, by_patient, counts.sum(axis=0), depth)
    codes = [np.broadcast_to(code, counts.shape).ravel() for code in codes]
    return totals, *tabulate(bins, codes, scores.reshape(len(scores), -1), counts.ravel(), depth)


def _check_recorded(analysis: Analysis, extra: Mapping[str, Kind], labeled: Mapping[str, Column]) -> None:
    """A question about a column that only the reviewed have would ask who was reviewed."""
    if extra and analysis.sample.imputed:
        counts = with_columns(analysis.sample, list(extra)).unlabeled_total(partial(_count_known, extra))
        for name, count in zip(extra, counts, strict=True):
            if not count and not is_blank(labeled[name]).all():
                raise InputError(
                    f"features: only reviewed patients have {name!r}. Put it in a Q formula, and list it in reviewed=."
                )


def _count_known(extra: Mapping[str, Kind], block: Rows) -> np.ndarray:
    return np.array([(~is_blank(block_column(block, name, extra))).sum() for name in extra])


def check_known(cohort: Cohort, stage: int, names: Iterable[str]) -> None:
    """Refuse the columns that a stage's tree cannot read."""
    spec, place = cohort.spec, f"Stage {stage + 1}: the tree"
    for name in column_names(cohort, names, place):
        if what := spec.not_yet_known(stage).get(name):
            raise InputError(f"{place} reads {name!r}, {what}, which is not yet known.")
        if left := _modelled_as(cohort, name):
            raise InputError(
                f"{place} reads {name!r}, which is modelled as {left}. Compute what it needs in the table."
            )


def _modelled_as(cohort: Cohort, name: str) -> str | None:
    """Return the left side of which a column is part, unless that is just the column."""
    left = next((stage.q.left for stage in cohort.spec.stages if name in stage.outcome_columns), None)
    return left.text if left and left.kind != "column" else None


def _known_at(cohort: Cohort, stage: int) -> set[str]:
    """Return the columns that the model shows to be known when a stage's treatment is chosen."""
    stages = cohort.spec.stages[: stage + 1]
    read = {name for earlier in stages for name in (*earlier.q.columns, *earlier.history, earlier.outcome) if name}
    return read - set(cohort.spec.not_yet_known(stage))


def _features_by_stage(cohort: Cohort, features: Any) -> list[dict[str, bool]]:
    """Return each stage's features, with whether each is a category."""
    spec, names = cohort.spec, []
    for decision in (stage.decision for stage in cohort.designs.stages):
        modelled = [name for name in decision.q.formula.columns if name not in (decision.treatment, *spec.indicators)]
        default = rule_columns(decision) if decision.tailoring else [*modelled, *decision.availability_columns]
        names.append(column_names(cohort, default, "features"))
    if isinstance(features, Mapping):
        for key, given in features.items():
            if key not in range(1, len(names) + 1):
                raise InputError(f"features has the key {key!r}. Use the stages 1 to {len(names)}.")
            names[key - 1] = column_names(cohort, given, "features")
    elif features is not None and len(names) == 1:
        names = [column_names(cohort, features, "features")]
    elif features is not None:
        given, known = column_names(cohort, features, "features"), [_known_at(cohort, at) for at in range(len(names))]
        check_known(cohort, len(names) - 1, given)
        if undated := [name for name in given if name not in known[-1]]:
            raise InputError(
                f"No stage reads {listing(undated)}, so it is not clear from which decision on that is known. "
                "Give the features by stage, as in features={1: ['age'], 2: ['age', 'response']}."
            )
        names = [{name: given[name] for name in given if name in asked} for asked in known]
    for at, asked in enumerate(names):
        check_known(cohort, at, asked)
        if len(asked) > MOST_FEATURES:
            raise LimitError(f"Stage {at + 1}: the tree has {len(asked)} features; the limit is {MOST_FEATURES}.")
    if later := [name for name in names[0] if name in spec.surrogates and name not in _known_at(cohort, 0)]:
        warn(
            f"The first tree may split on the surrogates {listing(later)}. If they are measured after the treatment, "
            "its rule cannot be followed and its value is wrong.",
            DataWarning,
        )
    return names
