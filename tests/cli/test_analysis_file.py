"""The keys of version 2, and messages in the command line's own terms."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ssdtr

STAGES = {
    "available": ({"available": {"old": "room > 0"}}, 'available = { old = "room > 0" }'),
    "completed": ({"completed": "seen ~ room + a1"}, 'completed = "seen ~ room + a1"'),
    "otherwise": ({"eligible": "seen", "otherwise": 0.5}, 'eligible = "seen"\notherwise = 0.5'),
    "survival": (
        {"horizon": 1.5, "measure": "survival", "censoring": "~ room"},
        'horizon = 1.5\nmeasure = "survival"\ncensoring = "~ room"',
    ),
}


@pytest.mark.filterwarnings("ignore::ssdtr.SsdtrWarning")
@pytest.mark.parametrize("estimator", ["QLearning", "DWOLS"])
@pytest.mark.parametrize("case", STAGES)
def test_new_keys_give_the_librarys_fit_and_their_columns_are_read(study, case, estimator):
    """With decimal commas, a column that the command line did not know to read would be refused as words."""
    rng, data = np.random.default_rng(1), study.data
    data["room"] = np.where(data.a1 == "old", 0.25, rng.choice([-0.25, 0.25], len(data))) * rng.uniform(1, 2, len(data))
    data["seen"], data["time"] = rng.random(len(data)) < 0.8, np.exp(data.y1)
    data["event"] = pd.Series(rng.random(len(data)) < 0.7).where(data.y1.notna())
    data["y1"] = data.y1.where(data.seen | (case == "available"))
    data.rename(columns=str.upper).to_csv("cohort.csv", sep=";", decimal=",", index=False)
    q, (options, keys) = f"{'Surv(time, event)' if case == 'survival' else 'y1'} ~ x * a1", STAGES[case]
    Path("a.toml").write_text(
        f'version = 2\nestimator = "{estimator.lower()}"\ndata = "cohort.csv"\nid = "id"\nimputation = "w1"\n'
        f'[[stages]]\nq = "{q}"\npropensity = "a1 ~ x"\n{keys}\n[compare]\ncv = false'
    )
    done = study.run("fit a.toml --json r.json")
    assert done.status == 0, done.err
    fit = getattr(ssdtr, estimator)([ssdtr.Stage(q, "a1 ~ x", **options)], data, "w1").fit()
    results = json.loads(Path("r.json").read_text())
    np.testing.assert_allclose([row["coef"] for row in results["coefficients"]], fit.params)
    assert results["comparison"][0]["estimate"] == pytest.approx(fit.compare(cv=None).table.iloc[0, 0])


def test_blanks_in_a_streamed_table_and_indicators(study):
    study.data.loc[::9, "x"] = np.nan
    study.data[:100].to_csv("cohort.csv", index=False)
    study.data[100:].fillna(-99).to_parquet("rest.parquet")
    study.write('missing = "indicator"\nunlabeled = "rest.parquet"', "[file]\nblanks = [-99]")
    assert study.run("fit a.toml --save fit.json").status == 0
    np.testing.assert_allclose(ssdtr.load("fit.json").params, study.model(missing="indicator").fit().params)
    Path("new.csv").write_text("x,site\nNA,01\n")
    assert study.run("recommend fit.json new.csv -o advice.csv").status == 0
    expected = ssdtr.load("fit.json").recommend({"x": np.nan, "site": "01"}, 1).advantage
    np.testing.assert_allclose(pd.read_csv("advice.csv").advantage, expected)


@pytest.mark.parametrize(
    ("top", "end", "words"),
    [
        ("version = 4", "", "reads 1 to 3. Upgrade"),
        ('estimator = "dr"', "", r"one of 'qlearning', 'dwols'.*belongs under \[value\]"),
        ("", "[fit]\nfolds = 999", r"folds = 999 under \[fit\] is more than"),
        ("", '[fit]\nimputer = "froest"', r"imputer = 'froest' under \[fit\] is not known"),
        ("", '[value]\nestimator = "plugin"\ncv = 2', r'Use estimator = "dr" under \[value\]'),
        ("", 'eligible = "x > 99"', r"the key eligible under \[\[stages\]\]"),
        ('unlabeled = "a\\tb"', "", "control character"),
        ("", "[[stages]]", "the key 'q' is missing"),
    ],
)
def test_errors_name_keys(study, top, end, words):
    study.write(top, end)
    done = study.run("fit a.toml")
    assert done.status == 2 and re.search(words, done.err), done.err


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (None, "Cannot read b.toml"),
        ('data = "cohort.csv"', r"has no [[stages]]"),
        ('[[stages]]\nq = "y ~ a"', "--data"),
    ],
)
def test_an_analysis_file_that_lacks_something(study, text, words):
    if text is not None:
        Path("b.toml").write_text(text)
    assert words in study.run("fit b.toml").err


def test_no_output_speaks_python(study):
    study.data.loc[5, "x"] = np.nan
    study.data.to_csv("cohort.csv", index=False)
    assert 'missing = "drop" in the analysis file' in study.run("fit a.toml").err
    study.write('missing = "drop"', "[value]\ntrim = 0.45\n[compare]\ncv = false")
    done = study.run("fit a.toml --diagnostics --report r.html")
    page = re.sub(r"<pre>.*</pre>|<style>.*</style>|<[^>]*>", " ", Path("r.html").read_text("utf-8"), flags=re.DOTALL)
    assert 'cv = "auto" under [compare]' in done.err and "cv = 5 under [value]" in done.out
    assert re.findall(r"\w+=[^=]|fit\.\w+|\w\(\)", done.out + done.err + page) == []
    assert "--seeds 1 is too few" in study.run("crosscheck a.toml --seeds 1").err
