"""Read an analysis file, and make the model that it describes."""

from __future__ import annotations

import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import ssdtr
from ssdtr.cli.keys import ESTIMATORS, MODEL, SECTIONS, STAGE, TOP, VERSION, check_keys
from ssdtr.cohort.sources import ParquetPieces
from ssdtr.errors import DataError, FileError, InputError, listing
from ssdtr.formula.syntax import Node, parse_sides
from ssdtr.model import QLearning
from ssdtr.readers.cells import Notation, Wanted
from ssdtr.readers.delimited import decode
from ssdtr.readers.files import TableFile, form_of, read_table
from ssdtr.readers.options import FileOptions
from ssdtr.stage import Stage


@dataclass(frozen=True)
class AnalysisFile:
    """The checked keys of an analysis file, with its paths resolved."""

    path: Path
    text: str
    keys: dict[str, Any]
    data: Path
    unlabeled: Path | None

    @property
    def inputs(self) -> list[Path]:
        """Every file that the analysis names, also one that --data stands in for."""
        named = [_beside(self.path, self.keys[key]) for key in ("data", "unlabeled") if key in self.keys]
        return [self.path, self.data, *named]

    def section(self, name: str) -> dict[str, Any]:
        """Return a section as keyword arguments of the call that it is named after."""
        found = dict(self.keys.get(name, {}))
        if found.get("cv") is False:
            found["cv"] = None
        if isinstance(features := found.get("features"), dict):
            found["features"] = {int(key) if key.isdecimal() else key: own for key, own in features.items()}
        if "regime" in found:
            found["regime"] = _regime(found["regime"])
        if isinstance(regimes := found.get("regimes"), dict):
            found["regimes"] = {label: _regime(regime) for label, regime in regimes.items()}
        elif regimes is not None:
            found["regimes"] = list(map(_regime, regimes))
        return found

    def model(self, file_options: Mapping[str, Any]) -> QLearning:
        """Read the data and check the model. `file_options` go before those of the analysis file."""
        arguments = {key: self.keys[key] for key in MODEL if key in self.keys}
        wanted = self._wanted()
        in_header = {*wanted.columns, *([self.keys["id"]] if "id" in self.keys else [])}
        files = [read_table(self.data, FileOptions(**{**self.section("file"), **file_options}), in_header)]
        data = files[0].frame(wanted)
        if self.unlabeled is not None:
            options = FileOptions(**self.section("unlabeled_file" if "unlabeled_file" in self.keys else "file"))
            # Where the main table has the codes 01 and 1.10, a second one with only 1.10 has no numbers either.
            text = {str(name).casefold() for name, dtype in data.dtypes.items() if dtype == "object"}
            wanted = replace(wanted, labels={name for name in wanted.columns if name.casefold() in text})
            if form_of(self.unlabeled) == "Parquet":
                interpret = partial(Notation(str(self.unlabeled), options).interpret, wanted=wanted)
                arguments["unlabeled"] = ParquetPieces(self.unlabeled, interpret)
            else:
                files.append(read_table(self.unlabeled, options, in_header))
                arguments["unlabeled"] = files[1].frame(wanted)
        if "id" in self.keys:
            _check_identifiers(files, self.keys["id"])
        estimator = getattr(ssdtr, ESTIMATORS[self.keys.get("estimator", "qlearning")])
        return estimator([Stage(**stage) for stage in self.keys["stages"]], data, **arguments)

    def _wanted(self) -> Wanted:
        """Find the columns that any formula, condition or regime names, and the text that they quote."""
        given: list[Any] = [
            {key: value for key, value in stage.items() if key != "measure"} for stage in self.keys["stages"]
        ]
        given += [self.keys.get(key) for key in MODEL if key != "missing"]
        given += [self.keys.get("value", {}).get("regime"), self.keys.get("compare", {}).get("regimes")]
        texts = list(_texts([*given, self.keys.get("tree", {}).get("features")]))
        nodes = [part for text in texts for side in _sides(text) for part in side.walk()]
        quoted = {node.value for node in nodes if node.kind == "literal" and isinstance(node.value, str)}
        # A key such as cluster holds a name as it is, whatever signs are in it.
        return Wanted({*texts, *(node.value for node in nodes if node.kind == "column")}, quoted=quoted)


