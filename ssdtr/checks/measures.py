"""The numbers behind the diagnostics."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ssdtr.cohort.cohort import Cohort
from ssdtr.cohort.features import Features
from ssdtr.cohort.patients import Patients
from ssdtr.equations.recursion import Recursion
from ssdtr.equations.value import Evaluation
from ssdtr.fitting.analysis import Analysis
from ssdtr.imputation.training import INTERACTION


def has_surrogates(cohort: Cohort) -> list[bool]:
    """Return, for each imputed outcome, whether its imputer reads anything besides the models' own columns."""
    features, spec = cohort.designs.features, cohort.spec
    outcomes = [column.name for column in spec.imputed.values()]
    return [bool((features.allowed[name] & features.from_surrogates).any()) for name in outcomes]


def held_out_r_squared(analysis: Analysis) -> np.ndarray:
    """Return each outcome's held-out R² in the cohort, (outcomes, 2): with the surrogates, and without."""
    cohort, targets = analysis.cohort, analysis.outcome_targets()
    with_them = without = analysis.held_out()
    if any(has_surrogates(cohort)):
        plain = ~cohort.designs.features.from_surrogates
        refitted = analysis.impute([replace(target, features=target.features & plain) for target in targets])
        without = np.where(np.array(has_surrogates(cohort))[:, None], refitted.fitted.held_out, with_them)
    r_squared = np.full((len(targets), 2), np.nan)
    for at, target in enumerate(targets):
        chance = np.concatenate([cohort.review.of_column(group, target.name) for group in analysis.training_set])
        y, weight = target.values[target.train], 1 / chance[target.train]
        if np.ptp(y) > 0:
            errors = y - np.stack([with_them[at], without[at]])[:, target.train]
            r_squared[at] = 1 - errors**2 @ weight / ((y - np.average(y, weights=weight)) ** 2 @ weight)
    return r_squared


@dataclass(frozen=True)
class Balance:
    """The columns' means by review. `by_design` says whether some patients had a higher chance of review."""

    names: list[str]
    columns: dict[str, np.ndarray]
    by_design: bool


def balance(analysis: Analysis) -> Balance:
    """Test whether the reviewed, each weighted by one over their probability of review, resemble the cohort.

    Under simple random review that is a comparison of the reviewed with the unreviewed, and is shown as one.
    Patients with nothing to review, such as the dead, are left out.
    """
    cohort, features = analysis.cohort, analysis.cohort.designs.features
    shown, chance = np.flatnonzero(features.roles != INTERACTION), analysis.review(cohort.labeled)
    x, n_reviewed = features.build(cohort.labeled)[shown], cohort.labeled.size
    n_unreviewed = cohort.n_unlabeled - cohort.n_settled
    # Centring on the reviewed keeps the sums of squares exact for a column that is far from 0.
    centre = x.mean(axis=1)
    x = x - centre[:, None]
    sums, squares = cohort.unlabeled_total(partial(_moments, features, shown, centre))
    weight = 1 / chance / (1 / chance).sum()
    weighted, unreviewed, everyone = x @ weight, sums / n_unreviewed, sums / (n_reviewed + n_unreviewed)
    cohort_variance = ((x**2).sum(axis=1) + squares) / (n_reviewed + n_unreviewed) - everyone**2

    terms = (x - everyone[:, None]) * weight * np.sqrt(1 - chance)
    # The second estimate holds where the reviewed show too little spread, as when they lack a rare level.
    variances = [(terms**2).sum(axis=1), cohort_variance * (weight**2 @ (1 - chance))]
    if cohort.n_clusters:
        variances.append((np.array([np.bincount(cohort.groups, row) for row in terms]) ** 2).sum(axis=1))
    by_design = cohort.spec.review is not None or bool(np.ptp(chance) > 0)
    with np.errstate(all="ignore"):
        if by_design:
            difference = (weighted - everyone) / np.sqrt(cohort_variance)
        else:
            difference = -unreviewed / np.sqrt((x.var(axis=1) + squares / n_unreviewed - unreviewed**2) / 2)
        z = (weighted - everyone) / np.sqrt(np.max(variances, axis=0))
    varies = cohort_variance > 1e-24 * centre**2
    # A mean that is 0 but for rounding would print as 1e-16.
    unreviewed = np.where(np.isclose(unreviewed, -centre, rtol=1e-12, atol=0), -centre, unreviewed)
    columns = {
        "reviewed": centre,
        "unreviewed": centre + unreviewed,
        "standardised_difference": np.where(varies, difference, 0.0),
        "z": np.where(varies, z, 0.0),
        "reviewed_weighted": centre + weighted,
        "cohort": centre + everyone,
    }
    return Balance([features.names[at] for at in shown], columns, by_design)


def _moments(features: Features, shown: np.ndarray, centre: np.ndarray, patients: Patients) -> tuple[np.ndarray, ...]:
    x = (features.build(patients)[shown] - centre[:, None]) * ~patients.settled
    return x.sum(axis=1), (x**2).sum(axis=1)


def labeled_propensities(analysis: Analysis, stage: int) -> tuple[np.ndarray, np.ndarray]:
    """Return every arm's probability, and the arm received, for the labelled patients who face a stage.

    A column of known probabilities covers only the arm received; with more than two arms the rest is NaN.
    """
    labeled, learned = analysis.cohort.labeled, analysis.cohort.designs.stages[stage]
    received = learned.decision.received(labeled.columns[learned.decision.treatment])
    arms = np.arange(len(learned.decision.arms))[:, None]
    if learned.known is None:
        chances = np.hstack([analysis.propensities.of_every_arm(b, stage)[:, -1] for b in analysis.sample.labeled])
    elif (known := learned.known_by_arm(labeled.columns, labeled.size)) is not None:
        chances = known[:, 0]
    else:
        chances = np.where(arms == received, learned.known_probability(labeled.columns, labeled.size), np.nan)
    return chances[:, labeled.facing(stage)], received[labeled.facing(stage)]


def least_probabilities(analysis: Analysis, stage: int) -> np.ndarray:
    """Return the probability of the least likely available arm, for the labelled patients who face a stage."""
    chances, _ = labeled_propensities(analysis, stage)
    available = [
        np.broadcast_to(block.available(stage)[:, -1], (len(chances), block.size)) for block in analysis.sample.labeled
    ]
    return np.nanmin(np.where(np.hstack(available)[:, analysis.cohort.labeled.facing(stage)], chances, np.nan), axis=0)


def labeled_weights(analysis: Analysis) -> np.ndarray:
    """Return the untrimmed inverse weights of following the learned rule and staying, (stages, labelled patients).

    Each stage's weight covers all that happens up to its outcome.
    """
    evaluation = Evaluation(analysis.solution, analysis.propensities, "dr", trim=0.0)

    def by_stage(recursion: Recursion) -> np.ndarray:
        weights = np.ones((evaluation.regime.n_stages, recursion.block.size))
        for step in evaluation.weighted_steps:
            weights[step.stage :] *= step.follows(recursion)[-1]
        return weights

    return np.hstack([by_stage(evaluation.recursion(block)) for block in analysis.sample.labeled])
