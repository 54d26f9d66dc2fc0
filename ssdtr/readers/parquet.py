"""Parquet files and folders. The main table and the streamed unlabelled patients are read by the same code."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd

from ssdtr.errors import FileError, import_extra
from ssdtr.formula.columns import TRUE_FALSE
from ssdtr.readers.arrow import from_arrow, range_columns
from ssdtr.readers.header import trim

_TABLE_FORMATS = {"_delta_log": "Delta Lake", "metadata/*.metadata.json": "Iceberg", ".hoodie": "Hudi"}
_NULL_KEY = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class ParquetFile:
    """One file, with the columns that the names of its folders give, as in ``site=3/``."""

    path: Path
    keys: dict[str, Any]

    def frames(self, rows: int | None = None, wanted: Callable[[str], bool] | None = None) -> Iterator[pd.DataFrame]:
        """Yield the wanted columns, or all, in frames of so many rows, or in one."""
        parquet, arrow = _parquet(), import_extra("pyarrow", "files", "Reading Parquet")
        try:
            # A dataset's own scanner reads far ahead, and this reader takes a bounded buffer.
            with parquet.ParquetFile(self.path, buffer_size=1 << 20, pre_buffer=False) as file:
                held = file.schema_arrow.names
                names = None if wanted is None else [name for name in dict.fromkeys(held) if wanted(trim(name))]
                tables = [file.read(names)] if rows is None else file.iter_batches(rows, None, names, use_threads=False)
                ranges, first = range_columns(file.schema_arrow, file.metadata.num_rows), 0
                for table in tables:
                    frame = from_arrow(table).assign(
                        **{name: r[first : first + len(table)] for name, r in ranges.items()}
                    )
                    first += len(table)
                    for name in (name for name in self.keys if name not in held):
                        frame[name] = self.keys[name]
                    frame.columns = ["row_names" if name == "__index_level_0__" else trim(name) for name in frame]
                    yield frame
        except (OSError, arrow.ArrowException) as error:
            raise FileError(f"{self.path} cannot be read as Parquet: {error}") from None


def _parquet() -> Any:
    return import_extra("pyarrow.parquet", "files", "Reading Parquet")


def read_parquet(path: Path) -> pd.DataFrame:
    frames = [frame for file in find_files(path) for frame in file.frames()]
    frames = [frame for frame in frames if len(frame)] or frames[:1]
    return frames[0] if len(frames) == 1 else pd.concat(frames, ignore_index=True)


def find_files(path: Path) -> list[ParquetFile]:
    """Return the file itself, or the files of a folder."""
    if not path.exists():
        raise FileError(f"{path} cannot be read as a Parquet file or folder: it does not exist.")
    if not path.is_dir():
        return [ParquetFile(path, {})]
    paths = sorted(_walk(path))
    if not paths:
        raise FileError(f"The folder {path} holds no Parquet file.")
    folders = [[part.partition("=") for part in file.relative_to(path).parts[:-1]] for file in paths]
    texts = [{unquote(name): unquote(text) for name, sign, text in parts if sign} for parts in folders]
    names = dict.fromkeys(name for keys in texts for name in keys)
    as_text = _text_columns(paths[0]) if names else set()
    values = {name: _typed({keys.get(name, _NULL_KEY) for keys in texts}, name in as_text) for name in names}
    return [
        ParquetFile(file, {name: values[name].get(keys.get(name, _NULL_KEY)) for name in names})
        for file, keys in zip(paths, texts, strict=True)
    ]


def _walk(folder: Path) -> Iterator[Path]:
    root = folder.resolve()
    while "=" in root.name:
        root = root.parent
    _refuse_table_format(root)
    if root.name == "data":
        _refuse_table_format(root.parent)
    for parent, folders, names in os.walk(folder, followlinks=True):
        _refuse_table_format(Path(parent))
        folders[:] = [name for name in folders if "=" in name or not name.startswith((".", "_"))]
        for path in (Path(parent, name) for name in names if not name.startswith((".", "_"))):
            if path.suffix.lower() in (".parquet", ".pq", ".parq") or _starts_as_parquet(path):
                yield path


def _starts_as_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def _refuse_table_format(folder: Path) -> None:
    for pattern, name in _TABLE_FORMATS.items():
        if any(folder.glob(pattern)):
            raise FileError(
                f"{folder} is a table of {name}. Its Parquet files also hold rows that were since changed or removed. "
                "Export the current table to a plain Parquet file or folder."
            )


def _text_columns(path: Path) -> set[str]:
    """pandas records each column's type in every file, also of those that went into the folders' names."""
    try:
        about = _parquet().read_schema(path).pandas_metadata or {}
    except (OSError, ValueError):
        return set()  # Reading the file reports it.
    return {
        column["name"]
        for column in about.get("columns", ())
        if column["pandas_type"] == "unicode" or column["numpy_type"] in ("str", "string")
    }


def _typed(texts: set[str], as_text: bool) -> dict[str, Any]:
    """Give a key's values the type that they all spell exactly: "01" is no number."""
    texts = texts - {_NULL_KEY}
    if not as_text and all(text.lower() in TRUE_FALSE for text in texts):
        return {text: TRUE_FALSE[text.lower()] for text in texts}
    numbers = {text: _number(text) for text in texts}
    return {text: text for text in texts} if as_text or None in numbers.values() else numbers


def _number(text: str) -> int | float | None:
    for kind in (int, float):
        try:
            if str(kind(text)) == text:
                return kind(text)
        except ValueError:
            continue
    return None
