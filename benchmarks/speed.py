"""Measure the tables of docs/speed.md side by side. Run it on an idle Linux machine with two cores or more.

Each measurement runs in a process of its own, so that its peak memory is its own.
"""

import argparse
import json
import os
import platform
import re
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from itertools import chain
from pathlib import Path

import numpy as np
import speed_cohorts
from tables import publish

import ssdtr

PAPER_SIZES = ((135, 1272), (500, 10_000))
LARGE = (1000, 1_000_000)
HEADERS = ["Work", "Time", "Against", "Peak memory"]
AFTER_A_FIT = {"compare": lambda fit: fit.compare(), "tree": lambda fit: str(fit.tree())}


@dataclass(frozen=True)
class Timing:
    seconds: float
    peak_gib: float | None = None


def median_seconds(work, repeats):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def measure(job, cohort, repeats, options):
    """Time one job in this process. `cohort` is a function of speed_cohorts.py, by name, and its arguments."""
    warnings.simplefilter("ignore", ssdtr.SsdtrWarning)
    stages, data, imputation = getattr(speed_cohorts, cohort[0])(*cohort[1:])
    if job == "ols":
        from statsmodels.formula.api import ols

        return median_seconds(lambda: ols(stages[1].q, data).fit(), repeats)
    estimator, further = getattr(ssdtr, options.pop("estimator", "QLearning")), options.pop("unlabeled", None)
    reviewed = options.pop("reviewed", None)
    if job in AFTER_A_FIT:
        # Each gets a new fit, so that none finds its propensities already fitted.
        fits = (estimator(stages, data, imputation).fit(**options) for _ in range(repeats))
        return statistics.median(median_seconds(partial(AFTER_A_FIT[job], fit), 1) for fit in fits)
    if job == "cluster":
        import dask.dataframe
        from distributed import Client, LocalCluster

        with LocalCluster(n_workers=2) as cluster, Client(cluster) as client:
            # Like this process, the workers are not charged for loading the package.
            client.run(lambda: ssdtr.QLearning.__name__)
            patients = dask.dataframe.read_parquet(further)
            return median_seconds(lambda: estimator(stages, data, imputation, unlabeled=patients).fit().value(), 1)

    def work():
        model = estimator(stages, data, imputation, unlabeled=further, reviewed=reviewed)
        for own in [{"method": "supervised"}, options] if job == "both" else [options]:
            # A fit and a value find their standard errors at once.
            fit = model.fit(**own)
            if job != "coefficients":
                fit.value()

    return median_seconds(work, repeats)


def output_of(*words):
    return subprocess.run(list(map(str, words)), stdout=subprocess.PIPE, text=True, check=True).stdout


def apart(job, cohort, repeats, **options):
    """Time a job in a new process."""
    request = json.dumps([job, cohort, repeats, options])
    return Timing(*json.loads(output_of(sys.executable, __file__, "--measure", request)))


def row(work, own, against, baseline):
    ratio = own.seconds / baseline.seconds
    relation = f"{ratio:.3g} times" if ratio > 0.9 else f"1/{1 / ratio:.3g} of"
    memory = "" if own.peak_gib is None else f"{own.peak_gib:.2f} GiB"
    return [work, f"{own.seconds:.3g} s", f"{relation} {against} ({baseline.seconds:.3g} s)", memory]


def against_ols(folder, n, big_n):
    small = ("setting", "continuous", *PAPER_SIZES[0])
    ols = apart("ols", ("setting", "continuous", sum(PAPER_SIZES[0]), 0), 51)
    yield row("`continuous`, n = 135, N = 1,272", apart("value", small, 51), "one OLS", ols)

    for reviewed, size in ((300, 30_000), (1000, 100_000)):
        ehr, ols = ("setting", "ehr", reviewed, size - reviewed), apart("ols", ("setting", "ehr", size, 0), 11)
        yield row(f"`ehr`, {reviewed:,} of {size:,}", plain := apart("value", ehr, 7), "one OLS", ols)
        yield row("`compare()` on that fit", comparison := apart("compare", ehr, 3), "one OLS", ols)
        yield row("`print(fit.tree())` on that fit", apart("tree", ehr, 3), "`compare()`", comparison)
        yield row('That fit with `rule="shrunk"`', apart("value", ehr, 7, rule="shrunk"), "the plain one", plain)
        yield row("`compare()` on the shrunk fit", apart("compare", ehr, 3, rule="shrunk"), "the plain one", comparison)

    ehr = ("setting", "ehr", n, big_n)
    ols, default = apart("ols", ("setting", "ehr", n + big_n, 0), 3), apart("value", ehr, 3)
    yield row(f"The default fit: `ehr`, n = {n:,}, N = {big_n:,}", default, "one OLS", ols)
    yield row("`compare()` on that fit", apart("compare", ehr, 3), "one OLS", ols)
    for part in range(10):
        rows = ssdtr.datasets.simulate("ehr", big_n, 0, seed=part + 1)
        rows.drop(columns=["Y1", "Y2"]).to_parquet(folder / f"{part}.parquet")
    variants = {
        "With `n_jobs=2`": apart("value", ehr, 3, n_jobs=2),
        "With `DWOLS`": apart("value", ehr, 3, estimator="DWOLS"),
        'With `rule="shrunk"`': apart("value", ehr, 3, rule="shrunk"),
        "With `Z1` in `reviewed=`": apart("value", ("reviewed", n, big_n), 3, reviewed=["Z1"]),
        "With loss to follow-up": apart("value", ("lost", n, big_n), 3),
        "With a censored time": apart("value", ("censored", n, big_n), 3),
        f"With n = {10 * n:,}": apart("value", ("setting", "ehr", 10 * n, big_n), 3),
    }
    alone, cluster = (apart(job, ("setting", "ehr", n, 0), 1, unlabeled=str(folder)) for job in ("value", "cluster"))
    for work, timing in {**variants, f"With N = {10 * big_n:,}, from Parquet": alone}.items():
        yield row(work, timing, "the default fit", default)
    yield row("The same on a default `LocalCluster` of two workers", Timing(cluster.seconds), "one process", alone)
    with ThreadPoolExecutor(2) as waiting:
        pair = statistics.mean(own.seconds for own in waiting.map(lambda _: apart("value", ehr, 3), range(2)))
    yield row("Two default fits at once, in two processes: half the time", Timing(pair / 2), "one alone", default)
    two, four = (apart("value", ("chain", stages, n, big_n), 3) for stages in (2, 4))
    yield row(f"Four stages, n = {n:,}, N = {big_n:,}", four, "two stages", two)


