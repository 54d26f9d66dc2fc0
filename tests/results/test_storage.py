"""Saved fits, and copies of live ones."""

import copy
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ssdtr
from ssdtr.rules import storage
from tests.cohorts import three_stages

HERE = Path(__file__).parent
DATA = three_stages(200, 200).assign(site=np.arange(400) % 30, G=np.resize(["é", "b", "c d"], 400))
DATA["A2"] = DATA.A2.fillna(DATA.A3)
NEW = DATA.dropna(subset="Y2").head(12)


def rich_model():
    stages = [
        ssdtr.Stage("~ bs(X, df=4) + center(Z) * C(A1, Treatment('b'))", "A1 ~ 1", probability=1 / 3),
        ssdtr.Stage("Y2 ~ A1 + poly(Z, 2) + ns(X, df=2) * A2", "A2 ~ X", eligible="R == 0 | G == 'b'"),
        ssdtr.Stage("Y3 ~ cr(Z, df=3, constraints='center') + scale(X) + (G + I(Y2 > 0)) * A3", "A3 ~ Y2 + Z"),
    ]
    return ssdtr.QLearning(stages, DATA, "W2 + W3", cluster="site")


@pytest.fixture(scope="module")
def fit():
    return rich_model().fit()


@pytest.fixture
def path(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    return tmp_path / "fit.json"


def assert_same(fit, other):
    assert other.summary().as_text() == fit.summary().as_text()
    pd.testing.assert_frame_equal(other.cov_params(), fit.cov_params())
    for stage in (1, 2, 3):
        pd.testing.assert_frame_equal(other.predict(NEW, stage), fit.predict(NEW, stage))
        pd.testing.assert_frame_equal(other.recommend(NEW, stage), fit.recommend(NEW, stage))


def test_a_loaded_fit_is_the_same(fit, path):
    loaded = ssdtr.load(path)
    assert_same(fit, loaded)
    loaded.save(path.with_name("again.json"))
    assert path.with_name("again.json").read_text() == path.read_text()


def test_no_patient_is_saved(path):
    text = path.read_text()
    found = {name: sum(repr(value) in text for value in DATA[name].dropna()) for name in ("X", "Z", "Y3", "W2", "W3")}
    # Boundary knots are a column's extremes, and an inner knot can fall on a value.
    assert found["X"] + found["Z"] <= 9
    assert found["Y3"] == found["W2"] == found["W3"] == 0


@pytest.mark.parametrize("name", ["value", "compare", "bootstrap", "diagnostics", "plan", "plot_calibration"])
def test_what_needs_data_says_so(path, name):
    with pytest.raises(ssdtr.NeedsDataError, match=name):
        getattr(ssdtr.load(path), name)()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[: len(text) // 2], "cut off"),
        (lambda text: "", "cut off"),
        (lambda text: "[1]", "not a fit"),
        (lambda text: text.replace('"version": 3', '"version": 99'), "newer"),
        (lambda text: text.replace('"higher_is_better": true', '"higher_is_better": false'), "edited"),
    ],
)
def test_damaged_files(path, change, message):
    path.write_text(change(path.read_text()))
    with pytest.raises(ssdtr.FileError, match=message):
        ssdtr.load(path)


def test_python_in_a_file_with_a_right_checksum_does_nothing(path):
    document, made = json.loads(path.read_text()), path.with_name("made")
    document["fit"]["stages"][0]["design"]["formula"] = f"~ open({str(made)!r}, 'w')"
    path.write_text(json.dumps({**document, "sha256": storage.checksum(document["fit"])}))
    with pytest.raises(ssdtr.FileError, match="no longer a valid fit"):
        ssdtr.load(path)
    assert not made.exists()


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))])
def test_live_fits_and_models_can_be_copied(duplicate):
    model = rich_model()
    fit = model.fit()
    before, value = duplicate(fit), fit.value()
    for other in (before, duplicate(fit), duplicate(model).fit()):
        assert_same(fit, other)
        assert (other.value().estimate, other.value().se) == pytest.approx((value.estimate, value.se))


def test_version_1_still_opens():
    """Both files are frozen: `rich_model` on simulated data, saved by ssdtr 0.1.0. Never write them again."""
    fit = ssdtr.load(HERE / "fit_version_1.json")
    expected = json.loads((HERE / "fit_version_1_expected.json").read_text())
    new = pd.DataFrame(expected["patients"])
    np.testing.assert_allclose(fit.conf_int(), expected["conf_int"], rtol=1e-9)
    assert "30 clusters of site" in fit.summary().as_text()
    for stage, wanted in enumerate(expected["stages"], 1):
        np.testing.assert_allclose(fit.predict(new, stage), np.array(wanted["q"], dtype=float), rtol=1e-9)
        advice = fit.recommend(new, stage).dropna()
        assert advice.treatment.tolist() == wanted["treatment"]
        np.testing.assert_allclose(advice[["advantage", "lower", "upper"]], wanted["advantage"], rtol=1e-9)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda fit: fit["stages"].clear(), "it has no stages"),
        (lambda fit: fit["stages"][0]["params"].pop(), "its numbers do not fit its formulas"),
    ],
)
def test_an_edit_is_found_even_with_a_right_checksum(path, edit, message):
    document = json.loads(path.read_text())
    edit(document["fit"])
    path.write_text(json.dumps({**document, "sha256": storage.checksum(document["fit"])}))
    with pytest.raises(ssdtr.FileError, match=message):
        ssdtr.load(path)


def test_load_takes_the_path_of_a_file(fit, tmp_path):
    with pytest.raises(ssdtr.FileError, match="takes the path of a saved fit, not QLearningResults"):
        ssdtr.load(fit)
    with pytest.raises(ssdtr.FileError, match=r"Cannot read .*absent\.json: No such file"):
        ssdtr.load(tmp_path / "absent.json")
