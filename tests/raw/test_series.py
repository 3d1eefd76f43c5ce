"""A case series is what the manual's rules give, a case and a day at a time."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dra_core.errors import ConfigError
from dra_core.spec.request import parse_request
from support import lives, page
from support.keys import give_keys
from support.lives import BLEED, NEW, ON_TREATMENT, RULES, made, people, raw_network, save, tables
from support.manual import page as manual_page
from support.network import assert_ends, dra_center

SERIES = RULES | {"RunID": "s", "regr_type_cd": "sccs", "outcome_codes": "bleed"}
WINDOWS = {"treated": "1 end", "same_day": "0 0", "before": "-30 -1", "after": "20 100"}
ADJUSTED = SERIES | {"windows": WINDOWS, "age_bands": "62 68.5", "season": True}
ONE_WINDOW = SERIES | {"windows": {"risk": "1 60"}, "one_round": True}
GUARDED = {"allow_expressions": True, "min_sites": 2}


def own_days(person, keys, outcome):
    seen, washout = person.observed(), keys["washout"]
    days = np.array(sorted(d for d in seen if seen.issuperset(range(d - washout, d))), int)
    records = person.days_with(outcome)[: 1 if keys.get("first_only", True) else None]
    if not set(records) & set(days):
        return None
    episodes = lives.episodes(person.supplies(NEW), keys["refill_gap"], keys.get("stockpile", True))

    def within(span):
        first, last = span.split()
        ends = (max(e) if last == "end" else min(e) + int(last) for e in episodes)
        spans = (range(min(e) + int(first), end + 1) for e, end in zip(episodes, ends, strict=True))
        return np.isin(days, [day for each in spans for day in each])

    named, dates = keys["windows"], pd.to_datetime(days, unit="D")
    bands = np.array([0, *keys.get("age_bands", "").split()], float)
    ends = [day for day in days if day + 1 not in seen]
    return pd.DataFrame(
        {
            "id": person.id,
            "day": days,
            "event": np.isin(days, records) * 1,
            "window": np.select(list(map(within, named.values())), list(named), ""),
            "age_band": bands[((days - person.birth)[:, None] / 365.25 >= bands).sum(axis=1) - 1],
            "month": dates.month * keys.get("season", False),
            "year": dates.year * keys.get("calendar", False),
            "is_before": within("-30 -1"),
            "ends": [min(end for end in ends if end >= day) for day in days],
        }
    )


def days_of(persons, keys, outcome=BLEED):
    return pd.concat((own_days(p, keys, outcome) for p in persons), ignore_index=True)


def maximum(days, windows):
    """Of Poisson's likelihood given each case's events: the windows' estimates and errors."""
    terms = ["window", "age_band", "month", "year"]
    cells = days.groupby(["id", *terms])["event"].agg(["sum", "size"]).reset_index()
    levels = pd.get_dummies(cells[terms[1:]].astype(str), drop_first=True)
    X = np.column_stack([*(cells["window"] == name for name in windows), levels]) * 1.0
    case, beta = pd.factorize(cells["id"])[0], np.zeros(X.shape[1])
    events = np.bincount(case, cells["sum"])
    for _ in range(15):
        rate = cells["size"].to_numpy() * np.exp(X @ beta)
        share = rate / np.bincount(case, rate)[case]
        Z = X - pd.DataFrame(share[:, None] * X).groupby(case).sum().to_numpy()[case]
        covariance = np.linalg.inv(Z.T * (share * events[case]) @ Z)
        step = covariance @ (Z.T @ cells["sum"].to_numpy())
        beta += step / np.abs(step).max(initial=1)
    ratios = pd.Series(np.exp(X[:, len(windows) :] @ beta[len(windows) :]))
    fitted = days.merge(cells.assign(ratio=ratios), how="left")["ratio"]
    return beta[: len(windows)], np.sqrt(np.diag(covariance))[: len(windows)], fitted


def assert_right(table, days, windows):
    totals = days.groupby("window")["event"].agg(["sum", "size"]).loc[list(windows)]
    assert table["Window"].tolist() == list(windows)
    assert table[["Events", "Days"]].to_numpy().tolist() == totals.to_numpy().tolist()
    assert_allclose(table[["Estimate", "StdErr"]].T, maximum(days, windows)[:2], rtol=1e-6)


