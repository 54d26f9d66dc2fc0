"""Warn when a value's weights fail it: a few are heavy, the data are thin, or a subgroup's arms stay unbalanced."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import chdtrc

from ssdtr.display.inference import critical_value
from ssdtr.equations.arrays import spanning_basis
from ssdtr.equations.covariance import HC0, Score, score_covariance
from ssdtr.equations.jackknife import undo_leverage
from ssdtr.equations.propensity import Propensities
from ssdtr.equations.sample import Block, Sample
from ssdtr.equations.solver import recursion_of
from ssdtr.equations.value import RARE_ARM, Evaluation, ValueSums, chances_by_arm
from ssdtr.errors import listing
from ssdtr.evaluation.subsets import Subset, baseline_columns, knows_every_chance
from ssdtr.fitting.analysis import Analysis

FEW_FOLLOWERS = 5
_MANY_TRIMMED = 0.02
# Shares of patients with a rare arm. Above the first, the Q function is tested; above the second, no test can clear it.
_SOME_RARE, _MANY_RARE = 0.04, 0.25
_MISFIT_LEVEL = 0.002
# An arm's share in a group is off if it differs from the propensity's at this level, and by this much.
_IMBALANCE_LEVEL, _IMBALANCE = 0.0005, 0.05


@dataclass(frozen=True)
class Weights:
    """How a regime's inverse weights behaved.

    `effective` is Kish's sample size among the labelled. `rare` has, by stage, the share of the patients for whom the
    regime picks an arm that patients like them rarely got, or for whom a learned rule weighs such an arm.
    """

    trimmed: int
    probabilities: int
    effective: float
    rare: np.ndarray

    @classmethod
    def of(cls, sums: ValueSums) -> Weights:
        (trimmed, probabilities, weights, squares), (rare, followers) = sums.counts, sums.overlap.T
        effective = weights**2 / squares if squares else 0.0
        return cls(round(trimmed), round(probabilities), effective, rare / np.maximum(followers, 1e-300))


def propensity_warnings(propensities: Propensities) -> list[str]:
    return [
        f"Stage {at + 1}: the propensity model separates the arms perfectly for some patients, so patients like them "
        "never get some treatment, and the value under it rests on the Q model alone. Use fewer terms in the "
        "propensity or move them to confounders=, merge rare levels, or leave such patients out with eligible=."
        for at in propensities.separated
    ] + [
        f"Stage {at + 1}: with the imputed outcomes' negative weights the propensity model has no maximum, so it was "
        "fitted on the labelled patients alone. Use fewer terms in it that hold an outcome."
        for at in propensities.labeled_only
        if at not in propensities.separated
    ]


def weight_warnings(sample: Sample, regimes: Sequence[tuple[str, Weights, Evaluation]]) -> Iterator[str]:
    """Take each weighted regime's description, weights and evaluation."""
    for description, weights, _ in regimes:
        if weights.effective < FEW_FOLLOWERS:
            yield (
                f"Extreme weights: the labelled patients who follow the regime ({description}) count for only "
                f"{weights.effective:.1f} patients, so its value and interval rest on very few. Look at "
                "fit.diagnostics(), raise trim, simplify the propensity, or review more charts."
            )
    worst = max((weights for _, weights, _ in regimes), key=lambda weights: weights.trimmed, default=None)
    if worst is not None and worst.trimmed > _MANY_TRIMMED * worst.probabilities:
        yield (
            f"Extreme weights: {worst.trimmed:,} of {worst.probabilities:,} probabilities were trimmed, which biases "
            "the value if the Q model is wrong. Try a lower trim, and look at the overlap in fit.diagnostics()."
        )
    for stage in range(len(worst.rare) if worst else 0):
        description, weights, evaluation = max(regimes, key=lambda regime: regime[1].rare[stage])
        if (share := weights.rare[stage]) <= _SOME_RARE:
            continue
        misfits = _misfit(sample, evaluation, stage) < _MISFIT_LEVEL
        if misfits or share > _MANY_RARE or evaluation.estimator == "ipw":
            least = RARE_ARM / len(evaluation.propensities.of_every_arm(sample.labeled[0], stage))
            advice = "Look at fit.plot_overlap(), and"
            if misfits:
                advice = "It does not fit where the propensities are extreme. Give it curves, as in ns(x, df=4), or"
            yield (
                f"Poor overlap at stage {stage + 1}: for {share:.0%} of the patients, the regime ({description}) "
                f"turns on an arm that had a probability below {least:.2g} for them, so the interval may be too "
                f"narrow. What that arm does for them comes from the Q model. {advice} keep to the patients who "
                "could get every arm, with subset= or by leaving the others out."
            )


