"""What a site remembers of the totals that it has sent about one data set, in all requests.

It is a folder of `dplocal/.memory`. Each file is named by its hash and size, but for the index,
which is written last. So a crash loses only what has not left, and any damage shows.
"""

import base64
import hashlib
import secrets
import zlib
from collections.abc import Callable, Iterable, Sequence
from functools import cache, cached_property, lru_cache
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from dra_core import files
from dra_core.errors import ConfigError
from dra_core.maths.arrays import Floats
from dra_site.memory.totals import Members, Sketch, count

_MOST_SETS, _BYTES_OF_SETS = 256, 64 * 2**20  # in memory at once, and so in one span


class Told(files.JsonObject):
    """A total as it is remembered."""

    column: str  # its request, run and name
    run: str  # in words
    network: str  # the sites among which it was masked
    measures: str  # a line for each
    members: str  # the name of their file
    size: int
    sketches: dict[str, str]
    weights: str = ""  # the keys that make them
    pattern: int = 0
    has_gaps: bool = False
    has_products: bool = False
    is_side: bool = False
    is_sent: bool = True  # not so if it waits, or was refused or rounded
    is_covered: bool = False  # only the other sites' people hide this site's
    is_cover: bool = False  # some site has relied on the others, so it must not leave otherwise

    def sketch(self, name: str) -> Sketch:
        return np.frombuffer(base64.b64decode(self.sketches[name]), "<u2")


class Ruling(files.Stored):
    """The rule's decision on one attempt of a run. Its keys are the names of its totals."""

    key: str  # names the attempt, and the files that it read
    request: str
    totals: tuple[Told, ...] = ()
    near: dict[str, str] = {}  # the run that each is near
    left_out: dict[str, tuple[int, ...]] = {}
    blurred: tuple[str, ...] = ()  # its exact products would set someone apart
    in_clear: tuple[str, ...] = ()  # its fit has left unmasked, so its people hide no one
    waits: bool = False  # for the other sites' overlaps
    windows: tuple[tuple[str, ...], ...] = ()  # the columns of those
    is_empty: bool = False


class Index(files.Stored):
    """The list of a memory's files."""

    secret: int
    rulings: dict[str, str] = {}  # in the order in which they were made
    roster: str = ""
    models: dict[str, str] = {}  # of propensity, that are `told`, `secret`, or `needed` so


