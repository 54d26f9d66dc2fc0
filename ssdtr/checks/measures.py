"""The numbers behind the diagnostics."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ssdtr.cohort.cohort import Cohort
from ssdtr.equations.recursion import Recursion
from ssdtr.equations.value import Evaluation
from ssdtr.fitting.analysis import Analysis
from ssdtr.fitting.completion import codings


def has_surrogates(cohort: Cohort) -> list[bool]:
    """Return, for each of the imputer's targets, whether it reads anything besides the models' own columns."""
    features, imputed = cohort.designs.features, cohort.spec.imputed
    names = [imputed[coding.name].name for coding in codings(cohort) for _ in coding.names]
    return [bool((features.allowed[name] & features.from_surrogates).any()) for name in names]


def held_out_r_squared(analysis: Analysis) -> np.ndarray:
    """Return each target's held-out R² in the cohort, (targets, 2): with the surrogates, and without."""
    cohort, targets = analysis.cohort, analysis.outcome_targets()
    with_them = without = analysis.held_out()
    if any(has_surrogates(cohort)):
        plain = ~cohort.designs.features.from_surrogates
        refitted = analysis.impute([replace(target, features=target.features & plain) for target in targets])
        without = np.where(np.array(has_surrogates(cohort))[:, None], refitted.fitted.held_out, with_them)
    r_squared = np.full((len(targets), 2), np.nan)
    for at, target in enumerate(targets):
        chance = np.concatenate([cohort.review.of_column(group, target.column) for group in analysis.training_set])
        y, weight = target.values[target.train], 1 / chance[target.train]
        if np.ptp(y) > 0:
            errors = y - np.stack([with_them[at], without[at]])[:, target.train]
            r_squared[at] = 1 - errors**2 @ weight / ((y - np.average(y, weights=weight)) ** 2 @ weight)
    return r_squared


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
        weights = np.ones((evaluation.regime.n_stages, 1)) * (recursion.block.head_count[-1] > 0)
        for step in evaluation.weighted_steps:
            weights[step.stage :] *= step.follows(recursion)[-1]
        return weights

    return np.hstack([by_stage(evaluation.recursion(block)) for block in analysis.sample.labeled])
