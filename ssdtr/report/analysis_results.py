"""All that an analysis finds, and its form as text, JSON and CSV."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from ssdtr import __version__
from ssdtr.checks.diagnostics import Diagnostics
from ssdtr.errors import EstimationError, EstimationWarning, warn
from ssdtr.evaluation.comparison import Comparison, Value
from ssdtr.presentation.table_one import TableOne
from ssdtr.record.record import largest_total
from ssdtr.results.bootstrap import Bootstrap
from ssdtr.results.fit import QLearningResults
from ssdtr.rules.description import Description
from ssdtr.rules.tree.tree import Tree

_CHECKS = ("imputation", "balance", "overlap", "uncertainty")
_RULES = ("rule", "scores", "shares", "tree", "tree_comparison")
_ESTIMATES = ("coefficients", "efficiency", "value", "comparison", "gains", "bootstrap")
TABLE_NAMES = (*_RULES, *_ESTIMATES, "table_one", *_CHECKS)
SECTIONS = ("value", "compare", "bootstrap", "tree")
_WARNING = "Warning: "


@dataclass
class AnalysisResults:
    """Each part is computed once, when some output asks for it.

    Attributes
    ----------
    options : mapping
        The keyword arguments of each of the `SECTIONS` that was asked for.
    """

    fit: QLearningResults
    alpha: float = 0.05
    options: Mapping[str, dict[str, Any]] = field(default_factory=dict)

    @cached_property
    def description(self) -> Description:
        return self.fit.describe()

    @cached_property
    def value(self) -> Value:
        return self.fit.value(**self.options.get("value", {}))

    def _compare(self, **own: Any) -> Comparison:
        shared = {key: option for key, option in self.options.get("value", {}).items() if key != "regime"}
        return self.fit.compare(**{**shared, **own}, alpha=self.alpha)

    @cached_property
    def comparison(self) -> Comparison | None:
        if "compare" in self.options:
            return self._compare(**self.options["compare"])
        return self.with_fixed_regimes

    @cached_property
    def with_fixed_regimes(self) -> Comparison | None:
        """The learned rule beside every fixed regime and the care given, whichever others were asked for."""
        own = self.options.get("compare", {})
        if "compare" in self.options and "regimes" not in own:
            return self.comparison
        try:
            return self._compare(**{key: own[key] for key in own.keys() - {"regimes", "reference"}})
        except EstimationError as error:
            warn(f"The comparison with fixed regimes is left out. {error}", EstimationWarning)
            return None

    @cached_property
    def gains(self) -> pd.DataFrame | None:
        return None if self.with_fixed_regimes is None else gains_table(self.with_fixed_regimes)

    @cached_property
    def bootstrap(self) -> Bootstrap | None:
        return self.fit.bootstrap(**self.options["bootstrap"]) if "bootstrap" in self.options else None

    @cached_property
    def tree(self) -> Tree | None:
        return self.fit.tree(**self.options["tree"]) if "tree" in self.options else None

    @cached_property
    def table_one(self) -> TableOne:
        return self.fit.table_one()

    @cached_property
    def diagnostics(self) -> Diagnostics:
        return self.fit.diagnostics()

    @property
    def methods(self) -> str:
        return self.fit.methods_text(*filter(None, [self.comparison or self.value, self.tree]))

    def warnings(self, given: Sequence[str]) -> list[str]:
        """Return the warnings that were given on the way, with those that the results hold."""
        notes = [note.removeprefix(_WARNING) for note in self.fit.summary().notes if note.startswith(_WARNING)]
        notes = [note[0].upper() + note[1:] for note in notes]
        weights = self.comparison._values.notes if self.comparison else []
        return list(dict.fromkeys([*given, *weights, *self.diagnostics.warnings, *notes]))

    def text(self, with_diagnostics: bool) -> str:
        """Return the rule, the coefficients and the value, and whatever else was asked for."""
        summaries = [self.fit.summary(self.alpha), self.value.summary(self.alpha)]
        if "compare" in self.options and self.comparison is not None:
            summaries.append(self.comparison.summary())
        if self.bootstrap is not None:
            summaries.append(self.bootstrap.summary(self.alpha))
        if with_diagnostics:
            summaries.append(self.diagnostics.summary())
        parts = [f"The learned rule\n================\n\n{self.description}", *(own.as_text() for own in summaries)]
        parts += [f"A simpler rule, as a tree\n=========================\n\n{self.tree}"] if self.tree else []
        return "\n\n".join(parts) + "\n"

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables by name, each with its index among its columns."""
        fit, value, limits = self.fit, self.value, ["lower", "upper"]
        coefficients = pd.DataFrame(
            {"coef": fit.params, "se": fit.bse, "statistic": fit.tvalues, "pvalue": fit.pvalues}
        )
        coefficients[limits] = fit.conf_int(self.alpha).to_numpy()
        coefficients["treatment_effect"] = [term in fit.stage(at).treatment_terms for at, term in fit.params.index]
        indexed = {"coefficients": coefficients, "efficiency": fit.efficiency().table, "gains": self.gains}
        indexed["table_one"] = self.table_one.table
        if self.comparison is not None:
            indexed["comparison"] = self.comparison.table
        if self.bootstrap is not None:
            indexed["bootstrap"] = self.bootstrap.conf_int(self.alpha).set_axis(limits, axis=1)
        if self.tree is not None:
            indexed["tree_comparison"] = self.tree.comparison.table
        indexed |= {name: getattr(self.diagnostics, name) for name in _CHECKS}
        row = [value.estimate, value.se, *value.conf_int(self.alpha), value.n_trimmed]
        tables = {name: table.reset_index() for name, table in indexed.items() if table is not None}
        tables["value"] = pd.DataFrame([row], columns=["estimate", "se", *limits, "n_trimmed"])
        return tables | self._rule_tables()

    def _rule_tables(self) -> dict[str, pd.DataFrame]:
        rule = self.description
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
            **({"tree": self.tree.table} if self.tree else {}),
        }

    def json(self, data: str, keys: Mapping[str, Any], warnings: Sequence[str]) -> str:
        tables = {name: [_finite(row) for row in table.to_dict("records")] for name, table in self.tables.items()}
        notes = [*self.fit.summary().notes, *self.value.summary().notes]
        document = {
            "format": "ssdtr-results",
            "version": 2,
            "ssdtr": __version__,
            "data": data,
            "analysis": keys,
            **{name: getattr(self.fit, name) for name in ("method", "cov_type", "n_labeled", "n_unlabeled")},
            "alpha": self.alpha,
            **tables,
            "value": tables["value"][0],
            "covariance": self.fit.cov_params().to_numpy().tolist(),
            "description": str(self.description),
            "methods": self.methods,
            "notes": list(dict.fromkeys(notes)),
            "warnings": self.warnings(warnings),
        }
        return json.dumps(document, indent=1, ensure_ascii=False) + "\n"


