"""All that an analysis finds. Each part is computed once, when some output asks for it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, TypeVar

import pandas as pd

from ssdtr.checks.diagnostics import Diagnostics
from ssdtr.checks.treatment_balance import TreatmentBalance
from ssdtr.display.small_counts import check_min_count
from ssdtr.errors import EstimationError, EstimationWarning, SsdtrError, warn
from ssdtr.evaluation.comparison import Comparison, Value, origin_of
from ssdtr.evaluation.origin import BEST_FIXED
from ssdtr.evaluation.sensitivity import Sensitivity
from ssdtr.evaluation.subgroups import Subgroups
from ssdtr.evaluation.survival_curves import why_no_curves
from ssdtr.presentation.methods_text import methods_text
from ssdtr.presentation.table_one import TableOne
from ssdtr.record.record import Record, largest_total
from ssdtr.record.wording import is_randomised
from ssdtr.report.accuracies import accuracy_table
from ssdtr.report.exports import TABLE_NAMES, results_json, results_tables
from ssdtr.report.sharing import Sharing
from ssdtr.results.bootstrap import Bootstrap
from ssdtr.results.fit import QLearningResults, analysis_of, describe_rule, record_of
from ssdtr.rules.description import Description
from ssdtr.rules.tree.tree import Tree, hiding_small_counts

__all__ = ["SECTIONS", "TABLE_NAMES", "AnalysisResults"]

T = TypeVar("T")

SECTIONS = ("value", "compare", "bootstrap", "tree", "table_one", "survival", "subgroups", "sensitivity", "accuracy")
WARNING = "Warning: "


def if_possible(what: str, compute: Callable[[], T], failure: type[Exception] = SsdtrError) -> T | None:
    """A part that the user did not ask for must not cost them the rest. An error may name rows, so it is not shared."""
    try:
        return compute()
    except failure as error:
        warn(f"{what} is left out, since it could not be made.", EstimationWarning, detail=str(error))
        return None


def _round_times(record: Record) -> list[float] | None:
    """Return ten times if a fifth of the one horizon is whole, as 365 is of 1,825 days. The default has twelve."""
    horizons = [stage.follow_up["horizon"] for stage in record.stages if "horizon" in stage.follow_up]
    in_fifths = len(horizons) == 1 and horizons[0] % 5 == 0 and horizons[0] % 4 != 0
    return [horizons[0] * step / 10 for step in range(1, 11)] if in_fifths else None


@dataclass
class AnalysisResults:
    """A fit with all that its report, its JSON and its tables hold.

    Attributes
    ----------
    options : mapping
        The keyword arguments of each of the `SECTIONS` that was asked for.
    given : mapping
        A `comparison`, `tree` or `bootstrap` that the user has made already.
    """

    fit: QLearningResults
    alpha: float = 0.05
    options: Mapping[str, dict[str, Any]] = field(default_factory=dict)
    min_count: int | None = None
    given: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.record, self.analysis = record_of(self.fit), analysis_of(self.fit, "write_report()")
        self.least = check_min_count(self.min_count)

    @cached_property
    def sharing(self) -> Sharing:
        return Sharing.of(self.record, self.analysis.cohort, self.least)

    @cached_property
    def description(self) -> Description:
        return describe_rule(self.record, self.analysis, self.least)

    @cached_property
    def value(self) -> Value:
        return self.fit.value(**self.options.get("value", {}))

    def _compare(self, **options: Any) -> Comparison:
        shared = {
            key: option for key, option in self.options.get("value", {}).items() if key not in ("regime", "subset")
        }
        return self.fit.compare(**{**shared, **options}, alpha=self.alpha)

    @cached_property
    def comparison(self) -> Comparison | None:
        if "compare" in self.options:
            return self._compare(**self.options["compare"])
        return self.given.get("comparison") or self.with_fixed_regimes

    @cached_property
    def with_fixed_regimes(self) -> Comparison | None:
        """The learned rule beside every fixed regime and the care given, whichever others were asked for."""
        asked = self.options.get("compare", {})
        if "compare" in self.options and not asked.keys() & {"regimes", "subset"}:
            return self.comparison
        options = {key: asked[key] for key in asked.keys() - {"regimes", "reference", "subset"}}
        return if_possible("The comparison with fixed regimes", lambda: self._compare(**options), EstimationError)

    @cached_property
    def gains(self) -> pd.DataFrame | None:
        """The learned rule against the care given and the best fixed regime: a row for each of the three."""
        if (comparison := self.with_fixed_regimes) is None:
            return None
        origin = origin_of(comparison)
        contrasts, names = origin.contrasts, {name: origin.name_of(name) for name in ("learned", "observed")}
        if origin.best_in_sample is not None:
            names[BEST_FIXED] = BEST_FIXED if BEST_FIXED in contrasts.values else origin.best_in_sample
        rows: dict[str, dict[str, Any]] = {}
        for row, name in names.items():
            rows[row] = {"name": origin.best_in_sample if row == BEST_FIXED else name}
            rows[row] |= contrasts[name].interval(self.alpha)
            kinds = {"difference": contrasts.difference} if row != "learned" else {}
            if kinds and self.is_risk and min(rows[row]["estimate"], rows["learned"]["estimate"]) > 0:
                kinds["ratio"] = contrasts.ratio
            for kind, contrast in kinds.items():
                gap = contrast(names["learned"], name)
                rows[row] |= {kind: gap["estimate"], **gap[["lower", "upper"]].add_prefix(f"{kind}_")}
                rows[row].setdefault("pvalue", gap["pvalue"])
        return pd.DataFrame.from_dict(rows, "index").rename_axis("regime")

    @property
    def is_risk(self) -> bool:
        return largest_total(self.record.stages) == 1

    @cached_property
    def curves(self) -> pd.DataFrame | None:
        if self.comparison is None or why_no_curves(self.record):
            return None
        options = {
            "times": _round_times(self.record),
            **self.options.get("survival", {}),
            "reference": self.curves_reference,
        }
        compute = partial(self.comparison.survival, **options)
        return compute() if "survival" in self.options else if_possible("The table of curves", compute)

    @property
    def curves_reference(self) -> str:
        assert self.comparison is not None
        return self.options.get("survival", {}).get("reference") or origin_of(self.comparison).reference

    @cached_property
    def balances(self) -> dict[int, TreatmentBalance]:
        """By stage, where the treatment was not randomised."""
        numbers = [stage.rule.number for stage in self.record.stages if not is_randomised(stage)]
        made = {at: if_possible("The balance of the arms", partial(self.fit.treatment_balance, at)) for at in numbers}
        return {at: balance for at, balance in made.items() if balance is not None}

    @cached_property
    def accuracy(self) -> pd.DataFrame | None:
        asked = self.options.get("accuracy")
        return accuracy_table(self.fit, self.analysis.cohort.spec, asked, self.alpha, self.least)

    def _pair(self, asked: Mapping[str, Any]) -> tuple[Comparison, str, str] | None:
        """Return the regimes that a section sets against each other: by default the rule and the care given."""
        comparison = self.comparison if asked.keys() & {"first", "second"} else self.with_fixed_regimes
        if comparison is None:
            return None
        name_of = origin_of(comparison).name_of
        return comparison, asked.get("first") or name_of("learned"), asked.get("second") or name_of("observed")

    @cached_property
    def subgroups(self) -> list[Subgroups]:
        asked = self.options.get("subgroups", {})
        groupings = asked.get("by", [])
        if not groupings or (pair := self._pair(asked)) is None:
            return []
        comparison, first, second = pair
        return [
            comparison.subgroups(first, second, by) for by in ([groupings] if isinstance(groupings, str) else groupings)
        ]

    @cached_property
    def sensitivity(self) -> Sensitivity | None:
        """An observational study gets it unasked, wherever it is defined."""
        asked = self.options.get("sensitivity")
        if asked is None and all(map(is_randomised, self.record.stages)):
            return None
        if (pair := self._pair(self.options.get("sensitivity", {}))) is None:
            return None
        with suppress(SsdtrError) if asked is None else nullcontext():
            return pair[0].sensitivity(*pair[1:])
        return None

    @cached_property
    def benchmarks(self) -> pd.DataFrame | None:
        columns = self.options.get("sensitivity", {}).get("benchmark")
        return self.sensitivity.benchmark(columns) if columns and self.sensitivity else None

    @cached_property
    def bounds(self) -> pd.Series | None:
        """The bounds under the confounder that was asked about, after its strengths."""
        asked = self.options.get("sensitivity", {})
        strengths: dict[str, Any] = {key: asked[key] for key in ("cf_y", "cf_d", "rho") if key in asked}
        if not strengths or self.sensitivity is None:
            return None
        strengths = {"cf_y": None, "cf_d": None, "rho": 1.0} | strengths
        return pd.Series(strengths | self.sensitivity.bounds(**strengths).to_dict())

    @cached_property
    def bootstrap(self) -> Bootstrap | None:
        asked = self.options.get("bootstrap")
        return self.given.get("bootstrap") if asked is None else self.fit.bootstrap(**asked)

    @cached_property
    def tree(self) -> Tree | None:
        asked = self.options.get("tree")
        return self.given.get("tree") if asked is None else self.fit.tree(**asked)

    @cached_property
    def shown_tree(self) -> Tree | None:
        if self.tree is None or self.least == 1:
            return self.tree
        return hiding_small_counts(self.tree, [stage.flow["faced"] for stage in self.record.stages], self.least)

    @cached_property
    def table_one(self) -> TableOne | None:
        asked = self.options.get("table_one")
        if asked is not None:
            return self.fit.table_one(**asked, min_count=self.least)
        return if_possible("Table 1", lambda: self.fit.table_one(min_count=self.least))

    @cached_property
    def diagnostics(self) -> Diagnostics:
        return self.fit.diagnostics()

    def methods(self, between: str = " ") -> str:
        reported = list(filter(None, [self.comparison or self.value, self.tree, *self.subgroups, self.sensitivity]))
        return methods_text(self.sharing.rounded(self.record), reported, self.least, between, self.sharing.names)

    def warnings(self, given: Sequence[str]) -> list[str]:
        """Return the warnings that were given on the way, with those that the results hold, as they may be shared."""
        notes = [note.removeprefix(WARNING) for note in self.fit.summary().notes if note.startswith(WARNING)]
        notes = [note[0].upper() + note[1:] for note in notes]
        weights = origin_of(self.comparison).values.warnings if self.comparison else []
        checks = [*self.diagnostics.warnings, *(text for stage in self.balances.values() for text in stage.warnings)]
        # The command line has put the warnings that it gave into its own terms, so they are known by their start.
        held = [*self.record.facts.data_warnings, *weights, *checks, *notes]
        starts = {text.partition(". ")[0].lower() for text in given}
        fresh = (text for text in held if text.partition(". ")[0].lower() not in starts)
        return list(dict.fromkeys(map(self.sharing.text, (*given, *fresh))))

    def text(self, with_diagnostics: bool) -> str:
        """Return, for the terminal, the rule, the coefficients and the value, and whatever else was asked for."""
        summaries = [self.fit.summary(self.alpha)]
        # Beside a cross-validated comparison, the rule's value on its own patients would only mislead.
        if "value" in self.options or "compare" not in self.options:
            summaries.append(self.value.summary(self.alpha))
        if "compare" in self.options and self.comparison is not None:
            summaries.append(self.comparison.summary())
        if self.bootstrap is not None:
            summaries.append(self.bootstrap.summary(self.alpha))
        summaries += [subgroups.summary() for subgroups in self.subgroups]
        if "sensitivity" in self.options and self.sensitivity is not None:
            summaries.append(self.sensitivity.summary())
        pairs = self.options.get("accuracy", {}).items()
        summaries += [self.fit.accuracy(*pair, alpha=self.alpha).summary() for pair in pairs]
        if with_diagnostics:
            summaries.append(self.diagnostics.summary())
        parts = [
            f"The learned rule\n================\n\n{self.description}",
            *(summary.as_text() for summary in summaries),
        ]
        parts += [f"A simpler rule, as a tree\n=========================\n\n{self.tree}"] if self.tree else []
        return "\n\n".join(parts) + "\n"

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        return results_tables(self)

    def json(self, data: str, keys: Mapping[str, Any], warnings: Sequence[str]) -> str:
        return results_json(self, data, keys, warnings)
