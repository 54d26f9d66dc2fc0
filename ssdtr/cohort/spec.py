"""The whole model as parsed formulas, checked for everything that needs no data."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from ssdtr.cohort.censored_surrogates import spell_out_censored
from ssdtr.cohort.stage_spec import LOSS_ARGUMENTS, StageSpec, right_side, text_of
from ssdtr.equations.recursion import REACHED
from ssdtr.errors import FormulaError, InputError, listing, suggest
from ssdtr.formula.syntax import Node
from ssdtr.formula.terms import Formula
from ssdtr.formula.uses import Use, column_uses
from ssdtr.readers.table import match_names


@dataclass(frozen=True)
class Spec:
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
    """

    stages: tuple[StageSpec, ...]
    imputation: dict[str, Formula]
    by_outcome: bool
    review: str | Formula | None
    cluster: str | None
    sign: int
    missing: str
    balanced: bool = False
    recorded: frozenset[int] = frozenset()
    indicators: dict[str, str] = field(default_factory=dict)

    @cached_property
    def outcomes(self) -> tuple[str, ...]:
        """Each stage's outcome, if it has one."""
        return tuple(stage.outcome for stage in self.stages if stage.outcome is not None)

    @cached_property
    def outcome_columns(self) -> dict[str, int]:
        """The outcomes and the events of censored times, with their stages."""
        return {name: at for at, stage in enumerate(self.stages) for name in stage.outcome_columns}

    @cached_property
    def reviewed(self) -> dict[str, int]:
        """The outcome columns that only a review reveals."""
        return {name: at for name, at in self.outcome_columns.items() if at not in self.recorded}

    @cached_property
    def imputed(self) -> dict[str, int]:
        """The reviewed columns that the equations read."""
        return {name: at for name, at in self.reviewed.items() if name in (self.stages[at].outcome, self.alive(at))}

    def rewards(self, stage: int) -> bool:
        """Tell whether a stage's outcome adds to the total. The chance of survival counts once, at the end."""
        own = self.stages[stage]
        if own.survival is not None and own.survival.measure == "survival":
            return not any(later.survival for later in self.stages[stage + 1 :])
        return own.outcome is not None

    def alive(self, stage: int) -> str | None:
        """Return the column that says who outlived a stage's horizon, if a later stage needs to know."""
        survival = self.stages[stage].survival
        if survival is None or stage == len(self.stages) - 1:
            return None
        return survival.columns[survival.measure == "mean_time"]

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
        for stage in self.stages:
            yield from (*stage.conditions, *map(stage.stayed, stage.losses))
            yield from (stage.survival.time, stage.survival.event) if stage.survival else filter(None, [stage.q.left])

    @cached_property
    def readers(self) -> dict[str, str]:
        """Every column of the table that the model reads, with the first place that reads it."""
        found: dict[str, str] = {}
        for number, stage in enumerate(self.stages, 1):
            follow_up = [*map(stage.stayed, stage.losses), *stage.follow_up_formulas]
            own = (*stage.outcome_columns, stage.treatment, *stage.q.columns, *stage.history)
            for name in (*own, *(name for part in follow_up for name in part.columns)):  # type: ignore[attr-defined]
                found.setdefault(name, f"Stage {number}")
        clusters = (self.cluster,) if self.cluster else ()
        others = {"imputation": self.surrogates, "label_probability": self.review_columns, "cluster": clusters}
        for place, names in others.items():
            for name in names:
                found.setdefault(name, place)
        return {name: place for name, place in found.items() if name not in self.indicators}

    @cached_property
    def uses(self) -> dict[str, Use]:
        """How the model uses each column that it reads."""
        categories = [stage.treatment for stage in self.stages] + ([self.cluster] if self.cluster else [])
        uses = column_uses(self.readers, self.expressions, categories)
        return {name: uses[name] for name in self.readers}

    def not_yet_known(self, stage: int) -> dict[str, str]:
        """Return the treatments and outcomes that are unknown when this stage's treatment is chosen."""
        found = {}
        for number, later in enumerate(self.stages[stage:], stage + 1):
            found[later.treatment] = f"the treatment of stage {number}"
            found |= dict.fromkeys(later.outcome_columns, f"the outcome of stage {number}")
        return found

    def with_recorded(self, stages: Collection[int]) -> Spec:
        """Return the model in which these stages' outcomes are known for everyone."""
        spec = replace(self, recorded=frozenset(stages))
        for place, names in {"imputation": spec.surrogates, "label_probability": spec.review_columns}.items():
            for name in names:
                if name in spec.reviewed or name in _times(spec.stages):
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
        tuple(_among_survivors(stage, _times(stages[:at])) for at, stage in enumerate(stages)),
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
    _check_roles(spec)
    for position in range(len(stages)):
        _check_order(spec, position)
        _check_follow_up(spec, position)
    return spec


