"""Do the reviewed patients, each weighted by one over their chance of review, resemble the cohort?

Under simple random review that compares the reviewed with the unreviewed, and is shown so. Patients with nothing to
review, such as the dead, are left out.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from ssdtr.checks.fits import Fits
from ssdtr.cohort.cohort import Cohort
from ssdtr.cohort.features import Features
from ssdtr.cohort.patients import Patients
from ssdtr.display.inference import critical_value
from ssdtr.errors import listing
from ssdtr.imputation.training import INTERACTION

COLUMNS = ["reviewed", "unreviewed", "standardised_difference", "z", "reviewed_weighted", "cohort"]
_STANDARDISED_DIFFERENCE, _LEVEL = 0.1, 0.004


def by_design(cohort: Cohort) -> bool:
    """Tell whether some patients had a higher chance of review."""
    return cohort.spec.review is not None or bool(np.ptp(cohort.review(cohort.labeled)) > 0)


def balance_table(cohort: Cohort) -> pd.DataFrame:
    """Return the means of the covariates and surrogates, from all the patients. It is empty if no chart is unread."""
    if not cohort.n_unread:
        return pd.DataFrame([], pd.Index([], name="column"), COLUMNS, float)
    features = cohort.designs.features
    names, x = _shown_names(features), _shown(features, cohort.labeled)
    # Centring on the reviewed keeps the sums of squares exact for a column that is far from 0.
    centre = x.mean(axis=1)
    sums, squares = cohort.unlabeled_total(partial(_moments, features, centre))
    return pd.DataFrame(_compare(cohort, x - centre[:, None], centre, sums, squares), pd.Index(names, name="column"))


def balance_warnings(fits: Fits) -> Iterator[str]:
    """Test the spreads too: a review that aims at precision takes patients from both ends of a column."""
    cohort, features = fits.cohort, fits.cohort.designs.features
    if not cohort.n_unread:
        return
    others = np.hstack([_shown(features, patients)[:, ~patients.nothing_to_review] for patients, _ in fits.unlabeled])
    counts = np.concatenate([np.full((~patients.nothing_to_review).sum(), count) for patients, count in fits.unlabeled])
    if not len(counts):
        return
    x, middle = _shown(features, cohort.labeled), others.mean(axis=1, keepdims=True)
    x, others = (np.vstack([part - middle, np.abs(part - middle)]) for part in (x, others))
    centre, counts = x.mean(axis=1), counts * cohort.n_unread / counts.sum()
    x, others = x - centre[:, None], others - centre[:, None]
    undrawn = max(counts @ (counts - 1), 0) / (counts.sum() + cohort.labeled.size) ** 2
    table = _compare(cohort, x, centre + np.tile(middle[:, 0], 2), others @ counts, others**2 @ counts, undrawn)
    bar = critical_value(_LEVEL / max(len(x), 1), cohort.n_groups - 1)
    off = (np.abs(table["standardised_difference"]) > _STANDARDISED_DIFFERENCE) & (np.abs(table["z"]) > bar)
    if not off.any():
        return
    finding, advice = "Reviewed and unreviewed patients differ", "give label_probability=: the design's"
    if by_design(cohort):
        finding = "Even once weighted, the reviewed patients differ from the cohort"
        advice = "correct label_probability=: it takes the design's"
    names = dict.fromkeys(np.tile(_shown_names(features), 2)[off].tolist())
    yield (
        f"{finding} in {listing(names)} by more than chance, so the estimates may be biased. If charts were chosen by "
        f"these columns, as select_charts() does, {advice} probabilities, or a formula with the columns. If outcomes "
        "are blank because of censoring or loss to follow-up, that is no cure: declare those with Surv(time, event), "
        "or with reached= or completed= in the Stage."
    )


def _places(features: Features) -> np.ndarray:
    """Return the features that a reader can find in the table, which products and the confounders' scores are not."""
    return np.flatnonzero(features.roles != INTERACTION)[features.n_scores :]


def _shown_names(features: Features) -> list[str]:
    return np.array(features.names, dtype=object)[_places(features)].tolist()


def _shown(features: Features, patients: Patients) -> np.ndarray:
    return features.build(patients)[_places(features)]


def _moments(features: Features, centre: np.ndarray, patients: Patients) -> tuple[np.ndarray, ...]:
    x = (_shown(features, patients) - centre[:, None]) * ~patients.nothing_to_review
    return x.sum(axis=1), (x**2).sum(axis=1)


def _compare(
    cohort: Cohort, x: np.ndarray, centre: np.ndarray, sums: np.ndarray, squares: np.ndarray, undrawn: float = 0.0
) -> dict[str, np.ndarray]:
    """Compare the reviewed patients' centred `x` with the sums of the others.

    If those come from a sample, `undrawn` times a column's variance is the error that this adds to its mean.
    """
    chance, n_unreviewed = cohort.review(cohort.labeled), cohort.n_unread
    weight, size = 1 / chance / (1 / chance).sum(), len(chance) + n_unreviewed
    weighted, unreviewed, everyone = x @ weight, sums / n_unreviewed, sums / size
    cohort_variance = ((x**2).sum(axis=1) + squares) / size - everyone**2

    terms = (x - everyone[:, None]) * weight * np.sqrt(1 - chance)
    # The second estimate holds where the reviewed show too little spread, as when they lack a rare level.
    variances = [(terms**2).sum(axis=1), cohort_variance * (weight**2 @ (1 - chance))]
    if cohort.n_clusters:
        variances.append((np.array([np.bincount(cohort.groups, row) for row in terms]) ** 2).sum(axis=1))
    with np.errstate(all="ignore"):
        if by_design(cohort):
            difference = (weighted - everyone) / np.sqrt(cohort_variance)
        else:
            difference = -unreviewed / np.sqrt((x.var(axis=1) + squares / n_unreviewed - unreviewed**2) / 2)
        z = (weighted - everyone) / np.sqrt(np.max(variances, axis=0) + undrawn * cohort_variance)
    varies = cohort_variance > 1e-24 * centre**2
    # A mean that is 0 but for rounding would print as 1e-16.
    unreviewed = np.where(np.isclose(unreviewed, -centre, rtol=1e-12, atol=0), -centre, unreviewed)
    tests = np.where(varies, [difference, z], 0.0)
    return dict(zip(COLUMNS, (centre, centre + unreviewed, *tests, centre + weighted, centre + everyone), strict=True))
