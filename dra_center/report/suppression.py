"""`suppress_under`: which counts the report hides. One decision serves every table and figure."""

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence

from dra_center.exports.runs import GROUPS, Run
from dra_center.report import counts
from dra_center.report.audit import Combination, CountAudit
from dra_center.report.counts import ALL, Count, Headcount
from dra_center.report.wording import HIDDEN
from dra_core.text import printable

_STAGES = ("after", "before")
# Digits that cannot count people. Any other number from 1 up may.
_NO_COUNTS = (
    r"\b[Ss]ites? \w+(?:, \d+\b)*",
    r"[=<>] ?-?\w+(?:\.\d+)?",  # a level, or a bound
    r'"[^"]*"',
    r"\b(?:max_time|km_unit|time_unit|min_count\w+|ps_[a-z]+|ridge)(?::| of| is)? \d+(?:\.\d+)?",
    r"\b\d+(?: of \d+)? (?:site|iteration|round|term|level|run|day|year)s?\b",
    r"\b0 (?:or|and) 1\b|\b0/1\b|\b1:\d+\b|\b\d{4}-\d\d-\d\d\b",
    r"\b(?:\d+-?)?[^\W\d]\w*(?:-\w+)*",  # words, such as x1, 2nd, 30-day and ICD-10
    r"\b0(?:\.\d+)?\b",
)
_NUMBER = r"\d+(?:,\d{3})*(?:\.\d+)?"


def _combined(plus: Iterable[Count], minus: Iterable[Count] = ()) -> Combination:
    """A zero is never hidden, so it is no unknown."""
    weights: Counter[Hashable] = Counter(count for count in plus if count.value)
    weights.subtract(count for count in minus if count.value)
    return weights


def _table1_cells(run: Run) -> Iterator[tuple[str, str, dict[str, dict[str, Count]]]]:
    """Each unweighted variable and stage, with its people by group and value."""
    for name, rows in counts.described(run).items():
        for stage in _STAGES:
            if not counts.is_weighted(run, stage) and any(row["Stage"] == stage for row in rows):
                treated, untreated = (counts.cells(rows, stage, group) for group in GROUPS)
                both = {value: size + untreated[value] for value, size in treated.items()}
                each = zip((ALL, *GROUPS), (both, treated, untreated), strict=True)
                yield (
                    name,
                    stage,
                    {
                        group: {value: Count("people", group, size) for value, size in own.items()}
                        for group, own in each
                    },
                )


class _Relations:
    """How the counts of a request hang together, and which sums and differences are small."""

    def __init__(self, runs: Sequence[Run], least: int) -> None:
        self._least = least
        self.identities: list[Combination] = []
        self.secrets: list[Combination] = []
        alike: dict[tuple[object, ...], set[Count]] = defaultdict(set)
        for run in runs:
            self._add_groups(run)
            self._add_subgroups(run)
            self._add_attrition(run)
            self._add_table1(run)
            outcome = (run.spec.plan.model.censoring or run.spec.outcome).casefold()
            for group, (people, events) in counts.headcounts(run, "before").items():
                alike[group,].update(filter(None, [people]))
                alike[group, outcome].update(filter(None, [events]))
        for each in alike.values():
            self._guard_differences(sorted(each))

    def _guard_differences(self, ordered: Sequence[Count]) -> None:
        """One run's cohort may be another's less a few people, or less a few events."""
        for at, smaller in enumerate(ordered):
            for larger in ordered[at + 1 : at + self._least]:
                self._guard([larger], [smaller])

    def _guard(self, plus: Sequence[Count | None], minus: Sequence[Count | None] = ()) -> None:
        added, taken = ([count for count in side if count] for side in (plus, minus))
        value = sum(count.value for count in added) - sum(count.value for count in taken)
        if None not in (*plus, *minus) and 0 < value < self._least:
            self.secrets.append(_combined(added, taken))

    def _guard_all(self, parts: Sequence[Count]) -> None:
        """Sums too: two hidden counts that add up to 2 are both 1."""
        small = [part for part in parts if 0 < part.value < self._least]
        for start in range(len(small)):
            for end in range(start + 1, min(start + self._least, len(small)) + 1):
                self._guard(small[start:end])

    def _add_whole(self, whole: Count | None, parts: Sequence[Count | None], of: str = "") -> None:
        """What the parts leave over is never shown, but is a count like any other."""
        known = [part for part in parts if part]
        if whole and known and (rest := whole.value - sum(part.value for part in known)) >= 0:
            known.append(Count(whole.what, f"the rest {of}", rest))
            self.identities.append(_combined([whole], known))
        self._guard_all(known)

    def _add_headcount(self, own: Headcount) -> None:
        self._guard([own.people])
        self._guard([own.events])
        self._guard([own.people], [own.events])

    def _add_groups(self, run: Run) -> None:
        after, before = (counts.headcounts(run, stage) for stage in _STAGES)
        for stage in (after, before):
            for everyone, *groups in zip(*stage.values(), strict=True):
                self._add_whole(everyone, groups)
        for group in (ALL, *GROUPS):
            self._add_headcount(before[group])
            self._add_headcount(after[group])
            for earlier, later in zip(before[group], after[group], strict=True):
                self._guard([earlier], [later])

    def _add_subgroups(self, run: Run) -> None:
        by_variable = defaultdict(list)
        for row in run.rows("subgroups"):
            sizes = {group: counts.in_subgroup(row, group) for group in (ALL, *GROUPS)}
            for group, own in sizes.items():
                by_variable[row["Variable"], group].append(own)
                self._add_headcount(own)
            for everyone, *groups in zip(*sizes.values(), strict=True):
                self._add_whole(everyone, groups)
        # Where the design is made anew in each subgroup, the levels need not add up to the run.
        is_remade = bool(run.spec.ps_trim or run.spec.plan.design.has_sets)
        for (variable, group), stage in itertools.product(by_variable, _STAGES):
            levels = by_variable[variable, group]
            for whole, *parts in zip(counts.headcounts(run, stage)[group], *levels, strict=True):
                listed = sum(part.value for part in parts if part)
                if whole and (listed == whole.value or not is_remade):
                    self._add_whole(whole, parts, f"of {variable}")

    def _add_table1(self, run: Run) -> None:
        """A variable with a small cell is hidden, but other tables may count its other cells."""
        for _, stage, by_group in _table1_cells(run):
            if any(0 < n.value < self._least for own in by_group.values() for n in own.values()):
                for group, own in by_group.items():
                    self._add_whole(counts.headcounts(run, stage)[group].people, [*own.values()])
                for everyone, *groups in zip(*(o.values() for o in by_group.values()), strict=True):
                    self._add_whole(everyone, groups)

    def _add_attrition(self, run: Run) -> None:
        if steps := counts.attrition(run):
            self._guard_all(steps.excluded)
            pairs = itertools.pairwise(steps.remaining)
            for (earlier, later), excluded in zip(pairs, steps.excluded, strict=True):
                self._add_whole(earlier, [later, excluded])
            self._guard([steps.read])


