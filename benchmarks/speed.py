"""Measure the figures of docs/speed.md side by side. Run it on an idle Linux machine.

Each measurement runs in a process of its own, so that its peak memory is its own.
"""

import argparse
import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

from tables import publish

SIZES = ((135, 1272), (500, 10_000))
MILLION = 1_000_000


def median_seconds(work, repeats):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def analyse(model, **options):
    fit = model.fit(**options)
    return fit.bse, fit.value().se


def chain(n_stages, n_labeled, n_unlabeled):
    """Return the stages and a simulated cohort of a study in which each outcome feeds the next stage."""
    import numpy as np
    import pandas as pd

    import ssdtr

    generator, size = np.random.default_rng(0), n_labeled + n_unlabeled
    columns, stages, earlier = {}, [], np.zeros(size)
    for t in range(1, n_stages + 1):
        x, a = generator.normal(size=size), generator.integers(2, size=size)
        earlier = 0.3 * earlier + a * x + generator.normal(size=size)
        outcome = np.where(np.arange(size) < n_labeled, earlier, np.nan)
        columns |= {f"X{t}": x, f"A{t}": a, f"Y{t}": outcome, f"W{t}": generator.normal(earlier, 0.5)}
        history = f"Y{t - 1} + " if t > 1 else ""
        stages.append(ssdtr.Stage(f"Y{t} ~ {history}X{t} * A{t}", f"A{t} ~ {history}X{t}"))
    return stages, pd.DataFrame(columns), " + ".join(f"W{t}" for t in range(1, n_stages + 1))


def measure(job, name, n, big_n, repeats, options):
    """Time one job in this process."""
    import ssdtr

    warnings.simplefilter("ignore", ssdtr.SsdtrWarning)
    if job == "chain":
        arguments = chain(int(name), n, big_n)
        return median_seconds(lambda: analyse(ssdtr.QLearning(*arguments)), repeats)
    setting = ssdtr.datasets.setting(name)
    if job == "ols":
        from statsmodels.formula.api import ols

        complete = setting.simulate(n + big_n, 0, 0)
        return median_seconds(lambda: ols(setting.stages[1].q, complete).fit(), repeats)
    data, further = setting.simulate(n, big_n, 0), options.pop("unlabeled", None)

    def work():
        model = ssdtr.QLearning(setting.stages, data, setting.imputation, unlabeled=further)
        if job == "both":
            analyse(model, method="supervised")
        analyse(model, **options)

    return median_seconds(work, repeats)


def apart(job, name, n, big_n, repeats, **options):
    """Return the seconds and the peak GiB of a job in a new process."""
    request = json.dumps([job, name, n, big_n, repeats, options])
    done = subprocess.run([sys.executable, __file__, "--measure", request], capture_output=True, text=True, check=True)
    return json.loads(done.stdout)


def row(work, seconds, against, baseline, peak=None):
    ratio = f"{seconds / baseline:.3g} times" if seconds > baseline / 2 else f"1/{baseline / seconds:.3g} of"
    memory = "" if peak is None else f"{peak:.2f} GiB"
    return [work, f"{seconds:.3g} s", f"{ratio} {against} ({baseline:.3g} s)", memory]


def against_ols(folder):
    import ssdtr

    seconds, _ = apart("fit", "continuous", *SIZES[0], 51)
    yield row("continuous, n = 135, N = 1,272", seconds, "one OLS", apart("ols", "continuous", *SIZES[0], 51)[0])
    million, peak = apart("fit", "ehr", 1000, MILLION, 3)
    yield row("ehr, n = 1,000, N = 1,000,000", million, "one OLS", apart("ols", "ehr", 1000, MILLION, 3)[0], peak)
    for part in range(10):
        rows = ssdtr.datasets.simulate("ehr", MILLION, 0, seed=part + 1)
        rows.drop(columns=["Y1", "Y2"]).to_parquet(folder / f"{part}.parquet")
    seconds, peak = apart("fit", "ehr", 1000, 0, 1, unlabeled=str(folder))
    yield row("N = 10,000,000, from Parquet", seconds, "the row above", million, peak)
    seconds, peak = apart("fit", "ehr", 10_000, MILLION, 1)
    yield row("ehr, n = 10,000, N = 1,000,000", seconds, "n = 1,000", million, peak)
    (two, _), (four, peak) = (apart("chain", str(stages), 1000, MILLION, 1) for stages in (2, 4))
    yield row("Four stages, n = 1,000, N = 1,000,000", four, "two stages", two, peak)


def start_up():
    def command(*words):
        return median_seconds(lambda: subprocess.run([sys.executable, *words], check=True, capture_output=True), 11)

    pandas = command("-c", "import pandas")
    yield row("`import ssdtr`", command("-c", "import ssdtr"), "`import pandas`", pandas)
    yield row("`from ssdtr import QLearning`", command("-c", "from ssdtr import QLearning"), "`import pandas`", pandas)
    yield row("`ssdtr --help`", command("-m", "ssdtr", "--help"), "`import pandas`", pandas)


def against_ssoprl(reference):
    from ssoprl_timing import time_replication

    for n, big_n in SIZES:
        forests = time_replication(reference, "continuous", n, big_n, "forest")
        splines = time_replication(reference, "continuous", n, big_n, "spline")
        seconds, _ = apart("both", "continuous", n, big_n, 11)
        yield row(f"Supervised and default, n = {n}", seconds, "SSOPRL with forests", forests)
        seconds, _ = apart("both", "continuous", n, big_n, 11, method="refit", imputer="spline")
        yield row(f"Supervised and `refit` with splines, n = {n}", seconds, "SSOPRL with splines", splines)
        for cores in (1, 2):
            seconds, _ = apart("both", "continuous", n, big_n, 3, method="refit", imputer="forest", n_jobs=cores)
            yield row(
                f"Supervised and `refit` with forests, n = {n}, `n_jobs={cores}`",
                seconds,
                "SSOPRL with forests",
                forests,
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reference", default=os.environ.get("SSOPRL_DIR"), help="your copy of SSOPRL")
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        seconds = measure(*json.loads(arguments.measure))
        peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
        print(json.dumps([seconds, int(peak) / 2**20]))
        return
    headers = ["Work", "Time", "Against", "Peak memory"]
    with tempfile.TemporaryDirectory() as folder:
        publish("speed.md", "alone", headers, [*against_ols(Path(folder)), *start_up()])
    if arguments.reference:
        publish("speed.md", "ssoprl", headers[:3], [line[:3] for line in against_ssoprl(arguments.reference)])


if __name__ == "__main__":
    main()
