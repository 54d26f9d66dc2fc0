import inspect
import json
import os
import re
import sys
from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ssdtr
from ssdtr.cli import keys
from ssdtr.cli.wording import reword


def test_every_output_has_the_numbers_of_the_library(study):
    study.write(
        "alpha = 0.1\nhigher_is_better = false",
        '[fit]\nimputer = "spline"\nfolds = 4\nseed = 3\n[value]\ntrim = 0.02\nregime = { 1 = "old" }\n'
        '[compare]\nreference = "mine"\nregimes = { mine = ["learned", 1] }\n[bootstrap]\nreplications = 20',
    )
    done = study.run("fit a.toml --json r.json --tables tables --save fit.json --diagnostics")
    fit = study.model(higher_is_better=False).fit(imputer="spline", folds=4, seed=3)
    value = fit.value({1: "old"}, trim=0.02)
    assert done.status == 0, done.err
    for summary in (fit.summary(0.1), value.summary(0.1), fit.diagnostics().summary()):
        assert reword(summary.as_text(), Namespace(analysis="")) in done.out
    results = json.loads(Path("r.json").read_text())
    assert results["value"]["lower"] == pytest.approx(value.conf_int(0.1)[0])
    np.testing.assert_allclose([row["coef"] for row in results["coefficients"]], fit.params)
    np.testing.assert_allclose(pd.read_csv("tables/coefficients.csv")[["lower", "upper"]], fit.conf_int(0.1))
    compared = fit.compare({"mine": [None, 1]}, reference="mine", trim=0.02, alpha=0.1).table
    np.testing.assert_allclose(pd.read_csv("tables/comparison.csv", index_col=0), compared)
    np.testing.assert_allclose(pd.read_csv("tables/bootstrap.csv").iloc[:, 2:], fit.bootstrap(20).conf_int(0.1))
    np.testing.assert_allclose(ssdtr.load("fit.json").bse, fit.bse)


def test_the_analysis_file_has_every_option_of_the_library():
    def arguments(function):
        return set(inspect.signature(function).parameters) - {"self"}

    assert set(keys.STAGE) == arguments(ssdtr.Stage)
    assert arguments(ssdtr.QLearning) <= set(keys.TOP)
    assert set(keys.SECTIONS["fit"]) == arguments(ssdtr.QLearning.fit)
    for name in ("value", "bootstrap", "tree"):
        assert set(keys.SECTIONS[name]) == arguments(getattr(ssdtr.QLearningResults, name))


@pytest.mark.parametrize("rest", ["rest.csv", "rest.parquet", "parts"])
def test_unlabeled_patients_in_a_second_file(study, rest, monkeypatch):
    study.data[:100].to_csv("first.csv", sep=";", index=False)
    unlabeled = study.data[100:].drop(columns=["y1", "y2"])
    os.mkdir("parts")
    unlabeled.to_csv("rest.csv", index=False)
    unlabeled.to_parquet("rest.parquet")
    unlabeled.to_parquet("parts/0.parquet")
    study.write(f'unlabeled = "{rest}"')
    monkeypatch.chdir("parts")
    done = study.run("fit ../a.toml --data ../first.csv")
    assert reword(study.model().fit().summary().as_text(), Namespace(analysis="")) in done.out, done.err


