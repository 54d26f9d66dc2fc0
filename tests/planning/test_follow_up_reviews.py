"""Diagnostics, plans and selection on simulated cohorts with deaths, loss, censoring, closed arms and dWOLS."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import ssdtr
from ssdtr import Stage
from tests import cohorts

FIRST, SECOND = cohorts.stages(cohorts.TWO)


def redraw_second_outcome(data, dose, rng):
    data["Y2"] = rng.normal(0.5 * data["Y1"] + dose * (1 - 2 * data["V"]))
    data["W2"] = rng.normal(data["Y2"], 0.5)


def dwols(data, rng):
    return ssdtr.DWOLS, [FIRST, SECOND], data, ["Y1", "Y2"]


def lost(data, rng):
    data["stayed"] = 1 * (rng.random(len(data)) < expit(1.5 + 0.5 * data["Z"]))
    data.loc[data["stayed"] == 0, ["A2", "V", "Y2", "W2"]] = np.nan
    return ssdtr.QLearning, [FIRST, Stage(SECOND.q, SECOND.propensity, reached="stayed ~ Z")], data, ["Y1", "Y2"]


def registry_deaths(data, rng):
    data["Y1"] = 1.0 * (data["Y1"] > 0.3)
    data["A2"] = rng.binomial(1, expit(0.3 - 0.5 * data["V"]))
    redraw_second_outcome(data, data["A2"], rng)
    data.loc[data["Y1"] == 0, ["A2", "Y2"]] = np.nan
    return ssdtr.QLearning, [FIRST, Stage("Y2 ~ V * A2", "A2 ~ V", eligible="Y1 == 1", otherwise=0)], data, ["Y2"]


def responders(data, rng):
    data["Y1"] = 1.0 * (data["Y1"] > 1.5)
    data["A2"] = np.where(data["Y1"] == 1, 0, rng.integers(2, size=len(data)))
    redraw_second_outcome(data, data["A2"], rng)
    second = Stage("Y2 ~ V * A2", "A2 ~ 1", probability=0.5, eligible="Y1 == 0")
    return ssdtr.QLearning, [FIRST, second], data, ["Y1", "Y2"]


def censored(data, rng):
    death, leaving = np.exp(0.5 * data["Y1"]), rng.exponential(8, len(data))
    data["time"], data["event"] = np.minimum(death, leaving), 1.0 * (death <= leaving)
    return ssdtr.QLearning, [Stage("Surv(time, event) ~ Z + X * A1", "A1 ~ Z + X", horizon=3)], data, ["time", "event"]


def closed_arms(data, rng):
    data["A2"] = np.where(data["X"] == 1, rng.integers(1, 3, len(data)), rng.integers(3, size=len(data)))
    redraw_second_outcome(data, data["A2"], rng)
    data["A2"] = data["A2"].map({0: "a", 1: "b", 2: "c"})
    return ssdtr.QLearning, [FIRST, Stage("Y2 ~ Y1 + V * A2", "A2 ~ 1", available={"a": "X == 0"})], data, ["Y1", "Y2"]


KINDS = [dwols, lost, registry_deaths, responders, censored, closed_arms]


def study(kind, n, seed=0, partly=0, **options):
    """Return the data and the model with about `n` of 3,000 charts read, and `partly` more read for Y1 alone."""
    rng = np.random.default_rng([seed, 1])
    estimator, stages, data, outcomes = kind(cohorts.two_stages(3000, 0, seed), rng)
    data.loc[n:, outcomes[1:] if partly else outcomes] = np.nan
    data.loc[n + partly :, outcomes] = np.nan
    return data, estimator(stages, data, "W1" if kind is censored else {"Y1": "W1", "Y2": "W2"}, **options)


@pytest.mark.parametrize("method", ["augmented", "supervised"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_sound_study_shows_no_imbalance_and_no_lack_of_overlap(kind, method):
    found = study(kind, 600)[1].fit(method).diagnostics()
    assert [own for own in found.warnings if "uncertain" not in own] == []
    assert (found.imputation["with_surrogates"] > found.imputation["without_surrogates"]).all()
    assert found.balance["z"].abs().max() < 3 and found.overlap.notna().all().all()


@pytest.mark.parametrize(("kind", "partly"), [*((kind, 0) for kind in KINDS), (dwols, 300)])
def test_a_plan_gives_the_pilots_errors_and_comes_near_a_larger_review(kind, partly):
    pilot = study(kind, 400, partly=partly)[1].fit()
    plan, later = pilot.plan(), study(kind, 1600, partly=4 * partly)[1].fit()
    assert_allclose(plan.standard_errors(), [*pilot.bse, pilot.value().se])
    ratios = plan.standard_errors(later.n_labeled) / [*later.bse, later.value().se]
    assert ratios.between(0.75, 1.35).all() and ratios.mean() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("kind", KINDS)
def test_the_next_fit_takes_the_selection_and_is_about_as_precise_as_expected(kind):
    data, model = study(kind, 300)
    chosen = model.fit().select_charts(600)
    estimator, stages, whole, outcomes = kind(cohorts.two_stages(3000, 0), np.random.default_rng([0, 1]))
    assert chosen["review"].sum() == 600 and data.loc[chosen["review"], outcomes].isna().all().all()
    assert whole.loc[chosen["review"], outcomes].notna().any(axis=1).all()
    data.loc[chosen["review"], outcomes] = whole[outcomes]
    surrogates = "W1" if kind is censored else {"Y1": "W1", "Y2": "W2"}
    later = estimator(stages, data.join(chosen), surrogates, label_probability="probability").fit()
    ratios = chosen.precision["se"] / [*later.bse, later.value().se]
    assert ratios.between(0.7, 1.35).all() and chosen.precision["gain"].iloc[-1] > 1


def test_the_dead_have_no_chart_to_read():
    data, model = study(registry_deaths, 300)
    fit, living = model.fit(), data["Y1"] == 1
    assert (fit.select_charts(100)["probability"][~living] == 1).all()
    assert fit.diagnostics().balance.loc["Z", "cohort"] == pytest.approx(data["Z"][living].mean())
    narrowest = fit.plan().standard_errors(living.sum())["value", ""]
    assert fit.plan().reviews_needed("value", 3.92 * narrowest) <= living.sum()
    with pytest.raises(ssdtr.InputError, match="No review of"):
        fit.plan().reviews_needed("value", 3.9 * narrowest)


def test_the_lost_are_no_followers_and_the_others_stand_for_them():
    data, model = study(lost, 600)
    fit = model.fit()
    read = data[:600].dropna(subset="Y2")
    follows = [fit.recommend(read, stage)["treatment"] == read[f"A{stage}"] for stage in (1, 2)]
    assert fit.diagnostics().overlap.loc[2, "followers"] == np.all(follows, axis=0).sum()


def test_partial_reviews_are_diagnosed_and_are_refused_by_the_selection():
    fit = study(dwols, 300, partly=300, cluster="site")[1].fit()
    assert list(fit.diagnostics().imputation.index) == ["Y1", "Y2"] and fit.plan().charts_saved > 0
    with pytest.raises(ssdtr.DataError, match="partial reviews"):
        fit.select_charts(100)


def test_the_cross_check_refuses_what_the_papers_code_cannot_fit():
    for kind in (dwols, lost, closed_arms):
        with pytest.raises(ssdtr.InputError, match="SSOPRL cannot fit"):
            ssdtr.r.crosscheck(study(kind, 300)[1])
    data = pd.concat([cohorts.two_stages(200, 400), cohorts.two_stages(50, 0).assign(Y2=np.nan)], ignore_index=True)
    with pytest.raises(ssdtr.InputError, match="SSOPRL cannot fit"):
        ssdtr.r.crosscheck(ssdtr.QLearning([FIRST, SECOND], data, "W1 + W2"))
