"""The coefficient tables of a fit, and the words around them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ssdtr.display.inference import critical_value, interval_names, p_values
from ssdtr.display.tables import TextSummary, TextTable, facts_table, frame_table
from ssdtr.display.wording import LINEAR_FOR_BINARY
from ssdtr.record.record import FLOW, FitInfo, Record, StageRecord, largest_total

# With no effect at all the share is about 0.95, and with none in half of the patients about 0.48.
_MANY_UNCERTAIN = 0.4
_MANY_OUT_OF_RANGE = 0.05


def sample_facts(facts: FitInfo) -> dict[str, Any]:
    """Return the lines that every summary shares."""
    unused = " (not used)" if facts.method == "supervised" and facts.n_unlabeled else ""
    lines: dict[str, Any] = {
        "Method": facts.method,
        "Imputer": "none" if facts.imputer is None else f"{facts.imputer}, {facts.folds} folds, seed {facts.seed}",
        "Labelled patients": str(facts.n_labeled),
        "Unlabelled patients": f"{facts.n_unlabeled}{unused}",
        "Covariance": facts.cov_type,
        "Better outcomes": "higher" if facts.higher_is_better else "lower",
    }
    if facts.reviewed:
        lines["Revealed by review"] = ", ".join(facts.reviewed)
    if facts.population is not None:
        members = "" if facts.n_members is None else f" (about {facts.n_members:,.0f} patients)"
        lines["Population"] = _on_one_line(facts.population) + members
    if facts.cluster is not None:
        lines["Covariance"] += f", {facts.n_clusters} clusters of {facts.cluster}"
    if facts.label_probability is not None:
        how = "estimated by" if facts.label_probability_estimated else "given in"
        lines["Review probability"] = f"{how} {facts.label_probability}"
    return lines


def data_notes(facts: FitInfo) -> list[str]:
    notes = list(facts.notes)
    if facts.label_probability_estimated:
        notes.append(
            "Review probabilities are estimated. This assumes that their formula is right, and that given its terms, "
            "whether a chart was reviewed does not depend on the outcomes (missing at random). "
            "The data cannot check that."
        )
    return notes


def stage_tables(stage: StageRecord, frame: pd.DataFrame, digits: dict[str, int], pad: int) -> list[TextTable]:
    """Split a stage's rows into main effects and treatment effects."""
    decision, number = stage.rule.decision, stage.rule.number
    is_effect = np.isin(np.arange(len(frame)), decision.effects)
    parts = {"main effects": frame[~is_effect], f"treatment effects of {decision.treatment}": frame[is_effect]}
    return [frame_table(f"Stage {number}: {name}", part, digits, pad) for name, part in parts.items() if len(part)]


def longest_name(stages: Sequence[StageRecord]) -> int:
    return max(len(name) for stage in stages for name in stage.rule.decision.q.names)


