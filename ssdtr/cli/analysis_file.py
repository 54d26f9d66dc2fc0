"""Read an analysis file, and make the model that it describes."""

from __future__ import annotations

import re
import tomllib
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import pandas as pd

import ssdtr
from ssdtr.cli.keys import (
    ESTIMATORS,
    MODEL,
    NAMING_COLUMNS,
    SECTIONS,
    STAGE,
    TOP,
    VERSION,
    WAVE,
    WAVE_FILES,
    check_keys,
)
from ssdtr.cli.waves import SHEET_COLUMNS, Wave, join_waves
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
        names = [self.keys[key] for key in ("data", "unlabeled") if key in self.keys]
        names += [wave[key] for wave in self.keys.get("waves", ()) for key in WAVE_FILES if key in wave]
        return [self.path, self.data, *(_beside(self.path, name) for name in names)]

    def section(self, name: str) -> dict[str, Any]:
        """Return a section as keyword arguments of the call that it is named after."""
        options = dict(self.keys.get(name, {}))
        if name == "accuracy":
            return options  # Its keys are columns.
        if options.get("cv") is False:
            options["cv"] = None
        if isinstance(features := options.get("features"), dict):
            options["features"] = {int(key) if key.isdecimal() else key: columns for key, columns in features.items()}
        if "regime" in options:
            options["regime"] = _regime(options["regime"])
        if isinstance(regimes := options.get("regimes"), dict):
            options["regimes"] = {label: _regime(regime) for label, regime in regimes.items()}
        elif regimes is not None:
            options["regimes"] = list(map(_regime, regimes))
        return options

    def read_data(self, file_options: Mapping[str, Any]) -> TableFile:
        """Read the main table. `file_options` go before those of the analysis file."""
        return read_table(self.data, FileOptions(**{**self.section("file"), **file_options}), self._in_header)

    def model(self, main: TableFile) -> QLearning:
        """Add the other tables to the main one, and check the model."""
        arguments = {key: self.keys[key] for key in MODEL if key in self.keys}
        files, data = [main], main.frame(self._wanted)
        # Where the main table has the codes 01 and 1.10, a second one with only 1.10 has no numbers either.
        text = {str(name).casefold() for name, dtype in data.dtypes.items() if dtype == "object"}
        wanted = replace(self._wanted, labels={name for name in self._wanted.columns if name.casefold() in text})
        if self.unlabeled is not None:
            section = self.section("unlabeled_file" if "unlabeled_file" in self.keys else "file")
            options = FileOptions(**section, heading="[unlabeled_file]")
            if form_of(self.unlabeled) == "Parquet":
                interpret = partial(Notation(str(self.unlabeled), options).interpret, wanted=wanted)
                arguments["unlabeled"] = ParquetPieces(self.unlabeled, interpret)
            else:
                files.append(read_table(self.unlabeled, options, self._in_header))
                arguments["unlabeled"] = files[1].frame(wanted)
        if "id" in self.keys:
            _check_identifiers(files, self.keys["id"])
        if waves := [self._wave(keys, main.notation.options) for keys in self.keys.get("waves", ())]:
            data, probability = join_waves(data, main.identifiers(self.keys["id"]), waves, self._reviewed, wanted)
            name = "probability of review" if "probability" in wanted.columns else "probability"
            data[name], arguments["label_probability"] = probability, name
        estimator = getattr(ssdtr, ESTIMATORS[self.keys.get("estimator", "qlearning")])
        return estimator([Stage(**stage) for stage in self.keys["stages"]], data, **arguments)

    def _wave(self, keys: Mapping[str, Any], main: FileOptions) -> Wave:
        """A wave's options are those of its outcomes. It shares the main table's codes for a blank."""
        given = {key: value for key, value in keys.items() if key not in WAVE_FILES}
        options = FileOptions(
            **{"blanks": main.blanks, "value_labels": main.value_labels, **given}, heading="[[waves]]"
        )
        selection = _beside(self.path, keys["selection"])
        header = {self.keys["id"], *SHEET_COLUMNS}
        if "outcomes" not in keys:
            return Wave(*[read_table(selection, options, header)] * 2)
        outcomes = read_table(_beside(self.path, keys["outcomes"]), options, self._in_header)
        return Wave(read_table(selection, FileOptions(heading="[[waves]]"), header), outcomes)

    @property
    def _reviewed(self) -> list[str]:
        """The columns that a review fills in."""
        lefts = (parse_sides(stage["q"])[0] for stage in self.keys["stages"])
        outcomes = [name for left in lefts if left for name in left.columns]
        return list(dict.fromkeys([*outcomes, *_texts(self.keys.get("reviewed"))]))

    @property
    def _in_header(self) -> set[str]:
        return {*self._wanted.columns, *_texts(self.keys.get("id"))}

    @cached_property
    def _wanted(self) -> Wanted:
        """Find the columns that any formula, condition or regime names, and the text that they quote."""
        tables = [*self.keys["stages"], self.keys, *(self.keys.get(name, {}) for name in SECTIONS)]
        texts = list(_texts([table[key] for table in tables for key in table.keys() & NAMING_COLUMNS]))
        texts += _texts([list(pair) for pair in self.keys.get("accuracy", {}).items()])
        nodes = [part for text in texts for side in _sides(text) for part in side.walk()]
        quoted = {node.value for node in nodes if node.kind == "literal" and isinstance(node.value, str)}
        # A key such as cluster holds a name as it is, whatever signs are in it.
        return Wanted({*texts, *(node.value for node in nodes if node.kind == "column")}, quoted=quoted)


