"""The learned rule in words."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ssdtr.display.inference import critical_value
from ssdtr.display.names import names_of
from ssdtr.display.rare_labels import rare_labels
from ssdtr.display.wording import (
    Heading,
    Prose,
    Sum,
    arm_name,
    availability_words,
    decimals_for,
    in_words,
    percent,
    stage_heading,
    with_interval,
)
from ssdtr.fitting.analysis import Analysis
from ssdtr.formula.columns import Columns, take
from ssdtr.parallel import one_blas_thread
from ssdtr.readers.table import Kind
from ssdtr.rules import cases as rule_cases
from ssdtr.rules.allocation import Allocation, allocate, allocation_words, chosen_arms
from ssdtr.rules.cases import Case, Variable
from ssdtr.rules.gaps import gap_words
from ssdtr.rules.linear import Shrinkage, StageRule
from ssdtr.rules.shrunk.advice import noise_words
from ssdtr.rules.terms import score_terms

if TYPE_CHECKING:
    from ssdtr.display.tables import TextTable

_DIGITS_WITHOUT_DATA = 5
# A case with a smaller share of the patients is set aside, as long as all such cases stay under three times that.
_RARE_CASE = 0.01


@dataclass(frozen=True)
class FittedStage:
    """A rule with the name of the `outcome` that follows it, and the share of patients for whom it is `uncertain`."""

    rule: StageRule
    outcome: str
    uncertain: float
    n_facing: int


@dataclass(frozen=True)
class _Described(FittedStage):
    """A stage's rule as `cases`, or failing that as a score, whose weights need this many `digits`."""

    shrinkage: Shrinkage | None
    variables: list[Variable]
    cases: list[Case] | None
    digits: int
    allocation: Allocation | None
    set_aside: Sequence[int] = ()


