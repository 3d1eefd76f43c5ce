"""The counts of people and events in a run's tables."""

import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from dra_center.exports.runs import GROUPS, Row, Run
from dra_center.findings.held import COUNTS
from dra_center.findings.steps import NOT_MEETING
from dra_center.parts.enrolment import ONE_EACH, ROWS_EACH
from dra_center.parts.event_count import EVENTS
from dra_core.plan.names import folded

ALL = "all"


class Count(NamedTuple):
    """A count of people or events. Equal ones may count the same people, even in other runs."""

    what: str  # "people", "events", or a reason for leaving rows out
    group: str
    value: int


class Headcount(NamedTuple):
    """A group's people and events, where they are known."""

    people: Count | None = None
    events: Count | None = None

    @classmethod
    def of(cls, group: str, people: float | None, events: float | None = None) -> "Headcount":
        return cls(
            None if people is None else Count("people", group, round(people)),
            None if events is None else Count("events", group, round(events)),
        )


class Attrition(NamedTuple):
    """The rows that a run read, and those that it left out at each step."""

    read: Count
    excluded: list[Count]
    is_partial: bool = False  # the sites left the first steps blank, and `read` is what those left

    @property
    def remaining(self) -> list[Count]:
        """The rows before the first exclusion, and after each."""
        counts = [self.read]
        for step in self.excluded:
            counts.append(Count("people", ALL, counts[-1].value - step.value))
        return counts


class Described(NamedTuple):
    """One group's values of one variable or level of `table1`, at one stage."""

    known: float
    missing: float
    mean: float | None
    sd: float | None

    @classmethod
    def of(cls, row: Row, group: str) -> "Described":
        people, missing, mean, sd = (
            row[name + group.capitalize()] for name in ("N", "NMiss", "Mean", "SD")
        )
        return cls(people or 0, missing or 0, mean, sd)

    def could_be_two_valued(self) -> bool:
        """Whether its spread is that of two whole numbers in a row, such as 0 and 1."""
        if self.mean is None or self.sd is None or self.known < 2:
            return True
        variance = self.mean % 1 * (1 - self.mean % 1)
        return variance - 1e-9 <= self.sd**2 <= variance * self.known / (self.known - 1) + 1e-9

    def sides(self) -> tuple[float, float]:
        """The people with each of two values; after weighting, about as many."""
        upper = (self.mean or 0) % 1 * self.known
        return upper, self.known - upper


def described(run: Run) -> dict[str, list[Row]]:
    """The rows of `table1`, by variable."""
    by_name: dict[str, list[Row]] = {}
    for row in run.rows("table1"):
        by_name.setdefault(row["Variable"], []).append(row)
    return by_name


def lacks_people(row: Row) -> bool:
    """Whether a row of `table1` or `balance` lacks a site. Before 0.4 only such rows had a Note."""
    return bool(row.get("SitesLacking", row.get("Note")))


def is_counted(rows: Sequence[Row]) -> bool:
    """Whether a variable's means are shares, from which counts follow."""
    before = (Described.of(row, g) for row in rows if row["Stage"] == "before" for g in GROUPS)
    return any(row["Level"] for row in rows) or all(each.could_be_two_valued() for each in before)


def is_weighted(run: Run, stage: str) -> bool:
    """Whether `table1` is weighted. Sets may be, even where the fit takes no weights."""
    spec = run.spec
    by_sets = (spec.ps_match or 0) > 1 or (spec.plan.design.is_conditional and not spec.ps_match)
    return bool(spec.weight) or (stage == "after" and (run.is_weighted or by_sets))


def cells(rows: Sequence[Row], stage: str, group: str) -> dict[str, int]:
    """A variable's people in one group, by value, as an unweighted `table1` gives them."""
    samples = {
        row["Level"] or "": Described.of(row, group) for row in rows if row["Stage"] == stage
    }
    first = next(iter(samples.values()))
    if "" not in samples:
        found = {level: (each.mean or 0) * each.known for level, each in samples.items()}
    else:
        found = (
            dict(zip("10", first.sides(), strict=True)) if is_counted(rows) else {"": first.known}
        )
    return {value: round(size) for value, size in (found | {"no value": first.missing}).items()}


def network_rows(run: Run, table: str, stage: str) -> dict[str, Row]:
    """A table's rows for the whole network at one stage, by group."""
    rows = run.rows(table)
    return {row["Group"]: row for row in rows if row.get("dp_cd") is None and row["Stage"] == stage}


def _events(rate: Row) -> float | None:
    """A group's events: unweighted, where the table has those."""
    return rate.get("Events" if rate.get("NEvents") is None else "NEvents")


def _by_group(run: Run, stage: str) -> dict[str, Headcount]:
    rates = network_rows(run, "rates" if run.has("rates") else "group_counts", stage)
    if all(group in rates for group in GROUPS):
        return {g: Headcount.of(g, rates[g]["N"], _events(rates[g])) for g in GROUPS}
    weights = {row["Group"].lower(): row["N"] for row in run.rows("weight_sum")}
    if weights and stage == run.last_stage:
        return {g: Headcount.of(g, weights[g]) for g in GROUPS}
    described = [row for row in run.rows("table1") if row["Stage"] == stage]
    return {group: Headcount.of(group, _largest(described, group)) for group in GROUPS}


