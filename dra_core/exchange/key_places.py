"""Where a party keeps its keys."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class KeyPlaces:
    party: str  # as a header names its sender
    key_file: Path
    known_keys: Path | None
    exchanged: Path  # the folder that others can reach, where no key may lie
