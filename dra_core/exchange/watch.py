"""File events, which only shorten a wait. Shares send none, and watches can run out."""

import contextlib
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

from watchdog import events
from watchdog.observers import Observer

_NEWS = (".ok", ".json", ".parquet", ".sealed")
_ARRIVALS: list[type[events.FileSystemEvent]] = [
    events.FileCreatedEvent,
    events.FileMovedEvent,
    events.FileClosedEvent,
    events.DirCreatedEvent,
]
# The class that pairs the two halves of a rename, in newer and in older releases of watchdog.
_PAIRING = {
    "inotify_move_event_grouper": "InotifyMoveEventGrouper",
    "inotify_buffer": "InotifyBuffer",
}


@contextlib.contextmanager
def _prompt_renames() -> Iterator[None]:
    """On Linux, half a rename holds up every later event for 0.5 s, and all our files are renamed.

    watchdog has no option for this, but reads a class's `delay` as each watch starts.
    """
    with contextlib.ExitStack() as stack:
        for module, name in _PAIRING.items():
            pairing = getattr(sys.modules.get(f"watchdog.observers.{module}"), name, None)
            if pairing is not None and hasattr(pairing, "delay"):
                stack.callback(setattr, pairing, "delay", pairing.delay)
                pairing.delay = 0.01
        yield


class Watch(events.FileSystemEventHandler):
    """`inboxes` is a pattern for the names of the subfolders whose files are news."""

    def __init__(self, folder: Path, inboxes: str) -> None:
        self._folder = folder
        self._inboxes = inboxes
        self._news = threading.Event()
        self._tried = False
        self._observer = Observer()
        self._observer.start()

    def on_any_event(self, event: events.FileSystemEvent) -> None:
        path = Path(str(event.dest_path or event.src_path))
        arrived = path.parent.match(self._inboxes) and path.suffix in _NEWS
        if arrived or event.is_directory:
            self._news.set()

    def arm(self) -> None:
        """Call before each look. A site may start before the center has made the folder."""
        self._news.clear()
        with contextlib.suppress(OSError):
            if not self._tried and self._folder.is_dir():
                self._tried = True
                with _prompt_renames():
                    self._observer.schedule(
                        self, str(self._folder), recursive=True, event_filter=_ARRIVALS
                    )

    def wait(self, seconds: float) -> bool:
        """Whether there has been news since `arm`."""
        return self._news.wait(seconds)

    def close(self) -> None:
        self._observer.stop()
        self._observer.join()
