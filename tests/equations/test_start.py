"""Decisions at the patient's own time, treatments after an event that does not kill, and missed decisions."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from statsmodels.duration.hazard_regression import PHReg

import ssdtr
from benchmarks.event_cohorts import RELAPSING, SECOND_LINE, SOUND, second_line
from ssdtr import Stage
from tests.equations.naive_censoring import redistribute
from tests.oracle.cases import Case, draw_case
from tests.oracle.oracle import Oracle
from tests.oracle.rows import Review, Reviewed, weighted_rows
from tests.oracle.steps import Decision, Loss

pytestmark = pytest.mark.filterwarnings("ignore::ssdtr.EstimationWarning", "ignore:.*few patients reach")
LINE = SECOND_LINE.restated(horizon=20)


def cohort(size=600, n_labeled=None, seed=0, study=LINE, **switches):
    return study.cohort(np.random.default_rng(seed), n_labeled or size, size, **switches)


def params(data, **changes):
    return LINE.restated(**changes).model(data).fit("supervised").params


@pytest.mark.parametrize(
    ("dwols", "method", "switches"),
    [
        (False, "augmented", {"by_arm": True}),
        (True, "augmented", {"kills": False}),
        (False, "augmented", {"refusing": True}),
        (True, "supervised", {}),
    ],
)
def test_start_against_the_oracle(dwols, method, switches):
    data = cohort(900, 450, 1, **switches)
    data["site"], data["W"] = data.index % 50, expit((data["y"] - data["start"].fillna(20)) / 4)
    refusing, marked = "refusing" in switches, "kills" in switches
    study = LINE.restated(reached="consent ~ A1" if refusing else None)
    case = Case(
        data, study.stages, [], [Reviewed("time", "W", 1)], options={"cluster": "site"}, dwols=dwols, method=method
    )

    frame = data.assign(due=data["start"] < 20, lasts=(data["time"] > data["start"]).where(data["time"].notna()) * 1.0)
    frame["lost"] = frame["due"] & ~frame["consent"]
    reviewed = [Reviewed("lasts", "W", 1, branches=True)] * marked + [Reviewed("time", "W", 1, exists="not lost")]
    review = Review(frame, reviewed)
    weight = np.where(frame["lost"], 1, review.labeled / review.chance)
    came, start = frame["due"] & (frame["lasts"] != 0), frame["start"]
    y, censored = data["time"].clip(upper=20), (data["event"] == 0) & (data["time"] < 20)
    faced, path = came & ~frame["lost"], (2 * data["A1"] + data["A2"]).where(came)
    second = redistribute(y, data["time"], censored, path, weight * faced, start)[0]
    if refusing:
        known = faced & (weight > 0)
        second[frame["lost"]] = np.average(second[known], weights=weight[known])
    until = start.where(came, data["time"])
    first = redistribute(np.where(came, second, y), until, censored & ~came, data["A1"], weight)[0]
    # The wait of all who are due, as if each had got there.
    twice = (
        pd.concat([a, b], ignore_index=True)
        for a, b in [(until, start), (censored & ~came, came & False), [data["A1"]] * 2]
    )
    _, followed, owed = redistribute(np.append(np.where(came, second, y), 0 * y), *twice, np.append(weight, 0 * weight))
    frame["time"], frame["G"], frame["owed"] = np.where(came, second, first), followed[900:], owed[900:]
    frame["time"] = frame["time"].where(~frame["lost"])

    there = "due and lasts == 1" if marked else "due"
    steps = [
        Decision("x * A1", "A1", [0, 1], "x", f"-owed * ({there})"),
        Loss("G > 0", "1", at_risk=there, known="G", alive="1 / G"),
        *[Loss("consent", "x * A1", "A1", at_risk=there)] * refusing,
        Decision("start + z * A2", "A2", [0, 1], "z", "time", f"{there} and consent"),
    ]
    oracle = Oracle(steps, weighted_rows(review, method), dwols, cluster="site")
    oracle.check(case.fit(), [[1, 0], [None, 1]])


@pytest.mark.parametrize("missing", [False, True])
def test_treatment_after_the_event_and_a_missed_decision_against_the_oracle(missing, monkeypatch):
    case = draw_case(2, outcomes="mean_time", dwols=missing)
    data, rng = case.data, np.random.default_rng(0)
    data["W1"], data["lasts"] = expit(4 * data["W1"] - 2), (data["T1"] == 1).where(data["T1"].notna()) * 1.0
    case.reviewed.insert(0, Reviewed("lasts", "W1", 1, branches=True))
    if missing:
        data["came"] = data["A2"].notna() & (rng.random(len(data)) < expit(1.5 + data["X"]))
        data[["A2", "T2", "E2"]] = data[["A2", "T2", "E2"]].where(data["came"])
        case.stages[1] = replace(case.stages[1], reached="came ~ X")
        case.steps.insert(2, Loss("came", "Z + X * A1", "X", at_risk="lasts == 1"))
    else:
        data["A2"] = data["A2"].fillna(pd.Series(rng.integers(2, size=len(data))))
    case.steps[1].stayed, case.steps[-1].faces = "lasts == 1", "lasts == 1 and A2.notna()"
    case.reviewed[-1].exists = "lasts != 0 and A2.notna()"
    fit = replace(case, reviewed=case.reviewed[1:]).fit()

    def at_points(review, method):
        # The second time exists at an imputed point, whatever the review found.
        review.reviewed = [*review.reviewed[:-1], replace(review.reviewed[-1], exists="A2.notna()")]
        return weighted_rows(review, method)

    monkeypatch.setattr("tests.oracle.cases.weighted_rows", at_points)
    case.oracle().check(fit, case.regimes)


@pytest.mark.parametrize("name", ["start, censoring by both arms", "start, censoring by severity, dWOLS"])
def test_values_and_curves_find_those_of_a_cohort_without_censoring(name):
    study = SOUND[name].restated(horizon=20)
    comparison = study.model(cohort(12_000, study=study)).fit().compare([[1, 1]], cv=None)
    death = second_line(np.random.default_rng(1), 400_000, [1, 1], ideal=True)["time"]
    value, curve = comparison.table.loc["1 then 1"], comparison.survival("1 then 1", [5, 15])
    assert abs(value["estimate"] - death.clip(upper=20).mean()) < 3 * value["se"] < 0.4
    assert (abs(curve["estimate"] - [(death > 5).mean(), (death > 15).mean()]) < 3 * curve["se"]).all()


def test_three_decisions_of_which_the_second_may_be_skipped_with_competing_risks():
    rng, size = np.random.default_rng(0), 20_000
    starts = np.where(rng.random(size) < 0.5, np.inf, rng.exponential(4, size)), rng.exponential(6, size)
    data = pd.DataFrame(rng.integers(2, size=(size, 3)), columns=["A1", "A2", "A3"])
    relapse, death = rng.exponential(10, (2, size))
    # Censoring comes fast after the third decision, and only in its arm 1.
    early = rng.exponential(15, size)
    leaving = np.where(early < starts[1], early, starts[1] + rng.exponential(np.where(data["A3"], 5, 50)))
    data["time"] = np.minimum.reduce([relapse, death, leaving])
    data["cause"] = (data["time"] == relapse) + 2 * (data["time"] == death)
    data["s2"] = np.where(starts[0] < np.minimum(data["time"], starts[1]), starts[0], np.nan)
    data["s3"] = np.where(starts[1] < data["time"], starts[1], np.nan)
    data["A2"], data["A3"] = data["A2"].where(data["s2"].notna()), data["A3"].where(data["s3"].notna())
    last = Stage("Surv(time, cause) ~ A3", "A3 ~ 1", start="s3", horizon=8, cause=1)
    stages = [Stage("~ A1", "A1 ~ 1"), Stage("~ A2", "A2 ~ 1", start="s2"), last]
    value = ssdtr.QLearning(stages, data, higher_is_better=False).fit().value([0, 1, 1])
    assert abs(value.estimate - (1 - np.exp(-1.6)) / 2) < 3 * value.se < 0.03


def test_the_cox_model_with_delayed_entry_is_that_of_statsmodels():
    data = cohort(by_x=True)
    model = LINE.restated(censoring="~ x").model(data)._cohort.censored[1].parts[1].model
    late = data[data["start"] < 20]
    censored = (late["event"] == 0) & (late["time"] < 20)
    theirs = PHReg(
        late["time"], late[["x"]], censored * 1, entry=late["start"], strata=2 * late["A1"] + late["A2"]
    ).fit()
    assert model.fitted.slopes[-1] == pytest.approx(theirs.params.item(), rel=1e-6)


@pytest.mark.filterwarnings("error::ssdtr.SsdtrWarning")
def test_every_layout_of_start_gives_one_fit():
    data, day = cohort(), pd.Timedelta(days=1)
    expected, origin = params(data), pd.Timestamp("2020-01-01") + data.index * day
    skipped, q = data["start"].isna(), "Surv(time, event) ~ start + z * A2"
    layouts = [
        (data.assign(A2=data["A2"].fillna(0)), {}),
        (data.assign(when=data["start"].fillna(0)), {"start": "when", "eligible": "progressed == 1"}),
        (data.assign(when=data["start"].fillna(data["time"])), {"start": "when"}),
        (data.assign(progressed=data["progressed"].mask(skipped)), {"eligible": "progressed == 1"}),
        (data.assign(first=origin, second=origin + data["start"] * day), {"start": "second - first"}),
        (data.assign(lived=data["time"] * day), {"q": q.replace("time", "lived"), "horizon": "20 days"}),
    ]
    for layout, changes in layouts:
        assert_allclose(params(layout, **changes), expected, rtol=1e-6)


def test_one_start_for_all_is_the_same_as_a_column():
    data = cohort().assign(
        start=7.0, z=lambda frame: frame["x"], A2=lambda frame: (frame.index.to_series() % 2).where(frame["time"] > 7)
    )
    q = "Surv(time, event) ~ A2"
    assert_allclose(params(data, q=q, start=7), params(data, q=q))
    with pytest.warns(ssdtr.DataWarning, match="start is a duration"):
        assert_allclose(params(data, q=q, start="1 week"), params(data, q=q))


def test_an_event_on_the_day_of_treatment_came_after_it_unless_others_are_treated_later():
    data = cohort()
    first, second = data.index[(data["start"] < 15) & (data["event"] == 1)][:2]
    faced = (data["start"] < 20).sum()
    data.loc[first, "time"] = data.loc[first, "start"]
    assert LINE.model(data)._cohort.labeled.facing(1).sum() == faced
    data.loc[second, "time"] = data.loc[second, "start"] / 2
    assert LINE.model(data)._cohort.labeled.facing(1).sum() == faced - 2
    assert "of 2 labelled patients came before this decision" in " ".join(LINE.model(data)._cohort.notes)


@pytest.mark.parametrize("name", ["start, an event that does not kill", "a missed decision", "start, with refusals"])
def test_streamed_patients_give_the_same_fit(name, tmp_path):
    study, data = SOUND[name], cohort(1500, 400, study=SOUND[name])
    data[400:].to_parquet(tmp_path / "rest.parquet")
    whole, streamed = study.model(data).fit(), study.model(data[:400], unlabeled=tmp_path / "rest.parquet").fit()
    # The lost in memory stand for the others in the model of censoring.
    assert_allclose(streamed.params / whole.bse, whole.params / whole.bse, atol=0.1 if "refusals" in name else 1e-6)
    if "refusals" in name:
        with pytest.raises(ssdtr.DataError, match="Put some of them in data"):
            study.model(data[:400].query("consent"), unlabeled=tmp_path / "rest.parquet")


@pytest.mark.parametrize(
    ("study", "column"),
    [(RELAPSING.drawn(censoring=0.2), "A1"), *((LINE.drawn(by_arm=True), arm) for arm in ("A1", "A2"))],
)
def test_a_treatment_may_take_a_review_too(study, column):
    data = cohort(4000, 1500, study=study)
    expected = study.model(data).fit().value([1, 1])
    data["proxy"] = data[column].fillna(0) + np.random.default_rng(0).normal(0, 0.3, 4000)
    data.loc[1500:, column] = np.nan
    value = replace(study, imputation=f"{study.imputation} + proxy").model(data, reviewed=[column]).fit().value([1, 1])
    assert abs(value.estimate - expected.estimate) < 2 * value.se < 4 * expected.se


def test_those_who_miss_a_decision_may_keep_their_outcomes():
    data = cohort(4000, 1500, study=RELAPSING, missing=True)
    # The relapsed did not attend either, so only a review tells them from those who missed the visit.
    value = RELAPSING.restated(eligible="attended").model(data).fit().value("observed")
    assert abs(value.estimate - data["y"].mean()) < 3 * value.se < 0.1


def test_confounders_leave_the_wait_as_it_is():
    data = cohort(2000, by_arm=True)
    stages = [replace(stage, confounders="x + noise") for stage in LINE.stages]
    adjusted = replace(LINE, stages=stages).model(data.assign(noise=data.index % 7)).fit().value([1, 1])
    assert abs(adjusted.estimate - LINE.model(data).fit().value([1, 1]).estimate) < adjusted.se / 3


def test_a_saved_fit_recommends_and_names_its_start(tmp_path):
    fit = LINE.model(cohort()).fit(rule="shrunk")
    fit.save(tmp_path / "fit.json")
    loaded, patients = ssdtr.load(tmp_path / "fit.json"), pd.DataFrame({"z": [-2.0, 2.0], "start": 5.0})
    pd.testing.assert_frame_equal(loaded.recommend(patients, stage=2), fit.recommend(patients, stage=2))
    assert "counted from the first decision" in " ".join(str(loaded.summary()).split())


@pytest.mark.parametrize(
    ("columns", "changes", "message"),
    [
        ({"start": lambda d: d["start"].mask(d.index < 30)}, {}, "is blank in .* who seem to face the decision"),
        ({"start": lambda d: d["start"].fillna(0)}, {}, "'A2' is blank in .* followed past start=.*eligible="),
        ({"start": lambda d: d["start"] - 1}, {}, "comes before an earlier decision"),
        ({"start": pd.Timestamp("2020-01-01")}, {"q": "Surv(time, event) ~ A2"}, "holds dates"),
        (
            {"time": lambda d: d["time"].where(d["start"] < 20), "event": lambda d: d["event"].where(d["start"] < 20)},
            {},
            "for all who were reviewed",
        ),
        ({"time": lambda d: d["time"] / 2}, {"reached": "consent ~ 1"}, "reached= cannot stand beside start="),
        ({}, {"completed": "consent ~ 1"}, "Drop otherwise= and completed="),
        ({}, {"start": "time - 1"}, "not known when 'A2' is chosen"),
        ({}, {"q": "time ~ A2", "horizon": None}, "stands in the last stage alone"),
    ],
)
def test_bad_starts_are_refused(columns, changes, message):
    with pytest.raises(ssdtr.InputError, match=message):
        params(cohort().assign(**columns), **changes)


def test_models_that_cannot_be_on_one_clock_are_refused():
    data, (first, second) = cohort(), LINE.stages
    for stages, options, message in [
        ([replace(first, start=0), second], {}, "There is no delayed entry"),
        ([replace(first, q="Surv(time, event) ~ A1", horizon=20), second], {}, "put it in the last, with start="),
        ([replace(first, censoring="~ x"), replace(second, start=None)], {}, "censoring= is for a censored time"),
        ([first, second], {"reviewed": ["start"]}, "must be known without a review"),
    ]:
        with pytest.raises(ssdtr.InputError, match=message):
            ssdtr.QLearning(stages, data, **options)


def test_where_the_review_tells_who_went_on_it_must_be_whole():
    data = cohort(900, 400, study=RELAPSING)
    data.loc[:50, ["time2", "event2"]] = np.nan
    with pytest.raises(ssdtr.DataError, match="each review must be whole"):
        RELAPSING.model(data)