@pytest.mark.parametrize(
    ("model", "keys"),
    [
        ("omop", {"calendar": True}),
        ("sentinel", {"first_only": False, "stockpile": False, "refill_gap": 0, "washout": 0}),
        ("sentinel", {"season": False, "calendar": True}),
    ],
)
def test_each_cases_days(tmp_path, model, keys):
    persons, keys = people()[:200], ADJUSTED | keys
    save(tmp_path / "data", tables(persons, model))
    rows = made(tmp_path, keys, model).dropna().rename(columns={"person_id": "id"})
    rows["window"] = np.select([rows[name] == 1 for name in WINDOWS], list(WINDOWS), "")
    kind = ["id", "event", "window", "age_band", *["month"] * keys["season"]]
    kind += ["year"] * keys.get("calendar", False)
    right = days_of(persons, keys).groupby(kind).size()
    assert rows.groupby(kind)["days"].sum().to_dict() == right.to_dict()
    assert (rows.query("event == 1")["days"] == 1).all()
    assert not rows.query("event == 0").duplicated(kind).any()


def nearest_limit(days, is_in, window):
    """The 95% limit of Mantel and Haenszel's ratio that is nearest to 1, turned to be over it."""
    strata = [days["id"], window]
    whole, part = (
        x.groupby(strata).transform("sum") for x in (days["ratio"], days["ratio"] * is_in)
    )
    share, is_in = (x[days["event"] == 1] for x in (part / whole, is_in))
    inside, outside, variance = (1 - share)[is_in].sum(), share[~is_in].sum(), share @ (1 - share)
    ratios = np.geomspace(0.01, 100, 20_001)
    excess = inside - ratios * outside
    likely = ratios[(np.abs(excess) - 0.5).clip(0) ** 2 <= 1.96**2 * ratios * variance]
    return np.exp(np.abs(np.log(likely)).min())


def test_both_designs_over_both_models(network):
    persons = people()
    runs = [ON_TREATMENT, ADJUSTED]
    net = raw_network(network, runs, persons=persons, report=True)
    assert_ends(dra_center("check", net.request), 0, "sccs model")
    checked = net.site(1, "check", net.request)
    assert_ends(checked, 0, "People with a record of the", "values of age_band, month, as names")
    assert_ends(net.rehearse(), 0)
    result, days = net.results()["s"], days_of(persons, ADJUSTED)
    assert_right(result["windows"], days, WINDOWS)
    assert result["convrg_status"]["Rounds"][0] <= 6  # though one ratio is over 20
    assert result["effect"]["Estimate"][0] == result["windows"]["Estimate"][0]
    documented = re.search(r"`windows` \| (.*?) \|", manual_page("tables.md"))[1]
    assert documented == ", ".join(result["windows"])

    firsts = [(p, p.days_with(BLEED)[0]) for p in persons if p.days_with(BLEED)]
    steps = [len(firsts), sum(day in p.observed() for p, day in firsts), days["id"].nunique()]
    assert result["attrition"]["N"].tolist() == [*steps, steps[-1]]
    assert not {"cens_sum", "baseln_survival", "resid_sum_by_pct", "sensitivity"} & set(result)

    checks = result["diagnostics"].set_index("Check")
    days["ratio"] = maximum(days, WINDOWS)[2]
    later = days_of(persons, ADJUSTED | {"windows": WINDOWS | {"before": "9999 9999"}})["window"]
    site = days["id"].map({p.id: at % 2 for at, p in enumerate(persons)})
    is_cut = days["ends"] < days.groupby(site)["ends"].transform("max")
    right = [
        nearest_limit(days, days["is_before"], later),
        nearest_limit(days, is_cut & (days["ends"] - days["day"] < 30), days["window"]),
    ]
    assert_allclose(checks["Value"][["pre_exposure", "observation_end"]], right, rtol=0.005)
    assert 0 <= checks["Value"]["common_outcome"] - len(firsts) / len(persons) < 0.011
    assert checks["Verdict"]["common_outcome"] == "fail"

    shown = page.grids(net.msoc, "The rate in each window")[0]
    assert [row[1:3] for row in shown][1] == [
        "same_day (days 0 to 0)",
        str(result["windows"]["Events"][1]),
    ]
    assert [row[1] for row in page.grids(net.msoc, "Treated against")[0]][1] == str(steps[-1])
    said = page.words(net.msoc)
    assert "new users of new_drug" in said and "adjusted for age (cut at 62, 68.5 years)" in said
    assert "Each case series against the usual thresholds" in said


