"""confounders= and adjuster= on one decision."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures
from sklearn.svm import LinearSVC

import ssdtr
from ssdtr.results.fit import analysis_of, record_of
from tests.adjustment.cohorts import CONFOUNDERS, STAGE, assert_finds_the_effect, cohort, fitted, prescribers

pytestmark = pytest.mark.filterwarnings("error::ssdtr.SsdtrWarning")
DATA, CURVED = cohort(), cohort(3000, 600, curved=True)
WRITTEN_OUT = ssdtr.Stage(f"Y ~ {CONFOUNDERS} + x * A", f"A ~ {CONFOUNDERS}")
EFFECTS = [(1, "A"), (1, "x:A")]


@pytest.fixture(scope="module")
def fit():
    return fitted(DATA)


@pytest.mark.parametrize("model", [ssdtr.QLearning, ssdtr.DWOLS])
@pytest.mark.parametrize("method", ["augmented", "supervised"])
def test_a_right_small_model_gives_what_writing_it_out_gives(model, method):
    scored, written = fitted(DATA, STAGE, model, method=method), fitted(DATA, WRITTEN_OUT, model, "auto", method)
    assert (abs(scored.params - written.params)[EFFECTS] < 0.5 * written.bse[EFFECTS]).all()
    assert np.allclose(scored.bse[EFFECTS], written.bse[EFFECTS], rtol=0.1)
    assert scored.value([1]).se == pytest.approx(written.value([1]).se, rel=0.1)


def test_straight_scores_warn_of_curved_confounding_and_the_advice_mends_it():
    with warnings.catch_warnings(record=True, action="always") as caught:
        straight = fitted(CURVED)
    assert any("unlike in c1" in str(w.message) and 'adjuster="auto"' in str(w.message) for w in caught)
    assert straight.params[1, "A"] > 0.8
    flexible = fitted(CURVED, adjuster="auto")
    assert_finds_the_effect(flexible, 0.05)
    assert record_of(flexible).facts.learners[0]["prognostic score"] == "splines"


def test_trees_find_what_no_curve_or_pair_of_confounders_shows():
    rng, data = np.random.default_rng(1), cohort(3000, 3000)
    corner = (data[["c1", "c2", "c3"]] > -0.3).all(axis=1)
    data["A"] = 1 * (rng.random(len(data)) < np.where(corner, 0.8, 0.3))
    data["Y"] = 3 * corner + data.A * (0.4 + 0.5 * data.x) + 0.5 * rng.normal(size=len(data))
    fit = fitted(data.assign(W=data.Y), adjuster="auto")
    assert record_of(fit).facts.learners[0]["prognostic score"] == "boosting"
    assert abs(fit.params[1, "A"] - 0.4) < 0.08


def test_confounders_that_tell_nothing_leave_the_plain_fit():
    data = DATA.assign(Y=DATA.truth, same=1.0)
    scored = fitted(data, ssdtr.Stage("Y ~ u + x * A", "A ~ u + x", confounders="same + u"))
    plain = fitted(data, ssdtr.Stage("Y ~ u + x * A", "A ~ u + x"), adjuster="auto")
    assert np.allclose([scored.params, scored.bse], [plain.params, plain.bse])


def test_many_small_categories_are_balanced():
    """Held-out log odds would leave the arms apart in the prescribers' mean outcome."""
    data = prescribers()
    data["skill"] = (data.truth - 0.5 * data.x - data.A * (0.4 + 0.5 * data.x)).groupby(data.doctor).transform("mean")
    data["W"] = np.random.default_rng(0).normal(size=len(data))
    chance = fitted(data, replace(STAGE, confounders="doctor")).propensities()[1]
    assert abs((data.A - chance) @ data.skill / ((data.A - chance) @ data.A)) < 0.01


def test_auto_keeps_to_straight_lines_where_they_fit():
    assert set(record_of(fitted(DATA, adjuster="auto")).facts.learners[0].values()) == {"linear"}


