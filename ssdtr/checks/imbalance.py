"""Standardised differences between a stage's arms, before and after weighting by the inverse propensities."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import combinations

import numpy as np
from scipy import sparse, special

from ssdtr.checks.propensities import takes_review
from ssdtr.cohort.blanks import as_recorded
from ssdtr.cohort.cohort import Cohort
from ssdtr.cohort.patients import Patients
from ssdtr.equations.propensity import Propensities
from ssdtr.equations.sample import add
from ssdtr.fitting.analysis import Analysis
from ssdtr.fitting.completion import AsObserved
from ssdtr.formula.columns import Coded, Label, as_coded, is_blank
from ssdtr.formula.functions import numbers
from ssdtr.formula.syntax import column_node

# Sums a function over the patients.
Total = Callable[[Callable[[Patients], tuple]], tuple]

# By custom a smaller difference does not matter. A larger one must also be beyond chance, at this level over all rows.
MATTERS, _LEVEL = 0.1, 0.002
# Further clusters share their sums, which keeps those small.
_CLUSTER_GROUPS = 200


@dataclass(frozen=True)
class Covariate:
    """A column's rows in the table: its `levels`, or it and its square about `centre`; then whether it is blank."""

    name: str
    levels: tuple[Label, ...] | None
    centre: float
    squared: bool
    has_blanks: bool

    @property
    def rows(self) -> list[str]:
        text = column_node(self.name).text
        measured = (
            [text, *[f"{text}^2"] * self.squared] if self.levels is None else [f"{text}[{x}]" for x in self.levels]
        )
        return measured + [f"is.na({text})"] * self.has_blanks

    def values(self, patients: Patients) -> list[np.ndarray]:
        if self.name not in patients.columns:
            return [np.full(patients.size, np.nan)] * len(self.rows)
        column = as_recorded(patients.columns, [self.name])[self.name]
        if self.levels is None:
            x = numbers(column) - self.centre
            measured = [x, x**2] if self.squared else [x]
        else:
            positions = np.where(is_blank(column), np.nan, as_coded(column).positions_in(self.levels))
            measured = [positions * 0 + (positions == at) for at in range(len(self.levels))]
        return measured + [1.0 * is_blank(column)] * self.has_blanks


@dataclass(frozen=True)
class _Survey:
    """What some patients have in a column. Of a number's values, `counts` keeps only a few."""

    counts: Counter[Label]
    sums: np.ndarray

    def __add__(self, other: _Survey) -> _Survey:
        return _Survey(self.counts + other.counts, self.sums + other.sums)


def _survey(categories: dict[str, bool], position: int, patients: Patients) -> tuple[_Survey, ...]:
    surveys, facing = [], patients.facing(position)
    for name, is_category in categories.items():
        column = as_recorded(patients.columns, [name])[name][facing] if name in patients.columns else np.zeros(0)
        known = column[~is_blank(column)]
        if is_category:
            coded = as_coded(known)
            counts, total, size = (
                dict(zip(coded.levels, np.bincount(coded.codes).tolist(), strict=False)),
                0,
                len(coded.codes),
            )
        else:
            x = numbers(known)
            # Three values are enough to tell a number from a flag, which needs no square.
            distinct = [x.min(), x.max(), *x[(x > x.min()) & (x < x.max())][:1]] if len(x) else []
            counts, total, size = dict.fromkeys(distinct, 1), x.sum(), len(x)
        surveys.append(_Survey(+Counter(counts), np.array([total, size, is_blank(column).sum()])))
    return tuple(surveys)


def _covariates(cohort: Cohort, position: int, total: Total) -> list[Covariate]:
    """List the columns of a stage's formulas and of the confounders so far. One patient's label gets no row."""
    spec, stage = cohort.spec, cohort.spec.stages[position]
    earlier = filter(None, (before.confounders for before in spec.stages[:position] if stage.confounders))
    names = [name for formula in (*stage.formulas, *earlier) for name in formula.columns]
    categories = {
        name: isinstance(cohort.labeled.columns[name], Coded) or spec.uses[name].as_labels
        for name in names
        if name != stage.treatment and name not in spec.indicators
    }
    surveys, covariates = total(partial(_survey, categories, position)), []
    for (name, is_category), survey in zip(categories.items(), surveys, strict=True):
        summed, size, blanks = survey.sums
        ordered = sorted(survey.counts, key=lambda level: (isinstance(level, str), level))[len(survey.counts) == 2 :]
        levels = tuple(level for level in ordered if survey.counts[level] > 1) if is_category else None
        if len(survey.counts) > 1:
            has_blanks = blanks > 1 and name not in spec.reviewed
            covariates.append(Covariate(name, levels, summed / size, len(survey.counts) > 2, bool(has_blanks)))
    return covariates


