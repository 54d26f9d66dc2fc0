"""The E-value, and the bounds under an unrecorded confounder."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit, ndtri

import ssdtr
from ssdtr import Stage
from ssdtr.evaluation import folds
from tests.oracle.cases import draw_case

STAGE = Stage("Y ~ A * (x + u)", "A ~ x + u")
pytestmark = pytest.mark.filterwarnings("ignore::ssdtr.SsdtrWarning")


@pytest.fixture(autouse=True)
def few_repeats(monkeypatch):
    monkeypatch.setattr(folds, "_RULES", 10)


def cohort(n=1500, binary=False):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=n), "u": rng.normal(size=n)})
    data["A"] = (rng.random(n) < expit(0.5 * data["x"] + 0.5 * data["u"])) * 1
    data["Y"] = data["x"] + 0.5 * data["u"] + data["A"] * (0.6 + 0.5 * data["x"]) + rng.normal(size=n)
    data["W"] = data["Y"] + 0.5 * rng.normal(size=n)
    return data.assign(Y=(data["Y"] > 1) * 1.0) if binary else data


def sensitivity(data, stage=STAGE, pair=("1", "0"), estimator=ssdtr.QLearning, **options):
    return estimator([stage], data, "W").fit(cov_type="HC0").compare(**options).sensitivity(*pair)


def terms_by_hand(data, covariates):
    """Return each patient's term in the difference, in σ² and in ν²."""
    q = smf.ols("Y ~ A" + f" * ({covariates})" * (covariates != "1"), data).fit()
    chance = smf.logit(f"A ~ {covariates}", data).fit(disp=False).predict()
    alpha = data["A"] / chance - (1 - data["A"]) / (1 - chance)
    difference = q.predict(data.assign(A=1)) - q.predict(data.assign(A=0)) + alpha * q.resid
    return np.array([difference, q.resid**2, 2 * (1 / chance + 1 / (1 - chance)) - alpha**2])


@pytest.mark.parametrize("binary", [False, True])
def test_bounds_and_benchmarks_against_their_formulas(binary):
    data = cohort(binary=binary)
    result, terms = sensitivity(data), terms_by_hand(data, "x + u")
    (theta, sigma2, nu2), strength = terms.mean(axis=1), 0.5 * np.sqrt(0.1 * 0.2 / 0.8)
    scale = np.sqrt(sigma2 * nu2)
    influence = strength * (nu2 * terms[1] + sigma2 * terms[2]) / (2 * scale)
    bounds, ends = result.bounds(0.1, 0.2, -0.5), theta + strength * scale * np.array([-1, 1])
    assert_allclose(bounds[["lower", "upper"]], ends)
    # The limits also count the noise of the two models, which is slight.
    margins = [sign * ndtri(0.95) * np.std(terms[0] + sign * influence) / np.sqrt(len(data)) for sign in (-1, 1)]
    assert_allclose(bounds[["lower_limit", "upper_limit"]] - ends, margins, rtol=0.02)
    f = theta / scale
    assert_allclose(result.robustness_value, (np.sqrt(f**4 + 4 * f**2) - f**2) / 2)
    assert result.bounds(*[result.robustness_value_limit] * 2)["lower_limit"] == pytest.approx(0, abs=1e-8)
    short, row = terms_by_hand(data, "x").mean(axis=1), result.benchmark().loc["u"]
    rho = (short[0] - theta) / np.sqrt((short[1] - sigma2) * (nu2 - short[2]))
    assert_allclose(row[:4], [short[1] / sigma2 - 1, nu2 / short[2] - 1, min(rho, 1), short[0] - theta], rtol=1e-6)
    assert result.benchmark([["x", "u"]])["change"]["x + u"] == pytest.approx(
        terms_by_hand(data, "1")[0].mean() - theta
    )


@pytest.mark.parametrize(
    ("pair", "subset"), [(("1", "0"), None), (("1", "observed"), None), (("1", "0"), "A == 1"), (("1", "0"), "x > 0")]
)
def test_the_bounds_reach_the_truth_at_the_confounders_own_strength(pair, subset):
    data = cohort(20_000)
    long, short = (sensitivity(data, stage, pair, subset=subset) for stage in (STAGE, Stage("Y ~ A * x", "A ~ x")))
    row, truth = long.benchmark("u").iloc[0], long.bounds(0, 0)["estimate"]
    # A benchmark's shares are gains over the long model's σ² and the short one's ν².
    bounds = short.bounds(row["cf_y"] / (1 + row["cf_y"]), row["cf_d"] / (1 + row["cf_d"]), row["rho"])
    assert bounds["estimate"] - truth > 0.1
    assert bounds["lower"] == pytest.approx(truth, abs=0.003)
    assert 0.55 < row["rho"] <= 1


