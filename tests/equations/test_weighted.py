"""The supervised and the augmented method against their equations, written out with data frames."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import ssdtr
from tests import cohorts, naive
from tests.naive import LastColumn, Stacked

CASES = {
    "two stages": (cohorts.TWO, cohorts.two_stages, ["Y1", "Y2"], [1, "V == 0"]),
    "three stages": (cohorts.THREE, cohorts.three_stages, ["Y2", "Y3"], ["b", 0, "Y2 == 0"]),
}
NAIVE_REGIMES = {
    "two stages": [lambda rows: 1, lambda rows: (rows["V"] == 0).to_numpy(int)],
    "three stages": [lambda rows: 1, lambda rows: 0, lambda rows: (rows["Y2"] == 0).to_numpy(int)],
}


def completed_rows(data, first, second, review):
    """Two support points for each patient, then the labelled patients' real rows."""
    labeled = data[first].notna().to_numpy()
    mean1, mean2 = (naive.leave_one_out(data["W" + y[1]], data[y], labeled) for y in (first, second))
    error1, error2 = (data[first] - mean1)[labeled], (data[second] - mean2)[labeled]
    slope = error1 @ error2 / (error1 @ error1 + 0.1 * data[first].var(ddof=0))
    if data[first].dropna().isin([0, 1]).all():
        points = [(0.0, 1 - mean1.clip(0, 1)), (1.0, mean1.clip(0, 1))]
    else:
        points = [(mean1 + sign * np.sqrt(np.mean(error1**2)), 0.5) for sign in (1, -1)]
    imputed = [
        data.assign(**{first: y, second: mean2 + slope * (y - mean1)}, weight=mass * (1 - labeled / review))
        for y, mass in points
    ]
    return pd.concat([*imputed, data.assign(weight=1 / review)[labeled]], ignore_index=True)


def both_ways(case, method, review=None, **options):
    steps, draw, outcomes, _ = CASES[case]
    data = draw().assign(patient=lambda frame: frame[options["cluster"]] if "cluster" in options else frame.index)
    labeled = data[outcomes[0]].notna()
    chance = np.full(len(data), labeled.mean()) if review is None else review(data)
    model = ssdtr.QLearning(cohorts.stages(steps), data.assign(p=chance), {y: "W" + y[1] for y in outcomes}, **options)
    if method == "supervised":
        return model.fit(method, cov_type="HC0"), data.assign(weight=1 / chance)[labeled]
    fit = model.fit(imputer=LastColumn(), folds=labeled.sum(), cov_type="HC0")
    return fit, completed_rows(data, *outcomes, chance)


@pytest.mark.parametrize("method", ["supervised", "augmented"])
@pytest.mark.parametrize("case", CASES)
def test_coefficients_and_joint_covariance(case, method):
    fit, rows = both_ways(case, method)
    stacked = Stacked(CASES[case][0], rows)
    solution, own = stacked.solve(), slice(stacked.n_q)
    assert_allclose(fit.params, solution[own], atol=1e-9)
    assert_allclose(fit.cov_params(), stacked.covariance(solution)[own, own], atol=1e-8)
    assert_allclose(fit.value(trim=0).estimate, solution[-1], atol=1e-8)


@pytest.mark.parametrize("estimator", ["dr", "ipw", "plugin"])
@pytest.mark.parametrize("method", ["supervised", "augmented"])
@pytest.mark.parametrize("case", CASES)
def test_value_of_a_given_regime_and_its_standard_error(case, method, estimator):
    fit, rows = both_ways(case, method)
    stacked = Stacked(CASES[case][0], rows, NAIVE_REGIMES[case])
    solution, value = stacked.solve(estimator), fit.value(CASES[case][3], estimator, trim=0)
    assert_allclose(value.estimate, solution[-1], atol=1e-8)
    assert_allclose(value.se, np.sqrt(stacked.covariance(solution, estimator)[-1, -1]), rtol=1e-5)


@pytest.mark.filterwarnings("ignore::ssdtr.DataWarning")
@pytest.mark.parametrize("method", ["supervised", "augmented"])
def test_review_probabilities_from_a_column(method):
    fit, rows = both_ways("two stages", method, lambda data: 0.15 + 0.2 * data["X"].to_numpy(), label_probability="p")
    stacked = Stacked(cohorts.TWO, rows)
    solution, own = stacked.solve(), slice(stacked.n_q)
    assert_allclose(fit.params, solution[own], atol=1e-9)
    assert_allclose(fit.cov_params(), stacked.covariance(solution)[own, own], atol=1e-8)


def test_clusters_are_summed_before_the_outer_product():
    fit, rows = both_ways("two stages", "supervised", cluster="site")
    stacked = Stacked(cohorts.TWO, rows)
    own = slice(stacked.n_q)
    assert_allclose(fit.cov_params(), stacked.covariance(stacked.solve())[own, own], atol=1e-8)