class Description(Prose):
    """The learned rule in words and in the user's labels; `str()` gives the text.

    A loaded fit has no patients, and so no shares.

    Attributes
    ----------
    table : DataFrame
        For the stages whose rule is a list of cases: the `stage`, who the `patients` are, their
        `treatment`, and their `share` of those who face the decision.
    scores : dict of DataFrame
        For the other stages, by number: the weight of each term in each arm's score. The highest score wins.
    shares : DataFrame
        By stage and arm, the share of patients to whom it is `recommended`, and to whom it was `given`.
    changed : Series
        By stage, the share of patients whose recommendation differs from the care given.
    """

    def __init__(
        self,
        stages: Sequence[FittedStage],
        kinds: dict[str, Kind],
        df: int | None,
        analysis: Analysis | None,
        min_count: int,
    ) -> None:
        with one_blas_thread():
            self._stages = [_describe(stage, kinds, analysis, min_count) for stage in stages]
        read = [variable.name for stage in self._stages for variable in stage.variables]
        self._critical, names = critical_value(0.05, df), names_of(*(stage.rule.decision for stage in stages))
        self._names = replace(names, rare=rare_labels(analysis.cohort, read) if analysis else {})
        cases, shares, changed, self.scores = [], [], {}, {}
        for stage in self._stages:
            rule, allocation = stage.rule, stage.allocation
            number, arms = rule.number, rule.decision.arms
            for at, case in enumerate(stage.cases or ()):
                share = allocation.groups[at] if allocation else np.nan
                cases.append((number, case.words(self._names), arms[case.arm], share))
            if stage.cases is None:
                self.scores[number] = _scores(rule, for_readers=False)
            if allocation:
                shares += [(number, *row) for row in zip(arms, allocation.recommended, allocation.given, strict=True)]
                changed[number] = allocation.changed
        table = pd.DataFrame(cases, columns=["stage", "patients", "treatment", "share"], dtype=object)
        self.table = table.astype({"stage": int, "share": float})
        self.shares = pd.DataFrame(shares, columns=["stage", "arm", "recommended", "given"]).set_index(["stage", "arm"])
        self.changed = pd.Series(changed, dtype=float, name="changed").rename_axis("stage")

    def _parts(self) -> list[str | TextTable]:
        return [part for stage in self._stages for part in self._stage_parts(stage)]

    def _stage_parts(self, stage: _Described) -> list[str | TextTable]:
        rule, notes = stage.rule, []
        parts: list[str | TextTable] = [Heading(stage_heading(rule.decision, rule.number, len(self._stages)))]
        parts += self._score_parts(stage) if stage.cases is None else self._case_parts(stage, stage.cases)
        if rule.decision.available:
            among = " Choose among those that are open to them." * (stage.cases is None)
            parts.append(availability_words(rule.decision) + among)
        parts += self._on_blanks(stage)
        if stage.allocation:
            notes.append(allocation_words(rule.decision, stage.allocation))
        if stage.uncertain and stage.variables:
            notes.append(
                f"For {percent(stage.uncertain)} of the reviewed patients, the best arm is not clearly better than "
                "the next (the 95% interval holds 0)."
            )
        if stage.shrinkage:
            notes += [stage.shrinkage.words(), "Its intervals are credible intervals, under the model that shrinks it."]
        else:
            notes += noise_words(rule.decision, rule.params, rule.root)
        return [*parts, *([" ".join(notes)] if notes else []), *gap_words(rule.decision, rule.gaps)]

    def _on_blanks(self, stage: _Described) -> list[str]:
        """Say what stands in for a blank, unless the cases list it."""
        fills, marked = (
            stage.rule.decision.fills.values,
            stage.rule.decision.fills.indicators.values(),
        )
        filled = [v.name for v in stage.variables if v.name in marked and (stage.cases is None or not v.has_blanks)]
        values = [
            f"{self._names.column(name)} as {f'{value:.6g}' if isinstance(value := fills[name], float) else value}"
            for name in filled
        ]
        return [f"If blank, take {in_words(values)}."] if values else []

    def _case_parts(self, stage: _Described, cases: list[Case]) -> list[str | TextTable]:
        from ssdtr.display.tables import TextTable

        rule, parts = stage.rule, []
        number = next((variable for variable in stage.variables if variable.levels is None), None)
        columns = {"Give": [arm_name(rule.decision, case.arm) for case in cases]}
        if stage.allocation:
            columns["Patients"] = [percent(share) for share in stage.allocation.groups]
        gain = f"the {_gain(stage)} over the next best arm"
        if number is None:
            columns["Advantage (95% interval)"] = advantages = self._advantages(stage, cases)
        if not stage.variables:
            return [f"Give {columns['Give'][0]} to everyone. Its advantage, {gain}, is {advantages[0]}."]
        if len({case.arm for case in cases}) == 1:
            read = in_words(self._names.column(v.name) for v in stage.variables)
            parts.append(f"Give {columns['Give'][0]} to everyone, whatever their {read}.")
        footnote = [f"The advantage is {gain}."] * (number is None)
        if number is not None and number.usual is not None:
            lower, upper = number.usual
            footnote = [
                f"For most patients, {self._names.column(number.name)} is between {lower:,.15g} and {upper:,.15g}."
            ]
        if parts and number is not None:
            return [" ".join(parts + footnote)]
        shown = [at for at in range(len(cases)) if at not in stage.set_aside]
        names, cells = (
            [cases[at].words(self._names) for at in shown],
            [[c[at] for c in columns.values()] for at in shown],
        )
        if count := len(stage.set_aside):
            rare = f"{count} cases are" if count > 1 else "One case is"
            footnote.append(f"{rare} set aside, since hardly any patient is in {'them' if count > 1 else 'it'}.")
        return [*parts, TextTable("", names, cells, list(columns)), *footnote]

    def _advantages(self, stage: _Described, cases: list[Case]) -> list[str]:
        rows = [{v.name: v.column(case.levels[v.name], 1) for v in stage.variables} for case in cases]
        choices = [stage.rule.choose(stage.rule.decision.fills(row), 1) for row in rows]
        pairs = [(choice.advantage.item(), choice.se.item()) for choice in choices]
        critical, decimals = self._critical, decimals_for(np.nan_to_num(pairs)[:, 1].max())
        return [
            with_interval((gain, gain - critical * se, gain + critical * se), decimals) if se >= 0 else "no other arm"
            for gain, se in pairs
        ]

    def _score_parts(self, stage: _Described) -> list[str | TextTable]:
        decision = stage.rule.decision
        scores = _scores(stage.rule, for_readers=True)
        first, *later = (arm_name(decision, at) for at in range(len(decision.arms)))
        sums = [_sum_text(scores.iloc[:, at + 1], stage.digits) for at in range(len(later))]
        if len(later) == 1:
            lines = [f"Give {later[0]} if this score is above 0, and otherwise {first}.", Sum(f"Score = {sums[0]}")]
            meaning = f"The score is the {_gain(stage)} to expect from {later[0]} in place of {first}."
        else:
            lines = [f"Give the arm with the highest score; that of {first} is 0."]
            lines += [Sum(f"Score of {name}: {text}") for name, text in zip(later, sums, strict=True)]
            meaning = f"A score is the {_gain(stage)} to expect from that arm in place of {first}."
        if any(name.startswith("[") or " × [" in name for name in scores.index):
            meaning += " A condition in square brackets counts 1 if it holds, and otherwise 0."
        if any(
            decision.q.factors[node].width > 1 for at in decision.effects for node, _ in decision.q.columns[at].parts
        ):
            meaning += " Curves cannot be worked out by hand: use recommend, or a tree."
        if stage.allocation and (only := np.flatnonzero(stage.allocation.recommended > 1 - 1e-9)).size:
            lines.insert(0, f"In these data the rule gives {arm_name(decision, only[0])} to everyone.")
        return [*lines, meaning]


