"""Columns as the user's table has them, for a tree or for Table 1, whether or not the model reads them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from ssdtr.cohort.cohort import Cohort
from ssdtr.cohort.patients import Patients
from ssdtr.errors import InputError, suggest
from ssdtr.formula.columns import Coded, Column
from ssdtr.readers.table import Kind

_CATEGORY = re.compile(r"C\(`?(.+?)`?\)")


def column_names(cohort: Cohort, given: Any, argument: str) -> dict[str, bool]:
    """Check a list of names. Return each column with whether it is a category by its use, or by ``C(name)``."""
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"{argument} must be a list of column names, not {given!r}.")
    columns, uses, is_category = cohort.labeled.table.frame.columns, cohort.spec.uses, {}
    for text in names:
        wrapped = None if text in columns else _CATEGORY.fullmatch(text)
        name = wrapped[1] if wrapped else text
        if name not in columns:
            raise InputError(f"{argument}: {name!r} is not a column of the data.{suggest(name, columns)}")
        is_category[name] = bool(wrapped) or (name in uses and uses[name].as_labels)
    return is_category


def kind_of(cohort: Cohort, name: str, is_category: bool) -> Kind:
    if kind := cohort.designs.inclusion.kinds.get(name):
        return kind
    return "label" if isinstance(cohort.labeled.table.read(name, None, "The data", is_category), Coded) else "number"


def is_in_blocks(cohort: Cohort, name: str) -> bool:
    """Tell whether the model holds a column for all patients, with its blanks left as they are."""
    spec = cohort.spec
    return name in spec.readers and name != spec.review and name not in cohort.designs.inclusion.fills.values


def read_from_table(patients: Patients, kinds: Mapping[str, Kind]) -> dict[str, Column]:
    table = replace(patients.table, frame=patients.frame()) if kinds else patients.table
    return {name: table.read(name, kind, "The data") for name, kind in kinds.items()}
