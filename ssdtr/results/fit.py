"""The results of a fit."""

from __future__ import annotations

import os
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ssdtr.checks.accuracy import Accuracy
from ssdtr.checks.diagnostics import Diagnostics
from ssdtr.checks.plots import plot_calibration, plot_overlap
from ssdtr.checks.propensities import propensity_frame
from ssdtr.checks.treatment_balance import TreatmentBalance
from ssdtr.display.inference import Inference, critical_value
from ssdtr.display.wording import LINEAR_FOR_BINARY
from ssdtr.equations.value import DEFAULT_TRIM
from ssdtr.errors import EstimationWarning, NeedsDataError, warn
from ssdtr.evaluation.comparison import DEFAULT_FOLDS, Comparison, Value, compare_regimes, estimate_value
from ssdtr.evaluation.values import Settings
from ssdtr.fitting.analysis import Analysis
from ssdtr.planning.plan import Plan
from ssdtr.planning.selection import ChartSelection, select_charts
from ssdtr.presentation.effect_plot import plot_effect
from ssdtr.presentation.forest_plot import plot_coefficients
from ssdtr.presentation.methods_text import methods_text
from ssdtr.presentation.table_one import TableOne, table_one
from ssdtr.readers.table import Kind
from ssdtr.record.record import Record, StageRecord, is_out_of_range, largest_total
from ssdtr.record.storage import read_record, write_record
from ssdtr.record.wording import outcome_name
from ssdtr.results.bootstrap import Bootstrap, run_bootstrap
from ssdtr.results.efficiency import Efficiency
from ssdtr.rules.description import Description, FittedStage
from ssdtr.rules.rule import LearnedRule
from ssdtr.rules.storage import read_document
from ssdtr.rules.tree.tree import Tree, grow_tree, read_tree, tree_stages

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from statsmodels.iolib.summary import Summary


