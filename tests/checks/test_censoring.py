"""Each fault of follow-up warns, and writing what the warning says gives the right value in silence."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pytest

import ssdtr
from benchmarks.event_cohorts import FAULTY, LEAVING, RELAPSING, SECOND_LINE, SEVERITY, SOUND

pytestmark = pytest.mark.filterwarnings("error::ssdtr.DataWarning", "ignore::ssdtr.EstimationWarning")
LINE = SECOND_LINE.restated(horizon=20)


def cohort(study, n_labeled=3000, size=6000, **switches):
    return study.cohort(np.random.default_rng(0), n_labeled, size, **switches)


def warning_of(study, data, phrase=None):
    with warnings.catch_warnings(record=True, action="always") as caught:
        study.model(data)
    (message,) = (str(one.message) for one in caught if (phrase or study.warning) in str(one.message))
    return message


def error_of(study, data, arms):
    """Return how many standard errors a regime's value is from the truth."""
    value, truth = study.model(data).fit().value(arms), study.draw(np.random.default_rng(1), 200_000, arms, ideal=True)
    return abs(value.estimate - truth["y"].mean()) / value.se


@pytest.mark.parametrize(
    ("name", "argument", "arms"),
    [("censoring by severity", "censoring", [1]), ("only the eligible lost", "reached", [1, 1])],
)
def test_the_formula_that_a_warning_offers_mends_the_value(name, argument, arms):
    study, data = FAULTY[name], cohort(FAULTY[name])
    (formula,) = re.findall(f'{argument}="(.*?)"', warning_of(study, data))
    assert error_of(study.restated(**{argument: formula}), data, arms) < 3
    with warnings.catch_warnings(action="ignore"):
        assert error_of(study, data, arms) > 4


def test_a_category_is_added_to_the_terms_that_censoring_has():
    data = cohort(SEVERITY).assign(
        x=lambda frame: np.array(["low", "mid", "high"])[np.digitize(frame["x"], [-0.5, 0.5])]
    )
    assert 'Write censoring="~ z + x"' in warning_of(SEVERITY.restated(censoring="~ z"), data, "depends on")


def test_censoring_by_a_column_that_the_outcome_ignores_is_no_fault():
    data = cohort(SEVERITY, on_censoring=0)
    early = np.random.default_rng(1).exponential(20 * np.exp(-0.5 * data["z"]))
    data["time"], data["event"] = np.minimum(data["time"], early), data["event"].mask(early < data["time"], 0)
    assert error_of(SEVERITY, data, [0]) < 3


def test_censoring_while_patients_wait_is_checked_too():
    study = LINE.drawn(by_x=True)
    assert warning_of(study, cohort(study), "Stage 1: censoring depends on 'x'").endswith('censoring="~ x".')


def test_a_surrogate_in_censoring():
    study = FAULTY["progression in censoring="]
    assert "count it as an event in Surv too" in warning_of(study, cohort(study))
    assert error_of(SOUND["progression, mended"], cohort(study), [1]) < 3


def test_a_later_stages_column_in_censoring():
    first, second = RELAPSING.stages
    data = cohort(RELAPSING, 400, 800, censoring=0.2)
    warning_of(
        replace(RELAPSING, stages=[replace(first, censoring="~ z"), second]), data, "'z', a later stage's column"
    )
    known = replace(first, q=f"{first.q} + z", censoring="~ z")
    assert replace(RELAPSING, stages=[known, second]).model(data).n_labeled == 400


def test_an_earlier_stage_takes_the_terms_of_censoring_that_it_knows():
    study, data = LINE.restated(censoring="~ x + z"), cohort(LINE, 600, 900)
    assert "next: Censoring is allowed for by a Cox model (~ x) " in " ".join(study.model(data)._cohort.notes)
    data["z"] = data["z"].fillna(data["x"])
    warning_of(study, data, "not taken to depend on 'z'")
    stated = replace(study, stages=[replace(study.stages[0], censoring="~ 1"), study.stages[1]])
    assert stated.model(data).n_labeled == 600


def test_the_lost_recorded_as_alive():
    study = FAULTY["the lost as alive"]
    data = cohort(study)
    message = warning_of(study, data)
    assert "leave 'out' blank for them" in message
    assert error_of(study, data.assign(out=data["out"].where(data["stayed"])), [1, 1]) < 3
    # Where the lost are known to be alive, the first answer is right, and is confirmed.
    (left,) = re.findall(r'reached="(.*?) ~', message)
    assert (
        error_of(LEAVING.restated(reached=f"{left} ~ A1").drawn(known="truly"), cohort(study, known="truly"), [1, 1])
        < 3
    )


def test_eligible_without_start():
    study = FAULTY["eligible= without start="].drawn(by_arm=True)
    data = cohort(study, 6000)
    assert "start=0" in warning_of(study, data)
    assert error_of(study.restated(start="start"), data, [1, 1]) < 3


def test_a_clock_that_starts_at_the_second_decision_is_confirmed_by_a_start_of_0():
    rng, data = np.random.default_rng(1), cohort(LINE, 6000)
    death, leaving = rng.exponential(np.where(data["progressed"], [[10], [200]], [[30], [25]]))
    data["time"], data["event"] = np.minimum(death, leaving), death < leaving
    study = LINE.restated(q="Surv(time, event) ~ z * A2", start=None, eligible="progressed == 1")
    warning_of(study, data, "confirm that with start=0")
    truth = np.minimum(death, 20).mean()
    value = study.restated(start=0).model(data).fit().value("observed")
    assert abs(value.estimate - truth) < 2 * value.se


def test_a_start_that_is_no_decision_or_in_another_unit():
    data = cohort(LINE, 600, 600)
    filled = data.assign(start=data["start"].fillna(data["time"]), A2=data["A2"].fillna(0), z=data["z"].fillna(0))
    warning_of(LINE, filled, "may be their last contact")
    mended = LINE.restated(eligible="progressed == 1").model(filled).fit()
    np.testing.assert_allclose(mended.params, LINE.model(data).fit().params)
    data = cohort(LINE, 3000, 3000)
    warning_of(LINE, data.assign(start=12 * data["start"]), "in one unit")


def test_those_who_wait_must_be_followed_too():
    data = cohort(LINE, 1000, 1000)
    cut = ~(data["start"] < 5) & (data["time"] > 5)
    data.loc[cut, ["time", "event", "start", "A2"]] = 5, 0, np.nan, np.nan
    warning_of(LINE, data, "Stage 1: few patients reach the horizon 20")


def test_the_right_model_of_censoring_by_severity_is_silent():
    assert SOUND["censoring by severity, mended"].model(cohort(SEVERITY, 300, 3000)).n_labeled == 300


@pytest.mark.parametrize("streamed", [False, True])
def test_a_treatment_that_was_blanked_after_the_review(streamed, tmp_path):
    data = cohort(RELAPSING, 500, 5000)
    assert error_of(replace(RELAPSING, imputation="noise"), data, [1, 1]) < 3
    data["A2"] = data["A2"].mask(data["event1"] == 1)
    data[500:].to_parquet(tmp_path / "rest.parquet")
    with pytest.warns(ssdtr.DataWarning, match="but 100% of the unlabelled.*also after an event"):
        RELAPSING.model(data[:500], unlabeled=tmp_path / "rest.parquet") if streamed else RELAPSING.model(data)
