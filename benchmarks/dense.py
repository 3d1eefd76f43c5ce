"""Cox models of 20 or more dense covariates."""

import json
import shutil
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from figures import MILLION, Row, agreement, in_turn, megabytes, ratio, remarked
from harness import HERE, Cohort, Fitted, Keys, Measured, Request, cox_runs, dask_cluster, together

BY_SITE, ACROSS_SITES = {"strata_vars": "dp_cd"}, {}
# lifelines stops about 1e-6 short of the optimum.
TOLERANCES = {"lifelines": 1e-4, "R": 1e-6}


def ours(cohort: Cohort, *runs: Keys, **site_keys: object) -> Callable[[], Fitted]:
    return lambda: Request(cohort, cox_runs(cohort, *runs), **site_keys).run()


def _peer(name: str, cohort: Cohort, *more: object) -> Measured:
    return together([sys.executable, HERE / "peers.py", name, cohort.folder, *more])


def _peers(cohort: Cohort, strata: list[str]) -> dict[str, Callable[[], Measured]]:
    peers = {"lifelines": lambda: _peer("lifelines", cohort, *strata)}
    if shutil.which("Rscript"):
        script, rows = ["Rscript", HERE / "coxph.R"], cohort.folder / "pooled.rds"
        if not rows.exists():
            _peer("csv", cohort, rows.with_suffix(".csv"))
            together([*script, rows.with_suffix(".csv")])
        peers["R"] = lambda: together([*script, rows, *strata])
    return peers


def speed(root: Path) -> Iterator[Row]:
    cohort = Cohort.simulate(root, MILLION)
    for case, run, bound, rounds in (("a", BY_SITE, 0.4, 3), ("b", ACROSS_SITES, 0.6, 5)):
        strata = list(run.values())
        peers = _peers(cohort, strata)
        fitted, *theirs = in_turn(ours(cohort, run), *peers.values())
        for name, peer in zip(peers, theirs, strict=True):
            row = ratio(f"Case ({case}): time", fitted.seconds, peer.seconds, name, bound)
            row = remarked(
                row, agreement(fitted.estimates, json.loads(peer.output), TOLERANCES[name])
            )
            yield row if name == "lifelines" else ("", row[1], "", True)
        paper = json.loads(_peer("schedule", cohort, *strata).output)["rounds"]
        figures = f"{fitted.rounds}, where the paper's schedule takes {paper}"
        yield f"Case ({case}): rounds", figures, str(rounds), fitted.rounds <= rounds


def scaling(root: Path) -> Iterator[Row]:
    small, large = (Cohort.simulate(root, rows) for rows in (MILLION, 10 * MILLION))
    base, found = in_turn(ours(small, BY_SITE), ours(large, BY_SITE), repeats=1)
    yield ratio("10M rows", found.seconds, base.seconds, "1M rows", 12)
    cohort = Cohort.simulate(root, 200_000)
    base, found = in_turn(ours(cohort, BY_SITE), ours(cohort, {"strata_vars": "dp_cd pair"}))
    yield ratio("100,000 pairs as strata", found.seconds, base.seconds, "the rows unpaired", 2)


def memory(root: Path) -> Iterator[Row]:
    libraries, peak = (
        ours(Cohort.simulate(root, rows, sites=1), BY_SITE)().site_peak for rows in (1000, MILLION)
    )
    columns = 8 * (20 + 2) * MILLION
    figures = (
        f"{megabytes(peak)}: {(peak - libraries) / columns:.1f} times its columns "
        f"({megabytes(columns)}), plus Python and libraries ({megabytes(libraries)})"
    )
    yield (
        "Peak memory, 1M rows at one site",
        figures,
        "3 times",
        peak <= 3 * columns + libraries,
    )
    cohort = Cohort.simulate(root, 10 * MILLION, sites=1)
    whole, streamed = in_turn(
        ours(cohort, BY_SITE), ours(cohort, BY_SITE, memory_limit="1GB"), repeats=1
    )
    figures = (
        f"Peak {megabytes(streamed.site_peak)}, against {megabytes(whole.site_peak)} in memory."
        f" {streamed.seconds:.1f} s: {streamed.seconds / whole.seconds:.2f} times as long."
        f" {agreement(streamed.estimates, whole.estimates, 1e-10)}"
    )
    holds = streamed.site_peak < 1000 * MILLION
    yield "10M rows at one site, `memory_limit: 1GB`", figures, "1,000 MB", holds


