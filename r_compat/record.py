"""Record SSOPRL's outputs on the simulated cohorts again.

    python -m r_compat.record PATH_TO_SSOPRL [NAME ...]

It takes R, the extra ssdtr[r], your own copy of SSOPRL, and several minutes.
"""

import argparse
from pathlib import Path

import ssdtr

# By file name: the setting, and the imputer of the end-to-end runs.
RECORDINGS = {
    "continuous": ("continuous", "spline"),
    "binary": ("binary", "spline"),
    "ehr": ("ehr", "spline"),
    "continuous_forest": ("continuous", "forest"),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("reference", help="the folder of SSOPRL")
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(RECORDINGS)}; by default all")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(RECORDINGS):
        parser.error(f"there is no recording called {', '.join(sorted(unknown))}")
    for name in arguments.names or RECORDINGS:
        cohort, imputer = RECORDINGS[name]
        setting = ssdtr.datasets.setting(cohort)
        model = setting.model(setting.simulate(135, 1272, seed=0))
        report = ssdtr.r.crosscheck(model, arguments.reference, imputer=imputer, seeds=5)
        report.save(Path(__file__).parent / "recorded" / f"{name}.json")
        print(name, report, sep="\n", flush=True)


if __name__ == "__main__":
    main()
