"""No check stops a fit, and sound designs of every kind pass them."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import ssdtr
from benchmarks import misfits, reviewed_cohorts
from ssdtr import Stage
from ssdtr.checks import checklist
from ssdtr.fitting.weighted import Supervised
from tests import cohorts

pytestmark = pytest.mark.filterwarnings("error::ssdtr.SsdtrWarning")


def plain_fit():
    return ssdtr.QLearning(cohorts.stages(cohorts.TWO), cohorts.two_stages(), "W1 + W2").fit()


def test_a_failing_check_leaves_a_note_and_the_same_fit(monkeypatch):
    expected = plain_fit().params
    monkeypatch.setitem(checklist.FIT_CHECKS, "algebra", lambda fits: np.linalg.inv(np.zeros((2, 2))))
    assert "The check of algebra could not be made on these data." in plain_fit().summary().notes
    monkeypatch.setitem(checklist.DATA_CHECKS, "keys", lambda cohort: {}["patient 17"])
    with pytest.warns(ssdtr.SsdtrWarning, match="keys could not be made.*patient 17.*a fault of ssdtr"):
        fit = plain_fit()
    assert fit.params.equals(expected) and "patient 17" not in str(fit.summary())


def test_a_supervised_fit_without_a_solution_stops_nothing(monkeypatch, tmp_path):
    def singular(*arguments):
        raise ssdtr.EstimationError("singular")

    expected = plain_fit().params
    monkeypatch.setattr(Supervised, "solve_all", singular)
    plain_fit().save(tmp_path / "fit.json")
    fit = ssdtr.load(tmp_path / "fit.json")
    assert fit.params.equals(expected) and fit.efficiency().table["efficiency"].isna().all()
    assert any("no supervised fit to compare" in note for note in fit.summary().notes)


def test_a_cluster_randomised_trial_fits_its_probabilities_and_wrong_ones_still_do_not():
    stages = [Stage("Y ~ x * A", "A ~ 1", probability=0.5)]
    for seed in range(20):
        ssdtr.QLearning(stages, misfits.cluster_trial(np.random.default_rng(seed)).data, "W", cluster="site")
    with pytest.warns(ssdtr.DataWarning, match="do not fit.*If whole clusters were randomised, give cluster="):
        ssdtr.QLearning(stages, misfits.cluster_trial(np.random.default_rng(0), 0.7).data, "W")
    within_sites = misfits.cluster_trial(np.random.default_rng(0)).data.assign(A=1 * (np.arange(4000) % 10 < 7))
    with pytest.warns(ssdtr.DataWarning, match="stated probabilities do not fit"):
        ssdtr.QLearning(stages, within_sites, "W", cluster="site")


def test_a_second_wave_without_its_probabilities_warns():
    case = misfits.second_wave(np.random.default_rng(0))
    stages, data = case.stages, case.data
    with pytest.warns(ssdtr.EstimationWarning, match=r"differ in 'x'.*select_charts\(\) does, give label_probability="):
        ssdtr.QLearning(stages, data, "W").fit()
    fit = ssdtr.QLearning(stages, data, "W", label_probability="p").fit()
    assert abs(fit.params[1, "x:A"] - 0.5) < 3 * fit.bse[1, "x:A"]


@pytest.mark.parametrize("estimator", [ssdtr.QLearning, ssdtr.DWOLS])
@pytest.mark.parametrize("name", ["confounder", "treatment", "membership", "grade", "two_stages"])
def test_reviewed_columns_pass_the_checks_and_have_diagnostics(name, estimator):
    rng = np.random.default_rng(0)
    study = getattr(reviewed_cohorts, name)(rng, 2000)
    fit = study.model(400, rng, stratified=estimator is ssdtr.DWOLS, estimator=estimator).fit()
    diagnostics = fit.diagnostics()
    assert not any(
        "differ" in warning or "check of" in warning or "not fit" in warning for warning in diagnostics.warnings
    )
    assert diagnostics.imputation.notna().all().all() and "Balance" in str(diagnostics)
    assert diagnostics.overlap.loc[1, "followers"] < diagnostics.uncertainty.loc[1, "patients"]
    assert fit.plot_overlap(1, ax=Figure().subplots()).patches
    for column in (None, *study.blank):
        assert fit.plot_calibration(column, ax=Figure().subplots()).lines


def test_the_proxy_of_a_reviewed_covariate_may_be_adjusted_for():
    rng = np.random.default_rng(0)
    data, options = reviewed_cohorts.confounder(rng, 2000, with_outcome=True).hidden(300, rng)
    for imputation in ("code + W", {"smoker": "code", "Y": "W"}):
        ssdtr.QLearning([Stage("Y ~ smoker + code + x * A", "A ~ smoker + x")], data, imputation, **options)
        with pytest.warns(ssdtr.DataWarning, match="'W' is in the Q formula and is also a surrogate"):
            ssdtr.QLearning([Stage("Y ~ smoker + W + x * A", "A ~ smoker + x")], data, imputation, **options)


def test_a_review_of_flagged_charts_alone_is_told_what_it_lacks():
    rng = np.random.default_rng(0)
    arm, noise, draw = rng.integers(2, size=4000), rng.normal(size=4000), rng.random(4000)
    data = pd.DataFrame({"A": arm, "truth": 0.5 * arm + noise, "flag": 1 * (rng.normal(0.5 * arm + noise) > 1)})
    stages, flagged = [Stage("Y ~ A", "A ~ 1")], (data["flag"] == 1) & (draw < 0.2)
    only_flagged = data.assign(Y=data["truth"].where(flagged))
    with pytest.warns(ssdtr.EstimationWarning, match=r"differ in .*'flag'.*give label_probability="):
        ssdtr.QLearning(stages, only_flagged, "flag").fit("supervised")
    with pytest.raises(ssdtr.DataError, match=r"no chance of review.*read a random sample of their charts"):
        ssdtr.QLearning(stages, only_flagged, "flag", label_probability="~ flag")
    both = data.assign(Y=data["truth"].where(flagged | (draw < 0.06)))
    fit = ssdtr.QLearning(stages, both, "flag", label_probability="~ flag").fit()
    assert abs(fit.params[1, "A"] - 0.5) < 3 * fit.bse[1, "A"]


def test_a_column_that_a_randomised_treatment_has_changed_is_named():
    data = misfits.mediator(np.random.default_rng(0)).data
    with pytest.warns(ssdtr.EstimationWarning, match=r"arms differ in 'weight' by.*take it out of the Q formula"):
        hidden = ssdtr.QLearning([Stage("Y ~ age + weight + C(A)", "A ~ 1", probability=1 / 3)], data, "W").fit()
    whole = ssdtr.QLearning([Stage("Y ~ age + C(A)", "A ~ 1", probability=1 / 3)], data, "W").fit()
    assert hidden.conf_int().iloc[2, 1] < 0.5 and abs(whole.params.iloc[2] - 0.5) < 3 * whole.bse.iloc[2]


def test_patients_whom_a_join_has_repeated_are_found_and_coarse_columns_are_not():
    stages, data = cohorts.stages(cohorts.TWO), cohorts.two_stages(200, 400)
    joined = pd.concat([data, data, data]).rename_axis("id").reset_index()
    with pytest.warns(ssdtr.DataWarning, match=r"67% of the labelled rows repeat another.*identifier as cluster="):
        ssdtr.QLearning(stages, joined, "W1 + W2")
    fits = [ssdtr.QLearning(stages, data, "W1 + W2"), ssdtr.QLearning(stages, joined, "W1 + W2", cluster="id")]
    assert np.allclose(*(model.fit("supervised", cov_type="HC0").bse for model in fits))
    ssdtr.QLearning([Stage("Y1 ~ X * A1", "A1 ~ X")], data.round(0), "W1")
