"""Any process may die, and any disk may fill, at any file operation."""

import errno
import itertools
import shutil
import time

import pytest

from support.carriers import PopMedNet, finish_over
from support.cohorts import rossi
from support.faults import Crash, failing_from
from support.network import (
    EXAMPLE_1,
    OPT_IN,
    assert_ends,
    assert_same_tables,
    contents,
)

ONE_SITE = rossi().assign(dp_cd=1)
TWO_SITES = rossi().assign(dp_cd=rossi()["dp_cd"].clip(upper=2))


def restore(folder, copy):
    shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(copy, folder)


def tables_and_rows(net):
    paths = [*net.msoc.glob("*.csv"), *net.msoc.glob("*.parquet"), *net.msoc.glob("job_*")]
    paths += [net.dplocal(code) / "req/dc1_resid.parquet" for code in net.codes]
    return {path.relative_to(net.root): path.read_bytes() for path in paths}


def assert_each_round_was_answered_once(net):
    rounds = [path.name.split("_")[1] for path in (net.exchange / "msoc1").glob("site1_r*.json")]
    assert len(rounds) == len(set(rounds))
    assert_ends(net.site(1, "show", "--ledger"), 0, f"intact: {len(rounds)} entries")


@pytest.mark.parametrize("victim", ["center", "site"])
def test_a_crash_at_each_file_operation_of_a_request_changes_no_table(network, tmp_path, victim):
    run = EXAMPLE_1 | {"independent_vars": "age"}  # the time grows as the square of the rounds
    whole, net = (network(TWO_SITES, [run], policy=OPT_IN) for _ in range(2))
    whole.finish()
    expected = tables_and_rows(whole)
    assert whole.results()["dc1"].ending == "converged" and len(expected) > 30
    saved, crashes = tmp_path / "saved", 0

    def crash_throughout(call):
        nonlocal crashes
        restore(saved, net.root)
        for number in itertools.count(1):
            with failing_from(number, Crash, count_drafts=False) as failed:
                call()
            if not failed:
                return
            crashes += 1
            net.finish()
            assert tables_and_rows(net) == expected
            assert_each_round_was_answered_once(net)
            restore(net.root, saved)

    while not net.has_ended:
        if victim == "center":
            crash_throughout(net.center)
        else:
            net.center()
            crash_throughout(lambda: net.site(1))
        net.sites()
    assert crashes > 90


@pytest.mark.parametrize("victim", ["center", "site"])
def test_a_crash_while_taking_a_popmednet_turn_breaks_none_of_its_rules(network, victim):
    """Each restart dies one operation later than the last, and the carrier moves in between."""
    whole = network(ONE_SITE)
    whole.finish()
    for first in (1, 2, 3):
        net = network(ONE_SITE, transfer="popmednet")
        carrier, number, crashes = PopMedNet(net), first, 0
        calls = [net.center, net.sites][:: 1 if victim == "center" else -1]
        while not (carrier.ending and net.has_ended):
            with failing_from(number, Crash) as failed:
                calls[0]()
            number, crashes = (number + 1, crashes + 1) if failed else (first, crashes)
            calls[1]()
            carrier()
        assert crashes > 20
        assert_same_tables(net.results()["dc2"], whole.results()["dc2"])
        assert_each_round_was_answered_once(net)


def test_real_processes_that_are_killed_go_on(network):
    net = network(runs=[EXAMPLE_1], policy=OPT_IN)
    processes = {code: net.start(code) for code in (None, *net.codes)}
    try:
        for round_, code in ((1, 2), (2, None), (3, 1), (4, None)):
            while not any((net.exchange / "inputfiles").glob(f"center_r000{round_}_*.json")):
                assert processes[None].poll() is None
                time.sleep(0.005)
            processes[code].kill()
            processes[code].communicate()
            processes[code] = net.start(code)
        for process in processes.values():
            process.communicate(timeout=120)
            assert process.returncode == 0
    finally:
        for process in processes.values():
            process.kill()
    net.assert_gives_the_papers_estimates()


def test_rows_that_a_killed_site_half_wrote_are_removed_at_the_end(network):
    net = network()
    net.round()
    folder = net.dplocal(1) / "req"
    (folder / ".0123456789ab.tmp").write_bytes(b"PAR1")
    net.finish()
    assert [path.name for path in folder.iterdir() if path.is_file()] == ["dc2_resid.parquet"]


@pytest.mark.parametrize("number", [2, 5, 9])
def test_a_full_disk_is_named_and_the_request_resumes(network, number):
    net = network()
    full = OSError(errno.ENOSPC, "No space left on device")
    for call in [net.center, lambda: net.site(1)] * 3:
        with failing_from(number, full):
            ran = call()
        assert_ends(ran, 1, "No space left", "nothing is lost")
        assert_ends(call(), 0)
        net.site(2), net.site(3)
    net.finish()
    net.assert_gives_the_papers_estimates()


def test_a_share_that_drops_out_and_comes_back_answers_no_round_twice(network, tmp_path):
    net = network()
    net.round(), net.round()
    net.exchange.rename(tmp_path / "away")
    for ran in (net.center(), net.site(1)):
        assert_ends(ran, 1, "is gone", "Reconnect")
    assert not net.exchange.exists()
    shutil.copytree(tmp_path / "away", net.exchange, copy_function=shutil.copyfile)
    net.finish()
    net.assert_gives_the_papers_estimates()
    assert_each_round_was_answered_once(net)


def test_a_finished_request_run_again_changes_nothing(network):
    net = network()
    net.finish()
    before = contents(net.root)
    for ran in (net.center(), *net.sites()):
        assert (ran.code, ran.text) == (0, "")
    assert contents(net.root) == before


def test_a_deleted_table_is_written_again(network):
    net = network()
    net.finish()
    before = (net.msoc / "dc2_p_est.csv").read_bytes()
    (net.msoc / "dc2_p_est.csv").unlink()
    net.center()
    assert (net.msoc / "dc2_p_est.csv").read_bytes() == before


def test_a_popmednet_job_survives_a_crash_of_both_sides(network):
    net = network(ONE_SITE, transfer="popmednet")
    carrier = PopMedNet(net)
    for number, call in itertools.product(range(1, 12), (net.center, net.sites)):
        with failing_from(number, Crash):
            call()
        carrier()
    finish_over(carrier)
    assert net.results()["dc2"].ending == "converged"