def at_the_limits():
    four, eight = (apart("compare", ("chain", stages, 300, 2700, True), 1) for stages in (4, 8))
    yield row("`compare()` with eight 0/1 outcomes that later stages read, 300 of 3,000", eight, "four", four)
    narrow, wide = (apart("value", ("wide", columns, 5000, 15_000), 1) for columns in (250, 1000))
    yield row("1,000 columns, 5,000 of 20,000", wide, "250 columns", narrow)
    two, twenty = (apart("tree", ("many_arms", arms, 3000), 1) for arms in (2, 20))
    yield row("`print(fit.tree())` with 20 arms, 3,000 patients", twenty, "two arms", two)


def start_up():
    def command(*words):
        return Timing(median_seconds(lambda: output_of(sys.executable, *words), 5))

    pandas = command("-c", "import pandas")
    yield row("`import ssdtr`", command("-c", "import ssdtr"), "`import pandas`", pandas)
    yield row("`from ssdtr import QLearning`", command("-c", "from ssdtr import QLearning"), "`import pandas`", pandas)
    yield row("`ssdtr --help`", command("-m", "ssdtr", "--help"), "`import pandas`", pandas)


def against_ssoprl(reference):
    from ssoprl_timing import time_replication

    for n, big_n in PAPER_SIZES:
        cohort = ("setting", "continuous", n, big_n)
        forests, splines = (Timing(time_replication(reference, *cohort[1:], own)) for own in ("forest", "spline"))
        yield row(f"Supervised and default, n = {n}", apart("both", cohort, 11), "SSOPRL with forests", forests)
        timing = apart("both", cohort, 11, method="refit", imputer="spline")
        yield row(f"Supervised and `refit` with splines, n = {n}", timing, "SSOPRL with splines", splines)
        timing = apart("both", cohort, 3, method="refit", imputer="forest")
        yield row(f"Supervised and `refit` with forests, n = {n}", timing, "SSOPRL with forests", forests)


def against_dtrreg(source, folder):
    for size, repeats in ((2000, 21), (100_000, 3)):
        stages, data, _ = speed_cohorts.all_read(size)
        data.to_csv(folder / "all_read.csv", index=False)
        script = Path(__file__).with_name("dtrreg_timing.R")
        seconds, *theirs = map(float, output_of("Rscript", script, source, folder / "all_read.csv", repeats).split())
        ours = ssdtr.DWOLS(stages, data).fit().params[[(1, "A1"), (1, "X1:A1"), (2, "A2"), (2, "X2:A2")]]
        np.testing.assert_allclose(ours, theirs, atol=1e-6, err_msg="The two did not fit the same model.")
        timing = apart("coefficients", ("all_read", size), repeats, estimator="DWOLS")
        yield row(f"`DWOLS`, {size:,} patients", timing, "DTRreg", Timing(seconds))


def machine():
    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    libraries = [version(name) for name in ("numpy", "pandas", "statsmodels")]
    return [processor[1] if processor else platform.machine(), os.cpu_count(), platform.python_version(), *libraries]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reference", default=os.environ.get("SSOPRL_DIR"), help="your copy of SSOPRL")
    parser.add_argument("--dtrreg", default=os.environ.get("DTRREG_DIR"), help="your copy of DTRreg's source")
    parser.add_argument("--unlabeled", type=int, default=LARGE[1], help="N of the large cohorts")
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        seconds = measure(*json.loads(arguments.measure))
        peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
        print(json.dumps([seconds, int(peak) / 2**20]))
        return
    publish("speed.md", "machine", ["Processor", "Cores", "Python", "numpy", "pandas", "statsmodels"], [machine()])
    with tempfile.TemporaryDirectory() as folder:
        rows = []
        for line in chain(against_ols(Path(folder), LARGE[0], arguments.unlabeled), at_the_limits(), start_up()):
            print(*line, sep=" | ", flush=True)
            rows.append(line)
        publish("speed.md", "alone", HEADERS, rows)
    if arguments.dtrreg:
        with tempfile.TemporaryDirectory() as folder:
            rows = [line[:3] for line in against_dtrreg(arguments.dtrreg, Path(folder))]
        publish("speed.md", "dtrreg", HEADERS[:3], rows)
    if arguments.reference:
        publish("speed.md", "ssoprl", HEADERS[:3], [line[:3] for line in against_ssoprl(arguments.reference)])


if __name__ == "__main__":
    main()
