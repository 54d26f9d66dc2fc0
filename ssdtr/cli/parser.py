"""The commands, their options and their help. This imports nothing heavy."""

from __future__ import annotations

import argparse
import os
from pathlib import Path
from typing import Any, NoReturn

from ssdtr import __version__

_EXAMPLES = """\
examples:
  ssdtr fit analysis.toml --save fit.json --report report.html
  ssdtr recommend fit.json patients.csv --stage 1 --id patient_id
  ssdtr simulate ehr --replications 200
  ssdtr fit --help
"""
_FIT = """\
examples:
  ssdtr fit analysis.toml
  ssdtr fit analysis.toml --report report.html --save fit.json
  ssdtr fit analysis.toml --data cohort.xlsx --sheet 2024 --tables results

an analysis file:
  data = "cohort.csv"     # outcomes are blank where no chart was reviewed
  id = "patient_id"
  imputation = "notes1 + notes2"     # the surrogates

  [[stages]]
  q = "response1 ~ age * drug1"
  propensity = "drug1 ~ age"

  [[stages]]
  q = "response2 ~ age + (response1 + drug1) * drug2"
  propensity = "drug2 ~ response1 + drug1"
"""
_RECOMMEND = """\
examples:
  ssdtr recommend fit.json patients.csv
  ssdtr recommend fit.json patients.xlsx --stage 2 --id patient_id -o advice.csv
"""
_SELECT = """\
examples:
  ssdtr select analysis.toml -n 200 -o next.csv
  ssdtr select analysis.toml -n 200 --target 1:age:drug1 -o next.csv

The file has a row for each row of the data, in the same order. Read the charts with
review = 1, and add the sheet and their outcomes to the analysis file:

  [[waves]]
  selection = "next.csv"
  outcomes = "reviewed.csv"
"""
_SIMULATE = """\
examples:
  ssdtr simulate continuous --replications 200
  ssdtr simulate ehr --methods augmented refit --n-jobs -1 --checkpoint ehr.jsonl
  ssdtr simulate my_study:SETTING --csv study.csv --plot study.png
"""
_CROSSCHECK = """\
examples:
  ssdtr crosscheck analysis.toml --reference ~/SSOPRL
  SSOPRL_DIR=~/SSOPRL ssdtr crosscheck analysis.toml --csv check.csv

The exit status is 1 if a quantity disagrees.
"""
_FILE_OPTIONS = {
    "encoding": ("NAME", str, "such as cp1252"),
    "separator": ("SIGN", str, "such as ';' or tab"),
    "decimal": ("SIGN", str, "'.' or ','"),
    "header": ("LINE", int, "the line of the column names, from 1"),
    "sheet": ("NAME", str, "the sheet of a workbook"),
    "object": ("NAME", str, "the data frame in an .RData file"),
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"ssdtr: error: {message}\nSee {self.prog} --help.\n")


def _path(text: str) -> Path:
    return Path(os.path.expanduser(text))


def make_parser() -> argparse.ArgumentParser:
    about = "Learn treatment rules from a few patients with outcomes and many with surrogates."
    parser = _Parser(prog="ssdtr", description=about, epilog=_EXAMPLES)
    parser.add_argument("--version", action="version", version=f"ssdtr {__version__}")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")
    for name, summary, examples, add_options in (
        ("fit", "learn a rule, and print it with its coefficients and its value", _FIT, _fit),
        ("recommend", "recommend treatments by a saved fit, as CSV", _RECOMMEND, _recommend),
        ("select", "choose the charts to review next, as CSV", _SELECT, _select),
        ("simulate", "run a simulation study of bias, coverage and efficiency", _SIMULATE, _simulate),
        ("crosscheck", "compare with your copy of SSOPRL, the paper's R code", _CROSSCHECK, _crosscheck),
    ):
        description = f"{summary[0].upper()}{summary[1:]}."
        add_options(commands.add_parser(name, help=summary, description=description, epilog=examples))
    return parser


