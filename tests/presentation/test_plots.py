"""The plots draw the fit's own numbers."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot

import ssdtr

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, site, arm = rng.normal(size=500), rng.choice(["$a^$", "b"], 500), rng.choice(["new", "old"], 500)
    y = x + (arm == "old") * (x + (site == "b")) + rng.normal(size=500)
    hidden = np.where(np.arange(500) < 120, y, np.nan)
    return pd.DataFrame({"x": x, "site": site, "arm": arm, "y": hidden, "w": y + rng.normal(size=500)})


@pytest.fixture(scope="module")
def fit(data):
    return ssdtr.QLearning([ssdtr.Stage("y ~ (x + site) * arm", "arm ~ x")], data, "w").fit()


def ticks(ax):
    return [tick.get_text() for tick in ax.get_yticklabels()]


def ends(container):
    """Return the bars of an errorbar plot as (bars, 2 ends, x and y)."""
    return np.array(container.lines[2][0].get_segments())


def test_coefficients_are_the_intervals_of_both_fits(fit):
    ax = fit.plot_coefficients(alpha=0.025)
    supervised, own = ax.containers
    effects = [(1, term) for term in fit.stage(1).treatment_terms]
    np.testing.assert_allclose(ends(own)[:, :, 0], fit.conf_int(0.025).loc[effects])
    expected = fit.efficiency().table["supervised_coef"][effects]
    np.testing.assert_allclose(supervised.lines[0].get_xdata().astype(float), expected)
    assert ticks(ax) == ["old vs new", "effect when those below are 0", "× site is b", "× x"]
    assert ax.get_xlabel() == "Effect on the mean y (97.5% interval)"
    assert ticks(fit.plot_coefficients(main_effects=True))[4:] == ["main effects", "site is b", "x"]


def test_effects_can_be_seen_whatever_the_units_and_the_zeros(data):
    far = data.assign(y=data.y + 1e4, year=2000 + data.x * 10, count=data.w * 300, arm=(data.arm == "old") * 1)
    fit = ssdtr.QLearning([ssdtr.Stage("y ~ (year + count) * arm", "arm ~ 1")], far.dropna()).fit()
    ax = fit.plot_coefficients()
    assert ticks(ax) == ["arm = 1 vs 0", "effect when those below are 0", "× year, per 10", "× count, per 1000"]
    drawn = ends(ax.containers[0])[1:, :, 0]
    np.testing.assert_allclose(drawn, fit.stage(1).conf_int().loc[["year:arm", "count:arm"]].mul([10, 1000], axis=0))
    assert (np.diff(drawn) > 0.15 * np.diff(ax.get_xlim())).all()


def test_plots_name_a_risk_and_the_arms(data):
    deaths = data.dropna().assign(death=lambda d: (d.y > 0) * 1, quit=lambda d: (d.arm == "old") * 1)
    fit = ssdtr.QLearning([ssdtr.Stage("death ~ x * quit", "quit ~ x")], deaths, higher_is_better=False).fit()
    regimes, effect = fit.compare().plot(), fit.plot_effect("x")
    assert regimes.get_xlabel().startswith("Risk of death") and "quit = 1 for all" in ticks(regimes)
    assert "risk of death" in effect.get_ylabel() and effect.get_legend_handles_labels()[1] == ["quit = 1 vs 0"]
    assert [text.get_text() for text in effect.texts] == ["↑ favours quit = 0", "↓ favours quit = 1"]
    assert fit.plot_overlap().get_legend_handles_labels()[1][0] == f"Given quit = 0 (n = {(deaths.quit == 0).sum()})"


def test_effect_band_is_the_contrast_of_the_coefficients(fit):
    ax = fit.plot_effect("x", at={"site": "b"})
    grid, drawn = ax.lines[0].get_data()
    names = fit.stage(1).params.index
    weights = np.array([("arm" in name) * (grid if name.startswith("x") else np.ones(len(grid))) for name in names]).T
    np.testing.assert_allclose(drawn, weights @ fit.params.to_numpy())
    margin = 1.959964 * np.sqrt(np.diag(weights @ fit.cov_params().to_numpy() @ weights.T))
    band = pd.DataFrame(ax.collections[0].get_paths()[0].vertices).groupby(0)[1]
    np.testing.assert_allclose(band.max(), drawn + margin, atol=1e-6)
    np.testing.assert_allclose(band.min(), drawn - margin, atol=1e-6)


def test_effect_by_level_is_the_difference_in_q_and_labels_are_not_mathematics(fit):
    ax = fit.plot_effect("site", at={"x": 1.0})
    q = fit.predict(pd.DataFrame({"x": 1.0, "site": ["$a^$", "b"]}))
    np.testing.assert_allclose(ends(ax.containers[0])[:, :, 1].mean(axis=1), q["old"] - q["new"])
    ax.figure.canvas.draw()
    assert ax.get_legend().get_window_extent().y1 < ax.xaxis.label.get_window_extent().y0


def test_overlap_counts_the_labeled_patients_by_propensity(data):
    labeled = data.dropna().assign(old=lambda d: (d["arm"] == "old").astype(int))
    ax = ssdtr.QLearning([ssdtr.Stage("y ~ x * arm", "arm ~ x")], labeled).fit().plot_overlap()
    chance = smf.logit("old ~ x", labeled).fit(disp=0).predict()
    for old, bars in enumerate(ax.containers):
        expected = np.histogram(chance[labeled["old"] == old], np.linspace(0, 1, 21))[0]
        assert [bar.get_height() for bar in bars] == expected.tolist()
    assert len(ax.containers) == 2


def test_calibration_shows_the_held_out_predictions(fit, data):
    ax = fit.plot_calibration()
    predicted, y = ax.lines[0].get_data()
    np.testing.assert_allclose(y, data["y"].dropna())
    skill = 1 - np.mean((y - predicted) ** 2) / y.var()
    assert skill == pytest.approx(fit.diagnostics().imputation.loc["y", "with_surrogates"], abs=0.01)
    means = ax.containers[0].lines[0].get_ydata().astype(float)
    np.testing.assert_allclose(means, y[np.argsort(predicted)].reshape(6, 20).mean(axis=1))


def test_regimes_are_the_rows_of_the_comparison_on_the_given_axes(fit):
    comparison, ax = fit.compare(), pyplot.subplots()[1]
    assert comparison.plot(ax) is ax
    np.testing.assert_allclose([ends(bar)[0, :, 0] for bar in ax.containers], comparison.table[["lower", "upper"]])
    assert ticks(ax) == ["The learned rule", "new for all", "old for all", "The care given"]


def test_legends_fit_under_panels_side_by_side(fit):
    figure, panels = pyplot.subplots(1, 2, figsize=(7, 3.3), layout="constrained")
    left, right = (fit.plot_overlap(ax=panel).get_legend() for panel in panels)
    figure.canvas.draw()
    assert not left.get_window_extent().overlaps(right.get_window_extent())
    assert all(panel.get_position().width > 0.35 for panel in panels)
