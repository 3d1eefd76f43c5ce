"""Rows in memory, streamed from disk and on a cluster give one answer."""

import contextlib
import functools
import sys

import dask
import pandas as pd
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from distributed import LocalCluster

from dra_core.reading.locate import open_dataset
from dra_core.reading.source import Reading
from dra_site.rows import dask_engine, engine, library
from support.cases import COX, LINEAR, LOGISTIC, runs_of
from support.cohorts import mixed
from support.formats import sas7bdat, text, xlsx, xpt
from support.network import NO_GUARDS, Network, assert_ends, assert_same_tables

ROWS = pd.concat([mixed()] * 3, ignore_index=True).assign(
    dp_cd=lambda rows: rows["dp_cd"].clip(upper=2), dose=lambda rows: rows["dose"] + rows.index % 7
)
SCORES, WEIGHTED = runs_of("all-efron-pooled_treated")
RUNS = [
    SCORES,
    WEIGHTED | {"RunID": "across"},
    COX | {"RunID": "within", "strata_vars": "dp_cd region", "robust": True, "ph_test": "log"},
    LOGISTIC | {"RunID": "logistic", "id_var": "patient", "Weight": "w"},
    LINEAR | {"RunID": "linear", "id_var": "patient", "Freq": "n"},
]
STREAMED = NO_GUARDS | {"memory_limit": "1MB"}  # chunks of a few hundred rows, none in memory


@pytest.fixture(scope="module")
def in_memory(tmp_path_factory):
    net = Network(tmp_path_factory.mktemp("in_memory"), ROWS, RUNS, policy=NO_GUARDS)
    assert_ends(net.rehearse(), 0)
    return net


def assert_agree(net, in_memory):
    for run_id, result in net.results().items():
        assert result.ending == "converged", result.reason
        assert_same_tables(result, in_memory.results()[run_id], 1e-10)
        pd.testing.assert_frame_equal(
            *(n.residuals(run_id) for n in (net, in_memory)), rtol=0, atol=1e-10, check_dtype=False
        )


@pytest.mark.parametrize("write", [None, text(), sas7bdat, functools.partial(xpt, version=8), xlsx])
def test_streamed(network, in_memory, write):
    net = network(ROWS, RUNS[-1:] if write else RUNS, policy=STREAMED)
    if write:
        write(net.rows[1], net.empty_data(1))
    net.round()
    assert len(list(net.dplocal(1).rglob("columns.*.arrow"))) > 1
    net.finish()
    assert_agree(net, in_memory)


def test_on_a_dask_cluster(network, in_memory, monkeypatch):
    monkeypatch.setattr(dask_engine.Allowance, "rows_per_chunk", lambda self, width: 150)
    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with LocalCluster(**options) as cluster:
        policy = NO_GUARDS | {"engine": "dask", "dask_scheduler": cluster.scheduler_address}
        net = network(ROWS, RUNS, policy=NO_GUARDS)
        net.edit_site(1, **policy)
        folder = net.empty_data(1) / "rows"
        folder.mkdir()
        for part, start in enumerate((0, 400)):
            net.rows[1][start : start + 400].to_parquet(folder / f"part{part}.parquet", index=False)
        assert_ends(net.rehearse(), 0)
        assert cluster.scheduler.n_tasks > 20
    assert_agree(net, in_memory)


@pytest.fixture
def on_two_workers(tmp_path):
    """A cluster, its engine, and the numbers up to 60 in six row groups."""
    pq.write_table(pa.table({"n": range(60)}), tmp_path / "rows.parquet", row_group_size=10)
    source = open_dataset(tmp_path / "rows.parquet", Reading(wanted=["n"]))
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "2s"}),
        LocalCluster(processes=False, protocol="tcp", **options) as cluster,
        contextlib.closing(dask_engine.DaskEngine(cluster.scheduler_address, 60)) as spread,
    ):
        yield cluster, spread, spread.load(source, ["n"], lambda batch: batch, None)


def firsts(spread, chunks):
    return list(spread.map(lambda batch: batch["n"][0].as_py(), chunks))


def test_a_pass_on_a_cluster_costs_no_task(on_two_workers):
    cluster, spread, chunks = on_two_workers
    tasks = cluster.scheduler.n_tasks
    assert firsts(spread, chunks) == [0, 10, 20, 30, 40, 50]
    assert cluster.scheduler.n_tasks == tasks


