"""Write text safely: files whole or not at all, and labels that stay text in CSV and LaTeX."""

from __future__ import annotations

import os
import secrets
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ssdtr.errors import FileError

if TYPE_CHECKING:
    import pandas as pd

_LATEX = str.maketrans(
    {
        **{sign: "\\" + sign for sign in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        # After a line break, a bare [ or * would be read as its option.
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
        "\n": " ",
    }
)


def write_whole(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Write to a neighbouring file and then rename it, so that a failure leaves what was there."""
    if not isinstance(path, str | os.PathLike) or "\0" in os.fspath(path):
        raise FileError(f"Give the path of the file to write, not {path!r}.")
    target = Path(path).expanduser().resolve()
    partial = target.parent / f".{target.name[:100]}.{secrets.token_hex(4)}.part"
    try:
        with open(partial, "xb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            os.chmod(partial, target.stat().st_mode)
        elif target.exists():
            raise FileError(f"Cannot write {os.fspath(path)}: it is a folder or a device, not a file.")
        os.replace(partial, target)
    except OSError as error:
        raise FileError(f"Cannot write {os.fspath(path)}: {error.strerror or error}.") from None
    finally:
        if os.path.lexists(partial):
            partial.unlink()


def escape_latex(text: str) -> str:
    return text.translate(_LATEX)


def defuse(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if not isinstance(cell, str) or not (cell.lstrip().startswith(tuple("=+-@")) or cell.startswith(("\t", "\r"))):
        return cell
    return cell if cell[1:].replace(".", "", 1).isdigit() and cell[0] in "+-" else "'" + cell


def csv_text(frame: pd.DataFrame, index: bool = True) -> str:
    """Return a frame as CSV in which no name or label can act as a formula."""
    frame = frame.reset_index(allow_duplicates=True) if index else frame.copy()
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biuf":
            frame.isetitem(position, frame.iloc[:, position].astype(object).map(defuse))
    return frame.to_csv(index=False, header=[defuse(str(name)) for name in frame.columns], lineterminator="\n")
