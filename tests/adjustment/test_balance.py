"""propensities() and treatment_balance(), against direct calculations."""

import itertools
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.special import expit

import ssdtr
from tests.adjustment.cohorts import STAGE, cohort, fitted

pytestmark = pytest.mark.filterwarnings("error::ssdtr.SsdtrWarning")
DATA = cohort().rename(lambda number: f"patient {number}")


def difference(x, arm, weight, counts=1.0, arms=(0, 1)):
    x, counts = x.astype(float), counts * x.notna()
    groups = [(arm == level) & (counts > 0) for level in arms]
    plain = [np.average(x[rows], weights=counts[rows]) for rows in groups]
    variances = [
        np.average((x[rows] - mean) ** 2, weights=counts[rows]) for rows, mean in zip(groups, plain, strict=True)
    ]
    weighted = [np.average(x[rows], weights=(counts * weight)[rows]) for rows in groups]
    return np.diff([plain, weighted])[:, 0] / np.sqrt(np.mean(variances))


def inverse(fit, arm):
    chances = fit.propensities()
    return 1 / pd.Series(chances.to_numpy()[np.arange(len(arm)), chances.columns.get_indexer(arm)], arm.index)


@pytest.mark.parametrize("stage", [STAGE, ssdtr.Stage("Y ~ u + x * A", "A ~ c1 + c2 + c3 + site")])
def test_numbers_squares_categories_and_blanks(stage):
    data = DATA.assign(c3=DATA.c3.mask(DATA.x > 1.5), site=DATA.site.mask(DATA.index == "patient 7", "Dr Rare"))
    data = data.assign(site=data.site if stage.confounders else DATA.site)
    fit = fitted(data, stage, adjuster="auto", missing="indicator")
    assert fit.propensities().index.equals(data.index) and np.allclose(fit.propensities()[[0, 1]].sum(axis=1), 1)
    table, weight = fit.treatment_balance().table, inverse(fit, data.A)
    rows = {
        "c1": data.c1,
        "c3": data.c3,
        "c3^2": (data.c3 - data.c3.mean()) ** 2,
        "is.na(c3)": data.c3.isna(),
        "site[b]": data.site == "b",
    }
    for name, x in rows.items():
        assert np.allclose(table.loc[name, ["before", "after"]], difference(x, data.A, weight))
    assert not any("Rare" in row or "score" in row for row in table.index)


def test_three_arms_show_the_largest_difference_and_known_probabilities_serve():
    arm = pd.Series(np.random.default_rng(0).choice(list("abc"), len(DATA), p=[0.2, 0.3, 0.5]), DATA.index)
    data = DATA.assign(A=arm, flag=1 * (DATA.c1 > 0), chance=arm.map({"a": 0.2, "b": 0.3, "c": 0.5}))
    for probability in ({"a": 0.2, "b": 0.3}, "chance"):
        fit = fitted(data, ssdtr.Stage("Y ~ flag + A", "A ~ 1", probability=probability), adjuster="auto")
        assert np.allclose(1 / inverse(fit, arm), data.chance)
        by_pair = [difference(data.flag, arm, 1 / data.chance, arms=pair) for pair in itertools.combinations("abc", 2)]
        table = fit.treatment_balance().table
        assert list(table.index) == ["flag"] and np.allclose(table, max(by_pair, key=lambda pair: abs(pair[0])))
    assert fit.propensities().notna().sum(axis=1).eq(1).all()


def test_the_reviewed_stand_for_the_rest_where_the_propensity_reads_their_chart():
    data = DATA.assign(chance=np.where(DATA.W > 1, 0.6, 0.2))
    read = np.random.default_rng(0).random(len(data)) < data.chance
    data = data.assign(Y=data.truth.where(read), u=data.u.where(read))
    fit = fitted(
        data, ssdtr.Stage("Y ~ u + x * A", "A ~ u"), adjuster="auto", reviewed=["u"], label_probability="chance"
    )
    table = fit.treatment_balance().table
    for name in ("u", "x"):
        assert np.allclose(table.loc[name], difference(data[name], data.A, inverse(fit, data.A), read / data.chance))


def balance_warning(data, stage):
    with warnings.catch_warnings(action="ignore"):
        fit = fitted(data, stage, adjuster="auto")
    with pytest.warns(ssdtr.EstimationWarning, match="weighting leaves the arms unlike in") as caught:
        assert fit.treatment_balance().warnings == [str(caught[0].message)]
    return str(caught[0].message)


def test_an_imbalance_warns_and_its_advice_mends_it():
    data = cohort(curved=True)
    assert "confounders=" in balance_warning(data, ssdtr.Stage("Y ~ x * A", "A ~ c1 + c2 + c3"))
    assert "model the propensity" in balance_warning(data, ssdtr.Stage("Y ~ u + x * A", "A ~ 1", probability=0.55))
    assert not fitted(data, replace(STAGE, confounders="c1 + c2 + c3"), adjuster="auto").treatment_balance().warnings


def test_treatment_by_cluster_is_no_imbalance():
    rng = np.random.default_rng(0)
    ward, mix = np.arange(len(DATA)) % 40, rng.normal(size=40)
    data = DATA.assign(ward=ward, A=rng.permutation(40)[ward] % 2, x=DATA.x + 3 * mix[ward])
    data = data.assign(Y=data.x + rng.normal(size=len(data)))
    balance = fitted(
        data, ssdtr.Stage("Y ~ x + A", "A ~ 1", probability=0.5), adjuster="auto", cluster="ward"
    ).treatment_balance()
    assert balance.table.after.abs().max() > 0.25 and not balance.warnings


def test_the_love_plot_and_the_summary_use_the_readers_names():
    data = DATA.assign(**{f"z{at}": expit(DATA.c3 * at) for at in range(1, 12)})
    stage = replace(STAGE, confounders=" + ".join(["c1", "c2", "site", *data.filter(like="z")]))
    balance = fitted(data, stage, labels={"c1": "Creatinine"}).treatment_balance()
    ax = balance.plot(ax=Figure().add_subplot())
    assert ax.get_yticklabels()[0].get_text() == "Creatinine" and "Creatinine²" in str(balance)
    before, after = (line.get_xdata() for line in ax.get_lines()[1:])
    assert len(before) == 25 and np.allclose([before[0], after[0]], balance.table.loc["c1"].abs())


def test_a_stage_without_covariates_has_an_empty_table():
    with warnings.catch_warnings(action="ignore"):
        balance = fitted(DATA, ssdtr.Stage("Y ~ A", "A ~ 1"), adjuster="auto").treatment_balance()
    assert balance.table.empty and "Balance" in str(balance) and balance.plot(ax=Figure().add_subplot())
