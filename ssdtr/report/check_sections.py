"""The report's sections on whether to believe it: confounding, and the surrogates."""

from __future__ import annotations

import re
from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd

from ssdtr.checks.accuracy import EVERYONE
from ssdtr.checks.imbalance import MATTERS
from ssdtr.checks.plots import plot_calibration, plot_overlap
from ssdtr.checks.treatment_balance import plot_balance
from ssdtr.display.axes import level, plain
from ssdtr.display.small_counts import HIDDEN, on_hidden
from ssdtr.display.wording import as_html, capital, decimals_for, in_words, treatment_name
from ssdtr.record.wording import is_randomised, measure_name
from ssdtr.report.analysis_results import AnalysisResults
from ssdtr.report.exports import check_tables
from ssdtr.report.layout import html_table, intervals, pair_words, paragraph, rounded, small_print
from ssdtr.report.pictures import image, side_by_side

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MEASURES = {"ppv": "positive predictive value", "npv": "negative predictive value", "auc": "area under the ROC curve"}


def confounding_section(results: AnalysisResults) -> Iterable[str]:
    record, names, images = results.record, results.sharing.names, []
    for stage in (stage for stage in record.stages if not is_randomised(stage)):
        rule, title = stage.rule, f"Balance of {treatment_name(stage.rule.decision)}"
        if (balance := results.balances.get(rule.number)) is not None and len(table := balance.table.abs().dropna()):
            before, after = (table > MATTERS).sum()
            yield paragraph(
                f"Stage {rule.number}: of" if len(record.stages) > 1 else "Of",
                f"{len(table)} covariates, squares and categories, the arms differ in {before} by more than {MATTERS}",
                f"standard deviations before weighting, and in {after} after. The largest difference left is",
                f"{table['after'].max():.2f}, in {names.term(str(table['after'].idxmax()))}.",
            )
            images.append(image(title, partial(plot_balance, table, names, None, title)))
        draw = partial(plot_overlap, results.analysis, rule, None, results.least)
        images.append(image(f"Stage {rule.number}: overlap", draw))
    yield side_by_side(images)
    if images and (overlap := check_tables(results).get("overlap")) is not None:
        columns = {
            "Least chance of an arm": rounded(overlap["least_probability"], 3),
            "Treated as by the rule": rounded(overlap["followers"], 0),
            "Effective number": rounded(overlap["effective_sample_size"], 0),
            "Largest weight": rounded(overlap["largest_weight"], 1),
        }
        yield html_table("Overlap and weights, among the reviewed", map("Stage {}".format, overlap.index), columns)
    yield from _sensitivity(results)


def _sensitivity(results: AnalysisResults) -> Iterable[str]:
    if (sensitivity := results.sensitivity) is None:
        return
    record, (finding, *notes) = results.record, sensitivity.summary().notes
    yield "<h3>Unmeasured confounding</h3>"
    yield as_html([f"This compares {pair_words(record, sensitivity.first, 'with', sensitivity.second)}. {finding}"])
    if (bounds := results.bounds) is not None:
        decimals = decimals_for(bounds["upper_limit"] - bounds["upper"])
        lower, upper, least, most = rounded(bounds[["lower", "upper", "lower_limit", "upper_limit"]], decimals)
        yield (
            f"<p>If it accounted for {bounds['cf_y']:.1%} in the outcome and {bounds['cf_d']:.1%} in the treatment, "
            f"the difference would lie between {lower} and {upper}, or with chance between {least} and {most}.</p>"
        )
    if (benchmarks := results.benchmarks) is not None:
        shares = {"In the outcome": "cf_y", "In the treatment": "cf_d"}
        columns = {name: [f"{share:.1%}" for share in benchmarks[key]] for name, key in shares.items()}
        rows = (" + ".join(map(record.names.column, name.split(" + "))) for name in benchmarks.index)
        yield html_table("For comparison, what recorded covariates account for", rows, columns)
    if "sensitivity" in results.options:
        marked = results.options["sensitivity"].get("benchmark", ())
        yield image("Confounders that explain the difference away", partial(sensitivity.plot, marked))
    yield small_print(notes)


def surrogate_section(results: AnalysisResults) -> Iterable[str]:
    names, tables = results.sharing.names, check_tables(results)
    if (accuracy := results.accuracy) is not None:
        for (surrogate, reviewed), table in accuracy.groupby(level=["surrogate", "reviewed"], sort=False):
            measured = names.column(surrogate) if surrogate in results.sharing.columns else names.term(surrogate)
            title = f"{measured} against {names.column(reviewed)} by review, with {level(results.alpha)}s"
            yield _accuracy(title, table.droplevel(["surrogate", "reviewed"]))
        yield small_print([on_hidden(results.least)] * bool(accuracy["patients"].isna().any()))
    if results.fit.method != "supervised":
        imputation = tables["imputation"]
        predicted = {name: _predicted_name(results, name) for name in imputation.index}
        r_squared = {capital(name.replace("_", " ")): rounded(imputation[name], 2) for name in imputation}
        yield html_table("How well the review is predicted: held-out R²", predicted.values(), r_squared)
        draw = partial(_calibration, results)
        yield side_by_side(
            [image(f"Calibration: {words}", partial(draw, name, words)) for name, words in predicted.items()]
        )
    if len(balance := tables.get("balance", pd.DataFrame())):
        gaps = balance["standardised_difference"].abs().nlargest(3)
        largest = in_words(f"{names.term(str(name))} ({gap:.2f})" for name, gap in gaps.items())
        yield paragraph(f"In standard deviations, the reviewed patients differ most from the rest in {largest}.")


def _predicted_name(results: AnalysisResults, name: str) -> str:
    """What is predicted of a censored time is the stage's measure, and of its event the survival past the horizon."""
    record, column = results.record, results.analysis.cohort.spec.reviewed.get(name)
    if column is None or column.event is None or "horizon" not in record.stages[column.stage].follow_up:
        return results.sharing.names.term(name)
    follow_up = record.stages[column.stage].follow_up
    words = measure_name(record, follow_up["measure"] if name == column.name else "survival", follow_up["horizon"])
    return capital(words) + f", at stage {column.stage + 1}" * (len(record.stages) > 1)


def _calibration(results: AnalysisResults, name: str, title: str) -> Axes:
    ax = plot_calibration(results.analysis, name, None, with_patients=False)
    ax.set(title=plain(title, 60), xlabel="Held-out prediction", ylabel="By review: mean of a group (95% interval)")
    ax.legend().remove()
    return ax


def _accuracy(title: str, table: pd.DataFrame) -> str:
    measures, columns = table.loc[EVERYONE].index, {}
    for group in table.index.unique("group"):
        rows = table.loc[group].reindex(measures)
        hidden = table.loc[group, "patients"].isna().all()
        columns["All" if group == EVERYONE else group] = [HIDDEN] * len(rows) if hidden else intervals(rows, 2)
    words = (re.sub(r"^\w+", lambda name: _MEASURES.get(name[0], name[0]), measure) for measure in measures)
    return html_table(title, (capital(re.sub(r"\[(.*)\]$", r" for \1", name)) for name in words), columns)
