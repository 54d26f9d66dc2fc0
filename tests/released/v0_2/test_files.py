"""Each kind of file that ssdtr 0.2.0 wrote or read opens whole. The files hold simulated data, and are frozen."""

import json
import shutil
from contextlib import chdir

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import ssdtr
from ssdtr.cli import main
from tests.released.v0_2 import record
from tests.released.v0_2.program import FILES


@pytest.fixture
def folder(tmp_path):
    shutil.copytree(FILES, tmp_path, dirs_exist_ok=True)
    with chdir(tmp_path):
        yield tmp_path


def coefficients(results):
    return pd.DataFrame(results["coefficients"]).set_index(["stage", "term"])


@pytest.mark.parametrize("prefix", ["", "survival_"])
def test_a_saved_fit_keeps_its_numbers_and_can_be_saved_again(folder, prefix):
    results = json.loads((FILES / f"{prefix}results.json").read_text())
    ssdtr.load(f"{prefix}fit.json").save("again.json")
    fits = [ssdtr.load(name) for name in (f"{prefix}fit.json", "again.json")]
    for fit in fits:
        assert fit.params.index.equals(coefficients(results).index)
        np.testing.assert_allclose(fit.conf_int(), coefficients(results)[["lower", "upper"]], rtol=1e-9)
        np.testing.assert_allclose(fit.cov_params(), results["covariance"], rtol=1e-9)
        assert ("Cox" if prefix else "stayed") in fit.summary().as_text()
    for text in (lambda fit: fit.summary().as_text(), lambda fit: fit.methods_text(), lambda fit: str(fit.describe())):
        assert text(fits[0]) == text(fits[1])


@pytest.mark.parametrize(("saved", "advice"), [("fit", "recommended"), ("tree", "recommended_by_tree")])
def test_a_saved_rule_gives_the_same_advice(folder, saved, advice):
    ssdtr.load(f"{saved}.json").save("again.json")
    released = pd.read_csv(f"{advice}.csv")
    for name in (f"{saved}.json", "again.json"):
        assert main(["recommend", name, "cohort.csv", "--id", "id", "--stage", "1", "-o", "now.csv"]) == 0
        assert_frame_equal(pd.read_csv("now.csv")[released.columns], released)
        data = pd.read_csv("cohort.csv").query("a2.notna() and y1.notna() and x <= -1")
        assert set(ssdtr.load(name).recommend(data, 2)["treatment"]) == {"a", "b"}


@pytest.mark.parametrize(("analysis", "prefix"), [("analysis", ""), ("survival", "survival_")])
def test_an_analysis_file_means_the_same_and_its_results_keep_their_fields(folder, analysis, prefix):
    released = json.loads((FILES / f"{prefix}results.json").read_text())
    assert main(["fit", f"{analysis}.toml", "--json", "now.json"]) == 0
    now = json.loads((folder / "now.json").read_text())
    assert now.keys() >= released.keys()
    assert now["version"] > 2 or now.keys() == released.keys()
    for key in ("format", "data", "analysis", "method", "cov_type", "n_labeled", "n_unlabeled", "alpha"):
        assert now[key] == released[key]
    # The supervised coefficients depend on no imputer, seed or small-sample correction.
    assert_frame_equal(*(coefficients(results)[["coef", "treatment_effect"]] for results in (now, released)))
    # Where an arm is closed to some, later releases add regimes that fall back on another.
    names = [row["regime"] for row in now["comparison"] if " (else " not in row["regime"]]
    assert names == [row["regime"] for row in released["comparison"]]


def test_a_selection_serves_as_the_next_fits_probabilities(folder):
    data = pd.read_csv("cohort.csv").merge(pd.read_csv("selected.csv"), on="id")
    stage = ssdtr.Stage("y ~ x * a1", "a1 ~ x")
    data["y"] = data.w1.where(data.days.notna() | (data.review == 1))
    assert ssdtr.QLearning([stage], data, "w2", label_probability="probability").fit().n_labeled == data.y.count()


@pytest.mark.filterwarnings("error")
def test_a_checkpoint_opens_whole_and_is_left_as_it_is(folder):
    released = pd.read_csv("study_table.csv", dtype={"stage": "Int64"})
    for study in (ssdtr.simulation.load("study.jsonl"), record.study("study.jsonl", 3)):
        assert_frame_equal(study.table()[released.columns], released, check_dtype=False)
    assert (folder / "study.jsonl").read_bytes() == (FILES / "study.jsonl").read_bytes()
