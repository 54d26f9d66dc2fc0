"""Hide counts of a few patients, and those from which they could be worked out."""

from __future__ import annotations

import re

import numpy as np

from ssdtr.errors import check_count

HIDDEN = "*"
# A whole number that stands alone, with what comes before it if that shows it to be no count of patients.
_NUMBER = re.compile(
    r"""((?<!\w)'[^']*'|"[^"]*"|“[^”]*”|\[[^\]]*\]
    |(?:[Ss]tage|horizon|[=<>≤≥]|\b(?:is|past|to|as|seed|or|holds|near))\ \d+)
    |(?<![\w.,=-])(\d+)(?![\w%-]|[.,]\d|\ (?:folds|times|arms|fixed|steps|clusters|degrees|more))""",
    re.VERBOSE,
)


def check_min_count(min_count: int | None) -> int:
    """Return the least count that may be shown. With 1 that is any."""
    return 1 if min_count is None else check_count("min_count", min_count, 1)


def is_small(counts: np.ndarray, min_count: int) -> np.ndarray:
    """Counts may be estimates, so they are rounded."""
    return (counts >= 0.5) & (counts < min_count - 0.5)


def rows_to_hide(counts: np.ndarray, min_count: int, already: np.ndarray | bool = False) -> np.ndarray:
    """Choose rows to hide whole, in a table (rows, groups) whose margins are known.

    A lone hidden row would follow from the margins, and so would the sum of the hidden rows. So the smallest
    other rows join them until they are at least two, and stand for enough patients in every group.
    """
    hidden = np.array(is_small(counts, min_count).any(axis=1) | already)
    occupied, needed = counts >= 0.5, np.minimum(counts.sum(axis=0), min_count) - 0.5
    for row in np.argsort(counts.sum(axis=1), kind="stable"):
        enough = occupied[hidden].any(axis=1).sum() > 1 and (counts[hidden].sum(axis=0) >= needed).all()
        if enough or not hidden.any():
            break
        hidden[row] |= occupied[row].any()
    return hidden


def hide_shares(shares: np.ndarray, total: float, min_count: int) -> np.ndarray:
    """Return shares that add up to 1, with NaN for the hidden."""
    return np.where(rows_to_hide(shares[:, None] * total, min_count), np.nan, shares)


def hide_in_text(text: str, min_count: int) -> str:
    """Write a note's small counts as "<11". A number whose meaning is in doubt is taken for a count."""
    return _NUMBER.sub(lambda match: f"<{min_count}" if match[2] and 0 < int(match[2]) < min_count else match[0], text)


def on_hidden(min_count: int) -> str:
    return f"{HIDDEN} stands for fewer than {min_count} patients, or for a figure that would give such a count away."


def usual_range(values: np.ndarray, min_count: int = 1) -> tuple[float, float]:
    """Return a round range that holds about 95% of the values, and whose ends are no patient's extremes."""
    ordered = np.sort(values)
    outside = min(max(len(values) // 40, min_count, 2), len(values) // 4)
    lower, upper = ordered[outside], ordered[-1 - outside]
    decimals = 1 - int(np.floor(np.log10(upper - lower or abs(upper) or 1)))
    return round(float(lower), decimals) + 0.0, round(float(upper), decimals) + 0.0
