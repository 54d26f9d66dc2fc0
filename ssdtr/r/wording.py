"""Put the library's messages in R's terms: its functions, lists and constants in place of Python's."""

from __future__ import annotations

import re

_PHRASES = {
    r"\bin a clone of ssdtr, run  pip install '\.\[(\w+)\]'": r'call install_ssdtr(source, extras = "\1")',
    r"\bnp\.inf\b": "Inf",
    r"\bnp\.pi\b": "pi",
    r"(?<=[\w)`])\*\*(?=\d)": "^",
    r"\bnp\.nan\b": "NA",
    r"\bTrue or False\b": "TRUE or FALSE",
    r"\b(a|A) dict\b": r"\1 named list",
    r"\b(a|A) tuple\b": r"\1 list",
    r"\b(pandas )?DataFrame\b": "data frame",
    r"(?<!list)\(stage, term\)": "list(stage, term)",
    r"\bmodel\.fit\(\)": "a fit by the default method",
    r"\b(?:ssdtr\.)?QLearning(?=\()|\bssdtr\.QLearning\b": "qlearning",
    r"\b(?:ssdtr\.)?DWOLS(?=\()": "dwols",
    r"\b(?:ssdtr\.)?DWOLS\b(?! {2}|$)": "dwols()",
    r"\b(?:model\.)?fit\((?=\w+=)": "update(fit, ",
    r"(?<![\w.])compare\((?=[\[{])": "fit.compare(",
    r"\bcomparison\.survival\(": "comparison.survival_curves(",
    r"\bfit\.save\(": "fit.save_fit(",
    r"\bssdtr\.Stage\b(?!\()": "Stage()",
    r"\bssdtr\.load\(": "load_fit(",
    r"\b(fit|comparison)\.(\w+)\(\)": r"\2(\1)",
    r"\b(fit|comparison)\.(\w+)\(": r"\2(\1, ",
    r"\bfit\.rule_params\b": "rule_params(fit)",
    r"\bfit\.params\b": "coef(fit)",
}
_CONSTANTS = {"None": "NULL", "True": "TRUE", "False": "FALSE"}
_CONSTANT = re.compile(
    r"(?<=[=\[(])(None|True|False)\b|(?:(?<=[,:] )|(?<=not )|(?<=with )|(?<=or ))(None|True|False)\b(?! \w|')"
)
_QUOTED = r"""'[^']*'|"[^"]*\""""
# A list or a dict counts only as an argument, since brackets also stand in intervals and in the names of terms.
_ARGUMENT = re.compile(r"(?:(?<=\w=)|(?<=, not )|(?<=\(fit, ))[\[{]")
_TOKEN = re.compile(rf"(?P<key>(?:{_QUOTED}|[\w.-]+)): |{_QUOTED}|[\[\]{{}}]")


def in_r_words(text: str) -> str:
    for python, r in _PHRASES.items():
        text = re.sub(python, r, text, flags=re.MULTILINE)
    end = 0
    while argument := _ARGUMENT.search(text, end):
        spelled, length = _collection(text[argument.start() :])
        text, end = text[: argument.start()] + spelled + text[argument.start() + length :], argument.start() + 1
    return _CONSTANT.sub(lambda constant: _CONSTANTS[constant[0]], text)


def _collection(text: str) -> tuple[str, int]:
    """Spell the list or dict that the text starts with, and return that with the length that it had."""
    pieces: list[str] = []
    opened: list[int] = []
    end = 0
    for token in _TOKEN.finditer(text):
        pieces.append(text[end : token.start()])
        end = token.end()
        if token[0] in ("[", "{"):
            if opened:
                pieces[opened[-1]] = "list("
            opened.append(len(pieces))
            pieces.append("c(" if token[0] == "[" else "list(")
        elif token[0] in ("]", "}"):
            opened.pop()
            pieces.append(")")
            if not opened:
                return "".join(pieces), end
        elif token["key"]:
            name = token["key"].strip("'\"")
            pieces.append(f"{name} = " if re.fullmatch(r"[A-Za-z][\w.]*", name) else f"`{name}` = ")
        else:
            pieces.append(token[0])
    return "", 0
