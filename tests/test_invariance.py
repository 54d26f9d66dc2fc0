"""How the data are written down changes no result."""

import numpy as np
import pandas as pd
import pytest

import ssdtr
from tests import cohorts
from tests.cohorts import THREE, stages, three_stages, two_stages

FORMULAS = ["Y1 ~ X + Z * A1", "A1 ~ Z + X", "Y2 ~ Z + Y1 + V * A2", "A2 ~ Y1 + V", "W1 + W2"]
pytestmark = pytest.mark.filterwarnings("ignore::ssdtr.EstimationWarning")


@pytest.fixture(params=[("auto", 1), ("spline", 2)], ids=str)
def case(request):
    imputer, seed = request.param
    return two_stages(100, 150, seed), imputer


def fitted(data, imputer, formulas=FORMULAS, **options):
    decisions = [ssdtr.Stage(*formulas[:2]), ssdtr.Stage(*formulas[2:4])]
    return ssdtr.QLearning(decisions, data, formulas[4], **options).fit(imputer=imputer, folds=3)


def assert_same_rule(fit, data, other, changed, arms=None, scale=1, shift=0, tolerance=1e-6):
    for stage in range(1, fit.n_stages + 1):
        rows = data.notna().all(axis=1).to_numpy()
        first, second = fit.recommend(data[rows], stage), other.recommend(changed[rows], stage)
        assert second.index.equals(changed.index[rows])
        assert [(arms or {}).get(arm, arm) for arm in first.treatment] == second.treatment.tolist()
        numbers = ["advantage", "se", "lower", "upper"]
        np.testing.assert_allclose(first[numbers], second[numbers] / abs(scale), atol=tolerance)
    first, second = fit.value(), other.value()
    assert (second.estimate - shift) / scale == pytest.approx(first.estimate, abs=tolerance)
    assert second.se / abs(scale) == pytest.approx(first.se, abs=tolerance)


@pytest.mark.parametrize("labels", [(1, 2), (-1, 1), (False, True), ("z", "a")], ids=str)
def test_relabeled_arms(case, labels):
    (data, imputer), arms = case, dict(enumerate(labels))
    changed = data.assign(A1=data.A1.map(arms), A2=data.A2.map(arms))
    assert_same_rule(fitted(data, imputer), data, fitted(changed, imputer), changed, arms)


@pytest.mark.parametrize("imputer", ["auto", "spline"])
def test_three_relabeled_arms(imputer):
    data, arms = three_stages(), {"a": "z", "b": "y", "c": "x"}
    changed = data.assign(A1=data.A1.map(arms))
    fit, other = (ssdtr.QLearning(stages(THREE), d, "W2 + W3").fit(imputer=imputer) for d in (data, changed))
    assert_same_rule(fit, data, other, changed, arms)


def test_renamed_columns_and_another_index(case):
    data, imputer = case
    changed = data.rename(columns=str.lower).iloc[:, ::-1].set_axis(np.resize(["p", "q", "b"], len(data)))
    fit, other = fitted(data, imputer), fitted(changed, imputer, [text.lower() for text in FORMULAS])
    np.testing.assert_allclose(fit.conf_int(), other.conf_int(), atol=1e-10)
    assert_same_rule(fit, data, other, changed)


def test_the_forest_ignores_names_and_the_index():
    data = two_stages(60, 60)
    changed = data.rename(columns=str.lower).set_axis(data.index[::-1] * 3)
    other = fitted(changed, "forest", [text.lower() for text in FORMULAS])
    assert_same_rule(fitted(data, "forest"), data, other, changed)


def test_reordered_terms(case):
    data, imputer = case
    formulas = ["Y1 ~ A1 * Z + X", "A1 ~ X + Z", "Y2 ~ A2:V + Y1 + A2 + V + Z", "A2 ~ V + Y1", "W2 + W1"]
    assert_same_rule(fitted(data, imputer), data, fitted(data, imputer, formulas), data)


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (-250, 40), (1e9, 0), (1, 1e9)])
def test_covariates_in_other_units(case, scale, shift):
    data, imputer = case
    changed = data.assign(Z=data.Z * scale + shift, W1=data.W1 * scale + shift)
    assert_same_rule(fitted(data, imputer), data, fitted(changed, imputer), changed, tolerance=1e-4)


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e9, 0), (3, 100), (1, 1e9), (-1, 0)])
def test_outcomes_in_other_units(case, scale, shift):
    data, imputer = case
    changed = data.assign(Y1=data.Y1 * scale + shift, Y2=data.Y2 * scale + shift)
    other = fitted(changed, imputer, higher_is_better=scale > 0)
    tolerance = 1e-3 if shift > 1e6 else 1e-6
    assert_same_rule(fitted(data, imputer), data, other, changed, None, scale, 2 * shift, tolerance)


@pytest.mark.parametrize("cluster", [None, "site"])
def test_a_second_table(case, cluster):
    data, imputer = case
    labeled, rest = data.dropna(), data[data.Y1.isna()].drop(columns=["Y1", "Y2"])
    fit, other = fitted(data, imputer, cluster=cluster), fitted(labeled, imputer, unlabeled=rest, cluster=cluster)
    pd.testing.assert_frame_equal(fit.conf_int(), other.conf_int(), atol=1e-10)
    assert_same_rule(fit, data, other, data)


def test_the_codes_of_a_treatment_that_some_never_face_play_no_part():
    data, stages = cohorts.three_stages(150, 1000, 1), cohorts.stages(cohorts.THREE)
    swapped = data.assign(A2=1 - data["A2"])
    first, second = (ssdtr.QLearning(stages, table, "W2 + W3").fit().value() for table in (data, swapped))
    assert abs(first.estimate - second.estimate) < 1e-4 * first.se
