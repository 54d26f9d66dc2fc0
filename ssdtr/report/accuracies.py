"""The accuracy of the surrogates that a report shows: those that were asked for, or else the best."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress

import numpy as np
import pandas as pd

from ssdtr.checks.accuracy import EVERYONE
from ssdtr.cohort.spec import Spec
from ssdtr.display.small_counts import is_small
from ssdtr.errors import InputError, SsdtrError
from ssdtr.results.fit import QLearningResults

_MOST_TRIED, _MOST_SHOWN = 20, 2
_SHARES = "sensitivity|specificity|ppv|npv|agreement"
_NUMBERS = ["estimate", "se", "lower", "upper", "patients"]


def accuracy_table(
    fit: QLearningResults, spec: Spec, asked: Mapping[str, str] | None, alpha: float, min_count: int
) -> pd.DataFrame | None:
    """Return the rows of `Accuracy.table`, by surrogate and reviewed column. `asked` maps the one to the other."""
    if asked is None:
        tables = _best(fit, spec, alpha)
    elif isinstance(asked, Mapping):
        tables = {pair: fit.accuracy(*pair, alpha=alpha).table for pair in asked.items()}
    else:
        raise InputError(
            f'accuracy must give each surrogate its reviewed column, as {{"code": "relapse"}}, not {asked!r}.'
        )
    shareable = {pair: _shareable(table, min_count) for pair, table in tables.items()}
    return pd.concat(shareable, names=["surrogate", "reviewed"]) if tables else None


def _best(fit: QLearningResults, spec: Spec, alpha: float) -> dict[tuple[str, str], pd.DataFrame]:
    best: dict[tuple[str, str], pd.DataFrame] = {}
    for column in spec.revealed if fit.method != "supervised" else ():
        formula, reviewed, tables = spec.imputation.get(column.name), column.event or column.name, {}
        for surrogate in formula.columns[:_MOST_TRIED] if formula else ():
            with suppress(SsdtrError):
                table = fit.accuracy(surrogate, reviewed, alpha=alpha).table
                # Unasked, it is not known that the two share a unit, nor what a number says of an event.
                if column.event is None or "correlation" not in table.loc[EVERYONE].index:
                    tables[surrogate, reviewed] = table.drop("bias", level="measure", errors="ignore")
        best |= dict(sorted(tables.items(), key=lambda item: -_strength(item[1]))[:_MOST_SHOWN])
    return best


def _strength(table: pd.DataFrame) -> float:
    """Return the size of the correlation, or for flags and labels what stands in for it."""
    estimates = table.loc[EVERYONE, "estimate"]
    youden = estimates.get("sensitivity", np.nan) + estimates.get("specificity", np.nan) - 1
    return float(np.nan_to_num(abs(estimates.get("correlation", estimates.get("agreement", youden)))))


def _shareable(table: pd.DataFrame, min_count: int) -> pd.DataFrame:
    """Drop one patient's label. Blank the groups in which a share would give a small count away, and then all arms."""
    overall = table.loc[EVERYONE, "patients"]
    lone = [name[len("sensitivity") :] for name, n in overall.items() if name.startswith("sensitivity[") and n < 2]
    table = table[~table.index.get_level_values("measure").str.endswith(tuple(lone))].astype(float)
    patients, share = table["patients"].to_numpy(), table["estimate"].to_numpy()
    is_share = table.index.get_level_values("measure").str.match(_SHARES)
    cells = [patients, patients * share * is_share, patients * (1 - share) * is_share]
    small, in_arm = is_small(np.array(cells), min_count), table.index.get_level_values("group") != EVERYONE
    table.loc[in_arm * small.any() | small[:, ~in_arm].any(), _NUMBERS] = np.nan
    return table
