"""An R program written against ssdtr 0.2.0 keeps working, and what it saved opens whole."""

import shutil
import subprocess

import pytest

from tests.released.test_interface import breaks
from tests.released.v0_2 import program, record
from tests.released.v0_2.test_interface import HERE, RELEASED

pytestmark = pytest.mark.r


def test_the_program_runs_and_its_functions_and_results_keep_their_form(r_environment, tmp_path):
    now = record.describe_r(tmp_path, env=r_environment)
    assert list(breaks({part: RELEASED[part] for part in now}, now)) == []


def test_saved_results_open_whole(r_environment, tmp_path):
    shutil.copytree(program.FILES, tmp_path, dirs_exist_ok=True)
    done = subprocess.run(
        ["Rscript", HERE / "saved.R"], cwd=tmp_path, env=r_environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
