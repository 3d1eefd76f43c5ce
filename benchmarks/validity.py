"""validity.py [CASE...]: hold dra's estimates, tests and checks to the truth of simulations.

It exits 1 if a figure is beyond chance. A CASE is a name or a pattern, such as 'rare/*'.
"""

import argparse
import math
import multiprocessing
import os
import sys
import time
import zlib
from concurrent.futures import Executor, ProcessPoolExecutor
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np
from known_truth import judging, summary
from known_truth.cases import CASES
from known_truth.readings import Reading, Rule

SECOND_LOOK = 3  # times as many replicates as the first

Replicates = dict[str, list[list[Reading]]]


def replicate(name: str, seed: tuple[int, ...]) -> list[Reading]:
    """One whole request. Its data do not depend on the other cases, or on the number of jobs."""
    random = np.random.default_rng([zlib.crc32(name.encode()), *seed])
    try:
        return list(CASES[name].replicate(random))
    except Exception as error:  # one crash should not cost the other figures
        return [Rule("Requests", "ends without an exception", False, repr(error))]


def look(pool: Executor, counts: dict[str, int], seed: tuple[int, int]) -> Replicates:
    """So many replicates of each case."""
    pending = {
        name: [pool.submit(replicate, name, (*seed, number)) for number in range(count)]
        for name, count in counts.items()
    }
    found, start = {}, time.monotonic()
    for name, futures in pending.items():
        found[name] = [future.result() for future in futures]
        print(f"{time.monotonic() - start:5.0f} s  {name} x {len(futures)}", file=sys.stderr)
    return found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["*"], metavar="CASE")
    parser.add_argument("--list", action="store_true", help="name the cases, and run none")
    parser.add_argument("--scale", type=float, default=1, help="multiplies the replicates")
    parser.add_argument("--jobs", type=int, default=2, help="the number of processes")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--figures", action="store_true", help="print every figure too")
    parser.add_argument("--markdown", type=Path, help="write the tables to this file too")
    asked = parser.parse_args()
    for pattern in asked.cases:
        if not any(fnmatchcase(name, pattern) for name in CASES):
            parser.error(f"no case is named {pattern}. --list names them.")
    counts = {
        name: max(1, math.ceil(case.replicates * asked.scale))
        for name, case in CASES.items()
        if any(fnmatchcase(name, pattern) for pattern in asked.cases)
    }
    if asked.list:
        print("\n".join(f"{name} x {count}" for name, count in counts.items()))
        return 0

    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # the workers fill the cores already
    with ProcessPoolExecutor(asked.jobs, multiprocessing.get_context("spawn")) as pool:
        first = judging.figures_of(look(pool, counts, (asked.seed, 1)))
        again = {each.case: SECOND_LOOK * counts[each.case] for each in judging.suspects(first)}
        second = judging.figures_of(look(pool, again, (asked.seed, 2)))
    verdict = judging.judge(first, second)
    tables = summary.tables(verdict, asked.figures)
    print(summary.as_text(tables))
    if asked.markdown:
        asked.markdown.write_text(summary.as_markdown(tables), encoding="utf-8")
    return 1 if verdict.failures else 0


if __name__ == "__main__":
    sys.exit(main())
