"""Progress bars and parallel loops, shared by everything that takes long."""

from __future__ import annotations

import ctypes
import os
import platform
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import partial
from typing import Any, TypeVar

from ssdtr.errors import InputError

T = TypeVar("T")
R = TypeVar("R")


def progress(items: Iterable[T], label: str, total: int | None = None, show: bool | None = None) -> Iterable[T]:
    """Wrap a loop in a bar that appears after a second, on a terminal or in a notebook only.

    The environment variable TQDM_DISABLE=1 turns every bar off.
    """
    if show is None:
        show = "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", lambda: False)())
    if not show:
        return items
    from tqdm import tqdm

    return tqdm(items, desc=label, total=total, delay=1, leave=False)


def check_jobs(n_jobs: object) -> None:
    """Refuse a number of workers that joblib cannot use."""
    if n_jobs is not None and (isinstance(n_jobs, bool) or not hasattr(n_jobs, "__index__") or n_jobs == 0):
        raise InputError(f"n_jobs must be a number of workers, or -1 for every core, not {n_jobs!r}.")


def run_tasks(
    function: Callable[[T], R], tasks: Sequence[T], *, n_jobs: int | None, label: str, show: bool | None = None
) -> Iterator[R]:
    """Yield ``function(task)`` in the tasks' order, from whichever joblib backend is active.

    Every task runs with one BLAS thread, so that workers do not compete for the cores, and sums are
    rounded the same way for any number of workers.
    """
    import joblib

    check_jobs(n_jobs)
    function = with_sklearn_config(function)
    if joblib.effective_n_jobs(n_jobs) == 1:
        results: Iterable[R] = (_on_one_thread(function, task) for task in tasks)
    else:
        calls = (joblib.delayed(_on_one_thread)(function, task) for task in tasks)
        # joblib's "multiprocessing" backend gives its results only all at once.
        streams = getattr(joblib.parallel.get_active_backend()[0], "supports_return_generator", False)
        results = joblib.Parallel(n_jobs=n_jobs, return_as="generator" if streams else "list")(calls)
    yield from progress(results, label, len(tasks), show)


def run_in_threads(function: Callable[[T], R], tasks: Iterable[T], n_jobs: int | None) -> Iterator[R]:
    """Yield ``function(task)`` in order, for compiled work whose input or output is too large to send to a process.

    Only a few tasks are taken ahead of the results, so they need not all fit in memory.
    """
    n_threads = 1 if n_jobs is None else n_jobs
    if n_threads < 0:
        import joblib

        n_threads += joblib.cpu_count() + 1
    if n_threads <= 1:
        yield from map(function, tasks)
        return
    function = with_sklearn_config(function)
    pending: deque[Future[R]] = deque()
    with ThreadPoolExecutor(n_threads) as threads:
        for task in tasks:
            # The context holds numpy's settings for floating-point errors.
            pending.append(threads.submit(copy_context().run, function, task))
            if len(pending) >= 2 * n_threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def with_sklearn_config(function: Callable[[T], R]) -> Callable[[T], R]:
    """Bind a function to scikit-learn's settings, which otherwise hold only in the thread that made them."""
    sklearn = sys.modules.get("sklearn")
    return function if sklearn is None else partial(_configured, sklearn.get_config(), function)


def _configured(config: dict[str, Any], function: Callable[[T], R], task: T) -> R:
    import sklearn

    with sklearn.config_context(**config):
        return function(task)


_thread_pools: Any = None
_tasks_lock = threading.Lock()
_tasks_running: list[None] = []


def one_blas_thread() -> Any:
    """Return a context in which BLAS uses one thread: further threads do not speed up tall, narrow arrays."""
    global _thread_pools
    if _thread_pools is None:
        # Finding the libraries takes milliseconds, so it is done once, after both are loaded.
        import scipy.linalg  # noqa: F401
        import threadpoolctl

        _thread_pools = threadpoolctl.ThreadpoolController()
    return _thread_pools.limit(limits=1)


def _on_one_thread(function: Callable[[T], R], task: T) -> R:
    with one_blas_thread():
        return function(task)


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Keep glibc from returning each freed array to the system, which Dask tells its workers to do.

    Every chunk's arrays would otherwise be mapped anew, page by page. The worker's setting is then put back.
    """
    threshold = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if not threshold.isdigit() or platform.libc_ver()[0] != "glibc":
        yield
        return
    glibc, trim, mapping = ctypes.CDLL(None), -1, -3
    with _tasks_lock:
        _tasks_running.append(None)
        glibc.mallopt(trim, 128 << 20)
        glibc.mallopt(mapping, 32 << 20)
    try:
        yield
    finally:
        with _tasks_lock:
            _tasks_running.pop()
            if not _tasks_running:
                glibc.mallopt(trim, int(threshold))
                glibc.mallopt(mapping, 128 << 10)
