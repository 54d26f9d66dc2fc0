import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator

import ssdtr
from ssdtr import Stage
from ssdtr.cohort.sources import InMemory
from ssdtr.evaluation import folds
from ssdtr.fitting import completion
from tests import cohorts

DATA = cohorts.two_stages(200, 600)
STAGES = cohorts.stages(cohorts.TWO)
TRIAL = Stage("Y1 ~ Z * A1", "A1 ~ 1", probability=0.5)


@pytest.fixture(autouse=True)
def few_repeats(monkeypatch):
    monkeypatch.setattr(folds, "_RULES", 20)


class Surrogate(BaseEstimator):
    """Predicts the last column, whatever it is trained on."""

    def fit(self, x, y):
        return self

    def predict(self, x):
        return np.asarray(x)[:, -1]


def scores(fit, data, outcome):
    q = fit.predict(data)
    return (q.max(axis=1) + 2 * (q.idxmax(axis=1) == data["A1"]) * (outcome - q.max(axis=1))).to_numpy()


def test_leave_one_out_against_a_loop():
    data = DATA.dropna().iloc[:40]
    fits = [ssdtr.QLearning([TRIAL], data.drop(label)).fit() for label in data.index]
    whole = ssdtr.QLearning([TRIAL], data).fit(cov_type="HC0")
    assert_allclose(whole.value(cv=40).estimate, np.diag([scores(fit, data, data["Y1"]) for fit in fits]).mean())
    by_rule = np.array([2 * (fit.recommend(data)["treatment"] == data["A1"]) * data["Y1"] for fit in fits], dtype=float)
    moves = by_rule - by_rule.mean(axis=1, keepdims=True)
    np.fill_diagonal(moves, np.nan)
    moves -= np.nanmean(moves, axis=0)
    between = np.nansum(moves * moves.T) / 40**2
    assert between > 0
    assert_allclose(whole.value(estimator="ipw", cv=40).se ** 2, np.diag(by_rule).var() / 40 + between)


def test_repeated_folds_with_unlabeled_patients_against_a_loop():
    data = pd.concat([DATA.dropna(), DATA[DATA["Y1"].isna()]]).assign(review=0.25)

    def fitted(rows):
        return ssdtr.QLearning([TRIAL], rows, "W1", label_probability="review").fit(imputer=Surrogate())

    fit, completed = fitted(data), data["W1"] + 4 * (data["Y1"] - data["W1"]).fillna(0)
    held_out = folds.Folds.deal(fit._analysis.cohort, fit._analysis.sample, 5).held_out
    assert (held_out.sum(axis=0) == 4).all()
    assert (held_out[:, :200].sum(axis=1) == 40).all()
    by_fold = [scores(fitted(data[~own]), data[own], completed[own]).mean() for own in held_out]
    assert_allclose(fit.value(cv=5).estimate, np.mean(by_fold))


@pytest.mark.parametrize("cluster", [None, "site"])
@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("thinned", [False, True])
def test_the_order_of_rows_and_the_seed_do_not_reach_the_folds(cluster, discrete, thinned, monkeypatch):
    if thinned:
        monkeypatch.setattr(folds, "_CELLS", 0)
        monkeypatch.setattr(folds, "_PER_LABELED", 1)
    data = (DATA / 3).round().assign(A1=DATA["A1"], site=DATA["site"]) if discrete else DATA
    first, second = (
        ssdtr.QLearning([TRIAL], rows, "W1", cluster=cluster).fit(imputer=Surrogate(), seed=seed).compare()
        for seed, rows in enumerate([data, data.sort_values(["A1", "W1"])])
    )
    assert_allclose(first.table, second.table, atol=1e-9)
    assert_allclose(first.tailoring, second.tailoring, atol=1e-9)


def test_units_and_the_names_of_arms_do_not_reach_the_folds():
    data = DATA.dropna()
    changed = data.assign(Z=5 - 3 * data["Z"], Y1=-10 * data["Y1"], A1=data["A1"].map({0: "z", 1: "a"}))
    first = ssdtr.QLearning([TRIAL], data).fit().value(cv=5)
    second = ssdtr.QLearning([TRIAL], changed, higher_is_better=False).fit().value(cv=5)
    assert_allclose([second.estimate, second.se], [-10 * first.estimate, 10 * first.se])


def test_clusters_are_held_out_whole():
    analysis = ssdtr.QLearning(STAGES, DATA, "W1", cluster="site").fit()._analysis
    site = pd.concat([DATA.dropna(), DATA[DATA["Y1"].isna()]])["site"].to_numpy()
    for held_out in folds.Folds.deal(analysis.cohort, analysis.sample, 5).held_out:
        assert len(set(site[held_out])) == 5
        assert set(site[held_out]).isdisjoint(site[~held_out])


