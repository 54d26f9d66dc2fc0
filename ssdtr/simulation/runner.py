"""Run a simulation study, or resume it from its checkpoint."""

from __future__ import annotations

import inspect
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from ssdtr import __version__, datasets
from ssdtr.datasets import Setting
from ssdtr.datasets.settings import check_sizes, identity_of
from ssdtr.errors import DataWarning, EstimationWarning, FileError, InputError, check_choice, check_count, suggest, warn
from ssdtr.model import METHODS, QLearning
from ssdtr.parallel import check_jobs, run_tasks
from ssdtr.results.fit import QLearningResults
from ssdtr.simulation.checkpoint import Checkpoint
from ssdtr.simulation.replication import BASELINE, FitResult, Replicator
from ssdtr.simulation.study import Study


def run(
    setting: str | Setting,
    *,
    n_labeled: int,
    n_unlabeled: int,
    replications: int,
    methods: Sequence[str] | Mapping[str, Mapping[str, Any]] = (BASELINE, "augmented"),
    seed: int = 0,
    n_jobs: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Study:
    """Fit each method to the same simulated cohorts, and compare the estimates with the truth.

    Parameters
    ----------
    setting : str or Setting
        One of `ssdtr.datasets.SETTINGS`, or a `Setting`, built in or your own.
    n_labeled, n_unlabeled : int
        The patients of each cohort with and without outcomes.
    replications : int
        The number of cohorts.
    methods : list of str, or dict
        Method names, or a label for each dict of keyword arguments of `ssdtr.QLearning.fit`. A label that
        is a method's name stands for that method. The further key ``"value"`` holds keyword arguments of
        ``fit.value``, or False to leave the value out. The supervised fit always runs, as the baseline.
    seed : int
        A replication's cohort and fits depend only on this and on its number.
    n_jobs : int, optional
        The number of workers, or -1 for every core. By default one, or those of the enclosing
        ``joblib.parallel_config``. The results are the same for any number.
    checkpoint : path, optional
        A file that keeps the truth and each replication as it finishes. A later call with the same file
        runs only the replications and methods that are not in it. If that mixes fits by different
        releases of ssdtr, a warning and the summary say so.
    progress : bool, optional
        Whether to show a progress bar. By default only on a terminal or in a notebook.

    Returns
    -------
    Study

    Examples
    --------
    >>> study = run("ehr", n_labeled=135, n_unlabeled=1272, replications=1000)  # doctest: +SKIP
    >>> print(study.summary())  # doctest: +SKIP
    """
    if isinstance(setting, str):
        setting = datasets.setting(setting)
    if not isinstance(setting, Setting):
        raise InputError(
            f"setting must be a name or a Setting, not {type(setting).__name__}. "
            "Wrap your own generator as Setting(generator, stages, imputation)."
        )
    n_labeled, n_unlabeled, seed = check_sizes(n_labeled, n_unlabeled, seed)
    replications = check_count("replications", replications, 2)
    check_jobs(n_jobs)
    methods = _checked_methods(methods)

    design = {"setting": setting.name, "n_labeled": n_labeled, "n_unlabeled": n_unlabeled, "seed": seed}
    design |= identity_of(setting, n_labeled, n_unlabeled)
    design["true_params"] = None if setting.true_params is None else dict(setting.true_params)
    design["true_value"] = setting.true_value
    store = Checkpoint(checkpoint)
    store.check(design, methods)
    if store.truth is None:
        store.start(design, setting.truth())
    assert store.truth is not None

    tasks = [
        (replication, labels)
        for replication in range(replications)
        if (labels := [label for label in methods if (replication, label) not in store.records])
    ]
    if tasks:
        # Said before the work as well as after it, since the work may take hours.
        if earlier := sorted(set(store.releases.values()) - {__version__}):
            warn(
                f"{store.path} holds fits by ssdtr {', '.join(earlier)}, and this is {__version__}. Adding to it "
                "mixes the estimators of different releases: use a new checkpoint file.",
                DataWarning,
            )
        store.declare(methods)
        replicator = Replicator(setting, n_labeled, n_unlabeled, seed, methods, store.truth.params)
        for records in run_tasks(replicator.replicate, tasks, n_jobs=n_jobs, label=setting.name, show=progress):
            store.add(records)

    wanted = [store.records[replication, label] for label in methods for replication in range(replications)]
    if failed := [record for record in wanted if record.error]:
        warn(
            f"{len(failed):,} of {len(wanted):,} fits failed, and the figures leave them out: see "
            f"study.failures. The first, of {failed[0].method!r}, gave {failed[0].error}",
            EstimationWarning,
        )
    return _study_of(store, wanted)


def load(checkpoint: str | os.PathLike[str]) -> Study:
    """Read all that a checkpoint holds, even while its study is running. Nothing is run or written.

    Parameters
    ----------
    checkpoint : path
        A file written by `run`.

    Returns
    -------
    Study
    """
    store = Checkpoint(checkpoint)
    if store.truth is None or not store.records:
        raise FileError(f"The checkpoint {checkpoint} does not exist, or holds no replication yet.")
    order = list(store.methods)
    records = sorted(store.records.values(), key=lambda record: (order.index(record.method), record.replication))
    return _study_of(store, records)


def _study_of(store: Checkpoint, records: list[FitResult]) -> Study:
    """Make the study, and say so if its fits come from more than one release."""
    assert store.truth is not None
    releases, notes = Counter(store.releases[record.replication, record.method] for record in records), []
    if len(releases) > 1:
        (first, count), *others = releases.items()
        notes.append(
            f"This study mixes {count:,} fits by ssdtr {first}{''.join(f' and {n:,} by {own}' for own, n in others)}. "
            "Estimates and standard errors differ between releases, so its figures describe no one estimator. "
            "Run it again with a new checkpoint file."
        )
        warn(notes[0], DataWarning)
    return Study(store.design, store.truth, records, notes)


def _checked_methods(methods: Any) -> dict[str, dict[str, Any]]:
    """Return the keyword arguments by label, with the baseline first."""
    if isinstance(methods, str):
        methods = [methods]
    if isinstance(methods, Sequence):
        for name in methods:
            check_choice("method", name, tuple(METHODS))
        methods = {name: {} for name in methods}
    if not isinstance(methods, Mapping):
        raise InputError(f"methods must be a list of names or a dict of keyword arguments, not {methods!r}.")
    return {label: _checked_arguments(label, given) for label, given in {BASELINE: {}, **methods}.items()}


def _checked_arguments(label: object, given: object) -> dict[str, Any]:
    if not isinstance(label, str) or not isinstance(given, Mapping):
        raise InputError(
            "methods must give keyword arguments of fit for each label, such as "
            f"{{'paper': {{'method': 'refit'}}}}, not {label!r}: {given!r}."
        )
    arguments = {"method": label if label in METHODS else "augmented", **given}
    check_choice("method", arguments["method"], tuple(METHODS))
    if label in METHODS and arguments["method"] != label:
        raise InputError(f"The label {label!r} cannot stand for method={arguments['method']!r}.")
    if "seed" in arguments:
        raise InputError(f"Method {label!r} cannot have its own seed: each replication has one, from run's.")
    _check_keywords(label, [key for key in arguments if key != "value"], QLearning.fit)
    value = arguments.get("value", {})
    if value is not False:
        if not isinstance(value, Mapping):
            raise InputError(f"Method {label!r}: 'value' must be a dict of keyword arguments, or False.")
        if value.get("regime") is not None:
            raise InputError(f"Method {label!r} cannot name a regime: the truth is the learned rule's value.")
        _check_keywords(label, list(value), QLearningResults.value)
    return arguments


def _check_keywords(label: str, keywords: list[str], method: Any) -> None:
    known = list(inspect.signature(method).parameters)[1:]
    for keyword in keywords:
        if keyword not in known:
            raise InputError(
                f"Method {label!r}: {method.__name__} has no argument {keyword!r}.{suggest(keyword, known)}"
            )
