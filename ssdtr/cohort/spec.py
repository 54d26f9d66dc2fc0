"""The whole model as parsed formulas, checked for everything that needs no data."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from ssdtr.cohort.events import spell_out_censored
from ssdtr.cohort.reviewed import ReviewedColumn
from ssdtr.cohort.stage_spec import StageSpec, parse_condition, right_side, text_of
from ssdtr.cohort.timeline import Timeline, check_timeline, in_context, time_columns
from ssdtr.errors import FormulaError, LimitError, listing, suggest
from ssdtr.formula.syntax import Node
from ssdtr.formula.terms import Formula
from ssdtr.formula.uses import Use, column_uses
from ssdtr.readers.table import match_names

MOST_FROM_CHARTS = 30


@dataclass(frozen=True)
class Spec(Timeline):
    """The whole model.

    Attributes
    ----------
    review : str or Formula, optional
        The column, or the formula, for the probability of review.
    balanced : bool
        Whether the rule is learned by dWOLS, in place of Q-learning.
    recorded : frozenset of int
        The stages whose outcome is known for everyone. It is set once the data have been read.
    indicators : dict
        Under ``missing="indicator"``, the columns that were added, each with the one whose blanks it marks.
    from_charts : tuple of str
        The columns of ``reviewed=``. Once the data have been read, it lacks any that everyone has.
    population : Node, optional
        The condition for belonging in the study.
    predictors : tuple of str
        Outcomes that everyone has, from which the reviewed columns are imputed too.
    column_labels : dict
        The readers' names of any columns of the data.
    """

    imputation: dict[str, Formula]
    by_outcome: bool
    review: str | Formula | None
    cluster: str | None
    sign: int
    missing: str
    balanced: bool = False
    from_charts: tuple[str, ...] = ()
    population: Node | None = None
    predictors: tuple[str, ...] = ()
    recorded: frozenset[int] = frozenset()
    indicators: dict[str, str] = field(default_factory=dict)
    column_labels: dict[str, str] = field(default_factory=dict)

    @cached_property
    def revealed(self) -> tuple[ReviewedColumn, ...]:
        """What a whole review reveals, in the order in which it is imputed."""
        members, treatments = self.population_columns, [stage.treatment for stage in self.stages]
        columns = [
            ReviewedColumn(name, 0 if name in members else self.first_readers.get(name, 0), is_outcome=False)
            for name in sorted(self.from_charts, key=lambda name: (name not in members, name in treatments))
        ]
        for position, stage in enumerate(self.stages):
            if stage.outcome is not None and position not in self.recorded:
                event = next(iter(stage.outcome_columns[1:]), None)
                columns.append(ReviewedColumn(stage.outcome, position, event, markers=self.markers(position)))
        return tuple(sorted(columns, key=lambda column: column.stage))

    @cached_property
    def reviewed(self) -> dict[str, ReviewedColumn]:
        """The same by the table's columns, of which a censored time has two."""
        return {name: column for column in self.revealed for name in column.columns}

    @cached_property
    def imputed(self) -> dict[str, ReviewedColumn]:
        """Those of them that the equations read."""
        reviewed = self.reviewed.items()
        return {name: column for name, column in reviewed if name != column.event or name == self.alive(column.stage)}

    @property
    def population_columns(self) -> tuple[str, ...]:
        return self.population.columns if self.population else ()

    @cached_property
    def review_tells_who_belongs(self) -> bool:
        return not set(self.from_charts).isdisjoint(self.population_columns)

    def depends_on_review(self, stage: int) -> bool:
        """Tell whether it can take a review to know who faces this decision."""
        conditions = filter(None, (earlier.eligible for earlier in self.stages[: stage + 1]))
        markers = [earlier.marker for earlier in self.stages[: stage + 1]]
        return not self.reviewed.keys().isdisjoint([*markers, *(name for node in conditions for name in node.columns)])

    @cached_property
    def surrogates(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for formula in self.imputation.values() for name in formula.columns))

    @property
    def review_columns(self) -> tuple[str, ...]:
        return self.review.columns if isinstance(self.review, Formula) else (self.review,) if self.review else ()

    @property
    def models(self) -> list[Formula]:
        """The formulas that must be right, or whose coefficients are shown: all but the imputer's."""
        formulas = [f for stage in self.stages for f in (*stage.formulas, *stage.follow_up_formulas)]
        return [*formulas, self.review] if isinstance(self.review, Formula) else formulas

    @property
    def expressions(self) -> Iterator[Node]:
        """Every factor, condition and left side."""
        yield from (node for formula in (*self.models, *self.imputation.values()) for node in formula.factors)
        yield from self.stage_expressions
        yield from filter(None, [self.population])

    @cached_property
    def readers(self) -> dict[str, str]:
        """Every column of the table that the model reads, with the first place that reads it."""
        places = {name: f"Stage {position + 1}" for name, position in self.first_readers.items()}
        clusters = (self.cluster,) if self.cluster else ()
        others = {"imputation": self.surrogates, "label_probability": self.review_columns, "cluster": clusters}
        others |= {"population": self.population_columns, "reviewed": self.from_charts}
        for place, names in others.items():
            for name in names:
                places.setdefault(name, place)
        return {name: place for name, place in places.items() if name not in self.indicators}

    @property
    def cause_columns(self) -> list[str]:
        """The columns that say which of some competing events a patient had."""
        return [s.survival.columns[1] for s in self.stages if s.survival and s.survival.cause is not None]

    @cached_property
    def uses(self) -> dict[str, Use]:
        """How the model uses each column that it reads."""
        categories = [stage.treatment for stage in self.stages] + ([self.cluster] if self.cluster else [])
        uses = column_uses(self.readers, self.expressions, categories + self.cause_columns)
        return {name: uses[name] for name in self.readers}

    def with_recorded(self, stages: Collection[int]) -> Spec:
        """Return the model in which these stages' outcomes are known for everyone."""
        spec = replace(self, recorded=frozenset(stages))
        for place, names in {"imputation": spec.surrogates, "label_probability": spec.review_columns}.items():
            for name in names:
                if name in spec.reviewed or name in time_columns(spec.stages):
                    what = "reviewed column" if name in spec.from_charts else "outcome"
                    raise FormulaError(
                        f"{place} uses the {what} {name!r}, which unlabelled patients lack. Take it out."
                    )
        outcomes = [str(spec.stages[position].outcome) for position in sorted(stages)]
        return replace(spec, predictors=(*spec.predictors, *outcomes)) if spec.from_charts else spec


