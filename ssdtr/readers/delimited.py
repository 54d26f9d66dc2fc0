"""Read CSV and its relatives into cells of text."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import re
from collections.abc import Collection, Iterable, Iterator
from functools import partial
from typing import NoReturn

import pandas as pd

from ssdtr.errors import DataWarning, FileError, warn
from ssdtr.readers.header import HEADER_SEARCH, Row, extent, find_header, header_score, to_frame
from ssdtr.readers.options import FileOptions

# UTF-32 comes first, since its mark starts like that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Unicode keeps this character for a program's own use. It marks a byte that did not fit the encoding.
UNDECODED = "\ufdd0"
_SEPARATORS = ",;\t| "
_DECLARED = re.compile(r'"?sep=(.)"?\n', re.IGNORECASE)


def read_delimited(
    content: bytes, name: str, options: FileOptions, wanted: Collection[str]
) -> tuple[pd.DataFrame, str]:
    """Return the cells, and the separator that was used."""
    # Clinical notes are often longer than the csv module's limit for a cell.
    limit = csv.field_size_limit(2**31 - 1)
    try:
        return _read(decode(content, name, options), name, options, wanted)
    finally:
        csv.field_size_limit(limit)


def _read(text: str, name: str, options: FileOptions, wanted: Collection[str]) -> tuple[pd.DataFrame, str]:
    text = re.sub(r"(?<!\r)\r+\n|\r", "\n", text).rstrip("\x1a")
    # Databases leave the odd zero byte in free text, but never in a first line.
    if "\0" in text[:2000].partition("\n")[0] or text.count("\0") > 10 + len(text) / 100:
        raise FileError(
            f"{name} is not a text table, or its encoding is unusual. Save it as CSV in UTF-8, or give it the "
            "ending of its format."
        )
    separator = options.delimiter
    if declared := _DECLARED.match(text):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    separator = separator or _find_separator(text, name, wanted, options.header)
    rows = list(_rows(text, separator, name))
    if not rows:
        raise FileError(f"{name} is empty.")
    header = find_header(rows, wanted, options.header)
    body = [row for row in rows if row[0] > header[0]]
    if not {name.casefold() for name in wanted if not name.isascii()} <= {cell.casefold() for cell in header[1]}:
        refuse_undecoded(header[1], f"{name}, line {header[0]}", options)
    if _has_row_names(text, header, body):
        header = (header[0], ["", *header[1]])
    for line, cells in body if header[1] else ():
        if len(cells) < extent(header[1]) or (len(cells) > len(header[1]) and extent(cells) > len(header[1])):
            raise FileError(
                f"{name}, line {line}: the header (line {header[0]}) has {len(header[1])} cells, and this line "
                f"{len(cells)}. Is it cut off, a footnote, or is there a {separator!r} in a cell without quotes? "
                "If the header or the separator is another, set header or separator."
            )
    return to_frame(rows, header, name, "line"), separator


def _advice(options: FileOptions | None) -> str:
    if options is None:
        return "Save it as UTF-8."
    return options.how_to_set("encoding", "cp1252") + " (Western Europe; cp1250 is Central Europe, cp1251 Cyrillic)."


def decode(content: bytes, name: str, options: FileOptions | None = None) -> str:
    """Decode a file. In a table, which has `options`, bytes that do not fit are marked for `refuse_undecoded`."""
    given = options.encoding if options else None
    encoding = next((encoding for mark, encoding in _MARKS.items() if content.startswith(mark)), given)
    start = content[:2000]
    if encoding is None and start.count(0) > len(start) / 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8").lstrip("\ufeff")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        near = content[max(error.start - 10, 0) : error.end + 10].decode("cp1252", "replace")
    # Guessing at a file that is partly UTF-8 would give one label two spellings.
    if encoding is None and b"\0" not in content and content.decode("utf-8", "ignore").isascii():
        text = content.decode("cp1252", "replace")
        if "\ufffd" not in text:
            sample = f": line {line} has {near!r}"
            warn(f"{name} is not UTF-8, and was read as cp1252{sample}. {_advice(options)}", DataWarning, sample)
            return text
    if options and not codecs.lookup(encoding or "utf-8").name.startswith(("utf-16", "utf-32")):
        text = content.decode(encoding or "utf-8", "surrogateescape")
        return re.sub("[\udc00-\udcff]", UNDECODED, text).lstrip("\ufeff")
    _refuse_encoding(f"{name}, line {line}", near, encoding, options)


def refuse_undecoded(cells: Iterable[str], place: str, options: FileOptions) -> None:
    """Refuse cells with bytes that did not fit the file's encoding."""
    for cell in cells:
        if (at := cell.find(UNDECODED)) >= 0:
            _refuse_encoding(
                place, cell[max(at - 10, 0) : at + 10].replace(UNDECODED, "\ufffd"), options.encoding, options
            )


def _refuse_encoding(place: str, near: str, encoding: str | None, options: FileOptions | None) -> NoReturn:
    raise FileError(
        f"{place}: the text near {near!r} is not {encoding or 'UTF-8'}. The file has another encoding, or mixes two. "
        f"{_advice(options)}"
    )


def _rows(text: str, separator: str, name: str, strict: bool = True) -> Iterator[Row]:
    """Yield the rows that are not empty, each with the line on which it starts."""
    if '"' in text and separator not in " \t":
        # The csv module refuses spaces after a closing quote.
        text = re.sub(rf'(?<=[^"{re.escape(separator)}\s])"[ \t]+(?={re.escape(separator)}|\n|\Z)', '"', text)
    read = partial(csv.reader, delimiter=separator, skipinitialspace=True)
    lines = io.StringIO(text).readlines()
    reader, line = read(lines, strict=strict), 1
    while line <= len(lines):
        try:
            cells = next(reader)
        except csv.Error as error:
            # Free text such as `"mild" pain` does no harm, if its line closes every quotation mark that it opens.
            if reader.line_num > line or lines[line - 1].count('"') % 2:
                raise FileError(
                    f"{name}, line {line}: a quotation mark is not closed, or stands alone inside a cell ({error})."
                ) from None
            cells = next(read([lines[line - 1]]))
        if extent(cells):
            yield line, cells
        line = reader.line_num + 1


def _find_separator(text: str, name: str, wanted: Collection[str], given: int | None) -> str:
    """Choose the separator under which the header holds most of the model's names."""
    start, headers = text[:2_000_000], {}
    for separator in _SEPARATORS:
        rows = list(itertools.islice(_rows(start, separator, name, strict=False), HEADER_SEARCH + (given or 0)))
        headers[separator] = find_header(rows, wanted, given)[1]
    if not any(header_score(cells, wanted)[0] for cells in headers.values()):
        del headers[" "]
    best = max(headers, key=lambda separator: (header_score(headers[separator], wanted), separator != " "))
    # In a file of one column, a comma is a decimal mark.
    return best if len(headers[best]) > 1 else "\t"


def _has_row_names(text: str, header: Row, body: list[Row]) -> bool:
    """R's write.table quotes each row's name, and gives that column no cell in the header."""
    if not body or any(len(cells) != len(header[1]) + 1 for _, cells in body):
        return False
    line = body[0][0]
    quoted = text.split("\n", line)[line - 1].startswith('"')
    return quoted and any(cells[-1] for _, cells in body) and len({cells[0] for _, cells in body}) == len(body)