def test_no_case_leaves_even_a_site_with_no_guards(network):
    net = raw_network(network, [ADJUSTED], ["omop"], people()[:300])
    net.finish()
    sent = (path for path in net.folder(1).rglob("*") if path.suffix == ".parquet")
    kinds = {name for path in sent for name in pd.read_parquet(path).columns}
    assert not [name for name in kinds if re.search("Strata|Baseline|Bins", name)]
    assert any("Likelihood" in name for name in kinds)


def test_one_window_takes_one_round_with_its_controls(network):
    keys = ONE_WINDOW | {"first_only": False}
    net = raw_network(network, [keys | {"negative_controls": "nc3001 nc3002 DX:9"}])
    assert_ends(net.rehearse(), 0)
    result = net.results()["s"]
    assert result["convrg_status"]["Rounds"][0] == 1
    assert_right(result["windows"], days_of(people(), keys), ["risk"])
    for at, code in enumerate((3001, 3002)):
        days = days_of(people(), keys, [code])
        found = result["controls"].loc[at, ["Events", "Estimate", "StdErr"]].astype(float)
        right = [days["event"].sum(), *np.ravel(maximum(days, ["risk"])[:2])]
        assert_allclose(found, right, rtol=1e-6)
    assert result["controls"]["Note"][2] == "no events"
    assert result["diagnostics"].set_index("Check")["Verdict"]["common_outcome"] == "not judged"


def test_blind_and_then_in_full_under_masks_with_sites_of_one_case_and_of_none(network):
    persons, keys = people(), ADJUSTED | {"season": False, "calendar": True}
    net = raw_network(network, [keys], ["omop"] * 3, policy=GUARDED, secure_sums=True, blind=True)
    alone = lives.Person(1, 0, 1, spans=[(15_300, 15_500)], visits=[(BLEED[0], 15_400)])
    persons = [*persons, alone]
    for code, own in enumerate((persons[:-1], [alone], [replace(alone, visits=[])]), 1):
        vocabulary = {"concept_ancestor": tables(persons, "omop")["concept_ancestor"]}
        save(net.data(code), tables(own, "omop") | vocabulary)
    give_keys(net)
    assert_ends(net.rehearse(), 0)
    result, days = net.results()["s"], days_of(persons, keys)
    assert result["windows"].dropna(axis=1).columns.tolist()[:2] == ["Window", "Days"]
    assert result["windows"][["Events", "Estimate", "UpperCL"]].isna().all(axis=None)
    assert result["diagnostics"]["Value"].notna().tolist() == [False] * 3 + [True, False]
    net.edit(blind=False)
    assert_ends(net.rehearse(), 0)
    result = net.results()["s"]
    assert_right(result["windows"], days, WINDOWS)
    assert result["diagnostics"]["Value"][:4].notna().all()


@pytest.mark.parametrize("more", [{"one_round": True}, {"season": True}])
def test_a_window_with_no_events_has_an_upper_limit(network, more):
    """Nobody has an event in the window, or in December."""
    persons = []
    for at in range(60):
        dose, event = 14_700 + at, 14_800 + 5 * at
        event -= 40 * (lives.date_of(event).month == 12)
        visits, fills = [(BLEED[0], event)], [(NEW[0], dose, 1)]
        persons.append(lives.Person(at, 0, 1, spans=[(14_610, 15_339)], fills=fills, visits=visits))
    keys = SERIES | {"windows": {"risk": "1 21"}, "washout": 0} | more
    net = raw_network(network, [keys], persons=persons, report=True)
    assert_ends(net.rehearse(), 0)
    (row,), days = net.results()["s"]["windows"].itertuples(), days_of(persons, keys)
    assert (row.Events, row.Days, row.RateRatio, row.Note) == (0, 21 * 60, 0, "no events")
    others = days[(days["window"] == "") & (days["month"] != 12)]
    by_month = maximum(others.reset_index(), [])[2].groupby(others["month"].to_numpy()).first()
    sums = days["month"].map(by_month).groupby([days["id"], days["window"]]).sum().unstack()
    chance = np.prod(sums[""] / (sums[""] + row.UpperCL * sums["risk"]))
    assert_allclose(chance, 0.025, rtol=0.02)
    assert f"0 (0 to {row.UpperCL:.2f})" in page.words(net.msoc)