@pytest.mark.parametrize("surrogate", ["truth + 2 * c3", "truth - u", "noise"])
def test_the_reviewed_charts_mend_what_a_surrogate_gets_wrong(surrogate):
    data = DATA.assign(noise=np.random.default_rng(1).normal(size=len(DATA)))
    data["W"] = data.eval(surrogate) + 0.1 * data.noise
    scored, written = fitted(data), fitted(data, WRITTEN_OUT, adjuster="auto")
    assert_finds_the_effect(scored)
    assert scored.bse[1, "A"] < 1.1 * written.bse[1, "A"]


def test_no_surrogate_or_several_or_every_chart_read():
    assert_finds_the_effect(ssdtr.QLearning([STAGE], DATA).fit(adjuster="linear"))
    assert_finds_the_effect(fitted(DATA.assign(Y=DATA.truth)), 0.03)
    data = DATA.assign(V=np.random.default_rng(1).poisson(np.exp(DATA.truth / 3)), W=DATA.W.mask(DATA.index % 9 == 0))
    assert_finds_the_effect(ssdtr.QLearning([STAGE], data, "W + V").fit(adjuster="linear"), 0.06)


def test_neither_the_order_of_the_rows_nor_the_units_matter():
    data = CURVED.iloc[:1500]
    first, second = (
        fitted(table, adjuster="auto")
        for table in (data, data.assign(c1=100 + 7 * data.c1).sample(frac=1, random_state=0))
    )
    assert np.allclose(first.params, second.params, atol=1e-7) and np.allclose(first.bse, second.bse, atol=1e-7)


def test_equal_rows_are_spread_over_the_folds():
    """With categories alone most rows have twins, and a fold made of twins would give their treatment away."""
    data, stage = (
        DATA.assign(W=1 * (DATA.W > 0), x=np.sign(DATA.x)),
        ssdtr.Stage("Y ~ x * A", "A ~ 1", confounders="site"),
    )
    first, second = fitted(data, stage), fitted(data.iloc[::-1], stage)
    assert np.allclose(first.params, second.params)
    assert np.abs(first.propensities()[1] - data.groupby("site").A.transform("mean")).max() < 0.1


def test_a_score_is_held_out_from_a_learner_that_remembers():
    remembering = fitted(DATA.assign(Y=DATA.truth), adjuster=(LogisticRegression(), KNeighborsRegressor(1)))
    score = analysis_of(remembering, "").cohort.labeled.columns["prognostic score at stage 1"]
    error = DATA.eval("truth - u - 0.5 * x - A * (0.4 + 0.5 * x)")
    assert abs(np.corrcoef(score, error)[0, 1]) < 0.07 and np.corrcoef(score, DATA.u)[0, 1] > 0.5


def test_the_users_learners_are_used_seeded_and_may_pick_columns_by_name():
    def with_products(estimator):
        chosen = make_column_transformer((PolynomialFeatures(), ["c1", "c2", "c3"]), remainder="passthrough")
        return make_pipeline(chosen, estimator)

    pair = with_products(LogisticRegression(max_iter=500)), with_products(LinearRegression())
    assert abs(fitted(CURVED, adjuster=pair).params[1, "A"] - 0.4) < 0.15
    model, forest = ssdtr.QLearning([STAGE], DATA, "W"), (LogisticRegression(), ExtraTreesRegressor(5, max_depth=4))
    first, again, other = (model.fit(adjuster=forest, seed=seed) for seed in (0, 0, 1))
    assert first.params.equals(again.params) and not first.params.equals(other.params)
    assert record_of(first).facts.adjuster == "LogisticRegression and ExtraTreesRegressor"


def test_new_patients_and_saved_fits_need_no_confounders(fit, tmp_path):
    new = pd.DataFrame({"x": [-3.0, 0.0, 2.0]})
    fit.save(tmp_path / "fit.json")
    loaded = ssdtr.load(tmp_path / "fit.json")
    assert list(fit.params[1].index) == ["Intercept", "x", "A", "x:A"]
    assert list(loaded.recommend(new).treatment) == [0, 1, 1] and loaded.predict(new).equals(fit.predict(new))
    assert record_of(loaded).facts.confounders == [CONFOUNDERS]
    assert list(fit.tree(1).recommend(new).treatment) == [0, 1, 1] and "score" not in str(fit.describe())
    with pytest.raises(ssdtr.NeedsDataError):
        loaded.propensities()


