"""A request is brought to a stop, the remedy in its message is followed, and it finishes."""

import json
import re
import shutil

import numpy as np
import pytest

from support.carriers import PopMedNet, carry_zips, finish_over
from support.cohorts import rossi
from support.forging import forge
from support.network import EXAMPLE_2, assert_ends, contents

ONE_SITE = rossi().query("dp_cd == 1")
LINEAR = {"RunID": "ols", "regr_type_cd": 1, "dependent_vars": "age", "independent_vars": "prio"}
SCORES = {"RunID": "ps", "regr_type_cd": 2, "dependent_vars": "fin", "independent_vars": "age prio"}
WEIGHTED = EXAMPLE_2 | {"RunID": "w", "independent_vars": "fin", "ps_runid": "ps"}


@pytest.fixture
def net(network):
    """One site, which has answered round 1."""
    net = network(ONE_SITE)
    net.round()
    return net


def assert_finishes(net, *flags, **carry):
    assert_ends(net.center("run", *flags), 0)
    net.finish(**carry)
    assert {result.ending for result in net.results().values()} == {"converged"}


def remove(folder, pattern):
    paths = list(folder.glob(pattern))
    assert paths
    for path in paths:
        shutil.rmtree(path) if path.is_dir() else path.unlink()


def move(source, pattern, target):
    target.mkdir(exist_ok=True)
    for path in list(source.glob(pattern)):
        path.replace(target / path.name)


def start_anew(net):
    net.edit(request_id="anew", request_dir="../anew")
    net.edit_site(1, request_dir="../anew")
    net.msoc = net.root / "anew" / "msoc"


def reply_to(ran):
    return re.search(r"`(--reply-to \w+)`", ran.text)[1].split()


@pytest.mark.parametrize("remedy", ["pack", "archive", "anew"])
def test_an_earlier_reply_is_lost(net, remedy):
    net.round()
    remove(net.outbox(1), "site1_r0001_*")
    stopped = net.center()
    assert_ends(stopped, 1, "no longer holds the reply to round 1", "new request_id")
    if remedy == "pack":
        assert_ends(net.site(1, "pack", net.root / "r.zip", *reply_to(stopped)), 0, "round 1")
        assert_ends(net.center("unpack", net.root / "r.zip"), 0, "Delivered")
    elif remedy == "archive":
        for path in net.dplocal(1).glob("req/*/sent/r0001*/site1_*"):
            shutil.copy(path, net.outbox(1))
    else:
        start_anew(net)
    assert_finishes(net)


def test_a_file_of_an_earlier_reply_has_changed(net):
    net.round()
    (path,) = net.outbox(1).glob("site1_r0001_*.parquet")
    path.write_bytes(b"other")
    assert_ends(net.center(), 1, path.name, "restore the file from its sender")
    shutil.copy(next(net.dplocal(1).rglob(path.name)), path)
    assert_finishes(net)


def test_a_reply_answers_a_round_that_a_restored_center_lacks(network):
    net = network(ONE_SITE, transfer="manual")
    net.center()
    backup = shutil.copytree(net.exchange, net.root / "backup")
    for _ in range(2):
        carry_zips(net), net.site(1), carry_zips(net), net.center()
    shutil.rmtree(net.exchange)
    backup.rename(net.exchange)
    refused = net.center("unpack", net.root / "reply1.zip")
    assert_ends(refused, 2, "as after a restore")
    assert_ends(net.site(1, "pack", net.root / "r.zip", "--reply-to", "beef" * 4), 2, "no reply")
    assert_ends(net.site(1, "pack", net.root / "r.zip", *reply_to(refused)), 0)
    assert_ends(net.center("unpack", net.root / "r.zip"), 0, "Now run")
    assert_finishes(net, carry=lambda: carry_zips(net))


def test_a_restored_centers_latest_zip_looks_old_to_a_site(network):
    net = network(ONE_SITE, transfer="manual")
    net.center()
    backup = shutil.copytree(net.exchange, net.root / "backup")
    carry_zips(net), net.site(1), carry_zips(net), net.center(), carry_zips(net)
    inbox = net.folder(1) / "inputfiles"
    remove(inbox, "center_r0001_*")
    shutil.rmtree(net.exchange)
    backup.rename(net.exchange)
    net.center("pack", net.root / "latest.zip")
    assert_ends(net.site(1, "unpack", net.root / "latest.zip"), 2, f"empty {inbox}")
    remove(inbox, "*")
    assert_ends(net.site(1, "unpack", net.root / "latest.zip"), 0)
    assert_finishes(net, carry=lambda: carry_zips(net))


def test_a_reply_from_an_unlisted_site_is_removed(net):
    stranger = shutil.copytree(net.outbox(1), net.exchange / "msoc9")

    def as_site_9(keys):
        keys.update(sender="site9", runs=[])

    forge(stranger, as_site_9)
    (header,) = stranger.glob("*.json")
    header.rename(header.with_name(header.name.replace("site1", "site9")))
    assert_ends(net.center(), 2, "not in dp_cd_list", "remove that folder")
    shutil.rmtree(stranger)
    assert_finishes(net)


