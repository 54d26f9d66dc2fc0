"""Measure the ranges of `plan()`, and the gain from `select_charts()`.

Writes to docs/planning.md and data/measured/. Each study resumes from its file in benchmarks/runs/.
"""

import itertools
from functools import partial

import numpy as np
import pandas as pd
from intervals import main, replicate
from scipy.special import expit, ndtri
from tables import publish, record

import ssdtr

# The setting, then the labelled and the unlabelled patients of the pilot and of the planned study.
PLANS = [
    ("continuous", (135, 1272), (500, 10_000)),
    ("ehr", (135, 1272), (500, 10_000)),
    ("binary", (100, 2900), (400, 2600)),
    ("flag_40_percent", (80, 2920), (500, 2500)),
    ("flag_8_percent", (300, 4700), (900, 4100)),
    ("costs", (150, 2850), (500, 2500)),
    ("word_counts", (80, 1420), (300, 1200)),
    ("review_by_grade", (200, 2800), (500, 2500)),
    ("hospitals", (150, 2850), (600, 2400)),
    ("whole_hospitals", (750, 2250), (1500, 1500)),
    # These four had no part in setting the ranges' constants.
    ("ibd", (135, 1272), (500, 907)),
    ("three_arms", (135, 1272), (500, 907)),
    ("skewed", (135, 1272), (500, 907)),
    ("review_by_code", (230, 4770), (600, 4400)),
]
# The setting, the target, the waves after the pilot, and the replications.
SELECTIONS = [
    ("continuous", "value", (200,), 600),
    ("binary", "value", (200,), 600),
    ("continuous", "value", (100, 100), 100),
    ("continuous", "effects", (200,), 100),
    ("costs", "value", (200,), 100),
    ("hospitals", "value", (200,), 100),
]
PILOT, PATIENTS = 100, 3000


def fit_of(name, sizes, seed):
    setting = ssdtr.datasets.setting(name)
    return setting.model(setting.simulate(*sizes, seed)).fit(seed=seed)


def planned(name, pilot, study, seed):
    plan = fit_of(name, pilot, seed).plan()
    return {"table": plan.table.to_dict("list"), "projected": plan.standard_error_ranges(*study).to_dict("list")}


def reported(name, study, seed):
    fit = fit_of(name, study, 10**6 + seed)
    return [*fit.bse, fit.value().se]


def holds(lower, upper, truth):
    return (lower <= truth) & (truth <= upper)


def planning(jobs, pilots=100, studies=50):
    rows = []
    for name, pilot, study in PLANS:
        found = replicate(f"plans_{name}", partial(planned, name, pilot, study), pilots, jobs)
        table, projected = (
            {column: np.array([own[part][column] for own in found]) for column in found[0][part]}
            for part in ("table", "projected")
        )
        truth = np.mean(replicate(f"planned_{name}", partial(reported, name, study), studies, jobs), axis=0)
        se, supervised = table["se"].mean(axis=0), table["supervised_se"].mean(axis=0)
        truths = {"se": se, "supervised_se": supervised, "equivalent_charts": pilot[0] * (supervised / se) ** 2}
        own = [holds(table[f"{key}_lower"], table[f"{key}_upper"], true).mean() for key, true in truths.items()]
        held = holds(projected["lower"], projected["upper"], truth)
        figures = [f"{share:.2f}" for share in (held[:, :-1].mean(), held[:, -1].mean(), *own)]
        error = np.median(projected["se"] / truth - 1)
        rows.append(
            [
                f"`{name}`",
                f"{pilot[0]:,} of {sum(pilot):,}",
                f"{study[0]:,} of {sum(study):,}",
                f"{error:+.0%}",
                *figures,
            ]
        )
    headers = ["Setting", "Pilot", "Study", "Median error", "Projected: coefficients", "Projected: value"]
    record("planning_ranges", [*headers, "`se`", "`supervised_se`", "Charts saved"], rows)


def reviewed_twice(name, target, waves, seed):
    """After one pilot, review the same cohort by selection and at random."""
    setting, rng = ssdtr.datasets.setting(name), np.random.default_rng([seed, 1])
    everyone, order = setting.simulate(PATIENTS, 0, seed), rng.permutation(PATIENTS)
    outcomes = [stage.q.partition("~")[0].strip() for stage in setting.stages]

    def fit(read, probability=None):
        data = everyone.assign(probability=probability)
        data.loc[~read, outcomes] = np.nan
        design = {} if probability is None else {"label_probability": "probability"}
        return ssdtr.QLearning(setting.stages, data, setting.imputation, **setting.options, **design).fit(seed=seed)

    read = order < PILOT
    selected = fit(read)
    for wave in waves:
        selection = selected.select_charts(wave, target, seed)
        read = read | selection["review"].to_numpy()
        selected = fit(read, selection["probability"])
    found = {"expected": selection.precision["gain"].tolist()}
    for label, own in (("selected", selected), ("random", fit(order < read.sum()))):
        value = own.value()
        limits = [*own.conf_int().to_numpy(), value.conf_int()]
        found[label] = np.column_stack([[*own.params, value.estimate], limits]).tolist()
    return {**found, "effects": [term in selected.stage(at).treatment_terms for at, term in selected.params.index]}


