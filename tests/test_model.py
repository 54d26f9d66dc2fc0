"""The arguments of a model, and the designs that they describe."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import ssdtr
from tests.cohorts import TWO, stages, two_stages

DATA = two_stages(120, 200)
FULL = two_stages(300, 0)


def one_stage(data=FULL, propensity="A1 ~ 1", **options):
    return ssdtr.QLearning([ssdtr.Stage("Y1 ~ Z + X * A1", propensity, **options)], data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stages": []}, "list of ssdtr.Stage"),
        ({"data": "file.csv"}, "data frame"),
        ({"missing": "dorp"}, "Did you mean 'drop'"),
        ({"higher_is_better": "no"}, "True or False"),
        ({"imputation": {"Y3": "W1"}}, "the outcomes are"),
        ({"cluster": "sites"}, "Did you mean 'site'"),
        ({"label_probability": "X"}, "above 0"),
        ({"unlabeled": DATA}, "Move reviewed patients"),
        ({"stages": stages(TWO)[::-1]}, "first to last"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ssdtr.InputError, match=message):
        ssdtr.QLearning(**{"stages": stages(TWO), "data": DATA, **options})


@pytest.mark.parametrize(
    "options", [{"method": "ols"}, {"imputer": "tree"}, {"folds": 1}, {"folds": 999}, {"seed": -1}, {"cov_type": "HC9"}]
)
def test_bad_options(options):
    with pytest.raises(ssdtr.InputError, match=next(iter(options))):
        ssdtr.QLearning(stages(TWO), DATA).fit(**options)


@pytest.mark.parametrize("probability", [0.45, {1: 0.45}, {0: 0.55}, {"0": 0.55, "1": "p"}, "received"], ids=str)
def test_every_form_of_probability_gives_the_weights_written_out(probability):
    data = FULL.assign(p=0.45, received=np.where(FULL.A1, 0.45, 0.55))
    fit = one_stage(data, probability=probability).fit()
    q = fit.predict(data)[1]
    assert fit.value([1]).estimate == pytest.approx((q + data.A1 / 0.45 * (data.Y1 - q)).mean())


@pytest.mark.parametrize("probability", [1.2, {2: 0.5}, {0: 0.5, 1: 0.7}, "Z"], ids=str)
def test_impossible_probabilities(probability):
    with pytest.raises(ssdtr.InputError, match="Stage 1"):
        one_stage(probability=probability)


def test_probabilities_that_the_counts_contradict_warn():
    with pytest.warns(ssdtr.DataWarning, match="do not fit"):
        one_stage(probability=0.9)


@pytest.mark.parametrize("has_outcome", [True, False])
def test_the_ineligible_carry_back_their_own_outcome(has_outcome):
    data = FULL.assign(R=FULL.site < 8)
    data = data.assign(A2=data.A2.mask(data.R), V=data.V.mask(data.R), Y2=data.Y2.mask(data.R & (not has_outcome)))
    second = ssdtr.Stage("Y2 ~ V * A2", "A2 ~ 1", eligible="!R")
    fit = ssdtr.QLearning([ssdtr.Stage("Y1 ~ X * A1", "A1 ~ 1"), second], data).fit()
    later = smf.ols(second.q, data[~data.R]).fit()
    best = np.maximum(*(later.predict(data.assign(A2=arm)) for arm in (0, 1)))
    total = data.Y1 + best.mask(data.R, data.Y2.fillna(0))
    np.testing.assert_allclose(fit.stage(1).params, smf.ols("total ~ X * A1", data.assign(total=total)).fit().params)
    assert fit.recommend(data, 2).treatment.isna().equals(data.R)


def test_review_that_follows_eligibility_warns_and_the_advice_works(recwarn):
    data = FULL.assign(R=FULL.site < 8)
    data.loc[np.where(data.R, data.index % 10 == 0, data.index % 3 > 0), ["Y1", "Y2"]] = np.nan
    decisions = [ssdtr.Stage("Y1 ~ X * A1", "A1 ~ 1"), ssdtr.Stage("Y2 ~ Y1 + V * A2", "A2 ~ 1", eligible="R == 0")]
    ssdtr.QLearning(decisions, data, "W1 + W2")
    assert 'label_probability="~ I(R == 0)"' in str(recwarn.pop(ssdtr.DataWarning).message)
    fit = ssdtr.QLearning(decisions, data, "W1 + W2", label_probability="~ I(R == 0)").fit()
    assert not recwarn
    assert "missing at random" in " ".join(fit.summary().as_text().split())


def test_later_edits_do_not_reach_the_model():
    data = DATA.copy()
    model = ssdtr.QLearning(stages(TWO), data, "W1 + W2")
    before = model.fit().params
    data.loc[:, ["Z", "W1"]] = 0.0
    assert model.fit().params.equals(before)
