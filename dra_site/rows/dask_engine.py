"""`engine: dask`: the same per-chunk functions, on the site's own cluster.

This is the one module that can open a connection, and it is imported only when that key is set.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import pyarrow as pa

from dra_core.errors import ConfigError, DraError
from dra_core.reading.source import Source
from dra_site.rows.engine import (
    Engine,
    PerChunk,
    chunk_arguments,
    joined,
    no_rows,
    results_in_order,
)

T = TypeVar("T")


def _read(
    partition: Callable[[], pa.RecordBatch], convert: Callable[[pa.RecordBatch], pa.RecordBatch]
) -> pa.RecordBatch:
    return convert(partition())


class DaskEngine(Engine):
    def __init__(self, scheduler: str | None) -> None:
        try:
            from distributed import Client
        except ImportError as error:
            raise ConfigError(
                'engine: dask needs Dask. Install dra with its extra "dask", or remove the key.'
            ) from error
        # The analyst's own cluster, if any, must not be taken for the site's, nor the reverse.
        options: dict[str, Any] = {"set_as_default": False}
        if scheduler is None:
            options |= {"dashboard_address": None, "silence_logs": logging.CRITICAL}
        try:
            self._client = Client(scheduler, **options)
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
        return results_in_order(futures, window)

    def close(self) -> None:
        self._client.close()
