"""Choosing the next charts, on simulated cohorts."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import ssdtr
from ssdtr.planning.allocation import UNIFORM_SHARE, allocate, draw
from tests import cohorts

STAGES = cohorts.stages(cohorts.TWO)
ONE_STAGE = [ssdtr.Stage("y ~ a", "a ~ 1")]


def pilot(data=None, **options):
    return ssdtr.QLearning(STAGES, cohorts.two_stages(150, 850) if data is None else data, "W1 + W2", **options).fit()


def trial(size=4000, n_labeled=400, treated=0.5, noise=lambda w: 1):
    rng = np.random.default_rng(0)
    a, w = 1 * (rng.random(size) < treated), rng.uniform(1, 9, size)
    y = 2 * a + w + noise(w) * rng.normal(size=size)
    data = pd.DataFrame({"a": a, "w": w, "y": np.where(np.arange(size) < n_labeled, y, np.nan)})
    return data, ssdtr.QLearning(ONE_STAGE, data, "w").fit()


def test_the_frame_names_n_unread_charts_on_the_datas_index():
    data = cohorts.two_stages(150, 850).set_axis([f"p{at % 990}" for at in range(1000)])
    data.iloc[:3, data.columns.get_loc("Z")] = np.nan
    fit = pilot(data, missing="drop")
    chosen = fit.select_charts(100)
    assert chosen.index.equals(data.index) and list(chosen.columns) == ["review", "probability"]
    assert chosen["review"].sum() == 100 and data["Y1"][chosen["review"]].isna().all()
    assert chosen["probability"][:3].isna().all() and not chosen["review"][:3].any()
    earlier = fit.n_labeled / 997
    chances = ((chosen["probability"] - earlier) / (1 - earlier))[data["Y1"].isna()]
    assert chances.sum() == pytest.approx(100) and chances.min() >= 0.999 * UNIFORM_SHARE * 100 / fit.n_unlabeled
    assert_frame_equal(chosen, fit.select_charts(100))
    assert (chosen["review"] != fit.select_charts(100, seed=1)["review"]).any()


def test_each_patient_is_drawn_with_the_stated_chance():
    rng = np.random.default_rng(0)
    chances = allocate(rng.lognormal(0, 1.5, 40), rng.uniform(0.01, 0.5, 40), np.ones(40, dtype=bool), 12)
    draws = np.array([draw(chances, 12, rng) for _ in range(4000)])
    assert all(len(set(own)) == 12 for own in draws)
    assert_allclose(np.bincount(draws.ravel()) / 4000, chances, atol=0.03)


def test_an_effect_gets_neymans_allocation_between_the_arms():
    data, fit = trial(treated=0.25)
    chosen, earlier = fit.select_charts(1000, (1, "a")), 0.1
    uniform = UNIFORM_SHARE * (1 - earlier) * 1000 / 3600
    optimal = earlier + (chosen["probability"] - earlier - uniform) / (1 - UNIFORM_SHARE)
    assert optimal[data.a == 1].mean() / optimal[data.a == 0].mean() == pytest.approx(3, rel=0.1)
    assert_frame_equal(fit.select_charts(1000, "effects"), chosen)
    variance = (
        (1 + 64 / 12 * chosen["probability"]) / chosen["probability"] / data.groupby("a").a.transform("size") ** 2
    )
    assert chosen.precision.loc[(1, "a"), "se"] == pytest.approx(np.sqrt(variance.sum()), rel=0.05)


def test_the_value_asks_for_the_patients_who_follow_the_rule_at_a_cost_to_the_rest():
    data, fit = trial()
    chosen = fit.select_charts(400)
    assert data["a"][chosen["review"]].mean() > 0.8
    gain = chosen.precision["gain"]
    assert gain["value", ""] > 1.05 and gain[1, "Intercept"] < 0.9
    assert f"{gain['value', '']:.2f} times as precise" in chosen.summary().notes[0]
    assert "label_probability=" in repr(pickle.loads(pickle.dumps(chosen))) and "gain" in chosen._repr_html_()
    assert type(chosen.head()) is pd.DataFrame


def test_outcomes_that_are_harder_to_guess_are_reviewed_more():
    data, fit = trial(noise=lambda w: w / 3)
    probability = fit.select_charts(1000, "effects")["probability"]
    assert probability[data.w > 7].mean() > 2 * probability[data.w < 3].mean()


def test_a_reviewed_patients_probability_does_not_read_their_own_outcome():
    data, fit = trial()
    errors = (data["y"] - 2 * data["a"] - data["w"]).abs()
    assert abs(fit.select_charts(400, "effects")["probability"].corr(errors)) < 0.15


def test_waves_go_on_until_every_chart_is_read():
    whole = cohorts.two_stages(1000, 0).assign(p=0.15)
    read = pd.Series(np.arange(1000) < 150)
    for n in (100, 300, 450):
        data = whole.assign(Y1=whole["Y1"].where(read), Y2=whole["Y2"].where(read))
        chosen = pilot(data, label_probability="p", cluster="site").select_charts(n)
        assert (chosen["probability"] > whole["p"]).all() and not (chosen["review"] & read).any()
        read, whole["p"] = read | chosen["review"], chosen["probability"]
        assert (1 / whole["p"][read]).sum() == pytest.approx(1000, rel=0.12)
    assert read.all() and (whole["p"] == 1).all()
    with pytest.raises(ssdtr.InputError, match="the 0 charts that are still unread"):
        pilot(whole).select_charts(1)


def test_units_and_a_second_table_change_nothing():
    data = cohorts.two_stages(150, 850)
    data = data.sort_values("Y1", key=pd.isna, kind="stable", ignore_index=True)
    chosen = pilot(data).select_charts(100, "effects")
    assert_frame_equal(pilot(data[:600], unlabeled=data[600:]).select_charts(100, "effects"), chosen)
    rescaled = pilot(data.assign(Y1=1e4 * data["Y1"], Y2=1e4 * data["Y2"])).select_charts(100, "effects")
    assert_allclose(rescaled["probability"], chosen["probability"], rtol=1e-4)


def test_three_stages_with_eligibility_and_an_estimated_design():
    stages, data = cohorts.stages(cohorts.THREE), cohorts.three_stages(300, 1200)
    chosen = ssdtr.QLearning(stages, data, "W2 + W3", label_probability="~ X").fit().select_charts(200)
    assert chosen["probability"].between(0, 1).all() and chosen.precision.loc[("value", ""), "gain"] > 1
    assert "were estimated" in chosen.summary().notes[-1]


def test_what_cannot_be_selected_is_refused(tmp_path):
    data = cohorts.two_stages(150, 850)
    unread = data[data["Y1"].isna()].drop(columns=["Y1", "Y2"])
    unread.to_parquet(tmp_path / "more.parquet")
    refused = {
        "streamed": pilot(data, unlabeled=tmp_path / "more.parquet"),
        "both have the rows": pilot(data, unlabeled=unread),
        "'p' is blank": pilot(data.assign(p=np.where(data["Y1"].isna(), np.nan, 0.15)), label_probability="p"),
        "default method": ssdtr.QLearning(STAGES, data, "W1 + W2").fit("supervised"),
    }
    for message, fit in refused.items():
        with pytest.raises(ssdtr.InputError, match=message):
            fit.select_charts(10)
    with pytest.raises(ssdtr.InputError, match=r'"effects" or .*Did you mean'):
        pilot().select_charts(10, (2, "a2"))
    pilot().save(tmp_path / "fit.json")
    with pytest.raises(ssdtr.NeedsDataError, match="select_charts"):
        ssdtr.load(tmp_path / "fit.json").select_charts(10)
