"""Make a chosen file operation fail. An audit hook sees each one, whatever code makes it."""

import contextlib
import os
import sys

_watchers = []


class Crash(BaseException):
    """Nothing catches it, as nothing would catch a kill."""


def _changes_a_file(event, arguments):
    if event not in ("open", "os.rename", "os.mkdir", "os.remove", "os.rmdir"):
        return False
    path = arguments[0]
    if isinstance(path, int) or "lock" in os.path.basename(str(path)):  # noqa: PTH119
        return False  # the system frees a dead process's lock
    if event == "open":
        return bool(arguments[2] & (os.O_WRONLY | os.O_RDWR))
    exists = os.path.lexists(path) or not os.path.isabs(path)  # noqa: PTH117
    return exists != (event == "os.mkdir")


def _audit(event, arguments):
    if _watchers and _changes_a_file(event, arguments):
        _watchers[-1](event, str(arguments[0]))


sys.addaudithook(_audit)


@contextlib.contextmanager
def failing_from(number, error, count_drafts=True):
    """From this operation on, counted from 1, all fail. Yields the paths of those that did.

    A crash before a temporary file is opened leaves what a crash before its rename does, less that
    file. Without `count_drafts`, only the second is tried.
    """
    seen, failed = [], []

    def watch(event, path):
        is_draft = event == "open" and path.endswith(".tmp")
        if "__pycache__" not in path and (count_drafts or failed or not is_draft):
            seen.append(path)
            if len(seen) >= number:
                failed.append(path)
                raise error

    _watchers.append(watch)
    try:
        with contextlib.suppress(Crash):
            yield failed
    finally:
        _watchers.pop()
