"""A saved fit or tree that was edited, and given a fresh checksum, still works or is refused by name."""

import copy
import json

import numpy as np
import pytest

import ssdtr
from ssdtr.rules.storage import checksum


def places(content, path=()):
    """Yield the path to every key, and to the first entry of every list."""
    keys = content if isinstance(content, dict) else range(len(content[:1])) if isinstance(content, list) else ()
    for key in keys:
        yield (*path, key)
        yield from places(content[key], (*path, key))


def edited(document, kind, path, value):
    document = copy.deepcopy(document)
    entry = document[kind]
    for key in path[:-1]:
        entry = entry[key]
    entry[path[-1]] = value
    return {**document, "sha256": checksum(document[kind])}


@pytest.mark.parametrize("kind", ["fit", "tree"])
@pytest.mark.filterwarnings("ignore")
def test_no_edit_gives_a_raw_exception(kind, tmp_path):
    data, file = ssdtr.datasets.simulate("continuous", 200, 50, seed=0), tmp_path / "saved.json"
    fit = ssdtr.QLearning([ssdtr.Stage("Y1 ~ (scale(W1) + O1) * A1", "A1 ~ 1")], data).fit()
    (fit if kind == "fit" else fit.tree(depth=1)).save(file)
    document, rng, refused = json.loads(file.read_text()), np.random.default_rng(0), 0
    for path in places(document[kind]):
        for choice in rng.choice(5, 2, replace=False):
            file.write_text(json.dumps(edited(document, kind, path, [None, "x", [], -3, {}][choice])))
            try:
                loaded = ssdtr.load(file)
                assert str(loaded.summary() if kind == "fit" else loaded) and len(loaded.recommend(data[:3])) == 3
            except ssdtr.SsdtrError:
                refused += 1
    assert refused > 20
