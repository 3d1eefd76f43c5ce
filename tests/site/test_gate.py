"""A center that asks for more than the policy allows, and what leaves under the default one."""

import json

import numpy as np
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from dra_core.records import replies, tasks
from dra_core.records.parcel import Parcel
from support.cases import COX, LINEAR, LOGISTIC
from support.cohorts import mixed, rossi
from support.forging import forge, latest_error, records_in, with_fields
from support.formats import text
from support.network import EXAMPLE_1, EXAMPLE_2, OPT_IN, assert_ends, fit

SITE = rossi().query("dp_cd == 1").reset_index(drop=True)
ROWS = SITE.assign(
    rare=(SITE.index < 2) * 1,
    rare_level=np.where(SITE.index < 2, "secret", "usual"),
    few_events=(SITE["arrest"].cumsum() <= 2) * SITE["arrest"],
    thin=((SITE["arrest"].cumsum() <= 4) | (SITE["arrest"] == 0)) * (SITE.index % 2),
    pair=SITE.index // 2,
    many=1000,
    two_amounts=np.append([137.5, -42.25], np.zeros(len(SITE) - 2)),
    dominant=np.append(10**6, SITE["age"][1:]),
    one_repeat=np.append(50, np.ones(len(SITE) - 1)),
    few_censored=(SITE.index >= 2) * 1,
)
RARE = {"independent_vars": "fin rare"}
AS_LOGISTIC = LOGISTIC | {"RunID": "m", "dependent_vars": "arrest", "strata_vars": None}
AS_LINEAR = AS_LOGISTIC | {"regr_type_cd": "linear", "dependent_vars": "age"}
REFUSALS = [
    ("allow_event_times", {}, {"strata_vars": ""}, "Add dp_cd to strata_vars"),
    ("allow_event_times", {}, {"km_var": "fin"}, "Remove km_var"),
    ("allowed_vars", {"allowed_vars": "WEEK arrest fin age"}, {}, '"prio"'),
    ("allowed_vars", {"allowed_vars": "week arrest fin age prio"}, {"Weight": "many"}, '"many"'),
    ("allowed_datasets", {"allowed_datasets": ["other"]}, {}, '"rows"'),
    ("min_count_per_grp", {"min_count_per_grp": 200}, {}, "usable rows"),
    ("min_count_per_grp", OPT_IN, {"strata_vars": "pair", "min_count_per_grp_glob": 1}, "strata"),
    ("min_count_per_term", {}, RARE, '"rare"'),
    ("min_count_per_term", {}, RARE | {"Freq": "many"}, '"rare"'),
    ("min_count_per_term", {}, AS_LOGISTIC | RARE, '"rare"'),
    ("min_count_per_term", {}, AS_LINEAR | RARE, '"rare"'),
    (
        "min_count_per_term",
        {},
        {"independent_vars": "rare_level", "class_vars": "rare_level"},
        "e_l",
    ),
    ("min_count_per_term", OPT_IN, {"km_var": "rare"}, '"rare"'),
    ("min_count_per_term", {}, {"censoring_var": "few_events"}, '"few_events"'),
    ("min_count_per_term", {}, {"censoring_var": "few_censored"}, '"few_censored"'),
    ("min_count_per_term", {}, {"id_var": "rare_level"}, '"rare_level"'),
    (
        "min_count_per_term",
        {},
        AS_LINEAR | {"independent_vars": "fin", "id_var": "rare_level"},
        '"rare_level"',
    ),
    ("min_count_per_term", {}, {"independent_vars": "two_amounts"}, '"two_amounts"'),
    (
        "min_count_per_term",
        {},
        AS_LINEAR | {"dependent_vars": "two_amounts", "independent_vars": "fin"},
        '"two_amounts"',
    ),
    ("min_count_per_term", {}, {"Weight": "dominant"}, 'weights of "dominant"'),
    ("min_count_per_term", {}, {"Freq": "dominant"}, 'weights of "dominant"'),
    ("min_count_per_term", {}, {"Freq": "one_repeat"}, '"one_repeat"'),
    ("min_events_per_cell", {"min_events_per_cell": 100}, {}, "would bias the study"),
    ("min_events_per_cell", {"min_events_per_cell": 5}, {"independent_vars": "thin"}, '"thin"'),
    ("max_terms_per_row", {"max_terms_per_row": 0.01}, {}, "fewer terms"),
    (
        "min_events_per_cell",
        OPT_IN | {"min_events_per_cell": 5},
        {"independent_vars": "age", "strata_vars": "thin"},
        '"thin"',
    ),
]


