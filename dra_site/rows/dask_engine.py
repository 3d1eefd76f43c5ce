"""`engine: dask`: the same per-chunk functions, on the site's own cluster.

This is the one module that can open a connection, and it is imported only when that key is set.
It never starts a cluster: even one within this process listens on ports, and asks for no password.
"""

import contextlib
import ctypes
import functools
import importlib
import itertools
import platform
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import pyarrow as pa

from dra_core.errors import ConfigError, DraError, TimedOut
from dra_core.reading.source import Source
from dra_site.rows.engine import (
    Allowance,
    Engine,
    PerChunk,
    chunk_arguments,
    joined,
    no_rows,
    started_ahead,
)

T = TypeVar("T")

_SECONDS_BETWEEN_LOOKS = 1


@dataclass(frozen=True)
class _Held:
    """A chunk on a worker. Those of one row group are held together, and share each task."""

    group: Any  # the future of their list


@dataclass(frozen=True)
class _Calls:
    """A function with its arguments for each chunk of a group, but for those that are held."""

    function: Callable[..., Any]
    arguments: list[list[Any]]
    held: list[int]  # their places

    def __call__(self, *groups: list[pa.RecordBatch]) -> list[Any]:
        results = []
        for at, arguments in enumerate(self.arguments):
            own = {place: group[at] for place, group in zip(self.held, groups, strict=True)}
            results.append(self.function(*(own.get(n, each) for n, each in enumerate(arguments))))
        return results


def _read(
    partition: Callable[[], pa.RecordBatch],
    convert: Callable[[pa.RecordBatch], pa.RecordBatch],
    rows: int,
) -> list[pa.RecordBatch]:
    """In chunks as short as the local engine's, whose arrays stay in the processor's cache."""
    reuse_freed_memory()  # Dask has its workers give every freed array back
    whole = partition()
    return [convert(whole.slice(at, rows)) for at in range(0, max(len(whole), 1), rows)]


def _as_chunks(groups: Iterable[tuple[Any, int]]) -> PerChunk:
    return PerChunk([_Held(group) for group, count in groups for _ in range(count)])


def _are_on_workers(arguments: Sequence[Any]) -> bool:
    return any(isinstance(each, _Held) for each in next(chunk_arguments(arguments)))


def _distributed() -> Any:
    try:
        return importlib.import_module("distributed")
    except ImportError as error:
        raise ConfigError(
            'engine: dask needs Dask. Install dra with its extra "dask", or remove the key.'
        ) from error


def memory_of_this_machine() -> int:
    """In bytes, within any limit that a container sets."""
    return int(_distributed().system.MEMORY_LIMIT)


class DaskEngine(Engine):
    """The engine whose chunks stay on the workers of the site's Dask cluster.

    `patience` is for how many seconds the cluster may be without a worker.
    """

    def __init__(self, scheduler: str, patience: float) -> None:
        self._scheduler = scheduler
        self._patience = patience
        try:
            # The analyst's own cluster, if any, must not be taken for the site's, nor the reverse.
            self._client = _distributed().Client(scheduler, set_as_default=False)
        except (OSError, ValueError) as error:
            raise DraError(
                f"The Dask scheduler at {scheduler} does not answer ({error}). Start it, or "
                "correct dask_scheduler, then run this again."
            ) from error

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self._client.submit(function, *arguments, pure=False)

    def _tasks(
        self, function: Callable[..., Any], arguments: Sequence[Any]
    ) -> Iterator[tuple[Any, int]]:
        """One for each row group, with the number of its chunks."""
        calls = list(chunk_arguments(arguments))
        held = [place for place, each in enumerate(calls[0]) if isinstance(each, _Held)]
        for _, group in itertools.groupby(calls, lambda call: id(call[held[0]].group)):
            own = list(group)
            given = [[None if isinstance(each, _Held) else each for each in call] for call in own]
            futures = (own[0][place].group for place in held)
            yield self._submit(_Calls(function, given, held), *futures), len(own)

    def load(
        self,
        source: Source,
        columns: Sequence[str],
        convert: Callable[[pa.RecordBatch], pa.RecordBatch],
        width: int | None,
    ) -> PerChunk:
        rows = Allowance(None).rows_per_chunk(width or len(columns))
        partitions = source.partitions(columns) or [functools.partial(no_rows, columns)]
        groups = [self._submit(_read, each, convert, rows) for each in partitions]
        counts = [self._submit(len, group) for group in groups]
        return _as_chunks(zip(groups, map(self._result, counts), strict=True))

    def keep(self, name: str, make: Callable[..., pa.RecordBatch], *arguments: Any) -> PerChunk:
        if not _are_on_workers(arguments):
            return PerChunk(list(self.map(make, *arguments)))
        return _as_chunks(self._tasks(make, arguments))

    def beside(self, chunks: PerChunk, more: PerChunk) -> PerChunk:
        return self.keep("", joined, chunks, more)

    def map(self, function: Callable[..., T], *arguments: Any) -> Iterator[T]:
        if not _are_on_workers(arguments):  # as for a sparse score, which is fitted here
            return (function(*call) for call in chunk_arguments(arguments))
        window = 2 * max(1, sum(self._client.nthreads().values()))
        futures = (future for future, _ in self._tasks(function, arguments))
        return itertools.chain.from_iterable(map(self._result, started_ahead(futures, window)))

    def _result(self, future: Any) -> Any:
        """Workers may never come, or may all go while the work is under way."""
        seconds_without = 0
        while not future.done():
            with contextlib.suppress(TimeoutError):
                future.exception(timeout=_SECONDS_BETWEEN_LOOKS)
                break
            if self._client.nthreads():
                seconds_without = 0
            elif (seconds_without := seconds_without + _SECONDS_BETWEEN_LOOKS) >= self._patience:
                raise TimedOut(
                    f"wait_time_max ({self._patience:g} s) passed while the Dask scheduler at "
                    f"{self._scheduler} had no workers. Start some, then run this again: nothing "
                    "is lost."
                )
        return future.result()

    def close(self) -> None:
        self._client.close()


# For mallopt: M_ARENA_MAX, and the sizes M_MMAP_THRESHOLD and M_TRIM_THRESHOLD.
_GLIBC_SETTINGS = (-8, 1), (-3, 2**25), (-1, 2**27)


def reuse_freed_memory() -> None:
    """Have glibc keep freed arrays, in one pool for all threads.

    Otherwise it hands them back to the system, and each pass over the rows pays for fresh pages.
    """
    if sys.platform == "linux" and platform.libc_ver()[0] == "glibc":
        for setting in _GLIBC_SETTINGS:
            ctypes.CDLL(None).mallopt(*setting)
