"""The models on which SSOPRL's outputs were recorded."""

from pathlib import Path

import ssdtr

FOLDER = Path(__file__).parents[2] / "r_compat" / "recorded"
SETTINGS = ("continuous", "binary", "ehr")


def cohort(name="continuous"):
    return ssdtr.datasets.simulate(name, 135, 1272, seed=0)


def model_of(name):
    return ssdtr.datasets.setting(name).model(cohort(name))


def replayed(name, model=None, end_to_end=False):
    return ssdtr.r.replay(model or model_of(name), FOLDER / f"{name}.json", end_to_end=end_to_end)
