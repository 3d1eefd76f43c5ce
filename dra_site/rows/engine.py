"""Where chunks are kept and where functions of them run.

All that a site computes is a sum of per-chunk results. So one function serves rows that are in
memory, rows that are streamed from disk, and rows on a cluster.
"""

import collections
import contextlib
import copy
import os
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import pyarrow as pa

from dra_core import files
from dra_core.reading.source import Source

T = TypeVar("T")

_VALUES_PER_CHUNK = 2**21
_MOST_ROWS_PER_CHUNK = 2**16
_NARROW = 8  # with so few columns a pass costs more in calls than in sums, so chunks are longer
_WIDER_WHILE_READ = 4  # one batch is read at a time, while several chunks are worked on
_MOST_THREADS = 4
_LIBRARIES_BYTES = 300 * 10**6
_NEGLIGIBLE_BYTES = 30 * 10**6  # beside the libraries
_CHUNKS_WORTH_A_BAR = 16


@dataclass(frozen=True)
class PerChunk:
    """An argument that stands for one item in each chunk."""

    items: Sequence[Any]


def chunk_arguments(arguments: Sequence[Any]) -> Iterator[list[Any]]:
    count = next(len(each.items) for each in arguments if isinstance(each, PerChunk))
    for at in range(count):
        yield [each.items[at] if isinstance(each, PerChunk) else each for each in arguments]


def started_ahead(futures: Iterable[Any], window: int) -> Iterator[Any]:
    """The futures in order. Only `window` are started ahead, so that results do not pile up."""
    ahead: collections.deque[Any] = collections.deque()
    for future in futures:
        ahead.append(future)
        if len(ahead) > window:
            yield ahead.popleft()
    while ahead:
        yield ahead.popleft()


class Engine(ABC):
    """A store for chunks of rows, which runs a function on each of them."""

    @abstractmethod
    def load(
        self,
        source: Source,
        columns: Sequence[str],
        convert: Callable[[pa.RecordBatch], pa.RecordBatch],
        width: int | None,
    ) -> PerChunk:
        """Read and keep the converted columns: at least one chunk, even of no rows."""

    @abstractmethod
    def keep(self, name: str, make: Callable[..., pa.RecordBatch], *arguments: Any) -> PerChunk:
        """Keep a batch for each chunk. Equal names mean equal content."""

    @abstractmethod
    def map(self, function: Callable[..., T], *arguments: Any) -> Iterator[T]:
        """Each chunk's result, in order, so that sums come out the same every time."""

    def suited(self, is_light: bool, is_brief: bool) -> "Engine":
        """For a run whose passes do little with each row, or that needs no further round."""
        return self

    def in_memory(self) -> "Engine":
        """For chunks that are soon let go, and so need no file and no share of the allowance."""
        return self

    def beside(self, chunks: PerChunk, more: PerChunk) -> PerChunk:
        """Each chunk with further columns, which replace any of their names. Nothing is copied."""
        return PerChunk([_beside(*pair) for pair in zip(chunks.items, more.items, strict=True)])

    def higher_limit_for(self, size: Callable[[], int]) -> int | None:
        """The memory_limit that would let work hold so many bytes, unless the present one does."""
        return None

    def close(self) -> None:  # noqa: B027
        """Let go of whatever outlives the chunks."""


def no_rows(columns: Sequence[str]) -> pa.RecordBatch:
    return pa.record_batch({column: pa.nulls(0) for column in columns})


