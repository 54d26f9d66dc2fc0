"""Where unlabelled patients are kept: in memory, in Parquet files, or on a Dask cluster.

Each source sums a function over chunks of patients, so memory stays flat however many there are. The sums are
added in the order of the chunks, so the number of threads changes no digit.
"""

from __future__ import annotations

import os
import pickle
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from itertools import starmap
from pathlib import Path
from typing import Any, Protocol, TypeVar, cast

import numpy as np
import pandas as pd

from ssdtr.cohort.patients import Patients
from ssdtr.equations.sample import add
from ssdtr.errors import FileError
from ssdtr.parallel import one_blas_thread, progress, reusing_memory, run_in_threads
from ssdtr.readers.parquet import ParquetFile, find_files
from ssdtr.readers.table import Table

T = TypeVar("T")
Check = Callable[[int, Table], Patients]

_ROWS_PER_READ = 131_072
# Of the workers' memory. Dask would spill much more to disk.
_SHARE_OF_CLUSTER = 0.25
# Dask computes a lost partition again.
_USABLE = ("pending", "finished", "lost")
_LABEL = "Unlabelled patients"


class Source(Protocol):
    @property
    def size(self) -> int: ...

    def total(
        self, function: Callable[[Patients], T], chunk: int, extra: Sequence[str] | None, n_jobs: int | None = None
    ) -> T:
        """Sum the function over chunks. Their tables also hold the `extra` columns, or with None, all."""


@dataclass(frozen=True)
class InMemory:
    patients: Patients

    @property
    def size(self) -> int:
        return self.patients.size

    def total(
        self, function: Callable[[Patients], T], chunk: int, extra: Sequence[str] | None, n_jobs: int | None = None
    ) -> T:
        chunks = self.patients.chunks(chunk)
        if len(chunks) == 1:
            return function(chunks[0])
        _reuse_memory()
        return reduce(add, progress(run_in_threads(function, chunks, n_jobs), _LABEL, len(chunks)))


def _reuse_memory() -> None:
    """Once it has freed a block this large, glibc reuses the chunks' memory and stops mapping it anew each time."""
    np.empty(31 << 20, dtype=np.uint8)


class Pieces(Protocol):
    """A table that comes in numbered pieces."""

    def each(self, function: Callable[[int, Table], T], columns: Sequence[str] | None) -> list[T]: ...

    def total(
        self, check: Check, function: Callable[[Patients], T | None], columns: Sequence[str] | None, n_jobs: int | None
    ) -> T:
        """Sum the function over the patients that `check` finds in each piece."""


def _is_among(columns: Sequence[str] | None) -> Callable[[object], bool]:
    """Return a test of whether a name may stand for one of the columns, in whatever case. None stands for all."""
    wanted = {name.casefold() for name in columns or ()}
    return lambda name: columns is None or str(name).casefold() in wanted


def _add_sums(*parts: Any) -> Any:
    sums = [part for part in parts if part is not None]
    return reduce(add, sums) if sums else None


@dataclass(frozen=True)
class Streamed:
    """Pieces that are checked again at each pass. `sizes` are those that the first pass found."""

    pieces: Pieces
    check: Callable[[Table], Patients]
    columns: tuple[str, ...]
    start: int
    sizes: tuple[int, ...]

    @property
    def size(self) -> int:
        return sum(self.sizes)

    def total(
        self, function: Callable[[Patients], T], chunk: int, extra: Sequence[str] | None, n_jobs: int | None = None
    ) -> T:
        check, on_piece = (
            partial(_check_piece, self.check, self.start, self.sizes),
            partial(_sum_piece, function, chunk),
        )
        return self.pieces.total(check, on_piece, None if extra is None else [*self.columns, *extra], n_jobs)


def _check_piece(
    check: Callable[[Table], Patients], start: int, sizes: tuple[int, ...], number: int, table: Table
) -> Patients:
    patients = replace(check(table), start=start + sum(sizes[:number]))
    if number >= len(sizes) or patients.size != sizes[number]:
        raise FileError(f"{table.name} has changed since the model was made. Make the model again.")
    return patients


def _sum_piece(function: Callable[[Patients], T], chunk: int, patients: Patients) -> T | None:
    return reduce(_add_sums, map(function, patients.chunks(chunk)), None)


class ParquetPieces:
    """A Parquet file, or a folder of them, read a batch at a time.

    The command line gives `interpret`, which applies its options for files, such as `blanks`, to each batch.
    """

    def __init__(
        self, path: str | os.PathLike[str], interpret: Callable[[pd.DataFrame], pd.DataFrame] | None = None
    ) -> None:
        self.path, self.interpret = Path(os.path.abspath(os.path.expanduser(path))), interpret
        self.stamp = self._stamp(find_files(self.path))

    @staticmethod
    def _stamp(files: list[ParquetFile]) -> list[tuple[Path, int, int]]:
        return [(file.path, (status := file.path.stat()).st_size, status.st_mtime_ns) for file in files]

    def _tables(self, columns: Sequence[str] | None) -> Iterator[Table]:
        files = find_files(self.path)
        if self._stamp(files) != self.stamp:
            raise FileError(f"{self.path} has changed since the model was made. Make the model again.")
        for file in files:
            first, name = 0, str(file.path.relative_to(self.path) if self.path.is_dir() else file.path.name)
            for frame in file.frames(_ROWS_PER_READ, _is_among(columns)):
                frame.index, first = pd.RangeIndex(first, first + len(frame)), first + len(frame)
                yield Table(self.interpret(frame) if self.interpret else frame, name, borrowed=True)

    def each(self, function: Callable[[int, Table], T], columns: Sequence[str] | None) -> list[T]:
        return list(starmap(function, enumerate(progress(_read_ahead(self._tables(columns)), _LABEL))))

    def total(
        self, check: Check, function: Callable[[Patients], T | None], columns: Sequence[str] | None, n_jobs: int | None
    ) -> T:
        checked = _read_ahead(starmap(check, enumerate(self._tables(columns))))
        return cast(T, reduce(_add_sums, progress(run_in_threads(function, checked, n_jobs), _LABEL)))


