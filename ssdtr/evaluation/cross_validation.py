"""Judge each patient by rules that were learned without them.

A cross-validated value is the in-sample value plus the mean change in the patients' scores when they are
held out. Only that change needs the folds, so a very large unlabelled table is thinned for it.

The imputer is not fitted again for each fold. A held-out outcome does move the imputations, but the
training patients' corrections take out whatever the imputer adds, so on average none of it reaches the rule.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ssdtr.cohort.blocks import Rows
from ssdtr.equations.sample import Sample
from ssdtr.equations.solver import Solution
from ssdtr.equations.steps import Rule
from ssdtr.equations.value import Estimate, Evaluation, Everyone, row_scores
from ssdtr.errors import EstimationError
from ssdtr.evaluation.folds import Folds
from ssdtr.fitting.analysis import Analysis
from ssdtr.parallel import progress
from ssdtr.rules.given import GivenRegime

Rules = Sequence[Rule | None]
# The rows' scores (points, patients), and the labelled rows' slopes in each bounded outcome.
Scores = tuple[np.ndarray, np.ndarray]


class FoldError(EstimationError):
    """The model can be fitted to all the patients, but not without some fold."""


@dataclass(frozen=True)
class HeldOut:
    """What holding the patients out does to an in-sample estimate.

    Attributes
    ----------
    moves : (folds, folds)
        Entry (a, b) is how far the rule learned without fold a moves fold b's terms in the estimate, from
        their mean over the rules.
    scatter : (repeats, patients or clusters)
        How far each held-out term lies from its mean over the repeats.
    """

    change: Estimate
    moves: np.ndarray
    scatter: np.ndarray


class CrossValidation:
    """The folds of one fit. `analysis` learns the rules, and `scorer`, whose sample is `sample`, judges them."""

    def __init__(
        self, analysis: Analysis, scorer: Analysis, sample: Sample, n_folds: int, folds: Folds | None = None
    ) -> None:
        self.analysis, self.scorer, cohort = analysis, scorer, analysis.cohort
        shrunk = analysis.learner is not None
        self.folds = folds.with_outcomes_of(cohort, sample) if folds else Folds.deal(cohort, sample, n_folds, shrunk)
        self.sample = self.folds.thin(sample)
        self.weight = self.folds.gather(self.sample, lambda block: block.weight) * self.folds.counts

    def relearned(self, evaluation: Evaluation, by_fold: Iterable[Solution], total: float) -> HeldOut:
        """Cross-validate a regime, given its in-sample evaluation and the total weight of its patients."""
        scores = (self._scores(replace(evaluation, solution=solution)) for solution in by_fold)
        return self._held_out(scores, evaluation, total)

    def best_of(self, evaluations: Sequence[Evaluation], best: int, total: float) -> HeldOut:
        """Cross-validate picking the best of some given regimes, of which `best` is picked in sample."""
        sign, scores = self.analysis.cohort.spec.sign, [self._scores(evaluation) for evaluation in evaluations]
        terms = np.stack([(self.weight * rows[0]).sum(axis=0) for rows in scores])
        picks = [np.argmax(sign * terms @ ~held_out) for held_out in self.folds.held_out]
        return self._held_out((scores[pick] for pick in picks), evaluations[best], total)

    def covariance_of_learning(self, results: Sequence[HeldOut]) -> np.ndarray:
        """Return what the rules' changing from fold to fold adds to the covariance; 0 for a stable rule.

        Each patient helps to choose the others' treatments, so the scores are correlated. That adds the sum
        over pairs of how i moves j's score times how j moves i's. And the scores count as those of a single
        split: averaging over repeats steadies them, but the user has one rule, not an average of rules.
        """
        moves, scatter = np.stack([r.moves for r in results]), np.stack([r.scatter for r in results])
        between = np.einsum("kab,lba->kl", moves, moves) / self.folds.n_repeats**2
        # Noise must not make a variance negative, for a value or for a difference.
        spread = np.sqrt(np.maximum(np.diag(between), 0))
        between = np.clip(between, -np.outer(spread, spread), np.outer(spread, spread))
        return between + np.einsum("kri,lri->kl", scatter, scatter) / self.folds.n_repeats

    def solutions(self, regime: GivenRegime, by_fold: Sequence[Rules] = ()) -> Iterator[Solution]:
        """Yield what is learned without each fold. With `by_fold` the rules are given, and the Q functions learned."""
        learner = self.analysis if regime.relearn is None else self.scorer
        sample = self.sample if learner is self.scorer else self.folds.thin(learner.sample)
        samples = self.folds.training(sample, learner.regime())
        for fold, training in enumerate(progress(samples, "Cross-validating", len(self.folds.held_out))):
            rules = by_fold[fold] if by_fold else regime.rules
            try:
                if regime.relearn and not by_fold:
                    yield regime.relearn.solve(learner, training)
                else:
                    yield learner.solve(training, learner.regime(rules), True)
            except EstimationError as error:
                raise FoldError(
                    f"Cross-validation failed, as the model cannot be fitted without a fold. {error}"
                ) from None

    def _scores(self, evaluation: Evaluation) -> Scores:
        scores, labeled = self.folds.gather(self.sample, partial(row_scores, evaluation)), self.sample.only_labeled()
        slopes = np.zeros((len(labeled.bounded), len(scores), self.folds.cohort.labeled.size))
        for slope, stage in zip(slopes, labeled.bounded, strict=True):
            raised = self.folds.gather(labeled, partial(_raised_scores, evaluation, stage))
            slope[: len(raised)] = raised - scores[: len(raised), : raised.shape[1]]
        return scores, slopes

    def _held_out(self, by_fold: Iterable[Scores], in_sample: Evaluation, total: float) -> HeldOut:
        folds, terms, n_labeled = self.folds, np.empty(self.folds.held_out.shape), self.folds.cohort.labeled.size
        change, slopes = (-folds.n_repeats * part for part in self._scores(in_sample))
        for held_out, fold_terms, (scores, fold_slopes) in zip(folds.held_out, terms, by_fold, strict=True):
            change += scores * held_out.astype(float)
            slopes += fold_slopes * held_out[:n_labeled]
            np.einsum("ji,ji->i", self.weight, scores, out=fold_terms)
        # Each rule's own value is part of the target, so its scores are centred on their own mean.
        members = (self.weight * folds.gather(self.sample, in_sample.among.members)).sum(axis=0)
        for fold_terms in terms:
            fold_terms -= fold_terms.sum() / members.sum() * members
        scale = 1 / (folds.n_repeats * total)
        shift, by_stage = (
            scale * (self.weight * change).sum(),
            dict(zip(self.sample.bounded, scale * slopes, strict=True)),
        )
        influence = _ChangeInfluence(
            scale * folds.counts * change, by_stage, shift / total, in_sample.among, n_labeled, folds.places
        )
        moves, scatter = _instability(terms, folds)
        return HeldOut(Estimate(shift, influence), moves / total, scatter / total)


def _raised_scores(evaluation: Evaluation, stage: int, block: Rows) -> np.ndarray:
    return row_scores(evaluation, block.with_reward_raised(stage, 1.0))


@dataclass(frozen=True)
class _ChangeInfluence:
    """Each patient's influence on the mean change. An unlabelled patient who was not sampled has a change of 0.

    The default covariance asks how the influence moves with a bounded outcome, which `slopes` holds by stage.
    """

    change: np.ndarray
    slopes: dict[int, np.ndarray]
    mean: float
    among: Everyone
    n_labeled: int
    places: np.ndarray

    def __call__(self, block: Rows, weight: np.ndarray) -> np.ndarray:
        places, points = block.patients.places, len(block.weight)
        if block.labeled:
            change = self.change[:points, places]
            for stage, amount in block.raised.items():
                change = change + amount * self.slopes[stage][:points, places]
        else:
            sampled = np.arange(*np.searchsorted(self.places, [places.start, places.stop]))
            change = np.zeros((points, block.size))
            change[:, self.places[sampled] - places.start] = self.change[:points, self.n_labeled + sampled]
        return (weight * (change - self.mean * self.among.members(block))).sum(axis=0)


def _instability(terms: np.ndarray, folds: Folds) -> tuple[np.ndarray, np.ndarray]:
    """Return `moves` and `scatter` from each patient's term under each fold's rule, which it overwrites."""
    # A patient's pull on their own score is optimism, not covariance. Centring the rules that saw the
    # patient apart from those that did not removes it.
    by_repeat = np.take_along_axis(terms, folds.of_patient, axis=0)
    terms -= (terms.sum(axis=0) - by_repeat.sum(axis=0)) / (len(terms) - folds.n_repeats)
    by_repeat -= by_repeat.mean(axis=0)
    np.put_along_axis(terms, folds.of_patient, by_repeat, axis=0)
    moves = terms @ folds.held_out.astype(float).T
    np.fill_diagonal(moves, 0)
    return moves, np.stack([np.bincount(folds.groups, repeat) for repeat in by_repeat])
