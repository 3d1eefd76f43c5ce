"""The Python API, which runs requests and reads their results."""

import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from dra_center.commands.run import conduct
from dra_center.protocol.folder import RequestFolder
from dra_center.protocol.results import Results
from dra_core.errors import ConfigError, DraError, TimedOut
from dra_core.reading.source import fold
from dra_core.spec import RunSpec
from dra_core.spec.presentation import Presentation
from dra_core.spec.request import OF_A_RUN, load_request, parse_request
from dra_core.text import listing

__all__ = [
    "ConfigError",
    "DraError",
    "RunResult",
    "TimedOut",
    "load_results",
    "rehearse",
    "run_request",
]


@dataclass(frozen=True)
class RunResult(Mapping[str, pd.DataFrame]):
    """One run's tables by name, such as `result["p_est"]`. A failed run has none."""

    run_id: str
    ending: str  # "converged", "not converged" or "failed"
    reason: str
    warnings: tuple[str, ...]
    rounds: int
    tables: Mapping[str, pd.DataFrame]

    def __getitem__(self, name: str) -> pd.DataFrame:
        if name not in self.tables:
            known = (
                f"It has {listing(self.tables, 50)}."
                if self.tables
                else f"It failed: {self.reason}"
            )
            raise KeyError(f'Run {self.run_id} has no table "{name}". {known}')
        return self.tables[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.tables)

    def __len__(self) -> int:
        return len(self.tables)

    def __repr__(self) -> str:
        return f"<RunResult {self.run_id}: {self.ending}, {len(self)} tables>"


_SiteData = pd.DataFrame | Mapping[str, pd.DataFrame]


def _results(msoc: Results) -> dict[str, RunResult]:
    return {
        record.run_id: RunResult(
            record.run_id,
            record.ending.value,
            record.reason,
            record.warnings,
            record.rounds,
            {name: msoc.table(record.run_id, name).to_pandas() for name in record.tables},
        )
        for record in msoc.records()
    }


def load_results(request: str | PathLike[str]) -> dict[str, RunResult]:
    """The runs that have ended, by RunID. Give the request's file, or its `msoc` folder."""
    path = Path(request)
    return _results(Results(path) if path.is_dir() else RequestFolder(load_request(path)).msoc)


def run_request(
    request: str | PathLike[str], *, once: bool = False, retry: bool = False, quiet: bool = False
) -> dict[str, RunResult]:
    """As `dra-center run`; returns the runs that have ended, by RunID.

    A run that fails is returned with its reason. ConfigError is raised for a faulty request, and
    TimedOut when `wait_time_max` passes.
    """
    asked = load_request(Path(request))
    conduct(asked, once, retry, quiet)
    return _results(RequestFolder(asked).msoc)


def _listed(run: Mapping[str, Any]) -> dict[str, Any]:
    """So that `frame.columns[:3]` serves as a list."""
    return {key: v.tolist() if hasattr(v, "tolist") else v for key, v in run.items()}


def _storable(frame: pd.DataFrame, wanted: set[str]) -> pd.DataFrame:
    """The wanted columns. Python's own objects become text, as they would in a site's CSV."""
    kept = [fold(str(name)) in wanted for name in frame.columns]
    rows = frame.loc[:, kept if any(kept) else slice(None)].rename(columns=str)
    if rows.columns.has_duplicates:
        raise ConfigError(
            f"A DataFrame has two columns named {rows.columns[rows.columns.duplicated()][0]}."
            " Rename one."
        )
    loose = rows.columns[[kind.name in ("object", "category") for kind in rows.dtypes]]
    return rows.astype(dict.fromkeys(loose, "string"))


def rehearse(
    sites: Sequence[_SiteData] | Mapping[Any, _SiteData],
    runs: Mapping[str, Any] | Sequence[Mapping[str, Any]],
    *,
    policy: Mapping[str, Any] | None = None,
    records: Sequence[pd.DataFrame] | Mapping[Any, pd.DataFrame] | None = None,
) -> dict[str, RunResult]:
    """Fit runs to local data through the real protocol, in a temporary folder.

    `sites` holds a DataFrame for each site, by dp_cd or numbered from 1. `runs` is one run's keys,
    or a list of them; RunID defaults to run1, run2 and so on, and reg_ds_in is not needed.
    `policy` holds keys of SITE.yaml for every site. Without it the default guards apply, as they
    would at a real site. `records` holds each site's table for records_in, as `sites` does.
    For runs with treated_codes a site is a dict of its tables, and `policy` gives data_model.
    """
    frames = dict(sites) if isinstance(sites, Mapping) else dict(enumerate(sites, 1))
    coded = dict(records) if isinstance(records, Mapping) else dict(enumerate(records or (), 1))
    if coded and coded.keys() != frames.keys():
        raise ConfigError("records must have a DataFrame for each of the sites, in the same form.")
    if not all(isinstance(frame, pd.DataFrame | Mapping) for frame in frames.values()):
        raise ConfigError(
            "sites must be a list of DataFrames, one for each site, or a dict of them."
        )
    idle = [*Presentation.spellings(), *OF_A_RUN]
    blocks = [
        {"RunID": f"run{number}"} | RunSpec.spell(_listed(run), f"run {number}", also=idle)
        for number, run in enumerate([runs] if isinstance(runs, Mapping) else runs, 1)
    ]
    # A rehearsal returns the tables, which none of these keys changes.
    blocks = [{key: v for key, v in block.items() if key not in idle} for block in blocks]
    with tempfile.TemporaryDirectory(prefix="dra-", ignore_cleanup_errors=True) as name:
        folder = Path(name)
        configs = [folder / f"site{number}" / "site.yaml" for number in range(len(frames))]
        keys = {
            "request_id": "rehearsal",
            "dp_cd_list": [str(code) for code in frames],
            "report": False,
        }
        keys |= {"reg_ds_in": "rows"}
        keys |= {"test_env_cd": True, "test_sites": configs, "wait_time_max": 0, "runs": blocks}
        is_masked = any(block.get("secure_sums") for block in blocks)
        keyed = {"known_keys": str(folder / "network.keys")} if is_masked else {}
        request = parse_request(keys | keyed, folder / "rehearsal")
        wanted = {fold(name) for run in request.runs for name in run.plan.columns_read}
        for config, (code, frame) in zip(configs, frames.items(), strict=True):
            (config.parent / "data").mkdir(parents=True)
            config.write_text(
                yaml.safe_dump({**(policy or {}), **keyed, "dp_cd": str(code)}), encoding="utf-8"
            )
            if isinstance(frame, Mapping):
                for table, rows in frame.items():
                    rows.to_parquet(config.parent / "data" / f"{table}.parquet", index=False)
                continue
            # Ties among matches are drawn from the whole row.
            is_matched = any(run.ps_match for run in request.runs)
            rows = _storable(frame, {fold(str(n)) for n in frame} if is_matched else wanted)
            for dataset in {run.dataset for run in request.runs}:
                rows.to_parquet(config.parent / "data" / f"{dataset}.parquet", index=False)
            for dataset in {run.records_in for run in request.runs if run.records_in and coded}:
                path = config.parent / "data" / f"{dataset}.parquet"
                _storable(coded[code], wanted).to_parquet(path, index=False)
        if is_masked:
            from dra_center.commands.rehearsal import make_keys

            make_keys(request, configs)
        conduct(request, quiet=True)
        return _results(RequestFolder(request).msoc)
