"""A center and its sites in a folder, driven through the two commands."""

import copy
import shutil
import subprocess
import sys
from dataclasses import dataclass

import pandas as pd
import yaml
from click.testing import CliRunner

from dra_center import api
from dra_center.commands.cli import main as center_main
from dra_site.commands.cli import main as site_main
from support.cases import ROSSI
from support.cohorts import rossi

NO_GUARDS = {
    "allow_event_times": True,
    "min_count_per_grp": 1,
    "min_count_per_term": 0,
    "max_terms_per_row": 100,
}
EXAMPLE_1 = ROSSI | {"RunID": "dc1"}
EXAMPLE_2 = ROSSI | {"RunID": "dc2", "strata_vars": "dp_cd", "ties": "efron"}
# The estimates in the paper's tables 3 and 6.
PAPER = {"dc1": [-0.346444, -0.066921, 0.096528], "dc2": [-0.357741, -0.066485, 0.096662]}
OPT_IN = {"allow_event_times": True}


def by_site(rows):
    if "dp_cd" not in rows:
        return {1: rows}
    return {code: own.drop(columns="dp_cd") for code, own in rows.groupby("dp_cd")}


def fit(rows, run, policy=NO_GUARDS, **keys):
    """One run's result, through the real protocol. The column dp_cd splits the rows."""
    (result,) = api.rehearse(by_site(pd.DataFrame(rows)), run | keys, policy=policy).values()
    return result


def assert_same_tables(found, expected, tolerance=0.0, but=()):
    assert set(found) == set(expected)
    for name in set(expected) - set(but):
        if found[name].equals(expected[name]):  # many times quicker
            continue
        close = {"rtol": tolerance, "atol": tolerance} if tolerance else {"check_exact": True}
        pd.testing.assert_frame_equal(found[name], expected[name], obj=name, **close)


@dataclass
class Ran:
    code: int
    out: str
    err: str

    @property
    def text(self):
        return self.out + self.err


def command(main, *arguments):
    result = CliRunner().invoke(main, [str(word) for word in arguments], catch_exceptions=False)
    return Ran(result.exit_code, result.stdout, result.stderr)


def dra_center(*arguments):
    return command(center_main, *arguments)


def dra_site(*arguments):
    return command(site_main, *arguments)


def assert_ends(ran, code, *words):
    assert ran.code == code, ran.text
    for word in words:
        assert word in ran.text, ran.text


def edit_yaml(path, **keys):
    before = yaml.safe_load(path.read_text()) if path.exists() else {}
    path.write_text(yaml.safe_dump(before | copy.deepcopy(keys), sort_keys=False))


def contents(folder):
    return {
        path.relative_to(folder).as_posix(): path.read_bytes()
        for path in folder.rglob("*")
        if path.is_file()
    }


class Network:
    """With a transfer other than shared, each site has a request folder of its own."""

    def __init__(self, root, rows=None, runs=(EXAMPLE_2,), transfer="shared", policy=None, **keys):
        self.root = root
        self.rows = by_site(rossi() if rows is None else rows)
        self.codes = list(self.rows)
        self.request = root / "center" / "request.yaml"
        self.exchange = root / "exchange"
        self.msoc = self.exchange / "msoc"
        self.transfer = transfer
        self.request.parent.mkdir(parents=True)
        waits = {"wait_time_min": 0.05, "wait_time_max": 120, "transfer": transfer}
        top = {"request_id": "req", "request_dir": "../exchange", "dp_cd_list": self.codes}
        self.edit(**top | waits | {"report": False, "reg_ds_in": "rows", "runs": list(runs)} | keys)
        for code, own in self.rows.items():
            self.data(code).mkdir(parents=True)
            self.save(code, own)
            folder = "../exchange" if transfer == "shared" else "exchange"
            self.edit_site(code, **{"dp_cd": code, "request_dir": folder} | waits | (policy or {}))

    @classmethod
    def existing(cls, root, codes):
        """Folders that were laid out earlier, on a share."""
        net = cls.__new__(cls)
        net.root, net.codes, net.transfer = root, codes, "shared"
        net.request, net.exchange = root / "center" / "request.yaml", root / "exchange"
        net.msoc = net.exchange / "msoc"
        return net

    def config(self, code):
        return self.root / f"site{code}" / "site.yaml"

    def data(self, code):
        return self.config(code).with_name("data")

    def dplocal(self, code):
        return self.config(code).with_name("dplocal")

    def folder(self, code):
        return (
            self.exchange if self.transfer == "shared" else self.config(code).with_name("exchange")
        )

    def outbox(self, code):
        return self.folder(code) / (f"msoc{code}" if self.transfer == "shared" else "msoc")

    def save(self, code, rows):
        rows.to_parquet(self.data(code) / "rows.parquet", index=False)

    def empty_data(self, code):
        shutil.rmtree(self.data(code))
        self.data(code).mkdir()
        return self.data(code)

    def edit(self, **keys):
        edit_yaml(self.request, **keys)

    def edit_site(self, code, **keys):
        edit_yaml(self.config(code), **keys)

    def center(self, verb="run", *more):
        once = ["--once"] if verb == "run" else []
        return dra_center(verb, self.request, *once, *more)

    def site(self, code, verb="run", *more):
        once = ["--once"] if verb == "run" else []
        return dra_site(verb, self.config(code), *once, *more)

    def sites(self):
        return [self.site(code) for code in self.codes]

    def round(self):
        """The center's call, then each site's."""
        ran = self.center()
        self.sites()
        return ran

    @property
    def has_ended(self):
        return any(self.msoc.glob("job_*.ok"))

    def finish(self, carry=lambda: None):
        """As cron would. Returns the center's last call."""
        for _ in range(60):
            ran = self.center()
            assert ran.code == 0 or self.has_ended, ran.text
            carry()
            self.sites()
            carry()
            if self.has_ended:
                return ran
        raise AssertionError(f"The request does not end:\n{self.center('status').text}")

    def rehearse(self):
        """The quickest way through: every party in one call."""
        self.edit(test_env_cd=1, test_sites=[str(self.config(code)) for code in self.codes])
        return dra_center("run", self.request)

    def renew(self, name, **keys):
        """A new request on the share, to sites that keep their dplocal."""
        self.exchange = self.root / name
        self.msoc = self.exchange / "msoc"
        self.edit(request_id=name, request_dir=f"../{name}", **keys)
        for code in self.codes:
            self.edit_site(code, request_dir=f"../{name}")
        return self

    def assert_gives_the_papers_estimates(self):
        results = self.results()
        assert results
        for run_id, result in results.items():
            assert result.ending == "converged", result.reason
            assert list(result["p_est"]["Estimate"].round(6)) == PAPER[run_id]

    def start(self, code=None, *more):
        """A real process that runs to the end: the center, or a site."""
        module, config = ("dra_site", self.config(code)) if code else ("dra_center", self.request)
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen([sys.executable, "-m", module, "run", config, *more], **pipes)

    def results(self):
        return api.load_results(self.msoc)

    def residuals(self, run_id):
        """The sites' own files, with the index that the rows had when pooled."""
        parts = (
            pd.read_parquet(self.dplocal(code) / "req" / f"{run_id}_resid.parquet").set_axis(
                own.index
            )
            for code, own in self.rows.items()
        )
        return pd.concat(parts).sort_index()
