"""Table 1, the methods paragraph, and the warning about risks outside [0, 1]."""

import itertools
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

import ssdtr

STAGES = [
    ssdtr.Stage("y1 ~ year + C(grade) + site + male * drug", "drug ~ age"),
    ssdtr.Stage("y2 ~ y1 + age * a2", "a2 ~ 1", probability=0.5, eligible="male == 1"),
]


@pytest.fixture(scope="module")
def data():
    rng, size = np.random.default_rng(0), 900
    data = pd.DataFrame({"age": rng.normal(50, 10, size), "year": 1e9 + rng.normal(size=size)})
    data["site"], data["grade"] = rng.choice(["north", "south"], size), rng.integers(1, 4, size)
    data["drug"] = np.where(data.age + rng.normal(0, 20, size) > 55, "new", rng.choice(["old", "none"], size))
    data[["male", "a1", "a2"]] = rng.integers(2, size=(size, 3))
    data[["y1", "y2"]] = rng.normal(size=(size, 2))
    data["w"], data["centre"] = data.y1 + data.y2 + rng.normal(size=size), rng.integers(30, size=size)
    data["bmi"], data["ward"] = rng.normal(25, 4, size), rng.choice(["A", "B", None], size)
    data.loc[::7, "bmi"], data.loc[890:, "ward"], data.loc[300:, ["y1", "y2"]] = np.nan, "C", np.nan
    return data


@pytest.fixture(scope="module")
def fit(data):
    return ssdtr.QLearning(STAGES, data, "w").fit(imputer="spline")


def standardised(groups, variance):
    pairs = itertools.combinations(groups, 2)
    return max(abs(a.mean() - b.mean()) / np.sqrt((variance(a) + variance(b)) / 2) for a, b in pairs)


def test_table_one_has_the_numbers_of_pandas(fit, data):
    found = fit.table_one()
    assert found.table.index.unique("variable").tolist() == ["Patients", "year", "grade", "site", "male", "age"]
    rows = {("age", "mean (SD)"): data.age, ("year", "mean (SD)"): data.year - 1e9, ("grade", "2"): data.grade == 2}
    for row, values in rows.items():
        for heading, by in (("Std. diff., arms", data.drug), ("Std. diff., review", data.y1.isna())):
            groups = [own for _, own in values.groupby(by)]
            expected = standardised(groups, lambda own: own.var(ddof=int(own.dtype != bool)))
            assert found.table.loc[row, heading] == pytest.approx(expected, rel=1e-4)
    new, south = data[data.drug == "new"], data.site[:300] == "south"
    assert found.table.loc[("age", "mean (SD)"), "new"] == f"{new.age.mean():.1f} ({new.age.std():.1f})"
    assert found.table.loc[("site", "south"), "Reviewed"] == f"{south.sum()} ({south.mean():.1%})"
    assert "Patients by review" in str(found) and r"\%" in found.to_latex() and "site,south" in found.to_csv()


def test_table_one_of_a_later_stage_has_those_who_face_it(fit, data):
    found, facing = fit.table_one(2), data[data.male == 1]
    assert found.counts.loc[("Patients", "n"), "All"] == len(facing)
    assert found.means.loc[("y1", "mean (SD)"), "All"] == pytest.approx(facing.y1.mean())
    assert found.table.loc[("y1", "mean (SD)"), "Not reviewed"] == "" and "reviewed patients only" in str(found)


def test_table_one_takes_other_columns_with_blanks_also_when_streamed(fit, data, tmp_path):
    data[300:].to_parquet(tmp_path / "rest.parquet")
    streamed = ssdtr.QLearning(STAGES, data[:300], "w", unlabeled=tmp_path / "rest.parquet").fit(imputer="spline")
    found = streamed.table_one(columns=["bmi", "ward"])
    pd.testing.assert_frame_equal(found.table, fit.table_one(columns=["bmi", "ward"]).table)
    known = data.ward.dropna()
    expected = [
        data.bmi.mean(),
        data.bmi.isna().mean(),
        *((known == own).mean() for own in "ABC"),
        data.ward.isna().mean(),
    ]
    np.testing.assert_allclose(found.means["All"].iloc[1:], expected)
    assert found.table["ward":].index.unique("level").tolist() == ["A", "B", "C", "blank"]


