"""A message: one JSON header, and the Parquet files that it lists.

A file's name ends in the start of its own SHA-256. So a name is never used for other bytes, and
a header vouches for itself as it does for the files it lists. With keys, the header and each file
travel sealed, under names that end in the hashes of the sealed bytes.
"""

import hashlib
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, ValidationError, model_validator

from dra_core.config.settings import FileName, SiteCode, problems
from dra_core.errors import ConfigError, ExitCode, check_format
from dra_core.files import JsonObject, Stored, check_version
from dra_core.formats import FORMAT
from dra_core.limits import MAX_FILE_BYTES, MAX_MESSAGE_BYTES, MAX_RUNS, MAX_SITES

CENTER = "center"
_SENDER = r"center|site[0-9a-z]{1,16}"
SENDER = rf"^({_SENDER})$"
HEADER_NAME = re.compile(rf"({_SENDER})_r(\d{{4,6}})_([0-9a-f]{{16}})\.json", re.ASCII)
_SEALED = re.compile(rb'{\s*"format_version":\s*[0-9]+,\s*"sealed_by"')

Digest = Annotated[str, Field(pattern=r"^[0-9a-f]{64}$")]
Token = Annotated[str, Field(pattern=r"^[0-9a-f]{16}$")]
Reason = Annotated[str, Field(max_length=1_000_000)]

UNSIGNED = "is not signed. Its sender must set known_keys too, before a request starts"


class Unopened(Exception):
    """Why a party with keys cannot take a file. The text follows the file's name."""


def sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def is_named_for(name: str, raw: bytes) -> bool:
    return name.endswith(f"_{sha256(raw)[:16]}.json")


def is_sealed(raw: bytes) -> bool:
    return _SEALED.match(raw) is not None


def sender_of(dp_cd: str) -> str:
    return f"site{dp_cd.lower()}"


def party(sender: str) -> str:
    return "the center" if sender == CENTER else f"site {sender.removeprefix('site').upper()}"


class Ending(StrEnum):
    CONVERGED = "converged"
    NOT_CONVERGED = "not converged"
    FAILED = "failed"


class Outcome(JsonObject):
    """How one attempt of a run ended. Not why: one site's refusal is no other's business."""

    run_id: FileName
    attempt: int
    ending: Ending


def exit_code(outcomes: Iterable[Outcome]) -> ExitCode:
    endings = {outcome.ending for outcome in outcomes}
    if Ending.FAILED in endings:
        return ExitCode.FAILED
    return ExitCode.NOT_CONVERGED if Ending.NOT_CONVERGED in endings else ExitCode.DONE


class Carried(JsonObject):
    """A message's file as it lies in a folder or a zip, sealed or not."""

    name: str
    size: int
    sha256: str

    def matches(self, content: bytes | None) -> bool:
        return content is not None and len(content) == self.size and sha256(content) == self.sha256


class Attachment(Carried):
    """A Parquet file, as a header lists it."""

    name: str = Field(pattern=rf"^({_SENDER})_r[0-9]+_[a-z0-9_-]{{1,64}}_[0-9a-f]{{16}}\.parquet$")
    size: int = Field(ge=0, le=MAX_FILE_BYTES)
    sha256: Digest


class Entry(JsonObject):
    """One run's part of a message: a task from the center, or a site's answer or error."""

    run_id: FileName
    attempt: int = Field(ge=1, le=10**6)
    spec: dict[str, Any] | None = None
    propensity_spec: dict[str, Any] | None = None
    file: Attachment | None = None
    error: Reason | None = None


