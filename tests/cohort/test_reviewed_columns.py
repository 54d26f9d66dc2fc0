"""Covariates, treatments and membership that only the review reveals."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import ssdtr
from benchmarks import reviewed_cohorts as cohorts
from ssdtr.results.fit import record_of
from tests.oracle.cases import draw_case
from tests.oracle.oracle import Oracle
from tests.oracle.rows import Review, Reviewed, weighted_rows

pytestmark = pytest.mark.filterwarnings("ignore::ssdtr.EstimationWarning")

KINDS = [cohorts.confounder, cohorts.treatment, cohorts.membership, cohorts.grade, cohorts.two_stages]
every_kind = pytest.mark.parametrize("kind", KINDS)


def hidden(kind, n=300, size=1200, seed=0, **switches):
    rng = np.random.default_rng(seed)
    study = kind(rng, size, **switches)
    return study, *study.hidden(n, rng)


def assert_same(first, second, tolerance=1e-8):
    assert_allclose(first.params, second.params, atol=tolerance)
    assert_allclose(first.bse, second.bse, atol=tolerance)
    values = [(value.estimate, value.se) for value in (first.value(), second.value())]
    assert_allclose(*values, atol=tolerance)


def reveal(case, name, place, binary=True):
    """Make a column of an oracle's case take a review, with a surrogate that is a prediction of it."""
    data, noise = case.data, np.random.default_rng(place).normal(size=len(case.data))
    data[f"W_{name}"] = expit(4 * (data[name] - 0.5) + noise) if binary else data[name] + 0.4 * noise
    data[name] = data[name].where(data["Y1"].notna())
    case.reviewed.insert(place, Reviewed(name, f"W_{name}", 1, branches=True))
    case.options["reviewed"] = [*case.options.get("reviewed", ()), name]


@pytest.mark.parametrize("method", ["augmented", "supervised"])
@pytest.mark.parametrize(
    ("columns", "features"),
    [
        (["Z"], {"loss": "reached", "arms": "closed"}),
        (["A1"], {"dwols": True, "review": "formula", "skipping": "dead"}),
        (["Z", "A1"], {"clusters": True, "trim": 0.3, "outcomes": "binary first", "arms": "three"}),
    ],
)
def test_covariates_and_treatments_against_the_oracle(columns, features, method):
    case = draw_case(3, method=method, **features)
    for place, name in enumerate(columns):
        reveal(case, name, place)
    case.check()


@pytest.mark.parametrize("dwols", [False, True])
def test_membership_against_the_oracle(dwols):
    case = draw_case(4, dwols=dwols, outcomes="binary first", review="column", loss="completed")
    case.data["confirmed"] = np.random.default_rng(1).binomial(1, expit(1 + case.data["X"]))
    reveal(case, "confirmed", 0)
    case.options["population"] = "confirmed == 1"
    members = case.data["confirmed"] != 0
    case.data.loc[~members, ["Y1", "Y2"]] = np.nan
    case.data["member"], case.data["needs_Y2"] = members, members & case.data["has_Y2"]
    confirmed, first, second = replace(case.reviewed[0], group=0), *case.reviewed[1:]
    review = Review(
        case.data, [confirmed, replace(first, exists="member"), replace(second, exists="needs_Y2")], "chance"
    )
    # Those who do not belong need no outcomes, but their support points have them, as an unreviewed patient's do.
    review.reviewed = [confirmed, first, second]
    rows = weighted_rows(review, "augmented")
    rows[["weight", "review_weight"]] = rows[["weight", "review_weight"]].mul(rows["confirmed"] == 1, axis=0)
    rows["real"] &= rows["confirmed"] == 1
    Oracle(case.steps, rows, dwols).check(case.fit(), case.regimes)


@every_kind
def test_with_every_chart_read_the_fit_is_the_ordinary_one(kind):
    study, data, options = hidden(kind, n=1200)
    members = data.query(options.get("population", "x == x"))
    assert_same(
        ssdtr.DWOLS(study.stages, data, study.imputation, **options).fit(), ssdtr.DWOLS(study.stages, members).fit()
    )


