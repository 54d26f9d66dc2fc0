"""How a value or a comparison was made: its `Origin` holds no patient, and its `Source` holds them all."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from ssdtr.equations.value import Evaluation
from ssdtr.errors import EstimationWarning, check_choice, warn
from ssdtr.evaluation.arithmetic import Contrasts, Quantity
from ssdtr.evaluation.subsets import Subset
from ssdtr.evaluation.values import Settings, Valuation, Values
from ssdtr.fitting.analysis import Analysis
from ssdtr.record.record import Record
from ssdtr.record.wording import regime_name

BEST_FIXED = "best fixed"
FLATTERED = "The rule is judged on the patients that it was learned from, which flatters it."
_ESTIMATORS = {"dr": "doubly robust", "ipw": "inverse probability weighting", "plugin": "plug-in"}


@dataclass(frozen=True)
class Source:
    """What it takes to estimate the same values again, for other patients or another outcome."""

    analysis: Analysis
    regimes: Mapping[str, Any]
    settings: Settings
    subsets: Sequence[Subset]

    def valuation(self, names: Sequence[str] | None = None) -> Valuation:
        regimes = [self.regimes[name] for name in names or self.regimes]
        return Valuation(self.analysis, regimes, self.settings, self.subsets)


@dataclass(frozen=True)
class Origin:
    """The regimes' `names`, and the condition of their `subset` as the user wrote it."""

    record: Record
    values: Values
    subset: str | None
    names: list[str]
    reference: str
    alpha: float

    @cached_property
    def contrasts(self) -> Contrasts:
        """The values by name, with "best fixed" if it was cross-validated."""
        names = self.names + [BEST_FIXED] * (self.values.best_fixed is not None and BEST_FIXED not in self.names)
        return Contrasts(dict(zip(names, self.values.estimates, strict=False)), self.alpha)

    @property
    def settings(self) -> Settings:
        return self.values.settings

    @property
    def fixed(self) -> list[str]:
        return [self.names[at] for at in self.values.fixed]

    @property
    def best_in_sample(self) -> str | None:
        """The fixed regime that looks best, with or without cross-validation."""
        best = max if self.record.facts.higher_is_better else min
        return best(self.fixed, key=lambda name: self.contrasts[name].estimate, default=None)

    def name_of(self, description: str) -> str:
        """Return the name that "learned" or "observed" goes by."""
        return self.names[self.values.descriptions.index(description)]

    def warn(self) -> None:
        for message in self.values.warnings:
            warn(message, EstimationWarning)

    def lines(self) -> dict[str, Any]:
        """Return the facts that head a summary."""
        from ssdtr.record.summary import sample_facts

        values, settings = self.values, self.settings
        lines = {"Estimator": _ESTIMATORS[settings.estimator], **sample_facts(self.record.facts)}
        if self.subset is not None:
            lines["Subset"] = f"{self.subset} ({values.n_patients:,} patients, {values.n_labeled:,} labelled)"
        if weights := next(filter(None, values.weights), None):
            lines["Trimmed probabilities"] = f"{weights.trimmed} of {weights.probabilities} (below {settings.trim:g})"
        if repeats := values.n_repeats:
            lines["Cross-validation"] = f"{settings.cv} folds" + f", repeated {repeats} times" * (repeats > 1)
        return lines

    def notes(self) -> list[str]:
        from ssdtr.record.summary import data_notes

        notes = []
        if self.values.n_repeats:
            notes.append(
                "Each patient is judged by rules that were learned without their fold. The value is the mean "
                "of those rules' values."
            )
        elif self.values.from_data:
            notes.append(f"{FLATTERED} cv=5 does not.")
        if self.settings.estimator == "plugin":
            notes.append("The plug-in value is right only if the Q models are.")
        return notes + self.values.warnings + data_notes(self.record.facts)


@dataclass(frozen=True)
class Pair:
    """Two regimes of a comparison. The `source` has only the regimes that it takes to estimate them again."""

    origin: Origin
    source: Source
    first: str
    second: str

    @classmethod
    def of(cls, origin: Origin, source: Source, first: str, second: str) -> Pair:
        needed = {first, second}
        for name in (first, second):
            check_choice("regime", name, list(origin.contrasts.values))
            if name not in origin.names:
                needed |= {origin.name_of("learned"), *origin.fixed}
        regimes = {name: regime for name, regime in source.regimes.items() if name in needed}
        return cls(origin, replace(source, regimes=regimes), first, second)

    @property
    def _positions(self) -> list[int]:
        return [[*self.source.regimes, BEST_FIXED].index(name) for name in (self.first, self.second)]

    def difference(self, values: Values) -> Quantity:
        first, second = (values.estimates[at] for at in self._positions)
        return first - second

    def followers(self, values: Values) -> float:
        """Return the least effective number of reviewed patients who follow one of the two regimes."""
        weights = [*values.weights, None if values.best_fixed is None else values.weights[values.best_fixed]]
        return min((regime.effective for at in self._positions if (regime := weights[at])), default=math.inf)

    def evaluations(self, valuation: Valuation) -> list[Evaluation]:
        return [valuation.judged[0][at].evaluation for at in self._positions]

    @staticmethod
    def words(origin: Origin, first: str, second: str, link: str) -> str:
        names = [regime_name(origin.record, name) for name in (first, second)]
        return f" {link} ".join("the" + name[3:] if name.startswith("The ") else name for name in names)
