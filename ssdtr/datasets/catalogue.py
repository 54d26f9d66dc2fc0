"""The built-in settings, by name."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ssdtr.datasets import charts, ibd, paper, stress, wrong_models
from ssdtr.datasets.patients import Patients, Policy
from ssdtr.datasets.settings import Setting, check_sizes, outcome_of
from ssdtr.errors import InputError, check_choice, listing

if TYPE_CHECKING:
    from ssdtr.model import QLearning

_SCENARIOS = {**paper.SCENARIOS, **stress.SCENARIOS, "ibd": ibd.SCENARIO, **charts.SCENARIOS, **wrong_models.SCENARIOS}

SETTINGS = tuple(_SCENARIOS)
"""The names of the built-in settings."""


@dataclass(frozen=True)
class _Generator:
    """Draws cohorts of one built-in setting. It is a class so that it can be compared and pickled."""

    name: str
    b: float
    f: float
    surrogates: str

    def __post_init__(self) -> None:
        check_choice("setting", self.name, SETTINGS)
        check_choice("surrogates", self.surrogates, ("informative", "noise", "heavy_noise"))
        for switch, value in (("b", self.b), ("f", self.f)):
            if not isinstance(value, Real) or not math.isfinite(value):
                raise InputError(f"{switch} must be a finite number, not {value!r}.")
            if value and not _SCENARIOS[self.name].has_switches:
                switched = [name for name, scenario in _SCENARIOS.items() if scenario.has_switches]
                raise InputError(f"The setting {self.name!r} has no switch {switch}: only {listing(switched)} have.")

    def __call__(self, n_labeled: int, n_unlabeled: int, seed: int, policy: Policy | None = None) -> pd.DataFrame:
        patients, surrogates = self._draw(n_labeled, n_unlabeled, seed, policy)
        for q, _ in _SCENARIOS[self.name].formulas:
            if outcome := outcome_of(q):
                patients.record(outcome, np.where(patients.reviewed, patients.columns[outcome], np.nan))
        return pd.DataFrame({**patients.columns, **surrogates}, copy=False)

    def _draw(
        self, n_labeled: int, n_unlabeled: int, seed: int, policy: Policy | None = None
    ) -> tuple[Patients, dict[str, np.ndarray]]:
        scenario, size = _SCENARIOS[self.name], n_labeled + n_unlabeled
        # Review has its own stream, so the choice of surrogates cannot move it.
        rng, review_rng = np.random.default_rng(seed).spawn(2)
        patients = Patients(size, rng, policy)
        scenario.history(patients, *((self.b, self.f) if scenario.has_switches else ()))
        patients.reviewed = scenario.review(patients, n_labeled, review_rng)
        surrogates = dict(scenario.surrogates(patients))
        if self.surrogates != "informative":
            noise = rng.standard_normal if self.surrogates == "noise" else rng.standard_cauchy
            surrogates = {name: noise(size) for name in surrogates}
        return patients, surrogates

    def surrogate_names(self) -> list[str]:
        return [*self._draw(1, 0, 0)[1], *_SCENARIOS[self.name].also_impute_from]

    def __str__(self) -> str:
        changes = [f"{switch}={float(value):g}" for switch, value in (("b", self.b), ("f", self.f)) if value]
        if self.surrogates != "informative":
            changes.append(f"surrogates={self.surrogates}")
        return ", ".join([self.name, *changes])


def simulate(
    setting: str = "continuous",
    n_labeled: int = 135,
    n_unlabeled: int = 1272,
    seed: int = 0,
    *,
    b: float = 0,
    f: float = 0,
    surrogates: str = "informative",
) -> pd.DataFrame:
    """Simulate a cohort of a built-in setting.

    Parameters
    ----------
    setting : str
        One of `SETTINGS`.
    n_labeled, n_unlabeled : int
        The numbers of patients with and without outcomes. Where a setting reviews by a code, a grade or a
        hospital, they hold on average. One seed and one total give the same patients, however many of
        them are labelled.
    seed : int
        The same seed gives the same cohort.
    b, f : float
        Add a term that the Q functions (`b`) or the second propensity (`f`) leave out. Only
        "continuous", "binary" and "ehr" have these switches.
    surrogates : {"informative", "noise", "heavy_noise"}
        The last two put normal or Cauchy noise in the surrogate columns, and change no other column.

    Returns
    -------
    pandas.DataFrame
        A row per patient. The outcomes are NaN on the unlabelled rows.
    """
    return _Generator(setting, b, f, surrogates)(*check_sizes(n_labeled, n_unlabeled, seed))


def setting(
    name: str, *, b: float = 0, f: float = 0, surrogates: str = "informative", estimator: type[QLearning] | None = None
) -> Setting:
    """Return a built-in setting, with its models and its truth.

    Parameters
    ----------
    name : str
        One of `SETTINGS`.
    b, f, surrogates
        As in `simulate`.
    estimator : class, optional
        As in `Setting`.

    Returns
    -------
    Setting
    """
    from ssdtr.stage import Stage

    generator = _Generator(name, b, f, surrogates)
    stages = [Stage(q, propensity=propensity) for q, propensity in _SCENARIOS[name].formulas]
    imputation = " + ".join(generator.surrogate_names())
    return Setting(generator, stages, imputation, _SCENARIOS[name].options, name=str(generator), estimator=estimator)


def load_ibd() -> pd.DataFrame:
    """Return a simulated cohort shaped like the bowel-disease study of Sonabend-W et al.

    It has 135 patients whose charts were reviewed and 1,272 others. No row is a real patient, and the
    effects are invented: infliximab is the better first drug with perianal disease, and the better
    second drug after a course of steroids. ``setting("ibd")`` has its models, its truth and other sizes.

    Returns
    -------
    pandas.DataFrame
        ``patient_id``
            Text, with leading zeros.
        ``age``, ``female``, ``charlson``, ``prior_anti_tnf``, ``perianal``, ``activity``
            Baseline: years, sex, comorbidity index, earlier use of this class of drug, perianal disease,
            and a disease activity score with mean 0 and standard deviation 1.
        ``drug1``, ``drug2``
            "adalimumab" or "infliximab", from the start and from 6 months.
        ``steroids_6m``
            1 if the patient needed steroids before the second decision. Known for everyone.
        ``response_6m``, ``response_12m``
            1 for a response, 0 for none, NaN where the chart was not reviewed.
        ``pain_6m`` to ``resection_12m``
            The 15 surrogates: counts of mentions in the notes of each half year.
    """
    return simulate("ibd", n_labeled=135, n_unlabeled=1272, seed=0)
