"""The report's first screen: the rule, what it is worth, and the warnings."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from html import escape

import pandas as pd

from ssdtr.display.axes import level
from ssdtr.display.small_counts import on_hidden
from ssdtr.display.tables import TextTable
from ssdtr.display.wording import as_html, capital, decimals_for, with_interval
from ssdtr.evaluation.comparison import origin_of
from ssdtr.record.wording import outcome_name, outcome_unit, regime_name
from ssdtr.report.analysis_results import AnalysisResults
from ssdtr.report.sections import value_table

_NAMES = {"learned": "the learned rule", "observed": "the care given", "best fixed": "the best fixed regime"}


def first_screen(results: AnalysisResults, warnings: Sequence[str]) -> str:
    link = f' <a href="#warnings">Read the warnings ({len(warnings)}).</a>' if warnings else ""
    alerts = "".join(map(_alert, warnings))
    is_hidden = results.description.shares.isna().any(axis=None) or results.description.changed.isna().any()
    rule = results.description._repr_html_() + f'<p class="notes">{on_hidden(results.least)}</p>' * bool(is_hidden)
    quiet = "<p>No check gave a warning. Unmeasured confounding cannot be checked from the data.</p>"
    return "\n".join(
        [
            f'<p class="verdict">{escape(_verdict(results))}{link}</p>\n<div class="answer">',
            f'<section id="rule">\n<h2>The rule</h2>\n{rule}\n</section>\n<div>',
            f'<section id="value">\n<h2>Its value</h2>\n{as_html(_value_parts(results))}\n</section>',
            '<section id="warnings">\n<h2>Warnings</h2>',
            f'<ul class="warnings">{alerts}</ul>' if warnings else quiet,
            "</section>\n</div>\n</div>",
        ]
    )


def _alert(warning: str) -> str:
    """Set the finding apart from the advice that follows it."""
    finding, stop, advice = warning.partition(". ")
    return f"<li>{escape(finding + stop)}<span>{escape(advice)}</span></li>"


def _interval(row: pd.Series, name: str, decimals: int) -> str:
    numbers = row[["estimate", "lower", "upper"] if name == "estimate" else [name, f"{name}_lower", f"{name}_upper"]]
    return "" if numbers.isna().any() else with_interval(numbers, decimals)


def _verdict(results: AnalysisResults) -> str:
    record, gains = results.record, results.gains
    if gains is None:
        return "The rule could not be compared with other regimes."
    sign, findings = 1 if record.facts.higher_is_better else -1, defaultdict(list)
    for name, row in gains.iloc[1:].iterrows():
        ends = sign * row[["difference_lower", "difference_upper"]]
        verdict = "better than" if ends.min() > 0 else "worse than" if ends.max() < 0 else "not clearly different from"
        findings[verdict].append(_NAMES[str(name)])
    judged = [
        f"{verdict} {(' or ' if verdict.startswith('not') else ' and ').join(names)}"
        for verdict, names in findings.items()
    ]
    value = _interval(gains.loc["learned"], "estimate", decimals_for(gains["se"].max()))
    value = value.replace("(", f"{outcome_unit(record)} ({level(results.alpha)} ".lstrip())
    return f"Under the learned rule, the estimated {outcome_name(record)} is {value}. That is {', and '.join(judged)}."


def _value_parts(results: AnalysisResults) -> list[str | TextTable]:
    record, gains, comparison = results.record, results.gains, results.with_fixed_regimes
    if gains is None or comparison is None:
        return [value_table(results)]
    decimals = decimals_for(gains["se"].max())
    columns = {"Estimate": ("estimate", decimals), "Rule minus it": ("difference", decimals)}
    columns |= {"Ratio" if record.facts.higher_is_better else "Risk ratio": ("ratio", 2)} if "ratio" in gains else {}
    cells = [[_interval(row, *column) for column in columns.values()] for _, row in gains.iterrows()]
    title = f"{capital(outcome_name(record))}, with {level(results.alpha)}s"
    notes = [f"{'Higher' if record.facts.higher_is_better else 'Lower'} is better."]
    notes += ["A ratio has the rule's value on top."] * ("ratio" in gains)
    if "best fixed" in gains.index:
        best = gains["name"]["best fixed"]
        at_best = comparison.table["estimate"][best]
        notes.append(f"Of the fixed regimes, “{regime_name(record, best)}” looks best, at {at_best:z,.{decimals}f}.")
    if origin_of(comparison).settings.cv is None:
        notes.append("These values are not cross-validated, so they flatter whatever was chosen from the data.")
    else:
        notes.append("The table is cross-validated: each fold makes every choice again, so that luck does not count.")
    return [TextTable(title, [capital(_NAMES[name]) for name in gains.index], cells, list(columns)), " ".join(notes)]
