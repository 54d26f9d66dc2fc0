"""Measure coverage under each study design, for the table of docs/coverage.md. It resumes."""

import argparse
import warnings
from functools import partial

import trial
from studies import RUNS, SMALL
from tables import publish

import ssdtr

# The design that is simulated, and what the model is told about it.
CELLS = {
    "`eligible=` by a covariate": ("responders", {}),
    "`eligible=` by the first outcome": ("responders by chart", {}),
    "`probability=`": ("randomised", {}),
    "`label_probability=`, a column": ("stratified", {"label_probability": "review"}),
    "`label_probability=`, a formula": ("stratified", {"label_probability": "~ code"}),
    "Stratified review, ignored": ("stratified", {}),
    "`cluster=`, 30 sites": ("sites", {"cluster": "site"}),
    "The 30 sites, ignored": ("sites", {}),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--replications", type=int, default=1000)
    arguments = parser.parse_args()
    RUNS.mkdir(exist_ok=True)
    warnings.simplefilter("ignore", ssdtr.SsdtrWarning)
    rows = []
    for number, (name, (design, options)) in enumerate(CELLS.items()):
        treated = trial.draw(4_000_000, 0, 10**9, design, best=True)
        setting = ssdtr.datasets.Setting(
            partial(trial.draw, design=design),
            trial.stages(design),
            "W1 + W2",
            options,
            true_value=(treated["Y1"] + treated["Y2"]).mean(),
        )
        study = ssdtr.simulation.run(
            setting,
            n_labeled=SMALL[0],
            n_unlabeled=SMALL[1],
            replications=arguments.replications,
            n_jobs=arguments.jobs,
            checkpoint=RUNS / f"design_{number}.jsonl",
        )
        alone, own = (study.overview().loc[method] for method in ("supervised", "augmented"))
        coverages = [
            side[key] for side in (own, alone) for key in ("mean_coverage", "lowest_coverage", "value_coverage")
        ]
        rows.append(
            [name, f"{own['mean_re']:.2f}", *(f"{coverage:.3f}" for coverage in coverages), len(study.failures)]
        )
    headers = ["Design", "Mean RE", "Mean coverage", "Lowest", "Value", "Supervised: mean", "Lowest", "Value", "Failed"]
    publish("coverage.md", "designs", headers, rows)


if __name__ == "__main__":
    main()