def test_table_one_without_unreviewed_patients_and_its_refusals(data):
    fit = ssdtr.QLearning(STAGES, data[:300].assign(name=lambda d: "p" + d.index.astype(str))).fit()
    assert "review" not in str(fit.table_one())
    with pytest.raises(ssdtr.InputError, match="Did you mean 'bmi'"):
        fit.table_one(columns=["bmj"])
    with pytest.raises(ssdtr.LimitError, match="300 labels"):
        fit.table_one(columns="name")


TWO_ARMS = [ssdtr.Stage("y1 ~ age * a1", "a1 ~ age"), ssdtr.Stage("y2 ~ y1 + age * a2", "a2 ~ 1")]


@pytest.mark.parametrize(
    ("model", "options", "said", "unsaid"),
    [
        (
            {},
            {},
            ["Robins", "prediction-powered", "not that paper's", "simple random", "Of 900 patients, 300 had"],
            ["projected"],
        ),
        ({}, {"method": "refit", "cov_type": "paper"}, ["projected", "5 folds", "infinitely"], ["Robins", "HC3"]),
        ({"label_probability": "~ age"}, {"method": "supervised"}, ["alone, weighted", "at random"], ["Sonabend"]),
        (
            {"label_probability": "third"},
            {"imputer": Ridge()},
            ["design (third)", "scikit-learn's Ridge"],
            ["simple r"],
        ),
        ({"cluster": "centre", "higher_is_better": False}, {}, ["29 degrees", "minimise the mean of y1 + y2"], []),
    ],
)
def test_the_methods_name_what_was_done(data, model, options, said, unsaid):
    text = ssdtr.QLearning(TWO_ARMS, data.assign(third=1 / 3), "w", **model).fit(**options).methods_text()
    assert all(words in text for words in said) and not any(words in text for words in unsaid)
    paragraph, references = text.split("\n\nReferences\n")
    years = re.findall(r", ((?:19|20)\d\d)\b", paragraph)
    assert sorted(years) == sorted(re.findall(r"\((\d{4})\)\. ", references))


@pytest.mark.filterwarnings("ignore::ssdtr.EstimationWarning")
def test_the_methods_follow_the_results_that_are_reported(fit, data, tmp_path):
    text = fit.methods_text(fit.value(estimator="ipw", trim=0), fit.tree(1))
    assert "by inverse probability weighting." in text and "optimistic" in text and "depth at most 1" in text
    assert "Zhang" not in text and "only if male is 1" in text and "were known by design" in text
    fit.save(tmp_path / "fit.json")
    assert ssdtr.load(tmp_path / "fit.json").methods_text() == fit.methods_text()
    assert "known for all 300" in ssdtr.QLearning(STAGES, data[:300]).fit().methods_text()
    with pytest.raises(ssdtr.InputError, match="takes results"):
        fit.methods_text(0.05)


def test_predicted_risks_outside_the_unit_interval_warn(data, tmp_path):
    deaths = data.assign(death=(data.age + 2 * data.w > 58).where(data.y1.notna()))
    fit = ssdtr.QLearning([ssdtr.Stage("death ~ age * a1", "a1 ~ 1")], deaths).fit()
    fit.save(tmp_path / "fit.json")
    with pytest.warns(ssdtr.EstimationWarning, match=r"outside \[0, 1\]") as caught:
        q = ssdtr.load(tmp_path / "fit.json").predict(deaths[:300])
    outside = ((q < 0) | (q > 1)).any(axis=1)
    assert f"{outside.sum()} of 300" in str(caught[0].message)
    assert f"{outside.mean():.0%} of the labelled patients have a prediction outside" in " ".join(fit.summary().notes)
    with warnings.catch_warnings(action="error"):
        fit.predict(deaths[:300][~outside])
        ssdtr.QLearning([ssdtr.Stage("y1 ~ age * a1", "a1 ~ 1")], data).fit().predict(data)


def test_no_summary_cuts_a_formula_short(data):
    long = data.assign(
        **{f"a_covariate_with_a_long_name_{at}": data.w.sample(frac=1, random_state=at).values for at in range(6)}
    )
    q = "y1 ~ " + " + ".join(long.columns[-6:]) + " + age * a1"
    summary = ssdtr.QLearning([ssdtr.Stage(q, "a1 ~ 1")], long).fit().summary()
    assert q in " ".join(summary.as_text().split()) and q in summary.as_html() and q in summary.as_csv()
    assert max(map(len, summary.tables[0].as_text().splitlines())) <= 88
