"""dWOLS, loss to follow-up, partial reviews and the jackknife, against their equations written out by hand."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.dummy import DummyRegressor

import ssdtr
from benchmarks import untidy_cohorts as untidy
from tests import cohorts

pytestmark = pytest.mark.filterwarnings("error::ssdtr.SsdtrWarning")

STAGES = [untidy.FIRST, untidy.COMPLETED]
ONE = DummyRegressor(strategy="constant", constant=1.0)
estimators = pytest.mark.parametrize("estimator", [ssdtr.QLearning, ssdtr.DWOLS])


@estimators
@pytest.mark.parametrize("outcome", ["Y1", "Y2"])
def test_an_outcomes_zero_moves_the_value_and_no_effect(estimator, outcome):
    data = untidy.lost(150, 450, 0, twice=True)
    fit, moved = (estimator(STAGES, d, "W1 + W2").fit() for d in (data, data.assign(**{outcome: data[outcome] + 500})))
    slopes = fit.params.index.get_level_values("term") != "Intercept"
    assert_allclose(moved.params[slopes], fit.params[slopes], atol=1e-5)
    assert_allclose(moved.bse[slopes], fit.bse[slopes], rtol=1e-4)
    for regime in (None, "observed"):
        assert_allclose(moved.value(regime).estimate, fit.value(regime).estimate + 500, atol=1e-5)


def test_with_nobody_lost_the_loss_models_change_nothing():
    data = untidy.lost(150, 450, 0, ideal=True)
    plain, declared = (
        ssdtr.QLearning(s, data, "W1 + W2").fit("supervised") for s in ([untidy.FIRST, untidy.SECOND], STAGES)
    )
    assert_allclose(declared.params, plain.params, atol=1e-6)
    assert_allclose(declared.bse, plain.bse, rtol=1e-5)
    assert_allclose(declared.value("observed").estimate, plain.value("observed").estimate, atol=1e-6)


@pytest.mark.parametrize("patterns", [["Y1"], ["Y1", "Y2"]])
def test_partial_reviews_give_the_formula_for_each_outcomes_mean(patterns):
    data = cohorts.two_stages(600, 0)
    data.loc[400:, ["Y1", "Y2"]] = np.nan
    data.loc[100:399, "Y2"] = np.nan
    if "Y2" in patterns:
        data.loc[250:399, "Y1"], data.loc[250:399, "Y2"] = np.nan, cohorts.two_stages(600, 0)["Y2"][250:400]
    fit = ssdtr.QLearning(cohorts.stages(cohorts.TWO), data).fit(imputer=ONE)
    first, second = data["Y1"].notna(), data["Y2"].notna()
    e1, e2, both = (data["Y1"] - 1).fillna(0), (data["Y2"] - 1).fillna(0), first & second
    # Y1 also tells about Y2, by the slope of their errors.
    filled = data["Y1"][first | second].fillna(np.sort(data["Y1"].dropna())[first.sum() // 2])
    slope = e1 @ e2 / (e1[both] @ e1[both] + 0.1 * filled.var(ddof=0))
    own = e2 * second / second.mean() if "Y2" in patterns else e2 * both / both.mean()
    total = 2 + (1 + slope) * e1 * first / first.mean() + own - slope * e1 * both / both.mean()
    assert_allclose(fit.value("observed").estimate, total.mean(), atol=1e-7)


def test_clusters_get_the_delete_one_cluster_jackknife():
    data = ssdtr.datasets.simulate("hospitals", 900, 0, 1)
    stages = [ssdtr.Stage("Y ~ x * A", "A ~ 1")]
    fit = ssdtr.QLearning(stages, data, cluster="site").fit()
    x, y = np.column_stack([np.ones(900), data["x"], data["A"], data["x"] * data["A"]]), data["Y"].to_numpy()
    without = [np.linalg.lstsq(x[kept], y[kept])[0] for kept in (data["site"] != s for s in data["site"].unique())]
    moves = without - fit.params.to_numpy()
    assert_allclose(fit.cov_params(), moves.T @ moves)


def test_a_cluster_that_alone_decides_a_coefficient_leaves_the_others_finite():
    data = cohorts.two_stages(400, 0).assign(first=lambda frame: frame["site"] == 0)
    fit = ssdtr.QLearning([ssdtr.Stage("Y1 ~ first + X * A1", "A1 ~ 1")], data, cluster="site").fit()
    assert fit.bse.between(0.01, 1).all()


def test_review_probabilities_that_are_too_large_are_scaled_to_the_cohort():
    data = cohorts.two_stages(100, 1900)
    with pytest.warns(ssdtr.DataWarning, match="stand for 667 patients, but there are 2,000"):
        model = ssdtr.QLearning(cohorts.stages(cohorts.TWO), data.assign(p=0.15), "W1 + W2", label_probability="p")
    fit, right = model.fit(), ssdtr.QLearning(cohorts.stages(cohorts.TWO), data, "W1 + W2").fit()
    assert_allclose([fit.params, fit.bse], [right.params, right.bse], rtol=1e-6)
    assert_allclose(fit.value().se, right.value().se, rtol=1e-6)


def test_a_flawless_flag_still_leaves_wilsons_variance():
    data = cohorts.three_stages(200, 1800).assign(flag=lambda frame: frame["W2"] > 0.5)
    data["Y2"] = data["flag"].where(data["Y2"].notna()).astype(float)
    model = ssdtr.QLearning([ssdtr.Stage("Y2 ~ A3", "A3 ~ 1")], data, "flag")
    plain, default = (model.fit(cov_type=name).value("observed").se ** 2 for name in ("HC0", "HC3"))
    assert default - plain == pytest.approx(1.96**2 / 4 * 0.9 / 200**2, rel=0.05)


@pytest.mark.parametrize("probability", [None, 0.5])
def test_dwols_with_closed_arms_needs_no_main_effects(probability):
    data = untidy.no_drug_twice(60_000, 0, 0, bend=2.5)
    if probability:
        data["drug2"] = untidy.DRUGS[(data["drug1"].map("abc".index) + 1 + data.index % 2) % 3]
        data["Y2"] = data["drug2"].map({"a": 2, "b": 1, "c": 0}) + data["x"].abs()
    # What the first drug does to the second outcome is left out, as is the bend.
    data["Y2"] += 3 * (data["drug1"] == "a")
    second = replace(untidy.NOT_AGAIN[1], probability=probability)
    effects = ssdtr.DWOLS([untidy.NOT_AGAIN[0], second], data).fit().stage(2)
    assert (np.abs(effects.params - [0, -1, -2, 0, 0, 0]) < 3.5 * effects.bse)[effects.treatment_terms].all()


def test_dwols_takes_the_probability_of_the_arm_received_alone():
    data = untidy.no_drug_twice(500, 0, 0).assign(p=1 / 3)
    plain = ssdtr.QLearning(untidy.NOT_AGAIN[:1], data).fit()
    weighted = ssdtr.DWOLS([replace(untidy.NOT_AGAIN[0], probability="p")], data).fit()
    assert_allclose([weighted.params, weighted.bse], [plain.params, plain.bse])


def test_a_bootstrap_of_dwols_fits_the_propensities_again():
    setting = ssdtr.datasets.setting("omitted_confounder", estimator=ssdtr.DWOLS)
    data = setting.simulate(400, 0, 0)
    data["Y"] -= 4 * data["z"]
    fit = setting.model(data).fit()
    # With the weights held fixed, the omitted confounder's noise would make this five times as large.
    assert fit.bootstrap(150).bse[1, "A"] == pytest.approx(fit.bse[1, "A"], rel=0.35)
