"""Unlabelled patients in chunks, in Parquet and on a cluster give the results of one table in memory."""

import contextlib
import os
import pickle
import threading

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression

import ssdtr
from benchmarks.untidy_cohorts import DESIGNS
from ssdtr.cohort import sources
from ssdtr.cohort.cohort import Cohort
from ssdtr.evaluation import folds
from ssdtr.fitting import completion
from tests import cohorts

DATA = cohorts.two_stages(150, 900).assign(ward=lambda data: np.array(["east", "north", "west"])[data["site"] % 3])
LABELLED, OTHERS = DATA.dropna(), DATA[DATA["Y1"].isna()].drop(columns=["Y1", "Y2"]).reset_index(drop=True)
STAGES = [ssdtr.Stage("Y1 ~ ns(Z, df=2) + ward + X * A1", "A1 ~ Z + X"), cohorts.TWO[1].stage()]
CASES = [({}, "augmented"), ({}, "refit"), ({"cluster": "site", "label_probability": "~ X"}, "augmented")]


def figures(unlabeled, options, method):
    fit = ssdtr.QLearning(STAGES, LABELLED, "W1 + W2", unlabeled=unlabeled, **options).fit(method)
    regimes = {"by site": ["site > 10", 1], "by function": [0, lambda history: history["site"] % 2]}
    tables = [fit.params, fit.cov_params(), fit.compare(regimes).table.iloc[:, :2], fit.value(cv=2).conf_int()]
    return np.concatenate([np.ravel(table) for table in tables])


@pytest.fixture(autouse=True)
def few_folds(monkeypatch):
    monkeypatch.setattr(folds, "_RULES", 4)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("unlabelled")
    for number, rows in enumerate([slice(0, 400), slice(0, 0), slice(400, None)]):
        OTHERS[rows].to_parquet(path / f"part{number}.parquet")
    return path


@pytest.mark.parametrize(("options", "method"), CASES)
def test_chunks_and_parquet_change_nothing(options, method, folder, monkeypatch):
    expected = figures(OTHERS, options, method)
    monkeypatch.setattr(Cohort, "chunk_size", lambda cohort, points=1: 140)
    monkeypatch.setattr(completion, "_DESIGN_CELLS_KEPT", 0)
    monkeypatch.setattr(completion, "_PREDICTIONS_KEPT", 500)
    monkeypatch.setattr(sources, "_ROWS_PER_READ", 300)
    assert_allclose(figures(OTHERS, options, method), expected, atol=1e-9)
    assert_allclose(figures(folder, options, method), expected, atol=1e-9)


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize(("options", "method"), CASES)
def test_threads_change_no_digit(options, method, streamed, folder, monkeypatch):
    monkeypatch.setattr(Cohort, "chunk_size", lambda cohort, points=1: 140)
    monkeypatch.setattr(completion, "_DESIGN_CELLS_KEPT", 0)
    model = ssdtr.QLearning(STAGES, LABELLED, "W1 + W2", unlabeled=folder if streamed else OTHERS, **options)
    alone, *threaded = (model.fit(method, n_jobs=n_jobs) for n_jobs in (None, 2, -1))
    for fit in threaded:
        assert_array_equal(fit.cov_params(), alone.cov_params())
        assert_array_equal(fit.value().conf_int(), alone.value().conf_int())


def test_threads_sum_the_chunks_but_never_run_the_users_code(monkeypatch):
    monkeypatch.setattr(Cohort, "chunk_size", lambda cohort, points=1: 140)
    monkeypatch.setattr(completion, "_DESIGN_CELLS_KEPT", 0)
    model, threads, complete = (
        ssdtr.QLearning(STAGES, LABELLED, "W1", unlabeled=OTHERS),
        set(),
        completion._on_completed,
    )

    def watched(*arguments):
        threads.add(threading.current_thread())
        return complete(*arguments)

    monkeypatch.setattr(completion, "_on_completed", watched)
    fit = model.fit(n_jobs=2)
    fit.value()
    assert threads - {threading.current_thread()}
    threads.clear()
    fit.value([0, lambda history: history["site"] % 2])
    model.fit(imputer=LinearRegression(), n_jobs=2)
    assert threads == {threading.current_thread()}


