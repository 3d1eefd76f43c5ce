"""What the report opens with: each run's estimate of the exposure, or else of every term."""

import statistics
from collections.abc import Iterator, Sequence

from dra_center.exports.runs import GROUPS, Interval, Row, Run, Term
from dra_center.report import controls, counts, forest, rates, wording
from dra_center.report.counts import ALL
from dra_center.report.drawing import Gallery
from dra_center.report.elements import Cell, Element, Heading, Tabulation
from dra_center.report.suppression import Suppression
from dra_center.report.wording import LACKING
from dra_center.tables.diagnostics import meets, moves_the_means
from dra_core.text import listing

MOST_TERMS = 20
_CALIBRATED = "Calibrated by negative controls"

_UNEVEN = "\N{SECTION SIGN}"


def _scale(runs: Sequence[Run]) -> forest.Scale:
    measures = {run.measure for run in runs}
    is_ratio = all(measure.is_ratio for measure in measures)
    name = runs[0].measure.name if len(measures) == 1 else "Ratio" if is_ratio else "Estimate"
    return forest.Scale(name, statistics.mode(run.confidence for run in runs), is_ratio)


def _tag(run: Run, scale: forest.Scale) -> str:
    """What a line must say of itself, because the heading cannot say it for all."""
    tags = [run.measure.short] * (run.measure.name != scale.measure)
    tags += [f"[{run.confidence} CI]"] * (run.confidence != scale.confidence)
    return " ".join(tags)


def _estimate(run: Run, effect: Interval, scale: forest.Scale, style: str = "") -> Cell:
    text = wording.effect_text(effect, run.measure.is_ratio, _tag(run, scale))
    return Cell(text, "absent" if effect.value is None else style)


def _by_axis(runs: Sequence[Run]) -> Iterator[tuple[str, list[Run]]]:
    """Each forest plot's suffix and runs. Ratios and differences cannot share an axis."""
    for suffix, is_ratio in (("", True), ("-linear", False)):
        if alike := [run for run in runs if run.measure.is_ratio == is_ratio]:
            yield suffix, alike


def _subgroups(run: Run) -> Iterator[tuple[str, Interval, Row]]:
    for row in run.rows("subgroups"):
        name = run.names.term(row["Variable"], row["Level"])
        effect = Interval.of(row, run.measure.columns)
        # A table with no Parameter is of release 0.2, and follows the model's coding.
        yield name, effect if "Parameter" in row else run.upright(effect), row


def _periods(run: Run) -> Iterator[tuple[str, Interval, Row]]:
    for row in run.rows("periods"):
        start, end = (row[side] and f"{row[side]:,.10g}" for side in ("From", "To"))
        span = (
            f"over {start} to {end}"
            if start and end
            else f"up to {end}"
            if end
            else f"over {start}"
        )
        name = f"{run.names.variable(run.spec.outcome)}: {span}"
        yield name, Interval.of(row, run.measure.columns), row


def _marked(run: Run, label: str, smd: float | None) -> str:
    is_uneven = moves_the_means(run.spec.plan) and not meets("balance", smd or 0)
    return f"{_UNEVEN} {label}" if is_uneven else label


def _untested(run: Run) -> set[str]:
    """The variables of which a level has no estimate, and so no part in the test across levels."""
    rows = run.rows("subgroups")
    return {
        row["Variable"] for row in rows if row["ProbInteraction"] is not None and not row["StdErr"]
    }


def _group_cells(run: Run, hiding: Suppression) -> Iterator[str]:
    people = counts.headcounts(run, run.last_stage)
    mark = LACKING * counts.lacks_sites(run)
    for group in GROUPS:
        size, events = map(hiding.text, people[group])
        yield from (size + mark, events, rates.rate_text(run, group, hiding))


def _p(run: Run) -> float | None:
    """The test that goes with the limits."""
    if not run.answer or run.effect.note:
        return None
    return run.rows("glob_null_chisq")[0]["ProbChiSq"] if run.spec.firth else run.answer.p