class StageResults(Inference):
    """One stage's coefficients, indexed by column name.

    Attributes
    ----------
    treatment : str
    arms : tuple
        The treatments, in the user's labels.
    treatment_terms : list of str
        The coefficients that hold the treatment, and so make the rule.
    tailoring : list of str
        The columns that those terms read, and so all that `recommend` asks for.
    rule_params : Series
        The coefficients of those terms that the rule uses: shrunk, or else as in `params`.
    """

    def __init__(self, record: Record, stage: StageRecord) -> None:
        rule, decision = stage.rule, stage.rule.decision
        super().__init__(
            pd.Index(decision.q.names, name="term"), rule.params, rule.root, record.facts.df, stage.testable
        )
        self._record, self._stage = record, stage
        self.treatment, self.arms, self.tailoring = decision.treatment, decision.arms, rule.columns
        self.treatment_terms = [decision.q.names[at] for at in decision.effects]
        self.rule_params = pd.Series(rule.acting.params, self.params.index).iloc[decision.effects]

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a statsmodels summary of this stage, with intervals at level 1 − `alpha`."""
        from ssdtr.record.summary import summarise

        return summarise(self._record, [self._stage], alpha)


class QLearningResults(Inference):
    """A learned rule, from `QLearning.fit` or `load`. Coefficients are indexed by (stage, term).

    Attributes
    ----------
    method, rule, cov_type : str
    n_stages, n_labeled, n_unlabeled : int
    """

    def __init__(self, record: Record, analysis: Analysis | None = None) -> None:
        rules, facts = [stage.rule for stage in record.stages], record.facts
        values, root = np.concatenate([rule.params for rule in rules]), np.concatenate([rule.root for rule in rules])
        super().__init__(record.index, values, root, facts.df, np.concatenate([s.testable for s in record.stages]))
        self._record, self._analysis = record, analysis
        self.method, self.cov_type, self.n_stages = facts.method, facts.cov_type, len(rules)
        self.n_labeled, self.n_unlabeled = facts.n_labeled, facts.n_unlabeled
        self.rule = "shrunk" if rules[0].shrinkage else "plain"

    @property
    def rule_params(self) -> pd.Series:
        """The treatment effects that the rule uses, by (stage, term): shrunk, or else as in `params`."""
        return pd.concat({at: self.stage(at).rule_params for at in range(1, self.n_stages + 1)}, names=["stage"])

    def __repr__(self) -> str:
        return f"<QLearningResults: {self.method}, {self.n_stages} stage{'s' * (self.n_stages > 1)}; see .summary()>"

    def stage(self, stage: int) -> StageResults:
        """Return the results of one stage, numbered from 1."""
        return StageResults(self._record, self._record.stage(stage))

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a statsmodels summary, with intervals at level 1 − `alpha`."""
        from ssdtr.record.summary import summarise

        return summarise(self._record, self._record.stages, alpha)

    def efficiency(self) -> Efficiency:
        """Return the coefficients beside the supervised ones, for print, LaTeX or CSV."""
        return Efficiency(self._record)

    def predict(self, new: Any, stage: int | None = None) -> pd.DataFrame:
        """Return the Q value of every treatment: the outcome expected from this stage on.

        Parameters
        ----------
        new : DataFrame
            Patients, with the columns of the stage's Q formula other than its treatment.
        stage : int
            From 1; optional if there is only one.

        Returns
        -------
        DataFrame
            A column for each treatment, on the index of `new`. Blank for the ineligible, and with a
            warning for patients with a blank, an unknown category or an undefined term.
        """
        rule = self._record.stage(stage).rule
        q, largest = rule.predict(new, self._record.kinds), largest_total(self._record.stages[rule.number - 1 :])
        if largest and (outside := is_out_of_range(q.to_numpy(), largest).sum()):
            warn(
                f"Stage {rule.number}: {outside:,} of {q.notna().any(axis=1).sum():,} patients have a prediction "
                f"outside [0, {largest}]. {LINEAR_FOR_BINARY}",
                EstimationWarning,
            )
        return q

    def recommend(self, new: Any, stage: int | None = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Return the best treatment for each patient.

        Parameters
        ----------
        new : DataFrame
            Patients, with the columns that interact with the stage's treatment.
        stage : int
            From 1; optional if there is only one.
        alpha : float
            One minus the level of the intervals.

        Returns
        -------
        DataFrame
            On the index of `new`: the `treatment`, its `advantage` over the `runner_up`, and that
            advantage's `se`, `lower` and `upper`. Blank where `predict` would be, for these columns.
            For a shrunk rule they are the posterior mean, its standard deviation and a credible interval, which holds
            its level over the patients and not for each; ``attrs["interval"]`` is then ``"credible"``.
        """
        return self._record.stage(stage).rule.recommend(new, self._record.kinds, critical_value(alpha, self._df))

    def tree(self, depth: int = 2, features: Any = None, *, min_share: float = 0.05) -> Tree:
        """Learn a simple rule: for each stage, the tree with the highest doubly robust value.

        Parameters
        ----------
        depth : {1, 2}
            The most questions that a patient is asked at a stage.
        features : list or dict, optional
            The columns to ask about, or a list of them for each stage number. By default a stage's tailoring
            variables, or if it has none, the columns of its Q formula.
        min_share : float
            The least share of the labelled patients in a leaf.

        Returns
        -------
        Tree
        """
        compare = partial(self.compare, cv=DEFAULT_FOLDS)
        return grow_tree(self._live("tree()"), compare, outcome_name(self._record), depth, features, min_share)

    def value(
        self,
        regime: Any = None,
        estimator: str = "dr",
        trim: float = DEFAULT_TRIM,
        cv: int | None = None,
        *,
        subset: str | None = None,
    ) -> Value:
        """Estimate the mean total outcome if every patient were treated by a regime.

        Parameters
        ----------
        regime : list or dict, optional
            By default the learned rule. Otherwise, for each stage: a treatment; an expression such
            as ``"ifelse(age > 60, 'a', 'b')"``; a function from a data frame to treatments; or None
            for the best treatment given what follows. ``"observed"`` is the care actually given.
        estimator : {"dr", "ipw", "plugin"}
            Doubly robust, inverse probability weighting, or the mean of the first Q function.
        trim : float
            Probabilities below this are raised to it; 0 trims none.
        cv : int, optional
            Judge each of this many folds by the rule that is learned from the others. The split is
            repeated until about 100 rules (50 if shrunk) have been learned, and the estimate is of their mean value.
        subset : str, optional
            A condition such as ``"age >= 65"``, on what was known at the first decision or on the first treatment.
            The value is then a mean among those patients. The rule is still learned from all.

        Returns
        -------
        Value
        """
        return estimate_value(self._record, self._live("value()"), regime, Settings(estimator, trim, cv), subset)

    def compare(
        self,
        regimes: Any = None,
        *,
        reference: str | None = None,
        estimator: str = "dr",
        trim: float = DEFAULT_TRIM,
        cv: int | str | None = "auto",
        alpha: float = 0.05,
        subset: str | None = None,
    ) -> Comparison:
        """Compare the learned rule, other regimes and the care actually given.

        Parameters
        ----------
        regimes : dict or list, optional
            Regimes as in `value`, by name or in a list. By default every fixed sequence of treatments,
            if there are at most 27. An arm that is closed to some gets each other arm as its fallback.
        reference : str, optional
            The regime that is subtracted from the others; by default the learned rule.
        estimator, trim, subset
            As in `value`.
        cv : int, "auto" or None
            The folds of cross-validation. ``"auto"`` takes 5, or as many as there are clusters. None judges
            the rule on the patients that it was learned from, and warns; so does the plug-in estimator.
        alpha : float
            One minus the level of the intervals.

        Returns
        -------
        Comparison
        """
        analysis = self._live("compare()")
        return compare_regimes(self._record, analysis, regimes, reference, estimator, trim, cv, alpha, subset)

    def bootstrap(
        self, replications: int = 1000, *, m: int | str | None = None, seed: int = 0, n_jobs: int | None = None
    ) -> Bootstrap:
        """Resample patients, or clusters, for intervals on the coefficients.

        Parameters
        ----------
        replications : int
        m : int or "adaptive", optional
            The labelled patients in each resample; by default all. ``"adaptive"`` takes fewer, and so
            widens the earlier stages' intervals, as more patients show no effect at a later stage.
        seed : int
        n_jobs : int, optional
            Workers, through joblib. It does not change the results.

        Returns
        -------
        Bootstrap
        """
        return run_bootstrap(self._record, self._live("bootstrap()"), replications, m, seed, n_jobs)

    def diagnostics(self) -> Diagnostics:
        """Check the imputation, the balance of review, the overlap, and how clear the recommendations are."""
        return Diagnostics(self._record, self._live("diagnostics()"))

    def propensities(self, stage: int = 1) -> pd.DataFrame:
        """Return each patient's probability of each arm at a stage, numbered from 1.

        Returns
        -------
        DataFrame
            On the data's index, with a column for each arm. It is blank for those who do not face the decision, and
            for the unreviewed if the propensity reads a reviewed column.
        """
        return propensity_frame(self._live("propensities()"), self._record.stage(stage).rule.number - 1)

    def treatment_balance(self, stage: int = 1) -> TreatmentBalance:
        """Return the standardised differences between a stage's arms, before and after weighting."""
        return TreatmentBalance(self._live("treatment_balance()"), self._record.stage(stage).rule.number - 1)

    def accuracy(self, surrogate: str, reviewed: str, *, stage: int | None = None, alpha: float = 0.05) -> Accuracy:
        """Estimate how well a surrogate measures a reviewed column, overall and by arm, under the review's weights.

        Parameters
        ----------
        surrogate : str
            A column of the data, or a condition such as ``"mentions >= 2"``.
        reviewed : str
            An outcome, or another column that the review revealed.
        stage : int, optional
            Whose arms make the groups. By default it is the first stage that has the reviewed column.
        alpha : float
            One minus the intervals' level.

        Returns
        -------
        Accuracy
        """
        return Accuracy(self._record, self._live("accuracy()").cohort, surrogate, reviewed, stage, alpha)

    def plan(self) -> Plan:
        """Take this fit as a pilot: what the surrogates are worth, and how many more charts to review."""
        return Plan(self._record, self._live("plan()"))

    def select_charts(self, n: int, target: Any = "value", seed: int = 0) -> ChartSelection:
        """Take this fit as a pilot, and draw the charts that would add most to its precision.

        Parameters
        ----------
        n : int
            The number of further charts.
        target : "value", "effects" or (stage, term)
            What is to be made precise: the rule's value, all treatment terms, or one coefficient.
        seed : int

        Returns
        -------
        ChartSelection
            A DataFrame on the data's index. `review` is true for the charts to read next, and `probability`
            is each patient's overall chance of review, for the next fit's ``label_probability=``.
        """
        return select_charts(self._record, self._live("select_charts()"), n, target, seed)

    def _live(self, purpose: str) -> Analysis:
        if self._analysis is None:
            raise NeedsDataError(
                f"{purpose} needs the patients' data, and a loaded fit holds none. Fit the model again where the data "
                "are. A loaded fit gives summaries, tests, predictions and recommendations."
            )
        return self._analysis

    def describe(self) -> Description:
        """Give the rule in words, with the share of patients that gets each arm; `str()` gives the text.

        The rule is a table of cases if it reads only categories, has thresholds if it reads one number,
        and otherwise is a score.
        """
        return describe_rule(self._record, self._analysis)

    def table_one(
        self,
        stage: int = 1,
        columns: Sequence[str] | None = None,
        *,
        medians: bool | Sequence[str] = False,
        weighted: bool = False,
        min_count: int | None = None,
    ) -> TableOne:
        """Describe the patients who face a decision, by arm and by review, with standardised differences.

        Parameters
        ----------
        stage : int
            From 1.
        columns : list of str, optional
            Any columns of the data; by default those of the stage's Q formula and propensity.
        medians : bool or list of str
            Whether the numbers get medians with quartiles in place of means, or which of them do.
        weighted : bool
            Whether to weight each arm by the inverse propensities, and the reviewed by the inverse chance of review.
        min_count : int, optional
            Hide the counts below this, and the cells from which they could be worked out.

        Returns
        -------
        TableOne
        """
        position = self._record.stage(stage).rule.number - 1
        return table_one(self._live("table_one()"), position, columns, medians, weighted, min_count)

    def methods_text(self, *results: Value | Comparison | Tree) -> str:
        """Return a methods paragraph for this fit, followed by its references.

        Parameters
        ----------
        *results : Value, Comparison or Tree
            Those that the paper reports, so that the paragraph says how they were made. Without a value
            or a comparison, it describes the default `compare()`.
        """
        return methods_text(self._record, results)

    def plot_coefficients(
        self, stage: int | None = None, *, alpha: float = 0.05, main_effects: bool = False, ax: Axes | None = None
    ) -> Axes:
        """Plot the treatment effects beside those from the reviewed charts alone, and return the axes.

        Parameters
        ----------
        stage : int, optional
            From 1; by default all.
        alpha : float
            One minus the level of the intervals.
        main_effects : bool
            Whether the other coefficients follow, apart from the intercept.
        ax : Axes, optional
        """
        stages = self._record.stages if stage is None else [self._record.stage(stage)]
        return plot_coefficients(self._record, stages, alpha, main_effects, ax)

    def plot_effect(
        self,
        covariate: str,
        stage: int | None = None,
        *,
        at: dict[str, Any] | None = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot each arm's effect over the first arm along a covariate, with pointwise bands.

        Parameters
        ----------
        covariate : str
            A column that interacts with the stage's treatment.
        stage : int
            From 1; optional if there is only one.
        at : dict, optional
            Values for the other such columns; by default the labelled median or commonest label.
        alpha : float
            One minus the level of the bands.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        labeled = self._live("plot_effect()").cohort.labeled
        return plot_effect(self._record, self._record.stage(stage).rule, labeled, covariate, at or {}, alpha, ax)

    def plot_overlap(self, stage: int | None = None, *, ax: Axes | None = None) -> Axes:
        """Plot the labelled patients' propensities by the arm that they got, and return the axes."""
        return plot_overlap(self._live("plot_overlap()"), self._record.stage(stage).rule, ax)

    def plot_calibration(self, outcome: str | None = None, *, ax: Axes | None = None) -> Axes:
        """Plot one outcome, or all, against its held-out predictions, and return the axes."""
        return plot_calibration(self._live("plot_calibration()"), outcome, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to `path` as versioned JSON, with no patient's row in it. `load` reads it."""
        write_record(self._record, path)


def describe_rule(record: Record, analysis: Analysis | None, min_count: int = 1) -> Description:
    stages = [
        FittedStage(stage.rule, outcome_name(record, number), stage.uncertain, stage.flow.get("faced", 0))
        for number, stage in enumerate(record.stages, 1)
    ]
    return Description(stages, record.kinds, record.facts.df, analysis, min_count)


def rules_of(learned: QLearningResults | Tree) -> tuple[Sequence[LearnedRule], dict[str, Kind]]:
    """Return each stage's rule and the kinds of their columns, for the rooms above this one."""
    if isinstance(learned, Tree):
        return tree_stages(learned)
    return [stage.rule for stage in learned._record.stages], learned._record.kinds


def record_of(fit: QLearningResults) -> Record:
    """For the rooms above this one. It is no part of the public interface."""
    return fit._record


def analysis_of(fit: QLearningResults, purpose: str) -> Analysis:
    """For the rooms above this one. A loaded fit has none, and the error then names the `purpose`."""
    return fit._live(purpose)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a fit that `QLearningResults.save` wrote, or a tree that `Tree.save` wrote.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    QLearningResults or Tree
        With the same summary, tests, predictions and recommendations. What takes the patients'
        rows, such as the value, raises `NeedsDataError`.
    """
    readers = {"fit": lambda fit: QLearningResults(read_record(fit)), "tree": read_tree}
    return read_document(path, readers)
