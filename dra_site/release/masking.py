"""The gate under secure sums. Every number that leaves is masked here.

A piece is a fit, one variable's description, the groups' totals or the curves. It is judged on
this site's own counts until the network's have been relayed. In place of a piece that does not
pass go random words, and a masked 1.
"""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dra_core.crypto.masks import Pads, filled
from dra_core.errors import RunError
from dra_core.plan import Plan
from dra_core.records import replies
from dra_core.records.masked import FIT, HELD, MaskedSums, Name, RelayedNotes
from dra_core.records.parcel import Parcel
from dra_core.records.raw_sums import LEAST_VARIANCE, packed, raw_fields
from dra_core.records.record import Record, Reply, columns_of
from dra_core.records.study import Description, HeldBack
from dra_core.records.tasks import Ask
from dra_site.config import Policy
from dra_site.release.gate import TRENDS, Answer, Gate, require_declared
from dra_site.release.judge import Decision, Judge
from dra_site.release.network_counts import (
    Occasion,
    network_counts,
    sealed_counts,
)


@dataclass(frozen=True)
class _Piece:
    name: str
    records: Sequence[Reply]
    passes: bool


def masked_answer(policy: Policy, occasion: Occasion, task: Parcel, judge: Judge) -> Answer:
    plan, relayed = judge.plan, task.get(RelayedNotes)
    network = network_counts(relayed, occasion, plan, judge.cells) if relayed else None
    decisions = judge.decide(network)
    pads, is_first = occasion.pads(plan), task[Ask].describe
    words: dict[str, bytes] = {}
    in_the_clear, unmasked = {}, {}
    for tag, decision in decisions.items():
        pieces = list(_pieces(policy, decision, is_judged=network is not None))
        declined = [r for r in pieces[0].records if isinstance(r, replies.Declined)]
        require_declared((record for piece in pieces for record in piece.records), plan)
        for piece in pieces:
            try:
                words |= _words(pads, tag, decision.found.plan, piece)
            except OverflowError:
                if is_first or piece.name != FIT:
                    raise RunError(
                        "a sum is over 2^116, too large to mask. Rescale the covariates, the times"
                        " or the weights."
                    ) from None
                declined = [replies.Declined(overflow=True)]
        in_the_clear[tag], unmasked[tag] = Parcel(declined), _under_the_masks(pieces)
    records: list[Record] = [*in_the_clear.pop(""), MaskedSums.of(words)]
    awaits_counts = not relayed
    if is_first and not relayed:
        records.append(sealed_counts(occasion, plan, decisions[""].guards.least, judge.cells))
    plain = Parcel(unmasked.pop(""), unmasked).to_parquet()
    return Answer(
        Parcel(records, in_the_clear).to_parquet(), unmasked=plain, awaits_counts=awaits_counts
    )


def _pieces(policy: Policy, decision: Decision, is_judged: bool) -> Iterator[_Piece]:
    """The fit comes first. `is_judged` is whether the counts were the network's."""
    records = Gate(policy, decision).to_be_masked()
    if is_judged and decision.guards.holds_trend_back(decision.counts):
        records = [record for record in records if not isinstance(record, TRENDS)]
    _require_digits(records)
    yield _Piece(FIT, records, not decision.refusal)
    for piece in decision.pieces:
        if not piece.record.can_be_masked():
            raise TypeError(f"{piece.record.wire} may not leave under a mask")
        yield _Piece(piece.name, [piece.record], piece.name not in decision.held)


def _require_digits(records: Sequence[Reply]) -> None:
    parcel = Parcel(records)
    moments, counts = parcel.get(replies.Moments), parcel.get(replies.RowCounts)
    if not (moments and counts and counts.weight):
        return
    variances = dict(zip(moments.terms.names, np.diag(moments.scatter), strict=True))
    if triangle := parcel.get(replies.Triangle):
        variances["the outcome"] = np.sum(triangle.factor[1:, -1] ** 2)
    # Small weights lose digits just as a small unit does.
    least = LEAST_VARIANCE * max(counts.weight, counts.people)
    for name, scatter in variances.items():
        if 0 < scatter < least:
            raise RunError(
                f"the variance of {name} is under 2^-75, too small to mask. Rescale it or the"
                " weights."
            )


def _words(pads: Pads, tag: str, plan: Plan, piece: _Piece) -> dict[str, bytes]:
    held = Name(tag, piece.name, HELD).text
    words = {held: pads.masked(held, [int(not piece.passes)])}
    sums = [record for record in piece.records if record.can_be_masked()]
    fill = functools.partial(filled, pads.keyring.noise_key)
    for kind, fields in raw_fields(plan, sums, fill).items():
        for column in (column for column in columns_of(kind) if column.field in fields):
            whole = fields[column.field]
            name = Name(tag, piece.name, kind.wire, column.field, np.shape(whole)).text
            numbers = packed(whole, column)
            words[name] = (
                pads.masked(name, numbers) if piece.passes else pads.withheld(name, len(numbers))
            )
    return words


def _under_the_masks(pieces: Sequence[_Piece]) -> Parcel:
    sent = [r for piece in pieces if piece.passes for r in piece.records if r.can_be_masked()]
    variables = [record for record in sent if isinstance(record, Description)]
    records = [record for record in sent if not isinstance(record, Description)]
    if variables:
        records.append(Description.joined(variables))
    if held := tuple(piece.name for piece in pieces if not piece.passes):
        records.append(HeldBack(held))
    return Parcel(records)
