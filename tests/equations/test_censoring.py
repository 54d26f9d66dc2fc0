"""Censored times against Kaplan-Meier, Greenwood, and a Cox likelihood written by hand."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import ssdtr
from benchmarks import untidy_cohorts as untidy

pytestmark = pytest.mark.filterwarnings("error::ssdtr.SsdtrWarning")


def trial(size=300, seed=0):
    """Whole-numbered times, so that deaths tie with each other, with censorings and with the horizon."""
    generator = np.random.default_rng(seed)
    arm = generator.choice(["a", "b"], size)
    death, leaving = np.ceil(generator.exponential([np.where(arm == "a", 12, 20), np.full(size, 25)]))
    return pd.DataFrame({"arm": arm, "time": np.minimum(death, leaving), "event": 1 * (death <= leaving)})


def kaplan_meier(data, horizon):
    """Return the restricted mean, the survival, and Greenwood's standard errors of both."""
    times = np.unique(data["time"][(data["event"] == 1) & (data["time"] <= horizon)])
    deaths = np.array([((data["time"] == t) & (data["event"] == 1)).sum() for t in times])
    at_risk = np.array([(data["time"] >= t).sum() for t in times])
    curve, terms = np.cumprod(1 - deaths / at_risk), deaths / at_risk / (at_risk - deaths)
    areas = np.cumsum((curve * np.diff(times, append=horizon))[::-1])[::-1]
    return {
        "mean_time": (times[0] + areas[0], np.sqrt(areas**2 @ terms)),
        "survival": (curve[-1], curve[-1] * np.sqrt(terms.sum())),
    }


def fit(data, horizon=10, **options):
    return ssdtr.QLearning([ssdtr.Stage("Surv(time, event) ~ arm", "arm ~ 1", horizon=horizon, **options)], data).fit()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("measure", ["mean_time", "survival"])
def test_each_arm_has_the_kaplan_meier_estimate_and_greenwoods_error(measure, seed):
    data = trial(seed=seed)
    fitted = fit(data, measure=measure)
    for arm, own in data.groupby("arm"):
        value = fitted.value(arm)
        assert_allclose([value.estimate, value.se], kaplan_meier(own, 10)[measure], rtol=1e-8)


@pytest.mark.parametrize("coding", [{0: 1, 1: 2}, {0: False, 1: True}, {0: "no", 1: "yes"}])
def test_every_coding_of_the_event_gives_one_fit(coding):
    assert_allclose(fit(trial().assign(event=lambda frame: frame["event"].map(coding))).params, fit(trial()).params)


def test_the_time_and_the_event_may_be_expressions_or_named():
    data = trial().assign(status=lambda frame: frame["event"].map({0: "alive", 1: "dead"}))
    stage = ssdtr.Stage('Surv(time / 2, event = status == "dead") ~ arm', "arm ~ 1", horizon=5)
    assert_allclose(2 * ssdtr.QLearning([stage], data).fit().params, fit(data).params)


def test_a_cox_model_without_terms_is_kaplan_meier():
    assert_allclose(fit(trial(), censoring="~ arm").params, fit(trial()).params)


@pytest.mark.parametrize("weighted", [False, True])
def test_the_cox_slope_maximises_the_partial_likelihood(weighted):
    data = untidy.censored(400, 0, 0)
    data["p"] = np.where(weighted & (data["Z"] * (1 - 2 * data["event1"]) > 0), 0.1, 0.3)
    cohort = ssdtr.QLearning(untidy.TIMES[:1], data, label_probability="p")._cohort
    time, z, arm, weight = (
        data["time1"].to_numpy(),
        data["Z"].to_numpy(),
        data["A1"].to_numpy(),
        1 / data["p"].to_numpy(),
    )
    censored, at_risk = (data["event1"] == 0) & (time < 1), (time >= time[:, None]) & (arm == arm[:, None])

    def deviance(slope):
        return -(weight * (slope * z - np.log(at_risk @ (weight * np.exp(slope * z)))))[censored].sum()

    slope = cohort.censored[0].parts[0].model.fitted.slopes[1]
    assert slope == pytest.approx(minimize_scalar(deviance).x, abs=1e-6)


@pytest.mark.parametrize("measure", ["mean_time", "survival"])
def test_two_stages_with_deaths_and_censoring_find_the_uncensored_fit(measure):
    # The Q models are only approximations here, which so large a cohort shows.
    warnings.filterwarnings("ignore", ".*look confounded")
    stages = [replace(stage, measure=measure) for stage in untidy.TIMES]
    ideal = untidy.censored(100_000, 0, 1, ideal=True, n_stages=2)
    ideal["Y1"] = ideal["time1"] if measure == "mean_time" else 0.0
    ideal["Y2"] = ideal["time2"] if measure == "mean_time" else 1 - ideal["event2"]
    first = ssdtr.Stage(f"{'Y1' * (measure == 'mean_time')} ~ Z + X1 * A1", "A1 ~ Z")
    second = ssdtr.Stage("Y2 ~ Z + X2 * A2", "A2 ~ Z", eligible="event1 == 0", otherwise=0)
    truth = ssdtr.QLearning([first, second], ideal).fit()
    fitted = ssdtr.QLearning(
        stages, untidy.censored(1500, 6000, 2, n_stages=2), "last1 * coded1 + last2 * coded2"
    ).fit()
    assert (np.abs(fitted.params - truth.params) < 3.5 * np.hypot(fitted.bse, truth.bse)).all()
    for regime in (None, "observed"):
        assert abs(fitted.value(regime).estimate - truth.value(regime).estimate) < 3.5 * fitted.value(regime).se


