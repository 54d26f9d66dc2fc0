"""Markers are planted in all that must stay in the hospital, and every output is searched for them."""

import html
import json
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

import ssdtr
from ssdtr.cli import main
from ssdtr.display.small_counts import hide_in_text
from ssdtr.report import pictures
from ssdtr.report.analysis_results import AnalysisResults

pytestmark = pytest.mark.filterwarnings("ignore::ssdtr.SsdtrWarning")
OLDEST, YOUNGEST = 117.31, 3.07
ANALYSIS = """data = "cohort.csv"
id = "mrn"
imputation = "w + note"
cluster = "ward"

[[stages]]
q = "y ~ age + I(dx == 'b') * drug + site"
propensity = "drug ~ age"
confounders = "job + w0"

[[stages]]
q = "y2 ~ age * second"
propensity = "second ~ 1"

[tree]
features = ["dx", "age"]

[fit]
rule = "shrunk"
adjuster = "linear"

[compare]
cv = 2

[subgroups]
by = ["dx"]
"""


@pytest.fixture(scope="module")
def data():
    rng, size = np.random.default_rng(0), 600
    data = pd.DataFrame({"mrn": [f"MARKid{at}" for at in range(size)], "age": rng.uniform(40, 80, size).round(2)})
    for name, labels in {
        "dx": "abc",
        "site": "pq",
        "note": "uv",
        "drug": ["new", "old"],
        "second": "kl",
        "job": "mn",
    }.items():
        data[name] = rng.choice(list(labels), size)
    data["y"] = 2 * (data.dx == "b") * (data.drug == "new") - (data.drug == "new") + rng.normal(size=size)
    data["y2"] = (data.age - 60) / 10 * (data.second == "k") + rng.normal(size=size)
    data["w"], data["ward"] = data.y + data.y2 + rng.normal(size=size), [f"MARKward{at % 40}" for at in range(size)]
    data["MARKcolumn"], data["address"] = "1,234", [f"MARKstraße {at}" for at in range(size)]
    data.loc[0, ["dx", "note"]], data.loc[599, ["dx", "note"]] = ["MARKdx", "MARKnote"], ["MARKdx2", "MARKnote2"]
    data.loc[[1, 2], "age"], data.loc[3, "site"] = [OLDEST, YOUNGEST], "MARKsite"
    data["w0"], data.loc[[5, 598], "job"] = rng.normal(size=size), ["MARKjob", "MARKjob2"]
    data.loc[200:, ["y", "y2"]] = np.nan
    return data


@pytest.fixture
def figures(monkeypatch):
    """Collect the figures in place of drawing them."""
    collected = []
    monkeypatch.setattr(pictures, "picture", lambda figure, _: collected.append(figure) or b"")
    return collected


def words_of(figures):
    return " ".join(text.get_text() for figure in figures for text in figure.findobj(Text))


def test_no_marker_reaches_any_output(data, tmp_path, monkeypatch, capsys, figures):
    monkeypatch.chdir(tmp_path)
    data.to_csv("cohort.csv", index=False, encoding="cp1252")
    Path("a.toml").write_text(ANALYSIS)
    flags = "--report r.html --json r.json --tables tables --save fit.json --save-tree tree.json"
    with warnings.catch_warnings(action="always"):
        assert main(["fit", "a.toml", *flags.split()]) == 0
    assert "MARKstra" in capsys.readouterr().err
    outputs = {
        path: path.read_text("utf-8") for path in [*Path().glob("*.json"), Path("r.html"), *Path("tables").iterdir()]
    }
    assert len(outputs) > 15 and len(figures) > 5 and "cp1252" in outputs[Path("r.html")]
    for path, text in {**outputs, "the plots": words_of(figures)}.items():
        # A saved fit cannot do without a label that has its own coefficient.
        allowed = {"MARKsite"} if str(path) == "fit.json" else set()
        assert set(re.findall(r"MARK\w*|\b117\.3|\b3\.07\b", text)) == allowed, path
    for axes in (axes for figure in figures for axes in figure.axes):
        assert all(line.get_linestyle() != "None" or len(line.get_xdata()) < 20 for line in axes.lines)
        assert "age" not in axes.get_xlabel().split() or 30 < min(axes.get_xlim()) < max(axes.get_xlim()) < 90


