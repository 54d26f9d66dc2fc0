"""Values within baseline groups, and among the treated."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import ssdtr
from ssdtr import Stage
from ssdtr.evaluation import folds
from tests.oracle.cases import draw_case, random_features
from tests.oracle.oracle import ESTIMATORS, Estimate, assert_agrees
from tests.oracle.stack import Stack

STAGE = Stage("Y ~ z + x * A", "A ~ x + z")
pytestmark = pytest.mark.filterwarnings("ignore::ssdtr.SsdtrWarning")


@pytest.fixture(autouse=True)
def few_repeats(monkeypatch):
    monkeypatch.setattr(folds, "_RULES", 10)


def cohort(n=1500, n_read=400):
    """The effect is 0.3 + 0.6 x, and `later` is changed by the treatment."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=n), "z": rng.integers(2, size=n), "site": rng.integers(30, size=n)})
    data["sex"], data["A"] = rng.choice(["f", "m"], n), (rng.random(n) < expit(0.8 * data["x"])) * 1
    data["Y"] = data["z"] + data["x"] + data["A"] * (0.3 + 0.6 * data["x"]) + rng.normal(size=n)
    data["W"], data["later"] = data["Y"] + 0.5 * rng.normal(size=n), data["A"] + rng.normal(size=n)
    return data.assign(Y=data["Y"].where(data.index < n_read))


def fitted(data=None, stage=STAGE, **options):
    return ssdtr.QLearning([stage], cohort() if data is None else data, "W", **options).fit()


@pytest.fixture(scope="module")
def fit():
    return fitted()


@pytest.mark.parametrize(("seed", "features"), list(enumerate(random_features(5, seed=1))))
def test_a_subset_against_the_oracle(seed, features):
    case = draw_case(seed, **features)
    fit, oracle = case.fit(), case.oracle()
    for regime in (None, case.regimes[0], "observed"):
        solution = oracle.solve(regime, case.trim, among="X > -0.3")
        for estimator in ["plugin"] if regime == "observed" else ESTIMATORS:
            assert_agrees(fit.value(regime, estimator, case.trim, subset="X > -0.3"), solution.value(estimator))


@pytest.mark.parametrize("estimator", ["dr", "ipw"])
@pytest.mark.parametrize("arms", [(0, 1), ("a", "b")])
def test_the_effect_among_the_treated_against_its_equations(estimator, arms):
    data = cohort(500, 500)
    x, z, a, y = (data[name].to_numpy() for name in ("x", "z", "A", "Y"))
    ones = np.ones((len(data), 1))
    terms, (untreated, treated) = (
        np.column_stack([ones, x, z]),
        (np.column_stack([ones, z, x, arm * ones, arm * x]) for arm in (0, 1)),
    )
    design = np.where(a[:, None], treated, untreated)

    def equations(p):
        odds, q = np.exp(terms @ p["logit"]), untreated @ p["q"] * (estimator == "dr")
        effect = a * (y - q - p["effect"]) - (1 - a) * odds * (y - q)
        return {"logit": (terms, a - odds / (1 + odds)), "q": (design, y - design @ p["q"]), "effect": (ones, effect)}

    stack = Stack(equations, {"logit": 3, "q": 5, "effect": 1})
    for name in stack.estimates:
        stack.solve(name)
    fit = ssdtr.QLearning([STAGE], data.assign(A=np.array(arms)[a])).fit(cov_type="HC0")
    difference = fit.compare(estimator=estimator, subset=f"A == {arms[1]!r}").difference(*map(str, arms[::-1]))
    assert_agrees(difference, Estimate(stack.estimates["effect"], stack.influence(data.index)["effect"]))


def test_the_effect_among_the_treated_survives_a_wrong_q_function():
    data = cohort(20_000, 20_000)
    comparison = ssdtr.QLearning([replace(STAGE, q="Y ~ A")], data).fit().compare(subset="A == 1")
    difference, truth = comparison.difference("1", "0"), 0.3 + 0.6 * data.query("A == 1")["x"].mean()
    assert abs(difference["estimate"] - truth) < 3 * difference["se"] < 0.12
    assert_allclose(comparison.table["estimate"][["1", "observed"]], data.query("A == 1")["Y"].mean(), atol=0.03)


