"""ssdtr fit."""

from __future__ import annotations

import sys
from argparse import Namespace
from html import escape

from ssdtr.cli.analysis_file import read_analysis
from ssdtr.cli.outputs import check_outputs, remove_earlier_tables
from ssdtr.cli.parser import file_options
from ssdtr.cli.wording import reword, reword_page
from ssdtr.output import csv_text, write_whole
from ssdtr.report.analysis_results import SECTIONS, TABLE_NAMES, AnalysisResults
from ssdtr.report.page import assemble, evidence


def run(arguments: Namespace) -> int:
    analysis, folder = read_analysis(arguments.analysis, arguments.data), arguments.tables
    arguments.inputs = analysis.inputs
    tables = {name: folder / f"{name}.csv" for name in TABLE_NAMES} if folder else {}
    outputs = [(f"--{name}", getattr(arguments, name)) for name in ("report", "json", "save")]
    outputs.append(("--save-tree", arguments.save_tree))
    check_outputs([*outputs, *(("--tables", path) for path in tables.values())], analysis.inputs, folder)

    asked = {*analysis.keys, *(["tree"] if arguments.save_tree else [])}
    findings = AnalysisResults(
        analysis.model(analysis.read_data(file_options(arguments))).fit(**analysis.section("fit")),
        float(analysis.keys.get("alpha", 0.05)),
        {name: analysis.section(name) for name in SECTIONS if name in asked},
        min_count=analysis.keys.get("min_count") if arguments.min_count is None else arguments.min_count,
    )
    text = reword(findings.text(arguments.diagnostics), arguments)
    # All is made before anything is written, and written before a closed pipe can end the run.
    files = {tables[name]: csv_text(table, index=False) for name, table in findings.tables.items()} if folder else {}
    if arguments.report:
        sections = {**evidence(findings), "Analysis file": f"<pre>{escape(analysis.text)}</pre>"}
        title, source = f"Treatment rule: {analysis.path.stem}", f"Data: {analysis.data.name}."
        files[arguments.report] = reword_page(
            assemble(findings, sections, title, source, arguments.warnings), arguments
        )
    if arguments.json:
        files[arguments.json] = findings.json(analysis.data.name, analysis.keys, arguments.warnings)
    if folder:
        folder.resolve().mkdir(exist_ok=True)
        remove_earlier_tables([path for path in tables.values() if path not in files])
    for path, content in files.items():
        write_whole(path, content)
    if arguments.save:
        findings.fit.save(arguments.save)
    if arguments.save_tree and findings.tree:
        findings.tree.save(arguments.save_tree)
    sys.stdout.write(text)
    return 0