def _total(cohort: Cohort, parts: Sequence[Patients] | None, function: Callable[[Patients], tuple]) -> tuple:
    sums = [function(chunk) for part in parts or [cohort.labeled] for chunk in part.chunks(cohort.chunk_size())]
    return reduce(add, [*sums, cohort.unlabeled_total(function)] if cohort.sources and not parts else sums)


def _sums(
    covariates: Sequence[Covariate],
    by_review: np.ndarray,
    position: int,
    propensities: Propensities,
    complete: AsObserved,
    patients: Patients,
) -> tuple[np.ndarray, np.ndarray]:
    """Return moments (0 to 2, rows, weightings, pairs, 2), and the first two by cluster, weighted.

    The weightings are none, the inverse propensity, and its square. Two arms are compared among those who could
    have had both. In the rows `by_review`, the labelled patients stand for the rest.
    """
    block, x = complete(patients), np.array([row for covariate in covariates for row in covariate.values(patients)])
    received, available = block.received(position)[-1], block.available(position)[:, -1]
    pairs = combinations(range(len(available)), 2)
    members = [[(received == arm) & available[a] & available[b] for arm in (a, b)] for a, b in pairs]
    inverse = 1 / propensities.of_received(block, position)[-1] + np.zeros(patients.size)
    weights = np.array(members) * patients.facing(position) * inverse ** np.arange(3)[:, None, None, None]
    counted = 1.0 * np.isfinite(x)
    counted[by_review] *= 1 / complete.review(patients) if patients.labeled else 0.0
    x = np.where(counted > 0, x, 0.0)
    terms = np.stack([counted, counted * x, counted * x**2])
    moments = np.tensordot(terms, weights, (2, 3))
    moments[:, by_review, 2] = np.tensordot(terms[:, by_review] * counted[by_review], weights[2], (2, 2))
    if patients.cluster is None:
        return moments, np.zeros(())
    places, shape = (patients.cluster % _CLUSTER_GROUPS, np.arange(patients.size)), (_CLUSTER_GROUPS, patients.size)
    flat = terms[:2].reshape(-1, patients.size).T
    by_cluster = [sparse.csr_array((side, places), shape) @ flat for side in weights[1].reshape(-1, patients.size)]
    return moments, np.transpose(by_cluster, (1, 2, 0)).reshape(_CLUSTER_GROUPS, 2, len(x), -1, 2)


@dataclass(frozen=True)
class Imbalance:
    """By row: its name and its column, the differences, and whether the one after weighting is cause for a warning."""

    rows: list[str]
    columns: list[str]
    before: np.ndarray
    after: np.ndarray
    remains: np.ndarray


def measure_imbalance(analysis: Analysis, position: int, parts: Sequence[Patients] | None = None) -> Imbalance:
    """Measure on these `parts`, or on all. With more than two arms, a row has the largest difference of any two."""
    cohort, spec = analysis.cohort, analysis.cohort.spec
    covariates = _covariates(cohort, position, total := partial(_total, cohort, parts))
    columns, rows = [c.name for c in covariates for _ in c.rows], [row for c in covariates for row in c.rows]
    if not rows:
        return Imbalance([], [], np.zeros(0), np.zeros(0), np.zeros(0, dtype=bool))
    in_all = (
        takes_review(cohort, position)
        or spec.review_tells_who_belongs
        or spec.stages[position].treatment in spec.reviewed
    )
    by_review = np.array([in_all or name in spec.reviewed for name in columns])
    sums = partial(_sums, covariates, by_review, position, analysis.propensities, AsObserved.learn(cohort))
    (counts, totals, squares), by_cluster = total(sums)
    with np.errstate(all="ignore"):
        means = totals / counts
        variance = (squares / counts - means**2)[:, 0].mean(axis=-1)
        differences = np.diff(means[:, :2])[..., 0] / np.sqrt(variance)[:, None]
        # The noise is that of balanced arms. The second estimate holds where the heavy patients show little spread.
        centre = means[:, 1].mean(axis=-1, keepdims=True)
        scatter = squares[:, 2] - 2 * centre * totals[:, 2] + centre**2 * counts[:, 2]
        noise = (np.maximum(scatter, variance[..., None] * counts[:, 2]) / counts[:, 1] ** 2).sum(axis=-1)
        if cohort.n_clusters:
            influence = np.diff((by_cluster[:, 1] - centre * by_cluster[:, 0]) / counts[:, 1])[..., 0]
            noise = np.maximum(noise, (influence**2).sum(axis=0))
        beyond_chance = differences[:, 1] ** 2 * variance / noise > special.chdtri(1, _LEVEL / noise.size)
    largest = np.argmax(np.nan_to_num(np.abs(differences), nan=-1), axis=-1)
    before, after = np.take_along_axis(differences, largest[..., None], -1)[..., 0].T
    return Imbalance(rows, columns, before, after, (beyond_chance & (np.abs(differences[:, 1]) > MATTERS)).any(axis=-1))
