"""`suppress_under`: nothing that is shown gives away a count that is hidden."""

import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dra_center.report.audit import CountAudit
from dra_center.report.suppression import Suppression
from support.network import NO_GUARDS, Network, assert_ends
from support.page import grids

LEAST, HIDDEN = 11, "\N{DAGGER}"


def follows(vector, known):
    known = np.array(known, dtype=float).reshape(-1, len(vector))
    rank = np.linalg.matrix_rank(known) if len(known) else 0
    return np.linalg.matrix_rank(np.vstack([known, vector])) == rank


@settings(max_examples=60)
@given(st.sets(st.integers(0, 11), min_size=1, max_size=5), st.permutations(range(19)))
def test_the_audit_of_a_table_with_margins_against_matrix_rank(secrets, order):
    cells = np.eye(12).reshape(3, 4, 12)
    vectors = [*cells.reshape(12, 12), *cells.sum(axis=0), *cells.sum(axis=1)]
    margins = [{at: -1} | dict.fromkeys(np.flatnonzero(vectors[at]), 1) for at in range(12, 19)]
    audit, shown = CountAudit(margins, [{secret: 1} for secret in secrets]), []
    for at in order:
        tells = any(follows(vectors[secret], [*shown, vectors[at]]) for secret in secrets)
        assert audit.allows(at) != tells
        shown += [] if tells else [vectors[at]]


def cohort():
    rng, n = np.random.RandomState(5), 900
    place = np.arange(n)
    treated = (place % 3 == 0).astype(int)
    rows = pd.DataFrame({"dp_cd": place % 2 + 1, "treated": treated, "age": rng.normal(60, 9, n)})
    return rows.assign(
        days=np.ceil(rng.exponential(150, n)),
        died=rng.binomial(1, 0.5, n),
        rare=np.where(treated, place < 12, place % 7 == 1).astype(int),  # 4 treated events
        sex=np.where(place % 5 < 2, "F", "M"),
        stage=np.where((place >= 30) & (place < 37), "III", np.where(place % 4, "I", "II")),
        gene=np.where(treated, (place >= 60) & (place < 69), place % 5 == 1).astype(int),
        adult=((place < 100) | (place >= 103)).astype(int),  # 3 are not
        new=(place % 11 > 0).astype(int),
    )


ROWS = cohort()
CRUDE = {
    "regr_type_cd": "cox",
    "dependent_vars": "days",
    "independent_vars": "treated",
    "strata_vars": "dp_cd",
    "one_round": True,
    "censoring_var": "died",
}
CURVES = {"km_var": "treated", "km_unit": 10, "risk_times": [100, 101, 300, 700]}
RUNS = {
    "main": CRUDE
    | CURVES
    | {"describe_vars": "age sex stage gene", "subgroups": {"stage": "I II III", "sex": "F M"}},
    "scarce": CRUDE | CURVES | {"censoring_var": "rare"},
    "narrow": CRUDE | {"where": {"Adult": "adult = 1", "New": "new = 1"}},
    "adults": CRUDE | {"where": {"Adult": "adult = 1"}},
}
EVERYONE = pd.Series(True, ROWS.index)
KEPT = {"main": EVERYONE, "scarce": EVERYONE, "adults": ROWS["adult"] == 1}
KEPT["narrow"] = KEPT["adults"] & (ROWS["new"] == 1)
ARMS = (EVERYONE, ROWS["treated"] == 1, ROWS["treated"] == 0)


@pytest.fixture(scope="module")
def msoc(tmp_path_factory):
    runs = [run | {"RunID": name} for name, run in RUNS.items()]
    policy = NO_GUARDS | {"allow_expressions": True}
    net = Network(tmp_path_factory.mktemp("hidden"), ROWS, runs, policy=policy)
    assert_ends(net.rehearse(), 0)
    net.edit(suppress_under=LEAST)
    assert_ends(net.center("report"), 0)
    return net.msoc


def printed_counts(msoc):
    """Each cell that counts people, with the people whom it counts."""
    for name, *cells in grids(msoc, "against Untreated")[0]:
        if name in RUNS:
            event = ROWS[RUNS[name]["censoring_var"]] == 1
            for arm, (people, events) in zip(
                ARMS, (cells[:2], cells[2:4], cells[5:7]), strict=True
            ):
                yield from ((people, KEPT[name] & arm), (events, KEPT[name] & arm & event))
        elif ": " in name:
            variable, level = name.split(": ")
            within = ROWS[variable] == level
            yield from ((cells[0], within), (cells[1], within & (ROWS["died"] == 1)))
    for name, *cells in grids(msoc, "Rows read")[0]:
        who = (EVERYONE, ~KEPT["adults"], KEPT["adults"] & ~KEPT["narrow"], KEPT[name])
        yield from (pair for pair in zip(cells, who, strict=True) if pair[0])
    levels = {"People": EVERYONE, "gene": ROWS["gene"] == 1}
    levels |= {level: ROWS[name] == level for name in ("sex", "stage") for level in set(ROWS[name])}
    for name, *cells in grids(msoc, "Table 1")[0]:
        if name in levels:
            yield from zip(cells[:2], (levels[name] & arm for arm in ARMS[1:]), strict=True)