def _largest(described: list[Row], group: str) -> int | None:
    """A group's size in `table1`. A variable that some site held back describes fewer people."""
    name = group.capitalize()
    sizes = (row[f"N{name}"] + row[f"NMiss{name}"] for row in described if row[f"N{name}"])
    return max(sizes, default=None)


def joins_rows(run: Run) -> bool:
    """Whether its attrition counts people, who may have several rows each."""
    return any(row["Criterion"] != "Rows read" for row in run.rows("attrition")[:1])


def _counts_people(run: Run) -> bool:
    plan = run.plan
    if joins_rows(run) or ROWS_EACH in run.facts:
        return joins_rows(run) or run.facts[ROWS_EACH] == ONE_EACH
    # Start-stop rows need an entry that is read from the data. A lag is the same for everyone.
    read = plan.sources([plan.rows.entry]) - folded(name for name, _ in plan.derivations)
    return not (plan.rows.id_var or read)


def _is_within(run: Run, other: Run) -> bool:
    """Whether it names no id, and draws its rows from those of the other."""
    own, wider = run.plan.rows, other.plan.rows
    is_narrower = own.dataset == wider.dataset and set(wider.conditions) <= set(own.conditions)
    return is_narrower and not (own.cluster or joins_rows(other))


def unit(runs: Sequence[Run]) -> str:
    """What the runs' sizes count. Rows are not called people where one may have several."""
    runs = [run for run in runs if run.record.tables] or runs  # a failed run has no size
    people = [run for run in runs if _counts_people(run)]
    units = {
        "people" if run in people or any(_is_within(run, other) for other in people) else "rows"
        for run in runs
    }
    return " or ".join(sorted(units)).capitalize()


def reduced(runs: Iterable[Run]) -> str:
    """The runs whose counts leave out a few people that their fits have."""
    held = (run for run in runs if any(row["What"] == COUNTS for row in run.rows("held_back")))
    return "; ".join(run.label for run in held)


def reduced_note(runs: Iterable[Run]) -> str:
    """For the end of the note under a table of their counts."""
    labels = reduced(runs)
    return labels and f" The counts of {labels} leave out a few people, as Checks says."


def _fitted(run: Run) -> Headcount:
    people = sum(row["SumFreqsUsed"] for row in run.rows("nobs")) if run.has("nobs") else None
    if joins_rows(run) and not run.spec.freq:
        people = run.rows("attrition")[-1]["N"]
    if run.has("cens_sum") and len(strata := run.table("cens_sum")):
        return Headcount.of(ALL, people, strata["Event"][-1].as_py())
    totals = {row["Statistic"]: row["Value"] for row in run.rows("resid_sum")}
    return Headcount.of(
        ALL, people, totals.get("Events", float(run.facts.get("Events", 0)) or None)
    )


@functools.lru_cache(maxsize=2048)
def headcounts(run: Run, stage: str) -> dict[str, Headcount]:
    """The people and events of everyone, and then of each group. Each cell of Table 1 asks."""
    groups = _by_group(run, stage)
    people, events = (
        None if None in pair else sum(count.value for count in pair)
        for pair in zip(*groups.values(), strict=True)
    )
    if run.spec.blind and stage == "before" and EVENTS in run.facts:
        events = int(run.facts[EVENTS])
    everyone = Headcount.of(ALL, people, events)
    if stage == run.last_stage:
        fitted = _fitted(run)
        everyone = Headcount(fitted.people or everyone.people, fitted.events or everyone.events)
    return {ALL: everyone} | groups


def lacks_sites(run: Run) -> bool:
    """Whether the groups add up to less than the fit: a site held its own back."""
    everyone, *groups = (own.people for own in headcounts(run, run.last_stage).values())
    sizes = [size.value for size in groups if size]
    return bool(everyone and sizes and sum(sizes) < everyone.value)


def in_subgroup(row: Row, group: str = ALL) -> Headcount:
    ending = "" if group == ALL else group.capitalize()
    return Headcount.of(group, row.get(f"N{ending}"), row.get(f"Events{ending}"))


def _as_loss(criterion: str, labels: Sequence[str]) -> str:
    """The table names a condition by the rows that it keeps, alone or as one of two steps."""
    if criterion in labels:
        return NOT_MEETING.format(criterion)
    for first in labels:
        if (rest := criterion.removeprefix(f"{first} or ")) != criterion:
            second = f'"{rest}"' if rest in labels else rest
            return f"{NOT_MEETING.format(first)} or {second}"
    return criterion


def attrition(run: Run) -> Attrition | None:
    """A run's attrition. One of format 1 has no such table, but has what it is made from."""
    if steps := run.rows("attrition"):
        labels = [label for label, _ in run.spec.plan.rows.conditions]
        is_partial = steps[0]["N"] is None
        steps = steps[is_partial:]
        excluded = [
            Count(_as_loss(step["Criterion"], labels), "out", step["Excluded"])
            for step in steps[1:]
        ]
        return Attrition(Count("people", ALL, steps[0]["N"]), excluded, is_partial)
    if not run.has("nobs"):
        return None
    totals: dict[str, int] = {}
    for row in run.rows("left_out"):
        if row["N"] is not None:
            totals[row["Reason"]] = totals.get(row["Reason"], 0) + row["N"]
    sites = run.rows("nobs")
    read = Count("people", ALL, sum(row["NObsUsed"] for row in sites) + sum(totals.values()))
    excluded = [Count(reason, "out", count) for reason, count in totals.items()]
    return Attrition(read, excluded, any(row["NObsRead"] is None for row in sites))