def gains_table(comparison: Comparison) -> pd.DataFrame:
    """Set the learned rule against the care given and the best fixed regime: a row for each of the three."""
    table, record, values = comparison.table, comparison._record, comparison._values
    learned, observed = (table.index[values.descriptions.index(name)] for name in ("learned", "observed"))
    names = {"learned": learned, "observed": observed}
    best = comparison.best_fixed
    if best is not None:
        names["best fixed"] = "best fixed"
    elif values.fixed:
        sign = 1 if record.facts.higher_is_better else -1
        best = names["best fixed"] = (sign * table["estimate"].iloc[values.fixed]).idxmax()
    is_risk, rows = largest_total(record.stages) == 1, {}
    for row, name in names.items():
        own = comparison._contrasts(comparison._unit(name)[None]).iloc[0].drop("pvalue")
        rows[row] = {"name": best if row == "best fixed" else name, **own}
        contrasts = {"difference": comparison.difference} if row != "learned" else {}
        if contrasts and is_risk and min(own["estimate"], rows["learned"]["estimate"]) > 0:
            contrasts["ratio"] = comparison.ratio
        for kind, contrast in contrasts.items():
            found = contrast(learned, name)
            rows[row] |= {kind: found["estimate"], **found[["lower", "upper"]].add_prefix(f"{kind}_")}
            rows[row].setdefault("pvalue", found["pvalue"])
    return pd.DataFrame.from_dict(rows, "index").rename_axis("regime")


def _finite(row: dict[Any, Any]) -> dict[Any, Any]:
    """JSON has no NaN."""
    return {key: None if isinstance(cell, float) and not math.isfinite(cell) else cell for key, cell in row.items()}
