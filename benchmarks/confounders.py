"""The figures of docs/confounders.md. Each study resumes from its file in benchmarks/runs/.

python benchmarks/confounders.py [--replications N] [--peers FOLDER] [STUDY ...]

FOLDER holds rhc.csv, from the SUPPORT study of right heart catheterisation. Without it that study is left out.
"""

import argparse
import time
import warnings
import zlib
from functools import partial
from pathlib import Path

import confounded_cohorts as cohorts
import numpy as np
import pandas as pd
import tables
from intervals import replicate

import ssdtr


def estimates(study, data, model=ssdtr.QLearning, **options):
    """Return the effect of always treating against never and the true coefficients, each as (error, SE)."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = model(study.stages, data, study.imputation).fit(**options)
    regimes = {"always": [1] * len(study.stages), "never": [0] * len(study.stages)}
    with warnings.catch_warnings(action="ignore"):
        effect = fit.compare(regimes, cv=None).difference("always", "never")
    rows = {"effect": (effect["estimate"] - study.effect, effect["se"])}
    for stage in map(fit.stage, range(1, len(study.stages) + 1)):
        rows |= {
            term: (stage.params[term] - study.truth[term], stage.bse[term])
            for term in stage.treatment_terms
            if term in study.truth
        }
    return [{"of": name, "error": error, "se": se, "warned": bool(caught)} for name, (error, se) in rows.items()]


def simulated(draw, n_read, seed, **options):
    rng = np.random.default_rng(seed)
    study = draw(rng)
    return estimates(study, study.reviewed(n_read, rng), **options)


def reviewed_at_random(study, n_read, seed):
    return estimates(study, study.reviewed(n_read, np.random.default_rng(seed)))


def rhc(folder):
    data = pd.read_csv(folder / "rhc.csv")
    data["A"] = 1 * (data.pop("swang1") == "RHC")
    stage = ssdtr.Stage("death30 ~ A", "A ~ 1", confounders=" + ".join(data.columns[3:-1]))
    study = cohorts.Study(data, [stage], 0.0, {}, ("death30",), "died_in_hospital * log1p(stay)")
    (whole,) = estimates(study, data)
    print(f"rhc, every chart read: {whole['error']:.4f} ({whole['se']:.4f})")
    study.effect = whole["error"]
    return study


def boosted_aipw(seed):
    """The cross-fitted doubly robust estimate with DoubleML's documented boosting, on the cohorts of `kinked`."""
    from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

    study = cohorts.kinked(np.random.default_rng(seed))
    x, arm, y = (study.data[columns].to_numpy() for columns in (["x1", "x2", "x3"], "A", "Y"))
    scores, fold = np.zeros(len(y)), np.arange(len(y)) % 5
    for test in (fold == number for number in range(5)):
        classifier = HistGradientBoostingClassifier(learning_rate=0.05, max_depth=3).fit(x[~test], arm[~test])
        for level, chance in enumerate(classifier.predict_proba(x[test]).clip(0.01, 0.99).T):
            train = ~test & (arm == level)
            mean = HistGradientBoostingRegressor(max_depth=3).fit(x[train], y[train]).predict(x[test])
            scores[test] += (2 * level - 1) * (mean + (arm[test] == level) * (y[test] - mean) / chance)
    return [
        {"of": "effect", "error": scores.mean() - study.effect, "se": scores.std() / len(y) ** 0.5, "warned": False}
    ]


def without_effect(seed):
    """The cross-validated gain of the learned rule over never treating, where the treatment does nothing."""
    rng = np.random.default_rng(seed)
    study = cohorts.flags(rng, 2000)
    data = study.data
    data[["Y", "W"]] = data[["Y", "W"]].sub(data.A * (0.4 + 0.5 * data.x), axis=0)
    with warnings.catch_warnings(action="ignore"):
        fit = ssdtr.QLearning(study.stages, study.reviewed(300, rng), "W").fit()
        gain = fit.compare({"never": [0]}).difference("learned", "never")
    return [{"of": "gain", "error": gain["estimate"], "se": gain["se"], "warned": False}]