def _misfit(sample: Sample, evaluation: Evaluation, stage: int) -> float:
    """Return the p value of adding each arm's log probability to the Q function, among the labelled patients."""
    *columns, residual, weight = np.hstack(sample.labeled_total(partial(_real_rows, evaluation, stage)))
    design, added = np.split(np.array(columns) * np.sqrt(weight), [evaluation.regime.steps[stage].width])
    residual, design = residual * np.sqrt(weight), np.linalg.qr(design.T)[0].T
    beyond = added - added @ design.T @ design
    beyond = beyond[np.linalg.norm(beyond, axis=1) > 1e-6 * np.linalg.norm(added, axis=1)]
    if not len(beyond):
        return 1.0
    beyond = np.linalg.qr(beyond.T @ spanning_basis(beyond))[0].T
    both, slopes = np.vstack([design, beyond]), beyond @ residual
    moves = beyond * (residual - both.T @ (both @ residual)) * undo_leverage((both**2).sum(axis=0))
    return float(chdtrc(len(slopes), slopes @ np.linalg.lstsq(moves @ moves.T, slopes)[0]))


def _real_rows(evaluation: Evaluation, stage: int, block: Block) -> list[np.ndarray]:
    recursion, chances = recursion_of(evaluation.solution, block), evaluation.propensities.of_every_arm(block, stage)
    rarity = [np.log(np.where(block.received(stage) == arm, chance, 1.0)) for arm, chance in enumerate(chances)]
    residual, weight = (
        recursion.residual(recursion.regime.steps[stage]),
        block.supervised_weight * block.eligible(stage),
    )
    columns = [*block.design(stage), *rarity, residual, weight]
    return [np.stack([np.broadcast_to(column[-1], block.size) for column in columns])]


def imbalance_warnings(analysis: Analysis, sample: Sample, subsets: Sequence[Subset]) -> Iterator[str]:
    """Warn of a grouping outside the model that predicts the first treatment: it confounds, or it came later."""
    cohort, treatment, columns = analysis.cohort, analysis.cohort.spec.stages[0].treatment, subsets[0].columns
    outside = [name for name in columns if name not in baseline_columns(cohort.spec)]
    if not outside or treatment in columns or not knows_every_chance(cohort):
        return
    excess = partial(_excess_treated, analysis.propensities, subsets)
    excesses, sizes = sample.total(partial(_weighted_totals, excess, subsets))
    errors = np.sqrt(np.diag(score_covariance(sample, excess, HC0).total))
    df = min(subset.size(sample)[1] for subset in subsets) - 1 if cohort.n_clusters else None
    least = np.maximum(
        critical_value(_IMBALANCE_LEVEL, df) * errors, _IMBALANCE * sizes.repeat(len(errors) // len(sizes))
    )
    if (np.abs(excesses) > least).any():
        yield (
            f"The groups by {listing(outside)} got {treatment!r} at other rates than stage 1's propensity says, so "
            "the values within them may be biased. If that was known before the first decision, it may be a "
            "confounder: add it to both formulas of stage 1. If it came later, do not group by it."
        )


def _excess_treated(
    propensities: Propensities, subsets: Sequence[Subset], block: Block, weight: np.ndarray
) -> np.ndarray:
    """Return each member's 1[A = arm] − π, as (subsets × arms, patients)."""
    chances = chances_by_arm(propensities, block, 0)
    excess = ((block.received(0) == np.arange(len(chances))[:, None, None]) - chances) * weight * block.eligible(0)
    return np.vstack([(excess * subset.members(block)).sum(axis=1) for subset in subsets])


def _weighted_totals(excess: Score, subsets: Sequence[Subset], block: Block) -> tuple[np.ndarray, np.ndarray]:
    sizes = [(block.weight * subset.members(block)).sum() for subset in subsets]
    return excess(block, block.weight).sum(axis=1), np.array(sizes)
