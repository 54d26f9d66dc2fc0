"""Arrow tables and polars frames as pandas frames, a column at a time, so that an odd column harms no other."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ssdtr.errors import import_extra
from ssdtr.readers.column import HOLDS_DATES, unreadable


def from_arrow(table: Any, with_index: bool = False) -> pd.DataFrame:
    """Convert an Arrow table or record batch. A pandas index that it holds is a column, unless `with_index`."""
    pairs = zip(table.schema, table.columns, strict=True)
    columns = [_or_unreadable(_arrow_column, column, field.type, field) for field, column in pairs]
    frame = join_columns(columns, table.schema.names, table.num_rows)
    if with_index and table.schema.pandas_metadata:
        index = [name for name in table.schema.pandas_metadata["index_columns"] if name in table.schema.names]
        frame.index = table.select(index).to_pandas().index
    return frame


def range_columns(schema: Any, size: int) -> dict[str, range]:
    """Return the named index that pandas saves as a range, and not as a column, if it has this many rows."""
    indexes = (index for index in (schema.pandas_metadata or {}).get("index_columns", ()) if isinstance(index, dict))
    ranges = {index["name"]: range(index["start"], index["stop"], index["step"]) for index in indexes}
    return {name: rows for name, rows in ranges.items() if name and name not in schema.names and len(rows) == size}


def read_feather(path: Path) -> pd.DataFrame:
    table = import_extra("pyarrow.feather", "files", "Reading Arrow files").read_table(path, memory_map=False)
    return from_arrow(table).assign(**range_columns(table.schema, table.num_rows))


def from_polars(frame: Any) -> pd.DataFrame:
    columns = [_or_unreadable(_polars_column, column, column.dtype) for column in frame.get_columns()]
    return join_columns(columns, frame.columns, frame.height)


def join_columns(columns: Sequence[Any], names: Sequence[str], size: int) -> pd.DataFrame:
    """Make a frame without copying. Names may repeat."""
    frame = pd.DataFrame(dict(enumerate(columns)), index=pd.RangeIndex(size), copy=False)
    frame.columns = pd.Index(names, dtype=object)
    return frame


def _or_unreadable(convert: Callable[..., Any], column: Any, kind: object, *more: Any) -> Any:
    try:
        return convert(column, *more)
    except (ValueError, TypeError, OverflowError, NotImplementedError, ImportError):  # As for the year 12000.
        is_time = str(kind).lower().startswith(("date", "time", "duration"))
        return unreadable(HOLDS_DATES if is_time else f"has the type {kind}, which is no number or label.", len(column))


def _arrow_column(column: Any, field: Any) -> pd.Series:
    if column.null_count and str(field.type) in ("int64", "uint64"):
        # As floats, long identifiers would merge.
        dtype = pd.Int64Dtype() if str(field.type) == "int64" else pd.UInt64Dtype()
        return column.to_pandas(types_mapper=lambda _: dtype)
    is_from_polars = str(getattr(field.type, "index_type", "")).startswith("uint")
    series = _categories(column) if is_from_polars else column.to_pandas(use_threads=False)
    for key, value in (field.metadata or {}).items() if series.dtype == "category" else ():
        if key.startswith(b"_PL_CATEGORICAL"):
            return _sorted_categories(series)
        if key.startswith(b"_PL_ENUM_VALUES"):
            return series.cat.set_categories(_enum_levels(value.decode()), ordered=True)
    return series


def _categories(column: Any) -> pd.Series:
    """Convert a dictionary with unsigned indices, as polars writes it, which older releases of pyarrow refuse."""
    chunks = getattr(column, "chunks", [column])
    words = [chunk.dictionary.to_pylist() for chunk in chunks]
    levels = pd.Index([word for part in words for word in part]).unique().dropna()
    codes = [
        np.append(levels.get_indexer(part), -1)[chunk.indices.cast("int64").fill_null(-1).to_numpy()]
        for chunk, part in zip(chunks, words, strict=True)
    ]
    return pd.Series(pd.Categorical.from_codes(np.concatenate([[], *codes]).astype(int), levels, column.type.ordered))


def _enum_levels(text: str) -> list[str]:
    """polars lists an Enum's levels beside the column, each after its length in bytes, as in "3;low4;high"."""
    levels, rest = [], text.encode()
    while rest:
        length, _, rest = rest.partition(b";")
        levels.append(rest[: int(length)].decode())
        rest = rest[int(length) :]
    return levels


def _sorted_categories(series: pd.Series) -> pd.Series:
    """A polars Categorical declares no order, and would make the first patient's label the reference."""
    return series.cat.set_categories(sorted(series.cat.categories), ordered=False)


def _polars_column(column: Any) -> Any:
    kind = str(column.dtype.base_type())
    if kind == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    if kind == "Categorical":
        return pd.Categorical(column.to_list())
    if column.dtype.is_nested():
        return column.to_pandas()
    if kind in ("Int128", "UInt128", "Object") or (kind in ("Int64", "UInt64") and column.null_count()):
        return pd.Series(column.to_list(), dtype=object)
    return column.to_numpy()
