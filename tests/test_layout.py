"""Imports point down the floors, and heavy packages wait until they are needed."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import ssdtr

FLOORS = ["__main__", "cli", "r", "report", "simulation", "datasets", "model", "stage", "results", "presentation"]
FLOORS += ["planning", "checks", "evaluation", "record", "rules", "display", "refit", "adjustment", "fitting", "cohort"]
FLOORS += ["imputation", "readers", "formula", "equations", "output", "parallel", "limits", "errors"]
PACKAGE = Path(ssdtr.__file__).parent


def test_imports_point_down():
    upward = []
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        floor = FLOORS.index(path.relative_to(PACKAGE).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("ssdtr"):
                targets = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                upward += [(path.name, target) for target in targets if target in FLOORS[:floor]]
    assert upward == []


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("import ssdtr", {"numpy", "pandas"}),
        ("import ssdtr; ssdtr.QLearning", {"sklearn", "statsmodels", "scipy.stats", "matplotlib", "dask", "rpy2"}),
    ],
)
def test_heavy_packages_are_not_imported(code, unwanted):
    listed = subprocess.run(
        [sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"], capture_output=True, check=True
    )
    assert not unwanted & set(listed.stdout.decode().split())
