"""ssdtr crosscheck."""

from __future__ import annotations

import os
from argparse import Namespace
from pathlib import Path

import ssdtr
from ssdtr.cli.analysis_file import read_analysis
from ssdtr.cli.outputs import check_outputs
from ssdtr.cli.parser import file_options


def run(arguments: Namespace) -> int:
    analysis = read_analysis(arguments.analysis, arguments.data)
    reference = arguments.reference or os.environ.get("SSOPRL_DIR")
    check_outputs([("--csv", arguments.csv)], [*analysis.inputs, *([Path(reference)] if reference else [])])
    model = analysis.model(analysis.read_data(file_options(arguments)))
    report = ssdtr.r.crosscheck(model, arguments.reference, imputer=arguments.imputer, seeds=arguments.seeds)
    if arguments.csv:
        report.to_csv(arguments.csv)
    print(report.summary().as_text())
    return 0 if report.ok else 1
