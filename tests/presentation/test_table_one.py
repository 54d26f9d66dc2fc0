"""Table 1's levels, medians, weights and hidden cells, against direct calculations."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.optimize import linprog

import ssdtr
from benchmarks import reviewed_cohorts
from ssdtr.presentation import tallies

pytestmark = pytest.mark.filterwarnings("ignore::ssdtr.SsdtrWarning")
STAGE = ssdtr.Stage("y ~ age * a", "a ~ age")


@pytest.fixture(scope="module")
def data():
    rng, size = np.random.default_rng(0), 800
    data = pd.DataFrame({"age": rng.normal(50, 10, size), "crp": rng.lognormal(2, 1.5, size)})
    data["a"], data["y"] = (data.age + rng.normal(0, 12, size) > 52) * 1, rng.normal(size=size)
    data["w"], data["male"] = data.y + rng.normal(size=size), rng.integers(2, size=size)
    data["chance"] = np.where(data.w > 0.5, 0.6, 0.15)
    data["y"] = data.y.where(rng.random(size) < data.chance)
    unread = data.index[data.y.isna()]
    data["flag"], data["ward"] = data.index.isin(unread[:4]) * 1, rng.choice(["b", "other"], size)
    data.loc[unread[:3], "ward"], data.loc[unread[3], "ward"] = "a", "Mr Smith's"
    return data


@pytest.fixture(scope="module")
def fit(data):
    return ssdtr.QLearning([STAGE], data, "w", label_probability="chance").fit(imputer="spline")


def test_the_levels_are_those_of_all_patients_and_a_flag_has_one_row(fit, data):
    found = fit.table_one(columns=["ward", "flag", "male"])
    rows = [("ward", level) for level in ("a", "b", "other", "rare labels")] + [("flag", "1"), ("male", "1")]
    assert found.table.index[1:].tolist() == rows and "\nflag  " in str(found)
    assert found.table.loc[("flag", "1"), ["All", "Reviewed"]].tolist() == ["4 (0.5%)", "0 (0.0%)"]
    assert found.means["All"]["male", "1"] == pytest.approx(data.male.mean())


def test_medians_are_numpys_also_when_streamed_in_bounded_memory(fit, data, tmp_path, monkeypatch):
    found = fit.table_one(columns=["age", "crp"], medians=["crp"])
    assert found.table.index[1:].tolist() == [("age", "mean (SD)"), ("crp", "median (quartiles)")]
    for group, rows in {"All": data, "a = 1": data[data.a == 1], "Reviewed": data.dropna()}.items():
        quartiles = np.quantile(rows.crp, [0.5, 0.25, 0.75], method="averaged_inverted_cdf")
        assert found.table[group].iloc[2] == "{:.1f} ({:.1f} to {:.1f})".format(*quartiles)
    data[data.y.isna()].to_parquet(tmp_path / "rest.parquet")
    streamed = ssdtr.QLearning([STAGE], data.dropna(), "w", unlabeled=tmp_path / "rest.parquet").fit(imputer="spline")
    monkeypatch.setattr(tallies, "_MOST_VALUES", 100)
    assert streamed.table_one(columns="crp", medians=True).table["All"].iloc[1] == found.table["All"].iloc[2]
    with pytest.raises(ssdtr.InputError, match="medians='ward'"):
        fit.table_one(columns=["age", "ward"], medians="ward")


def test_weights_are_the_inverse_propensities_and_chances_of_review(fit, data):
    found, plain = fit.table_one(columns=["age", "w", "y", "male"], weighted=True), fit.table_one(columns=["age", "y"])
    treated, read = data[data.a == 1], data.dropna()
    weights = 1 / smf.logit("a ~ age", data).fit(disp=0).predict(treated)
    for name, level in (("age", "mean (SD)"), ("male", "1")):
        assert found.means["a = 1"][name, level] == pytest.approx(np.average(treated[name], weights=weights))
    assert found.sds["a = 1"].iloc[1] == pytest.approx(np.cov(treated.age, aweights=weights) ** 0.5)
    assert found.means["Reviewed"].iloc[2] == pytest.approx(np.average(read.w, weights=1 / read.chance))
    assert plain.means["All"].iloc[2] == pytest.approx(np.average(read.y, weights=1 / read.chance))
    assert found.table["Std. diff., arms"].iloc[1] < 0.15 < 0.8 < plain.table["Std. diff., arms"].iloc[1]
    assert "one over their probability of that arm" in " ".join(str(found).split())
    with pytest.raises(ssdtr.InputError, match="weighted must be True or False"):
        fit.table_one(weighted="no")


def test_no_hidden_count_can_be_worked_out(data):
    """A linear programme finds the range of each hidden cell, given all the cells and margins that are shown."""
    rng, n_hidden = np.random.default_rng(1), 0
    drawn = {f"c{at}": rng.choice(list("pqrst"), len(data), p=rng.dirichlet([0.7] * 5)) for at in range(12)}
    data = data.assign(**drawn)
    table = ssdtr.QLearning([STAGE], data).fit("supervised").table_one(columns=list(drawn), min_count=11).table
    for name in drawn:
        shown = table.loc[name, ["a = 0", "a = 1", "All"]].map(lambda cell: float(cell.split()[0].replace("*", "nan")))
        cells, rows = shown.to_numpy(), len(shown)
        assert not ((cells > 0) & (cells < 11)).any()
        sums = np.vstack([np.kron(np.eye(rows), [1, 1, -1]), np.kron(np.ones(rows), np.eye(3))])
        totals = [*[0] * rows, (data.a == 0).sum(), data.a.sum(), len(data)]
        bounds = [(0, None) if np.isnan(cell) else (cell, cell) for cell in cells.ravel()]
        for unit in np.eye(cells.size)[np.isnan(cells.ravel())]:
            least, most = (sign * linprog(sign * unit, A_eq=sums, b_eq=totals, bounds=bounds).fun for sign in (1, -1))
            n_hidden += 1
            assert most - least >= 1
    assert 20 < n_hidden < table.size / 3


def test_a_few_blanks_are_not_given_away_by_counts_or_percentages(data):
    data = data.assign(bmi=data.age.mask(data.index < 3), sex=data.male.map({0: "f", 1: "m"}).mask(data.index < 3))
    found = ssdtr.QLearning([STAGE], data).fit("supervised").table_one(columns=["bmi", "sex"], min_count=11)
    assert found.table["All"].iloc[2:].tolist().count("*") == 3 and "%" not in str(found.table["All"].tolist())
    assert found.counts["All"].iloc[1:].isna().all() and found.means["All"].iloc[1] == pytest.approx(data.bmi.mean())
    assert "fewer than 11" in str(found)


@pytest.mark.parametrize(
    "study", [reviewed_cohorts.confounder, reviewed_cohorts.treatment, reviewed_cohorts.membership]
)
def test_what_only_the_review_reveals_comes_from_the_reviewed_with_their_weights(study, tmp_path, monkeypatch):
    monkeypatch.setattr("ssdtr.report.pictures.picture", lambda *_: b"")
    rng = np.random.default_rng(0)
    study = study(rng, 1500)
    data, options = study.hidden(250, rng, stratified=True)
    fit = ssdtr.QLearning(study.stages, data, study.imputation, **options).fit(imputer="spline")
    name, read = "smoker" if "smoker" in data else "x", data.dropna(subset=study.blank[0])
    treated = read[(read.A == 1) & (read.get("confirmed", 1) == 1)]
    found = fit.table_one(columns=name)
    assert found.means["A = 1"].iloc[1] == pytest.approx(np.average(treated[name], weights=1 / treated.chance))
    assert found.counts.iloc[0][["Reviewed", "Not reviewed"]].tolist() == [len(read), len(data) - len(read)]
    expected = np.average(treated[name], weights=1 / treated.chance / fit.propensities().loc[treated.index, 1])
    assert fit.table_one(columns=name, weighted=True).means["A = 1"].iloc[1] == pytest.approx(expected)
    ssdtr.write_report(fit, tmp_path / "r.html", min_count=11)
    page = (tmp_path / "r.html").read_text("utf-8")
    assert f"The review revealed {study.blank[0]}" in page and "could not be made" not in page
    assert ("By the review, an estimated 1,0" in page) == ("confirmed" in data)
