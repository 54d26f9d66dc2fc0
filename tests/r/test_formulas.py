"""Formulas pasted from R give what lm, glm, sandwich and splines give."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import ssdtr
from ssdtr import QLearning, Stage
from ssdtr.r.ssoprl.ours import read_propensities
from ssdtr.r.ssoprl.session import RError, Script
from ssdtr.results.fit import analysis_of

pytestmark = [pytest.mark.r, pytest.mark.filterwarnings("ignore:.*extrapolated")]

# These give R's own columns, so the coefficients are the same too.
SAME_COLUMNS = [
    "I(k^2) * a",
    "I(2^k) + I(-x^2) + I(x^2^2) + I(p^-1) + a",
    "(x + k + a)^2",
    "(x + k + p + a)^3 - x:k:p",
    "x * a - 1",
    "a + a / x",
    "I(x > 0 & k > 1) * a",
    "I(x > 0 | k > 1 & p < 1) * a",
    "I(!x > 0 & !flag) + a",
    "I(k %% 2) + I(x %/% 2) + I(-k %% 3) + a",
    'I(g %in% c("low", "mid")) * a',
    'I(g == "low") + I(g != "mid"):x + x + a',
    "ifelse(x > 0, p, 0) + pmin(x, 1) + pmax(k, 2) + a",
    "Z.21 * a + `body mass` + I(`body mass`^2) + lambda",
    "C + I + Q + I(C * Q) + factor(k) + a",
    "log(p) * a + exp(x) + sqrt(p) + log(p + 1, 2) + log1p(k) + abs(x)",
    "round(x) + floor(p) + ceiling(lambda) + sign(C) + as.integer(3 * Q) + as.numeric(k > 2) + a",
    "factor(k) * a",
    "as.factor(k) + g * a + flag",
    "0 + g + x * a",
    'factor(g, levels = c("mid", "low", "high")) * a',
    'relevel(factor(g), ref = "mid") * a',
    "g + g:x + factor(a)",
    "scale(x) * a",
    "scale(p, center = FALSE) + scale(x, scale = FALSE) * a",
    "poly(x, 3) * a",
    "poly(x, degree = 2, raw = TRUE) * a",
    "poly(log(p), 2) + poly(k, 2) + a",
    "ns(x, 3) * a",
    "ns(x, df = 4) + ns(p, df = 1) + a",
    "ns(x, knots = c(-0.5, 0.5), Boundary.knots = c(-1.5, 1.5)) * a",
    "ns(x, df = 3, Boundary.knots = c(-1, 1)) + a",
    "0 + ns(x, df = 4, intercept = TRUE) + a",
    "bs(x, df = 5) * a",
    "bs(x) + a",
    "bs(x, knots = c(0, 1), degree = 2) + a",
    "bs(x, 4, degree = 1) + a",
]
# R and patsy choose other columns for these, which span the same.
SAME_SPAN = ["g:flag + x * a - 1 - x", "g:factor(k > 1) + a + g", "factor(k):x + factor(a) * x"]


@pytest.fixture(scope="module")
def r():
    return Script(Path(__file__).with_name("fits.R"))


def patients(size, seed, spread=1.0):
    generator = np.random.default_rng(seed)
    names = ["x", "Z.21", "body mass", "lambda", "C", "I", "Q"]
    data = pd.DataFrame(spread * generator.normal(size=(size, len(names))), columns=names)
    data["k"], data["p"] = generator.integers(5, size=size), generator.gamma(3, 0.5, size)
    data["g"], data["flag"] = generator.choice(["low", "mid", "high"], size), generator.random(size) < 0.4
    data["a"] = (generator.random(size) < expit(0.5 * data["x"])).astype(int)
    data["y"] = generator.normal(np.sin(data["x"]) + data["a"] * data["k"], data["p"])
    return data.assign(site=generator.integers(20, size=size))


DATA, NEW = patients(400, 0), patients(30, 1, spread=2.0)


def columns(data):
    return {name: np.array(column.tolist()) for name, column in data.items()}


@pytest.mark.parametrize("terms", SAME_COLUMNS + SAME_SPAN)
def test_q_functions_are_those_of_lm(r, terms):
    theirs = r.call("linear", f"y ~ {terms}", columns(DATA), columns(NEW))
    model = QLearning([Stage(f"y ~ {terms}", "a ~ 1")], DATA)
    fit = model.fit(cov_type="HC0")
    assert_allclose(fit.predict(NEW), theirs["predictions"], rtol=1e-7, atol=1e-7)
    assert len(fit.params) == len(theirs["params"])
    if terms in SAME_COLUMNS:
        # The two order their terms differently.
        own, other = np.argsort(fit.params.to_numpy()), np.argsort(theirs["params"])
        assert_allclose(fit.params.iloc[own], theirs["params"][other], rtol=1e-7)
        assert_allclose(fit.bse.iloc[own], theirs["HC0"][other], rtol=1e-7)


@pytest.mark.parametrize("terms", ["x * a", "poly(x, 2) * a", "ns(x, 3) + a"])
def test_the_default_supervised_errors_are_sandwichs_hc3(r, terms):
    theirs = r.call("linear", f"y ~ {terms}", columns(DATA), columns(NEW))
    fit = QLearning([Stage(f"y ~ {terms}", "a ~ 1")], DATA).fit(cov_type="HC3")
    assert_allclose(np.sort(fit.bse), np.sort(theirs["HC3"]), rtol=1e-8)


def test_clustered_covariance_is_sandwichs(r):
    fit = QLearning([Stage("y ~ x * a", "a ~ 1")], DATA, cluster="site").fit(cov_type="HC0")
    assert_allclose(fit.cov_params(), r.call("clustered", "y ~ x * a", columns(DATA)), rtol=1e-8)


@pytest.mark.parametrize(
    "propensity", ["as.factor(a) ~ x + I(k^2)", "a ~ ns(x, 3) + g * flag", "factor(a) ~ (x + Z.21 + `body mass`)^2"]
)
def test_propensities_are_those_of_glm(r, propensity):
    analysis = analysis_of(QLearning([Stage("y ~ x * a", propensity)], DATA).fit(), "")
    (block,) = analysis.sample.labeled
    ours = analysis.propensities.of_every_arm(block, 0)[1, 0]
    assert_allclose(ours, r.call("logistic", propensity, columns(DATA)), atol=1e-8)


# The paper's two models, spelled as its authors spell them: with repeated terms, dots and as.factor.
PAPERS_MODELS = {
    "continuous": [
        ("Y1 ~ O1 + A1*O1", "as.factor(A1) ~ O1"),
        ("Y2 ~ Y1 + O1*A1 + O2 +  (A1+O2)*A2", "as.factor(A2) ~ O1+A1+O2+A1*O1+I(O2^2)+Y1"),
    ],
    "ehr": [
        ("Y1 ~ O1+O2+O3+O4+O5+O6+A1*(O2+O3+O4+O5+O6)", "as.factor(A1) ~ O1+O2+O3"),
        (
            "Y2 ~ Y1+O1+O2+O3+O4+O5+O6+A1+Z.21+Z.21+Z.22+A2*(O1+O2+O3+O6+A1+Z.22+Z.21)",
            "as.factor(A2) ~ Y1+O1+A1+Z.21+O2",
        ),
    ],
}


@pytest.mark.parametrize("setting", PAPERS_MODELS)
def test_the_papers_models_work_as_they_are_written_in_r(r, setting):
    data = ssdtr.datasets.simulate(setting, 300, 0).rename(columns={"Z1": "Z.21", "Z2": "Z.22"})
    formulas = PAPERS_MODELS[setting]
    fit = QLearning([Stage(*pair) for pair in formulas], data).fit()
    theirs = r.call("backwards", formulas[0][0], formulas[1][0], columns(data))

    def by_factors(params):
        return {frozenset(name.strip("()").split(":")): float(np.squeeze(value)) for name, value in params.items()}

    for number, ((_, propensity), ours) in enumerate(zip(formulas, read_propensities(fit), strict=True), 1):
        assert by_factors(fit.stage(number).params) == pytest.approx(by_factors(theirs[str(number)]), abs=1e-9)
        assert_allclose(ours, r.call("logistic", propensity, columns(data)), atol=1e-8)


@pytest.mark.parametrize(
    ("terms", "spelling"),
    [("k^2", r"I\(k \*\* 2\)"), ("x %in% g", "a:b"), ("as.numeric(g)", "comparison"), ("relevel(g, 2)", "quotes")],
)
def test_what_would_mean_something_else_is_refused_with_the_spelling_to_use(terms, spelling):
    with pytest.raises(ssdtr.FormulaError, match=spelling):
        QLearning([Stage(f"y ~ {terms} + a", "a ~ 1")], DATA)


def test_data_reach_r_and_come_back_unchanged(r):
    text, matrix = ['"); stop("', "größe `x`"], np.arange(6.0).reshape(2, 3)
    found = r.call("echo", {"text": text, "matrix": matrix})
    assert found["text"] == text
    assert np.array_equal(found["matrix"], matrix)
    assert np.array_equal(r.call("integer_blank"), [1, np.nan], equal_nan=True)


def test_an_error_in_r_keeps_its_message(r):
    with pytest.raises(RError, match="'absent' not found"):
        r.call("logistic", "a ~ absent", columns(DATA))
