"""Groups of patients that are known at the first decision, among whom a value is a mean."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ssdtr.cohort.blocks import Rows
from ssdtr.cohort.cohort import Cohort
from ssdtr.cohort.patients import Patients
from ssdtr.cohort.spec import Spec
from ssdtr.cohort.stage_spec import parse_condition
from ssdtr.equations.recursion import REACHED, Differentiator, Recursion
from ssdtr.equations.sample import Block, Sample
from ssdtr.equations.steps import WeightedDecision
from ssdtr.equations.value import Everyone, chances_by_arm
from ssdtr.errors import DataError, FormulaError, InputError, suggest
from ssdtr.fitting.analysis import Analysis
from ssdtr.fitting.further_columns import is_in_blocks, kind_of
from ssdtr.formula.columns import Coded, Column, Label, levels_in_use
from ssdtr.formula.expression import evaluate
from ssdtr.formula.functions import labels, truth
from ssdtr.formula.syntax import Node
from ssdtr.formula.uses import column_uses
from ssdtr.readers.table import Kind, Table

# A group needs this many reviewed patients, and with clusters they must come from this many.
LEAST_PATIENTS, LEAST_CLUSTERS = 10, 4


@dataclass(frozen=True)
class Grouping:
    """An expression whose value is each patient's group. `extra` has the columns that the model does not hold."""

    node: Node
    extra: dict[str, Kind]
    is_condition: bool

    @classmethod
    def read(cls, analysis: Analysis, text: object, argument: str) -> Grouping:
        """Read ``subset=``, which is a condition, or ``by=``."""
        cohort = analysis.cohort
        if not isinstance(text, str):
            raise InputError(f'{argument}= takes a column or a condition as text, such as "age >= 65", not {text!r}.')
        refuse_refit(analysis, f"{argument}=")
        table = cohort.labeled.table
        node = parse_condition(f"`{text}`" if text in table.frame.columns else table.respell(text))
        if not node.columns:
            raise FormulaError(f"{argument}={text!r} reads no column.")
        for name in node.columns:
            if name not in table.frame.columns:
                raise FormulaError(f"{argument}: {name!r} is not a column.{suggest(name, table.frame.columns)}")
            _check_baseline(cohort, name, argument)
        # A blank that the model fills in must still be a blank here.
        extra = {name: kind_of(cohort, name, False) for name in node.columns if not is_in_blocks(cohort, name)}
        grouping = cls(node, extra, argument == "subset")
        # A misspelt label would be false for everyone, silently.
        evaluate(node, {**cohort.labeled.columns, **grouping._extra_columns(cohort.labeled)}, {}, learn=True)
        return grouping

    def _extra_columns(self, patients: Patients) -> dict[str, Column]:
        if not self.extra:
            return {}
        table = Table(patients.frame(), patients.table.name).for_model(column_uses((), [self.node]))
        return {name: table.read(name, kind, "The groups") for name, kind in self.extra.items()}

    def levels(self, block: Block, arm: int | None = None) -> Coded:
        """Return each row's group, or what it would be had the first decision been for `arm`."""
        assert isinstance(block, Rows)
        columns = {**block.columns, **self._extra_columns(block.patients)}
        decision = block.designs.stages[0].decision
        if arm is not None:
            columns[decision.treatment] = _given(columns[decision.treatment], decision.arms[arm], block.eligible(0))
        value = evaluate(self.node, columns, {})
        if not self.is_condition:
            return labels(value)
        try:
            holds = np.atleast_2d(truth(value))
        except FormulaError as error:
            raise FormulaError(f"subset={self.node.text!r}: {error}") from None
        if (blank := (np.isnan(holds) & (block.head_count > 0)).any(axis=0)).any():
            known = " & ".join(f"!is.na({name})" for name in self.node.columns)
            raise DataError(
                f"subset={self.node.text!r} is neither true nor false in {block.patients.rows(blank)}. To leave such "
                f'patients out, write "{known} & ({self.node.text})".'
            )
        return Coded((holds == 1).astype(np.intp), (False, True))

    def reviewed_levels(self, sample: Sample) -> list[Label | None]:
        """Return the levels that a reviewed patient has, in order, and last None if one has a blank."""
        reviewed = [_real(self.levels(block)) for block in sample.labeled]
        levels = list(dict.fromkeys(level for column in reviewed for level in levels_in_use(column)))
        order = [level for level in reviewed[0].order or reviewed[0].levels if level in levels]
        blank = [None] * any((column.codes < 0).any() for column in reviewed)
        return [*dict.fromkeys(order + levels), *blank]


def refuse_refit(analysis: Analysis, wanted: str) -> None:
    if analysis.method == "refit":
        raise InputError(f'method="refit" is the paper\'s estimator, which has no {wanted}. Use method="augmented".')


def _real(column: Coded) -> Coded:
    return replace(column, codes=np.atleast_2d(column.codes)[-1])


def _given(treatment: Column, arm: Label, facing: np.ndarray) -> Column:
    if not isinstance(treatment, Coded):
        return np.where(facing, arm, treatment)
    levels = tuple(dict.fromkeys((*treatment.levels, arm)))
    return replace(treatment, codes=np.where(facing, levels.index(arm), treatment.codes), levels=levels)


def baseline_columns(spec: Spec) -> set[str]:
    """Return the columns that the model takes as known when the first treatment is chosen."""
    first = spec.stages[0]
    formulas = [first.confounders, first.losses.get(REACHED), first.censoring]
    return {*first.q.columns, *first.history, *(name for formula in formulas if formula for name in formula.columns)}


