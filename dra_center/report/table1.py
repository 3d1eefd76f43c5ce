"""Table 1 and the balance plot: who is in each group, before and after the design."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from matplotlib.figure import Figure

from dra_center.exports.runs import GROUPS, Row, Run
from dra_center.report import counts, drawing, wording
from dra_center.report.counts import Described, lacks_people
from dra_center.report.drawing import BAND, COLOURS, MUTED, NO_EFFECT, WIDTH, Gallery
from dra_center.report.elements import Cell, Element, Heading, Tabulation
from dra_center.report.suppression import Suppression
from dra_center.report.wording import HIDDEN, LACKING
from dra_core.parts.overlap import MOST_IMBALANCE
from dra_core.text import listing, one_line
from dra_core.values.labels import OTHER

SHEET = "Table 1"
_MOST_TERMS = 36
# From this many people on, a share in whole percents could come from a group of any size.
_ENOUGH_FOR_PERCENTS = 100
_HELD_FOR_ALL = "Held back for all the sites together."
_HELD_BY_SOME = (
    "Lacks the sites at which a value is rare, so its numbers may mislead. "
    "None is given where those who are left all have one value."
)


class _Variable:
    """One variable of Table 1: its levels, its cells, and the stages at which it is hidden."""

    def __init__(self, run: Run, rows: Sequence[Row], hiding: Suppression) -> None:
        self._run, self._hiding = run, hiding
        self.name: str = rows[0]["Variable"]
        self.note = one_line(hiding.prose(next((r["Note"] for r in rows if r["Note"]), "")))
        self.levels = list(dict.fromkeys(row["Level"] or "" for row in rows))
        self.rows = {(row["Stage"], row["Level"] or ""): row for row in rows}
        before = [Described.of(r, g) for r in rows if r["Stage"] == "before" for g in GROUPS]
        self.is_class = self.levels != [""]
        self._is_counted = counts.is_counted(rows)
        means = [sample.mean for sample in before if sample.mean is not None]
        self.is_share = self.is_class or (
            self._is_counted and bool(means) and 0 <= min(means) <= max(means) <= 1
        )
        self.is_partial = any(map(lacks_people, rows))
        # The sites that have the other value are those that held back, so 100% would be false.
        shares = means if self.is_share else []
        self.is_one_sided = self.is_partial and bool(shares) and set(shares) <= {0, 1}
        self.hidden = {stage for stage, _ in self.rows if self._tells(stage)}

    def _tells(self, stage: str) -> bool:
        """One level's count follows from the others', so a variable goes whole or not at all."""
        run, hiding = self._run, self._hiding
        if not hiding.is_on:
            return False
        if hiding.hides_variable(run, self.name, stage):
            return True
        rows = [row for (own, _), row in self.rows.items() if own == stage]
        for group in GROUPS:
            size = counts.headcounts(run, stage)[group].people
            is_size_shown = hiding.shows(size)
            for sample in (Described.of(row, group) for row in rows):
                held_back = size.value - sample.known - sample.missing if size else 0
                sides = sample.sides() if self._is_counted else ()
                parts = (sample.missing, sample.known, held_back, *sides)
                is_telling = not is_size_shown and sample.known < _ENOUGH_FOR_PERCENTS
                if is_telling or any(map(hiding.is_small, parts)):
                    return True
        subgroups = (
            r for r in run.rows("subgroups") if r["Variable"].casefold() == self.name.casefold()
        )
        return not hiding.shows(*(counts.in_subgroup(row).people for row in subgroups))

    def values(self, stage: str, level: str) -> list[str | Cell]:
        """Each group's mean or share, and their standardised difference."""
        run, row = self._run, self.rows.get((stage, level))
        if row is None or stage in self.hidden:
            return [HIDDEN if row else ""] * 3
        if self.is_one_sided:
            return [LACKING] * 3
        is_weighted, sizes = counts.is_weighted(run, stage), counts.headcounts(run, stage)
        values = (
            _value(
                Described.of(row, g),
                self.is_share,
                is_weighted,
                self._hiding.shows(sizes[g].people),
            )
            for g in GROUPS
        )
        is_off = stage == run.last_stage and abs(row["SMD"] or 0) > MOST_IMBALANCE
        return [*values, Cell(wording.difference(row["SMD"]), "answer" * is_off)]

    def people(self, stage: str, only_missing: bool) -> list[str]:
        """Each group's people who lack a value, or else all who are described."""
        row, sizes = self.rows.get((stage, self.levels[0])), counts.headcounts(self._run, stage)
        is_shown = only_missing or self._hiding.shows(*(sizes[g].people for g in GROUPS))
        if row is None or stage in self.hidden or not is_shown:
            return [HIDDEN if row else ""] * 2 + [""]
        samples = (Described.of(row, group) for group in GROUPS)
        return [*(f"{s.missing + (0 if only_missing else s.known):,.0f}" for s in samples), ""]

    def lines(self, stages: Sequence[str]) -> Iterator[list[str | Cell]]:
        names = self._run.names
        name = names.variable(self.name) + LACKING * self.is_partial
        is_flag = [names.level(self.name, at).lower() for at in self.levels] == ["no", "yes"]
        has_heading = self.is_class and not is_flag
        if has_heading:
            yield [name]
        for level in self.levels[is_flag:]:
            head = Cell(names.level(self.name, level), "part") if has_heading else Cell(name)
            cells = (cell for stage in stages for cell in self.values(stage, level))
            yield [head, *cells]
        if any(row["NMissTreated"] or row["NMissUntreated"] for row in self.rows.values()):
            missing = (cell for s in stages for cell in self.people(s, only_missing=True))
            yield [Cell("Missing", "part"), *missing]
        if self.is_partial and not self._run.spec.plan.secure_sums:  # there, no one is
            described = (cell for s in stages for cell in self.people(s, only_missing=False))
            yield [Cell(f"{counts.unit([self._run])} described", "part"), *described]


