"""Run every study, and write the manual's tables, its pictures and the README's headline.

It resumes from benchmarks/runs/ if it is interrupted. Empty that folder after changing an estimator.
"""

import argparse
import subprocess
import sys
from pathlib import Path

import default_tables
import paper_tables
import studies


def script(name, *arguments):
    subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py"), *map(str, arguments)], check=True)


def run(cells, jobs):
    for cell in cells:
        print(cell.path.stem, cell.method, flush=True)
        cell.run(jobs)


def default_fit(arguments):
    run([cell for cell in studies.DEFAULT_FITS if arguments.only in cell.name], arguments.jobs)
    default_tables.write()


def paper(arguments):
    run([*studies.PAPER, *studies.WRONG_MODELS, *studies.REFIT, *studies.REFIT_HC3], arguments.jobs)
    paper_tables.write()
    script("gaps", "--jobs", arguments.jobs, *reference_of(arguments))
    script("crosscheck")


def peers(arguments):
    if arguments.peers:
        script("peers", arguments.peers)
    else:
        print("The comparison with other packages needs --peers, so its table stays as it is.")


def shrunk_rule(arguments):
    trial = ["--actg175", Path(arguments.peers, "actg175.csv")] if arguments.peers else []
    script("shrunk_rule", "--jobs", arguments.jobs, *trial)


def checks(arguments):
    for module in (["misfits"], ["false_warnings", "40", *filter(None, [arguments.peers])]):
        subprocess.run([sys.executable, "-m", f"benchmarks.{module[0]}", *module[1:]], check=True)


def speed(arguments):
    script("speed", *reference_of(arguments))
    script("r_package")


def peers_of(arguments):
    return ["--peers", arguments.peers] if arguments.peers else []


def reference_of(arguments):
    return ["--reference", arguments.reference] if arguments.reference else []


PARTS = {
    "default": default_fit,
    "real": lambda arguments: script("real_data", *peers_of(arguments)),
    "shrunk": shrunk_rule,
    "confounders": lambda arguments: script("confounders", *peers_of(arguments)),
    "reviewed": lambda arguments: script("reviewed_columns", *peers_of(arguments)),
    "events": lambda arguments: script("event_times"),
    "subgroups": lambda arguments: script("subgroups", "--jobs", arguments.jobs),
    "checks": checks,
    "paper": paper,
    "intervals": lambda arguments: script("intervals", "--jobs", arguments.jobs),
    "imputer": lambda arguments: script("imputer_search"),
    "cross-validation": lambda arguments: script("cross_validation", "--jobs", arguments.jobs),
    "planning": lambda arguments: script("reviews", "--jobs", arguments.jobs),
    "peers": peers,
    "speed": speed,
    "pictures": lambda arguments: script("picture"),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--jobs", type=int, default=-1, help="the number of workers; by default one for each core")
    parser.add_argument("--reference", help="your copy of SSOPRL, for the rows that run it")
    parser.add_argument("--peers", help="the folder of other packages' example data; see peers.py --help")
    parser.add_argument("--only", default="", help="run just the default fit's settings that have this in their name")
    arguments = parser.parse_args()
    if unknown := [part for part in arguments.parts if part not in PARTS]:
        parser.error(f"there is no part {unknown[0]!r}: choose from {', '.join(PARTS)}")
    for part in arguments.parts or PARTS:
        PARTS[part](arguments)


if __name__ == "__main__":
    main()
