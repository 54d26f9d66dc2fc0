import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def fit(study):
    assert study.run("fit a.toml --save fit.json").status == 0
    return study.model().fit()


def recommend(study, patients, options=""):
    Path("new.csv").write_text(patients)
    done = study.run(f"recommend fit.json new.csv {options}")
    assert done.status == 0, done.err
    return pd.read_csv(io.StringIO(done.out), dtype=str, keep_default_na=False), done.err


def test_identifiers_stay_as_typed_and_labels_that_look_like_numbers_match(study, fit):
    advice, messages = recommend(study, "mrn;x;site\n007;0,5;1.10\nNA;-2;1.10\n1e3;2;1.10\n1.50;0;1.10\n", "--id mrn")
    expected = fit.recommend(pd.DataFrame({"x": [0.5, -2, 2, 0], "site": "1.10"}), 1)
    assert advice["mrn"].tolist() == ["007", "NA", "1e3", "1.50"]
    assert advice["recommended"].tolist() == expected["treatment"].replace("=new", "'=new").tolist()
    np.testing.assert_allclose(advice[["lower", "upper"]].astype(float), expected[["lower", "upper"]])
    assert "Stage 2 is left out" in messages


def test_every_stage_of_a_patient_comes_together_with_the_input(study, fit):
    advice, _ = recommend(study, "stage,x,site,y1\nIV,1,01,3.0\nII,1,01,-4\n")
    assert advice[["stage_input", "stage"]].to_numpy().tolist() == [["IV", "1"], ["IV", "2"], ["II", "1"], ["II", "2"]]
    assert advice["recommended"][1::2].tolist() == ["1", "0"] and advice["y1"][0] == "3.0"


def test_patients_who_cannot_be_served_get_blank_rows_and_one_warning(study, fit):
    advice, messages = recommend(study, "x,site\n0.5,01\n0.5,1\n,01\n", "--stage 1")
    assert (advice["recommended"] == "").tolist() == [False, True, True]
    assert messages.count("left blank") == 1 and "line 3" in messages and "line 4" in messages


def test_a_fit_applies_to_its_own_file(study, fit):
    advice, _ = recommend(study, Path("cohort.csv").read_text(), "--id id")
    assert advice["recommended"].eq("").groupby(advice["stage"]).sum().tolist() == [0, 200]
    assert set(advice["recommended"][1::2]) == {"", "0", "1"}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--stage 2", "no column 'y1'"),
        ("--stage 3", "from 1 to 2"),
        ("--id mnr", "Did you mean 'mrn'"),
        ("-o new.csv", "overwrite"),
        ("-o ./fit.json", "overwrite"),
    ],
)
def test_refusals(study, fit, options, words):
    Path("new.csv").write_text("mrn,x,site\n1,0.5,01\n2,0.5,1\n")
    done = study.run(f"recommend fit.json new.csv {options}")
    assert (done.status, done.out) == (2, "") and words in done.err
