"""Learn each stage's scores, from the last stage back.

A score is learned from all the patients, by what they have in place of a review. Where a review shows more, a
second score learns from the reviewed charts what the first has missed.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ssdtr.adjustment.adjusters import Adjuster
from ssdtr.adjustment.curves import Curves
from ssdtr.adjustment.learners import Penalised, Score, Task
from ssdtr.adjustment.predictors import Scale
from ssdtr.adjustment.training import Training
from ssdtr.cohort.follow_up import FOLLOWED
from ssdtr.cohort.patients import Patients
from ssdtr.equations.arrays import spanning_basis
from ssdtr.errors import DataError
from ssdtr.formula.design import Design

# Beside the confounders, the surrogates are stretched by this, so that they are penalised less.
_SURROGATE_STRETCH = 3.0


@dataclass(frozen=True)
class NamedScore:
    """`kind` is how a reader knows the score, and `columns` are its names among the patients' columns."""

    kind: str
    columns: tuple[str, ...]
    score: Score


def learn_scores(training: Training, adjuster: Adjuster) -> dict[int, list[NamedScore]]:
    """Return the scores by stage. A stage without confounders of its own needs the earlier ones in its main effects."""
    cohort, scores = training.cohort, {}
    total, later_effects = np.zeros((2, len(training.order)))
    recorded: list[np.ndarray] = []
    for position in reversed(training.x):
        stage, spec = _Stage(training, adjuster, position), cohort.spec.stages[position]
        if cohort.spec.rewards(position):
            total = total + (outcome := training.stack(stage.outcome))
            recorded += [outcome] * (position in cohort.spec.recorded)
        if spec.confounders and spec.propensity:
            stage.learn_treatment_scores()
        proxies = [*recorded, later_effects] if later_effects.any() else recorded
        later_effects = later_effects + stage.learn_prognostic_scores(total - later_effects, proxies)
        scores[position] = stage.scores
    return dict(sorted(scores.items()))


