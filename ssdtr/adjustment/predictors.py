"""What a stage's scores are learned from: its confounders, the earlier stages', and the formulas' own terms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ssdtr.cohort.designs import DesignSpec
from ssdtr.cohort.features import main_effects
from ssdtr.cohort.patients import Patients
from ssdtr.formula.coding import DesignColumn
from ssdtr.formula.design import Design


@dataclass(frozen=True)
class Scale:
    """Standardises columns, drops the constant ones, and puts a blank at the mean.

    A flag is scaled by its range, so that a penalty shrinks a rare one more. A wild value is pulled in to `fences`.
    """

    kept: np.ndarray
    fences: np.ndarray
    centre: np.ndarray
    spread: np.ndarray

    @classmethod
    def learn(cls, x: np.ndarray) -> Scale:
        """`x` is (columns, patients)."""
        ordered, counts = np.sort(x, axis=1), np.isfinite(x).sum(axis=1)
        last, outer = np.maximum(counts - 1, 0), np.minimum(counts // 500 + 1, counts // 4)
        least, low, high, most = (ordered[np.arange(len(x)), at] for at in (0, outer, last - outer, last))
        kept = np.flatnonzero(most - least > 1e-12 * np.abs(most))
        margin = np.where(high > low, (high - low) / 2, np.inf)
        fences = np.stack([low - margin, high + margin])[:, kept, None]
        x = np.clip(ordered[kept], *fences)
        is_flag = ((x == least[kept, None]) | (x == most[kept, None])).sum(axis=1) == counts[kept]
        mean, std = (np.mean, np.std) if counts.min(initial=x.shape[1]) == x.shape[1] else (np.nanmean, np.nanstd)
        spread = np.where(is_flag, (most - least)[kept] / 2, std(x, axis=1))
        return cls(kept, fences, mean(x, axis=1)[:, None], spread[:, None])

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return (patients, columns)."""
        x = (np.clip(x[self.kept], *self.fences) - self.centre) / self.spread
        return (x if np.isfinite(x.sum()) else np.nan_to_num(x, posinf=0, neginf=0)).T


@dataclass(frozen=True)
class Terms:
    """Columns of several designs, each with the stage that a patient must face to have them."""

    parts: Sequence[tuple[Design, list[DesignColumn], int]]

    @classmethod
    def known_at(cls, designs: DesignSpec, position: int, with_formulas: bool = True) -> Terms:
        """Gather all that is known without a review when a treatment is chosen. No level is special."""
        unknown = {*designs.spec.reviewed, designs.stages[position].decision.treatment}
        parts, seen = [], set()
        for earlier in range(position, -1, -1):
            stage = designs.stages[earlier]
            formulas = (stage.q.design, stage.propensity.design if stage.propensity else None) if with_formulas else ()
            for design in filter(None, (stage.confounders, *formulas)):
                offered = [*main_effects(design), *(column for column in design.columns if len(column.parts) > 1)]
                columns = [c for c in offered if c.reads.isdisjoint(unknown) and c.name not in seen]
                seen |= {column.name for column in columns}
                parts += [(design, columns, earlier)] if columns else []
        return cls(parts)

    @property
    def columns(self) -> list[DesignColumn]:
        return [column for _, columns, _ in self.parts for column in columns]

    def __call__(self, patients: Patients) -> np.ndarray:
        """Return (columns, patients), with NaN for those who lack a column."""
        built = [np.empty((0, patients.size))]
        for design, columns, stage in self.parts:
            x, facing = design.build(columns, patients.columns, patients.size)[:, 0], patients.known_to_face(stage)
            built.append(x if facing.all() else np.where(facing, x, np.nan))
        return np.concatenate(built)


@dataclass(frozen=True)
class Predictors:
    terms: Terms
    scale: Scale

    @property
    def names(self) -> tuple[str, ...]:
        columns = self.terms.columns
        return tuple(columns[at].name for at in self.scale.kept)

    def __call__(self, patients: Patients) -> np.ndarray:
        return self.scale(self.terms(patients))
