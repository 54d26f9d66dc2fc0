"""The shrunk rule: its posterior, its evidence, and what follows it."""

import itertools
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

import ssdtr
from benchmarks import confounded_cohorts, event_cohorts, reviewed_cohorts
from benchmarks.rule_cohorts import COHORTS, OneStage, Surrogate, TwoStages, padded
from ssdtr.results.fit import analysis_of
from ssdtr.rules.rule import Learning
from ssdtr.rules.shrunk import posterior
from ssdtr.rules.shrunk.advice import noise_warnings

pytestmark = pytest.mark.filterwarnings("ignore::ssdtr.SsdtrWarning")
SMALL = OneStage(padded([0.1, 0.4, -0.3], candidates=5), size=2000, reviewed=150)


@pytest.fixture(scope="module")
def data():
    return SMALL.draw(np.random.default_rng(0))


@pytest.fixture(scope="module")
def fit(data):
    return SMALL.model(data).fit(rule="shrunk")


def test_the_mixture_agrees_with_listing_every_scale_of_every_term():
    errors, noise = np.array([[0.3, -1.2, 2.5], [1.0, 0.2, -0.4]]), np.array([[1, 0.5, 0.7], [1.2, 0.6, 1.5]])
    terms, prior = posterior.Terms(np.array([[1.0, 0], [0, 1], [0, 1]]), True), np.array([0.3, 0.7])
    unit = np.prod(noise[0]) ** (1 / 3)
    scales = [0, *np.geomspace(unit / 8, max(2 * 2.5**2, 16 * unit), 9)]
    chances = np.einsum("fb,fa,f->ab", *posterior._families(1))
    totals, precisions = np.zeros(2), np.zeros((2, 3))
    for at, mean, term in itertools.product(range(2), range(10), range(10)):
        variance = noise[at] + [scales[mean], scales[term], scales[term]]
        weight = prior[at] * chances[mean, term] * multivariate_normal.pdf(errors[at], cov=np.diag(variance))
        totals[at] += weight
        precisions[at] += weight / variance
    weights, first, _ = posterior._mix(errors, noise, prior, terms)
    np.testing.assert_allclose(weights, totals / totals.sum())
    np.testing.assert_allclose(first, precisions / totals[:, None])


def test_intervals_hold_their_level_when_the_effects_follow_the_model():
    rng, terms, z = np.random.default_rng(1), posterior.Terms(np.eye(12), True), []
    for _ in range(300):
        b = rng.normal(0, 1.5, 12)
        effects, b_noise = 1.1 * b + rng.normal(0, 0.7, 12), rng.normal(0, 0.5, 12)
        estimates = effects + 0.7 * b_noise + rng.normal(size=12)
        result = posterior.shrink(
            posterior.Evidence(estimates, np.ones(12), b + b_noise, np.full(12, 0.25), 0.7), terms
        )
        z += list((result.mean - effects) / np.linalg.norm(result.root, axis=1))
    assert 0.9 < np.std(z) < 1.1


@pytest.mark.parametrize("method", ["augmented", "supervised"])
@pytest.mark.parametrize("estimator", [ssdtr.QLearning, ssdtr.DWOLS])
def test_the_noise_is_that_of_the_sandwich_at_each_stage(method, estimator):
    cohort = TwoStages(reviewed=800, size=3000, estimator=estimator)
    analysis = analysis_of(cohort.model(cohort.draw(np.random.default_rng(2))).fit(method, rule="shrunk"), "")
    solution, cov_type = analysis.solution, analysis.options.cov_type
    bread = solution.inverse_jacobian(cov_type)
    covariance = bread @ analysis.covariance_of_scores.total @ bread.T
    for stage, place in enumerate(solution.regime.slices):
        evidence = analysis.learner.evidence(analysis.sample, analysis.rule_solution, stage)
        to_effects = analysis.learner.coordinates[stage].of_coefficients
        sandwich = np.trace(to_effects @ covariance[place, place] @ to_effects.T)
        assert (evidence.variance + evidence.carry**2 * evidence.index_variance).sum() == pytest.approx(sandwich, 0.12)


