"""The evidence that follows the report's first screen."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from html import escape

import numpy as np
import pandas as pd

from ssdtr.checks.plots import plot_calibration, plot_overlap
from ssdtr.display.axes import level
from ssdtr.display.inference import critical_value
from ssdtr.display.names import is_condition
from ssdtr.display.tables import TextTable
from ssdtr.display.wording import as_html, capital, decimals_for, in_words, stage_heading, with_interval
from ssdtr.evaluation.comparison import origin_of
from ssdtr.evaluation.forest import plot_intervals
from ssdtr.evaluation.survival_curves import plot_survival
from ssdtr.formula.syntax import parse_expression
from ssdtr.presentation.effect_plot import plot_effect
from ssdtr.presentation.methods_text import REFERENCES_HEADING
from ssdtr.record.record import Record
from ssdtr.record.summary import flow_frame
from ssdtr.record.wording import is_randomised, outcome_name, regime_name
from ssdtr.report.analysis_results import WARNING, AnalysisResults
from ssdtr.report.exports import check_tables, subgroup_table
from ssdtr.report.pictures import image, side_by_side
from ssdtr.rules.given import describe

_EFFECTS_A_STAGE, _ROWS_BY_REVIEW = 4, 8
_ESTIMATE, _DIFFERENCE = ["estimate", "lower", "upper"], ["difference", "difference_lower", "difference_upper"]


def evidence(results: AnalysisResults) -> dict[str, str]:
    """Compute all that the page shows, and return the sections that follow its first screen, by title."""
    # The first screen's comparison may warn too, and the warnings are gathered before it is laid out.
    _ = results.gains, results.description
    return {title: "\n".join(section(results)) for title, section in _SECTIONS.items()}


def _notes(notes: Iterable[str]) -> str:
    items = "".join(f"<li>{escape(note)}</li>" for note in notes)
    return f'<ul class="notes">{items}</ul>' if items else ""


def _table(title: str, names: Iterable[str], columns: Mapping[str, Sequence[str]]) -> str:
    return as_html([TextTable(title, list(names), list(zip(*columns.values(), strict=True)), list(columns))])


def _intervals(table: pd.DataFrame, columns: list[str], decimals: int) -> list[str]:
    return [with_interval(row, decimals) if np.isfinite(row).all() else "" for row in table[columns].to_numpy(float)]


def _p_values(values: Iterable[float]) -> list[str]:
    return ["" if math.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}" for p in values]


def _tree(results: AnalysisResults) -> Iterable[str]:
    if tree := results.shown_tree:
        yield image("The tree", tree.plot) + tree._repr_html_()


def _patients(results: AnalysisResults) -> Iterable[str]:
    sharing, flow = results.sharing, flow_frame(results.record.stages)
    cells = {capital(name): [sharing.cell(count) for count in flow[name]] for name in flow if flow[name].any()}
    yield as_html(_on_population(results))
    if len(flow) > 1 or len(cells) > 3:
        yield _table("The flow of patients", flow.index, cells)
    yield _notes(sharing.on_rounding)
    if results.table_one is not None:
        summary = results.table_one.summary(most_by_review=_ROWS_BY_REVIEW)
        yield as_html(summary.tables) + _notes(summary.notes)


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
        "Estimate": _intervals(table, _ESTIMATE, decimals),
        "Difference": _intervals(gaps, _DIFFERENCE, decimals),
    }
    title = f"{capital(outcome_name(record))}, with {level(origin.alpha)}s"
    title += f", if {record.names.expression(origin.subset)}" if origin.subset else ""
    yield image("Values of the regimes", comparison.plot)
    yield _table(
        title, (regime_name(record, name) for name in table.index), {**columns, "p value": _p_values(table["pvalue"])}
    )
    notes = [note for note in origin.notes() if note not in (*origin.values.warnings, *record.facts.notes)]
    yield _notes([f"A difference is the regime minus “{regime_name(record, origin.reference)}”.", *notes])
    if results.curves is not None:
        yield image("Survival under each regime", partial(plot_survival, record, results.curves, origin.alpha, None))


def _subgroups(results: AnalysisResults) -> Iterable[str]:
    if (table := subgroup_table(results)) is None or table.empty:
        return
    record, rows = results.record, []
    for by, group in table.index:
        answers = {"True": "yes", "False": "no"} if is_condition(parse_expression(by)) else {}
        rows.append(f"{record.names.expression(by)}: {answers.get(group, group)}")
    first, second = table["first"].iloc[0], table["second"].iloc[0]
    title = f"Difference in the {outcome_name(record)}: {_pair_words(record, first, 'minus', second)}"
    notes = [subgroups.summary().notes for subgroups in results.subgroups]
    yield as_html([" ".join(finding for finding, *_ in notes)])
    if comparison := results.comparison:
        draw = partial(plot_intervals, origin_of(comparison), table, rows, [False] * len(rows), 0.0, title, None)
        yield image("Differences within subgroups", draw)
    columns = {"Patients": _rounded(table["patients"], 0)} if results.least == 1 else {}
    columns["Difference"] = _intervals(table, _ESTIMATE, decimals_for(table["se"].min()))
    yield _table(f"{title}, with {level(results.alpha)}s", rows, columns)
    yield _notes(dict.fromkeys(results.sharing.text(note) for _, *others in notes for note in others))


def _pair_words(record: Record, first: str, link: str, second: str) -> str:
    return f"{regime_name(record, first)} {link} {regime_name(record, second)}".replace("The ", "the ")


def _sensitivity(results: AnalysisResults) -> Iterable[str]:
    if (sensitivity := results.sensitivity) is None:
        return
    record, (finding, *notes) = results.record, sensitivity.summary().notes
    yield as_html([f"This compares {_pair_words(record, sensitivity.first, 'with', sensitivity.second)}. {finding}"])
    if (bounds := results.bounds) is not None:
        decimals = decimals_for(bounds["upper_limit"] - bounds["upper"])
        lower, upper, least, most = _rounded(bounds[["lower", "upper", "lower_limit", "upper_limit"]], decimals)
        yield (
            f"<p>If it accounted for {bounds['cf_y']:.1%} in the outcome and {bounds['cf_d']:.1%} in the treatment, "
            f"the difference would lie between {lower} and {upper}, or with chance between {least} and {most}.</p>"
        )
    if (benchmarks := results.benchmarks) is not None:
        shares = {"In the outcome": "cf_y", "In the treatment": "cf_d"}
        columns = {name: [f"{share:.1%}" for share in benchmarks[key]] for name, key in shares.items()}
        rows = (" + ".join(map(record.names.column, name.split(" + "))) for name in benchmarks.index)
        yield _table("For comparison, what recorded covariates account for", rows, columns)
    if "sensitivity" in results.options:
        marked = results.options["sensitivity"].get("benchmark", ())
        yield image("Confounders that explain the difference away", partial(sensitivity.plot, marked))
    yield _notes(notes)


def _diagnostics(results: AnalysisResults) -> Iterable[str]:
    record, analysis, names, tables = results.record, results.analysis, results.sharing.names, check_tables(results)
    observed = [stage.rule for stage in record.stages if not is_randomised(stage)]
    images = [
        image(f"Stage {rule.number}: overlap", partial(plot_overlap, analysis, rule, None, results.least))
        for rule in observed
    ]
    if results.fit.method != "supervised":
        imputation = tables["imputation"]
        images += [
            image(f"Calibration of {names.column(name)}", partial(plot_calibration, analysis, name, None, False))
            for name in imputation.index
        ]
        r_squared = {capital(name.replace("_", " ")): _rounded(imputation[name], 2) for name in imputation}
        yield _table("How well the review is predicted: held-out R²", map(names.column, imputation.index), r_squared)
    if len(balance := tables.get("balance", ())):
        gaps = tables["balance"]["standardised_difference"].abs().nlargest(3)
        largest = in_words(f"{gap:.2f} for {names.term(str(name))}" for name, gap in gaps.items())
        yield (
            f"<p>Of {len(balance)} covariates and surrogates, the reviewed patients differ most from the rest by a "
            f"standardised {escape(largest)}.</p>"
        )
    if (overlap := tables.get("overlap")) is not None:
        columns = {
            "Least chance of an arm": _rounded(overlap["least_probability"], 3),
            "Treated as by the rule": _rounded(overlap["followers"], 0),
            "Effective number": _rounded(overlap["effective_sample_size"], 0),
            "Largest weight": _rounded(overlap["largest_weight"], 1),
        }
        yield _table("Overlap and weights, among the reviewed", map("Stage {}".format, overlap.index), columns)
    yield side_by_side(images)


def _rounded(values: Iterable[float], decimals: int) -> list[str]:
    return ["" if math.isnan(value) else f"{value:z,.{decimals}f}" for value in values]


def _methods(results: AnalysisResults) -> Iterable[str]:
    paragraphs, _, references = results.methods("\n").partition(REFERENCES_HEADING)
    yield as_html(paragraphs.splitlines()) + _notes(references.splitlines())


def _estimates(results: AnalysisResults) -> Iterable[str]:
    fit, record, alpha, sharing = results.fit, results.record, results.alpha, results.sharing
    table = fit.efficiency().table
    table[["lower", "upper"]] = fit.conf_int(alpha).to_numpy()
    if results.bootstrap is not None:
        table[["resampled_lower", "resampled_upper"]] = results.bootstrap.conf_int(alpha).to_numpy()
    for decision, number in ((stage.rule.decision, stage.rule.number) for stage in record.stages):
        order = [*decision.effects, *(at for at in range(len(decision.q.names)) if at not in decision.effects)]
        rows = table.loc[number].iloc[order]
        decimals = [decimals_for(se) for se in rows["se"]]
        columns = {
            "Coefficient": list(map(with_interval, rows[["coef", "lower", "upper"]].to_numpy(), decimals)),
            "p value": _p_values(rows["pvalue"]),
        }
        if results.bootstrap is not None:
            limits = zip(rows["resampled_lower"], rows["resampled_upper"], decimals, strict=True)
            columns["Bootstrap interval"] = [f"{lower:z,.{n}f} to {upper:z,.{n}f}" for lower, upper, n in limits]
        if fit.method != "supervised":
            columns["Efficiency"] = _rounded(rows["efficiency"], 2)
        title = f"{stage_heading(decision, number, fit.n_stages)}: coefficients, with {level(alpha)}s"
        yield _table(title, map(sharing.names.term, rows.index), columns)
    notes = [
        note for note in fit.summary(alpha).notes if not note.startswith(WARNING) and note not in record.facts.notes
    ]
    notes = [note for note in notes if fit.method != "supervised" or not note.startswith("Efficiency")]
    yield _notes(map(sharing.text, notes))
    if results.options.get("value", {}).keys() & {"regime", "subset"}:
        yield as_html([value_table(results)])


def value_table(results: AnalysisResults) -> TextTable:
    """Return the value that was asked for, or failing a comparison that of the learned rule."""
    value, record, regime = results.value, results.record, results.options.get("value", {}).get("regime")
    cell = with_interval([value.estimate, *value.conf_int(results.alpha)], decimals_for(value.se))
    name, subset = regime_name(record, describe(regime)), origin_of(value).subset
    name += f", if {record.names.expression(subset)}" if subset else ""
    return TextTable(
        f"{capital(outcome_name(record))}, with its {level(results.alpha)}", [name], [[cell]], ["Estimate"]
    )


_SECTIONS = {
    "A simpler rule": _tree,
    "Patients": _patients,
    "Effects": _effects,
    "Regimes": _regimes,
    "Subgroups": _subgroups,
    "Unmeasured confounding": _sensitivity,
    "Diagnostics": _diagnostics,
    "Methods": _methods,
    "All estimates": _estimates,
}
