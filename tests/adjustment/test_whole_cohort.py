"""A propensity that reads no reviewed column is learned from all the patients."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import ssdtr
from tests.adjustment.cohorts import assert_finds_the_effect, cohort, fitted, prescribers

pytestmark = pytest.mark.filterwarnings("error::ssdtr.SsdtrWarning")
DATA = prescribers()
FLAGS = " + ".join(f"flag{at}" for at in range(8))


def dwols(data, propensity, q="Y ~ x * A", **options):
    return fitted(data, ssdtr.Stage(q, propensity), ssdtr.DWOLS, "auto", **options)


@pytest.mark.parametrize("method", ["augmented", "supervised"])
def test_levels_and_flags_that_no_reviewed_patient_has(method):
    reviewed = DATA[DATA.Y.notna()]
    assert reviewed.doctor.nunique() < 60 and not reviewed.filter(like="flag").any().all()
    fit = dwols(DATA, propensity := f"A ~ doctor + {FLAGS}", method=method)
    assert np.allclose(fit.propensities()[1], smf.logit(propensity, DATA).fit(disp=0).predict(), atol=1e-6)
    if method == "augmented":
        assert_finds_the_effect(fit)
    else:
        weighted = smf.wls("Y ~ x * A", reviewed, weights=(DATA.A - fit.propensities()[1]).abs()[reviewed.index]).fit()
        assert np.allclose(fit.params[1], weighted.params)


def test_a_resample_that_lacks_a_level_is_still_weighted():
    data = cohort(600, 600)
    data["rare"] = np.isin(data.index, data.groupby("A").head(1).index) * 1
    fit = dwols(data, "A ~ c1 + c2 + site + rare")
    draws = fit.bootstrap(60).draws[1, "A"]
    assert np.abs(draws - fit.params[1, "A"]).max() < 4 * fit.bse[1, "A"]


def test_the_review_plays_no_part_even_in_columns_that_the_q_formula_shares():
    data = DATA.assign(c1=DATA.c1.mask((DATA.index % 100 == 0) | (DATA.index % 80 == 1)))
    data["c2"] = data.c2.mask(data.index.isin([3, 4]))
    data["site"] = data.site.mask(data.index % 60 == 7, "rare")
    by_hand = data.assign(blank=data.c1.isna(), c1=data.c1.fillna(0), c2=data.c2.fillna(data.c2.quantile(0.5, "lower")))
    expected = smf.logit("A ~ doctor + c1 + blank + c2 + site", by_hand).fit(disp=0).predict()
    for read in (data.index % 20 == 5, data.index % 11 == 7):
        reviewed = data.assign(Y=data.truth.where(read))
        fit = dwols(reviewed, "A ~ doctor + c1 + c2 + site", "Y ~ c1 + site + x * A", missing="indicator")
        assert np.allclose(fit.propensities()[1], expected, atol=1e-6)


def test_streamed_patients_bring_their_levels(tmp_path):
    others = DATA[DATA.Y.isna()].sort_values("doctor")
    for at in range(2):
        others.iloc[at * 1425 : (at + 1) * 1425].to_parquet(tmp_path / f"{at}.parquet")
    streamed, whole = dwols(DATA.dropna(), "A ~ doctor", unlabeled=tmp_path), dwols(DATA, "A ~ doctor")
    assert np.allclose([streamed.params, streamed.bse], [whole.params, whole.bse])


def test_terms_that_no_cohort_could_tell_apart_are_refused():
    with pytest.raises(ssdtr.DataError, match="collinear or constant among the patients"):
        dwols(DATA.assign(twin=2 * DATA.c1), "A ~ c1 + twin")


@pytest.mark.parametrize(
    ("terms", "n_read", "message"),
    [
        ("doctor", 150, "which no labelled patient has"),
        (FLAGS, 150, "collinear or constant among the labelled"),
        ("C(flag)", 150, "for every labelled patient"),
        ("doctor + site + c1 * c2 * c3", 45, "too few for the"),
    ],
)
def test_a_q_formula_with_too_many_terms_is_sent_to_confounders(terms, n_read, message):
    data = prescribers(n_read=n_read)
    data["flag"] = data.flag0 * data.Y.isna()
    with pytest.raises(ssdtr.DataError, match=f"{message}.*confounders="):
        fitted(data, ssdtr.Stage(f"Y ~ {terms} + x * A", "A ~ doctor"))
    assert_finds_the_effect(fitted(data, ssdtr.Stage("Y ~ x * A", "A ~ 1", confounders=f"doctor + {terms}")), 0.15)


def test_so_is_a_propensity_that_reads_a_reviewed_column():
    data = DATA.assign(c1=DATA.c1.where(DATA.Y.notna()))
    with pytest.raises(ssdtr.DataError, match=r"which no labelled patient has.*confounders="):
        dwols(data, "A ~ c1 + doctor", reviewed=["c1"])
    assert_finds_the_effect(fitted(data, ssdtr.Stage("Y ~ x * A", "A ~ c1", confounders="doctor"), reviewed=["c1"]))
