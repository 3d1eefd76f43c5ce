"""A one-round study of many outcomes, with each site's own score on many rare flags."""

import json
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from figures import MILLION, Row, agreement, in_turn, megabytes, ratio, remarked
from harness import HERE, Cohort, Fitted, Measured, Request, dask_cluster, study, together

ROWS, OUTCOMES = 600_000, 20
WEIGHTED, MATCHED = {"ps_weight": "overlap"}, {"ps_match": 1}


def ours(cohort: Cohort, outcomes: int = OUTCOMES, **design: object) -> Callable[[], Fitted]:
    return lambda: Request(cohort, study(cohort, outcomes, **design)).run()


def peers(work: str, cohort: Cohort) -> Callable[[], Measured]:
    return lambda: together([sys.executable, HERE / "claims_peers.py", work, cohort.folder])


def claims(root: Path) -> Iterator[Row]:
    cohort = Cohort.of_claims(root, ROWS)
    pooled = peers("study", cohort)()
    weighted, matched = in_turn(ours(cohort, **WEIGHTED), ours(cohort, **MATCHED))
    row = ratio(
        "The study, with overlap weights", weighted.seconds, pooled.seconds, "the peers", 0.2
    )
    yield remarked(row, agreement(weighted.estimates, json.loads(pooled.output), 1e-3))
    yield ratio("With 1:1 matching", matched.seconds, weighted.seconds, "the weighted study", 1.5)
    rounds, peak = max(weighted.rounds, matched.rounds), max(weighted.site_peak, matched.site_peak)
    yield "Rounds of either", str(rounds), "1", rounds == 1
    yield "A site's peak memory in either", megabytes(peak), "600 MB", peak <= 600 * MILLION


def growth(root: Path) -> Iterator[Row]:
    cohort = Cohort.of_claims(root, ROWS)
    many = Cohort.of_claims(root, ROWS, outcomes=10 * OUTCOMES)
    base, narrow, wide = in_turn(
        ours(cohort, **WEIGHTED),
        ours(cohort, OUTCOMES // 10, **WEIGHTED),
        ours(many, 10 * OUTCOMES, **WEIGHTED),
    )
    long = ours(Cohort.of_claims(root, 10 * ROWS), **WEIGHTED)()
    yield ratio("10 times the rows", long.seconds, base.seconds, "the study", 12)
    yield ratio("10 times the outcomes", wide.seconds, base.seconds, "the study", 10)
    yield ratio("From 2 outcomes to the study's 20", base.seconds, narrow.seconds, "2 outcomes", 10)


def rule(root: Path) -> Iterator[Row]:
    cohort = Cohort.of_claims(root, ROWS)
    keys = study(cohort, OUTCOMES, **WEIGHTED)
    on, off = in_turn(
        lambda: Request(cohort, keys).run(),
        lambda: Request(cohort, keys, min_count_dropped=0).run(),
    )
    yield ratio("The study, with the one rule", on.seconds, off.seconds, "without", 1.25)


def hundredth(root: Path) -> Iterator[Row]:
    """Each request has other people, so that each adds to what the site must compare."""
    cohort, limit = Cohort.of_claims(root, ROWS // 3, sites=1), 1000

    def answer(number: int, dplocal: str) -> Measured:
        keys = study(cohort, 4, **WEIGHTED) | {
            "where": f"days5 < {3 * number} or days5 > {3 * number + 10}"
        }
        site = {"dplocal": dplocal, "memory_limit": f"{limit}MB", "allow_expressions": True}
        request = Request(cohort, keys | {"request_id": f"number{number}"}, **site)
        request.once(-1)
        return request.once(0)

    with tempfile.TemporaryDirectory(dir=root) as used:
        for number in range(97):
            answer(number, used)
        numbers = iter(range(97, 100))
        last, first = in_turn(lambda: answer(next(numbers), used), lambda: answer(99, "new"))
    yield ratio(
        "A site's hundredth request on a data set", last.seconds, first.seconds, "its first", 2
    )
    peak = max(last.peak_bytes)
    yield "Its peak memory", megabytes(peak), f"{limit} MB", peak <= limit * MILLION


def score(root: Path) -> Iterator[Row]:
    cohort = Cohort.of_claims(root, 200_000, flags=2000, sites=1, outcomes=1)

    def answer() -> Measured:
        request = Request(cohort, study(cohort, 0))
        request.once(-1)
        measured = request.once(0)
        request.once(-1)
        found.append(request.column("ps_fit", "C"))
        return measured

    found: list[list[float]] = []
    site, peer = in_turn(answer, peers("score", cohort))
    theirs = json.loads(peer.output)
    agreement(found[-1], [theirs["c"]], 1e-4)
    work = "A site's score on 2,000 flags and 200,000 rows"
    row = ratio(work, site.seconds, peer.seconds, "scikit-learn", 3)
    yield remarked(row, f"Of scikit-learn's time, the fit alone is {theirs['fitting']:.1f} s")


def claims_on_dask(root: Path) -> Iterator[Row]:
    cohort = Cohort.of_claims(root, ROWS, sites=1)
    keys = study(cohort, OUTCOMES, **WEIGHTED)
    with dask_cluster() as engine:
        local, spread = in_turn(
            lambda: Request(cohort, keys).run(),
            lambda: Request(cohort, keys, **engine).run(),
        )
    work = "The study at one site, `engine: dask`"
    row = ratio(work, spread.seconds, local.seconds, "local", 1.5)
    yield remarked(row, agreement(spread.estimates, local.estimates, 1e-10))
