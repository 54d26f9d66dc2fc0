"""A refused term, rewritten as its message says, is the column that was meant."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import ssdtr


def fitted(data, term, left="y"):
    fit = ssdtr.QLearning([ssdtr.Stage(f"{left} ~ a + {term}", "a ~ 1")], data).fit()
    return fit.predict(data).to_numpy()[np.arange(len(data)), data.a]


def least_squares(data, columns, y):
    x = np.column_stack([np.ones(len(data)), data.a, columns]).astype(float)
    return x @ np.linalg.lstsq(x, y, rcond=None)[0]


def spline(x, df):
    return patsy.cr(x.to_numpy(), knots=np.quantile(x, np.arange(1, df) / df))


def dummies(labels):
    return pd.get_dummies(labels)


# The term, the advice, the term that follows it, and the columns that were meant.
TERMS = [
    ("x^2", "write I(x ** 2)", "I(x ** 2)", lambda d: d.x**2),
    ("(k + flag)^0.5", "write I((k + flag) ** 0.5)", "I((k + flag) ** 0.5)", lambda d: np.sqrt(d.k + d.flag)),
    ("(x > 1)", "I(x > 1)", "I(x > 1)", lambda d: d.x > 1),
    ("I(0 < x < 1)", "(a < x) & (x < b)", "I((0 < x) & (x < 1))", lambda d: d.x.between(0, 1)),
    ("I((k = 1))", "Write ==", "I(k == 1)", lambda d: d.k == 1),
    ("I(x if flag else z)", "ifelse(condition, yes, no)", "ifelse(flag, x, z)", lambda d: d.x.where(d.flag == 1, d.z)),
    ("I(k + flag in [1])", "(a + b) in [...]", "I((k + flag) in [1])", lambda d: d.k + d.flag == 1),
    ("I(x:z)", "Write a * b", "I(x * z)", lambda d: d.x * d.z),
    ("(k %in% c(0, 2))", "I(a %in% c(...))", "I(k %in% c(0, 2))", lambda d: d.k != 1),
    ("(x %in% grade)", "a:b for nesting", "x:grade", lambda d: dummies(d.grade).mul(d.x, axis=0)),
    ("(flag | k > 1)", "I(a | b)", "I(flag | k > 1)", lambda d: (d.flag == 1) | (d.k > 1)),
    ("interaction(grade, flag)", "Write a:b", "grade:C(flag)", lambda d: dummies(d.grade + d.flag.astype(str))),
    ("ordered(k)", "C(x, Poly)", "C(k, Poly)", lambda d: dummies(d.k)),
    ("s(x)", "ns(x, df=4)", "ns(x, df=4)", lambda d: spline(d.x, 4)),
    ("rcs(x, 5)", "ns(x, df=4)", "ns(x, df=4)", lambda d: spline(d.x, 4)),
    ("min(x, z)", "pmin(a, b)", "pmin(x, z)", lambda d: d[["x", "z"]].min(axis=1)),
    ("max(x, z)", "pmax(a, b)", "pmax(x, z)", lambda d: d[["x", "z"]].max(axis=1)),
    ("I((x - mean(x))^2)", "center(x)", "I(center(x)^2)", lambda d: (d.x - d.x.mean()) ** 2),
    ("I(x / sd(x))", "scale(x)", "scale(x)", lambda d: d.x),
    ("I(k > median(k))", "as a number", "I(k > 1)", lambda d: d.k > d.k.median()),
    ("cut(x, 2)", "cut(age, c(0, 50, Inf))", "cut(x, c(-9, 0, Inf))", lambda d: d.x > 0),
    ("I(grade >= 'mid')", 'x %in% c("mid", "high")', 'I(grade %in% c("mid", "high"))', lambda d: d.grade != "low"),
    ("I(grade * 2)", "Compare them with ==", "I(grade == 'low')", lambda d: d.grade == "low"),
    ("as.numeric(grade)", "Use a comparison", "I(grade != 'low')", lambda d: d.grade != "low"),
    ("I(k == 'mid')", "one of the numbers", "I(k == 1)", lambda d: d.k == 1),
    ("factor(k, ordered=TRUE)", "give levels=", "factor(k, levels=c(0, 1, 2), ordered=TRUE)", lambda d: dummies(d.k)),
    ("factor(k, c(0, 1, 2), c('u', 'v'))", "a label for each", "factor(k, 0:2, c('u', 'v', 'v'))", lambda d: d.k > 0),
    ("bs(flag, df=5)", "lower df", "bs(flag, df=1, degree=1)", lambda d: d.flag),
    ("cr(x, df=4)", 'constraints="center"', 'cr(x, df=3, constraints="center")', lambda d: patsy.cr(d.x, df=4)),
    ("I(x – z)", "Type a plain -", "I(x - z)", lambda d: d.x - d.z),
    ("data$x", "Name columns alone", "x", lambda d: d.x),
    ("my x", "`my column`", "`my x`", lambda d: d["my x"]),
    ("xx", "Did you mean 'x'", "x", lambda d: d.x),
    (".", "List the columns", "x + z", lambda d: d[["x", "z"]]),
]


@pytest.mark.parametrize(("term", "advice", "rewritten", "meant"), TERMS, ids=[case[0] for case in TERMS])
def test_a_term(cohort, term, advice, rewritten, meant):
    data = cohort.assign(**{"my x": cohort.z})
    with pytest.raises(ssdtr.InputError) as error:
        fitted(data, term)
    assert advice in str(error.value)
    assert_allclose(fitted(data, rewritten), least_squares(data, meant(data), data.y), atol=1e-8)


def test_an_offset(cohort):
    with pytest.raises(ssdtr.FormulaError, match="Subtract the offset from the outcome"):
        fitted(cohort, "x + offset(z)")
    with pytest.raises(ssdtr.FormulaError, match="Compute the outcome in the table"):
        fitted(cohort, "x", "I(y - z)")
    less = cohort.y - cohort.z
    assert_allclose(fitted(cohort.assign(less=less), "x", "less"), least_squares(cohort, cohort.x, less))


def test_a_reference_level_by_number_is_not_guessed(cohort):
    """In R, ref=2 is the second level, which here has the label 1."""
    with pytest.raises(ssdtr.FormulaError, match=r"position.*one of '0', '1', '2', in quotes"):
        fitted(cohort, "relevel(factor(k), ref=2)")
    stage = ssdtr.Stage("y ~ a + relevel(factor(k), ref='1')", "a ~ 1")
    x = np.column_stack([np.ones(len(cohort)), cohort.k == 0, cohort.k == 2, cohort.a])
    assert_allclose(ssdtr.QLearning([stage], cohort).fit().params, np.linalg.lstsq(x, cohort.y, rcond=None)[0])


@pytest.mark.parametrize(
    ("change", "advice", "term", "mended"),
    [
        (lambda d: d.k.astype(object).replace(2, "many"), "write C(...) around it", "C(v)", lambda v: v),
        (
            lambda d: d.k.astype(str).replace("2", "u").replace({"0": "u ", "1": "v"}),
            "Strip",
            "v",
            lambda v: v.str.strip(),
        ),
        (lambda d: pd.to_datetime(d.k, unit="D"), "such as days since", "v", lambda v: (v - v.min()).dt.days),
    ],
)
def test_a_column(cohort, change, advice, term, mended):
    data = cohort.assign(v=change(cohort))
    with pytest.raises(ssdtr.DataError) as error:
        fitted(data, "v")
    assert advice in str(error.value)
    data["v"] = mended(data.v)
    meant = data.v if data.v.dtype.kind == "i" else dummies(data.v.astype(str))
    assert_allclose(fitted(data, term), least_squares(data, meant, data.y))