def large_site(root: Path) -> Iterator[Row]:
    small, large = (Cohort.simulate(root, n * MILLION, width=4, sites=1) for n in (10, 100))
    base, found = (ours(cohort, BY_SITE, memory_limit="1GB")() for cohort in (small, large))
    row = ratio(
        "100M rows and 4 covariates at one site, `memory_limit: 1GB`",
        found.seconds,
        base.seconds,
        "10M",
    )
    yield (
        row[0],
        f"Peak {megabytes(found.site_peak)}. {row[1]}",
        "1,000 MB",
        found.site_peak < 1000 * MILLION,
    )


def fine_gray(root: Path) -> Iterator[Row]:
    cohort = Cohort.simulate(root, MILLION)
    run = BY_SITE | {"censoring_var": "status", "competing_lev": 2, "robust": True}
    plain, gray = in_turn(ours(cohort, run), ours(cohort, run | {"fine_gray": True}))
    yield ratio("Fine-Gray: time", gray.seconds, plain.seconds, "the cause-specific fit", 2)
    times = gray.site_peak / plain.site_peak
    figures = f"{megabytes(gray.site_peak)}: {times:.2f} times ({megabytes(plain.site_peak)})"
    yield "Fine-Gray: a site's peak memory", figures, "2 times", times <= 2


def size(root: Path) -> Iterator[Row]:
    cohort = Cohort.simulate(root, 600_000, width=100)
    reply = ours(cohort, ACROSS_SITES)().largest_reply
    paper = json.loads(_peer("schedule", cohort).output)
    work = f"Largest reply in case (b): {paper['times']:,} event times, 100 covariates"
    figures = f"{megabytes(reply)}, where the paper's holds {megabytes(paper['bytes'])}"
    yield work, figures, "10 MB", reply <= 10 * MILLION


def breadth(root: Path) -> Iterator[Row]:
    logistic = {"regr_type_cd": "logistic", "dependent_vars": "event"}
    kinds = (BY_SITE, ACROSS_SITES, logistic, {"regr_type_cd": "linear"})
    runs = [
        kinds[at % len(kinds)] | {"independent_vars": [f"x{term}" for term in range(at + 1)]}
        for at in range(20)
    ]
    fitted = ours(Cohort.simulate(root, 100_000, sites=50), *runs)()
    own = fitted.rounds_of_runs
    figures = (
        f"{fitted.rounds} rounds for runs that take {min(own)} to {max(own)}. "
        f"Reads of the data at a site: {fitted.reads}"
    )
    holds = fitted.rounds == max(own) and fitted.reads == 1
    yield "50 sites, 20 runs, 100,000 rows", figures, "The slowest run's; 1", holds


def keys(root: Path) -> Iterator[Row]:
    cohort = Cohort.simulate(root, MILLION)
    secure = cox_runs(cohort, BY_SITE) | {"secure_sums": True}
    clear, masked = in_turn(ours(cohort, BY_SITE), lambda: Request(cohort, secure, True).run())
    row = ratio(
        "Case (a) with keys and secure sums", masked.seconds, clear.seconds, "without", 1.25
    )
    rounds = f"{masked.rounds} rounds against {clear.rounds}"
    yield remarked(row, f"{rounds}. {agreement(masked.estimates, clear.estimates, 1e-9)}")


def dask(root: Path) -> Iterator[Row]:
    cohort = Cohort.simulate(root, 10 * MILLION, sites=1)
    with dask_cluster() as engine:
        local, spread = in_turn(ours(cohort, BY_SITE), ours(cohort, BY_SITE, **engine), repeats=1)
    row = ratio("10M rows at one site, `engine: dask`", spread.seconds, local.seconds, "local", 1.5)
    yield remarked(row, agreement(spread.estimates, local.estimates, 1e-10))