def test_a_folder_split_by_a_column_keeps_that_column(tmp_path):
    OTHERS.to_parquet(tmp_path, partition_cols=["ward", "X"])
    split, whole = (ssdtr.QLearning(STAGES, LABELLED, "W1", unlabeled=u).fit() for u in (str(tmp_path), OTHERS))
    assert_allclose(split.params, whole.params, atol=1e-10)


def test_a_streamed_fit_resamples_and_pickles_like_a_local_one(folder):
    local, streamed = (ssdtr.QLearning(STAGES, LABELLED, "W1", unlabeled=u).fit() for u in (OTHERS, folder))
    assert_allclose(pickle.loads(pickle.dumps(streamed)).bootstrap(20).draws, local.bootstrap(20).draws, atol=1e-9)


def test_faults_in_a_file_name_it_and_its_rows(tmp_path):
    path = tmp_path / "others.parquet"
    OTHERS.assign(Z=OTHERS["Z"].mask(OTHERS.index == 77)).to_parquet(path)
    with pytest.raises(ssdtr.DataError, match=r"'Z' is blank in 1 row of others.parquet \(index 77\)"):
        ssdtr.QLearning(STAGES, LABELLED, unlabeled=path)
    model = ssdtr.QLearning(STAGES, LABELLED, unlabeled=path, missing="drop")
    assert model.n_unlabeled == 899
    assert "1 row was dropped" in model.fit().summary().as_text()
    OTHERS[:500].to_parquet(path)
    with pytest.raises(ssdtr.FileError, match="has changed"):
        model.fit()
    path.write_text("X,Z\n")
    for bad in (path, tmp_path / "absent"):
        with pytest.raises(ssdtr.FileError, match="cannot be read as"):
            ssdtr.QLearning(STAGES, LABELLED, unlabeled=bad)


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize(
    ("second", "change", "message"),
    [
        ({"eligible": "X == 1"}, {"X": (np.arange(900) % 10 == 0) * 1}, "no simple random sample"),
        ({"eligible": "ward != 'east'"}, {"ward": OTHERS["ward"].replace("north", "North")}, "'North'.*spelling"),
        ({"probability": 0.5}, {"A2": 1}, "stated probabilities do not fit"),
    ],
)
def test_doubts_about_a_second_table_are_raised_wherever_it_is_kept(second, change, message, streamed, tmp_path):
    others = OTHERS.assign(**change)
    others.to_parquet(tmp_path / "others.parquet")
    stages = [cohorts.TWO[0].stage(), ssdtr.Stage("Y2 ~ Y1 + V * A2", "A2 ~ Y1 + V", **second)]
    with pytest.warns(ssdtr.DataWarning, match=message):
        ssdtr.QLearning(stages, LABELLED, "W1", unlabeled=tmp_path / "others.parquet" if streamed else others)


@pytest.fixture(scope="module")
def client():
    from distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options, silence_logs=50) as cluster, Client(cluster) as connected:
        yield connected


def on_cluster(table):
    import dask.dataframe

    return dask.dataframe.from_pandas(table, npartitions=3)


@pytest.mark.parametrize(("options", "method"), CASES[1:])
def test_a_cluster_gives_the_local_results(client, options, method):
    assert_allclose(figures(on_cluster(OTHERS), options, method), figures(OTHERS, options, method), atol=1e-9)


@pytest.mark.parametrize("roomy", [True, False])
def test_a_cluster_with_room_reads_its_partitions_once_for_all_passes(client, tmp_path, monkeypatch, roomy):
    import dask
    from distributed import Future

    monkeypatch.setattr(sources, "_SHARE_OF_CLUSTER", 0.25 * roomy)
    log = tmp_path / "reads"

    def read(part):
        with log.open("a") as file:
            file.write(".")
        return part

    def fitted(others):
        return ssdtr.QLearning(STAGES, LABELLED, "W1 + W2", unlabeled=others).fit()

    fit, local = fitted(on_cluster(OTHERS).map_partitions(read, meta=OTHERS[:0])), fitted(OTHERS)
    before = log.read_text()
    assert fit.value().se == pytest.approx(local.value().se)
    assert (log.read_text() == before) == roomy
    # The fit outlives what the cluster held, and the cluster itself.
    client.cancel([Future(key, client) for key in list(client.futures)])
    assert fit.value([0, 1]).se == pytest.approx(local.value([0, 1]).se)
    assert log.read_text() != before
    with dask.config.set(scheduler="synchronous"):
        assert fit.value([1, 0]).se == pytest.approx(local.value([1, 0]).se)


