"""A negative control is the run with that pattern as its outcome, and the controls calibrate it."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dra_center.analyses.cox.null import BIAS, Null
from support.keys import give_keys
from support.network import NO_GUARDS, Network, assert_ends, dra_site

CONTROLS = ["A*", "B", "C", "D", "E"]
LAYOUT = {"records_in": "claims", "person_var": "id", "code_var": "code", "day_var": "day"}
SCORE = {"RunID": "ps", "regr_type_cd": "logistic", "by_site": True, "dependent_vars": "treated"}
SCORE |= {"independent_vars": "age"}
MAIN = {"RunID": "main", "regr_type_cd": "cox", "dependent_vars": "days", "outcome_codes": "K"}
MAIN |= {"independent_vars": "treated", "strata_vars": "dp_cd", "negative_controls": CONTROLS}
OVERLAP = {"ps_runid": "ps", "ps_weight": "overlap"}
DESIGNS = {
    "crude": {"ties": "breslow"},
    "overlap": OVERLAP | {"ties": "efron", "where": "age > -1.5", "Weight": "w", "Freq": "n"},
    "strata": OVERLAP | {"strata_vars": "dp_cd ward", "max_time": 61, "time_unit": 7},
    "own_ids": {"id_var": "id", "Freq": "n", "ties": "efron"},
    "clusters": OVERLAP | {"id_var": "clinic"},
    "late": {"entry_var": "start", "id_var": "id", "max_time": 70, "time_unit": 2},
    "trimmed": {"ps_runid": "ps", "ps_weight": "stabilized", "ps_trim": "overlap"},
    "matched": {"ps_runid": "ps", "ps_match": 1},
    "conditional": {"ps_runid": "ps", "ps_strata": 3, "strata_vars": "dp_cd ps_set"},
    "firth": {"firth": True},
    "ridge": {"ridge": 3, "exposure_var": "ward"},
    "status": {"outcome_codes": [], "censoring_var": "status", "competing_lev": "2"},
}


def claims():
    random, size = np.random.default_rng(5), 600
    age = random.normal(size=size)
    people = pd.DataFrame({"id": np.arange(size) + 1.0, "dp_cd": np.arange(size) % 3 + 1})
    people = people.assign(
        age=age,
        treated=1 * (age + random.logistic(size=size) > 0),
        days=random.integers(0, 100, size),
        start=random.integers(0, 20, size),
        ward=random.integers(0, 2, size),
        clinic=random.integers(0, 40, size),
        status=random.integers(0, 3, size),
        w=random.uniform(0.5, 2, size),
        n=random.integers(1, 3, size),
    )
    records = pd.DataFrame({"id": random.integers(1, size + 1, 2200)}).assign(
        code=random.choice(["A1", "A2", "B", "C", "D", "E", "K"], 2200),
        day=random.integers(-15, 110, 2200),
    )
    people.loc[7, "id"] = np.nan
    return people, records


def network(root, runs, policy=NO_GUARDS, more=None, **keys):
    people, records = claims()
    policy = policy | {"allow_expressions": True}
    net = Network(root, people, [SCORE, *runs], policy=policy, one_round=True, **LAYOUT | keys)
    for code in net.codes:
        pd.concat([records, more]).to_parquet(net.data(code) / "claims.parquet", index=False)
    return net


def results(net):
    assert_ends(net.rehearse(), 0)
    return net.results()


@pytest.mark.parametrize("design", DESIGNS)
def test_a_control_is_the_run_with_that_outcome(tmp_path, design):
    main = MAIN | DESIGNS[design] | {"negative_controls": CONTROLS[:2]}
    alone = {k: v for k, v in main.items() if k not in ("censoring_var", "competing_lev")}
    runs = [
        alone | {"RunID": f"c{at}", "outcome_codes": pattern, "negative_controls": []}
        for at, pattern in enumerate(CONTROLS[:2])
    ]
    found = results(network(tmp_path, [main, *runs]))
    for at, row in found["main"]["controls"].iterrows():
        own = found[f"c{at}"]
        columns = ["Estimate", "StdErr", "HazardRatio", "HRLowerCL", "HRUpperCL"]
        assert_allclose(row[columns].astype(float), own["p_est"][columns].iloc[0], rtol=1e-9)
        assert row["Events"] == own["cens_sum"]["Event"].iloc[-1]
    assert "calibration" not in found["main"]


def rare_codes():
    """R has one event at site 1 and many elsewhere, S has two in all, and T only the treated's."""
    people = claims()[0].query("days > 20").dropna()
    first, others = people[people["dp_cd"] == 1], people[people["dp_cd"] > 1]
    holders = {
        "R": [*first["id"][:1], *others["id"][:40]],
        "S": first["id"][:2],
        "T": people["id"][people["treated"] == 1][:30],
    }
    return pd.concat(pd.DataFrame({"id": x, "code": c, "day": 9}) for c, x in holders.items())