def _answer_rows(run: Run, scale: forest.Scale, hiding: Suppression) -> Iterator[list[str | Cell]]:
    everyone = counts.headcounts(run, run.last_stage)[ALL]
    yield [
        Cell(wording.analysis(run), run_id=run.id),
        *map(hiding.text, everyone),
        *_group_cells(run, hiding),
        *(_estimate(run, run.effect, scale, "answer"), wording.p_value(_p(run))),
    ]
    for effect, p in controls.calibrated(run):
        shown = (_estimate(run, effect, scale, "answer"), wording.p_value(p))
        yield [Cell(_CALIBRATED, "part"), *[""] * 8, *shown]
    tested = set()
    for name, effect, row in _subgroups(run):
        across = "" if row["Variable"] in tested else wording.p_value(row["ProbInteraction"])
        tested.add(row["Variable"])
        people, events = map(hiding.text, counts.in_subgroup(row))
        sizes = [people, events if everyone.events else ""]
        for group in GROUPS:
            sizes += [*map(hiding.text, counts.in_subgroup(row, group)), ""]
        mark = "**" if row["Variable"] in _untested(run) else "*"
        yield [Cell(name, "part"), *sizes, _estimate(run, effect, scale), across and across + mark]
    for name, effect, row in _periods(run):
        # The audit of counts does not see a period's events.
        events = "" if hiding.is_on else wording.fixed(row["Events"], 0)
        yield [Cell(name, "part"), "", events, *[""] * 6, _estimate(run, effect, scale)]


def _notes(runs: Sequence[Run]) -> Iterator[str]:
    fitted = f"{counts.unit(runs)} and events are those in the fit, unweighted"
    if reduced := counts.reduced(runs):
        yield (
            f"{fitted}, less a few people in {reduced}, as Checks says. Those counts may not add "
            "up, and their estimates have everyone."
        )
    else:
        yield f"{fitted}."
    if units := dict.fromkeys(rates.unit(run) for run in runs if run.has("rates")):
        by_run = "" if len(units) == 1 else ", as each run's details say"
        yield f"Rates are per 1,000 {' or '.join(units)}{by_run}, and {rates.weighting(runs)}."
    if any(run.has("rates") and len(run.spec.covariates) > 1 for run in runs):
        yield "They are not adjusted for a model's covariates."
    if any(run.spec.fine_gray for run in runs) and not all(run.spec.fine_gray for run in runs):
        yield "sHR is a subdistribution hazard ratio."
    if any(row["ProbInteraction"] is not None for run in runs for row in run.rows("subgroups")):
        yield "* Test that the effect is the same in each level."
    if any(map(_untested, runs)):
        yield "** That test lacks a level that has no estimate, where the effect may well differ."
    if any(map(counts.lacks_sites, runs)):
        yield f"{LACKING} The groups lack a site that held them back; the estimate has its rows."
    if any(run.spec.firth for run in runs):
        yield "With Firth's penalty the limits and the test are the penalised likelihood's."
    if any(run.modifiers for run in runs):
        yield "Beside an interaction, the exposure's main term is not its effect in everyone."


def _by_outcome(runs: Sequence[Run]) -> dict[str, list[Run]]:
    outcomes: dict[str, list[Run]] = {}
    for run in runs:
        outcomes.setdefault(run.outcome, []).append(run)
    return outcomes


def exposures(runs: Sequence[Run], hiding: Suppression, gallery: Gallery) -> Iterator[Element]:
    """The table and forest plot of the exposures. Runs that give only a term stand apart."""
    for name, compares in (("forest", True), ("forest-terms", False)):
        if alike := [run for run in runs if run.compares_groups == compares]:
            yield from _exposures(alike, hiding, gallery, name)