@pytest.mark.parametrize("by", ["sex", "x > 0", "A"])
def test_the_groups_average_to_the_whole(fit, by):
    comparison = fit.compare()
    with warnings.catch_warnings(action="error"):
        groups = comparison.subgroups("learned", "observed", by=by)
    whole = comparison.difference("learned", "observed")
    assert list(groups.table.columns) == list(whole.index)
    assert groups.counts.sum().tolist() == [1500, 400]
    assert_allclose(np.average(groups.table["estimate"], weights=groups.counts["patients"]), whole["estimate"])


def test_a_group_is_the_comparison_in_its_subset(fit):
    for pair in (("1", "0"), ("learned", "best fixed")):
        groups = fit.compare(subset="z == 1").subgroups(*pair, by="sex")
        assert_allclose(groups.table.loc["m"], fit.compare(subset="z == 1 & sex == 'm'").difference(*pair))
    assert "among the patients with z == 1" in str(groups)
    everyone, whole = fit.compare(subset="x > -99"), fit.compare()
    assert_allclose(everyone.table, whole.table, atol=1e-12)
    assert "x > -99 (1,500 patients, 400 labelled)" in str(everyone)


def test_the_test_finds_the_groups_that_differ(fit):
    comparison = fit.compare()
    alike, unlike = (comparison.subgroups("1", "0", by=by) for by in ("sex", "cut(x, c(-9, -0.5, 0.5, 9))"))
    assert unlike.pvalue < 0.001 < 0.05 < alike.pvalue
    assert list(unlike.table.index) == ["(-9,-0.5]", "(-0.5,0.5]", "(0.5,9]"]
    assert "does not clearly vary by sex" in alike.summary().notes[0]
    # The two groups share only the models, so they are nearly independent.
    z = np.diff(alike.table["estimate"]).item() / np.hypot(*alike.table["se"])
    assert alike.pvalue == pytest.approx(2 * stats.norm.sf(abs(z)), rel=0.1)
    assert [tick.get_text() for tick in alike.plot().get_yticklabels()] == ["All patients", "sex: f", "sex: m"]
    assert "nothing to test" in str(comparison.subgroups("1", "1", by="sex"))


def test_groups_of_clusters_have_their_own_degrees_of_freedom():
    data = cohort().assign(region=lambda frame: frame["site"] < 8)
    comparison = fitted(data, cluster="site").compare()
    table = comparison.subgroups("1", "0", by="region").table
    assert_allclose((table["upper"] - table["estimate"]) / table["se"], stats.t.ppf(0.975, [21, 7]))
    with pytest.raises(ssdtr.DataError, match="from 4 clusters or more"):
        comparison.subgroups("1", "0", by="site")


def test_blanks_and_rare_levels():
    data = cohort()
    data.loc[data.index % 10 == 0, "sex"], data.loc[1, "sex"] = None, "a name"
    fit = fitted(data)
    with pytest.warns(ssdtr.DataWarning, match="1 of the groups by 'sex' is left out.*a name"):
        groups = fit.compare().subgroups("1", "0", by="sex")
    assert groups.counts["patients"].to_dict() == {**data["sex"].value_counts()[["f", "m"]], "blank": 150}
    assert "a name" not in str(groups)
    with pytest.raises(ssdtr.DataError, match=r"""write "!is.na\(sex\) & \(sex == 'f'\)"""):
        fit.value(1, subset="sex == 'f'")
    advised = fit.compare(subset="!is.na(sex) & (sex == 'f')")
    assert_allclose(advised.difference("1", "0"), groups.table.loc["f"])


