"""Rare flags held as bits and summed as a sparse matrix give what plain columns give."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from distributed import LocalCluster

from dra_core.reading import flags, parquet
from dra_site.analyses import lasso_score
from dra_site.cohort import sparse
from dra_site.rows import engine
from support.network import NO_GUARDS, Network, assert_ends, assert_same_tables

FLAGS = [f"f{at}" for at in range(40)]


def claims(count=1500):
    """Each flag's type in turn, with the odd ones: empty, common, doubled, partly missing."""
    rng = np.random.RandomState(3)
    kinds = ("int8", "bool", "int64", "float64")
    rows = pd.DataFrame(
        {name: (rng.rand(count) < 0.02).astype(kinds[at % 4]) for at, name in enumerate(FLAGS)}
    )
    rows["f0"], rows["f1"], rows["f2"] = 0, rng.rand(count) < 0.6, rows["f6"]
    rows["f3"] = rows["f3"].mask(rng.rand(count) < 0.01)
    rows["f4"] = np.where(np.arange(count) == 700, 2, rows["f4"])  # a flag in most chunks only
    rows = rows.assign(age=rng.randint(4, 9, count), region=rng.choice(list("abc"), count))
    risk = rows[FLAGS[4:20]].astype(float).sum(axis=1) + 0.2 * rows["age"] - 2
    rows["treated"] = (rng.logistic(size=count) < risk).astype(int)
    rows["days"] = np.ceil(rng.exponential(100 * np.exp(-0.3 * risk)))
    return rows.assign(event=rng.randint(0, 2, count), w=rng.uniform(0.5, 2, count), dp_cd=1)


ROWS = claims()
SCORE = {"RunID": "ps", "regr_type_cd": "logistic", "dependent_vars": "treated", "by_site": True}
SCORE |= {"independent_vars": ["age", "region", *FLAGS], "class_vars": "region", "ridge": 0.5}
SCORE |= {"one_round": True, "Weight": "w"}
COX = {"regr_type_cd": "cox", "dependent_vars": "days", "censoring_var": "event", "ps_runid": "ps"}
COX |= {"independent_vars": "treated", "strata_vars": "dp_cd", "one_round": True}
RUNS = [
    SCORE,
    COX | {"RunID": "weighted", "ps_weight": "overlap", "ps_trim": 0.2},
    COX | {"RunID": "matched", "ps_match": 1},
]


def finished(net):
    assert_ends(net.rehearse(), 0)
    return net


def signatures(net):
    return [path.read_text() for path in sorted(net.dplocal(1).rglob("ps.*.json"))]


@pytest.fixture(scope="module")
def dense(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(flags, "_PACKED", {})
        for module in (sparse, lasso_score):
            patch.setattr(module, "FEWEST_COLUMNS", 1000)
        return finished(Network(tmp_path_factory.mktemp("dense"), ROWS, RUNS, policy=NO_GUARDS))


@pytest.fixture
def sparse_fits(monkeypatch):
    found, real = [], lasso_score._fitted
    monkeypatch.setattr(lasso_score, "_fitted", lambda *given: found.append(1) or real(*given))
    return found


def assert_agree(net, dense, typed=True):
    for run_id, result in net.results().items():
        assert result.ending == "converged", result.reason
        assert_same_tables(result, dense.results()[run_id], 1e-7)
    for run_id in ("weighted", "matched"):
        rows = (each.residuals(run_id) for each in (net, dense))
        pd.testing.assert_frame_equal(*rows, rtol=0, atol=1e-7, check_dtype=typed)


def test_sparse_agrees_with_dense_and_stores_the_same_signature(network, dense, sparse_fits):
    net = finished(network(ROWS, RUNS, policy=NO_GUARDS))
    assert sparse_fits
    assert_agree(net, dense)
    assert signatures(net) == signatures(dense) != []


def test_with_no_room_a_ridge_is_streamed(network, dense, sparse_fits, monkeypatch):
    monkeypatch.setattr(engine, "_NEGLIGIBLE_BYTES", 0)
    assert_agree(finished(network(ROWS, RUNS, policy=NO_GUARDS | {"memory_limit": "1MB"})), dense)
    assert not sparse_fits


def test_streamed_agrees_with_dense(network, dense):
    net = network(ROWS, RUNS, policy=NO_GUARDS | {"memory_limit": "1MB"})
    net.finish()
    assert_agree(net, dense)


def test_reading_a_few_columns_at_a_time_agrees_with_dense(network, dense, monkeypatch):
    monkeypatch.setattr(parquet, "_VALUES_AT_ONCE", 1000)
    net = network(ROWS, RUNS, policy=NO_GUARDS)
    net.rows[1].to_parquet(net.empty_data(1) / "rows.parquet", index=False, row_group_size=203)
    assert_agree(finished(net), dense)


def test_text_agrees_with_dense(network, dense):
    net = network(ROWS, RUNS, policy=NO_GUARDS)
    net.rows[1].to_csv(net.empty_data(1) / "rows.csv", index=False)
    assert_agree(finished(net), dense, typed=False)


def test_dask_agrees_with_dense(network, dense):
    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with LocalCluster(**options) as cluster:
        policy = NO_GUARDS | {"engine": "dask", "dask_scheduler": cluster.scheduler_address}
        net = network(ROWS, RUNS, policy=policy)
        net.rows[1].to_parquet(net.empty_data(1) / "rows.parquet", index=False, row_group_size=800)
        finished(net)
    assert_agree(net, dense)


@pytest.mark.parametrize("kind", ["int8", "uint64", "float", "double"])
@pytest.mark.parametrize("gap", [1, None])
def test_any_slice_of_a_packed_flag_unpacks_to_what_it_was(kind, gap):
    column = pa.array([0, 1, gap, 0, 0, 1, 1] * 5, kind).slice(3)
    packed = flags.packed(column)
    assert flags.is_packed(packed)
    for start in (0, 5, 8, 19):
        part, expected = packed.slice(start, 11), column.slice(start, 11)
        assert flags.unpacked(part).equals(expected)
        assert flags.ones(part).tolist() == [value == 1 for value in expected.to_pylist()]


@pytest.mark.parametrize("odd", [2.0, -1.0, 0.5, float("nan")])
def test_a_column_with_any_other_value_is_not_packed(odd):
    assert not flags.is_packed(flags.packed(pa.array([0.0, 1.0, odd])))