@dataclass
class Allowance:
    """How many more bytes of chunks may stay in memory. One is shared by all of a site's data."""

    limit: int | None
    used: int = 0

    def take(self, chunk: pa.RecordBatch) -> bool:
        if self.limit is None:
            return True
        # The rest of the limit is for the chunks being worked on, and the sums per event time.
        if self.used + (size := chunk.nbytes) > (self.limit - _LIBRARIES_BYTES) / 4:
            return False
        self.used += size
        return True

    def rows_per_chunk(self, width: int) -> int:
        values = min(_VALUES_PER_CHUNK, (self.limit or sys.maxsize) // 300)
        most = _MOST_ROWS_PER_CHUNK * (4 if width <= _NARROW else 1)
        return max(256, min(most, values // max(width, 1)))


@dataclass(frozen=True)
class _OnDisk:
    path: Path

    def read(self) -> pa.RecordBatch:
        with pa.memory_map(str(self.path)) as file:
            return pa.ipc.open_file(file).get_batch(0)


def joined(chunk: pa.RecordBatch, more: pa.RecordBatch) -> pa.RecordBatch:
    names = (*chunk.schema.names, *more.schema.names)
    return pa.record_batch(dict(zip(names, (*chunk.columns, *more.columns), strict=True)))


@dataclass(frozen=True)
class _Joined:
    chunk: Any
    more: Any

    def read(self) -> pa.RecordBatch:
        return _call(joined, [self.chunk, self.more])


def _beside(chunk: Any, more: Any) -> Any:
    """Chunks in memory are joined once: with hundreds of columns that costs more than a pass."""
    are_in_memory = isinstance(chunk, pa.RecordBatch) and isinstance(more, pa.RecordBatch)
    return joined(chunk, more) if are_in_memory else _Joined(chunk, more)


def _call(function: Callable[..., T], arguments: list[Any]) -> T:
    return function(*(a.read() if isinstance(a, _OnDisk | _Joined) else a for a in arguments))


def batches_of(chunks: PerChunk) -> Iterator[pa.RecordBatch]:
    """A local engine's chunks, one after another."""
    return (_call(lambda batch: batch, [item]) for item in chunks.items)


class LocalEngine(Engine):
    """The engine that works in the site's own process.

    Chunks stay in memory while the allowance lasts. With `lasting`, they outlive the process.
    """

    def __init__(self, folder: Path, allowance: Allowance, lasting: bool) -> None:
        self._folder = folder
        self._allowance = allowance
        self._lasting = lasting
        self._threads = min(_MOST_THREADS if allowance.limit is None else 2, os.cpu_count() or 1)

    def suited(self, is_light: bool, is_brief: bool) -> Engine:
        """Threads that do little between their turns at the interpreter only slow each other."""
        engine = copy.copy(self)
        engine._threads = 1 if is_light else self._threads
        engine._lasting = self._lasting and not is_brief
        return engine

    def in_memory(self) -> Engine:
        engine = copy.copy(self)
        engine._allowance, engine._lasting = Allowance(None), False
        return engine

    def higher_limit_for(self, size: Callable[[], int]) -> int | None:
        if (limit := self._allowance.limit) is None or (needed := size()) < _NEGLIGIBLE_BYTES:
            return None
        least = _LIBRARIES_BYTES + needed * 4 // 3  # chunks may take a quarter of the rest
        return least if least > limit else None

    def load(
        self,
        source: Source,
        columns: Sequence[str],
        convert: Callable[[pa.RecordBatch], pa.RecordBatch],
        width: int | None,
    ) -> PerChunk:
        if width is None or self._allowance.limit is not None:
            width = len(columns)
        elif not source.packs_flags:
            width = max(width, len(columns) // _WIDER_WHILE_READ)
        batches = source.batches(columns, self._allowance.rows_per_chunk(width))
        chunks = self._store("columns", _with_bar(map(convert, batches), "Reading", None))
        return chunks if chunks.items else self._store("columns", [convert(no_rows(columns))])

    def keep(self, name: str, make: Callable[..., pa.RecordBatch], *arguments: Any) -> PerChunk:
        return self.stored(name) or self._store(name, self.map(make, *arguments))

    def stored(self, name: str) -> PerChunk | None:
        """What an earlier process kept under this name, unless a chunk has been touched since."""
        try:
            seal = (self._folder / f"{name}.seal").read_bytes()
            count = len(seal.splitlines())
            if not count or seal != self._seal(name, count):
                return None
        except OSError:
            return None
        return PerChunk([_OnDisk(self._path(name, at)) for at in range(count)])

    def _seal(self, name: str, count: int) -> bytes:
        """Each line repeats the count, so that a seal that was cut short fits no fewer chunks."""
        found = (self._path(name, at).stat() for at in range(count))
        return "\n".join(f"{count} {each.st_size} {each.st_mtime_ns}" for each in found).encode()

    def _path(self, name: str, at: int) -> Path:
        return self._folder / f"{name}.{at}.arrow"

    def _store(self, name: str, batches: Iterable[pa.RecordBatch]) -> PerChunk:
        chunks: list[Any] = []
        for at, batch in enumerate(batches):
            in_memory = self._allowance.take(batch)
            if self._lasting or not in_memory:
                self._folder.mkdir(parents=True, exist_ok=True)
                with (
                    files.writing(self._path(name, at), sync=self._lasting) as file,
                    pa.ipc.new_file(file, batch.schema) as writer,
                ):
                    writer.write_batch(batch)
            chunks.append(batch if in_memory else _OnDisk(self._path(name, at)))
        if self._lasting and chunks:
            files.write(self._folder / f"{name}.seal", self._seal(name, len(chunks)))
        return PerChunk(chunks)

    def map(self, function: Callable[..., T], *arguments: Any) -> Iterator[T]:
        calls = list(chunk_arguments(arguments))
        return _with_bar(self._results(function, calls), "Summing", len(calls))

    def _results(self, function: Callable[..., T], calls: list[list[Any]]) -> Iterator[T]:
        if self._threads == 1 or len(calls) < 2:
            yield from (_call(function, call) for call in calls)
            return
        with ThreadPoolExecutor(self._threads) as pool:
            futures = (pool.submit(_call, function, call) for call in calls)
            yield from (future.result() for future in started_ahead(futures, self._threads))


def _with_bar(items: Iterable[T], what: str, total: int | None) -> Iterator[T]:
    """A progress bar on a terminal, once the work has shown itself to be long."""
    with contextlib.ExitStack() as stack:
        bar = None
        for done, item in enumerate(items, 1):
            long = (total or done) >= _CHUNKS_WORTH_A_BAR
            if bar is None and long and sys.stderr.isatty():
                from rich.console import Console
                from rich.progress import Progress

                bar = stack.enter_context(Progress(console=Console(stderr=True), transient=True))
                task = bar.add_task(what, total=total)
            if bar is not None:
                bar.update(task, completed=done)
            yield item


def total(parts: Iterable[Any]) -> Any:
    """Add up per-chunk results; tuples add member by member."""
    result = None
    for part in parts:
        if result is None:
            result = part
        elif isinstance(part, tuple):
            result = tuple(a + b for a, b in zip(result, part, strict=True))
        else:
            result = result + part
    return result
