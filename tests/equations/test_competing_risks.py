"""Competing risks against an Aalen-Johansen estimator written by hand, and against the oracle."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssdtr
from ssdtr.readers.value_labels import declare_column
from tests.equations.naive_censoring import redistribute
from tests.oracle.cases import draw_case
from tests.oracle.oracle import Oracle
from tests.oracle.rows import Review, weighted_rows

pytestmark = pytest.mark.filterwarnings("error::ssdtr.SsdtrWarning")
WORDS = {0: "censored", 1: "relapse", 2: "death without relapse"}


def trial(size=300, seed=0):
    """Whole-numbered times, so that all kinds of event tie with each other and with the horizon."""
    rng = np.random.default_rng(seed)
    arm = rng.choice(["a", "b"], size)
    ends = np.ceil(rng.exponential([np.full(size, 25), np.where(arm == "a", 15, 30), np.full(size, 20)]))
    return pd.DataFrame({"arm": arm, "time": ends.min(axis=0), "cause": 2 - ends[::-1].argmin(axis=0)})


def aalen_johansen(data, weight, horizon, measure, cause=1):
    free, total = 1.0, 0.0
    for time in np.unique(data["time"][data["time"] <= horizon]):
        now, at_risk = data["time"].to_numpy() == time, weight[data["time"] >= time].sum()
        step = free * weight[now & (data["cause"] == cause)].sum() / at_risk
        total += step * (1 if measure == "risk" else horizon - time)
        free *= 1 - weight[now & (data["cause"] > 0)].sum() / at_risk
    return total


def fit(data, left="Surv(time, cause)", cause=1, imputation=None, **options):
    stage = ssdtr.Stage(f"{left} ~ arm", "arm ~ 1", horizon=10, cause=cause, **options)
    return ssdtr.QLearning([stage], data, imputation, higher_is_better=False).fit()


@pytest.mark.parametrize(("measure", "cause"), [("risk", 1), ("time_lost", 2)])
def test_each_arm_has_the_aalen_johansen_estimate_and_its_jackknife_error(measure, cause):
    data = trial(200, cause)
    fitted = fit(data, cause=cause, measure=measure)
    for arm, patients in data.groupby("arm"):
        kinds, counts = np.unique(patients[["time", "cause"]], axis=0, return_counts=True)
        kinds = pd.DataFrame(kinds, columns=["time", "cause"])
        slopes = [aalen_johansen(kinds, counts + 1e-20j * unit, 10, measure, cause) for unit in np.eye(len(counts))]
        expected = slopes[0].real, np.sqrt(counts @ (np.imag(slopes) / 1e-20) ** 2)
        assert_allclose([fitted.value(arm).estimate, fitted.value(arm).se], expected, rtol=1e-8)


def test_the_curves_are_cumulative_incidences():
    data = trial()
    comparison = fit(data, measure="time_lost").compare(cv=2)
    curves = comparison.survival(["a"], [2, 5.5, 10])
    patients = data[data["arm"] == "a"]
    expected = [aalen_johansen(patients, np.ones(len(patients)), time, "risk") for time in (2, 5.5, 10)]
    assert_allclose(curves["estimate"], expected)
    ax = comparison.plot_survival(["a"], [2, 10])
    assert ax.lines[0].get_ydata()[0] == 0 and ax.get_ylabel().startswith("Risk of")


def two_stages(data, measure):
    """Split each time at 4, where a second treatment that does nothing is given."""
    on = (data["time"] > 4) | ((data["time"] == 4) & (data["cause"] == 0))
    later = {"time2": (data["time"] - 4)[on], "cause2": data["cause"][on], "arm2": (data.index.to_series() % 2)[on]}
    stages = [
        ssdtr.Stage("Surv(time, cause) ~ arm", "arm ~ 1", horizon=4, cause=1, measure=measure),
        ssdtr.Stage("Surv(time2, cause2) ~ arm2", "arm2 ~ 1", horizon=6, cause=1, measure=measure),
    ]
    return ssdtr.QLearning(stages, data.assign(**later), higher_is_better=False).fit()


@pytest.mark.parametrize("measure", ["risk", "time_lost"])
def test_two_stages_add_up_to_the_whole_time(measure):
    data = trial().query("cause > 0 or time > 10")
    fitted, ones = two_stages(data, measure), np.ones(len(data))
    assert fitted.value("observed").estimate == pytest.approx(aalen_johansen(data, ones, 10, measure))
    curve = fitted.compare([["a", 0]], cv=2).survival("observed", [3, 4, 7])["estimate"]
    assert_allclose(curve, [aalen_johansen(data, ones, time, "risk") for time in (3, 4, 7)])


@pytest.mark.parametrize(("measure", "dwols"), [("risk", False), ("time_lost", True)])
def test_two_stages_against_the_oracle(measure, dwols):
    case = draw_case(3, outcomes="mean_time", dwols=dwols, review="column", higher_is_better=False)
    for stage in (1, 2):
        case.data[f"E{stage}"] *= 1 + (case.data.index % 3 == 0)
        case.stages[stage - 1] = replace(case.stages[stage - 1], cause=1, measure=measure)
    data = case.data.assign(alive_T1=case.data["T1"])
    review = Review(data, case.reviewed, "chance")
    for stage in (1, 2):
        time, event, weight = (
            case.data[f"T{stage}"],
            case.data[f"E{stage}"],
            case.data[f"T{stage}"].notna() / review.chance,
        )
        times = {"time": time, "censored": (event == 0) & (time < 1), "stratum": data[f"A{stage}"], "weight": weight}
        data[f"T{stage}"], followed, _ = redistribute(
            (event == 1) * (1 if measure == "risk" else 3 - stage - time), **times
        )
        if stage == 1:
            data["alive_T1"] = redistribute(time == 1, **times)[0]
            data["followed_T1"] = pd.Series(followed).where(time == 1).groupby(data["A1"]).transform("max")
    oracle = Oracle(case.steps, weighted_rows(review, "augmented"), dwols, -1)
    with warnings.catch_warnings(action="ignore", category=ssdtr.SsdtrWarning):
        oracle.check(case.fit(), case.regimes)


def test_codes_words_and_value_labels_give_one_fit():
    data, expected = trial(), fit(trial()).params
    words = data.assign(cause=data["cause"].map(WORDS))
    assert_allclose(fit(words, cause="relapse").params, expected)
    assert_allclose(fit(words.astype({"cause": "category"}), "Surv(time, factor(cause))", "relapse").params, expected)
    declare_column(data, "cause", WORDS)
    for cause in (1, "relapse"):
        assert_allclose(fit(data, cause=cause).params, expected)
        assert "risk of relapse by time 10" in str(fit(data, cause=cause).value("a")).lower()


def test_a_surrogate_may_have_competing_causes():
    data = trial(1500).assign(last=lambda frame: frame["time"], code=lambda frame: frame["cause"].map(WORDS))
    whole = fit(data).value("a")
    data.loc[300:, ["time", "cause"]] = np.nan
    assert fit(data, imputation="Surv(last, code)").value("a").se < 1.2 * whole.se


def test_taking_a_competing_event_as_censoring_says_what_to_write():
    data = trial()
    with pytest.warns(ssdtr.DataWarning, match="overstates the risk.*write cause as the event.*cause="):
        overstated = fit(data, "Surv(time, cause == 1)", None, measure="risk").value("a").estimate
    assert overstated > fit(data).value("a").estimate + 0.03
    data["status"] = data["cause"].map({0: "alive", 1: "dead", 2: "lost to follow-up"})
    with pytest.warns(ssdtr.DataWarning, match="several labels"):
        assert fit(data, "Surv(time, status == 'dead')", None, measure="risk").value("a").estimate == overstated


def test_the_direction_must_be_stated():
    with pytest.raises(ssdtr.InputError, match="higher_is_better=False for an event such as relapse"):
        ssdtr.QLearning([ssdtr.Stage("Surv(time, cause) ~ arm", "arm ~ 1", horizon=10, cause=1)], trial())


def test_a_withdrawal_may_be_either():
    data = trial()
    with pytest.warns(ssdtr.DataWarning, match="withdrawal, which counts as a competing event"):
        fitted = fit(data.assign(cause=data["cause"].map(WORDS | {2: "withdrew"})), cause="relapse")
    assert_allclose(fitted.params, fit(data).params)


def test_codes_without_censoring_warn():
    with pytest.warns(ssdtr.DataWarning, match="shows nobody as censored"):
        fit(trial().assign(cause=lambda frame: frame["cause"] + 1), cause=2)


@pytest.mark.parametrize(
    ("codes", "options", "message"),
    [
        (None, {"cause": 3}, "has no event 3. For cause=, its events are 1, 2"),
        (None, {"cause": 0}, "has no event 0"),
        (None, {"cause": [1, 2]}, "cause must be one code or label"),
        (None, {"measure": "survival"}, "drop cause= and write cause != 0"),
        (None, {"left": "Surv(time, cause == 1)"}, "must be a column of codes"),
        (None, {"left": "Surv(cause, time)"}, "different values"),
        (WORDS | {2: "not reviewed"}, {"cause": "relapse"}, "would count as a competing event"),
    ],
)
def test_bad_causes_are_refused(codes, options, message):
    data = trial()
    with pytest.raises(ssdtr.InputError, match=message):
        fit(data.assign(cause=data["cause"].map(codes)) if codes else data, **options)


def test_a_label_that_makes_0_an_event_is_refused():
    declare_column(data := trial(), "cause", {0: "death", 1: "relapse", 2: "alive"})
    with pytest.raises(ssdtr.DataError, match="0 = 'death', but with cause= the code 0 is censored"):
        fit(data)
