"""An analysis as tables, for CSV files, and as JSON. docs/command-line.md describes both."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from ssdtr import __version__

if TYPE_CHECKING:
    from ssdtr.report.analysis_results import AnalysisResults

_CHECKS = ("imputation", "balance", "overlap", "uncertainty")
_RULES = ("rule", "scores", "shares", "tree", "tree_comparison")
_ESTIMATES = ("coefficients", "efficiency", "value", "comparison", "gains", "bootstrap", "survival")
_QUESTIONS = ("subgroups", "sensitivity", "benchmarks", "accuracy", "treatment_balance")
TABLE_NAMES = (*_RULES, *_ESTIMATES, *_QUESTIONS, "table_one", *_CHECKS)
_LIMITS = ["lower", "upper"]


def check_tables(results: AnalysisResults) -> dict[str, pd.DataFrame]:
    """All but the first give away small counts, or single patients' weights, and so go with a `min_count`."""
    names = _CHECKS if results.least == 1 else _CHECKS[:1]
    return {name: results.sharing.without_rare(getattr(results.diagnostics, name)) for name in names}


def subgroup_table(results: AnalysisResults) -> pd.DataFrame | None:
    """Return all the groupings' rows. With a `min_count` the groups have no sizes, and the small ones no row."""
    parts = {}
    for subgroups in results.subgroups:
        sizes = subgroups.counts["patients"]
        shown = subgroups.table.assign(pvalue_alike=subgroups.pvalue, first=subgroups.first, second=subgroups.second)
        parts[subgroups.by] = shown.assign(patients=sizes if results.least == 1 else math.nan)[sizes >= results.least]
    return (
        pd.concat({by: part.rename(index=str) for by, part in parts.items()}, names=["by", "level"]) if parts else None
    )


def _sensitivity_table(results: AnalysisResults) -> pd.DataFrame | None:
    if (sensitivity := results.sensitivity) is None:
        return None
    measures = ("first", "second", "e_value", "e_value_limit", "robustness_value", "robustness_value_limit")
    row = {name: getattr(sensitivity, name) for name in measures}
    return pd.DataFrame([row | ({} if results.bounds is None else results.bounds.to_dict())]).set_index("first")


def results_tables(results: AnalysisResults) -> dict[str, pd.DataFrame]:
    """Return the tables by name, each with its index among its columns."""
    fit, alpha, value, sharing, tree = results.fit, results.alpha, results.value, results.sharing, results.tree
    coefficients = pd.DataFrame({"coef": fit.params, "se": fit.bse, "statistic": fit.tvalues, "pvalue": fit.pvalues})
    coefficients[_LIMITS] = fit.conf_int(alpha).to_numpy()
    coefficients["treatment_effect"] = [term in fit.stage(at).treatment_terms for at, term in fit.params.index]
    coefficients["label"] = [sharing.names.term(term) for _, term in fit.params.index]
    coefficients["in_rule"] = fit.rule_params
    balances = {stage: balance.table for stage, balance in results.balances.items() if len(balance.table)}
    indexed = {
        "coefficients": coefficients,
        "efficiency": fit.efficiency().table,
        "gains": results.gains,
        "table_one": results.table_one and results.table_one.table,
        "comparison": results.comparison and results.comparison.table,
        "survival": results.curves,
        "bootstrap": results.bootstrap and results.bootstrap.conf_int(alpha).set_axis(_LIMITS, axis=1),
        "tree_comparison": tree and tree.comparison.table,
        "subgroups": subgroup_table(results),
        "sensitivity": _sensitivity_table(results),
        "benchmarks": results.benchmarks,
        "accuracy": results.accuracy,
        "treatment_balance": pd.concat(balances, names=["stage"]) if balances and results.least == 1 else None,
        **check_tables(results),
    }
    tables = {name: table.reset_index() for name, table in indexed.items() if isinstance(table, pd.DataFrame)}
    for table in (table for table in tables.values() if "term" in table):
        table["term"] = table["term"].map(sharing.term)
    trimmed = math.nan if 0 < value.n_trimmed < results.least else value.n_trimmed
    row = [value.estimate, value.se, *value.conf_int(alpha), trimmed]
    tables["value"] = pd.DataFrame([row], columns=["estimate", "se", *_LIMITS, "n_trimmed"])
    return tables | _rule_tables(results)


def _rule_tables(results: AnalysisResults) -> dict[str, pd.DataFrame]:
    rule = results.description
    weights = [
        (stage, arm, term, weight)
        for stage, scores in rule.scores.items()
        for arm in scores.columns
        for term, weight in scores[arm].items()
    ]
    return {
        "rule": rule.table,
        "scores": pd.DataFrame(weights, columns=["stage", "arm", "term", "weight"]),
        "shares": rule.shares.reset_index().join(rule.changed, on="stage"),
        **({"tree": results.shown_tree.table} if results.shown_tree else {}),
    }


def results_json(results: AnalysisResults, data: str, keys: Mapping[str, Any], warnings: Sequence[str]) -> str:
    fit, sharing = results.fit, results.sharing
    tables = {name: [_finite(row) for row in table.to_dict("records")] for name, table in results.tables.items()}
    notes = [*map(sharing.text, (*fit.summary().notes, *results.value.summary().notes)), *sharing.on_rounding]
    counts = {name: getattr(fit, name) for name in ("n_labeled", "n_unlabeled")}
    document = {
        "format": "ssdtr-results",
        "version": 3,
        "ssdtr": __version__,
        "data": data,
        "analysis": keys,
        "method": fit.method,
        "rule_kind": fit.rule,
        "cov_type": fit.cov_type,
        **{name: None if 0 < count < results.least else sharing.total(count) for name, count in counts.items()},
        "alpha": results.alpha,
        "min_count": results.min_count,
        "labels": dict(results.record.names.labels),
        **tables,
        "value": tables["value"][0],
        "covariance": fit.cov_params().to_numpy().tolist(),
        "description": str(results.description),
        "methods": results.methods(),
        "notes": list(dict.fromkeys(notes)),
        "warnings": results.warnings(warnings),
    }
    return json.dumps(document, indent=1, ensure_ascii=False) + "\n"


def _finite(row: dict[Any, Any]) -> dict[Any, Any]:
    """JSON has no NaN."""
    return {key: None if isinstance(cell, float) and not math.isfinite(cell) else cell for key, cell in row.items()}
