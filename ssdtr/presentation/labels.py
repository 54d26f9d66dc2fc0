"""The names that readers see for the columns: the user's `labels=`, and a file's variable labels."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping

import pandas as pd

from ssdtr.errors import InputError, suggest
from ssdtr.readers.table import match_names
from ssdtr.readers.value_labels import variable_labels

# A file's longer label is a question or a definition, and would swamp a sentence.
_LONGEST = 60


def column_labels(frame: pd.DataFrame, given: object, used: Collection[str]) -> dict[str, str]:
    """Return the columns' labels, by the names that the model has for them. No two are alike."""
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(isinstance(text, str) and text.strip() for text in given.values()):
        raise InputError(f'labels must be a dict of names by column, such as {{"age": "Age (years)"}}, not {given!r}.')
    columns = [name for name in frame.columns if isinstance(name, str)]
    in_data = {name: column for column, name in match_names([str(name) for name in given], columns).items()}
    for name in given:
        if name not in columns and name not in in_data:
            raise InputError(f"labels: {name!r} is not a column of the data.{suggest(name, columns)}")
    labels = {name: text for name, text in variable_labels(frame).items() if 0 < len(text.strip()) <= _LONGEST}
    labels |= {in_data.get(name) or name: text for name, text in given.items()}
    in_model = match_names(used, columns)
    labels = {in_model.get(name, name): " ".join(text.split()) for name, text in labels.items()}
    repeats = Counter(labels.get(name, name) for name in (in_model.get(column, column) for column in columns))
    return {name: f"{text} ({name})" if repeats[text] > 1 else text for name, text in labels.items() if text != name}
