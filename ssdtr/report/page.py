"""One HTML page that gives the answer first and then the evidence, and needs no other file."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from html import escape
from importlib import resources
from typing import Any
from warnings import catch_warnings

from ssdtr import __version__
from ssdtr.display.inference import critical_value
from ssdtr.errors import InputError, SsdtrWarning, warn
from ssdtr.evaluation.comparison import Comparison, origin_of
from ssdtr.output import write_whole
from ssdtr.report.analysis_results import AnalysisResults
from ssdtr.report.answer import first_screen
from ssdtr.report.pictures import picture
from ssdtr.report.sections import evidence
from ssdtr.results.bootstrap import Bootstrap
from ssdtr.results.fit import QLearningResults
from ssdtr.rules.tree.tree import Tree

__all__ = ["assemble", "evidence", "picture", "write_report"]

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def write_report(
    fit: QLearningResults,
    path: str | os.PathLike[str],
    *,
    title: str = "Treatment rule",
    comparison: Comparison | None = None,
    tree: Tree | None = None,
    bootstrap: Bootstrap | None = None,
    subgroups: Sequence[str] | str = (),
    accuracy: Mapping[str, str] | None = None,
    alpha: float = 0.05,
    min_count: int | None = None,
) -> None:
    """Write a fit's report as one HTML page, with no scripts and no other files.

    It starts with the rule, its value against the care given and the best fixed regime, and the warnings.
    Then come the patients, the effects, the checks and the methods. Its plots need ``ssdtr[plot]``.

    Parameters
    ----------
    fit : QLearningResults
        A fit that still has its patients, and so not a loaded one.
    path : str or path
    title : str
    comparison : Comparison, optional
        Shown in place of the default ``fit.compare()``. The first screen uses its estimator, trim and folds.
    tree : Tree, optional
    bootstrap : Bootstrap, optional
        Each gets a section if it is given.
    subgroups : list of str, optional
        Baseline columns or conditions, within whose levels the rule is set against the care given.
    accuracy : dict, optional
        Surrogates, each with the reviewed column that it measures; by default the best two for each.
    alpha : float
        One minus the level of the intervals.
    min_count : int, optional
        Hide the counts of patients below this, and the figures from which they could be worked out.
    """
    given = {"comparison": comparison, "tree": tree, "bootstrap": bootstrap}
    for (name, argument), kind in zip(
        {"fit": fit, **given}.items(), (QLearningResults, Comparison, Tree, Bootstrap), strict=True
    ):
        if not isinstance(argument, kind) and (argument is not None or name == "fit"):
            raise InputError(f"{name} must be a {kind.__name__}, not {type(argument).__name__}.")
    critical_value(alpha, None)
    options: dict[str, Any] = {"subgroups": {"by": subgroups}}
    options |= {} if accuracy is None else {"accuracy": accuracy}
    if comparison is not None:
        settings = origin_of(comparison).settings
        options["value"] = {"estimator": settings.estimator, "trim": settings.trim, "cv": settings.cv}
    results = AnalysisResults(fit, alpha, options, min_count, given)
    with catch_warnings(record=True, action="always", category=SsdtrWarning) as caught:
        sections = evidence(results)
    raised = {str(entry.message): entry.message for entry in caught if isinstance(entry.message, SsdtrWarning)}
    write_whole(path, assemble(results, sections, title, "", [warning.shareable for warning in raised.values()]))
    for text, warning in raised.items():
        warn(warning.shareable, type(warning), text.removeprefix(warning.shareable).strip())


def assemble(results: AnalysisResults, sections: dict[str, str], title: str, source: str, given: Sequence[str]) -> str:
    """Return the page. `source` names the data, and `given` are the warnings that were given on the way."""
    fit, title = results.fit, escape(title)
    shown = [(heading.lower().replace(" ", "-"), heading, body) for heading, body in sections.items() if body]
    style = resources.files("ssdtr.report").joinpath("report.css").read_text(encoding="utf-8")
    total, cell = fit.n_labeled + fit.n_unlabeled, results.sharing.cell
    reviewed = f", of whom {cell(fit.n_labeled)} had their charts reviewed" * bool(fit.n_unlabeled)
    counts = escape(f"{'About ' * (results.sharing.step > 1)}{cell(total)} patients{reviewed}.")
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{title}</title>\n<style>\n{style}</style>\n</head>\n<body>\n<h1>{title}</h1>",
        f'<p class="notes">{counts} {escape(source)} Made by ssdtr {__version__}.</p>',
        first_screen(results, results.warnings(given)),
        "<nav>" + " ".join(f'<a href="#{anchor}">{heading}</a>' for anchor, heading, _ in shown) + "</nav>",
        *(f'<section id="{anchor}">\n<h2>{heading}</h2>\n{body}\n</section>' for anchor, heading, body in shown),
        "</body>\n</html>\n",
    ]
    return "\n".join(lines)
