"""Under min_cell_size, no small count reaches the center, nor follows from two that do."""

import collections
import itertools

import numpy as np
import pandas as pd
import pytest

from dra_center import api
from dra_core.parts.curves import EVENT, CurveSpans
from dra_core.parts.description import Description
from dra_core.parts.enrolment import HeadCounts
from dra_core.parts.groups import GroupTotals
from dra_core.parts.overlap import ScoreBins
from dra_core.parts.own_score import OwnGroups
from dra_core.records import replies
from dra_site.config import Policy
from dra_site.release.attrition import hidden_totals
from dra_site.release.thresholds import Thresholds
from support.keys import give_keys
from support.network import Network, by_site

LEAST = 11
POLICY = {"min_cell_size": LEAST, "allow_expressions": True}
SCORE = {
    "RunID": "ps",
    "regr_type_cd": "logistic",
    "dependent_vars": "treated",
    "independent_vars": "age",
    "by_site": True,
    "one_round": True,
}
COX = {
    "RunID": "fit",
    "regr_type_cd": "cox",
    "dependent_vars": "days",
    "censoring_var": "died",
    "independent_vars": "treated",
    "exposure_var": "treated",
    "strata_vars": "dp_cd",
    "one_round": True,
}
CURVES = {"km_var": "treated", "km_unit": 50, "risk_times": [50, 100]}
DESCRIBED = {"describe_vars": "lab flag stage", "class_vars": "stage"}
LOGISTIC = {
    "RunID": "fit",
    "regr_type_cd": "logistic",
    "dependent_vars": "died",
    "independent_vars": "treated age",
    "exposure_var": "treated",
}


def random_rows(rng, size):
    """Each kind of count is now none, now a few, and now many."""

    def some():
        return rng.random(size) < rng.choice([0, 0, 0.008, 0.03, 0.3])

    age = rng.normal(size=size)
    died = rng.random(size) < rng.choice([0.4, 0.6, 0.93])
    days = np.where(died, rng.choice([20, 70], size), 150) + 0.0
    for changed, day in zip([some() for _ in range(4)], (30, 50, 80, 140), strict=True):
        days[changed] = day
    return pd.DataFrame(
        {
            "dp_cd": np.arange(size) % 3 + 1,
            "id": np.arange(size),
            "age": np.where(some(), np.nan, age),
            "treated": (rng.random(size) < 1 / (1 + np.exp(-age / 2))) * 1,
            "died": died * 1,
            "start": some() * 10.0,
            "days": np.where(some(), np.nan, days),
            "adult": 1 - some(),
            "lab": np.where(some(), np.nan, rng.normal(size=size)),
            "flag": some() * 1,
            "stage": np.where(some(), "c", rng.choice(["a", "b"], size)),
            "sex": np.where(some(), "U", rng.choice(["F", "M"], size)),
            "n": rng.choice([1, 1, 2], size),
        }
    )


def random_study(seed):
    rng = np.random.default_rng(seed)
    is_masked, kind = seed % 2, seed // 2 % 6
    rows = random_rows(rng, 600 if is_masked else 1200)
    shared = {"where": "adult = 1", "secure_sums": bool(is_masked), "site_results": bool(is_masked)}
    run = (LOGISTIC if kind == 0 else COX | CURVES) | DESCRIBED | {"subgroups": {"sex": "F M"}}
    if kind == 2:
        run |= {"Freq": "n"}
    if kind == 3:
        split = rows[rows["days"] > 15].sample(frac=0.5, random_state=seed)
        first = split.assign(days=15.0, died=0)
        rows = pd.concat([rows.drop(split.index), first, split.assign(start=15.0)])
        run |= {"id_var": "id", "entry_var": "start", "one_round": False}
    if kind < 4:
        return rows, [run | shared]
    design = {"ps_match": 1} if kind == 4 else {"ps_trim": 0.3, "ps_weight": "none"}
    return rows, [SCORE | shared, run | shared | design | {"ps_runid": "ps"}]


