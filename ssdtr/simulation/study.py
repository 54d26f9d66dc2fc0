"""The results of a simulation study."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ssdtr.datasets import Truth
from ssdtr.display.tables import TextSummary
from ssdtr.simulation import display
from ssdtr.simulation.measures import Measure, measure
from ssdtr.simulation.replication import BASELINE, FIGURES, FitResult, seeds_of


class Study:
    """The results of `run`. In its tables, the value's rows have the term "value" and no stage.

    Attributes
    ----------
    setting : str
        The setting's name.
    n_labeled, n_unlabeled, seed, replications : int
    methods : list of str
        The labels, with the supervised fit first.
    truth : ssdtr.datasets.Truth
    """

    def __init__(
        self, design: Mapping[str, Any], truth: Truth, records: Sequence[FitResult], notes: Sequence[str] = ()
    ) -> None:
        self.setting: str = design["setting"]
        self.n_labeled: int = design["n_labeled"]
        self.n_unlabeled: int = design["n_unlabeled"]
        self.seed: int = design["seed"]
        self.truth = truth
        self.methods = list(dict.fromkeys(record.method for record in records))
        self._numbers = np.unique([record.replication for record in records])
        self.replications = len(self._numbers)
        self._records, self._notes = list(records), list(notes)
        stages, terms = zip(*truth.params.index, (None, "value"), strict=True)
        self._quantities = pd.DataFrame(
            {"stage": pd.array(stages, dtype="Int64"), "term": terms, "truth": [*truth.params, truth.value]}
        )
        shape = (self.replications, len(terms), len(FIGURES))
        self._figures = {label: np.full(shape, np.nan) for label in [BASELINE, *self.methods]}
        for record in records:
            figures = self._figures[record.method][np.searchsorted(self._numbers, record.replication)]
            if record.params is not None:
                figures[:-1] = record.params
            if record.value is not None:
                figures[-1] = record.value

    def __repr__(self) -> str:
        return f"<Study of {self.setting}: {self.replications:,} replications of {', '.join(self.methods)}>"

    @property
    def estimates(self) -> pd.DataFrame:
        """Every estimate with its standard error and 95% interval, by method, replication and quantity."""
        tables = []
        for label in self.methods:
            rows, quantities = np.nonzero(~np.isnan(self._figures[label][:, :, 0]))
            table = self._quantities.iloc[quantities].reset_index(drop=True)
            table.insert(0, "replication", self._numbers[rows])
            table.insert(0, "method", label)
            table[list(FIGURES)] = self._figures[label][rows, quantities]
            tables.append(table)
        return pd.concat(tables, ignore_index=True)

    @property
    def failures(self) -> pd.DataFrame:
        """Each failure's message, with the seeds of ``setting.simulate`` and ``model.fit`` that repeat it.

        Where only the value failed, the coefficients are kept, and the message says so.
        """
        return self._messages(
            (record, record.error if record.params is None else f"(value only) {record.error}")
            for record in self._records
            if record.error
        )

    @property
    def warnings(self) -> pd.DataFrame:
        """Each warning, in the form of `failures`. Replications that warned count in every figure."""
        return self._messages((record, message) for record in self._records for message in record.warnings)

    def table(self) -> pd.DataFrame:
        """Return the measures, with a row for each method and each coefficient or the value.

        Returns
        -------
        pandas.DataFrame
            ``method``, ``stage``, ``term``, ``truth``, the number of ``replications`` that did not fail,
            and these, each followed by its Monte Carlo standard error, such as ``bias_mcse``:

            ``bias``, ``rmse``
                The mean and the root mean square of the errors.
            ``ese``, ``ase``
                The estimates' standard deviation, and the mean of their standard errors.
            ``coverage``
                The share of the fits' own 95% intervals that hold the truth.
            ``re``
                The supervised ESE over this method's, on the replications in which neither failed.
        """
        tables = []
        for label in self.methods:
            table = self._quantities.copy()
            table.insert(0, "method", label)
            table["replications"] = (~np.isnan(self._figures[label][:, :, 0])).sum(axis=0)
            coefficients, value = self._measures(label)
            for name in coefficients:
                table[name] = np.append(coefficients[name].value, value[name].value)
                table[f"{name}_mcse"] = np.append(coefficients[name].mcse, value[name].mcse)
            tables.append(table)
        return pd.concat(tables, ignore_index=True)

    def overview(self) -> pd.DataFrame:
        """Return the headline figures, with a row per method.

        Returns
        -------
        pandas.DataFrame
            The ``replications`` run, and how many ``failed`` and ``warned``. Then ``mean_re`` and
            ``lowest_re`` over the coefficients, ``value_re``, and the same three for coverage, each
            followed by its Monte Carlo standard error. That of a lowest figure is its coefficient's own,
            and does not allow for the lowest of many noisy figures being too low. Last comes the mean ``regret``
            of the learned rules against the true one, which is blank if the generator takes no policy.
        """
        rows = {}
        for label in self.methods:
            records = [record for record in self._records if record.method == label]
            row: dict[str, float] = {
                "replications": len(records),
                "failed": sum(bool(record.error) for record in records),
                "warned": sum(bool(record.warnings) for record in records),
            }
            coefficients, value = self._measures(label)
            for name in ("re", "coverage"):
                each = coefficients[name]
                picks = {"mean": (each.averaged(), 0), "lowest": (each, int(np.argmin(each.value)))}
                for kind, (figure, position) in {**picks, "value": (value[name], 0)}.items():
                    row[f"{kind}_{name}"] = figure.value[position]
                    row[f"{kind}_{name}_mcse"] = figure.mcse[position]
            regrets = pd.Series([record.regret for record in records], dtype=float)
            rows[label] = row | {"regret": regrets.mean(), "regret_mcse": regrets.sem()}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")

    def summary(self) -> TextSummary:
        """Return the overview, each method's table, and the failures and warnings, as text, HTML or LaTeX."""
        facts = {
            "Setting": self.setting,
            "Labelled patients": self.n_labeled,
            "Unlabelled patients": self.n_unlabeled,
            "Replications": self.replications,
            "Seed": str(self.seed),
        }
        messages = {"Failures": self.failures, "Warnings": self.warnings}
        return display.summary(facts, self.overview(), self.table(), messages, self.truth.value_source, self._notes)

    def plot(self, axes: Sequence[Any] | None = None) -> np.ndarray:
        """Plot each quantity's bias, coverage and efficiency, with 95% Monte Carlo intervals.

        Parameters
        ----------
        axes : three matplotlib axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        numpy.ndarray
            The three axes.
        """
        title = (
            f"{self.setting}: {self.n_labeled:,} labelled, {self.n_unlabeled:,} unlabelled, "
            f"{self.replications:,} replications"
        )
        return display.plot(title, self.table(), axes)

    def _measures(self, label: str) -> tuple[dict[str, Measure], dict[str, Measure]]:
        """Measure the coefficients and the value separately, since a replication may fail for the value only."""
        truth = self._quantities["truth"].to_numpy()
        coefficients, value = (
            measure(self._figures[label][:, part], self._figures[BASELINE][:, part], truth[part])
            for part in (slice(-1), slice(-1, None))
        )
        return coefficients, value

    def _messages(self, messages: Iterable[tuple[FitResult, str]]) -> pd.DataFrame:
        rows = [
            (record.method, record.replication, *seeds_of(self.seed, record.replication), message)
            for record, message in messages
        ]
        return pd.DataFrame(rows, columns=["method", "replication", "data_seed", "fit_seed", "message"])