def file_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return those of the options for an ambiguous file that were given."""
    names = (*_FILE_OPTIONS, "blanks", "value_labels")
    return {name: given for name in names if (given := getattr(arguments, name)) is not None}


def _table(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("for a table that is ambiguous")
    for name, (metavar, kind, words) in _FILE_OPTIONS.items():
        group.add_argument(f"--{name}", metavar=metavar, type=kind, help=words)
    group.add_argument(
        "--blanks", metavar="TEXT", nargs="*", help="the cells or codes that mean missing, in place of NA etc."
    )
    codes = "use the codes of a Stata, SPSS or R file"
    group.add_argument("--no-value-labels", dest="value_labels", action="store_false", default=None, help=codes)


def _analysis(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("analysis", metavar="ANALYSIS.toml", type=_path, help="the analysis file")
    parser.add_argument("--data", metavar="FILE", type=_path, help="use this table in place of the one that it names")
    _table(parser)


def _fit(parser: argparse.ArgumentParser) -> None:
    _analysis(parser)
    add = parser.add_argument
    add("--diagnostics", action="store_true", help="also print the diagnostics")
    add("--report", metavar="FILE", type=_path, help="write one HTML page with the rule, its value and the evidence")
    add("--json", metavar="FILE", type=_path, help="write the results as JSON")
    add("--tables", metavar="FOLDER", type=_path, help="write each table as a CSV file")
    add("--min-count", metavar="N", type=int, help="in those three, hide smaller counts and all that shows one patient")
    add("--save", metavar="FILE", type=_path, help="write the fit, for ssdtr recommend")
    add("--save-tree", metavar="FILE", type=_path, help="learn a tree as under [tree], and write it likewise")


def _recommend(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("fit", metavar="FIT.json", type=_path, help="a fit or a tree, from ssdtr fit --save or --save-tree")
    add("patients", metavar="PATIENTS.csv", type=_path, help="a table of patients, in any form that ssdtr fit reads")
    add("--stage", metavar="N", type=int, help="the decision (default: each whose columns the table has)")
    add("--id", metavar="COLUMN", action="append", help="copy only this column; may be repeated (default: all)")
    add("--alpha", type=float, default=0.05, help="one minus the level of the intervals (default: 0.05)")
    add("-o", "--output", metavar="FILE", type=_path, help="write here (default: standard output)")
    _table(parser)


def _select(parser: argparse.ArgumentParser) -> None:
    _analysis(parser)
    add = parser.add_argument
    add("-n", "--n", metavar="N", type=int, required=True, help="the number of further charts")
    add("--target", default="value", help="what to make precise: value (default), effects, or STAGE:TERM")
    add("--seed", metavar="N", type=int, default=0, help="seeds the draw (default: 0)")
    add("-o", "--output", metavar="FILE", type=_path, required=True, help="write the selection here")


def _simulate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("setting", metavar="SETTING", nargs="?", help="a built-in setting, or MODULE:NAME of your own Setting")
    add("--list", action="store_true", help="list the built-in settings")
    for option, default, words in (
        ("--n-labeled", 135, "patients with outcomes"),
        ("--n-unlabeled", 1272, "patients without"),
        ("--replications", 200, "cohorts"),
        ("--seed", 0, "seeds the cohorts and the fits"),
        ("--n-jobs", 1, "workers, or -1 for every core"),
    ):
        add(option, metavar="N", type=int, default=default, help=f"{words} (default: {default})")
    add("--methods", metavar="NAME", nargs="+", default=["augmented"], help="augmented (default), refit, or both")
    add("--imputer", metavar="NAME", default="auto", help="auto (default), spline or forest")
    add("--cov-type", metavar="NAME", help="HC3 (default), HC0 or paper")
    add("--b", type=float, help="size of a term that the Q functions leave out")
    add("--f", type=float, help="size of a term that the second propensity leaves out")
    add("--surrogates", metavar="KIND", help="informative (default), noise or heavy_noise")
    add("--checkpoint", metavar="FILE", type=_path, help="keep replications here, and resume from them")
    add("--csv", metavar="FILE", type=_path, help="write the table")
    add("--plot", metavar="FILE", type=_path, help="write the plot, as .png, .svg or .pdf")


def _crosscheck(parser: argparse.ArgumentParser) -> None:
    _analysis(parser)
    add = parser.add_argument
    add("--reference", metavar="FOLDER", type=_path, help="your copy of SSOPRL (default: SSOPRL_DIR)")
    add("--imputer", metavar="NAME", default="spline", help="spline (default) or forest")
    add("--seeds", metavar="N", type=int, default=5, help="seeds of the end-to-end comparison (default: 5)")
    add("--csv", metavar="FILE", type=_path, help="write the table")
