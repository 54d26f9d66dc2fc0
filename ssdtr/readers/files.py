"""Read a table from a file of any supported form."""

from __future__ import annotations

import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from ssdtr.errors import FileError, SsdtrError, suggest
from ssdtr.readers import compressed
from ssdtr.readers.arrow import read_feather
from ssdtr.readers.cells import Notation, Wanted
from ssdtr.readers.column import Unreadable, as_floats, decode_text
from ssdtr.readers.delimited import UNDECODED, read_delimited
from ssdtr.readers.excel import read_excel
from ssdtr.readers.header import row_index, trim
from ssdtr.readers.options import FileOptions
from ssdtr.readers.parquet import read_parquet
from ssdtr.readers.r_files import read_r
from ssdtr.readers.statistical_files import read_sas, read_spss, read_stata
from ssdtr.readers.table import match_names
from ssdtr.readers.value_labels import Codebook, codebook_of, rename_columns

_BY_START = {
    b"PAR1": "Parquet",
    b"ARROW1": "Arrow",
    b"PK\x03\x04": "zip",
    b"\xd0\xcf\x11\xe0": "Excel 97",
    b"<stata_dta>": "Stata",
    **dict.fromkeys((b"$FL2", b"$FL3"), "SPSS"),
    **dict.fromkeys((b"RDX2\n", b"RDX3\n", b"X\n\0\0\0"), "R"),
    **dict.fromkeys(compressed.STARTS, "a compressed file"),
}
_BY_ENDING = {
    **dict.fromkeys((".parquet", ".pq"), "Parquet"),
    **dict.fromkeys((".xlsx", ".xlsm"), "Excel"),
    **dict.fromkeys((".sav", ".zsav"), "SPSS"),
    **dict.fromkeys((".sas7bdat", ".xpt"), "SAS"),
    **dict.fromkeys((".rds", ".rdata", ".rda"), "R"),
    ".dta": "Stata",
}
_PACKED_OTHERWISE = {b"\x28\xb5\x2f\xfd": "Zstandard", b"7z\xbc\xaf": "7-Zip", b"Rar!\x1a": "RAR"}
_READERS = {
    "Parquet": lambda path, name, options: read_parquet(path),
    "Arrow": lambda path, name, options: read_feather(path),
    "Stata": read_stata,
    "SPSS": read_spss,
    "SAS": read_sas,
    "R": read_r,
}
# A packed file may hold a packed file, as a zip does an .rds.
_MOST_LAYERS = 3


@dataclass(frozen=True)
class TableFile:
    """A file's `cells` as typed, indexed by their place in it, as in "line 12"."""

    cells: pd.DataFrame
    notation: Notation

    @property
    def name(self) -> str:
        return self.notation.name

    def frame(self, wanted: Wanted) -> pd.DataFrame:
        """Return the table with the wanted columns interpreted."""
        return self.notation.interpret(self.cells, wanted)

    def as_typed(self, names: Collection[str] | None = None) -> pd.DataFrame:
        """Return some columns, or all, as the file shows them, but for the spaces around cells."""
        cells = rename_columns(self.cells, match_names(names or (), self.cells.columns))
        for name in names or ():
            if name not in cells.columns:
                raise FileError(f"{self.name} has no column {name!r}.{suggest(name, cells.columns)}")
        chosen = cells if names is None else cells[list(names)]
        shown = {at: _shown(column, codebook_of(cells, name)) for at, (name, column) in enumerate(chosen.items())}
        return pd.DataFrame(shown, chosen.index, dtype=object).set_axis(list(map(_typed, chosen.columns)), axis=1)

    def identifiers(self, name: str) -> pd.Series:
        """Return a column as text, spelled as in the file, with None for a blank."""
        cells, blanks = self.as_typed([name]).iloc[:, 0], ("", *self.notation.options.blanks)
        texts = [None if pd.isna(cell) or cell in blanks else str(cell) for cell in cells]
        return pd.Series(texts, cells.index, object, name)


def _shown(column: pd.Series, codebook: Codebook) -> list[object]:
    values = as_floats(column).tolist() if column.dtype == "float32" else column.tolist()
    if codebook.labels and set(column.dropna()) <= set(codebook.labels):
        values = [codebook.labels.get(value) for value in values]
    cells = map(_typed, values)
    return [str(cell).zfill(codebook.digits) if codebook.digits and type(cell) is int else cell for cell in cells]


def _typed(cell: object) -> object:
    if isinstance(cell, bytes):
        text = decode_text(cell)
        cell = text if trim(text).isprintable() and "\ufffd" not in text else cell.hex()  # Such as a hash.
    if isinstance(cell, str):
        return trim(cell).replace(UNDECODED, "\ufffd")
    # Statistical packages keep whole identifiers as floats.
    return (
        int(cell) if isinstance(cell, float) and cell.is_integer() else None if isinstance(cell, Unreadable) else cell
    )


def form_of(path: Path) -> str:
    """Tell a file's form by its first bytes, and failing that, by its ending."""
    if path.is_dir():
        return "Parquet"
    if path.is_fifo():
        return "text"  # A pipe can be read only once.
    try:
        with path.open("rb") as file:
            start = file.read(16)
    except OSError as error:
        near = suggest(path.name, (p.name for p in path.parent.glob("*"))) if path.parent.is_dir() else ""
        raise FileError(f"Cannot read {path}: {error.strerror}.{near}") from None
    for mark, program in _PACKED_OTHERWISE.items():
        if start.startswith(mark):
            raise FileError(f"{path} is packed with {program}. Unpack it, or pack it with gzip, bzip2, xz or zip.")
    by_ending = _BY_ENDING.get(path.suffix.lower(), "text")
    form = next((form for mark, form in _BY_START.items() if start.startswith(mark)), by_ending)
    return "R" if by_ending == "R" and form == "a compressed file" else form


def read_table(path: Path, options: FileOptions, columns: Collection[str]) -> TableFile:
    """Read a table. The names of the model's `columns` mark its header."""
    name = str(path)
    with tempfile.TemporaryDirectory() as folder:
        form = form_of(path)
        for _ in range(_MOST_LAYERS):
            with _as_form(name, form):
                if form == "zip" and compressed.is_workbook(path):
                    form = "Excel"
                elif form in ("zip", "a compressed file"):
                    path = compressed.unpack(path, Path(folder))
                    form = form_of(path)
        with _as_form(name, form):
            file = _read(path, form, name, options, columns)
    if file.cells.empty:
        raise FileError(f"{name} has no patients below its column names.")
    return file


def _read(path: Path, form: str, name: str, options: FileOptions, columns: Collection[str]) -> TableFile:
    if form.startswith("Excel"):
        cells = read_excel(path, name, options, columns, old=form != "Excel")
        return TableFile(cells, Notation(name, options, typed=False))
    if form not in _READERS:
        cells, separator = read_delimited(compressed.decompress(path.read_bytes()), name, options, columns)
        return TableFile(cells, Notation(name, options, separator, typed=False))
    cells = _READERS[form](path, name, options)
    cells = rename_columns(cells, {column: trim(str(column)) for column in cells.columns})
    cells.index = row_index("row", range(1, len(cells) + 1))
    return TableFile(cells, Notation(name, options))


@contextmanager
def _as_form(name: str, form: str) -> Iterator[None]:
    try:
        yield
    except (SsdtrError, MemoryError):
        raise
    except Exception as error:
        # Each library has its own errors for a damaged file, and some raise whatever they run into.
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise FileError(f"Cannot read {name} as {form}: it is damaged, or has another form ({cause}).") from None
