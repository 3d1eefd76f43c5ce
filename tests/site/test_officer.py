"""What `check` and `show` print for a privacy officer."""

import re

import pytest

from support.cases import COX
from support.network import NO_GUARDS, assert_ends
from support.tables import TABLE_CASES, table_rows

WITHIN = COX | {"independent_vars": "age dose", "strata_vars": "dp_cd sex"}


def test_check_gives_one_line_for_a_run_that_passes_and_names_the_others(network):
    runs = [WITHIN | {"RunID": "good"}, COX | {"RunID": "across"}, WITHIN | {"RunID": "also"}]
    net = network(table_rows(), runs)
    checked = net.site(1, "check", net.request)
    assert_ends(checked, 1, "1 of 3 runs would fail or be refused: across.")
    lines = checked.out.splitlines()
    rows = net.rows[1]
    size = f"{len(rows)} of {len(rows)} rows, {rows['event'].sum()} events"
    at = lines.index(f"Run good: passes. cox model of rows, {size}.")
    assert lines[at + 1].startswith("Run across: WOULD FAIL")
    assert checked.out.count("Moments: ") == 1
    assert net.site(1, "check", net.request, "--details").out.count("Moments: ") == 3


def test_check_says_what_would_be_held_back(network):
    rows = table_rows().assign(rare=lambda rows: 1 * (rows.index < 6))
    net = network(rows, [TABLE_CASES["plain"] | {"RunID": "plain", "describe_vars": "rare"}])
    assert_ends(net.site(1, "check", net.request), 0, "held back for a small count: variable rare")


def numbers_in(shown, table, label):
    block = shown.split(f"Table {table}:")[1].split("  Table ")[0]
    (line,) = re.findall(rf"^ +{label}  +(.*)$", block, re.MULTILINE)
    return [float(word) for word in line.split()]


def test_values_are_labelled_and_in_the_datas_own_units(network):
    across = COX | {"RunID": "across", "independent_vars": "age"}
    runs = [WITHIN | {"RunID": "within"}, across, TABLE_CASES["weighted"] | {"RunID": "study"}]
    net = network(table_rows(), runs, policy=NO_GUARDS)
    net.round()
    rows, shown = net.rows[1], net.site(1, "show", "--values").out
    women = rows[rows["sex"] == "F"]
    expected = [len(women), women["event"].sum(), len(women), *women[["age", "dose"]].mean()]
    assert numbers_in(shown, "Strata", "F") == pytest.approx(expected)
    assert numbers_in(shown, "Moments", "age")[0] == pytest.approx(rows["age"].mean())
    total = rows["age"] @ rows["event"]
    assert numbers_in(shown, "EventTotals", "age") == pytest.approx([total])
    assert "people (before, treated)" in shown and "region north" in shown
    net.round()
    at_risk = rows[rows["time"] >= 5]
    later = numbers_in(net.site(1, "show", "--values").out, "NullRiskSums", "5")
    assert later == pytest.approx([len(at_risk), at_risk["age"].sum()])
