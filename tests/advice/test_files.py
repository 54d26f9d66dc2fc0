"""On the command line, the key that a message spells out can be pasted into the analysis file."""

import json
import re
from pathlib import Path

import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from ssdtr.cli import main

STAGE = '[[stages]]\nq = "y ~ x + a"\npropensity = "a ~ 1"\n'


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(top="", end="", stage=STAGE, data="t.csv"):
        Path("a.toml").write_text(f'data = "{data}"\n{top}\n{stage}{end}')
        status = main(["fit", "a.toml", "--json", "r.json"])
        return status, capsys.readouterr().err

    return run


def assert_least_squares(data):
    coefficients = pd.DataFrame(json.loads(Path("r.json").read_text())["coefficients"])
    assert_allclose(coefficients.coef, smf.ols("y ~ x + a", data).fit().params, atol=1e-9)


def pasted(message):
    key, heading = re.search(r"[Ss]et (\w+ = \S+) under (\[\w+\])", message).groups()
    return f"{heading}\n{key}\n"


def test_a_decimal_mark(run, cohort):
    data = cohort.assign(x=1 + cohort.x.abs().round(3) + 0.001, y=cohort.k)[["x", "y", "a"]]
    data.assign(x=data.x.map("{:.3f}".format).str.replace(".", ",")).to_csv("t.csv", index=False)
    status, message = run()
    assert status == 2 and run(end=pasted(message))[0] == 0
    assert_least_squares(data)


def test_a_second_table_has_options_of_its_own(run, cohort):
    cohort.to_csv("t.csv")
    with pd.ExcelWriter("more.xlsx") as book:
        for sheet in "first", "second":
            cohort.drop(columns="y").to_excel(book, sheet_name=sheet)
    top, method = 'unlabeled = "more.xlsx"', '[fit]\nmethod = "supervised"\n'
    status, message = run(top, method)
    assert status == 2 and "--sheet" not in message and run(top, method + pasted(message))[0] == 0
    assert_least_squares(cohort)


def test_a_blank_covariate(run, cohort):
    cohort.assign(x=cohort.x[20:]).to_csv("t.csv")
    status, message = run()
    assert status == 2 and run(re.search(r'(missing = "drop") in the analysis file', message)[1])[0] == 0
    assert_least_squares(cohort[20:])


def test_a_row_of_totals_and_a_key_in_the_wrong_place(run, cohort):
    cohort.to_csv("t.csv")
    whole = Path("t.csv").read_text()
    Path("t.csv").write_text(whole + "Total" + "," * cohort.shape[1] + "\n")
    assert "Remove them" in run()[1]
    Path("t.csv").write_text(whole)
    assert "belongs at the top" in run(end="higher_is_better = false")[1]
    assert run("higher_is_better = false")[0] == 0
    assert_least_squares(cohort)


def test_a_key_after_an_adjective(run, cohort):
    cohort.assign(time=cohort.time.clip(upper=15), dead=cohort.dead * (cohort.time < 15)).to_csv("t.csv")
    stage = STAGE.replace("y ~", "Surv(time, dead) ~")
    assert "choose a shorter horizon under [[stages]]" in run(end="horizon = 20", stage=stage)[1]
    assert run(end="horizon = 15", stage=stage)[0] == 0


def test_an_analysis_file_in_another_encoding(run, cohort, capsys):
    cohort.to_csv("t.csv")
    Path("a.toml").write_text(f'data = "t.csv"  # Zürich\n{STAGE}', "cp1252")
    assert main(["fit", "a.toml"]) == 0 and "Save it as UTF-8" in capsys.readouterr().err
    assert "UTF-8" not in run("# Zürich")[1]
    assert_least_squares(cohort)
