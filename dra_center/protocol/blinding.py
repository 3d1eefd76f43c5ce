"""The runs of a request as they stood while it was blind, and how they have changed since."""

import hashlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Self

from dra_core import files
from dra_core.spec import RunSpec
from dra_core.text import listing

_FILE = ".design.json"


class StudyDesign(files.Stored):
    """Each run's digest, which lifting `blind` does not change."""

    runs: dict[str, str]  # by RunID, in lower case

    @classmethod
    def of(cls, runs: Iterable[RunSpec]) -> Self:
        return cls(runs={run.key: run.unblinded().digest() for run in runs})

    @classmethod
    def kept_in(cls, request_dir: Path) -> Self | None:
        """None if the request was never blind."""
        return files.load(cls, request_dir / _FILE)

    def keep_in(self, request_dir: Path) -> None:
        files.ensure(request_dir / _FILE, self.to_bytes())

    @property
    def digest(self) -> str:
        return hashlib.sha256(" ".join(sorted(self.runs.values())).encode()).hexdigest()[:16]

    def changes_since(self, earlier: Self) -> Iterator[str]:
        now, then = self.runs, earlier.runs
        for what, keys in (
            ("edited", [key for key in now if then.get(key, now[key]) != now[key]]),
            ("added", [key for key in now if key not in then]),
            ("removed", [key for key in then if key not in now]),
        ):
            if keys:
                yield f"{what}: {listing(keys, len(keys))}"
