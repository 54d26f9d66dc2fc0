"""The embedded R: starting it, and calling a script's functions with plain data."""

from __future__ import annotations

import os
import re
import shutil
import subprocess
import threading
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ssdtr.errors import DependencyError, SsdtrError, import_extra


class RError(SsdtrError):
    """R stopped with this message."""


def _r_version() -> tuple[int, int] | None:
    home = os.environ.get("R_HOME")
    try:
        command = [shutil.which("R", path=os.path.join(home, "bin") if home else None) or "R", "--version"]
        answer = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=60, check=False)
    except (OSError, subprocess.SubprocessError):
        return None
    match = re.search(r"R version (\d+)\.(\d+)", answer.stdout + answer.stderr)
    return (int(match[1]), int(match[2])) if match else None


def _which_rpy2() -> str:
    """No release of rpy2 serves every R, and pip cannot see which R there is."""
    pairs = (
        "R 4.2 to 4.4 take rpy2 3.5.17, from the extra ssdtr[r]. "
        "R 4.5 and later take rpy2 3.6.7 or later, from ssdtr[r-latest]."
    )
    if (version := _r_version()) is None:
        return f"{pairs} In a clone of ssdtr, run  pip install '.[r]'  or  pip install '.[r-latest]'"
    extra = "r" if version < (4, 5) else "r-latest"
    return f"{pairs} This is R {version[0]}.{version[1]}, so in a clone of ssdtr, run  pip install '.[{extra}]'"


@cache
def _start() -> tuple[Any, threading.Thread]:
    if not (os.environ.get("R_HOME") or shutil.which("R") or os.name == "nt"):
        raise DependencyError(
            "The cross-check needs R 4.2 or later, and found none. Install it (on Debian: apt install r-base-core), "
            "or set R_HOME to its folder. ssdtr.r.replay gives the report from recorded outputs, with no R."
        )
    try:
        import_extra("rpy2", "r", "The cross-check")
    except DependencyError as error:
        raise DependencyError(f"The cross-check needs the package 'rpy2'. {_which_rpy2()}") from error
    libraries = os.environ.get("LD_LIBRARY_PATH")
    try:
        from rpy2 import rinterface

        # rpy2 3.6 has only the second.
        (getattr(rinterface, "initr_simple", None) or rinterface.initr)()
    except Exception as error:  # rpy2 raises anything from OSError to cffi's own errors here.
        raise DependencyError(
            f"rpy2 could not start R ({type(error).__name__}: {error}). Check that R runs and that R_HOME is right, "
            f"and that rpy2 fits your R. {_which_rpy2()}"
        ) from error
    finally:
        # rpy2 puts R's folders first. That changes nothing here, but workers would load the system's libpython.
        os.environ.pop("LD_LIBRARY_PATH", None)
        os.environ.update({} if libraries is None else {"LD_LIBRARY_PATH": libraries})
    return rinterface, threading.current_thread()


def _interface() -> Any:
    rinterface, owner = _start()
    if threading.current_thread() is not owner:
        raise RError(f"R can be called only from the thread that started it, {owner.name}.")
    return rinterface


class Script:
    """A file of R functions, kept out of R's global environment. Arguments are always data, never code."""

    def __init__(self, path: Path) -> None:
        base = _interface().baseenv
        self._functions = base["new.env"](parent=base)
        base["sys.source"](_to_r(str(path)), envir=self._functions)

    def call(self, name: str, *arguments: Any) -> Any:
        """Call a function. Dicts go as lists and arrays as vectors or matrices, and they come back so."""
        rinterface = _interface()
        # Caught in R, an error is not also printed there.
        guarded = rinterface.evalr("function(f, ...) tryCatch(list(f(...)), error = conditionMessage)")
        answer = guarded(self._functions[name], *map(_to_r, arguments))
        if isinstance(answer, rinterface.StrSexpVector):
            raise RError(" ".join(answer[0].split()))
        return _from_r(answer[0])


def _to_r(value: Any) -> Any:
    rinterface = _interface()
    if value is None:
        return rinterface.NULL
    if isinstance(value, Mapping):
        converted = rinterface.ListSexpVector([_to_r(item) for item in value.values()])
        converted.names = rinterface.StrSexpVector(list(value))
        return converted
    array = np.asarray(value)
    if array.dtype.kind == "U":
        return rinterface.StrSexpVector(array.ravel().tolist())
    converted = rinterface.FloatSexpVector(array.astype(float).ravel(order="F").tolist())
    if array.ndim > 1:
        converted.do_slot_assign("dim", rinterface.IntSexpVector(array.shape))
    return converted


def _from_r(value: Any) -> Any:
    rinterface = _interface()
    if isinstance(value, rinterface.ListSexpVector):
        return {str(name): _from_r(item) for name, item in zip(value.names, value, strict=True)}
    if isinstance(value, rinterface.StrSexpVector):
        return [str(item) for item in value]
    # Through a double, or an integer NA would come back as -2147483648.
    array = np.array(list(rinterface.baseenv["as.double"](value)), dtype=float)
    shape = rinterface.baseenv["as.integer"](rinterface.baseenv["dim"](value))
    return array.reshape(tuple(shape) or -1, order="F")
