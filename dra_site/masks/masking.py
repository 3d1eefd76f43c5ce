"""The gate under secure sums. Every number that leaves is masked here.

A piece is a fit, one variable's description, the groups' totals or the curves. It is judged on
this site's own counts until the network's have been relayed. In place of a piece that does not
pass go random words, and a masked 1. What goes beside the masks is the same from every site.
"""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dra_core.crypto.masks import filled
from dra_core.crypto.slots import locked
from dra_core.errors import RunError
from dra_core.maths.arrays import Ints
from dra_core.parts.description import Description
from dra_core.plan import Plan
from dra_core.plan.obstacles import obstacle_to_masking
from dra_core.raw_sums import LEAST_VARIANCE, packed, raw_fields
from dra_core.records import replies
from dra_core.records.masked import FIT, HELD, AgreedLevels, MaskedSums, Name, RelayedNotes
from dra_core.records.parcel import Parcel
from dra_core.records.record import Record, Reply
from dra_core.records.site_results import KEYS, LockedResults
from dra_core.records.study import CURVES, HeldBack
from dra_core.records.tasks import Ask
from dra_site.config import Policy
from dra_site.masks.agreement import Agreement, common_levels
from dra_site.masks.network_counts import OpenedNotes, PadSource, sealed_counts
from dra_site.masks.site_results import site_results
from dra_site.release.cells import CURVES_HELD, cell_name, digest_of
from dra_site.release.drafts import Found
from dra_site.release.gate import Answer, Gate, require_declared
from dra_site.release.judge import Decision, Judge
from dra_site.release.levels import levels_of
from dra_site.release.thresholds import FAILING, Thresholds


@dataclass(frozen=True)
class _Masked:
    name: str
    records: Sequence[Reply]
    passes: bool
    form: object = None  # its levels or steps. Sums open only if all sites have the same.


