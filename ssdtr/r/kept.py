"""A result as R keeps it: its tables, its text, and the numbers and words that its plot needs in a later session."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ssdtr.display.names import is_condition
from ssdtr.display.printable import Printable
from ssdtr.display.wording import capital, treatment_name
from ssdtr.errors import FormulaError
from ssdtr.evaluation.comparison import Comparison, origin_of
from ssdtr.evaluation.origin import Pair
from ssdtr.evaluation.survival_curves import curve_plot
from ssdtr.formula.syntax import column_node, parse_expression
from ssdtr.planning.selection import ChartSelection
from ssdtr.r import plot_data
from ssdtr.r.term_names import lm_names
from ssdtr.r.wording import in_r_words
from ssdtr.record.wording import outcome_name, regime_name
from ssdtr.results.fit import QLearningResults, record_of
from ssdtr.rules.tree.tree import Tree


def saveable(result: QLearningResults | Tree) -> dict[str, Any]:
    """Return a fit or a tree with the text of its saved file, which R keeps so that `readRDS` can load it again."""
    with tempfile.TemporaryDirectory() as folder:
        result.save(path := Path(folder) / "saved.json")
        saved = path.read_text(encoding="utf-8")
    if isinstance(result, Tree):
        return {"python": result, "saved": saved, "table": result.table, "n_stages": result.n_stages}
    record = record_of(result)
    facts = record.facts
    decisions = [stage.rule.decision for stage in record.stages]
    effects = [at in decision.effects for decision in decisions for at in range(len(decision.q.names))]
    terms = {"stage": record.index.get_level_values(0), "name": record.index.get_level_values(1)}
    counts = {"n_stages": result.n_stages, "n_labeled": facts.n_labeled, "n_unlabeled": facts.n_unlabeled}
    return {
        "python": result,
        "saved": saved,
        "terms": pd.DataFrame({**terms, "term": lm_names(record), "treatment_effect": effects}),
        "formulas": [decision.q.formula.text for decision in decisions],
        "treatments": [decision.treatment for decision in decisions],
        "nobs": facts.n_labeled + (facts.n_settled if facts.method == "supervised" else facts.n_unlabeled),
        "facts": {
            **{name: getattr(facts, name) for name in ("estimator", "method", "imputer", "cov_type")},
            **counts,
            "n_clusters": facts.n_clusters,
            "df": facts.df,
            "rule": result.rule,
        },
    }


def as_kept(result: Any) -> Any:
    """A result that is an object comes with its text and its public attributes."""
    if isinstance(result, Tree):
        return saveable(result)
    if isinstance(result, ChartSelection):
        table = pd.DataFrame(result).rename_axis("row")
        return {"table": table, "precision": _plain(result.precision), "text": in_r_words(result.summary().as_text())}
    if isinstance(result, pd.DataFrame | pd.Series | str):
        return _plain(result)
    parts = {name: _plain(part) for name, part in vars(result).items() if not name.startswith("_")}
    if isinstance(result, Comparison):
        parts |= _of_comparison(result)
    if isinstance(result, Printable):
        parts["latex"] = result.summary().as_latex()
    return {"python": result, "text": in_r_words(repr(result)), **parts}


def _of_comparison(comparison: Comparison) -> dict[str, Any]:
    """Return the numbers and the words from which R contrasts and plots the regimes, also in a later session."""
    origin = origin_of(comparison)
    record = origin.record
    return {
        "values": origin.contrasts.numbers(),
        "reference": origin.reference,
        "labels": np.array([regime_name(record, name) for name in origin.names]),
        "outcome": capital(outcome_name(record)),
        "among": _among(comparison),
        "better": "higher" if record.facts.higher_is_better else "lower",
        "treatment": treatment_name(record.stages[0].rule.decision),
    }


def _plain(result: Any) -> Any:
    """Make a series a table, and give the row of the value, which stands among the coefficients, a term."""
    if isinstance(result, pd.Series):
        named = all(result.index.names)
        result = result.to_frame(result.name or "estimate") if named else result.to_frame().T.rename_axis("contrast")
    if isinstance(result, pd.DataFrame) and result.index.names == ["stage", "term"]:
        keys = [(None, "value") if stage == "value" else (stage, term) for stage, term in result.index]
        return pd.concat(
            [pd.DataFrame(keys, columns=["stage", "term"], dtype=object), result.reset_index(drop=True)], axis=1
        )
    if isinstance(result, list) and all(isinstance(text, str) for text in result):
        return [in_r_words(text) for text in result]
    if isinstance(result, dict):
        return {name: part.rename_axis("term") for name, part in result.items()}
    return result


def _among(comparison: Comparison) -> str | None:
    origin = origin_of(comparison)
    return origin.subset and origin.record.names.expression(origin.subset)


def subgroups(comparison: Comparison, arguments: dict[str, Any]) -> dict[str, Any]:
    groups, origin = comparison.subgroups(**arguments), origin_of(comparison)
    try:
        by = parse_expression(groups.by)
    except FormulaError:
        by = column_node(groups.by)
    words, answers = origin.record.names.expression(by), {True: "yes", False: "no"} if is_condition(by) else {}
    pair = Pair.words(origin, groups.first, groups.second, "minus")
    return {
        **as_kept(groups),
        "labels": np.array([f"{words}: {answers.get(level, level)}" for level in groups.table.index]),
        "axis": f"Difference in {outcome_name(origin.record)}: {pair}",
        "among": _among(comparison),
    }


def sensitivity(comparison: Comparison, arguments: dict[str, Any]) -> dict[str, Any]:
    result, origin = comparison.sensitivity(**arguments), origin_of(comparison)
    rows = [(name, getattr(result, name), getattr(result, f"{name}_limit")) for name in ("e_value", "robustness_value")]
    return {
        **as_kept(result),
        "table": pd.DataFrame([row for row in rows if row[1] is not None], columns=["measure", "estimate", "limit"]),
        "curves": plot_data.sensitivity_curves(result, comparison.difference(result.first, result.second)["se"]),
        "title": "Comparing " + Pair.words(origin, result.first, result.second, "with"),
        "labels": dict(origin.record.names.labels),
    }


def treatment_balance(fit: QLearningResults, stage: int) -> dict[str, Any]:
    balance, record = fit.treatment_balance(stage), record_of(fit)
    return {
        **as_kept(balance),
        "labels": np.array([record.names.term(row) for row in balance.table.index], dtype=str),
        "title": f"Balance of {treatment_name(record.stage(stage).rule.decision)}",
    }


def curves(object: Comparison, arguments: dict[str, Any]) -> dict[str, Any]:
    table, origin = object.survival(**arguments), origin_of(object)
    plot = curve_plot(origin.record, table, origin.alpha)
    at_risk = plot.at_risk.rename_axis("regime").reset_index().melt("regime", var_name="time", value_name="count")
    lines = plot.curves.rename(columns={"regime": "label"})
    lines["regime"] = lines["label"].map({regime_name(origin.record, name): name for name in origin.names})
    lines["se"] = table["se"].reindex(pd.MultiIndex.from_frame(lines[["regime", "time"]]), fill_value=0.0).to_numpy()
    return {**vars(plot), "table": table, "curves": lines, "at_risk": at_risk.astype({"time": float})}