def test_no_hidden_count_is_a_sum_or_difference_of_shown_ones(msoc):
    cells = list(printed_counts(msoc))
    shown = [who for text, who in cells if text != HIDDEN]
    hidden = [who for text, who in cells if text == HIDDEN]
    for text, who in cells:
        if text != HIDDEN:
            assert int(text.split()[0].replace(",", "")) == who.sum() not in range(1, LEAST)
    assert len(shown) > 30 and {3, 4, 7} <= {who.sum() for who in hidden}
    left_out_by_arm = [~KEPT["adults"] & arm for arm in ARMS[1:]]
    assert not any(follows(who, shown) for who in [*hidden, *left_out_by_arm])


def test_rates_risks_and_curves_go_with_their_counts(msoc):
    (answer,) = (row for row in grids(msoc, "against Untreated")[0] if row[0] == "scarce")
    assert answer[4:6] == answer[7:9] == [HIDDEN, HIDDEN] and "to" in answer[9]
    assert {cell for row in grids(msoc, "Rates: scarce")[0] for cell in row[2:]} == {HIDDEN, ""}
    risks = grids(msoc, "Absolute risks")[0]
    assert "to" in risks[0][2] and {cell for row in risks[4:] for cell in row[2:]} == {HIDDEN}
    assert not (msoc / "figures/scarce_curves.svg").exists()


def test_a_variable_with_a_small_cell_loses_its_shares_and_its_smd(msoc):
    table = {name: cells for name, *cells in grids(msoc, "Table 1")[0]}
    for name in ("I", "II", "III", "gene"):
        assert table[name] == [HIDDEN] * 3
    assert HIDDEN not in table["age"] + table["F"]


def test_a_drawn_curve_has_no_step_of_few_events_and_few_leave_between_its_numbers(msoc):
    svg = (msoc / "figures/main_curves.svg").read_text("utf-8")
    lines = re.findall(
        r'<path d="([^"]*)" clip-path="[^"]*" style="fill: none; stroke: (#\w+)', svg
    )
    ticks = re.findall(r'x="([\d.]+)"[^>]*>(0|700)</text>', svg)
    origin, end = (float(next(x for x, text in ticks if text == mark)) for mark in ("0", "700"))
    for arm, colour in zip(ARMS[1:], ("#14507a", "#c0570f"), strict=True):
        (path,) = (path for path, stroke in lines if stroke == colour)
        across = np.unique([float(x) for x in re.findall(r"[ML] ([\d.]+)", path)])
        times = np.round((across - origin) / (end - origin) * 700) // 10 * 10  # the grid
        days = ROWS["days"][arm & (ROWS["died"] == 1)]
        steps = np.diff([(days <= time).sum() for time in [*times, np.inf]])
        assert len(steps) > 4 and not any(0 < events < LEAST for events in steps)
    texts = re.findall(r">([^<]+)</text>", svg[svg.index(">At risk<") :])
    for name in ("Treated", "Untreated"):
        row = texts[texts.index(name) + 1 :][:8]
        at_risk = [int(text) for text in row if text.isdigit()]
        assert HIDDEN in row and len(at_risk) > 2
        assert not any(0 < left < LEAST for left in -np.diff([*at_risk, 0]))


def test_the_details_and_the_warnings_quote_no_count(msoc, network):
    page = (msoc / "report.html").read_text("utf-8")
    for caption in ("Rows left out", "Events and censored", "Model fit statistics", "Rows<"):
        assert not grids(msoc, caption)
    assert "3 rows" not in page
    gaps = ROWS.assign(days=ROWS["days"].where(ROWS["adult"] == 1))
    net = network(gaps, [CRUDE | {"RunID": "gaps"}], report=True, suppress_under=LEAST)
    assert_ends(net.rehearse(), 0, "3 rows were left out")
    page = (net.msoc / "report.html").read_text("utf-8")
    assert HIDDEN in grids(net.msoc, "left out and analysed")[0][0] and "3 rows" not in page
    said = "site 2, 3: 1,204 rows have x1 = 1, over 0.1, and 4.0 of them died."
    masked = f"site 2, 3: {HIDDEN} rows have x1 = 1, over 0.1, and {HIDDEN} of them died."
    assert Suppression([], LEAST).prose(said) == masked


