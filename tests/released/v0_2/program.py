"""A program that uses what ssdtr 0.2.0 added, on simulated data. It must run unchanged on every later release."""

import io
import json
import shutil
from contextlib import chdir, redirect_stdout
from pathlib import Path

import numpy as np
import pandas as pd

import ssdtr
from ssdtr.cli import main
from ssdtr.r import bridge
from tests.released.program import axes

FILES = Path(__file__).parent / "files"
FIRST = {"q": "y1 ~ z + x * a1", "propensity": "a1 ~ x", "completed": "seen ~ x"}
SECOND = {"q": "y2 ~ y1 + x + group + z * a2", "propensity": "a2 ~ x", "eligible": "died == 0"}
STAGES = [
    ssdtr.Stage(**FIRST),
    ssdtr.Stage(**SECOND, otherwise=0, available={"c": "x > -1"}, reached="stayed ~ z"),
]
TIMED = ssdtr.Stage("Surv(days, event) ~ x * a1", "a1 ~ x", horizon=300, measure="survival", censoring="~ x")
COMMANDS = [
    "fit analysis.toml --json results.json --tables tables --save fit.json --save-tree tree.json --report report.html",
    "fit survival.toml --json survival_results.json --save survival_fit.json",
    "recommend fit.json cohort.csv --id id --stage 1 -o recommended.csv",
    "recommend tree.json cohort.csv --id id --stage 1 -o recommended_by_tree.csv",
    "select pilot.toml -n 40 -o selected.csv",
    "select pilot.toml --n 40 --target effects --seed 1 --output for_effects.csv",
    "select pilot.toml -n 40 --target 1:x:a1[T.old] -o for_a_term.csv",
]
SELECT = (
    "select pilot.toml -n 1 -o next.csv --data cohort.csv --encoding utf-8 --separator , --decimal . --header 1 "
    "--sheet patients --object patients --no-value-labels --blanks NA"
)


def cohort(n_labeled=250, n_unlabeled=250, seed=0):
    """Simulate two decisions with deaths, losses, a closed arm and a blank covariate, and a censored time."""
    rng, size = np.random.default_rng(seed), n_labeled + n_unlabeled
    x, z, a1 = *rng.normal(size=(2, size)).round(3), rng.choice(["new", "old"], size)
    a2 = np.where(x > -1, rng.choice(["a", "b", "c"], size), rng.choice(["a", "b"], size))
    seen, stayed, died = rng.random((3, size)) < [[0.9], [0.9], [0.1]]
    y1 = rng.normal(x * (a1 == "new"))
    y2 = rng.normal(0.5 * y1 + (a2 == "b") * z)
    lived, followed = rng.exponential(500 * np.exp(0.5 * x * (a1 == "new"))), rng.uniform(0, 1500, size)
    data = pd.DataFrame({"id": np.arange(size), "x": x, "z": z, "a1": a1, "a2": a2, "y1": y1, "y2": y2})
    data = data.assign(seen=1 * seen, stayed=1 * (seen & (stayed | died)), died=1 * (seen & died))
    data = data.assign(days=np.ceil(np.minimum(lived, followed)), event=1.0 * (lived < followed))
    data = data.assign(w1=rng.normal(y1, 0.5), w2=rng.normal(y2, 0.5), w3=rng.normal(np.log(lived), 0.5))
    data["group"] = pd.Series(rng.choice(["p", "q"], size)).mask(rng.random(size) < 0.15)
    data.loc[~seen, "y1"] = np.nan
    data.loc[(data.stayed == 0) | (data.died == 1), ["a2", "y2"]] = np.nan
    data.loc[n_labeled:, ["y1", "y2", "days", "event"]] = np.nan
    return data.assign(site=rng.integers(30, size=size), chance=n_labeled / size).round(3)


def fitting(folder):
    data = cohort()
    options = {"label_probability": "chance", "cluster": "site", "missing": "indicator", "higher_is_better": True}
    model = ssdtr.DWOLS(stages=STAGES, data=data[:400], imputation="w1 + w2", unlabeled=data[400:], **options)
    fit, pilot = model.fit(), ssdtr.QLearning([TIMED], data, "w3").fit()
    tree = fit.tree(depth=1, features={1: ["x"], 2: ["z"]}, min_share=0.1)
    tree.save(path=folder / "tree.json")
    comparison, timed = fit.compare({"tree": tree}, cv=2), pilot.compare(cv=2)
    selection, plan = pilot.select_charts(n=40, target="value", seed=1), pilot.plan()
    needed = plan.reviews_needed("value", 0.12, n_patients=5000)
    extras = {"comparison": comparison, "tree": tree, "bootstrap": fit.bootstrap(20)}
    ssdtr.write_report(fit=fit, path=folder / "report.html", title="A simulated cohort", alpha=0.1, **extras)
    return {
        "stage": STAGES[1],
        "fit": fit,
        "describe": fit.describe(),
        "tree": tree,
        "tree recommend": ssdtr.load(folder / "tree.json").recommend(new=data[:5], stage=1),
        "tree plot": tree.plot(stage=1, ax=axes()),
        "tree value": fit.value(tree),
        "table_one": fit.table_one(stage=1, columns=["x", "group"]),
        "methods_text": fit.methods_text(comparison, tree),
        "comparison": timed,
        "ratio": timed.ratio(first="learned", second="best fixed").to_dict(),
        "survival": timed.survival(regimes=["learned"], times=[100, 200]),
        "plot_survival": timed.plot_survival(regimes=["learned"], times=[200], ax=axes()),
        "plot_coefficients": fit.plot_coefficients(main_effects=True, ax=axes()),
        "diagnostics": fit.diagnostics(),
        "selection": selection,
        "selection precision": selection.precision,
        "selection text": selection.summary(),
        "plan": plan,
        "ranges": plan.standard_error_ranges(n_labeled=300, n_unlabeled=1000),
        "needed": {"reviews": needed, "lower": float(needed.lower), "upper": float(needed.upper)},
    }


