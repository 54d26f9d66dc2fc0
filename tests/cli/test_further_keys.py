"""The keys of version 3 give what their Python calls give. The patients are simulated."""

import json
import os
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssdtr
from ssdtr import Stage
from ssdtr.cli import main

pytestmark = pytest.mark.filterwarnings("default::ssdtr.SsdtrWarning")
STAGE = '[[stages]]\nq = "y ~ x * a"\npropensity = "a ~ x"\n'


@pytest.fixture
def study(tmp_path, monkeypatch, capsys):
    """The file has decimal commas, so a column that a key names is a number only if the key is known to name it."""
    rng, size = np.random.default_rng(0), 500
    data = pd.DataFrame(rng.normal(size=(size, 4)).round(4), columns=["x", "z", "age", "noise"])
    data[["a", "a2", "smoker"]] = rng.integers(2, size=(size, 3))
    data["y"] = (data.x * data.a + data.z + data.smoker + rng.normal(size=size) > 0.5) * 1
    data["w"], data["score"] = (data.y + data.noise).round(4), (data.y - data.noise).round(4)
    data["time"], data["cause"] = rng.integers(1, 400, size), rng.choice(["censored", "relapse", "death"], size)
    data["switch"] = np.where(data.time > 100, rng.integers(30, 90, size), np.nan)
    data["a2"] = data.a2[data.switch.notna()]
    data.loc[250:, ["y", "smoker"]] = np.nan
    monkeypatch.chdir(tmp_path)
    data.to_csv("t.csv", sep=";", decimal=",")

    def run(text, options="--tables out"):
        Path("a.toml").write_text(f'version = 3\ndata = "t.csv"\n{text}')
        status = main(["fit", "a.toml", *options.split()])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    def table(name):
        return pd.read_csv(f"out/{name}.csv")

    def check(text, fit):
        done = run(text)
        assert done.status == 0, done.err
        assert_allclose(table("coefficients")[["coef", "se"]].T, [fit.params, fit.bse], atol=1e-9)

    return SimpleNamespace(data=data, run=run, table=table, check=check, capsys=capsys)


def test_a_shrunk_rule_with_confounders(study):
    stage = Stage("y ~ x * a", "a ~ 1", confounders="z + age")
    fit = ssdtr.DWOLS([stage], study.data, "w").fit(rule="shrunk", adjuster="linear")
    text = f'estimator = "dwols"\nimputation = "w"\n{STAGE.replace("a ~ x", "a ~ 1")}confounders = "z + age"\n'
    text += '[fit]\nrule = "shrunk"\nadjuster = "linear"\n[compare]\ncv = false'
    study.check(text, fit)
    assert study.run(text, "--save f.json").status == 0 and main(["recommend", "f.json", "t.csv", "-o", "r.csv"]) == 0
    assert "credible" in study.capsys.readouterr().err
    assert_allclose(pd.read_csv("r.csv").advantage, fit.recommend(study.data).advantage)


@pytest.mark.parametrize("reviewed", ['["smoker"]', '"smoker"'])
def test_reviewed_columns_and_the_population(study, reviewed):
    options = {"reviewed": ["smoker"], "population": "smoker == 1 | age > 0.5"}
    fit = ssdtr.QLearning([Stage("y ~ x * a", "a ~ x")], study.data, "w", **options).fit()
    study.check(f'imputation = "w"\nreviewed = {reviewed}\npopulation = "{options["population"]}"\n{STAGE}', fit)


def test_the_advice_to_name_a_reviewed_column_can_be_pasted(study):
    text = STAGE.replace("x * a", "smoker + a")
    assert "reviewed = ['smoker'] in the analysis file" in study.run(text, "").err
    fit = ssdtr.QLearning([Stage("y ~ smoker + a", "a ~ x")], study.data, reviewed=["smoker"]).fit()
    study.check(f"reviewed = ['smoker']\n{text}", fit)


def test_competing_risks_from_a_patients_own_time(study):
    last = Stage("Surv(time, cause) ~ a2", "a2 ~ 1", start="switch", horizon=300, cause="relapse", measure="time_lost")
    fit = ssdtr.QLearning([Stage("~ a", "a ~ 1"), last], study.data, higher_is_better=False).fit()
    text = '[[stages]]\nq = "~ a"\npropensity = "a ~ 1"\n[[stages]]\nq = "Surv(time, cause) ~ a2"\n'
    text += 'propensity = "a2 ~ 1"\nstart = "switch"\nhorizon = 300\ncause = "relapse"\nmeasure = "time_lost"\n'
    text += '[survival]\ntimes = [150, 300]\nreference = "observed"'
    assert "higher_is_better = false" in study.run(text, "").err
    study.check(f"higher_is_better = false\n{text}", fit)
    expected = fit.compare().survival(times=[150, 300], reference="observed")
    assert_allclose(study.table("survival")[expected.columns], expected, atol=1e-9)
    assert expected.shape[1] > 4


QUESTIONS = f"""imputation = "w"
{STAGE}
[value]
subset = "age > 0.25"
[subgroups]
by = ["age > 0.25"]
[sensitivity]
benchmark = ["x"]
cf_y = 0.03
cf_d = 0.02
[accuracy]
score = "y"
[table_one]
columns = ["age"]
medians = true
[labels]
x = "Dose (mg)"
"""


def test_a_referees_questions(study):
    fit = ssdtr.QLearning([Stage("y ~ x * a", "a ~ x")], study.data, "w").fit()
    study.check(QUESTIONS, fit)
    comparison, pair = fit.compare(), ("learned", "observed")
    assert_allclose(study.table("value").estimate, fit.value(subset="age > 0.25").estimate)
    assert_allclose(study.table("subgroups").estimate, comparison.subgroups(*pair, by="age > 0.25").table.estimate)
    sensitivity = comparison.sensitivity(*pair)
    assert_allclose(study.table("sensitivity").lower_limit, sensitivity.bounds(0.03, 0.02)["lower_limit"])
    assert_allclose(study.table("benchmarks").change, sensitivity.benchmark(["x"]).change)
    assert_allclose(study.table("accuracy").estimate, fit.accuracy("score", "y").table.estimate)
    assert "Dose (mg)" in study.table("coefficients").label.tolist()
    assert f"{study.data.age.median():.2f}" in Path("out/table_one.csv").read_text()
    assert "the key 'by' is missing" in study.run(STAGE + "[subgroups]", "").err


def test_small_counts_are_hidden_and_no_earlier_table_stays_to_show_them(study):
    trial = STAGE + "probability = 0.5"
    assert study.run(QUESTIONS + "[tree]\ndepth = 1").status == 0 and Path("out/overlap.csv").exists()
    done = study.run(trial, "--tables out --min-count 11 --json r.json")
    assert done.status == 0 and "was kept" not in done.err
    assert study.run(f"min_count = 11\n{trial}", "--tables fresh --json key.json").status == 0
    assert sorted(os.listdir("out")) == sorted(os.listdir("fresh")) and not Path("out/overlap.csv").exists()
    assert [json.loads(Path(name).read_text())["min_count"] for name in ("r.json", "key.json")] == [11, 11]
