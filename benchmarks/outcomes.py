"""Read what a cell's replications gave, and set figures beside their targets."""

from functools import cache

import numpy as np
from truths import DESIGNS

import ssdtr

_load = cache(ssdtr.simulation.load)


def study_of(cell):
    return _load(cell.path)


def measures(cell, method=None):
    """Return a row for each coefficient, and last for the value, whose stage is 0."""
    table = _table(cell.path)
    table = table[table["method"] == (method or cell.method)].set_index(["stage", "term"])
    errors = np.array(cell.truth.errors or 0.0)
    return table.assign(bias_in_errors=table["bias"] / np.hypot(table["bias_mcse"], errors))


@cache
def _table(path):
    table = _load(path).table()
    return table.assign(stage=table["stage"].fillna(0).astype(int))


def effects(cell):
    """Return the measures of the treatment effects: the terms that hold a stage's own treatment."""
    treatments = [stage.propensity.partition("~")[0].strip() for stage in cell.setting().stages]
    table = measures(cell).iloc[:-1]
    return table[[treatments[stage - 1] in term.split(":") for stage, term in table.index]]


def overview(cell):
    return _overviews(cell.path).loc[cell.method]


@cache
def _overviews(path):
    return _load(path).overview()


def label(cell):
    name = cell.name if cell.name in DESIGNS else f"`{cell.name}`"
    return ", ".join([name, *(f"`{key}={own!r}`".replace("'", '"') for key, own in cell.switches.items())])


def opening(cell):
    """Return the columns that `OPENING` names."""
    own = overview(cell)
    failed = f" ({own['failed']:.0f} failed)" if own["failed"] else ""
    return [label(cell), f"{cell.sizes[0]:,} of {sum(cell.sizes):,}", f"{own['replications']:,.0f}{failed}"]


OPENING = ["Setting", "Reviewed", "Replications"]


def judged(figure, digits, low=-np.inf, high=np.inf):
    """Format a figure, and say on the terminal if it misses its target as printed."""
    text = f"{figure:z.{digits}f}"
    if not low <= float(text) <= high:
        print(f"In the next table, {text} is not between {low} and {high}.")
    return text


def span(figures, digits, *band):
    return " to ".join(judged(figure, digits, *band) for figure in (figures.min(), figures.max()))


def at_least(figure, target):
    return judged(figure, 2, target or -np.inf)


def coverages(cell, each=(0, 1), mean=(0, 1), value=None):
    """Return the columns that `COVERAGES` names, given the bands for each coefficient, their mean and the value."""
    coverage = measures(cell)["coverage"]
    own, of_value = coverage.iloc[:-1], coverage.iloc[-1]
    return [judged(own.mean(), 3, *mean), span(own, 3, *each), judged(of_value, 3, *(value or each))]


COVERAGES = ["Mean coverage", "Range", "Value's coverage"]
