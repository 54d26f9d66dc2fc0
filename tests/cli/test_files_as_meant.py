"""Identifiers, merged cells and folders of tables. The patients are simulated."""

import json
import os
from pathlib import Path

import openpyxl
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose

from ssdtr.readers.files import read_table
from ssdtr.readers.options import FileOptions
from ssdtr.readers.value_labels import variable_labels


def as_numbers(data):
    return data.astype({"id": int})


def write_padded_excel(data, path):
    as_numbers(data).to_excel(path, index=False)
    book = openpyxl.load_workbook(path)
    for cell in book.active["A"]:
        cell.number_format = "0000"
    book.save(path)


def write_padded_stata(data, path):
    as_numbers(data).to_stata(path, write_index=False, variable_labels={"x": "Dose (mg)"})
    Path(path).write_bytes(Path(path).read_bytes().replace(b"%12.0g", b"%04.0f", 1))


TITLES = {"column_labels": {"x": "Dose (mg)"}}
PADDED = {
    "t.sav": lambda data, path: pyreadstat.write_sav(as_numbers(data), path, variable_format={"id": "N4"}, **TITLES),
    "t.xpt": lambda data, path: pyreadstat.write_xport(as_numbers(data), path, variable_format={"id": "Z4."}, **TITLES),
    "t.dta": write_padded_stata,
    "t.xlsx": write_padded_excel,
    "t.parquet": lambda data, path: data.assign(id=data.id.map(str.encode)).to_parquet(path),
    "t.csv": lambda data, path: data.rename(columns={"id": "ID"}).to_csv(path, index=False),
}
INDEXED = {"i.parquet": pd.DataFrame.to_parquet, "i.feather": pd.DataFrame.to_feather}


@pytest.mark.parametrize("name", [*PADDED, *INDEXED])
def test_an_identifier_comes_out_as_it_went_in(study, name):
    expected = study.data.id.tolist()
    if name in INDEXED:
        INDEXED[name](study.data.drop(columns="id").set_axis(pd.RangeIndex(7, 607, 2, name="id")), name)
        expected = list(map(str, range(7, 607, 2)))
    else:
        PADDED[name](study.data, name)
    study.model().fit("supervised").save("fit.json")
    for line in f"select a.toml --data {name} -n 9", f"recommend fit.json {name} --id id --stage 1":
        done = study.run(f"{line} -o out.csv")
        assert done.status == 0, done.err
        assert pd.read_csv("out.csv", dtype=str).id.tolist() == expected


@pytest.mark.parametrize("name", ["t.sav", "t.xpt", "t.dta"])
def test_variable_labels_travel_with_the_table(study, name):
    PADDED[name](study.data, name)
    assert variable_labels(read_table(Path(name), FileOptions(), ["x"]).cells) == {"x": "Dose (mg)"}


def test_merged_cells_hold_what_the_sheet_shows(study):
    study.data.loc[10:49, "y1"] = 0.5
    study.data.loc[60, ["y1", "y2"]] = 1.0
    study.data.to_excel("t.xlsx", index=False, startrow=1)
    book = openpyxl.load_workbook("t.xlsx")
    book.active["A1"] = "A title"
    for cells in "A1:I1", "F13:F52", "F63:G63":
        book.active.merge_cells(cells)
    book.save("t.xlsx")
    assert study.run("fit a.toml --data t.xlsx --json r.json").status == 0
    coefficients = pd.DataFrame(json.loads(Path("r.json").read_text())["coefficients"])
    assert_allclose(coefficients.coef, study.model().fit().params, atol=1e-9)


def test_the_line_that_shows_an_encoding_stays_on_the_terminal(study):
    Path("secret").mkdir()
    study.data.assign(address="rue de l'été").to_csv("secret/t.csv", index=False, encoding="cp1252")
    done = study.run("fit a.toml --data secret/t.csv --json r.json --report r.html")
    assert "rue de l'été" in done.err
    for shared in map(Path.read_text, [Path("r.json"), Path("r.html")]):
        assert "t.csv is not UTF-8" in shared and "rue de" not in shared and "secret" not in shared
    assert "UTF-8" not in study.run("fit a.toml --data secret/t.csv --encoding cp1252").err


def test_an_analysis_file_from_an_old_mac(study):
    study.data.rename(columns={"x": "âge"}).to_csv("cohort.csv", index=False)
    Path("a.toml").write_bytes(Path("a.toml").read_text().replace("x", "a\u0302ge").replace("\n", "\r").encode())
    done = study.run("fit a.toml")
    assert f"{study.model().fit().params[1, 'x']:.4f}" in done.out, done.err


def test_a_folder_of_tables_is_that_of_one_analysis(study):
    assert study.run("fit a.toml --tables fresh").status == 0
    study.write(end="[tree]\ndepth = 1\n[bootstrap]\nreplications = 40")
    assert study.run("fit a.toml --tables used").status == 0
    tree = Path("used/tree.csv").read_text()
    study.write()
    Path("used/notes.csv").write_text("mine")
    assert study.run("fit a.toml --tables used").status == 0
    assert set(os.listdir("used")) == {*os.listdir("fresh"), "notes.csv"}

    Path("used/bootstrap.csv").write_text("my own table")
    Path("used/tree.csv").write_text(tree + "edited an hour later")
    os.utime("used/tree.csv", (0, Path("used/tree.csv").stat().st_mtime + 3600))
    assert study.run("fit a.toml --tables used").err.count("so it was kept") == 2
    assert {"bootstrap.csv", "tree.csv"} < set(os.listdir("used"))
