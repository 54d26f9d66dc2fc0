"""The R package installs, and gives Python's numbers. Its own tests run in .ci/check-r-package."""

import inspect
import json
import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssdtr
from ssdtr import DWOLS, QLearning, Stage
from ssdtr.checks.accuracy import Accuracy
from ssdtr.checks.treatment_balance import TreatmentBalance
from ssdtr.cli import main
from ssdtr.evaluation.comparison import Comparison
from ssdtr.evaluation.sensitivity import Sensitivity
from ssdtr.evaluation.subgroups import Subgroups
from ssdtr.planning.plan import Plan
from ssdtr.rules.tree.tree import Tree
from tests.readers import test_routes as routes

pytestmark = pytest.mark.r

PACKAGE = Path(__file__).parents[2] / "r_compat" / "ssdtr"
SURROGATES = "~log(1 + pain_6m) + remission_6m + remission_12m"


def close(found, wanted):
    assert_allclose(found, wanted, rtol=1e-9, atol=1e-12)


def run(*command, library, python=sys.executable, **variables):
    environment = {**os.environ, "R_LIBS": str(library), "RETICULATE_PYTHON": python, "LC_ALL": "C.UTF-8", **variables}
    environment = {name: value for name, value in environment.items() if value}
    return subprocess.run(list(map(str, command)), env=environment, capture_output=True, text=True)


