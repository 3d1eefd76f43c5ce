"""The one rule: no total leaves that, with any that have left, would set one or two people apart.

Each of a run's totals is judged in turn, and remembered. One that is near is refused, has a few
more people left out, or is rounded. docs/audit.md gives the reasons.
"""

import base64
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dra_core.maths.arrays import Ints, mixed
from dra_core.plan import Family, Plan
from dra_core.records.masked import FIT
from dra_site.memory.store import Memory, Ruling, Told
from dra_site.memory.totals import COUNT, IfNear, Members, Total, count, name_in
from dra_site.release.cover import WINDOW, Window, windows
from dra_site.release.guards import Refused
from dra_site.release.nearness import Cover, Nearness, flags_are_near, measures_of
from dra_site.release.thresholds import FAILING, NetworkCounts

_MOST_BLOCKS = 64
_BYTES_AT_ONCE = 2**19
# Each tag with its totals, in turn. A subgroup's depend on whom the run's own have left out.
Sections = Callable[[Mapping[str, Sequence[int]]], Iterable[tuple[str, Sequence[Total]]]]


@dataclass(frozen=True)
class Asker:
    """One attempt of a run, as the memory knows it."""

    request_id: str
    token: str
    plan: Plan
    attempt: int
    files: str  # their fingerprint

    @property
    def key(self) -> str:
        return f"{self.token} {self.plan.key} {self.attempt} {self.files}"


class Rule:
    """The rule, as it applies to one attempt. `least` is min_count_dropped."""

    def __init__(self, memory: Memory, asker: Asker, least: int) -> None:
        self._memory, self._asker, self._least = memory, asker, least
        self._network = " ".join(asker.plan.network)
        self._others = [each for key, each in memory.rulings.items() if key != asker.key]
        self._earlier = [total for ruling in self._others for total in ruling.totals]

    def apply(self, sections: Sections, network: NetworkCounts | None) -> Ruling:
        """A ruling stands for the whole attempt, so the same people are left out each time."""
        made = self._memory.rulings.get(self._asker.key)
        cover = self._cover(made, network) if made and network else None
        if made is None or (made.waits and cover is not None):
            made = self._judged(sections, cover)
            self._require_same_sites(made.is_empty)
        if cover is not None and network and np.any(network.cells.get(FAILING, 0)):
            made = made.model_copy(update={"totals": _marked(made.totals, is_cover=True)})
        if made != self._memory.rulings.get(made.key):
            self._memory.keep(made)
        return made

    def cells(self, ruling: Ruling) -> dict[str, Ints]:
        """For the other sites."""
        return {window.name: window.cells(self._memory) for window in self._windows(ruling)}

    def _require_same_sites(self, is_empty: bool) -> None:
        of_request = (each for each in self._others if each.request == self._asker.token)
        if self._network and any(each.is_empty != is_empty for each in of_request):
            raise Refused(
                "refused by secure_sums: the site has rows in one run of the request and none in "
                "another, so two totals would differ by a site, and reveal it. Start a new request "
                "without that site."
            )

    def _windows(self, ruling: Ruling) -> list[Window]:
        return [Window(columns, self._earlier, ruling.totals) for columns in ruling.windows]

    def _cover(self, ruling: Ruling, network: NetworkCounts) -> Cover | None:
        """None until the sites' overlaps have been relayed."""
        if FAILING not in network.sealed:
            return None
        agreed = next((each for each in self._windows(ruling) if each.name in network.others), None)
        sites = len(self._asker.plan.sites)
        return agreed.cover(network.others[agreed.name], sites) if agreed else Cover()

    def _judged(self, sections: Sections, cover: Cover | None) -> Ruling:
        asker, is_final = self._asker, cover is not None or not self._network
        trial = _Trial(self._memory, asker, self._least, self._earlier, cover)
        is_empty = True
        for tag, totals in sections(trial.left_out):
            trial.judge(tag, totals, may_reduce=is_final)
            is_empty &= not any(total.size for total in totals)
        waits = not is_final and (bool(trial.near) or self._must_wait(trial.totals))
        return Ruling(
            key=asker.key,
            request=asker.token,
            totals=_marked(trial.totals, is_sent=False) if waits else tuple(trial.totals),
            near=trial.near,
            left_out=trial.left_out,
            blurred=tuple(trial.blurred),
            in_clear=tuple(trial.in_clear),
            waits=waits,
            windows=windows(self._earlier, self._network, asker.token) if self._network else (),
            is_empty=is_empty,
        )

    def _must_wait(self, totals: Sequence[Told]) -> bool:
        """Behind a run that waits, or beside a total whose cover new ones could undo."""
        if any(each.waits and each.request == self._asker.token for each in self._others):
            return True
        measures = frozenset().union(*(measures_of(told.measures) for told in totals))
        covered = (old for old in self._earlier[-WINDOW:] if old.is_covered and old.is_sent)
        return any(measures_of(old.measures) & measures for old in covered)


def _marked(totals: Iterable[Told], **marks: bool) -> tuple[Told, ...]:
    return tuple(each.model_copy(update=marks) for each in totals)