def test_the_report_stands_alone_and_labels_stay_text(study):
    assert study.run("fit a.toml --report r.html").status == 0
    page = Path("r.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;x" in page and "<b>" not in page and "<script" not in page
    assert {link.split(",")[0] for link in re.findall(r'src="([^"]*)', page)} == {"data:image/png;base64"}
    assert page.count("<img") >= 8


def test_the_rule_is_printed_first_and_written_with_the_papers_tables(study):
    done, fit = study.run("fit a.toml --json r.json --tables tables"), study.model().fit()
    assert done.out.index(str(fit.describe())) < done.out.index("Q-learning results")
    results = json.loads(Path("r.json").read_text(encoding="utf-8"))
    assert (results["version"], results["description"]) == (3, str(fit.describe()))
    assert results["methods"] == fit.methods_text(fit.compare())
    assert [row["patients"] for row in results["rule"]] == fit.describe().table["patients"].tolist()
    np.testing.assert_allclose(pd.read_csv("tables/shares.csv")["recommended"], fit.describe().shares["recommended"])
    assert pd.read_csv("tables/table_one.csv")["All"].str.lstrip("'").tolist() == fit.table_one().table["All"].tolist()
    assert results["gains"][2]["difference"] == pytest.approx(fit.compare().tailoring["estimate"])


def test_a_tree_is_learned_saved_and_applied(study):
    study.data = study.data.assign(ward=np.where(study.data["x"] > 0, "1.10", "north"))
    study.data.to_csv("cohort.csv", index=False)
    study.write(end='[tree]\ndepth = 1\nfeatures = { 1 = ["C(ward)"] }')
    done = study.run("fit a.toml --save-tree tree.json --json r.json")
    assert done.status == 0, done.err
    tree = ssdtr.load("tree.json")
    assert str(tree) in done.out and "The linear rule" in done.out
    assert tree.table["patients"][:2].tolist() == ["ward is 1.10", "ward is north"]
    assert json.loads(Path("r.json").read_text(encoding="utf-8"))["tree_comparison"][1]["regime"] == "tree"
    Path("new.csv").write_text("id,ward,y1\n1,1.10,3\n2,1.10,\n")
    done = study.run("recommend tree.json new.csv --id id")
    first = "1,old,ward is 1.10"
    assert done.out.splitlines()[:2] == ["id,stage,recommended,reason", f"1,{first}"]
    assert done.out.splitlines()[2].startswith("1,2,1,y1 > ") and done.out.splitlines()[3:] == [f"2,{first}", "2,2,,"]
    assert done.err.count("left blank") == 1


def test_without_matplotlib_the_report_says_that_it_has_no_plots(study, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    done = study.run("fit a.toml --report r.html")
    assert done.status == 0 and "ssdtr: warning: The report has no plots" in done.err
    assert "has no plots" in Path("r.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("top", "end", "words"),
    [
        ('clusters = "site"', "", "'clusters'.*Did you mean 'cluster'"),
        ("", 'elegible = "x > 0"', "stage 2.*Did you mean 'eligible'"),
        ("", 'cluster = "site"', "'cluster'.*belongs at the top"),
        ('method = "refit"', "", r"belongs under \[fit\]"),
        ("", '[fit]\nfolds = "5"', "'folds' must be a whole number"),
        ("", "[value]\ncv = true", "'cv' must be a whole number"),
        ("", '[fit]\nmethod = "refti"', "Did you mean 'refit'"),
        ("", '[file]\nencoding = "klingon"', "klingon"),
        ("alpha = 5", "", "between 0 and 1"),
        ("cluster = site", "", "line 1"),
        ('unlabeled = "cohrt.csv"', "", "Did you mean 'cohort.csv'"),
        ('unlabeled = "cohort.csv"', "", "'0000' is in cohort.csv, line 2"),
        ("", "eligible = \"open('made', 'w')\"", "open"),
    ],
)
def test_mistakes_get_one_line_and_write_nothing(study, top, end, words):
    study.write(top, end)
    done = study.run("fit a.toml --json r.json --tables tables")
    assert (done.status, done.out, done.err.count("\n")) == (2, "", 1)
    assert re.search(words, done.err) and sorted(os.listdir()) == ["a.toml", "cohort.csv"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--json a.toml", "overwrite the input"),
        ("--save sub/../cohort.csv", "overwrite the input"),
        ("--report soft", "overwrite the input"),
        ("--report hard", "overwrite the input"),
        ("--data other.csv --json cohort.csv", "overwrite the input"),
        ("--tables sub", "overwrite the input"),
        ("--json x --save ./x", "overwrite the output of --json"),
        ("--json new/value.csv --tables new", "overwrite the output of --json"),
        ("--json new --tables new", "is a folder"),
        ("--json sub", "is a folder"),
        ("--json nowhere/r.json", "no folder"),
    ],
)
def test_outputs_are_checked_before_the_data_are_read(study, options, words):
    Path("cohort.csv").write_text("unreadable")
    os.mkdir("sub")
    os.symlink("cohort.csv", "soft")
    os.link("cohort.csv", "hard")
    os.link("cohort.csv", "sub/value.csv")
    done = study.run(f"fit a.toml {options}")
    assert done.status == 2 and words in done.err and Path("cohort.csv").read_text() == "unreadable"