def simulating(folder):
    own = ssdtr.simulation.Setting(cohort, [TIMED], "w3", estimator=ssdtr.DWOLS)
    built_in = ssdtr.datasets.setting("wrong_main_effects", estimator=ssdtr.DWOLS)
    return {
        "settings": dict.fromkeys(ssdtr.datasets.SETTINGS),
        "own": type(own.model(cohort())).__name__,
        "built in": built_in.model(built_in.simulate(50, 50)),
    }


def from_r(folder):
    """Make each request of the R package 0.2.0, which users may keep while they upgrade the Python package."""
    answers = {}

    def received(sent):
        if isinstance(sent, dict) and sent.get("r_type") == "frame":
            return pd.DataFrame(columns=sent["names"])
        if isinstance(sent, dict):
            return {key: None if key in ("python", "bytes") else received(part) for key, part in sent.items()}
        return sent

    def ask(request, **arguments):
        answer = bridge.request(request, arguments)
        assert "error" not in answer, answer
        answers[f"{request} {arguments.get('method', '')}".strip()] = received(answer["result"])
        return answer["result"].get("python") if isinstance(answer["result"], dict) else None

    data, path, level = cohort(), str(folder / "fit.json"), {"stage": 1.0, "alpha": 0.05}
    stage = {"q": TIMED.q, "propensity": TIMED.propensity, "horizon": 300.0, "eligible": None}
    model = {"data": data, "imputation": "~w3", "cluster": None}
    fit = ask("fit", estimator="DWOLS", stages=[stage], model=model, options={"seed": 0.0})
    ask("save", object=fit, path=path)
    ask("load", path=path)
    for method in ("describe", "table_one", "efficiency", "diagnostics"):
        ask("invoke", object=fit, method=method, arguments=[])
    tree, plan = (ask("invoke", object=fit, method=method, arguments=[]) for method in ("tree", "plan"))
    comparison = ask("invoke", object=fit, method="compare", arguments={"cv": 2.0})
    bootstrap = ask("invoke", object=fit, method="bootstrap", arguments={"replications": 20.0})
    ask("invoke", object=fit, method="select_charts", arguments={"n": 40.0})
    for method in ("difference", "ratio"):
        ask("invoke", object=comparison, method=method, arguments={"first": "learned", "second": "observed"})
    ask("invoke", object=comparison, method="cov_params", arguments=[])
    ask("invoke", object=comparison, method="survival", arguments={"regimes": None, "times": 100.0})
    ask("invoke", object=bootstrap, method="conf_int", arguments={"alpha": 0.1})
    ask("invoke", object=plan, method="standard_error_ranges", arguments={"n_labeled": 300.0})
    ask("invoke", object=tree, method="recommend", arguments={"new": data[:5], "stage": 1.0})
    ask("text", object=tree)
    ask("summary", object=fit, form="latex", **level)
    ask("inference", fit=fit, **level)
    ask("t_test", fit=fit, hypotheses="x:a1old = 0", **level)
    ask("wald_test", fit=fit, stage=None, hypotheses="stage1.x = 0")
    ask("value", fit=fit, options={"regime": "new"}, alpha=0.05)
    ask("methods_text", fit=fit, results=[{"regime": "new"}, comparison])
    ask("reviews_needed", plan=plan, arguments={"target": "value", "width": 25.0, "n_patients": 5000.0})
    ask("write_report", fit=fit, path=str(folder / "report.html"), comparison=comparison)
    ask("load_ibd")
    ask("predict", fit=fit, new=None, stage=1.0, errors=True)
    ask("recommend", fit=fit, new=None, **level)
    for request in ("fitted", "residuals", "plot_overlap"):
        ask(request, fit=fit, stage=1.0)
    ask("plot_coefficients", fit=fit, main_effects=False, **level)
    ask("plot_effect", fit=fit, covariate="x", at=[], **level)
    ask("plot_calibration", fit=fit, outcome=None)
    ask("plot_tree", tree=tree, stage=None)
    return answers


def commands(folder):
    for path in [FILES / "cohort.csv", *FILES.glob("*.toml")]:
        shutil.copy(path, folder)
    with chdir(folder), redirect_stdout(io.StringIO()):
        for line in COMMANDS:
            assert main(line.split()) == 0, line
    written = {path.name: pd.read_csv(path) for path in sorted(folder.rglob("*.csv"))}
    return {"results": json.loads((folder / "results.json").read_text()), **written}


PARTS = {part.__name__: part for part in (fitting, simulating, from_r, commands)}
