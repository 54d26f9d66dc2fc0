"""The model that a user writes: its stages, and the data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ssdtr import limits
from ssdtr.adjustment.choice import adjust
from ssdtr.checks.checklist import check_model
from ssdtr.cohort.cohort import Cohort, build_cohort
from ssdtr.cohort.spec import build_spec
from ssdtr.cohort.stage_spec import StageSpec, parse_stage
from ssdtr.cohort.timeline import check_direction
from ssdtr.equations.covariance import COV_TYPES
from ssdtr.errors import DataWarning, InputError, LimitError, check_choice, check_count, warn
from ssdtr.fitting.analysis import Analysis, Options
from ssdtr.fitting.weighted import Augmented, Supervised
from ssdtr.formula.respelling import spell_out_constants
from ssdtr.imputation.crossfit import find_imputer
from ssdtr.parallel import check_jobs, one_blas_thread
from ssdtr.presentation.labels import column_labels
from ssdtr.readers.table import Table, as_frame
from ssdtr.refit.analysis import Refit
from ssdtr.results.fit import QLearningResults
from ssdtr.results.recording import make_record
from ssdtr.rules.shrunk.learning import Shrinker
from ssdtr.stage import Stage

METHODS: dict[str, type[Analysis]] = {"augmented": Augmented, "refit": Refit, "supervised": Supervised}


class _TrueByDefault:
    """Tells a default of True from a True that was stated."""

    def __repr__(self) -> str:
        return "True"


_TRUE_BY_DEFAULT: Any = _TrueByDefault()


class QLearning:
    """Q-learning with linear Q functions, from labelled and unlabelled patients.

    Parameters
    ----------
    stages : sequence of Stage
        The decisions, first to last.
    data : DataFrame
        A row for each patient, from pandas or polars. Outcomes are missing where no chart was reviewed.
    imputation : str or dict, optional
        The surrogates, as the right side of a formula, or a dict of these by reviewed column. The terms of
        the stages that hold no outcome are added.
    unlabeled : DataFrame, path or Dask DataFrame, optional
        More patients without outcomes. A path is a Parquet file or folder, read in chunks.
    label_probability : str, optional
        For review that was not a simple random sample: the column with each patient's probability of
        review, or a formula such as ``"~ code + age"`` by which to estimate it. A formula assumes
        that it is right, and that given its terms, review does not depend on the outcomes.
    cluster : str, optional
        The column, such as the hospital, within which patients are not independent.
    missing : {"raise", "drop", "indicator"}
        What to do with a patient who lacks a covariate or a treatment. ``"indicator"`` keeps those with
        a blank covariate, and gives the blank a term of its own. A blank surrogate is always allowed.
    higher_is_better : bool, optional
        Whether the rule should raise the total outcome, which is the default, or lower it. Beside a stage's
        ``cause=`` it must be stated.
    reviewed : list of str, optional
        Covariates and treatments that are blank unless the chart was read. They are imputed like the outcomes,
        and may be keys of `imputation`. The outcomes may then be known for everyone.
    population : str, optional
        A condition for belonging in the study, such as ``"confirmed == 1"``. It may read a column of `reviewed`,
        and a reviewed patient who does not belong needs no other. All results are for those who belong.
    labels : dict, optional
        Names for readers by column, such as ``{"age": "Age (years)"}``, for the rule in words, Table 1, the plots
        and the report. They replace a file's variable labels. `params` keeps the columns' names.

    Attributes
    ----------
    stages : tuple of Stage
    n_labeled, n_unlabeled : int

    Examples
    --------
    >>> import ssdtr
    >>> data = ssdtr.datasets.simulate("continuous", 135, 1272, seed=0)
    >>> first = ssdtr.Stage("Y1 ~ O1 * A1", propensity="A1 ~ O1")
    >>> second = ssdtr.Stage("Y2 ~ Y1 + O1 * A1 + O2 * A2", "A2 ~ Y1 + A1 + O2")
    >>> model = ssdtr.QLearning([first, second], data, imputation="W1 + W2")
    >>> list(model.fit().stage(1).params.index)
    ['Intercept', 'O1', 'A1', 'O1:A1']
    """

    _balanced = False

    def __init__(
        self,
        stages: Sequence[Stage],
        data: Any,
        imputation: str | Mapping[str, str] | None = None,
        *,
        unlabeled: Any = None,
        label_probability: str | None = None,
        cluster: str | None = None,
        missing: str = "raise",
        higher_is_better: bool | None = _TRUE_BY_DEFAULT,
        reviewed: Sequence[str] | None = None,
        population: str | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> None:
        self.stages = _check_stages(stages)
        check_choice("missing", missing, ("raise", "drop", "indicator"))
        higher_is_better = None if higher_is_better is _TRUE_BY_DEFAULT else higher_is_better
        if not isinstance(higher_is_better, bool | np.bool_ | None):
            raise InputError(f"higher_is_better must be True or False, not {higher_is_better!r}.")
        table = Table(as_frame(data, "data"), "the data")
        spelled = partial(spell_out_constants, columns=table.frame.columns)
        parsed = [
            _parse(number, replace(stage, **spelled(vars(stage))), table) for number, stage in enumerate(self.stages, 1)
        ]
        check_direction(parsed, higher_is_better)
        spec = build_spec(
            parsed,
            spelled(imputation),
            spelled(label_probability),
            cluster,
            higher_is_better is None or bool(higher_is_better),
            missing,
            self._balanced,
            table.frame.columns,
            reviewed,
            spelled(population),
        )
        spec = replace(spec, column_labels=column_labels(table.frame, labels, spec.uses))
        with one_blas_thread():
            cohort = build_cohort(spec, table, unlabeled)
            self._cohort = replace(cohort, notes=tuple(check_model(cohort)))
        self.n_labeled, self.n_unlabeled = self._cohort.labeled.size, self._cohort.n_unlabeled

    def __repr__(self) -> str:
        stages = f"{len(self.stages)} stage{'s' * (len(self.stages) > 1)}"
        return f"<{type(self).__name__}: {stages}, {self.n_labeled:,} labelled, {self.n_unlabeled:,} unlabelled>"

    def fit(
        self,
        method: str = "augmented",
        *,
        rule: str = "plain",
        imputer: Any = "auto",
        adjuster: Any = "auto",
        folds: int | None = None,
        cov_type: str = "HC3",
        seed: int = 0,
        n_jobs: int | None = None,
    ) -> QLearningResults:
        """Learn the Q functions, and with them the rule.

        Parameters
        ----------
        method : {"augmented", "refit", "supervised"}
            ``"augmented"`` corrects the imputations inside the estimating equations, and serves every
            model. ``"refit"`` is the paper's estimator. ``"supervised"`` uses the labelled patients
            alone. With every patient labelled, all three give the supervised fit.
        rule : {"plain", "shrunk"}
            ``"shrunk"`` recommends by shrunk treatment effects, which borrow from the treatment's effects on the
            surrogates. They are in `rule_params`; `params` and their intervals stay those of the plain rule.
        imputer : {"auto", "spline", "forest"} or scikit-learn estimator
            Predicts the outcomes. A poor one costs precision, not validity. An estimator is cloned,
            and gets a seed if it has none.
        adjuster : {"auto", "linear"} or pair of scikit-learn estimators
            Learns the scores of the stages' `confounders`. ``"linear"`` is penalised regression, ``"auto"`` also
            finds curves and interactions, and a pair is a classifier and a regressor.
        folds : int, optional
            Folds for cross-fitting the imputer: 10, or 5 under ``"refit"``.
        cov_type : {"HC3", "HC0", "paper"}
            ``"HC0"`` is the plain sandwich, and ``"HC3"`` corrects it for small samples. ``"paper"``
            takes the unlabelled sample to be infinite.
        seed : int
            Seeds forests and scikit-learn estimators, and the folds of ``"refit"``. Other folds depend on the
            data alone.
        n_jobs : int, optional
            Workers for many unlabelled patients, in the fit and in its values, and for forests and
            scikit-learn estimators. It does not change the results.

        Returns
        -------
        QLearningResults
        """
        check_choice("method", method, tuple(METHODS))
        check_choice("rule", rule, ("plain", "shrunk"))
        if method == "refit" and rule != "plain":
            raise InputError('method="refit" is the paper\'s estimator, which does not shrink. Use method="augmented".')
        check_choice("cov_type", cov_type, tuple(COV_TYPES))
        check_jobs(n_jobs)
        find_imputer(imputer)
        cohort = self._cohort
        if method == "refit" and self._balanced:
            raise InputError('method="refit" is the paper\'s form of Q-learning. For DWOLS use method="augmented".')
        if folds is None:
            folds = min(5 if method == "refit" else 10, cohort.n_groups)
        elif check_count("folds", folds, 2) > cohort.n_groups:
            raise InputError(f"folds={folds} is more than the {cohort.n_groups} labelled patients or clusters.")
        options = Options(imputer, int(folds), COV_TYPES[cov_type], check_count("seed", seed, 0), n_jobs)
        if method == "refit" and cohort.partial.size:
            unused = f"{cohort.partial.size:,} patients with only some of their outcomes count as unlabelled"
            warn(f'Under method="refit", {unused}. The default method uses what they have.', DataWarning)
        with one_blas_thread():
            cohort = adjust(cohort, method, adjuster, options.seed)
            analysis = METHODS[method if cohort.n_unread else "supervised"](cohort, options)
            if rule == "shrunk":
                analysis.learner = Shrinker.plan(analysis)
            return QLearningResults(make_record(analysis), analysis)


class DWOLS(QLearning):
    """Dynamic weighted least squares: a rule that is doubly robust against confounding.

    It takes the arguments of `QLearning`, and gives the same kind of results. Each stage's treatment effects
    are consistent if either its propensity or its main effects are right, provided that every tailoring term
    is also a main effect. The main effects are then a nuisance, and should not be read as findings.

    Examples
    --------
    >>> import ssdtr
    >>> data = ssdtr.datasets.simulate("omitted_confounder", 200, 1800, seed=0)
    >>> setting = ssdtr.datasets.setting("omitted_confounder")
    >>> fit = ssdtr.DWOLS(setting.stages, data, setting.imputation).fit()
    """

    _balanced = True


def cohort_of(model: QLearning) -> Cohort:
    """For the rooms above this one. It is no part of the public interface."""
    return model._cohort


def _check_stages(stages: Any) -> tuple[Stage, ...]:
    stages = [stages] if isinstance(stages, Stage) else stages
    if not isinstance(stages, Sequence) or not stages or not all(isinstance(stage, Stage) for stage in stages):
        raise InputError("stages must be a list of ssdtr.Stage, one for each decision, first to last.")
    if len(stages) > limits.STAGES:
        raise LimitError(f"The model has {len(stages):,} stages; the limit is {limits.STAGES}.")
    return tuple(stages)


def _parse(number: int, stage: Stage, table: Table) -> StageSpec:
    try:
        return parse_stage(stage, table)
    except InputError as error:
        raise type(error)(f"Stage {number}: {error}") from None
