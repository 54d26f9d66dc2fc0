"""Draw the pictures of docs/evidence.md from data/measured/, and write its table of real data and the README's."""

import matplotlib.pyplot as plt
import pandas as pd
from tables import DOCS, measured, publish

BLUE, ORANGE = "#0072B2", "#D55E00"
LEAST_COVERAGE = 0.88
GROUPS = {
    "Real data, with reviews drawn at random": "real_data",
    "The paper's settings (simulated)": "paper_settings",
    "Other outcomes, surrogates and stages (simulated)": "other_settings",
    "Rare events, costs, stratified review and hospitals (simulated)": "hard_cohorts",
    "Loss, deaths, partial reviews and censoring (simulated)": "incomplete_data",
    "Useless surrogates (simulated)": "useless_surrogates",
}


def rows():
    """Yield each group's title with None, and then its rows with their names."""
    for title, name in GROUPS.items():
        yield title, None
        for _, row in measured(name).rename(columns={"Study": "Setting", "Treatment's RE": "Mean RE"}).iterrows():
            # The switches that make a model wrong change little.
            if name != "paper_settings" or "=" not in row["Setting"]:
                yield f"{row['Setting']}, {row['Reviewed']}", row


def draw():
    names, figures = zip(*rows(), strict=True)
    size = (10, 0.185 * len(names) + 1)
    figure, (left, right) = plt.subplots(1, 2, figsize=size, sharey=True, layout="constrained")
    for position, row in enumerate(figures):
        if row is None:
            continue
        lowest, highest = map(float, row["Range"].split(" to "))
        right.plot([lowest, highest], [position] * 2, color=BLUE, alpha=0.5)
        if lowest < LEAST_COVERAGE:
            right.text(LEAST_COVERAGE + 0.001, position, f"← as low as {lowest:.2f}", va="center", backgroundcolor="w")
        for axes, columns in ((left, ("Mean RE", "Value's RE")), (right, ("Mean coverage", "Value's coverage"))):
            axes.axhline(position, color="0.93", linewidth=0.8, zorder=0)
            for column, marker, colour in zip(columns, "oD", (BLUE, ORANGE), strict=True):
                axes.plot(float(row.get(column, "nan")), position, marker, markersize=4.5, color=colour)
    left.set_yticks(range(len(names)), names, fontsize=8.5)
    for tick, row in zip(left.get_yticklabels(), figures, strict=True):
        tick.set_fontweight("bold" if row is None else "normal")
    left.set(ylim=(len(names) - 0.4, -0.6), xlabel="Efficiency", xscale="log")
    left.set_xticks([1, 1.5, 2, 3, 5], ["1", "1.5", "2", "3", "5"])
    left.minorticks_off()
    right.set(xlim=(LEAST_COVERAGE, 1), xlabel="Coverage of 95% intervals")
    for axes, level in ((left, 1), (right, 0.95)):
        axes.axvline(level, color="black", linewidth=0.8)
        axes.tick_params(axis="y", length=0)
        axes.tick_params(axis="x", labeltop=True)
        axes.spines[["top", "right", "left"]].set_visible(False)
    keys = [plt.Line2D([], [], marker=marker, color=colour, ls="") for marker, colour in (("o", BLUE), ("D", ORANGE))]
    labels = ["The coefficients: their mean, and the range of their coverage", "The learned rule's value"]
    figure.legend(keys, labels, frameon=False, loc="outside upper right", ncols=2)
    figure.savefig(DOCS / "figures" / "efficiency-and-coverage.png", dpi=100)


REAL = {
    "CTN-0027": ("Weeks without opioids, by urine test", "The patients' own reports"),
    "CTN-0051": ("The same, in another trial", "The same"),
    "CTN-0030": ("The same, over two decisions", "The same"),
    "nwtco": ("A tumour's histology, as a tailoring variable", "The hospital's own reading"),
    "colon": ("Time lived within five years", "The censored time to recurrence"),
    "STAR": ("Maths scores, with two stages, three arms and leavers", "Reading scores"),
    "BtheB": ("Depression at eight months, with half the patients lost", "The earlier scores"),
    "NHEFS": ("Death after quitting smoking, with blank covariates", "Blood pressure and change in weight"),
}


def write_tables():
    real = measured("real_data").set_index("Study")
    lines = [[name, *words, *real.loc[name, ["Reviewed", "Mean RE", "Mean coverage"]]] for name, words in REAL.items()]
    publish("evidence.md", "real data", ["Study", "Hidden", "Surrogates", "Reviewed", "Efficiency", "Coverage"], lines)
    paper = pd.read_csv(DOCS.parent / "data" / "paper_coefficients.csv").query("n == 135 and model == 'correct'")
    best = paper.groupby(["setting", "method"])["re"].mean().groupby("setting").max()
    headline = {
        "CTN-0027": "Real: an opioid trial, with self-report for urine tests",
        "CTN-0030": "Real: the same over two decisions",
        "nwtco": "Real: Wilms tumours, with the local reading for the central one",
    }
    lines = [[words, *real.loc[name, ["Reviewed", "Mean RE", "Mean coverage"]]] for name, words in headline.items()]
    for row in measured("paper_settings").query("Setting in @best.index and Reviewed.str.startswith('135')").values:
        setting, reviewed, _, efficiency, _, _, coverage = row[:7]
        words = f"Simulated: the paper's `{setting}`, where its own best is {best[setting]:.2f}"
        lines.append([words, reviewed, efficiency, coverage])
    publish("../README.md", "headline", ["Data", "Reviewed", "Efficiency", "Coverage of 95% intervals"], lines)


if __name__ == "__main__":
    draw()
    write_tables()
