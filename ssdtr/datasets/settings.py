"""A way to draw cohorts, the models to fit to them, and the truth that those models aim at."""

from __future__ import annotations

import hashlib
import inspect
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ssdtr.datasets.patients import Policy
from ssdtr.errors import InputError, SsdtrWarning, check_count, listing

if TYPE_CHECKING:
    from ssdtr.model import QLearning
    from ssdtr.stage import Stage

# The truth's own Monte Carlo error is then under 2% of the standard error of a study with 500 labels.
_POPULATION = 2_000_000
_CHUNK = 250_000
# Far from the seeds that people type, so that the population holds none of their cohorts.
_FIT_SEED, _VALUE_SEED = 1_900_000_000, 2_000_000_000
_SAMPLE = 10_000
_TEST_PATIENTS = 4_000

_truths: dict[tuple[Any, ...], Truth] = {}


@dataclass(frozen=True, eq=False)
class Truth:
    """What the estimates of a setting aim at.

    Attributes
    ----------
    params : pandas.Series
        The coefficients, indexed like ``fit.params``.
    value : float
        The mean total outcome under the rule that those coefficients give.
    value_source : {"simulated", "given", "estimated"}
        Whether the value comes from a cohort treated by the rule, from the user, or from the doubly
        robust estimate in a large cohort, which is right only if the propensities or the Q functions are.
    """

    params: pd.Series
    value: float
    value_source: str


