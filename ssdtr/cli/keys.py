"""The keys of the analysis file: where each stands, and what it may hold."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ssdtr.errors import InputError, listing, suggest

# Versions 2 and 3 only added keys, so an earlier file, or one with no version, means what it always did.
VERSION = 3
ESTIMATORS = {"qlearning": "QLearning", "dwols": "DWOLS"}

# A key's types, the words for them, and the types of its entries if it is a list or a table.
_Type = tuple[tuple[type, ...], str, tuple[type, ...]]
_CHOICES = (str, int, float, bool)
_TEXT: _Type = ((str,), "text in quotes", ())
_WHOLE: _Type = ((int,), "a whole number", ())
_NUMBER: _Type = ((int, float), "a number", ())
_SWITCH: _Type = ((bool,), "true or false, without quotes", ())
_TABLE: _Type = ((dict,), "a table, under a heading in single brackets", ())
_COLUMNS: _Type = ((list, str), "a column, or a list of columns", (str,))
_PAIR = dict.fromkeys(("first", "second"), _TEXT)
_FILE = {
    **dict.fromkeys(("encoding", "separator", "decimal", "sheet", "object"), _TEXT),
    "header": _WHOLE,
    "blanks": ((list,), "a list of text or numbers", (str, int, float)),
    "value_labels": _SWITCH,
}
SECTIONS: dict[str, dict[str, _Type]] = {
    "fit": {
        **dict.fromkeys(("method", "rule", "imputer", "adjuster", "cov_type"), _TEXT),
        **dict.fromkeys(("folds", "seed", "n_jobs"), _WHOLE),
    },
    "value": {
        "regime": ((*_CHOICES, list, dict), "a treatment or an expression, or a list or table of them", _CHOICES),
        **dict.fromkeys(("estimator", "subset"), _TEXT),
        "trim": _NUMBER,
        "cv": _WHOLE,
    },
    "compare": {
        "regimes": ((list, dict), "a list or a table of regimes", (*_CHOICES, list, dict)),
        "cv": ((int, bool, str), 'a whole number, "auto" or false', ()),
        **dict.fromkeys(("reference", "subset"), _TEXT),
    },
    "bootstrap": {
        **dict.fromkeys(("replications", "seed", "n_jobs"), _WHOLE),
        "m": ((int, str), 'a whole number or "adaptive"', ()),
    },
    "tree": {
        "depth": _WHOLE,
        "features": ((list, dict), "a list of columns, or a table of such lists by stage", (str, list)),
        "min_share": _NUMBER,
    },
    "table_one": {
        "stage": _WHOLE,
        "columns": _COLUMNS,
        "medians": ((bool, list), "true, false or a list of columns", (str,)),
        "weighted": _SWITCH,
    },
    "survival": {
        "times": ((list,), 'a list of numbers, or of durations such as "52 weeks"', (int, float, str)),
        "regimes": ((list,), "a list of the comparison's names", (str,)),
        "reference": _TEXT,
    },
    "subgroups": {"by": _COLUMNS, **_PAIR},
    "sensitivity": {**_PAIR, "benchmark": _COLUMNS, **dict.fromkeys(("cf_y", "cf_d", "rho"), _NUMBER)},
    "file": _FILE,
    "unlabeled_file": _FILE,
}
STAGE: dict[str, _Type] = {
    **dict.fromkeys(("q", "propensity", "eligible", "reached", "completed", "measure", "censoring"), _TEXT),
    "confounders": _TEXT,
    "cause": ((int, str), "the event's code, or its label in quotes", ()),
    "start": ((int, float, str), "a column's name, or a time", ()),
    "otherwise": _NUMBER,
    "horizon": ((int, float, str), 'a number, or a duration such as "52 weeks"', ()),
    "available": ((dict,), "a table of conditions by arm", (str,)),
    "probability": ((int, float, str, dict), "a number, a column's name, or a table of them by arm", (int, float, str)),
}
WAVE_FILES = ("selection", "outcomes")
WAVE = {**dict.fromkeys(WAVE_FILES, _TEXT), **_FILE}
MODEL: dict[str, _Type] = {
    "imputation": ((str, dict), "a formula in quotes, or a table of formulas by outcome", (str,)),
    **dict.fromkeys(("label_probability", "cluster", "missing", "population"), _TEXT),
    "reviewed": _COLUMNS,
    "higher_is_better": _SWITCH,
    "labels": ((dict,), "a table of names for readers, by column", (str,)),
}
TOP: dict[str, _Type] = {
    **dict.fromkeys(("data", "unlabeled", "id", "estimator"), _TEXT),
    **dict.fromkeys(("version", "min_count"), _WHOLE),
    "alpha": _NUMBER,
    "stages": ((list,), "tables, each under the heading [[stages]]", (dict,)),
    "waves": ((list,), "tables, each under the heading [[waves]]", (dict,)),
    "accuracy": ((dict,), "a table of reviewed columns by surrogate", (str,)),
    **MODEL,
    **dict.fromkeys(SECTIONS, _TABLE),
}
HOMES = {
    "at the top, before any heading": TOP,
    "under [[stages]]": STAGE,
    **{f"under [{name}]": keys for name, keys in SECTIONS.items()},
    "under [[waves]]": WAVE,
}
# The keys whose text may name columns.
NAMING_COLUMNS = {*STAGE, *MODEL} - {"measure", "horizon", "cause", "missing", "labels"}
NAMING_COLUMNS |= {"regime", "regimes", "features", "columns", "subset", "by", "benchmark"}


def check_keys(given: Mapping[str, Any], known: Mapping[str, _Type], place: str) -> None:
    for key, value in given.items():
        if key not in known:
            home = next((f" It belongs {home}." for home, keys in HOMES.items() if key in keys), "")
            advice = home or suggest(key, known) or f" The keys here are {listing(known, len(known))}."
            raise InputError(f"{place}: the key {key!r} is not known here.{advice}")
        types, words, entry_types = known[key]
        entries = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
        if type(value) not in types or (entry_types and any(type(entry) not in entry_types for entry in entries)):
            raise InputError(f"{place}: {key!r} must be {words}, not {str(value)[:80]!r}.")