def _variables(run: Run, hiding: Suppression) -> list[_Variable]:
    return [_Variable(run, rows, hiding) for rows in counts.described(run).values()]


def _value(sample: Described, is_share: bool, is_weighted: bool, is_size_shown: bool) -> str:
    if sample.mean is None:
        return ""
    if not is_share:
        decimals = wording.decimals_for(sample.sd or sample.mean, 2 + is_size_shown)
        spread = f" ({wording.fixed(sample.sd, decimals)})" * (sample.sd is not None)
        return wording.fixed(sample.mean, decimals) + spread
    if is_weighted or not is_size_shown:
        return wording.percent(sample.mean, int(is_size_shown))
    return f"{round(sample.mean * sample.known):,} ({wording.percent(sample.mean)})"


def grid(run: Run, hiding: Suppression) -> Tabulation:
    stages = [s for s in ("before", "after") if any(r["Stage"] == s for r in run.rows("table1"))]
    variables = _variables(run, hiding)
    heads = (*map(run.group_name, GROUPS), "SMD")
    over = {"before": "Before" * (len(stages) > 1), "after": f"After: {wording.design(run)}"}
    columns = [
        Heading("Characteristic", False),
        *(Heading(head, over=over[stage]) for stage in stages for head in heads),
    ]
    note = (
        "Mean (SD), or people (%); weighted shares have no count. SMD is the standardised mean "
        f"difference, in bold where over {MOST_IMBALANCE} among the rows that were fitted."
    )
    is_masked = run.spec.plan.secure_sums
    if any(variable.is_partial for variable in variables):
        note += f" {LACKING} {_HELD_FOR_ALL if is_masked else _HELD_BY_SOME}"
    noted: dict[str, list[str]] = {}
    for variable in variables:
        noted.setdefault(variable.note, []).append(run.names.variable(variable.name))
    note += "".join(f" {', '.join(of)}: {said.rstrip('.')}." for said, of in noted.items() if said)
    if is_masked and any(OTHER in variable.levels for variable in variables):
        note += f" {OTHER} joins the levels that are too small to show apart."
    people = [counts.unit([run])]
    for stage in stages:
        people += [*(hiding.text(counts.headcounts(run, stage)[g].people) for g in GROUPS), ""]
    lines = [line for variable in variables for line in variable.lines(stages)]
    caption = f"Table 1. Characteristics of the groups: {run.label}"
    return Tabulation.of(caption, columns, [people, *lines] if lines else [], note, SHEET)


