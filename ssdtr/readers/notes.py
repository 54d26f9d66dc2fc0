"""What the summary says about how the main table's columns were read, and the warnings among it."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator, Mapping

from ssdtr.errors import DataWarning, listing, warn
from ssdtr.formula.columns import Coded, Column, Label, as_coded, levels_in_use
from ssdtr.formula.syntax import column_node
from ssdtr.formula.uses import Use
from ssdtr.readers.table import Kind, Table, is_number
from ssdtr.readers.times import holds_durations
from ssdtr.readers.value_labels import codebook_of

_WITH_UNIT = re.compile(r"[$€£]\s?[-+]?[0-9][0-9.,]*|[-+]?[0-9][0-9.,]*\s?([%$€£]|[^\W\d]+(/[^\W\d]+)?)")
_MANY_AMOUNTS = 5


def notes_on_columns(table: Table, kinds: Mapping[str, Kind]) -> list[str]:
    """Give the warnings, and return the notes."""
    notes = []
    for name, use in table.uses.items():
        if name not in table.frame.columns:
            continue  # The model makes it, as it does an indicator of blanks.
        codebook, kind = codebook_of(table.frame, name), kinds[name]
        if codebook.blanked:
            notes.append(f"In {name!r}, {listing(codebook.blanked)} stands for a blank: {codebook.n_blanked:,} values.")
        if kind != "label" and Use.TIME not in use and holds_durations(table.frame[name]):
            notes.append(f"The durations in {name!r} count in days.")
        if kind != "label" and not codebook.labels and Use.COMPARED_WITH_TEXT not in use:
            continue
        column = table.read(name, kind, "")
        if kind == "label" and codebook.labels and use in Use.ALONE:
            notes.append(
                f"Every value of {name!r} has a label, so it is a category. "
                f"For a slope in its codes, write as.numeric({column_node(name).text})."
            )
        if kind == "outcome" and Use.ALONE in use and len(codebook.labels) == 2:
            counted = "1 for yes and 0 for no" if codebook.answers else "by its codes"
            notes.append(f"{name!r} is coded {codebook.quote(codebook.labels)}, and is read {counted}.")
        labels = {} if kind == "outcome" and codebook.answers else codebook.labels
        for doubt, examples in _doubts(column, kind, labels, use):
            # Labels may identify a patient, so this stays out of the notes, which are saved with the fit.
            warn(f"In {table.name}, column {name!r} {doubt.format(examples)}", DataWarning, examples)
    return notes


def _doubts(column: Column, kind: Kind, value_labels: Mapping[Label, str], use: Use) -> Iterator[tuple[str, str]]:
    """Yield each doubt, with the labels that raise it, which go in its braces."""
    if not isinstance(column, Coded):
        codes = levels_in_use(as_coded(column))
        labeled = [f"{code} = {value_labels[code]}" for code in codes if code in value_labels]
        if 0 < len(labeled) < len(codes):
            doubt = "is read as numbers, and some have labels{}. If one of them stands for missing, blank it."
            yield doubt, f" ({listing(labeled, 3)})"
        return
    words = [str(level) for level in levels_in_use(column) if not is_number(level)]
    if kind == "outcome" and len(words) > 2 and Use.CATEGORY not in use:
        doubt = "is an outcome with several labels{}. If one of them stands for not reviewed, blank it."
        yield doubt, f": {listing(words)}"
    if len(words) >= _MANY_AMOUNTS and not use.as_labels and all(map(_WITH_UNIT.fullmatch, words)):
        yield "has categories, not numbers{}. For numbers, remove the units.", f": {listing(words, 3)}"
    spellings: dict[str, list[str]] = {}
    for word in words:
        key = " ".join(unicodedata.normalize("NFKC", word).casefold().rstrip(".").split())
        spellings.setdefault(key, []).append(word)
    if alike := next((group for group in spellings.values() if len(group) > 1), None):
        doubt = "has labels that look alike{}. As categories they differ: if they are one, spell it one way."
        yield doubt, f": {listing(alike)}"
