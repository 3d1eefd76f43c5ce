"""The exposure's estimate without each site in turn: whether one site carries the result."""

import math
from collections.abc import Iterator, Sequence

from dra_center.exports.runs import Interval, Run
from dra_center.report import wording
from dra_center.report.elements import Cell, Element, Heading, Tabulation

_FEWEST_SITES = 3  # of two, each is the other's own estimate
_MOST_COLUMNS = 4
_POOLED = (
    "the inverse-variance mean of the other sites' own estimates, which is near a refit if each "
    "site has many events and its own baseline"
)
_EXACT = "the fit to the other sites' rows, with the same scores and with Wald's limits"


def _is_exact(run: Run) -> bool:
    return run.has("without_site")


def method(run: Run) -> str:
    return _EXACT if _is_exact(run) else _POOLED


def _own_estimates(run: Run) -> dict[str, tuple[float, float]]:
    rows = (row for row in run.rows("site_est") if run.is_exposure(row["Parameter"]))
    return {str(row["dp_cd"]): (row["Estimate"], row["StdErr"]) for row in rows}


def _pooled(others: Sequence[tuple[float, float]]) -> tuple[float, float]:
    precision = sum(error**-2 for _, error in others)
    return sum(value / error**2 for value, error in others) / precision, precision**-0.5


def estimates(run: Run) -> dict[str, Interval]:
    """By the site that is left out, and as treated against untreated."""
    if not (run.answer and run.compares_groups) or run.effect.note:
        return {}
    own = _own_estimates(run)
    if _is_exact(run):
        found = {str(r["dp_cd"]): (r["Estimate"], r["StdErr"]) for r in run.rows("without_site")}
    elif len(own) >= _FEWEST_SITES:
        found = {site: _pooled([own[other] for other in own if other != site]) for site in own}
    else:
        return {}
    return {site: run.upright(run.wald(*each)) for site, each in found.items()}


def _lacks_a_site(run: Run) -> bool:
    notes = (row.get("Note") for row in run.rows("meta") if run.is_exposure(row["Parameter"]))
    return not _is_exact(run) and any(notes)


def _extremes(run: Run, found: dict[str, Interval]) -> list[str]:
    """A site without which there is no estimate matters most, so it stands as the highest."""
    order = sorted(found, key=lambda s: math.inf if (value := found[s].value) is None else value)
    ends = order[0], order[-1]
    return [cell for site in ends for cell in (f"Site {site}", _text(run, found[site]))]


def _text(run: Run, effect: Interval | None) -> str:
    return wording.effect_text(effect, run.measure.is_ratio) if effect else ""


def table(runs: Sequence[Run]) -> Iterator[Element]:
    """A column for each of a few sites. Of many, the two that move the estimate most."""
    found = {run: own for run in runs if (own := estimates(run))}
    sites = list(dict.fromkeys(site for own in found.values() for site in own))
    is_few = len(sites) <= _MOST_COLUMNS
    if is_few:
        heads = [Heading(f"Site {site}", over="Without") for site in sites]
    else:
        heads = [Heading(h, over=o) for o in ("Lowest", "Highest") for h in ("Without", "Estimate")]
    rows: list[list[str | Cell]] = []
    for run, own in found.items():
        cells = [_text(run, own.get(site)) for site in sites] if is_few else _extremes(run, own)
        how = "Exact" if _is_exact(run) else "Approximate" + wording.LACKING * _lacks_a_site(run)
        rows.append([Cell(run.label, run_id=run.id), _text(run, run.effect), *cells, how])
    notes = [f"Exact is {_EXACT}."] * any(map(_is_exact, found))
    notes += [f"Approximate is {_POOLED}."] * (not all(map(_is_exact, found)))
    lacking = f"{wording.LACKING} Each also lacks the sites that have no estimate of their own."
    notes += [lacking] * any(map(_lacks_a_site, found))
    notes += ["The details have every site."] * (not is_few)
    measures = " or ".join(dict.fromkeys(run.measure.name.lower() for run in found))
    limits = wording.limits(" or ".join(sorted({run.confidence for run in found})))
    columns = [Heading("Analysis", False), Heading("All sites"), *heads, Heading("How", False)]
    caption = f"The {measures} {limits} without each site in turn"
    yield Tabulation.of(caption, columns, rows, " ".join(notes), "Checks")
