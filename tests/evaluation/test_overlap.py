"""A value warns when it rests on a Q function that does not fit where the data are thin."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import ssdtr

pytestmark = pytest.mark.filterwarnings("error::ssdtr.EstimationWarning")


def fitted(slope, q="Y ~ x * A", curve=0.5):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=3000)})
    data["A"] = (rng.random(3000) < expit(slope * data["x"])) * 1
    y = curve * data["x"] ** 2 + 0.3 * data["A"] + rng.normal(size=3000)
    data["Y"], data["W"] = y.where(data.index < 300), y + 0.5 * rng.normal(size=3000)
    with warnings.catch_warnings(action="ignore"):
        return ssdtr.QLearning([ssdtr.Stage(q, "A ~ x")], data, "W").fit()


@pytest.mark.parametrize("regime", [None, 1])
def test_poor_overlap_with_a_wrong_q_function(regime):
    with pytest.warns(ssdtr.EstimationWarning, match=r"Poor overlap at stage 1.*does not fit.*ns\(x, df=4\)"):
        fitted(2).value(regime)


def test_either_advice_ends_the_warning_and_finds_the_truth():
    curved, within = fitted(2, "Y ~ ns(x, df=4) + x:A + A").value(1), fitted(2).value(1, subset="abs(x) < 1")
    for value, truth in ((curved, 0.8), (within, 0.3 + 0.5 * 0.2911)):
        assert abs(value.estimate - truth) < 2.5 * value.se < 0.45


def test_good_overlap_or_a_right_q_function_is_left_alone():
    for fit, truth in ((fitted(1), 0.8), (fitted(2, curve=0), 0.3)):
        assert abs(fit.value(1).estimate - truth) < 3 * fit.value(1).se


def test_gross_lack_of_overlap_needs_no_misfit():
    with pytest.warns(ssdtr.EstimationWarning) as caught:
        fitted(5, curve=0).value()
    assert any("Poor overlap" in str(w.message) and "plot_overlap" in str(w.message) for w in caught)
