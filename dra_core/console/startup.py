"""Settings of the Python process that shorten a command, which cron starts for every round."""

import atexit
import ctypes
import functools
import gc
import os
import platform
import sys

# For mallopt: M_ARENA_MAX, and the sizes M_MMAP_THRESHOLD and M_TRIM_THRESHOLD.
_GLIBC_SETTINGS = (-8, 1), (-3, 2**25), (-1, 2**27)


@functools.cache
def tune_process() -> None:
    # The matrices are small, and idle BLAS threads spin on cores that other work needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if sys.platform == "linux":  # Arrow's own allocator has huge pages cleared that it hardly uses
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    # Imports make many objects and no garbage. Searching them, then and at exit, is time lost.
    gc.set_threshold(300_000)
    atexit.register(gc.freeze)
    reuse_freed_memory()


def reuse_freed_memory() -> None:
    """Have glibc keep freed arrays, in one pool for all threads.

    Otherwise it hands them back to the system, and each pass over the rows pays for fresh pages.
    """
    if sys.platform == "linux" and platform.libc_ver()[0] == "glibc":
        for setting in _GLIBC_SETTINGS:
            ctypes.CDLL(None).mallopt(*setting)


class _NoPandas:
    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)


def spare_pandas() -> None:
    """Keep pyarrow from importing pandas only to ask whether its input is a DataFrame.

    That adds 30% to the time of a small site's answer, and 30 MB to its memory. Having once failed
    to find pandas, pyarrow looks again only when it is asked to make a DataFrame.
    """
    import pyarrow as pa

    finder = _NoPandas()
    sys.meta_path.insert(0, finder)
    try:
        pa.array([0])
    finally:
        sys.meta_path.remove(finder)