def build_spec(
    stages: Sequence[StageSpec],
    imputation: object,
    label_probability: object,
    cluster: object,
    higher_is_better: bool,
    missing: str,
    balanced: bool,
    columns: Collection[str],
    reviewed: object = None,
    population: object = None,
) -> Spec:
    # Outcomes need not be named, and may be.
    outcomes = {name for stage in stages for name in stage.outcome_columns}
    from_charts = tuple(name for name in _parse_reviewed(reviewed) if name not in outcomes)
    imputed = {stage.outcome: stage for stage in stages if stage.outcome} | dict.fromkeys(from_charts, stages[0])
    review: str | Formula | None = None
    if label_probability is not None:
        review = text_of("label_probability", label_probability)
        if review not in columns and not match_names([review], columns) and ("~" in review or "+" in review):
            review = right_side("label_probability", review)
    spec = Spec(
        in_context(stages),
        _parse_imputation(imputation, imputed),
        isinstance(imputation, Mapping),
        review,
        None if cluster is None else text_of("cluster", cluster),
        1 if higher_is_better else -1,
        missing,
        balanced,
        from_charts,
        None if population is None else parse_condition(text_of("population", population)),
    )
    in_other_case = match_names(spec.readers, columns).values()
    for name, place in spec.readers.items():
        if name not in columns and name not in in_other_case:
            raise FormulaError(f"{place}: {name!r} is not a column of the data.{suggest(name, columns)}")
    check_timeline(spec)
    for name in spec.outcome_columns:
        if name == spec.cluster or any(name in stage.probability_columns for stage in spec.stages):
            raise FormulaError(f"The outcome {name!r} cannot also be a cluster or a probability.")
    _check_reviewed(spec)
    return spec


def _parse_reviewed(reviewed: object) -> tuple[str, ...]:
    names = list(reviewed) if isinstance(reviewed, Iterable) and not isinstance(reviewed, str) else [reviewed]
    if len(names) > MOST_FROM_CHARTS:
        raise LimitError(f"reviewed has {len(names):,} columns; the limit is {MOST_FROM_CHARTS}.")
    return () if reviewed is None else tuple(dict.fromkeys(text_of("Each entry of reviewed", name) for name in names))


def _check_reviewed(spec: Spec) -> None:
    for name in spec.population_columns:
        if what := spec.not_yet_known(0).get(name):
            raise FormulaError(
                f"population reads {name!r}, {what}. Who belongs must be settled before the first decision, or the "
                "arms are no longer alike. For patients who face no later decision, use eligible= in that Stage."
            )
    for position, stage in enumerate(spec.stages):
        stayed = [name for moment in stage.losses for name in stage.stayed(moment).columns]
        for name in set(spec.from_charts) & {spec.cluster, *stage.probability_columns, *stayed}:
            raise FormulaError(
                f"reviewed has {name!r}, but a cluster, a known probability and who stayed must be known for everyone."
            )
        if stage.treatment in spec.from_charts and position and spec.stages[position - 1].survival:
            raise FormulaError(
                f"reviewed has {stage.treatment!r}, but after a censored time the treatment tells who went on, so it "
                "must be known for everyone."
            )


def _parse_imputation(imputation: object, outcomes: Mapping[str, StageSpec]) -> dict[str, Formula]:
    if imputation is None:
        return {}
    given = imputation if isinstance(imputation, Mapping) else dict.fromkeys(outcomes, imputation)
    for name in given:
        if name not in outcomes:
            raise FormulaError(
                f"imputation has the key {name!r}, but the outcomes are {listing(outcomes)}.{suggest(name, outcomes)} "
                "Any other key must be named in reviewed=."
            )
    return {name: _surrogate_formula(given[name], stage) for name, stage in outcomes.items() if name in given}


def _surrogate_formula(given: object, stage: StageSpec) -> Formula:
    text = text_of("imputation", given)
    spelled_out = spell_out_censored(text, stage.survival)
    return replace(right_side("imputation", spelled_out), text=text)
