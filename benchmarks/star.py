"""Hide all but 400 pupils' maths scores in Tennessee STAR, again and again, and compare with the full data."""

import argparse

import numpy as np
import pandas as pd
from tables import publish

import ssdtr

STAGES = [
    ssdtr.Stage("math_k ~ female + black + age + free_lunch * class_k", propensity="class_k ~ 1"),
    ssdtr.Stage("math_1 ~ math_k + female + black + class_k + free_lunch * class_1", propensity="class_1 ~ class_k"),
]
SURROGATES = "read_k + read_1"
REVIEWED = 400


def hide(pupils, seed):
    hidden = np.random.default_rng(seed).permutation(len(pupils)) >= REVIEWED
    return pupils.assign(math_k=pupils["math_k"].mask(hidden), math_1=pupils["math_1"].mask(hidden))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    draws = parser.parse_args().draws
    pupils = ssdtr.datasets.load_star()
    full = ssdtr.QLearning(STAGES, pupils).fit()
    found = {"supervised": [], "augmented": []}
    for seed in range(draws):
        model = ssdtr.QLearning(STAGES, hide(pupils, seed), SURROGATES)
        for method, fits in found.items():
            fit = model.fit(method, seed=seed)
            fits.append([fit.params, fit.bse])
    table = pd.DataFrame({"full data": full.params})
    for method, fits in found.items():
        estimates, errors = np.array(fits).transpose(1, 0, 2)
        gaps = np.abs(estimates - full.params.to_numpy())
        table[f"{method} SD"] = estimates.std(axis=0, ddof=1)
        table[f"{method} coverage"] = (gaps < 1.96 * errors).mean(axis=0)
    # The intervals aim at a population, so they hold the full data's own sampling error too.
    table["coverage, finite"] = (gaps < 1.96 * np.sqrt(np.maximum(errors**2 - full.bse.to_numpy() ** 2, 0))).mean(
        axis=0
    )
    table["RE"] = table["supervised SD"] / table["augmented SD"]
    print(table.round(3).to_string())
    columns = ["RE", "augmented coverage", "coverage, finite", "supervised coverage"]
    rows = [
        [name, *table[columns].agg(how).map("{:.3f}".format)] for name, how in (("Mean", "mean"), ("Lowest", "min"))
    ]
    headers = [
        f"Over {len(table)} coefficients",
        "RE",
        "Coverage",
        "Less the full data's variance",
        "Supervised coverage",
    ]
    publish("evidence.md", "star", headers, rows)
    moved = (pupils["class_k"] == "small") != (pupils["class_1"] == "small")
    print(f"\n{len(pupils):,} pupils; {moved.sum()} ({moved.mean():.1%}) moved in or out of a small class.")


if __name__ == "__main__":
    main()