def _read_ahead(pieces: Iterator[T]) -> Iterator[T]:
    """Prepare the next piece while this one is summed."""
    _reuse_memory()
    with ThreadPoolExecutor(1) as reader:
        pending = reader.submit(next, pieces, None)
        while (piece := pending.result()) is not None:
            pending = reader.submit(next, pieces, None)
            yield piece


@dataclass
class DaskPieces:
    """A Dask DataFrame. Its partitions stay on the workers, and only their sums travel.

    Attributes
    ----------
    n_bytes, held : dict
        By the columns that a pass reads: their size, and their partitions if a cluster keeps them between passes.
    """

    frame: Any
    n_bytes: dict[tuple[Any, ...], int] = field(default_factory=dict)
    held: dict[tuple[Any, ...], list[Any]] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "held": {}}

    def _wanted(self, columns: Sequence[str] | None) -> tuple[Any, ...]:
        return tuple(filter(_is_among(columns), self.frame.columns))

    def _partitions(self, wanted: tuple[Any, ...]) -> list[Any]:
        """Reading them is a third of each pass, so a cluster that has ample room keeps them."""
        from dask.base import get_scheduler

        client = getattr(get_scheduler(), "__self__", None)
        if wanted in self.held and all(part.client is client and part.status in _USABLE for part in self.held[wanted]):
            return self.held[wanted]
        self.held.pop(wanted, None)
        # Simplifying reads only these columns. Optimising would also fuse files, by the share of columns that is read.
        frame = self.frame[list(wanted)]
        partitions = frame.simplify().to_delayed(optimize_graph=False) if hasattr(frame, "expr") else frame.to_delayed()
        if wanted in self.n_bytes and hasattr(client, "scheduler_info"):
            workers = cast(Any, client).scheduler_info().get("workers", {}).values()
            if self.n_bytes[wanted] < _SHARE_OF_CLUSTER * sum(worker["memory_limit"] or 0 for worker in workers):
                partitions = self.held[wanted] = cast(Any, client).compute(partitions)
        return partitions

    def _tasks(self, function: Callable[[int, Table], Any], columns: Sequence[str] | None) -> list[Any]:
        import dask

        # One opaque task, so that Dask neither walks the model nor ships a copy for each partition.
        shared = dask.delayed(_Opaque(function), traverse=False)
        return [dask.delayed(_on_partition)(shared, *job) for job in enumerate(self._partitions(self._wanted(columns)))]

    def each(self, function: Callable[[int, Table], T], columns: Sequence[str] | None) -> list[T]:
        import dask

        sized = dask.compute(*self._tasks(partial(_with_size, function), columns))
        self.n_bytes[self._wanted(columns)] = sum(size for _, size in sized)
        return [result for result, _ in sized]

    def total(
        self, check: Check, function: Callable[[Patients], T | None], columns: Sequence[str] | None, n_jobs: int | None
    ) -> T:
        """Dask's scheduler decides how many threads work, whatever `n_jobs` is."""
        import dask

        tasks = self._tasks(lambda number, table: function(check(number, table)), columns)
        while len(tasks) > 1:
            tasks = [dask.delayed(_add_sums)(*tasks[at : at + 8]) for at in range(0, len(tasks), 8)]
        return tasks[0].compute()


def _with_size(function: Callable[[int, Table], T], number: int, table: Table) -> tuple[T, int]:
    from dask.sizeof import sizeof

    return function(number, table), sizeof(table.frame)


class _Opaque:
    """A function that is pickled only once.

    A worker passes it on while its own tasks fill the model's caches. Pickling it again could then fail, and Dask
    would wait for it for ever.
    """

    def __init__(self, function: Callable[[int, Table], Any]) -> None:
        self.function = function

    def __getstate__(self) -> bytes:
        import cloudpickle

        return vars(self).get("pickled") or cloudpickle.dumps(self.function)

    def __setstate__(self, pickled: bytes) -> None:
        self.function, self.pickled = pickle.loads(pickled), pickled


def _on_partition(shared: _Opaque, number: int, frame: pd.DataFrame) -> Any:
    with one_blas_thread(), reusing_memory():
        return shared.function(number, Table(frame, f"partition {number} of unlabeled", borrowed=True))


def find_pieces(unlabeled: object) -> Pieces | None:
    """Return the pieces of a path or a Dask DataFrame; None for a table in memory."""
    if isinstance(unlabeled, ParquetPieces):
        return unlabeled
    if isinstance(unlabeled, str | os.PathLike):
        return ParquetPieces(unlabeled)
    return DaskPieces(unlabeled) if hasattr(unlabeled, "to_delayed") and hasattr(unlabeled, "columns") else None
