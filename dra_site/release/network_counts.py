"""Under secure sums: send this site's counts masked and signed, and add up everyone's."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from dra_core.arrays import Ints
from dra_core.crypto.keys import Keyring, frame
from dra_core.crypto.masks import Pads, opened
from dra_core.errors import RunError
from dra_core.exchange.message import sender_of
from dra_core.labels import in_order
from dra_core.records.masked import MaskedCounts, RelayedCounts, as_bits, as_bytes, split_words
from dra_core.spec import Family, RunSpec
from dra_site.release.counts import Counts, Split

_LABEL = "counts"
_REMEDY = "Nothing was sent. Start the run again with --retry."


@dataclass(frozen=True)
class Occasion:
    """One instruction, as it binds the pads of a run's attempt."""

    keyring: Keyring
    token: str
    round: int
    instruction: str

    def pads(self, spec: RunSpec, attempt: int) -> Pads:
        parties = [sender_of(site) for site in in_order(spec.sites)]
        keys = (run.digest() for run in (spec, spec.propensity) if run)
        facts = (self.token, spec.key, str(attempt), str(self.round), self.instruction)
        return Pads(self.keyring, parties, frame(*facts, frame(*keys), frame(*parties)))


def as_cells(counts: Counts) -> Ints:
    sides = (side for split in counts.splits for side in (split.rows, split.events))
    return np.concatenate([[counts.rows, counts.events], *sides]).astype(np.int64)


def with_cells(own: Counts, cells: Ints, spec: RunSpec) -> Counts:
    """The reverse, for the network. Nothing of this site's own is left to quote in a refusal."""
    ends = np.cumsum([2, *(len(split.rows) for split in own.splits for _ in range(2))])
    (rows, events), *sides = np.split(cells, ends[:-1])
    names = (split.variable for split in own.splits)
    splits = list(map(Split, names, sides[::2], sides[1::2]))
    codes = {} if spec.family is Family.POISSON else {"": int(rows)}
    return replace(
        own, rows=int(rows), events=int(events), splits=splits, left_out={"": 0}, codes=codes
    )


def _signed(pads: Pads, by_name: Mapping[str, bytes]) -> bytes:
    return frame(pads.binding, *(frame(name, words) for name, words in by_name.items()))


def _masked(pads: Pads, own: Mapping[str, Ints]) -> dict[str, bytes]:
    return {name: pads.masked(name, cells.tolist()) for name, cells in own.items()}


def signed_counts(
    occasion: Occasion, spec: RunSpec, attempt: int, own: Mapping[str, Ints]
) -> MaskedCounts:
    pads = occasion.pads(spec, attempt)
    by_name = _masked(pads, own)
    signature = as_bits(occasion.keyring.sign(_LABEL, _signed(pads, by_name)))
    answers = {"round": occasion.round, "instruction": (occasion.instruction,)}
    return MaskedCounts.of(by_name, signature=signature, **answers)


def network_counts(
    relayed: RelayedCounts, occasion: Occasion, spec: RunSpec, attempt: int, own: Mapping[str, Ints]
) -> dict[str, Ints]:
    """The totals of the counts in `own`. The center is trusted for none of it."""
    if len(relayed.masked) != len(spec.sites) or len(relayed.instruction) != 1:
        raise RunError(f"the center did not relay one set of counts from each site. {_REMEDY}")
    then = replace(occasion, round=relayed.round, instruction=relayed.instruction[0])
    pads, keyring, by_site = then.pads(spec, attempt), occasion.keyring, {}
    for site, words, signature in zip(spec.sites, relayed.masked, relayed.signature, strict=True):
        party, by_name = sender_of(site), split_words(relayed.name, relayed.size, words)
        if not keyring.verifies(party, _LABEL, _signed(pads, by_name), as_bytes(signature)):
            raise RunError(f"site {site} did not sign the counts relayed for this run. {_REMEDY}")
        by_site[party] = by_name
    if not _masked(pads, own).items() <= by_site[keyring.party].items():
        raise RunError(f"the site's counts are no longer those that were relayed. {_REMEDY}")
    totals = {}
    for name in own:
        total = opened([by_name[name] for by_name in by_site.values()])
        if total is None or not all(0 <= count < 2**62 for count in total):
            raise RunError(f"the masks of the relayed counts do not cancel. {_REMEDY}")
        totals[name] = np.array(total, dtype=np.int64)
    return totals
