import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssdtr
from ssdtr import Stage
from tests import cohorts

DATA = cohorts.two_stages(200, 600)
STAGES = cohorts.stages(cohorts.TWO)


@pytest.fixture(scope="module")
def fit():
    return ssdtr.QLearning(STAGES, DATA, "W1 + W2").fit()


@pytest.mark.parametrize(
    ("regime", "same"),
    [
        ([1, 1], 1),
        ([1, 0], {"A1": "1", 2: lambda history: 0}),
        (["X == 0", "Y1 < 1"], [lambda history: 1 - history["X"], lambda history: history["Y1"] < 1]),
        ([0, "ifelse(site > 10, 1, 0)"], [False, lambda history: (history["site"] > 10).to_numpy(int)]),
    ],
)
def test_ways_to_write_a_regime_agree(fit, regime, same):
    first, second = fit.value(regime), fit.value(same)
    assert_allclose([first.estimate, first.se], [second.estimate, second.se])


def test_the_learned_rule_given_as_a_function_has_the_same_value(fit):
    regime = [lambda history, stage=stage: fit.recommend(history, stage)["treatment"] for stage in (1, 2)]
    assert_allclose(fit.value(regime).estimate, fit.value().estimate)


@pytest.mark.parametrize(
    ("regime", "cause"),
    [
        ([1], "1 entries"),
        ([1, 2], "2 is not one of the arms 0, 1"),
        ({3: 1}, "key 3"),
        (["Y1 > 0", 1], "'Y1', the outcome of stage 1"),
        (["A2", 1], "the treatment of stage 2"),
        ([1, "sit > 3"], "Did you mean 'site'"),
        ([1, "V + 1"], "the regime gives 2"),
        ([1, "__import__('os')"], "not a function"),
        ([lambda history: history["Y1"] > 0, 1], "KeyError"),
        ([lambda history: history["Z"] > history["Z"].median(), 1], "differently alone"),
    ],
)
def test_bad_regimes_are_refused(fit, regime, cause):
    with pytest.raises(ssdtr.InputError, match=cause):
        fit.value(regime)


def test_comparison_pairs_the_patients():
    data = DATA.dropna()
    fit = ssdtr.QLearning([Stage("Y1 ~ A1", "A1 ~ 1", probability=0.5)], data).fit(cov_type="HC0")
    comparison = fit.compare({"treat": [1], "wait": [0]}, estimator="ipw", reference="wait")
    scores = pd.DataFrame({"treat": 2 * data["A1"], "wait": 2 - 2 * data["A1"], "observed": 1}).mul(data["Y1"], axis=0)
    gaps, table = scores.sub(scores["wait"], axis=0), comparison.table.loc[scores.columns]
    assert_allclose(table[["estimate", "se"]].T, [scores.mean(), scores.sem(ddof=0)])
    assert_allclose(table[["difference", "difference_se"]].T, [gaps.mean(), gaps.sem(ddof=0)], atol=1e-12)
    assert_allclose(comparison.difference("treat", "observed")["se"], (scores["treat"] - data["Y1"]).sem(ddof=0))


@pytest.mark.parametrize("method", ["augmented", "refit", "supervised"])
def test_comparison_holds_each_regimes_own_value(method):
    fit = ssdtr.QLearning(STAGES, DATA, "W1 + W2").fit(method)
    with pytest.warns(ssdtr.EstimationWarning, match="flatters it"):
        table = fit.compare(cv=None).table
    assert list(table.index) == ["learned", "0 then 0", "0 then 1", "1 then 0", "1 then 1", "observed"]
    for name, regime in {"learned": None, "1 then 0": [1, 0], "observed": "observed"}.items():
        value = fit.value(regime)
        assert_allclose(
            table.loc[name, ["estimate", "se", "lower", "upper"]], [value.estimate, value.se, *value.conf_int()]
        )


