"""confounders= beside every other part of a study's design."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax

import ssdtr
from ssdtr.cohort import census
from tests.adjustment.cohorts import CONFOUNDERS, STAGE, assert_finds_the_effect, cohort, fitted

pytestmark = pytest.mark.filterwarnings("error::ssdtr.SsdtrWarning")
DATA = cohort(3000, 600)
READ = DATA.Y.notna()


def flip(rng, chance):
    return 1 * (rng.random(len(DATA)) < chance)


def observed(data, truth, seed=9):
    return data.assign(Y=truth.where(READ), W=truth + 0.3 * np.random.default_rng(seed).normal(size=len(data)))


def assert_near(estimate, truth, most_se):
    assert abs(estimate["estimate"] - truth) < 3 * estimate["se"] < 3 * most_se


def difference(fit, first, second):
    return fit.compare({"first": first, "second": second}, cv=2).difference("first", "second")


@pytest.mark.parametrize("closed", [False, True])
def test_three_arms(closed):
    rng, is_open = np.random.default_rng(1), (DATA.c3 < 0.7) | (not closed)
    odds = np.column_stack([np.where(is_open, 0, -np.inf), 0.6 * DATA.u, 0.5 * DATA.c3 - 0.3 * DATA.u])
    arm = (rng.random((len(DATA), 1)) > softmax(odds, axis=1).cumsum(axis=1)).sum(axis=1)
    data = observed(
        DATA.assign(A=np.array(list("abc"))[arm]), DATA.u + DATA.c3 + 0.5 * arm + 0.5 * rng.normal(size=len(DATA))
    )
    stage = replace(STAGE, q="Y ~ A", available={"a": "c3 < 0.7"} if closed else None)
    fit = fitted(data, stage, adjuster="auto")
    assert np.allclose(fit.params[1][["A[T.b]", "A[T.c]"]], [0.5, 1.0], atol=0.12)
    assert np.abs(fit.propensities().to_numpy() - softmax(odds, axis=1)).mean() < 0.03
    assert fit.treatment_balance().table.after.abs().max() < 0.15 < fit.treatment_balance().table.before.abs().max()


@pytest.mark.parametrize("model", [ssdtr.QLearning, ssdtr.DWOLS])
@pytest.mark.parametrize("second", [{"confounders": "c4"}, {"probability": 0.5}])
def test_two_stages_carry_the_first_confounders_forward(model, second):
    """The first confounders act on the second outcome too. Some face no second decision, and have no c4."""
    rng = np.random.default_rng(2)
    data = DATA.assign(c4=rng.normal(0.5 * DATA.A), again=flip(rng, 0.8))
    data["B"] = flip(rng, 0.5 if "probability" in second else expit(data.c4 * 0.7 + 0.5 * data.u))
    later = (
        data.u
        + 0.2 * data.A
        + data.again * (0.6 * data.B + (data.c4 - 0.5 * data.A))
        + 0.5 * rng.normal(size=len(data))
    )
    data = data.assign(Z=later.where(READ), V=later + 0.3 * rng.normal(size=len(data)))
    data[["B", "c4"]] = data[["B", "c4"]].where(data.again == 1, axis=0)
    stages = [STAGE, ssdtr.Stage("Z ~ A + B", "B ~ 1", eligible="again == 1", **second)]
    fit = model(stages, data, "W + V").fit(adjuster="linear")
    assert (np.abs(fit.params[[(1, "A"), (2, "B")]] - 0.6) < 3 * fit.bse[[(1, "A"), (2, "B")]]).all()
    assert_near(difference(fit, [1, 1], [0, 0]), 0.6 + 0.8 * 0.6, 0.13)
    assert fit.propensities(2)[1].isna().equals(data.again == 0)


def test_a_later_stage_may_read_a_reviewed_outcome_in_its_formulas_but_not_among_its_confounders():
    rng = np.random.default_rng(3)
    data = DATA.assign(B=flip(rng, expit(0.4 * DATA.truth + 0.6 * DATA.c3)))
    later = 0.5 * data.truth + data.c3 + 0.6 * data.B + 0.5 * rng.normal(size=len(data))
    data = data.assign(Z=later.where(READ), V=later + 0.3 * rng.normal(size=len(data)))
    with pytest.raises(ssdtr.FormulaError, match=r"takes a review to know 'Y'.*Move that to the Q formula"):
        ssdtr.QLearning([STAGE, ssdtr.Stage("Z ~ B", "B ~ 1", confounders="Y + c3")], data, "W + V")
    fit = ssdtr.QLearning([STAGE, ssdtr.Stage("Z ~ Y + B", "B ~ Y", confounders="c3")], data, "W + V").fit(
        adjuster="linear"
    )
    assert np.allclose(fit.params[[(1, "A"), (2, "B")]], 0.6, atol=0.12)
    assert fit.propensities(2)[1].notna().equals(READ) and "Y^2" in fit.treatment_balance(2).table.index


def test_a_cluster_that_is_a_confounder_is_learned():
    rng = np.random.default_rng(4)
    hospital, taste = rng.integers(40, size=len(DATA)), rng.normal(size=40)
    data = DATA.assign(hospital=hospital, A=flip(rng, expit(0.6 * taste[hospital])))
    data = observed(data, taste[hospital] + data.A * (0.4 + 0.5 * data.x) + 0.5 * rng.normal(size=len(data)))
    assert_finds_the_effect(fitted(data, replace(STAGE, confounders="C(hospital)"), cluster="hospital"), 0.05)


def test_whole_clusters_are_held_out_so_that_trees_cannot_remember_their_treatment():
    rng = np.random.default_rng(5)
    hospital, volume, arm = rng.integers(60, size=len(DATA)), rng.normal(size=60), rng.permutation(60) % 2
    data = DATA.assign(hospital=hospital, volume=volume[hospital], A=arm[hospital])
    data = observed(data, data.u + data.A * (0.4 + 0.5 * data.x) + 0.5 * rng.normal(size=len(data)))
    stage = replace(STAGE, confounders=f"{CONFOUNDERS} + volume")
    first, second = (fitted(table, stage, adjuster="auto", cluster="hospital") for table in (data, data.iloc[::-1]))
    assert_finds_the_effect(first, 0.05)
    assert first.propensities()[1].between(0.15, 0.85).mean() > 0.9 and np.allclose(first.params, second.params)


def test_a_review_that_favours_high_surrogates():
    data = DATA.assign(chance=np.where(DATA.W > 1.5, 0.5, 0.1))
    data["Y"] = data.truth.where(flip(np.random.default_rng(6), data.chance) == 1)
    assert_finds_the_effect(fitted(data, label_probability="chance"), 0.05)


def test_loss_to_follow_up():
    data = DATA.assign(stayed=flip(np.random.default_rng(7), expit(1.5 + 0.6 * DATA.c1 - 0.5 * DATA.A)))
    data[["Y", "W"]] = data[["Y", "W"]].where(data.stayed == 1, axis=0)
    fit = fitted(data, replace(STAGE, completed="stayed ~ c1 + A"))
    assert_finds_the_effect(fit, 0.06)
    assert_near(difference(fit, [1], [0]), 0.4, 0.06)


def test_a_censored_time():
    rng = np.random.default_rng(8)
    death, censoring = rng.exponential(np.exp(0.7 * DATA.u + 0.4 * DATA.A)), rng.exponential(6, len(DATA))
    time = pd.Series(np.minimum(death, censoring))
    data = DATA.assign(
        time=time.where(READ), died=pd.Series(death < censoring).where(READ) * 1.0, W=rng.normal(time.clip(0, 2), 0.2)
    )
    fit = fitted(data, ssdtr.Stage("Surv(time, died) ~ A", "A ~ 1", confounders=CONFOUNDERS, horizon=2))
    never, always = (np.exp(0.7 * DATA.u + shift) for shift in (0, 0.4))
    comparison = fit.compare({"always": [1], "never": [0]}, cv=2)
    truth = np.mean(always * (1 - np.exp(-2 / always)) - never * (1 - np.exp(-2 / never)))
    assert_near(comparison.difference("always", "never"), truth, 0.05)
    curves = comparison.survival(times=[1.0])
    assert np.allclose(
        curves.loc[["always", "never"], "estimate"], [np.exp(-1 / always).mean(), np.exp(-1 / never).mean()], atol=0.06
    )


def test_a_reviewed_covariate_treatment_or_membership():
    rng = np.random.default_rng(10)
    smoker = flip(rng, 0.4)
    data = DATA.assign(A=flip(rng, expit(0.7 * DATA.u - smoker + 0.4)), smoker=pd.Series(smoker).where(READ))
    data = observed(data, data.u + smoker + data.A * (0.4 + 0.5 * data.x) + 0.5 * rng.normal(size=len(data)))
    stage = ssdtr.Stage("Y ~ smoker + x * A", "A ~ smoker", confounders=CONFOUNDERS)
    assert_finds_the_effect(fitted(data, stage, reviewed=["smoker"]), 0.07)

    data = DATA.assign(A=DATA.A.where(READ), code=flip(rng, np.where(DATA.A, 0.92, 0.1)))
    for surrogates in ("W + code", None):
        fit = ssdtr.QLearning([STAGE], data, surrogates, reviewed=["A"]).fit(adjuster="linear")
        assert_finds_the_effect(fit, 0.06)
        assert np.corrcoef(fit.propensities()[1], expit(0.7 * DATA.u))[0, 1] > 0.9

    # Those who do not belong are treated by c3, and harmed.
    member = pd.Series(flip(rng, 0.7))
    data = DATA.assign(A=DATA.A.where(member == 1, flip(rng, expit(2 * DATA.c3))), confirmed=member.where(READ))
    data = observed(data, data.truth.where(member == 1, -1.0 * data.A)).assign(code=rng.normal(2 * member))
    model = ssdtr.QLearning([STAGE], data, "W + code", reviewed=["confirmed"], population="confirmed == 1")
    assert_finds_the_effect(fit := model.fit(adjuster="linear"), 0.06)
    assert np.abs(fit.propensities()[1] - expit(0.7 * DATA.u))[member == 1].mean() < 0.06


@pytest.mark.parametrize("cluster", [None, "ward"])
def test_a_bounded_sample_gives_the_same_in_any_order_from_files_and_on_dask(cluster, tmp_path, monkeypatch):
    import dask.dataframe

    monkeypatch.setattr(census, "MOST_PATIENTS", 1500)
    data = cohort(4000, 250, curved=True).assign(ward=np.arange(4000) % 97).sort_values("site")
    data["c2"] = data.c2.mask(data.index % 40 == 0)
    reviewed, others = data[data.Y.notna()], data[data.Y.isna()]
    for at in range(3):
        others.iloc[at * 1250 : (at + 1) * 1250].to_parquet(tmp_path / f"{at}.parquet")
    options = {"adjuster": "auto", "missing": "indicator", "cluster": cluster}
    whole = fitted(data.sample(frac=1, random_state=0), **options)
    assert_finds_the_effect(whole)
    for unlabeled in [dask.dataframe.from_pandas(others, npartitions=2, sort=False) if cluster else tmp_path]:
        streamed = fitted(reviewed, unlabeled=unlabeled, **options)
        assert np.allclose([streamed.params, streamed.bse], [whole.params, whole.bse], atol=1e-8)
        pd.testing.assert_frame_equal(streamed.treatment_balance().table, whole.treatment_balance().table)
        pd.testing.assert_frame_equal(streamed.propensities(), whole.propensities().loc[reviewed.index])


def test_a_huge_cohort_is_thinned_before_it_is_put_in_order(monkeypatch):
    monkeypatch.setattr(census, "MOST_PATIENTS", 1000)
    monkeypatch.setattr(census, "_MOST_ORDERED", 1000)
    assert_finds_the_effect(fitted(cohort(6000, 200).sort_values("A")))
