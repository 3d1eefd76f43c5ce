"""A watch for new files. It only shortens a wait, since a share may send no events."""

import contextlib
import queue
import threading
import time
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
# On Windows, watchdog gathers events for this long before it hands any on, and Ctrl-C cannot break
# into a wait for one.
_MOMENT_SECONDS = 0.1
_SECONDS_TO_STOP = 1
_MOST_WATCHES = 8  # each takes threads, and one of the few watchers that a system allows


class Watch(events.FileSystemEventHandler):
    """A watch on a folder's inboxes, which are the subfolders that match `inboxes`."""

    def __init__(self, folder: Path, inboxes: str) -> None:
        self._folder = folder
        self._inboxes = inboxes
        self._news = threading.Event()
        self._tried: set[tuple[Path, bool]] = set()
        self._observer = Observer(timeout=_MOMENT_SECONDS)
        self._observer.start()

    def on_any_event(self, event: events.FileSystemEvent) -> None:
        path = Path(str(event.dest_path or event.src_path))
        arrived = path.parent.match(self._inboxes) and path.suffix in _NEWS
        if arrived or event.is_directory:
            self._news.set()

    def arm(self) -> None:
        """Call before each look. A site may start before the center has made the folder."""
        self._news.clear()
        # Empty is watchdog's word on Windows for a folder that it could not open in time.
        with contextlib.suppress(OSError, queue.Empty):
            if self._folder.is_dir() and (self._folder, True) not in self._tried:
                self._watch_inboxes()

    def _watch_inboxes(self) -> None:
        """One by one if they are few, or each of the results' many files would be an event too."""
        if "/" in self._inboxes:
            self._watch(self._folder, recursive=True)
            return
        self._watch(self._folder)  # first, so that no inbox appears unseen
        inboxes = list(self._folder.glob(self._inboxes))
        if len(inboxes) > _MOST_WATCHES:
            self._watch(self._folder, recursive=True)
            return
        for inbox in inboxes:
            self._watch(inbox)

    def _watch(self, folder: Path, recursive: bool = False) -> None:
        if (folder, recursive) not in self._tried:
            self._tried.add((folder, recursive))
            self._observer.schedule(self, str(folder), recursive=recursive, event_filter=_ARRIVALS)

    def wait(self, seconds: float) -> bool:
        """Whether there has been news since `arm`."""
        end = time.monotonic() + seconds
        while (left := end - time.monotonic()) > 0:
            if self._news.wait(min(left, _MOMENT_SECONDS)):
                break
        return self._news.is_set()

    def close(self) -> None:
        """On Windows, watchdog never returns from stopping a watch that is between two reads."""
        stopping = threading.Thread(target=self._stop, daemon=True)
        stopping.start()
        stopping.join(_SECONDS_TO_STOP)

    def _stop(self) -> None:
        self._observer.stop()
        self._observer.join()
