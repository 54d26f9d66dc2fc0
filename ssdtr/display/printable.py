"""What every table-shaped result can do: print itself, and export."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import pandas as pd

from ssdtr.output import csv_text, write_whole

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


class Printable(ABC):
    """A result that shows its summary when printed, and in a notebook."""

    @abstractmethod
    def summary(self) -> Summary:
        """Return a statsmodels summary."""

    def __repr__(self) -> str:
        return str(self.summary().as_text())

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())


class Tabular(Printable):
    """A result whose numbers are the DataFrame `table`."""

    table: pd.DataFrame

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str:
        """Return the table as CSV, and write it to `path` if one is given."""
        return _written(csv_text(self.table), path)

    def to_latex(self, path: str | os.PathLike[str] | None = None) -> str:
        """Return the summary as LaTeX for the booktabs package, and write it to `path` if one is given."""
        return _written(self.summary().as_latex(), path)


def _written(text: str, path: str | os.PathLike[str] | None) -> str:
    if path is not None:
        write_whole(path, text)
    return text
