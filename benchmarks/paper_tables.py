"""Write the tables of the paper's own estimator in data/measured/, beside the figures that the paper publishes."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import studies
from outcomes import COVERAGES, OPENING, coverages, measures, opening
from tables import DOCS, record

MEASURES, HEADERS = ["bias", "ese", "ase", "coverage", "re"], ["Bias", "ESE", "ASE", "Coverage", "RE"]


def published(part, cell, method="spline"):
    """Return the paper's rows for a cell, from its table of "coefficients" or of "values"."""
    table = pd.read_csv(DOCS.parent / "data" / f"paper_{part}.csv")
    table = table[(table["setting"] == cell.name) & (table["n"] == cell.sizes[0]) & (table["method"] == method)]
    if part == "coefficients":
        return table.set_index(["stage", "term"])
    return table[(table["b"] == cell.switches.get("b", 0)) & (table["f"] == cell.switches.get("f", 0))].iloc[0]


def beside(own, theirs):
    return f"{own:z.2f} ({theirs:.2f})"


def summarised(table):
    gains, coverage = table["re"], table["coverage"]
    return gains.mean(), gains.min(), table["ase"].sum() / table["ese"].sum(), coverage.mean(), coverage.min()


def coefficients():
    summaries = []
    for cell in (cell for cell in studies.REFIT if not cell.switches):
        own, theirs = measures(cell).iloc[:-1], published("coefficients", cell)
        alone = measures(cell, "supervised"), published("coefficients", cell, "supervised")
        rows = [
            [
                cell.name,
                cell.sizes[0],
                f"{key[0]}: `{key[1]}`",
                beside(*(side.loc[key, "ese"] for side in alone)),
                *(beside(own.loc[key, measure], theirs.loc[key, measure]) for measure in MEASURES),
            ]
            for key in own.index
        ]
        record("refit_coefficients", [*OPENING[:2], "Stage: term", "Supervised ESE", *HEADERS], rows, 3)
        summaries.append([*opening(cell), *map(beside, summarised(own), summarised(theirs))])
    headers = ["Mean RE", "Lowest RE", "ASE / ESE", "Mean coverage", "Lowest coverage"]
    record("refit_summary", [*OPENING, *headers], summaries, 2)


def values():
    rows = []
    # The paper has b = -1 only in its figure.
    for cell in (cell for cell in studies.REFIT if cell.switches != {"b": -1}):
        own, theirs = measures(cell).iloc[-1], published("values", cell)
        alone = measures(cell, "supervised").iloc[-1], published("values", cell, "supervised")
        figures = [beside(own[measure], theirs[measure]) for measure in MEASURES]
        rows.append([*opening(cell), *(beside(*(side[key] for side in alone)) for key in MEASURES[:2]), *figures])
    record("refit_values", [*OPENING, "Supervised bias", "Supervised ESE", *HEADERS], rows, 2)


def wrong_q_figure():
    figure, (bias_axes, ratio_axes) = plt.subplots(1, 2, figsize=(10, 3.6), sharex=True, layout="constrained")
    terms = [(1, "A1"), (1, "O1:A1"), (2, "A2"), (2, "A1:A2"), (2, "O2:A2")]
    styles = {"supervised": ("0.55", "Supervised"), "spline": ("#D55E00", "Refit"), "augmented": ("#0072B2", "Default")}
    for b, marker in ((-1, "v"), (0, "o"), (1, "^")):
        cell = studies.Cell("continuous", switches={"b": b} if b else {})
        positions = np.arange(len(terms)) + 0.22 * b
        for method, (colour, name) in styles.items():
            own = measures(cell, method).loc[terms]
            bias_axes.plot(positions, own["bias"], marker, color=colour, label=None if b else name)
            if method != "supervised":
                ratio_axes.plot(positions, own["re"], marker, color=colour)
    for axes, level, name in ((bias_axes, 0, "Bias"), (ratio_axes, 1, "RE")):
        axes.axhline(level, color="black", linewidth=0.8)
        axes.set_ylabel(name)
    bias_axes.set_xticks(range(len(terms)), [term for _, term in terms])
    figure.legend(frameon=False, loc="outside upper center", ncols=3)
    figure.supxlabel("Treatment effect, with b = -1 (▼), 0 (●) and 1 (▲)", fontsize="medium")
    figure.savefig(DOCS / "figures" / "misspecified-q.png", dpi=100)


def write():
    wrong_q_figure()
    coefficients()
    values()
    record("refit_variance", [*OPENING, *COVERAGES], [[*opening(c), *coverages(c)] for c in studies.REFIT_HC3], 2)
