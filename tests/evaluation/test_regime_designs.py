"""Values, comparisons and resamples with closed arms, loss to follow-up, blanks and censored times."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import ssdtr
from ssdtr import Stage
from ssdtr.evaluation import folds
from tests import cohorts

pytestmark = pytest.mark.filterwarnings("ignore::ssdtr.DataWarning")
FIRST, SECOND = cohorts.stages(cohorts.TWO)
GAINS = {"a": 2.5, "b": 1.5, "c": 0.0}


@pytest.fixture(autouse=True)
def few_repeats(monkeypatch):
    monkeypatch.setattr(folds, "_RULES", 10)


def reviewed(data, outcomes, n=400):
    return data.assign(**{name: data[name].where(data.index < n) for name in outcomes})


def assert_near(table, truths):
    for name, truth in truths.items():
        assert abs(table.loc[name, "estimate"] - truth) < 3 * table.loc[name, "se"] < 0.6, name


@pytest.fixture(scope="module", params=[ssdtr.QLearning, ssdtr.DWOLS])
def no_drug_twice(request):
    generator, drugs = np.random.default_rng(0), np.array(list(GAINS))
    first = generator.integers(3, size=2000)
    data = pd.DataFrame({"A1": drugs[first], "A2": drugs[(first + generator.integers(1, 3, 2000)) % 3]})
    data["x"] = generator.normal(size=2000)
    data["Y"] = generator.normal(data["A1"].map(GAINS) + 0.5 * data["A2"].map(GAINS))
    data["W"] = generator.normal(data["Y"], 0.5)
    second = Stage("Y ~ A1 + A2", "A2 ~ 1", available={drug: f"A1 != '{drug}'" for drug in GAINS})
    return request.param([Stage("~ x + A1", "A1 ~ 1"), second], reviewed(data, ["Y"]), "W").fit()


def test_only_the_possible_fixed_regimes_are_compared(no_drug_twice):
    comparison = no_drug_twice.compare()
    truths = {f"{a} then {b}": GAINS[a] + 0.5 * GAINS[b] for a in GAINS for b in GAINS if a != b}
    assert list(comparison.table.index) == ["learned", *truths, "observed"]
    assert_near(comparison.table, {**truths, "learned": 3.25})
    assert comparison.best_fixed == "a then b"


@pytest.mark.parametrize("regime", [["a", "a"], ["b", "A1"], ["c", lambda history: "c"], [None, "a"]])
def test_a_regime_that_needs_a_closed_arm_is_refused(no_drug_twice, regime):
    with pytest.raises(ssdtr.DataError, match=r"Stage 2: the regime .* not available, such as \d+ rows"):
        no_drug_twice.value(regime)


def test_what_a_regime_gives_those_who_left_it_does_not_matter(no_drug_twice):
    same = (["a", "b"], ["a", "ifelse(A1 == 'b', 'a', 'b')"], ["a", None])
    values = [no_drug_twice.value(regime) for regime in same]
    assert np.ptp([value.estimate for value in values]) < 0.05 * values[0].se


def test_an_arm_that_is_closed_to_an_unlabeled_patient_alone_gets_a_fallback():
    data = cohorts.two_stages(200, 600).assign(allergic=0)
    data.loc[data.query("Y1.isna() and A1 == 0").index[0], "allergic"] = 1
    fit = ssdtr.QLearning([Stage(FIRST.q, FIRST.propensity, available={1: "allergic == 0"})], data, "W1").fit()
    comparison = fit.compare()
    assert list(comparison.table.index) == ["learned", "0", "1 (else 0)", "observed"]
    assert_allclose(comparison.table["estimate"]["1 (else 0)"], fit.value("allergic == 0").estimate)
    assert "the first of those arms that is open" in " ".join(comparison.summary().notes)
    with pytest.raises(ssdtr.DataError, match="gives 1 to patients for whom it is not available, such as 1 row"):
        fit.value([1])


def test_an_arm_that_a_reviewed_outcome_closes():
    data = cohorts.two_stages(2000, 0)
    data["A2"] = data["A2"].where(data["Y1"] < 2, 0)
    second = Stage(SECOND.q, SECOND.propensity, available={1: "Y1 < 2"})
    fit = ssdtr.QLearning([FIRST, second], reviewed(data, ["Y1", "Y2"]), "W1 + W2").fit()
    table = fit.compare().table
    assert list(table.index[1:-1]) == ["0 then 0", "1 then 0", "0 then 1 (else 0)", "1 then 1 (else 0)"]
    # At an imputed outcome the arm received counts as open, so the two differ by a little noise.
    assert abs(table["estimate"].iloc[-2] - fit.value([1, "Y1 < 2"]).estimate) < 0.5 * table["se"].iloc[-2]


@pytest.mark.parametrize("estimator", [ssdtr.QLearning, ssdtr.DWOLS])
@pytest.mark.parametrize("method", ["augmented", "supervised"])
def test_regimes_with_loss_to_follow_up(estimator, method):
    data, generator = cohorts.two_stages(3000, 0), np.random.default_rng(1)
    usual = data[["Y1", "Y2"]].sum(axis=1).mean()
    data["stayed"] = 1 * (generator.random(3000) < expit(0.8 + data["Z"] - data["A1"]))
    data.loc[data["stayed"] == 0, ["A2", "V", "Y2", "W2"]] = np.nan
    stages = [FIRST, Stage(SECOND.q, SECOND.propensity, reached="stayed ~ Z + A1")]
    fit = estimator(stages, reviewed(data, ["Y1", "Y2"], 1000), {"Y1": "W1", "Y2": "W2"}).fit(method)
    # Both rules read V, which the lost never had.
    best = {"words": ["X == 0", "V == 0"], "function": ["X == 0", lambda history: 1 - history["V"].astype(int)]}
    table = fit.compare({**best, "fixed": [1, 0]}).table
    assert_near(table, {"learned": 2.9, "words": 2.9, "fixed": 1.65, "observed": usual})
    assert_allclose(table.loc["words"], table.loc["function"])
    assert_allclose(fit.bootstrap(60).bse, fit.bse, rtol=0.35)


@pytest.mark.parametrize("method", ["augmented", "supervised"])
def test_regimes_with_a_censored_time(method):
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"x": generator.integers(2, size=3000), "A": generator.integers(2, size=3000)})
    death = generator.exponential(np.where(data["x"] == data["A"], 4, 1))
    leaving = generator.exponential(4, 3000)
    data = data.assign(time=np.minimum(death, leaving), event=1.0 * (death <= leaving))
    data["W"] = generator.normal(data["time"], 0.3)
    stage = Stage("Surv(time, event) ~ x * A", "A ~ 1", horizon=2, measure="survival")
    fit = ssdtr.QLearning([stage], reviewed(data, ["time", "event"], 600), "W").fit(method)
    good, poor = np.exp(-2 / 4), np.exp(-2)
    comparison = fit.compare()
    assert_near(comparison.table, {"learned": good, **dict.fromkeys(["0", "1", "observed"], (good + poor) / 2)})
    assert abs(comparison.tailoring["estimate"] - (good - poor) / 2) < 3 * comparison.tailoring["se"]
    assert_allclose(fit.bootstrap(100).bse, fit.bse, rtol=0.3)


def test_a_regime_sees_the_blanks_that_the_model_fills_in():
    data = cohorts.two_stages(200, 600)
    data.loc[::7, "Z"] = np.nan
    fit = ssdtr.QLearning([FIRST], data, "W1", missing="indicator").fit()
    with pytest.raises(ssdtr.DataError, match=r"gives a blank.*is\.na"):
        fit.value(["Z > -1"])
    by_words, by_function = fit.value(["ifelse(is.na(Z), 0, Z > -1)"]), fit.value([lambda history: history["Z"] > -1])
    assert_allclose(by_words.estimate, by_function.estimate)
