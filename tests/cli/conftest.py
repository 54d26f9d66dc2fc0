from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import ssdtr
from ssdtr.cli import main

TOP = 'data = "cohort.csv"\nid = "id"\nimputation = "w1 + w2"\n'
STAGES = """
[[stages]]
q = "y1 ~ (x + C(site)) * a1"
propensity = "a1 ~ x"

[[stages]]
q = "y2 ~ y1 * a2"
propensity = "a2 ~ 1"
probability = { "1" = 0.5 }
"""


@pytest.fixture
def study(tmp_path, monkeypatch, capsys):
    """A folder with a simulated cohort and its analysis, the same model in Python, and a way to run commands."""
    rng, size = np.random.default_rng(0), 300
    data = pd.DataFrame(
        {
            "id": [f"{at:04}" for at in range(size)],
            "x": rng.normal(size=size).round(4),
            "site": rng.choice(["01", "1.10", "<b>x"], size),
            "a1": rng.choice(["=new", "old"], size),
            "a2": rng.integers(2, size=size),
        }
    )
    data["y1"] = data["x"] * (data["a1"] == "old") + rng.normal(size=size)
    data["y2"] = (data["y1"] + 1) * data["a2"] + rng.normal(size=size)
    data[["w1", "w2"]] = data[["y1", "y2"]].to_numpy() + rng.normal(size=(size, 2))
    data.loc[100:, ["y1", "y2"]] = np.nan
    monkeypatch.chdir(tmp_path)
    data.to_csv("cohort.csv", index=False)

    def write(top="", end=""):
        (tmp_path / "a.toml").write_text(top + "\n" + TOP + STAGES + end)

    def run(line):
        status = main(line.split())
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    def model(**options):
        first = ssdtr.Stage("y1 ~ (x + C(site)) * a1", "a1 ~ x")
        second = ssdtr.Stage("y2 ~ y1 * a2", "a2 ~ 1", probability={"1": 0.5})
        return ssdtr.QLearning([first, second], data, "w1 + w2", **options)

    write()
    return SimpleNamespace(folder=tmp_path, data=data, write=write, run=run, model=model)