def summarise(record: Record, stages: Sequence[StageRecord], alpha: float) -> TextSummary:
    facts, lines, tables = record.facts, sample_facts(record.facts), []
    critical = critical_value(alpha, facts.df)
    statistic, (lower, upper) = "z" if facts.df is None else "t", interval_names(alpha)
    if facts.imputer is not None:
        alike = len(set(facts.imputation.values())) <= 1
        for outcome, formula in facts.imputation.items():
            lines["Surrogates" if alike else f"Surrogates of {outcome}"] = _on_one_line(formula)
    for stage in stages:
        rule, decision = stage.rule, stage.rule.decision
        lines[f"Stage {rule.number} Q"] = _on_one_line(decision.q.formula.text)
        lines[f"Stage {rule.number} propensity"] = _on_one_line(stage.assignment)
        if confounders := facts.confounders and facts.confounders[rule.number - 1]:
            learners = ", ".join(f"{score} by {how}" for score, how in facts.learners[rule.number - 1].items())
            lines[f"Stage {rule.number} confounders"] = _on_one_line(confounders)
            lines[f"Stage {rule.number} adjuster"] = f"{facts.adjuster}: {learners}"
        lines[f"Stage {rule.number} arms"] = ", ".join(map(str, decision.arms))
        for node, arm in zip(decision.available, decision.arms, strict=False):
            lines |= {f"Stage {rule.number} {arm} is available if": node.text} if node else {}
        se = np.linalg.norm(rule.root, axis=1)
        margin = critical * se
        with np.errstate(all="ignore"):
            columns = {
                "coef": rule.params,
                "std err": se,
                statistic: stage.testable * rule.params / se,
                f"P>|{statistic}|": p_values(stage.testable * rule.params, se, facts.df),
                lower: rule.params - margin,
                upper: rule.params + margin,
                "efficiency": stage.testable * stage.supervised_bse / se,
            }
        digits = {statistic: 3, f"P>|{statistic}|": 3, "efficiency": 2}
        tables += stage_tables(stage, pd.DataFrame(columns, index=decision.q.names), digits, longest_name(stages))
    notes = ["Efficiency is the supervised fit's standard error over this fit's.", *data_notes(facts)]
    if facts.estimator == "dwols":
        notes.append(
            "The treatment effects are doubly robust. The main effects only adjust them, and need not be right."
        )
    if facts.adjuster is not None:
        notes.append("The main effects are averaged over the confounders, not adjusted for them, and are no findings.")
    if shrunk := shrinkage_notes(stages):
        notes += [
            *shrunk,
            "The coefficients and their intervals are not those of the shrunk rule, which is in rule_params.",
        ]
    title = "dWOLS results" if facts.estimator == "dwols" else "Q-learning results"
    notes += [*_agreement_notes(facts), *(f"Warning: {text}" for text in facts.warnings)]
    return TextSummary(
        [facts_table(title, lines), *flow_tables(stages), *tables],
        notes + irregularity_notes(record) + range_notes(record),
    )


def shrinkage_notes(stages: Sequence[StageRecord]) -> list[str]:
    shrunk = ((stage.rule.number, stage.rule.shrinkage) for stage in stages)
    return [f"Stage {at}. " * (len(stages) > 1) + shrinkage.words() for at, shrinkage in shrunk if shrinkage]


def flow_tables(stages: Sequence[StageRecord]) -> list[TextTable]:
    """Return the flow of patients by stage; a fit saved by the first release has none."""
    return [frame_table("Patients", flow_frame(stages))] if stages[0].flow else []


def flow_frame(stages: Sequence[StageRecord]) -> pd.DataFrame:
    frame = pd.DataFrame([stage.flow for stage in stages], [f"Stage {stage.rule.number}" for stage in stages], FLOW)
    after_censoring = any("censoring" in stage.follow_up for stage in stages[:-1])
    skipped = "died, censored or skipped" if after_censoring else "died or skipped"
    return frame.rename(columns={"faced": "faced the decision", "skipped": skipped})


def _agreement_notes(facts: FitInfo) -> list[str]:
    if facts.agreement_pvalue is None:
        return []
    return [
        f"A test that this fit and the supervised one agree has p = {facts.agreement_pvalue:.2g}. They differ if the "
        "surrogates were recorded differently for the unreviewed. Passing proves little: a drift that the test "
        "misses can still spoil the intervals."
    ]


def _on_one_line(text: str) -> str:
    return " ".join(text.split())


def range_notes(record: Record) -> list[str]:
    return [
        f"Warning: at stage {stage.rule.number}, {stage.out_of_range:.0%} of the labelled patients have a prediction "
        f"outside [0, {largest_total(record.stages[at:])}] under some arm. {LINEAR_FOR_BINARY}"
        for at, stage in enumerate(record.stages)
        if stage.out_of_range > _MANY_OUT_OF_RANGE
    ]


def irregularity_notes(record: Record) -> list[str]:
    return [
        f"Warning: at stage {stage.rule.number}, {stage.uncertain:.0%} of the labelled patients have no clear "
        "treatment effect. If many truly have none, the earlier stages are non-regular and their intervals may miss "
        'their level. Check them with the m-out-of-n bootstrap, fit.bootstrap(m="adaptive").'
        for stage in record.stages[1:]
        if stage.uncertain > _MANY_UNCERTAIN
    ]
