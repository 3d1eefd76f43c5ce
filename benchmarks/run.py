"""Run dra beside its peers on simulated data, and print the tables of docs/performance.md."""

import argparse
import compileall
import importlib.util
import json
import shutil
import statistics
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

from harness import HERE, Cohort, Fitted, Measured, Request, together

MILLION = 1_000_000
BY_SITE, ACROSS_SITES = {"strata_vars": "dp_cd"}, {}
REPEATS = 3
# lifelines stops about 1e-6 short of the optimum.
TOLERANCES = {"lifelines": 1e-4, "R": 1e-6}

T = TypeVar("T", Fitted, Measured)
Row = tuple[str, str, str, bool]  # the work, the figures, the bound, and whether it holds


def median_of(runs: Sequence[T]) -> T:
    return sorted(runs, key=lambda run: run.seconds)[len(runs) // 2]


def in_turn(*work: Callable[[], T]) -> list[T]:
    """Rivals take turns, so that a slow spell of the machine falls on each."""
    rounds = [[each() for each in work] for _ in range(REPEATS)]
    return [median_of(runs) for runs in zip(*rounds, strict=True)]


def ours(cohort: Cohort, *runs: dict[str, object], **site_keys: object) -> Callable[[], Fitted]:
    return lambda: Request(cohort, *runs, **site_keys).run()


def distance(found: Sequence[float], expected: Sequence[float]) -> float:
    return max(abs(a - b) for a, b in zip(found, expected, strict=True))


def megabytes(size: float) -> str:
    return f"{size / MILLION:,.{0 if size > 100 * MILLION else 1 if size > MILLION else 2}f} MB"


def ratio(work: str, found: float, base: float, of: str, bound: float) -> Row:
    figures = f"{found:.1f} s: {found / base:.2f} times {of} ({base:.1f} s)"
    return work, figures, f"{bound:g} times", found <= bound * base


class Benchmark:
    def __init__(self, root: Path) -> None:
        self.root = root

    def _peer(self, name: str, cohort: Cohort, *more: object) -> Measured:
        return together([sys.executable, HERE / "peers.py", name, cohort.folder, *more])

    def _peers(self, cohort: Cohort, strata: list[str]) -> dict[str, Callable[[], Measured]]:
        peers = {"lifelines": lambda: self._peer("lifelines", cohort, *strata)}
        if shutil.which("Rscript"):
            script, rows = ["Rscript", HERE / "coxph.R"], cohort.folder / "pooled.rds"
            if not rows.exists():
                self._peer("csv", cohort, rows.with_suffix(".csv"))
                together([*script, rows.with_suffix(".csv")])
            peers["R"] = lambda: together([*script, rows, *strata])
        return peers

    def speed(self) -> Iterator[Row]:
        cohort = Cohort.simulate(self.root, MILLION)
        for case, run, bound, rounds in (("a", BY_SITE, 0.5, 3), ("b", ACROSS_SITES, 1, 5)):
            strata = list(run.values())
            peers = self._peers(cohort, strata)
            fitted, *theirs = in_turn(ours(cohort, run), *peers.values())
            for name, peer in zip(peers, theirs, strict=True):
                gap = distance(fitted.estimates, json.loads(peer.output))
                if gap > TOLERANCES[name]:
                    raise SystemExit(f"In case ({case}), dra and {name} differ by {gap:.0e}.")
                work, figures, *verdict = ratio(
                    f"Case ({case}): time", fitted.seconds, peer.seconds, name, bound
                )
                figures += f". Estimates within {gap:.0e}"
                yield (work, figures, *verdict) if name == "lifelines" else ("", figures, "", True)
            paper = json.loads(self._peer("schedule", cohort, *strata).output)["rounds"]
            figures = f"{fitted.rounds}, where the paper's schedule takes {paper}"
            yield f"Case ({case}): rounds", figures, str(rounds), fitted.rounds <= rounds

    def scaling(self) -> Iterator[Row]:
        small, large = (Cohort.simulate(self.root, rows) for rows in (MILLION, 10 * MILLION))
        base, found = in_turn(ours(small, BY_SITE), ours(large, BY_SITE))
        yield ratio("10M rows", found.seconds, base.seconds, "1M rows", 12)
        cohort = Cohort.simulate(self.root, 200_000)
        base, found = in_turn(ours(cohort, BY_SITE), ours(cohort, {"strata_vars": "dp_cd pair"}))
        yield ratio("100,000 pairs as strata", found.seconds, base.seconds, "the rows unpaired", 2)

    def memory(self) -> Iterator[Row]:
        libraries, peak = (
            ours(Cohort.simulate(self.root, rows, sites=1), BY_SITE)().site_peak
            for rows in (1000, MILLION)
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
        cohort = Cohort.simulate(self.root, 10 * MILLION, sites=1)
        whole, streamed = in_turn(ours(cohort, BY_SITE), ours(cohort, BY_SITE, memory_limit="1GB"))
        gap = distance(streamed.estimates, whole.estimates)
        figures = (
            f"Peak {megabytes(streamed.site_peak)}, against {megabytes(whole.site_peak)} in memory."
            f" {streamed.seconds:.1f} s: {streamed.seconds / whole.seconds:.2f} times as long."
            f" Estimates {f'within {gap:.0e}' if gap else 'identical'}"
        )
        holds = streamed.site_peak < 1000 * MILLION and gap < 1e-10
        yield "10M rows at one site, `memory_limit: 1GB`", figures, "1,000 MB", holds

    def size(self) -> Iterator[Row]:
        cohort = Cohort.simulate(self.root, 600_000, width=100)
        reply = ours(cohort, ACROSS_SITES)().largest_reply
        paper = json.loads(self._peer("schedule", cohort).output)
        work = f"Largest reply in case (b): {paper['times']:,} event times, 100 covariates"
        figures = f"{megabytes(reply)}, where the paper's holds {megabytes(paper['bytes'])}"
        yield work, figures, "10 MB", reply <= 10 * MILLION

    def breadth(self) -> Iterator[Row]:
        logistic = {"regr_type_cd": "logistic", "dependent_vars": "event"}
        kinds = (BY_SITE, ACROSS_SITES, logistic, {"regr_type_cd": "linear"})
        runs = [
            kinds[at % len(kinds)] | {"independent_vars": [f"x{term}" for term in range(at + 1)]}
            for at in range(20)
        ]
        fitted = ours(Cohort.simulate(self.root, 100_000, sites=50), *runs)()
        own = fitted.rounds_of_runs
        figures = (
            f"{fitted.rounds} rounds for runs that take {min(own)} to {max(own)}. "
            f"Reads of the data at a site: {fitted.reads}"
        )
        holds = fitted.rounds == max(own) and fitted.reads == 1
        yield "50 sites, 20 runs, 100,000 rows", figures, "The slowest run's; 1", holds

    def idling(self) -> Iterator[Row]:
        request = Request(Cohort.simulate(self.root, 1000), BY_SITE)
        request.run()
        calls = [*([*request.commands[at], "--once"] for at in (0, -1)), [sys.executable, "-c", ""]]
        site, center, bare = (
            statistics.median(together(call).seconds for _ in range(9)) for call in calls
        )
        figures = f"Site {site:.2f} s, center {center:.2f} s, where bare Python takes {bare:.2f} s"
        yield "An idle `--once` call", figures, "0.5 s", max(site, center) < 0.5


PARTS = ("speed", "scaling", "memory", "size", "breadth", "idling")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--folder", type=Path, help="keep the simulated data here, to use again")
    options = parser.parse_args()
    for package in ("dra_core", "dra_site", "dra_center"):
        compileall.compile_dir(Path(importlib.util.find_spec(package).origin).parent, quiet=1)
    missed = []
    print("| Work | Measured | Must be within |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        benchmark = Benchmark(options.folder or Path(scratch))
        for part in options.only:
            for work, figures, bound, holds in getattr(benchmark, part)():
                print(f"| {work} | {figures} | {bound} |", flush=True)
                missed += [] if holds else [work]
    sys.exit(f"Out of bounds: {'; '.join(missed)}" if missed else 0)


if __name__ == "__main__":
    main()
