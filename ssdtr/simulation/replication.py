"""One replication: draw a cohort, fit each method to it, and record what happened."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ssdtr.datasets import Setting
from ssdtr.datasets.settings import regrets
from ssdtr.errors import DataError, DependencyError, EstimationError, InputError, SsdtrError, listing

BASELINE = "supervised"
FIGURES = ("estimate", "se", "lower", "upper")

# warnings.catch_warnings is not thread-safe, so replications that run on threads take turns.
_catching_warnings = threading.RLock()


@dataclass
class FitResult:
    """What one method gave on one replication. Each estimate is a list of the four `FIGURES`."""

    replication: int
    method: str
    params: list[list[float]] | None = None
    value: list[float] | None = None
    error: str | None = None
    warnings: list[str] = field(default_factory=list)
    regret: float | None = None


@dataclass(frozen=True)
class Replicator:
    """All that a worker needs to run any replication of a study."""

    setting: Setting
    n_labeled: int
    n_unlabeled: int
    seed: int
    methods: Mapping[str, Mapping[str, Any]]
    true_params: pd.Series

    def replicate(self, task: tuple[int, Sequence[str]]) -> list[FitResult]:
        """Run the given methods on the given replication."""
        replication, labels = task
        data_seed, fit_seed = seeds_of(self.seed, replication)
        records = [FitResult(replication, label) for label in labels]
        with _catching_warnings:
            data = self.setting.simulate(self.n_labeled, self.n_unlabeled, data_seed)
            model, fits = None, dict[str, Any]()
            with _recording(records):
                model = self.setting.model(data)
            if model is not None:
                for record in records:
                    with _recording([record]):
                        self._fit(model, fit_seed, record, fits)
            # A study of estimates needs no regret, so a generator that cannot give it stops nothing.
            with warnings.catch_warnings(action="ignore"), suppress(SsdtrError):
                lost = dict(
                    zip(fits, regrets(self.setting, [*fits.values()], self.true_params, data_seed + 1), strict=True)
                )
                for record in records:
                    record.regret = lost.get(record.method)
        return records

    def _fit(self, model: Any, seed: int, record: FitResult, fits: dict[str, Any]) -> None:
        arguments = dict(self.methods[record.method])
        value_arguments = arguments.pop("value", {})
        fit = model.fit(seed=seed, **arguments)
        # If a small cohort lacks a level, the reference level may change, and with it every coefficient's meaning.
        if unshared := set(fit.params.index) ^ set(self.true_params.index):
            error = DataError if self.setting.true_params is None else InputError
            raise error(f"The fit and the truth do not share the coefficients {listing(sorted(unshared))}.")
        table = pd.concat([fit.params, fit.bse, fit.conf_int()], axis=1)
        record.params = _finite(table.reindex(list(self.true_params.index)).to_numpy(), "A coefficient")
        fits[record.method] = fit
        if value_arguments is not False:
            value = fit.value(**value_arguments)
            record.value = _finite([value.estimate, value.se, *np.ravel(value.conf_int())], "The value")


def seeds_of(seed: int, replication: int) -> tuple[int, int]:
    """Return the seeds of a replication's cohort and of its fits."""
    data_seed, fit_seed = np.random.SeedSequence(seed, spawn_key=(replication,)).generate_state(2)
    return int(data_seed), int(fit_seed)


def _finite(figures: Any, what: str) -> list[Any]:
    array = np.asarray(figures, dtype=float)
    if not np.isfinite(array).all():
        raise EstimationError(f"{what} has an estimate, standard error or interval that is not finite.")
    return list(array.tolist())


@contextmanager
def _recording(records: list[FitResult]) -> Iterator[None]:
    """Note the block's warnings and its error on the records, instead of raising them."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        # These come whenever the garbage collector runs, and say nothing about the fit.
        warnings.simplefilter("ignore", ResourceWarning)
        try:
            yield
        except (DependencyError, MemoryError):
            raise
        except Exception as error:
            # A wrong argument would fail every replication, so stop at the first.
            if records[0].replication == 0 and isinstance(error, InputError) and not isinstance(error, DataError):
                raise
            for record in records:
                record.error = f"{type(error).__name__}: {error}"
    messages = dict.fromkeys(f"{warning.category.__name__}: {warning.message}" for warning in caught)
    for record in records:
        record.warnings.extend(messages)
