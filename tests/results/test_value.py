import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator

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
    table = fit.compare().table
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


def test_leave_one_out_value_against_a_loop():
    data = DATA.dropna().iloc[:40]
    stage = Stage("Y1 ~ Z * A1", "A1 ~ 1", probability=0.5)
    by_rule = []
    for label in data.index:
        q = ssdtr.QLearning([stage], data.drop(label)).fit().predict(data)
        by_rule.append(q.max(axis=1) + 2 * (q.idxmax(axis=1) == data["A1"]) * (data["Y1"] - q.max(axis=1)))
    scores, moves = np.diag(by_rule), by_rule - np.mean(by_rule, axis=0)
    plain, default = (ssdtr.QLearning([stage], data).fit(cov_type=kind).value(cv=40) for kind in ("HC0", "HC3"))
    assert_allclose([plain.estimate, plain.se], [scores.mean(), scores.std() / np.sqrt(40)])
    assert_allclose([default.estimate, default.se**2], [plain.estimate, plain.se**2 + moves.var(axis=1).sum() / 40])


def test_cross_validated_intervals_cover_when_the_rule_is_noise():
    covered = []
    for seed in range(150):
        generator = np.random.default_rng(seed)
        data = pd.DataFrame(generator.normal(size=(200, 2)), columns=["x", "y"])
        data["t"] = generator.choice(list("abcd"), 200)
        fit = ssdtr.QLearning([Stage("y ~ x * t", "t ~ 1", probability=0.25)], data).fit(seed=seed)
        table = fit.compare({"a": ["a"]}, cv=5).table
        covered.append([table.loc["a", "pvalue"] > 0.05, table.loc["learned", ["lower", "upper"]].prod() < 0])
    # Scores taken as independent cover about 0.85 here.
    assert np.mean(covered, axis=0).min() > 0.92


def test_cross_validation_removes_the_optimism_of_a_rule_fitted_to_noise():
    plain, held_out = [], []
    for seed in range(30):
        generator = np.random.default_rng(seed)
        data = pd.DataFrame(generator.normal(size=(400, 9)), columns=list("abcdefghy"))
        data = data.assign(t=generator.integers(2, size=400), w=generator.normal(data["y"]), y=data["y"][:100])
        stage = Stage("y ~ (a + b + c + d + e + f + g + h) * t", "t ~ 1", probability=0.5)
        fit = ssdtr.QLearning([stage], data, "w").fit()
        plain.append(fit.value().estimate)
        held_out.append(fit.value(cv=5).estimate)
    assert np.mean(plain) > 0.15
    assert abs(np.mean(held_out)) < 3 * np.std(held_out) / np.sqrt(30)


def test_cross_validation_hides_each_fold_from_the_imputer():
    sizes = []

    class Counting(BaseEstimator):
        def fit(self, x, y):
            sizes.append(len(y))
            return self

        def predict(self, x):
            return np.ones(len(x))

    fit = ssdtr.QLearning([STAGES[0]], DATA, "W1").fit(imputer=Counting(), folds=2)
    sizes.clear()
    fit.value(cv=4)
    assert np.reshape(sizes, (4, 2)).sum(axis=1).tolist() == [150] * 4


def test_refit_can_be_cross_validated():
    value = ssdtr.QLearning(STAGES, DATA, "W1 + W2").fit("refit").value(cv=3)
    assert abs(value.estimate - cohorts.BEST_VALUE) < 3 * value.se < 0.7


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
