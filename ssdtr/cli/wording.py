"""Put the library's messages in the command line's terms: its keys and flags, in place of Python calls."""

from __future__ import annotations

import html
import re
from argparse import Namespace
from collections.abc import Iterable
from functools import partial
from pathlib import Path

from ssdtr.cli.keys import SECTIONS, STAGE, TOP

_PHRASES = {
    "in fit.diagnostics()": "with --diagnostics",
    "fit.diagnostics()": "the output of --diagnostics",
    "fit.plot_overlap()": "the overlap plot of --report",
    'fit.bootstrap(m="adaptive")': 'm = "adaptive" under [bootstrap]',
    " (fit.plan() says how many)": " (ssdtr select says which)",
    "Call it on model.fit().": "Leave out method under [fit].",
    "the learned rule with None": 'the learned rule with "learned"',
    "Use difference().": "Go by the difference.",
    "which is in rule_params": "which is the column in_rule of the coefficients that --tables writes",
    "select_charts()": "ssdtr select",
    'Use cv="auto"': 'Use cv = "auto" under [compare]',
    "Use ssdtr.DWOLS": 'Set estimator = "dwols" at the top of the analysis file',
    "Cross-check the same stages as an ssdtr.QLearning.": "Leave out estimator at the top of the analysis file.",
    "use DWOLS": 'set estimator = "dwols" at the top of the analysis file',
    " in the Stage.": ".",
    " or a scikit-learn estimator such as Ridge()": "",
    "Use a learner that predicts a number for every patient, or imputer": "Use imputer",
    " ssdtr.r.replay gives the report from recorded outputs, with no R.": "",
}
_PLACES = {
    # In a message, labels= is an argument of factor() or cut().
    **dict.fromkeys(TOP.keys() - {"labels"}, "in the analysis file"),
    **{key: f"under [{name}]" for name in ("subgroups", "sensitivity", "tree") for key in SECTIONS[name]},
    **dict.fromkeys(STAGE, "under [[stages]]"),
    **{key: f"under [{name}]" for name in ("file", "bootstrap", "compare", "value", "fit") for key in SECTIONS[name]},
}
_ARTICLE = re.compile(
    r"\b(an?|the|this|its|each|no)\s+((shorter|longer|same|own|smaller|larger|higher|lower)\s+)?$", re.IGNORECASE
)
_ARGUMENT = re.compile(
    r"""(?<!\S)(?P<verb>[Pp]ass\ )?(?P<key>[a-z_]+)=(?!=)
    (?P<value>"[^"]*"|'[^']*'|\{[^{}]*\}|\[[^][]*\]|[-+]?\w+(?:\.\d+)?)?(?=$|[\s.,:;)])""",
    re.VERBOSE,
)


def reword(text: str, arguments: Namespace) -> str:
    """Rewrite ``missing="drop"`` as a key of the analysis file, ``seeds=0`` as a flag, and so on."""

    def argument(match: re.Match[str]) -> str:
        verb, key, value = match["verb"] or "", match["key"], match["value"]
        if hasattr(arguments, key):
            flag = "-n" if key == "n" else f"--{key.replace('_', '-')}"
            return verb + " ".join([flag, *([value.strip("\"'")] if value else [])])
        if key == "method" and value and hasattr(arguments, "methods"):
            return f"{verb}--methods {value[1:-1]}"
        if key not in _PLACES or not hasattr(arguments, "analysis"):
            return match[0]
        verb = {"Pass ": "Set ", "pass ": "set "}.get(verb, "")
        if value:
            return f"{verb}{key} = {_as_toml(value)} {_PLACES[key]}"
        has_article = _ARTICLE.search(match.string[max(match.start() - 20, 0) : match.start()])
        return f"{verb}{'' if has_article else 'the key '}{key} {_PLACES[key]}"

    for python, plain in _PHRASES.items():
        # A summary may have broken the line at any of the spaces.
        text = re.sub(r"\s+".join(map(re.escape, python.split(" "))), partial(_in_its_place, plain), text)
    text = re.sub(r"fit\.treatment_balance\(\d*\)", "the balance of the arms in --report", text)
    return _ARGUMENT.sub(argument, text)


def _in_its_place(phrase: str, replaced: re.Match[str]) -> str:
    """Keep a line break that the replaced words held."""
    line_break = re.search(r"\n *", replaced[0])
    return line_break[0] + phrase if line_break and phrase[:1].isalpha() else phrase


def reword_page(page: str, arguments: Namespace) -> str:
    """Reword the paragraphs, list items and cells of an HTML page."""

    def part(match: re.Match[str]) -> str:
        before = html.unescape(match[2])
        after = reword(before, arguments)
        return match[0] if after == before else match[1] + html.escape(after)

    return re.sub(r"(<(?:p|li|td|th|span)\b[^>]*>)([^<]+)", part, page)


def without_folders(text: str, files: Iterable[Path]) -> str:
    """Call files by their names alone, since a folder's may say who keeps it."""
    for file in files:
        text = text.replace(str(file), file.name)
    return text


def _as_toml(value: str) -> str:
    if value.startswith("{"):
        return "{ " + value[1:-1].replace(": ", " = ") + " }"
    return value.lower() if value in ("True", "False") else value