@pytest.mark.parametrize(("guard", "policy", "keys", "words"), REFUSALS)
def test_each_guard_refuses_and_sends_no_numbers(network, guard, policy, keys, words):
    net = network(ROWS, [EXAMPLE_2 | keys], policy=policy)
    assert_ends(net.site(1, "check", net.request), 1, f"{guard}: REFUSED")
    assert_ends(net.finish(), 1, f"site 1: refused by {guard}: ", words, "exception")
    assert not list(net.outbox(1).glob("*.parquet"))
    assert "secret" not in latest_error(net.outbox(1))
    assert " 2 " not in latest_error(net.outbox(1))


def test_a_few_large_clusters_pass():
    assert fit(rossi(), EXAMPLE_2, policy={}, id_var="wexp").ending == "converged"


def test_a_column_of_ids_as_the_status_tells_nothing_of_who_is_there():
    rows = SITE.assign(mrn=[f"MRN{n}" for n in SITE.index])
    present, absent = (
        fit(rows, EXAMPLE_2, policy={}, censoring_var="mrn", censoring_lev=ids).reason
        for ids in ("MRN1 MRN2 MRN3", "MRN999")
    )
    assert present == absent and "codes for a status" in present


def test_an_exception_holds_for_its_request_alone(network):
    policy = {"exceptions": {"REQ": {"min_count_per_term": 2}}}
    granted = network(ROWS, [EXAMPLE_2 | RARE], policy=policy)
    other = network(ROWS, [EXAMPLE_2 | RARE], policy=policy, request_id="other")
    assert (granted.finish().code, other.finish().code) == (0, 1)
    assert_ends(granted.site(1, "show", "--ledger"), 0, "exception: min_count_per_term: 2")


def test_a_policy_that_is_tightened_holds_from_the_next_message(network):
    net = network(ROWS, [EXAMPLE_1], policy=OPT_IN)
    net.round()
    net.edit_site(1, allow_event_times=False)
    assert_ends(net.finish(), 1, "refused by allow_event_times")


@pytest.mark.parametrize(
    ("run", "beta"),
    [
        (EXAMPLE_2, [0, 0, 30]),
        (EXAMPLE_1, [0, 0, 30]),
        (AS_LOGISTIC | {"independent_vars": "prio"}, [-600, 30]),
    ],
)
def test_coefficients_that_single_out_a_row_are_declined(network, run, beta):
    net = network(ROWS.assign(prio=ROWS["prio"].mask(ROWS.index == 0, 22)), [run], policy=OPT_IN)
    net.round(), net.center()
    extreme = with_fields(tasks.Coefficients, beta=lambda _: np.array(beta, dtype=float))
    forge(net.exchange / "inputfiles", content=extreme)
    net.site(1)
    sent = {type(record) for record in records_in(max(net.outbox(1).glob("*.parquet")))}
    assert sent - {replies.NullRiskSums} == {replies.Declined}


