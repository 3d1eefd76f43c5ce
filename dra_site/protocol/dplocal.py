"""What a site remembers, and where. None of it is ever exchanged.

dplocal/ledger.jsonl, dra-site.log
dplocal/.state/            the site's random id, the lock, a small file for each request, and the
                           fingerprints of its runs, which a run added later may need
dplocal/.memory/           for each data set, whom the totals that have left were over
dplocal/<request_id>/      residual files; and under a request's token its replies and its cache.
                           May go once it has ended.
"""

import secrets
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, Self

from dra_core import files
from dra_core.errors import ConfigError, ExitCode
from dra_core.exchange.message import Header, Message, Token
from dra_site.protocol.archive import ReplyArchive

LEDGER, LOG, KEY = "ledger.jsonl", "dra-site.log", "dra-site.key"
NOTES = "notes.json"


class Identity(files.Stored):
    token: Token


class Visit(files.Stored):
    """A request that this site has seen."""

    request_id: str
    token: Token
    folder: str
    reused_id: bool = False
    closed_by: str | None = None  # the closing message's header
    closed_round: int = 0
    code: ExitCode = ExitCode.DONE


class Shown(files.Stored):
    """A held reply that a reviewer was shown."""

    digest: str


class Attempt(files.Stored):
    """What a run was, and what it read, in the first round of one attempt."""

    spec: str
    fingerprint: str
    signature: str
    datasets: dict[str, str] = {}  # the fingerprint of each that it read, by its folded name

    def differs(self, now: dict[str, str]) -> set[str]:
        """Those of these data sets that it read from another file."""
        return {name for name in now if self.datasets.get(name, now[name]) != now[name]}


class RunNotes(files.JsonObject):
    formulas: tuple[str, ...] = ()
    dataset: str = ""
    records: tuple[str, ...] = ()  # the data sets of coded records
    model: str = ""
    variables: tuple[str, ...] = ()
    fewest: dict[str, int] = {}
    masked_among: tuple[str, ...] = ()
    unmasked: str = ""  # a parcel, in Base64
    awaits_counts: bool = False  # only in the notes of dra 0.2
    kinds: tuple[str, ...] = ()  # of table, if the site reviews its replies


class MaskedAmong(files.Stored):
    """The sites among which a request's sums are masked, as its first run had them."""

    sites: tuple[str, ...]


class Notes(files.Stored):
    """Kept beside a reply, for the ledger and for `show`."""

    newest: ClassVar[int] = 3
    format_version: int = 3
    runs: dict[str, RunNotes]
    exception: dict[str, object] = {}
    adopted: bool = False  # found in the outbox after a restore, so its own notes are lost

    @classmethod
    def beside(cls, reply_folder: Path) -> Self:
        notes = files.load(cls, reply_folder / NOTES)
        if notes is None:
            raise ConfigError(f"{reply_folder / NOTES} is missing. Restore it from a copy.")
        return notes


@dataclass(frozen=True)
class RequestFiles:
    """The places in `dplocal` that belong to one request."""

    results: Path
    work: Path
    attempts: Path

    @property
    def sent(self) -> ReplyArchive:
        return ReplyArchive(self.work / "sent")

    @property
    def held(self) -> ReplyArchive:
        return ReplyArchive(self.work / "held")

    @property
    def cache(self) -> Path:
        return self.work / "cache"

    @property
    def levels(self) -> Path:
        return self.attempts / "footprints"

    def attempt(self, run_id: str, attempt: int) -> Path:
        return self.attempts / f"{run_id.casefold()}.{attempt}.json"

    def last_attempt(self, run_id: str) -> Attempt | None:
        parts = (name.rsplit(".", 2) for name in files.names_in(self.attempts))
        numbers = [int(p[1]) for p in parts if len(p) == 3 and p[0] == run_id.casefold()]
        return files.load(Attempt, self.attempt(run_id, max(numbers))) if numbers else None

    def network(self, asked: tuple[str, ...]) -> tuple[str, ...]:
        """The first that is asked for stands."""
        path = self.attempts / "network.json"
        if known := files.load(MaskedAmong, path):
            return known.sites
        path.parent.mkdir(exist_ok=True)
        files.ensure(path, MaskedAmong(sites=asked).to_bytes())
        return asked

    def residuals(self, run_id: str) -> Path:
        return self.results / f"{run_id}_resid.parquet"


class Dplocal:
    """The site's private folder, with its id and its notes on each request that it has seen."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._state = folder / ".state"
        self.lock = self._state / "lock"
        self.log = folder / LOG

    def create(self) -> None:
        self._state.mkdir(parents=True, exist_ok=True)

    def site_token(self) -> str:
        path = self._state / "site" / "identity.json"
        if not path.exists():
            files.claim(path.parent, {path.name: Identity(token=secrets.token_hex(8)).to_bytes()})
        return self.known_token() or ""

    def known_token(self) -> str | None:
        identity = files.load(Identity, self._state / "site" / "identity.json")
        return identity.token if identity else None

    def request(self, header: Header) -> RequestFiles:
        if header.request_id.casefold() in (LEDGER, LOG, KEY):
            raise ConfigError(f'The request id "{header.request_id}" is reserved. Ask for another.')
        results = self.folder / header.request_id
        return RequestFiles(
            results, results / header.request_token, self._state / header.request_token
        )

    def visit(self, header: Header) -> Visit | None:
        return files.load(Visit, self._state / f"request.{header.request_token}.json")

    def visits(self) -> list[Visit]:
        names = (name for name in files.names_in(self._state) if name.startswith("request."))
        return [visit for name in names if (visit := files.load(Visit, self._state / name))]

    def remember(self, visit: Visit) -> None:
        files.ensure(self._state / f"request.{visit.token}.json", visit.to_bytes())

    def _taker(self, approval_id: str) -> Path:
        return self._state / f"approval.{approval_id}" / "request.json"

    def taker_of(self, approval_id: str) -> str | None:
        """The token of the request that first used an approval of a request file."""
        taker = files.load(Identity, self._taker(approval_id))
        return taker.token if taker else None

    def take_approval(self, approval_id: str, token: str) -> None:
        if not (path := self._taker(approval_id)).exists():
            files.claim(path.parent, {path.name: Identity(token=token).to_bytes()})

    def _shown(self, header: Header) -> tuple[Path, Path]:
        """The held reply that was last shown: of this request, and of any while it is undecided."""
        return self._state / f"shown.{header.request_token}.json", self._state / "shown.json"

    def note_shown(self, reply: Message) -> None:
        for path in self._shown(reply.header):
            files.ensure(path, Shown(digest=reply.digest).to_bytes())

    def note_decided(self, reply: Message) -> None:
        _, undecided = self._shown(reply.header)
        if files.load(Shown, undecided) == Shown(digest=reply.digest):
            files.remove(undecided)

    def last_shown(self, header: Header, of_this_request: bool) -> str | None:
        """The hash of the reply that whoever releases one has in mind, if any was shown."""
        own, undecided = (files.load(Shown, path) for path in self._shown(header))
        shown = own if of_this_request else undecided or own
        return shown.digest if shown else None

    def is_news(self, digest: str) -> bool:
        """True the first time only, so that cron reports a lasting fault once."""
        self.create()
        return files.ensure(self._state / f"reported.{digest[:16]}", b"")
