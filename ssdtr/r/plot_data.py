"""The numbers and words of the Python plots, as tables for ggplot2."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ssdtr.checks.plots import calibrations, overlap_by_arm
from ssdtr.display.inference import critical_value
from ssdtr.display.wording import arm_name, percent, stage_heading, versus
from ssdtr.presentation.effect_plot import effect_curve
from ssdtr.r.term_names import lm_names
from ssdtr.record.record import pick_stage
from ssdtr.record.wording import outcome_name
from ssdtr.results.fit import QLearningResults
from ssdtr.rules.tree.nodes import leaves, path_words
from ssdtr.rules.tree.tree import Tree


def _with_limits(estimate: Any, margin: Any) -> dict[str, Any]:
    return {"estimate": estimate, "conf.low": estimate - margin, "conf.high": estimate + margin}


def coefficients(fit: QLearningResults, stage: int | None, alpha: float, main_effects: bool) -> dict[str, Any]:
    record, table = fit._record, fit.efficiency().table.reset_index()
    stages = record.stages if stage is None else [record.stage(stage)]
    shown = [
        (own.rule.number, column.name)
        for own in stages
        for at, column in enumerate(own.rule.decision.q.columns)
        if at in own.rule.decision.effects or (main_effects and column.parts)
    ]
    table = table.assign(term=lm_names(record))[record.index.isin(shown)]
    sides = {"With the surrogates": ""} if fit.method != "supervised" else {}
    critical, names = critical_value(alpha, record.facts.df), table[["stage", "term"]]
    rows = [
        names.assign(fit=side, **_with_limits(table[f"{prefix}coef"], critical * table[f"{prefix}se"]))
        for side, prefix in (sides | {"Reviewed charts only": "supervised_"}).items()
    ]
    return {"table": pd.concat(rows)}


def effect(fit: QLearningResults, covariate: str, stage: int | None, at: Any, alpha: float) -> dict[str, Any]:
    record, labeled = fit._record, fit._live("plot_effect()").cohort.labeled
    rule, critical = record.stage(stage).rule, critical_value(alpha, record.facts.df)
    curve = effect_curve(record, rule, labeled, covariate, at or {})
    rows = [
        pd.DataFrame({"contrast": versus(rule.decision, arm, 0), "x": curve.grid, **_with_limits(own, critical * se)})
        for arm, (own, se) in enumerate(zip(curve.estimates, curve.errors, strict=True), 1)
    ]
    return {
        "table": pd.concat(rows),
        "discrete": curve.discrete,
        "held": curve.held,
        "patients": None if curve.discrete else np.asarray(labeled.columns[covariate])[labeled.facing(rule.number - 1)],
        "outcome": outcome_name(record, rule.number),
        "treatment": rule.decision.treatment,
    }


def overlap(fit: QLearningResults, stage: int | None) -> dict[str, Any]:
    rule = fit._record.stage(stage).rule
    subject, groups = overlap_by_arm(fit._live("plot_overlap()"), rule)
    rows = [pd.DataFrame({"given": arm_name(rule.decision, at), "probability": own}) for at, own in enumerate(groups)]
    return {"table": pd.concat(rows), "subject": subject, "treatment": rule.decision.treatment}


def calibration(fit: QLearningResults, outcome: str | None) -> dict[str, Any]:
    points, groups = [], []
    for own in calibrations(fit._live("plot_calibration()"), outcome).values():
        points.append(pd.DataFrame({"outcome": own.name, "predicted": own.predicted, "estimate": own.reviewed}))
        groups.append(
            pd.DataFrame({"outcome": own.name, "predicted": own.centres, **_with_limits(own.means, own.margins)})
        )
    return {"table": pd.concat(groups), "patients": pd.concat(points)}


def tree(tree: Tree, stage: int | None) -> dict[str, Any]:
    """Give a row for each node: its depth, its row in the diagram and its parent's, and the answer that leads to it."""
    rows = []
    for own in tree._stages if stage is None else [pick_stage(tree._stages, stage)]:
        heading, arms = stage_heading(own.decision, own.number, tree.n_stages), dict(leaves(own.root))
        shares = dict(zip(arms, own.allocation.groups, strict=True))
        nodes = dict.fromkeys(path[:depth] for path in arms for depth in range(len(path) + 1))
        row = {node: np.mean([at for at, path in enumerate(arms) if path[: len(node)] == node]) for node in nodes}
        for node in (node for node in nodes if node or node in arms):
            answer, arm = path_words(node)[-1] if node else "everyone", None
            if node in arms:
                arm = arm_name(own.decision, arms[node])
            share = percent(shares[node]) if node in arms else None
            rows.append((heading, max(len(node), 1), row[node], row[node[:-1]], answer, arm, share))
    return {"table": pd.DataFrame(rows, columns=["stage", "depth", "row", "parent", "answer", "treatment", "share"])}
