"""Unpack a table from gzip, bzip2, xz or zip."""

from __future__ import annotations

import bz2
import gzip
import lzma
import zipfile
from collections.abc import Callable
from pathlib import Path, PurePosixPath

from ssdtr.errors import FileError, listing

_BY_START: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    **{b"BZh%d1AY" % level: bz2.decompress for level in range(1, 10)},
    b"\xfd7zXZ\x00": lzma.decompress,
}
STARTS = tuple(_BY_START)
_NOT_READ = {"mimetype": "an OpenDocument file", "xl/workbook.bin": "a binary Excel workbook"}


def decompress(content: bytes) -> bytes:
    """Return the content, unpacked if it is packed."""
    return next((unpack(content) for start, unpack in _BY_START.items() if content.startswith(start)), content)


def is_workbook(path: Path) -> bool:
    """Tell an Excel workbook from other zip files."""
    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    for member, form in _NOT_READ.items():
        if member in members:
            raise FileError(f"{path} is {form}, which ssdtr does not read. Save it as .xlsx or CSV.")
    return "[Content_Types].xml" in members


def unpack(path: Path, folder: Path) -> Path:
    """Write the packed table into the folder, with the ending that tells its form."""
    content, inner = path.read_bytes(), path.stem
    if content.startswith(STARTS):
        content = decompress(content)
    else:
        with zipfile.ZipFile(path) as archive:
            files = [entry for entry in archive.infolist() if not entry.is_dir()]
            files = [entry for entry in files if not PurePosixPath(entry.filename).name.startswith(".")]
            if len(files) != 1:
                held = listing(entry.filename for entry in files) or "nothing"
                raise FileError(f"{path} must hold one table, but holds {held}. Unpack it, and name the file to read.")
            if files[0].flag_bits & 1:
                raise FileError(f"{path} is locked with a password. Unpack it first.")
            content, inner = archive.read(files[0]), files[0].filename
    target = folder / f"table{PurePosixPath(inner).suffix}"
    target.write_bytes(content)
    return target
