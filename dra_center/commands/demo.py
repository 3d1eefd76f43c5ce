"""`dra-center demo`: the paper's two examples, with three site processes."""

import contextlib
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import yaml

from dra_core.console.shipped import shipped
from dra_core.errors import ConfigError
from dra_core.spec.request import Request, load_request

_MARK = ".dra-demo"
NOTICE = (
    "The paper's examples 1 and 2: 432 released prisoners (Rossi, Berk and Lenihan 1980) at three "
    "sites.\nThese sites set allow_event_times, which example 1 needs. That exposes the covariates "
    "of 55 of the\n432 people to the center. Example 2, stratified by site, needs no such consent."
)


def clear_for_demo(folder: Path) -> None:
    """What an earlier demo wrote goes. Any other folder must be empty."""
    if (folder / _MARK).exists():
        for name in ("center", "exchange", "site1", "site2", "site3", "site4"):
            shutil.rmtree(folder / name, ignore_errors=True)
    elif folder.exists() and any(folder.iterdir()):
        raise ConfigError(f"{folder} is not empty. Name a new folder for the demo.")
    (folder / "center").mkdir(parents=True, exist_ok=True)
    (folder / _MARK).touch()


def lay_out(folder: Path) -> tuple[Request, list[Path]]:
    """The center's folder, and each site's with only its own rows."""
    clear_for_demo(folder)
    source = shipped("requests/rossi")
    for name in ("request.yaml", "cox_model_coeff_0.csv", "recid_events_time_set.csv"):
        shutil.copyfile(source / name, folder / "center" / name)
    request = load_request(folder / "center" / "request.yaml")
    header, *rows = (source / "recid_dr.csv").read_text(encoding="utf-8").splitlines()
    configs = []
    for site in request.sites:
        data = folder / f"site{site}" / "data"
        data.mkdir(parents=True)
        own = [row for row in rows if row.endswith(f",{site}")]
        (data / "recid_dr.csv").write_text("\n".join([header, *own, ""]), encoding="utf-8")
        keys = {
            "dp_cd": int(site),
            "request_dir": "../exchange",
            "data_in": "data",
            "dplocal": "dplocal",
        }
        keys |= {"allow_event_times": True, "wait_time_min": 0.2, "wait_time_max": 300}
        configs.append(data.parent / "site.yaml")
        configs[-1].write_text(yaml.safe_dump(keys, sort_keys=False), encoding="utf-8")
    request.settings.request_dir.mkdir()
    return request, configs


@contextlib.contextmanager
def site_processes(configs: list[Path]) -> Iterator[None]:
    """Their progress goes to their logs, in each one's dplocal."""
    command = [sys.executable, "-m", "dra_site", "run"]
    processes = [subprocess.Popen([*command, str(c)], stderr=subprocess.DEVNULL) for c in configs]
    try:
        yield
        for process in processes:
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(30)
    finally:
        for process in processes:
            process.kill()
            process.wait()