@dataclass(frozen=True)
class Setting:
    """A generator of simulated cohorts, with the models to fit to them.

    Parameters
    ----------
    generator : callable
        ``generator(n_labeled, n_unlabeled, seed)`` returns a row per patient, with the outcomes missing on
        the unlabelled rows. It may also take the keyword ``policy``. It then calls
        ``policy(stage, history)`` at each decision, with the stage counted from 1 and a data frame of the
        columns so far, and gives the treatments that come back, or its usual ones if None comes back.
    stages, imputation
        As in `ssdtr.QLearning`.
    options : dict, optional
        Further keyword arguments of `ssdtr.QLearning`.
    name : str, optional
        For summaries and checkpoints.
    true_params : pandas.Series or dict, optional
        The true coefficients by ``(stage, term)``, if known.
    true_value : float, optional
        The true value of the best rule that the Q functions can express, if known.
    estimator : class, optional
        `ssdtr.DWOLS`, to fit by it in place of `ssdtr.QLearning`. The truth is then what it aims at.
    """

    generator: Callable[..., pd.DataFrame]
    stages: Sequence[Stage]
    imputation: str | Mapping[str, str] | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    _: KW_ONLY
    name: str = "custom"
    true_params: pd.Series | Mapping[tuple[int, str], float] | None = None
    true_value: float | None = None
    estimator: type[QLearning] | None = None

    def __post_init__(self) -> None:
        from ssdtr.stage import Stage

        if not callable(self.generator):
            kind = type(self.generator).__name__
            raise InputError(f"generator must be a function of (n_labeled, n_unlabeled, seed), not {kind}.")
        stages = self.stages
        if not isinstance(stages, Sequence) or not stages or not all(isinstance(s, Stage) for s in stages):
            raise InputError(f"stages must be a list of ssdtr.Stage, not {stages!r}.")
        if self.estimator is not None and not (isinstance(self.estimator, type) and hasattr(self.estimator, "fit")):
            raise InputError(f"estimator must be the class ssdtr.QLearning or ssdtr.DWOLS, not {self.estimator!r}.")
        object.__setattr__(self, "stages", list(stages))
        object.__setattr__(self, "options", dict(self.options or {}))
        if self.true_params is not None:
            object.__setattr__(self, "true_params", _checked_params(self.true_params))
        if self.true_value is not None:
            object.__setattr__(self, "true_value", _finite(self.true_value, "true_value"))

    def simulate(self, n_labeled: int = 135, n_unlabeled: int = 1272, seed: int = 0) -> pd.DataFrame:
        """Draw a cohort, with the outcomes missing on `n_unlabeled` of its rows."""
        return self._generate(*check_sizes(n_labeled, n_unlabeled, seed))

    def model(self, data: pd.DataFrame) -> QLearning:
        """Return the setting's model of a cohort, ready to fit."""
        from ssdtr.model import QLearning

        return (self.estimator or QLearning)(self.stages, data, imputation=self.imputation, **self.options)

    def truth(self, size: int = _POPULATION) -> Truth:
        """Return the true coefficients and value, computing those that were not given.

        The coefficients are the mean of supervised fits to the parts of a very large, labelled cohort. The value is the
        mean total outcome of another such cohort, treated by their rule; if the generator takes no
        policy, it is their doubly robust estimate. The result is kept until Python exits.

        Parameters
        ----------
        size : int
            The patients in each of those cohorts.

        Returns
        -------
        Truth
        """
        size = check_count("size", size, 1)
        if self.true_params is not None and self.true_value is not None:
            return Truth(pd.Series(self.true_params, copy=True), self.true_value, "given")
        # Keyed by what the generator draws, since a function that reads a global can change under one name.
        key = (size, self._takes_policy(), self.true_value is None, repr(identity_of(self, _SAMPLE, 0)))
        if key not in _truths:
            _truths[key] = self._population_truth(size)
        truth = _truths[key]
        params = truth.params if self.true_params is None else self.true_params
        truth = replace(truth, params=pd.Series(params, copy=True))
        return truth if self.true_value is None else replace(truth, value=self.true_value, value_source="given")

    def value_of(self, regime: Any, size: int = _POPULATION) -> float:
        """Return the true value of a regime: the mean total outcome of a very large cohort treated by it.

        In the built-in settings every regime meets the same patients, which makes differences precise.

        Parameters
        ----------
        regime : fit or list
            A fit, for its learned rule; or an entry per stage: a treatment, a function from the data frame
            of histories to treatments, or None for the usual care.
        size : int
            The patients in the cohort.

        Returns
        -------
        float
        """
        return self._value(regime, check_count("size", size, 1), _VALUE_SEED)

    def _value(self, regime: Any, size: int, seed: int) -> float:
        if not self._takes_policy():
            raise InputError("The true value of a regime needs a generator that takes the keyword policy.")
        policy = _policy_of(regime, len(self.stages))
        outcomes = [name for stage in self.stages if (name := outcome_of(stage.q))]
        total, patients = 0.0, 0
        for chunk in self._population(size, seed, policy=policy):
            numeric = chunk.select_dtypes(["number", "bool"])
            if unusable := [name for name in outcomes if name not in numeric]:
                raise InputError(
                    f"A true value needs each outcome as a numeric column, unlike {listing(unusable)}. "
                    "Compute it in the generator."
                )
            # A stage that a patient never faced may have a blank outcome, which adds nothing.
            total += float(chunk[outcomes].astype(float).sum().sum())
            patients += len(chunk)
        return total / patients

    def _generate(self, n_labeled: int, n_unlabeled: int, seed: int, **keywords: Any) -> pd.DataFrame:
        data = self.generator(n_labeled, n_unlabeled, seed, **keywords)
        if not isinstance(data, pd.DataFrame):
            raise InputError(f"The generator must return a pandas DataFrame, not {type(data).__name__}.")
        return data

    def _takes_policy(self) -> bool:
        return "policy" in inspect.signature(self.generator).parameters

    def _population(self, size: int, seed: int, **keywords: Any) -> Iterator[pd.DataFrame]:
        n_chunks = math.ceil(size / _CHUNK)
        for number in range(n_chunks):
            yield self._generate((size + number) // n_chunks, 0, seed + number, **keywords)

    def _population_truth(self, size: int) -> Truth:
        """Average the fits to the chunks of the population, so that only one is in memory."""
        named, params, values = repr((self.stages, self.options)), [], []
        is_estimated = self.true_value is None and not self._takes_policy()
        # In so large a cohort the checks find the least departure from the models, which is no news.
        with warnings.catch_warnings(action="ignore", category=SsdtrWarning):
            for chunk in self._population(size, _FIT_SEED):
                chunk = chunk[[column for column in chunk if repr(str(column))[1:-1] in named]]
                fit = replace(self, imputation=None).model(chunk).fit(method="supervised", cov_type="HC0")
                params.append(fit.params)
                values += [fit.value(trim=0).estimate] if is_estimated else []
                fit = _with_params(fit, mean := sum(params[1:], params[0]) / len(params))
            if self.true_value is not None:
                return Truth(mean, self.true_value, "given")
            if is_estimated:
                return Truth(mean, float(np.mean(values)), "estimated")
            return Truth(mean, self.value_of(fit, size), "simulated")


def _with_params(fit: Any, params: pd.Series) -> Any:
    """Return the plain rule that has these coefficients, without the fit's patients."""
    from ssdtr.results.fit import record_of

    record, stages = record_of(fit), []
    for number, stage in enumerate(record.stages, 1):
        values = params[number][list(stage.rule.decision.q.names)].to_numpy()
        stages.append(replace(stage, rule=replace(stage.rule, params=values, shrinkage=None, gaps=())))
    return type(fit)(replace(record, stages=tuple(stages)))


def regrets(setting: Setting, fits: Sequence[Any], true_params: pd.Series, seed: int) -> list[float]:
    """Return what each fit's rule loses against that of the true coefficients, on the same new patients."""
    if not fits:
        return []
    best, *values = (setting._value(rule, _TEST_PATIENTS, seed) for rule in [_with_params(fits[0], true_params), *fits])
    sign = 1 if setting.options.get("higher_is_better", True) else -1
    return [sign * (best - value) for value in values]


def identity_of(setting: Setting, n_labeled: int, n_unlabeled: int) -> dict[str, Any]:
    """Describe a setting so that a change to its models, or to the cohorts of this size, shows."""
    # Small cohorts take several seeds: a small change may leave one cohort's binary outcomes as they were.
    seeds = range(min(10, math.ceil(_SAMPLE / (n_labeled + n_unlabeled))))
    cohorts = [setting.simulate(n_labeled, n_unlabeled, seed) for seed in seeds]
    if _digest(cohorts[0]) != _digest(setting.simulate(n_labeled, n_unlabeled, 0)):
        raise InputError(
            "The generator gave two different cohorts for one seed. Draw everything from "
            "numpy.random.default_rng(seed)."
        )
    stages = [{key: value for key, value in vars(stage).items() if value is not None} for stage in setting.stages]
    estimator = getattr(setting.estimator, "__name__", "QLearning")
    return {
        "stages": stages,
        "imputation": setting.imputation,
        "options": setting.options if estimator == "QLearning" else {**setting.options, "estimator": estimator},
        "cohort_digest": _digest(pd.concat(cohorts)),
    }


def check_sizes(n_labeled: int, n_unlabeled: int, seed: int) -> tuple[int, int, int]:
    """Return a generator's three arguments as ints, or refuse them."""
    return (
        check_count("n_labeled", n_labeled, 1),
        check_count("n_unlabeled", n_unlabeled, 0),
        check_count("seed", seed, 0),
    )


def outcome_of(q: str) -> str:
    """Return the left side of a Q formula, which is empty for a stage with no outcome."""
    return q.partition("~")[0].strip().strip("`")


def _digest(data: pd.DataFrame) -> str:
    digest = hashlib.sha256()
    for name, column in data.items():
        if pd.api.types.is_numeric_dtype(column):
            # Single precision hides the last digits, in which machines differ.
            values = column.to_numpy(dtype="<f4", na_value=np.nan).tobytes()
        else:
            values = "\0".join(map(str, column)).encode()
        digest.update(str(name).encode() + values)
    return digest.hexdigest()[:16]


def _finite(value: Any, what: str) -> float:
    if not isinstance(value, int | float | np.number) or not np.isfinite(value):
        raise InputError(f"{what} must be a finite number, not {value!r}.")
    return float(value)


def _checked_params(params: Any) -> pd.Series:
    pairs = dict(params.items()) if isinstance(params, pd.Series | Mapping) else {}
    if not pairs or not all(isinstance(key, tuple) and len(key) == 2 for key in pairs):
        raise InputError("true_params must give numbers by (stage, term), such as {(1, 'Intercept'): 0.5}.")
    checked = {key: _finite(value, f"true_params[{key}]") for key, value in pairs.items()}
    return pd.Series(checked).rename_axis(["stage", "term"])


def _policy_of(regime: Any, n_stages: int) -> Policy:
    if hasattr(regime, "recommend"):
        return lambda stage, history: regime.recommend(history, stage=stage)["treatment"].to_numpy()
    if isinstance(regime, str) or not isinstance(regime, Sequence) or len(regime) != n_stages:
        raise InputError(f"regime must be a fit, or a list with an entry for each of the {n_stages} stages.")

    def policy(stage: int, history: pd.DataFrame) -> Any:
        rule = regime[stage - 1]
        chosen = rule(history) if callable(rule) else rule
        if chosen is None:
            return None
        return np.full(len(history), chosen) if np.ndim(chosen) == 0 else np.asarray(chosen)

    return policy