def test_an_optimum_that_is_declined_fails_the_run_and_names_the_term():
    rng = np.random.RandomState(1)
    x = np.append(rng.normal(size=199), 9)
    rows = {"x": x, "time": rng.exponential(np.exp(-x)), "event": 1}
    rows["harmless"] = rng.normal(size=200)
    result = fit(rows, COX, policy=OPT_IN, independent_vars="harmless x")
    assert "declined the coefficients at the optimum" in result.reason
    assert "likely x has an outlier" in result.reason


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_skewed_covariate_converges_within_sites(seed):
    rng = np.random.RandomState(seed)
    x = rng.lognormal(0, 1, 3000)
    onset, end = rng.exponential(3000 / np.exp(0.3 * x)), rng.uniform(1, 700, 3000)
    rows = {"x": x, "time": np.ceil(np.minimum(onset, end)), "event": onset <= end}
    rows["dp_cd"] = np.arange(3000) % 3 + 1
    result = fit(rows, COX, policy={}, independent_vars="x", strata_vars="dp_cd")
    assert result.ending == "converged", result.reason


def test_a_run_cannot_be_changed_after_its_first_round(network):
    net = network(ROWS)
    net.round(), net.center()
    forge(net.exchange / "inputfiles", lambda keys: keys["runs"][0]["spec"].update(Weight="many"))
    net.site(1)
    assert "no record of this run as it now stands" in latest_error(net.outbox(1))


def test_event_times_slipped_into_a_task_get_no_answer(network):
    net = network(ROWS)
    net.round(), net.center()
    grid = (("",), np.zeros(52, dtype=np.int64), np.arange(1.0, 53))
    more = [tasks.PooledTimes(*grid), tasks.CurveTimes(*grid), tasks.Ask(null_sums=True)]
    forge(
        net.exchange / "inputfiles",
        content=lambda path: records_in(path).having(*more).to_parquet(),
    )
    net.site(1)
    sent = records_in(max(net.outbox(1).glob("*.parquet")))
    assert [type(record) for record in sent] == [replies.Likelihood]


def test_a_center_cannot_guess_at_event_times_with_a_table_of_its_own(network):
    replies_to = []
    for guess in (np.arange(1.0, 53), np.array([1.0])):
        net, times = network(ROWS), tasks.GivenTimes(guess)
        net.center()
        forge(
            net.exchange / "inputfiles",
            content=lambda path, times=times: Parcel([*records_in(path), times]).to_parquet(),
        )
        net.site(1)
        replies_to.append([path.read_bytes() for path in net.outbox(1).glob("*.parquet")])
    assert replies_to[0] == replies_to[1] != []


def sent_by(net, code):
    return [record for path in net.outbox(code).glob("*.parquet") for record in records_in(path)]


@pytest.mark.parametrize("least_events", [0, 4])
@given(seed=st.integers(0, 2**31), groups=st.sampled_from([10, 37, 1000]))
def test_no_bin_stratum_or_curve_step_is_small(network, least_events, seed, groups):
    rng = np.random.RandomState(seed)
    rows = mixed().assign(ward=rng.geometric(0.15, len(mixed())))
    greedy = {"groups": groups, "min_count_per_grp_glob": 1, "independent_vars": "age dose"}
    runs = [COX | {"strata_vars": "dp_cd ward"}, LOGISTIC, LINEAR]
    runs = [run | greedy | {"RunID": run["regr_type_cd"]} for run in runs]
    net = network(rows, runs, policy={"min_events_per_cell": least_events})
    assert_ends(net.rehearse(), 0)
    seen = set()
    for code, own in net.rows.items():
        for record in sent_by(net, code):
            seen.add(type(record))
            people, events = getattr(record, "people", []), getattr(record, "events", [])
            if isinstance(record, replies.Strata):
                people = [*people, record.merged_people]
                events = [*events, record.merged_events]
            if isinstance(record, replies.Baseline):
                for at, label in enumerate(record.labels):
                    times = own.query(f"ward == {label} and event == 1")["time"].to_numpy()
                    so_far = (times <= record.time[record.group == at, None]).sum(axis=1)
                    people = [*people, *np.diff(so_far, prepend=0)]
            assert not any(0 < count < 6 for count in np.atleast_1d(people)), record
            assert not any(0 < count < least_events for count in np.atleast_1d(events)), record
    assert {replies.Strata, replies.Baseline, replies.ResidualBins, replies.OutcomeBins} <= seen
    assert not seen & {replies.EventTimes, replies.RiskSums}
    summary = net.results()["cox"]["cens_sum"]
    assert summary["Total"][:-1].sum() == len(rows)
    assert "merged" in summary["Note"].iloc[-2]