def _by_importance(runs: Sequence[Run]) -> Iterator[Count | None]:
    """Where one of two counts must go, the later one does."""
    for run in runs:
        for kind in zip(*counts.headcounts(run, run.last_stage).values(), strict=True):
            yield from kind
    for run in runs:
        for row in run.rows("subgroups"):
            yield from counts.in_subgroup(row)
        for kind in zip(*counts.headcounts(run, "before").values(), strict=True):
            yield from kind
    for steps in filter(None, map(counts.attrition, runs)):
        yield from (steps.read, steps.remaining[-1], *steps.excluded)
    for run in runs:
        for row, group in itertools.product(run.rows("subgroups"), GROUPS):
            yield from counts.in_subgroup(row, group)


class Suppression:
    """The counts that one report may show, and the means to hide the others in cells and prose."""

    def __init__(self, runs: Sequence[Run], least: int) -> None:
        self.least = least
        self.is_on = least > 1
        self._shown: set[Count] = set()
        self._telling: set[tuple[str, str, str]] = set()
        # The request's own words, such as the labels of its conditions, count no one.
        given = {
            w for run in runs for w, _ in run.spec.plan.rows.conditions if re.search(r"[^\W\d]", w)
        }
        kept = [*(rf"(?<![\w,.]){re.escape(w)}(?!\w)" for w in sorted(given)[::-1]), *_NO_COUNTS]
        self._numbers = re.compile(f"(?P<kept>{'|'.join(kept)})|{_NUMBER}")
        if self.is_on:
            relations = _Relations(runs, least)
            audit = CountAudit(relations.identities, relations.secrets)
            wanted = dict.fromkeys(count for count in _by_importance(runs) if count)
            self._shown = {count for count in wanted if not count.value or audit.allows(count)}
            self._telling = set(self._telling_variables(runs, audit, set(wanted) - self._shown))

    def _telling_variables(
        self, runs: Sequence[Run], audit: CountAudit, hidden: set[Count]
    ) -> Iterator[tuple[str, str, str]]:
        """Those of a Table 1 that would give away what another table hides, in any run."""
        hidden = hidden | {count._replace(what="people") for count in hidden}  # a flag of events
        earlier: dict[tuple[str, str, str], set[int]] = defaultdict(set)
        for run in runs:
            for name, stage, by_group in _table1_cells(run):
                # Of a group whose size is hidden, Table 1 has only whole percents.
                sizes = counts.headcounts(run, stage)
                exact = [group for group in GROUPS if self.shows(sizes[group].people)]
                cells = {
                    (name.casefold(), group, value): count
                    for group in (by_group if len(exact) == len(GROUPS) else exact)
                    for value, count in by_group[group].items()
                    if count.value and count != sizes[group].people
                }
                is_near = stage == "before" and any(
                    self.is_small(count.value - other)
                    for cell, count in cells.items()
                    for other in earlier[cell]
                )
                if (
                    is_near
                    or hidden & {*cells.values()}
                    or not all(map(audit.allows, cells.values()))
                ):
                    yield run.id, name, stage
                elif stage == "before":
                    for cell, count in cells.items():
                        earlier[cell].add(count.value)

    def hides_variable(self, run: Run, name: str, stage: str) -> bool:
        return (run.id, name, stage) in self._telling

    def shows_rate(self, own: Headcount) -> bool:
        """A rate gives the events. It gives the people only roughly, since their times differ."""
        people, events = (count.value if count else 0 for count in own)
        is_vague = own.events is not None and not self.is_small(people - events)
        return self.shows(own.events) and (self.shows(own.people) or is_vague)

    def is_small(self, people: float) -> bool:
        """For a count that is worked out from a share or from weights, so may not be whole."""
        return 1e-6 < abs(people) < self.least - 1e-6 and self.is_on

    def shows(self, *every: Count | None) -> bool:
        return not self.is_on or all(count is None or count in self._shown for count in every)

    def text(self, count: Count | None) -> str:
        return "" if count is None else f"{count.value:,}" if self.shows(count) else HIDDEN

    def prose(self, text: str) -> str:
        """A warning or a reason, which may quote any count."""
        if self.is_on:
            text = self._numbers.sub(lambda found: found["kept"] or HIDDEN, text)
        return printable(text)