UNTIDY = [
    "A quarter lost, dWOLS",
    "Lost twice, wrong Q model",
    "Partial reviews, stratified",
    "Deaths from a registry",
    "No drug twice",
    "Blank covariates and surrogates",
    "30% censored, two stages",
]


@pytest.mark.filterwarnings("ignore::ssdtr.SsdtrWarning")
@pytest.mark.parametrize("name", UNTIDY)
def test_a_cluster_gives_the_local_results_of_an_untidy_study(client, name):
    design = DESIGNS[name]
    data = design.draw(250, 900, 0)
    reviewed = [column for column in data if column.startswith(("Y", "time", "event")) and data[column].hasnans]
    unread = data[reviewed].isna().all(axis=1)

    def results(unlabeled):
        model = design.estimator(design.stages, data[~unread], design.imputation, unlabeled=unlabeled, **design.options)
        fit = model.fit()
        tree = fit.tree(depth=1)
        comparison = fit.compare({"tree": tree}, cv=2).table
        tables = [model.n_unlabeled, fit.params, fit.cov_params(), fit.value().conf_int(), comparison.iloc[:, :2]]
        return np.concatenate([np.ravel(table) for table in tables]), str(tree)

    (remote, remote_tree), (local, local_tree) = results(on_cluster(data[unread])), results(data[unread])
    assert unread.sum() > 300
    assert_allclose(remote, local, atol=1e-9)
    assert remote_tree == local_tree


def test_a_worker_passes_on_the_model_as_it_came_whatever_its_tasks_have_cached():
    received = pickle.loads(pickle.dumps(sources._Opaque(lambda number, table: number + 1)))
    received.function.cache = threading.Lock()
    assert pickle.loads(pickle.dumps(received)).function(1, None) == 2


def die_once(marker, test_process):
    """End the worker that gets here first, as a lost machine would."""
    if os.getpid() != test_process:
        with contextlib.suppress(FileNotFoundError):
            marker.unlink()
            os._exit(1)


def test_a_worker_lost_midway_changes_nothing(client, tmp_path):
    marker, test_process = tmp_path / "die", os.getpid()

    def fragile(partition):
        die_once(marker, test_process)
        return partition

    model = ssdtr.QLearning(STAGES, LABELLED, "W1 + W2", unlabeled=on_cluster(OTHERS).map_partitions(fragile))
    marker.touch()
    fit, local = model.fit(), ssdtr.QLearning(STAGES, LABELLED, "W1 + W2", unlabeled=OTHERS).fit()
    assert not marker.exists()
    assert_allclose(fit.cov_params(), local.cov_params(), atol=1e-10)
    assert_allclose(fit.value().conf_int(), local.value().conf_int(), atol=1e-10)


def test_bootstraps_and_studies_run_on_a_cluster_that_loses_a_worker(client, tmp_path):
    marker, test_process, draw = tmp_path / "die", os.getpid(), cohorts.two_stages

    def generator(n_labeled, n_unlabeled, seed):
        die_once(marker, test_process)
        return draw(n_labeled, n_unlabeled, seed)

    fit = ssdtr.QLearning(cohorts.stages(cohorts.TWO), DATA, "W1 + W2").fit()
    setting = ssdtr.datasets.Setting(
        generator, cohorts.stages(cohorts.TWO), "W1", true_params=fit.params, true_value=2.9
    )

    def work():
        study = ssdtr.simulation.run(setting, n_labeled=100, n_unlabeled=200, replications=6)
        return study.estimates, fit.bootstrap(60).draws

    local = work()
    # A worker that an earlier test ended may not be back yet, and with one worker joblib stays in this process.
    client.wait_for_workers(2, timeout=120)
    marker.touch()
    with joblib.parallel_config(backend="dask"):
        remote = work()
    assert not marker.exists()
    pd.testing.assert_frame_equal(remote[0], local[0])
    assert_array_equal(remote[1], local[1])