class Memory:
    """One data set's. Unless it `keeps`, it only tries what would be added."""

    def __init__(self, folder: Path, keeps: bool) -> None:
        self._folder, self.keeps = folder, keeps
        self._mark = folder.parents[1] / f"memory-{folder.name}"  # shows a folder that has gone
        self._unkept: dict[str, bytes] = {}
        self._stale: set[str] = set()
        self._places: dict[str, int] = {}
        self._overlaps = np.zeros((0, 0))
        self.size = 0  # of the roster
        self.index = self._read_index()

    @cached_property
    def rulings(self) -> dict[str, Ruling]:
        found = {key: self.stored(Ruling, name) for key, name in self.index.rulings.items()}
        self.require({total.members for ruling in found.values() for total in ruling.totals})
        return found

    def require(self, names: Iterable[str]) -> None:
        """Their hashes are checked only as they are read."""
        for name in filter(None, names):
            path = self._folder / name
            if not (path.is_file() and name.endswith(f"-{path.stat().st_size}")):
                raise self._damaged(name)

    def _damaged(self, name: str) -> ConfigError:
        return ConfigError(
            f"{self._folder / name} is missing or damaged, so this site cannot tell what it has "
            "sent before. Nothing was sent. Restore dplocal from a copy. Failing that, delete "
            f"{self._folder} and {self._mark}, and tell your privacy officer that the site has "
            "forgotten."
        )

    def _read_index(self) -> Index:
        raw = files.read(path := self._folder / "index.json", 2**31)
        has_files = any(name[0] != "." for name in files.names_in(self._folder))
        if raw is None and not (has_files or self._mark.exists()):
            return Index(secret=secrets.randbits(63))
        files.check_version(Index, raw or b"", path)
        try:
            return Index.model_validate_json(raw or b"")
        except ValidationError:
            raise self._damaged(path.name) from None

    def note(self, **changes: object) -> None:
        self.index = self.index.model_copy(update=changes)
        if self.keeps:
            self._folder.mkdir(parents=True, exist_ok=True)
            files.write(self._folder / "index.json", self.index.to_bytes())
            files.ensure(self._mark, b"")
            while self._stale:
                files.remove(self._folder / self._stale.pop())

    def put(self, parts: Iterable[bytes]) -> str:
        """Keep a file, and give its name."""
        if not self.keeps:
            name = _name(content := b"".join(parts))
            self._unkept[name] = content
            return name
        if not (self._folder / "index.json").exists():
            self.note()
        digest, draft = hashlib.sha256(), self._folder / files.temporary_name()
        with files.writing(draft) as file:
            for part in parts:
                digest.update(part)
                file.write(part)
        name = f"{digest.hexdigest()[:20]}-{draft.stat().st_size}"
        files.rename(draft, self._folder / name)
        self._stale.discard(name)
        return name

    def discard(self, names: Iterable[str]) -> None:
        """They go once the index no longer needs them."""
        self._stale.update(filter(None, names))

    def get(self, name: str) -> bytes:
        content = self._unkept.get(name) or files.read(self._folder / name, 2**62)
        if content is None or _name(content) != name:
            raise self._damaged(name)
        return content

    def stored(self, kind: type[files.S], name: str) -> files.S:
        files.check_version(kind, content := self.get(name), self._folder / name)
        return kind.model_validate_json(content)

    def keep(self, ruling: Ruling) -> None:
        for name in {total.members for total in ruling.totals} & self._unkept.keys():
            if not (self._folder / name).exists():
                self.put([self._unkept[name]])
        self.discard([self.index.rulings.get(ruling.key, "")])
        name = self.put([ruling.model_dump_json().encode()])
        self.rulings[ruling.key] = ruling
        self.note(rulings=self.index.rulings | {ruling.key: name})
        if self.keeps:
            self._unkept.clear()

    @property
    def most_sets(self) -> int:
        return int(np.clip(_BYTES_OF_SETS // (1 + self.size // 8), 8, _MOST_SETS))

    def name_of(self, members: Members) -> str:
        """A set reaches the disk only with a ruling that names it."""
        content = zlib.compress(members.tobytes().rstrip(b"\0"), 1)
        self._unkept[name := _name(content)] = content
        return name

    @cached_property
    def _unpacked(self) -> Callable[[str], bytes]:
        return lru_cache(2 * self.most_sets)(lambda name: zlib.decompress(self.get(name)))

    def members(self, name: str) -> Members:
        return np.frombuffer(self._unpacked(name).ljust(-(-self.size // 8), b"\0"), np.uint8)

    def overlaps(self, names: Sequence[str]) -> Floats:
        """For each two of these sets, the people who are in both."""
        at = [self._places.setdefault(name, len(self._places)) for name in names]
        if (more := len(self._places) - len(self._overlaps)) > 0:
            self._overlaps = np.pad(self._overlaps, (0, more + 64), constant_values=np.nan)
        unknown = np.argwhere(np.tril(np.isnan(self._overlaps[np.ix_(at, at)])))
        sets = {row: self.members(names[row]) for row in np.unique(unknown).tolist()}
        for row, column in unknown.tolist():
            both = count(sets[row] & sets[column])
            self._overlaps[at[row], at[column]] = self._overlaps[at[column], at[row]] = both
        return self._overlaps[np.ix_(at, at)]


def _name(content: bytes) -> str:
    return f"{hashlib.sha256(content).hexdigest()[:20]}-{len(content)}"


def memories(dplocal: Path, keeps: bool) -> Callable[[str], Memory]:
    """By a data set's name, for one message: another request may add to them before the next."""
    return cache(lambda name: Memory(dplocal / ".memory" / _name(name.encode())[:16], keeps))