def _gain(stage: FittedStage) -> str:
    return f"{'rise' if stage.rule.sign > 0 else 'fall'} in the {stage.outcome}"


def _scores(rule: StageRule, for_readers: bool) -> pd.DataFrame:
    terms = score_terms(rule.decision, rule.sign * rule.params, for_readers)
    weights = {name or "constant": [0.0, *weights] for name, weights in terms.items()}
    return pd.DataFrame.from_dict(weights, "index", columns=list(rule.decision.arms))


def _sum_text(weights: pd.Series, digits: int) -> str:
    text = ""
    for at, (name, weight) in enumerate(weights.items()):
        if weight:
            size = np.format_float_positional(abs(weight), digits, fractional=False, trim="-")
            text += f" {'+' if weight > 0 else '−'} {size}" + (f" × {name}" if at else "")
    return "−" + text[3:] if text.startswith(" −") else text[3:] or "0"


def _describe(stage: FittedStage, kinds: dict[str, Kind], analysis: Analysis | None, min_count: int) -> _Described:
    rule, at = stage.rule.acting, stage.rule.number - 1
    names = rule.columns
    if analysis is None:
        variables = rule_cases.variables_in_formula(rule.decision, kinds, names)
    else:
        variables = rule_cases.variables_in_data(analysis.cohort, at, names)
    cases = rule_cases.find_cases(variables, partial(_arms, rule))
    described = partial(_Described, rule, stage.outcome, stage.uncertain, stage.n_facing, stage.rule.shrinkage)
    if analysis is None:
        return described(variables, cases, _DIGITS_WITHOUT_DATA, None)
    grouping = partial(rule_cases.case_numbers, cases, rule.decision) if cases else None
    learned = partial(chosen_arms, analysis.rule_solution, at)
    allocation = allocate(analysis.sample, at, len(rule.decision.arms), learned, grouping, len(cases or [0]))
    rarest = np.argsort(allocation.groups, kind="stable")
    shares = allocation.groups[rarest]
    set_aside = rarest[(shares < _RARE_CASE) & (shares.cumsum() < 3 * _RARE_CASE)].tolist()
    allocation = allocation.hiding(stage.n_facing, min_count)
    return described(variables, cases, _digits_needed(rule, analysis), allocation, set_aside)


def _arms(rule: StageRule, columns: Columns, size: int) -> np.ndarray:
    columns = rule.decision.fills(columns)
    available = rule.decision.availability(columns, size)[:, 0]
    with np.errstate(all="ignore"):
        defined = np.isfinite(rule.by_arm(columns, size, rule.decision.effects)).all(axis=(0, 1))
        return np.where(defined & (available.sum(axis=0) > 0), rule.choose(columns, size).best, -1)


def _digits_needed(rule: StageRule, analysis: Analysis) -> int:
    """Three digits, and more where large terms cancel, as a calendar year's does against the constant."""
    labeled, effects = analysis.cohort.labeled, rule.decision.effects
    facing = labeled.facing(rule.number - 1)
    x = rule.by_arm(take(labeled.columns, facing), int(facing.sum()), effects)
    terms = rule.params[effects, None] * (x - x[0])
    cancelling = np.nansum(np.abs(terms)) / max(np.nansum(np.abs(terms.sum(axis=1))), 1e-300)
    return 3 + min(round(math.log10(max(cancelling, 1))), 9)
