"""Everyday spellings mean the same in a model, for new patients, in a regime and in a saved fit."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssdtr
from ssdtr.rules.storage import checksum
from tests.formula.formulas import DATA as COLUMNS

DATA = COLUMNS.assign(a=np.resize([0, 1], len(COLUMNS)), y=np.sin(np.arange(len(COLUMNS))) + COLUMNS.x)


def fit(terms, data=DATA, **stage):
    return ssdtr.QLearning([ssdtr.Stage(f"y ~ {terms}", "a ~ 1", **stage)], data).fit()


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("I(b == T)", DATA.b),
        ("sin(pi * x)", np.sin(np.pi * DATA.x)),
        ("cut(t, c(0, 5, Inf))", DATA.t > 5),
        ("pd.cut(t, bins=[0, 5, np.inf], labels=['small', 'large'])", DATA.t > 5),
        ("I(o >= 'mid')", DATA.o != "low"),
        ("factor(k, labels = c('p', 'q', 'r', 's'))", DATA.k.astype(str) + "."),
        ("I(factor(g, levels = c('c', 'a', 'b'), ordered = TRUE) > 'c')", DATA.g != "c"),
        ("I(~b * l)", ~DATA.b & DATA.l),
    ],
)
def test_a_term_holds_for_one_new_patient_of_a_saved_fit(term, values, tmp_path):
    fit(f"{term} * a").save(tmp_path / "fit.json")
    saved, expected = (
        ssdtr.load(tmp_path / "fit.json"),
        fit("C(v) * a" if values.dtype != float else "v * a", DATA.assign(v=values)),
    )
    for at in range(8):
        assert_allclose(saved.predict(DATA.iloc[at].to_dict()), expected.predict({"v": values[at]}), atol=1e-10)


def test_a_column_goes_before_the_constant_of_its_name():
    assert_allclose(
        fit("I(b == T) + I(x * pi) + a", DATA.assign(T=DATA.l, pi=DATA.z)).params,
        fit("I(b == l) + I(x * z) + a").params,
    )
    with pytest.raises(ssdtr.FormulaError, match="'F' is not a column"):
        fit("I(F == 1) + a")


def test_conditions_and_regimes_take_constants_and_names_in_another_case():
    assert fit("x * a", eligible="b == T & x < Inf").params.equals(fit("x * a", eligible="b").params)
    found = fit("x * a")
    with pytest.warns(ssdtr.DataWarning, match="'z' for 'Z'"):
        assert found.value("ifelse(Z > 2 & b == T, 1, 0)").estimate == found.value("ifelse(z > 2 & b, 1, 0)").estimate


@pytest.mark.parametrize(
    ("term", "respelled"),
    [("I(!b * l)", True), ("scale(x * !b * l):I(!l)", True), ("I(!b)", False), ("I(!b & l)", False)],
)
def test_a_tilde_in_a_fit_of_version_1_keeps_its_meaning(term, respelled, tmp_path):
    expected, path = fit(f"{term} * a", eligible="!b * k > z"), tmp_path / "fit.json"
    expected.save(path)
    document = json.loads(path.read_text().replace("!", "~"))
    path.write_text(json.dumps({**document, "version": 1, "sha256": checksum(document["fit"])}))
    pd.testing.assert_frame_equal(ssdtr.load(path).predict(DATA), expected.predict(DATA))
    assert any("!" in name for name in ssdtr.load(path).stage(1).params.index) == respelled


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("I(g >= 'b')", "no order here. Write x %in%"),
        ("I(o >= 'mdi')", "Did you mean 'mid'"),
        ("cut(x, 3)", "list the breaks"),
        ("cut(x, c(0, 0))", "breaks must differ"),
        ("cut(x, c(-9, 0, 9), labels = c('a'))", "1 labels for 2 intervals"),
        ("cut(x, quantile(x))", "constant"),
        ("factor(k, labels = c('a', 'b'))", "Give levels="),
        ("factor(g, ordered = TRUE)", "give levels="),
        ("I(k + 1 in [2])", r"Write \(a \+ b\) in"),
        ("I(k %in% seq(0, 1e9))", "at most 1,000 steps"),
        ("I(x:z)", r"Write a \* b"),
        ("I(0 < x < 1)", "cannot be chained"),
        ("I((x = 1))", "Write =="),
        ("Q(x)", "one column name in quotes"),
        ("x %in% g", "a:b for nesting"),
        ("x y", "backticks"),
        ("I(x & b)", "needs a condition"),
        ("I(x == 'high')", "compares numbers with the text"),
        ("sqrt(x, 2)", "takes 1 argument"),
        ("sqrt('a')", "single column of numbers"),
        ("log(x, bass = 2)", "arguments do not fit"),
        ("I(2)", "reads no column"),
        ("I(c(x, z))", "must be a constant"),
        ("ifelse(b, x, c(1, 2))", "single column"),
        ("scale()", "needs a column"),
        ("scale(log(-z))", "defined for no labelled patient"),
        ("I(log(-z) > 0):C(log(-z))", "defined for no labelled patient"),
        ("poly(k, 4)", "number of distinct values"),
        ("poly(x, 1.5)", "whole number"),
        ("ns(x, knots = 99)", "strictly between"),
        ("cr(x)", "takes df="),
        ("C(g, x)", "is not one of Treatment"),
        ("C(g, Treatment('q'))", "contrast does not fit"),
        ("(x + z)^0.5", "whole power"),
        ("(x + 1):z", "intercept cannot be part"),
        ("x > 1", r"inside I\(\)"),
    ],
)
def test_refusals_say_what_to_write(term, advice):
    with pytest.raises(ssdtr.FormulaError, match=advice):
        fit(f"a + ({term})" if ">" in term else f"a + {term}")


def test_a_condition_that_would_depend_on_the_table_is_refused():
    with pytest.raises(ssdtr.FormulaError, match="give levels="):
        fit("x * a", eligible="factor(k, labels = c('p', 'q', 'r', 's')) == 'p'")


def test_a_saved_formula_must_give_its_saved_columns(tmp_path):
    fit("x * a").save(path := tmp_path / "fit.json")
    document = json.loads(path.read_text())
    document["fit"]["stages"][0]["design"]["columns"].reverse()
    path.write_text(json.dumps({**document, "sha256": checksum(document["fit"])}))
    with pytest.raises(ssdtr.FileError, match="does not give the columns that were saved"):
        ssdtr.load(path)
