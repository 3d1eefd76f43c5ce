"""A blind request: the design first, with nothing of the outcome but one total."""

import itertools
import math
import re
import shutil
from statistics import NormalDist

import numpy as np
import pandas as pd
import pytest

from dra_core.catalogue import REPLIES
from dra_core.errors import ConfigError
from dra_core.records.parcel import Parcel
from dra_core.spec.request import parse_request
from support.faults import Crash, failing_from
from support.keys import give_keys
from support.network import assert_ends, assert_same_tables

SCORES = {"RunID": "ps", "regr_type_cd": "logistic", "dependent_vars": "treated"}
SCORES |= {"independent_vars": "age flag"}
OWN = SCORES | {"by_site": True, "one_round": True}
COX = {"RunID": "out", "regr_type_cd": "cox", "dependent_vars": "time", "censoring_var": "event"}
COX |= {"independent_vars": "treated", "strata_vars": "dp_cd", "one_round": True, "ps_runid": "ps"}
OUTCOMES = ["time", "event", "visits"]


def cohort(sites=3, size=300):
    rng, n = np.random.RandomState(5), sites * size
    age, flag = rng.normal(60, 10, n), rng.binomial(1, 0.4, n)
    treated = rng.binomial(1, 1 / (1 + np.exp((60 - age) / 15 - flag / 2)))
    columns = {"dp_cd": np.repeat(np.arange(1, sites + 1), size), "age": age, "flag": flag}
    columns |= {"treated": treated, "time": rng.randint(1, 100, n), "visits": rng.poisson(1, n)}
    return pd.DataFrame(columns | {"event": rng.binomial(1, 0.3 + 0.3 * treated)})


def dealt(rows):
    other = rows.copy()
    for _, own in rows.groupby("dp_cd"):
        other.loc[own.index, OUTCOMES] = own[OUTCOMES].sample(frac=1, random_state=1).to_numpy()
    return other


def settle(net):
    for _ in range(15):
        assert net.round().code in (0, 1)
        if re.search(r": (open|ended)\.", net.center("status").out):
            return net.results()
    raise AssertionError(net.center("status").text)


def report(net):
    return (net.msoc / "report.html").read_text("utf-8")


def digests(net):
    return re.findall(r"(?:runs is|it was) ([0-9a-f]{16})", report(net))


def every_family():
    on_scores = {"independent_vars": "treated", "ps_runid": "ps"}
    curves = {"km_var": "treated", "km_unit": 10, "risk_times": 50, "ph_test": "log"}
    return [
        OWN,
        COX | curves | {"max_time": 80, "time_unit": 2, "subgroups": {"flag": "0 1"}},
        COX | {"RunID": "pairs", "ps_match": 1},
        on_scores | {"RunID": "odds", "regr_type_cd": "logistic", "dependent_vars": "event"},
        on_scores | {"RunID": "counts", "regr_type_cd": "poisson", "dependent_vars": "visits"},
        on_scores | {"RunID": "means", "regr_type_cd": "linear", "dependent_vars": "time"},
    ]


@pytest.mark.parametrize("is_masked", [False, True])
def test_who_had_the_outcome_changes_nothing_that_is_returned(network, is_masked):
    rows, keys = cohort(), {"blind": True, "secure_sums": is_masked, "report": not is_masked}
    runs = every_family()
    nets = [
        network(each, runs, policy={"allow_expressions": True}, **keys)
        for each in (rows, dealt(rows))
    ]
    true, other = (settle(give_keys(net) if is_masked else net) for net in nets)
    for run_id, result in true.items():
        assert result.ending == "converged", result.reason
        assert_same_tables(result, other[run_id], 1e-9)
    assert not {"p_est", "rates", "km", "risk", "subgroups", "cens_sum"} & set(true["out"])
    events, share = (rows["event"] * (rows["time"] <= 80)).sum(), rows["treated"].mean()
    reach = NormalDist().inv_cdf(0.975) + NormalDist().inv_cdf(0.8)
    power = true["out"]["diagnostics"].set_index("Check").loc["power", "Value"]
    assert power == pytest.approx(math.exp(reach / math.sqrt(events * share * (1 - share))))
    assert not nets[0].has_ended
    if not is_masked:
        replies = [sorted(net.outbox(1).glob("*.parquet")) for net in nets]
        assert len(replies[0]) == len(runs)
        for one, two in zip(*replies, strict=True):
            opened = (Parcel.from_parquet(path.read_bytes(), REPLIES) for path in (one, two))
            assert len({parcel.to_parquet() for parcel in opened}) == 1
        assert "blind to the results" in report(nets[0])


@pytest.mark.parametrize("is_masked", [False, True])
def test_lifting_it_gives_the_tables_of_a_request_that_never_was_blind(network, is_masked):
    keys = {"policy": {"allow_expressions": True}, "secure_sums": is_masked}
    net, plain = (network(cohort(), every_family()[:3], **keys) for _ in range(2))
    for each in (net, plain) if is_masked else ():
        give_keys(each)
    net.edit(blind=True)
    design = settle(net)
    net.edit(blind=False)
    found, expected = settle(net), settle(plain)
    for run_id in expected:
        assert_same_tables(found[run_id], expected[run_id], 1e-9)
    for run_id in ("out", "pairs"):
        assert found[run_id].rounds <= 2
        for name in ("table1", "attrition", "weight_sum"):
            pd.testing.assert_frame_equal(design[run_id][name], found[run_id][name])
    assert net.has_ended


