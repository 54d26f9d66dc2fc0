import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import ssdtr


def python(code, **options):
    return subprocess.run([sys.executable, "-c", code], text=True, stderr=subprocess.PIPE, **options)


def test_help_imports_nothing_heavy():
    code = "import sys, ssdtr.cli; ssdtr.cli.main(['--help']); assert not {'numpy', 'pandas'} & set(sys.modules)"
    done = python(code, stdout=subprocess.PIPE)
    assert done.returncode == 0 and "examples:" in done.stdout


def test_fit_needs_no_extra_and_a_closed_pipe_costs_no_file(study):
    reader, writer = os.pipe()
    os.close(reader)
    code = (
        "import sys; sys.modules.update(dict.fromkeys(['matplotlib', 'pyarrow', 'openpyxl', 'rdata', 'pyreadstat']))\n"
        "import ssdtr.cli; sys.exit(ssdtr.cli.main(['fit', 'a.toml', '--save', 'fit.json']))"
    )
    done = python(code, stdout=writer)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, "") and ssdtr.load("fit.json").n_labeled == 100


def test_version_and_usage(study):
    assert study.run("--version").out == f"ssdtr {ssdtr.__version__}\n"
    for command in ("fit", "recommend", "simulate", "crosscheck"):
        assert f"examples:\n  ssdtr {command}" in study.run(f"{command} --help").out
    assert study.run("").status == study.run("fit").status == study.run("fit a.toml --jsn x").status == 2


def test_ctrl_c_leaves_the_old_output(study, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    Path("fit.json").write_text("old")
    monkeypatch.setattr(os, "fsync", interrupt)
    done = study.run("fit a.toml --save fit.json")
    assert (done.status, done.err) == (130, "ssdtr: interrupted.\n")
    assert Path("fit.json").read_text() == "old" and len(os.listdir()) == 3


def test_simulate_runs_the_users_setting_quietly_and_as_the_library_does(study, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("own_study.py").write_text(
        "import numpy as np, pandas as pd, ssdtr\n"
        "def draw(n_labeled, n_unlabeled, seed):\n"
        "    rng, size = np.random.default_rng(seed), n_labeled + n_unlabeled\n"
        "    a, y = rng.integers(2, size=size), rng.normal(size=size)\n"
        "    hidden = np.where(np.arange(size) < n_labeled, y + a, np.nan)\n"
        "    return pd.DataFrame({'a': a, 'w': y + rng.normal(size=size), 'y': hidden})\n"
        "SETTING = ssdtr.simulation.Setting(draw, [ssdtr.Stage('y ~ a', 'a ~ 1')], 'w',\n"
        "    true_params={(1, 'Intercept'): 0, (1, 'a'): 1}, true_value=1)\n"
    )
    done = study.run("simulate own_study:SETTING --replications 3 --n-unlabeled 90 --seed 2 --csv s.csv --plot s.png")
    assert (done.status, done.err) == (0, "")
    setting = sys.modules.pop("own_study").SETTING
    expected = ssdtr.simulation.run(setting, n_labeled=135, n_unlabeled=90, replications=3, seed=2)
    assert done.out == expected.summary().as_text() + "\n"
    np.testing.assert_allclose(pd.read_csv("s.csv")["bias"], expected.table()["bias"])
    assert Path("s.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "words"),
    [("her", "Did you mean 'ehr'"), ("ehr --plot s.doc", ".png"), ("ehr --csv s --checkpoint s", "overwrite")],
)
def test_simulate_refuses_before_it_starts(study, options, words):
    done = study.run(f"simulate {options}")
    assert done.status == 2 and words in done.err


@pytest.mark.parametrize(("ok", "status"), [(True, 0), (False, 1)])
def test_crosscheck_fails_on_a_disagreement(study, monkeypatch, ok, status):
    def crosscheck(model, reference, *, imputer, seeds):
        text = f"{model.n_labeled} {reference} {imputer} {seeds}"
        return SimpleNamespace(ok=ok, summary=lambda: SimpleNamespace(as_text=lambda: text))

    monkeypatch.setattr(ssdtr.r, "crosscheck", crosscheck)
    done = study.run("crosscheck a.toml --reference copy --seeds 3")
    assert (done.status, done.out) == (status, "100 copy spline 3\n")
