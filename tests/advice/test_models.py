"""A refused model, changed as its message says, gives the estimates that least squares or Kaplan-Meier give."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.svm import LinearSVC
from statsmodels.duration.survfunc import SurvfuncRight

import ssdtr
from ssdtr import Stage
from ssdtr.readers.value_labels import declare_column

FIRST, SECOND = Stage("y ~ x * a", "a ~ 1"), Stage("y2 ~ y * a2", "a2 ~ 1")
TIMED = Stage("Surv(time, dead) ~ a", "a ~ 1", horizon=12, measure="survival")
pytestmark = pytest.mark.filterwarnings("ignore::ssdtr.SsdtrWarning")


def fit(data, stages=(FIRST,), imputation=None, **options):
    return ssdtr.QLearning(list(stages), data, imputation, **options).fit()


def refused(advice):
    return pytest.raises(ssdtr.SsdtrError, match=advice)


def assert_least_squares(fitted, data, q="y ~ x * a", stage=1):
    assert_allclose(fitted.stage(stage).params, smf.ols(q, data).fit().params, atol=1e-9)


def survival_past(data, horizon):
    curve = SurvfuncRight(data.time, data.dead)
    return curve.surv_prob[curve.surv_times <= horizon][-1]


def assert_kaplan_meier(fitted, data, horizon=12):
    expected = [survival_past(arm, horizon) for _, arm in data.groupby("a")]
    assert_allclose(fitted.params.cumsum(), expected, atol=1e-9)


def reviewed(data, columns=("y",), size=120):
    return data.assign(**{name: data[name][:size] for name in columns})


@pytest.mark.parametrize(
    ("stage", "advice"),
    [
        (Stage("x * a", "a ~ 1"), 'as "outcome ~ terms"'),
        (Stage("~ x * a", "a ~ 1"), r'write "outcome ~ x \* a"'),
        (Stage("y ~ x * a"), 'propensity="treatment ~ 1"'),
        (Stage("y ~ x * a", "~ x"), "must name the treatment"),
        (Stage("y ~ x", "a ~ 1"), "Add a, and its interactions"),
        (Stage("y ~ x * a", "a ~ y"), "Take it out"),
        (Stage("y ~ x * a", "a ~ 0"), "Write 1"),
    ],
)
def test_a_stage(cohort, stage, advice):
    with refused(advice):
        fit(cohort, [stage])
    assert_least_squares(fit(cohort), cohort)


def test_the_order_of_stages_and_a_transformed_outcome(cohort):
    with refused("listed first to last"):
        fit(cohort, [SECOND, FIRST])
    with refused("Compute it in the table"):
        fit(cohort, [replace(FIRST, q="exp(y) ~ x * a"), SECOND])
    data = cohort.assign(y=np.exp(cohort.y))
    assert_least_squares(fit(data, [FIRST, SECOND]), data, SECOND.q, 2)


def test_known_probabilities_are_given_by_arm(cohort):
    data = cohort.assign(a=cohort.a.map({0: "old", 1: "new"}))
    with refused(r"probability=\{'new': ..., 'old': ...\}"):
        fit(data, [replace(FIRST, probability=0.3)])
    by_arm = fit(data, [replace(FIRST, probability={"new": 0.3, "old": 0.7})])
    by_number = fit(cohort, [replace(FIRST, probability=0.3)])
    assert_allclose(by_arm.value("new").estimate, by_number.value(1).estimate)


def test_blank_covariates(cohort):
    data = cohort.assign(z=cohort.z[30:])
    stages = [replace(FIRST, q="y ~ z + a")]
    with refused('missing="indicator".*missing="drop"'):
        fit(data, stages)
    assert_least_squares(fit(data, stages, missing="drop"), data, "y ~ z + a")
    marked = smf.ols("y ~ z + a + blank", data.assign(z=data.z.fillna(0), blank=data.z.isna())).fit().params
    assert_allclose(fit(data, stages, missing="indicator").stage(1).params[["z", "a"]], marked[["z", "a"]])


@pytest.mark.parametrize("advice", [{"eligible": "flag == 1"}, {"reached": "flag ~ 1"}])
def test_a_blank_second_treatment(cohort, advice):
    data = cohort.assign(a2=cohort.a2[cohort.flag == 1], y2=cohort.y2[cohort.flag == 1])
    with refused("reached=.*eligible="):
        fit(data.fillna({"y2": 0}), [FIRST, SECOND])
    assert_least_squares(fit(data, [FIRST, replace(SECOND, **advice)]), data, SECOND.q, 2)


def test_loss_is_declared_by_a_column_of_its_own(cohort):
    data = cohort.assign(y=cohort.y[cohort.flag == 1])
    for completed, advice in ("!is.na(y) ~ 1", "1 for the patients who were still followed"), ("~ 1", '"stayed ~ 1"'):
        with refused(advice):
            fit(data, [replace(FIRST, completed=completed)])
    assert_least_squares(fit(data, [replace(FIRST, completed="flag ~ 1")]), data)


def test_loss_at_a_stage_without_an_outcome(cohort):
    first, data = (
        replace(FIRST, q="~ x * a"),
        cohort.assign(a2=cohort.a2[cohort.flag == 1], y2=cohort.y2[cohort.flag == 1]),
    )
    with refused("reached= on the next"):
        fit(data, [replace(first, completed="flag ~ 1"), SECOND])
    assert_least_squares(fit(data, [first, replace(SECOND, reached="flag ~ 1")]), data, SECOND.q, 2)


def test_reviewed_patients_belong_in_the_data(cohort):
    data = reviewed(cohort)
    with refused("Move reviewed patients to data"):
        fit(data[:100], imputation="w", unlabeled=data[100:])
    with refused("right side of a formula alone: drop 'y'"):
        fit(data, imputation="y ~ w")
    with refused("Take it out"):
        fit(data, imputation="w + y")
    assert_allclose(fit(data[:120], imputation="w", unlabeled=data[120:]).params, fit(data, imputation="w").params)


def test_an_imputer_that_does_not_fit_the_outcome(cohort):
    """With a perfect surrogate, a sound imputer gives the fit of all patients."""
    model = ssdtr.QLearning([FIRST], reviewed(cohort).assign(w=cohort.y), "w")
    with refused("Use a regressor"):
        model.fit(imputer=LogisticRegression())
    assert_least_squares(model.fit(imputer=LinearRegression()), cohort)
    binary = cohort.assign(y=cohort.flag, w=cohort.flag)
    model = ssdtr.QLearning([FIRST], reviewed(binary), "w")
    with refused("one that gives probabilities"):
        model.fit(imputer=LinearSVC())
    expected = smf.ols(FIRST.q, binary).fit().params
    assert_allclose(model.fit(imputer=LogisticRegression(C=1e6)).params, expected, atol=1e-3)


def test_what_the_papers_estimator_cannot_do(cohort):
    model = ssdtr.QLearning([FIRST], reviewed(cohort).assign(w=cohort.y), "w")
    with refused('method="augmented"'):
        model.fit("refit")
    assert_least_squares(model.fit("augmented", imputer=LinearRegression()), cohort)


def test_too_few_reviews(cohort):
    with refused("[Rr]eview (some|more) charts"):
        fit(reviewed(cohort, size=0))
    assert_least_squares(ssdtr.QLearning([FIRST], reviewed(cohort)).fit("supervised"), cohort[:120])


def test_a_time_needs_surv_and_a_horizon_that_is_reached(cohort):
    for change, advice in [
        ({"q": "time ~ a"}, r"Surv\(time, event\) ~"),
        ({"horizon": None}, "needs horizon="),
        ({"censoring": "dead ~ x"}, "drop 'dead'"),
    ]:
        with refused(advice):
            fit(cohort, [replace(TIMED, **change)])
    data = cohort.assign(time=cohort.time.clip(upper=15), dead=cohort.dead * (cohort.time < 15))
    with refused("censored at 15.*shorter horizon="):
        fit(data, [replace(TIMED, horizon=20)])
    assert_kaplan_meier(fit(data, [replace(TIMED, horizon=15)]), data, 15)


def test_a_code_for_an_unreviewed_time(cohort):
    data = reviewed(cohort, ["time", "dead"])
    with refused("leave it blank"):
        fit(data.fillna({"time": -99}), [TIMED])
    with refused("leave both blank"):
        fit(data.fillna({"dead": 0}), [TIMED])
    assert_kaplan_meier(ssdtr.QLearning([TIMED], data).fit("supervised"), cohort[:120])


def test_a_start_and_an_end(cohort):
    data = cohort.assign(start=cohort.k * 3.0, end=cohort.k * 3.0 + cohort.time)
    with refused(r"Surv\(end - start, event\)"):
        fit(data, [replace(TIMED, q="Surv(start, end, dead) ~ a")])
    assert_kaplan_meier(fit(data, [replace(TIMED, q="Surv(end - start, dead) ~ a")]), cohort)


def test_a_duration_beside_plain_numbers(cohort):
    with pytest.warns(ssdtr.DataWarning, match="taken to count days.*that is 14"):
        assert_kaplan_meier(fit(cohort, [replace(TIMED, horizon="2 weeks")]), cohort, 14)


def test_only_survivors_face_a_decision_at_the_horizon(cohort):
    alive = cohort.time > 5
    cohort = cohort.assign(dead=cohort.dead.where(alive, 1))
    later = {"time2": (cohort.time - 5)[alive], "dead2": cohort.dead[alive], "a2": cohort.a2[alive]}
    data = cohort.assign(**later)
    first, second = (
        replace(TIMED, horizon=5),
        replace(TIMED, q="Surv(time2, dead2) ~ a2", propensity="a2 ~ 1", horizon=7),
    )
    with refused("need a time of 5"):
        fit(data.assign(time=cohort.time.clip(upper=4), dead=0), [first, second])
    for change, advice in [
        ({"eligible": "dead == 0"}, "Drop eligible="),
        ({"q": "Surv(time2, dead2) ~ a2 + time"}, "Take it out"),
    ]:
        with refused(advice):
            fit(data, [first, replace(second, **change)])
    survivors = pd.DataFrame({"time": data.time2, "dead": data.dead2, "a": data.a2}).dropna()
    assert_kaplan_meier(fit(data, [first, second]).stage(2), survivors, 7)


def doubly_robust(data, arms, chance):
    """The value of giving these arms, with a least-squares Q function and a known chance of the arm received."""
    q = smf.ols(FIRST.q, data).fit()
    return np.mean(q.predict(data.assign(a=arms)) + (data.a == arms) * q.resid / chance)


def test_a_regime(cohort):
    words = cohort.assign(a=cohort.a.map({0: "old", 1: "new"}))
    fitted = fit(words, [replace(FIRST, probability=0.5)])
    for regime, advice in [
        ("x > 0", r"ifelse\(condition, arm, other_arm\)"),
        ({"drug": "new"}, "stages 1 to 1, or their treatments"),
        (["new", "old"], "one for each"),
        (lambda rows: np.where(rows.x > rows.x.median(), "new", "old"), "compute cut-offs such as medians first"),
    ]:
        with refused(advice):
            fitted.value(regime)
    median = cohort.x.median()
    followed = f"ifelse(x > {median}, 'new', 'old')"
    expected = doubly_robust(words, np.where(cohort.x > median, "new", "old"), 0.5)
    for regime in followed, {"a": followed}, [followed], lambda rows: np.where(rows.x > median, "new", "old"):
        assert_allclose(fitted.value(regime).estimate, expected)


def test_a_regime_that_gives_a_closed_arm(cohort):
    data = cohort.assign(a=cohort.a * cohort.flag)
    fitted = fit(data, [replace(FIRST, probability=0.5, available={1: "flag == 1"})])
    with refused(r"ifelse\(condition, arm, other_arm\)"):
        fitted.value(1)
    expected = doubly_robust(data, data.flag, np.where(data.flag, 0.5, 1))
    assert_allclose(fitted.value("ifelse(flag == 1, 1, 0)").estimate, expected)


def test_a_comparison(cohort):
    data = cohort.assign(y=cohort.y - 9)
    fitted = fit(data, [replace(FIRST, probability=0.5)])
    with refused('estimator="dr"'):
        fitted.value(estimator="plugin", cv=3)
    with refused("Give that regime another"):
        fitted.compare({"learned": 1}, cv=None)
    comparison = fitted.compare({"all": 1, "none": 0}, cv=None)
    with refused(r"Use difference\(\)"):
        comparison.ratio("all", "none")
    expected = doubly_robust(data, 1, 0.5) - doubly_robust(data, 0, 0.5)
    assert_allclose(comparison.difference("all", "none")["estimate"], expected)


def test_selecting_charts(cohort):
    data = reviewed(cohort).assign(w=cohort.y)
    model = ssdtr.QLearning([FIRST], data, "w")
    with refused(r"Call it on model.fit\(\)"):
        model.fit("supervised").select_charts(40)
    with refused("all patients in one table"):
        fit(data[:120], imputation="w", unlabeled=data[120:].reset_index(drop=True)).select_charts(40)
    selection = model.fit().select_charts(40)
    assert "label_probability=" in str(selection.summary())
    data = data.assign(y=cohort.y[data.y.notna() | selection.review], probability=selection.probability)
    both_waves = ssdtr.QLearning([FIRST], data, label_probability="probability").fit("supervised")
    read = data.dropna()
    assert_allclose(both_waves.params, smf.wls(FIRST.q, read, weights=1 / read.probability).fit().params)


def test_otherwise_beside_unreviewed_charts(cohort):
    second = replace(SECOND, eligible="flag == 1", otherwise=0)
    data = reviewed(cohort, ["y", "y2"])
    data = data.assign(y2=data.y2.mask((data.flag == 0) & (data.k == 0)))
    with refused("Drop otherwise=, and write the outcome into the table"):
        fit(data, [FIRST, second])
    data["y2"] = data.y2.mask(data.y.notna() & data.y2.isna(), 0)
    followed = ssdtr.QLearning([FIRST, replace(second, otherwise=None)], data).fit("supervised")
    assert_least_squares(followed, data[data.flag == 1], SECOND.q, 2)


def test_a_lower_trim_gives_the_plain_doubly_robust_value(cohort):
    chance = np.where(cohort.k == 0, 0.005, 0.5)
    fitted = fit(cohort.assign(chance=chance), [replace(FIRST, probability="chance")])
    with pytest.warns(ssdtr.EstimationWarning, match="lower trim"):
        fitted.value(1)
    assert_allclose(fitted.value(1, trim=0.001).estimate, doubly_robust(cohort, 1, chance))


def test_a_tree_by_stage_and_a_loaded_tree(cohort, tmp_path):
    fitted = fit(cohort, [FIRST, SECOND])
    with refused("Give the features by stage"):
        fitted.tree(depth=1, features=["z", "x"])
    tree = fitted.tree(depth=1, features={1: ["x"], 2: ["y", "z"]})
    tree.save(tmp_path / "tree.json")
    loaded = ssdtr.load(tmp_path / "tree.json")
    with refused("Pass it to a fit"):
        _ = loaded.comparison
    by_hand = [lambda rows, stage=stage: loaded.recommend(rows, stage).treatment.to_numpy(int) for stage in (1, 2)]
    estimates = fitted.compare({"tree": loaded, "by hand": by_hand}, cv=None).table.estimate
    assert_allclose(estimates["tree"], estimates["by hand"])


def test_a_width_that_takes_a_larger_cohort(cohort):
    model = ssdtr.QLearning([FIRST], reviewed(cohort), "w")
    with refused("default cov_type"):
        model.fit(cov_type="paper").plan()
    plan = model.fit().plan()
    with refused("try n_patients="):
        plan.reviews_needed("value", width=0.2)
    needed = int(plan.reviews_needed("value", width=0.2, n_patients=10_000))
    assert_allclose(2 * 1.96 * plan.standard_errors(needed, 10_000 - needed).iloc[-1], 0.2, rtol=0.02)


def test_stages_whose_times_have_different_units(cohort):
    alive = cohort.time > 7
    data = cohort.assign(dead=cohort.dead.where(alive, 1), dead2=cohort.dead[alive], a2=cohort.a2[alive])
    days = data.assign(time=pd.to_timedelta(data.time, "D"), time2=pd.to_timedelta(data.time - 7, "D")[alive])
    weeks = days.assign(time2=(data.time - 7)[alive] / 7)
    declare_column(weeks, "time2", unit="week")
    second = replace(TIMED, q="Surv(time2, dead2) ~ a2", propensity="a2 ~ 1", horizon="1 week")
    with refused("days and weeks. Give them one unit"):
        fit(weeks, [replace(TIMED, horizon=7), second])
    survivors = pd.DataFrame({"time": data.time - 7, "dead": data.dead2, "a": data.a2}).dropna()
    assert_kaplan_meier(fit(days, [replace(TIMED, horizon=7), second]).stage(2), survivors, 7)


def test_a_file_that_changed(cohort, tmp_path):
    data, path = reviewed(cohort), tmp_path / "rest.parquet"
    data[200:].to_parquet(path)
    model = ssdtr.QLearning([FIRST], data[:120], "w", unlabeled=path)
    data[120:].to_parquet(path)
    with refused("Make the model again"):
        model.fit()
    assert_allclose(fit(data[:120], imputation="w", unlabeled=path).params, fit(data, imputation="w").params)
