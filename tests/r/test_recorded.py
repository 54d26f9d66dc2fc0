"""ssdtr against SSOPRL's recorded outputs. No R is needed."""

import json
import subprocess
import sys
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import ssdtr
from ssdtr.equations import propensity
from ssdtr.fitting import analysis
from ssdtr.r.ssoprl import compare, ours
from ssdtr.r.ssoprl.departures import DEPARTURES
from ssdtr.r.ssoprl.reference import COMMIT
from ssdtr.refit import equations as refit
from tests.r.recordings import FOLDER, SETTINGS, cohort, model_of, replayed

SAME, END_TO_END = "Semi-supervised, same imputations", "Semi-supervised, end to end"

report_of = cache(replayed)


def rows(table, part, start):
    own = table.loc[part]
    found = own[own.index.str.startswith(start)]
    assert len(found)
    return found


@pytest.mark.parametrize("name", SETTINGS)
def test_what_must_agree_does(name):
    report = report_of(name)
    assert report.ok
    exact = [
        ("Supervised", "stage"),
        ("Supervised", "SE of stage 2"),
        ("Supervised", "value"),
        ("Propensities", "stage"),
    ]
    # In the ehr setting stage 1 has terms that stage 2 lacks, so the refit of Y2 differs.
    for part, start in exact + [(SAME, "stage")] * (name != "ehr"):
        found = rows(report.table, part, start)
        assert set(found["verdict"]) == {"agrees"}
        assert found["difference"].abs().max() < 1e-6


@pytest.mark.parametrize("name", SETTINGS)
def test_known_differences_are_reproduced_from_our_numbers(name):
    table = report_of(name).table
    known = table[table["verdict"] == "known difference"]
    assert (known["reproduced"] - known["theirs"]).abs().max() < 1e-8
    assert known["reason"].str.len().min() > 0
    assert set(rows(table, "Supervised", "SE of stage 1")["reason"]) == {DEPARTURES["treated only"]}


@pytest.mark.parametrize("departure", DEPARTURES)
def test_every_departure_is_real(departure, monkeypatch):
    monkeypatch.setattr(compare, "DEPARTURES", {key: text for key, text in DEPARTURES.items() if key != departure})
    assert not replayed("ehr" if departure == "Y2 on X1" else "continuous").ok


@pytest.mark.parametrize("name", SETTINGS)
def test_end_to_end_lies_within_the_spread_over_seeds(name):
    report = replayed(name, end_to_end=True)
    assert report.ok
    assert len(report.table.loc[END_TO_END]) == len(model_of(name).fit("supervised").params) + 1


def spoil(monkeypatch, change):
    read_fit = ours.read_fit

    def spoiled(fit, problem):
        found = read_fit(fit, problem)
        return replace(found, numbers={key: change(values) for key, values in found.numbers.items()})

    monkeypatch.setattr(ours, "read_fit", spoiled)


@pytest.mark.parametrize("name", SETTINGS)
def test_every_slightly_wrong_number_disagrees(name, monkeypatch):
    spoil(monkeypatch, lambda values: values + 1e-5)
    report = replayed(name)
    assert not report.ok
    assert set(report.table.drop("Propensities", level="part")["verdict"]) == {"disagrees"}
    assert "apart" in str(report)


def test_a_blank_estimate_disagrees(monkeypatch):
    spoil(monkeypatch, lambda values: values * np.nan)
    assert set(replayed("continuous").table.drop("Propensities", level="part")["verdict"]) == {"disagrees"}


def test_a_wrong_estimate_disagrees_end_to_end(monkeypatch):
    spoil(monkeypatch, lambda values: values + 1)
    assert set(replayed("continuous", end_to_end=True).table.loc[END_TO_END, "verdict"]) == {"disagrees"}


def test_a_fault_in_the_refit_is_not_taken_for_the_known_difference(monkeypatch):
    assert set(rows(report_of("ehr").table, SAME, "stage")["verdict"]) == {"known difference"}
    monkeypatch.setattr(refit.Refitted, "means", lambda self, block: self.imputations.predict(block))
    table = replayed("ehr").table
    assert set(rows(table, SAME, "stage")["verdict"]) == {"disagrees"}
    assert "disagrees" not in set(table.loc["Supervised", "verdict"])


