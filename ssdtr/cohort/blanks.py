"""Blank covariates: which of them matter, and how ``missing="indicator"`` fills and marks them."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ssdtr.cohort.follow_up import AT_RISK, DECIDED, FACING
from ssdtr.cohort.patients import Patients
from ssdtr.cohort.spec import Spec
from ssdtr.cohort.stage_spec import StageSpec
from ssdtr.equations.arrays import orthonormal_basis
from ssdtr.errors import InputError
from ssdtr.formula.blanks import blanks_that_matter
from ssdtr.formula.columns import Coded, Column, Columns, Label, as_coded, is_blank, levels_in_use, take
from ssdtr.formula.design import Design
from ssdtr.formula.syntax import Node, column_node
from ssdtr.formula.terms import Formula, parse_formula
from ssdtr.formula.uses import AS_LABELS

# Just under the leverage that each of two patients has on a term of their own.
_MUCH_LEVERAGE = 0.49
# The labelled patients that an indicator needs, and in each arm if it is to tailor the rule.
_ENOUGH_BLANKS = 5
_AS_RECORDED = " as recorded"


@dataclass(frozen=True)
class Need:
    """Expressions that some rows must have a value of. Only a `modelled` one, a formula's term, can be filled in."""

    place: str
    expressions: Collection[Node]
    rows: np.ndarray
    modelled: bool = False
    varying: Collection[str] = ()

    def blanks(self, columns: Columns) -> dict[str, np.ndarray]:
        blanks = blanks_that_matter(self.expressions, columns, self.varying)
        return {name: lacking for name, blank in blanks.items() if (lacking := blank & self.rows).any()}


def needs(spec: Spec, patients: Patients, sure: Mapping[int, np.ndarray], labeled: np.ndarray) -> Iterator[Need]:
    """Yield what the model needs. `sure` marks, for some stages, the rows of which it is known that they face it."""
    everyone = np.ones(patients.size, dtype=bool)
    for position, stage in enumerate(spec.stages):
        place, facing = f"Stage {position + 1}", patients.facing(position) & sure.get(position, True)
        if stage.eligible is not None:
            yield Need(place, [stage.eligible], ~patients.where(DECIDED, position))
        for moment, formula in stage.losses.items():
            at_risk = patients.where(AT_RISK, position, moment) & sure.get(position, True)
            yield Need(place, [stage.stayed(moment)], at_risk)
            # Those who face no decision have no treatment, and may have no covariates for it.
            yield Need(place, formula.factors, at_risk & (facing if stage.treatment in formula.columns else True), True)
        given = map(column_node, (stage.treatment, *stage.probability_columns))
        yield Need(place, [*given, *stage.available.values()], facing)
        yield Need(place, [node for f in stage.formulas for node in f.factors], facing, True, [stage.treatment])
        if stage.censoring is not None:
            yield Need(place, stage.censoring.factors, facing, True)
    if isinstance(spec.review, Formula):
        yield Need("label_probability", spec.review.factors, ~patients.nothing_to_review, True)
    elif spec.review:
        yield Need("label_probability", [column_node(spec.review)], labeled & ~patients.nothing_to_review)
    if spec.population is not None:
        yield Need("population", [spec.population], everyone)
    if spec.cluster:
        yield Need("cluster", [column_node(spec.cluster)], everyone)


@dataclass(frozen=True)
class Fills:
    """What stands in for each covariate's blanks, and by name the indicators that mark them."""

    values: dict[str, Label] = field(default_factory=dict)
    indicators: dict[str, str] = field(default_factory=dict)

    def __call__(self, columns: Columns) -> dict[str, Column]:
        marks = {mark: is_blank(columns[name]) * 1.0 for mark, name in self.indicators.items() if name in columns}
        filled = {name: _filled(columns[name], value) for name, value in self.values.items() if name in columns}
        return {**columns, **filled, **marks}

    def of(self, names: Collection[str]) -> Fills:
        """Return the part that concerns these columns."""
        indicators = {mark: name for mark, name in self.indicators.items() if mark in names}
        return Fills({name: value for name, value in self.values.items() if name in names}, indicators)


