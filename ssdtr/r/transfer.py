"""How arguments come from R, and how results go back. r_compat/ssdtr/R/transfer.R is the other end.

A vector crosses as one block of bytes. That is as quick as an array, and unlike reticulate's own conversion it works
with every pairing of reticulate, numpy and pandas. All that is not plain carries its kind under the key "r_type".
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ssdtr.readers.column import Unreadable, decode_text
from ssdtr.readers.r_columns import frame_from_r

_INTEGER_NA = np.iinfo(np.int32).min
_FRACTION = re.compile(r"\s*[-+]?\d*[.,]\d+([eE][-+]?\d+)?\s*")


class RError(Exception):
    """An error in a function that was written in R."""


@dataclass(frozen=True)
class _Vector:
    """An `RVector` from a running R. Text is its distinct `words`, and a code from 1 for each element."""

    sent: Mapping[str, Any]

    @cached_property
    def attributes(self) -> dict[str, _Vector]:
        return {name: _Vector(attribute) for name, attribute in (self.sent.get("attributes") or {}).items()}

    def attribute(self, name: str) -> list[Any]:
        values = self.attributes[name].values() if name in self.attributes else None
        return [] if values is None else list(values.tolist())

    @cached_property
    def words(self) -> list[str]:
        joined = bytes(self.sent["words"] or b"")
        try:
            return joined.decode().split("\0")[:-1]
        except UnicodeDecodeError:
            return [decode_text(word) for word in joined.split(b"\0")[:-1]]

    def values(self) -> Any:
        kind, content = self.sent["type"], self.sent.get("bytes") or b""
        if kind == "double":
            return np.frombuffer(content, np.float64)
        if kind not in ("integer", "logical", "character"):
            return None
        whole = np.frombuffer(content, np.int32)
        if kind == "character":
            return np.array([None, *self.words], dtype=object)[np.maximum(whole, 0)]
        return np.ma.masked_array(whole != 0 if kind == "logical" else whole, whole == _INTEGER_NA)

    def as_in_a_model(self) -> _Vector:
        """Make text a factor, as `lm` does, so that it has R's reference level. Decimals held as text stay numbers."""
        if (
            not self.sent.get("sorted")
            or self.attributes.keys() - {"class"}
            or any(map(_FRACTION.fullmatch, self.words))
        ):
            return self
        levels = {**self.sent, "bytes": _whole_bytes(np.arange(len(self.words)) + 1), "attributes": None}
        attributes = {"levels": levels, "class": _send_column(pd.Series(["factor"]))}
        return _Vector({"type": "integer", "bytes": self.sent["bytes"], "attributes": attributes})


def from_r(sent: Any) -> Any:
    """Return an argument in Python's types. R writes 5 as a double, so whole numbers become ints."""
    if isinstance(sent, float):
        return int(sent) if sent.is_integer() else sent
    if isinstance(sent, list):
        return [from_r(item) for item in sent]
    if not isinstance(sent, dict):
        return sent
    match sent.get("r_type"):
        case "frame":
            return _receive_frame(sent)
        case "function":
            return _receive_function(sent["call"])
        case "pairs":
            return dict(zip(from_r(sent["keys"]), from_r(sent["values"]), strict=True))
    return {name: from_r(item) for name, item in sent.items()}


def _receive_frame(sent: Mapping[str, Any]) -> pd.DataFrame:
    columns, size = [_Vector(column).as_in_a_model() for column in sent["columns"]], int(sent["size"])
    frame = frame_from_r(columns, [str(name) for name in _Vector(sent["names"]).values()], size)
    rows = None if sent["rows"] is None else np.ma.getdata(_Vector(sent["rows"]).values())
    frame.index = pd.RangeIndex(1, size + 1) if rows is None else pd.Index(rows)
    return frame


def _receive_function(call: Callable[[Any], Any]) -> Callable[[pd.DataFrame], Any]:
    def function(patients: pd.DataFrame) -> np.ndarray:
        readable = [not _is_unreadable(column) for _, column in patients.items()]
        answer = call(to_r(patients.loc[:, readable]))
        if "error" in answer:
            raise RError(answer["error"])
        return _receive_frame(answer["result"]).iloc[:, 0].to_numpy(dtype=object)

    return function


def _is_unreadable(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) and any(
        isinstance(level, Unreadable) for level in column.cat.categories[:1]
    )


def to_r(result: Any) -> Any:
    """Return a result as R receives it. A frame's index becomes columns if it is named, and is otherwise dropped."""
    if isinstance(result, pd.DataFrame):
        frame = result.reset_index() if all(result.index.names) else result
        columns = [_send_column(column) for _, column in frame.items()]
        return {"r_type": "frame", "names": list(map(str, frame.columns)), "size": len(frame), "columns": columns}
    if isinstance(result, np.ndarray):
        return {"r_type": "array", "dim": list(result.shape), **_send_column(pd.Series(result.ravel(order="F")))}
    if isinstance(result, Mapping):
        return {str(name): to_r(item) for name, item in result.items()}
    if isinstance(result, list | tuple):
        return [to_r(item) for item in result]
    return result.item() if isinstance(result, np.generic) else result


def _send_column(column: pd.Series) -> dict[str, Any]:
    if column.dtype.kind == "M":
        column = (column - pd.Timestamp(0)).dt.total_seconds()
    kind = types.infer_dtype(column.astype(object) if column.dtype == "category" else column, skipna=True)
    if kind in ("boolean", "integer", "floating", "mixed-integer-float"):
        numbers = column.astype("Float64" if column.dtype.kind in "biuf" else object).to_numpy(float, na_value=np.nan)
        if kind == "boolean" or (kind == "integer" and not (np.abs(numbers) > -1 - _INTEGER_NA).any()):
            whole = _whole_bytes(np.nan_to_num(numbers, nan=_INTEGER_NA))
            return {"type": "logical" if kind == "boolean" else "integer", "bytes": whole}
        return {"type": "double", "bytes": bytearray(numbers.tobytes())}
    codes, words = pd.factorize(column)
    joined = bytearray("".join(f"{word}\0" for word in words).encode())
    return {"type": "character", "bytes": _whole_bytes(np.where(codes < 0, _INTEGER_NA, codes + 1)), "words": joined}


def _whole_bytes(numbers: np.ndarray) -> bytearray:
    return bytearray(numbers.astype(np.int32).tobytes())
