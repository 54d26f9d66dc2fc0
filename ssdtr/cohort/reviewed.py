"""A column that only a chart review reveals."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class ReviewedColumn:
    """The outcome of a stage. A censored time is revealed together with its `event`."""

    name: str
    stage: int
    event: str | None = None

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.name,) if self.event is None else (self.name, self.event)