@pytest.mark.parametrize("blank", ["unread", "lost", "unread, 0/1"])
@pytest.mark.parametrize("estimator", [ssdtr.QLearning, ssdtr.DWOLS])
def test_unread_charts_and_loss_leave_the_bounds_unbiased(blank, estimator):
    data = cohort(8000, binary="0/1" in blank)
    data["seen"] = (np.random.default_rng(1).random(8000) < (expit(1 + data["x"]) if blank == "lost" else 0.2)) * 1
    stage = replace(STAGE, completed="seen ~ x") if blank == "lost" else STAGE
    hidden = data.assign(Y=data["Y"].where(data["seen"] == 1))
    full, part = (
        sensitivity(*study, estimator=estimator).bounds(0.3, 0.3) for study in ((data, STAGE), (hidden, stage))
    )
    assert part["upper"] - part["lower"] == pytest.approx(full["upper"] - full["lower"], rel=0.05)
    assert part["lower_limit"] < part["lower"] < part["upper"] < part["upper_limit"]


def test_the_e_value():
    comparison = ssdtr.QLearning([STAGE], cohort(binary=True)).fit().compare()
    result, ratio = comparison.sensitivity("1", "0"), comparison.ratio("1", "0")
    for e_value, explained in ((result.e_value, ratio["estimate"]), (result.e_value_limit, ratio["lower"])):
        assert e_value**2 / (2 * e_value - 1) == pytest.approx(explained)
    reverse = comparison.sensitivity("0", "1")
    assert_allclose([reverse.e_value, reverse.e_value_limit], [result.e_value, result.e_value_limit])
    assert reverse.robustness_value_limit == pytest.approx(result.robustness_value_limit)
    assert f"a risk ratio of {result.e_value:.2f} with both" in result.summary().notes[0]
    assert len(result.plot(["u"]).texts) > 1
    tie = comparison.sensitivity("learned", "best fixed")
    assert (tie.e_value_limit, tie.robustness_value_limit) == (1, 0)
    assert "Chance alone" in str(tie).replace("\n   ", "")


def test_several_decisions_get_the_e_value_alone():
    comparison = draw_case(0, outcomes="survival").fit().compare()
    result, ratio = comparison.sensitivity("learned", "observed"), comparison.ratio("learned", "observed")["estimate"]
    assert result.e_value == pytest.approx(ratio + np.sqrt(ratio * (ratio - 1)))
    assert result.robustness_value is None
    assert f"{result.e_value:.2f}" in result.plot().get_legend().get_texts()[0].get_text()
    with pytest.raises(ssdtr.InputError, match=r"serve one decision.*Use e_value"):
        result.bounds(0.1, 0.1)
    with pytest.raises(ssdtr.InputError, match="needs values that are risks"):
        draw_case(0).fit().compare().sensitivity("learned", "observed")


def test_refusals():
    data = cohort(300)
    result = sensitivity(data)
    assert result.e_value is None
    for strengths in ((5, 5), (0.1, 1), (0.1, 0.1, 2), ("a", 0.1)):
        with pytest.raises(ssdtr.InputError, match="cf_y is a share"):
            result.bounds(*strengths)
    with pytest.raises(ssdtr.InputError, match="'W' is none of the models' covariates 'x', 'u'"):
        result.benchmark(["W"])
    with pytest.raises(ssdtr.EstimationError, match="treat every patient alike"):
        sensitivity(data, pair=("1", "1"))
    with pytest.raises(ssdtr.InputError, match="need every arm's probability"):
        sensitivity(data.assign(A=data.index % 3, p=1 / 3), replace(STAGE, probability="p"))
    with pytest.raises(ssdtr.EstimationError, match="residual variance"):
        sensitivity(data.assign(Y=data["A"] * (data["x"] > 0) * 1.0), Stage("Y ~ A * I(x > 0)", "A ~ x"))


@pytest.mark.parametrize("rule", ["plain", "shrunk"])
def test_many_confounders_are_benchmarked_together(rule):
    data = cohort(3000)
    data["Y"] = data["Y"].where(data.index < 1000)
    fit = ssdtr.QLearning([Stage("Y ~ A * x", "A ~ x", confounders="u")], data, "W").fit(rule=rule)
    through_scores, in_formulas = fit.compare().sensitivity("1", "0").benchmark(), sensitivity(data).benchmark()
    assert list(through_scores.index) == ["x", "confounders"]
    assert_allclose(through_scores.iloc[1, :4], in_formulas.iloc[1, :4], rtol=0.15)
    assert fit.compare().subgroups("learned", "0", by="u > 0").counts["patients"].sum() == 3000
    assert fit.plan().table["se"].iloc[-1] == pytest.approx(fit.value().se)
    assert fit.select_charts(200).precision["se"].iloc[-1] == pytest.approx(fit.value().se, rel=0.15)
