"""Learn a stage's shrunk rule from any sample, so that cross-validation learns all of it again in each fold."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from ssdtr.cohort.blocks import Rows
from ssdtr.equations.arrays import best_arm, by_patient, cross, dot, in_units
from ssdtr.equations.recursion import Differentiator
from ssdtr.equations.sample import Sample
from ssdtr.equations.solver import QSolution, recursion_of
from ssdtr.equations.steps import decisions
from ssdtr.fitting.analysis import Analysis
from ssdtr.rules.linear import Shrinkage
from ssdtr.rules.shrunk.coordinates import Coordinates, contrast_gram
from ssdtr.rules.shrunk.index import SurrogateColumns, index_weights
from ssdtr.rules.shrunk.posterior import Evidence, Posterior, shrink


@dataclass(frozen=True, eq=False)
class ShrunkRule:
    """A stage's rule on blocks. `effects` is in the user's units, and `plain` is what the `posterior` shrank."""

    stage: int
    sign: int
    effects: np.ndarray
    coordinates: Coordinates
    plain: np.ndarray
    posterior: Posterior

    def merit(self, block: Rows) -> np.ndarray:
        """Return what each arm gains over the arm received, (arms, points, patients)."""
        return np.stack([dot(self.sign * self.effects, shift) for shift in block.shifts(self.stage)])

    def __call__(self, block: Rows) -> np.ndarray:
        return block.recall(
            ("shrunk", self.stage), self, lambda: best_arm(self.merit(block), block.available(self.stage))
        )

    @property
    def variance(self) -> float:
        """The posterior variance of a typical term in a difference between two arms, times the number of patients."""
        return 2 * float((self.posterior.root**2).sum(axis=1).mean())

    def shrinkage(self) -> Shrinkage:
        mean, to_effects, terms = self.posterior.mean, self.coordinates.to_effects, self.coordinates.terms
        root = (
            np.hstack([to_effects @ self.posterior.root, np.zeros((len(to_effects),) * 2)])
            * (self.effects != 0)[:, None]
        )
        borrowed = np.clip(self.posterior.borrowed @ mean / (mean @ mean + 1e-300), 0, 1)
        tailoring = terms.members[:, 0] * terms.has_mean == 0
        before, after = np.linalg.norm(self.plain[tailoring]), np.linalg.norm(mean[tailoring])
        kept = float(after / before) if before and self.effects[int(terms.has_mean) :].any() else None
        return Shrinkage(self.effects, np.linalg.qr(root.T)[1].T, float(borrowed), kept)


class _Reviewed(NamedTuple):
    """The reviewed patients at a stage. Each array's last axis runs over them.

    Attributes
    ----------
    full, correction
        The estimating functions of this stage and the later ones: as if all had been reviewed, and the weighted part
        that corrects the imputations.
    outcome
        The outcomes from this stage on with the later regrets, less the stage's Q value.
    """

    full: np.ndarray
    correction: np.ndarray
    design: np.ndarray
    instruments: np.ndarray
    known: np.ndarray
    outcome: np.ndarray
    weight: np.ndarray
    stands_for: np.ndarray
    cluster: np.ndarray


@dataclass(frozen=True)
class Shrinker:
    """What all samples of one fit share. No outcome goes into it, unless it is a later stage's covariate."""

    coordinates: Sequence[Coordinates]
    surrogates: Sequence[SurrogateColumns]

    @classmethod
    def plan(cls, analysis: Analysis) -> Shrinker:
        solution, coordinates = analysis.solution, []
        assert isinstance(solution, QSolution)
        steps = decisions(solution.regime)
        sums = analysis.sample.totals([partial(contrast_gram, step.effect_basis, step.stage) for step in steps])
        for step, stage, contrasts in zip(steps, analysis.cohort.designs.stages, sums, strict=True):
            place = solution.regime.slices[step.number]
            coordinates.append(
                Coordinates.learn(stage.decision, step.effect_basis, contrasts, solution.jacobian[place, place])
            )
        return cls(coordinates, SurrogateColumns.by_stage(analysis))

    def __call__(self, analysis: Analysis, sample: Sample, solution: QSolution, stage: int) -> ShrunkRule:
        step, coordinates = decisions(solution.regime)[stage], self.coordinates[stage]
        evidence = self.evidence(sample, solution, stage)
        plain, effects = evidence.effects, in_units(step.effect_basis, solution.coefficients[stage])
        posterior = Posterior(plain, np.zeros((len(plain),) * 2), 0 * plain)
        if evidence.variance.all() and effects.any():
            posterior = shrink(evidence, coordinates.terms)
        # An effect that the later stages leave no way to show is exactly 0, and stays so.
        effects = effects + (effects != 0) * (coordinates.to_effects @ (posterior.mean - plain))
        return ShrunkRule(stage, step.sign, effects, coordinates, plain, posterior)

    def evidence(self, sample: Sample, solution: QSolution, stage: int) -> Evidence:
        coordinates, surrogates, slices = self.coordinates[stage], self.surrogates[stage], solution.regime.slices
        to_effects, place = coordinates.of_coefficients, slices[stage]
        onwards = slice(place.start, slices[len(self.coordinates) - 1].stop)
        gram_change, moments, later, (heads, squares) = sample.total(partial(_sums, solution, stage, surrogates))
        bread = to_effects @ _inverse(solution.jacobian[onwards, onwards] - later[:, onwards])[: len(moments)]
        inverse = _inverse(solution.jacobian[place, place] + gram_change)
        parts = sample.labeled_total(partial(_reviewed, solution, stage, surrogates))
        reviewed = _Reviewed(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))

        on_known, correction = inverse @ moments, bread @ reviewed.correction
        if sample.imputed:
            # A thinned sample's patients each stand for several.
            share = np.sqrt(reviewed.stands_for * squares / heads)
            correction = correction * np.sqrt(np.maximum(1 - 1 / reviewed.stands_for, 0))
        else:
            n, share = int(np.count_nonzero(reviewed.weight)), 0.0
            correction = correction * np.sqrt(n / max(n - len(moments), 1))
        full, residuals = bread @ reviewed.full * share, reviewed.known - on_known.T @ reviewed.design
        on_known, effects = to_effects @ on_known, to_effects @ solution.coefficients[stage]
        noise = np.sqrt(coordinates.noise * np.mean((full**2 + correction**2).sum(axis=1) / coordinates.noise)) + 1e-150
        standardised = on_known[:, 1:] / noise[:, None], (effects - on_known[:, 0]) / noise
        weights = index_weights(residuals[1:], reviewed.outcome - residuals[0], reviewed.weight, *standardised)
        # The surrogates follow the care that was given later, so the index gains the later regrets.
        index = np.append(weights.any(), weights)
        of_index = to_effects @ inverse @ reviewed.instruments * (index @ residuals * share)
        if sample.n_clusters:
            full, of_index, correction = (
                np.stack([np.bincount(reviewed.cluster, row) for row in rows]) for rows in (full, of_index, correction)
            )
        scaled = of_index / coordinates.noise[:, None]
        carry = np.vdot(scaled, full) / (np.vdot(scaled, of_index) + 1e-300)
        variance = ((full - carry * of_index) ** 2 + correction**2).sum(axis=1)
        if sample.has_partial:
            variance = variance + sample.unlabeled_total(partial(_partly_reviewed, solution, stage, bread))
        variances = coordinates.pooled(variance), coordinates.pooled((of_index**2).sum(axis=1))
        return Evidence(effects, variances[0], on_known @ index, variances[1], carry)