def _filled(column: Column, value: Label) -> Column:
    if not (blank := is_blank(column)).any():
        return column
    if not isinstance(column, Coded):
        return np.where(blank, float(value), column)
    (code,) = Coded(np.zeros(1, dtype=int), (value,)).positions_in(column.levels)
    if code >= 0:
        return replace(column, codes=np.where(blank, code, column.codes))
    return Coded(np.where(blank, len(column.levels), column.codes), (*column.levels, value))


def learn_fills(spec: Spec, labeled: Patients) -> tuple[Spec, Fills]:
    """Choose a typical value for every covariate, and add to each formula the indicators that it can estimate."""
    # A formula that tests for blanks must go on seeing them.
    tests = (n for root in spec.expressions for n in root.walk() if n.value == "is.na" or "%in%" in str(n.value))
    barred = {
        *spec.from_charts,
        *spec.outcome_columns,
        *(s.treatment for s in spec.stages),
        *(name for n in tests for name in n.columns),
    }
    values, names = {}, {}
    for name in dict.fromkeys(name for formula in spec.models for name in formula.columns if name not in barred):
        column = labeled.columns[name]
        if len(known := np.flatnonzero(~is_blank(column))):
            values[name], names[name] = _typical(column[known]), f"{name}_missing"
            while names[name] in labeled.table.frame.columns:
                names[name] += "_"
    offered = Fills(values, {mark: name for name, mark in names.items()})
    filled = offered(labeled.columns)

    def marked(formula: Formula, rows: np.ndarray, treatment: str = "", is_propensity: bool = False) -> Formula:
        blanks, wanted = Need("", formula.factors, rows).blanks(labeled.columns), {}
        for name in (name for name in blanks if name in names and blanks[name].sum() >= _ENOUGH_BLANKS):
            in_each_arm = 0
            if treatment:
                arms = as_coded(labeled.columns[treatment]).codes
                in_each_arm = min((arms[blanks[name]] == arm).sum() for arm in set(arms[rows]))
            # In a propensity, blanks that lack some arm would separate it.
            if in_each_arm or not is_propensity:
                wanted[name] = names[name], "" if in_each_arm >= _ENOUGH_BLANKS else treatment
        return _with_indicators(formula, wanted, take(filled, rows), int(rows.sum()))

    stages = []
    for position, stage in enumerate(spec.stages):
        facing = labeled.where(FACING, position)
        stages.append(
            replace(
                stage,
                q=marked(stage.q, facing, stage.treatment),
                propensity=stage.propensity and marked(stage.propensity, facing, stage.treatment, True),
                losses={at: marked(loss, labeled.where(AT_RISK, position, at)) for at, loss in stage.losses.items()},
                censoring=stage.censoring and marked(stage.censoring, facing),
            )
        )
    review = marked(spec.review, ~labeled.nothing_to_review) if isinstance(spec.review, Formula) else spec.review
    spec = replace(spec, stages=tuple(stages), review=review)
    used = {mark: name for mark, name in offered.indicators.items() if any(mark in f.columns for f in spec.models)}
    return replace(spec, indicators=used), Fills(values, used)


def recorded_copies(spec: Spec, columns: Columns) -> dict[str, Column]:
    """Keep what the whole cohort's formulas read, before the labelled patients' stand-ins and levels change it."""
    formulas = [formula for stage in spec.stages for formula in whole_cohort_formulas(spec, stage)]
    names = {name for formula in formulas for name in formula.columns if spec.missing == "indicator"}
    return {name + _AS_RECORDED: columns[name] for name in sorted(names) if name in columns}


def as_recorded(columns: Columns, names: Iterable[str]) -> dict[str, Column]:
    return {name: columns.get(name + _AS_RECORDED, columns[name]) for name in names}


def whole_cohort_formulas(spec: Spec, stage: StageSpec) -> list[Formula]:
    """Return those of a stage's propensity and confounders that can be learned without any review."""
    reads = (stage.treatment, *spec.population_columns, *(stage.propensity.columns if stage.propensity else ()))
    return [*filter(None, [stage.confounders, stage.propensity if spec.reviewed.keys().isdisjoint(reads) else None])]


