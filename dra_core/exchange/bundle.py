"""A message as one zip file, to carry by hand."""

import contextlib
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path

from dra_core import files
from dra_core.errors import ConfigError
from dra_core.exchange.mailbox import Mailbox
from dra_core.exchange.message import CENTER, HEADER_NAME, Message, Unopened
from dra_core.exchange.post import Post


@dataclass(frozen=True)
class Bundle:
    """A zip file that has been verified, and the message in it."""

    path: Path
    message: Message
    contents: dict[str, bytes]

    def refusal(self, why: str) -> ConfigError:
        return ConfigError(f"{self.path} {why} Nothing was changed.")

    def is_in(self, inbox: Mailbox) -> bool:
        known = self.message in inbox.list_headers().messages
        return known and not inbox.lacking(self.message)

    def deliver(self, inbox: Mailbox) -> None:
        inbox.put(self.contents)
        inbox.announce(self.message)


def _require_writable(target: Path) -> None:
    if target.exists() and not zipfile.is_zipfile(target):
        raise ConfigError(f"{target} exists and is not a zip file. Name another file.")
    if not target.parent.is_dir():
        raise ConfigError(f"The folder {target.parent} does not exist. Create it, or name another.")


def require_target(target: Path, sender: str) -> None:
    """Where zips to read and to write are named together, a slip must not overwrite one."""
    _require_writable(target)
    names: list[str] = []
    with contextlib.suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(target) as archive:
        names = [name for name in archive.namelist() if HEADER_NAME.fullmatch(name)]
    if any(name.startswith(CENTER) != (sender == CENTER) for name in names):
        what = "a site's reply" if sender == CENTER else "a message from the center"
        raise ConfigError(
            f"{target} is given as OUT.zip, but holds {what}, which would be overwritten. Check"
            " the order of the files, or name another. Nothing was changed."
        )


def pack(message: Message, source: Mailbox, target: Path) -> None:
    _require_writable(target)
    contents = source.contents(message)
    with files.writing(target) as file, zipfile.ZipFile(file, "w") as archive:
        for name, content in contents.items():
            archive.writestr(name, content)


def open_bundle(path: Path, post: Post | None = None) -> Bundle:
    """Verify a bundle whole. Only the header, and the files that it lists, are ever read."""
    if not path.is_file():
        raise ConfigError(f"{path} does not exist. Name the zip file that pack wrote.")
    try:
        with zipfile.ZipFile(path) as archive:
            return _verified(path, archive, post or Post())
    except Unopened as why:
        raise ConfigError(f"{path} {why}. Nothing was changed.") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError) as error:
        raise ConfigError(
            f"{path} is damaged, or is not a dra bundle ({error}). Nothing was changed. "
            "Ask its sender to pack it again."
        ) from error


def _verified(path: Path, archive: zipfile.ZipFile, post: Post) -> Bundle:
    def member(name: str, limit: int) -> bytes:
        if name not in archive.namelist():
            raise ValueError(f"it lacks {name}")
        if archive.getinfo(name).compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{name} is compressed by a method whose output cannot be bounded")
        with archive.open(name) as file:
            return file.read(limit + 1)

    headers = [name for name in archive.namelist() if HEADER_NAME.fullmatch(name)]
    if len(headers) != 1:
        raise ValueError(f"it holds {len(headers)} headers, not one")
    message = post.open(headers[0], member(headers[0], post.header_limit), path)
    if message is None:
        raise ValueError("its header does not match its hash")
    attachments = {}
    for file in message.carried:
        attachments[file.name] = member(file.name, file.size)
        if not file.matches(attachments[file.name]):
            raise ValueError(f"{file.name} does not match its hash")
    return Bundle(path, message, message.contents(attachments))