def test_a_population_that_needs_no_review_filters_every_table(tmp_path):
    study, data, _ = hidden(cohorts.membership)
    data["adult"] = np.arange(len(data)) % 3 > 0
    data["Y"] = data["Y"].where(data["confirmed"] == 1)
    data.loc[~data["adult"], "x"] = np.nan
    filtered = ssdtr.QLearning(study.stages, data[data["adult"]], "W").fit()
    fit = ssdtr.QLearning(study.stages, data, "W", population="adult").fit()
    assert_same(fit, filtered)
    assert record_of(fit).facts.n_outside == 400
    assert fit.select_charts(10).index.equals(data.index)
    data[data["Y"].isna()].to_parquet(tmp_path / "rest.parquet")
    streamed = ssdtr.QLearning(
        study.stages, data.dropna(subset="Y"), "W", unlabeled=tmp_path / "rest.parquet", population="adult"
    )
    assert_same(streamed.fit(), filtered)


@every_kind
def test_streamed_patients_give_the_same_fit(kind, tmp_path):
    study, data, options = hidden(kind)
    read = data[study.blank[0]].notna()
    data[~read].drop(columns=study.blank).to_parquet(tmp_path / "rest.parquet")
    streamed = ssdtr.QLearning(
        study.stages, data[read], study.imputation, unlabeled=tmp_path / "rest.parquet", **options
    )
    assert_same(streamed.fit(), ssdtr.QLearning(study.stages, data, study.imputation, **options).fit())


@every_kind
@pytest.mark.parametrize("estimator", [ssdtr.QLearning, ssdtr.DWOLS])
def test_the_estimates_are_near_those_from_every_chart(kind, estimator):
    study, data, options = hidden(kind, n=1000, size=8000)
    fit, whole = (estimator(study.stages, table, study.imputation, **options).fit() for table in (data, study.data))
    table = fit.efficiency().table
    assert (np.abs(fit.params - whole.params) < 3.5 * fit.bse).all()
    assert (fit.bse > 0.95 * whole.bse).all() and table["efficiency"].median() > 1.25
    for regime in (None, "observed", 1):
        value = fit.value(regime)
        assert abs(value.estimate - whole.value(regime).estimate) < 3.5 * value.se


def test_the_spelling_of_levels_does_not_matter():
    study, data, options = hidden(cohorts.grade)
    fit = ssdtr.QLearning(study.stages, data, study.imputation, **options).fit()
    numbered = data.assign(grade=data["grade"].map({"I": 10, "II": 20, "III": 30}))
    stage = ssdtr.Stage("Y ~ size + (x + C(grade)) * A", "A ~ C(grade) + size")
    other = ssdtr.QLearning([stage], numbered, study.imputation, **options).fit()
    assert_allclose(np.sort(other.params), np.sort(fit.params), atol=1e-8)
    study, data, options = hidden(cohorts.treatment)
    named = data.assign(A=data["A"].map({0: "none", 1: "taken"}))
    fits = [ssdtr.QLearning(study.stages, table, "code", **options).fit() for table in (data, named)]
    assert_allclose(*(np.sort(fit.params) for fit in fits), atol=1e-8)


def test_a_reviewed_column_in_conditions():
    rng, size = np.random.default_rng(0), 6000
    x, severe = rng.normal(size=size), rng.normal(size=size)
    arm = np.where(severe > 0.8, rng.choice(["a", "b"], size), rng.choice(["a", "b", "c"], size))
    y = x + severe + (severe > -0.5) * ((arm == "b") * x + 0.5 * (arm == "c")) + rng.normal(size=size)
    data = pd.DataFrame({"x": x, "severe": severe, "A": arm, "Y": y, "score": severe + 0.4 * rng.normal(size=size)})
    stage = ssdtr.Stage("Y ~ severe + x * A", "A ~ 1", eligible="severe > -0.5", available={"c": "severe <= 0.8"})
    whole = ssdtr.QLearning([stage], data).fit()
    data.loc[800:, "severe"] = np.nan
    fit = ssdtr.QLearning([stage], data, "score", reviewed="severe").fit()
    assert (np.abs(fit.params - whole.params) < 3 * fit.bse).all() and fit.efficiency().table["efficiency"].min() > 1.2
    assert abs(fit.value().estimate - whole.value().estimate) < 3 * fit.value().se


