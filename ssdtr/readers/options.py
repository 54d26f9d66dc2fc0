"""What a user can say to settle an ambiguous file."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ssdtr.errors import FileError, InputError, check_choice, check_count, listing, suggest

BLANKS = ("NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "#NULL!", ".")


@dataclass(frozen=True)
class FileOptions:
    """None means that the file decides. `header` counts lines from 1. `heading` is where the options are set."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header: int | None = None
    sheet: str | None = None
    object: str | None = None
    blanks: Sequence[str | float] = BLANKS
    value_labels: bool = True
    heading: str = "[file]"

    def __post_init__(self) -> None:
        if self.decimal is not None:
            check_choice("decimal", self.decimal, (".", ","))
        if self.header is not None:
            check_count("header", self.header, 1)
        if self.separator is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise InputError(f'separator must be one character, such as ";", or "tab", not {self.separator!r}.')
        try:
            "a".encode(self.encoding or "ascii")
        except (LookupError, ValueError):
            raise InputError(f'encoding={self.encoding!r} is not known. Examples: "utf-8", "cp1252".') from None

    @property
    def delimiter(self) -> str:
        return "\t" if self.separator in ("tab", r"\t") else self.separator or ""

    def how_to_set(self, option: str, example: str) -> str:
        flag = f", or pass --{option}" if self.heading == "[file]" else ""
        return f"Set {option} = {example!r} under {self.heading} in the analysis file{flag}"

    def choose_table(self, tables: list[str], likely: list[str], option: str, file: str) -> str:
        """Return the sheet or the R object to read: the given one, or the only likely one."""
        given: str | None = getattr(self, option)
        if given is None and len(likely) == 1:
            return likely[0]
        if given is None:
            raise FileError(
                f"{file} holds several tables: {listing(tables, 20)}. {self.how_to_set(option, likely[0])}."
            )
        if given not in tables:
            raise FileError(f"{file} has no {option} {given!r}, only {listing(tables, 20)}.{suggest(given, tables)}")
        return given
