import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import ssdtr
from tests import cohorts

# The fits of these tests warn of the same faults as their diagnostics.
pytestmark = pytest.mark.filterwarnings("ignore::ssdtr.EstimationWarning")
STAGES = cohorts.stages(cohorts.TWO)


def diagnose(data, method="augmented", **options):
    return ssdtr.QLearning(STAGES, data, "W1 + W2", **options).fit(method).diagnostics()


def test_a_sound_study_gives_no_warning():
    found = diagnose(cohorts.two_stages(600, 2000))
    assert found.warnings == []
    assert (found.imputation["with_surrogates"] > 0.8).all()
    assert (found.imputation["without_surrogates"] < 0.55).all()


def test_tables_against_pandas_and_statsmodels():
    data = cohorts.two_stages(200, 600)
    fit, reviewed = ssdtr.QLearning(STAGES, data, "W1 + W2").fit("supervised"), data.dropna()
    found, others = fit.diagnostics(), data[data["Y1"].isna()]
    names = found.balance.index
    gap = (reviewed.mean() - others.mean()) / np.sqrt((reviewed.var(ddof=0) + others.var(ddof=0)) / 2)
    assert_allclose(found.balance["standardised_difference"], gap[names])

    weight = 1.0
    for number, stage in enumerate(STAGES, 1):
        chance, advice = smf.logit(stage.propensity, reviewed).fit(disp=0).predict(), fit.recommend(reviewed, number)
        got = reviewed[f"A{number}"]
        weight = weight * (advice["treatment"] == got) / np.where(got, chance, 1 - chance)
        expected = [np.minimum(chance, 1 - chance).min(), weight.sum() ** 2 / (weight**2).sum(), weight.max()]
        assert_allclose(
            found.overlap.loc[number, ["least_probability", "effective_sample_size", "largest_weight"]], expected
        )
        assert found.uncertainty.loc[number, "share_uncertain"] == (advice["lower"] < 0).mean()


def test_useless_surrogates_are_named():
    warnings = diagnose(cohorts.two_stages(600, 2000, noise=100)).warnings
    assert [warning[:50] for warning in warnings] == [
        f"The surrogates add little to the prediction of {outcome} " for outcome in ("Y1", "Y2")
    ]


def test_selective_review_is_found_and_its_probabilities_mend_it():
    data = cohorts.two_stages(4000, 0)
    data["p"] = np.where(data["W1"] > 1, 0.3, 0.1)
    data.loc[np.random.default_rng(0).random(4000) > data["p"], ["Y1", "Y2"]] = np.nan
    assert any("'W1'" in warning and "label_probability" in warning for warning in diagnose(data).warnings)
    assert diagnose(data, label_probability="p").warnings == []


def test_poor_overlap_is_found():
    data = cohorts.two_stages(300, 300)
    data["A1"] = (np.random.default_rng(0).logistic(4 * data["Z"]) > 0).astype(int)
    assert "have an arm with a probability below 0.05" in " ".join(diagnose(data).warnings)


def test_a_surrogate_in_the_review_formula_still_counts_as_one():
    stages, data = cohorts.stages(cohorts.TWO), cohorts.two_stages(200, 600)
    plain, estimated = (
        ssdtr.QLearning(stages, data, "W1 + W2", label_probability=review).fit().diagnostics().imputation
        for review in (None, "~ W1 + W2")
    )
    assert (plain - estimated).abs().max().max() < 0.03


def test_the_balance_table_shows_plain_means_when_every_case_was_reviewed():
    data = cohorts.two_stages(3000, 0).assign(relapse=lambda rows: 1 * (rows["W1"] > 2.5))
    data["p"] = np.where(data["relapse"], 1, 0.15)
    read = np.random.default_rng(0).random(3000) < data["p"]
    data.loc[~read, ["Y1", "Y2"]] = np.nan
    found = ssdtr.QLearning(STAGES, data, "relapse + W2", label_probability="p").fit().diagnostics()
    row, relapse = found.balance.loc["relapse"], data["relapse"]
    weighted = np.average(relapse[read], weights=1 / data["p"][read])
    expected = [relapse[read].mean(), 0, weighted, relapse.mean(), (weighted - relapse.mean()) / relapse.std(ddof=0)]
    columns = ["reviewed", "unreviewed", "reviewed_weighted", "cohort", "standardised_difference"]
    assert_allclose(row[columns], expected, atol=1e-12)
    assert row["unreviewed"] == 0
    assert f"{relapse[read].mean():.4f}" in str(found) and "by design" in " ".join(found.summary().notes)
    assert not any("differ" in warning for warning in found.warnings)


@pytest.mark.parametrize("ratio", [1, 8])
def test_the_balance_test_is_standard_normal_when_the_design_is_right(ratio):
    whole, scores = cohorts.two_stages(1500, 0), []
    whole["p"] = 0.06 * np.where(whole["W1"] > 1.5, ratio, 1)
    for seed in range(40):
        data = whole.copy()
        data.loc[np.random.default_rng(seed).random(1500) > data["p"], ["Y1", "Y2"]] = np.nan
        model = ssdtr.QLearning(STAGES[:1], data, "W1", label_probability="p" if ratio > 1 else None)
        scores.append(model.fit("supervised").diagnostics().balance["z"])
    assert 0.8 < np.sqrt(np.mean(np.square(scores))) < 1.15


def test_an_imbalance_names_loss_to_follow_up_and_wrong_probabilities():
    data = cohorts.two_stages(2000, 0).assign(p=0.5)
    data.loc[data["Z"] > 0, ["Y1", "Y2"]] = np.nan
    for review, finding in ((None, "Reviewed and unreviewed"), ("p", "Even once weighted")):
        warning = diagnose(data, label_probability=review).warnings[0]
        assert warning.startswith(finding) and "censoring or loss to follow-up" in warning


def test_surrogates_that_were_not_given_get_no_credit_or_blame():
    data = cohorts.two_stages(600, 2000)
    fit = ssdtr.QLearning(STAGES, data).fit()
    found = fit.diagnostics()
    assert found.warnings == [] and "surrogate" not in str(found)
    assert found.imputation["with_surrogates"].equals(found.imputation["without_surrogates"])
    one = ssdtr.QLearning(STAGES, data, {"Y1": "W1"}).fit().diagnostics()
    assert one.warnings == []
    assert one.imputation.diff(axis=1).iloc[:, 1].eq(0).tolist() == [False, True]


def test_few_followers_and_unclear_recommendations_are_named():
    data = cohorts.two_stages(40, 200)
    data["Y2"] = data["Y2"] + 20 * np.random.default_rng(0).normal(size=240)
    warnings = " ".join(diagnose(data).warnings)
    assert "who follow the rule count for" in warnings and "the recommendation is uncertain for" in warnings


def test_a_fully_reviewed_cohort_has_no_balance_table():
    found = diagnose(cohorts.two_stages(600, 0))
    assert found.balance.empty and found.warnings == [] and "Balance" not in str(found)
