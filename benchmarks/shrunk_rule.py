"""Measure the shrunk rule: its regret, its cross-validated value, and its gain on two real trials.

Writes the tables of docs/shrunk-rule.md and docs/figures/regret.png. Each study resumes from its file in
benchmarks/runs/. The study of ACTG 175 needs that trial's table, from the R package speff2trial, as a CSV file.
"""

import argparse
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd
from intervals import replicate
from rule_cohorts import COHORTS, NULLS, random_cohort
from tables import DOCS, publish, record
from truths import file_name

import ssdtr
from ssdtr.results.fit import QLearningResults, record_of

GENERATORS, DRAWS = 300, 4


def unshrunk(fit):
    """Return the plain fit that a shrunk one holds, which saves fitting it again."""
    stages = tuple(replace(stage, rule=replace(stage.rule, shrinkage=None)) for stage in record_of(fit).stages)
    return QLearningResults(replace(record_of(fit), stages=stages))


def regrets(cohort, seed, trees=False):
    """Return the regrets of the best single arm, of the plain rule or its tree, and of the shrunk one."""
    rng = np.random.default_rng(seed)
    model = cohort.model(cohort.draw(rng))
    fit = model.fit(rule="shrunk")
    best, *others = cohort.values([model.fit().tree(), fit.tree()] if trees else [unshrunk(fit), fit], rng)
    return [best - value for value in others]


def ratio(draws):
    """Return the shrunk rule's mean regret over the plain one's, with its Monte Carlo error."""
    _, plain, shrunk = np.transpose(draws)
    estimate = shrunk.mean() / plain.mean()
    return estimate, (shrunk - estimate * plain).std(ddof=1) / plain.mean() / len(plain) ** 0.5


def regret(run):
    results = {name: run(f"regret {name}", partial(regrets, cohort), 500) for name, cohort in COHORTS.items()}
    results["A few effects, as a tree"] = run("trees", partial(regrets, COHORTS["A few effects"], trees=True), 100)
    rows = [
        [name, len(draws), *(f"{mean:z.3f}" for mean in np.mean(draws, 0)), "{:.2f} ± {:.3f}".format(*ratio(draws))]
        for name, draws in results.items()
    ]
    publish("shrunk-rule.md", "regret", ["Cohort", "Runs", "Best single arm", "Plain", "Shrunk", "Ratio"], rows)
    draw({name: np.mean(draws, axis=0) for name, draws in results.items()})


def draw(means):
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    _, plain, shrunk = np.transpose(list(means.values()))
    ax.hlines(list(means), plain, shrunk, color="0.8", zorder=0)
    ax.scatter(plain, list(means), color="0.45", marker="s", label="Plain rule")
    ax.scatter(shrunk, list(means), color="#0072B2", label="Shrunk rule")
    ax.set(xlabel="Regret against the best possible rule", xlim=(0, None))
    ax.set_title("Simulated cohorts, with 200 of 5,000 charts read", fontsize=10)
    ax.invert_yaxis()
    ax.legend(loc="upper right")
    figure.savefig(DOCS / "figures" / "regret.png", dpi=110)


def of_generator(number):
    cohort, draws = random_cohort(np.random.default_rng([1, number])), []
    for seed in range(DRAWS):
        try:
            draws.append(regrets(cohort, [2, number, seed]))
        except ssdtr.SsdtrError:
            continue
    return [len(cohort.names), cohort.reviewed, str(cohort.outcome), len(cohort.surrogates), draws]


def generators(run):
    results = [row for row in run("generators", of_generator, GENERATORS) if len(row[-1]) > 1]
    # Where the plain rule makes no mistake there is no ratio.
    rows = [[at, *facts, len(draws), *np.mean(draws, axis=0).round(5)] for at, (*facts, draws) in enumerate(results)]
    headers = [
        "generator",
        "candidates",
        "reviewed",
        "outcome",
        "surrogates",
        "runs",
        "best_single_arm",
        "plain",
        "shrunk",
    ]
    record("shrunk_rule_generators", headers, rows)
    table = pd.DataFrame(rows, columns=headers).eval("ratio = (shrunk + 1e-5) / (plain + 1e-5)")
    print(table["ratio"].describe(), table[table["ratio"] > 1.25].to_string(), sep="\n")


