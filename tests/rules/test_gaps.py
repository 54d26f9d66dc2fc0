"""Where a rule leaves the data, and the cases and questions that it sets aside."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import ssdtr
from ssdtr.results.fit import rules_of
from ssdtr.rules.storage import write_document


def cohort(seed=0, size=3000, closed=lambda data: data["age"] > 70, slope=0.0):
    """The drug helps more with age, by the model; the oldest never get it."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"age": rng.integers(30, 86, size), "ward": rng.choice(list("abcd"), size)})
    data["A"] = 1 * ((rng.random(size) < expit(slope * (data["age"] - 58) / 16)) & ~closed(data))
    data["Y"] = data["A"] * (data["age"] - 45) / 20 + rng.normal(size=size)
    return data.assign(W=rng.normal(data["Y"]), Y=data["Y"][:300])


def fitted(data, q="Y ~ ward + age * A", **options):
    with warnings.catch_warnings(action="ignore"):
        return ssdtr.QLearning([ssdtr.Stage(q, "A ~ age", **options)], data, "W").fit()


def said(result):
    return " ".join(str(result).split())


def test_a_gap_along_a_number_is_named_also_after_saving(tmp_path):
    fit, new = fitted(cohort()), pd.DataFrame({"age": [35, 60, 80]})
    for rule in (fit, fit.tree()):
        rule.save(tmp_path / "rule.json")
        loaded = ssdtr.load(tmp_path / "rule.json")
        assert "leaves the data where age > 70: it gives A = 1" in said(loaded.describe() if rule is fit else loaded)
        with pytest.warns(ssdtr.DataWarning, match=r"1 row .*\(index 2\), the rule leaves the data"):
            loaded.recommend(new)
    followed = fitted(cohort(), available={1: "age <= 70"})
    assert "leaves the data" not in said(followed.describe())
    assert list(followed.recommend(new)["treatment"]) == [0, 1, 0]


def test_a_gap_in_a_category_that_the_rule_does_not_read_is_checked_if_the_column_is_given():
    fit = fitted(cohort(closed=lambda data: data["ward"] == "c"))
    assert "where ward is c" in said(fit.describe())
    with warnings.catch_warnings(action="error"):
        fit.recommend({"age": [60]})
    with pytest.warns(ssdtr.DataWarning, match="where ward is c"):
        fit.recommend({"age": [60], "ward": ["c"]})


def test_a_gap_that_the_rule_keeps_out_of_is_not_mentioned():
    assert "leaves the data" not in said(fitted(cohort(closed=lambda data: data["age"] < 36)).describe())


def test_ordinary_confounding_shows_no_gap():
    fits = [fitted(cohort(seed, size, lambda data: data["age"] < 0, 1.2)) for seed in range(5) for size in (400, 3000)]
    assert not any(rules_of(fit)[0][0].gaps for fit in fits)


def test_a_case_with_hardly_any_patient_is_set_aside_in_words_but_not_in_the_table():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"a": rng.integers(2, size=600), "A": rng.integers(2, size=600)})
    data["b"] = np.where(data["a"], 0, rng.integers(2, size=600))
    data["Y"] = data["A"] * (data["a"] - data["b"] + 0.5) + rng.normal(size=600)
    description = ssdtr.QLearning([ssdtr.Stage("Y ~ (a + b) * A", "A ~ 1")], data).fit().describe()
    assert "a is 1, b is 1" in list(description.table["patients"])
    assert "a is 1, b is 1" not in said(description)
    assert "One case is set aside" in said(description)


def test_a_tree_drops_a_question_that_gains_next_to_nothing():
    rng = np.random.default_rng(2)
    cells = pd.MultiIndex.from_product([[0, 1]] * 3 + [range(25)], names=["x", "z", "A", "copy"]).to_frame(index=False)
    noise = (
        pd.Series(rng.normal(size=len(cells)))
        .groupby([cells["x"], cells["z"], cells["A"]])
        .transform(lambda e: e - e.mean())
    )

    def n_leaves(benefit):
        data = cells.assign(Y=cells["A"] * np.where(cells["x"], 2, np.where(cells["z"], benefit, -1)) + noise)
        return len(ssdtr.QLearning([ssdtr.Stage("Y ~ x * z * A", "A ~ 1")], data).fit().tree().table)

    assert (n_leaves(0.01), n_leaves(0.3)) == (2, 3)


def test_recommend_names_all_that_a_patient_must_have():
    with pytest.raises(ssdtr.DataError, match=r"no column 'ward'.* needs 'age', 'ward'"):
        fitted(cohort(), "Y ~ (age + ward) * A").recommend({"age": [50]})


def test_a_tree_refuses_a_column_that_only_the_reviewed_have_until_it_is_declared():
    data = cohort(closed=lambda data: data["age"] < 0)
    data["smoker"] = (1.0 * (data["age"] > 45)).where(data["Y"].notna())
    with pytest.raises(ssdtr.InputError, match=r"only reviewed patients have 'smoker'.*reviewed="):
        fitted(data).tree(features=["smoker"])
    with warnings.catch_warnings(action="ignore"):
        fit = ssdtr.QLearning([ssdtr.Stage("Y ~ smoker + age * A", "A ~ 1")], data, "W", reviewed=["smoker"]).fit()
    assert list(fit.tree(features=["smoker"]).table["treatment"]) == [0, 1]


@pytest.mark.parametrize(
    ("kind", "edit", "message"),
    [
        ("fit", lambda saved: saved["stages"][0]["gaps"][0].update(arm=2), "its gaps do not fit"),
        ("fit", lambda saved: saved["stages"][0].update(arms=[0]), "its arms do not fit"),
        ("fit", lambda saved: saved["columns"].pop("age"), "a column that it does not list"),
        ("tree", lambda saved: saved["stages"][0].update(fallback=[0]), "does not list the arms"),
    ],
)
def test_a_saved_rule_whose_parts_do_not_fit_is_refused(kind, edit, message, tmp_path):
    fit, path = fitted(cohort(size=600)), tmp_path / "rule.json"
    (fit if kind == "fit" else fit.tree(depth=1)).save(path)
    saved = json.loads(path.read_text())[kind]
    edit(saved)
    write_document(kind, saved, path)
    with pytest.raises(ssdtr.FileError, match=message):
        ssdtr.load(path)
