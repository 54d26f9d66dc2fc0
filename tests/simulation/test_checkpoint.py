"""A checkpoint resumes, extends and refuses."""

from dataclasses import replace

import pytest
from pandas.testing import assert_frame_equal
from sklearn.linear_model import Ridge

import ssdtr
from ssdtr import DataWarning, FileError
from ssdtr.datasets import Truth
from ssdtr.simulation import Setting, load
from ssdtr.simulation.replication import Replicator


@pytest.fixture
def path(tmp_path, run):
    path = tmp_path / "study.jsonl"
    run(checkpoint=path)
    return path


@pytest.fixture
def tasks(path, monkeypatch):
    """The work done after the checkpoint was first written."""
    done, replicate = [], Replicator.replicate
    monkeypatch.setattr(
        Replicator, "replicate", lambda replicator, task: done.append(task) or replicate(replicator, task)
    )
    return done


def test_only_new_replications_and_methods_are_run(path, tasks, run):
    methods = {"augmented": {}, "ridge": {"imputer": Ridge()}}
    extended = run(checkpoint=path, replications=5, methods=methods)
    assert tasks == [*((number, ["ridge"]) for number in range(4)), (4, ["supervised", "augmented", "ridge"])]
    assert_frame_equal(extended.table(), run(replications=5, methods=methods).table(), check_exact=True)
    assert_frame_equal(load(path).table(), extended.table(), check_exact=True)


def test_a_smaller_study_is_read_without_any_work(path, tasks, run, monkeypatch):
    before = path.read_bytes()
    monkeypatch.setattr(Setting, "truth", None)
    study = run(checkpoint=path, replications=3, methods=["supervised"])
    assert (study.replications, study.methods, study.truth.value) == (3, ["supervised"], 3)
    assert (tasks, path.read_bytes()) == ([], before)


@pytest.mark.parametrize("kept", [0, 5, 200, -700, -30, -1])
def test_a_file_cut_off_anywhere_is_completed(path, run, kept):
    whole = path.read_bytes()
    path.write_bytes(whole[:kept])
    run(checkpoint=path)
    assert path.read_bytes() == whole


def test_an_interrupted_study_keeps_what_it_finished(tmp_path, run, monkeypatch):
    replicate = Replicator.replicate

    def interrupted(replicator, task):
        if task[0] == 3:
            raise KeyboardInterrupt
        return replicate(replicator, task)

    monkeypatch.setattr(Replicator, "replicate", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=tmp_path / "study")
    assert_frame_equal(load(tmp_path / "study").estimates, run(replications=3).estimates)


def test_the_stored_truth_is_the_one_used(tmp_path, run, trial, monkeypatch):
    monkeypatch.setattr(Setting, "truth", lambda self: Truth(trial.true_params, 2.5, "estimated"))
    run(checkpoint=tmp_path / "study")
    monkeypatch.undo()
    study = run(checkpoint=tmp_path / "study", replications=5)
    assert study.truth.value == 2.5
    assert "doubly robust estimate" in study.summary().as_html()


def test_another_study_is_refused_and_the_file_is_kept(path, run, trial):
    before = path.read_bytes()
    shifted = replace(trial, generator=lambda *sizes: trial.generator(*sizes).eval("y = y + 0.01"))
    others = {
        "seed": {"seed": 1},
        "n_labeled": {"n_labeled": 61},
        "n_unlabeled": {"n_unlabeled": 301},
        "drew other cohorts": {"setting": shifted},
        "imputation": {"setting": replace(trial, imputation="w + I(w ** 2)")},
        "stages": {"setting": replace(trial, stages=[ssdtr.Stage("y ~ x + a", propensity="a ~ x")])},
        "options": {"setting": replace(trial, options={"higher_is_better": False})},
        "true_value": {"setting": replace(trial, true_value=4)},
        "'augmented' stands for": {"methods": {"augmented": {"folds": 3}}},
    }
    for message, changes in others.items():
        with pytest.raises(FileError, match=message):
            run(checkpoint=path, **changes)
    assert path.read_bytes() == before


def test_an_estimators_parameters_belong_to_its_label(path, run):
    run(checkpoint=path, methods={"ridge": {"imputer": Ridge(1.0)}})
    with pytest.raises(FileError, match="'ridge' stands for"):
        run(checkpoint=path, methods={"ridge": {"imputer": Ridge(2.0)}})


def test_a_mistyped_method_can_be_corrected(path, run):
    with pytest.raises(ssdtr.InputError):
        run(checkpoint=path, methods={"mine": {"imputer": "splin"}})
    run(checkpoint=path, methods={"mine": {"imputer": "spline"}})
    assert load(path).methods == ["supervised", "augmented", "mine"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 3', '"version": 4', "version 4"),
        ('{"format"', "id,age", "not a checkpoint"),
        ('"replication": 1,', '"replication": 1', "Line 6 .* damaged"),
        ('"value": [', '"value": [0, ', "Line 4 .* damaged"),
    ],
)
def test_a_foreign_newer_or_damaged_file_is_refused_and_kept(path, run, old, new, message):
    text = path.read_text().replace(old, new, 1)
    path.write_text(text)
    with pytest.raises(FileError, match=message):
        run(checkpoint=path)
    assert path.read_text() == text


def test_only_a_study_that_mixes_releases_says_so(path, run):
    path.write_text(path.read_text().replace(f'"ssdtr": "{ssdtr.__version__}"', '"ssdtr": "0.0.1"'))
    with pytest.warns(DataWarning, match="0.0.1") as caught:
        assert "mixes 8 fits by ssdtr 0.0.1 and 2 by" in str(run(checkpoint=path, replications=5).summary())
    assert len(caught) == 2
    assert "mixes" not in str(run(checkpoint=path, replications=4).summary())


def test_unusable_paths_are_named(tmp_path, run):
    with pytest.raises(FileError, match="cannot be written"):
        run(checkpoint=tmp_path / "absent" / "study")
    with pytest.raises(FileError, match="cannot be read"):
        run(checkpoint=tmp_path)
    with pytest.raises(ssdtr.InputError, match="path of a file"):
        run(checkpoint=True)
    with pytest.raises(FileError, match="does not exist"):
        load(tmp_path / "study")
