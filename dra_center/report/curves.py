"""Curves of risk with the numbers at risk."""

import bisect
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

from dra_center.exports.runs import GROUPS, Run
from dra_center.report import counts, drawing, rates, wording
from dra_center.report.drawing import COLOURS, MARKERS, MUTED, WIDTH, Gallery, evenly
from dra_center.report.elements import Element, Remark
from dra_center.report.suppression import Suppression
from dra_center.report.wording import HIDDEN
from dra_core.maths.arrays import Floats
from dra_core.values.labels import canonical

MOST_CURVES = len(COLOURS)
_MOST_THINNED_POINTS = 200

_MOST_MARKS = 7


@dataclass(frozen=True)
class _Curve:
    """One group's cumulative risk over time, with its numbers at risk and its events."""

    name: str
    time: Floats
    at_risk: dict[float, int]  # people, at the times at which they were counted
    so_far: Floats  # events, from time 0 and so one longer; about as many people, if weighted
    risk: Floats  # with its lower and upper limit
    weighted: dict[float, float | None]  # the weight at risk, at the same times
    people: int | None = None
    is_stepped: bool = True  # if not, its steps are hidden and its points are joined
    events: int | None = None  # those after the curve's end too

    def events_by(self, time: float) -> float:
        if time == np.inf and self.events is not None:
            return max(self.events, float(self.so_far[-1]))
        return float(self.so_far[np.searchsorted(self.time, time, side="right")])

    def at(self, times: Floats, hides_steps: bool) -> "_Curve":
        times = times[times <= self.time[-1]]
        steps = np.searchsorted(self.time, times, side="right")
        risk = np.pad(self.risk, ((0, 0), (1, 0)))[:, steps]
        risk = risk.round(3) if hides_steps else risk
        return replace(self, time=times, risk=risk, is_stepped=not hides_steps)


def _curves(run: Run) -> list[_Curve]:
    table, variable = run.table("km"), run.spec.km_var or ""
    levels = np.array(table.column(0).to_pylist(), dtype=object)
    distinct = list(dict.fromkeys(levels))
    treated = [level for level in distinct if canonical(str(level)) == run.treated_level]
    is_exposure = run.is_exposure(variable) and len(distinct) - len(treated) <= 1
    sizes, curves = counts.headcounts(run, run.last_stage), []
    totals = counts.network_rows(run, "rates", run.last_stage)
    for level in sorted(distinct, key=lambda level: is_exposure and level not in treated):
        own = table.filter(np.asarray(levels == level, dtype=bool))
        risk = 1 - np.array([own[name].to_numpy() for name in ("Survival", "UpperCL", "LowerCL")])
        so_far = np.append(0, np.cumsum(own["Event"].to_numpy()))
        name = run.names.level(variable, level)
        counted = [r for r in run.rows("at_risk") if str(next(iter(r.values()))) == str(level)]
        at_risk = {row["Time"]: row["N"] for row in counted}
        weights = {row["Time"]: row.get("Weight") for row in counted}
        curve = _Curve(name, own.column(1).to_numpy(), at_risk, so_far, risk, weights)
        if is_exposure:
            group = GROUPS[level not in treated]
            people, events = (count.value if count else None for count in sizes[group])
            if weighted := totals.get(group, {}).get("Events"):
                so_far = so_far * (events or 0) / weighted
            name = run.group_name(group)
            curve = replace(curve, name=name, so_far=so_far, people=people, events=events)
        curves.append(curve)
    return curves


def _spaced(wanted: Iterable[float], is_safe: Callable[[float, float], bool]) -> list[float]:
    """The times, taken in turn, that leave a safe span to each of their neighbours."""
    kept = [-np.inf, np.inf]
    for time in wanted:
        at = bisect.bisect_left(kept, time)
        if kept[at] != time and is_safe(kept[at - 1], time) and is_safe(time, kept[at]):
            kept.insert(at, time)
    return kept[1:-1]


