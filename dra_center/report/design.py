"""A study on the sites' own tables: its rules in sentences, and on a time line."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from matplotlib.figure import Figure
from matplotlib.markers import CARETLEFTBASE, CARETRIGHTBASE

from dra_center.exports.runs import Run
from dra_center.report import drawing
from dra_center.report.drawing import COLOURS, INK, Gallery
from dra_center.report.elements import Element
from dra_core.parts.follow_up import ends_of, is_on_treatment
from dra_core.plan import Plan
from dra_core.plan.names import is_among
from dra_core.plan.raw import (
    AGE_BAND,
    DAYS_OBSERVED,
    DAYS_TREATED,
    MONTH,
    YEAR,
    CaseSeries,
    NewUsers,
    RawCohort,
)
from dra_core.text import counted

_ENDS = {
    "event": "the event",
    "died": "death",
    "competing": "a competing event",
    "switched": "a fill of the other drug",
    "stopped": "{gap} after the episode's last covered day",
    "left": "the end of observation",
    "max_time": "day {max_time:,.10g}",
}


class Bar(NamedTuple):
    """One line of the figure. Its ends are days, and None for one that differs between people."""

    label: str
    start: float
    end: float | None


def _ends(plan: Plan, cohort: RawCohort) -> list[str]:
    if not is_among(plan.model.outcome, (DAYS_OBSERVED, DAYS_TREATED)):
        return []
    numbers = {"gap": counted(cohort.refill_gap, "day"), "max_time": plan.rows.max_time}
    return [_ENDS[reason].format(**numbers) for reason in ends_of(plan)]


def _observation(cohort: RawCohort) -> str:
    return (
        "People were observed while they were enrolled, and through gaps of up to "
        f"{counted(cohort.enrolment_gap, 'day')}, until any record of death."
    )


def _episodes(cohort: RawCohort) -> str:
    early = "started when the supply before it ended" if cohort.stockpile else "was not stockpiled"
    return (
        "An episode of treatment went on while each fill came within "
        f"{counted(cohort.refill_gap, 'day')} of the last covered day, and an early refill {early}."
    )


def cohort_sentences(run: Run, plan: Plan) -> Iterator[str]:
    cohort, sites = plan.rows.cohort, counted(len(plan.sites), "site")
    assert isinstance(cohort, NewUsers)
    treated, untreated = (run.names.codes(patterns) for _, patterns in cohort.pattern_lists)
    yield f"The cohort was new users of {treated} or of {untreated}, from the tables of {sites}."
    yield _observation(cohort)
    yield (
        f"The index date was the earliest fill of either drug that came after {cohort.washout:,} "
        "days of observation with no supply of either, on a day with no fill of the other, and "
        "with observation on the next day."
    )
    if is_on_treatment(plan):
        yield _episodes(cohort)
    if ends := _ends(plan, cohort):
        yield f"Follow-up ran to the first of {', '.join(ends[:-1])} and {ends[-1]}."


def series_sentences(run: Run, plan: Plan, series: CaseSeries) -> Iterator[str]:
    drug, sites = run.names.codes(series.treated_codes), counted(len(plan.sites), "site")
    yield f"This was a self-controlled case series of {run.outcome} and {drug}, at {sites}."
    yield _observation(series)
    if series.washout:
        yield f"The first {counted(series.washout, 'day')} of each unbroken stretch did not count."
    event = (
        "A person's first record of the outcome"
        if series.first_only
        else "Each day with a record of the outcome"
    )
    yield f"{event} was an event, if it fell on a day that counted."
    yield "Cases who never took the drug were included."
    yield _episodes(series)
    windows = "; ".join(f"{run.names.variable(w.name)}, {w.days}" for w in series.windows)
    yield f"The windows, in days from the start of each episode, were: {windows}."
    if len(series.windows) > 1:
        yield "A day in several belonged to the first."
    ages = ", ".join(f"{age:.4g}" for age in series.age_bands)
    terms = {
        AGE_BAND: f"age (cut at {ages} years)",
        MONTH: "month of the year",
        YEAR: "calendar year",
    }
    adjusted = " and for ".join(terms[name] for name in series.levels)
    yield (
        f"The {'planned ' * plan.blind}model was a Poisson regression, conditional on each case's "
        f"number of events{f', and adjusted for {adjusted}' * bool(adjusted)}. Standard errors "
        f"were model-based, and confidence limits are {run.confidence}."
    )


def _bars(run: Run, plan: Plan, cohort: NewUsers) -> Iterator[Bar]:
    yield Bar("Observed", -cohort.washout, 1)
    yield Bar("No supply of either drug", -cohort.washout, -1)
    if plan.score and (days := plan.score.model.code_covariates) is not None:
        yield Bar("Codes for the score", -days, 0)
    if plan.model.outcome_codes:
        yield Bar(f"No {run.outcome}", -float("inf"), 0)
    if plan.model.censoring:
        yield Bar(f"Follow-up{', on treatment' * is_on_treatment(plan)}", 1, plan.rows.max_time)


def time_line(run: Run, gallery: Gallery) -> Iterator[Element]:
    plan = run.spec.plan
    caption = f"The design: {run.label}. An arrow runs as far as a person's own history does."
    if isinstance(cohort := plan.rows.cohort, CaseSeries):
        bars = [Bar(run.names.variable(w.name), w.start, w.end) for w in cohort.windows]
        yield from gallery.draw(f"{run.id}_design", caption, _draw, bars, "an episode's start")
    elif isinstance(cohort, NewUsers):
        bars = [bar for bar in _bars(run, plan, cohort) if bar.end is None or bar.start <= bar.end]
        yield from gallery.draw(f"{run.id}_design", caption, _draw, bars, "the index date")


def _draw(figure: Figure, bars: Sequence[Bar], origin: str) -> None:
    axes = drawing.single(figure, 0.7 + 0.3 * len(bars))
    known = [abs(day) for _, *days in bars for day in days if day and abs(day) < float("inf")]
    edge = 1.25 * max([30, *known])
    for at, (_, start, end) in enumerate(bars):
        low, high = max(start, -edge), edge if end is None else end
        colour = COLOURS[start >= 0]
        axes.barh(at, max(high - low, edge / 200), 0.35, low, color=colour)
        for tip, shape in ((low, CARETLEFTBASE), (high, CARETRIGHTBASE)):
            if abs(tip) == edge:
                axes.plot(tip, at, marker=shape, color=colour, markersize=12, clip_on=False)
    axes.axvline(0, color=INK, linewidth=0.8)
    axes.set_yticks(range(len(bars)), [f"{drawing.label(b.label)}{_days(b)}" for b in bars])
    axes.set(xlim=(-1.03 * edge, 1.03 * edge), ylim=(len(bars) - 0.5, -0.5))
    axes.set_xlabel(f"Days from {origin}")
    axes.spines["left"].set_visible(False)
    axes.tick_params(left=False)


def _days(bar: Bar) -> str:
    if bar.end is None:
        return f" (from {bar.start:,.10g})"
    return (
        f" (up to {bar.end:,.10g})"
        if bar.start < -1e9
        else f" ({bar.start:,.10g} to {bar.end:,.10g})"
    )
