"""Terms that a formula lacks: the warning names them, and following it mends the estimate."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

import ssdtr
from benchmarks import misfits
from ssdtr import Stage


def draw(generator, seed=0, **sizes):
    return generator(np.random.default_rng(seed), **sizes)


@pytest.mark.parametrize("generator", misfits.CASES)
def test_the_advice_names_the_column_and_mends_the_estimate(generator):
    case = draw(generator)
    _, messages = case.fit()
    assert re.search(rf'lacks "[^"]*\b{case.culprit}\b', messages[0])
    mended, left = case.advised(messages).fit()
    stage, term, truth = case.truth
    assert left == [] and abs(mended.params[stage, term] - truth) < 3 * mended.bse[stage, term]


def test_the_stated_move_is_that_of_two_ordinary_regressions():
    case = draw(misfits.too_straight, size=600, n_read=600)
    _, (message,) = replace(case, estimator=ssdtr.QLearning).fit()
    before, after = (smf.ols(f"Y ~ x + z * A{more}", case.data).fit().params["A"] for more in ("", " + I(x**2)"))
    assert f"moves A by {after - before:+.3g}" in message


def test_dwols_carries_a_delayed_effect_and_is_not_warned():
    case = replace(draw(misfits.delayed), estimator=ssdtr.DWOLS)
    fit, messages = case.fit()
    assert messages == [] and case.covers(fit)


@pytest.mark.parametrize("right", ["q", "propensity"])
def test_dwols_with_one_right_model_is_not_warned_and_the_diagnostics_name_the_propensity(right):
    case = draw(misfits.too_straight)
    stage = replace(case.stages[0], **{right: getattr(case.stages[0], right) + " + I(x**2)"})
    fit, messages = replace(case, stages=[stage]).fit()
    named = 'alsodependson"I(x**2)"' in "".join(fit.diagnostics().warnings).replace(" ", "")
    assert messages == [] and named == (right == "q")


def test_a_misfit_that_moves_nothing_is_passed_over_among_very_many():
    rng, size = np.random.default_rng(0), 200_000
    x = rng.normal(size=size)
    a = misfits.coin(rng, expit(0.5 * x + 0.05 * x**2))
    data = pd.DataFrame({"x": x, "A": a, "Y": rng.normal(0.05 * x**2)})
    assert smf.ols("Y ~ x + A + I(x**2)", data).fit().tvalues.iloc[-1] > 20
    assert misfits.Case(data, [Stage("Y ~ x + A", "A ~ x")], (), "").fit()[1] == []
    assert "I(x**2)" in draw(misfits.too_straight, size=30_000, n_read=30_000).fit()[1][0]


def test_a_chance_imbalance_in_a_trial_is_no_confounding():
    warned = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        x, a = rng.normal(size=200), rng.integers(2, size=200)
        case = misfits.Case(
            misfits.reviewed(rng, 200, x=x, A=a, Y=rng.normal(2 * x**2)), [Stage("Y ~ x + A", "A ~ x")], (), ""
        )
        warned += bool(case.fit()[1])
    assert warned <= 1


def test_streamed_patients_give_the_same_warning(tmp_path):
    case = draw(misfits.too_straight, size=12_000)
    read = case.data["Y"].notna()
    case.data[~read].to_parquet(tmp_path / "unread.parquet")
    streamed = replace(case, data=case.data[read], options={"unlabeled": tmp_path / "unread.parquet"})
    assert streamed.fit()[1] == case.fit()[1] != []


def test_many_small_confounders_are_found_together():
    rng, names = np.random.default_rng(0), [f"x{at}" for at in range(30)]
    x = rng.normal(size=(30, 500))
    a = misfits.coin(rng, expit(x.sum(axis=0) / 4))
    data = misfits.reviewed(rng, 500, **dict(zip(names, x, strict=True)), A=a, Y=rng.normal(x.sum(axis=0) / 12))
    case = misfits.Case(data, [Stage("Y ~ A", "A ~ " + " + ".join(names))], (1, "A", 0), "")
    assert re.search("look confounded. Among the labelled.*Use ssdtr.DWOLS", case.fit()[1][0])
    robust, messages = replace(case, estimator=ssdtr.DWOLS).fit()
    assert messages == [] and abs(robust.params[1, "A"]) < 3 * robust.bse[1, "A"]


def test_a_curve_is_found_beside_the_scores_of_confounders():
    case, rng = draw(misfits.too_straight), np.random.default_rng(1)
    data = case.data.assign(c1=rng.normal(size=3000), c2=rng.normal(case.data["A"] / 4))

    def fit(more):
        stage = Stage(case.stages[0].q + more, case.stages[0].propensity + more, confounders="c1 + c2")
        return ssdtr.DWOLS([stage], data, "W").fit(adjuster="linear")

    with pytest.warns(ssdtr.EstimationWarning) as caught:
        fit("")
    assert 'lacks "I(x**2)"' in str(caught[0].message) and case.covers(fit(" + I(x**2)"))