@pytest.mark.parametrize("method", ["augmented", "refit"])
def test_thinning_the_unlabeled_patients_changes_little(method, monkeypatch, tmp_path):
    data = cohorts.two_stages(100, 6000)
    others = data[data["Y1"].isna()].drop(columns=["Y1", "Y2"])
    others.to_parquet(tmp_path / "others.parquet", row_group_size=2000)
    local, streamed = (
        ssdtr.QLearning(STAGES, data.dropna(), "W1 + W2", unlabeled=table).fit(method)
        for table in (others, tmp_path / "others.parquet")
    )
    regime = ["site > 10", None]
    whole = local.value(regime, cv=5)
    monkeypatch.setattr(folds, "_CELLS", 0)
    thinned = local.value(regime, cv=5)
    assert 0 < abs(thinned.estimate - whole.estimate) < 0.15 * whole.se
    assert_allclose(thinned.se, whole.se, rtol=0.05)
    assert_allclose(streamed.value(regime, cv=5).conf_int(), thinned.conf_int())


def test_more_regimes_take_no_more_passes(monkeypatch):
    fit, passes, total = ssdtr.QLearning(STAGES, DATA, "W1 + W2").fit(), [], InMemory.total
    fit.value()

    def counted(source, *arguments):
        passes[-1] += source.patients.start == 0
        return total(source, *arguments)

    monkeypatch.setattr(completion, "_DESIGN_CELLS_KEPT", 0)
    monkeypatch.setattr(InMemory, "total", counted)
    for regimes, cv in (([[1, 1]], 2), (None, 5)):
        passes.append(0)
        fit.compare(regimes, cv=cv)
    assert 0 < passes[0] == passes[1] < 10


def test_intervals_cover_when_the_rule_is_noise():
    covered = []
    for seed in range(150):
        generator = np.random.default_rng(seed)
        data = pd.DataFrame(generator.normal(size=(200, 2)), columns=["x", "y"])
        data["t"] = generator.choice(list("abcd"), 200)
        comparison = ssdtr.QLearning([Stage("y ~ x * t", "t ~ 1", probability=0.25)], data).fit().compare()
        rows = comparison.table.loc["learned"], comparison.difference("learned", "a"), comparison.tailoring
        covered.append([row["lower"] < 0 < row["upper"] for row in rows])
    # Scores taken as independent cover about 0.85 here.
    assert np.mean(covered, axis=0).min() > 0.92


@pytest.mark.parametrize("noise", [0.0, 1.0, 100.0])
def test_a_rule_fitted_to_noise_is_not_flattered_by_any_surrogate(noise):
    plain, held_out = [], []
    for seed in range(30):
        generator = np.random.default_rng(seed)
        data = pd.DataFrame(generator.normal(size=(400, 9)), columns=list("abcdefghy"))
        data = data.assign(t=generator.integers(2, size=400), w=generator.normal(data["y"], noise), y=data["y"][:100])
        stage = Stage("y ~ (a + b + c + d + e + f + g + h) * t", "t ~ 1", probability=0.5)
        fit = ssdtr.QLearning([stage], data, "w").fit()
        plain.append(fit.value().estimate)
        held_out.append(fit.value(cv=5).estimate)
    margin = 3 * np.std(held_out) / np.sqrt(30)
    assert abs(np.mean(held_out)) < margin < np.mean(plain)


def test_refit_can_be_cross_validated():
    value = ssdtr.QLearning(STAGES, DATA, "W1 + W2").fit("refit").value(cv=3)
    assert abs(value.estimate - cohorts.BEST_VALUE) < 3 * value.se < 0.7


@pytest.mark.filterwarnings("ignore::ssdtr.SsdtrWarning")
def test_a_model_that_cannot_spare_a_fold_is_compared_in_sample():
    data = cohorts.two_stages(45, 300).assign(**{f"n{k}": np.random.default_rng(k).normal(size=345) for k in range(28)})
    first, second = (" + ".join(f"n{k}" for k in range(start, start + 14)) for start in (0, 14))
    stages = [Stage(f"Y1 ~ {first} + X * A1", "A1 ~ 1"), Stage(f"Y2 ~ {second} + Y1 + V * A2", "A2 ~ 1")]
    fit = ssdtr.QLearning(stages, data, "W1 + W2").fit("refit")
    with pytest.warns(ssdtr.EstimationWarning, match="flatters it.*Cross-validation failed"):
        assert_allclose(fit.compare([]).table.loc["learned", "estimate"], fit.value().estimate)
    with pytest.raises(ssdtr.EstimationError, match="without a fold"):
        fit.compare([], cv=5)


def test_a_weight_that_only_the_in_sample_rule_meets_leaves_the_error_alone():
    # The in-sample rule follows one misclassified patient with a huge weight, and the held-out rules do not.
    setting = ssdtr.datasets.setting("ehr")
    fit = setting.model(setting.simulate(135, 1272, 52)).fit()
    assert 0.04 < fit.value(cv=5).se < 0.12
