"""Write the tables and the figure of docs/evidence.md from the studies that studies.py has run."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from studies import GROUPS, LARGE, SMALL, Cell
from tables import DOCS, publish

import ssdtr

PAGE, DATA = "evidence.md", DOCS.parent / "data"
PAPER_CELLS = [(setting, sizes) for setting in ("continuous", "ehr") for sizes in (SMALL, LARGE)]
MODELS = {"correct": {}, "wrong Q": {"b": 1}, "wrong propensity": {"f": 1}}
# Mean, lowest and the value's RE: the paper's best, then our target.
TARGETS = [
    ((1.50, 1.75), (0.82, 1.35), (1.27, 1.45)),
    ((1.67, 1.85), (1.06, 1.45), (1.32, 1.60)),
    ((1.49, 2.05), (0.75, 1.50), (1.24, 1.55)),
    ((1.94, 2.30), (1.16, 1.60), (1.55, 2.20)),
]
MEASURES = ["bias", "ese", "ase", "coverage", "re"]
HEADERS = ["Bias", "ESE", "ASE", "Coverage", "RE"]
RES = ("mean_re", "lowest_re", "value_re")
COVERAGES = ("mean_coverage", "lowest_coverage", "value_coverage")

load = cache(ssdtr.simulation.load)


@cache
def measures(path):
    table = load(path).table()
    return table.assign(stage=table["stage"].fillna(0).astype(int)).set_index(["method", "stage", "term"])


def name_of(cell):
    switches = [f"`{name}={value}`" for name, value in cell.switches.items()]
    return " ".join([f"{cell.setting} ({cell.sizes[0]}, {cell.sizes[1]})", *switches])


def with_error(row, key):
    return f"{row[key]:.2f} ± {row[key + '_mcse']:.2f}"


def headline():
    rows = []
    for (setting, sizes), targets in zip(PAPER_CELLS, TARGETS, strict=True):
        cell = Cell(setting, sizes, {})
        own = load(cell.path).overview().loc["augmented"]
        pairs = zip(RES, targets, strict=True)
        rows.append(
            [name_of(cell), *(f"**{with_error(own, k)}** ({best:.2f}; {goal:.2f})" for k, (best, goal) in pairs)]
        )
    publish(PAGE, "efficiency", ["Setting (n, N)", "Mean RE", "Lowest RE", "Value RE"], rows)


def default_fit(name, cells):
    rows = []
    for cell in (cell for cell in cells if "augmented" in cell.methods):
        own = load(cell.path).overview().loc["augmented"]
        figures = [*(f"{own[key]:.3f}" for key in COVERAGES), *(f"{own[key]:.2f}" for key in RES)]
        rows.append([name_of(cell), *figures, int(own["failed"])])
    headers = ["Setting (n, N)", "Mean coverage", "Lowest", "Value", "Mean RE", "Lowest", "Value", "Failed"]
    publish(PAGE, name, headers, rows)


def imputers():
    rows = []
    for cell in GROUPS["imputers"]:
        study = ssdtr.simulation.run(
            cell.setting,
            n_labeled=cell.sizes[0],
            n_unlabeled=cell.sizes[1],
            replications=cell.replications,
            methods={"augmented": {}, **cell.methods},
            checkpoint=cell.path,
        )
        rows.append(
            [cell.setting, *(with_error(study.overview().loc[m], "mean_re") for m in ("augmented", *cell.methods))]
        )
    publish(PAGE, "imputers", ["Mean RE", "`auto`", "`spline`", "`forest`"], rows)


def beside(own, published, measure):
    return f"{own[measure]:z.2f}" + ("" if pd.isna(published[measure]) else f" ({published[measure]:.2f})")


def paper_coefficients():
    published, overview = pd.read_csv(DATA / "paper_coefficients.csv"), []
    for setting, sizes in PAPER_CELLS:
        cell = Cell(setting, sizes, {})
        ours = measures(cell.path)
        theirs = published[(published["setting"] == setting) & (published["n"] == sizes[0])]
        theirs = theirs.set_index(["method", "stage", "term"])
        methods = [method for method in ("spline", "forest") if method in ours.index]
        rows = []
        for key in ours.loc["supervised"].index[:-1]:
            for method in methods:
                figures = [beside(ours.loc[(method, *key)], theirs.loc[(method, *key)], m) for m in MEASURES]
                alone = beside(ours.loc[("supervised", *key)], theirs.loc[("supervised", *key)], "ese")
                rows.append([f"{key[0]}: {key[1]}", alone, method, *figures])
        publish(
            "paper-tables.md", f"{setting} {sizes[0]}", ["Stage: term", "Supervised ESE", "Imputer", *HEADERS], rows
        )
        for method in methods:
            own, their = ours.loc[method].iloc[:-1], theirs.loc[method]
            sides = [
                pd.Series(
                    [
                        t["re"].mean(),
                        t["re"].min(),
                        t["ase"].sum() / t["ese"].sum(),
                        t["coverage"].mean(),
                        t["coverage"].min(),
                    ]
                )
                for t in (own, their)
            ]
            overview.append([name_of(cell), method, *(beside(*sides, at) for at in range(5))])
    headers = ["Setting (n, N)", "Imputer", "Mean RE", "Lowest RE", "ASE / ESE", "Mean coverage", "Lowest coverage"]
    publish(PAGE, "paper coefficients", headers, overview)


def paper_values():
    published, rows = pd.read_csv(DATA / "paper_values.csv").set_index(["setting", "n", "b", "f", "method"]), []
    for setting, sizes in PAPER_CELLS:
        for model, switches in MODELS.items():
            ours = measures(Cell(setting, sizes, {}, switches).path)
            for method in (method for method in ("supervised", "spline", "forest") if method in ours.index):
                theirs = published.loc[setting, sizes[0], switches.get("b", 0), switches.get("f", 0), method]
                shown = MEASURES[:2] if method == "supervised" else MEASURES
                figures = [beside(ours.loc[method].iloc[-1], theirs, m) if m in shown else "" for m in MEASURES]
                rows.append([f"{setting}, n = {sizes[0]}, {model}", method, *figures])
    publish(PAGE, "paper values", ["Setting", "Method", *HEADERS], rows)


def refit_by_default():
    rows = []
    for setting in ("continuous", "ehr"):
        overview = load(Cell(setting, SMALL, {}).path).overview()
        for label, cov_type in (("spline", "paper"), ("spline HC3", "HC3")):
            rows.append([setting, f'`"{cov_type}"`', *(f"{overview.loc[label, key]:.3f}" for key in COVERAGES)])
    publish(PAGE, "refit variance", ["Setting, n = 135", "`cov_type`", "Mean coverage", "Lowest", "Value"], rows)


def misspecified_figure():
    figure, grid = plt.subplots(2, 2, figsize=(10, 6), sharex=True, sharey="row", layout="constrained")
    effects = [(1, "A1"), (1, "O1:A1"), (2, "A2"), (2, "A1:A2"), (2, "O2:A2")]
    styles = {"supervised": ("0.55", "supervised"), "spline": ("C1", "refit, splines"), "augmented": ("C0", "default")}
    for (bias_axes, ratio_axes), sizes in zip(grid.T, (SMALL, LARGE), strict=True):
        for b, marker in ((-1, "v"), (0, "o"), (1, "^")):
            table = measures(Cell("continuous", sizes, {}, {"b": b} if b else {}).path)
            positions = np.arange(len(effects)) + 0.22 * b
            for method, (colour, label) in styles.items():
                own = table.loc[method].loc[effects]
                bias_axes.plot(positions, own["bias"], marker, color=colour, label=label if b == 0 else None)
                if method != "supervised":
                    ratio_axes.plot(
                        positions, table.loc["supervised"].loc[effects, "rmse"] / own["rmse"], marker, color=colour
                    )
        bias_axes.axhline(0, color="black", linewidth=0.8)
        ratio_axes.axhline(1, color="black", linewidth=0.8)
        bias_axes.set_title(f"n = {sizes[0]}, N = {sizes[1]:,}")
        ratio_axes.set_xticks(range(len(effects)), [term for _, term in effects])
    grid[0, 0].set_ylabel("Bias")
    grid[1, 0].set_ylabel("Supervised RMSE over the method's")
    grid[0, 1].legend(frameon=False)
    figure.supxlabel("Treatment effect, with b = -1 (▼), 0 (●) and 1 (▲)")
    (DOCS / "figures").mkdir(exist_ok=True)
    figure.savefig(DOCS / "figures" / "misspecified-q.png", dpi=100)


def main():
    headline()
    default_fit("paper cells", GROUPS["small"] + GROUPS["large"])
    default_fit("noise", GROUPS["noise"])
    default_fit("stress", GROUPS["stress"])
    imputers()
    paper_coefficients()
    paper_values()
    refit_by_default()
    misspecified_figure()


if __name__ == "__main__":
    main()
