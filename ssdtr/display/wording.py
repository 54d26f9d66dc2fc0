"""The words for arms, outcomes and numbers that descriptions, plots and reports share."""

from __future__ import annotations

import html
import math
import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from ssdtr.cohort.decision import Decision
from ssdtr.display.names import names_of
from ssdtr.display.small_counts import HIDDEN
from ssdtr.readers.table import is_number

if TYPE_CHECKING:
    from ssdtr.display.tables import TextTable

WIDTH = 88
LINEAR_FOR_BINARY = (
    "The Q function is linear although the outcomes are 0 or 1, so it is an approximation: do not report its "
    "predictions as risks. The doubly robust value stays valid if the propensities are right."
)
_NOT_A_NAME = ("yes", "no", "true", "false")


def treatment_name(decision: Decision) -> str:
    return names_of(decision).column(decision.treatment)


def arm_name(decision: Decision, arm: int) -> str:
    """Name an arm by its label, or with its column too if a label such as 1 or "yes" says nothing alone."""
    labels = decision.arms
    speak = all(
        not is_number(label) and len(str(label)) > 1 and str(label).lower() not in _NOT_A_NAME for label in labels
    )
    return str(labels[arm]) if speak else f"{treatment_name(decision)} = {labels[arm]}"


def versus(decision: Decision, arm: int, reference: int) -> str:
    return f"{arm_name(decision, arm)} vs {decision.arms[reference]}"


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def in_words(items: Iterable[str], last: str = "and") -> str:
    """Join items as in "a, b and c"."""
    *others, final = items
    return f"{', '.join(others)} {last} {final}" if others else final


def percent(share: float) -> str:
    """Round a share, but never a few patients to none, or most to all. A hidden share is NaN."""
    if math.isnan(share):
        return HIDDEN
    return "<1%" if 1e-9 < share < 0.005 else ">99%" if 0.995 <= share < 1 - 1e-9 else f"{share:.0%}"


def decimals_for(se: float) -> int:
    """Return the decimals that show two digits of a standard error."""
    return max(0, 1 - math.floor(math.log10(se))) if 1e-12 < se < math.inf else 2


def with_interval(numbers: Iterable[float], decimals: int) -> str:
    estimate, lower, upper = numbers
    return f"{estimate:z,.{decimals}f} ({lower:z,.{decimals}f} to {upper:z,.{decimals}f})"


def stage_heading(decision: Decision, number: int, n_stages: int) -> str:
    heading = (f"Stage {number}: " if n_stages > 1 else "Choice of ") + treatment_name(decision)
    return heading + (f", if {names_of(decision).expression(decision.eligible)}" if decision.eligible else "")


def availability_words(decision: Decision) -> str:
    say = names_of(decision).expression
    conditions = [f"{arm_name(decision, at)} if {say(node)}" for at, node in enumerate(decision.available) if node]
    return f"Some arms are not open to all. A patient can have {'; '.join(conditions)}."


class Heading(str):
    """A part of a text that stands above the next."""


class Sum(str):
    """A part of a text that is a formula, and is set apart."""

    @property
    def terms(self) -> list[str]:
        return re.split(r" (?=[+−] [^()]*(?:\(|$))", self)

    def wrapped(self) -> str:
        """Break the lines between terms only."""
        lines = [" "]
        for term in self.terms:
            if len(lines[-1]) + len(term) >= WIDTH and lines[-1].strip():
                lines.append("     ")
            lines[-1] += f" {term}"
        return "\n".join(lines)


class Prose(ABC):
    """A result that is read as headings, sentences and tables. `str()` gives its text."""

    @abstractmethod
    def _parts(self) -> Sequence[str | TextTable]: ...

    def __repr__(self) -> str:
        def text(part: str | TextTable) -> str:
            if isinstance(part, Heading):
                return f"{part}\n{'-' * min(len(part), WIDTH)}\n"
            if isinstance(part, Sum):
                return part.wrapped() + "\n\n"
            if isinstance(part, str):
                return textwrap.fill(part, WIDTH, break_long_words=False, break_on_hyphens=False) + "\n\n"
            return "\n".join(line.rstrip() for line in part.as_text().splitlines()) + "\n\n"

        return "".join(map(text, self._parts())).rstrip()

    def _repr_html_(self) -> str:
        return as_html(self._parts())


def as_html(parts: Iterable[str | TextTable]) -> str:
    def element(part: str | TextTable) -> str:
        if not isinstance(part, str):
            # A narrow screen may break a cell before its interval, and nowhere else.
            table = re.sub(r"(?<=\d) (\([^()<]*\))</td>", r" <span>\1</span></td>", part.as_html())
            return f'<div class="table">{table}</div>'
        if isinstance(part, Heading):
            return f"<h3>{html.escape(part)}</h3>"
        if isinstance(part, Sum):
            return '<p class="sum">' + " ".join(f"<span>{html.escape(term)}</span>" for term in part.terms) + "</p>"
        return f"<p>{html.escape(part)}</p>"

    return "\n".join(map(element, parts))