# Studies whose names agree up to the comma share their cohorts.
STUDIES = {
    "flags": partial(simulated, cohorts.flags, 300),
    "flags, in the propensity": partial(
        simulated, partial(cohorts.flags, size=4000, in_propensity=True), 200, model=ssdtr.DWOLS
    ),
    "prescribers": partial(simulated, cohorts.prescribers, 200),
    "prescribers, in the propensity": partial(
        simulated, partial(cohorts.prescribers, in_propensity=True), 200, model=ssdtr.DWOLS
    ),
    "curved": partial(simulated, cohorts.curved, 300),
    "curved, linear": partial(simulated, cohorts.curved, 300, adjuster="linear"),
    "kinked, all read": partial(simulated, cohorts.kinked, 3000),
    "kinked, boosted AIPW": boosted_aipw,
    "kinked, a tenth read": partial(simulated, cohorts.kinked, 300),
    "kinked twice, all read": partial(simulated, cohorts.kinked_twice, 3000),
    "kinked twice, a tenth read": partial(simulated, cohorts.kinked_twice, 300),
    "small": partial(simulated, cohorts.small, 300),
    "small, written out": partial(simulated, partial(cohorts.small, written_out=True), 300),
    "no effect": without_effect,
}


def unless_refused(study, name, number):
    try:
        return study([zlib.crc32(name.split(",")[0].encode()), number])
    except ssdtr.SsdtrError:
        return []


def run(name, study, replications):
    stem = f"confounders {name}".replace(",", "").replace(" ", "_")
    done = replicate(stem, partial(unless_refused, study, name), replications, 1)
    summary = []
    for estimate, rows in pd.DataFrame([row for replication in done for row in replication]).groupby("of", sort=False):
        figures = rows.error.mean(), (rows.error**2).mean() ** 0.5, rows.se.mean()
        shares = (rows.error.abs() < 1.96 * rows.se).mean(), rows.warned.mean()
        summary.append([name, estimate, len(done), done.count([]), *np.round(figures, 4), *np.round(shares, 3)])
    headers = ["Study", "Estimate", "Replications", "Refused", "Bias", "RMSE", "SE", "Coverage", "Warned"]
    tables.record("confounders", headers, summary, keys=2)


# The manual's rows, with the charts that are read.
SHOWN = {
    "flags": ("60 confounders, with rare flags", "300 of 5,000"),
    "prescribers": ("100 prescribers", "200 of 4,000"),
    "curved": ("A square, a product and a step", "300 of 5,000"),
    "curved, linear": ('The same with `"linear"`', "300 of 5,000"),
    "kinked, all read": ("A kink and an interaction", "All 3,000"),
    "kinked, boosted AIPW": ("The same by boosted AIPW", "All 3,000"),
    "kinked, a tenth read": ("The same with a tenth read", "300 of 3,000"),
    "kinked twice, all read": ("Kinks at two decisions", "All 3,000"),
    "kinked twice, a tenth read": ("The same with a tenth read", "300 of 3,000"),
    "small": ("Three confounders in straight lines", "300 of 3,000"),
    "small, written out": ("The same, written out in the formulas", "300 of 3,000"),
    "rhc": ("Real: heart catheterisation, 51 confounders", "400 of 5,735"),
}


def publish():
    effects = tables.measured("confounders").query("Estimate == 'effect'").set_index("Study")
    figures = effects[["Bias", "RMSE", "Coverage"]].astype(float).map("{:.3f}".format)
    rows = [[*words, effects["Replications"][name], *figures.loc[name]] for name, words in SHOWN.items()]
    tables.publish("confounders.md", "confounders", ["Confounding", "Reviewed", "Runs", *figures], rows)


def cost():
    """Time a model and its fit on 6,000 patients with 50 curved confounders, against one with a single covariate."""
    study = cohorts.curved(rng := np.random.default_rng(0), 6000, 50)
    data, plain, seconds = study.reviewed(400, rng), [ssdtr.Stage("Y ~ x * A", "A ~ x")], {}
    for name in ["plain", "linear", "auto"] * 5:
        start = time.process_time()
        with warnings.catch_warnings(action="ignore"):
            model = ssdtr.QLearning(plain if name == "plain" else study.stages, data, "W")
            model.fit(adjuster="linear" if name == "linear" else "auto")
        seconds[name] = min(seconds.get(name, np.inf), time.process_time() - start)
    print(
        *(f"{name} {taken:.3f} s ({taken / seconds['plain']:.1f} times)" for name, taken in seconds.items()), sep=", "
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=[*STUDIES, "rhc", "cost"])
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--peers", type=Path)
    arguments = parser.parse_args()
    for chosen in arguments.studies:
        if chosen == "cost":
            cost()
        elif chosen != "rhc":
            run(chosen, STUDIES[chosen], arguments.replications)
        elif arguments.peers:
            run(chosen, partial(reviewed_at_random, rhc(arguments.peers), 400), arguments.replications)
    publish()
