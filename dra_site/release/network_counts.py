"""Under secure sums: seal this site's counts to the other sites, and add up everyone's.

The counts are masked as well, so a site learns only the network's. The center learns none.
"""

import itertools
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace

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
from dra_site.release.thresholds import Network, Thresholds

_REMEDY = "Nothing was sent. Start the run again with --retry."
_LEAST_HEAD = 2**12  # a note's head is padded to a power of 2, since its length would tell of it


@dataclass(frozen=True)
class Occasion:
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
    occasion: Occasion, plan: Plan, thresholds: Thresholds, cells: Mapping[str, Ints]
) -> SealedCounts:
    pads = occasion.pads(plan)
    sizes = {name: len(counts) for name, counts in cells.items()}
    head = json.dumps({"thresholds": asdict(thresholds), "sizes": sizes}).encode()
    head = head.ljust(max(_LEAST_HEAD, 1 << len(head).bit_length()) - 1) + b"\n"
    words = (as_bytes(pads.masked_counts(name, counts)) for name, counts in cells.items())
    content = sealed(pads, b"".join([head, *words]))
    return SealedCounts.of([Note(occasion.round, occasion.instruction, content)])


def _read(pads: Pads, site: str, note: Note) -> tuple[Thresholds, dict[str, Bits]]:
    plain = unsealed(pads, sender_of(site), note.content)
    if plain is None:
        raise RunError(f"site {site} did not sign the counts relayed for this run. {_REMEDY}")
    text, _, rest = plain.partition(b"\n")
    head = json.loads(text)
    words = np.split(np.frombuffer(rest, "<u8"), np.cumsum(list(head["sizes"].values()))[:-1])
    return Thresholds(**head["thresholds"]), dict(zip(head["sizes"], words, strict=False))


def network_counts(
    relayed: RelayedNotes, occasion: Occasion, plan: Plan, own: Mapping[str, Ints]
) -> Network:
    """The totals of the counts that every site has. The center is trusted for none of it."""
    thresholds: list[Thresholds] = []
    totals: dict[str, Ints] = {}
    for (round_, instruction), group in itertools.groupby(relayed.notes, lambda note: note[:2]):
        notes = list(group)
        if len(notes) != len(plan.sites):
            raise RunError(f"the center did not relay one set of counts from each site. {_REMEDY}")
        pads = replace(occasion, round=round_, instruction=instruction).pads(plan)
        read = {sender_of(s): _read(pads, s, n) for s, n in zip(plan.sites, notes, strict=True)}
        thresholds += [theirs for theirs, _ in read.values()]
        for name, ours in read[occasion.keyring.party][1].items():
            if name in own and not np.array_equal(pads.masked_counts(name, own[name]), ours):
                raise RunError(f"the site's counts are no longer those relayed. {_REMEDY}")
            parts = [cells.get(name, ours[:0]) for _, cells in read.values()]
            if all(len(part) == len(ours) for part in parts):
                totals[name] = np.add.reduce(np.array(parts)).astype(np.int64)
    if not thresholds or any((total < 0).any() for total in totals.values()):
        raise RunError(f"the masks of the relayed counts do not cancel. {_REMEDY}")
    return Network(Thresholds.strictest(thresholds), totals)
