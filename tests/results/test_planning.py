import numpy as np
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