def test_a_group_in_which_few_follow_a_regime_is_left_out():
    data = cohort()
    data.loc[[*data.query("A == 1").index[:20], *data.query("A == 0").index[:2]], "sex"] = "other"
    with pytest.warns(ssdtr.DataWarning, match="5 who follow each regime. Left out: 'other'"):
        groups = fitted(data).compare().subgroups("1", "0", by="sex")
    assert list(groups.table.index) == ["f", "m"]
    assert "does not read 'sex'" in str(groups)


def test_streamed_patients_bring_the_groups_column(fit, tmp_path):
    data = cohort()
    data[400:].drop(columns="Y").to_parquet(tmp_path / "others.parquet", row_group_size=300)
    streamed = fitted(data[:400], unlabeled=tmp_path / "others.parquet")
    assert_allclose(*(own.compare().subgroups("learned", "0", by="sex").table for own in (streamed, fit)))


def test_a_group_that_the_treatment_changed_is_warned_of(fit):
    with pytest.warns(ssdtr.EstimationWarning, match="groups by 'later' got 'A' at other rates"):
        fit.value(subset="later > 0.5")
    with pytest.warns(ssdtr.EstimationWarning, match="groups by 'later' got 'A' at other rates"):
        fit.compare().subgroups("1", "0", by="later > 0.5")


def test_what_comes_after_the_first_decision_is_refused():
    case = draw_case(0, loss="reached")
    fit = case.fit()
    for name, why in {
        "Y1": "outcome of stage 1",
        "A2": "treatment of stage 2",
        "stayed": "only after",
        "W1": "surrogate",
    }.items():
        with pytest.raises(ssdtr.FormulaError, match=f"reads '{name}'.*{why}"):
            fit.value(subset=f"{name} > 0")
    with pytest.raises(ssdtr.FormulaError, match="add it to the Q formula of stage 1"):
        fit.value(subset="V > 0")
    case.stages[0] = replace(case.stages[0], q=case.stages[0].q + " + V")
    case.steps[0].q, case.steps[1].following = case.steps[0].q + " + V", case.steps[1].following + " + V"
    assert_agrees(case.fit().value(trim=0, subset="V > 0"), case.oracle().solve(None, 0, "V > 0").value())


@pytest.mark.parametrize(
    ("subset", "message"),
    [
        (np.ones(1500, dtype=bool), "takes a column or a condition as text"),
        ("1 > 0", "reads no column"),
        ("sx == 'f'", "Did you mean 'sex'"),
        ("sex == 'female'", "'female'"),
        ("x", "needs a condition"),
        ("x > 2.5", "too small: a group needs 10 reviewed patients"),
    ],
)
def test_bad_subsets(fit, subset, message):
    with pytest.raises(ssdtr.InputError, match=message):
        fit.value(subset=subset)


def test_groups_that_a_design_cannot_have(fit):
    with pytest.raises(ssdtr.DataError, match=r"by='x' has 400 levels.*cut a number"):
        fit.compare().subgroups("1", "0", by="x")
    data = cohort().assign(came=lambda frame: (frame.index % 9 > 0) * 1, p=1 / 3)
    lost = data.assign(**{name: data[name].where(data["came"] == 1) for name in ("A", "Y")})
    with pytest.raises(ssdtr.FormulaError, match="who were lost before it never got"):
        fitted(lost, replace(STAGE, reached="came ~ x")).value(subset="A == 1")
    with pytest.raises(ssdtr.InputError, match="needs every arm's probability"):
        fitted(data.assign(A=data.index % 3), replace(STAGE, probability="p")).value(subset="A == 1")
    setting = ssdtr.datasets.setting("continuous")
    with pytest.raises(ssdtr.InputError, match="has no subset="):
        setting.model(setting.simulate(100, 200, seed=0)).fit("refit").value(subset="O1 == 1")


def test_a_column_outside_the_model_keeps_its_readers_name():
    groups = fitted(labels={"sex": "Sex at birth"}).compare(cv=None).subgroups("1", "0", by="sex")
    assert "vary by Sex at birth" in groups.summary().notes[0]
    assert groups.table.index.name == "sex"
