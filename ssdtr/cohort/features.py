"""What the imputer learns from: the stages' terms that hold no outcome, and the surrogates."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ssdtr import limits
from ssdtr.cohort.patients import Patients
from ssdtr.cohort.spec import Spec
from ssdtr.cohort.surrogates import Surrogates
from ssdtr.errors import DataError, InputError, LimitError
from ssdtr.formula.coding import DesignColumn, Factor
from ssdtr.formula.columns import is_blank
from ssdtr.formula.design import Design
from ssdtr.formula.syntax import column_node
from ssdtr.formula.terms import parse_formula
from ssdtr.imputation.training import COVARIATE, INTERACTION, SURROGATE

_ONE = DesignColumn("eligible", (), frozenset())


@dataclass(frozen=True)
class _Covariates:
    """Columns of one of the stages' designs. With `stage`, they are 0 for patients who were not treated there.

    They are then centred on the treated, so that the others resemble no arm or level, however these are coded.
    """

    design: Design
    columns: list[DesignColumn]
    stage: int | None
    centre: np.ndarray | float = 0.0

    def centred(self, labeled: Patients) -> _Covariates:
        if self.stage is None:
            return self
        means = self.build(labeled)[:, labeled.known_to_face(self.stage)].mean(axis=1)
        return replace(self, centre=(means * [column is not _ONE for column in self.columns])[:, None])

    @property
    def names(self) -> list[str]:
        return [
            column.name if self.stage is None else f"{column.name} at stage {self.stage + 1}" for column in self.columns
        ]

    def build(self, patients: Patients) -> np.ndarray:
        x = self.design.build(self.columns, patients.columns, patients.size, unseen=0.0)[:, 0]
        if self.stage is not None:
            return np.where(patients.known_to_face(self.stage) & np.isfinite(x), x - self.centre, 0.0)
        return x if np.isfinite(x.sum()) else np.where(np.isfinite(x), x, 0.0)


def _build_all(covariates: Sequence[_Covariates], patients: Patients) -> np.ndarray:
    return np.concatenate([np.empty((0, patients.size)), *(source.build(patients) for source in covariates)])


@dataclass(frozen=True)
class Features:
    """Builds the features, (features, patients), by the same recipe for labelled and unlabelled patients."""

    spec: Spec
    covariates: list[_Covariates]
    surrogates: list[Surrogates]
    roles: np.ndarray
    allowed: dict[str, np.ndarray]
    tiers: np.ndarray
    n_scores: int = 0

    @property
    def names(self) -> list[str]:
        return [name for sources in (self.covariates, self.surrogates) for source in sources for name in source.names]

    @property
    def from_surrogates(self) -> np.ndarray:
        """Which features the surrogates bring, also by way of the review's formula."""
        modelled = {name for stage in self.spec.stages for formula in stage.formulas for name in formula.columns}
        only = set(self.spec.surrogates) - modelled
        reading = [not column.reads.isdisjoint(only) for source in self.covariates for column in source.columns]
        return np.append(reading, np.ones(len(self.roles) - len(reading))).astype(bool)

    def build(self, patients: Patients) -> np.ndarray:
        covariates = _build_all(self.covariates, patients)
        return np.concatenate(
            [covariates, *(source.build(patients, covariates[self.n_scores :]) for source in self.surrogates)]
        )

    def with_scores(self, scores: Mapping[int, Sequence[str]]) -> Features:
        """Put first the confounders' scores, by stage: columns of the patients that the Q functions hold too."""
        nodes = {column_node(name): stage for stage, names in scores.items() for name in names}
        columns = [DesignColumn(node.value, ((node, 0),), frozenset(node.columns)) for node in nodes]
        design = Design(parse_formula("1"), dict.fromkeys(nodes, Factor(None)), {}, tuple(columns))
        return replace(
            self,
            covariates=[_Covariates(design, columns, None), *self.covariates],
            roles=np.append([COVARIATE] * len(nodes), self.roles),
            allowed={name: np.append([True] * len(nodes), allowed) for name, allowed in self.allowed.items()},
            tiers=np.append(list(nodes.values()), self.tiers),
            n_scores=len(nodes),
        )

    def check(self, patients: Patients) -> None:
        """Refuse a surrogate's term that is undefined for another reason than a blank."""
        for source in self.surrogates:
            for column in source.columns:
                if all(node.kind == "column" for node, _ in column.parts):
                    continue
                x = source.design.build([column], patients.columns, patients.size, unseen=0.0)[0, 0]
                blank = np.any([is_blank(patients.columns[name]) for name in column.reads], axis=0)
                if (bad := ~np.isfinite(x) & ~blank).any():
                    raise DataError(
                        f"imputation: {column.term} is not a finite number in {patients.rows(bad)}. Change it."
                    )