def read_analysis(path: Path, data: Path | None = None) -> AnalysisFile:
    """Read and check an analysis file. `data` stands in for its key of that name."""
    try:
        text = decode(path.read_bytes(), str(path))
        keys = _composed(tomllib.loads(re.sub("\r\n?", "\n", text)))
    except OSError as error:
        raise FileError(f"Cannot read {path}: {error.strerror}.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise FileError(
            f"{path} is not a valid analysis file (TOML): {error}. Use plain spaces and straight quotes, single "
            "ones for a Windows path. See ssdtr fit --help for an example."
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
    for number, wave in enumerate(keys.get("waves", ()), 1):
        check_keys(wave, WAVE, f"{path}, wave {number}")
        if "selection" not in wave or "id" not in keys:
            raise InputError(
                f'{path}: a wave needs selection = "next.csv", the sheet of ssdtr select. It is joined to the data by '
                'the column that id = "..." names at the top.'
            )
    if "by" not in keys.get("subgroups", ["by"]):
        raise InputError(f'{path}, [subgroups]: the key \'by\' is missing, as in by = ["sex", "age >= 65"].')
    if not 0 < keys.get("alpha", 0.05) < 1:
        raise InputError(f"{path}: 'alpha' must be between 0 and 1, not {keys['alpha']!r}.")
    if data is None and "data" not in keys:
        raise InputError(
            f"{path}: the key 'data' is missing. Write data = \"patients.csv\" at the top, or pass --data."
        )
    unlabeled = _beside(path, keys["unlabeled"]) if "unlabeled" in keys else None
    return AnalysisFile(path, text, keys, data or _beside(path, keys["data"]), unlabeled)


def _composed(given: Any) -> Any:
    """Give accents the spelling that they get in the data. A path must stay as the file system has it."""
    if isinstance(given, dict):
        paths = ("data", "unlabeled", *WAVE_FILES)
        return {_composed(key): value if key in paths else _composed(value) for key, value in given.items()}
    if isinstance(given, list):
        return list(map(_composed, given))
    return unicodedata.normalize("NFC", given) if isinstance(given, str) else given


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
    identifiers = pd.concat({at: file.identifiers(column) for at, file in enumerate(files)}).dropna()
    repeated = identifiers[identifiers.duplicated(keep=False)]
    if len(repeated):
        places = [f"{files[at].name}, {row}" for at, row in repeated.index[repeated == repeated.iloc[0]][:2]]
        raise DataError(
            f"The id {column!r} is repeated for {repeated.nunique():,} of the patients: {repeated.iloc[0]!r} is in "
            f"{' and in '.join(places)}. Each patient must have one row."
        )