class _Stage:
    """One stage over the training patients. It gathers the `scores` that it learns."""

    def __init__(self, training: Training, adjuster: Adjuster, position: int) -> None:
        self.training, self.adjuster, self.position, self.cohort = training, adjuster, position, training.cohort
        self.stage, self.x = training.cohort.designs.stages[position], training.x[position]
        self.decision, self.reviewed = self.stage.decision, training.cohort.spec.reviewed
        self.n_arms, self.in_census = len(self.decision.arms), training.in_census & training.facing(position)
        self.in_review = training.labeled & training.stack(lambda part: part.facing(position))
        self.received = training.stack(lambda part: self.decision.received(part.columns[self.decision.treatment]))
        self.scores: list[NamedScore] = []

    def outcome(self, patients: Patients) -> np.ndarray:
        values = patients.outcome(str(self.cohort.spec.stages[self.position].outcome))
        return self.cohort.designs.inclusion.follow_up.stand_in(patients.course, self.position, values)

    @cached_property
    def surrogates(self) -> np.ndarray:
        features = self.cohort.designs.features
        return self.training.stack(lambda part: features.build(part)[features.from_surrogates])

    @cached_property
    def review_weight(self) -> np.ndarray:
        return self.training.stack(lambda part: 1 / self.cohort.review(part) if part.labeled else np.ones(part.size))

    def terms(self, design: Design, with_reviewed: bool) -> np.ndarray:
        """Return a design's columns, (columns, patients), with 0 for those that the patients in question lack."""
        known = [at for at, column in enumerate(design.columns) if column.reads.isdisjoint(self.reviewed)]

        def build(patients: Patients) -> np.ndarray:
            x = np.zeros((len(design.columns), patients.size))
            which = list(range(len(x))) if with_reviewed and patients.labeled else known
            x[which] = design.matrix(patients.columns, patients.size, which)[:, 0]
            return np.nan_to_num(x, posinf=0, neginf=0)

        return self.training.stack(build)

    def task(self, rows: np.ndarray, y: np.ndarray, given: np.ndarray, by_review: bool, of_arms: bool = False) -> Task:
        """`given` is (terms, patients). `by_review` says that the rows are labelled patients who stand for the rest."""
        if rows.sum() < 10 or np.ptp(self.training.fold[rows]) == 0:
            raise DataError(
                f"Stage {self.position + 1}: {rows.sum():,} patients, or their clusters, are too few to learn the "
                "confounders from. Write the most important ones in the formulas, and drop confounders=."
            )
        given = np.vstack([given[:, rows], np.ones(rows.sum())])
        weight = self.review_weight[rows] if by_review else np.ones(rows.sum())
        held, settings = np.eye(self.n_arms)[self.received][:, 1:], np.eye(self.n_arms)[:, 1:]
        if of_arms or (self.decision.treatment in self.reviewed and not by_review):
            held, settings = self.closed.T, np.zeros((1, len(self.closed)))
        # The weights add up to the effective number of patients, on which the penalty depends.
        weight, fold = weight * weight.sum() / (weight @ weight), self.training.fold[rows]
        names, n_arms = self.training.predictors[self.position].names, self.n_arms * of_arms
        return Task(
            self.x[rows], given.T, spanning_basis(given), y[rows], weight, fold, held[rows], settings, n_arms, names
        )

    @cached_property
    def closed(self) -> np.ndarray:
        """Which arms are known to be closed to each patient, (arms with a condition, patients)."""
        conditions = [
            at
            for at, node in enumerate(self.decision.available)
            if node and self.reviewed.keys().isdisjoint(node.columns)
        ]

        def build(patients: Patients) -> np.ndarray:
            rows = dict.fromkeys(self.reviewed, np.full(patients.size, np.nan)) | patients.columns
            return 1.0 * (self.decision.availability(rows, patients.size)[conditions, 0] == 0)

        return self.training.stack(build)

    def learn(self, kind: str, task: Task, is_second: bool = False) -> Score:
        """Learn a score, and keep it if it is of use. A second score rests on few, so it needs clear evidence."""
        score = (self.adjuster.second if is_second else self.adjuster.first)(task)
        if (score.informative or not is_second) and task.goes_with(score(task.x, task.fold)):
            kind, arms = "reviewed " * is_second + kind, self.decision.arms[1:]
            suffixes = [f" of {arm}" for arm in arms] if task.n_arms > 2 else [""]
            columns = tuple(f"{kind}{suffix} at stage {self.position + 1}" for suffix in suffixes)
            self.scores.append(NamedScore(kind, columns, score))
        return score

    def learn_treatment_scores(self) -> None:
        """Learn the log odds of each later arm against the first."""
        assert self.stage.propensity is not None
        cohort, design, first = self.cohort, self.stage.propensity.design, []
        is_reviewed = self.decision.treatment in self.reviewed and cohort.n_unlabeled > 0
        told_by_review = self.position in cohort.designs.inclusion.told_by_review
        if not is_reviewed or len(self.surrogates):
            arms = self.likely_arms() if is_reviewed else self.received
            given = np.vstack([self.terms(design, False), self.closed])
            task = self.task(self.in_census & (arms >= 0), arms, given, False, True)
            # A few terms could remember whole clusters that were treated alike.
            score = self.learn(
                "treatment score", replace(task, in_sample=self.training.folds.by_cluster.max(initial=-1) < 0)
            )
            if not (is_reviewed or told_by_review or cohort.spec.review_tells_who_belongs):
                return
            first = [score(self.x, self.training.fold).T]
        given = np.vstack([self.terms(design, True), self.closed, *first])
        self.learn("treatment score", self.task(self.in_review, self.received, given, True, True), bool(first))

    def likely_arms(self) -> np.ndarray:
        """Return the arm that the surrogates of a reviewed treatment raise the chance of most."""
        got = np.eye(self.n_arms)[self.received].T
        return np.argmax([self.index(self.in_review, arm, self.surrogates, self.closed) for arm in got], axis=0)

    def index(self, rows: np.ndarray, y: np.ndarray, proxies: np.ndarray, given: np.ndarray) -> np.ndarray:
        """Return the proxies' part of a regression of y on them, the given terms and the confounders."""
        z, task = Scale.learn(proxies[:, self.in_census])(proxies) * _SURROGATE_STRETCH, self.task(rows, y, given, True)
        regression = Penalised(task.with_predictors(np.hstack([z[rows], task.x])), Curves())
        return z @ regression.score.slopes.mean(axis=0)[: z.shape[1], 0]

    def learn_prognostic_scores(self, total: np.ndarray, proxies: list[np.ndarray]) -> np.ndarray:
        """Learn the confounders' part in the `total` outcome from here on, less the later treatments' effects.

        Return this treatment's effect, as far as it reads no reviewed column, against the mean over the arms.
        """
        training, spec, q, kind = self.training, self.cohort.spec, self.decision.q, "prognostic score"
        followed = training.stack(lambda part: part.as_candidates.where(FOLLOWED, len(spec.stages) - 1))
        everyone, reviewed = self.in_census & followed, self.in_review & followed & np.isfinite(total)
        known, with_reviewed = self.terms(q, False), self.terms(q, True)
        if not any(column.is_outcome and column.stage >= self.position for column in spec.revealed):
            score = self.learn(kind, self.task(everyone & np.isfinite(total), total, known, False))
        elif 2 * reviewed.sum() > everyone.sum() or not len(self.surrogates):
            score = self.learn(kind, self.task(reviewed, total, with_reviewed, True))
        else:
            stand_ins = np.vstack([self.surrogates, *proxies])
            if len(stand_ins) == 1:
                index = Scale.learn(stand_ins[:, everyone])(stand_ins).sum(axis=1)
            else:
                index = self.index(reviewed, total, stand_ins, with_reviewed)
            first = self.learn(kind, self.task(everyone, index, known, False))
            given = np.vstack([with_reviewed, first(self.x, training.fold).T])
            score = self.learn(kind, self.task(reviewed, total, given, True), is_second=True)
        return self.effects(known, score.given_slopes[:, 0])

    def effects(self, terms: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        which = [at for at in self.decision.effects if self.decision.q.columns[at].reads.isdisjoint(self.reviewed)]
        if not which or self.position == min(self.training.x):
            return np.zeros(len(self.x))
        means = self.training.stack(
            lambda part: self.decision.under_each_arm(part.columns, part.size, which).mean(axis=0)[:, 0]
        )
        return np.nan_to_num(slopes[which] @ (terms[which] - means)) * self.training.facing(self.position)