def test_a_condition_that_repeats_who_survived_changes_nothing():
    data = untidy.censored(300, 600, 0, n_stages=2)
    data["went_on"] = data["A2"].notna()
    plain = ssdtr.QLearning(untidy.TIMES, data).fit("supervised").params
    for condition in ("event1 == 0", "went_on"):
        stages = [untidy.TIMES[0], replace(untidy.TIMES[1], eligible=condition)]
        assert_allclose(ssdtr.QLearning(stages, data).fit("supervised").params, plain)


def test_survivors_may_skip_the_next_decision():
    data = untidy.censored(3000, 0, 0, ideal=True, n_stages=2)
    data["relapsed"] = (data.index % 3 > 0) * data["A2"].notna().map({True: 1.0, False: np.nan})
    data.loc[data["relapsed"] == 0, "A2"] = np.nan
    stages = [replace(stage, censoring=None) for stage in untidy.TIMES]
    fitted = ssdtr.QLearning([stages[0], replace(stages[1], eligible="relapsed == 1")], data).fit()
    assert fitted.value("observed").estimate == pytest.approx(data[["time1", "time2"]].sum(axis=1).mean())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"time": lambda d: d["time"].mask(d.index == 3, -1)}, "'time' is negative in 1 row"),
        ({"event": lambda d: d["event"].mask(d.index == 3, 2)}, "codes 0, 1, 2.*competing risks"),
        ({"event": lambda d: d["event"].mask(d.index == 3)}, "only one of the time 'time' and its event"),
        ({"time": lambda d: d["time"].clip(upper=8), "event": lambda d: d["event"] * (d["time"] < 8)}, "censored at 8"),
    ],
)
def test_bad_times_are_refused(changes, message):
    with pytest.raises(ssdtr.DataError, match=message):
        fit(trial().assign(**changes))


def test_a_horizon_that_few_reach_warns():
    with pytest.warns(ssdtr.DataWarning, match="few patients reach the horizon 26"):
        fit(trial(), 26)


def test_few_events_warn():
    with pytest.warns(ssdtr.DataWarning, match="too few events.*have an event in 'event'"):
        fit(trial(60), 1.5)


@pytest.mark.parametrize(
    ("changes", "second", "message"),
    [
        ({"time1": lambda d: d["time1"].mask(d.index < 20, 0.5)}, {}, "censored before the horizon 1 .* with start="),
        ({"A2": lambda d: d["A2"].mask(d.index < 20)}, {}, "'A2' is blank in .* who outlived the horizon"),
        ({}, {"eligible": "time1 > 1"}, "is false in .* who outlived"),
    ],
)
def test_the_next_treatment_must_agree_with_the_times(changes, second, message):
    data = untidy.censored(300, 0, 0, n_stages=2).assign(**changes)
    with pytest.raises(ssdtr.DataError, match=message):
        ssdtr.QLearning([untidy.TIMES[0], replace(untidy.TIMES[1], **second)], data)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ({"horizon": None}, "needs horizon="),
        ({"measure": "median"}, "measure='median' is not known"),
        ({"measure": "survival"}, "the same measure="),
        ({"q": "time2 ~ A2"}, "horizon= is for a censored time"),
        ({"q": "Surv(Z, time2, event2) ~ A2"}, "no delayed entry"),
        ({"q": "Surv(time2, time2 < 1) ~ A2"}, "columns of their own"),
        ({"q": "Surv(time2, event2) ~ time1 + A2"}, "part of a censored time"),
    ],
)
def test_bad_survival_stages_are_refused(second, message):
    with pytest.raises(ssdtr.InputError, match=message):
        ssdtr.QLearning([untidy.TIMES[0], replace(untidy.TIMES[1], **second)], untidy.censored(100, 0, 0, n_stages=2))


def test_censoring_cannot_depend_on_a_reviewed_outcome():
    stages = [ssdtr.Stage("last1 ~ A1", "A1 ~ 1"), replace(untidy.TIMES[1], censoring="~ last1")]
    with pytest.raises(ssdtr.FormulaError, match="censoring= cannot read the outcome 'last1'"):
        ssdtr.QLearning(stages, untidy.censored(100, 0, 0, n_stages=2))
