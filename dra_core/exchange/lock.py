"""The file lock that keeps two processes from working on one request at once."""

import contextlib
import errno
from collections.abc import Iterator
from pathlib import Path

from dra_core.errors import DraError

_NO_LOCKS = (errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.ENOSYS)


class Busy(Exception):
    """Another process holds the lock, and is doing the work."""


@contextlib.contextmanager
def locked(path: Path, patience: float = 0) -> Iterator[None]:
    from filelock import FileLock, Timeout

    # A soft lock would take the file that any earlier call left for a lock that is still held.
    lock = FileLock(path, timeout=patience, fallback_to_soft=False)
    try:
        lock.acquire()
    except Timeout as error:
        raise Busy from error
    except (OSError, NotImplementedError) as error:
        if isinstance(error, NotImplementedError) or error.errno in _NO_LOCKS:
            advice = (
                "Its share or disk has no file locks. Ask its administrator to turn them on, or "
                "move the folder to one that has them."
            )
        else:
            advice = (
                "If another account made it, run dra from that account, or delete the lock while "
                "no dra is running."
            )
        cause = getattr(error, "strerror", None) or error
        raise DraError(f"The lock {path} cannot be used ({cause}). {advice}") from error
    try:
        yield
    finally:
        lock.release()
