"""Run whole processes, and measure them.

This process imports nothing heavy: a child's peak memory starts from its parent's.
"""

import csv
import json
import os
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).parent


@dataclass(frozen=True)
class Measured:
    seconds: float
    peak_bytes: list[int]
    output: str


def together(*commands: list[object]) -> Measured:
    """From the first start to the last exit. The output is the last command's."""
    began = time.perf_counter()
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
    processes = [subprocess.Popen(list(map(str, command)), **pipes) for command in commands]
    output, peaks = processes[-1].stdout.read(), []
    for process in processes:
        _, process.returncode, usage = os.wait4(process.pid, 0)
        if process.returncode:
            raise SystemExit(f"{' '.join(process.args)} failed.\n{output}")
        peaks.append(usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024))
    return Measured(time.perf_counter() - began, peaks, output)


@dataclass(frozen=True)
class Cohort:
    folder: Path
    width: int
    sites: int

    @classmethod
    def simulate(cls, root: Path, rows: int, width: int = 20, sites: int = 3) -> "Cohort":
        folder = root / f"{rows}x{width}at{sites}"
        if not folder.exists():
            together([sys.executable, HERE / "simulate.py", folder, rows, width, sites])
        return cls(folder, width, sites)


@dataclass(frozen=True)
class Fitted:
    seconds: float
    site_peak: int
    rounds: int
    rounds_of_runs: list[int]
    largest_reply: int
    reads: int  # of the data, by the site that read them most often
    estimates: list[float]  # of the first run


class Request:
    """Cox runs with Efron's ties, on a shared folder."""

    def __init__(self, cohort: Cohort, *runs: dict[str, object], **site_keys: object) -> None:
        self.folder = cohort.folder / "request"
        self.exchange = self.folder / "exchange"
        shutil.rmtree(self.folder, ignore_errors=True)
        self.exchange.mkdir(parents=True)
        sites = range(1, cohort.sites + 1)
        keys = {"request_id": "bench", "dp_cd_list": list(sites), "report": False}
        keys |= {"reg_ds_in": "cohort", "regr_type_cd": "cox", "ties": "efron"}
        keys |= {"dependent_vars": "days", "censoring_var": "event"}
        keys |= {"independent_vars": [f"x{at}" for at in range(cohort.width)]}
        keys |= {"runs": [run | {"RunID": f"m{at}"} for at, run in enumerate(runs)]}
        self.commands = [
            self._command(
                "dra_site",
                f"site{site}",
                {"dp_cd": site, "request_dir": "exchange", "dplocal": f"dplocal{site}"}
                | {"data_in": f"../data{site}", "allow_event_times": True, **site_keys},
            )
            for site in sites
        ]
        self.commands.append(self._command("dra_center", "request", keys))

    def _command(self, module: str, name: str, keys: dict[str, object]) -> list[object]:
        path = self.folder / f"{name}.yaml"
        path.write_text(json.dumps(keys))
        return [sys.executable, "-m", module, "run", path]

    def run(self) -> Fitted:
        measured = together(*self.commands)
        msoc, replies = self.exchange / "msoc", self.exchange / "msoc1"
        with (msoc / "m0_p_est.csv").open() as file:
            estimates = [float(row["Estimate"]) for row in csv.DictReader(file)]
        return Fitted(
            measured.seconds,
            max(measured.peak_bytes[:-1]),
            len(list(replies.glob("*.json"))),
            [json.loads(path.read_text())["rounds"] for path in msoc.glob("*_outcome.json")],
            max(path.stat().st_size for path in replies.glob("*.parquet")),
            max(log.read_text().count(" Read cohort") for log in self.folder.glob("*/*.log")),
            estimates,
        )
