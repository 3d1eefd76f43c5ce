"""The harness of the benchmarks: it runs whole processes, and measures them.

This process imports nothing heavy: a child's peak memory starts from its parent's.
"""

import contextlib
import csv
import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).parent


@dataclass(frozen=True)
class Measured:
    seconds: float
    cpu_seconds: float
    peak_bytes: list[int]
    output: str


def together(*commands: list[object]) -> Measured:
    """From the first start to the last exit. The output is the last command's."""
    began = time.perf_counter()
    with tempfile.TemporaryFile("w+") as output:
        outputs = [subprocess.DEVNULL] * (len(commands) - 1) + [output]
        processes = [
            subprocess.Popen(list(map(str, command)), stdout=stdout, stderr=subprocess.DEVNULL)
            for command, stdout in zip(commands, outputs, strict=True)
        ]
        usages = _wait_for(processes)
        seconds = time.perf_counter() - began
        output.seek(0)
        cpu = sum(usage.ru_utime + usage.ru_stime for usage in usages)
        peaks = [usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) for usage in usages]
        return Measured(seconds, cpu, peaks, output.read())


def _wait_for(processes: list[subprocess.Popen[bytes]]) -> list[resource.struct_rusage]:
    """One that fails ends them all, since the others would wait for it."""
    running, usages = {process.pid: process for process in processes}, {}
    while running:
        pid, status, usage = os.wait4(-1, 0)
        usages[pid] = usage
        ended = running.pop(pid)
        ended.returncode = status
        if status:
            for process in running.values():
                process.kill()
            raise SystemExit(f"{' '.join(ended.args)} failed. Run it alone to see why.")
    return [usages[process.pid] for process in processes]


