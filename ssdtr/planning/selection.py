"""Which charts to read next, and what that is expected to gain."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from ssdtr.cohort.patients import Patients
from ssdtr.cohort.sources import InMemory
from ssdtr.equations.covariance import HC0
from ssdtr.errors import DataError, InputError, check_count, listing
from ssdtr.fitting.analysis import Analysis
from ssdtr.fitting.weighted import Augmented
from ssdtr.parallel import one_blas_thread
from ssdtr.planning.allocation import allocate, chart_variances, draw
from ssdtr.planning.plan import estimate_index, find_target
from ssdtr.planning.precision import always_zero, joint_influence, split_variances
from ssdtr.record.record import Record

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


class ChartSelection(pd.DataFrame):
    """A DataFrame on the data's index, which prints what the selection is expected to gain.

    Attributes
    ----------
    review : Series of bool
        The charts to read next. Those that were read before are False.
    probability : Series
        Each patient's chance of review over all waves so far, for ``label_probability=``. It is blank
        for a patient whom the model left out, and 1 for a patient with nothing to review.
    precision : DataFrame
        For each coefficient and the value, the standard error expected after this wave, `se`; that
        after a random wave of the same size, `random_se`; and `gain`, the second over the first.
    """

    _metadata: ClassVar[list[str]] = ["precision", "_notes"]
    precision: pd.DataFrame
    _notes: list[str]

    def summary(self) -> Summary:
        """Return a statsmodels summary of the expected gain and cost."""
        from ssdtr.display.tables import TextSummary, frame_table

        shown = self.precision.set_axis(["these charts", "random charts", "gain"], axis=1)
        return TextSummary([frame_table("Expected standard errors", shown, {"gain": 2})], self._notes)

    def __repr__(self) -> str:
        return f"{pd.DataFrame(self)!r}\n\n{self.summary().as_text()}"

    def _repr_html_(self) -> str:
        return f"{pd.DataFrame(self)._repr_html_() or ''}\n{self.summary().as_html()}"


def select_charts(record: Record, analysis: Analysis, n: int, target: Any, seed: int) -> ChartSelection:
    n, seed = check_count("n", n, 1), check_count("seed", seed, 0)
    cohort, aims = analysis.cohort, _aims(record, target)
    if n > (n_unread := cohort.n_unread):
        raise InputError(f"n={n:,} is more than the {n_unread:,} charts that are still unread.")
    if cohort.partial.size:
        raise DataError(
            "select_charts() gives one probability for a whole chart, so it does not serve partial reviews, as in "
            f"{cohort.partial.rows(np.ones(cohort.partial.size, dtype=bool))}. Finish those charts, or leave their "
            "outcomes blank for the selection."
        )
    if not isinstance(analysis, Augmented):
        raise InputError(
            f'select_charts() chooses charts for the default method, not for method="{analysis.method}". '
            "Call it on model.fit()."
        )
    index, first_rows = _index_of_tables(analysis)
    # The number reviewed is part of the seed, so that waves with the same seed draw independently.
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(cohort.labeled.size,)))
    with one_blas_thread():
        plain = analysis.with_cov_type(HC0)
        influence = joint_influence(plain)
        floor = split_variances(plain, influence).predictable
        chunks, by_chunk = zip(*chart_variances(analysis, influence, rng), strict=True)
    variances = np.hstack(by_chunk)
    rows = np.concatenate([first_rows[id(chunk.table)] + chunk.positions for chunk in chunks])
    earlier = np.concatenate([_earlier_probabilities(analysis, chunk) for chunk in chunks])
    unread = np.concatenate([~chunk.nothing_to_review & (not chunk.labeled) for chunk in chunks])

    at_random = earlier + (1 - earlier) * n / n_unread
    random_variance = floor + variances @ (1 / at_random)
    # Each aim counts relative to its own variance, so that units do not matter.
    relative = variances[aims] / np.maximum(random_variance[aims, None], 1e-300)
    relative[always_zero(analysis)[aims]] = 0
    chances = allocate(np.sqrt(relative.sum(axis=0)), earlier, unread, n)
    overall = np.minimum(earlier + (1 - earlier) * chances, 1.0)

    review, probability = np.zeros(len(index), dtype=bool), np.full(len(index), np.nan)
    review[rows[unread][draw(chances[unread], n, rng)]], probability[rows] = True, overall
    selection = ChartSelection({"review": review, "probability": probability}, index)
    errors = {"se": np.sqrt(floor + variances @ (1 / overall)), "random_se": np.sqrt(random_variance)}
    selection.precision = pd.DataFrame(errors, estimate_index(record))
    selection.precision["gain"] = selection.precision.eval("random_se / se").mask(always_zero(analysis))
    selection._notes = _notes(record, selection.precision["gain"], aims, n)
    return selection


def _aims(record: Record, target: Any) -> list[int]:
    """Return the positions, among the coefficients and the value, of the estimates to be made precise."""
    if not (isinstance(target, str) and target == "effects"):
        return [find_target(estimate_index(record), target, '"value", "effects"')]
    decisions = [stage.rule.decision for stage in record.stages]
    starts = np.cumsum([0, *(len(decision.q.names) for decision in decisions)])
    return [start + at for start, decision in zip(starts, decisions, strict=False) for at in decision.effects]


def _index_of_tables(analysis: Analysis) -> tuple[pd.Index, dict[int, int]]:
    """Return the index of the data followed by that of `unlabeled`, and the first row of each table by its id."""
    cohort = analysis.cohort
    held = [source.patients for source in cohort.sources if isinstance(source, InMemory)]
    if len(held) < len(cohort.sources):
        raise InputError(
            "select_charts() returns a row for every patient, so it does not serve patients who are streamed from "
            "Parquet or Dask. Put them, or a random sample of them, in the data."
        )
    tables = {id(patients.table): patients.table.frame.index for patients in (cohort.labeled, *held)}
    index, *further = tables.values()
    if further and len(shared := index.intersection(further[0])):
        raise DataError(
            f"The data and unlabeled both have the rows {listing(shared, 3)}, so a selected chart could be either. "
            "Put all patients in one table, or index both tables by patient."
        )
    return index.append(further), dict(zip(tables, (0, len(index)), strict=False))


def _earlier_probabilities(analysis: Analysis, patients: Patients) -> np.ndarray:
    review = analysis.review
    chance = np.where(patients.nothing_to_review, 1.0, np.minimum(review(patients) / review.scale, 1.0))
    if (blank := np.isnan(chance)).any():
        raise DataError(
            f"label_probability: select_charts() needs the earlier chance of review of the unreviewed patients too, "
            f"and column {analysis.cohort.spec.review!r} is blank in {patients.rows(blank)}."
        )
    return chance


def _notes(record: Record, gains: pd.Series, aims: list[int], n: int) -> list[str]:
    others = gains.drop(gains.index[aims]).dropna()
    notes = [
        f"With these {n:,} charts the target is expected to be {gains.iloc[aims].mean():.2f} times as precise as with "
        f"{n:,} random ones. The other estimates are expected to be {others.min():.2f} to {others.max():.2f} times as "
        "precise. A gain below 1 is a cost. These figures rest on the pilot, and are rough.",
        "Read every selected chart. In the next fit, give the column `probability` as label_probability=, for all "
        "patients and in place of any earlier column. Without it the estimates are biased.",
    ]
    if record.facts.label_probability_estimated:
        notes.append("The earlier waves' probabilities were estimated, and the next fit will take them as known.")
    return notes
