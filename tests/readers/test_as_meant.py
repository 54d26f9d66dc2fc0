"""Sound inputs from Python give the fit of their plain form. The patients are simulated."""

import dask.dataframe
import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler, TargetEncoder

import ssdtr
from ssdtr.formula.respelling import migrate_cut

SIZE, LABELED = 400, 100


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(SIZE, 3)), columns=["x", "z", "y"]).assign(a=rng.integers(2, size=SIZE))
    table["y"] += table.x * table.a
    return table.assign(w=(table.y + rng.normal(size=SIZE)).round(), y=table.y[:LABELED])


def model(data, q="y ~ x * a", imputation="w", **options):
    return ssdtr.QLearning([ssdtr.Stage(q, "a ~ 1")], data, imputation, **options)


@pytest.mark.parametrize("arguments", ["labels=False", "False, False", "labels=False, right=False"])
def test_pandas_numbers_intervals_from_zero(data, arguments):
    data["x"] = data.x.round()
    call = f"pd.cut(x, [-9, 0, 1, 9], {arguments})"
    expected = model(data.assign(k=eval(call, {"pd": pd, "x": data.x})), "y ~ k * a").fit().params
    assert_allclose(model(data, f"y ~ {call} * a").fit().params, expected)
    assert migrate_cut({call: [call]}) == {call[3:]: [call[3:]]}
    same = {"pd.cut(x, [0, 1], right=False)": [["labels=False"], 1]}
    assert migrate_cut(same) == same


def test_editing_the_callers_array_changes_no_result(data):
    array = data.to_numpy(copy=True)
    fit = model(pd.DataFrame(array, columns=data.columns, copy=False)).fit()
    array[:] = 0
    assert fit.value("z > 0").estimate == model(data).fit().value("z > 0").estimate


def test_a_target_encoder_is_seeded(data):
    imputer = make_pipeline(make_column_transformer((TargetEncoder(target_type="continuous"), ["w"])), Ridge())
    assert_array_equal(*(model(data).fit(imputer=imputer, folds=2).params for _ in range(2)))


@pytest.mark.parametrize("streamed", [False, True])
def test_settings_of_scikit_learn_reach_the_workers(data, streamed):
    imputer = make_pipeline(StandardScaler(), FunctionTransformer(lambda frame: frame.iloc[:, :3]), Ridge())
    rest = dask.dataframe.from_pandas(data[LABELED:], npartitions=2) if streamed else data[LABELED:]
    with sklearn.config_context(transform_output="pandas"):
        fit = model(data[:LABELED], unlabeled=rest).fit(imputer=imputer, folds=2, n_jobs=2)
        expected = model(data).fit(imputer=imputer, folds=2)
    assert_allclose([*fit.params, fit.value().estimate], [*expected.params, expected.value().estimate])


def test_dask_keeps_its_partitions_whichever_columns_are_read(data, tmp_path):
    data = data.assign(keep=1, **{f"unused{at}": 0.0 for at in range(6)})
    dask.dataframe.from_pandas(data[LABELED:], npartitions=12).to_parquet(tmp_path)
    rest = dask.dataframe.read_parquet(tmp_path)
    fit, expected = model(data[:LABELED], unlabeled=rest[rest.keep == 1]).fit(), model(data).fit()
    for regime in "z + unused0 + unused1 + unused2 > 0", lambda patients: (patients.z > 0) * 1:
        assert_allclose(fit.value(regime).estimate, expected.value(regime).estimate)


def test_the_surrogates_have_a_higher_limit_than_a_model(data):
    codes = pd.DataFrame(np.random.default_rng(0).integers(2, size=(SIZE, 2001))).add_prefix("diagnosis_")
    data = pd.concat([data, codes], axis=1)
    assert model(data, imputation=" + ".join(codes.columns[:1500])).n_unlabeled == SIZE - LABELED
    with pytest.raises(ssdtr.LimitError, match="2,000 for surrogates"):
        model(data, imputation=" + ".join(codes.columns))
    with pytest.raises(ssdtr.LimitError, match="1,000 design columns"):
        model(data, "y ~ a + " + " + ".join(codes.columns[:1001]))


@pytest.mark.parametrize("path", [None, 3, "a\0b", "", "/"])
def test_saving_to_what_is_no_file(data, path):
    with pytest.raises(ssdtr.FileError):
        model(data).fit("supervised").save(path)