def gaps(totals):
    return [abs(a - b) for a, b in itertools.combinations([0, *totals], 2)]


def by_stage(name, counts):
    yield name, counts
    yield f"{name}, dropped", counts[0] - counts[1]


def of_attrition(parcel):
    rows, heads = parcel.get(replies.RowCounts), parcel.get(HeadCounts)
    groups = parcel.get(GroupTotals)
    if rows:
        yield "rows", gaps([rows.used, *(rows.read - np.cumsum([0, *rows.left_out]))])
        yield "events", [rows.events, rows.people - rows.events]
    if heads:
        yield "heads", gaps(heads.read - np.cumsum([0, *heads.excluded]))
    elif rows and groups and rows.used == rows.people:
        yield "before", np.abs(rows.read - np.cumsum([0, *rows.left_out]) - groups.people[0].sum())


def of_groups(parcel):
    if own := parcel.get(OwnGroups):
        yield "own groups", gaps([own.people, own.treated])
    if groups := parcel.get(GroupTotals):
        yield from by_stage("groups", groups.people)
        yield from by_stage("groups' events", groups.events)
        yield from by_stage("groups' non-events", groups.people - groups.events)
        yield "equipoise", [groups.in_equipoise, groups.out_of_equipoise]
    if table := parcel.get(Description):
        yield from by_stage("described", table.people)
        yield from by_stage("missing", table.missing)
        shares = np.array(table.variable) != "lab"
        shares &= np.array(table.variable) != "age"
        for side in (table.mean, 1 - table.mean):
            yield from by_stage("levels", (side * table.people)[..., shares])
    if bars := parcel.get(ScoreBins):
        for arm in (0, 1):
            each = [bars.people * (bars.arm == arm) * (bars.stage == at) for at in (0, 1)]
            yield "score bins", each
            edges = np.unique(bars.high[bars.arm == arm])
            before, after = np.array(each) @ (bars.high[:, None] <= edges)
            yield "score bins, dropped", np.diff(before - after, prepend=0)


def of_the_fit(parcel):
    if strata := parcel.get(replies.Strata):
        people = np.append(strata.people, strata.merged_people)
        events = np.append(strata.events, strata.merged_events)
        yield "strata", [people, events, people - events]
    if bins := parcel.get(replies.ResidualBins):
        yield "bins", bins.people
    if bins := parcel.get(replies.OutcomeBins):
        yield "outcome bins", [bins.people, bins.events, bins.people - bins.events]


def of_curves(parcel):
    if table := parcel.get(CurveSpans):
        yield "spans", [table.weight, table.at_end, table.weight - table.at_end]
        yield "staying", table.staying[0]
        for people in table.at_risk:
            yield "at risk", gaps(people)
        if groups := parcel.get(GroupTotals):
            yield "later events", groups.events[1] - table.weight[EVENT].sum(axis=1)


def of_the_rest(parcel):
    """The run less its subgroups."""

    def rest(kind, count):
        parts = [count(each[kind]) for each in parcel.sections.values() if kind in each]
        return [count(parcel[kind]) - sum(parts)] if kind in parcel and parts else []

    groups = parcel.get(GroupTotals)
    if not (groups and (groups.people[0] != groups.people[1]).any()):
        counted = rest(replies.RowCounts, lambda r: np.array([r.people, r.events]))
        yield from (("rest", [*each, each[0] - each[1]]) for each in counted)
    counted = rest(GroupTotals, lambda g: np.array([g.people[0], g.events[0]]))
    yield from (("rest by group", [*each, each[0] - each[1]]) for each in counted)


def scanned(parcels):
    """By kind: how many counts there were, and how many of them were small."""
    seen, small = collections.Counter(), collections.Counter()
    for parcel in parcels:
        sections = [parcel, *parcel.sections.values()]
        scans = (of_attrition, of_groups, of_the_fit, of_curves)
        found = (each for section in sections for scan in scans for each in scan(section))
        for name, counts in (*found, *of_the_rest(parcel)):
            counts = np.rint(np.ravel(counts))
            seen[name] += np.count_nonzero(counts)
            small[name] += np.count_nonzero((counts > 0) & (counts < LEAST))
    return +seen, +small


