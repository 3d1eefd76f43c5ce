"""What `check` foresees of a request's paths, against those that the request really makes."""

import re
from pathlib import Path

import pytest

from dra_center.exports.files import write_exports
from dra_center.protocol.path_lengths import center_reaches
from dra_center.protocol.results import Results
from dra_core import files
from dra_core.console import path_lengths
from dra_core.spec.request import load_request
from dra_site.config import load_site
from dra_site.protocol.path_lengths import site_reaches
from support.carriers import copy_files
from support.cohorts import rossi
from support.keys import give_keys
from support.network import EXAMPLE_2, assert_ends

LONG_CODE = "ABCDEFGHIJKLMNOP"
CHUNK_DIGITS_TO_SPARE = 4  # the bound allows for 99,999 chunks of rows, and these sites have one


@pytest.fixture
def written(monkeypatch):
    """Every file and folder is made by a rename, so this sees those that do not last, too."""
    paths, rename = [], files.rename

    def noting(source, target):
        rename(source, target)
        paths.extend([source, target])

    monkeypatch.setattr(files, "rename", noting)
    return paths


@pytest.mark.parametrize(
    ("request_id", "run_id", "code", "sealed", "transfer"),
    [
        ("q" * 40, "r" * 30, LONG_CODE, False, "shared"),
        ("q" * 40, "r" * 30, "A", False, "manual"),
        ("q" * 20, "r" * 64, LONG_CODE, True, "shared"),
        ("q", "r", LONG_CODE, True, "shared"),
        ("q", "r", "A", True, "manual"),
    ],
    ids=["long", "long by hand", "long sealed", "short sealed", "short sealed by hand"],
)
def test_the_bound_is_the_longest_path_that_is_made(
    network, written, request_id, run_id, code, sealed, transfer
):
    whole = sealed and len(run_id) > 1  # only then could a result's name be the longest
    run = EXAMPLE_2 | {"RunID": run_id}
    rows = rossi().assign(dp_cd=code)
    keys = {"request_id": request_id, "report": whole, "sas_output": whole}
    net = network(rows, [run], transfer, **keys)
    if sealed:
        give_keys(net)
    net.finish(lambda: copy_files(net) if transfer == "manual" else None)
    assert net.results()[run_id].ending == "converged"
    if whole:
        write_exports(Results(net.msoc), load_request(net.request))
        assert any(net.msoc.glob("figures/*.svg")) and any(net.msoc.glob("*.xpt"))

    paths = [*written, *net.root.rglob("*")]

    def longest(folder):
        return max(len(str(path)) for path in paths if path.is_relative_to(folder))

    exchange, beside = center_reaches(load_request(net.request))
    dplocal, own = site_reaches(load_site(net.config(code)), request_id, [run_id])
    assert exchange.length == longest(net.exchange)
    assert beside.length == longest(net.request.parent)
    spare = CHUNK_DIGITS_TO_SPARE if sealed else 0  # then the cache is what lies deepest
    assert dplocal.length == longest(net.dplocal(code)) + spare
    boxes = (net.folder(code) / "inputfiles", net.outbox(code))
    assert own.length == max(map(longest, boxes))


def test_check_names_the_folder_the_length_and_the_remedy(network, monkeypatch):
    net = network(request_id="q" * 40)
    net.center()
    exchange = center_reaches(load_request(net.request))[0]
    dplocal = site_reaches(load_site(net.config(1)), "q" * 40, ["dc2"])[0]
    for reach, check in (
        (exchange, lambda: net.center("check")),
        (dplocal, lambda: net.site(1, "check")),
        (dplocal, lambda: net.site(1, "check", net.request)),
    ):
        for limit in (None, reach.length):
            monkeypatch.setattr(path_lengths, "limit_here", lambda limit=limit: limit)
            ran = check()
            assert (ran.code, "Windows" in ran.text) == (0, False)
        monkeypatch.setattr(path_lengths, "limit_here", lambda reach=reach: reach.length - 1)
        named = f"{reach.key} is {reach.folder},"
        room = f"at most {len(str(reach.folder)) - 1} characters"
        assert_ends(check(), 2, named, f"up to {reach.length} ", room, "LongPathsEnabled")


def test_under_a_root_the_requests_own_folder_counts(network, monkeypatch):
    net, place = network(), "p" * 70
    net.edit(request_dir=f"../root/{place}")
    net.edit_site(1, request_dir=None, request_root="../root")
    net.center(), net.site(1)
    longest = max(len(str(path)) for path in (net.root / "root" / place).glob("[im]*/*"))
    monkeypatch.setattr(path_lengths, "limit_here", lambda: longest - 1)
    assert re.search(f"request_root is .* up to {longest} ", net.site(1, "check").text)


def test_a_length_is_counted_as_windows_counts_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folder = Path("\N{HOSPITAL}")  # two units of UTF-16
    assert path_lengths.Reach("dplocal", folder, 10).length == len(str(tmp_path)) + 1 + 2 + 10
