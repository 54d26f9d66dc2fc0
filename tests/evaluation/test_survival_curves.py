"""The regimes' survival curves, against Kaplan-Meier, the truth, and the comparison's own values."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.survfunc import SurvfuncRight

import ssdtr
from benchmarks.event_cohorts import SECOND_LINE
from ssdtr.evaluation.survival_curves import curve_plot

pytestmark = pytest.mark.filterwarnings("ignore::ssdtr.EstimationWarning")


def trial(size, n_labeled=None, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=size), "arm": rng.choice(["new", "old"], size)})
    death = 0.3 + rng.exponential(2 * np.exp(0.7 * data.x * (data.arm == "new")))
    censored = rng.exponential(6, size)
    data["time"], data["event"] = np.minimum(death, censored), (death <= censored) * 1.0
    data["last_seen"], data["code"] = data.time.clip(upper=4) + 0.2 * rng.normal(size=size), data.event
    return data.assign(time=data.time[:n_labeled], event=data.event[:n_labeled])


def fitted(data, q="x * arm", measure="survival", **options):
    stage = ssdtr.Stage(f"Surv(time, event) ~ {q}", "arm ~ 1", probability=0.5, horizon=3, measure=measure)
    return ssdtr.QLearning([stage], data, "last_seen * code", **options).fit(imputer="spline")


def test_a_trial_with_every_chart_read_gives_kaplan_meier():
    data = trial(600)
    curves = fitted(data, "arm", "mean_time").compare(cv=None).survival(["new", "old"])
    for arm, own in data.groupby("arm"):
        theirs, ours = SurvfuncRight(own.time, own.event), curves.loc[arm]
        at = np.searchsorted(theirs.surv_times, ours.index, side="right")
        np.testing.assert_allclose(ours.estimate, np.append(1, theirs.surv_prob)[at], atol=1e-9)
        np.testing.assert_allclose(ours.se, np.append(0, theirs.surv_prob_se)[at], rtol=0.03, atol=1e-9)


def test_at_the_horizon_the_curves_are_the_cross_validated_values(tmp_path):
    data = trial(900, 250)
    data[250:].to_parquet(tmp_path / "rest.parquet")
    for fit in (fitted(data), fitted(data[:250], unlabeled=tmp_path / "rest.parquet")):
        comparison = fit.compare({"tree": fit.tree(1), "new": "new"}, cv=2)
        curves = comparison.survival(times=[0.1, 3])
        np.testing.assert_allclose(curves.xs(3.0, level="time"), comparison.table[curves.columns])
        np.testing.assert_allclose(curves.xs(0.1, level="time").estimate, 1, atol=1e-5)


def test_the_rule_is_not_learned_again_for_each_time():
    data = trial(800, 300)
    fit = fitted(data, measure="mean_time")
    same = {"by hand": lambda patients: fit.recommend(patients).treatment}
    curves = fit.compare(same, cv=None).survival(["learned", "by hand"], [1, 2])
    np.testing.assert_allclose(curves.loc["learned"], curves.loc["by hand"])


@pytest.mark.parametrize("measure", ["mean_time", "survival"])
def test_over_two_stages_the_clock_runs_on(measure):
    rng, size = np.random.default_rng(1), 6000
    data = pd.DataFrame({"a1": rng.integers(2, size=size), "a2": rng.integers(2, size=size) * 1.0})
    for stage, horizon in ((1, 2), (2, 3)):
        death, censored = rng.exponential(3 + 3 * data[f"a{stage}"]), rng.exponential(10, size)
        data[f"t{stage}"] = np.minimum(np.minimum(death, censored), horizon)
        data[f"d{stage}"] = (death == data[f"t{stage}"]) * 1.0
        data[f"w{stage}"] = data[f"t{stage}"] - data[f"d{stage}"] + 0.3 * rng.normal(size=size)
    data.loc[data.t1 < 2, ["a2", "t2", "d2", "w2"]] = np.nan
    data.loc[1500:, ["t1", "d1", "t2", "d2"]] = np.nan
    stages = [
        ssdtr.Stage("Surv(t1, d1) ~ a1", "a1 ~ 1", horizon=2, measure=measure),
        ssdtr.Stage("Surv(t2, d2) ~ a1 + a2", "a2 ~ 1", horizon=3, measure=measure),
    ]
    comparison = ssdtr.QLearning(stages, data, "w1 + w2").fit(imputer="spline").compare(cv=None)
    times = np.array([1, 2, 3.5, 5])
    curves = comparison.survival(["0 then 1", "1 then 0"], times)
    for name, (first, second) in (("0 then 1", (3, 6)), ("1 then 0", (6, 3))):
        truth = np.exp(-np.minimum(times, 2) / first - np.maximum(times - 2, 0) / second)
        assert (abs(curves.loc[name].estimate - truth) < 3 * curves.loc[name].se).all() and curves.se.max() < 0.03
    assert comparison.survival(times=[5]).index.unique("regime").tolist() == ["learned", "1 then 1", "observed"]


def test_the_plot_and_the_report_show_the_curves(tmp_path):
    fit = fitted(trial(300), measure="mean_time")
    comparison = fit.compare(cv=None)
    ax = comparison.plot_survival("new", [1, 2])
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [1, *comparison.survival("new", [1, 2]).estimate])
    assert ax.get_legend_handles_labels()[1] == ["new for all"] and len(ax.collections) == 1
    ssdtr.write_report(fit, tmp_path / "r.html", comparison=comparison)
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "Survival under each regime" in page
    assert "by the Kaplan-Meier estimator" in page


def test_differences_between_arms_have_the_errors_of_two_kaplan_meier_curves():
    curves = fitted(trial(600), "arm").compare(cv=None).survival(["new"], [1, 2.5], reference="old")
    new, old = curves.loc["new"], curves.loc["old"]
    np.testing.assert_allclose(new.difference, new.estimate - old.estimate)
    np.testing.assert_allclose(new.difference_se, np.hypot(new.se, old.se), rtol=1e-6)
    assert (old.difference == 0).all()


def test_no_curve_or_band_runs_the_wrong_way(monkeypatch):
    study, times = SECOND_LINE.restated(horizon=20), [0.01, *np.arange(15, 17, 0.25)]
    comparison = study.model(study.cohort(np.random.default_rng(0), 200, 600)).fit().compare({"new": [1, 0]}, cv=None)
    curve = comparison.survival("new", times)[["estimate", "lower", "upper"]]
    assert (curve.diff().dropna() <= 0).all(axis=None) and curve.stack().between(0, 1).all()
    monkeypatch.setattr("ssdtr.evaluation.survival_curves._one_way", lambda curve, rising: curve)
    raw = comparison.survival("new", times)
    assert raw.estimate.diff().max() > 0 and (abs(raw.estimate - curve.estimate) <= raw.se + 1e-3).all()


def test_the_numbers_at_risk_count_those_who_follow_the_regime_so_far():
    study = SECOND_LINE.restated(horizon=20)
    data = study.cohort(np.random.default_rng(0), 400, 800)
    fit, times = study.model(data).fit(), [0, 10, 20]
    comparison = fit.compare([[1, 0]], cv=None)
    curves = comparison.survival(["1 then 0", "observed"], times[1:])
    everyone = [(data.time >= t).sum() for t in times]
    following = [((data.time >= t) & (data.A1 == 1) & ~((data.start < t) & (data.A2 == 1))).sum() for t in times]
    assert [list(counts.values()) for counts in curves.attrs["at_risk"].values()] == [following, everyone]
    texts = [text.get_text() for text in comparison.plot_survival(["1 then 0"], times[1:]).texts]
    assert texts[:3] == list(map(str, following))
    hidden = curve_plot(fit._record, curves, 0.05, min_count=int(following[-1]) + 1).at_risk.iloc[0]
    assert hidden.iloc[-1] == f"<{following[-1] + 1}" and int(hidden.iloc[0]) % 5 == 0


def test_times_may_be_durations_and_may_round_to_the_horizon():
    data = trial(300).assign(time=lambda frame: frame.time * pd.Timedelta(days=1))
    comparison = fitted(data, "arm").compare(cv=None)
    curve = comparison.survival("new", ["24 hours", pd.Timedelta(days=2), 3 + 1e-7])
    pd.testing.assert_frame_equal(curve, comparison.survival("new", np.arange(1, 4)))
    assert comparison.plot_survival("new", "2 days").get_xlabel() == "Days since the choice of arm"


def test_survival_past_the_horizon_is_a_probability():
    with pytest.warns(ssdtr.EstimationWarning, match=r"outside \[0, 1\]"):
        fitted(trial(400)).predict({"x": 20})


def test_refusals():
    data = trial(300)
    comparison = fitted(data).compare(cv=None)
    for times in ([4], [0], ["soon"], []):
        with pytest.raises(ssdtr.InputError, match="at most the horizon 3"):
            comparison.survival(times=times)
    with pytest.raises(ssdtr.InputError, match="Did you mean 'new'"):
        comparison.survival(["nwe"])
    with pytest.raises(ssdtr.InputError, match="need a censored time"):
        ssdtr.QLearning([ssdtr.Stage("time ~ arm", "arm ~ 1")], data).fit().compare(cv=None).survival()
    stage = ssdtr.Stage("Surv(time, event) ~ arm", "arm ~ 1", horizon=3, eligible="x < 1", otherwise=3)
    skipping = data.assign(time=data.time.where(data.x < 1), event=data.event.where(data.x < 1))
    with pytest.raises(ssdtr.InputError, match="not known when"):
        ssdtr.QLearning([stage], skipping).fit().compare(cv=None).survival()