def _inverse(gram: np.ndarray) -> np.ndarray:
    """A training fold may lack a rare level."""
    return np.linalg.inv(gram + 1e-10 * np.abs(gram).max() * np.eye(len(gram)))


def _later_regrets(solution: QSolution, stage: int, block: Rows) -> np.ndarray:
    recursion, later = recursion_of(solution, block), decisions(solution.regime)[stage + 1 :]
    return reduce(np.add, (step.regret(recursion) for step in later), np.zeros((1, block.size)))


def _sums(solution: QSolution, stage: int, surrogates: SurrogateColumns, block: Rows) -> tuple[np.ndarray, ...]:
    """Sum the stage's equations for what is known of everyone: the later regrets, and then the surrogates.

    They need no correction by the review, so each patient counts once, which changes the Gram matrix. The sums end
    with the derivatives of the equations from this stage on in the later ones, and with the count and its square.
    """
    recursion, steps, heads = recursion_of(solution, block), decisions(solution.regime)[stage:], block.head_count
    rows, width = recursion.regression(steps[0]), steps[0].width
    weight, change = rows.weighted(heads), np.zeros((width, width))
    if block.review_weight.any():
        change = cross(rows.instruments, rows.design, rows.weighted(heads - block.weight))
    moments = np.zeros((width, 1 + surrogates.size))
    if len(steps) > 1:
        moments[:, 0] = by_patient(rows.instruments, weight * _later_regrets(solution, stage, block)).sum(axis=1)
    if surrogates.size:
        moments[:, 1:] = cross(rows.instruments, surrogates(block)[:, None], weight)
    later = []
    for step in steps:
        rows = recursion.regression(step)
        gradient = Differentiator(recursion, partial(cross, rows.instruments), (step.width,))
        if step is not steps[-1]:
            gradient.add_passed_back(recursion.regime.after(step), rows.weighted(heads))
        later.append(gradient.derivatives.regressions)
    counts = heads.sum(axis=0)
    return change, moments, np.vstack(later), np.array([counts.sum(), counts @ counts])