@pytest.mark.parametrize("seed", range(24))
def test_no_small_count_is_received(seed, received):
    rows, runs = random_study(seed)
    results = api.rehearse(by_site(rows), runs, policy=POLICY)
    for result in results.values():
        assert result.ending == "converged" or "refused by min_" in result.reason, result.reason
    assert not scanned(received)[1]


def test_the_scan_finds_small_counts_without_the_key(received):
    for seed in (0, 2, 8, 10):
        rows, runs = random_study(seed)
        api.rehearse(by_site(rows), runs, policy={"allow_expressions": True})
    assert {"rows", "missing", "score bins"} <= set(scanned(received)[1])


@pytest.mark.parametrize(
    ("totals", "before_design", "hidden"),
    [
        ([500, 400, 400, 300], 400, []),
        ([500, 400, 397, 397], 397, [1]),
        ([500, 497, 400, 400], 400, [1]),
        ([500, 494, 488, 488], 488, [1]),
        ([500, 500, 497, 497], 497, [0, 1]),
        ([500, 497, 497, 300], 497, [0]),  # merged with the design, Table 1 would give the 3
    ],
)
def test_steps_are_merged_before_a_total_is_hidden(totals, before_design, hidden):
    found = hidden_totals(np.array([totals]), before_design, LEAST)
    assert np.flatnonzero(found).tolist() == hidden


def plain_rows():
    at = np.arange(600)
    columns = {"dp_cd": at % 3 + 1, "treated": at % 2, "died": at % 5 < 3, "days": at % 97 + 1}
    return pd.DataFrame(columns | {"adult": 1, "age": at % 41}).astype(float).astype({"dp_cd": int})


def test_merged_steps_are_named_together():
    rows = plain_rows()
    rows.loc[:59, "adult"], rows.loc[60:61, "days"] = 0, np.nan
    run = COX | {"where": {"adults": "adult = 1"}}
    result = api.rehearse(by_site(rows), [run], policy=POLICY)["fit"]
    steps = result["attrition"][["Criterion", "N", "Excluded"]].to_numpy().tolist()
    assert steps == [["Rows read", 600, 0], ["adults or missing days", 538, 62]]
    assert result["left_out"]["N"].tolist() == [21, 21, 20]
    assert result["nobs"]["NObsRead"].tolist() == [200] * 3


def test_one_sites_size_holds_for_the_network(tmp_path, received):
    rows = plain_rows()
    rows.loc[[1, 2], "days"] = np.nan
    net = give_keys(Network(tmp_path, rows, [COX], secure_sums=True, report=True))
    net.edit_site(1, min_cell_size=LEAST)
    net.finish()
    result = net.results()["fit"]
    assert result.rounds == 2
    assert result["nobs"]["NObsRead"].isna().all()
    assert result["attrition"]["N"].fillna(-1).tolist() == [-1, 598]
    assert not scanned(received)[1]
    assert replies.RowCounts not in received[0]
    (report,) = net.msoc.glob("*.html")
    assert "Where those read are held back" in report.read_text(encoding="utf-8")


def test_it_raises_each_guard_and_lowers_none():
    least = Thresholds.of(Policy(min_cell_size=11, min_count_per_grp=20, min_count_dropped=0), 0)
    assert (least.group, least.term, least.events, least.apart) == (20, 11, 11, 11)


def test_event_times_stay_whatever_else_allows_them():
    policy = POLICY | {"allow_event_times": True}
    result = api.rehearse(
        by_site(plain_rows()), [COX | {"km_var": "treated", "one_round": False}], policy=policy
    )
    assert "refused by min_cell_size" in result["fit"].reason
