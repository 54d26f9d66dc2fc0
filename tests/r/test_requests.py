"""The Python end of the R package's requests, with arguments as R sends them. These tests need no R."""

import numpy as np
import pandas as pd
import pytest

import ssdtr
from ssdtr.r.bridge import request
from ssdtr.r.transfer import from_r, to_r


@pytest.fixture(scope="module")
def fit():
    return ssdtr.QLearning([ssdtr.Stage("response_6m ~ age * drug1", "drug1 ~ 1")], ssdtr.datasets.load_ibd()).fit()


def test_a_table_comes_back_as_it_went():
    table = pd.DataFrame(
        {
            "number": [0.1, np.nan, -1e300],
            "count": pd.array([1, None, -3], "Int64"),
            "large": [2**31, -(2**31), 0],
            "flag": pd.array([True, None, False], "boolean"),
            "word": ["Zürich", None, ""],
        }
    )
    sent = to_r(table)
    names = to_r(pd.DataFrame({"name": sent["names"]}))["columns"][0]
    found = from_r({**sent, "names": names, "rows": None})
    assert [own["type"] for own in sent["columns"]] == ["double", "integer", "double", "logical", "character"]
    assert found.astype(object).where(found.notna(), None).values.tolist() == [
        [0.1, 1, 2**31, True, "Zürich"],
        [None, None, -(2**31), None, None],
        [-1e300, -3, 0, False, ""],
    ]


def test_an_error_in_an_r_function_is_passed_on(fit):
    regime = {"r_type": "function", "call": lambda patients: {"error": "no idea"}}
    error = request("value", {"fit": fit, "options": {"regime": regime}, "alpha": 0.05})["error"]
    assert error["kind"] == "InputError" and "no idea" in error["message"]


def test_a_hypothesis_takes_either_spelling_and_an_error_lists_the_names_of_coef(fit):
    def tested(hypotheses):
        return request("wald_test", {"fit": fit, "stage": 1.0, "hypotheses": hypotheses})

    wanted = fit.stage(1).pvalues["age:drug1[T.infliximab]"]
    assert tested("age:drug1infliximab = 0")["result"]["p.value"] == pytest.approx(wanted)
    assert "drug1[T.infliximab]" in tested("height = 0")["error"]["message"]


def test_an_unexpected_error_has_no_traceback_unless_one_is_asked_for(fit, monkeypatch):
    arguments = {"object": fit, "method": "tree", "arguments": {"height": 2.0}}
    assert request("invoke", arguments)["error"]["kind"] == "UnexpectedError"
    monkeypatch.setenv("SSDTR_DEBUG", "1")
    with pytest.raises(TypeError, match="height"):
        request("invoke", arguments)
