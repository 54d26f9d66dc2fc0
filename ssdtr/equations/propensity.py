"""The probability of the treatment that each patient got, or of staying in the study: known, or logistic."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ssdtr.equations.arrays import by_patient, pick
from ssdtr.equations.logistic import Logit, Sums, logit_sums, maximise, probabilities, residuals
from ssdtr.equations.sample import Block, Sample


@dataclass(frozen=True)
class Propensities:
    """Fitted models by step; a step without one has known probabilities.

    Attributes
    ----------
    separated : tuple of int
        Stages whose likelihood has no maximum.
    labeled_only : tuple of int
        Stages fitted on the labelled patients, because negative weights left no maximum on all.
    """

    models: dict[int, Logit]
    separated: tuple[int, ...] = ()
    labeled_only: tuple[int, ...] = ()

    @cached_property
    def inputs(self) -> Hashable:
        """What tells these models from others, for `Block.recall`."""
        return tuple((step, model.coefficients.tobytes()) for step, model in self.models.items())

    def of_every_arm(self, block: Block, step: int) -> np.ndarray:
        coefficients = self.models[step].coefficients
        compute = partial(probabilities, coefficients, block.assignment_design(step), block.available(step))
        return block.recall(("chances", step), self.inputs, compute)

    def of_received(self, block: Block, step: int) -> np.ndarray:
        """Return the probability of the arm received; it is 1 for patients who do not face the step."""
        return block.recall(("chance", step), self.inputs, partial(self._of_received, block, step))

    def _of_received(self, block: Block, step: int) -> np.ndarray:
        if step in self.models:
            chance = pick(self.of_every_arm(block, step), block.received(step))
        else:
            chance = block.known_probability(step)
        eligible = block.eligible(step)
        return chance if eligible.all() else np.where(eligible, chance, 1.0)

    def score_residuals(self, block: Block, step: int) -> list[np.ndarray]:
        """Return the derivatives of the log probability of the arm received, in each later arm's log odds."""
        return residuals(self.of_every_arm(block, step), block.received(step))

    def overlap_weights(self, block: Block, stage: int) -> np.ndarray:
        """Return 1/π of every arm over the sum of 1/π. With two arms, that of the arm received is |A − π|."""
        chances = self.of_every_arm(block, stage) if stage in self.models else block.known_by_arm(stage)
        if chances is None:
            # Weights of 1/π alone also balance the arms.
            return np.broadcast_to(1 / self.of_received(block, stage), block.shifts(stage)[:, 0].shape)
        inverse = np.divide(1, chances, out=np.zeros_like(chances), where=chances > 0)
        return inverse / inverse.sum(axis=0)

    def adjustments(self, gradients: Mapping[int, np.ndarray]) -> dict[int, np.ndarray]:
        """Turn derivatives in each model's coefficients into the slopes that `influence` takes."""
        return {
            step: np.linalg.solve(information, gradient.T).T
            for step, gradient in gradients.items()
            if (information := self.models[step].information) is not None
        }

    def influence(self, slopes: Mapping[int, np.ndarray], block: Block, weight: np.ndarray) -> np.ndarray:
        """Return what each patient adds to some sums by helping to fit these models."""
        influence = np.zeros(block.size)
        for step, slope in slopes.items():
            z = block.assignment_design(step)
            scores = [by_patient(z, weight * residual) for residual in self.score_residuals(block, step)]
            influence = influence + slope @ np.concatenate(scores)
        return influence


def fit_propensities(
    sample: Sample, shapes: dict[int, tuple[int, int]], imputed: Collection[int], losses: Collection[int] = ()
) -> Propensities:
    """Fit a model for each step in `shapes`, which gives (arms − 1, columns).

    `imputed` lists the steps whose model rests on imputed outcomes, and `losses` the points of loss.
    """
    zeros = {step: np.zeros(shape) for step, shape in shapes.items()}

    def fit(part: Sample, supervised: bool, start: dict[int, np.ndarray]) -> dict[int, Logit]:
        unidentified: dict[int, np.ndarray | None] = {}

        def sums(trial: dict[int, np.ndarray]) -> list[Sums]:
            by_step = dict(zip(trial, part.total(partial(_sums, trial, supervised)), strict=True))
            # Later on, a direction without information is one in which the arms are separated.
            unidentified.update({step: _unidentified(by_step[step][2]) for step in trial.keys() - unidentified.keys()})
            return [_identified(by_step[step], unidentified[step]) for step in trial]

        return maximise(sums, start, losses)

    if sample.unlabeled is None:
        models = fit(sample, True, zeros)
    else:
        # The labelled patients give a start that saves passes over the others. They may hold none of the lost.
        rough = fit(sample.only_labeled(), True, {step: zeros[step] for step in zeros if step not in losses})
        starts = {step: model.coefficients for step, model in rough.items() if model.information is not None}
        models = fit(sample, False, {**zeros, **starts})
    failed = [step for step, model in models.items() if model.information is None]
    again = fit(sample.supervised_part(), True, {step: zeros[step] for step in failed if step in imputed})
    separated = tuple(step for step in failed if step not in again or again[step].information is None)
    models |= {step: Logit(model.coefficients) for step, model in again.items()}
    return Propensities(models, *(tuple(s for s in steps if s not in losses) for steps in (separated, again)))


def _unidentified(information: np.ndarray) -> np.ndarray | None:
    """Return the projection on any coefficients that mean nothing.

    Such are the odds of an arm where it is unavailable, and those of a level that a resample or the labelled lack.
    """
    if not np.isfinite(information).all():
        return None
    sizes, directions = np.linalg.eigh(information)
    null = directions[:, np.abs(sizes) <= 1e-10 * sizes[-1]]
    return null @ null.T if null.size else None


def _identified(sums: Sums, null: np.ndarray | None) -> Sums:
    if null is None:
        return sums
    likelihood, gradient, information = sums
    kept = np.eye(len(null)) - null
    return likelihood, kept @ gradient, kept @ information @ kept + (np.abs(information).max() or 1.0) * null


def _sums(trial: dict[int, np.ndarray], supervised: bool, block: Block) -> tuple[Sums, ...]:
    points = slice(-1, None) if supervised and block.labeled else slice(None)
    weight = block.supervised_weight[points] if supervised else block.weight
    sums = []
    for step, coefficients in trial.items():
        z, available = block.assignment_design(step)[:, points], block.available(step)[:, points]
        counted = weight * block.eligible(step)[points]
        sums.append(logit_sums(coefficients, z, block.received(step)[points], counted, available))
    return tuple(sums)