def judged(cohort, seed):
    """Return whether the value covers, two findings against the care given, and how often an advantage is covered."""
    rng = np.random.default_rng([3, seed])
    fit = cohort.model(cohort.draw(rng)).fit(rule="shrunk")
    comparison, truth, x = fit.compare(), cohort.values([fit], rng)[-1], cohort.covariates(rng, 500)
    value, advice = comparison.table.loc["learned"], fit.recommend(pd.DataFrame(x, columns=cohort.names))
    advantage = np.diff(cohort.means(x))[:, 0] * (2 * advice["treatment"] - 1)
    return [
        float(value["lower"] <= truth <= value["upper"]),
        float(comparison.tailoring["lower"] > 0),
        float(comparison.difference("learned", "observed")["lower"] > 0),
        advantage.between(advice["lower"], advice["upper"]).mean(),
    ]


def coverage(run):
    rows = []
    for name, cohort in {"A few effects": COHORTS["A few effects"], **NULLS}.items():
        draws = run(f"value {name}", partial(judged, cohort), 300)
        rows.append([name, len(draws), *(f"{mean:.3f}" for mean in np.mean(draws, axis=0))])
    headers = ["Value covers", "Tailoring helps", "Beats the care given", "Advantage covers"]
    publish("shrunk-rule.md", "coverage", ["Cohort", "Runs", *headers], rows)


@cache
def trial(path):
    """Return a trial's table with the columns A and Y, its candidates, its surrogates, and the charts to read."""
    if path is None:
        star = ssdtr.datasets.load_star()
        star = star.assign(A=1 * (star["class_k"] == "small"), Y=star["math_k"])
        return star, "female + black + free_lunch + age + location", "read_k", 300
    actg = pd.read_csv(path).dropna(subset="cd496")
    candidates = "age + wtkg + karnof + cd40 + cd80 + gender + race + symptom + str2"
    return actg.assign(A=1 * (actg["arms"] > 0), Y=actg["cd496"]), candidates, "cd420 + cd820", 200


def gains(path, seed):
    """Learn on 70% of a trial, and return the gains over tossing a coin on the rest."""
    data, candidates, surrogates, n_read = trial(path)
    data = data.sample(frac=1, random_state=seed).reset_index(drop=True)
    training, test = data[: int(0.7 * len(data))], data[int(0.7 * len(data)) :]
    stage = ssdtr.Stage(f"Y ~ A * ({candidates})", "A ~ 1")
    try:
        fit = ssdtr.QLearning([stage], training.assign(Y=training["Y"][:n_read]), surrogates).fit(rule="shrunk")
    except ssdtr.DataError:
        # The charts held nobody of some category in one arm.
        return None
    rules = unshrunk(fit), fit, ssdtr.QLearning([stage], training).fit()
    effect = test["Y"] - test["Y"].mean()
    effect = effect * np.where(test["A"], 1 / test["A"].mean(), -1 / (1 - test["A"].mean()))
    return [effect.mean() / 2, *((effect * (rule.recommend(test)["treatment"] - 0.5)).mean() for rule in rules)]


def trials(run, path):
    studies = {"STAR": None} | ({"ACTG 175": path} if path else {})
    results = {name: [*filter(None, run(f"trial {name}", partial(gains, path), 200))] for name, path in studies.items()}
    rows = [[name, len(draws), *(f"{mean:.1f}" for mean in np.mean(draws, axis=0))] for name, draws in results.items()]
    publish("shrunk-rule.md", "trials", ["Trial", "Splits", "Best single arm", "Plain", "Shrunk", "Every chart"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help="any of regret, generators, coverage, trials")
    parser.add_argument("--actg175", help="the path of the trial's table")
    parser.add_argument("--at-most", type=int, default=10**6, help="the most replications of a study")
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()

    def run(name, function, count):
        name = file_name("shrunk", name.replace("/", " "))
        return replicate(name, function, min(count, arguments.at_most), arguments.jobs)

    studies = {"regret": regret, "generators": generators, "coverage": coverage}
    studies["trials"] = partial(trials, path=arguments.actg175)
    for study in arguments.studies or studies:
        studies[study](run)