def _exposures(
    runs: Sequence[Run], hiding: Suppression, gallery: Gallery, name: str
) -> Iterator[Element]:
    scale, outcomes = _scale(runs), _by_outcome(runs)
    has_headings = len(outcomes) > 1
    treated, untreated = wording.group_names(runs)
    columns = [
        Heading("Analysis", False),
        *(Heading(head, over="All") for head in (counts.unit(runs), "Events")),
        *(
            Heading(h, over=g)
            for g in (treated, untreated)
            for h in (counts.unit(runs), "Events", "Rate")
        ),
        *(Heading(f"{scale.measure} {wording.limits(scale.confidence)}"), Heading("p")),
    ]
    rows: list[list[str | Cell]] = []
    for outcome, own in outcomes.items():
        rows += [[Cell(outcome, "heading")]] * has_headings
        rows += [row for run in own for row in _answer_rows(run, scale, hiding)]
    subject = "by outcome" if has_headings else f"outcome: {next(iter(outcomes))}"
    exposed = {run.names.variable(run.exposure) for run in runs}
    is_clear = len(exposed) == 1 and treated != "Treated"
    exposure = "" if is_clear else f" (exposure: {listing(sorted(exposed), 4)})"
    claim = (
        f"{treated} against {untreated}" if runs[0].compares_groups else "One term of each model"
    )
    caption = f"{claim}{exposure}, {subject}"
    yield Tabulation.of(caption, columns, rows, " ".join(_notes(runs)), "Results")
    for suffix, alike in _by_axis(runs):
        scale, lines = _scale(alike), list[forest.Line]()
        for outcome, own in _by_outcome(alike).items():
            lines += [forest.Line(outcome, None)] * has_headings
            for run in own:
                tag = _tag(run, scale)
                smd = next(
                    (r["Value"] for r in run.rows("diagnostics") if r["Check"] == "balance"), None
                )
                lines.append(
                    forest.Line(_marked(run, wording.analysis(run), smd), run.effect, "main", tag)
                )
                for effect, _ in controls.calibrated(run):
                    lines.append(forest.Line(_CALIBRATED, effect, "part", tag))
                for label, effect, row in (*_subgroups(run), *_periods(run)):
                    lines.append(
                        forest.Line(_marked(run, label, row.get("MaxSMD")), effect, "part", tag)
                    )
        key = f" {_UNEVEN} The groups are out of balance." * any(
            _UNEVEN in line.label for line in lines
        )
        yield from forest.plots(gallery, name + suffix, f"{caption}.{key}", lines, scale)


def _terms(run: Run) -> list[tuple[str, Term]]:
    slopes = [term for term in run.terms if not term.is_intercept]
    return [(run.contrast(term), term) for term in slopes[:MOST_TERMS]]


def models(runs: Sequence[Run], hiding: Suppression, gallery: Gallery) -> Iterator[Element]:
    """The table and forest plot of the runs that have no exposure."""
    if not runs:
        return
    scale, rows = _scale(runs), list[list[str | Cell]]()
    for run in runs:
        status = "" if run.record.ending == "converged" else run.record.ending
        everyone = counts.headcounts(run, run.last_stage)[ALL]
        name = Cell(run.label, "heading", run.id)
        rows.append([name, run.outcome, *map(hiding.text, everyone), Cell(status, "absent")])
        for label, term in _terms(run):
            estimate = _estimate(run, term.effect, scale, "answer")
            rows.append([Cell(label, "part"), "", "", "", estimate, wording.p_value(term.p)])
    columns = [
        *(Heading("Run and term", False), Heading("Outcome", False)),
        *map(
            Heading, (counts.unit(runs), "Events", f"{scale.measure} ({scale.confidence} CI)", "p")
        ),
    ]
    is_cut = any(len(run.terms) - len(_terms(run)) > 1 for run in runs)
    note = f"At most {MOST_TERMS} terms of a run are shown here; its details have all." * is_cut
    note = (note + counts.reduced_note(runs)).strip()
    yield Tabulation.of("Estimates of each model", columns, rows, note, "Models")
    for suffix, alike in _by_axis([run for run in runs if run.terms]):
        scale, lines = _scale(alike), []
        for run in alike:
            lines += [forest.Line(run.label, None)] * (len(runs) > 1)
            lines += [forest.Line(n, t.effect, "main", _tag(run, scale)) for n, t in _terms(run)]
        yield from forest.plots(gallery, f"models{suffix}", "Forest plot.", lines, scale)