@pytest.mark.filterwarnings("ignore:Extreme weights")
def test_trimmed_probabilities_are_counted():
    data = DATA.dropna().assign(p=lambda frame: np.where(np.arange(len(frame)) < 3, 0.004, 0.5))
    fit = ssdtr.QLearning([Stage("Y1 ~ A1", "A1 ~ 1", probability="p")], data).fit()
    for trim, count in ((0.01, 3), (0, 0)):
        value = fit.value([data["A1"].iloc[0]], "ipw", trim)
        assert f"{count} of 200" in value.summary().as_text()
        followed = data["A1"] == data["A1"].iloc[0]
        assert_allclose(value.estimate, (followed * data["Y1"] / data["p"].clip(lower=trim)).mean())


@pytest.mark.parametrize(
    "options", [{"estimator": "aipw"}, {"trim": 0.5}, {"trim": -1}, {"cv": 1}, {"cv": 5, "estimator": "plugin"}]
)
def test_bad_options_are_refused(fit, options):
    with pytest.raises(ssdtr.InputError, match=next(iter(options))):
        fit.value(**options)


def test_extreme_weights_are_warned_of_and_noted():
    # One labelled follower, who got arm 1 against long odds, carries nearly all the weight.
    chance = np.where(DATA.index == DATA.dropna().query("A1 == 1 and A2 == 1").index[0], 0.001, 0.5)
    stages = [STAGES[0], Stage("Y2 ~ Y1 + V * A2", "A2 ~ 1", probability="chance")]
    fit = ssdtr.QLearning(stages, DATA.assign(chance=chance), "W1 + W2").fit()
    with pytest.warns(ssdtr.EstimationWarning, match="Extreme weights.*count for only"):
        value = fit.value([1, 1], trim=0)
    assert "Extreme weights" in value.summary().as_text()
    assert fit.value([1, 1], trim=0.1).se < value.se / 5


def test_a_comparison_is_cross_validated_unless_told_otherwise(fit):
    comparison, value = fit.compare(), fit.value(cv=5)
    assert_allclose(comparison.table.loc["learned", ["estimate", "se"]], [value.estimate, value.se])
    assert_allclose(comparison.table.loc["1 then 0", "se"], fit.value([1, 0]).se)
    assert_allclose(np.diag(comparison.cov_params()), comparison.table["se"] ** 2)
    assert "5 folds, repeated 20 times" in comparison.summary().as_text()
    assert "without their fold" in value.summary().as_text()
    assert "flatters" in fit.value().summary().as_text()
    assert "Cross-validation" not in fit.value([1, 0], cv=5).summary().as_text()


def test_a_plug_in_comparison_stays_in_sample(fit):
    with pytest.warns(ssdtr.EstimationWarning, match='flatters it.*estimator="dr"'):
        comparison = fit.compare(estimator="plugin")
    assert_allclose(comparison.table.loc["learned", "estimate"], fit.value(estimator="plugin").estimate)
    assert comparison.tailoring is None
    assert "only if the Q models" in comparison.summary().as_text()


@pytest.mark.filterwarnings("ignore::ssdtr.DataWarning")
def test_few_clusters_get_a_fold_each():
    fit = ssdtr.QLearning(STAGES, DATA.assign(site=DATA["site"] % 3), "W1 + W2", cluster="site").fit()
    assert_allclose(fit.compare().table, fit.compare(cv=3).table)
    with pytest.raises(ssdtr.InputError, match="cv=5 is more than the 3"):
        fit.compare(cv=5)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"cv": "five"}, "cv"),
        ({"regimes": [1, 0]}, "an entry for each stage"),
        ({"regimes": [[1, 0], (1, 0)]}, "same name"),
        ({"regimes": "1"}, "must be a dict"),
        ({"regimes": {"learned": [1, 0]}}, "'learned' is taken"),
        ({"regimes": {"best fixed": [1, 0]}}, None),
    ],
)
def test_arguments_of_a_comparison(fit, arguments, cause):
    if cause is None:
        assert fit.compare(**arguments).difference("best fixed", "learned")["estimate"] < 0
        return
    with pytest.raises(ssdtr.InputError, match=cause):
        fit.compare(**arguments)


