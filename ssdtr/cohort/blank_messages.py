"""Errors and warnings about blank covariates, and about the patients who are dropped for them."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping

import numpy as np
from scipy.special import ndtri

from ssdtr.cohort.blanks import Need
from ssdtr.cohort.patients import Patients
from ssdtr.cohort.spec import Spec
from ssdtr.errors import DataError, listing
from ssdtr.formula.blanks import blanks_that_matter
from ssdtr.formula.columns import Coded, Column, is_blank

_LEVEL = 0.01
_ENOUGH = 10

_ONLY_BY_REVIEW = (
    "The column {name!r} is blank for nearly all unreviewed patients and known for most reviewed ones, so it seems "
    "to come from the review. Name it in reviewed=[{name!r}], and any code for it that everyone has in imputation=."
)


def blank_error(spec: Spec, need: Need, name: str, rows: str, others: Collection[str]) -> DataError:
    treatments = [stage.treatment for stage in spec.stages]
    advice = 'Fill it in, or pass missing="drop" to leave these patients out.'
    if need.modelled and name not in treatments and spec.missing == "raise":
        advice = 'Fill it in, or pass missing="indicator" to keep these patients, or missing="drop" to leave them out.'
    elif name in treatments[1:]:
        advice = (
            "If these patients were lost to follow-up, declare that with reached=. If they died or needed no decision, "
            'use eligible=. Otherwise fill it in, or pass missing="drop" to leave them out.'
        )
    more = f" There are blanks in {listing(others, 12)} too." if others else ""
    return DataError(f"{need.place}: column {name!r} is blank in {rows}.{more} {advice}")


def _only_by_review(blank: np.ndarray, among: np.ndarray, reviewed: np.ndarray) -> bool:
    others, read = blank[among & ~reviewed], blank[among & reviewed]
    return len(others) >= _ENOUGH and others.mean() > 0.9 and (not len(read) or read.mean() < 0.5)


def check_known_without_review(
    spec: Spec, name: str, blank: np.ndarray, among: np.ndarray, reviewed: np.ndarray
) -> None:
    """Refuse a covariate that only a review reveals. Dropping its blanks is allowed, and warned about."""
    if spec.missing != "drop" and _only_by_review(blank, among, reviewed):
        raise DataError(_ONLY_BY_REVIEW.format(name=name))
    if spec.missing == "raise" and reviewed[among].all() and 0.5 < (share := blank[among].mean()) < 1:
        raise DataError(
            f"The column {name!r} is blank for {share:.0%} of the patients. If it is known only where a chart was "
            f'read, name it in reviewed=[{name!r}]. Otherwise fill it in, or pass missing="indicator" or "drop".'
        )


def on_dropped(spec: Spec, patients: Patients, kept: np.ndarray, reviewed: np.ndarray) -> Iterator[str]:
    """Warn if the patients who were dropped from the main table are no random part of it."""
    if kept.all() or not kept.any():
        return
    everyone = np.ones(patients.size, dtype=bool)
    covariates = [
        name
        for formula in spec.models
        for name in formula.columns
        if name not in (*spec.outcome_columns, *spec.reviewed)
    ]
    for name in dict.fromkeys(covariates):
        if reviewed.any() and _only_by_review(is_blank(patients.columns[name]), everyone, reviewed):
            yield _ONLY_BY_REVIEW.format(name=name) + " Here the unreviewed were dropped, which can bias everything."
    compared = [
        (label, x[known & ~kept], x[known & kept])
        for name in dict.fromkeys([*spec.outcome_columns, *covariates])
        for label, x in _as_numbers(name, patients.columns[name])
        if ((known := ~np.isnan(x)) & ~kept).sum() >= _ENOUGH and (known & kept).sum() >= _ENOUGH
    ]
    bar = -ndtri(_LEVEL / 2 / max(len(compared), 1))
    differing = [
        f"{label} ({out.mean():.3g} against {rest.mean():.3g})"
        for label, out, rest in compared
        if abs(out.mean() - rest.mean())
        > np.append(out, rest).std() * max(bar * np.sqrt(1 / len(out) + 1 / len(rest)), 0.1)
    ]
    if differing:
        yield (
            f"The dropped patients differ from the kept in the mean of {', '.join(differing[:4])}. The results "
            'describe the kept, and may be biased for the whole cohort. missing="indicator" keeps blank covariates, '
            "and reached= and completed= allow for loss to follow-up."
        )


def _as_numbers(name: str, column: Column) -> Iterator[tuple[str, np.ndarray]]:
    if not isinstance(column, Coded):
        yield name, column
        return
    common = np.flatnonzero(np.bincount(column.codes[column.codes >= 0]) >= 3 * _ENOUGH)
    for code in common[len(common) == 2 :]:
        yield f"{name}[{column.levels[code]}]", np.where(column.codes < 0, np.nan, column.codes == code)


def on_drop_rates(dropped: np.ndarray, kept: np.ndarray) -> Iterator[str]:
    """Both arrays count the reviewed patients, and then the others."""
    if (rates := _differing_rates(dropped, dropped + kept, _LEVEL)) is not None:
        yield (
            f"Blanks dropped {rates[0]:.0%} of the reviewed patients but {rates[1]:.0%} of the unreviewed. If the "
            "review filled in blanks, the two groups that are left are not alike, and the results are biased. Use the "
            "covariates as they were before the review."
        )


def on_blank_surrogates(spec: Spec, labeled: Patients, blanks: Mapping[str, int], size: int) -> Iterator[str]:
    """Under simple random review, a surrogate should be blank as often among the reviewed as among the others."""
    if not blanks or spec.review is not None or spec.cluster is not None:
        return
    among_labeled = blanks_that_matter((node for f in spec.imputation.values() for node in f.factors), labeled.columns)
    for name, total in blanks.items():
        count, sizes = np.sum(among_labeled.get(name, 0)), np.array([labeled.size, size - labeled.size])
        if (rates := _differing_rates(np.array([count, total - count]), sizes, _LEVEL / len(blanks))) is not None:
            yield (
                f"The surrogate {name!r} is blank for {rates[0]:.0%} of the reviewed patients and {rates[1]:.0%} of "
                "the others. It must be recorded alike in both, or the results can be biased. Use it as it was "
                "before the review, or take it out of imputation."
            )


def _differing_rates(counts: np.ndarray, sizes: np.ndarray, level: float) -> np.ndarray | None:
    """Return two groups' rates, if they differ by more than chance and by enough to matter."""
    if not sizes.all():
        return None
    rates, pooled = counts / sizes, counts.sum() / sizes.sum()
    chance = -ndtri(level / 2) * np.sqrt(pooled * (1 - pooled) * (1 / sizes).sum())
    return rates if abs(rates[0] - rates[1]) > max(chance, 0.02) else None
