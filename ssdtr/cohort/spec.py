"""The whole model as parsed formulas, checked for everything that needs no data."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from ssdtr.cohort.censored_surrogates import spell_out_censored
from ssdtr.cohort.reviewed import ReviewedColumn
from ssdtr.cohort.stage_spec import StageSpec, right_side, text_of
from ssdtr.cohort.timeline import Timeline, among_survivors, check_timeline, time_columns
from ssdtr.errors import FormulaError, listing, suggest
from ssdtr.formula.syntax import Node
from ssdtr.formula.terms import Formula
from ssdtr.formula.uses import Use, column_uses
from ssdtr.readers.table import match_names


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
    recorded: frozenset[int] = frozenset()
    indicators: dict[str, str] = field(default_factory=dict)
    column_labels: dict[str, str] = field(default_factory=dict)

    @cached_property
    def revealed(self) -> tuple[ReviewedColumn, ...]:
        """What a whole review reveals, in the order in which it is imputed."""
        return tuple(
            ReviewedColumn(stage.outcome, position, *stage.outcome_columns[1:])
            for position, stage in enumerate(self.stages)
            if stage.outcome is not None and position not in self.recorded
        )

    @cached_property
    def reviewed(self) -> dict[str, ReviewedColumn]:
        """The same by the table's columns, of which a censored time has two."""
        return {name: column for column in self.revealed for name in column.columns}

    @cached_property
    def imputed(self) -> dict[str, ReviewedColumn]:
        """Those of them that the equations read."""
        reviewed = self.reviewed.items()
        return {name: column for name, column in reviewed if name in (column.name, self.alive(column.stage))}

    def depends_on_review(self, stage: int) -> bool:
        """Tell whether it can take a review to know who faces this decision."""
        conditions = filter(None, (earlier.eligible for earlier in self.stages[: stage + 1]))
        return any(name in self.reviewed for condition in conditions for name in condition.columns)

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

    @cached_property
    def readers(self) -> dict[str, str]:
        """Every column of the table that the model reads, with the first place that reads it."""
        places = {name: f"Stage {position + 1}" for name, position in self.first_readers.items()}
        clusters = (self.cluster,) if self.cluster else ()
        others = {"imputation": self.surrogates, "label_probability": self.review_columns, "cluster": clusters}
        for place, names in others.items():
            for name in names:
                places.setdefault(name, place)
        return {name: place for name, place in places.items() if name not in self.indicators}

    @cached_property
    def uses(self) -> dict[str, Use]:
        """How the model uses each column that it reads."""
        categories = [stage.treatment for stage in self.stages] + ([self.cluster] if self.cluster else [])
        uses = column_uses(self.readers, self.expressions, categories)
        return {name: uses[name] for name in self.readers}

    def with_recorded(self, stages: Collection[int]) -> Spec:
        """Return the model in which these stages' outcomes are known for everyone."""
        spec = replace(self, recorded=frozenset(stages))
        for place, names in {"imputation": spec.surrogates, "label_probability": spec.review_columns}.items():
            for name in names:
                if name in spec.reviewed or name in time_columns(spec.stages):
                    raise FormulaError(
                        f"{place} uses the outcome {name!r}, which unlabelled patients lack. Take it out."
                    )
        return spec


def build_spec(
    stages: Sequence[StageSpec],
    imputation: object,
    label_probability: object,
    cluster: object,
    higher_is_better: bool,
    missing: str,
    balanced: bool,
    columns: Collection[str],
) -> Spec:
    review: str | Formula | None = None
    if label_probability is not None:
        review = text_of("label_probability", label_probability)
        if review not in columns and not match_names([review], columns) and ("~" in review or "+" in review):
            review = right_side("label_probability", review)
    spec = Spec(
        tuple(among_survivors(stage, time_columns(stages[:at])) for at, stage in enumerate(stages)),
        _parse_imputation(imputation, {stage.outcome: stage for stage in stages if stage.outcome}),
        isinstance(imputation, Mapping),
        review,
        None if cluster is None else text_of("cluster", cluster),
        1 if higher_is_better else -1,
        missing,
        balanced,
    )
    in_other_case = match_names(spec.readers, columns).values()
    for name, place in spec.readers.items():
        if name not in columns and name not in in_other_case:
            raise FormulaError(f"{place}: {name!r} is not a column of the data.{suggest(name, columns)}")
    check_timeline(spec)
    for name in spec.outcome_columns:
        if name == spec.cluster or any(name in stage.probability_columns for stage in spec.stages):
            raise FormulaError(f"The outcome {name!r} cannot also be a cluster or a probability.")
    return spec


def _parse_imputation(imputation: object, outcomes: Mapping[str, StageSpec]) -> dict[str, Formula]:
    if imputation is None:
        return {}
    given = imputation if isinstance(imputation, Mapping) else dict.fromkeys(outcomes, imputation)
    for name in given:
        if name not in outcomes:
            raise FormulaError(
                f"imputation has the key {name!r}, but the outcomes are {listing(outcomes)}.{suggest(name, outcomes)}"
            )
    return {name: _surrogate_formula(given[name], stage) for name, stage in outcomes.items() if name in given}


def _surrogate_formula(given: object, stage: StageSpec) -> Formula:
    text = text_of("imputation", given)
    spelled_out = spell_out_censored(text, stage.survival.horizon if stage.survival else None)
    return replace(right_side("imputation", spelled_out), text=text)
