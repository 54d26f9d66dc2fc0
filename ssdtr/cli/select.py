"""ssdtr select."""

from __future__ import annotations

import os
from argparse import Namespace
from typing import Any

import pandas as pd

from ssdtr.cli.analysis_file import read_analysis
from ssdtr.cli.outputs import check_outputs
from ssdtr.cli.parser import file_options
from ssdtr.errors import InputError
from ssdtr.output import csv_text, write_whole

_NEXT = """
When the charts are read, add this to the analysis file. ssdtr fit then joins their outcomes and probabilities by id.

[[waves]]
selection = "{}"
outcomes = "reviewed.csv"  # The id and the outcomes. Leave this line out if they are typed into the selection."""


def run(arguments: Namespace) -> int:
    analysis = read_analysis(arguments.analysis, arguments.data)
    check_outputs([("--output", arguments.output)], analysis.inputs)
    if analysis.unlabeled is not None:
        raise InputError(
            f"{analysis.path}: ssdtr select writes a row for each row of one table, so it does not take the key "
            "'unlabeled'. Put those patients, or a random sample of them, in the data."
        )
    data = analysis.read_data(file_options(arguments))
    model = analysis.model(data)
    selection = model.fit(**analysis.section("fit")).select_charts(
        arguments.n, _target(arguments.target), arguments.seed
    )
    table = pd.DataFrame({"review": selection["review"].astype(int), "probability": selection["probability"]})
    if "id" in analysis.keys:
        table = pd.concat([data.as_typed([analysis.keys["id"]]), table], axis=1)
    write_whole(arguments.output, csv_text(table, index="id" not in analysis.keys))
    print(selection.summary().as_text())
    if "id" in analysis.keys:
        print(_NEXT.format(os.path.relpath(arguments.output, analysis.path.parent).replace(os.sep, "/")))
    return 0


def _target(text: str) -> Any:
    """Read STAGE:TERM as a pair. The term may hold colons of its own."""
    stage, _, term = text.partition(":")
    return (int(stage), term) if stage.isdecimal() else text