def test_clusters_span_labeled_and_unlabeled_patients():
    from sklearn.dummy import DummyRegressor

    data = cohorts.two_stages()
    model = ssdtr.QLearning([ssdtr.Stage("Y1 ~ Z * A1", "A1 ~ Z")], data, cluster="site")
    fit = model.fit(imputer=DummyRegressor(strategy="constant", constant=1.0), cov_type="HC0")
    x = np.column_stack([np.ones(len(data)), data["Z"], data["A1"], data["Z"] * data["A1"]])
    corrected = 1 + (data["Y1"] - 1).fillna(0) / data["Y1"].notna().mean()
    theta = np.linalg.lstsq(x, corrected)[0]
    sums = pd.DataFrame(x).mul(corrected - x @ theta, axis=0).groupby(data["site"]).sum().to_numpy()
    influence = np.linalg.solve(x.T @ x, sums.T)
    assert_allclose(fit.params, theta)
    assert_allclose(fit.cov_params(), influence @ influence.T)


@pytest.mark.parametrize("method", ["supervised", "augmented"])
def test_estimated_review_probabilities_enter_the_sandwich(method):
    data = cohorts.two_stages()
    labeled = data["Y1"].notna().to_numpy()
    model = ssdtr.QLearning([ssdtr.Stage("Y1 ~ Z * A1", "A1 ~ Z")], data, "W1", label_probability="~ W2 + X")
    fit = model.fit(method, imputer=LastColumn(), folds=labeled.sum(), cov_type="HC0")
    x = np.column_stack([np.ones(len(data)), data["Z"], data["A1"], data["Z"] * data["A1"]])
    z, y = np.column_stack([np.ones(len(data)), data["W2"], data["X"]]), data["Y1"].fillna(0).to_numpy()
    imputed = naive.leave_one_out(data["W1"], y, labeled)

    def functions(at):
        chance, fitted = expit(z @ at[4:]), x @ at[:4]
        residual = labeled / chance * (y - fitted) + (method == "augmented") * (1 - labeled / chance) * (
            imputed - fitted
        )
        return np.hstack([x * residual[:, None], z * (labeled - chance)[:, None]])

    solution = naive.fsolve(lambda at: functions(at).sum(axis=0), np.zeros(7), xtol=1e-12)
    covariance = naive.sandwich(lambda at: functions(at).sum(axis=0), solution, functions(solution))
    assert_allclose(fit.params, solution[:4], atol=1e-8)
    assert_allclose(fit.cov_params(), covariance[:4, :4], rtol=1e-5, atol=1e-9)


def test_default_covariance_of_a_binary_outcome_is_as_documented():
    data = cohorts.three_stages()
    labeled = data["Y2"].notna().to_numpy()
    model = ssdtr.QLearning([ssdtr.Stage("Y2 ~ X * A3", "A3 ~ 1")], data, "W2")
    fit = model.fit(imputer=LastColumn(), folds=labeled.sum())
    x = np.column_stack([np.ones(len(data)), data["X"], data["A3"], data["X"] * data["A3"]])
    share, imputed = labeled.mean(), naive.leave_one_out(data["W2"], data["Y2"], labeled)
    inverse, labeled_inverse = np.linalg.inv(x.T @ x), np.linalg.inv(x[labeled].T @ x[labeled] / share)
    inflation = 1 / (1 - np.einsum("ic,cd,id->i", x, inverse, x))[:, None]
    plain = x @ inverse * (imputed - x @ fit.params.to_numpy())[:, None] * inflation
    per_error = x @ labeled_inverse / share * labeled[:, None]
    influence = plain + per_error * (data["Y2"] - imputed).fillna(0).to_numpy()[:, None]
    squares = (data["Y2"] - imputed).fillna(0).to_numpy() ** 2
    towards_score = (1 - share) * (per_error.T * (squares[labeled].mean() - squares)) @ per_error
    assert_allclose(fit.cov_params(), influence.T @ influence + 5 / (5 + squares.sum()) * towards_score)


def test_negative_weights_that_leave_no_minimum_are_reported():
    class Wild(LastColumn):
        def predict(self, x):
            return np.where(np.isin(x[:, -1], reviewed), 50 * x[:, -1], 0.0)

    data = cohorts.two_stages()
    reviewed = data.loc[data["Y1"].notna(), "W2"].to_numpy()
    with pytest.raises(ssdtr.EstimationError, match=r"Stage 2.*indefinite"):
        ssdtr.QLearning(cohorts.stages(cohorts.TWO), data, "W1 + W2").fit(imputer=Wild())


@pytest.mark.filterwarnings("ignore::ssdtr.SsdtrWarning")
def test_an_effect_that_is_zero_by_construction_adds_no_noise_to_the_value():
    setting = ssdtr.datasets.setting("omitted_first_effect")
    fit = setting.model(setting.simulate(200, 700, seed=1)).fit()
    assert_allclose(fit.value().se, fit.value([0, None]).se, rtol=1e-8)