class TermBalance(NamedTuple):
    """A term's standardised mean difference, before and after the design."""

    name: str
    before: float | None
    after: float | None  # among the rows that were fitted
    is_hidden: bool


def imbalances(run: Run, hiding: Suppression) -> list[TermBalance]:
    """Table 1's terms, and the score's others. `balance` cannot show that no count is small."""
    variables = _variables(run, hiding)
    found = [
        TermBalance(
            run.names.term(variable.name, level) + LACKING * variable.is_partial,
            variable.rows.get(("before", level), {}).get("SMD"),
            variable.rows.get((run.last_stage, level), {}).get("SMD"),
            bool(variable.hidden),
        )
        for variable in variables
        for level in variable.levels[len(variable.levels) == 2 :]  # two mirror each other
    ]
    described = {variable.name.casefold() for variable in variables}
    return found + [
        TermBalance(
            run.names.term(row["Parameter"], row["ClassVal0"]) + LACKING * lacks_people(row),
            *(row["SMDBefore"], row["SMDAfter"], hiding.is_on),
        )
        for row in run.rows("balance")
        if row["Parameter"].casefold() not in described
    ]


def balance_plot(run: Run, hiding: Suppression, gallery: Gallery) -> Iterator[Element]:
    every = (
        imbalances(run, hiding) if run.spec.ps_runid and gallery.wants(f"{run.id}_balance") else []
    )
    # A drawing's coordinates would give more digits than Table 1 prints.
    digits = 2 if hiding.is_on else 6
    terms, absent = [], []
    for name, before, after, is_hidden in every:
        if is_hidden or before is None or after is None or math.isinf(before + after):
            absent.append(name)
        else:
            terms.append((name, round(before, digits), round(after, digits)))
    if not terms:
        return
    caption = f"Balance: {run.label}. The band marks differences under {MOST_IMBALANCE}."
    if len(terms) > _MOST_TERMS:
        caption += f" Of {len(terms):,} known terms, these {_MOST_TERMS} differ most."
        terms.sort(key=lambda t: (abs(t[2]) <= MOST_IMBALANCE, -max(abs(t[1]), abs(t[2]))))
        terms = terms[:_MOST_TERMS]
    if absent:
        caption += f" It lacks {listing(absent, 8)}: hidden, unknown or infinite, so maybe worse."
    if LACKING in caption or any(name.endswith(LACKING) for name, _, _ in terms):
        held = _HELD_FOR_ALL if run.spec.plan.secure_sums else "Held back by some sites."
        caption += f" {LACKING} {held}"
    terms.sort(key=lambda term: -abs(term[1]))
    groups = " less ".join(drawing.label(run.group_name(group), 24) for group in GROUPS)
    yield from gallery.draw(f"{run.id}_balance", caption, _draw_balance, terms, groups)


def _draw_balance(figure: Figure, terms: Sequence[tuple[str, float, float]], groups: str) -> None:
    names, before, after = zip(*terms, strict=True)
    height, at = 0.19 * len(terms) + 0.1, range(len(terms))
    figure.set_size_inches(WIDTH, height + 0.75)
    labels = [drawing.label(name, 40) for name in names]
    left = max(1.0, 0.25 + 0.066 * max(map(len, labels)))
    axes = drawing.placed(figure, left, 0.46, WIDTH - left - 0.2, height)
    axes.set_yticks(at, labels)
    axes.set_ylim(len(terms) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    axes.axvspan(-MOST_IMBALANCE, MOST_IMBALANCE, color=BAND, linewidth=0)
    axes.axvline(0, **NO_EFFECT)
    axes.hlines(at, before, after, color=MUTED, linewidth=0.5)
    handles = axes.plot(before, at, "o", color=COLOURS[1], markerfacecolor="white", markersize=5)
    handles += axes.plot(after, at, "s", color=COLOURS[0], markersize=4.5)
    axes.set_xlabel(f"Standardised mean difference, {groups}")
    drawing.legend_above(axes, handles, ["Before", "After"])