def knows_every_chance(cohort: Cohort) -> bool:
    """Tell whether the first stage has each arm's probability, and not only that of the arm received."""
    stage, labeled = cohort.designs.stages[0], cohort.labeled
    return stage.propensity is not None or stage.known_by_arm(labeled.columns, labeled.size) is not None


def _check_baseline(cohort: Cohort, name: str, argument: str) -> None:
    spec, first = cohort.spec, cohort.spec.stages[0]
    biased = "A group must be known at the first decision: one that the treatment can change biases the comparison."
    if name == first.treatment:
        if REACHED in first.losses:
            raise FormulaError(f"{argument} reads {name!r}, which the patients who were lost before it never got.")
        if not knows_every_chance(cohort):
            raise InputError(f"A group by {name!r} needs every arm's probability. Give probability= as a dict by arm.")
    elif name in (later := spec.not_yet_known(0)):
        raise FormulaError(f"{argument} reads {name!r}, {later[name]}. {biased}")
    elif name in spec.readers and name not in {*baseline_columns(spec), spec.cluster}:
        raise FormulaError(
            f"{argument} reads {name!r}, which the model uses only after the first decision, or as a surrogate. "
            f"{biased} If {name!r} was known by then, add it to the Q formula of stage 1."
        )


@dataclass(frozen=True)
class Subset(Everyone):
    """The patients who have one level of each of some groupings. None stands for a blank."""

    conditions: Sequence[tuple[Grouping, Label | None]]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for grouping, _ in self.conditions for name in grouping.node.columns))

    @staticmethod
    def of(spec: Spec, *conditions: tuple[Grouping, Label | None]) -> Subset:
        by_treatment = any(spec.stages[0].treatment in grouping.node.columns for grouping, _ in conditions)
        return (_ByTreatment if by_treatment else Subset)(conditions)

    def members(self, block: Block, arm: int | None = None) -> np.ndarray:
        members, arm = np.ones((1, 1)), arm if isinstance(self, _ByTreatment) else None
        for grouping, level in self.conditions:
            slot, compute = ("groups", grouping.is_condition, arm), partial(grouping.levels, block, arm)
            levels = block.recall(slot, grouping.node.text, compute)
            members = members * (levels.codes < 0 if level is None else levels.positions_in([level]) == 0)
        return members

    def size(self, sample: Sample) -> tuple[int, int]:
        """Count the reviewed members, and the independent units that they come from."""
        reviewed = [(block, (self.members(block) * block.head_count)[-1] > 0) for block in sample.labeled]
        n_patients = sum(int(members.sum()) for _, members in reviewed)
        clusters = {
            number for block, members in reviewed if block.cluster is not None for number in block.cluster[members]
        }
        return n_patients, len(clusters) or n_patients

    def is_large_enough(self, sample: Sample) -> bool:
        n_patients, n_units = self.size(sample)
        return n_patients >= LEAST_PATIENTS and n_units >= LEAST_CLUSTERS


class _ByTreatment(Subset):
    """Patients who are picked by their first treatment, as for the effect among the treated.

    What a regime would do for them is learned from its followers, who may have had another arm. So each follower
    counts by the chance that a patient like them is a member. This stays doubly robust.
    """

    def _by_arm(self, recursion: Recursion) -> tuple[np.ndarray, np.ndarray]:
        """Return each arm's chance, and whether it would make the patient a member."""
        chances = chances_by_arm(recursion.regime.propensities, recursion.block, 0)
        return chances, np.stack([self.members(recursion.block, arm) for arm in range(len(chances))])

    def reach(self, recursion: Recursion) -> np.ndarray:
        if not isinstance(recursion.regime.steps[0], WeightedDecision):
            return self.members(recursion.block)
        chances, members = self._by_arm(recursion)
        return (chances * members).sum(axis=0) / chances.sum(axis=0)

    def scores(self, recursion: Recursion) -> np.ndarray:
        first, scores = recursion.regime.steps[0], super().scores(recursion)
        if isinstance(first, WeightedDecision) and first.augmented:
            return scores + (self.members(recursion.block) - self.reach(recursion)) * first.expected(recursion)
        return scores

    def add_scores(self, gradient: Differentiator) -> None:
        super().add_scores(gradient)
        recursion, weight, first = gradient.recursion, gradient.block.weight, gradient.recursion.regime.steps[0]
        if not isinstance(first, WeightedDecision):
            return
        reach = self.reach(recursion)
        if first.augmented:
            first.add_expected(gradient, weight * (self.members(recursion.block) - reach))
        if 0 in recursion.regime.propensities.models:
            chances, members = self._by_arm(recursion)
            weighted = weight * first.follows(recursion) * first.unexpected(recursion)
            gradient.add_inverse_weight(first, -weighted, list((chances * (members - reach))[1:]))


def read_subsets(analysis: Analysis, text: object) -> list[Subset]:
    """Read ``subset=`` into a list of one subset, or of none."""
    if text is None:
        return []
    subset = Subset.of(analysis.cohort.spec, (Grouping.read(analysis, text, "subset"), True))
    if not subset.is_large_enough(analysis.sample):
        raise DataError(f"subset={text!r} is too small: {needs(analysis)}. Widen it, or review more charts.")
    return [subset]


def needs(analysis: Analysis) -> str:
    clusters = f", from {LEAST_CLUSTERS} clusters or more" * (analysis.cohort.n_clusters > 0)
    return f"a group needs {LEAST_PATIENTS} reviewed patients{clusters}"
