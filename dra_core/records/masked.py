"""The records of secure sums. Each holds named arrays of masked words."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, NamedTuple, Self

import numpy as np

from dra_core.arrays import Bits, Ints, Labels
from dra_core.errors import BadMessage
from dra_core.records.record import Record, Reply, reply, task

FIT = "fit"  # the piece that all but description belongs to
HELD = "held"  # in place of a record's name: 1 at each site that holds its piece back
_LIMBS = 4  # of 64 bits, in a word


class Name(NamedTuple):
    """A piece, of a run or of a subgroup's section, opens for all the sites or for none."""

    tag: str
    piece: str
    table: str
    field: str = ""
    shape: tuple[int, ...] = ()

    @property
    def text(self) -> str:
        return json.dumps(self)

    @classmethod
    def parse(cls, text: str) -> Self:
        try:
            tag, piece, table, field, shape = json.loads(text)
            return cls(str(tag), str(piece), str(table), str(field), tuple(map(int, shape)))
        except (ValueError, TypeError, OverflowError, RecursionError) as error:
            raise BadMessage("its masked numbers are not named as they must be") from error


def as_bits(content: bytes) -> Bits:
    return np.frombuffer(content, dtype="<u8").astype(np.uint64).reshape(-1, _LIMBS)


def as_bytes(bits: Bits) -> bytes:
    return bits.astype("<u8").tobytes()


def split_words(names: Labels, sizes: Ints, words: Bits) -> dict[str, bytes]:
    parts = np.split(words, np.cumsum(sizes)[:-1]) if names else []
    return {name: as_bytes(part) for name, part in zip(names, parts, strict=True)}


@reply("MaskedSums", "union", "site")
@dataclass(frozen=True)
class MaskedSums(Reply):
    """Totals under masks, which cancel only in the sum over all the sites."""

    name: Annotated[Labels, "array"]
    size: Annotated[Ints, "array"]
    masked: Annotated[Bits, "word", "limb"]

    @classmethod
    def of(cls, by_name: Mapping[str, bytes], **more: object) -> Self:
        sizes = np.array([len(words) // (8 * _LIMBS) for words in by_name.values()], dtype=np.int64)
        return cls(tuple(by_name), sizes, as_bits(b"".join(by_name.values())), **more)

    @property
    def by_name(self) -> dict[str, bytes]:
        return split_words(self.name, self.size, self.masked)

    def check(self) -> None:
        if self.masked.size != _LIMBS * self.size.sum(dtype=float):
            raise ValueError("its masked words are not as many as it says")


@reply("MaskedCounts", "union", "site")
@dataclass(frozen=True)
class MaskedCounts(MaskedSums):
    """The counts that the guards look at, masked likewise and signed, for the sites to add."""

    round: int
    instruction: Annotated[Labels, "one"]  # the hash of the one that they answer
    signature: Annotated[Bits, "half", "limb"]


@task("RelayedCounts")
@dataclass(frozen=True)
class RelayedCounts(Record):
    """Every site's masked counts, in the order of the run's sites."""

    name: Annotated[Labels, "array"]
    size: Annotated[Ints, "array"]
    masked: Annotated[Bits, "site", "word", "limb"]
    round: int
    instruction: Annotated[Labels, "one"]
    signature: Annotated[Bits, "site", "half", "limb"]