def selection(jobs):
    rows = []
    for name, target, waves, count in SELECTIONS:
        label = "_".join(["selection", name, target, *map(str, waves)])
        found = pd.DataFrame(replicate(label, partial(reviewed_twice, name, target, waves), count, jobs))
        truth = ssdtr.datasets.setting(name).truth()
        truth, effects = np.append(truth.params, truth.value), np.flatnonzero(found["effects"][0])
        selected, random, expected = (np.array(found[key].tolist()) for key in ("selected", "random", "expected"))
        squares = [(own[..., 0] - truth) ** 2 for own in (random, selected)]
        gain = np.sqrt(squares[0].mean(axis=0) / squares[1].mean(axis=0))
        relative = [own[:, -1] / own[:, -1].mean() for own in squares]
        mcse = gain[-1] * np.std(relative[0] - relative[1]) / 2 / np.sqrt(count)
        covered = holds(selected[..., 1], selected[..., 2], truth).mean(axis=0)
        promised = f"{np.median(expected[:, -1]):.2f}, {np.median(expected[:, effects].mean(axis=1)):.2f}"
        rows.append(
            [
                *(f"`{name}`", target, " + ".join(map(str, waves)), f"{count:,}"),
                *(f"{gain[-1]:.2f} ({mcse:.2f})", f"{gain[effects].mean():.2f}", promised if len(waves) == 1 else ""),
                *(f"{covered[-1]:.3f}", f"{covered[effects].mean():.3f}"),
            ]
        )
    headers = ["Setting", "Target", "Waves", "Replications", "Value's gain", "Effects' gain", "Expected gains"]
    record("chart_selection", [*headers, "Value's coverage", "Effects' coverage"], rows, keys=3)


def missed_deaths(measure, design, seed, size=4000, horizon=5):
    """Tell which intervals cover, when 300 charts are read and a code misses 15% of the deaths."""
    rng = np.random.default_rng([seed, 21])
    x, everyone = rng.normal(size=size), ndtri((np.arange(5000) + 0.5) / 5000)
    arm = rng.binomial(1, expit(0.8 * x))
    death, censoring = rng.exponential(np.exp(0.5 * arm - 0.7 * x) / 0.03), rng.exponential(20, size)
    time = np.minimum(death, censoring if measure else np.inf)
    code = rng.binomial(1, np.where((time == death) & (time <= horizon), 0.85, 0.03))
    outcomes = pd.DataFrame({"time": time, "died": (time == death) * 1, "alive": (death > horizon) * 1})
    stage = ssdtr.Stage("alive ~ x * A", "A ~ x")
    if measure:
        stage = ssdtr.Stage("Surv(time, died) ~ x * A", "A ~ x", horizon=horizon, measure=measure)

    def fit(read, probability=None):
        data = outcomes.where(read, axis=0).assign(x=x, A=arm, code=code, p=probability)
        return ssdtr.QLearning([stage], data, "code", label_probability=None if probability is None else "p").fit()

    order = pd.Series(rng.permutation(size))
    if design == "enriched":
        reviewed = fit(order.groupby(code).rank() <= 150, 150 / np.bincount(code)[code])
    else:
        selection = fit(order < 150).select_charts(150, seed=seed)
        reviewed = fit((order < 150) | selection["review"], selection["probability"])
    hazard = 0.03 * horizon * np.exp(0.7 * everyone - [[0], [0.5]])
    truth = (horizon * -np.expm1(-hazard) / hazard if measure == "mean_time" else np.exp(-hazard)).mean(axis=1)
    comparison = reviewed.compare([0, 1], cv=None)
    rows = [comparison.table.loc["0"], comparison.table.loc["1"], comparison.difference("1", "0")]
    return [bool(row["lower"] < true < row["upper"]) for row, true in zip(rows, [*truth, np.ptp(truth)], strict=True)]


def rare_events(jobs, count=1000):
    rows, outcomes = [], {"survival": "Survival", "mean_time": "Mean time", None: "0/1, uncensored"}
    for design, (measure, outcome) in itertools.product(("enriched", "selected"), outcomes.items()):
        covered = replicate(f"rare_{design}_{measure}", partial(missed_deaths, measure, design), count, jobs)
        rows.append([design.capitalize(), outcome, count, *(f"{share:.3f}" for share in np.mean(covered, axis=0))])
    publish("planning.md", "rare", ["Review", "Outcome", "Replications", "Untreated", "Treated", "Difference"], rows)


if __name__ == "__main__":
    main({"planning": planning, "selection": selection, "rare_events": rare_events}, __doc__)
