"""Run dra beside its peers on simulated data, and print the figures for docs/performance.md."""

import argparse
import compileall
import importlib.util
import sys
import tempfile
from pathlib import Path

from claims import claims, claims_on_dask, growth, hundredth, rule, score
from codes import codes, codes_growth
from dense import breadth, dask, fine_gray, keys, large_site, memory, scaling, size, speed
from idle import idling
from masks import masked_reply, masked_study
from raw import case_series, raw_tables

_OF_CLAIMS = (claims, growth, rule, hundredth, score, claims_on_dask, masked_study, masked_reply)
_OF_RECORDS = (codes, codes_growth, raw_tables, case_series)
_OF_DENSE_ROWS = (speed, keys, fine_gray, scaling, memory, large_site, dask, size, breadth)
PARTS = {part.__name__: part for part in (*_OF_CLAIMS, *_OF_RECORDS, *_OF_DENSE_ROWS, idling)}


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
        for part in options.only:
            for work, figures, bound, holds in PARTS[part](options.folder or Path(scratch)):
                print(f"| {work} | {figures} | {bound} |", flush=True)
                missed += [] if holds else [f"{work} ({figures})".strip()]
    sys.exit(f"Out of bounds: {'; '.join(missed)}" if missed else 0)


if __name__ == "__main__":
    main()
