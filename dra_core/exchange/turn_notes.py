"""The note that each PopMedNet turn carries. With keys it is sealed as a message is."""

import contextlib
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from dra_core import files
from dra_core.errors import ConfigError
from dra_core.exchange.message import CENTER, Reason, Token, Unopened, is_sealed
from dra_core.exchange.post import Post, ignoring

# The one trouble that ends nothing: a forger could cause it, and the site can mend it in time.
MESSAGE_IGNORED = "it has ignored a message. `dra-site status` there says why"
_SEALED = "it signs and seals its messages, but known_keys is not set here"
_TURN_FILE = re.compile(r"(?:center|site[0-9a-z]+)_turn([0-9]{4,9})\.(json|staged)")


class TurnNote(files.Stored):
    carries: tuple[str, ...] = ()
    trouble: Reason | None = None
    heard: dict[str, int] = {}  # the count of notes in each inbox, by its name


class _OfRequest(files.Stored):
    """What is sealed. A site's first turns come before it knows of any request."""

    request_token: Token | None
    note: TurnNote


def turn_files(folder: Path, kind: str) -> list[tuple[int, Path]]:
    """In the order of turns."""
    matches = (_TURN_FILE.fullmatch(name) for name in files.names_in(folder))
    return sorted((int(m[1]), folder / m[0]) for m in matches if m and m[2] == kind)


class TurnNotes:
    """One party's writer and reader of turn notes. `token` gives the request's, once known."""

    def __init__(self, post: Post, readers: Sequence[str], token: Callable[[], str | None]) -> None:
        self.are_sealed = post.has_keys
        self._post = post
        self._readers = readers
        self._token = token

    def write(self, path: Path, note: TurnNote) -> None:
        content = note.to_bytes()
        if self.are_sealed:
            bound = _OfRequest(request_token=self._token(), note=note).to_bytes()
            content = self._post.sealer.seal_note(path.stem, self._readers, bound)
        files.ensure(path, content)

    def own(self, paths: Iterable[Path]) -> list[TurnNote]:
        if not self.are_sealed:
            return [note for path in paths if (note := files.load(TurnNote, path))]
        notes, token = [], self._token()
        for path in paths:
            with contextlib.suppress(Unopened):
                notes.append(self._open(path, self._post.sealer.keyring.party, token))
        return notes

    def latest(self, inbox: Path, sender: str) -> TurnNote | None:
        return self.search(inbox, sender)[0]

    def search(self, inbox: Path, sender: str) -> tuple[TurnNote | None, list[str]]:
        """The latest note that counts, and a line on each later one that does not."""
        ignored: list[str] = []
        for _, path in reversed(turn_files(inbox, "json")):
            if not self.are_sealed:
                return _plain(path), []
            try:
                return self._open(path, sender, self._token()), ignored
            except Unopened as why:
                ignored.append(ignoring(path, str(why)))
        return None, ignored

    def _open(self, path: Path, sender: str, token: str | None) -> TurnNote:
        sealer = self._post.sealer
        opened = sealer.open(path.stem, files.read(path, self._post.header_limit) or b"")
        if opened.envelope.sender != sender:
            raise Unopened("is another party's")
        doubt = sealer.doubt(sender, {sender: opened.keys[sender]})
        if doubt and not sealer.is_own(sender, opened.keys):
            raise Unopened(doubt)
        try:
            bound = _OfRequest.model_validate_json(opened.plain)
        except ValueError:
            raise Unopened("is not a note that this dra reads") from None
        if bound.request_token == token or (token is None and sender == CENTER):
            return bound.note
        if bound.request_token is not None:
            raise Unopened("belongs to another request")
        # It may be of any request, so it cannot end this one.
        return TurnNote(trouble=bound.note.trouble and MESSAGE_IGNORED)


def _plain(path: Path) -> TurnNote | None:
    if is_sealed(files.read(path, 100) or b""):
        return TurnNote(trouble=_SEALED)
    try:
        return files.load(TurnNote, path)
    except ConfigError:
        return None
