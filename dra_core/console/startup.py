"""Settings of the Python process that shorten a command, which cron starts for every round."""

import atexit
import functools
import gc
import os
import sys


@functools.cache
def tune_process() -> None:
    # The matrices are small, and idle BLAS threads spin on cores that other work needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make many objects and no garbage. Searching them, then and at exit, is time lost.
    gc.set_threshold(300_000)
    atexit.register(gc.freeze)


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
