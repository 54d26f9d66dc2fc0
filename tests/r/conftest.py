"""Tests marked `r` need R and rpy2, and those marked `ssoprl` a copy of SSOPRL too."""

import importlib.util
import os
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest

PACKAGES = ("dplyr", "glmnet", "MASS", "randomForest", "sandwich", "reticulate", "jsonlite")
PACKAGES += ("generics", "ggplot2", "haven", "data.table", "knitr")


@cache
def what_is_missing():
    if shutil.which("Rscript") is None:
        return "R"
    if importlib.util.find_spec("rpy2") is None:
        return "rpy2"
    code = "cat(Filter(function(p) !nzchar(system.file(package = p)), commandArgs(TRUE)))"
    return subprocess.run(["Rscript", "-e", code, *PACKAGES], capture_output=True, text=True, check=True).stdout


def pytest_runtest_setup(item):
    if item.get_closest_marker("ssoprl") and not os.environ.get("SSOPRL_DIR"):
        pytest.skip("SSOPRL_DIR is not set")
    if (item.get_closest_marker("r") or item.get_closest_marker("ssoprl")) and (missing := what_is_missing()):
        if os.environ.get("SSDTR_REQUIRE_R") == "1":
            pytest.fail(f"SSDTR_REQUIRE_R=1, but this is missing: {missing}", pytrace=False)
        pytest.skip(f"needs {missing}")


@pytest.fixture(scope="session")
def library(tmp_path_factory):
    """A library in which the R package is installed."""
    folder, package = tmp_path_factory.mktemp("library"), Path(__file__).parents[2] / "r_compat" / "ssdtr"
    done = subprocess.run(["R", "CMD", "INSTALL", "--no-byte-compile", "-l", folder, package], capture_output=True)
    assert done.returncode == 0, done.stderr
    return folder


@pytest.fixture(scope="session")
def r_environment(library):
    return {**os.environ, "R_LIBS": str(library), "RETICULATE_PYTHON": sys.executable, "LC_ALL": "C.UTF-8"}
