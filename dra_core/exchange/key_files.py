"""A party's private key and its list of known keys, on disk. Import it only when keys are set."""

import os
import re
import secrets
from collections.abc import Iterable, Iterator
from pathlib import Path

from pydantic import Field, ValidationError

from dra_core import files
from dra_core.crypto.keys import SECRET_BYTES, Keyring, PrivateKey, PublicKey, short
from dra_core.errors import ConfigError
from dra_core.exchange.key_places import KeyPlaces
from dra_core.exchange.message import CENTER, SENDER, party
from dra_core.text import counted

_OLD = ".old"


class _KeyFile(files.Stored):
    party: str = Field(pattern=SENDER)
    secret: str = Field(pattern=rf"^[0-9a-f]{{{2 * SECRET_BYTES}}}$", repr=False)


def _keygen(sender: str) -> str:
    return "`dra-center keygen`" if sender == CENTER else "`dra-site keygen`"


def _require_unexchanged(places: KeyPlaces) -> None:
    risks = (
        ("key_file", places.key_file, "read"),
        ("known_keys", places.known_keys, "change"),
    )
    for key, path, verb in risks:
        if path and path.resolve().is_relative_to(places.exchanged.resolve()):
            raise ConfigError(
                f"{key} ({path}) is inside the folder that is exchanged ({places.exchanged}), where"
                f" others could {verb} it. Set {key} to a place outside."
            )


def _private_key(path: Path, sender: str) -> PrivateKey:
    if not path.is_file():
        raise ConfigError(
            f"{path}, the private key of {party(sender)}, does not exist. Restore it, correct"
            f" key_file, or make a key with {_keygen(sender)}."
        )
    if os.name == "posix" and path.stat().st_mode & 0o077:
        raise ConfigError(
            f"{path} is a private key, but other accounts have access to it. Run `chmod 600` on it."
        )
    raw = path.read_bytes()
    files.check_version(_KeyFile, raw, path)
    try:
        stored = _KeyFile.model_validate_json(raw)
    except ValidationError:
        raise ConfigError(
            f"{path} is damaged, or is not a private key. Restore it from a copy, or correct"
            f" key_file. If it is lost, move it away and run {_keygen(sender)}."
        ) from None  # the cause would quote the file
    if stored.party != sender:
        raise ConfigError(
            f"{path} is the key of {party(stored.party)}, not of {party(sender)}. Correct key_file."
        )
    return PrivateKey(bytes.fromhex(stored.secret))


def _old_files(key_file: Path) -> list[Path]:
    names = files.names_in(key_file.parent)
    return [key_file.with_name(name) for name in names if name.startswith(key_file.name + _OLD)]


def old_keys(places: KeyPlaces) -> list[PrivateKey]:
    return [_private_key(path, places.party) for path in _old_files(places.key_file)]


def _lines(path: Path) -> list[str]:
    """PowerShell's `>>` adds UTF-16 to any file, so one list may be in two encodings.

    Only ASCII counts in it, and that differs between them only by zero bytes and a mark.
    """
    text = path.read_bytes().replace(b"\0", b"").decode("ascii", errors="replace")
    return text.replace("\N{REPLACEMENT CHARACTER}", " ").splitlines()


def _known_keys(path: Path) -> dict[str, PublicKey]:
    if not path.is_file():
        raise ConfigError(
            f"known_keys is {path}, which does not exist. Write into it the line that `keygen`"
            " prints at each party."
        )
    known: dict[str, PublicKey] = {}
    owners: dict[bytes, str] = {}  # of the masking keys
    for number, line in enumerate(_lines(path), 1):
        words, where = line.split(), f"{path}, line {number}"
        if not words or words[0].startswith("#"):
            continue
        sender = words[0].lower()
        if not re.fullmatch(SENDER, sender):
            raise ConfigError(
                f"{where} must begin with a party, such as center or site1. Copy the line that"
                " `keygen` prints, whole and as one line."
            )
        try:
            key = PublicKey.parse("".join(words[1:2]))
        except ValueError:
            raise ConfigError(
                f"{where}: the key of {party(sender)} is cut short or mistyped, or is from a newer"
                " dra. Copy its line again, whole and as one line."
            ) from None
        if known.setdefault(sender, key) != key:
            raise ConfigError(f"{where} is a second key for {party(sender)}. Keep the current one.")
        if (twin := owners.setdefault(key.masking_effect, sender)) != sender:
            what = "key" if known[twin] == key else "masking key"
            raise ConfigError(
                f"{where}: {party(sender)} has the same {what} as {party(twin)}. Each party must"
                " make its own."
            )
    return known


def load_keyring(places: KeyPlaces) -> Keyring:
    assert places.known_keys is not None
    _require_unexchanged(places)
    sender = places.party
    keyring = Keyring(sender, _private_key(places.key_file, sender), _known_keys(places.known_keys))
    require_known(places, keyring, [sender, CENTER])
    if keyring.known[sender] != keyring.private.public:
        raise ConfigError(
            f"{places.known_keys} has another key for {party(sender)} than the one in"
            f" {places.key_file}. Restore that key's file; or, if the key was replaced, give every"
            f" party the line that {_keygen(sender)} prints."
        )
    return keyring


def require_known(places: KeyPlaces, keyring: Keyring, senders: Iterable[str]) -> None:
    if missing := [sender for sender in dict.fromkeys(senders) if sender not in keyring.known]:
        raise ConfigError(
            f"{places.known_keys} has no key for {', '.join(map(party, missing))}. Add the line"
            f" that {_keygen(missing[0])} prints there."
        )


def summary(keyring: Keyring) -> str:
    parties = counted(len(keyring.known), "party", "parties")
    return (
        f"Messages are signed and sealed. The keys of {parties} have the fingerprint"
        f" {short(keyring.fingerprint())}. It must be the same at every party."
    )


def public_line(places: KeyPlaces) -> str:
    return _private_key(places.key_file, places.party).public.line(places.party)


def make_key(places: KeyPlaces, replace: bool = False) -> Iterator[str]:
    """Make the private key unless there is one. Yields what to tell its owner."""
    _require_unexchanged(places)
    path = places.key_file
    if path.exists() and not replace:
        yield f"{path} exists, and is unchanged."
        return
    if path.exists():
        _private_key(path, places.party)  # only a key is set aside
        names = (path.with_name(f"{path.name}{_OLD}{n}") for n in range(1, 10**6))
        old = next(name for name in names if not name.exists())
        files.rename(path, old)
        yield (
            f"The old key is now {old}. Keep it there: what was stored under it opens only while"
            " it is kept. A request that is under way cannot go on under the new key."
        )
    _create(path, _KeyFile(party=places.party, secret=secrets.token_hex(SECRET_BYTES)).to_bytes())
    yield f"Wrote the private key {path}. Back it up, and never send it."


def _create(path: Path, content: bytes) -> None:
    """Not by a rename, which could replace the key that another process has just made."""

    def for_the_owner(name: str, flags: int) -> int:
        return os.open(name, flags, 0o600)

    path.parent.mkdir(parents=True, exist_ok=True)
    with open(path, "xb", opener=for_the_owner) as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