def read_analysis(path: Path, data: Path | None = None) -> AnalysisFile:
    """Read and check an analysis file. `data` stands in for its key of that name."""
    try:
        text = decode(path.read_bytes(), str(path), None)
        keys = tomllib.loads(text)
    except OSError as error:
        raise FileError(f"Cannot read {path}: {error.strerror}.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise FileError(
            f"{path} is not a valid analysis file (TOML): {error}. Text needs straight quotes, and a Windows path "
            "single ones. See ssdtr fit --help for an example."
        ) from None
    if type(version := keys.get("version", 1)) is int and not 1 <= version <= VERSION:
        raise FileError(f"{path} has version = {version}, and this ssdtr reads 1 to {VERSION}. Upgrade ssdtr.")
    check_keys(keys, TOP, str(path))
    if keys.get("estimator", "qlearning") not in ESTIMATORS:
        raise InputError(
            f"{path}: at the top, 'estimator' is one of {listing(ESTIMATORS)}, not {keys['estimator']!r}. "
            "The estimator of the value belongs under [value]."
        )
    for name, known in SECTIONS.items():
        check_keys(keys.get(name, {}), known, f"{path}, [{name}]")
    if not keys.get("stages"):
        raise InputError(f"{path} has no [[stages]]. Give one for each decision, with q and propensity.")
    for number, stage in enumerate(keys["stages"], 1):
        check_keys(stage, STAGE, f"{path}, stage {number}")
        if "q" not in stage:
            raise InputError(f"{path}, stage {number}: the key 'q' is missing, as in q = \"outcome ~ age * drug\".")
    if not 0 < keys.get("alpha", 0.05) < 1:
        raise InputError(f"{path}: 'alpha' must be between 0 and 1, not {keys['alpha']!r}.")
    if data is None and "data" not in keys:
        raise InputError(
            f"{path}: the key 'data' is missing. Write data = \"patients.csv\" at the top, or pass --data."
        )
    unlabeled = _beside(path, keys["unlabeled"]) if "unlabeled" in keys else None
    return AnalysisFile(path, text, keys, data or _beside(path, keys["data"]), unlabeled)


def _beside(analysis: Path, name: str) -> Path:
    if not name.isprintable():
        raise InputError(
            f"{analysis}: the path {name!r} holds a control character. Put a Windows path in single quotes."
        )
    return analysis.parent / Path(name).expanduser()


def _regime(given: Any) -> Any:
    """TOML has no None, and its keys are always text."""
    if isinstance(given, dict):
        return {int(key) if key.isdecimal() else key: _regime(choice) for key, choice in given.items()}
    if isinstance(given, list):
        return list(map(_regime, given))
    return None if given == "learned" else given


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for entry in value.values() if isinstance(value, dict) else value:
            yield from _texts(entry)


def _sides(text: str) -> list[Node]:
    try:
        return [side for side in parse_sides(text) if side]
    except InputError:
        return []  # It is a plain name or a label, or else the model reports the mistake.


def _check_identifiers(files: list[TableFile], column: str) -> None:
    found = pd.concat({at: file.as_typed([column]).iloc[:, 0] for at, file in enumerate(files)})
    found = found[found.notna() & ~found.isin(["", *files[0].notation.options.blanks])].astype(str)
    repeated = found[found.duplicated(keep=False)]
    if len(repeated):
        places = [f"{files[at].name}, {row}" for at, row in repeated.index[repeated == repeated.iloc[0]][:2]]
        raise DataError(
            f"The id {column!r} is repeated for {repeated.nunique():,} of the patients: {repeated.iloc[0]!r} is in "
            f"{' and in '.join(places)}. Each patient must have one row."
        )
