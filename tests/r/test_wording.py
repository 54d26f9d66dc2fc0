"""No message reaches R in Python's spelling."""

import ast
import re
from pathlib import Path

import pytest

import ssdtr
from ssdtr.r.wording import in_r_words

NOT_IN_R = {"cli", "r", "simulation", "datasets", "report"}
PYTHON = re.compile(
    r"\w=[\[{]|\b(fit|comparison|model|tree|ssdtr|pd|np)\.\w+|[=(](None|True|False)\b|\b(dict|tuple|DataFrame|pip)\b"
    r"|\b(QLearning|DWOLS)\b"
)


@pytest.mark.parametrize(
    ("python", "r"),
    [
        ("Write probability={'a': ..., 'b c': ...}.", "Write probability=list(a = ..., `b c` = ...)."),
        ("as in features={1: ['age'], 2: ['a]', 'b']}.", "as in features=list(`1` = c('age'), `2` = c('a]', 'b'))."),
        ('as in compare([["a", "a"], ["a", None]]).', 'as in compare(fit, list(c("a", "a"), c("a", NULL))).'),
        ('fit.bootstrap(m="adaptive") or fit.plan()', 'bootstrap(fit, m="adaptive") or plan(fit)'),
        ("Use ssdtr.DWOLS, or use DWOLS.", "Use dwols(), or use dwols()."),
        ('lacks "I(x**2)" and c(0, np.inf).', 'lacks "I(x^2)" and c(0, Inf).'),
        ("stage must be 1, not None.", "stage must be 1, not NULL."),
    ],
)
def test_python_is_respelled(python, r):
    assert in_r_words(python) == r


@pytest.mark.parametrize(
    "text", ["smoker[T.True]  0.1  [0.025  0.975]", "outside [0, 1]. None of them", "the labels 'a', 'None'", "x=[1, 2"]
)
def test_terms_labels_and_intervals_stay(text):
    assert in_r_words(text) == text


def sentences(path):
    """Yield each text in the source that is a sentence, and no docstring."""
    nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
    skipped = {node.value for node in nodes if isinstance(node, ast.Expr)}
    skipped |= {part for node in nodes if isinstance(node, ast.JoinedStr) for part in node.values}
    for node in nodes:
        if node not in skipped and isinstance(node, ast.Constant | ast.JoinedStr):
            parts = node.values if isinstance(node, ast.JoinedStr) else [node]
            text = "".join(str(part.value) if isinstance(part, ast.Constant) else "x" for part in parts)
            if text.count(" ") > 2 and text.rstrip().endswith("."):
                yield text


def test_no_sentence_of_the_library_keeps_a_spelling_of_python():
    root = Path(ssdtr.__file__).parent
    paths = [path for path in root.rglob("*.py") if path.relative_to(root).parts[0] not in NOT_IN_R]
    texts = [in_r_words(text) for path in paths if path.name != "visits.py" for text in sentences(path)]
    assert len(texts) > 300
    assert [text for text in texts if PYTHON.search(text)] == []