@pytest.mark.parametrize("higher_is_better", [True, False])
def test_tailoring_is_judged_against_the_best_fixed_regime(higher_is_better):
    generator, sign = np.random.default_rng(0), 1 if higher_is_better else -1
    data = pd.DataFrame({"x": generator.normal(size=400), "t": generator.choice(list("abc"), 400)})
    data["y"] = sign * generator.normal((data["t"] == "b") * 1.5 + (data["t"] == "c") * 3 * data["x"])
    stage = Stage("y ~ x * t", "t ~ 1", probability=1 / 3)
    fit = ssdtr.QLearning([stage], data, higher_is_better=higher_is_better).fit()
    comparison = fit.compare()
    assert comparison.best_fixed == "b"
    # Every fold picks b, so the picking costs nothing.
    assert_allclose(comparison.tailoring, comparison.difference("learned", "b"))
    assert_allclose(comparison.tailoring, comparison.difference("learned", "best fixed"))
    assert (sign * comparison.tailoring[["lower", "upper"]] > 0).all()
    assert f"lies {'above' if higher_is_better else 'below'} 0" in " ".join(comparison.summary().notes)
    assert fit.compare([["a"]]).tailoring is None


def test_regimes_that_treat_everyone_alike_are_not_tested(fit):
    gap = fit.compare({"label": [1, 1], "condition": ["Z < 100", 1]}).difference("label", "condition")
    assert gap[["estimate", "se"]].tolist() == [0, 0]
    assert np.isnan(gap["pvalue"])


def test_a_risk_ratio_is_that_of_the_two_by_two_table():
    from statsmodels.stats.contingency_tables import Table2x2

    counts = np.array([[30, 70], [15, 85]])
    data = pd.DataFrame({"t": np.repeat([1, 0], 100), "y": np.repeat([1, 0, 1, 0], counts.ravel())})
    comparison = ssdtr.QLearning([Stage("y ~ t", "t ~ 1")], data).fit(cov_type="HC0").compare(alpha=0.1)
    table, ratio = Table2x2(counts), comparison.ratio("1", "0")
    expected = [table.riskratio, table.riskratio * table.log_riskratio_se, *table.riskratio_confint(0.1)]
    assert_allclose(ratio, [*expected, table.riskratio_pvalue()], rtol=1e-6)
    assert comparison.ratio("1", "1")[["lower", "upper"]].tolist() == [1, 1]


def test_a_ratio_needs_positive_values():
    fit = ssdtr.QLearning([STAGES[0]], DATA.assign(Y1=DATA["Y1"] - 9), "W1").fit()
    with pytest.raises(ssdtr.EstimationError, match=r"two positive values.*'1'"):
        fit.compare().ratio("1", "0")


def test_a_function_that_asks_a_fit_for_advice_keeps_its_error(fit):
    with pytest.raises(ssdtr.InputError, match=r"^stage must be a number"):
        fit.value([1, lambda history: fit.recommend(history, 3)["treatment"]])


def test_many_trimmed_probabilities_are_warned_of(fit):
    with pytest.warns(ssdtr.EstimationWarning, match="probabilities were trimmed"):
        fit.value([1, 1], trim=0.4)


@pytest.mark.filterwarnings("ignore::ssdtr.SsdtrWarning")
def test_separated_arms_are_warned_of():
    data = DATA.assign(A1=DATA["A1"].where(DATA["V"] == 0, 1))
    fit = ssdtr.QLearning([Stage("Y1 ~ Z + A1", "A1 ~ V")], data, "W1").fit()
    with pytest.warns(ssdtr.EstimationWarning, match="separates the arms perfectly"):
        fit.value([0])


@pytest.mark.filterwarnings("ignore::ssdtr.SsdtrWarning")
def test_a_propensity_without_a_maximum_falls_back_on_the_labeled_patients():
    # The treatment follows Y1 closely, and the surrogate errs far more among the labelled than among the rest.
    data, generator = cohorts.two_stages(1000, 0), np.random.default_rng(0)
    data["A2"] = 1 * (generator.normal(data["Y1"], 0.2) > 1)
    data["W1"] = generator.normal(data["Y1"], np.where(data.index < 100, 1.0, 0.0))
    data.loc[100:, ["Y1", "Y2"]] = np.nan
    stages = [STAGES[0], Stage("Y2 ~ V * A2", "A2 ~ Y1")]
    with pytest.warns(ssdtr.EstimationWarning, match="fitted on the labelled patients alone"):
        ssdtr.QLearning(stages, data, "W1").fit().value()