def test_no_index_reaches_a_saved_fit_or_a_report(data, tmp_path, figures):
    data = data.set_index("mrn")
    stage = ssdtr.Stage("y ~ I(age > 110) + I(dx == 'b') * drug", "drug ~ 1")
    with pytest.warns(ssdtr.DataWarning) as caught:
        fit = ssdtr.QLearning([stage], data[:300], "w", unlabeled=data[300:]).fit()
    assert {"MARKid1", "MARKdx2"} <= set(re.findall(r"MARK\w*", " ".join(str(own.message) for own in caught)))
    fit.save(tmp_path / "fit.json")
    ssdtr.write_report(fit, tmp_path / "r.html")
    assert not any("MARK" in path.read_text("utf-8") for path in tmp_path.iterdir())


def test_min_count_hides_small_counts_everywhere(data, tmp_path, figures):
    data = data[4:599].assign(seen=lambda d: (d.index < 595) * 1, frail=lambda d: (d.index % 100 < 1) * 1)
    data.loc[[100], "frail"], data.loc[4:9, "frail"], data.loc[[20, 300], "age"] = 0, 1, np.nan
    data.loc[data.seen == 0, "w"], data.loc[300, "frail"] = np.nan, 0
    stage = ssdtr.Stage("y ~ age + frail * drug", "drug ~ 1", completed="seen ~ 1")
    fit = ssdtr.QLearning([stage], data, "w", missing="drop").fit()
    assert data.frail.sum() == 9 and "2 rows were dropped" in " ".join(fit.summary().notes)
    ssdtr.write_report(fit, tmp_path / "r.html", tree=fit.tree(1, min_share=0.02), min_count=11)
    page = html.unescape((tmp_path / "r.html").read_text("utf-8"))
    assert "<11 rows were dropped" in page and "About 600 patients" in page and "rounded to the nearest 20" in page
    assert not re.search(r">(\d|10)( <span>\(\d+\.\d%\)</span>)?</td>|>[12]%<", page)
    bars = [bar.get_height() for figure in figures for bar in figure.axes[0].patches if "Overlap" in words_of([figure])]
    assert max(bars) > 50 and not any(0 < height < 11 for height in bars)

    results = json.loads(AnalysisResults(fit, min_count=11).json("", {}, []))
    assert [row["share"] for row in results["rule"]] == [None, None] and "balance" not in results
    assert results["n_labeled"] % 20 == 0 and "2 rows" not in str(results)


def test_small_counts_in_a_note_are_told_from_other_numbers():
    note = "Stage 2: only 7 of 1,200 (age: 3) got a = 1 where g is 2, with p = 0.03, 5% outside [0, 1], in 5 folds."
    assert hide_in_text(note, 11) == note.replace("7 of", "<11 of").replace(": 3", ": <11")


def test_a_column_that_only_closes_an_arm_costs_no_report(data, tmp_path, figures):
    data = data[4:599].assign(renal=lambda d: (d.drug == "old") * (d.index % 2))
    stage = ssdtr.Stage("y ~ age * drug", "drug ~ 1", available={"new": "renal == 0"})
    ssdtr.write_report(ssdtr.QLearning([stage], data, "w").fit(), tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "treatment effect along age" in page and "left out" not in page


def test_a_plot_that_fails_is_left_out_and_its_error_is_not_shared(data, tmp_path, monkeypatch, figures):
    def fail(*_, **__):
        raise RuntimeError("MARKrow")

    fit = ssdtr.QLearning([ssdtr.Stage("y ~ age * drug", "drug ~ 1")], data, "w").fit()
    monkeypatch.setattr(type(fit), "plot_coefficients", fail)
    with pytest.warns(ssdtr.EstimationWarning, match="Treatment effects.* is left out.*MARKrow"):
        ssdtr.write_report(fit, tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "is left out" in page and "MARK" not in page and page.count("<img") == len(figures) > 2
