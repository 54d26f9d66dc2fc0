"""One set of rules reads a column, by what the model does with it."""

import numpy as np
import pandas as pd
import pytest

import ssdtr
from ssdtr.readers.value_labels import declare_column

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RNG.normal(size=240), "a": RNG.integers(2, size=240), "k": RNG.integers(1, 4, 240)})
DATA["y"] = DATA.x * DATA.a + DATA.k + RNG.normal(size=240)
DATA["w"] = DATA.y + RNG.normal(size=240)
DATA.loc[120:, "y"] = np.nan
SMOKERS = DATA.assign(smoker=DATA.k > 1, packs=(10.0 * (1 + DATA.index % 3)).to_series(DATA.index).where(DATA.k > 1))


def fit(q, data, imputation="w", eligible=None, **options):
    return ssdtr.QLearning([ssdtr.Stage(q, "a ~ 1", eligible=eligible)], data, imputation, **options).fit(folds=3)


def assert_same(first, second):
    np.testing.assert_allclose(np.sort(first.params), np.sort(second.params), atol=1e-9)
    np.testing.assert_allclose(np.sort(first.bse), np.sort(second.bse), atol=1e-9)


def labeled(data, name, labels, **missing):
    data = data.copy()
    declare_column(data, name, labels, **missing)
    return data


def test_a_name_in_another_case_is_taken_with_a_note():
    found = fit("y ~ x * a", DATA[:200].rename(columns=str.upper), unlabeled=DATA[200:].rename(columns={"x": "X"}))
    assert_same(found, fit("y ~ x * a", DATA))
    text = " ".join(found.summary().as_text().split())
    assert "the data were matched in another case: 'X' for 'x'" in text and "of unlabeled were matched" in text


@pytest.mark.parametrize(("q", "names"), [("y ~ ab * a", {"x": "AB", "k": "Ab"}), ("y ~ x + X + a", {})])
def test_a_name_with_two_matches_is_refused(q, names):
    with pytest.raises(ssdtr.FormulaError, match="not a column"):
        fit(q, DATA.rename(columns=names))


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("ifelse(smoker, packs, 0)", SMOKERS.packs.fillna(0)),
        ("I(packs %in% c(10))", SMOKERS.packs == 10),
        ("is.na(packs)", ~SMOKERS.smoker),
        ("ifelse(is.na(packs), 5, log(packs))", np.log(SMOKERS.packs).fillna(5)),
        ("I(smoker & packs > 10)", SMOKERS.packs > 10),
        ("I(!smoker | packs > 10)", ~(SMOKERS.packs <= 10)),
    ],
)
def test_a_term_that_is_defined_despite_a_blank_keeps_the_patient(term, values):
    found = fit(f"y ~ {term} * a", SMOKERS, missing="drop")
    assert_same(found, fit("y ~ v * a", DATA.assign(v=values)))
    assert "blank" not in fit("y ~ x * a", SMOKERS, f"w + {term}").summary().as_text()


def test_a_blank_matters_if_another_arm_would_read_it():
    data = DATA.assign(dose=DATA.k.where(DATA.a == 1))
    with pytest.raises(ssdtr.DataError, match="'dose' is blank"):
        fit("y ~ ifelse(a == 1, dose, 0)", data)


def test_an_unreviewed_outcome_is_not_known_to_be_outside_a_list():
    data = DATA.assign(r=(DATA.k > 1).where(DATA.y.notna()), first=DATA.index % 2, a=DATA.a.where(DATA.k > 1))
    fits = [
        ssdtr.QLearning(
            [ssdtr.Stage("r ~ first", "first ~ 1"), ssdtr.Stage("y ~ x * a", "a ~ 1", eligible=condition)], data, "w"
        ).fit(folds=3)
        for condition in ("r == 1", "r %in% c(1)")
    ]
    assert_same(*fits)


def test_an_outcome_of_two_words_is_read_by_the_suggested_condition():
    binary = DATA.assign(y=(DATA.y > 2).astype(float).where(DATA.y.notna()))
    words = binary.assign(y=binary.y.map({0: "dead", 1: "alive"}))
    with pytest.raises(ssdtr.DataError, match=r"I\(y == 'alive'\) is 1 for 'alive'"):
        fit("y ~ x * a", words)
    for data in (words, labeled(binary.assign(y=5 - binary.y), "y", {4: "alive", 5: "dead"})):
        assert_same(fit("I(y == 'alive') ~ x * a", data[:200], unlabeled=data[200:]), fit("y ~ x * a", binary))
    with pytest.warns(ssdtr.DataWarning, match="'unknown'. If one of them stands for not reviewed"):
        fit("I(y == 'alive') ~ x * a", words.fillna({"y": "unknown"}))


