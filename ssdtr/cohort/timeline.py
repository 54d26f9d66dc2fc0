"""The stages in their order: what is known at each, and how their outcomes add up."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate

from ssdtr.cohort.stage_spec import LOSS_ARGUMENTS, StageSpec
from ssdtr.equations.recursion import COMPLETED, REACHED
from ssdtr.errors import FormulaError, InputError
from ssdtr.formula.syntax import Node
from ssdtr.formula.terms import Formula, parse_formula


@dataclass(frozen=True)
class Timeline:
    stages: tuple[StageSpec, ...]

    @cached_property
    def outcomes(self) -> tuple[str, ...]:
        """Each stage's outcome, if it has one."""
        return tuple(stage.outcome for stage in self.stages if stage.outcome is not None)

    @cached_property
    def outcome_columns(self) -> dict[str, int]:
        """The outcomes, the events of censored times and the `markers`, with their stages."""
        return {
            name: at for at, stage in enumerate(self.stages) for name in (*self.markers(at), *stage.outcome_columns)
        }

    def clock(self, stage: int) -> range:
        """Return the stages that share the clock of a stage's censored time."""
        return range(0 if self.stages[stage].start else stage, stage + 1)

    def markers(self, stage: int) -> tuple[str, ...]:
        """Return the columns, made from a stage's censored time, that say who was at risk at some decision."""
        if self.stages[stage].survival is None:
            return ()
        told = self.stages[1:] if self.stages[stage].start else self.stages[stage + 1 : stage + 2]
        return tuple(later.marker for later in told if later.marker)

    def is_marked(self, stage: int) -> bool:
        """Tell whether it takes a censored time to know who gets as far as a decision."""
        return any(earlier.marker for earlier in self.stages[: stage + 1])

    def is_censored_after(self, stage: int) -> bool:
        """Tell whether censoring can keep a patient from the decision after this stage."""
        return stage + 1 < len(self.stages) and bool(self.stages[stage].survival or self.stages[stage + 1].start)

    def rewards(self, stage: int) -> bool:
        """Tell whether a stage's outcome adds to the total. The chance of survival counts once, at the end."""
        survival = self.stages[stage].survival
        if survival is not None and survival.measure == "survival":
            return not any(later.survival for later in self.stages[stage + 1 :])
        return self.stages[stage].outcome is not None

    def longest_time(self, stage: int) -> float | None:
        """Return the most that a stage's outcome can be, if it is a time."""
        survival = self.stages[stage].survival
        return None if survival is None or survival.is_probability else survival.horizon

    def alive(self, stage: int) -> str | None:
        """Return the column that says who outlived a stage's horizon, if a later stage needs to know."""
        survival = self.stages[stage].survival
        if survival is None or stage == len(self.stages) - 1:
            return None
        return survival.columns[survival.measure != "survival"]

    @cached_property
    def ends(self) -> dict[int, float]:
        """When each stage with a censored time ends, counted from the first decision."""
        horizons = {at: stage.survival.horizon for at, stage in enumerate(self.stages) if stage.survival}
        return dict(zip(horizons, accumulate(horizons.values()), strict=True))

    def not_yet_known(self, stage: int) -> dict[str, str]:
        """Return the treatments and outcomes that are unknown when this stage's treatment is chosen."""
        unknown = {}
        for number, later in enumerate(self.stages[stage:], stage + 1):
            unknown[later.treatment] = f"the treatment of stage {number}"
            unknown |= dict.fromkeys(later.outcome_columns, f"the outcome of stage {number}")
        return unknown

    @property
    def stage_expressions(self) -> Iterator[Node]:
        """Every condition and left side."""
        for stage in self.stages:
            yield from (*stage.conditions, *map(stage.stayed, stage.losses))
            yield from stage.start.expressions if stage.start else ()
            yield from (stage.survival.time, stage.survival.event) if stage.survival else filter(None, [stage.q.left])

    @cached_property
    def first_readers(self) -> dict[str, int]:
        """Every column that the stages read, with the first stage that does."""
        readers: dict[str, int] = {}
        for position, stage in enumerate(self.stages):
            follow_up: list[Node | Formula] = [*map(stage.stayed, stage.losses), *stage.follow_up_formulas]
            follow_up += stage.start.expressions if stage.start else ()
            names = (*stage.outcome_columns, stage.treatment, *stage.q.columns, *stage.history)
            for name in (*names, *(name for part in follow_up for name in part.columns)):
                readers.setdefault(name, position)
        return readers


def check_timeline(timeline: Timeline) -> None:
    _check_roles(timeline)
    _check_clock(timeline)
    for position in range(len(timeline.stages)):
        _check_order(timeline, position)
        _check_follow_up(timeline, position)


def check_direction(stages: Sequence[StageSpec], higher_is_better: bool | None) -> None:
    if higher_is_better is None and any(stage.survival and stage.survival.counts_event for stage in stages):
        raise InputError(
            "The outcome counts an event, so say whether that is wanted: higher_is_better=False for an event such as "
            "relapse, and higher_is_better=True for one such as recovery."
        )


def time_columns(stages: Sequence[StageSpec]) -> set[str]:
    return {name for stage in stages if stage.survival for name in stage.survival.columns}


def in_context(stages: Sequence[StageSpec]) -> tuple[StageSpec, ...]:
    """Return the stages with what each takes from the others."""
    return tuple(_with_censoring(stages, at, _among_survivors(stage, stages[:at])) for at, stage in enumerate(stages))


