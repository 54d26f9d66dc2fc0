"""Arms that depend on the history."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import softmax

import ssdtr
from benchmarks import untidy_cohorts as untidy

pytestmark = pytest.mark.filterwarnings("error::ssdtr.SsdtrWarning")

DATA = untidy.no_drug_twice(400, 1600, 0)
FIRST, SECOND = untidy.NOT_AGAIN


@pytest.mark.parametrize("estimator", [ssdtr.QLearning, ssdtr.DWOLS])
def test_no_drug_is_recommended_twice(estimator, tmp_path):
    fit = estimator(untidy.NOT_AGAIN, DATA, "W1 + W2").fit()
    value = fit.value()
    assert abs(value.estimate - 4) < 3 * value.se
    fit.save(tmp_path / "fit.json")
    for applied in (fit, ssdtr.load(tmp_path / "fit.json")):
        assert not applied.recommend(DATA, 2)[["treatment", "runner_up"]].eq(DATA["drug1"], axis=0).any(axis=None)
        assert (applied.predict(DATA, 2).isna().idxmax(axis=1) == DATA["drug1"]).all()


@pytest.mark.parametrize("terms", ["x", "x + drug1"])
def test_the_propensity_is_a_logistic_model_over_the_open_arms(terms):
    data = DATA.dropna()
    first, second = (data[name].map("abc".index).to_numpy() for name in ("drug1", "drug2"))
    z = np.column_stack([np.ones(len(data)), data["x"], *([first == 1, first == 2] if "drug1" in terms else [])])

    def chances(coefficients):
        merit = np.vstack([np.zeros(len(z)), coefficients.reshape(2, -1) @ z.T])
        return softmax(np.where(np.arange(3)[:, None] == first, -np.inf, merit), axis=0)[second, range(len(z))]

    chance = chances(minimize(lambda at: -np.log(chances(at)).sum(), np.zeros(2 * z.shape[1]), tol=1e-9).x)
    expected = np.mean(3 * (first == 0) * (data["Y1"] + (second == 1) * data["Y2"] / chance))
    fit = ssdtr.QLearning([FIRST, replace(SECOND, propensity=f"drug2 ~ {terms}")], data).fit()
    regime = ["a", "ifelse(drug1 == 'b', 'c', 'b')"]
    with pytest.warns(ssdtr.EstimationWarning, match="Poor overlap at stage 2"):
        assert fit.value(regime, "ipw", trim=0).estimate == pytest.approx(expected, abs=1e-4)


def test_a_known_probability_of_0_closes_an_arm():
    data = DATA.assign(p_a=0.5 * (DATA["drug1"] != "a"), p_b=0.5 * (DATA["drug1"] != "b"))
    by_zero = replace(SECOND, available=None, probability={"a": "p_a", "b": "p_b"})
    # The second drug was not really randomised.
    with pytest.warns(ssdtr.SsdtrWarning, match="more than randomisation allows"):
        fit = ssdtr.DWOLS([FIRST, by_zero], data, "W1 + W2").fit()
        other = ssdtr.DWOLS([FIRST, replace(SECOND, probability=0.5)], data, "W1 + W2").fit()
    assert_allclose([fit.params, fit.bse], [other.params, other.bse], atol=1e-9)
    assert_allclose(fit.value().estimate, other.value().estimate)
    assert fit.recommend(data, 2).equals(fit.recommend(data.drop(columns="drug1"), 2))
    assert (fit.recommend(data, 2)["treatment"] != data["drug1"]).all()


def test_an_arm_that_never_follows_some_history_warns():
    with pytest.warns(ssdtr.DataWarning, match="nobody got drug2 = 'a' where drug1 is 'a'.*available="):
        ssdtr.QLearning([FIRST, replace(SECOND, available=None)], DATA)


def test_availability_may_hang_on_an_unreviewed_outcome():
    full = untidy.lost(6000, 0, 0, ideal=True)
    closed = full["A2"] * (full["Y1"] >= 2)
    full[["Y2", "W2"]] = full[["Y2", "W2"]].sub(closed * (1 - 2 * full["V"]), axis=0)
    full["A2"] -= closed
    stages = [untidy.FIRST, replace(untidy.SECOND, available={1: "Y1 < 2"})]
    truth = ssdtr.QLearning(stages, full).fit()
    fit = ssdtr.QLearning(stages, full.assign(Y1=full["Y1"][:600], Y2=full["Y2"][:600]), "W1 + W2").fit()
    assert (np.abs(fit.params - truth.params) < 3 * fit.bse).all()
    assert abs(fit.value().estimate - truth.value().estimate) < 3 * fit.value().se
    only_one = fit.recommend({"V": 0, "Y1": 3}, 2).iloc[0]
    assert only_one["treatment"] == 0 and only_one[["advantage", "runner_up"]].isna().all()


def test_a_new_patient_whose_arms_are_unknown_gets_a_blank_row():
    fit = ssdtr.QLearning(untidy.NOT_AGAIN, DATA).fit("supervised")
    with pytest.warns(ssdtr.DataWarning, match="hides which arms are available"):
        assert fit.recommend({"x": [0, 0], "drug1": ["a", None]}, 2)["treatment"].isna().tolist() == [False, True]
    with pytest.warns(ssdtr.DataWarning, match="'A', which hardly any labelled patient has"):
        fit.recommend({"x": 0, "drug1": "A"}, 2)


@pytest.mark.parametrize(
    ("available", "message"),
    [
        ("drug1 != 'a'", "must be a dict of conditions"),
        ({"d": "x > 0"}, "available names the arm 'd'"),
        ({"a": "drug1 != 'A'"}, "no patient has 'A'"),
        ({"a": "x > 0"}, "got an arm that was not available"),
        ({"a": "Y2 > 0"}, "not known when 'drug2' is chosen"),
    ],
)
def test_bad_conditions_are_refused(available, message):
    with pytest.raises(ssdtr.InputError, match=message):
        ssdtr.QLearning([FIRST, replace(SECOND, available=available)], DATA)
