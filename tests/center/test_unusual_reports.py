"""The report of runs that lack the usual shape. Each number is held to the rows themselves."""

import html
import re

import numpy as np
import pandas as pd
import pytest

from dra_center.report.overlap import _coarsened
from support.network import NO_GUARDS, Network, assert_ends
from support.page import grids, words

HIDDEN = "\N{DAGGER}"


def cohort():
    rng, n = np.random.RandomState(8), 1200
    place, age = np.arange(n), rng.normal(60, 9, n)
    columns = {
        "dp_cd": place % 2 + 1,
        "age": age,
        "treated": rng.binomial(1, 1 / (1 + np.exp(-(age - 60) / 9))),
        "days": np.ceil(rng.exponential(150, n)),
        "died": rng.binomial(1, 0.6, n),
        "bmi": np.where(place % 9, rng.normal(27, 4, n), np.nan),
        "gene": np.where(place < 5, np.nan, rng.binomial(1, 0.4, n)),
        "region": np.where(place % 10 == 3, None, rng.choice(["east", "north", "west"], n)),
    }
    return pd.DataFrame(columns | {f"ok{at}": rng.binomial(1, 0.95, n) for at in range(7)})


ROWS = cohort()
COX = {
    "regr_type_cd": "cox",
    "dependent_vars": "days",
    "censoring_var": "died",
    "independent_vars": "treated",
    "strata_vars": "dp_cd",
}
SCORE = {"regr_type_cd": "logistic", "dependent_vars": "treated", "independent_vars": "age"}
RUNS = {
    "ps": SCORE | {"by_site": True, "one_round": True},
    "weighted": COX | {"ps_runid": "ps", "one_round": True, "describe_vars": "age bmi gene"},
    "regions": COX | {"exposure_var": "treated", "km_var": "region", "risk_times": [100]},
    "strict": COX | {"one_round": True, "where": {f"Rule {at}": f"ok{at} = 1" for at in range(7)}},
    "stopped": COX | {"independent_vars": "treated age", "max_iter_nb": 0},
}


@pytest.fixture(scope="module")
def net(tmp_path_factory):
    runs = [run | {"RunID": name} for name, run in RUNS.items()]
    policy = NO_GUARDS | {"allow_expressions": True}
    net = Network(tmp_path_factory.mktemp("unusual"), ROWS, runs, policy=policy)
    assert_ends(net.rehearse(), 3)
    return net


def report(net, suppress_under=0):
    net.edit(suppress_under=suppress_under)
    assert_ends(net.center("report"), 0)
    assert "could not be drawn" not in words(net.msoc)
    return net.msoc


def test_many_reasons_stand_in_rows_and_each_run_in_a_column(net):
    (table,) = grids(report(net), "read, left out and analysed")
    meets = ROWS.filter(like="ok").cumprod(axis=1).sum().to_numpy()
    lost = -np.diff([len(ROWS), *meets])
    strict = next(column for column in zip(*table, strict=True) if column[-1] == f"{meets[-1]:,}")
    assert list(strict) == [f"{count:,}" for count in (len(ROWS), *lost, meets[-1])]


def test_curves_of_another_column_give_each_levels_risk_without_those_who_lack_it(net):
    table = next(rows for rows in grids(report(net), "Absolute risks") if len(rows) == 3)
    for row, (region, own) in zip(table, ROWS.groupby("region"), strict=True):
        days = np.unique(own["days"][own["days"] <= 100])
        hazards = [own["died"][own["days"] == d].sum() / (own["days"] >= d).sum() for d in days]
        assert row[2] == f"region: {region}"
        assert row[3].startswith(f"{100 * (1 - np.prod(1 - np.array(hazards))):.1f} (")


def missing_in(msoc):
    table = grids(msoc, "Table 1. Characteristics of the groups: weighted")[0]
    return [row[1:3] for row in table if row[0] == "Missing"]


def test_table_1_counts_the_missing_and_hides_a_few(net):
    lacking = ROWS[["bmi", "gene"]].isna().groupby(ROWS["treated"]).sum().loc[[1, 0]]
    of_bmi, of_gene = ([str(count) for count in lacking[name]] for name in lacking)
    assert missing_in(report(net)) == [of_bmi, of_gene]
    assert missing_in(report(net, suppress_under=11)) == [of_bmi, [HIDDEN, HIDDEN]]
    assert (net.msoc / "figures" / "weighted_overlap.svg").exists()


def test_a_run_that_did_not_converge_shows_its_approach(net):
    page = html.unescape((report(net) / "report.html").read_text("utf-8"))
    assert re.search("Approach to the last log-likelihood", page)


def test_suppression_widens_the_bars_of_the_scores_until_none_is_of_a_few():
    people = np.zeros(50)
    people[10:18] = [1, 3, 20, 30, 2, 9, 40, 1]
    heights = _coarsened(people, people, least=11)
    bars = [heights[heights == height].sum() for height in np.unique(heights[heights > 0])]
    assert sorted(np.rint(bars)) == [11, 24, 30, 41]
