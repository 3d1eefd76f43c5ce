"""People edit files, mend faults and reuse folders while a request runs."""

import json
import re
import shutil

import pytest

from support.network import EXAMPLE_1, EXAMPLE_2, OPT_IN, assert_ends, contents, dra_center


def retry(net):
    assert_ends(net.center("run", "--retry"), 0)
    assert not net.has_ended
    return net.finish()


def test_one_runs_failure_stops_no_other_and_retry_keeps_the_finished_one(network):
    net = network(runs=[EXAMPLE_1, EXAMPLE_2])
    assert_ends(net.finish(), 1, "allow_event_times")
    assert [path.name for path in net.msoc.glob("job_*")] == ["job_fail.ok"]
    finished = contents(net.msoc)["dc2_outcome.json"]
    for code in net.codes:
        net.edit_site(code, exceptions={"req": OPT_IN})
    assert_ends(retry(net), 0)
    net.assert_gives_the_papers_estimates()
    assert [path.name for path in net.msoc.glob("job_*")] == ["job_done.ok"]
    assert contents(net.msoc)["dc2_outcome.json"] == finished


def test_a_sites_error_ends_every_process_with_exit_1(network):
    net = network()
    net.save(2, net.rows[2].drop(columns="prio"))
    processes = [net.start(code) for code in (*net.codes, None)]
    outputs = [process.communicate(timeout=100) for process in processes]
    assert [process.returncode for process in processes] == [1] * 4
    assert 'site 2: there is no column "prio"' in outputs[-1][0]
    assert not any("Traceback" in errors for _, errors in outputs)


def test_a_failed_run_may_be_edited_and_retried(network):
    net = network(runs=[EXAMPLE_2 | {"independent_vars": "fin age pri"}])
    net.finish()
    net.edit(runs=[EXAMPLE_2])
    retry(net)
    net.assert_gives_the_papers_estimates()


def test_data_that_change_between_rounds_stop_the_run(network):
    net = network()
    net.round()
    net.save(2, net.rows[2].assign(age=net.rows[2]["age"] + 1))
    assert_ends(net.finish(), 1, "site 2", "changed between rounds", "--retry")
    retry(net)
    net.assert_gives_the_papers_estimates()  # a shift within a stratum changes no coefficient


def test_data_saved_again_unchanged_do_not(network):
    net = network()
    net.round()
    net.save(2, net.rows[2])
    net.finish()
    net.assert_gives_the_papers_estimates()


@pytest.mark.parametrize("finished", [False, True])
def test_an_edited_or_removed_run_is_refused(network, finished):
    net = network()
    net.finish() if finished else net.round()
    before = contents(net.exchange)
    net.edit(runs=[EXAMPLE_2 | {"ties": "breslow"}])
    assert_ends(net.center(), 2, "dc2 was edited", "ties changed", "new RunID")
    assert_ends(net.center("run", "--retry"), 2, "dc2 was edited")
    net.edit(runs=[EXAMPLE_1])
    assert_ends(net.center(), 2, "dc2 has been started")
    assert contents(net.exchange) == before


@pytest.mark.parametrize("finished", [False, True])
def test_a_run_may_be_added(network, finished):
    net = network(policy=OPT_IN)
    net.finish() if finished else net.round()
    net.edit(runs=[EXAMPLE_2 | {"ties": "EFRON"}, EXAMPLE_1])
    net.finish()
    assert len(net.results()) == 2
    net.assert_gives_the_papers_estimates()


def test_last_runid_in_keeps_a_request_open(network):
    net = network(runs=[EXAMPLE_2 | {"last_runid_in": 0}])
    for _ in range(6):
        net.round()
    net.assert_gives_the_papers_estimates()
    assert not net.has_ended
    assert json.loads(net.center("status", "--json").out)["state"] == "open"
    assert json.loads(net.site(1, "status", "--json").out)["awaiting"] == ["center"]
    net.edit(runs=[EXAMPLE_2 | {"last_runid_in": 1}])
    net.finish()
    assert json.loads(net.site(1, "status", "--json").out)["state"] == "ended"


def test_two_sites_with_one_code_are_found_out(network):
    net = network()
    net.edit_site(3, dp_cd=2)
    assert_ends(net.finish(), 1, "two sites answer as dp_cd 2")
    net.edit_site(3, dp_cd=3)
    retry(net)
    net.assert_gives_the_papers_estimates()


def test_a_site_that_is_not_listed_is_told_so(network):
    net = network(dp_cd_list="1 2")
    net.center()
    assert_ends(net.site(3), 2, "Site 3 is not in the dp_cd_list")
    assert not net.outbox(3).exists()