def _is_withheld(run: Run, curves: Sequence[_Curve], hiding: Suppression) -> bool:
    """Whether the curves would show a hidden count: each starts at a size, and rises by events."""
    sizes = counts.headcounts(run, run.last_stage)
    if not all(map(hiding.shows_rate, sizes.values())):
        return True
    table = run.table("km")
    by_level = table.group_by(table.column_names[0]).aggregate([("AtRisk", "max")])
    people = by_level["AtRisk_max"].to_pylist()
    events = [curve.events_by(np.inf) for curve in curves]
    # The curves may leave over a few of the run's people or events.
    for whole, parts in zip(sizes[counts.ALL], (people, events), strict=True):
        if whole and not run.is_weighted and not run.is_exposure(run.spec.km_var):
            parts.append(whole.value - sum(parts))
    return any(map(hiding.is_small, [*people, *events]))


def _shown_times(run: Run, curves: Sequence[_Curve], hiding: Suppression) -> list[float]:
    """The times to draw. Under suppression each group has no events or enough between any two."""
    steps = np.unique(np.concatenate([curve.time for curve in curves]))
    if not hiding.is_on:
        return list(np.union1d(steps[evenly(len(steps))], [curve.time[-1] for curve in curves]))
    if _is_withheld(run, curves, hiding):
        return []

    def is_safe(start: float, end: float) -> bool:
        return not any(hiding.is_small(c.events_by(end) - c.events_by(start)) for c in curves)

    later = steps[steps > 0]
    return _spaced(
        [*run.spec.risk_times, *later[evenly(len(later), _MOST_THINNED_POINTS)]], is_safe
    )