class Header(Stored):
    """A message's JSON part: who sent it, in which round, and its entry for each run."""

    newest: ClassVar[int] = FORMAT
    format_version: int = FORMAT
    request_id: FileName
    request_token: Token  # random, so that two requests with one id are told apart
    round: int = Field(ge=1, le=999_999)
    sender: str = Field(pattern=SENDER)
    site_token: Token | None = None
    written: str = Field(max_length=40)
    dra_version: str = Field(max_length=40)
    answers: tuple[Digest, ...] = Field((), max_length=MAX_SITES)
    recipients: tuple[SiteCode, ...] = Field((), max_length=MAX_SITES)
    closing: bool = False
    runs: tuple[Entry, ...] = Field((), max_length=MAX_RUNS)
    outcomes: tuple[Outcome, ...] = Field((), max_length=MAX_RUNS)
    # No step of a run: one that waits, to be judged; or at the close, one's estimate.
    aside: tuple[Entry, ...] = Field((), max_length=MAX_RUNS)

    @model_validator(mode="after")
    def _within_bounds(self) -> Self:
        if len({entry.run_id.casefold() for entry in self.runs}) < len(self.runs):
            raise ValueError("it lists a run twice")
        files, stem = self.files, self.stem + "_"
        if sum(file.size for file in files) > MAX_MESSAGE_BYTES:
            raise ValueError(f"its files are over the limit of {MAX_MESSAGE_BYTES:,} bytes")
        if not all(file.name.startswith(stem) for file in files):
            raise ValueError("it lists another message's file")
        return self

    @property
    def stem(self) -> str:
        return file_stem(self.sender, self.round)

    @property
    def files(self) -> list[Attachment]:
        return [entry.file for entry in (*self.runs, *self.aside) if entry.file]

    def entry(self, run_id: str) -> Entry | None:
        return next((e for e in self.runs if e.run_id.casefold() == run_id.casefold()), None)


def file_stem(sender: str, round_: int) -> str:
    return f"{sender}_r{round_:04d}"


def attach(sender: str, round_: int, run_id: str, content: bytes) -> Attachment:
    if len(content) > MAX_FILE_BYTES:
        raise ConfigError(
            f"Run {run_id} needs a message over the limit of {MAX_FILE_BYTES:,} bytes. "
            "Add dp_cd to strata_vars, or set time_unit."
        )
    digest = sha256(content)
    run = run_id.lower().replace(".", "-")
    name = f"{file_stem(sender, round_)}_{run}_{digest[:16]}.parquet"
    return Attachment(name=name, size=len(content), sha256=digest)


@dataclass(frozen=True)
class Seal:
    """What opening a sealed header has shown."""

    digest: str
    keys: Mapping[str, bytes] = field(hash=False)  # by party: the sender's and each reader's hash
    files: tuple[Carried, ...]  # one for each of the header's, in their order
    content_key: bytes = field(repr=False)


@dataclass(frozen=True)
class Message:
    """A header with the very bytes in which it travels."""

    header: Header
    raw: bytes
    seal: Seal | None = None

    @classmethod
    def of(cls, header: Header) -> Self:
        return cls(header, header.to_bytes())

    @classmethod
    def parse(cls, name: str, raw: bytes, where: object) -> Self | None:
        """None if these bytes are not, or not yet, the header that the name promises."""
        if not is_named_for(name, raw):
            check_version(Header, raw, where)
            return None
        try:
            message = cls(Header.model_validate_json(raw), raw)
        except ValidationError as error:
            check_version(Header, raw, where)
            raise ConfigError(
                f"{where} is not a valid message: {problems(error)[0]} "
                "Remove it, and tell its sender."
            ) from error
        check_format(message.header.format_version, Header.newest, where)
        return message if message.name == name else None

    @cached_property
    def digest(self) -> str:
        """Of a sealed message it covers the plain content, and the keys of all its parties."""
        return self.seal.digest if self.seal else sha256(self.raw)

    @cached_property
    def name(self) -> str:
        return f"{self.header.stem}_{sha256(self.raw)[:16]}.json"

    @cached_property
    def carried(self) -> tuple[Carried, ...]:
        return self.seal.files if self.seal else tuple(self.header.files)

    @property
    def file_names(self) -> list[str]:
        """In the order of writing: the header comes last."""
        return [*(file.name for file in self.carried), self.name]

    @property
    def size(self) -> int:
        return len(self.raw) + sum(file.size for file in self.carried)

    def contents(self, attachments: Mapping[str, bytes]) -> dict[str, bytes]:
        return {**attachments, self.name: self.raw}