def test_a_request_id_that_was_used_before_is_changed(network):
    net = network(ONE_SITE)
    (net.root / "root").mkdir()
    net.edit_site(1, request_dir=None, request_root="../root")

    def ask(folder, request_id):
        net.edit(request_dir=f"../root/{folder}", request_id=request_id)
        net.msoc = net.root / "root" / folder / "msoc"
        return net.finish()

    assert_ends(ask("a", "same"), 0)
    assert_ends(ask("b", "same"), 1, "a new request_id and folder")
    assert_ends(ask("c", "other"), 0, "converged")


@pytest.mark.parametrize("remedy", ["restore", "anew"])
def test_the_center_has_lost_a_message_and_its_own_copy(net, remedy):
    net.round()
    inbox = net.exchange / "inputfiles"
    move(inbox, "center_r0001_*", net.root / "copy")
    remove(net.exchange, ".sent/r0001")
    assert_ends(net.center(), 1, "exactly one message for each round", "new request_dir")
    if remedy == "restore":
        move(net.root / "copy", "*", inbox)
    else:
        start_anew(net)
    assert_finishes(net)


def test_the_folder_is_gone_and_is_created_empty(net):
    shutil.rmtree(net.exchange)
    assert_ends(net.center(), 1, "create the folder empty")
    assert_ends(net.site(1), 1, "create the folder")
    net.exchange.mkdir()
    assert_ends(net.site(1), 0)
    assert_finishes(net)


def test_an_archived_message_is_damaged(net):
    folder = net.exchange / ".sent" / "r0002"
    folder.mkdir()
    (folder / "scrap").touch()
    assert_ends(net.center(), 1, str(folder.name), "or delete it")
    shutil.rmtree(folder)
    assert_finishes(net)


@pytest.mark.parametrize("pattern", ["request.*.json", "*/dc2.1.json", "site/identity.json"])
def test_a_file_of_the_sites_state_is_damaged_and_deleted(net, pattern):
    net.center()
    (path,) = (net.dplocal(1) / ".state").glob(pattern)
    path.write_text("{")
    assert_ends(net.site(1), 2, path.name, "or delete it")
    path.unlink()
    ended = net.finish()
    assert (ended.code == 0) == pattern.startswith("request")
    assert ended.code == 0 or "--retry" in ended.text
    assert_finishes(net, "--retry")


def test_a_replys_notes_are_lost(net):
    (notes,) = net.dplocal(1).rglob("notes.json")
    copy = notes.rename(net.root / "copy")
    remove(net.outbox(1), "*")
    assert_ends(net.site(1), 2, "notes.json is missing. Restore it")
    copy.rename(notes)
    assert_finishes(net)


@pytest.mark.parametrize("remedy", ["restore", "delete"])
def test_a_reply_is_incomplete_and_the_site_has_no_copy(net, remedy):
    remove(net.dplocal(1), "req")
    move(net.outbox(1), "*.parquet", net.root / "copy")
    assert_ends(net.site(1), 2, "Restore that file; or delete the reply")
    if remedy == "restore":
        move(net.root / "copy", "*", net.outbox(1))
    else:
        remove(net.outbox(1), "*")
    assert_finishes(net)


def test_the_data_are_out_of_reach(net):
    net.center()
    away = net.data(1).rename(net.root / "away")
    assert_ends(net.site(1), 1, "Reconnect it")
    away.rename(net.data(1))
    assert_finishes(net)


@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        ("msoc1/msoc", "Move its files up"),
        ("msoc", "Move that reply's files"),
        ("msoc2", "to where they belong"),
        ("inputfiles", "to where they belong"),
    ],
)
def test_a_reply_lies_in_the_wrong_folder(net, wrong, words):
    move(net.outbox(1), "site1_*", net.exchange / wrong)
    assert_ends(net.center(), 2, words)
    if wrong == "inputfiles":
        assert_ends(net.site(1), 2, "Remove the files site1_r0001_*")
    move(net.exchange / wrong, "site1_*", net.outbox(1))
    assert_finishes(net)


def test_an_old_requests_files_are_moved_away(network, net):
    old = network(ONE_SITE)
    old.finish()
    for folder in ("inputfiles", "msoc1", "msoc"):
        names = contents(old.exchange / folder).keys() - contents(net.exchange / folder).keys()
        (net.exchange / folder).mkdir(exist_ok=True)
        for name in names:
            shutil.copy(old.exchange / folder / name, net.exchange / folder)
        assert_ends(net.center(), 2, "old request", " away")
        for name in names:
            (net.exchange / folder / name).unlink()
    assert_finishes(net)


