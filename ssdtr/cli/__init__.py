"""The ssdtr command. Each command is imported only when it runs, so that --help answers at once."""

from __future__ import annotations

import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from ssdtr.cli.parser import make_parser
from ssdtr.cli.wording import reword, without_folders
from ssdtr.errors import SsdtrError, SsdtrWarning

__all__ = ["main"]

_FAILED, _INTERRUPTED, _PIPE_CLOSED = 2, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line.

    Parameters
    ----------
    argv : list of str, optional
        The arguments; by default those of the process.

    Returns
    -------
    int
        The exit status.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A label that the console cannot show must not cost the results.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        status = _run(argv)
        sys.stdout.flush()
        return status
    except KeyboardInterrupt:
        print("ssdtr: interrupted.", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:
        # Python flushes once more as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except (SsdtrError, OSError) as error:
        message = str(error)
    except MemoryError:
        message = "Out of memory. Keep the unlabelled patients in a Parquet file, which is read in chunks."
    except Exception as error:
        if os.environ.get("SSDTR_DEBUG"):
            raise
        message = f"Unexpected {type(error).__name__}: {error}\nSet SSDTR_DEBUG=1 to see where it arose."
    print(f"ssdtr: error: {message}", file=sys.stderr)
    return _FAILED


def _run(argv: Sequence[str] | None) -> int:
    parser = make_parser()
    try:
        arguments = parser.parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    if arguments.command is None:
        parser.print_help(sys.stderr)
        return _FAILED
    command = importlib.import_module(f"ssdtr.cli.{arguments.command}")
    # The warnings as the report and the JSON may repeat them, and the files that the command reads.
    arguments.warnings, arguments.inputs = [], []
    shown: set[str] = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if (text := reword(str(message), arguments)) not in shown:
            shown.add(text)
            print(f"ssdtr: warning: {text}", file=sys.stderr)
            if isinstance(message, SsdtrWarning):
                arguments.warnings.append(without_folders(reword(message.shareable, arguments), arguments.inputs))

    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            return int(command.run(arguments))
        except SsdtrError as error:
            raise SsdtrError(reword(str(error), arguments)) from error