def test_min_cell_size_holds_back_a_few_events_outside_the_windows(network):
    keys = SERIES | {"windows": {"early": "0 99", "late": "100 199"}, "washout": 0}
    events = [*range(15_000, 15_200, 5), 15_300]
    life = {"spans": [(14_900, 15_400)], "fills": [(NEW[0], 15_000, 1)]}
    persons = [lives.Person(at, 0, 1, visits=[(BLEED[0], at)], **life) for at in events]
    net = raw_network(network, [keys], ["omop"], persons, GUARDED | {"min_cell_size": 11})
    assert_ends(net.rehearse(), 0)
    table = net.results()["s"]["windows"]
    assert table["Events"].isna().all() and table["Note"].str.contains("held back").all()
    assert_allclose(table["RateRatio"], (20 / 100) / (1 / 301))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"windows": None}, '"windows" is missing'),
        ({"outcome_codes": None}, '"outcome_codes" is missing'),
        ({"refill_gap": None}, '"refill_gap" is missing'),
        ({"windows": "1 end"}, "a name and two days"),
        ({"windows": {"w": "1"}}, "a name and two days"),
        ({"windows": {"w": "end 5"}}, "whole number"),
        ({"windows": {"w": "5 1"}}, "ends before it starts"),
        ({"windows": {"Month": "1 5"}}, "Rename it"),
        ({"age_bands": "70 60"}, "must rise"),
        ({"one_round": True}, "one window, and no age_bands"),
        ({"negative_controls": "rival"}, "Add one_round"),
        ({"independent_vars": "age"}, "independent_vars does not apply"),
        *(
            ({key: value}, f"{key} does not apply to a sccs run. Remove it")
            for key, value in {
                "untreated_codes": "old_drug",
                "where": "age > 1",
                "max_time": 9,
                "robust": True,
                "competing_codes": "DEATH",
                "subgroups": {"male": "0 1"},
            }.items()
        ),
        (ON_TREATMENT, "does not apply to a cox run"),
    ],
)
def test_what_does_not_apply_is_refused(keys, words):
    with pytest.raises(ConfigError, match=words):
        parse_request({"request_id": "r", "dp_cd_list": 1, "runs": [ADJUSTED | keys]}, Path("r"))


def test_the_keys_above_the_runs_go_to_the_design_that_takes_them():
    top = {key: value for key, value in (ADJUSTED | ON_TREATMENT).items() if key != "RunID"}
    runs = [{"RunID": "m"}, {"RunID": "s", "regr_type_cd": "sccs", "one_round": False}]
    found = parse_request(top | {"request_id": "r", "dp_cd_list": 1, "runs": runs}, Path("r")).runs
    alone = {"request_id": "r", "dp_cd_list": 1, "runs": [ON_TREATMENT, ADJUSTED]}
    assert [run.plan for run in found] == [run.plan for run in parse_request(alone, Path("r")).runs]


def test_the_sites_pages_name_the_design_and_the_tables_that_are_read(network):
    net = raw_network(network, [ONE_WINDOW])
    pages = [net.site(code, "approve", net.request, "--yes").text for code in (1, 2)]
    for text in (*pages, net.site(1, "check", net.request).text):
        assert "self-controlled case series of" in text
        assert "cox" not in text and "raw_tables" not in text and "raw_records" not in text
    omop, sentinel = (text.partition("COLUMNS")[2].partition("FORMULAS")[0] for text in pages)
    assert "Of condition_occurrence: person_id, condition_concept_id" in omop
    assert "Of enrollment: PatID, Enr_Start, Enr_End, MedCov, DrugCov." in sentinel
    net.round()
    assert_ends(net.site(1, "show"), 0, "sccs model")