class _Trial:
    """The judging of one run's totals in turn. Each that passes counts against the next."""

    def __init__(
        self, memory: Memory, asker: Asker, least: int, earlier: Sequence[Told], cover: Cover | None
    ) -> None:
        self._memory, self._asker, self._least = memory, asker, least
        self._sent = [old for old in earlier if old.is_sent]
        self._alone = Nearness(memory, least, self._sent, Cover())
        self._covered = cover and Nearness(memory, least, self._sent, cover)
        self.totals: list[Told] = []
        self.near: dict[str, str] = {}
        self.left_out: dict[str, tuple[int, ...]] = {}
        self.blurred: list[str] = []
        self.in_clear: list[str] = []

    def judge(self, tag: str, totals: Sequence[Total], may_reduce: bool) -> None:
        start, own = len(self._sent), dict[str, Told]()
        for total in sorted(totals, key=lambda each: each.if_near is not IfNear.REFUSE):
            name, told = name_in(tag, total.name, total.pattern), self._told(tag, total)
            if total.name == FIT and self._alone.has_left_unmasked(told):
                self.in_clear.append(tag)
            told, near = self._tried(told)
            if total.if_near is IfNear.REDUCE and may_reduce:
                for people, candidate in self._reduced(tag, total, own, bool(near)):
                    fewer, is_near = self._tried(candidate)
                    if not is_near:
                        told, near, self.left_out[name] = fewer, None, tuple(people.tolist())
                        break
            if total.has_products and not told.has_products:  # only a linear fit needs them exact
                earlier = (old for each in self._alone.comparable(told) for old in each)
                self.blurred += [tag] * any(flags_are_near(told, old) for old in earlier)
                (told,) = _marked([told], has_products=tag not in self.blurred)
            (own[name],) = _marked([told], is_sent=not near)
            self.near |= {name: near.run} if near else {}
            self._sent += [] if near else [own[name]]
        if any(t.if_near is IfNear.REFUSE and name_in(tag, t.name) in self.near for t in totals):
            del self._sent[start:]
            own = dict(zip(own, _marked(own.values(), is_sent=False), strict=True))
        self.totals += own.values()

    def _tried(self, told: Told) -> tuple[Told, Told | None]:
        near = self._alone.near(told)
        if not self._covered:
            return told, near
        return _marked([told], is_covered=bool(near))[0], self._covered.near(told)

    def _told(self, tag: str, total: Total) -> Told:
        asker, rows, sketches = self._asker, self._asker.plan.rows, total.sketches.items()
        return Told(
            column=f"{asker.token} {asker.plan.key} {tag}/{total.name}",
            run=f"run {asker.plan.run_id} of request {asker.request_id}",
            network=" ".join(asker.plan.network),
            measures="\n".join(sorted(total.measures)),
            members=self._memory.name_of(total.members),
            size=total.size,
            sketches={
                name: base64.b64encode(s.astype("<u2").data).decode() for name, s in sketches
            },
            weights=f"{rows.weight} {rows.freq} {asker.plan.design.truncate}",
            pattern=total.pattern,
            has_gaps=total.has_gaps,
            is_side=total.is_side,
            has_products=total.has_products and asker.plan.model.family is Family.LINEAR,
        )

    def _reduced(
        self, tag: str, total: Total, own: Mapping[str, Told], is_near: bool
    ) -> Iterator[tuple[Ints, Told]]:
        """Whom to try leaving out, and the total without them."""
        stand_in = own.get(name := name_in(tag, total.stand_in, total.pattern))
        # Where counts are hidden, so must be the events of a block that only one stage lacks.
        block = len(self.left_out.get(name, ())) * (COUNT in total.measures)
        if (
            stand_in
            and stand_in.is_sent
            and (is_near or block)
            and 0 < total.size - stand_in.size < self._least + block
        ):
            beyond = total.members & ~self._memory.members(stand_in.members)
            told = self._told(tag, total)
            sketches = {key: stand_in.sketches.get(key, old) for key, old in told.sketches.items()}
            taken = {"members": stand_in.members, "size": stand_in.size, "sketches": sketches}
            yield np.flatnonzero(np.unpackbits(beyond)), told.model_copy(update=taken)
        secret = self._memory.index.secret
        for people in _blocks(total.members, self._least, secret) if is_near else ():
            yield people, self._told(tag, total.without(people))


def _blocks(members: Members, least: int, secret: int) -> Iterator[Ints]:
    """Blocks of a set's people, and then larger ones. Their order and their size are secret."""
    size, first = least + secret % least, np.zeros(0, np.int64)
    for start in range(0, len(members), _BYTES_AT_ONCE):
        more = np.flatnonzero(np.unpackbits(members[start : start + _BYTES_AT_ONCE]))
        first = np.append(first, 8 * start + more)
        order = np.argsort(mixed(first.astype(np.uint64) ^ np.uint64(secret)))
        first = first[order[: size * _MOST_BLOCKS]]
    for each in (size, 3 * size, 9 * size):
        if count(members) >= each + least:
            yield from first[: len(first) // each * each].reshape(-1, each)
