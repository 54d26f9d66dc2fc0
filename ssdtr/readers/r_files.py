"""Read the data frame in an .rds or .RData file.

rdata parses the file. Only that data frame's columns are then converted, each by itself, so that neither a fitted model
in the same workspace nor a matrix among the columns stops the read.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ssdtr.errors import FileError, import_extra
from ssdtr.readers.column import decode_text
from ssdtr.readers.compressed import decompress
from ssdtr.readers.options import FileOptions
from ssdtr.readers.r_columns import frame_from_r

# From R's serialisation format: how a binary file starts, the numbers of some types, and flags.
_BINARY = (b"X\n", b"RDX2\nX\n", b"RDX3\nX\n")
_WEAK_REFERENCE, _RAW, _PACKAGE, _BASE_NAMESPACE, _UNBOUND = 23, 24, 248, 250, 252
_HAS_ATTRIBUTES = 1 << 9
_LATIN1, _UTF8 = 1 << 2, 1 << 3
_MOST_OBJECTS = 20_000


def read_r(path: Path, name: str, options: FileOptions) -> pd.DataFrame:
    parsed = _parse(decompress(path.read_bytes()))
    top = _Object.of(parsed.object, options.encoding or parsed.extra.encoding or "utf-8")
    if top.type == "LIST":
        objects = dict(top.pairs())
    elif top.type == "VEC" and not top.is_frame:
        objects = dict(zip(top.attribute("names"), top.items(), strict=False))
    else:
        objects = {path.stem: top}
    frames = [label for label, saved in objects.items() if saved.is_frame]
    if not frames:
        raise FileError(f"{name} holds no data frame. In R, save as.data.frame(...) of the table.")
    table = objects[options.choose_table(frames, frames, "object", name)]
    rows = table.attribute("row.names")
    # Plain row numbers are kept as a blank and their count.
    size = abs(rows[1]) if len(rows) == 2 and rows[0] is None else len(rows)
    return frame_from_r(table.items(), list(map(str, table.attribute("names"))), size, options.value_labels)


def _parse(content: bytes) -> Any:
    parser = import_extra("rdata", "files", "Reading R files").parser
    limit = sys.getrecursionlimit()
    # The parser goes one call deeper for each object of a workspace.
    sys.setrecursionlimit(max(limit, _MOST_OBJECTS))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of the file's ending.
            start = next((len(line) for line in _BINARY if content.startswith(line)), None)
            try:
                return parser.parse_data(content, expand_altrep=False)
            except (NotImplementedError, ValueError):
                if start is None:
                    raise
            return _parse_past_unknown_types(parser, memoryview(content)[start:])
    finally:
        sys.setrecursionlimit(limit)


def _parse_past_unknown_types(parser: Any, content: memoryview) -> Any:
    """Step over the kinds of object that rdata does not know. They turn up in fitted models and functions."""
    from rdata.parser._xdr import ParserXDR

    class Parser(ParserXDR):
        def parse_R_object(
            self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: Any = None
        ) -> Any:
            start, flags = self.file.tell(), self.parse_int()
            kind = flags & 255
            if kind not in (_WEAK_REFERENCE, _RAW, _PACKAGE, _BASE_NAMESPACE, _UNBOUND) or info_int not in (None, 0):
                self.file.seek(start)
                return super().parse_R_object(reference_list, bytecode_rep_list, info_int)
            skipped = parser.RObject(parser.RObjectInfo(parser.RObjectType.NIL, False, False, False, 0, 0), None, None)
            if kind == _RAW:
                self.file.read(self.parse_int())
            if kind == _PACKAGE:
                self.parse_int()
                for _ in range(self.parse_int()):
                    self.parse_R_object()
            if kind in (_WEAK_REFERENCE, _PACKAGE):
                reference_list.append(skipped)
            if flags & _HAS_ATTRIBUTES:
                self.parse_R_object(reference_list, bytecode_rep_list)
            return skipped

    return Parser(content, expand_altrep=False, altrep_constructor_dict={}).parse_all()


@dataclass(frozen=True)
class _Object:
    """A parsed R object. `encoding` is that of text which has no mark of its own."""

    node: Any
    encoding: str

    @classmethod
    def of(cls, node: Any, encoding: str) -> _Object:
        return cls(node.referenced_object or node, encoding)

    def part(self, node: Any) -> _Object:
        return _Object.of(node, self.encoding)

    @property
    def type(self) -> str:
        return str(self.node.info.type.name)

    def pairs(self) -> Iterator[tuple[str, _Object]]:
        """Yield the names and values of a pairlist."""
        node = self.node
        while node is not None and node.info.type.name == "LIST":
            yield "" if node.tag is None else self.text(self.part(node.tag).node.value), self.part(node.value[0])
            node = node.value[1]

    @cached_property
    def attributes(self) -> dict[str, _Object]:
        return dict(
            _Object(self.node.value[2] if self.type == "ALTREP" else self.node.attributes, self.encoding).pairs()
        )

    def attribute(self, name: str) -> list[Any]:
        values = self.attributes[name].values() if name in self.attributes else None
        return [] if values is None else list(values.tolist())

    @property
    def is_frame(self) -> bool:
        return self.type == "VEC" and "data.frame" in self.attribute("class")

    def items(self) -> list[_Object]:
        return [self.part(node) for node in self.node.value]

    def text(self, node: Any) -> Any:
        if node.value is None:
            return None
        try:
            marked = "utf-8" if node.info.gp & _UTF8 else "cp1252" if node.info.gp & _LATIN1 else None
            return node.value.decode(marked or self.encoding)
        except (UnicodeDecodeError, LookupError):
            # R without a locale calls its encoding ASCII, whatever the text is.
            return decode_text(node.value)

    def values(self) -> Any:
        """Return an atomic vector's values, with blanks masked, NaN or None; for anything else, None."""
        if self.type == "STR":
            return np.array([self.text(node) for node in self.node.value], dtype=object)
        if self.type != "ALTREP":
            return self.node.value if self.type in ("LGL", "INT", "REAL", "CPLX") else None
        # R keeps some vectors as a recipe, such as 1:n or as.character(numbers).
        about, state, _ = map(self.part, self.node.value)
        recipe = self.text(self.part(about.node.value[0]).node.value)
        if recipe in ("compact_intseq", "compact_realseq"):
            size, start, step = state.values()
            return start + step * np.arange(int(size))
        values = self.part(state.node.value[0]).values() if recipe.startswith(("wrap_", "deferred_")) else None
        if recipe != "deferred_string" or values is None:
            return values
        return np.array([None if pd.isna(x) else f"{x:.15g}" for x in values.tolist()], dtype=object)
