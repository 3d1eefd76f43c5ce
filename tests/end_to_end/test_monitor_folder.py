"""PopMedNet's monitor folder also holds the requests of other programs."""

import json

import pytest

from support.carriers import PopMedNet, finish_over
from support.cohorts import rossi
from support.network import assert_ends, contents

ONE_SITE = rossi().assign(dp_cd=1)
SAS_MANIFEST = b"file_nm,transfer_to_site_in\r\nsscp.sas7bdat,1\r\n"
SIGNS = {
    "sasprograms/run_d_reg.sas": b"%include 'macros';",
    "inputfiles/macros/D_REG.SAS": b"%macro d_reg; %mend;",
    "inputfiles/vars_nm_value_pairs.sas7bdat": bytes(64),
    "msoc/file_list.csv": SAS_MANIFEST,
}
TRIGGER = {"inputfiles/files_done.ok": b""}


def lay(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    return folder


def state(folder):
    return contents(folder), {path: path.stat().st_mtime_ns for path in folder.rglob("*")}


def under_a_monitor(network, **keys):
    net = network(ONE_SITE, transfer="popmednet")
    monitor = net.root / "monitor"
    (monitor / "req").mkdir(parents=True)
    net.edit_site(1, request_dir=None, request_root=str(monitor), **keys)
    net.folder = lambda code: monitor / "req"
    return net, monitor


def test_a_job_leaves_neighbouring_sas_requests_byte_for_byte(network):
    net, monitor = under_a_monitor(network)
    requests = [SIGNS, *({name: content} for name, content in SIGNS.items())]
    neighbours = [lay(monitor / f"sas{n}", own | TRIGGER) for n, own in enumerate(requests)]
    before = [state(folder) for folder in neighbours]
    finish_over(PopMedNet(net))
    assert net.results()["dc2"].ending == "converged"
    assert [state(folder) for folder in neighbours] == before
    listed = json.loads(net.site(1, "status", "--json").out)["requests"]
    assert [request["request_id"] for request in listed] == ["req"]


@pytest.mark.parametrize(("ids", "opened"), [("REQ later", ["req"]), ([], [])])
def test_a_site_serves_only_the_request_ids_that_it_lists(network, ids, opened):
    net, monitor = under_a_monitor(network, request_ids=ids)
    unlisted = lay(monitor / "other", TRIGGER)
    before = state(unlisted)
    assert_ends(net.site(1), 0)
    assert [path.parts[-3] for path in monitor.glob("*/msoc/job_started.ok")] == opened
    assert state(unlisted) == before


@pytest.mark.parametrize("key", ["request_dir", "request_ids"])
def test_a_sas_request_that_a_site_names_is_refused_until_the_file_is_moved(network, key):
    if key == "request_ids":
        net, _ = under_a_monitor(network, request_ids="req")
    else:
        net = network(ONE_SITE, transfer="popmednet")
    folder = lay(net.folder(1), {"wrapper.sas": b"run;"} | TRIGGER)
    before = state(folder)
    assert_ends(net.site(1), 2, "wrapper.sas", key, "move that file away")
    assert state(folder) == before
    (folder / "wrapper.sas").unlink()
    finish_over(PopMedNet(net))
    assert net.results()["dc2"].ending == "converged"


def test_a_sas_file_that_comes_after_the_centers_message_does_not_stop_the_job(network):
    net, _ = under_a_monitor(network)
    carrier = PopMedNet(net)
    carrier.until(net.folder(1), "inputfiles/center_r*.json")
    lay(net.folder(1), {"inputfiles/wrapper.sas": b"run;"})
    finish_over(carrier)
    assert carrier.ending == "job_done.ok"


def test_the_center_leaves_a_sas_requests_folder_alone(network):
    net = network(ONE_SITE, transfer="popmednet")
    before = state(lay(net.exchange, {"inputfiles/file_list.csv": SAS_MANIFEST}))
    assert_ends(net.center(), 2, "file_list.csv", "request_dir")
    assert state(net.exchange) == before


def test_request_ids_needs_a_root(network):
    net = network(ONE_SITE)
    net.edit_site(1, request_ids="req")
    assert_ends(net.site(1), 2, "request_ids", "request_root")
