"""Set supervised fits against the figures of DynTxRegime and polle, for data/measured/peers.csv.

Their example data are GPL, so bring your own copies. bmi.csv is DynTxRegime's bmiData, with Y the percentage by
which BMI fell over 12 months. adhd.csv is DTRlearn2's adhd, with the columns A1 and A2 as 0/1, and the outcome Y.
"""

import argparse
from pathlib import Path

import pandas as pd
from tables import DOCS, record

import ssdtr
from ssdtr import Stage

STAGES = {
    "bmi": [
        Stage("~ A1 + parentBMI + baselineBMI + A1:(race + parentBMI + baselineBMI)", "A1 ~ 1"),
        Stage("Y ~ A2 + parentBMI + month4BMI + A2:(race + parentBMI + month4BMI)", "A2 ~ 1"),
    ],
    "adhd": [
        Stage("~ o11 + o12 + o14 + o13 * A1", "A1 ~ 1"),
        Stage("Y ~ o11 + o12 + o13 + o14 + (A1 + o22) * A2", "A2 ~ 1", eligible="r == 0"),
    ],
}


def ours(fit, quantity, name):
    if quantity.startswith("stage"):
        return fit.params[int(quantity[-1]), name]
    return fit.value(None if name == "learned" else name.split(), quantity).estimate


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds bmi.csv and adhd.csv")
    folder, rows = parser.parse_args().folder, []
    for (data, package), theirs in pd.read_csv(DOCS.parent / "data" / "peer_figures.csv").groupby(["data", "package"]):
        fit = ssdtr.QLearning(STAGES[data], pd.read_csv(folder / f"{data}.csv")).fit()
        gaps = [abs(ours(fit, row.quantity, row.name) - row.figure) for row in theirs.itertuples()]
        kind = "values" if package.startswith("polle") else "coefficients"
        rows.append([data, package, f"{len(gaps)} {kind}", f"{max(gaps):.0e}"])
    record("peers", ["Data", "Package", "Compared", "Largest difference"], rows, 2)


if __name__ == "__main__":
    main()
