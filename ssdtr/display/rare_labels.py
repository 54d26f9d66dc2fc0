"""Find the labels that a single patient has. Such a label may be a diagnosis or a name, and is not shared."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from ssdtr.cohort.cohort import Cohort
from ssdtr.cohort.patients import Patients
from ssdtr.formula.columns import Coded, as_coded


def rare_labels(cohort: Cohort, columns: Iterable[str]) -> dict[str, set[str]]:
    """Return them by column, for those of the model's columns that are categories, but not those that it spells."""
    spec, held = cohort.spec, cohort.labeled.columns
    modelled = (name for name in columns if name in held and name in spec.uses and name != spec.cluster)
    categories = [name for name in modelled if isinstance(held[name], Coded) or spec.uses[name].as_labels]
    counts = _label_counts(categories, cohort.labeled)
    if categories and cohort.sources:
        counts += cohort.unlabeled_total(partial(_label_counts, categories))
    written = {part.value for node in spec.expressions for part in node.walk() if part.kind == "literal"}
    rare: dict[str, set[str]] = {}
    for (name, label), count in counts.items():
        if count == 1 and label not in written:
            rare.setdefault(name, set()).add(label)
    return rare


def _label_counts(categories: Sequence[str], patients: Patients) -> Counter[tuple[str, str]]:
    counts: Counter[tuple[str, str]] = Counter()
    for name in filter(patients.columns.__contains__, categories):
        column = as_coded(patients.columns[name])
        for label, count in zip(column.levels, np.bincount(column.codes + 1)[1:], strict=False):
            counts[name, str(label)] += int(count)
    return counts
