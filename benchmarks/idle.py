"""The calls of a scheduler that find nothing to do."""

import os
import shutil
import statistics
import time
from collections.abc import Iterator
from pathlib import Path

from figures import Row
from harness import Cohort, Request, cox_runs, together

_CALLS = 15
_SECONDS_TO_SETTLE = 5  # no note is made of files that have just changed


def _medians(cache: Path, *commands: list[object]) -> tuple[list[float], list[float]]:
    """Of calls that find no note, and of the calls that follow them."""
    first, following = [], []
    for _ in range(_CALLS):
        shutil.rmtree(cache, ignore_errors=True)
        for turns in (first, following):
            turns.append([together(command).seconds for command in commands])
    return (
        [statistics.median(seconds) for seconds in zip(*first, strict=True)],
        [statistics.median(seconds) for seconds in zip(*following, strict=True)],
    )


def _calls(root: Path, runs: int, signed: bool, finish: bool) -> list[list[object]]:
    """A site's and the center's, once the request has ended or while it waits for the others."""
    cohort = Cohort.simulate(root, 1000)
    request = Request(cohort, cox_runs(cohort, *[{"strata_vars": "dp_cd"}] * runs), signed)
    if finish:
        request.run()
    else:
        for party in (-1, 0, -1):
            request.once(party)
    return [[*request.commands[party], "--once"] for party in (0, -1)]


def _rows(work: str, seconds: list[float], bound: float | None) -> Iterator[Row]:
    site, center, signed_site, signed_center, large = seconds
    figures = f"Site {site:.2f} s, center {center:.2f} s"
    figures += f". With keys {signed_site:.2f} s and {signed_center:.2f} s"
    holds = bound is None or max(site, center, signed_site, signed_center) < bound
    yield work, figures, f"{bound} s" if bound else "", holds
    figures = f"At the center with 500 runs, {large:.2f} s: {large / center:.2f} times one run"
    yield "", figures, "2 times", large <= 2 * center


def idling(root: Path) -> Iterator[Row]:
    os.environ["XDG_CACHE_HOME"] = str(cache := root / "cache")
    for state, finish in (("waiting", False), ("finished", True)):
        plain, signed, many = (
            _calls(root, runs, has_keys, finish)
            for runs, has_keys in ((1, False), (1, True), (500, False))
        )
        time.sleep(_SECONDS_TO_SETTLE)
        first, following = _medians(cache, *plain, *signed, many[-1])
        yield from _rows(f"An idle `--once` call, {state}", following, 0.5)
        yield from _rows(f"The first of them, {state}", first, None)