def test_a_column_is_not_asked_of_those_who_never_need_it():
    study, data, options = hidden(cohorts.two_stages, n=600, size=4000)
    study.data["died"] = data["died"] = np.arange(len(data)) % 5 == 0
    stages = [study.stages[0], replace(study.stages[1], eligible="!died", otherwise=0)]
    for table in (data, study.data):
        table.loc[table["died"], ["B", "v", "Y"]] = np.nan
    fit, whole = (ssdtr.QLearning(stages, table, study.imputation, **options).fit() for table in (data, study.data))
    assert fit.n_labeled == 600 and (np.abs(fit.params - whole.params) < 3 * fit.bse).all()


def test_partial_reviews_of_a_covariate_and_the_outcome():
    study, data, options = hidden(cohorts.confounder, with_outcome=True, size=4000)
    before = ssdtr.QLearning(study.stages, data, study.imputation, **options).fit()
    data["Y"] = data["Y"].fillna(study.data["Y"][::2])
    fit, whole = (ssdtr.QLearning(study.stages, t, study.imputation, **options).fit() for t in (data, study.data))
    assert fit.n_labeled == 300 and (np.abs(fit.params - whole.params) < 3 * fit.bse).all()
    assert fit.bse[1, "A"] < 0.9 * before.bse[1, "A"]


@pytest.mark.parametrize("kind", [cohorts.confounder, cohorts.treatment, cohorts.membership])
def test_a_censored_time_that_everyone_has(kind):
    switches = {"with_outcome": False}
    study, data, options = hidden(kind, n=800, size=6000, **switches)
    rng = np.random.default_rng(1)
    death, leaving = rng.exponential(np.exp(1 + 0.4 * data["Y"])), rng.exponential(np.where(study.data["A"], 5, 12))
    times = {"time": np.minimum(death, leaving), "dead": (death < leaving) * 1}
    stage = replace(study.stages[0], q="Surv(time, dead)" + study.stages[0].q[1:], horizon=3)
    fit, whole = (
        ssdtr.QLearning([stage], t.assign(**times), study.imputation, **options).fit() for t in (data, study.data)
    )
    assert (np.abs(fit.params - whole.params) < 3 * fit.bse).all()
    assert fit.efficiency().table["efficiency"].median() > 1.3


@pytest.mark.parametrize("kind", [cohorts.treatment, cohorts.membership])
def test_a_reviewed_time_gives_the_same_fit_with_the_unread_in_a_further_table(kind):
    study, data, options = hidden(kind, with_outcome=False)
    rng, read = np.random.default_rng(1), data.notna().all(axis=1)
    death, leaving = rng.exponential(np.exp(1 + 0.4 * data["Y"])), rng.exponential(8, len(data))
    timed = data.assign(time=np.minimum(death, leaving), dead=1.0 * (death < leaving))
    data = timed.assign(time=timed["time"].where(read), dead=timed["dead"].where(read))
    stages = [replace(study.stages[0], q="Surv(time, dead)" + study.stages[0].q[1:], horizon=3)]
    model = partial(ssdtr.QLearning, stages, imputation=study.imputation, **options)
    assert_same(model(data).fit(), model(data[read], unlabeled=data[~read].drop(columns=["time", "dead"])).fit())
    with pytest.raises(ssdtr.DataError, match="to data"):
        model(timed[read], unlabeled=timed[~read])


@pytest.mark.parametrize("method", ["augmented", "supervised"])
def test_the_number_who_belong(method):
    errors = []
    for seed in range(25):
        study, data, options = hidden(cohorts.membership, n=200, size=800, seed=seed)
        facts = record_of(ssdtr.QLearning(study.stages, data, "score", **options).fit(method)).facts
        errors.append((facts.n_members - study.data["confirmed"].sum()) / facts.n_members_se)
    assert abs(np.mean(errors)) < 0.6 and 0.65 < np.std(errors) < 1.4


