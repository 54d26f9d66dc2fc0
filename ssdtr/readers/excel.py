"""Read Excel workbooks into cells."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd

from ssdtr.errors import FileError, import_extra
from ssdtr.readers.header import Row, extent, find_header, header_score, to_frame
from ssdtr.readers.options import FileOptions

# In days. Later dates, in either of Excel's calendars, may be more than Python can hold.
_YEAR_9996 = 2_957_000
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""")


# The first and last row of merged cells, counted from 1, and their columns, from 0.
Merged = tuple[int, int, range]


def read_excel(path: Path, name: str, options: FileOptions, wanted: Collection[str], old: bool) -> pd.DataFrame:
    sheets, merged = _old_sheets(path, name) if old else _sheets(path)
    sheets = {title: rows for title, all_rows in sheets.items() if (rows := [r for r in all_rows if extent(r[1])])}
    if not sheets:
        raise FileError(f"{name} is empty.")
    headers = {title: find_header(rows, wanted, options.header) for title, rows in sheets.items()}
    scores = {title: header_score(header[1], wanted)[0] for title, header in headers.items()}
    # A code book has at most one of the model's names in a row.
    likely = [title for title, score in scores.items() if score >= min(2, max(scores.values()))]
    title = options.choose_table(list(sheets), likely, "sheet", name)
    rows = _unmerged(sheets[title], merged[title], headers[title])
    return to_frame(rows, headers[title], f"{name}, sheet {title!r},", "row")


def _unmerged(rows: list[Row], merged: list[Merged], header: Row) -> list[Row]:
    """Give each of the merged cells below the header the value that the sheet shows across them."""
    width = len(header[1])
    cells = {number: [*row, *[""] * (width - len(row))] for number, row in rows}
    for first, last, columns in merged:
        if first > header[0] and first in cells:
            for number in filter(cells.__contains__, range(first, last + 1)):
                for column in range(columns.start, min(columns.stop, width)):
                    cells[number][column] = cells[first][columns.start]
    return list(cells.items()) if merged else rows


def _sheets(path: Path) -> tuple[dict[str, list[Row]], dict[str, list[Merged]]]:
    """Read with openpyxl itself: pandas turns #DIV/0! into a blank, and drops zeros that a format adds."""
    openpyxl = import_extra("openpyxl", "files", "Reading Excel files")
    sheets: dict[str, list[Row]] = {}
    merged: dict[str, list[Merged]] = {}
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of styles and extensions that it does not keep.
        values, formulas = (openpyxl.load_workbook(file, read_only=True, data_only=only) for only in (True, False))
        for sheet, as_written in zip(values.worksheets, formulas.worksheets, strict=True):
            sheet.reset_dimensions()
            as_written.reset_dimensions()
            rows = zip(sheet.iter_rows(), as_written.iter_rows(values_only=True), strict=True)
            sheets[sheet.title] = [(at, list(map(_shown, *row))) for at, row in enumerate(rows, 1)]
            # openpyxl lists merged cells only in a workbook that it holds whole, at many times the cost.
            with sheet._get_source() as xml:
                bounds = (openpyxl.utils.range_boundaries(cells.decode()) for cells in _MERGED.findall(xml.read()))
            merged[sheet.title] = [(top, bottom, range(left - 1, right)) for left, top, right, bottom in bounds]
    return sheets, merged


def _shown(cell: Any, written: Any) -> Any:
    # A blank outcome would pass for an unreviewed chart. A formula that gave empty text has a text type.
    if cell.value is None and written is not None and cell.data_type == "n":
        return "#NOT CALCULATED"
    return "" if cell.value is None else _padded(cell.value, cell.number_format)


def _padded(value: Any, number_format: str) -> Any:
    """Keep the zeros that a format such as 0000000 puts before an identifier."""
    is_padded = type(value) is int and number_format.startswith("00") and not number_format.strip("0")
    return str(value).zfill(len(number_format)) if is_padded else value


def _old_sheets(path: Path, name: str) -> tuple[dict[str, list[Row]], dict[str, list[Merged]]]:
    xlrd = import_extra("xlrd", "files", "Reading Excel files")
    content = path.read_bytes()
    if "EncryptedPackage".encode("utf-16-le") in content:
        raise FileError(f"{name} is locked with a password. Save a copy without one.")
    # xlrd logs to standard output, where the results go.
    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), formatting_info=True)
    by_type = {
        xlrd.XL_CELL_NUMBER: lambda number: int(number) if number.is_integer() else number,
        xlrd.XL_CELL_DATE: lambda days: (
            xlrd.xldate_as_datetime(days, book.datemode) if 0 <= days < _YEAR_9996 else "#DATE"
        ),
        xlrd.XL_CELL_BOOLEAN: bool,
        xlrd.XL_CELL_ERROR: lambda code: xlrd.error_text_from_code.get(code, "#ERROR"),
    }

    def shown(cell: Any) -> Any:
        number_format = book.format_map.get(book.xf_list[cell.xf_index].format_key) if book.xf_list else None
        return _padded(by_type.get(cell.ctype, str)(cell.value), getattr(number_format, "format_str", None) or "")

    sheets: dict[str, list[Row]] = {}
    merged: dict[str, list[Merged]] = {}
    for sheet in book.sheets():
        sheets[sheet.name] = [(at, list(map(shown, row))) for at, row in enumerate(sheet.get_rows(), 1)]
        merged[sheet.name] = [(top + 1, end, range(left, right)) for top, end, left, right in sheet.merged_cells]
    return sheets, merged
