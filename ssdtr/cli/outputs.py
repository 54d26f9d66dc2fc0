"""Check where a command will write, before it starts its work."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable
from pathlib import Path

from ssdtr.errors import DataWarning, FileError, warn

# How the tables begin that only some analyses have.
_HEADERS = {
    "tree": "stage,patients,treatment,share",
    "bootstrap": "stage,term,lower,upper",
    "gains": "regime,name,estimate,se,lower,upper",
    "survival": "regime,time,estimate,se",
    "subgroups": "by,level,estimate,se",
    "sensitivity": "first,second,e_value",
    "benchmarks": "column,cf_y,cf_d",
    "accuracy": "surrogate,reviewed,group",
    "treatment_balance": "stage,covariate,before",
    "table_one": "variable,level,All",
    "balance": "column,reviewed,unreviewed",
    "overlap": "stage,least_probability",
    "uncertainty": "stage,patients,share_uncertain",
    **dict.fromkeys(("comparison", "tree_comparison"), "regime,estimate,se,lower,upper"),
}
_SECONDS_OF_ONE_RUN = 10


def check_outputs(
    outputs: Iterable[tuple[str, Path | None]], inputs: Iterable[Path], new_folder: Path | None = None
) -> None:
    """Refuse outputs, each with its option, that cannot be written or would replace an input or each other.

    `new_folder` is one that the command makes if it is missing.
    """
    taken = [(f"the input {path}", _real(path)) for path in inputs]
    folder = None if new_folder is None else _real(new_folder)
    for option, given in outputs:
        if given is None:
            continue
        path = _real(given)
        for owner, other in taken:
            if _same(path, other):
                raise FileError(f"{option} {given} would overwrite {owner}. Choose another name.")
            if any(_same(parent, other) for parent in path.parents):
                raise FileError(f"{option} {given} would be written inside {owner}. Choose another place.")
        if path == folder or (os.path.lexists(path) and not path.is_file()):
            raise FileError(f"{option} {given} is a folder or a device. Give the name of a file.")
        home = path.parent.parent if path.parent == folder and not path.parent.exists() else path.parent
        if not home.is_dir():
            raise FileError(f"{option} {given} cannot be written: there is no folder {home}.")
        if not os.access(home, os.W_OK | os.X_OK) or (path.exists() and not os.access(path, os.W_OK)):
            raise FileError(f"{option} {given} cannot be written: permission denied.")
        taken.append((f"the output of {option}", path))


def remove_earlier_tables(paths: Iterable[Path]) -> None:
    """Remove the tables that an earlier run wrote and this one lacks. Keep any that someone else wrote or changed."""
    for path in filter(Path.is_file, paths):
        with path.open("rb") as file:
            has_header = path.stem in _HEADERS and file.readline().startswith(_HEADERS[path.stem].encode())
        always_written = path.with_name("coefficients.csv")
        age = always_written.stat().st_mtime - path.stat().st_mtime if always_written.is_file() else -math.inf
        if has_header and age > -_SECONDS_OF_ONE_RUN and not path.is_symlink():
            path.unlink()
        else:
            warn(f"{path} is no table of this analysis. It is not as ssdtr wrote it, so it was kept.", DataWarning)


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))


def _same(first: Path, second: Path) -> bool:
    if first.exists() and second.exists():
        return first.samefile(second)
    # Whether the file system tells upper from lower case cannot be seen until the files exist.
    return not first.exists() and not second.exists() and str(first).casefold() == str(second).casefold()
