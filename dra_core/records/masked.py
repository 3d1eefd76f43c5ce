"""The records of secure sums. Each holds named arrays of masked words."""

import itertools
import json
from collections.abc import Mapping, Sequence
from typing import Annotated, NamedTuple, Self

import numpy as np

from dra_core.errors import BadMessage
from dra_core.maths.arrays import Bits, Ints, Labels
from dra_core.records.record import Record, Reply

FIT = "fit"  # the piece that all but description belongs to
HELD = "held"  # in place of a record's name: 1 at each site that holds its piece back
_LIMBS = 4  # of 64 bits, in a word


class Name(NamedTuple):
    """A piece, of a run or of a subgroup's section, opens for all the sites or for none."""

    tag: str
    piece: str
    form: str  # stands for its levels or its steps
    table: str
    field: str = ""
    shape: tuple[int, ...] = ()

    @property
    def text(self) -> str:
        return json.dumps(self)

    @classmethod
    def parse(cls, text: str) -> Self:
        try:
            tag, piece, form, table, field, shape = json.loads(text)
            words = str(tag), str(piece), str(form), str(table), str(field)
            return cls(*words, tuple(map(int, shape)))
        except (ValueError, TypeError, OverflowError, RecursionError) as error:
            raise BadMessage("its masked numbers are not named as they must be") from error


class Note(NamedTuple):
    round: int
    instruction: str
    content: bytes


def as_bits(content: bytes) -> Bits:
    return np.frombuffer(content, dtype="<u8").astype(np.uint64).reshape(-1, _LIMBS)


def as_bytes(bits: Bits) -> bytes:
    return bits.astype("<u8").tobytes()


def split_words(names: Labels, sizes: Ints, words: Bits) -> dict[str, bytes]:
    parts = np.split(words, np.cumsum(sizes)[:-1]) if names else []
    return {name: as_bytes(part) for name, part in zip(names, parts, strict=True)}


class MaskedSums(Reply, combine="union", grain="site"):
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


class AgreedLevels(Reply, combine="union", grain="site"):
    """The levels in which the masked totals come. They are the same from every site."""

    name: Annotated[Labels, "agreed"]  # of a variable of the model, or of a description
    level: Annotated[Labels, "agreed"]

    @classmethod
    def of(cls, by_name: Mapping[str, Sequence[str]]) -> Self:
        names = tuple(name for name, levels in by_name.items() for _ in levels)
        return cls(names, tuple(level for levels in by_name.values() for level in levels))

    @property
    def by_name(self) -> dict[str, tuple[str, ...]]:
        pairs = itertools.groupby(zip(self.name, self.level, strict=True), lambda pair: pair[0])
        return {name: tuple(level for _, level in levels) for name, levels in pairs}


class _Notes(Record):
    round: Annotated[Ints, "note"]
    instruction: Annotated[Labels, "note"]  # the hash of the one that it answers
    size: Annotated[Ints, "note"]  # in words
    sealed: Annotated[Bits, "word"]

    @classmethod
    def of(cls, notes: Sequence[Note]) -> Self:
        rounds, instructions, contents = zip(*notes, strict=True)
        sizes = np.array([len(content) // 8 for content in contents], dtype=np.int64)
        words = np.frombuffer(b"".join(contents), dtype="<u8").astype(np.uint64)
        return cls(np.array(rounds, dtype=np.int64), instructions, sizes, words)

    @property
    def notes(self) -> list[Note]:
        contents = map(as_bytes, np.split(self.sealed, np.cumsum(self.size)[:-1]))
        return list(map(Note, self.round.tolist(), self.instruction, contents))

    def check(self) -> None:
        if len(self.sealed) != self.size.sum(dtype=float):
            raise ValueError("its notes are not as long as it says")


class SealedCounts(_Notes, Reply, combine="union", grain="site"):
    """Thresholds, common levels and masked counts, sealed so that only other sites read them."""


class RelayedNotes(_Notes):
    """What the sites have sealed to one another: by round, and in the order of the run's sites."""