@contextlib.contextmanager
def dask_cluster() -> Iterator[dict[str, str]]:
    """A running cluster, as the keys that send a site's work to it."""
    command = [sys.executable, HERE / "cluster.py"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as cluster:
        if not (address := cluster.stdout.readline().decode().strip()):
            raise SystemExit("The Dask cluster did not start. Run cluster.py alone to see why.")
        yield {"engine": "dask", "dask_scheduler": address}


@dataclass(frozen=True)
class Cohort:
    """Simulated rows on disk, in a folder for each site."""

    folder: Path
    width: int
    sites: int

    @classmethod
    def simulate(cls, root: Path, rows: int, width: int = 20, sites: int = 3) -> "Cohort":
        folder = root / f"{rows}x{width}at{sites}"
        simulate_once("simulate.py", folder, rows, width, sites)
        return cls(folder, width, sites)

    @classmethod
    def of_claims(
        cls,
        root: Path,
        rows: int,
        flags: int = 300,
        sites: int = 3,
        outcomes: int = 20,
        storage: str = "int8",
    ) -> "Cohort":
        folder = root / f"claims{rows}x{flags}at{sites}with{outcomes}{storage}"
        simulate_once("simulate_claims.py", folder, rows, flags, sites, outcomes, storage)
        return cls(folder, flags, sites)

    @property
    def covariates(self) -> list[str]:
        return [f"x{at}" for at in range(self.width)]


def simulate_once(script: str, folder: Path, *arguments: object) -> None:
    if not folder.exists():
        unfinished = folder.with_name(f"{folder.name}.part")
        shutil.rmtree(unfinished, ignore_errors=True)
        together([sys.executable, HERE / script, unfinished, *arguments])
        unfinished.rename(folder)


@dataclass(frozen=True)
class Fitted:
    seconds: float
    cpu_seconds: float
    site_peak: int
    rounds: int
    rounds_of_runs: list[int]
    largest_reply: int
    reads: int  # of the data, by the site that read them most often
    estimates: list[float]  # of all the runs, in order


Keys = dict[str, object]


def cox_runs(cohort: Cohort, *runs: Keys) -> Keys:
    """Each is a Cox model of all the covariates, unless it says otherwise."""
    keys = {"regr_type_cd": "cox", "dependent_vars": "days", "censoring_var": "event"}
    return keys | {"independent_vars": cohort.covariates, "runs": list(runs)}


def study(cohort: Cohort, outcomes: int, **design: object) -> Keys:
    """Each site's own score, and then a hazard ratio for each outcome, all in one round."""
    score = {"regr_type_cd": "logistic", "dependent_vars": "treated", "by_site": True, "ridge": 1}
    score |= {"independent_vars": ["age", "female", *cohort.covariates]}
    cox = {"regr_type_cd": "cox", "independent_vars": "treated", "strata_vars": "dp_cd"}
    cox |= {"ps_runid": "m0", **design}
    ends = ({"dependent_vars": f"days{n}", "censoring_var": f"event{n}"} for n in range(outcomes))
    return {"one_round": True, "runs": [score, *(cox | end for end in ends)]}


class Request:
    """One request, with its center and sites on a shared folder. `signed` gives each a key."""

    def __init__(
        self, cohort: Cohort, keys: Keys, signed: bool = False, **site_keys: object
    ) -> None:
        # A new one each time: some file systems are slow to make files just after deleting many.
        self.folder = Path(tempfile.mkdtemp(prefix="request", dir=cohort.folder))
        self.exchange = self.folder / "exchange"
        self.exchange.mkdir()
        sites = range(1, cohort.sites + 1)
        self._common = {"known_keys": "network.keys"} if signed else {}
        runs = [run | {"RunID": f"m{at}"} for at, run in enumerate(keys["runs"])]
        self._run_ids = [run["RunID"] for run in runs]
        usual = {"request_id": "bench", "dp_cd_list": list(sites), "report": False}
        usual |= {"reg_ds_in": "cohort", "ties": "efron"}
        per_event_time = not keys.get("one_round")  # a study runs under the default policy
        self.commands = [
            self._command(
                "dra_site",
                f"site{site}",
                {"dp_cd": site, "request_dir": "exchange", "dplocal": f"dplocal{site}"}
                | {"data_in": f"../data{site}", "allow_event_times": per_event_time}
                | {"row_files": False, **site_keys},
            )
            for site in sites
        ]
        self.commands.append(self._command("dra_center", "request", usual | keys | {"runs": runs}))
        if signed:
            lines = [together([*start, "keygen", path]).output for *start, _, path in self.commands]
            (self.folder / "network.keys").write_text("".join(lines))

    def _command(self, module: str, name: str, keys: Keys) -> list[object]:
        path = self.folder / f"{name}.yaml"
        path.write_text(json.dumps(keys | self._common))
        return [sys.executable, "-m", module, "run", path]

    def once(self, party: int) -> Measured:
        """The center is party -1."""
        return together([*self.commands[party], "--once"])

    def column(self, table: str, name: str) -> list[float]:
        """Of every run that has the table."""
        found = []
        for run_id in self._run_ids:
            if (path := self.exchange / "msoc" / f"{run_id}_{table}.csv").exists():
                with path.open() as file:
                    found += [float(row[name] or "nan") for row in csv.DictReader(file)]
        return found

    def _largest_reply(self) -> int:
        """All the files that one site sent in one round."""
        sizes: Counter[tuple[str, ...]] = Counter()
        for path in self.exchange.glob("msoc?*/site*_r*"):
            sizes[tuple(path.name.split("_")[:2])] += path.stat().st_size
        return max(sizes.values())

    def run(self) -> Fitted:
        measured = together(*self.commands)
        msoc, replies = self.exchange / "msoc", self.exchange / "msoc1"
        outcomes = [json.loads(path.read_text()) for path in msoc.glob("*_outcome.json")]
        for rows in self.folder.glob("dplocal*/*/*_resid.parquet"):  # they would fill the disk
            rows.unlink()
        for cache in self.folder.glob("dplocal*/**/*.arrow"):
            cache.unlink()
        return Fitted(
            measured.seconds,
            measured.cpu_seconds,
            max(measured.peak_bytes[:-1]),
            len(list(replies.glob("*.json"))),
            [outcome["rounds"] for outcome in outcomes],
            self._largest_reply(),
            max(log.read_text().count(" Read cohort") for log in self.folder.glob("*/*.log")),
            self.column("p_est", "Estimate"),
        )
