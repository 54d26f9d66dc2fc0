"""The warnings that a fit gives of itself."""

import re
import warnings

import numpy as np
import pytest

import ssdtr
from ssdtr import Stage
from tests import cohorts

pytestmark = pytest.mark.filterwarnings("error::ssdtr.SsdtrWarning")


def fit(name, n_labeled=200, n_unlabeled=1800, seed=0, **options):
    setting = ssdtr.datasets.setting(name, **options)
    return setting.model(setting.simulate(n_labeled, n_unlabeled, seed)).fit()


def test_a_confounder_in_the_propensity_alone_misleads_q_learning_and_not_dwols(tmp_path):
    with pytest.warns(ssdtr.EstimationWarning, match="look confounded.*ssdtr.DWOLS"):
        misled = fit("omitted_confounder")
    misled.save(tmp_path / "fit.json")
    notes = " ".join(ssdtr.load(tmp_path / "fit.json").summary().notes)
    assert "look confounded" in notes and "the propensity has 'z', and the Q formula does not" in notes
    robust = fit("omitted_confounder", estimator=ssdtr.DWOLS)
    assert misled.conf_int().loc[(1, "A"), 1] < 0 and abs(robust.params[1, "A"] - 0.3) < 3 * robust.bse[1, "A"]


@pytest.mark.parametrize("name", ["wrong_main_effects", "wrong_propensities"])
def test_dwols_needs_only_one_right_model(name):
    robust = fit(name, 2000, 8000, estimator=ssdtr.DWOLS)
    truth = {(1, "A1"): 0.5, (1, "x1:A1"): 1, (2, "A2"): 0.5, (2, "x2:A2"): -1}
    assert all(abs(robust.params[term] - value) < 3 * robust.bse[term] for term, value in truth.items())


@pytest.mark.parametrize("probability", [None, 0.25])
def test_a_curved_effect_under_randomisation_is_not_called_confounded(probability):
    generator = np.random.default_rng(0)
    x, arm = generator.exponential(size=4000), generator.random(4000) < 0.25
    data = {"x": x, "A": arm, "Y": generator.normal(arm * x**2)}
    fitted = ssdtr.QLearning([Stage("Y ~ x * A", "A ~ x", probability=probability)], data).fit()
    assert not any("confounded" in note for note in fitted.summary().notes)


def test_unequal_randomisation_gets_a_note():
    data = cohorts.two_stages(200, 0).assign(p=lambda frame: 1 / (1 + np.exp(0.4 * frame["X"] - 0.8 * frame["Z"])))
    notes = ssdtr.QLearning([Stage("Y1 ~ X * A1", "A1 ~ 1", probability={1: "p"})], data).fit().summary().notes
    assert any("probabilities differ between patients" in note for note in notes)


def test_dwols_warns_of_a_tailoring_term_without_its_main_effect_and_of_separation():
    data = cohorts.two_stages(200, 0)
    with pytest.warns(ssdtr.DataWarning, match="'X:A1' has no matching main effect"):
        ssdtr.DWOLS([Stage("Y1 ~ A1 + X:A1", "A1 ~ X")], data)
    data["always"] = (data.index < 12) & (data["A1"] == 1)
    with pytest.warns(ssdtr.EstimationWarning, match="separates the arms.*dWOLS gives them no weight"):
        ssdtr.DWOLS([Stage("Y1 ~ X * A1", "A1 ~ always")], data).fit()


def test_a_drifting_surrogate_warns_and_a_steady_one_seldom_does():
    with pytest.warns(ssdtr.EstimationWarning) as caught:
        fit("drift", 600, 2400)
    assert "disagree by more than chance" in str(caught[0].message) and "differ in 'W'" in str(caught[1].message)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fits = [fit("review_by_grade", seed=seed) for seed in range(30)]
    assert sum("disagree" in str(own.message) for own in caught) <= 2
    assert any("Passing proves little" in note for note in fits[0].summary().notes)


@pytest.mark.parametrize(
    ("later", "untestable"),
    [("x + A2", ["A1", "x:A1"]), ("x * A2", ["A1", "x:A1"]), ("x + A1 + A2", ["x:A1"])],
)
def test_an_effect_that_is_0_by_construction_has_no_p_value(later, untestable):
    data = ssdtr.datasets.simulate("omitted_first_effect", 200, 800, 0)
    stages = [Stage("~ x * A1", "A1 ~ 1"), Stage(f"Y ~ {later}", "A2 ~ 1")]
    with pytest.warns(ssdtr.EstimationWarning) as caught:
        fitted = ssdtr.QLearning(stages, data, "W").fit()
    assert 'lacks "x * A1"' in str(caught[0].message)
    assert re.search(f"0 by construction.*stage 2 lacks '{untestable[0]}'", str(caught[1].message))
    for pvalues in (fitted.pvalues[1], fitted.stage(1).tvalues, fitted.efficiency().table.loc[1, "pvalue"]):
        assert pvalues.index[pvalues.isna()].tolist() == untestable
    assert np.isfinite(fitted.value().se)
    assert ssdtr.DWOLS(stages, data, "W").fit().pvalues.notna().all()


def test_few_events_and_few_clusters_warn():
    with pytest.warns(ssdtr.DataWarning, match="too few events to trust the intervals"):
        fit("flag_4_percent", 120, 300)
    with pytest.warns(ssdtr.DataWarning, match="Only 12 clusters have labelled patients"):
        fit("few_hospitals", 600, 300)