def _marks(curves: Sequence[_Curve]) -> list[float]:
    """Where numbers at risk stand: evenly, among the times at which most curves have one."""
    end = max(curve.time[-1] for curve in curves)
    known = Counter(time for curve in curves for time in curve.at_risk if time <= end)
    times, marks = sorted(known), [0.0]
    if len(set(np.diff(times).round(9))) == 1:  # a whole grid
        steps = len(times) - 1
        strides = range(-(-steps // _MOST_MARKS), -(-steps // 3) + 1)
        return times[:: next((each for each in strides if not steps % each), strides[0])]
    for time in sorted(times, key=lambda time: (-known[time], -time)):
        if min(abs(time - mark) for mark in marks) >= end / (_MOST_MARKS + 1):
            marks.append(time)
    return sorted(marks)


def _counted_times(run: Run, curves: Sequence[_Curve], hiding: Suppression) -> list[float]:
    """The times of numbers at risk. Under suppression, nobody or enough leave between any two."""

    def leaves_enough(curve: _Curve, start: float, end: float) -> bool:
        first = curve.at_risk.get(start, 0) if start > -np.inf else curve.people or 0
        left = first - curve.at_risk.get(end, 0)
        # On a grid, a step's events have as a rule left by its end.
        times = (start, end) if run.spec.km_unit else np.nextafter([start, end], -np.inf)
        events = np.diff([curve.events_by(time) for time in times])[0]
        return not (hiding.is_small(left) or hiding.is_small(left - events))

    def is_safe(start: float, end: float) -> bool:
        return all(leaves_enough(curve, start, end) for curve in curves)

    wanted = [0, *run.spec.risk_times, *_marks(curves)]
    if not hiding.is_on:
        return wanted
    return _spaced((t for t in wanted if all(t in curve.at_risk for curve in curves)), is_safe)


def _at_risk_text(value: float | None, is_shown: bool) -> str:
    return wording.fixed(value, 0) if is_shown or value is None else HIDDEN


def curves_plot(run: Run, hiding: Suppression, gallery: Gallery) -> Iterator[Element]:
    name = f"{run.id}_curves"
    if not (gallery.wants(name) and run.has("km") and (curves := _curves(run))):
        return
    # Unlike a few risks, a drawn curve and its numbers at risk give each group's size.
    sizes = counts.headcounts(run, run.last_stage).values()
    hides_a_size = hiding.is_on and not all(hiding.shows(*own) for own in sizes)
    if hides_a_size or not (times := _shown_times(run, curves, hiding)):
        yield Remark(f"The curves of {run.label} are left out: they would show small counts.")
        return
    is_competing = bool(run.plan.model.competing_values)
    method = "Aalen-Johansen cumulative incidence" if is_competing else "Kaplan-Meier estimates"
    weighted = f", {rates.weighting([run])}" * run.is_weighted
    caption = f"Cumulative risk: {run.label}. {method}{weighted}."
    caption += f" Bands are {run.confidence} limits." * (len(curves) <= 3)
    caption += " “At risk” counts people, without weights." * run.is_weighted
    caption += f" {rates.WHOLE_COHORT}" * rates.stands_for_everyone(run)
    caption += counts.reduced_note([run])
    if hiding.is_on:
        caption += f" Lines join points that are {hiding.least} events apart or more, or none."
    if len(curves) > MOST_CURVES:
        caption += f" These are the {MOST_CURVES} of {len(curves):,} curves with the most events."
        curves = sorted(curves, key=lambda curve: -curve.so_far[-1])[:MOST_CURVES]
    marks, counted = _marks(curves), _counted_times(run, curves, hiding)
    plain = [[_at_risk_text(c.at_risk.get(t), t in counted) for t in marks] for c in curves]
    at_risk = {"At risk" * run.has("at_risk"): plain}
    weights = [[_at_risk_text(c.weighted.get(t), t in counted) for t in marks] for c in curves]
    if run.is_weighted and any(map(any, weights)):
        at_risk["Weighted"] = weights
    drawn = [curve.at(np.array(times), hiding.is_on) for curve in curves]
    if run.spec.km_unit:  # the events lie within the steps
        drawn = [replace(curve, is_stepped=False) for curve in drawn]
    titles = (
        run.names.variable(run.spec.outcome),
        f"Cumulative risk\n{drawing.label(run.outcome, 34)}",
        "" if run.is_exposure(run.spec.km_var) else run.names.variable(run.spec.km_var or ""),
    )
    yield from gallery.draw(name, caption, _draw, drawn, marks, at_risk, titles)


def _draw(
    figure: Figure,
    curves: Sequence[_Curve],
    marks: Sequence[float],
    at_risk: Mapping[str, Sequence[Sequence[str]]],
    titles: Sequence[str],
) -> None:
    time, risk, legend = titles
    block = 0.22 + 0.17 * len(curves)  # inches, for a heading and a line for each curve
    foot, left, width = 0.5 + block * len(at_risk), 1.55, WIDTH - 1.85
    figure.set_size_inches(WIDTH, foot + 2.4)
    axes = drawing.placed(figure, left, foot, width, 2.3)
    end, handles = max(marks[-1], *(curve.time.max(initial=0) for curve in curves)), []
    end *= 1.02
    for number, (heading, lines) in enumerate(at_risk.items()):
        top = foot - 0.56 - block * number
        drawing.write(figure, 0.06, top, heading, weight="bold")
        for at, (curve, texts) in enumerate(zip(curves, lines, strict=True)):
            y = top - 0.17 * (at + 1)
            drawing.write(figure, 0.06, y, drawing.label(curve.name, 18), color=COLOURS[at])
            for mark, text in zip(marks, texts, strict=True):
                drawing.write(figure, left + width * mark / end, y, text, ha="center")
    for at, (curve, colour, marker) in enumerate(zip(curves, COLOURS, MARKERS, strict=False)):
        times, (middle, low, high) = np.append(0, curve.time), np.pad(curve.risk, ((0, 0), (1, 0)))
        style: dict[str, Any] = {"color": colour, "marker": marker, "markersize": 4.5}
        style["drawstyle"] = "steps-post" if curve.is_stepped else "default"
        handles += axes.plot(times, middle, linewidth=1.9 - 0.8 * (at % 2), markevery=[-1], **style)
        if len(curves) <= 3:
            step: Any = "post" if curve.is_stepped else None
            axes.fill_between(times, low, high, step=step, color=colour, alpha=0.13, linewidth=0)
    axes.set(xlim=(0, end), xlabel=drawing.label(time, 60), ylabel=risk)
    if len(marks) > 1:
        axes.set_xticks(marks)
    axes.set_ylim(0, min(axes.get_ylim()[1], 1.02))
    axes.yaxis.set_major_locator(ticker.MaxNLocator(6, steps=(1, 2, 5, 10)))
    axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    axes.grid(axis="y", color=MUTED, alpha=0.15, linewidth=0.5)
    names = [drawing.label(curve.name, 30) for curve in curves]
    axes.legend(handles, names, title=drawing.label(legend), loc="upper left", alignment="left")


def shown_risk_times(run: Run, hiding: Suppression) -> Sequence[float]:
    return _shown_times(run, _curves(run), hiding) if hiding.is_on else run.spec.risk_times