@pytest.fixture(scope="module")
def table():
    data = ssdtr.datasets.load_ibd()
    data["age group"] = (data["age"] // 10).astype("Int64").mask(data.index == 4)
    return data.astype({"response_6m": "Int64", "response_12m": "Int64"})


@pytest.fixture(scope="module")
def data(table):
    drug1 = pd.Categorical(table["drug1"], ["infliximab", "unused", "adalimumab"])
    return table.assign(drug1=drug1, perianal=table["perianal"] == 1)


@pytest.fixture(scope="module")
def stages():
    return [
        Stage(
            "response_6m ~ I(`age group`^2) + (perianal + activity) * drug1", "as.factor(drug1) ~ perianal + activity"
        ),
        Stage("response_12m ~ response_6m + (drug1 + steroids_6m) * drug2", "drug2 ~ response_6m + drug1"),
    ]


@pytest.fixture(scope="module")
def fit(stages, data):
    return QLearning(stages, data, SURROGATES, missing="drop").fit()


@pytest.fixture(scope="module")
def in_r(library, table, fit):
    fit.save(library / "python.json")
    table.to_csv(library / "cohort.csv", index=False)
    script = Path(__file__).with_name("package.R")
    files = ("cohort.csv", "found.json", "fit.rds", "r.json", "python.json")
    done = run("Rscript", script, *(library / name for name in files), library=library)
    assert done.returncode == 0, done.stderr
    return json.loads((library / "found.json").read_text(encoding="utf-8"))


def test_coefficients_and_their_uncertainty(in_r, fit):
    assert list(in_r["coef"]) == [f"stage{stage}.{term}" for stage, term in fit.params.index]
    assert list(in_r["second"]) == list(fit.stage(2).params.index)
    close(list(in_r["coef"].values()), fit.params)
    close(in_r["vcov"], fit.cov_params())
    close(in_r["confint"], fit.conf_int(0.1))
    close(in_r["one_limit"], fit.conf_int().loc[[(1, "activity")]])
    close(in_r["table"], np.column_stack([fit.params, fit.bse, fit.tvalues, fit.pvalues]))
    assert in_r["limit_names"] == ["2.5 %", "97.5 %"]


def test_printing(in_r, fit):
    assert in_r["summary"] == fit.summary().as_text().splitlines()
    assert in_r["value_text"] == fit.value().summary().as_text().splitlines()
    assert "Stage 2 coefficients:" in in_r["print"]


def test_predictions_and_recommendations(in_r, fit, data):
    new = data.iloc[[6, 2, 11]]
    q, advice = fit.predict(new.assign(response_6m=1), stage=2), fit.recommend(new, stage=1, alpha=0.1)
    assert list(in_r["predict"]) == list(q.columns)
    close(pd.DataFrame(in_r["predict"]), q)
    pd.testing.assert_frame_equal(pd.DataFrame(in_r["advice"], new.index), advice, check_dtype=False, rtol=1e-9)
    assert in_r["advice_rows"] == ["p7", "p3", "p12"]
    assert in_r["one_patient"] == fit.recommend(new, stage=2)["treatment"].iloc[0]


def test_values(in_r, fit):
    value, found = fit.value(), in_r["value"]
    close([found["estimate"], found["se"], *found["conf.int"]], [value.estimate, value.se, *value.conf_int()])
    close(in_r["observed"], fit.value("observed").estimate)
    regime = ["infliximab", "ifelse(steroids_6m == 1, 'infliximab', 'adalimumab')"]
    close(in_r["regime"], fit.value(regime, "ipw", trim=0).estimate)
    close(in_r["cross_validated"], fit.value([None, "infliximab"], cv=3).estimate)


def test_options_of_the_model_and_the_fit(in_r, data):
    data = data.assign(chance=np.where(data["perianal"], 0.12, 0.09), site=(data.index + 1) % 30)
    labeled = data["response_6m"].notna()
    fit = QLearning(
        [
            Stage(
                "response_12m ~ activity * drug2",
                "drug2 ~ 1",
                probability={"infliximab": 0.4},
                eligible="steroids_6m == 0",
            )
        ],
        data[labeled],
        {"response_12m": "remission_12m"},
        unlabeled=data[~labeled],
        label_probability="chance",
        cluster="site",
        higher_is_better=False,
    ).fit(imputer="spline", folds=4, cov_type="HC0", seed=3)
    close(in_r["designed"]["coef"], fit.params)
    close(in_r["designed"]["vcov"], fit.cov_params())
    assert in_r["designed"]["blank"] == [True] * 6
    assert in_r["designed"]["treatment"] == fit.recommend({"activity": 1, "steroids_6m": 0})["treatment"].iloc[0]


def test_factors_logicals_and_blanks_survive(in_r):
    assert "stage1.drug1[T.adalimumab]" in in_r["coef"]
    assert in_r["advice_levels"] == ["infliximab", "unused", "adalimumab"]
    assert in_r["logical_type"] == "logical"
    assert "'age group'" in in_r["blank"]["message"] and "'p5'" in in_r["blank"]["message"]


def test_errors_and_warnings_become_conditions(in_r):
    assert in_r["blank"]["class"] == ["ssdtr_DataError", "ssdtr_error", "error", "condition"]
    assert "dates" in in_r["date"]["message"]
    assert in_r["unserved"]["class"][:3] == ["ssdtr_DataWarning", "ssdtr_warning", "warning"]


def test_comparisons_checks_and_plans(in_r, fit, stages, data):
    def same(name, wanted):
        found = pd.DataFrame(in_r[name])
        pd.testing.assert_frame_equal(found, wanted[found.columns], check_dtype=False, rtol=1e-9)

    comparison = fit.compare(cv=2)
    same("comparison", comparison.table.reset_index())
    same("balance", fit.diagnostics().balance.reset_index())
    same("tree", fit.tree().table)
    close(list(in_r["ratio"][0].values())[1:], comparison.ratio("learned", "observed"))
    close(in_r["dwols"], DWOLS(stages, data, SURROGATES, missing="indicator").fit().params)
    close(in_r["bootstrap"], fit.bootstrap(20, seed=2).draws)
    close(in_r["plan"], fit.plan().standard_errors(300))
    assert in_r["charts"] == [f"p{at + 1}" for at in np.flatnonzero(fit.select_charts(10)["review"])]
    assert in_r["described"] == str(fit.describe())


def test_every_method_of_a_result_has_its_function(in_r):
    generics = {"params", "bse", "tvalues", "pvalues", "conf_int", "cov_params", "summary", "predict", "plot"}
    generics |= {"to_csv", "to_latex", "comparison", "description"}
    renamed = {"save": "save_fit", "survival": "survival_curves", "standard_error_ranges": "standard_errors"}
    kinds = [ssdtr.QLearningResults, Comparison, Plan, Tree, Sensitivity, Subgroups, TreatmentBalance, Accuracy]
    methods = {name for kind in kinds for name in dir(kind) if not name.startswith("_")} - generics
    assert {renamed.get(name, name) for name in methods} <= set(in_r["exports"])


def test_every_argument_of_python_is_one_in_r(in_r):
    fit, in_python = ssdtr.QLearningResults, {"Stage": [Stage], "write_report": [ssdtr.write_report]}
    in_python |= {"qlearning": [QLearning, QLearning.fit], "survival_curves": [Comparison.survival]}
    for kind in (fit, Comparison, Sensitivity, Plan):
        in_python |= {name: [getattr(kind, name)] for name in in_r["arguments"] if callable(getattr(kind, name, None))}
    in_python["accuracy.ssdtr"] = in_python.pop("accuracy")
    for name in in_python.keys() - {"stage", "recommend", "methods_text"}:
        wanted = {argument for function in in_python[name] for argument in inspect.signature(function).parameters}
        assert wanted - {"self", "fit", "alpha", "ax", "r_matrix", "scalar"} <= set(in_r["arguments"][name]), name


def test_a_document_knits_again_from_its_cache(library, tmp_path):
    (tmp_path / "a.Rmd").write_text(
        "```{r}\nlibrary(ssdtr)\n```\n```{r, cache = TRUE}\ncomparison <- compare(example_fit(), cv = 2)\n```\n"
        '```{r}\nratio(comparison, "learned", "observed")\nvcov(comparison)\nconfint(comparison, level = 0.8)\n```\n'
    )
    knit = "setwd(commandArgs(TRUE)); cat(readLines(knitr::knit('a.Rmd', quiet = TRUE)))"
    first, second = (run("Rscript", "-e", knit, tmp_path, library=library) for _ in range(2))
    assert "learned / observed" in second.stdout and second.stdout == first.stdout, second.stderr


def test_a_fit_goes_from_either_language_to_the_other(in_r, fit, library):
    close(in_r["from_python"], fit.params)
    assert ssdtr.load(library / "r.json").summary().as_text() == fit.summary().as_text()


def test_a_fit_is_read_in_a_new_session(in_r, fit, library):
    code = """library(ssdtr); library(ggplot2); fit <- readRDS(commandArgs(TRUE)); summary(fit)
    cat(class(recommend(fit, data.frame(perianal = TRUE, activity = 0), 1)$treatment))
    qlearning(stage(y ~ a, propensity = a ~ 1), data.frame())"""
    done = run("Rscript", "-e", code, library / "fit.rds", library=library)
    assert done.stdout == fit.summary().as_text() + "\nfactor"
    assert "write Stage()" in done.stderr


@pytest.mark.filterwarnings("ignore::ssdtr.SsdtrWarning")
def test_a_random_table_gives_one_fit_by_every_route_from_r(library, tmp_path):
    tables = {str(tmp_path / f"{seed}.json"): routes.random_table(seed) for seed in range(3)}
    model = {"q": routes.Q, "propensity": routes.PROPENSITY, "imputation": routes.SURROGATES}
    for path, data in tables.items():
        data.to_json(path, orient="records")
    (tmp_path / "given").write_text(json.dumps({**model, "tables": list(tables), "out": str(tmp_path / "found")}))
    done = run("Rscript", Path(__file__).with_name("routes.R"), tmp_path / "given", library=library)
    assert done.returncode == 0, done.stderr
    for (path, data), found in zip(tables.items(), json.loads((tmp_path / "found").read_text()), strict=True):
        fit = routes.in_python(data)
        wanted = np.column_stack([fit.predict(data), fit.recommend(data)[["advantage", "se"]]]).ravel(order="F")
        for route, figures in found.items():
            assert_allclose(figures, [wanted, wanted], atol=1e-9, err_msg=route)
        stage = f'[[stages]]\nq = "{routes.Q}"\npropensity = "{routes.PROPENSITY}"\n'
        (tmp_path / "a.toml").write_text(f'data = "{path}.rds"\nimputation = "w"\n{stage}[fit]\nfolds = 3')
        assert main(["fit", str(tmp_path / "a.toml"), "--save", str(tmp_path / "fit.json")]) == 0
        assert_allclose(ssdtr.load(tmp_path / "fit.json").predict(data), fit.predict(data), atol=1e-9)


ALONE = {"python": "", "PYTHONPATH": "", "VIRTUAL_ENV": "", "PIP_NO_INDEX": "1"}
INSTALL = "setwd(tempdir()); a <- commandArgs(TRUE); ssdtr::install_ssdtr(a[1], a[2], folder = if (length(a) > 2) a[3])"


def wheel_that_says(answer, folder):
    """Write a stand-in for the Python package. It depends on nothing, so that pip needs no index."""
    wheel, about = folder / "ssdtr-9-py3-none-any.whl", "ssdtr-9.dist-info"
    folder.mkdir()
    with zipfile.ZipFile(wheel, "w") as archive:
        archive.writestr("ssdtr/__init__.py", "")
        archive.writestr("ssdtr/r/bridge.py", f"SERVES_0_3 = 1\ndef request(*given): return {{'result': {answer!r}}}")
        archive.writestr(f"{about}/METADATA", "Metadata-Version: 2.1\nName: ssdtr\nVersion: 9\n")
        archive.writestr(f"{about}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n")
        archive.writestr(f"{about}/RECORD", "")
    return wheel


def test_later_sessions_find_what_was_installed_unless_the_user_chooses_another_python(library, tmp_path):
    alone = {**ALONE, "library": library, "R_USER_DATA_DIR": str(tmp_path)}
    wheel, mine = wheel_that_says("the package's", tmp_path / "a folder"), tmp_path / "mine"
    (damaged := tmp_path / wheel.name).write_text("no archive")
    assert "pip failed" in run("Rscript", "-e", INSTALL, damaged, sys.executable, **alone).stderr
    assert not list(tmp_path.rglob("pyvenv.cfg"))
    done = run("Rscript", "-e", INSTALL, wheel, sys.executable, **alone)
    assert done.returncode == 0, done.stderr
    ask = "setwd(tempdir()); cat(ssdtr::load_ibd())"
    assert (done := run("Rscript", "-e", ask, **alone)).stdout == "the package's", done.stderr

    subprocess.run([sys.executable, "-m", "venv", mine], check=True)
    choose = f"setwd(tempdir()); reticulate::use_virtualenv('{mine}', required = TRUE); "
    done = run("Rscript", "-e", choose + "cat(ssdtr::ssdtr_available(), reticulate::py_available());" + ask, **alone)
    assert done.stdout == "FALSE FALSE" and f'install_ssdtr(source, folder = "{mine}")' in done.stderr
    run("Rscript", "-e", INSTALL, wheel_that_says("the user's", tmp_path / "other"), sys.executable, mine, **alone)
    assert run("Rscript", "-e", choose + ask, **alone).stdout == "the user's"
    assert run("Rscript", "-e", ask, **{**alone, "VIRTUAL_ENV": str(mine)}).stdout == "the user's"


def test_the_index_by_task_has_every_function(in_r):
    index = (PACKAGE / "man" / "ssdtr-package.Rd").read_text(encoding="utf-8")
    assert {name for name in in_r["exports"] if f"{{{name}()}}" not in index} == {"stage"}


def test_every_export_has_help_that_matches_its_code(library):
    code = 'cat(format(tools::undoc("ssdtr")), format(tools::codoc("ssdtr")), sep = "")'
    done = run("Rscript", "-e", code, library=library)
    assert (done.returncode, done.stdout) == (0, "")


def test_a_python_without_ssdtr_says_what_to_do(library):
    code = "ssdtr::qlearning(ssdtr::stage(y ~ a, a ~ 1), data.frame(y = 1, a = 1))"
    done = run("Rscript", "-e", code, library=library, python=str(library / "no-python"))
    assert done.returncode and "RETICULATE_PYTHON to that Python" in done.stderr


def test_the_versions_are_the_same():
    assert f"Version: {ssdtr.__version__}\n" in (PACKAGE / "DESCRIPTION").read_text()


@pytest.mark.parametrize("page", ["docs/r.md", "vignettes/8-coming-from-r.md"])
def test_the_manuals_r_code_runs(library, page, tmp_path, monkeypatch):
    root = PACKAGE.parents[1]
    (code,) = re.findall(r"```r\n(.*?)```", (root / page).read_text(encoding="utf-8"), re.DOTALL)
    monkeypatch.chdir(tmp_path)
    Path("example.R").write_text(code, encoding="utf-8")
    ssdtr.datasets.simulate("continuous", 135, 1272, seed=0).to_csv("cohort.csv", index=False)
    done = run("Rscript", "example.R", library=library)
    assert done.returncode == 0, done.stderr
    assert "estimate" in done.stdout and "runner_up" in done.stdout
