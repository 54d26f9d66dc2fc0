"""The checkpoint file: lines of JSON, to which a study appends. docs/simulation.md gives the format."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ssdtr import __version__
from ssdtr.datasets import Truth
from ssdtr.errors import FileError, InputError
from ssdtr.output import write_whole
from ssdtr.simulation.replication import FIGURES, FitResult

_VERSION = 3
_OPENING = b'{"format": "ssdtr-study"'


class Checkpoint:
    """All that a study has computed so far, mirrored in a file if there is a path."""

    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        if path is not None and not isinstance(path, str | os.PathLike):
            raise InputError(f"checkpoint must be the path of a file, not {path!r}.")
        self.path = None if path is None else Path(path).expanduser()
        self.design: dict[str, Any] = {}
        self.truth: Truth | None = None
        self.methods: dict[str, Any] = {}
        self.records: dict[tuple[int, str], FitResult] = {}
        self.releases: dict[tuple[int, str], str] = {}
        self._declared_by: dict[str, str] = {}
        self._header: dict[str, Any] = {"version": _VERSION}
        self._cut_off_at: int | None = None
        if self.path is not None and self.path.exists():
            self._read(self.path)

    def check(self, design: Mapping[str, Any], methods: Mapping[str, Any]) -> None:
        """Refuse to resume a file that holds a different study."""
        if self.truth is None:
            self._append([])  # Fails on an unwritable path now, before the slow computation of the truth.
            return
        for key, asked in describe(design).items():
            if (held := self.design.get(key)) != asked:
                change = f"it has {key} = {held!r}, not {asked!r}"
                if key == "cohort_digest":
                    change = "its generator drew other cohorts"
                raise FileError(f"{self.path} holds another study: {change}. Use a new checkpoint file.")
        for label, arguments in describe(methods).items():
            if self.methods.get(label, arguments) != arguments and self._has_results(label):
                raise FileError(
                    f"In {self.path}, {label!r} stands for {self.methods[label]}, not {arguments}. "
                    "Give it another label, or use a new checkpoint file."
                )

    def start(self, design: Mapping[str, Any], truth: Truth) -> None:
        """Begin a new study."""
        self.design, self.truth = describe(design), truth
        params = [[int(stage), term, value] for (stage, term), value in truth.params.items()]
        header = {"format": "ssdtr-study", "version": _VERSION, "ssdtr": __version__, "design": self.design}
        truths = {"params": params, "value": truth.value, "value_source": truth.value_source}
        self._append([{**header, "truth": truths}])

    def declare(self, methods: Mapping[str, Any]) -> None:
        """Note what each label stands for and which release fits it, ahead of its results."""
        if self._header["version"] < _VERSION:
            self._raise_version()
        new = {
            label: arguments
            for label, arguments in describe(methods).items()
            if (self.methods.get(label), self._declared_by.get(label)) != (arguments, __version__)
        }
        self._append(
            {"method": label, "arguments": arguments, "ssdtr": __version__} for label, arguments in new.items()
        )
        self.methods.update(new)
        self._declared_by.update(dict.fromkeys(new, __version__))

    def add(self, records: list[FitResult]) -> None:
        """Keep a replication's results."""
        self._append(map(asdict, records))
        for record in records:
            self._keep(record)

    def _keep(self, record: FitResult) -> None:
        self.records[record.replication, record.method] = record
        self.releases[record.replication, record.method] = self._declared_by[record.method]

    def _raise_version(self) -> None:
        """Rewrite the first line for this version, which reads the lines of the earlier ones as they are."""
        assert self.path is not None
        self._append([])
        self._header["version"] = _VERSION
        write_whole(self.path, json.dumps(self._header).encode() + b"\n" + self.path.read_bytes().partition(b"\n")[2])

    def _has_results(self, label: str) -> bool:
        return any(method == label for _, method in self.records)

    def _append(self, entries: Iterable[Mapping[str, Any]]) -> None:
        if self.path is None:
            return
        text = "".join(json.dumps(entry) + "\n" for entry in entries)
        try:
            with self.path.open("ab") as file:
                if self._cut_off_at is not None:
                    file.truncate(self._cut_off_at)
                    self._cut_off_at = None
                file.write(text.encode())
        except OSError as error:
            raise FileError(f"The checkpoint {self.path} cannot be written: {error.strerror}.") from error

    def _read(self, path: Path) -> None:
        try:
            with path.open("rb") as file:
                content = file.read(len(_OPENING))
                if not _OPENING.startswith(content):
                    raise FileError(f"{path} is not a checkpoint of a simulation study. It was left as it is.")
                content += file.read()
        except OSError as error:
            raise FileError(f"The checkpoint {path} cannot be read: {error.strerror}.") from error
        *lines, cut_off = content.split(b"\n")
        if cut_off:
            self._cut_off_at = len(content) - len(cut_off)
        for number, line in enumerate(lines, start=1):
            try:
                (self._read_header if number == 1 else self._read_entry)(json.loads(line))
            except FileError:  # It is a ValueError too, and says more than the message below.
                raise
            except (ValueError, TypeError, KeyError) as error:
                advice = "Use a new file" if number == 1 else "Delete that line, and its work is done again"
                raise FileError(f"Line {number} of the checkpoint {path} is damaged. {advice}.") from error

    def _read_header(self, header: dict[str, Any]) -> None:
        if header["version"] not in range(1, _VERSION + 1):
            raise FileError(
                f"{self.path} is a checkpoint of version {header['version']!r}, and this ssdtr reads "
                f"versions up to {_VERSION}. Upgrade ssdtr."
            )
        truth = header["truth"]
        params = pd.Series({(int(stage), str(term)): float(value) for stage, term, value in truth["params"]})
        self.truth = Truth(params.rename_axis(["stage", "term"]), float(truth["value"]), truth["value_source"])
        self.design, self._header = dict(header["design"]), {**header, "ssdtr": header["ssdtr"]}

    def _read_entry(self, entry: dict[str, Any]) -> None:
        if "arguments" in entry:
            self.methods[entry["method"]] = dict(entry["arguments"])
            # Version 1 names only the release that began the file.
            self._declared_by[entry["method"]] = str(entry.get("ssdtr", self._header["ssdtr"]))
            return
        assert self.truth is not None
        record = FitResult(**entry)
        shapes = ((record.params, (len(self.truth.params), len(FIGURES))), (record.value, (len(FIGURES),)))
        if (
            record.method not in self.methods
            or not isinstance(record.replication, int)
            or not isinstance(record.regret, float | int | None)
            or any(given is not None and np.asarray(given, float).shape != shape for given, shape in shapes)
        ):
            raise ValueError(entry)
        self._keep(record)


def describe(thing: Any) -> Any:
    """Turn arguments into JSON values that are the same in every process, for comparing only."""
    if isinstance(thing, np.generic | np.ndarray):
        thing = thing.tolist()
    if thing is None or isinstance(thing, str | int) or (isinstance(thing, float) and np.isfinite(thing)):
        return thing
    if isinstance(thing, Mapping):
        return {str(key): describe(value) for key, value in thing.items()}
    if isinstance(thing, list | tuple):
        return [describe(item) for item in thing]
    if isinstance(thing, set | frozenset):
        return sorted(map(describe, thing), key=repr)
    if hasattr(thing, "__qualname__"):
        return thing.__qualname__
    if hasattr(thing, "get_params"):
        # An estimator's repr leaves out part of a long list of parameters.
        return {type(thing).__name__: describe(thing.get_params(deep=False))}
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(thing))