def test_the_workbook_shows_what_the_page_shows(msoc):
    book = openpyxl.load_workbook(msoc / "results.xlsx")
    captions = {"Results": "against Untreated", "Attrition": "Rows read", "Table 1": "Table 1"}
    captions |= {"Rates": "Rates: ", "Risks": "Absolute risks", "Checks": "usual thresholds"}
    captions |= {"Follow-up": "Follow-up", "Other scales": "other scales"}
    assert set(book.sheetnames) == {*captions, "Estimates"}
    for sheet, caption in captions.items():
        on_page = {cell for grid in grids(msoc, caption) for row in grid for cell in row}
        numbers = {float(c.replace(",", "")) for c in on_page if re.fullmatch(r"-?[\d,.]+", c)}
        values = [value for row in book[sheet].values for value in row]
        assert {value for value in values if isinstance(value, int | float)} == numbers
        assert (HIDDEN in values) == (HIDDEN in on_page)


def reported(network, rows, **runs):
    listed = [CRUDE | run | {"RunID": name} for name, run in runs.items()]
    policy = NO_GUARDS | {"allow_expressions": True}
    net = network(rows, listed, policy=policy, suppress_under=LEAST)
    assert_ends(net.rehearse(), 0)
    assert_ends(net.center("report"), 0)
    return net.msoc


def test_other_runs_do_not_count_all_the_other_cells_of_a_hidden_variable(network):
    place = ROWS.index
    rows = ROWS.assign(stage=np.where(place < 21, "III", np.where(place % 4, "I", "II")))
    rows = rows.assign(first=(rows["stage"] == "I") * 1, second=(rows["stage"] == "II") * 1)
    assert ((rows["stage"] == "III") & ARMS[1]).sum() == 7
    flags, only = {"describe_vars": "first second"}, {"where": {"Early": "first = 1"}}
    msoc = reported(network, rows, whole={"describe_vars": "stage"}, flags=flags, only=only)
    whole, _, flagged = ({r[0]: r[1] for r in grid} for grid in grids(msoc, "Table 1"))
    assert whole["People"] == "300" and whole["III"] == HIDDEN
    assert flagged["second"] == HIDDEN != flagged["first"]


def test_a_subgroup_that_one_run_hides_is_not_in_the_table_1_of_another(network):
    rows = ROWS.assign(ward=np.where(ROWS.index < 90, "A", "B"))
    rows = rows.assign(died=rows["died"].where((rows.index >= 90) | (rows.index < 3), 1))
    rows.loc[:2, "died"] = 0  # so the people and the events of ward A differ by 3
    rows = rows.assign(died_in_a=rows["died"] * (rows["ward"] == "A"))
    described = {"describe_vars": "died_in_a sex"}
    msoc = reported(network, rows, a={"subgroups": {"ward": "A B"}}, b=described)
    ward = next(row for row in grids(msoc, "against Untreated")[0] if row[0] == "ward: A")
    assert ward[1:3] == ["90", HIDDEN]
    table = {row[0]: row[1:3] for row in grids(msoc, "Table 1")[0]}
    assert table["died_in_a"] == [HIDDEN] * 2 and HIDDEN not in table["F"]


def test_one_missing_time_hides_the_people_of_an_outcome_but_not_its_rates(network):
    rows = ROWS.assign(later=ROWS["days"].where(ROWS.index > 0), stroke=(ROWS.index % 7 < 2) * 1)
    msoc = reported(network, rows, a={}, b={"dependent_vars": "later", "censoring_var": "stroke"})
    (cells,) = (row for row in grids(msoc, "against Untreated")[0] if row[0] == "b")
    treated = rows[ARMS[1]].dropna()
    events = treated["stroke"].sum()
    assert cells[3:6] == [HIDDEN, str(events), f"{1000 * events / treated['later'].sum():.2f}"]


@pytest.mark.parametrize(
    "said",
    [
        "held back by 1 of 3 sites, so some scores are 0 or 1",
        'No 30-day ICD-10 code is "250 mg" under 1:4 matching',
        "past max_time of 180, after 20 iterations, on 9999-12-31, where age >= 18",
    ],
)
def test_digits_that_count_no_one_stay_in_a_warning(said):
    assert Suppression([], LEAST).prose(f"{said}: 3 rows") == f"{said}: {HIDDEN} rows"