def test_a_site_has_the_wrong_code(network):
    net = network(ONE_SITE)
    net.edit_site(1, dp_cd=7)
    net.center()
    assert_ends(net.site(1), 2, "Correct dp_cd here")
    net.edit_site(1, dp_cd=1)
    assert_finishes(net)


def test_an_edit_is_undone_and_added_as_a_new_run(net):
    edited = EXAMPLE_2 | {"ties": "breslow"}
    net.edit(runs=[edited])
    assert_ends(net.center(), 2, "Undo that, and add the new model under a new RunID")
    net.edit(runs=[edited | {"RunID": "other"}])
    assert_ends(net.center(), 2, "Put it back")
    net.edit(runs=[EXAMPLE_2, edited | {"RunID": "other"}])
    assert_finishes(net)


def test_a_propensity_run_is_mended(network):
    net = network(ONE_SITE, [SCORES | {"independent_vars": "age pri"}, WEIGHTED])
    assert_ends(net.finish(), 1, "Mend that run, then use --retry")
    net.edit(runs=[SCORES, WEIGHTED])
    assert_finishes(net, "--retry")


def test_a_term_that_separates_is_dropped(network):
    rows = ONE_SITE.assign(flag=(ONE_SITE["arrest"] == 0) & (np.arange(len(ONE_SITE)) % 4 == 0))
    net = network(rows, [EXAMPLE_2 | {"independent_vars": "age flag"}])
    assert_ends(net.finish(), 3, "infinite")
    net.edit(runs=[EXAMPLE_2])
    assert_finishes(net, "--retry")


def test_a_retry_waits_for_the_round_under_way(network):
    net = network(ONE_SITE, [EXAMPLE_2, LINEAR | {"independent_vars": "pri"}])
    net.round(), net.center()
    net.edit(runs=[EXAMPLE_2, LINEAR])
    assert_ends(net.center("run", "--retry"), 0, "Use --retry again when its replies are in")
    net.site(1)
    assert_finishes(net, "--retry")


def test_a_damaged_table_is_deleted(net):
    net.finish()
    (net.msoc / "dc2_p_est.parquet").write_bytes(b"scrap")
    assert_ends(net.center("report"), 1, "Delete it, and `dra-center run` writes it again")
    (net.msoc / "dc2_p_est.parquet").unlink()
    assert_finishes(net)


def test_an_open_popmednet_job_can_be_repaired(network):
    run = LINEAR | {"independent_vars": "pri", "last_runid_in": 0}
    net = network(ONE_SITE, [run], transfer="popmednet")
    carrier = PopMedNet(net)
    while json.loads(net.center("status", "--json").out)["state"] != "open":
        net.round(), carrier()
    net.edit(runs=[LINEAR])
    assert_ends(net.center("run", "--retry"), 0)
    finish_over(carrier)
    assert carrier.ending == "job_done.ok"


def test_a_fault_in_the_centers_code_is_named_as_ours(net, monkeypatch):
    def faulty(*arguments, **keys):
        raise ValueError("a slip")

    with monkeypatch.context() as patch:
        patch.setattr(np, "errstate", faulty)  # which only the center's arithmetic gets to
        stopped = net.center()
    assert_ends(stopped, 1, "a fault in dra's own code at the center", "a slip", "use --retry")
    assert "sums" not in stopped.text
    assert_finishes(net, "--retry")


@pytest.mark.parametrize(("done", "slow"), [(LINEAR, EXAMPLE_2), (SCORES, WEIGHTED)])
def test_a_site_drops_out_after_a_run_has_converged(network, done, slow):
    net = network(runs=[done, slow])
    outcome = net.msoc / f"{done['RunID']}_outcome.json"
    while net.center().code == 0 and not outcome.exists():
        net.sites()
    converged = outcome.read_bytes()
    net.codes = [1, 2]
    net.sites()
    assert_ends(net.center("status"), 0, "Awaiting: site 3")
    net.edit(dp_cd_list=[1, 2], report=done is LINEAR)
    assert_ends(net.center("status"), 0, "--retry")
    assert_ends(net.center(), 2, f"run {slow['RunID']} was edited", "Add --retry")
    assert_finishes(net, "--retry")
    assert outcome.read_bytes() == converged
    used = [list(result["nobs"]["NObsUsed"]) for result in net.results().values()]
    sizes = [len(rows) for rows in net.rows.values()]
    assert used == [sizes, sizes[:2]]
    runs = json.loads(net.center("status", "--json").out)["runs"]
    assert [(r["sites"], r["keeps_dropped_sites"]) for r in runs] == [
        ([1, 2, 3], [3]),
        ([1, 2], []),
    ]
    assert_ends(net.center("status"), 0, "converged\n    It keeps site 3")
    if done is LINEAR:
        assert (net.msoc / "report.html").read_text("utf-8").count("This run keeps site 3") == 1
    assert_ends(net.site(3), 0, "has ended")