@pytest.mark.parametrize(("name", "most"), [("A few effects", 0.4), ("Three arms", 0.5), ("Nothing to tailor", 0.35)])
def test_it_loses_far_less_than_the_plain_rule(name, most):
    cohort, rng, regrets = replace(COHORTS[name], size=4000), np.random.default_rng(3), []
    for _ in range(5):
        model = cohort.model(cohort.draw(rng))
        best, _, *values = cohort.values([model.fit(), model.fit(rule="shrunk")], rng)
        regrets.append(best - np.array(values))
    plain, shrunk = np.mean(regrets, axis=0)
    assert shrunk < most * plain


def test_many_charts_overrule_a_surrogate_that_the_treatment_moves_the_other_way():
    cohort = replace(
        SMALL, surrogates=(Surrogate(other=padded([1, -1, 0, 1], candidates=5)),), reviewed=8000, size=12_000
    )
    fit = cohort.model(cohort.draw(np.random.default_rng(4))).fit(rule="shrunk")
    np.testing.assert_allclose(fit.rule_params, cohort.effects[0], atol=0.07)


def test_the_coefficients_stay_plain_and_the_rule_follows_rule_params(data, fit, tmp_path):
    plain = SMALL.model(data).fit()
    pd.testing.assert_frame_equal(fit.conf_int(), plain.conf_int())
    pd.testing.assert_series_equal(plain.rule_params, plain.params[plain.rule_params.index], check_names=False)
    weights = fit.rule_params.to_numpy()

    def score(patients):
        return weights[0] + patients[SMALL.names] @ weights[1:]

    advice = fit.recommend(data)
    np.testing.assert_allclose(advice["advantage"] * (2 * advice["treatment"] - 1), score(data))
    assert (advice.attrs["interval"], plain.recommend(data).attrs["interval"]) == ("credible", "confidence")
    assert fit.value().estimate == pytest.approx(fit.value(lambda patients: 1 * (score(patients) > 0)).estimate)
    description = fit.describe()
    np.testing.assert_allclose(description.scores[1][1], weights)
    assert description.shares["recommended"].iloc[1] == pytest.approx(advice["treatment"].mean())
    assert "borrowed" in str(description)
    fit.save(tmp_path / "fit.json")
    loaded = ssdtr.load(tmp_path / "fit.json")
    assert loaded.rule == "shrunk"
    pd.testing.assert_frame_equal(loaded.recommend(data), advice)


def test_units_reference_levels_row_order_and_direction_change_nothing():
    rng = np.random.default_rng(5)
    data = replace(SMALL, effects=padded([0.1, 0.4], [0, 0, 0.3], candidates=3)).draw(rng)
    data = data.assign(
        W0=np.exp(data["W0"] / 2), site=rng.choice(list("abc"), len(data)), A=np.take(list("pqr"), data["A"])
    )

    def advice(table, **options):
        stage = ssdtr.Stage("Y ~ A * (x1 + I(x1 ** 2) + x2 + site)", "A ~ 1")
        fit = ssdtr.QLearning([stage], table, "W0", **options).fit(rule="shrunk")
        return fit.recommend(table).sort_index()["advantage"]

    other = data.assign(x2=data["x2"] * 1e3 + 2e6, W0=data["W0"] / 50, Y=-7 * data["Y"])
    other = other.replace({"site": {"a": "z"}, "A": {"p": "z"}}).sample(frac=1, random_state=0)
    np.testing.assert_allclose(advice(other, higher_is_better=False) / 7, advice(data), atol=1e-7)


def test_a_fold_learns_nothing_from_the_surrogates_or_outcomes_that_it_holds_out(data):
    def learned(table, method, left_out):
        analysis = analysis_of(SMALL.model(table).fit(method, rule="shrunk"), "")
        sample = replace(analysis.sample, counts=lambda block: 1.0 * ~left_out[block.patients.positions])
        return Learning(analysis.learner)(analysis, sample)[0].effects

    held_out = np.arange(len(data)) % 3 == 0
    for method, column, rows in (("supervised", "Y", held_out), ("augmented", "W0", held_out & data["Y"].isna())):
        changed = data.assign(**{column: data[column] + rows * data["A"] * data["x3"]})
        rows = np.asarray(rows)
        np.testing.assert_allclose(learned(changed, method, rows), learned(data, method, rows), atol=1e-9)
        assert np.abs(learned(changed, method, rows & False) - learned(data, method, rows & False)).max() > 0.02


