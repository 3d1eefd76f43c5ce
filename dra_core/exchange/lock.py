"""Keep two processes from working on one request at once."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from dra_core.errors import DraError


class Busy(Exception):
    """Another process holds the lock, and is doing the work."""


@contextlib.contextmanager
def locked(path: Path, patience: float = 0) -> Iterator[None]:
    from filelock import FileLock, Timeout

    lock = FileLock(path, timeout=patience)
    try:
        lock.acquire()
    except Timeout as error:
        raise Busy from error
    except (OSError, NotImplementedError) as error:
        raise DraError(
            f"The lock {path} cannot be used ({getattr(error, 'strerror', None) or error}). "
            "If another account made it, run dra from that account, or delete the lock while "
            "no dra is running."
        ) from error
    try:
        yield
    finally:
        lock.release()
