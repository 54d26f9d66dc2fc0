"""The report answers first, with the numbers of the library."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import ssdtr
from ssdtr.report.analysis_results import AnalysisResults
from ssdtr.report.sections import evidence


@pytest.fixture(scope="module")
def data():
    rng, size = np.random.default_rng(0), 1200
    data = pd.DataFrame({"age": rng.normal(size=size), "frail": rng.integers(2, size=size)})
    data["drug"] = rng.choice(["<new>", "old"], size)
    risk = np.where((data.drug == "old") == data.frail, 0.2, 0.6)
    data["death"] = (rng.random(size) < risk) * 1.0
    data["code"] = data.death + 0.3 * rng.normal(size=size)
    return data.assign(death=data.death[:400], age=data.age.mask(data.index == 500))


@pytest.fixture(scope="module")
def fit(data):
    stage = ssdtr.Stage("death ~ age + frail * drug", "drug ~ age")
    return ssdtr.QLearning([stage], data.dropna(subset="age"), "code", higher_is_better=False).fit(imputer="spline")


def read(path):
    """Return the page, and the text of its first screen."""
    page = path.read_text(encoding="utf-8")
    first = page[page.index("<h1>") : page.index("<nav>")]
    return page, html.unescape(re.sub("<[^>]*>", "", first))


def interval(row, decimals):
    return "{:.{n}f} ({:.{n}f} to {:.{n}f})".format(*row[["estimate", "lower", "upper"]], n=decimals)


def test_the_first_screen_has_the_rule_and_its_value(fit, tmp_path):
    pyplot.close("all")
    ssdtr.write_report(fit, tmp_path / "r.html", title="Frailty & drugs")
    (page, first), comparison = read(tmp_path / "r.html"), fit.compare()
    assert "frail is 0<new>" in first and "frail is 1old" in first
    assert "risk of death is" in first and "better than the care given and the best fixed" in first
    for row in (comparison.table.loc["learned"], comparison.difference("learned", "observed"), comparison.tailoring):
        assert interval(row, 3) in first
    assert interval(comparison.ratio("learned", "observed"), 2) in first
    headings = ["The rule", "Its value", "Warnings", "Patients", "Effects", "Regimes"]
    headings += ["Confounding", "Surrogates", "Methods"]
    assert re.findall("<h2>(.*?)</h2>", page) == [*headings, "All estimates"]
    assert "Frailty &amp; drugs" in page and "<new>" not in page and not pyplot.get_fignums()


def test_given_results_are_shown_and_warnings_come_first(data, tmp_path):
    with pytest.warns(ssdtr.DataWarning, match="also a surrogate"):
        model = ssdtr.QLearning([ssdtr.Stage("death ~ age * drug", "drug ~ age")], data, "code + age", missing="drop")
    fit = model.fit(imputer="spline")
    with pytest.warns(ssdtr.EstimationWarning, match="flatters"):
        comparison = fit.compare({"by frailty": "ifelse(frail, 'old', '<new>')"}, cv=None)
    with pytest.warns(ssdtr.EstimationWarning, match="flatters"):
        given = {"comparison": comparison, "tree": fit.tree(1, ["frail"]), "bootstrap": fit.bootstrap(20)}
        ssdtr.write_report(fit, tmp_path / "r.html", **given)
    page, first = read(tmp_path / "r.html")
    assert all(words in first for words in ("also a surrogate", "flatters", "not cross-validated"))
    assert "not clearly different from" in first
    assert all(
        words in page for words in ("by frailty", "dropped", "A simpler rule", "Bootstrap interval", "decision trees")
    )


def test_a_comparison_that_cannot_be_made_costs_no_report(fit, tmp_path, monkeypatch):
    def singular(*_, **__):
        raise ssdtr.EstimationError("Stage 1: singular.")

    monkeypatch.setattr(type(fit), "compare", singular)
    with pytest.warns(ssdtr.EstimationWarning, match="left out"):
        ssdtr.write_report(fit, tmp_path / "r.html")
    assert f"{fit.value().estimate:.3f}" in read(tmp_path / "r.html")[1]


def test_refusals_write_nothing(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    with pytest.raises(ssdtr.NeedsDataError):
        ssdtr.write_report(ssdtr.load(tmp_path / "fit.json"), tmp_path / "r.html")
    with pytest.raises(ssdtr.InputError, match="tree must be a Tree, not bool"):
        ssdtr.write_report(fit, tmp_path / "r.html", tree=True)
    assert not (tmp_path / "r.html").exists()


def test_subgroups_and_sensitivity_have_the_numbers_of_the_library(fit, tmp_path):
    ssdtr.write_report(fit, tmp_path / "r.html", subgroups=["frail", "age > 0"])
    page, comparison = re.sub("</?span>", "", html.unescape(read(tmp_path / "r.html")[0])), fit.compare()
    by_age, sensitivity = (
        comparison.subgroups("learned", "observed", "age > 0"),
        comparison.sensitivity("learned", "observed"),
    )
    assert re.search(f"age > 0: yes</th>.*{re.escape(interval(by_age.table.loc[True], 3))}", page)
    assert all(words in page for words in (f"p = {by_age.pvalue:.3f}", f"{sensitivity.e_value:.2f}", "VanderWeele TJ"))
    asked = {"second": "old", "benchmark": ["age"], "cf_y": 0.02, "cf_d": 0.03}
    results = AnalysisResults(fit, options={"sensitivity": asked, "subgroups": {"by": "frail"}}, min_count=5)
    bounds = comparison.sensitivity("learned", "old").bounds(0.02, 0.03)
    assert results.tables["sensitivity"]["lower"].item() == pytest.approx(bounds["lower"])
    assert f"between {bounds['lower']:.3f} and" in evidence(results)["Confounding"]
    assert (
        results.tables["benchmarks"]["column"].tolist() == ["age"] and results.tables["subgroups"].patients.isna().all()
    )
