"""`engine: dask`: the same per-chunk functions, on the site's own cluster.

This is the one module that can open a connection, and it is imported only when that key is set.
It never starts a cluster: even one within this process listens on ports, and asks for no password.
"""

import contextlib
import importlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import pyarrow as pa

from dra_core.errors import ConfigError, DraError, TimedOut
from dra_core.reading.source import Source
from dra_site.rows.engine import (
    Engine,
    PerChunk,
    chunk_arguments,
    joined,
    no_rows,
    started_ahead,
)

T = TypeVar("T")

_SECONDS_BETWEEN_LOOKS = 1


def _read(
    partition: Callable[[], pa.RecordBatch], convert: Callable[[pa.RecordBatch], pa.RecordBatch]
) -> pa.RecordBatch:
    return convert(partition())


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
    """`patience` is for how many seconds the cluster may be without a worker."""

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

    def _submit(self, function: Callable[..., Any], arguments: list[Any]) -> Any:
        return self._client.submit(function, *arguments, pure=False)

    def load(
        self,
        source: Source,
        columns: Sequence[str],
        convert: Callable[[pa.RecordBatch], pa.RecordBatch],
        width: int | None,
    ) -> PerChunk:
        parts = [self._submit(_read, [part, convert]) for part in source.partitions(columns)]
        return PerChunk(parts or [self._submit(convert, [no_rows(columns)])])

    def keep(self, name: str, make: Callable[..., pa.RecordBatch], *arguments: Any) -> PerChunk:
        return PerChunk([self._submit(make, call) for call in chunk_arguments(arguments)])

    def beside(self, chunks: PerChunk, more: PerChunk) -> PerChunk:
        return self.keep("", joined, chunks, more)

    def map(self, function: Callable[..., T], *arguments: Any) -> Iterator[T]:
        window = 2 * max(1, sum(self._client.nthreads().values()))
        futures = (self._submit(function, call) for call in chunk_arguments(arguments))
        return map(self._result, started_ahead(futures, window))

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
