"""Draw the manual's diagrams, and the README's picture by running the README's example."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

HERE = Path(__file__).parent
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "0.45"


def canvas(width, height, right, bottom):
    axes = plt.figure(figsize=(width, height)).add_axes((0, 0, 1, 1), xlim=(0, right), ylim=(bottom, 0))
    axes.axis("off")
    return axes


def timeline():
    axes = canvas(9, 3.1, 10.6, 5.4)
    axes.annotate("", (10.4, 1.2), (1.6, 1.2), arrowprops={"arrowstyle": "->", "color": GREY})
    events = [
        (2.3, "Baseline", "covariates\nperianal", None),
        (3.9, "First decision", "treatment\ndrug1", None),
        (5.7, "Six months", "surrogates, covariates\npain_6m, steroids_6m", "outcome\nresponse_6m"),
        (7.6, "Second decision", "treatment\ndrug2", None),
        (9.4, "Twelve months", "surrogates\npain_12m", "outcome\nresponse_12m"),
    ]
    for x, moment, recorded, reviewed in events:
        axes.plot(x, 1.2, "D" if "decision" in moment else "o", color="black")
        axes.text(x, 0.7, moment, ha="center", fontweight="bold")
        for y, text, colour in ((2.4, recorded, BLUE), (4.2, reviewed, ORANGE)):
            if text:
                box = {"boxstyle": "round,pad=0.4", "facecolor": "white", "edgecolor": colour}
                axes.text(x, y, text, ha="center", va="center", fontsize=9, bbox=box)
    axes.text(0.1, 2.4, "The records:\nthousands of\npatients", va="center", color=BLUE, fontweight="bold")
    axes.text(0.1, 4.2, "The review:\na few hundred\nof them", va="center", color=ORANGE, fontweight="bold")
    axes.figure.savefig(HERE / "timeline.png", dpi=110)


# Each panel has what to write, the table's columns, and for each patient their events and their row.
LAYOUTS = {
    'Death:  eligible="died == 0", otherwise=0': (
        ["died", "drug2", "outcome"],
        [({3: "second decision", 6: "outcome"}, ["0", "b", "1"]), ({1.8: "died"}, ["1", "", ""])],
    ),
    'Loss to follow-up:  reached="stayed ~ ..."': (
        ["stayed", "drug2", "outcome"],
        [({3: "second decision", 6: "outcome"}, ["1", "b", "1"]), ({1.8: "lost"}, ["0", "", ""])],
    ),
    "Competing events:  Surv(time, cause), cause=1": (
        ["time", "cause"],
        [({2: "relapse"}, ["8", "1"]), ({3.5: "died"}, ["14", "2"]), ({5: "censored"}, ["20", "0"])],
    ),
    'A decision at any time:  Surv(time, dead), start="wait"': (
        ["wait", "drug2", "time", "dead"],
        [
            ({1.5: "second decision", 5.5: "died"}, ["6", "a", "22", "1"]),
            ({3.75: "second decision", 6: "censored"}, ["15", "b", "24", "0"]),
            ({2.5: "censored"}, ["", "", "10", "0"]),
        ],
    ),
}
MARKERS = {"second decision": "D", "died": "X", "lost": ">", "censored": ">"}


def layouts():
    axes, y = canvas(9, 6.6, 12, 17.6), 0.8
    for title, (columns, patients) in LAYOUTS.items():
        axes.text(0.2, y, title, fontweight="bold", va="center")
        for row, (events, cells) in enumerate([({}, columns), *patients]):
            for column, cell in enumerate(cells):
                x = 7.6 + 1.05 * column
                axes.add_patch(
                    plt.Rectangle((x, y - 0.5), 1.05, 1, facecolor="white" if row else "0.92", edgecolor="0.7")
                )
                axes.text(x + 0.52, y, cell, ha="center", va="center", fontsize=9)
            if events:
                axes.plot([0.5, 0.5 + max(events)], [y + 0.15] * 2, "D-", color=GREY, markevery=[0], mfc=BLUE, mec=BLUE)
            for time, event in events.items():
                axes.plot(0.5 + time, y + 0.15, MARKERS.get(event, "o"), color=BLUE if "decision" in event else ORANGE)
                axes.text(0.5 + time, y - 0.12, event, ha="center", fontsize=8.5)
            y += 1
        y += 0.8
    axes.figure.savefig(HERE / "layouts.png", dpi=110)


def comparison():
    (example,) = re.findall(r"```python\n(.*?)```", (HERE.parents[1] / "README.md").read_text("utf-8"), re.S)
    exec(example, {})
    plt.savefig(HERE / "comparison.png", dpi=110, bbox_inches="tight")


if __name__ == "__main__":
    timeline()
    layouts()
    comparison()
