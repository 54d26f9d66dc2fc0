"""Files are written whole, and text stays text."""

import os

import pandas as pd
import pytest

from ssdtr import FileError
from ssdtr.output import csv_text, defuse, escape_latex, write_whole


@pytest.mark.parametrize("cell", ["=1+1", "+a", "-a", "@a", " =1", "\tx", "-1+1"])
def test_formulas_are_defused(cell):
    assert defuse(cell) == "'" + cell


def test_csv_defuses_names_and_labels_but_not_numbers():
    frame = pd.DataFrame({"=a": pd.Categorical(["@b", "-1"]), "x": [-1.5, 2]}, index=pd.Index(["+c", "d"], name="-i"))
    assert csv_text(frame) == "'-i,'=a,x\n'+c,'@b,-1.5\nd,-1,2.0\n"


def test_latex_commands_are_escaped():
    assert escape_latex(r"\input{a_b}") == r"\textbackslash{}input\{a\_b\}"


def test_a_failed_write_leaves_what_was_there(tmp_path, monkeypatch):
    path = tmp_path / "out.txt"
    write_whole(path, "old")

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(FileError, match="No space"):
        write_whole(path, "new")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("name", ["", "absent/out.txt"])
def test_folders_are_refused(tmp_path, name):
    with pytest.raises(FileError, match="Cannot write"):
        write_whole(tmp_path / name, "text")