def test_an_edited_run_starts_again_and_the_report_tells_of_later_changes(network):
    net = network(cohort(), [SCORES, COX, COX | {"RunID": "spare"}], blind=True, report=True)
    settle(net)
    first = digests(net)
    runs = [SCORES | {"independent_vars": "age"}, COX]
    net.edit(runs=runs)
    results = settle(net)
    assert set(results) == {"ps", "out"}
    assert list(results["out"]["balance"]["Parameter"]) == ["age"]
    fixed = digests(net)
    assert len(fixed) == 1 and fixed != first

    net.edit(blind=False)
    settle(net)
    assert digests(net) == fixed and "have not changed" in report(net)
    net.edit(blind=True)
    assert_ends(net.center(), 2, "cannot be blind any more")
    net.edit(blind=False, runs=[runs[0], COX | {"ps_weight": "att"}])
    assert_ends(net.center(), 2, "was edited after it started")
    net.edit(runs=[*runs, COX | {"RunID": "more", "ps_weight": "att"}])
    settle(net)
    assert digests(net)[1:] == fixed and "added: more" in report(net)


def test_an_edit_waits_for_the_round_under_way_and_a_failed_score_can_be_mended(network):
    net = network(cohort(), [OWN, COX], blind=True)
    net.center()
    net.edit(runs=[SCORES | {"independent_vars": "absent"}, COX])
    assert_ends(net.center("status"), 0, "round 1: waiting")
    assert {result.ending for result in settle(net).values()} == {"failed"}
    net.edit(runs=[OWN, COX | {"ps_weight": "att"}])
    assert "att from run ps" in settle(net)["out"]["modelinfo"]["Value"].tolist()


def test_a_design_close_to_one_that_it_replaced_is_described_with_a_few_more_left_out(network):
    rows = cohort(sites=1, size=900)
    net = network(rows, [OWN, COX | {"ps_match": 1, "ps_caliper": 0.2}], blind=True)
    before = settle(net)["out"]
    assert before["table1"]["MeanTreated"].notna().all()
    for caliper in np.arange(0.21, 0.4, 0.01).round(2).tolist():
        net.edit(runs=[OWN, COX | {"ps_match": 1, "ps_caliper": caliper}])
        after = settle(net)["out"]
        if gap := after["attrition"]["N"].iloc[-1] - before["attrition"]["N"].iloc[-1]:
            break
    assert 0 < gap <= 4
    sizes = [
        each["table1"].query("Stage == 'after'")["NTreated"].iloc[0] for each in (before, after)
    ]
    assert sizes[1] == sizes[0] or abs(sizes[1] - sizes[0]) >= 3
    assert {"ps_dist", "weight_sum", "group_counts"} <= set(after)
    assert after["held_back"]["How"].tolist()[0] == "reduced"
    (largest,) = after["site_balance"]["MaxSMD"]
    assert largest == round(largest, 2)


def test_too_few_events_and_unknown_codes_are_refused_blind(network):
    rows = cohort().assign(rare=lambda r: (r.index % 300 < 2) * 1, word=["alive", "dead"] * 450)
    runs = [COX | {"RunID": name, "censoring_var": name} for name in ("rare", "word")]
    results = settle(network(rows, [OWN, *runs], blind=True))
    assert "widen the outcome" in results["rare"].reason
    assert "censoring_lev" in results["word"].reason


@pytest.mark.parametrize(
    ("scores", "outcome", "words"),
    [
        ({}, {"describe_vars": "age event"}, 'describe_vars reads "event"'),
        ({}, {"describe_vars": "long", "derive": {"long": "time > 9"}}, 'reads "time"'),
        ({"independent_vars": "age death_dt"}, {}, 'independent_vars reads "death_dt"'),
        ({}, {"subgroups": {"event": "0 1"}}, "subgroups reads"),
        ({}, {"where": {"one": "treated = 1"}}, 'the exposure "treated"'),
        ({"where": {"one": 'arm = "A"'}}, {}, 'the exposure "arm"'),
        ({}, {"blind": False}, "Give it once"),
    ],
)
def test_what_would_show_the_result_is_refused_before_anything_is_sent(
    tmp_path, scores, outcome, words
):
    top = {"request_id": "r", "dp_cd_list": [1], "reg_ds_in": "rows"}
    top |= {"derive": {"treated": 'arm = "A"', "event": "not missing(death_dt)"}}
    top |= {"runs": [OWN | scores, COX | outcome]}
    assert not parse_request(top, tmp_path / "r.yaml").is_blind
    with pytest.raises(ConfigError, match=words):
        parse_request(top | {"blind": True}, tmp_path / "r.yaml")


@pytest.mark.parametrize("is_lifted", [False, True])
def test_a_crash_at_any_moment_after_an_edit_changes_no_table(network, tmp_path, is_lifted):
    net, saved = network(cohort(sites=1), [OWN, COX], blind=True), tmp_path / "saved"
    settle(net)
    net.edit(runs=[OWN, COX | {"ps_weight": "att"}], blind=not is_lifted)
    shutil.copytree(net.root, saved)

    def files():
        return {path.name: path.read_bytes() for path in net.msoc.glob("*.csv")}

    settle(net)
    expected = files()
    for number in itertools.count(1, 5):
        shutil.rmtree(net.root)
        shutil.copytree(saved, net.root)
        with failing_from(number, Crash, count_drafts=False) as failed:
            net.round()
            net.center()
        if not failed:
            break
        settle(net)
        assert files() == expected
    assert number > 30
