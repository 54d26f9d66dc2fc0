"""Judge each patient by rules that were learned without them.

A cross-validated value is the in-sample value plus the mean change in the patients' scores when they are
held out. Only that change needs the folds, so a very large unlabelled table is thinned for it.

The imputer is not fitted again for each fold. A held-out outcome does move the imputations, but the
training patients' corrections take out whatever the imputer adds, so on average none of it reaches the rule.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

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

    def relearned(self, evaluation: Evaluation, by_fold: Sequence[Solution], total: float) -> HeldOut:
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

    def solutions(self, regime: GivenRegime, by_fold: Sequence[Rules] = ()) -> list[Solution]:
        """Return what is learned without each fold. With `by_fold` the rules are given, and the Q functions learned."""
        learner = self.analysis if regime.relearn is None else self.scorer
        sample, solutions = self.sample if learner is self.scorer else self.folds.thin(learner.sample), []
        for fold, held_out in enumerate(progress(self.folds.held_out, "Cross-validating")):
            training, rules = self.folds.training(sample, held_out), by_fold[fold] if by_fold else regime.rules
            try:
                if regime.relearn and not by_fold:
                    solutions.append(regime.relearn.solve(learner, training))
                else:
                    solutions.append(learner.solve(training, learner.regime(rules), True))
            except EstimationError as error:
                raise FoldError(
                    f"Cross-validation failed, as the model cannot be fitted without a fold. {error}"
                ) from None
        return solutions

    def _scores(self, evaluation: Evaluation) -> np.ndarray:
        """Return the rows' scores, and then the labelled rows' slopes in each bounded outcome."""
        scores, labeled = self.folds.gather(self.sample, partial(row_scores, evaluation)), self.sample.only_labeled()
        stacked = np.zeros((1 + len(labeled.bounded), *scores.shape))
        stacked[0], reviewed = scores, slice(self.folds.cohort.labeled.size)
        for slopes, stage in zip(stacked[1:], labeled.bounded, strict=True):
            raised = self.folds.gather(labeled, partial(_raised_scores, evaluation, stage))
            slopes[: len(raised), reviewed] = (raised - scores[: len(raised)])[:, reviewed]
        return stacked

    def _held_out(self, by_fold: Iterable[np.ndarray], in_sample: Evaluation, total: float) -> HeldOut:
        folds, change, terms = self.folds, -self._scores(in_sample), np.empty(self.folds.held_out.shape)
        members = self.weight * folds.gather(self.sample, in_sample.among.members)
        for held_out, fold_terms, scores in zip(folds.held_out, terms, by_fold, strict=True):
            change += scores * held_out / folds.n_repeats
            # Each rule's own value is part of the target, so its scores are centred on their own mean.
            weighted = self.weight * scores[0]
            fold_terms[:] = (weighted - members * weighted.sum() / members.sum()).sum(axis=0) / total
        shift = (self.weight * change[0]).sum() / total
        change *= folds.counts / total
        slopes = dict(zip(self.sample.bounded, change[1:], strict=True))
        influence = _ChangeInfluence(
            change[0], slopes, shift / total, in_sample.among, folds.cohort.labeled.size, folds.places
        )
        return HeldOut(Estimate(shift, influence), *_instability(terms, folds))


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
    for among in (folds.held_out, ~folds.held_out):
        terms -= among * (terms.sum(axis=0, where=among) / among.sum(axis=0))
    moves = (sparse.csr_array(folds.held_out) @ terms.T).T
    np.fill_diagonal(moves, 0)
    by_repeat = (terms * folds.held_out).reshape(folds.n_repeats, -1, terms.shape[1]).sum(axis=1)
    return moves, np.stack([np.bincount(folds.groups, repeat) for repeat in by_repeat])
