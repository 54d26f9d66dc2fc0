"""A random table gives one fit, in every form and by every route, whatever unused columns stand beside it."""

import bz2
import datetime
import decimal
import gzip
import io
import json
import lzma
import zipfile

import dask.dataframe
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import rdata
from numpy.testing import assert_allclose

import ssdtr
from ssdtr.cli import main

Q, PROPENSITY, SURROGATES = "y ~ C(site) + flag + (dose + I(dose > 0.3) + sex) * arm", "arm ~ dose", "w"
SIZE, LABELED = 150, 90


def random_table(seed):
    """The patients are simulated. `dose` has the threshold among its values, and `site` looks like numbers."""
    rng = np.random.default_rng(seed)
    words = [["f", "m"], ["Zürich", "a b", "x,y"], ["1st", "no. 2"]][seed % 3]
    arms = [[0, 1], ["new", "old"], [-1, 1]][seed // 2 % 3]
    data = pd.DataFrame(
        {
            "dose": rng.choice([0.1, 0.3, 0.7, 1.513, 2.25], SIZE),
            "site": rng.choice([["01", "1", "10"], [3, 7, 11]][seed % 2], SIZE),
            "sex": rng.choice(words, SIZE),
            "flag": rng.random(SIZE) < 0.5,
            "arm": rng.choice(arms, SIZE),
        }
    )
    y = data.dose * (data.arm == arms[1]) + rng.normal(size=SIZE)
    data = data.assign(y=y.round(3).where(data.index < LABELED), w=(y + rng.normal(size=SIZE)).round(3))
    return data[rng.permutation(data.columns)]


def with_text(data):
    size = len(data)
    return data.assign(
        picks=np.resize(["1,3", "2,4", "1.234"], size),
        note=np.resize(['5" tall; "ok"', "two\nlines", ""], size),
        gap=np.nan,
    )


def with_objects(data):
    odd = np.resize(np.array([[1], {"a": 2}, b"\xff", 1j, decimal.Decimal(1)], dtype=object), len(data))
    return with_text(data).assign(odd=odd, day=pd.Timestamp("2020-01-01"), big=np.inf)


def as_arrow(data):
    table, size = pa.Table.from_pandas(with_text(data), preserve_index=False), len(data)
    for name, column in {
        "never": pa.array([4_000_000] * size, pa.date32()),
        "nanos": pa.array([1] * size, pa.time64("ns")),
        "nested": pa.array([{"a": [1]}] * size),
        "money": pa.array([decimal.Decimal("1.10")] * size),
    }.items():
        table = table.append_column(name, column)
    return table.set_column(table.schema.get_field_index("dose"), "dose", table["dose"].cast(pa.float32()))


def as_polars(data):
    return pl.from_pandas(with_text(data)).with_columns(
        pl.col("sex").cast(pl.Categorical),
        pl.col("dose").cast(pl.Float32),
        wide=pl.lit(1, pl.Int128),
        span=pl.duration(days=1),
        both=pl.struct("w"),
        day=datetime.date(2020, 1, 1),
    )


def as_bytes(data):
    return data.assign(sex=data.sex.str.encode("utf-8").astype(object))


IN_MEMORY = {
    "objects beside": with_objects,
    "upper case": lambda data: data.rename(columns=str.upper),
    "nullable": lambda data: data.astype({"dose": "float32"}).convert_dtypes(),
    "objects": lambda data: data.astype(object),
    "categories": lambda data: data.astype(dict.fromkeys(["sex", "site", "flag"], "category")),
    "bytes": as_bytes,
    "arrow": as_arrow,
    "polars": as_polars,
    "lazy polars": lambda data: as_polars(data).lazy(),
    "dask": lambda data: dask.dataframe.from_pandas(with_text(data).astype({"flag": object}), npartitions=2),
}


def coded(data):
    """As statistical packages hold it: numbers with value labels, and a code for a chart that was not reviewed."""
    labels = dict(enumerate(sorted(set(data.sex)), 1))
    codes = data.sex.map({label: code for code, label in labels.items()})
    data = with_text(data).assign(
        sex=codes, flag=data.flag * 1, y=data.y.fillna(-99), twice=np.resize([1, 2], len(data))
    )
    return data, {"sex": labels, "twice": {1: "other", 2: "other"}}


def write_stata(data, path):
    data, labels = coded(data)
    data.astype({"dose": "float32"}).to_stata(path, write_index=False, value_labels=labels, version=118)


def write_spss(data, path):
    data, labels = coded(data)
    pyreadstat.write_sav(
        data.assign(far=1e13),
        path,
        variable_value_labels=labels,
        missing_ranges={"y": [-99]},
        variable_format={"far": "DATE11"},
    )


def write_zip(data, path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("export/t.csv", with_text(data).to_csv())
        archive.writestr("__MACOSX/export/._t.csv", "")


def write_r(data, path):
    text = {name: "category" for name in data if not pd.api.types.is_numeric_dtype(data[name])}
    rdata.write_rds(path, data.astype(text).set_axis(range(1, len(data) + 1)))


FILES = {
    "t.csv": lambda data, path: with_text(data).fillna({"y": -99}).to_csv(path, index=False),
    "semicolons.csv": lambda data, path: with_text(data).rename(columns=str.upper).to_csv(path, sep=";", decimal=","),
    "t.tsv": lambda data, path: with_text(data).to_csv(path, sep="\t", encoding="utf-16", na_rep="NA"),
    "t.csv.gz": lambda data, path: path.write_bytes(gzip.compress(data.to_csv().encode())),
    "t.csv.bz2": lambda data, path: path.write_bytes(bz2.compress(data.to_csv().encode())),
    "t.csv.xz": lambda data, path: path.write_bytes(lzma.compress(data.to_csv().encode())),
    "t.zip": write_zip,
    "t.xlsx": lambda data, path: with_text(data).fillna({"y": -99}).to_excel(path),
    "t.parquet": lambda data, path: pytest.importorskip("pyarrow.parquet").write_table(
        as_arrow(data.fillna(-99)), path
    ),
    "polars.parquet": lambda data, path: as_polars(data).drop("wide").write_parquet(path),
    "t.feather": lambda data, path: with_text(data).to_feather(path),
    "t.dta": write_stata,
    "t.sav": write_spss,
    "t.xpt": lambda data, path: pyreadstat.write_xport(with_text(data).assign(flag=data.flag * 1), path),
    "t.rds": write_r,
}


def in_python(data, unlabeled=None):
    return ssdtr.QLearning([ssdtr.Stage(Q, PROPENSITY)], data, SURROGATES, unlabeled=unlabeled).fit(folds=3)


def figures(coefficients, errors):
    # A logical column is a category, which patsy puts before the 0 and 1 of a form that has no logical type.
    return np.sort([coefficients, errors])


@pytest.fixture(scope="module", params=range(3))
def case(request):
    data = random_table(request.param)
    fit = in_python(data)
    return data, fit, figures(fit.params, fit.bse)


@pytest.mark.parametrize("form", IN_MEMORY)
@pytest.mark.filterwarnings("ignore:.*another case")
def test_every_table_in_memory(case, form):
    data, fit, expected = case
    for found in in_python(IN_MEMORY[form](data)), in_python(data[:LABELED], IN_MEMORY[form](data[LABELED:])):
        assert_allclose(figures(found.params, found.bse), expected, atol=1e-9)
    assert_allclose(fit.predict(IN_MEMORY[form](data)), fit.predict(data), atol=1e-9)


def write_labelled(data, labels, path):
    if path.suffix == ".dta":
        data.to_stata(path, write_index=False, value_labels=labels, version=118)
    else:
        pyreadstat.write_sav(data, path, variable_value_labels=labels)


@pytest.mark.parametrize("seed", range(6))
def test_a_labelled_column_is_compared_by_code_or_by_label_in_every_format(seed, tmp_path, capsys):
    rng, data = np.random.default_rng(seed), random_table(0)[:LABELED]
    data = data.assign(y=data.y > 0)[["y", "flag", "arm"]] * 1
    expected = ssdtr.QLearning([ssdtr.Stage("y ~ flag * arm", "arm ~ 1")], data).fit()
    labels, terms = {}, {}
    for name in "y", "flag":
        no, yes = map(int, rng.choice(3, 2, replace=False))
        data[name], labels[name] = np.where(data[name], yes, no), {no: "No", yes: "Yes"}
        terms[name] = (
            f"I({name} {rng.choice([f'== {yes}', f'!= {no}', '== ' + repr('Yes'), 'in [' + repr('Yes') + ']'])})"
        )
    file = tmp_path / ["t.sav", "t.dta"][seed % 2]
    write_labelled(data, labels, file)
    stage = f'[[stages]]\nq = "{terms["y"]} ~ {terms["flag"]} * arm"\npropensity = "arm ~ 1"'
    (tmp_path / "a.toml").write_text(f'data = "{file.name}"\n{stage}')
    assert main(["fit", str(tmp_path / "a.toml"), "--save", str(tmp_path / "f.json")]) == 0, capsys.readouterr().err
    assert_allclose(ssdtr.load(tmp_path / "f.json").params, expected.params, atol=1e-9)
    capsys.readouterr()
    assert main(["recommend", str(tmp_path / "f.json"), str(file)]) == 0
    advantage = expected.recommend(data.assign(flag=(data.flag == yes) * 1)).advantage
    assert_allclose(pd.read_csv(io.StringIO(capsys.readouterr().out)).advantage, advantage, atol=1e-9)


@pytest.mark.parametrize("name", FILES)
def test_every_file(case, name, tmp_path, capsys):
    data, fit, expected = case
    (tmp_path / "rest").mkdir()
    FILES[name](data, tmp_path / name)
    FILES[name](data[LABELED:].reset_index(drop=True), tmp_path / "rest" / name)
    data[:LABELED].to_csv(tmp_path / "first.csv")
    model = f'imputation = "w"\n[[stages]]\nq = "{Q}"\npropensity = "{PROPENSITY}"\n[fit]\nfolds = 3\n'
    for tables in f'data = "{name}"', f'data = "first.csv"\nunlabeled = "rest/{name}"':
        (tmp_path / "a.toml").write_text(f'{tables}\n{model}[file]\nblanks = ["NA", -99]')
        assert main(["fit", str(tmp_path / "a.toml"), "--json", str(tmp_path / "r.json")]) == 0, capsys.readouterr().err
        found = pd.DataFrame(json.loads((tmp_path / "r.json").read_text())["coefficients"])
        assert_allclose(figures(found.coef, found.se), expected, atol=1e-9)
    fit.save(tmp_path / "fit.json")
    capsys.readouterr()
    assert main(["recommend", str(tmp_path / "fit.json"), str(tmp_path / name)]) == 0
    assert_allclose(
        pd.read_csv(io.StringIO(capsys.readouterr().out)).advantage, fit.recommend(data).advantage, atol=1e-9
    )