def test_a_stage_that_a_regime_leaves_open_is_shrunk_too():
    cohort = TwoStages(size=1000)
    fit = cohort.model(cohort.draw(np.random.default_rng(6))).fit(rule="shrunk")
    second = fit.value([1, lambda patients: fit.recommend(patients, 2)["treatment"]])
    assert fit.value([1, None]).estimate == pytest.approx(second.estimate)


def test_streamed_patients_give_the_same_rule(data, fit, tmp_path):
    data[data["Y"].isna()].drop(columns="Y").to_parquet(tmp_path / "rest.parquet", row_group_size=500)
    model = SMALL.model(data)
    streamed = ssdtr.QLearning(model.stages, data.dropna(), "W0", unlabeled=tmp_path / "rest.parquet")
    pd.testing.assert_series_equal(streamed.fit(rule="shrunk").rule_params, fit.rule_params)


def _other_designs():
    rng = np.random.default_rng(7)
    for name in ("confounder", "treatment", "membership", "grade"):
        yield name, lambda name=name: getattr(reviewed_cohorts, name)(rng, 1500).model(300, rng)
    for name in ("competing risks, two stages, risk", "start, with refusals", "a missed decision"):
        yield name, lambda study=event_cohorts.SOUND[name]: study.model(study.cohort(rng))
    study = confounded_cohorts.curved(rng)
    yield "confounders", lambda: ssdtr.QLearning(study.stages, study.reviewed(300, rng), study.imputation)


@pytest.mark.parametrize("make", [pytest.param(make, id=name) for name, make in _other_designs()])
def test_it_serves_every_design_and_stays_near_the_plain_effects(make):
    fit = make().fit(rule="shrunk")
    terms = fit.rule_params.index
    assert 0 < ((fit.rule_params - fit.params[terms]) / fit.bse[terms]).abs().max() < 2.5
    assert "shrunk" in str(fit.describe())
    assert fit.tree().table["share"].sum() == pytest.approx(fit.n_stages)


def test_an_effect_that_cannot_show_stays_zero():
    setting = ssdtr.datasets.setting("omitted_first_effect")
    assert not setting.model(setting.simulate(100, 300)).fit(rule="shrunk").rule_params[1].any()


def test_the_tree_borrows_too_and_asks_nothing_if_there_is_nothing_to_tailor():
    rng, cohort = np.random.default_rng(8), COHORTS["A few effects"]
    best, single, tree = cohort.values([cohort.model(cohort.draw(rng)).fit(rule="shrunk").tree()], rng)
    assert best - tree < 0.7 * (best - single)
    cohort = COHORTS["Nothing to tailor"]
    assert list(cohort.model(cohort.draw(rng)).fit(rule="shrunk").tree().table["patients"]) == ["everyone"]


def test_a_noisy_plain_rule_points_to_the_shrunk_one():
    rng = np.random.default_rng(9)
    noisy, clear = (
        cohort.model(cohort.draw(rng)) for cohort in (COHORTS["Nothing to tailor"], OneStage(reviewed=2500))
    )
    with warnings.catch_warnings(action="ignore"):
        fits = noisy.fit(), noisy.fit(rule="shrunk"), clear.fit()
    assert [len(list(noise_warnings(analysis_of(fit, "")))) for fit in fits] == [1, 0, 0]
    assert ['rule="shrunk"' in str(fit.describe()) for fit in fits] == [True, False, False]


def test_the_papers_estimator_does_not_shrink_and_the_default_does(data, fit):
    with pytest.raises(ssdtr.InputError, match='Use method="augmented"'):
        SMALL.model(data).fit("refit", rule="shrunk")
    assert SMALL.model(data).fit("augmented", rule="shrunk").rule_params.equals(fit.rule_params)
