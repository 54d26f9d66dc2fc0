"""A second wave of review joins the data as it comes back, and gives the fit of a careful merge by hand."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose

import ssdtr
from ssdtr.cli import main

MODEL = 'imputation = "w"\n[[stages]]\nq = "y ~ x * a"\npropensity = "a ~ 1"\n'
WAVE = '[[waves]]\nselection = "next.csv"\noutcomes = "back.csv"\n'


class Study:
    """A simulated cohort, of which `data` has the pilot's outcomes and `truth` all."""

    def __init__(self, capsys):
        rng, size = np.random.default_rng(0), 400
        x, a = rng.normal(size=size).round(3), rng.integers(2, size=size)
        y = (x * a + rng.normal(size=size) > 0) * 1.0
        ids = [f"{at + 1:05}" for at in range(size)]
        self.truth = pd.DataFrame({"id": ids, "x": x, "a": a, "y": y, "w": (y + rng.normal(size=size)).round(3)})
        self.data, self.capsys = self.truth.assign(y=self.truth.y[:100]), capsys
        self.data.to_csv("cohort.csv", index=False)

    def run(self, line, waves=WAVE, top='data = "cohort.csv"\nid = "id"\n'):
        Path("a.toml").write_text(top + MODEL + waves)
        status = main(line.split())
        self.out, self.err = self.capsys.readouterr()
        return status

    def select(self, name="next.csv", waves=""):
        assert self.run(f"select a.toml -n 60 -o {name}", waves) == 0, self.err
        sheet = pd.read_csv(name, dtype={"id": str})
        return sheet, self.truth.loc[sheet.review == 1, ["id", "y"]].sample(frac=1, random_state=0)

    def check(self, sheets, *arguments, **options):
        assert self.run("fit a.toml --json r.json", *arguments, **options) == 0, self.err
        read = self.data.y.notna() | np.any([sheet.review == 1 for sheet in sheets], axis=0)
        merged = self.truth.assign(y=self.truth.y[read], p=sheets[-1].probability)
        fit = ssdtr.QLearning([ssdtr.Stage("y ~ x * a", "a ~ 1")], merged, "w", label_probability="p").fit()
        joined = pd.DataFrame(json.loads(Path("r.json").read_text())["coefficients"])
        assert_allclose([joined.coef, joined.se], [fit.params, fit.bse], atol=1e-9)


@pytest.fixture
def study(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return Study(capsys)


def test_the_lines_that_select_prints_bring_in_two_waves(study):
    first, back = study.select()
    waves = study.out[study.out.index("[[waves]]") :]
    back.to_csv("reviewed.csv", index=False)
    study.check([first], waves)
    second, back = study.select("third.csv", waves)
    second.assign(y=back.y).to_csv("third.csv", index=False)
    third = '[[waves]]\nselection = "third.csv"\n'
    study.check([first, second], waves + third)
    assert study.run("fit a.toml", third + waves) == 2 and "first to last" in study.err


def test_files_that_went_through_a_spreadsheet(study):
    sheet, back = study.select()
    sheet.astype({"id": int}).sort_values("probability").to_csv("next.csv", sep=";", decimal=",", index=False)
    everyone = pd.concat([back, study.data[["id", "y"]].dropna()]).astype({"id": int}).rename(columns=str.upper)
    with pd.ExcelWriter("back.xlsx") as book:
        for name, rows in {"draft": everyone[:5], "final": everyone}.items():
            rows.assign(Y=rows.Y.map({0: "No", 1: "Yes"}), x=99).to_excel(book, sheet_name=name, index=False)
    waves = WAVE.replace("back.csv", "back.xlsx")
    assert study.run("fit a.toml", waves) == 2 and "Set sheet = 'draft' under [[waves]]" in study.err
    study.check([sheet], waves + 'sheet = "final"')


@pytest.mark.parametrize("data", ["cohort.csv", "cohort.sav"])
def test_value_labels_with_other_codes(study, data):
    sheet, back = study.select()
    labels = {"y": {1: "Yes", 2: "No"}}
    pyreadstat.write_sav(study.data.assign(y=2 - study.data.y), "cohort.sav", variable_value_labels=labels)
    pyreadstat.write_sav(back.assign(y=back.y + 1), "back.sav", variable_value_labels={"y": {1: "No", 2: "Yes"}})
    study.check([sheet], WAVE.replace("back.csv", "back.sav"), f'data = "{data}"\nid = "id"\n')


def test_unread_charts_are_warned_of_and_their_ids_are_not_shared(study):
    _, back = study.select()
    back[1:].to_csv("back.csv", index=False)
    assert study.run("fit a.toml --json r.json") == 0
    assert "1 of the 60 charts" in study.err and repr(back.id.iloc[0]) in study.err
    shared = " ".join(json.loads(Path("r.json").read_text())["warnings"])
    assert "1 of the 60 charts" in shared and back.id.iloc[0] not in shared


@pytest.mark.parametrize(
    ("file", "change", "words"),
    [
        ("next.csv", lambda rows, study: rows[rows.review == 1], "Give the whole sheet"),
        ("back.csv", lambda rows, study: rows.assign(id=rows.id + "x"), "not in the data in 60 rows"),
        ("back.csv", lambda rows, study: pd.concat([rows, rows[:1]]), "repeated in 2 rows"),
        ("back.csv", lambda rows, study: study.truth, "does not select"),
        ("back.csv", lambda rows, study: study.truth[:1].assign(y=7), "not what the data already hold"),
        ("back.csv", lambda rows, study: rows.rename(columns={"y": "z"}), "no value of 'y'"),
        ("cohort.csv", lambda rows, study: rows.assign(id=rows.id[1:]), "'id' is blank in 1 row"),
        ("cohort.csv", lambda rows, study: rows.assign(y=rows.y + 1), "Code it as the data do"),
    ],
)
def test_a_wave_that_does_not_fit(study, file, change, words):
    back = study.select()[1]
    back.assign(y=back.y.map({0: "no", 1: "yes"})).to_csv("back.csv", index=False)
    change(pd.read_csv(file, dtype={"id": str}), study).to_csv(file, index=False)
    assert study.run("fit a.toml") == 2 and words in study.err


def test_a_wave_needs_an_id_and_is_never_overwritten(study):
    assert study.run("fit a.toml", top='data = "cohort.csv"\n') == 2 and "a wave needs" in study.err
    study.select()
    assert study.run("select a.toml -n 5 -o next.csv") == 2 and "overwrite" in study.err
