"""Write the default fit's tables in data/measured/. A setting that has not been run here keeps its row."""

import numpy as np
import studies
from outcomes import (
    COVERAGES,
    OPENING,
    at_least,
    coverages,
    effects,
    judged,
    label,
    measures,
    opening,
    overview,
    span,
    study_of,
)
from tables import record

RES, RE_HEADERS = ("mean_re", "lowest_re", "value_re"), ["Mean RE", "Lowest RE", "Value's RE"]
USUAL_BANDS = {"each": (0.92, 1), "mean": (0.94, 0.96), "value": (0.93, 0.97)}
NOMINAL = (0.93, 0.97)
# The largest of a dozen unbiased estimates passes three Monte Carlo errors about once in thirty studies.
BIAS = (-3, 3)

# The least mean, lowest and value's RE, by setting and number of reviews.
RE_TARGETS = {
    ("continuous", 135): (1.76, 1.34, 1.51),
    ("continuous", 500): (1.91, 1.43, 1.81),
    ("ehr", 135): (2.11, 1.56, 1.79),
    ("ehr", 500): (2.45, 1.91, 2.63),
    ("skewed", 135): (1.72, 1.41, 1.90),
    ("counts", 135): (1.39, 1.15, 1.57),
    ("zero_heavy", 135): (1.24, 1.07, 1.39),
    ("sparse", 135): (1.76, 1.48, 1.91),
    ("curve", 135): (1.89, 1.54, 2.12),
    ("interaction", 135): (1.90, 1.62, 2.07),
    ("responder", 135): (1.73, 1.36, 1.81),
    ("three_stages", 135): (1.98, 1.57, 2.04),
    ("three_arms", 135): (1.86, 1.54, 2.07),
    ("rare", 135): (1.70, 1.44, 1.85),
    ("binary", 135): (1.26, 1.09, 1.21),
    ("ibd", 135): (1.66, 1.34, 1.66),
    ("counts", 200): (1.14, 1.03, 1.16),
    ("responder", 200): (1.03, 1.00, 1.03),
}
# The least RE of the treatment's own coefficient, and the band for every coverage.
HARD_TARGETS = {
    "flag_4_percent": (1.45, None),
    "flag_8_percent": (1.7, None),
    "costs": (2.5, (0.91, 1)),
    "review_by_code": (None, (0.92, 0.98)),
    "misscaled_review": (None, NOMINAL),
    "hospitals": (None, NOMINAL),
    "whole_hospitals": (None, NOMINAL),
}


def run_here(cells):
    return [cell for cell in cells if cell.path.exists()]


def cell_named(name, dwols=False):
    return next(cell for cell in studies.DEFAULT_FITS if (cell.name, cell.dwols) == (name, dwols))


def usual_settings(name, cells):
    rows = []
    for cell in run_here(cells):
        own, targets = overview(cell), [None] * 3 if cell.switches else RE_TARGETS[cell.name, cell.sizes[0]]
        gains = [at_least(own[key], target) for key, target in zip(RES, targets, strict=True)]
        rows.append([*opening(cell), *gains, *coverages(cell, **USUAL_BANDS)])
    record(name, [*OPENING, *RE_HEADERS, *COVERAGES], rows, 2)


def hard_cohorts():
    rows = []
    for cell in run_here(studies.HARD):
        (least, band), table = HARD_TARGETS.get(cell.name, (None, None)), measures(cell)
        gains = at_least(table.loc[(1, "A"), "re"], least), f"{table['re'].iloc[-1]:.2f}"
        rows.append([*opening(cell), *gains, *coverages(cell, band or (0, 1))])
    record("hard_cohorts", [*OPENING, "Treatment's RE", "Value's RE", *COVERAGES], rows, 2)


def noise():
    rows = []
    for cell in run_here(studies.NOISE):
        own, errors = overview(cell), study_of(cell).estimates.dropna(subset="stage")
        errors = errors.pivot(index=["replication", "stage", "term"], columns="method", values="se")
        printed = (errors["supervised"] / errors["augmented"]).mean()
        gains = f"{own['mean_re']:.2f}", judged(printed, 2, own["mean_re"] - 0.035, own["mean_re"] + 0.035)
        value = at_least(own["value_re"], 0.95 if cell.name == "continuous" else None)
        rows.append([*opening(cell), *gains, value, *coverages(cell, **USUAL_BANDS)])
    record("useless_surrogates", [*OPENING, "Mean RE", "Printed efficiency", "Value's RE", *COVERAGES], rows, 2)


def _largest(figures):
    return figures.iloc[np.argmax(figures.abs())]


def confounding():
    rows = []
    for cell in run_here(studies.CONFOUNDED):
        table, (name, *sizes) = effects(cell), opening(cell)
        bias, coverage, gain = (BIAS, NOMINAL, (2,)) if cell.dwols and cell.name.startswith("wrong") else ((), (), ())
        figures = [f"{_largest(table['bias']):z.3f}", judged(_largest(table["bias_in_errors"]), 1, *bias)]
        figures += [span(table["coverage"], 3, *coverage), judged(table["re"].mean(), 2, *gain)]
        rows.append([name, *sizes, "`DWOLS`" if cell.dwols else "`QLearning`", *figures])
    headers = ["Estimator", "Largest bias", "In Monte Carlo errors", "Coverage", "Mean RE"]
    record("confounding", [*OPENING, *headers], rows, 4)


def cost_of_dwols():
    pairs = [(cell_named("wrong_propensities"), cell_named("wrong_propensities", dwols=True))]
    pairs += [(cell_named(name), cell_named(f"{name}, dWOLS")) for name in ("A quarter lost", "30% censored")]
    rows = []
    for plain, weighted in (pair for pair in pairs if len(run_here(pair)) == 2):
        ratios = effects(weighted)["ese"] / effects(plain)["ese"]
        rows.append([label(plain), f"{ratios.mean():.2f}", span(ratios, 2)])
    record("cost_of_dwols", ["Setting", "Mean ratio", "Range"], rows)


def untidy():
    rows = []
    for cell in run_here(studies.UNTIDY):
        bias = measures(cell)["bias_in_errors"]
        biases = [judged(own, 1, *BIAS) for own in (_largest(bias.iloc[:-1]), bias.iloc[-1])]
        rows.append([*opening(cell), f"{overview(cell)['mean_re']:.2f}", *biases, *coverages(cell, NOMINAL)])
    record("incomplete_data", [*OPENING, "Mean RE", "Largest bias", "Value's bias", *COVERAGES], rows)


def partial_reviews():
    names = "135 whole reviews", "135 whole and 270 partial reviews"
    if len(run_here(map(cell_named, names))) < 2:
        return
    whole, more = (effects(cell_named(name)).loc[1] for name in names)
    rows = [
        [f"`{term}`", at_least(gain, 1.4), *(judged(own.loc[term, "coverage"], 3, *NOMINAL) for own in (whole, more))]
        for term, gain in (whole["ese"] / more["ese"]).items()
    ]
    record("partial_reviews", ["Effect", "Gain", "Coverage without them", "Coverage with them"], rows)


def trials():
    rows = [[*opening(cell), f"{overview(cell)['mean_re']:.2f}", *coverages(cell)] for cell in run_here(studies.TRIALS)]
    record("designs", [*OPENING, "Mean RE", *COVERAGES], rows)


def write():
    usual_settings("paper_settings", studies.PAPER + studies.WRONG_MODELS)
    usual_settings("other_settings", studies.STRESS)
    for table in (hard_cohorts, noise, confounding, cost_of_dwols, untidy, partial_reviews, trials):
        table()
