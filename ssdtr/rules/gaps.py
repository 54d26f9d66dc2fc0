"""Where a rule leaves the data: patients who could have an arm, and of whom next to none got it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from ssdtr.cohort.blocks import Rows
from ssdtr.cohort.cohort import Cohort
from ssdtr.cohort.decision import Decision
from ssdtr.display.names import names_of
from ssdtr.display.wording import arm_name
from ssdtr.equations.sample import Sample
from ssdtr.equations.steps import Rule
from ssdtr.formula.columns import Column, Label, as_coded
from ssdtr.formula.functions import numbers
from ssdtr.rules.tree.nodes import Feature, learn_features

# In a gap this many would have got the arm at its usual rate, and fewer than one in as many did.
_EXPECTED = 20
# The same two bars for a sample, which only picks the columns to search.
_SCREENING = (3.0, 4.0)
_LEAST_SHARE = 0.02
_BINS = 100

Relation = Literal["≤", ">", "is"]


@dataclass(frozen=True)
class Gap:
    """The patients whose `column` stands in a `relation` to a `value`. If `entered`, the rule gives some the `arm`."""

    column: str
    relation: Relation
    value: Label
    arm: int
    entered: bool

    def holds(self, values: Column) -> np.ndarray:
        if self.relation == "is":
            return as_coded(values).positions_in([self.value]) == 0
        return numbers(values) > self.value if self.relation == ">" else numbers(values) <= self.value

    def words(self, decision: Decision) -> str:
        value = f"{self.value:.15g}" if isinstance(self.value, float) else self.value
        where, arm = f"{names_of(decision).column(self.column)} {self.relation} {value}", arm_name(decision, self.arm)
        return f"the rule leaves the data where {where}: it gives {arm}, which next to none of those patients got"


def gap_words(decision: Decision, gaps: Sequence[Gap]) -> list[str]:
    """Return a paragraph on the gaps that the rule enters, if any."""
    said = "; and ".join(gap.words(decision) for gap in gaps if gap.entered)
    advice = "Nothing but the model supports that. If such patients cannot have the arm, say so with available=."
    return [f"Take care: {said}. {advice}"] if said else []


def model_columns(cohort: Cohort, stage: int) -> dict[str, Column]:
    """Return the labelled patients' columns of a stage's Q formula."""
    spec, columns = cohort.spec, cohort.labeled.columns
    names = [
        name for name in spec.stages[stage].q.columns if name in spec.uses and name not in spec.not_yet_known(stage)
    ]
    return {name: as_coded(columns[name]) if spec.uses[name].as_labels else columns[name] for name in names}


def _in_block(block: Rows, name: str) -> Column:
    return block.columns[name]


def find_gaps(
    cohort: Cohort,
    stage: int,
    rule: Rule,
    samples: Sequence[Sample],
    labeled: Mapping[str, Column] | None = None,
    read: Callable[[Rows, str], Column] = _in_block,
) -> tuple[Gap, ...]:
    """Search each column's categories and tails. All but the last of the `samples` only pick the columns to search."""
    if cohort.designs.stages[stage].known is not None:
        return ()
    labeled, facing = model_columns(cohort, stage) if labeled is None else labeled, cohort.labeled.facing(stage)
    features = [f for name, x in labeled.items() for f in learn_features({name: x[facing]}, _BINS)]
    gaps: list[Gap] = []
    for sample in samples:
        if not features:
            break
        by_cluster, *tables = sample.total(partial(_counts, stage, rule, features, read, cohort.n_clusters))
        bars = (_EXPECTED * _design_effect(by_cluster), _EXPECTED) if sample is samples[-1] else _SCREENING
        gaps = [gap for pair in zip(features, tables, strict=True) for gap in _gaps(*pair, *bars)]
        features = [feature for feature in features if any(gap.column == feature.column for gap in gaps)]
    return tuple(gaps)


def _counts(
    stage: int,
    rule: Rule,
    features: Sequence[Feature],
    read: Callable[[Rows, str], Column],
    n_clusters: int,
    block: Rows,
) -> tuple[np.ndarray, ...]:
    """Count who could have each arm, who got it and whom the rule gives it: (3, arms, clusters or bins).

    What takes a review is known of the reviewed alone, at their last point.
    """
    spec, available = block.designs.spec, block.available(stage)
    known = block.labeled or spec.stages[stage].treatment not in spec.reviewed
    arms, counted = np.arange(len(available))[:, None], (block.eligible(stage) & block.belongs)[-1] & known
    flags = np.broadcast_arrays(
        available[:, -1], block.received(stage)[-1] == arms, rule(block)[-1] == arms, np.ones(block.size)
    )
    flags = (np.stack(flags[:3]) & counted).reshape(-1, block.size).astype(float)

    def table(codes: np.ndarray, size: int) -> np.ndarray:
        return np.stack([np.bincount(codes, row, size) for row in flags]).reshape(3, len(arms), size)

    tables = [table(np.zeros(block.size, dtype=int) if block.cluster is None else block.cluster, max(n_clusters, 1))]
    for feature in features:
        codes = np.atleast_2d(feature.codes(read(block, feature.column)))[-1]
        tables.append(table(codes, feature.bins.size + 1) * (block.labeled or feature.column not in spec.reviewed))
    return tuple(tables)


def _design_effect(by_cluster: np.ndarray) -> float:
    """Return how many times more an arm's count varies because the patients of a cluster tend to get the same arm."""
    could, got, _ = by_cluster
    rate = got.sum(axis=1, keepdims=True) / np.maximum(could.sum(axis=1, keepdims=True), 1)
    return max(((got - rate * could) ** 2).sum() / max((rate * (1 - rate) * could).sum(), 1), 1.0)


def _gaps(feature: Feature, table: np.ndarray, least: float, factor: float) -> Iterator[Gap]:
    """Find where at `least` so many were expected to get an arm, and fewer did by a `factor`."""
    table = table[..., :-1]
    totals, below = table.sum(axis=2, keepdims=True), table.cumsum(axis=2)[..., :-1]
    regions: dict[Relation, np.ndarray] = {"is": table} if feature.levels else {"≤": below, ">": totals - below}
    for relation, (could, got, chosen) in regions.items():
        expected = could * totals[1] / np.maximum(totals[0], 1)
        shortfall = (expected - factor * got) * (expected >= least) * (could >= _LEAST_SHARE * totals[0])
        for arm, row in enumerate(shortfall):
            # Of the nested tails, that with the greatest shortfall ends where the arm becomes rare.
            for at in np.flatnonzero(row > 0)[np.argsort(-row[row > 0], kind="stable")][
                : None if feature.levels else 1
            ]:
                value = feature.levels[at] if feature.levels else float(feature.cuts[at])
                yield Gap(feature.column, relation, value, arm, bool(chosen[arm, at]))