def marked_in_whole_cohort(
    formula: Formula, rows: Columns, fillable: Collection[str], indicators: Mapping[str, str], treatment: str
) -> tuple[Formula, Fills]:
    """Choose stand-ins from these rows, and add indicators to a propensity or, without `treatment`, to confounders.

    `indicators` are those that the labelled patients have already called for.
    """
    blanks = {name: is_blank(rows[name]) for name in fillable}
    values = {name: _typical(rows[name][~blank]) for name, blank in blanks.items() if not blank.all()}
    named = {name: f"{name} is blank" for name in values} | {name: mark for mark, name in indicators.items()}
    fills = Fills(values, {named[name]: name for name in values})
    wanted = [name for name in values if blanks[name].any()]
    if not treatment:
        # A penalty takes care of any indicator, however few patients have it.
        marks = (f" + {column_node(named[name]).text}" for name in wanted)
        return parse_formula(formula.text + "".join(marks), formula.most_columns), fills
    arms = as_coded(rows[treatment]).codes
    # Blanks that lack some arm would separate the propensity.
    marked = {
        name: (named[name], treatment)
        for name in wanted
        if blanks[name].sum() >= _ENOUGH_BLANKS and set(arms[blanks[name]]) == set(arms)
    }
    return _with_indicators(formula, marked, fills(rows), len(arms)), fills


def _typical(column: Column) -> Label:
    """Return a value that occurs, so that every term is defined at it: the commonest label, or the lower median."""
    if isinstance(column, Coded):
        return column.levels[int(np.bincount(column.codes).argmax())]
    return float(np.sort(column)[(len(column) - 1) // 2])


def _with_indicators(formula: Formula, wanted: Mapping[str, tuple[str, str]], rows: Columns, size: int) -> Formula:
    """Repeat each term that reads a blank column with that column's indicator in its place, where it can be fitted.

    `wanted` gives each such column's indicator, and a treatment that it has too few patients to interact with.
    """
    for term in sorted(formula.terms, key=len):
        reads = {name for node in term for name in node.columns}
        for name, (indicator, barred) in wanted.items():
            if name not in reads or barred in reads:
                continue
            factors = dict.fromkeys(column_node(indicator) if name in node.columns else node for node in term)
            trial = parse_formula(f"{formula.text} + {':'.join(node.text for node in factors)}")
            if trial.terms != formula.terms and _lone_patients(trial, rows, size) <= _lone_patients(
                formula, rows, size
            ):
                formula = trial
    return formula


def _lone_patients(formula: Formula, rows: Columns, size: int) -> float:
    """Count the patients who decide a coefficient alone or in pairs; NaN if the formula cannot be fitted at all."""
    try:
        x = np.nan_to_num(Design.learn(formula, rows).matrix(rows, size)[:, 0])
    except InputError:
        return np.nan  # Learning the stage reports it.
    basis, collinear = orthonormal_basis(x)
    return np.nan if collinear else int((((basis.T @ x) ** 2).sum(axis=0) > _MUCH_LEVERAGE * size).sum())


def plain_category(node: Node, columns: Columns) -> str | None:
    """Return the column that a factor takes as categories just as it stands, if it does."""
    wrapped = node.kind == "call" and node.value in AS_LABELS and bool(node.args)
    inner = node.args[0] if wrapped else node
    return inner.value if inner.kind == "column" and (wrapped or isinstance(columns.get(inner.value), Coded)) else None


def main_effect_levels(spec: Spec, labeled: Patients) -> dict[tuple[int, str], tuple[Label, ...]]:
    """Return, by stage and column, the labelled patients' categories of each covariate that no rule depends on."""
    treatments = {stage.treatment for stage in spec.stages}
    tailoring = {
        name
        for stage in spec.stages
        for term in stage.q.terms
        if stage.treatment in (reads := [name for node in term for name in node.columns])
        for name in reads
    }
    levels = {}
    for position, stage in enumerate(spec.stages):
        formulas = [
            f for f in (*stage.formulas, *stage.follow_up_formulas) if f not in whole_cohort_formulas(spec, stage)
        ]
        for node in (node for formula in formulas for node in formula.factors):
            name = plain_category(node, labeled.columns)
            if name is not None and name not in (*treatments, *tailoring, *spec.outcome_columns, *spec.from_charts):
                levels[position, name] = levels_in_use(as_coded(labeled.columns[name][labeled.facing(position)]))
    return levels


def blanked(column: Column, rows: np.ndarray) -> Column:
    if isinstance(column, Coded):
        return replace(column, codes=np.where(rows, -1, column.codes))
    return np.where(rows, np.nan, column)