def test_main_effects_are_averaged_over_the_confounders_with_errors_to_match():
    """They are those of a regression on the formula's terms alone, in a trial where the treatment is no confounder."""
    import statsmodels.formula.api as smf

    data = DATA.assign(Y=DATA.truth - DATA.A * (0.4 + 0.5 * DATA.x) + 3, x=DATA.x + DATA.c1)
    averaged, plain = fitted(data).stage(1), smf.ols("Y ~ x", data).fit(cov_type="HC0")
    assert np.allclose(averaged.params[plain.params.index], plain.params, atol=0.04)
    assert (averaged.bse[plain.params.index] / plain.bse).between(1, 1.35).all()


def test_all_that_follows_a_fit_works(fit):
    gain = fit.compare({"none": [0]}).difference("learned", "none")
    assert abs(gain.estimate - np.maximum(0.4 + 0.5 * DATA.x, 0).mean()) < 3 * gain.se < 0.15
    assert np.allclose(fit.bootstrap(100).bse[EFFECTS], fit.bse[EFFECTS], rtol=0.25)
    assert fit.select_charts(50).review.sum() == 50 and not fit.diagnostics().warnings
    assert "c1" in str(fit.table_one()) and fit.plan()
    assert_finds_the_effect(ssdtr.QLearning([STAGE], DATA, "W").fit(adjuster="linear", rule="shrunk"))


def test_blank_wild_constant_and_repeated_confounders():
    data = DATA.assign(same=1.0, twin=DATA.c2, site=DATA.site.mask(DATA.index % 50 == 0))
    data.loc[5, "c1"], data.loc[data.index[data.Y.isna()][:3], "c3"] = 99999.0, np.nan
    stage = replace(STAGE, confounders=f"{CONFOUNDERS} + same + twin")
    with pytest.raises(ssdtr.DataError, match=r'is blank.*missing="indicator"'):
        fitted(data, stage)
    assert_finds_the_effect(fitted(data, stage, missing="indicator"), 0.05)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"method": "refit"}, "paper's estimator, which takes no confounders"),
        ({}, {"adjuster": "boost"}, "adjuster='boost' is not known"),
        ({}, {"adjuster": LinearRegression()}, "a scikit-learn classifier and a regressor"),
        ({}, {"adjuster": (LinearRegression(), LogisticRegression())}, "a classifier and then a regressor"),
        ({}, {"adjuster": (LinearSVC(), LinearRegression())}, "The adjuster LinearSVC is a classifier with no"),
        ({}, {"adjuster": (LogisticRegression(C=-1), LinearRegression())}, "The adjuster LogisticRegression failed"),
        ({"confounders": None}, {}, "no stage has any"),
        ({"confounders": "1"}, {}, "reads no column"),
        ({"confounders": "c1 + Y"}, {}, "not known when 'A' is chosen"),
        ({"confounders": "c1 + log(c2)"}, {}, r"log\(c2\) is not a finite number"),
    ],
)
def test_refusals(changes, options, message):
    with pytest.raises(ssdtr.InputError, match=message):
        fitted(DATA, replace(STAGE, **changes), **options)


@pytest.mark.filterwarnings("ignore::ssdtr.SsdtrWarning")
def test_a_handful_of_patients_is_refused():
    data = DATA.assign(Y=DATA.truth).iloc[:9]
    with pytest.raises(ssdtr.DataError, match="too few to learn the confounders"):
        fitted(data, ssdtr.Stage("Y ~ A", "A ~ 1", confounders="c1"))
    assert fitted(data, ssdtr.Stage("Y ~ c1 + A", "A ~ c1"), adjuster="auto").n_labeled == 9