def test_a_fault_in_the_sandwich_is_not_taken_for_the_known_difference(monkeypatch):
    root = analysis.matrix_root
    monkeypatch.setattr(analysis, "matrix_root", lambda covariance: root(covariance * 135 / 134))
    table = replayed("continuous").table
    assert set(rows(table, "Supervised", "SE of stage 1")["verdict"]) == {"disagrees"}


def test_a_fault_in_the_propensities_disagrees(monkeypatch):
    right = propensity.probabilities
    monkeypatch.setattr(propensity, "probabilities", lambda coefficients, *rest: right(1.001 * coefficients, *rest))
    assert set(replayed("continuous").table.loc["Propensities", "verdict"]) == {"disagrees"}


def test_names_and_labels_do_not_matter():
    data = cohort().rename(columns={"O1": "A2 x Y", "A1": "drug", "W1": 'q("no")'})
    data["drug"], data["A2"] = data["drug"].map({0: "old", 1: "young"}), 2 * data["A2"] - 1
    stages = [
        ssdtr.Stage("Y1 ~ `A2 x Y` * I(1 * (drug == 'young'))", "drug ~ `A2 x Y`"),
        ssdtr.Stage(
            "Y2 ~ Y1 + `A2 x Y` * I(1 * (drug == 'young')) + O2 + A2 + I(1 * (drug == 'young')):A2 + O2:A2",
            "A2 ~ Y1 + `A2 x Y` * I(1 * (drug == 'young')) + O2 + I(O2^2)",
        ),
    ]
    report = replayed("continuous", ssdtr.QLearning(stages, data, '`q("no")` + W2'))
    np.testing.assert_allclose(
        report.table["ours"].drop("Propensities", level="part"),
        report_of("continuous").table["ours"].drop("Propensities", level="part"),
        atol=1e-9,
    )
    assert report.ok and "SSOPRL's coding" in str(report)


def test_the_report_prints_and_exports(tmp_path):
    report = report_of("continuous")
    assert list(report.table.columns[:5]) == ["ours", "theirs", "difference", "verdict", "reason"]
    assert "0 disagree" in str(report) and COMMIT[:7] in str(report)
    assert "known difference" in report.summary().as_html() and "known difference" in report.to_csv()
    report.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads((FOLDER / "continuous.json").read_text())


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.json")), ids=lambda path: path.stem)
def test_recordings_say_what_made_them(path):
    saved = json.loads(path.read_text())
    assert saved["commit"] == COMMIT and len(saved["by_seed"]) == 5
    assert {"R", "glmnet", "randomForest", "rootSolve"} <= saved["versions"].keys()


def test_outputs_of_other_data_are_refused():
    data = cohort()
    data.loc[3, "O2"] += 0.001
    for model in (ssdtr.datasets.setting("continuous").model(data), model_of("ehr")):
        with pytest.raises(ssdtr.FileError, match="another model or other data"):
            replayed("continuous", model)


@pytest.mark.parametrize(
    "edit",
    [
        lambda saved: [],
        lambda saved: {**saved, "format": "ssdtr cross-check, version 2"},
        lambda saved: {**saved, "same_imputations": {}},
        lambda saved: {**saved, "by_seed": [{"params": [1.0]}] * 5},
    ],
)
def test_a_damaged_recording_is_refused(edit, tmp_path):
    (tmp_path / "edited.json").write_text(json.dumps(edit(json.loads((FOLDER / "continuous.json").read_text()))))
    with pytest.raises(ssdtr.FileError, match="cannot be read"):
        ssdtr.r.replay(model_of("continuous"), tmp_path / "edited.json")


def test_importing_does_not_import_rpy2():
    subprocess.run([sys.executable, "-c", "import sys, ssdtr.r; assert 'rpy2' not in sys.modules"], check=True)
