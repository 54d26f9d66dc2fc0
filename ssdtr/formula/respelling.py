"""Rewrite a formula's text so that it means one thing, whatever table it later meets."""

from __future__ import annotations

import json
import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from ssdtr.formula.syntax import TOKEN, Node, column_node, parse_expression

_CONSTANTS = {"T": "TRUE", "F": "FALSE", "pi": "np.pi", "Inf": "np.inf", "NA": "np.nan"}


def _tokens(text: str) -> Iterator[re.Match[str]]:
    """Yield the tokens up to the first stray sign. Searching on past it would take quadratic time."""
    end = 0
    while (match := TOKEN.match(text, end)) and match.end() > end:
        end = match.end()
        yield match


def spell_out_constants(given: Any, columns: Collection[Any]) -> Any:
    """Replace R's T, F, pi, Inf and NA by spellings that no column has. As in R, a column of that name goes first.

    `given` is a formula or a condition, or a dict of them. Anything else comes back as it is.
    """
    if isinstance(given, Mapping):
        return {key: spell_out_constants(value, columns) for key, value in given.items()}
    if not isinstance(given, str) or given in columns:
        return given
    matches, pieces, end = list(_tokens(given)), [], 0
    tokens = ["", *(match[0].strip() for match in matches), ""]
    is_condition, in_call = any(sign in tokens for sign in ("==", "!=", "<", ">", "<=", ">=")), [False]
    for at, match in enumerate(matches):
        before, token, after = tokens[at : at + 3]
        if token in ("(", "["):
            in_call.append(in_call[-1] or (at > 0 and matches[at - 1].lastgroup == "name"))
        elif token in (")", "]") and len(in_call) > 1:
            in_call.pop()
        if token not in _CONSTANTS or token in columns or after in ("(", "="):
            continue
        # Elsewhere the name is surely meant as a column, and the error should say that it is missing.
        is_value = before in ("==", "!=", "=", ",", "[") or tokens[max(at - 1, 0) : at + 1] == ["c", "("]
        if is_value if token in ("T", "F") else in_call[-1] or (is_condition and "~" not in tokens) or is_value:
            pieces += [given[end : match.start("name")], _CONSTANTS[token]]
            end = match.end()
    return "".join(pieces) + given[end:]


def rename_in(text: str, new_names: Mapping[str, str]) -> str:
    """Give the columns of an expression other names."""

    def renamed(match: re.Match[str]) -> str:
        name = match["name"] or (match["quoted"] or "").strip("`")
        is_call = text[match.end() :].lstrip().startswith("(")
        return f" {column_node(new_names[name]).text}" if name in new_names and not is_call else match[0]

    return TOKEN.sub(renamed, text)


def migrate_cut(saved: Any) -> Any:
    """Respell what releases up to 0.2.0 saved. There ``pd.cut`` was R's ``cut``, which numbers intervals from 1."""
    # With labels=False, or with a third argument by position.
    differs = re.search(r'(pd|pandas)\.cut\(([^"\\]|\\.)*?(labels *= *F|[\])] *, *(?! |\w+ *=))', json.dumps(saved))
    return json.loads(re.sub(r"\b(pd|pandas)\.cut\(", "cut(", json.dumps(saved))) if differs else saved


def migrate_negation(stage: dict[str, Any]) -> None:
    """Respell a stage of a saved fit of version 1, in which ``~a * b`` meant ``!(a * b)``, to keep its meaning."""
    if stage["eligible"] is not None:
        stage["eligible"] = _with_r_negation(stage["eligible"])
    design = stage["design"]
    left, right = _split_at_tilde(design["formula"])
    if _with_r_negation(right) == right:
        return
    design["formula"] = left + _with_r_negation(right, always=True)
    for old in sorted(design["factors"], key=len, reverse=True):
        design["columns"] = [name.replace(old, _with_r_negation(old, always=True)) for name in design["columns"]]
    for key in ("factors", "transforms"):
        design[key] = {_with_r_negation(text, always=True): saved for text, saved in design[key].items()}


def _split_at_tilde(formula: str) -> tuple[str, str]:
    depth = 0
    for match in TOKEN.finditer(formula):
        depth += (match["symbol"] == "(") - (match["symbol"] == ")")
        if match["symbol"] == "~" and not depth:
            break
    return formula[: match.end()], formula[match.end() :]


def _with_r_negation(text: str, always: bool = False) -> str:
    """Write ``!`` for each ``~``, if one of them stands before an operator that it no longer reaches past."""
    chains = (node for node in parse_expression(text).walk() if node.kind == "chain" and node.value[0] not in "&|")
    operands = (operand for chain in chains for operand in chain.args[:-1])
    if not always and not any(map(_ends_in_tilde, operands)):
        return text
    return TOKEN.sub(lambda match: match[0].replace("~", "!") if match["symbol"] == "~" else match[0], text)


def _ends_in_tilde(node: Node) -> bool:
    return node.kind in ("unary", "chain") and (
        (node.kind == "unary" and node.text[0] == "~") or _ends_in_tilde(node.args[-1])
    )