GUARDED = NO_GUARDS | {"min_count_per_term": 3}
WITH_RARE = MAIN | OVERLAP | {"negative_controls": [*CONTROLS, "R", "S", "T", "U"]}


def test_a_site_leaves_out_a_control_with_few_events(tmp_path):
    net = network(tmp_path, [WITH_RARE], GUARDED, rare_codes(), report=True)
    assert_ends(dra_site("check", net.config(1), net.request), 0, "some negative controls")
    main = results(net)["main"]
    table = main["controls"].set_index("Control")
    lack = "left out by 1 site, for a small count"
    assert list(table["Note"].fillna("")) == [*[""] * 5, lack, lack, "infinite", "no events"]
    assert list(table["Events"][5:].fillna(-1)) == [40, -1, 30, 0]
    assert main.rounds == 1
    assert any("no events at any site: U" in warning for warning in main.warnings)
    null, plain = main["calibration"].iloc[0], main["p_est"].iloc[0]
    assert null["Controls"] == 7
    assert null["Estimate"] == pytest.approx(plain["Estimate"] - null["NullMean"])
    assert null["StdErr"] > np.hypot(plain["StdErr"], null["NullSD"])
    assert main["diagnostics"].set_index("Check")["Value"]["systematic_error"] == null["EASE"]
    page = (net.msoc / "report.html").read_text(encoding="utf-8")
    assert f"{null['HazardRatio']:.2f} ({null['HRLowerCL']:.2f} to" in page
    assert (net.msoc / "figures" / "main_controls.svg").exists()


def test_min_events_per_cell_judges_each_group(tmp_path):
    people = claims()[0].query("days > 20 and dp_cd == 1").dropna()
    ids = [*people.query("treated == 1")["id"][:20], *people.query("treated == 0")["id"][:1]]
    more = pd.DataFrame({"id": ids, "code": "R", "day": 9})
    run, policy = MAIN | {"negative_controls": "R"}, NO_GUARDS | {"min_events_per_cell": 2}
    (note,) = results(network(tmp_path, [run], policy, more))["main"]["controls"]["Note"]
    assert "left out by 1 site" in note


@pytest.mark.parametrize(("run", "rounds"), [(MAIN, 1), (WITH_RARE, 2)])
def test_under_masks_the_networks_counts_are_judged(tmp_path, run, rounds):
    clear = results(network(tmp_path / "clear", [run], more=rare_codes()))["main"]["controls"]
    net = network(tmp_path / "masked", [run], GUARDED, rare_codes(), secure_sums=True)
    give_keys(net)
    main = results(net)["main"]
    masked, is_open = main["controls"], clear["Control"] != "S"
    pd.testing.assert_frame_equal(masked[is_open], clear[is_open], check_dtype=False, rtol=1e-9)
    assert all(masked["Note"][~is_open] == "held back for a small count")
    assert masked[~is_open][["Events", "Estimate"]].isna().all(axis=None)
    assert main.rounds == rounds


def test_blind_returns_the_controls_and_no_estimate(tmp_path):
    seen, blind = (
        results(network(tmp_path / str(on), [MAIN | OVERLAP], blind=on, report=on))["main"]
        for on in (False, True)
    )
    pd.testing.assert_frame_equal(blind["controls"], seen["controls"])
    pd.testing.assert_frame_equal(blind["calibration"].iloc[:, :4], seen["calibration"].iloc[:, :4])
    assert blind["calibration"].iloc[:, 4:].isna().all(axis=None)


@pytest.mark.parametrize(
    "outcome",
    [
        {"outcome_codes": "A1"},
        {"outcome_codes": [], "censoring_var": "y", "derive": {"y": 'has("A2", 1, 99)'}},
    ],
)
def test_blind_refuses_a_control_that_is_another_runs_outcome(tmp_path, outcome):
    other = MAIN | {"RunID": "other", "negative_controls": []} | outcome
    ran = network(tmp_path, [MAIN, other], blind=True).center()
    assert ran.code
    assert "overlaps the outcome of run other" in ran.text


def test_a_thousand_controls_fit_the_approval_page(tmp_path):
    def page(count):
        run = MAIN | {"negative_controls": [f"Z{at:03}.1" for at in range(count)]}
        net = network(tmp_path / str(count), [run])
        return dra_site("approve", net.config(1), net.request, "--yes").out

    short, long = page(1), page(1000)
    assert "For each negative control" in long
    assert "1,000 in all" in long
    assert len(long.splitlines()) <= len(short.splitlines()) + 6


@pytest.mark.parametrize(
    "case", json.loads((Path(__file__).parents[1] / "reference/null_answers.json").read_text())
)
def test_the_null_is_rs(case):
    estimate, error = (np.array(case[key])[:, None] for key in ("estimate", "error"))
    null = Null.fitted(-(((BIAS - estimate) / error) ** 2) / 2)
    assert_allclose([null.mean, null.sd, null.ease], case["answer"], atol=1e-3)
