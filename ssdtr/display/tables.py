"""statsmodels summaries whose names and labels stay text in HTML, LaTeX and CSV."""

from __future__ import annotations

import csv
import html
import io
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from ssdtr.output import defuse, escape_latex

_WIDTH = 88


def format_cell(value: Any) -> str:
    if not isinstance(value, float | np.floating):
        return f"{value:,}" if isinstance(value, int | np.integer) and not isinstance(value, bool) else str(value)
    if np.isnan(value):
        return ""
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(float(value)) < 1e5 else f"{value:.3e}"


class TextTable(SimpleTable):
    """Rows of text, each with a name. Without `headers` it is a list of facts."""

    def __init__(
        self,
        title: str,
        names: Sequence[str],
        rows: Sequence[Sequence[str]],
        headers: Sequence[str] | None,
        pad: int = 0,
    ) -> None:
        self.cells = [[name, *row] for name, row in zip(names, rows, strict=True)]
        self.heading, self.column_names = title, None if headers is None else ["", *headers]
        layout = {"data_aligns": "r" if headers else "l", "colsep": "  ", "table_dec_below": "-", "title_align": "l"}
        if headers is None:
            names, rows = _wrapped(names, rows)
        stubs = [name.ljust(pad) for name in names]
        super().__init__([list(row) for row in rows], headers, stubs, title, txt_fmt={**layout, "data_fmts": ["%s"]})

    def as_html(self, **fmt_dict: Any) -> str:
        def line(cells: Sequence[str], tag: str) -> str:
            side = "left" if self.column_names is None else "right"
            rest = "".join(f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>' for cell in cells[1:])
            return f'<tr><th style="text-align:left">{html.escape(cells[0])}</th>{rest}</tr>'

        head = [] if self.column_names is None else [line(self.column_names, "th")]
        caption = f"<caption>{html.escape(self.heading)}</caption>" if self.heading else ""
        return "\n".join(
            ['<table class="simpletable">', caption, *head, *(line(row, "td") for row in self.cells), "</table>"]
        )

    def as_latex_tabular(self, center: bool = True, **fmt_dict: Any) -> str:
        def line(cells: Sequence[str]) -> str:
            return " & ".join(map(escape_latex, cells)) + r" \\"

        width, cells = len(self.cells[0]), self.cells
        if self.column_names is None:
            names, rows = _wrapped([row[0] for row in cells], [row[1:] for row in cells])
            cells = [[name, *row] for name, row in zip(names, rows, strict=True)]
        alignment = "l" + ("l" if self.column_names is None else "r") * (width - 1)
        lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule"]
        lines.append(rf"\multicolumn{{{width}}}{{l}}{{\textbf{{{escape_latex(self.heading)}}}}} \\")
        lines += [] if self.column_names is None else [line(self.column_names)]
        lines += [r"\midrule", *map(line, cells), r"\bottomrule", r"\end{tabular}"]
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)

    def as_csv(self, **fmt_dict: Any) -> str:
        text = io.StringIO()
        rows = [[self.heading], *([self.column_names] if self.column_names else []), *self.cells]
        csv.writer(text, lineterminator="\n").writerows(
            [cell if _is_number(cell) else defuse(cell) for cell in row] for row in rows
        )
        return text.getvalue()

    def _repr_html_(self, **fmt_dict: Any) -> str:
        return self.as_html()

    def _repr_latex_(self, center: bool = True, **fmt_dict: Any) -> str:
        return self.as_latex_tabular(center)


def _wrapped(names: Sequence[str], rows: Sequence[Sequence[str]]) -> tuple[list[str], list[list[str]]]:
    """Carry a long fact, such as a formula, on over further lines."""
    room, stubs, lines = max(_WIDTH - 2 - max(map(len, names)), 40), [], []
    for name, (text,) in zip(names, rows, strict=True):
        pieces = textwrap.wrap(text, room, break_long_words=False, break_on_hyphens=False) or [""]
        stubs += [name, *[""] * (len(pieces) - 1)]
        lines += [[line] for line in pieces]
    return stubs, lines


def _is_number(cell: str) -> bool:
    try:
        float(cell)
    except ValueError:
        return False
    return True


def facts_table(title: str, facts: dict[str, Any]) -> TextTable:
    return TextTable(title, [f"{name}:" for name in facts], [[format_cell(value)] for value in facts.values()], None)


def frame_table(title: str, frame: pd.DataFrame, digits: dict[str, int] | None = None, pad: int = 0) -> TextTable:
    """Lay out a frame; `digits` fixes the decimals of some columns."""
    digits = digits or {}
    columns = [
        [f"{x:,.{digits[name]}f}" if name in digits and pd.notna(x) else format_cell(x) for x in frame[name].tolist()]
        for name in frame.columns
    ]
    names = [" ".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in frame.index]
    headers = [str(name).rjust(8) for name in frame.columns]
    table = TextTable(title, names, list(zip(*columns, strict=True)), headers, pad)
    table.column_names = ["", *map(str, frame.columns)]
    return table


class TextSummary(Summary):
    """Tables and notes, with `as_text`, `as_html`, `as_latex` and `as_csv`."""

    def __init__(self, tables: Sequence[TextTable], notes: Sequence[str] = ()) -> None:
        super().__init__()
        self.tables, self.notes = list(tables), list(notes)
        wrapped = [
            textwrap.fill(f"[{at}] {note}", _WIDTH, subsequent_indent="    ") for at, note in enumerate(notes, 1)
        ]
        self.extra_txt = "\n".join(["Notes:", *wrapped]) if notes else None

    def as_text(self) -> str:
        text = "\n\n".join([*(table.as_text() for table in self.tables), *filter(None, [self.extra_txt])])
        return "\n".join(line.rstrip() for line in text.splitlines())

    def as_html(self) -> str:
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self.notes)
        return "\n".join([*(table.as_html() for table in self.tables), f"<ol>{notes}</ol>" if notes else ""])

    def as_latex(self) -> str:
        notes = (rf"\noindent {escape_latex(note)}" for note in self.notes)
        return "\n\n".join([*(table.as_latex_tabular() for table in self.tables), *notes]) + "\n"

    def as_csv(self) -> str:
        notes = [TextTable("Notes", self.notes, [[""]] * len(self.notes), None)] if self.notes else []
        return "\n".join(table.as_csv() for table in (*self.tables, *notes))

    def __repr__(self) -> str:
        return self.as_text()