def test_an_old_requests_files_are_named(network):
    old, net = network(), network()
    old.finish()
    old.edit(request_id="second")
    assert_ends(old.center(), 2, 'old request ("req"')
    net.center()
    shutil.copytree(old.exchange / "inputfiles", net.exchange / "inputfiles", dirs_exist_ok=True)
    for ran in (net.center(), net.site(1)):
        assert_ends(ran, 2, "old request")


def test_a_reply_in_another_sites_folder_is_named(network):
    net = network()
    net.center(), net.site(1)
    shutil.copytree(net.outbox(1), net.outbox(2), dirs_exist_ok=True)
    assert_ends(net.center(), 2, "is from site 1, but that folder is for site 2")


@pytest.mark.parametrize(
    ("pattern", "reader"),
    [
        ("exchange/inputfiles/*.json", ("site", 1)),
        ("exchange/msoc1/*.json", ("center",)),
        ("exchange/msoc/*_outcome.json", ("center", "report")),
        ("site1/dplocal/ledger.jsonl", ("site", 1, "show", "--ledger")),
        ("site1/dplocal/.state/request.*", ("site", 1)),
    ],
)
def test_a_newer_format_is_refused(network, pattern, reader):
    net = network()
    net.finish()
    path = max(net.root.glob(pattern))
    path.write_text(re.sub(r'(?<="format_version":) ?[134]', "991", path.read_text()))
    assert_ends(getattr(net, reader[0])(*reader[1:]), 2, "format version 991", "Upgrade")


def test_one_site_config_serves_every_request_under_a_root(network):
    net = network(request_dir="../requests/first")
    root = net.root / "requests"
    root.mkdir()
    for code in net.codes:
        net.edit_site(code, request_dir=None, request_root="../requests")
    assert net.site(1).text == ""
    (root / "notes").mkdir()

    def serve(folder, request_id):
        net.edit(request_dir=f"../requests/{folder}", request_id=request_id)
        net.msoc = root / folder / "msoc"
        return net.finish()

    for name in ("first", "second"):
        serve(name, name)
        net.assert_gives_the_papers_estimates()
    assert_ends(serve("third", "FIRST"), 1, "has been used before")
    assert (net.dplocal(1) / "first/dc2_resid.parquet").exists()
    assert net.site(1).text == ""
    assert_ends(net.site(1, "status"), 0, "Request first", "Request second")
    assert_ends(net.site(1, "show", "--request", "second"), 0, "request second")


def test_under_a_root_one_folders_fault_is_told_once_and_holds_up_no_other(network):
    net = network(request_dir="../requests/a", dp_cd_list="1 2")
    (net.root / "requests").mkdir()
    net.center()
    net.edit(request_dir="../requests/b", request_id="other", dp_cd_list="3")
    net.edit_site(3, request_dir=None, request_root="../requests")
    dra_center("run", net.request, "--once")
    assert_ends(net.site(3), 2, "not in the dp_cd_list", "Round 1: replied")
    assert (net.site(3).code, net.site(3).text) == (0, "")


def test_a_site_that_never_answers_can_be_given_up(network):
    net = network(dp_cd_list=[1, 2, 3, 4])
    net.round()
    net.edit(dp_cd_list=[1, 2, 3])
    assert_ends(net.center(), 2, "dp_cd_list changed", "Add --retry")
    assert_ends(net.center("run", "--retry"), 0, "Round 2: sent")
    net.finish()
    net.assert_gives_the_papers_estimates()


def test_scores_are_not_applied_to_other_data_though_the_site_has_tidied_up(network):
    scores = {"RunID": "ps", "regr_type_cd": 2, "dependent_vars": "fin", "independent_vars": "age"}
    net = network(runs=[scores])
    net.finish()
    shutil.rmtree(net.dplocal(1) / "req")
    net.save(1, net.rows[1][:100])
    net.edit(runs=[scores, EXAMPLE_2 | {"ps_runid": "ps"}])
    assert_ends(net.finish(), 1, "the data changed after the propensity run")


def test_files_copied_to_the_wrong_folder_are_pointed_out(network):
    net = network(transfer="manual")
    net.center()
    inbox = net.folder(1) / "inputfiles"
    shutil.copytree(net.exchange / "inputfiles", inbox / "inputfiles")
    assert_ends(net.site(1), 2, f"Move its files up into {inbox}")
    shutil.copytree(inbox / "inputfiles", inbox, dirs_exist_ok=True)
    assert_ends(net.site(1), 0, "replied")
    for wrong, words in ((net.exchange / "msoc1/msoc", "Move its files up"), (net.msoc, "results")):
        shutil.copytree(net.outbox(1), wrong)
        assert_ends(net.center(), 2, words, str(net.exchange / "msoc1"))
    shutil.copytree(net.outbox(1), net.exchange / "msoc1", dirs_exist_ok=True)
    assert_ends(net.center("status"), 0, "Awaiting: site 2, site 3")
