import json
import math
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssdtr
from tests import cohorts

STAGES = cohorts.stages(cohorts.TWO)


def fit_of(n, big_n, seed=0, **options):
    return ssdtr.QLearning(STAGES, cohorts.two_stages(n, big_n, seed), "W1 + W2").fit(**options)


@pytest.mark.parametrize("method", ["augmented", "refit", "supervised"])
def test_at_the_pilots_size_it_gives_the_pilots_errors(method):
    fit = fit_of(200, 800, method=method)
    assert_allclose(fit.plan().standard_errors(), [*fit.bse, fit.value().se])


@pytest.mark.parametrize("size", [(3000, 30_000), (3000, 1000), (3000, 0)])
def test_projections_come_near_a_real_study_of_that_size(size):
    projected = np.mean([fit_of(300, 1500, seed).plan().standard_errors(*size) for seed in range(5)], axis=0)
    later = fit_of(*size, seed=9)
    assert_allclose(projected, [*later.bse, later.value().se], rtol=0.15)


def test_reviews_needed_is_the_least_that_gives_the_width():
    plan = fit_of(200, 2000).plan()
    needed = plan.reviews_needed((2, "A2"), 0.35)
    assert 3.9199 * plan.standard_errors(needed)[2, "A2"] <= 0.35 < 3.92 * plan.standard_errors(needed - 1)[2, "A2"]
    assert plan.reviews_needed((2, "A2"), 0.35, n_patients=50_000) < needed
    with pytest.raises(ssdtr.InputError, match="the narrowest is"):
        plan.reviews_needed("value", 0.01)
    with pytest.raises(ssdtr.InputError, match="Did you mean"):
        plan.reviews_needed((2, "a2"), 1)


def test_the_surrogates_worth_is_the_squared_efficiency():
    fit = fit_of(200, 2000)
    assert_allclose(fit.plan().table["equivalent_charts"][:-1], 200 * fit.efficiency().table["efficiency"] ** 2)
    assert fit_of(200, 2000, method="supervised").plan().charts_saved == pytest.approx(0)


def test_reviews_needed_is_an_int_whose_range_matches_that_of_the_errors():
    plan = fit_of(200, 2000).plan()
    needed = plan.reviews_needed((2, "A2"), 0.3)
    assert needed.lower < needed < needed.upper
    for limit in ("lower", "upper"):
        at, before = (plan.standard_error_ranges(getattr(needed, limit) - k).loc[(2, "A2"), limit] for k in (0, 1))
        assert 3.9199 * at <= 0.3 < 3.92 * before
    assert str(needed) == f"{needed}" == json.dumps(needed) == repr(needed + 0)
    assert f"80% range {needed.lower} to" in repr(pickle.loads(pickle.dumps(needed)))
    barely = plan.reviews_needed("value", 3.93 * plan.standard_errors(2200)["value", ""])
    assert barely.upper == math.inf and "more than the cohort holds" in repr(barely)


def test_every_number_lies_in_its_range_and_a_larger_pilot_narrows_it():
    small, large = fit_of(100, 2000).plan(), fit_of(800, 2000).plan()
    for name in ("se", "supervised_se", "equivalent_charts", "charts_saved"):
        assert small.table[name].between(small.table[f"{name}_lower"], small.table[f"{name}_upper"], "neither").all()
    lower, upper = small.charts_saved_range
    assert (
        lower < small.charts_saved < upper and f"({100 + lower:.0f} to {100 + upper:.0f})" in small.summary().notes[1]
    )
    spans = [plan.standard_error_ranges(1000).eval("upper / lower") for plan in (small, large)]
    assert (spans[0] > spans[1]).all()


def test_about_four_ranges_in_five_hold_the_error_that_theory_gives():
    def pilot(seed, n=120, m=2000):
        rng = np.random.default_rng(seed)
        a, w = rng.integers(2, size=m), rng.normal(size=m)
        y = np.where(np.arange(m) < n, a + w + 0.5 * rng.normal(size=m), np.nan)
        return ssdtr.QLearning([ssdtr.Stage("y ~ a", "a ~ 1")], pd.DataFrame({"a": a, "w": w, "y": y}), "w").fit()

    truth = np.sqrt(4 * (0.25 / 400 + 1 / 2000))
    ranges = pd.DataFrame([pilot(seed).plan().standard_error_ranges(400).loc[1, "a"] for seed in range(100)])
    assert 0.68 <= ((ranges["lower"] < truth) & (truth < ranges["upper"])).mean() <= 0.92


