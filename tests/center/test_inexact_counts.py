"""What an analyst is told where the sites refuse, hold back or leave people out."""

import re

import pytest

from dra_center import api
from dra_center.exports.runs import load_runs
from dra_center.findings.steps import AttritionStep
from dra_center.protocol.refusals import of_entries
from dra_center.protocol.results import Results
from dra_center.report import counts
from dra_core.exchange.message import Entry
from dra_core.spec import RunSpec
from dra_site.release.judge import _OF_THE_NETWORK
from support.network import Network, assert_ends, by_site
from support.page import grids, words
from support.people import COX, CRUDE, OFF, ON, OWN, people

CELLS = ON | {"min_cell_size": 11}
ROWS = people(3, 600).assign(start=lambda rows: rows.index % 20, id=lambda rows: rows.index)
WEIGHTED = CRUDE | {"ps_runid": "ps", "ps_weight": "stabilized"}
LESS = WEIGHTED | {"RunID": "less", "where": {"Not the first": "not first"}}
LAG = WEIGHTED | {"RunID": "lag", "derive": {"lag": "10"}, "entry_var": "lag"}


@pytest.fixture(scope="module")
def ended(tmp_path_factory):
    # The third site is too small for any subgroup, so there is no test across them.
    rows = ROWS.assign(band=((ROWS.index % 2 == 0) & (ROWS.index < 1230)) * 1)
    more = {"subgroups": {"band": "0 1"}, "km_var": "treated", "km_unit": 300}
    runs = [OWN, WEIGHTED | more | {"risk_times": "300 900"}, LESS, LAG]
    net = Network(tmp_path_factory.mktemp("near"), rows, runs, policy=CELLS)
    ran = net.rehearse()
    assert_ends(ran, 0)
    assert_ends(net.center("report"), 0)
    return net, ran.text


def test_each_table_of_reduced_counts_says_so_of_the_sites_that_reduced_them(ended):
    exact, less = (ended[0].results()[name] for name in ("m", "less"))
    for name in ("attrition", "nobs", "left_out", "rates", "weight_sum", "cens_sum"):
        assert not exact[name]["Note"].str.contains("leave out").any()
        table = less[name]
        says = table["Note"].str.contains(r"may leave out up to \d+ people")
        of_others = table["dp_cd"].isin([2, 3]) if name in ("nobs", "left_out", "rates") else False
        assert (says != of_others).all(), name
    assert (less["nobs"]["NObsUsed"] < 599).tolist() == [True, False, False]


def test_the_report_says_whose_counts_are_not_the_fits(ended):
    page = words(ended[0].msoc)
    assert "People and events are those in the fit, unweighted, less a few people in less," in page
    assert "The counts of less leave out a few people, as Checks says. Those people are not" in page
    assert "People or rows" not in page and "* Test that" not in page


def test_the_report_explains_the_weighted_time_of_stabilised_weights(ended):
    after = ended[0].results()["m"]["rates"].query("dp_cd.isna() and Stage == 'after'")[:2]
    assert after["PersonTime"].tolist() == pytest.approx([after["PlainTime"].sum()] * 2, rel=0.05)
    assert "each group stands for the whole cohort" in words(ended[0].msoc)


def test_a_time_with_no_risk_is_no_empty_row(ended):
    assert grids(ended[0].msoc, "Absolute risks")[0][-1][1:3] == ["900", "no estimate"]


def test_the_terminal_says_what_was_held_back_once_and_not_as_a_warning(ended):
    net, said = ended
    notes = [note for run in ("m", "less") for note in net.results()[run]["held_back"]["Note"]]
    assert notes and not any(f"Warning: {note[:40]}" in said for note in notes)
    assert len(re.findall("Counts, rates and curves may leave out", said)) == 1
    assert "The counts of less leave out a few people" in said


@pytest.mark.parametrize(
    ("runs", "unit"),
    [
        ([{"derive": {"lag": "10"}, "entry_var": "lag"}], "People"),
        ([{"entry_var": "start"}], "Rows"),
        ([{"entry_var": "start", "id_var": "id"}], "People"),
        ([{"entry_var": "start"}, {"RunID": "all"}], "People"),
        ([{"entry_var": "start"}, {"RunID": "some", "where": "start < 9"}], "People or rows"),
    ],
)
def test_rows_with_an_entry_are_called_people_if_they_must_be(tmp_path, runs, unit):
    keys = [COX | run for run in runs]
    net = Network(tmp_path, ROWS[:300], keys, policy=OFF, report=False)
    assert_ends(net.rehearse(), 0)
    assert counts.unit(load_runs(Results(net.msoc))) == unit


def test_steps_that_are_counted_together_read_as_reasons_for_a_loss():
    keys = COX | {"where": {"Adults": "age > 17", "New": "first = 0"}}
    plan = RunSpec.parse(keys | {"dp_cd_list": "1", "reg_ds_in": "cohort"}, "m").plan
    reasons = ("where Adults", "where New", "missing day")
    assert AttritionStep(reasons, 20).in_words(plan) == 'any step from "Adults" to "missing day"'
    assert AttritionStep(reasons[1:], 20).in_words(plan) == 'not meeting "New" or missing day'
    assert counts._as_loss("Adults or New", ["Adults", "New"]) == 'not meeting "Adults" or "New"'


def test_a_refusal_on_the_networks_counts_is_not_blamed_on_a_site():
    def entry(error):
        return Entry(run_id="m", attempt=1, error=error)

    shared = entry(f"refused by a: few.\n{_OF_THE_NETWORK}")
    assert of_entries({"1": shared, "2": entry("no file."), "3": None}).splitlines() == [
        "the network: refused by a: few.",
        "site 2: no file.",
        f"{_OF_THE_NETWORK} Site 1 sent this refusal.",
    ]


@pytest.mark.parametrize(
    ("term", "sites", "masks", "advice"),
    [
        ("treated", 3, False, "Use secure_sums in a new request, widen the cohort or the outcome"),
        ("smokes", 3, False, "Use secure_sums in a new request, drop the term"),
        ("treated", 2, False, "Widen the cohort or the outcome"),
        ("treated", 3, True, "Widen the cohort or the outcome"),
    ],
)
def test_the_advice_on_few_events_can_be_followed(term, sites, masks, advice):
    rows = people(sites)
    spared = rows.query(f"{term} == 1 and event == 1").index[4:]
    rows.loc[spared, "event"] = 0
    run = COX | {"exposure_var": "treated", "secure_sums": masks}
    reason = api.rehearse(by_site(rows), run, policy=CELLS)["m"].reason
    assert f'"{term}" has events, but fewer than 11. {advice}' in reason
    assert reason.startswith("the network: " if masks else "site 1: ")
    assert reason.endswith("Every site sent this refusal.") == masks
