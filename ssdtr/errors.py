"""The errors and warnings that ssdtr raises."""

from __future__ import annotations

import difflib
import importlib
import math
import numbers
import os
import warnings
from collections.abc import Iterable, Sequence
from types import FrameType, ModuleType
from typing import TypeGuard


class SsdtrError(Exception):
    """Base class of every error that ssdtr raises."""


class InputError(SsdtrError, ValueError):
    """An argument or a specification cannot be used."""


class FormulaError(InputError):
    """A formula or an expression cannot be read, or breaks the order of the stages."""


class DataError(InputError):
    """The table holds something that the model cannot use."""


class LimitError(InputError):
    """The model is past one of the stated limits."""


class FileError(InputError):
    """A file cannot be read or written."""


class EstimationError(SsdtrError, ValueError):
    """The estimating equations have no usable solution on these data."""


class NeedsDataError(SsdtrError):
    """A loaded fit was asked for something that takes the patients' rows."""


class DependencyError(SsdtrError, ImportError):
    """An optional package or program is missing."""


class SsdtrWarning(UserWarning):
    """Base class of every warning that ssdtr gives.

    Attributes
    ----------
    shareable : str
        The message without its details, such as a row or a value, which stay out of reports and saved files.
    """

    shareable: str = ""


class DataWarning(SsdtrWarning):
    """The data or the model were read in a way that may not be meant."""


class EstimationWarning(SsdtrWarning):
    """A result was computed, but needs care: separation, extreme weights, failed resamples."""


def warn(message: str, category: type[SsdtrWarning], detail: str = "") -> None:
    """Give a warning that points at the user's line, however deep the call is.

    The `detail` is never shared. It follows the message, unless it is a part of it.
    """
    import inspect

    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warning = category(message if detail in message else f"{message} {detail}")
    warning.shareable = message.replace(detail, "") if detail else message
    warnings.warn(warning, stacklevel=level)


def suggest(name: object, known: Iterable[object]) -> str:
    """Return " Did you mean ...?" with the nearest of the known names, or nothing."""
    by_lower_case = {str(candidate).lower(): str(candidate) for candidate in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.4)
    return f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""


def listing(items: Iterable[object], most: int = 5) -> str:
    """List the first few items for a message, and count the rest."""
    items = list(items)
    shown = ", ".join(repr(item) for item in items[:most])
    return shown + (f" and {len(items) - most:,} more" if len(items) > most else "")


def check_choice(argument: str, value: object, choices: Sequence[str]) -> None:
    """Refuse a value that is not one of the choices."""
    if not isinstance(value, str) or value not in choices:
        allowed = listing(choices, most=len(choices))
        raise InputError(f"{argument}={value!r} is not known: use one of {allowed}.{suggest(value, choices)}")


def is_real(value: object) -> TypeGuard[float]:
    """Tell whether an argument is a finite number. True and False are not."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def check_count(argument: str, value: object, least: int) -> int:
    """Return the value as an int, or refuse one that is no whole number of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise InputError(f"{argument} must be a whole number of at least {least}, not {value!r}.")
    return int(value.__index__())


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional package, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise DependencyError(
            f"{purpose} needs the package {module.split('.')[0]!r}. It comes with the extra ssdtr[{extra}]: "
            f"in a clone of ssdtr, run  pip install '.[{extra}]'"
        ) from error
