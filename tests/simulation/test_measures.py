"""The measures equal their textbook formulas, and their Monte Carlo errors match repeated studies."""

import numpy as np
import pytest

from ssdtr.simulation.measures import MEASURES, measure

TRUTH = np.array([1.0, -2.0])


def paired_study(rng, replications):
    """Skewed, strongly correlated estimates: errors that assume normality or independence would be wrong."""
    shape = (replications, 2)
    shared = rng.gamma(4, 0.5, shape) - 2 + 0.5 * rng.normal(size=(replications, 1))

    def figures(estimate):
        se = rng.uniform(0.8, 1.2, shape)
        return np.stack([estimate, se, estimate - 2 * se, estimate + 2 * se], axis=2)

    return figures(TRUTH + 0.2 + shared), figures(TRUTH + 1.5 * shared + 0.5 * rng.normal(size=shape))


def test_measures_are_the_textbook_ones_on_the_replications_that_did_not_fail():
    method, baseline = paired_study(np.random.default_rng(0), 50)
    method[:3], baseline[3:7] = np.nan, np.nan
    got = measure(method, baseline, TRUTH)
    estimate, se = method[3:, :, 0], method[3:, :, 1]
    expected = {
        "bias": estimate.mean(0) - TRUTH,
        "ese": estimate.std(0, ddof=1),
        "ase": se.mean(0),
        "rmse": np.sqrt(((estimate - TRUTH) ** 2).mean(0)),
        "coverage": (abs(estimate - TRUTH) <= 2 * se).mean(0),
        "re": baseline[7:, :, 0].std(0) / method[7:, :, 0].std(0),
    }
    for name in MEASURES:
        np.testing.assert_allclose(got[name].value, expected[name], err_msg=name)


@pytest.fixture(scope="module")
def studies():
    rng = np.random.default_rng(1)
    return [measure(*paired_study(rng, 500), TRUTH) for _ in range(600)]


@pytest.mark.parametrize("name", MEASURES)
@pytest.mark.parametrize("averaged", [False, True])
def test_monte_carlo_errors_match_the_spread_over_studies(studies, name, averaged):
    measures = [study[name].averaged() if averaged else study[name] for study in studies]
    spread = np.std([m.value for m in measures], axis=0)
    np.testing.assert_allclose(np.mean([m.mcse for m in measures], axis=0), spread, rtol=0.1)


def test_one_replication_measures_nothing():
    method, baseline = paired_study(np.random.default_rng(2), 5)
    method[1:] = np.nan
    assert all(np.isnan([m.value, m.mcse]).all() for m in measure(method, baseline, TRUTH).values())