@pytest.mark.parametrize(
    ("term", "with_codes"),
    [
        ("k", "C(k)"),
        ("I(k == 'mid')", "I(k == 2)"),
        ("I(k == 2)", "I(k == 2)"),
        ("as.numeric(k)", "k"),
        ("k + log(k)", "k + log(k)"),
        ("I(k == 'low') + log(k)", "I(k == 1) + log(k)"),
    ],
)
def test_use_decides_between_label_and_code(term, with_codes):
    data = labeled(DATA, "k", {1: "low", 2: "mid", 3: "high"})
    assert_same(fit(f"y ~ {term} + x * a", data), fit(f"y ~ {with_codes} + x * a", DATA))


def test_a_scale_with_labelled_ends_is_a_number_for_every_new_patient():
    ends = {1: "no pain", 3: "worst pain"}
    with pytest.warns(ssdtr.DataWarning, match="1 = no pain"):
        found = fit("y ~ k * a", labeled(DATA, "k", ends))
    new = pd.DataFrame({"k": [3]})
    assert found.predict(labeled(new, "k", ends)).equals(fit("y ~ k * a", DATA).predict(new))


def test_codes_declared_missing_are_blanks_and_are_counted():
    for declared in ({"missing": [99]}, {"missing_ranges": [(90, np.inf)]}):
        found = fit("y ~ x * a", labeled(DATA.fillna(99), "y", {99: "not reviewed"}, **declared))
        assert_same(found, fit("y ~ x * a", DATA))
        assert "99 stands for a blank: 120 values" in found.summary().as_text()


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float32[pyarrow]", "float16"])
def test_a_narrow_float_is_the_decimal_that_was_typed(dtype):
    data = DATA.assign(k=DATA.k.map({1: 0.1, 2: 0.3, 3: 0.7}))
    assert_same(fit("y ~ k + I(k > 0.3) * a", data.astype({"k": dtype})), fit("y ~ k + I(k > 0.3) * a", data))


def test_bytes_are_text_and_empty_bytes_are_blank():
    text = DATA.assign(k=DATA.k.map({1: "", 2: "Zürich", 3: "Bern"}))
    expected = fit("y ~ k * a", text, missing="drop").params
    for encoding in ("utf-8", "cp1252"):
        assert fit("y ~ k * a", text.assign(k=text.k.str.encode(encoding)), missing="drop").params.equals(expected)


@pytest.mark.parametrize(
    ("cells", "words"), [("Bern bern", "'Bern', 'bern'"), ("Bern Bern.", "one way"), ("1% 2% 3% 4% 5%", "units")]
)
def test_doubtful_categories_get_a_warning(cells, words):
    with pytest.warns(ssdtr.DataWarning, match=words):
        fit("y ~ k + a", DATA.assign(k=np.resize(cells.split(), len(DATA))))


def test_a_patient_who_alone_decides_a_coefficient_is_named_with_it():
    data = DATA.assign(site=np.where(DATA.index == 7, "rare", "main")).set_axis(DATA.index + 1000)
    with pytest.warns(ssdtr.DataWarning, match=r"coefficient of 'site\[T.rare\]', so.*\(index 1007\)"):
        summary = " ".join(fit("y ~ site + x * a", data).summary().as_text().split())
    assert "coefficient of 'site[T.rare]'" in summary and "index" not in summary


def test_a_doubtful_label_is_named_before_the_error_that_it_causes():
    data = DATA.assign(a=DATA.a.map({0: "old", 1: "new"}).mask(DATA.index == 0, "NEW"))
    with pytest.warns(ssdtr.DataWarning, match="'NEW', 'new'"), pytest.raises(ssdtr.DataError, match="collinear"):
        fit("y ~ x * a", data)


@pytest.mark.parametrize(
    ("data", "words"),
    [(DATA.assign(x=[[1]] * len(DATA)), "'x' holds lists"), (pd.concat([DATA, DATA.x], axis=1), "'x' stands 2 times")],
)
def test_a_column_that_is_not_one_value_a_patient_is_refused(data, words):
    with pytest.raises(ssdtr.DataError, match=words):
        fit("y ~ x * a", data)
