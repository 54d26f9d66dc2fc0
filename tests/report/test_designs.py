"""The report's sections and the methods paragraph follow the design of the study."""

import html
import re

import numpy as np
import pandas as pd
import pytest

import ssdtr
from benchmarks import confounded_cohorts, event_cohorts
from ssdtr.report import pictures
from ssdtr.report.analysis_results import AnalysisResults
from ssdtr.report.sections import evidence

pytestmark = pytest.mark.filterwarnings("ignore::ssdtr.SsdtrWarning")


@pytest.fixture(autouse=True)
def undrawn(monkeypatch):
    monkeypatch.setattr(pictures, "picture", lambda *_: b"")


def sections(fit, min_count=None, **options):
    results = AnalysisResults(fit, options={"compare": {"cv": None}, **options}, min_count=min_count)
    with pytest.warns(ssdtr.SsdtrWarning) as caught:
        texts = {title: html.unescape(re.sub("</?span>", "", body)) for title, body in evidence(results).items()}
    assert not [str(warning.message) for warning in caught if "could not be made" in str(warning.message)]
    return results, texts


def interval(numbers, decimals):
    return "{:z.{n}f} ({:z.{n}f} to {:z.{n}f})".format(*numbers, n=decimals)


def test_confounders_and_the_shrunk_rule():
    rng = np.random.default_rng(0)
    study = confounded_cohorts.curved(rng, 1200, 32)
    fit = ssdtr.QLearning(study.stages, study.reviewed(250, rng), "W").fit(rule="shrunk", adjuster="linear")
    (results, texts), balance = sections(fit), fit.treatment_balance().table.abs()
    assert f"the arms differ in {(balance.before > 0.1).sum()} by" in texts["Confounding"]
    assert f"left is {balance.after.max():.2f}" in texts["Confounding"] and "Balance of A" in texts["Confounding"]
    assert "at the end" in texts["Patients"] and "x32, mean (SD)" in texts["Table 1"]
    assert "before they are shrunk" in texts["Effects"] and "In the rule" in texts["All estimates"]
    assert all(words in texts["Methods"] for words in ("Fay RE", "Hansen BB", "on the confounders", "and 27 more"))
    assert results.tables["coefficients"]["in_rule"].dropna().tolist() == fit.rule_params.tolist()
    notes = " ".join(fit.summary().notes)
    assert "not those of the shrunk rule" in notes and "averaged over the confounders" in notes


def test_competing_risks_have_their_words_and_their_differences_over_time():
    data = event_cohorts.competing(np.random.default_rng(0), 1200)
    data["cause1"] = data.cause1.map({0: "censored", 1: "relapse", 2: "death"})[:400]
    stage = ssdtr.Stage("Surv(time1, cause1) ~ z1 * A1", "A1 ~ z1", horizon=2, cause="relapse")
    options = {"higher_is_better": False, "labels": {"time1": "Years since diagnosis"}}
    fit = ssdtr.QLearning([stage], data.assign(time1=data.time1[:400]), "Surv(last1, code1)", **options).fit()
    assert not any("Read as numbers" in note for note in fit.summary().notes)
    results, texts = sections(fit, survival={"times": [1, 2], "reference": "observed"})
    curves = fit.compare(cv=None).survival(times=[1, 2], reference="observed")
    row = curves.loc[("learned", 1.0), ["difference", "difference_lower", "difference_upper"]]
    assert f'>1 year</th><td style="text-align:right">{interval(row, 3)}' in texts["Regimes"]
    assert "Risk of relapse by 2 years" in texts["Regimes"] and "Aalen OO" in texts["Methods"]
    assert not re.search("surviv|time lived", texts["Regimes"] + texts["Surrogates"], re.I)
    pd.testing.assert_frame_equal(results.tables["survival"], curves.reset_index())


def test_a_decision_at_each_patients_own_time():
    study = event_cohorts.SECOND_LINE
    _, texts = sections(study.model(study.cohort(np.random.default_rng(0), 300, 900)).fit(), survival={"times": [24]})
    assert "own time (start)" in texts["Methods"] and "Follow-up was restricted to time 36" in texts["Methods"]


def test_the_best_surrogates_accuracy_is_shown_unless_it_gives_a_small_count_away(tmp_path):
    rng, size = np.random.default_rng(0), 900
    data = pd.DataFrame({name: rng.integers(2, size=size) for name in ("a", "y", "noise")})
    data["good"], data["fair"] = ((data.y + (rng.random(size) < error)) % 2 for error in (0.03, 0.3))
    stage = ssdtr.Stage("y ~ a", "a ~ 1", probability=0.5)
    fit = ssdtr.QLearning([stage], data.assign(y=data.y[:300]), "noise + fair + good").fit(imputer="spline")
    results, texts = sections(fit)
    assert results.tables["accuracy"]["surrogate"].unique().tolist() == ["good", "fair"] and not texts["Confounding"]
    shown = interval(fit.accuracy("good", "y").table.loc[("all", "ppv"), ["estimate", "lower", "upper"]], 2)
    assert f'Positive predictive value</th><td style="text-align:right">{shown}' in texts["Surrogates"]
    results, texts = sections(fit, 11, accuracy={"good": "y", "fair": "y"})
    assert results.accuracy["estimate"].isna().groupby("surrogate").mean().to_dict() == {"good": 1, "fair": 0}
    assert shown not in texts["Surrogates"] and "fewer than 11" in texts["Surrogates"]
    with pytest.raises(ssdtr.InputError, match="each surrogate its reviewed column"):
        ssdtr.write_report(fit, tmp_path / "r.html", accuracy="good")


def test_a_population_a_subset_and_partial_reviews_are_stated():
    data = ssdtr.datasets.load_ibd()
    data.loc[data.response_12m.dropna().index[:15], "response_12m"] = np.nan
    stages = [
        ssdtr.Stage("response_6m ~ perianal * drug1", "drug1 ~ 1", probability=0.5),
        ssdtr.Stage("response_12m ~ drug2", "drug2 ~ 1", probability=0.5),
    ]
    model = ssdtr.QLearning(stages, data, "pain_6m", population="age >= 25", labels={"age": "Age", "female": "Woman"})
    _, texts = sections(model.fit(imputer="spline"), compare={"cv": None, "subset": "female == 1"})
    assert f"if Age ≥ 25. The records show that {(data.age < 25).sum()} do not" in texts["Patients"]
    assert "a partial review count as not reviewed" in texts["Patients"] and "age >= 25" not in texts["Patients"]
    assert "if Woman is 1" in texts["Regimes"] and "subset where Woman is 1" in texts["Methods"]
