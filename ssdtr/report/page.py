"""One HTML page that gives the answer first and then the evidence, and needs no other file."""

from __future__ import annotations

import base64
import io
import math
import os
from collections.abc import Sequence
from html import escape
from importlib import resources
from typing import Any
from warnings import catch_warnings

from ssdtr import __version__
from ssdtr.display.axes import level, off_screen
from ssdtr.display.inference import critical_value
from ssdtr.display.tables import TextSummary, TextTable
from ssdtr.display.wording import as_html, capital, decimals_for, with_interval
from ssdtr.errors import DependencyError, InputError, SsdtrWarning, import_extra, warn
from ssdtr.evaluation.comparison import Comparison
from ssdtr.evaluation.survival_curves import why_no_curves
from ssdtr.output import write_whole
from ssdtr.presentation.methods_text import REFERENCES_HEADING
from ssdtr.record.summary import flow_tables
from ssdtr.record.wording import is_randomised, outcome_name, regime_name
from ssdtr.report.analysis_results import AnalysisResults
from ssdtr.report.answer import first_screen
from ssdtr.results.bootstrap import Bootstrap
from ssdtr.results.fit import QLearningResults
from ssdtr.rules.tree.tree import Tree

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_EFFECTS_A_STAGE = 8


def write_report(
    fit: QLearningResults,
    path: str | os.PathLike[str],
    *,
    title: str = "Treatment rule",
    comparison: Comparison | None = None,
    tree: Tree | None = None,
    bootstrap: Bootstrap | None = None,
    alpha: float = 0.05,
) -> None:
    """Write a fit's report as one HTML page, with no scripts and no other files.

    It starts with the rule, its value against the care given and the best fixed regime, and the warnings.
    Then come the patients, the effects, the diagnostics and the methods. Its plots need ``ssdtr[plot]``,
    and some of them show single labelled patients as points.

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
    alpha : float
        One minus the level of the intervals.
    """
    given = {"comparison": comparison, "tree": tree, "bootstrap": bootstrap}
    for (name, own), kind in zip(
        {"fit": fit, **given}.items(), (QLearningResults, Comparison, Tree, Bootstrap), strict=True
    ):
        if not isinstance(own, kind) and (own is not None or name == "fit"):
            raise InputError(f"{name} must be a {kind.__name__}, not {type(own).__name__}.")
    fit._live("write_report()")
    critical_value(alpha, None)
    options = {}
    if comparison is not None:
        options["value"] = {"estimator": comparison._estimator, "trim": comparison._trim, "cv": comparison._cv}
    results = AnalysisResults(fit, alpha, options)
    vars(results).update({name: own for name, own in given.items() if own is not None})
    with catch_warnings(record=True, action="always", category=SsdtrWarning) as caught:
        sections = evidence(results)
    messages = {str(own.message): own.category for own in caught if issubclass(own.category, SsdtrWarning)}
    write_whole(path, assemble(results, sections, title, "", list(messages)))
    for message, category in messages.items():
        warn(message, category)


def picture(figure: Any, form: str) -> bytes:
    """Return a figure as the content of a file."""
    content = io.BytesIO()
    figure.savefig(content, format=form, dpi=150)
    return content.getvalue()


def evidence(results: AnalysisResults) -> dict[str, str]:
    """Compute all that the page shows, and return the sections that follow its first screen, by title."""
    fit, alpha, comparison, tree = results.fit, results.alpha, results.comparison, results.tree
    # The first screen's comparison may warn too, and the warnings are gathered before it is laid out.
    _ = results.gains
    plots = _plots(results)
    paragraph, _, references = results.methods.partition(REFERENCES_HEADING)
    numbers = {
        "Coefficients": fit.summary(alpha),
        "Beside the reviewed charts alone": fit.efficiency().summary() if fit.method != "supervised" else None,
        "Bootstrap": results.bootstrap.summary(alpha) if results.bootstrap else None,
        "Value": results.value.summary(alpha),
    }
    return {
        "A simpler rule": plots.get("tree", "") + tree._repr_html_() if tree else "",
        "Patients": as_html(flow_tables(fit._record.stages)) + _summary(results.table_one.summary()),
        "Effects": plots.get("coefficients", "") + plots.get("effects", ""),
        "Regimes": plots.get("regimes", "") + _regimes(comparison) if comparison else "",
        "Diagnostics": _summary(results.diagnostics.summary(), with_warnings=False) + plots.get("checks", ""),
        "Methods": f'<p>{escape(paragraph)}</p>\n<ul class="notes">{_items(references.splitlines())}</ul>',
        "All estimates": "\n".join(f"<h3>{name}</h3>\n{_summary(own)}" for name, own in numbers.items() if own),
    }