def _among_survivors(stage: StageSpec, earlier: Sequence[StageSpec]) -> StageSpec:
    columns = stage.eligible.columns if stage.eligible else ()
    if not columns or not time_columns(earlier).issuperset(columns):
        return stage
    return replace(stage, eligible=None, otherwise=None, survivors_only=stage.eligible)


def _with_censoring(stages: Sequence[StageSpec], position: int, stage: StageSpec) -> StageSpec:
    """Before ``start=``, a stage without ``censoring=`` takes the last stage's terms that are known by then."""
    last = stages[-1]
    if stage.censoring is not None or last.start is None or last.censoring is None:
        return stage
    later = later_columns(stages, position)
    terms = [term for term in last.censoring.terms if term and all(later.isdisjoint(node.columns) for node in term)]
    text = " + ".join(":".join(node.text for node in term) for term in terms)
    return replace(stage, censoring=parse_formula(f"~ {text}") if terms else None, borrows_censoring=True)


def later_columns(stages: Sequence[StageSpec], position: int) -> set[str]:
    """Return the columns that the decisions after a stage read, and none until then."""

    def read(some: Sequence[StageSpec]) -> set[str]:
        starts = {name for stage in some if stage.start for node in stage.start.expressions for name in node.columns}
        return starts | {name for stage in some for name in (*stage.q.columns, *stage.history)}

    return read(stages[position + 1 :]) - read(stages[: position + 1])


def _check_clock(timeline: Timeline) -> None:
    stages = timeline.stages
    if not any(stage.start for stage in stages):
        for number, stage in enumerate(stages, 1):
            if stage.censoring is not None and stage.survival is None:
                raise InputError(
                    f'Stage {number}: censoring= is for a censored time. Write the outcome as "Surv(time, event)".'
                )
        return
    if list(timeline.ends) != [len(stages) - 1]:
        raise InputError(
            "With start=, one Surv(time, event) runs from the first decision, and stands in the last stage alone. "
            'Begin the other formulas with "~".'
        )
    if [stage.start is not None for stage in stages] != [at > 0 for at in range(len(stages))]:
        raise InputError(
            "The clock starts at the first decision, so that takes no start=, and every later stage needs one. There "
            "is no delayed entry: if the time has an earlier origin, write Surv(end - start, event)."
        )
    if any(COMPLETED in stage.losses or stage.otherwise is not None for stage in stages):
        raise InputError(
            "With start=, every patient has a time: the dead had the event, and those who left are censored. Drop "
            "otherwise= and completed=."
        )


def _check_roles(timeline: Timeline) -> None:
    if timeline.stages[-1].outcome is None:
        raise FormulaError(f'The last stage needs an outcome: write "outcome {timeline.stages[-1].q.text.strip()}".')
    roles = [name for stage in timeline.stages for name in (*stage.outcome_columns, stage.treatment)]
    for name in roles:
        if roles.count(name) > 1:
            one_clock = " If one time runs through them all, put it in the last, with start=."
            raise FormulaError(
                f"{name!r} is the outcome or the treatment more than once. Each stage needs its own treatment; "
                'for a stage with no outcome of its own, start the formula with "~".'
                + one_clock
                * (name in time_columns(timeline.stages))
            )
    if len({stage.survival.measure for stage in timeline.stages if stage.survival}) > 1:
        raise InputError("The stages' outcomes are added up, so every censored time needs the same measure=.")


def _check_order(timeline: Timeline, position: int) -> None:
    stage, unknown = timeline.stages[position], timeline.not_yet_known(position)
    before = [name for name in stage.q.columns if name != stage.treatment] + list(stage.history)
    before += stage.losses[REACHED].columns if REACHED in stage.losses else ()
    before += [name for node in stage.start.expressions for name in node.columns] if stage.start else ()
    after = [name for formula in stage.follow_up_formulas for name in formula.columns if name != stage.treatment]
    for name in (*before, *after):
        if name in unknown:
            raise FormulaError(
                f"Stage {position + 1} uses {name!r}, {unknown[name]}, which is not known when {stage.treatment!r} "
                "is chosen. Take it out, or check that the stages are listed first to last."
            )
        earlier = timeline.stages[timeline.outcome_columns[name]] if name in timeline.outcome_columns else None
        if earlier and earlier.survival:
            raise FormulaError(
                f"Stage {position + 1} uses {name!r}, part of a censored time. All who get this far outlived that "
                "stage's horizon, and the others face no decision without being told. Take it out."
            )
        if earlier and earlier.q.left and earlier.q.left.kind != "column":
            raise FormulaError(
                f"{earlier.q.left.text} is an outcome, and a later stage reads {name!r}. Compute it in the table."
            )


def _check_follow_up(timeline: Timeline, position: int) -> None:
    stage, place = timeline.stages[position], f"Stage {position + 1}"
    for moment in stage.losses:
        for name in set(stage.stayed(moment).columns) & set(timeline.outcome_columns):
            raise FormulaError(
                f"{place}: the left side of {LOSS_ARGUMENTS[moment]}= reads the outcome {name!r}, but a blank outcome "
                "means an unreviewed chart. Give a column that is 1 for the patients who were still followed."
            )
    for name in stage.censoring.columns if stage.censoring else ():
        if name in timeline.outcome_columns:
            raise FormulaError(f"{place}: censoring= cannot read the outcome {name!r}. Use a surrogate of it.")
