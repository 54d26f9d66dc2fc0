import io
import os
import platform
import subprocess
import sys
from pathlib import Path

import pytest
import threadpoolctl

import ssdtr
from ssdtr.parallel import progress, run_tasks


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(("stream", "has_bar"), [(io.StringIO, False), (Terminal, True)])
def test_a_bar_is_for_terminals_and_not_for_logs(stream, has_bar, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    loop = progress(range(3), "Counting")
    assert (type(loop).__name__ == "tqdm") == has_bar
    assert list(loop) == [0, 1, 2]


def test_tasks_run_in_order_on_one_blas_thread():
    def threads(task):
        return task, {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}

    import scipy.linalg  # noqa: F401

    with threadpoolctl.threadpool_limits(2):
        assert list(run_tasks(threads, [0, 1], n_jobs=1, label="")) == [(0, {1}), (1, {1})]
        assert threads(0)[1] == {2}


def test_an_interrupt_stops_the_remaining_tasks():
    started = []

    def interrupted(task):
        started.append(task)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        list(run_tasks(interrupted, range(100), n_jobs=1, label=""))
    assert started == [0]


def test_a_bad_number_of_workers_is_refused():
    with pytest.raises(ssdtr.InputError, match="n_jobs"):
        list(run_tasks(str, [1], n_jobs=0, label=""))


def test_a_slow_loop_draws_no_bar_while_the_site_is_built():
    slow_loop = "import time; from ssdtr.parallel import progress; [time.sleep(0.6) for _ in progress('ab', 'Slow')]"
    notebook = "import runpy, sys; sys.modules['ipykernel'] = sys"
    settings = f"runpy.run_path({str(Path(__file__).parents[1] / 'docs' / 'conf.py')!r})"
    for steps, has_bar in (([notebook, slow_loop], True), ([notebook, settings, slow_loop], False)):
        done = subprocess.run([sys.executable, "-c", "; ".join(steps)], capture_output=True, text=True, check=True)
        assert ("Slow" in done.stderr) == has_bar


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="The setting is glibc's")
def test_a_dask_worker_reuses_memory_within_a_task_and_returns_it_afterwards():
    script = """
import resource
import numpy as np
from ssdtr.parallel import reusing_memory

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(200):
        np.ones(100_000)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

with reusing_memory():
    within = faults()
print(within, faults())
"""
    environment = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    within, afterwards = map(int, subprocess.check_output([sys.executable, "-c", script], env=environment).split())
    assert 10 * within < afterwards