@pytest.mark.parametrize("with_outcome", [False, True])
@pytest.mark.parametrize(("kind", "name"), [(cohorts.confounder, "smoker"), (cohorts.treatment, "A")])
def test_the_error_for_a_column_from_the_review_names_the_argument(kind, name, with_outcome):
    study, data, _ = hidden(kind, with_outcome=with_outcome)
    with pytest.raises(ssdtr.DataError, match=rf"reviewed=\['{name}'\]"):
        ssdtr.QLearning(study.stages, data, study.imputation)
    fit = ssdtr.QLearning(study.stages, data, study.imputation, reviewed=[name]).fit()
    assert abs(fit.params[1, "A"] - 0.4) < 3 * fit.bse[1, "A"]


def test_an_outcome_must_be_kept_for_those_who_do_not_belong():
    study, data, options = hidden(cohorts.membership, with_outcome=False)
    with pytest.raises(ssdtr.DataError, match="must be kept for those who turn out not to belong"):
        ssdtr.QLearning(study.stages, data.assign(Y=data["Y"].mask(data["confirmed"] == 0)), "score", **options)
    fit = ssdtr.QLearning(study.stages, data, "score", **options).fit()
    assert abs(fit.params[1, "A"] - 0.4) < 3 * fit.bse[1, "A"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"reviewed": ["confirmd"]}, "Did you mean 'confirmed'"),
        ({"reviewed": [3]}, "must be text"),
        ({"reviewed": [f"c{at}" for at in range(31)]}, "the limit is 30"),
        ({"reviewed": ["confirmed", "code"], "cluster": "code"}, "must be known for everyone"),
        ({"population": "A == 1"}, "settled before the first decision"),
        ({"population": "x > 100"}, "false for every patient"),
        ({"population": "confirmed == 2"}, "none of the reviewed patients belongs"),
        ({"imputation": "confirmed"}, "uses the reviewed column 'confirmed'"),
        ({"imputation": {"x": "W"}}, "must be named in reviewed="),
    ],
)
def test_refusals(changes, message):
    study, data, options = hidden(cohorts.membership)
    with pytest.raises(ssdtr.InputError, match=message):
        ssdtr.QLearning(study.stages, data, **{"imputation": "score", **options, **changes})


def test_reviewed_patients_belong_in_the_main_table():
    study, data, options = hidden(cohorts.confounder)
    with pytest.raises(ssdtr.DataError, match="Move reviewed patients to data"):
        ssdtr.QLearning(study.stages, data[:600], "code", unlabeled=data[600:], **options)


def test_a_treatment_after_a_censored_time_cannot_be_reviewed():
    case = draw_case(0, outcomes="mean_time")
    with pytest.raises(ssdtr.FormulaError, match="tells who went on"):
        ssdtr.QLearning(case.stages, case.data, reviewed=["A2"])


def test_a_level_of_the_partly_reviewed_alone():
    study, data, options = hidden(cohorts.grade)
    data.loc[data["grade"].isna().idxmax(), "grade"] = "IV"
    with pytest.raises(ssdtr.DataError, match="Only partly reviewed patients have grade = 'IV'"):
        ssdtr.QLearning(study.stages, data, study.imputation, **options).fit()


def test_refit_refuses_reviewed_columns():
    study, data, options = hidden(cohorts.two_stages)
    with pytest.raises(ssdtr.InputError, match="takes no reviewed="):
        ssdtr.QLearning(study.stages, data, study.imputation, **options).fit("refit")


def test_too_many_combinations_are_refused_before_any_is_imputed():
    study, data, _ = hidden(cohorts.confounder)
    names = [f"flag{at}" for at in range(11)]
    data[names] = np.where(data[["smoker"]].isna(), np.nan, np.random.default_rng(0).integers(2, size=(len(data), 11)))
    model = ssdtr.QLearning([ssdtr.Stage(f"Y ~ {' + '.join(names)} + A", "A ~ 1")], data, reviewed=names)
    with pytest.raises(ssdtr.LimitError, match="2,048 support points"):
        model.fit()
    assert abs(model.fit("supervised").params[1, "A"] - study.data.groupby("A")["Y"].mean().diff()[1]) < 0.5
