"""A row for each visit becomes a row for each patient, as registries export them."""

import pandas as pd
import pytest

import ssdtr
from ssdtr.readers.table import Table
from ssdtr.readers.value_labels import declare_column

VISITS = pd.DataFrame({"id": ["b", "a", "b"], "month": [6, 0, 0], "dose": [3, 1, 2], "sex": ["", "m", "f"]})


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_empty_text_at_later_visits_is_a_blank(dtype):
    visits = VISITS.astype({"sex": dtype})
    assert ssdtr.visits_to_patients(visits, "id", "month", baseline="sex").sex.tolist() == ["f", "m"]
    assert visits.sex.tolist() == ["", "m", "f"]


def test_names_in_another_case_and_value_labels_carry_over():
    visits = VISITS.rename(columns={"id": "ID"})
    declare_column(visits, "dose", {1: "low", 2: "mid", 3: "high"})
    with pytest.warns(ssdtr.DataWarning, match="'ID' for 'id'"):
        wide = ssdtr.visits_to_patients(visits, "id", "month")
    assert Table(wide, "").read("dose_1", None, "").levels == ("low", "mid")


@pytest.mark.parametrize(
    ("visits", "options", "words"),
    [
        (VISITS, {"baseline": "dose"}, "changes within a patient.*id is 'b'"),
        (VISITS.assign(month=0), {}, "more than once.*id is 'b'"),
        (VISITS.assign(id=["b", " ", "b"]), {}, "'id' is blank"),
        (VISITS, {"baseline": "sx"}, "Did you mean 'sex'"),
        (VISITS.set_axis(["id", "month", "x", "x"], axis=1), {}, "more than one column called 'x'"),
        (VISITS.assign(dose_1=1), {"baseline": "dose_1"}, "Two columns would be called 'dose_1'"),
        (VISITS, {"order": [0]}, "order lacks 6"),
        (VISITS, {"order": {0, 6}}, "first to last"),
        (VISITS, {"baseline": "month"}, "cannot be among baseline"),
        (VISITS, {"baseline": [["sex"]]}, "list of names"),
        (VISITS.assign(month=["later", "first", "first"]), {}, "Give order="),
        (pd.DataFrame({"id": 1, "month": range(30)}), {}, "limit is 20 stages"),
        ({"id": [1], "month": [1, 2]}, {}, "makes no table"),
        ([1, 2], {}, "must be a data frame"),
    ],
)
def test_refusals(visits, options, words):
    with pytest.raises(ssdtr.InputError, match=words):
        ssdtr.visits_to_patients(visits, "id", "month", **options)


@pytest.mark.parametrize("ids", [[101, 7, "101"], ["101 ", "7", " 101"], [101.0, "7", "101.0"], [b"101", 7, 101]])
def test_an_identifier_of_two_spellings_is_one_patient(ids):
    wide = ssdtr.visits_to_patients(VISITS.assign(id=ids, month=["6", 0, "0"]), "id", "month", order=[0, "6"])
    assert wide.dose_1.tolist() == [2, 1] and wide.index[0] == ids[0]


@pytest.mark.parametrize("ids", [["0101", "7", 101], ["b", "a", "B"]])
def test_identifiers_that_may_be_one_are_not_split_in_silence(ids):
    with pytest.warns(ssdtr.DataWarning, match=r"kept apart.*spell it one way"):
        assert len(ssdtr.visits_to_patients(VISITS.assign(id=ids), "id", "month")) == 3


def test_a_key_of_several_columns_and_arguments_of_any_sequence():
    visits = pd.concat([VISITS.assign(site="x"), VISITS.assign(site="y", dose=VISITS.dose + 10)])
    wide = ssdtr.visits_to_patients(visits, ["site", "id"], "month", baseline=["id", "sex"], order=pd.Series([6, 0]))
    assert wide.dose_2.to_dict() == {("x", "b"): 2, ("x", "a"): 1, ("y", "b"): 12, ("y", "a"): 11}
    with pytest.raises(ssdtr.DataError, match=r"site, id is \('x', 'b'\)"):
        ssdtr.visits_to_patients(visits.assign(month=0), ["site", "id"], "month")
    with pytest.raises(ssdtr.InputError, match="one other column"):
        ssdtr.visits_to_patients(visits, ["site", "id"], "id")
