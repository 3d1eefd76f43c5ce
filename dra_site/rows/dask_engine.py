"""`engine: dask`: the same per-chunk functions, on the site's own cluster.

This is the one module that can open a connection, and it is imported only when that key is set.
It never starts a cluster: even one within this process listens on ports, and asks for no password.
"""

import asyncio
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
)

T = TypeVar("T")

_SECONDS_BETWEEN_LOOKS = 1
_JOBS_PER_THREAD = 2  # with more, results would pile up in the site's memory


@dataclass(eq=False)
class _Group:
    """The chunks of one row group, which a worker holds as one list."""

    future: Any
    holders: frozenset[str] = frozenset()  # the workers that had it, when last asked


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


@dataclass(frozen=True)
class _Job:
    """One row group's share of a pass."""

    calls: _Calls
    groups: list[_Group]

    @property
    def worker(self) -> str | None:
        """One that has all of its inputs, if any is known to."""
        if any(group.future.status != "finished" for group in self.groups):
            return None
        return min(frozenset.intersection(*(group.holders for group in self.groups)), default=None)


@dataclass(frozen=True)
class _Results:
    """Dask sends an object whole, where it would look through each member of a list."""

    by_job: dict[int, list[Any]]


async def _on_worker(jobs: dict[int, tuple[_Calls, list[str]]], dask_worker: Any) -> _Results:
    """Do those jobs whose rows this worker still has, in its own threads."""
    loop, data = asyncio.get_running_loop(), dask_worker.data
    started = {
        at: loop.run_in_executor(dask_worker.executor, calls, *(data[key] for key in keys))
        for at, (calls, keys) in jobs.items()
        if all(key in data for key in keys)
    }
    return _Results(dict(zip(started, await asyncio.gather(*started.values()), strict=True)))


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
    return PerChunk([each for future, count in groups for each in [_Group(future)] * count])


def _are_on_workers(arguments: Sequence[Any]) -> bool:
    return any(isinstance(each, _Group) for each in next(chunk_arguments(arguments)))


def _jobs(function: Callable[..., Any], arguments: Sequence[Any]) -> Iterator[_Job]:
    calls = list(chunk_arguments(arguments))
    held = [place for place, each in enumerate(calls[0]) if isinstance(each, _Group)]
    for _, group in itertools.groupby(calls, lambda call: call[held[0]]):
        own = list(group)
        given = [[None if isinstance(each, _Group) else each for each in call] for call in own]
        yield _Job(_Calls(function, given, held), [own[0][place] for place in held])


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
        self._jobs_at_once = _JOBS_PER_THREAD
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

    def _task(self, job: _Job) -> Any:
        return self._submit(job.calls, *(group.future for group in job.groups))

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
        jobs = _jobs(make, arguments)
        return _as_chunks((self._task(job), len(job.calls.arguments)) for job in jobs)

    def beside(self, chunks: PerChunk, more: PerChunk) -> PerChunk:
        return self.keep("", joined, chunks, more)

    def map(self, function: Callable[..., T], *arguments: Any) -> Iterator[T]:
        if not _are_on_workers(arguments):  # as for a sparse score, which is fitted here
            return (function(*call) for call in chunk_arguments(arguments))
        return self._pass(_jobs(function, arguments))

    def _pass(self, jobs: Iterator[_Job]) -> Iterator[Any]:
        """A task costs more than most passes do, so the workers that have the rows are just called.

        What they leave undone becomes a task, for which Dask fetches the rows or makes them again.
        """
        while some := list(itertools.islice(jobs, self._jobs_at_once)):
            self._locate([group for job in some for group in job.groups if not group.holders])
            done = self._client.sync(self._call_workers, some)
            tasks = {at: self._task(job) for at, job in enumerate(some) if at not in done}
            for at in tasks:
                for group in some[at].groups:
                    group.holders = frozenset()
            for at in range(len(some)):
                yield from done.pop(at) if at in done else self._result(tasks.pop(at))

    def _locate(self, groups: list[_Group]) -> None:
        if not groups:
            return
        for group in groups:
            self._wait_for(group.future)
        holders = self._client.who_has([group.future for group in groups])
        for group in groups:
            group.holders = frozenset(holders.get(group.future.key, ()))
        self._jobs_at_once = _JOBS_PER_THREAD * max(1, sum(self._client.nthreads().values()))

    async def _call_workers(self, jobs: list[_Job]) -> dict[int, list[Any]]:
        """By way of the scheduler, which is all that the site's machine need reach."""
        shares: dict[str, dict[int, tuple[_Calls, list[str]]]] = {}
        for at, job in enumerate(jobs):
            if worker := job.worker:
                keys = [group.future.key for group in job.groups]
                shares.setdefault(worker, {})[at] = job.calls, keys
        done: dict[int, list[Any]] = {}

        async def call(worker: str) -> None:
            with contextlib.suppress(OSError):  # the worker has gone
                answers = await self._client.run(_on_worker, shares[worker], workers=[worker])
                done.update(answers[worker].by_job)

        await asyncio.gather(*map(call, shares))
        return done

    def _result(self, future: Any) -> Any:
        self._wait_for(future)
        return future.result()

    def _wait_for(self, future: Any) -> None:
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
