"""The calls of a scheduler that find nothing to do."""

import statistics
from collections.abc import Iterator
from pathlib import Path

from figures import Row
from harness import Cohort, Request, cox_runs, together

_CALLS = 15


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
        turns = [[together(c).seconds for c in (*plain, *signed, many[-1])] for _ in range(_CALLS)]
        seconds = [statistics.median(each) for each in zip(*turns, strict=True)]
        figures = (
            "Site {:.2f} s, center {:.2f} s. With keys {:.2f} s and {:.2f} s. "
            "The center with 500 runs {:.2f} s"
        )
        yield f"An idle `--once` call, {state}", figures.format(*seconds), "1 s", max(seconds) < 1
