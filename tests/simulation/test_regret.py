"""A study's regret, and the truth from chunks."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import ssdtr
from ssdtr.datasets import settings
from ssdtr.simulation import Setting, load


def generator(n_labeled, n_unlabeled, seed, policy=None):
    rng, size = np.random.default_rng(seed), n_labeled + n_unlabeled
    data = pd.DataFrame({"x": rng.uniform(-1, 1, size), "a": rng.integers(2, size=size)})
    if policy:
        data["a"] = policy(1, data[["x"]])
    return data.assign(y=(data["a"] * data["x"] + rng.normal(size=size))[:n_labeled])


TRUTH = {(1, "Intercept"): 0, (1, "x"): 0, (1, "a"): 0, (1, "x:a"): 1}
SETTING = Setting(generator, [ssdtr.Stage("y ~ x * a", "a ~ 1")], true_params=TRUTH, true_value=0.25)


@pytest.mark.parametrize("sign", [1, -1])
def test_regret_is_the_integral_over_the_patients_whom_the_rule_gets_wrong(run, sign, tmp_path):
    setting = replace(SETTING, options={"higher_is_better": sign > 0})
    study = run(setting, n_unlabeled=0, replications=6, methods=["supervised"], checkpoint=tmp_path / "study")
    estimates, x = (
        study.estimates.pivot(index="replication", columns="term", values="estimate"),
        np.linspace(-1, 1, 2001),
    )
    exact = [np.mean(np.abs(x) * (x * (row["a"] + row["x:a"] * x) < 0)) for _, row in estimates.iterrows()]
    assert study.overview()["regret"].item() == pytest.approx(np.mean(exact), rel=0.1)
    assert "Regret" in str(study.summary())
    pd.testing.assert_frame_equal(load(tmp_path / "study").overview(), study.overview())


def test_a_checkpoint_of_version_2_resumes_and_has_regret_for_the_new_fits_only(run, tmp_path):
    path, options = tmp_path / "study", {"n_unlabeled": 0, "methods": ["supervised"]}
    run(SETTING, replications=2, checkpoint=path, **options)
    lines = [
        {key: v for key, v in json.loads(line).items() if key != "regret"} for line in path.read_text().splitlines()
    ]
    path.write_text("".join(json.dumps(line) + "\n" for line in [{**lines[0], "version": 2}, *lines[1:]]))
    assert "Regret" not in str(load(path).summary())
    assert run(SETTING, replications=4, checkpoint=path, **options).overview()["regret"].item() >= 0
    assert json.loads(path.read_text().splitlines()[0])["version"] == 3


def test_the_truth_from_chunks_is_that_of_one_large_cohort(monkeypatch):
    monkeypatch.setattr(settings, "_CHUNK", 5000)
    truth = replace(SETTING, true_params=None, true_value=None).truth(40_001)
    np.testing.assert_allclose(truth.params, [0, 0, 0, 1], atol=0.05)
    assert truth.value == pytest.approx(0.25, abs=0.02)
