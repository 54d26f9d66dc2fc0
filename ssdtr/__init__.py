"""Semi-supervised dynamic treatment regimes.

Learn a sequence of treatment decisions by Q-learning, and estimate its value doubly robustly, when a
few patients have the true outcomes and many have only surrogates.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from ssdtr.errors import (
    DataError,
    DataWarning,
    DependencyError,
    EstimationError,
    EstimationWarning,
    FileError,
    FormulaError,
    InputError,
    LimitError,
    NeedsDataError,
    SsdtrError,
    SsdtrWarning,
)

if TYPE_CHECKING:
    from ssdtr import datasets, r, simulation
    from ssdtr.cohort.visits import visits_to_patients
    from ssdtr.model import DWOLS, QLearning
    from ssdtr.report.page import write_report
    from ssdtr.results.fit import QLearningResults, load
    from ssdtr.stage import Stage

__version__ = "0.3.0"

__all__ = [
    "DWOLS",
    "DataError",
    "DataWarning",
    "DependencyError",
    "EstimationError",
    "EstimationWarning",
    "FileError",
    "FormulaError",
    "InputError",
    "LimitError",
    "NeedsDataError",
    "QLearning",
    "QLearningResults",
    "SsdtrError",
    "SsdtrWarning",
    "Stage",
    "datasets",
    "load",
    "r",
    "simulation",
    "visits_to_patients",
    "write_report",
]

# Imported on first use, so that `ssdtr --help` does not wait for pandas.
_SUBPACKAGES = ("datasets", "r", "simulation")
_HOMES = {
    "DWOLS": "model",
    "QLearning": "model",
    "Stage": "stage",
    "QLearningResults": "results.fit",
    "load": "results.fit",
    "visits_to_patients": "cohort.visits",
    "write_report": "report.page",
}


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return importlib.import_module(f"ssdtr.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"ssdtr.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'ssdtr' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
