"""A user's table, from whatever source. `Table.read` is the only way to its columns."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ssdtr.errors import DataError, DataWarning, FormulaError, InputError, listing, suggest, warn
from ssdtr.formula.columns import Column
from ssdtr.formula.expression import evaluate
from ssdtr.formula.functions import numbers
from ssdtr.formula.respelling import rename_in, spell_out_constants
from ssdtr.formula.syntax import Node, column_node, parse_expression
from ssdtr.formula.uses import Use, compares_with_numbers
from ssdtr.readers.arrow import from_arrow, from_polars
from ssdtr.readers.column import ColumnReader, Kind, is_number
from ssdtr.readers.times import holds_dates, holds_durations
from ssdtr.readers.value_labels import codebook_of, rename_columns

__all__ = ["PLACE_IN_FILE", "Kind", "Table", "as_frame", "is_number", "match_names"]

# Names an index whose entries, such as "line 12", speak for themselves.
PLACE_IN_FILE = "place in the file"


def as_frame(data: Any, argument: str) -> pd.DataFrame:
    """Accept a pandas, polars or Dask frame, an Arrow table, a dict of columns, or one patient's dict or Series.

    The result is a copy: any of these may share its memory with an array that the caller goes on to change.
    """
    return _as_pandas(data, argument).copy()


def _as_pandas(data: Any, argument: str) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return pd.DataFrame([data.to_dict()], index=[0 if data.name is None else data.name])
    if isinstance(data, Mapping):
        try:
            return pd.DataFrame([data] if all(map(types.is_scalar, data.values())) else data)
        except ValueError as error:
            raise DataError(f"{argument} is a dict that makes no table: {error}") from None
    library = type(data).__module__.partition(".")[0]
    if library == "polars" and hasattr(data, "lazy"):
        return from_polars(data.lazy().collect())
    if library == "pyarrow" and hasattr(data, "column_names"):
        return from_arrow(data, with_index=True)
    if hasattr(data, "to_delayed") and hasattr(data, "columns"):
        return data.compute()
    if hasattr(data, "to_pandas") and hasattr(data, "columns"):
        return data.to_pandas()
    raise InputError(f"{argument} must be a data frame with a row for each patient, not {type(data).__name__}.")


def match_names(wanted: Collection[str], columns: Iterable[Any]) -> dict[str, str]:
    """Map each column to the wanted name that it matches in all but case, where neither has another match."""
    columns = [column for column in columns if isinstance(column, str)]
    free = [column for column in columns if column not in wanted]
    absent = [name for name in dict.fromkeys(wanted) if name not in columns]
    n_columns, n_names = (Counter(name.casefold() for name in names) for names in (free, absent))
    by_case = {name.casefold(): name for name in absent}
    return {column: by_case[key] for column in free if n_columns[key := column.casefold()] == n_names[key] == 1}


@dataclass(frozen=True)
class Table:
    """A frame, with the name by which messages call it. Rows are always found by position.

    A `borrowed` frame is a piece of a file, which lives only for one pass. `uses` and `renamed` come from `for_model`.
    """

    frame: pd.DataFrame
    name: str
    borrowed: bool = False
    uses: Mapping[str, Use] = field(default_factory=dict)
    renamed: tuple[str, ...] = ()

    def for_model(self, uses: Mapping[str, Use]) -> Table:
        """Return the table as a model with these columns reads it. `renamed` gets a note for names in another case."""
        if not (matches := match_names(uses, self.frame.columns)):
            return replace(self, uses=uses)
        pairs = ", ".join(f"{column!r} for {name!r}" for column, name in matches.items())
        note = f"Columns of {'unlabeled' if self.borrowed else self.name} were matched in another case: {pairs}."
        return replace(self, frame=rename_columns(self.frame, matches), uses=uses, renamed=(note,))

    def respell(self, expression: str) -> str:
        """Return an expression that is given after the model, such as a regime, in this table's names."""
        expression = spell_out_constants(expression, self.frame.columns)
        matches = match_names(parse_expression(expression).columns, self.frame.columns)
        for column, name in matches.items():
            warn(f"A column of {self.name} was matched in another case: {column!r} for {name!r}.", DataWarning)
        return rename_in(expression, {name: column for column, name in matches.items()})

    def rows(self, mask: np.ndarray) -> str:
        """Describe some rows by their index."""
        positions = np.flatnonzero(mask)
        first = self.frame.index[positions[:5]].tolist()
        shown = ", ".join(first) if self.frame.index.name == PLACE_IN_FILE and first else f"index {listing(first)}"
        more = ", ..." if len(positions) > 5 else ""
        return f"{len(positions):,} row{'s' * (len(positions) > 1)} of {self.name} ({shown}{more})"

    def series(self, column: str, place: str) -> pd.Series:
        """Return a column as the table stores it."""
        subject = f"{place}: column {column!r}"
        if column not in self.frame.columns:
            raise DataError(f"{subject} is not in {self.name}.{suggest(column, self.frame.columns)}")
        series = self.frame[column]
        if isinstance(series, pd.DataFrame):
            raise DataError(f"{subject} stands {series.shape[1]} times in {self.name}. Rename or drop the copies.")
        return series

    def read(self, column: str, kind: Kind | None, place: str, as_labels: bool = False) -> Column:
        """Read a column as the given kind, or as the kind that it looks like."""
        use = self.uses.get(column, Use.TERM) | (Use.CATEGORY if as_labels else Use.TERM)
        series, subject = self.series(column, place), f"{place}: column {column!r}"
        return ColumnReader(series, codebook_of(self.frame, column), use, subject, self.rows).read(kind)

    def time_unit(self, column: str) -> str | None:
        """Return the unit in which a column of durations or dates is read; None for plain numbers."""
        frame = self.for_model({column: Use.TIME}).frame
        if list(frame.columns).count(column) != 1:
            return None  # Reading it says what is wrong.
        counts_days = holds_durations(frame[column]) or holds_dates(frame[column])
        return "day" if counts_days else codebook_of(frame, column).unit

    def compares_labels(self, column: str) -> bool:
        """Tell whether a column has value labels, and is compared with text."""
        return Use.COMPARED_WITH_TEXT in self.uses.get(column, Use.TERM) and bool(
            codebook_of(self.frame, column).labels
        )

    def check_codes(self, outcome: str, expressions: Iterable[Node]) -> None:
        """Refuse to compare a yes/no outcome with a number that means one thing as its code and another as 1 or 0."""
        codebook = codebook_of(self.frame, outcome)
        if not codebook.answers or any(isinstance(code, str) for code in codebook.answers):
            return
        readings = np.array([list(codebook.answers), list(codebook.answers.values())], dtype=float)
        for node in (part for expression in expressions for part in expression.walk()):
            if node.columns == (outcome,) and compares_with_numbers(node):
                as_code, as_answer = numbers(evaluate(node, {outcome: readings}, {}))
                if (as_code != as_answer).any():
                    choices = (f"{column_node(outcome).text} == {codebook.labels[code]!r}" for code in codebook.answers)
                    raise FormulaError(
                        f"{outcome!r} is coded {codebook.quote(codebook.answers)}, but as an outcome it is 1 for yes "
                        f"and 0 for no, so {node.text} could mean either. Write {' or '.join(choices)}."
                    )