def _times(stages: Sequence[StageSpec]) -> set[str]:
    return {name for stage in stages if stage.survival for name in stage.survival.columns}


def _among_survivors(stage: StageSpec, times: set[str]) -> StageSpec:
    if stage.eligible is None or not stage.eligible.columns or not times.issuperset(stage.eligible.columns):
        return stage
    return replace(stage, eligible=None, otherwise=None, survivors_only=stage.eligible)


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


def _check_roles(spec: Spec) -> None:
    if spec.stages[-1].outcome is None:
        raise FormulaError(f'The last stage needs an outcome: write "outcome {spec.stages[-1].q.text.strip()}".')
    roles = [name for stage in spec.stages for name in (*stage.outcome_columns, stage.treatment)]
    for name in roles:
        if roles.count(name) > 1:
            raise FormulaError(
                f"{name!r} is the outcome or the treatment more than once. Each stage needs its own treatment; "
                'for a stage with no outcome of its own, start the formula with "~".'
            )
    for name in spec.outcome_columns:
        if name == spec.cluster or any(name in stage.probability_columns for stage in spec.stages):
            raise FormulaError(f"The outcome {name!r} cannot also be a cluster or a probability.")
    if len({stage.survival.measure for stage in spec.stages if stage.survival}) > 1:
        raise InputError("The stages' outcomes are added up, so every censored time needs the same measure=.")


def _check_order(spec: Spec, position: int) -> None:
    stage, unknown = spec.stages[position], spec.not_yet_known(position)
    before = [name for name in stage.q.columns if name != stage.treatment] + list(stage.history)
    before += stage.losses[REACHED].columns if REACHED in stage.losses else ()
    after = [name for formula in stage.follow_up_formulas for name in formula.columns if name != stage.treatment]
    for name in (*before, *after):
        if name in unknown:
            raise FormulaError(
                f"Stage {position + 1} uses {name!r}, {unknown[name]}, which is not known when {stage.treatment!r} "
                "is chosen. Take it out, or check that the stages are listed first to last."
            )
        earlier = spec.stages[spec.outcome_columns[name]] if name in spec.outcome_columns else None
        if earlier and earlier.survival:
            raise FormulaError(
                f"Stage {position + 1} uses {name!r}, part of a censored time. All who get this far outlived that "
                "stage's horizon, and the others face no decision without being told. Take it out."
            )
        if earlier and earlier.q.left and earlier.q.left.kind != "column":
            raise FormulaError(
                f"{earlier.q.left.text} is an outcome, and a later stage reads {name!r}. Compute it in the table."
            )


def _check_follow_up(spec: Spec, position: int) -> None:
    stage, place = spec.stages[position], f"Stage {position + 1}"
    for moment in stage.losses:
        for name in set(stage.stayed(moment).columns) & set(spec.outcome_columns):
            raise FormulaError(
                f"{place}: the left side of {LOSS_ARGUMENTS[moment]}= reads the outcome {name!r}, but a blank outcome "
                "means an unreviewed chart. Give a column that is 1 for the patients who were still followed."
            )
    if REACHED in stage.losses and position and spec.stages[position - 1].survival:
        raise InputError(f"{place}: those who were lost before it are censored at stage {position}. Drop reached=.")
    for name in stage.survival.censoring.columns if stage.survival and stage.survival.censoring else ():
        if name in spec.outcome_columns:
            raise FormulaError(f"{place}: censoring= cannot read the outcome {name!r}. Use a surrogate of it.")
