"""The numbers and words of the Python plots, as tables for ggplot2."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ssdtr.checks.plots import calibrations, overlap_by_arm
from ssdtr.display.inference import critical_value
from ssdtr.display.names import names_of
from ssdtr.display.wording import arm_name, decimals_for, percent, stage_heading, treatment_name, versus
from ssdtr.evaluation.sensitivity import Sensitivity
from ssdtr.presentation.effect_plot import effect_curve
from ssdtr.presentation.forest_plot import forest_rows
from ssdtr.r.term_names import lm_names
from ssdtr.record.wording import outcome_name
from ssdtr.results.fit import QLearningResults, analysis_of, record_of
from ssdtr.rules.rule import pick_stage
from ssdtr.rules.tree.nodes import leaves, path_words
from ssdtr.rules.tree.tree import Tree, tree_stages


def _with_limits(estimate: Any, margin: Any) -> dict[str, Any]:
    return {"estimate": estimate, "conf.low": estimate - margin, "conf.high": estimate + margin}


def coefficients(fit: QLearningResults, stage: int | None, alpha: float, main_effects: bool) -> dict[str, Any]:
    record, table = record_of(fit), fit.efficiency().table.reset_index()
    stages = record.stages if stage is None else [record.stage(stage)]
    rows = forest_rows(record, stages, main_effects)
    places = record.index.get_indexer([(r.stage.rule.number, r.stage.rule.decision.q.names[r.at]) for r in rows])
    table = table.assign(term=lm_names(record), position=table.index + 1).iloc[places]
    words = {name: [getattr(row, name) for row in rows] for name in ("title", "label", "unit")}
    sides = {"With the surrogates": ""} if fit.method != "supervised" else {}
    critical, names = critical_value(alpha, record.facts.df), table[["stage", "term", "position"]].assign(**words)
    parts = [
        names.assign(fit=side, **_with_limits(table[f"{prefix}coef"], critical * table[f"{prefix}se"]))
        for side, prefix in (sides | {"Reviewed charts only": "supervised_"}).items()
    ]
    outcomes = {outcome_name(record, shown.rule.number) for shown in stages}
    outcome = outcomes.pop() if len(outcomes) == 1 else f"{outcome_name(record)}, from that stage on"
    return {"table": pd.concat(parts), "outcome": outcome}


def effect(fit: QLearningResults, covariate: str, stage: int | None, at: Any, alpha: float) -> dict[str, Any]:
    record, labeled = record_of(fit), analysis_of(fit, "plot_effect()").cohort.labeled
    rule, critical = record.stage(stage).rule, critical_value(alpha, record.facts.df)
    decision, curve = rule.decision, effect_curve(record, rule, labeled, covariate, at or {})
    rows = [
        pd.DataFrame({"contrast": versus(decision, arm, 0), "x": curve.grid, **_with_limits(estimate, critical * se)})
        for arm, (estimate, se) in enumerate(zip(curve.estimates, curve.errors, strict=True), 1)
    ]
    later = arm_name(decision, 1) if len(decision.arms) == 2 else "the other arm"
    return {
        "table": pd.concat(rows),
        "discrete": curve.discrete,
        "held": {record.names.column(name): value for name, value in curve.held.items()},
        "patients": None if curve.discrete else np.asarray(labeled.columns[covariate])[labeled.facing(rule.number - 1)],
        "outcome": outcome_name(record, rule.number),
        "treatment": treatment_name(decision),
        "covariate": record.names.column(covariate),
        "favoured": [later, arm_name(decision, 0)][:: rule.sign],
    }


def overlap(fit: QLearningResults, stage: int | None) -> dict[str, Any]:
    rule = record_of(fit).stage(stage).rule
    subject, groups = overlap_by_arm(analysis_of(fit, "plot_overlap()"), rule)
    rows = [pd.DataFrame({"given": arm_name(rule.decision, arm), "probability": p}) for arm, p in enumerate(groups)]
    return {"table": pd.concat(rows), "subject": subject, "treatment": treatment_name(rule.decision)}


def calibration(fit: QLearningResults, outcome: str | None) -> dict[str, Any]:
    points, groups = [], []
    for shown in calibrations(analysis_of(fit, "plot_calibration()"), outcome).values():
        name, limits = record_of(fit).names.column(shown.name), _with_limits(shown.means, shown.margins)
        points.append(pd.DataFrame({"outcome": name, "predicted": shown.predicted, "estimate": shown.reviewed}))
        groups.append(pd.DataFrame({"outcome": name, "predicted": shown.centres, **limits}))
    return {"table": pd.concat(groups), "patients": pd.concat(points)}


def tree(tree: Tree, stage: int | None) -> dict[str, Any]:
    """Give a row for each node: its depth, its row in the diagram and its parent's, and the answer that leads to it."""
    rows, (rules, _) = [], tree_stages(tree)
    for rule in rules if stage is None else [pick_stage(rules, stage)]:
        heading, arms = stage_heading(rule.decision, rule.number, tree.n_stages), dict(leaves(rule.root))
        shares = dict(zip(arms, rule.allocation.groups, strict=True))
        nodes = dict.fromkeys(path[:depth] for path in arms for depth in range(len(path) + 1))
        row = {node: np.mean([at for at, path in enumerate(arms) if path[: len(node)] == node]) for node in nodes}
        for node in (node for node in nodes if node or node in arms):
            answer, arm = path_words(node, names_of(rule.decision))[-1] if node else "everyone", None
            if node in arms:
                arm = arm_name(rule.decision, arms[node])
            share = percent(shares[node]) if node in arms else None
            rows.append((heading, max(len(node), 1), row[node], row[node[:-1]], answer, arm, share))
    return {"table": pd.DataFrame(rows, columns=["stage", "depth", "row", "parent", "answer", "treatment", "share"])}


def sensitivity_curves(result: Sensitivity, se: float) -> pd.DataFrame:
    """Return the strengths of confounding at which the bound takes some values, or else at which a ratio reaches 1."""
    curves = []
    if result.robustness_value is None:
        values = {"The estimate": result.e_value or 1.0, "The confidence limit": result.e_value_limit or 1.0}
        for name, value in values.items():
            ratio = value**2 / (2 * value - 1)
            x = np.linspace(ratio, 1 + 3 * max(max(values.values()) - 1, 0.1), 200)[1:]
            label = f"{name} reaches 1 (E-value {value:.2f})"
            curves.append(pd.DataFrame({"reaches": label, "treatment": x, "outcome": ratio * (x - 1) / (x - ratio)}))
        return pd.concat(curves)
    cf_d = np.geomspace(1e-5, 0.95, 120)
    strongest = pd.DataFrame([result.bounds(1, share) for share in cf_d])
    estimate = strongest["estimate"].iloc[0]
    for bound in estimate * np.array([0.5, 0, -0.5, -1]):
        # The bias grows with the root of cf_y.
        cf_y = ((estimate - bound) / (strongest["upper"].to_numpy() - estimate)) ** 2
        curves.append(pd.DataFrame({"bound": f"Bound {bound:z.{decimals_for(se)}f}", "cf_d": cf_d, "cf_y": cf_y}))
    return pd.concat(curves)