def main_effects(design: Design) -> Iterator[DesignColumn]:
    """Yield each factor alone, with every level, so that no reference level is special."""
    for node, factor in design.factors.items():
        reads = frozenset(node.columns)
        if factor.levels is None:
            for at in range(factor.width):
                yield DesignColumn(f"{node.text}[{at}]" if factor.width > 1 else node.text, ((node, at),), reads)
            continue
        indicators = np.eye(len(factor.levels)).tolist()
        for at in range(len(indicators) == 2, len(indicators)):
            yield DesignColumn(f"{node.text}[{factor.levels[at]}]", ((node, tuple(indicators[at])),), reads)


def _interactions(design: Design) -> list[DesignColumn]:
    return [column for column in design.columns if len(column.parts) > 1]


def learn_features(spec: Spec, designs: Sequence[tuple[Design, int | None]], labeled: Patients) -> Features:
    """Gather the features. Each of `designs` comes with its stage, if only some patients face that stage."""
    roles: list[int] = []
    places: dict[object, int] = {}

    def gather(
        design: Design, stage: int | None, main_role: int, crossed_role: int
    ) -> tuple[list[DesignColumn], list[int]]:
        """Return the columns that no earlier design had, and the places of all."""
        offered = [(column, main_role) for column in main_effects(design)]
        offered += [(column, crossed_role) for column in _interactions(design)]
        offered += [] if stage is None else [(_ONE, COVARIATE)]
        fresh, used = [], []
        for column, role in offered:
            parts = frozenset(column.parts)
            key = (parts, stage)
            if not column.reads.isdisjoint(spec.reviewed):
                continue
            if key not in places:
                places[key] = len(roles)
                # A covariate that is 0 for the ineligible is its interaction with eligibility.
                roles.append(INTERACTION if stage is not None and (parts, None) in places else role)
                fresh.append(column)
            used.append(places[key])
        return fresh, used

    covariates = [
        _Covariates(design, fresh, stage).centred(labeled)
        for design, stage in sorted(designs, key=lambda pair: pair[1] is not None)
        if (fresh := gather(design, stage, COVARIATE, INTERACTION)[0])
    ]
    shared, surrogates, by_formula = _build_all(covariates, labeled), [], {}
    predictors = (
        [parse_formula(" + ".join(column_node(name).text for name in spec.predictors))] if spec.predictors else []
    )
    for formula in dict.fromkeys([*spec.imputation.values(), *predictors]):
        try:
            design = Design.learn(formula, labeled.columns)
        except InputError as error:
            raise type(error)(f"imputation: {error}") from None
        fresh, by_formula[formula] = gather(design, None, SURROGATE, SURROGATE)
        if fresh:
            surrogates.append(Surrogates.learn(design, fresh, labeled, shared))
            for name in surrogates[-1].marked:
                places.setdefault(name, len(roles))
                roles.append(SURROGATE)
        blanks = {is_blank(labeled.columns[name]).tobytes() for name in formula.columns}
        marked = (name for source in surrogates for name in source.marked)
        by_formula[formula] += [places[name] for name in marked if is_blank(labeled.columns[name]).tobytes() in blanks]
    if len(roles) > limits.IMPUTER_COLUMNS:
        raise LimitError(f"The imputer would get {len(roles):,} columns; the limit is {limits.IMPUTER_COLUMNS:,}.")
    allowed = {}
    for name in (*spec.outcomes, *spec.from_charts):
        allowed[name] = np.arange(len(roles)) < len(shared)
        for formula in filter(None, [spec.imputation.get(name), *predictors]):
            allowed[name][by_formula[formula]] = True
    tiers = np.append(_tiers(spec, covariates), np.full(len(roles) - len(shared), len(spec.stages)))
    return Features(spec, covariates, surrogates, np.array(roles, dtype=int), allowed, tiers)


def _tiers(spec: Spec, sources: Sequence[_Covariates]) -> np.ndarray:
    """Return, for each feature, the first stage whose Q formula has all its factors."""
    known = [set(stage.q.factors) for stage in spec.stages]
    crossed = [{frozenset(term) for term in stage.q.terms} for stage in spec.stages]
    tiers = []
    for source in sources:
        for column in source.columns:
            nodes = frozenset(node for node, _ in column.parts)
            having = (
                at for at in range(len(known)) if (nodes <= known[at] if len(nodes) < 2 else nodes in crossed[at])
            )
            tiers.append(max(next(having, len(known)), source.stage or 0))
    return np.array(tiers, dtype=int)