def assemble(results: AnalysisResults, sections: dict[str, str], title: str, source: str, given: Sequence[str]) -> str:
    """Return the page. `source` names the data, and `given` are the warnings that were given on the way."""
    fit, title = results.fit, escape(title)
    shown = [(heading.lower().replace(" ", "-"), heading, body) for heading, body in sections.items() if body]
    style = resources.files("ssdtr.report").joinpath("report.css").read_text(encoding="utf-8")
    counts = f"{fit.n_labeled + fit.n_unlabeled:,} patients, of whom {fit.n_labeled:,} are labelled."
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


def _items(texts: Sequence[str]) -> str:
    return "".join(f"<li>{escape(text)}</li>" for text in texts)


def _summary(summary: Any, with_warnings: bool = True) -> str:
    notes = [note for note in summary.notes if with_warnings or not note.startswith("Warning")]
    return as_html(summary.tables) + (f'\n<ul class="notes">{_items(notes)}</ul>' if notes else "")


def _regimes(comparison: Comparison) -> str:
    record, table, reference = comparison._record, comparison.table, comparison._reference
    decimals, interval = decimals_for(table["se"].min()), level(comparison._alpha)
    cells = [
        [
            with_interval(row[["estimate", "lower", "upper"]], decimals),
            with_interval(row[["difference", "difference_lower", "difference_upper"]], decimals) * (name != reference),
            "" if math.isnan(p := row["pvalue"]) else "<0.001" if p < 0.001 else f"{p:.3f}",
        ]
        for name, row in table.iterrows()
    ]
    names, title = [regime_name(record, name) for name in table.index], f"{outcome_name(record)}, with {interval}s"
    shown = TextTable(capital(title), names, cells, ["Estimate", "Difference", "p value"])
    notes = [f"A difference is the regime minus “{regime_name(record, reference)}”.", *comparison._notes()]
    return _summary(TextSummary([shown], notes))


def _plots(results: AnalysisResults) -> dict[str, str]:
    try:
        import_extra("matplotlib", "plot", "Plotting")
    except DependencyError as error:
        warn(f"The report has no plots. {error}", SsdtrWarning)
        return {}
    fit, alpha, stages = results.fit, results.alpha, range(1, results.fit.n_stages + 1)
    with off_screen():
        effects = [
            _image(fit.plot_effect(name, stage, alpha=alpha), f"Stage {stage}: treatment effect along {name}")
            for stage in stages
            for name in fit.stage(stage).tailoring[:_EFFECTS_A_STAGE]
            if name not in fit._record.stage(stage).rule.decision.fills.indicators
        ]
        observed = [stage for stage in stages if not is_randomised(fit._record.stage(stage))]
        checks = [_image(fit.plot_overlap(stage), f"Stage {stage}: overlap") for stage in observed]
        if fit.method != "supervised":
            checks += [
                _image(fit.plot_calibration(outcome), f"Calibration of the imputer for {outcome}")
                for outcome in results.diagnostics.imputation.index
            ]
        regimes = ""
        if results.comparison is not None:
            regimes = _image(results.comparison.plot(), "Values of the regimes")
            if not why_no_curves(fit._record):
                regimes += _image(results.comparison.plot_survival(), "Survival under each regime")
        return {
            "coefficients": _image(fit.plot_coefficients(alpha=alpha), "Treatment effects with their intervals"),
            "effects": f'<div class="plots">{"".join(effects)}</div>',
            "regimes": regimes,
            "tree": _image(results.tree.plot(), "The tree") if results.tree else "",
            "checks": f'<div class="plots">{"".join(checks)}</div>',
        }


def _image(axes: Any, description: str) -> str:
    content = base64.b64encode(picture(axes.figure, "png")).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{content}">'