def _scores(solution: QSolution, stage: int, block: Rows, *weights: np.ndarray) -> list[np.ndarray]:
    recursion, steps = recursion_of(solution, block), decisions(solution.regime)[stage:]
    pairs = [(rows := recursion.regression(step), rows.weighted(recursion.residual(step))) for step in steps]
    return [np.vstack([by_patient(rows.instruments, weight * terms) for rows, terms in pairs]) for weight in weights]


def _reviewed(solution: QSolution, stage: int, surrogates: SurrogateColumns, block: Rows) -> list[_Reviewed]:
    recursion, steps = recursion_of(solution, block), decisions(solution.regime)[stage:]
    rows, regrets = recursion.regression(steps[0]), _later_regrets(solution, stage, block)
    outcome = reduce(np.add, (block.reward(step.stage) for step in steps), regrets - recursion.fitted(steps[0]))
    weight = rows.weighted(block.head_count * block.eligible(stage))[-1]
    full, correction = _scores(solution, stage, block, block.head_count, block.review_weight)
    known = np.vstack([regrets[-1:], surrogates(block)])
    cluster = np.zeros(0, dtype=int) if block.cluster is None else block.cluster
    design, instruments = rows.design[:, -1], rows.instruments[:, -1] * weight
    return [_Reviewed(full, correction, design, instruments, known, outcome[-1], weight, block.stands_for, cluster)]


def _partly_reviewed(solution: QSolution, stage: int, bread: np.ndarray, block: Rows) -> np.ndarray:
    if not block.review_weight.any():
        return np.zeros(len(bread))
    return ((bread @ _scores(solution, stage, block, block.review_weight)[0]) ** 2).sum(axis=1)


def shrinkages(analysis: Analysis) -> list[Shrinkage | None]:
    """Return what each stage's record holds of the shrunk rule; None for a plain one."""
    rules = [step.rule for step in decisions(analysis.rule_solution.regime)] if analysis.learner else []
    return [rule.shrinkage() for rule in rules if isinstance(rule, ShrunkRule)] or [None] * len(
        analysis.cohort.spec.stages
    )