def test_a_thinned_curve_is_right_to_eight_bits_where_it_is_given():
    thin, full = (fit(rossi(), EXAMPLE_2, policy=policy) for policy in ({}, OPT_IN))
    both = thin["baseln_hazard"].merge(full["baseln_hazard"], on=["dp_cd", "week"])
    assert len(both) == len(thin["baseln_hazard"]) < len(full["baseln_hazard"]) / 3
    assert_allclose(both["CumHaz_x"], both["CumHaz_y"], rtol=2**-8)
    assert thin["modelinfo"]["Value"].str.contains("thinned").any()


@pytest.mark.parametrize("fault", [None, "cell", "column", "file", "bug"])
def test_no_marker_leaves(network, monkeypatch, fault):
    runs = [EXAMPLE_1 | {"id_var": "id"}, EXAMPLE_2, AS_LOGISTIC | {"independent_vars": "age"}]
    net = network(runs=runs, policy=OPT_IN | {"keep_vars": "all"})
    folder = net.root / "MARKER_folder"
    folder.mkdir()
    net.edit_site(2, data_in=str(folder), dplocal=str(net.root / "MARKER_dplocal"))
    for code, own in net.rows.items():
        net.save(code, own.assign(id=own.index))
    rows = net.rows[2].assign(MARKER_agee="MARKER_unused", number=987654321.5, id="MARKER_id")
    rows["id"] += rows.index.astype(str)
    if fault == "cell":
        rows["age"] = ["MARKER_cell", *rows["age"][1:]]
    if fault == "bug":
        monkeypatch.setattr(
            "dra_site.analyses.cox.model.fit_locally", lambda *a, **k: int("MARKER_bug")
        )
    name = "MARKER_rows.csv" if fault == "file" else "rows.csv"
    text(name=name)(rows.drop(columns="age") if fault == "column" else rows, folder)
    assert net.finish().code == (1 if fault else 0)
    for path in net.exchange.rglob("*.*"):
        if path.is_file():
            seen = (
                pq.read_table(path).to_pydict() if path.suffix == ".parquet" else path.read_bytes()
            )
            for marker in ("MARKER", "987654321", str(net.root)):
                assert marker not in f"{path.name} {seen}", path
    log = (net.root / "MARKER_dplocal/dra-site.log").read_text()
    assert not any(f"MARKER_{word}" in log for word in ("cell", "unused", "id"))


def test_the_linear_factor_holds_no_row(network):
    """A Householder QR alone would leave one in it, behind a constant column."""
    rows = mixed().query("dp_cd == 1").assign(constant=1.0)
    run = LINEAR | {"RunID": "m", "independent_vars": "constant age dose"}
    factors = []
    for order in (rows, rows[::-1]):
        net = network(order, [run])
        net.round()
        factor = records_in(min(net.outbox(1).glob("*.parquet")))[replies.Triangle].factor
        factors.append(factor)
    assert_allclose(*factors, atol=1e-8)


def test_one_sites_refusal_is_not_told_to_the_others(network):
    net = network()
    net.edit_site(2, allowed_vars="week")
    net.finish()
    closing = json.loads(max((net.exchange / "inputfiles").glob("*.json")).read_bytes())
    assert closing["outcomes"] == [{"run_id": "dc2", "attempt": 1, "ending": "failed"}]
    assert "allowed_vars" not in str(closing)
