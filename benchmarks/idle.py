"""The calls of a scheduler that find nothing to do."""

import statistics
import sys
from collections.abc import Iterator
from pathlib import Path

from figures import Row
from harness import Cohort, Request, cox_runs, together

_CALLS = 15


def _medians(*commands: list[object]) -> list[float]:
    turns = [[together(command).seconds for command in commands] for _ in range(_CALLS)]
    return [statistics.median(seconds) for seconds in zip(*turns, strict=True)]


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


def idling(root: Path) -> Iterator[Row]:
    for state, finish in (("waiting", False), ("finished", True)):
        plain, signed, many = (
            _calls(root, runs, has_keys, finish)
            for runs, has_keys in ((1, False), (1, True), (500, False))
        )
        bare, site, center, *with_keys, large = _medians(
            [sys.executable, "-c", ""], *plain, *signed, many[-1]
        )
        figures = f"Site {site:.2f} s, center {center:.2f} s, where bare Python takes {bare:.2f} s"
        yield f"An idle `--once` call, {state}", figures, "0.5 s", max(site, center) < 0.5
        figures = f"Site {with_keys[0]:.2f} s, center {with_keys[1]:.2f} s"
        yield f"With keys, {state}", figures, "0.5 s", max(with_keys) < 0.5
        figures = f"{large:.2f} s: {large / center:.2f} times one run"
        yield f"At the center with 500 runs, {state}", figures, "2 times", large <= 2 * center