class MaskedRound:
    """One round of one run: it reads the other sites' notes, and makes this site's reply."""

    def __init__(
        self, policy: Policy, occasion: PadSource, plan: Plan, task: Parcel, levels: Path
    ) -> None:
        self._policy, self._occasion = policy, occasion
        self._is_first, self._pads = task[Ask].describe, occasion.pads(plan)
        self._least = Thresholds.of(self._policy, plan.min_count)
        relayed = task.get(RelayedNotes)
        self._notes = OpenedNotes(relayed, occasion, plan) if relayed else None
        self.network = self._notes.network if self._notes else None
        self.agreed = Agreement(plan, self.network, levels)
        self._words: dict[str, bytes] = {}

    def answer(self, sections: Mapping[str, Found]) -> Answer:
        whole, agreed = sections[""], self.agreed
        names = {} if self.network else common_levels(whole, self._least.group)
        if obstacle := obstacle_to_masking(agreed.plan.with_levels(names)):
            raise RunError(f"under secure_sums, {obstacle}.")
        if agreed.awaits_levels:
            self._mask("", whole.plan, _Masked(FIT, [], passes=False))
            return self._reply([], {}, names, {"": Parcel()}, {"": Parcel([HeldBack((FIT,))])})
        shared = {tag: agreed.in_shared_levels(s, self._least.group) for tag, s in sections.items()}
        judge = Judge(self._policy, {t: s for t, (s, _) in shared.items()}, self.network)
        if self._notes and not whole.allowed.ruling.left_out:
            self._notes.require_unchanged(judge.cells)
        decisions = judge.decide()
        beside, under = {}, {}
        for tag, decision in decisions.items():
            waiting = (_Masked(name, [], passes=False) for name in shared[tag][1])
            pieces = [*self._pieces(decision), *waiting]
            beside[tag] = Parcel(self._masked(tag, decision.found.plan, pieces))
            under[tag] = pieces
        records: list[Record] = []
        if whole.plan.site_results and self._is_first:
            records += self._locked(whole, under[""])
        sealed = self.network.sealed if self.network else frozenset()
        cells = {name: counts for name, counts in judge.cells.items() if name not in sealed}
        if cell_name("", CURVES) in cells:
            cells[CURVES_HELD] = np.array([CURVES in decisions[""].held], dtype=np.int64)
        if FAILING not in sealed and self._is_first:
            is_refused = any(each.refusal for each in decisions.values())
            fails = np.array([is_refused, bool(whole.allowed.ruling.near)], dtype=np.int64)
            cells |= {FAILING: fails, **whole.allowed.overlaps()}
        plain = {tag: _under_the_masks(pieces) for tag, pieces in under.items()}
        return self._reply(records, cells, names, beside, plain)

    def _reply(
        self,
        records: list[Record],
        cells: Mapping[str, Ints],
        names: Mapping[str, Sequence[str]],
        beside: dict[str, Parcel],
        plain: dict[str, Parcel],
    ) -> Answer:
        if self._is_first and (cells or names):
            records.append(sealed_counts(self._occasion, self._pads, self._least, cells, names))
        content = Parcel([*beside.pop(""), *records, MaskedSums.of(self._words)], beside)
        unmasked = Parcel(plain.pop(""), plain).to_parquet()
        return Answer(content.to_parquet(), unmasked=unmasked)

    def _pieces(self, decision: Decision) -> Iterator[_Masked]:
        """The fit comes first."""
        records, plan = Gate(self._policy, decision).to_be_masked(), decision.found.plan
        _require_digits(records)
        yield _Masked(FIT, records, not decision.refusal, plan.found_levels)
        for piece in decision.pieces:
            if not piece.record.can_be_masked():
                raise TypeError(f"{piece.record.wire} may not leave under a mask")
            form = piece.spans.is_end.tobytes() if piece.spans else levels_of(piece)
            yield _Masked(piece.name, [piece.record], piece.name not in decision.held, form)

    def _masked(self, tag: str, plan: Plan, pieces: Sequence[_Masked]) -> Iterator[Reply]:
        """Masks a section's pieces. It yields what goes beside them."""
        require_declared((record for piece in pieces for record in piece.records), self.agreed.plan)
        declined = [r for r in pieces[0].records if isinstance(r, replies.Declined)]
        for piece in pieces:
            try:
                self._mask(tag, plan, piece)
            except OverflowError:
                if self._is_first or piece.name != FIT:
                    raise RunError(
                        "a sum is over 2^116, too large to mask. Rescale the covariates, the times"
                        " or the weights."
                    ) from None
                declined = [replies.Declined(overflow=True)]
        yield from declined
        described = {
            piece.name: record.level
            for piece in pieces
            for record in piece.records
            if isinstance(record, Description) and piece.form
        }
        if self._is_first and (levels := {**plan.found_levels, **described}):
            yield AgreedLevels.of(levels)

    def _mask(self, tag: str, plan: Plan, piece: _Masked) -> None:
        pads, form = self._pads, digest_of(piece.form)
        held = Name(tag, piece.name, form, HELD).text
        words = {held: pads.masked(held, [int(not piece.passes)])}
        sums = [record for record in piece.records if record.can_be_masked()]
        fill = functools.partial(filled, pads.keyring.noise_key)
        for kind, fields in raw_fields(plan, sums, fill).items():
            for column in (column for column in kind.columns if column.field in fields):
                whole = fields[column.field]
                name = Name(tag, piece.name, form, kind.wire, column.field, np.shape(whole)).text
                words[name] = self._words_for(name, packed(whole, column), piece.passes)
        self._words |= words

    def _words_for(self, name: str, numbers: Sequence[int], passes: bool) -> bytes:
        return (
            self._pads.masked(name, numbers) if passes else self._pads.withheld(name, len(numbers))
        )

    def _locked(self, found: Found, shown: list[_Masked]) -> Iterator[LockedResults]:
        contents = {}
        for name, records, passes in site_results(self._policy, found, self.network):
            require_declared(records, found.plan)
            slots, contents[name] = locked(self._pads, Parcel(records).to_parquet())
            held, keys = (Name("", name, "", table).text for table in (HELD, KEYS))
            self._words[held] = self._pads.masked(held, [int(not passes)])
            self._words[keys] = self._words_for(keys, slots, passes)
            shown.append(_Masked(name, records, passes))
        if contents:
            sizes = np.array([len(content) // 8 for content in contents.values()])
            words = np.frombuffer(b"".join(contents.values()), "<u8").astype(np.uint64)
            yield LockedResults(tuple(contents), sizes, words)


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


def _under_the_masks(pieces: Sequence[_Masked]) -> Parcel:
    passed = (record for piece in pieces if piece.passes for record in piece.records)
    sent = [record for record in passed if not isinstance(record, replies.Declined)]
    variables = [record for record in sent if isinstance(record, Description)]
    records = [record for record in sent if not isinstance(record, Description)]
    if variables:
        records.append(Description.joined(variables))
    if held := tuple(piece.name for piece in pieces if not piece.passes):
        records.append(HeldBack(held))
    return Parcel(records)