def clustered_fit(n_labeled, n_unlabeled, whole, seed):
    """Sites of 50 patients, whose effect on the outcome the surrogate does not show."""
    rng, size = np.random.default_rng(seed), n_labeled + n_unlabeled
    site, a, w = np.arange(size) // 50, rng.integers(2, size=size), rng.normal(size=size)
    y = a + w + rng.normal(0, 0.5, size // 50)[site] + rng.normal(size=size)
    read = (np.arange(size) if whole else rng.permutation(size)) < n_labeled
    data = pd.DataFrame({"site": site, "a": a, "w": w, "y": np.where(read, y, np.nan)})
    return ssdtr.QLearning([ssdtr.Stage("y ~ a", "a ~ 1")], data, "w", cluster="site").fit()


@pytest.mark.parametrize(
    ("whole", "pilot", "study"),
    [(False, (400, 2600), (2000, 1000)), (False, (400, 2600), (800, 11_200)), (True, (1500, 4500), (4500, 1500))],
)
def test_clustered_projections_come_near_a_real_study(whole, pilot, study):
    pilots, later = ([clustered_fit(*size, whole, seed) for seed in range(8)] for size in (pilot, study))
    plans = [fit.plan() for fit in pilots]
    assert_allclose(plans[0].standard_errors(), [*pilots[0].bse, pilots[0].value().se])
    projected = np.mean([plan.standard_errors(*study) for plan in plans], axis=0)
    assert_allclose(projected, np.mean([[*fit.bse, fit.value().se] for fit in later], axis=0), rtol=0.15)
    lower, upper = pilots[0].value().conf_int()
    assert plans[0].reviews_needed("value", (upper - lower) * (1 + 1e-9)) == pilots[0].n_labeled


def test_the_summary_credits_only_what_the_fit_used():
    data = cohorts.two_stages(200, 800)
    assert "surrogate" not in str(ssdtr.QLearning(STAGES, data).fit().plan())
    assert "worth" not in str(fit_of(200, 800, method="supervised").plan())
    assert "What the surrogates are worth" in str(fit_of(200, 800).plan())


def test_what_cannot_be_planned_is_refused():
    with pytest.raises(ssdtr.InputError, match="default cov_type"):
        fit_of(200, 800, cov_type="paper").plan()
    with pytest.raises(ssdtr.InputError, match="width must be"):
        fit_of(200, 800).plan().reviews_needed("value", -1)


def test_a_stratum_that_is_read_whole_takes_no_more_reviews():
    whole = cohorts.two_stages(4000, 0)
    uniform, flagged = np.random.default_rng(1).random(4000), whole["W1"] > 2

    def fit(rate):
        data = whole.assign(p=np.where(flagged, 1, rate))
        data.loc[uniform > data["p"], ["Y1", "Y2"]] = np.nan
        return ssdtr.QLearning(STAGES, data, "W1 + W2", label_probability="p").fit()

    pilot = fit(0.1)
    for later in (pilot, fit(0.3), fit(1)):
        assert_allclose(pilot.plan().standard_errors(later.n_labeled), [*later.bse, later.value().se], rtol=0.12)


def test_an_effect_that_is_zero_by_construction_saves_no_charts():
    setting = ssdtr.datasets.setting("omitted_first_effect")
    with warnings.catch_warnings(action="ignore", category=ssdtr.EstimationWarning):
        fit = setting.model(setting.simulate(200, 1800)).fit()
    plan, chosen = fit.plan(), fit.select_charts(100, "effects")
    for column in (plan.table["charts_saved"], chosen.precision["gain"]):
        assert list(column.index[column.isna()]) == [(1, "A1"), (1, "x:A1")]
    assert plan.charts_saved == plan.table["charts_saved"][:-1].median() and "nan" not in str(plan)
    assert_allclose(chosen["probability"], fit.select_charts(100, (2, "A2"))["probability"])
