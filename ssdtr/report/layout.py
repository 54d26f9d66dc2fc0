"""Tables, notes and numbers as the report's HTML."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape

import numpy as np
import pandas as pd

from ssdtr.display.tables import TextTable
from ssdtr.display.wording import as_html, with_interval
from ssdtr.record.record import Record
from ssdtr.record.wording import regime_name

ESTIMATE = ("estimate", "lower", "upper")


def paragraph(*sentences: str) -> str:
    return f"<p>{escape(' '.join(sentences))}</p>" if sentences else ""


def small_print(notes: Iterable[str]) -> str:
    items = "".join(f"<li>{escape(note)}</li>" for note in dict.fromkeys(notes))
    return f'<ul class="notes">{items}</ul>' if items else ""


def html_table(title: str, names: Iterable[str], columns: Mapping[str, Sequence[str]]) -> str:
    return as_html([TextTable(title, list(names), list(zip(*columns.values(), strict=True)), list(columns))])


def rounded(values: Iterable[float], decimals: int) -> list[str]:
    return ["" if math.isnan(value) else f"{value:z,.{decimals}f}" for value in values]


def intervals(table: pd.DataFrame, decimals: int, columns: Sequence[str] = ESTIMATE) -> list[str]:
    rows = table[list(columns)].to_numpy(float)
    return [with_interval(row, decimals) if np.isfinite(row).all() else "" for row in rows]


def p_values(values: Iterable[float]) -> list[str]:
    return ["" if math.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}" for p in values]


def pair_words(record: Record, first: str, link: str, second: str) -> str:
    return f"{regime_name(record, first)} {link} {regime_name(record, second)}".replace("The ", "the ")
