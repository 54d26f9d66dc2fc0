"""The evidence that follows the report's first screen."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import partial

import pandas as pd

from ssdtr.display.axes import level
from ssdtr.display.inference import critical_value
from ssdtr.display.names import is_condition
from ssdtr.display.tables import TextTable
from ssdtr.display.wording import as_html, capital, decimals_for, stage_heading, with_interval
from ssdtr.evaluation.comparison import origin_of
from ssdtr.evaluation.forest import plot_intervals
from ssdtr.evaluation.survival_curves import plot_survival
from ssdtr.formula.syntax import parse_expression
from ssdtr.presentation.effect_plot import plot_effect
from ssdtr.presentation.methods_text import REFERENCES_HEADING
from ssdtr.record.summary import flow_frame, shrinkage_notes
from ssdtr.record.wording import event_name, outcome_name, regime_name, time_words
from ssdtr.report.analysis_results import WARNING, AnalysisResults
from ssdtr.report.check_sections import confounding_section, surrogate_section
from ssdtr.report.exports import subgroup_table
from ssdtr.report.layout import html_table, intervals, p_values, pair_words, paragraph, rounded, small_print
from ssdtr.report.pictures import image, side_by_side
from ssdtr.rules.given import describe

_EFFECTS_A_STAGE, _LONG_TABLE = 4, 30
_DIFFERENCE = ("difference", "difference_lower", "difference_upper")
_TIMES_SHOWN = 5


def evidence(results: AnalysisResults) -> dict[str, str]:
    """Compute all that the page shows, and return the sections that follow its first screen, by title."""
    # The first screen's comparison may warn too, and the warnings are gathered before it is laid out.
    _ = results.gains, results.description
    return {title: "\n".join(filter(None, section(results))) for title, section in _SECTIONS.items()}


def _tree(results: AnalysisResults) -> Iterable[str]:
    if tree := results.shown_tree:
        yield image("The tree", tree.plot) + tree._repr_html_()


def _patients(results: AnalysisResults) -> Iterable[str]:
    sharing, flow = results.sharing, flow_frame(results.record.stages)
    flow = flow.rename(columns=lambda name: "no decision" if "skipped" in name else name)
    cells = {capital(name): [sharing.cell(count) for count in flow[name]] for name in flow if flow[name].any()}
    yield as_html(_on_population(results))
    if len(flow) > 1 or len(cells) > 3:
        yield html_table("The flow of patients", flow.index, cells)
    yield small_print(sharing.on_rounding)
    facts = results.record.facts
    # The warnings are on the first screen, and the population is above.
    notes = [note for note in facts.notes if note not in facts.data_warnings]
    yield small_print(sharing.text(note) for note in notes if not (facts.population and facts.population in note))
    if results.table_one is not None and len(results.table_one.table) > _LONG_TABLE:
        yield '<p>The patients are described <a href="#table-1">at the end</a>.</p>'
    elif results.table_one is not None:
        summary = results.table_one.summary()
        yield as_html(summary.tables) + small_print(summary.notes)


def _long_table_one(results: AnalysisResults) -> Iterable[str]:
    """Pages of covariates must not stand between the reader and the effects. The table by review is left out."""
    if results.table_one is not None and len(results.table_one.table) > _LONG_TABLE:
        summary = results.table_one.summary()
        yield as_html(summary.tables[:1]) + small_print(summary.notes)


def _on_population(results: AnalysisResults) -> list[str]:
    facts, cell = results.record.facts, results.sharing.cell
    if facts.population is None:
        return []
    text = f"Patients belong in the study if {results.record.names.expression(facts.population)}."
    if facts.n_outside:
        text += f" The records show that {cell(facts.n_outside)} do not, and they are in no other count."
    if facts.n_members is not None and facts.n_members_se is not None:
        margin = critical_value(results.alpha, facts.df) * facts.n_members_se
        members = with_interval((facts.n_members, facts.n_members - margin, facts.n_members + margin), 0)
        text += f" By the review, an estimated {members} of the {cell(facts.n_labeled + facts.n_unlabeled)} belong."
    return [text]


def _effects(results: AnalysisResults) -> Iterable[str]:
    record, labeled, alpha = results.record, results.analysis.cohort.labeled, results.alpha
    if results.fit.rule == "shrunk":
        yield paragraph("These are the effects before they are shrunk. The last tables have those of the rule too.")
    yield image("Treatment effects with their intervals", partial(results.fit.plot_coefficients, alpha=alpha))
    curves = []
    for rule in (stage.rule for stage in record.stages):
        # A column that only opens or closes an arm has no effect to show.
        modifiers = [name for name in rule.decision.tailoring if name not in rule.decision.fills.indicators]
        for name in modifiers[:_EFFECTS_A_STAGE]:
            draw = partial(plot_effect, record, rule, labeled, name, {}, alpha, None, results.least)
            curves.append(image(f"Stage {rule.number}: treatment effect along {record.names.column(name)}", draw))
    yield side_by_side(curves)


def _regimes(results: AnalysisResults) -> Iterable[str]:
    if (comparison := results.comparison) is None:
        return
    record, table, origin = results.record, comparison.table, origin_of(comparison)
    decimals = decimals_for(table["se"].min())
    gaps = table.assign(difference=table["difference"].where(table.index != origin.reference))
    columns = {
        "Estimate": intervals(table, decimals),
        "Difference": intervals(gaps, decimals, _DIFFERENCE),
    }
    title = f"{capital(outcome_name(record))}, with {level(origin.alpha)}s"
    title += f", if {results.sharing.names.expression(origin.subset)}" if origin.subset else ""
    yield image("Values of the regimes", comparison.plot)
    yield html_table(
        title, (regime_name(record, name) for name in table.index), {**columns, "p value": p_values(table["pvalue"])}
    )
    notes = [note for note in origin.notes() if note not in (*origin.values.warnings, *record.facts.notes)]
    yield small_print([f"A difference is the regime minus “{regime_name(record, origin.reference)}”.", *notes])
    if results.curves is not None:
        yield from _curves(results, results.curves, origin.alpha)


def _curves(results: AnalysisResults, curves: pd.DataFrame, alpha: float) -> Iterable[str]:
    record = results.record
    rising = any(stage.follow_up.get("measure") in ("risk", "time_lost") for stage in record.stages)
    draw = partial(plot_survival, record, curves, alpha, None, results.least)
    yield image(f"{'Risk' if rising else 'Survival'} under each regime", draw)
    compared = curves.groupby(level="regime", sort=False).filter(lambda curve: curve["difference_se"].any())
    times = curves.index.unique("time")
    if "times" not in results.options.get("survival", {}):
        times = times[:: -math.ceil(len(times) / _TIMES_SHOWN)][::-1]
    if len(compared):
        columns = {
            regime_name(record, name): intervals(compared.loc[name].loc[times], 3, _DIFFERENCE)
            for name in compared.index.unique("regime")
        }
        subject = f"risk of {event_name(record)}" if rising else f"probability of being free of {event_name(record)}"
        reference = pair_words(record, "Each regime", "minus", results.curves_reference)
        title = f"{reference}, in the {subject}, with pointwise {level(alpha)}s"
        yield html_table(title, (capital(time_words(record, time)) for time in times), columns)


def _subgroups(results: AnalysisResults) -> Iterable[str]:
    if (table := subgroup_table(results)) is None or table.empty:
        return
    record, rows = results.record, []
    for by, group in table.index:
        answers = {"True": "yes", "False": "no"} if is_condition(parse_expression(by)) else {}
        rows.append(f"{results.sharing.names.expression(by)}: {answers.get(group, group)}")
    first, second = table["first"].iloc[0], table["second"].iloc[0]
    title = f"Difference in the {outcome_name(record)}: {pair_words(record, first, 'minus', second)}"
    notes = [subgroups.summary().notes for subgroups in results.subgroups]
    yield as_html([" ".join(finding for finding, *_ in notes)])
    if comparison := results.comparison:
        draw = partial(plot_intervals, origin_of(comparison), table, rows, [False] * len(rows), 0.0, title, None)
        yield image("Differences within subgroups", draw)
    columns = {"Patients": rounded(table["patients"], 0)} if results.least == 1 else {}
    columns["Difference"] = intervals(table, decimals_for(table["se"].min()))
    yield html_table(f"{title}, with {level(results.alpha)}s", rows, columns)
    yield small_print(dict.fromkeys(results.sharing.text(note) for _, *others in notes for note in others))


def _methods(results: AnalysisResults) -> Iterable[str]:
    paragraphs, _, references = results.methods("\n").partition(REFERENCES_HEADING)
    yield as_html(paragraphs.splitlines()) + small_print(references.splitlines())


def _estimates(results: AnalysisResults) -> Iterable[str]:
    fit, record, alpha, sharing = results.fit, results.record, results.alpha, results.sharing
    table = fit.efficiency().table
    table[["lower", "upper"]] = fit.conf_int(alpha).to_numpy()
    table["shrunk"] = fit.rule_params
    if results.bootstrap is not None:
        table[["resampled_lower", "resampled_upper"]] = results.bootstrap.conf_int(alpha).to_numpy()
    for decision, number in ((stage.rule.decision, stage.rule.number) for stage in record.stages):
        order = [*decision.effects, *(at for at in range(len(decision.q.names)) if at not in decision.effects)]
        rows = table.loc[number].iloc[order]
        decimals = [decimals_for(se) for se in rows["se"]]
        columns = {
            "Coefficient": list(map(with_interval, rows[["coef", "lower", "upper"]].to_numpy(), decimals)),
            "p value": p_values(rows["pvalue"]),
        }
        if fit.rule == "shrunk":
            columns["In the rule"] = [
                rounded([effect], n)[0] for effect, n in zip(rows["shrunk"], decimals, strict=True)
            ]
        if results.bootstrap is not None:
            limits = zip(rows["resampled_lower"], rows["resampled_upper"], decimals, strict=True)
            columns["Bootstrap interval"] = [f"{lower:z,.{n}f} to {upper:z,.{n}f}" for lower, upper, n in limits]
        if fit.method != "supervised":
            columns["Efficiency"] = rounded(rows["efficiency"], 2)
        title = f"{stage_heading(decision, number, fit.n_stages)}: coefficients, with {level(alpha)}s"
        yield html_table(title, map(sharing.names.term, rows.index), columns)
    notes = [
        note for note in fit.summary(alpha).notes if not note.startswith(WARNING) and note not in record.facts.notes
    ]
    notes = [note for note in notes if fit.method != "supervised" or not note.startswith("Efficiency")]
    notes = [note for note in notes if note not in shrinkage_notes(record.stages) and "rule_params" not in note]
    yield small_print(map(sharing.text, notes))
    if results.options.get("value", {}).keys() & {"regime", "subset"}:
        yield as_html([value_table(results)])


def value_table(results: AnalysisResults) -> TextTable:
    """Return the value that was asked for, or failing a comparison that of the learned rule."""
    value, record, regime = results.value, results.record, results.options.get("value", {}).get("regime")
    cell = with_interval([value.estimate, *value.conf_int(results.alpha)], decimals_for(value.se))
    name, subset = regime_name(record, describe(regime)), origin_of(value).subset
    name += f", if {results.sharing.names.expression(subset)}" if subset else ""
    return TextTable(
        f"{capital(outcome_name(record))}, with its {level(results.alpha)}", [name], [[cell]], ["Estimate"]
    )


_SECTIONS = {
    "A simpler rule": _tree,
    "Patients": _patients,
    "Effects": _effects,
    "Regimes": _regimes,
    "Subgroups": _subgroups,
    "Confounding": confounding_section,
    "Surrogates": surrogate_section,
    "Methods": _methods,
    "All estimates": _estimates,
    "Table 1": _long_table_one,
}
