"""Under secure sums: seal this site's counts to the other sites, and add up everyone's.

The counts are masked as well, so a site learns only the network's. The center learns none.
"""

import itertools
import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import NamedTuple

import numpy as np

from dra_core.crypto.keys import Keyring, frame
from dra_core.crypto.masks import Pads
from dra_core.crypto.notes import sealed, unsealed
from dra_core.errors import RunError
from dra_core.exchange.message import sender_of
from dra_core.maths.arrays import Bits, Ints
from dra_core.plan import Plan
from dra_core.records.masked import Note, RelayedNotes, SealedCounts, as_bytes
from dra_core.values.labels import in_order
from dra_site.release.thresholds import FAILING, OVERLAPS, NetworkCounts, Thresholds

_REMEDY = "Nothing was sent. Start the run again with --retry."
_LEAST_HEAD = 2**14  # a note's head is padded to a power of 2, since its length would tell of it


@dataclass(frozen=True)
class PadSource:
    """One instruction, as it binds the pads of a run's attempt."""

    keyring: Keyring
    token: str
    round: int
    instruction: str
    attempt: int

    def pads(self, plan: Plan) -> Pads:
        parties = [sender_of(site) for site in in_order(plan.sites)]
        keys = (run.digest for run in (plan, plan.score) if run)
        facts = (self.token, plan.key, str(self.attempt), str(self.round), self.instruction)
        return Pads(self.keyring, parties, frame(*facts, frame(*keys), frame(*parties)))


def sealed_counts(
    occasion: PadSource,
    pads: Pads,
    thresholds: Thresholds,
    cells: Mapping[str, Ints],
    levels: Mapping[str, Sequence[str]],
) -> SealedCounts:
    sizes = {name: len(counts) for name, counts in cells.items()}
    head = json.dumps({"thresholds": asdict(thresholds), "sizes": sizes, "levels": levels}).encode()
    head = head.ljust(max(_LEAST_HEAD, 1 << len(head).bit_length()) - 1) + b"\n"
    words = (as_bytes(pads.masked_counts(name, counts)) for name, counts in cells.items())
    content = sealed(pads, b"".join([head, *words]))
    return SealedCounts.of([Note(occasion.round, occasion.instruction, content)])


class _Read(NamedTuple):
    thresholds: Thresholds
    cells: dict[str, Bits]
    levels: dict[str, list[str]]


def _read(pads: Pads, site: str, note: Note) -> _Read:
    plain = unsealed(pads, sender_of(site), note.content)
    if plain is None:
        raise RunError(f"site {site} did not sign the counts relayed for this run. {_REMEDY}")
    text, _, rest = plain.partition(b"\n")
    head = json.loads(text)
    words = np.split(
        np.frombuffer(rest, "<u8"), np.cumsum(list(head["sizes"].values()))[:-1].astype(int)
    )
    cells = dict(zip(head["sizes"], words, strict=False))
    return _Read(Thresholds(**head["thresholds"]), cells, head["levels"])


class OpenedNotes:
    """The notes that the center has relayed. It is trusted for none of them."""

    def __init__(self, relayed: RelayedNotes, occasion: PadSource, plan: Plan) -> None:
        self._own: dict[str, tuple[Pads, Bits]] = {}
        every: list[_Read] = []
        totals: dict[str, Ints] = {}
        for (round_, instruction), group in itertools.groupby(relayed.notes, lambda note: note[:2]):
            notes = list(group)
            if len(notes) != len(plan.sites):
                raise RunError(
                    f"the center did not relay one set of counts from each site. {_REMEDY}"
                )
            pads = replace(occasion, round=round_, instruction=instruction).pads(plan)
            read = {sender_of(s): _read(pads, s, n) for s, n in zip(plan.sites, notes, strict=True)}
            every += read.values()
            for name, ours in read[occasion.keyring.party].cells.items():
                self._own[name] = pads, ours
                parts = [theirs.cells.get(name, ours[:0]) for theirs in read.values()]
                if all(len(part) == len(ours) for part in parts):
                    totals[name] = np.add.reduce(np.array(parts)).astype(np.int64)
            is_near = FAILING in read[occasion.keyring.party].cells and totals[FAILING][1]
            if is_near and any(each.thresholds.cell for each in every):
                # Some people will be left out, so min_cell_size must judge new counts.
                for name in [n for n in self._own if not n.startswith((FAILING, OVERLAPS))]:
                    del self._own[name]
                    totals.pop(name, None)
        if not every or any((total < 0).any() for total in totals.values()):
            raise RunError(f"the masks of the relayed counts do not cancel. {_REMEDY}")
        levels = {
            name: tuple(in_order(level for each in every for level in each.levels.get(name, ())))
            for name in sorted({name for each in every for name in each.levels})
        }
        others = {name: total - self._unmasked(name) for name, total in totals.items()}
        least = Thresholds.strictest(each.thresholds for each in every)
        self.network = NetworkCounts(least, totals, others, frozenset(self._own), levels)

    def _unmasked(self, name: str) -> Ints:
        """This site's own counts, as it sealed them."""
        pads, ours = self._own[name]
        return (ours - pads.masked_counts(name, np.zeros(len(ours), np.int64))).astype(np.int64)

    def require_unchanged(self, cells: Mapping[str, Ints]) -> None:
        """Or the network's counts would vouch for other rows than those that they were made of."""
        for name in cells.keys() & self._own.keys():
            if not np.array_equal(self._unmasked(name), cells[name]):
                raise RunError(f"the site's counts are no longer those relayed. {_REMEDY}")
