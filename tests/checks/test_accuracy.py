"""fit.accuracy(), against other packages and by simulation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.metrics import precision_score, recall_score, roc_auc_score
from statsmodels.stats.proportion import proportion_confint

import ssdtr
from benchmarks import reviewed_cohorts
from ssdtr import Stage
from ssdtr.checks.accuracy_measures import Charts

pytestmark = pytest.mark.filterwarnings("ignore::ssdtr.SsdtrWarning")
STAGES = [Stage("relapse ~ x * A", "A ~ x")]


def cohort(seed=0, size=3000, flagged=0.1, unflagged=0.1):
    rng = np.random.default_rng(seed)
    x, arm, relapse = rng.normal(size=size), rng.integers(2, size=size), 1.0 * (rng.random(size) < 0.2)
    code = 1 * (rng.random(size) < np.where(relapse, 0.9 - 0.2 * arm, 0.05))
    data = pd.DataFrame({"x": x, "A": arm, "relapse": relapse, "code": code, "mentions": rng.poisson(1 + 2 * relapse)})
    data["p"], data["site"] = np.where(code, flagged, unflagged), rng.integers(30, size=size)
    return data.assign(relapse=data["relapse"].where(rng.random(size) < data["p"]))


def fitted(data, **options):
    return ssdtr.QLearning(STAGES, data, "code", **options).fit("supervised")


def test_a_random_review_gives_wilsons_intervals_overall_and_by_arm():
    data = cohort()
    accuracy, read = fitted(data).accuracy("code", "relapse", alpha=0.1), data.dropna()
    groups = accuracy.table.index.unique("group")
    for group, rows in zip(groups, [read, read.query("A == 0"), read.query("A == 1")], strict=True):
        among = {"sensitivity": "relapse == 1", "specificity": "relapse == 0", "ppv": "code == 1", "npv": "code == 0"}
        for measure, condition in among.items():
            right = rows.query(condition).eval("code == relapse")
            expected = [right.mean(), *proportion_confint(right.sum(), len(right), 0.1, "wilson"), len(right)]
            assert_allclose(accuracy.table.loc[(group, measure), ["estimate", "lower", "upper", "patients"]], expected)
    assert "code against relapse: all patients" in str(accuracy) and "sensitivity" in accuracy.to_csv()


def test_weights_and_clusters_against_scikit_learn_and_statsmodels():
    data = cohort(flagged=0.4, unflagged=0.05)
    fit, read = fitted(data, label_probability="p", cluster="site"), data.dropna()
    table, weight = fit.accuracy("code", "relapse").table.loc["all"], 1 / read["p"]
    scores = [(recall_score, 1), (recall_score, 0), (precision_score, 1), (precision_score, 0)]
    expected = [score(read["relapse"], read["code"], pos_label=level, sample_weight=weight) for score, level in scores]
    assert_allclose(table["estimate"], expected)
    cases = read.query("relapse == 1")
    robust = {"cov_type": "cluster", "cov_kwds": {"groups": cases["site"], "use_correction": False}}
    mean = sm.WLS(cases["code"], np.ones(len(cases)), 1 / cases["p"]).fit(**robust)
    assert_allclose(table.loc["sensitivity", "se"], mean.bse.iloc[0])
    score = fit.accuracy("mentions", "relapse").table.loc["all", "estimate"]
    assert_allclose(score["auc"], roc_auc_score(read["relapse"], read["mentions"], sample_weight=weight))
    covariance = np.cov(read["relapse"], read["mentions"], aweights=weight)
    assert_allclose(score["correlation"], covariance[0, 1] / np.sqrt(np.diag(covariance).prod()))


def test_a_number_has_a_correlation_and_a_bias():
    study = reviewed_cohorts.grade(np.random.default_rng(0), 3000)
    study.data["scan"] += 0.3
    data, options = study.hidden(800, np.random.default_rng(1))
    fit, read = ssdtr.QLearning(study.stages, data, study.imputation, **options).fit("supervised"), data.dropna()
    table, errors = fit.accuracy("scan", "size").table.loc["all"], read["scan"] - read["size"]
    pearson = stats.pearsonr(read["scan"], read["size"])
    assert_allclose(table.loc["bias", ["estimate", "se"]], [errors.mean(), errors.sem()])
    assert_allclose(
        table.loc["correlation", ["estimate", "lower", "upper"]],
        [pearson[0], *pearson.confidence_interval()],
        atol=2e-3,
    )
    labels = fit.accuracy("guess", "grade").table.loc["all", "estimate"]
    assert_allclose(labels["agreement"], (read["guess"] == read["grade"]).mean())
    assert_allclose(labels["ppv[II]"], (read.loc[read["guess"] == "II", "grade"] == "II").mean())
    condition = fit.accuracy("guess == 'III'", "size").table
    assert condition.equals(fit.accuracy("code", "size").table) and len(condition) == 3
    with pytest.raises(ssdtr.DataError, match="Labels are compared with the same labels"):
        fit.accuracy("code", "grade")


def test_an_enriched_review_that_finds_few_missed_cases_still_covers():
    measures = []
    for seed in range(600):
        rng = np.random.default_rng(seed)
        relapse = rng.random(3000) < 0.2
        code = rng.random(3000) < np.where(relapse, 0.8, 0.05)
        chance = np.where(code, 0.25, 0.02)
        charts = Charts(code, relapse, 1 / chance, np.arange(3000), 1.96).among(rng.random(3000) < chance)
        measures.append(charts.share(charts.surrogate, charts.reviewed, of_flag=True))
    rows = pd.DataFrame(measures)
    assert (rows["estimate"] == 1).mean() > 0.03 and 0.93 < rows.eval("lower < 0.8 < upper").mean() < 0.98


def test_membership_is_judged_among_all_and_an_outcome_among_members():
    rng = np.random.default_rng(0)
    study = reviewed_cohorts.membership(rng, 2000)
    data, options = study.hidden(300, rng)
    fit = ssdtr.QLearning(study.stages, data, study.imputation, **options).fit()
    counts = fit.accuracy("code", "confirmed").table["patients"]
    assert counts["all", "sensitivity"] + counts["all", "specificity"] == 300 == counts.drop("all", level=0).sum() / 2
    assert fit.accuracy("W", "Y").table.loc[("all", "bias"), "patients"] == (data["confirmed"] == 1).sum()
    treatment = reviewed_cohorts.treatment(rng, 1000).model(200, rng).fit()
    assert list(treatment.accuracy("code", "A").table.index.unique("group")) == ["all"]


def test_words_blanks_and_empty_groups():
    data = cohort()
    data["said"] = data["code"].map({0: "No", 1: "Yes"}).where(data["x"] < 1)
    data["never"], data["nothing"] = 0, np.where(data["relapse"].isna(), 1, np.nan)
    fit = fitted(data)
    words = fit.accuracy("said", "relapse")
    assert_allclose(words.table, fitted(data[data["x"] < 1]).accuracy("code", "relapse").table)
    assert f"{(data['relapse'].notna() & (data['x'] >= 1)).sum()} reviewed patients are left out" in str(words)
    assert fit.accuracy("never", "relapse").table.loc["all", "estimate"].isna().tolist() == [False, False, True, False]
    with pytest.raises(ssdtr.DataError, match="no reviewed patient has both"):
        fit.accuracy("nothing", "relapse")
    with pytest.raises(ssdtr.InputError, match="Name the surrogate first"):
        fit.accuracy("relapse", "code")
    with pytest.raises(ssdtr.InputError, match="Did you mean 'code'"):
        fit.accuracy("cod", "relapse")
