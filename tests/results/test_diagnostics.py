import numpy as np
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import ssdtr
from tests import cohorts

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