@pytest.mark.parametrize("is_retired", [False, True], ids=["lost", "retired"])
def test_a_pass_outlives_the_worker_that_had_its_rows(on_two_workers, is_retired):
    cluster, spread, chunks = on_two_workers
    tails = spread.keep("tails", lambda batch: batch.slice(1), chunks)
    assert firsts(spread, tails) == [1, 11, 21, 31, 41, 51]
    worker = max(cluster.workers.values(), key=lambda worker: len(worker.data))
    if is_retired:
        cluster.sync(cluster.scheduler.retire_workers, [worker.address])
    cluster.sync(worker.close)
    assert firsts(spread, tails) == firsts(spread, tails) == [1, 11, 21, 31, 41, 51]


def test_an_error_on_a_worker_is_raised_at_the_site(on_two_workers):
    _, spread, chunks = on_two_workers
    with pytest.raises(KeyError, match="absent"):
        list(spread.map(lambda batch: batch["absent"], chunks))


def listening_ports():
    ours = [psutil.Process(), *psutil.Process().children(recursive=True)]
    sockets = (each for process in ours for each in process.net_connections())
    return {each.laddr for each in sockets if each.status == psutil.CONN_LISTEN}


def test_dask_with_no_scheduler_opens_no_port_and_spills_into_dplocal(network, monkeypatch):
    assert dask_engine.memory_of_this_machine() > 10**8
    monkeypatch.setattr(dask_engine, "memory_of_this_machine", lambda: 10**6)
    net = network(policy={"engine": "dask"})
    before, seen, close = listening_ports(), [], library.Library.close

    def look_and_close(self):
        seen.append((listening_ports() - before, any(net.dplocal(1).rglob("columns.*.arrow"))))
        close(self)

    monkeypatch.setattr(library.Library, "close", look_and_close)
    assert_ends(net.rehearse(), 0)
    assert seen[0] == (set(), True)
    net.assert_gives_the_papers_estimates()


def test_a_dask_cluster_with_no_workers_times_out_and_loses_nothing(network):
    with LocalCluster(n_workers=0, processes=False, protocol="tcp", dashboard_address=None) as idle:
        net = network()
        net.edit_site(1, engine="dask", dask_scheduler=idle.scheduler_address, wait_time_max=0)
        net.center()
        assert_ends(net.site(1), 4, "wait_time_max", "had no workers")
        assert not list(net.outbox(1).glob("site1*"))
        idle.scale(1)
        idle.wait_for_workers(1)
        assert_ends(net.site(1), 0, "Round 1: replied (")


def test_without_dask_its_key_says_what_to_install(network, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    net = network(policy={"engine": "dask"})
    net.center()
    assert_ends(net.site(1), 2, 'extra "dask"')


def test_cron_calls_read_the_data_once_and_leave_no_cache_behind(network, monkeypatch):
    opened, real = [], library.open_dataset
    monkeypatch.setattr(library, "open_dataset", lambda *how: opened.append(how[0]) or real(*how))
    net = network(ROWS, RUNS[2:], policy=NO_GUARDS)
    net.finish()
    assert opened == [net.data(code) / "rows.parquet" for code in net.codes]
    assert not list(net.dplocal(1).rglob("*.arrow"))


def test_the_cache_does_not_grow_with_the_runs_of_one_round(network):
    def cached(count):
        keys = {"independent_vars": "treated", "strata_vars": "dp_cd", "one_round": True}
        runs = [COX | keys | {"RunID": f"r{n}"} for n in range(count)]
        net = network(ROWS, runs, policy=NO_GUARDS)
        net.round()
        return len(list(net.dplocal(1).rglob("*.arrow")))

    assert cached(4) == cached(1) > 0


@pytest.mark.parametrize("pattern", ["*.arrow", "*.seal"])
@pytest.mark.parametrize("cut", [False, True], ids=["overwritten", "cut short"])
def test_a_damaged_cache_is_built_again(network, pattern, cut):
    net = network()
    net.round(), net.round()
    damaged = list(net.dplocal(1).rglob(pattern))
    assert damaged
    for path in damaged:
        raw = path.read_bytes()
        half = len(raw) // 2
        path.write_bytes(raw[:half] + (b"" if cut else b"@" * 8 + raw[half + 8 :]))
    net.finish()
    net.assert_gives_the_papers_estimates()


@pytest.mark.parametrize("terminal", [False, True])
def test_a_progress_bar_shows_on_a_terminal_only(monkeypatch, capsys, terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setenv("TERM", "xterm")
    assert list(engine._with_bar(range(40), "Summing", 40)) == list(range(40))
    assert ("Summing" in capsys.readouterr().err) == terminal
