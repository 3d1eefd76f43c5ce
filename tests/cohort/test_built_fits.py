"""Fits to columns that the request builds: against R, and against files that were built by hand."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster

from dra_center import api
from dra_core.parts import variants_of
from dra_core.plan.cohort import exclusion_reasons
from dra_core.spec.request import parse_request
from dra_site.cohort.derived import spline_basis
from dra_site.cohort.sample import Sample
from support.built_cohort import BUILT, COX, DATES, DERIVE, OPEN, RAW, REFERENCE
from support.formats import sas7bdat, text, xlsx
from support.network import Network, assert_ends, assert_same_tables, by_site, fit

ANSWERS = json.loads((REFERENCE / "cohort_answers.json").read_text())
WHERE = {"Adults": "age >= 25", "Anyone": "year(index_dt) > 2000"}
SHAPED = {
    "independent_vars": "treated age lab stage sex",
    "class_vars": "stage sex",
    "splines": {"age": "30 45 65 80"},
    "interactions": "treated*lab lab*stage stage*sex",
    "xconv": 1e-10,
}
FAMILIES = {
    "cox": COX | {"max_time": 700},
    "logistic": {"dependent_vars": "died"},
    "poisson": {"dependent_vars": "died", "offset_var": "exposed"},
    "linear": {"dependent_vars": "root"},
}
RUNS = [keys | SHAPED | {"RunID": name, "regr_type_cd": name} for name, keys in FAMILIES.items()]
COMMON = {"derive": DERIVE | {"exposed": "log(fu / 365.25)", "root": "sqrt(fu)"}, "where": WHERE}
OF_THE_FILE = ("modelinfo", "nobs", "left_out", "attrition")


def assert_is_rs(results):
    for name, result in results.items():
        assert result.ending == "converged", result.reason
        estimates, expected = result["p_est"], ANSWERS[name]
        plain = estimates[~estimates.iloc[:, 0].str.match("age|Intercept")]
        for column in ("Estimate", "StdErr"):
            np.testing.assert_allclose(plain[column], expected[column], rtol=1e-7)
        tests = result["type3"].set_index("Effect")["WaldChiSq"]
        assert tests[list(expected["type3"])].to_dict() == pytest.approx(expected["type3"], 1e-7)


@pytest.fixture(scope="module")
def in_memory(tmp_path_factory):
    net = Network(tmp_path_factory.mktemp("built"), RAW, RUNS, policy=OPEN, **COMMON)
    assert_ends(net.rehearse(), 0)
    return net


def test_every_family_agrees_with_r(in_memory):
    assert list(in_memory.results()) == list(ANSWERS)
    assert_is_rs(in_memory.results())


def test_attrition_counts_each_criterion_in_order(in_memory):
    young, untested = (RAW["age"] < 25).sum(), RAW.query("age >= 25")["lab"].isna().sum()
    assert in_memory.results()["cox"]["attrition"].drop(columns="Note").to_numpy().tolist() == [
        [1, "Rows read", 900, 0],
        [2, "Adults", 900 - young, young],
        [3, "Anyone", 900 - young, 0],
        [4, "missing lab", 900 - young - untested, untested],
    ]


def test_runs_that_derive_one_name_differently_each_describe_their_own(network):
    run = COX | {"regr_type_cd": "cox", "independent_vars": "treated", "strata_vars": "dp_cd"}
    run |= {"one_round": True, "describe_vars": "old", "derive": DERIVE}
    runs = [run | {"RunID": f"at{n}", "derive": DERIVE | {"old": f"age >= {n}"}} for n in (45, 60)]
    net = network(RAW, runs, policy=OPEN)
    assert_ends(net.rehearse(), 0)
    treated = BUILT.query("treated == 1")
    for age in (45, 60):
        (share,) = net.results()[f"at{age}"]["table1"]["MeanTreated"]
        assert share == pytest.approx((treated["age"] >= age).mean())


def test_the_residual_file_has_the_derived_columns(in_memory):
    assert in_memory.residuals("cox")["fu"].tolist() == BUILT["fu"].tolist()


def test_streamed_between_calls(network):
    net = network(RAW, RUNS[:1], policy=OPEN | {"memory_limit": "1MB"}, **COMMON)
    text()(net.rows[1], net.empty_data(1))
    assert_ends(net.finish(), 0)
    assert_is_rs(net.results())


def test_on_dask(network):
    options = {"processes": False, "dashboard_address": None, "protocol": "inproc://"}
    with LocalCluster(n_workers=1, **options) as cluster:
        engine = {"engine": "dask", "dask_scheduler": cluster.scheduler_address}
        net = network(RAW, RUNS[1:2], policy=OPEN, **COMMON)
        net.edit_site(1, **engine)
        net.rows[1].to_parquet(net.data(1) / "rows.parquet", index=False, row_group_size=250)
        assert_ends(net.rehearse(), 0)
    assert_is_rs(net.results())


def test_the_spline_is_harrells():
    """By hand, for knots 0, 1 and 3: (x³ - 1.5 (x - 1)³ + 0.5 (x - 3)³) / 9, each part from 0."""
    (column,) = spline_basis(np.array([-1.0, 1, 2, 4, 5]), (0, 1, 3))
    np.testing.assert_allclose(column, np.array([0, 1, 6.5, 24, 33]) / 9)


@pytest.mark.parametrize(
    ("scores", "outcome"),
    [
        ({"by_site": True, "one_round": True, "ridge": 1}, {"one_round": True, "ps_match": 1}),
        ({}, {"ps_weight": "overlap", "ps_trim": 0.2}),
    ],
)
def test_a_study_equals_that_on_files_built_by_hand(scores, outcome):
    scores |= {"RunID": "ps", "regr_type_cd": "logistic", "dependent_vars": "treated"}
    scores |= {"class_vars": "band", "xconv": 1e-10}
    outcome = COX | outcome | {"ps_runid": "ps", "subgroups": {"late": "0 1"}}
    asked = [
        scores
        | {"independent_vars": "age lab band", "interactions": "lab*band", "where": "age >= 25"}
        | {"splines": {"age": np.array([30, 50, 80])}}
        | {"derive": {"treated": DERIVE["treated"], "band": "ifc(stage = 'I', 'a', 'b')"}},
        outcome
        | {"where": {"Recent": "index_dt >= '01MAR2015'd"}, "max_time": 700}
        | {"derive": DERIVE | {"late": "year(index_dt) > 2015"}},
    ]
    found = api.rehearse(by_site(RAW), asked, policy=OPEN)["run2"]

    rows = BUILT.query("age >= 25")
    rows = rows.assign(
        band=np.where(rows["stage"] == "I", "a", "b"),
        curve=spline_basis(rows["age"].to_numpy(float), (30, 50, 80))[0],
        product=rows["lab"] * (rows["stage"] == "I"),
        late=(rows["index_dt"].dt.year > 2015).astype(int),
        died=rows["died"] * (rows["fu"] <= 700),
        fu=rows["fu"].clip(upper=700).where(rows["index_dt"] >= "2015-03-01"),
    )
    by_hand = [scores | {"independent_vars": "age curve lab band product"}, outcome]
    expected = api.rehearse(by_site(rows), by_hand, policy=OPEN)["run2"]
    assert found.ending == "converged", found.reason
    for name in ("p_est", "subgroups", "rates"):  # by hand, balance also covers the made columns
        tables = (each[name].drop(columns="MaxSMD", errors="ignore") for each in (found, expected))
        pd.testing.assert_frame_equal(*tables, rtol=1e-7)
    assert found["subgroups"]["Estimate"].notna().all()
    design = "unmatched" if "ps_match" in outcome else "trimmed"
    steps = ["Rows read", "age >= 25", "Recent", "no propensity score", design]
    assert found["attrition"]["Criterion"].tolist() == steps
    assert found["attrition"]["N"].iloc[-1] == found["nobs"]["NObsUsed"].sum()


def test_max_time_censors_late_events_of_every_kind_and_drops_late_entries():
    rows = BUILT.assign(died=BUILT["died"] * (1 + BUILT.index % 2), start=BUILT["fu"] // 2)
    run = COX | {"entry_var": "start", "time_unit": 7, "competing_lev": 2, "km_var": "treated"}
    run |= {"risk_times": "100 450"}
    capped = rows.assign(died=rows["died"] * (rows["fu"] <= 400), fu=rows["fu"].clip(upper=400))
    found, expected = fit(rows, run, OPEN, max_time=400), fit(capped, run, OPEN)
    for name in ("p_est", "km", "risk"):
        pd.testing.assert_frame_equal(found[name], expected[name], rtol=1e-9)
    excluded = found["attrition"].set_index("Criterion")["Excluded"]
    assert excluded["entry not before max_time"] == (rows["start"] >= 400).sum() > 0


def test_what_has_no_value_is_missing_and_counted():
    derive = DERIVE | {"ratio": "log(lab) + 1 / (age - 50)"}
    result = fit(RAW, COX, OPEN, derive=derive, independent_vars="ratio")
    assert set(result["left_out"]["Reason"]) == {"missing ratio"}
    assert result["left_out"]["N"].sum() == 900 - len(RAW.query("lab > 0 and age != 50"))


def test_a_released_run_has_no_attrition_table():
    assert "attrition" not in fit(BUILT, COX)


def test_the_listed_reasons_are_those_that_screening_tries(monkeypatch):
    tried, build = {}, Sample.__init__

    def noting(sample, *arguments):
        build(sample, *arguments)
        if sample.plan.score or not sample.scores:
            tried[sample.plan.run_id, sample.plan.rows.subgroup] = tuple(sample.left_out)

    monkeypatch.setattr(Sample, "__init__", noting)
    plain = {"dependent_vars": "treated", "independent_vars": "age"}
    scored = COX | {"ps_runid": "ps", "one_round": True}
    runs = [
        plain | {"RunID": "ps", "regr_type_cd": 2, "by_site": True, "one_round": True},
        plain | {"regr_type_cd": "poisson", "offset_var": "lab", "Freq": "one"},
        plain | {"regr_type_cd": "linear", "where": WHERE, "id_var": "age", "Weight": "one"},
        scored | {"ps_match": 1, "ps_trim": "overlap", "subgroups": {"sex": "F"}},
        scored | {"ps_strata": 3, "entry_var": "one", "time_unit": 2, "max_time": 99},
        scored | {"strata_vars": "dp_cd sex", "exposure_var": "treated", "Weight": "one"},
    ]
    runs = [{"RunID": f"r{number}"} | run for number, run in enumerate(runs)]
    api.rehearse([BUILT.assign(one=1)], runs, policy=OPEN)
    keys = {"request_id": "q", "dp_cd_list": 1, "reg_ds_in": "rows", "runs": runs}
    plans = [spec.plan for spec in parse_request(keys, Path("q.yaml")).runs]
    for plan in (*plans, *dict(variants_of(plans[3])).values()):
        assert tried[plan.run_id, plan.rows.subgroup] == exclusion_reasons(plan)


def as_text(pattern):
    return text(frame=lambda rows: rows.assign(**{n: rows[n].dt.strftime(pattern) for n in DATES}))


def in_sas(write):
    def save(rows, folder):
        days = {name: (rows[name] - pd.Timestamp("1960-01-01")).dt.days for name in DATES}
        write(rows.assign(**days), folder, variable_format=dict.fromkeys(DATES, "DATE9."))

    return save


def in_a_workbook(rows, folder):
    xlsx(rows.astype(object).where(rows.notna(), None), folder)


DATED = COX | {"RunID": "a", "one_round": True, "where": "index_dt >= '01MAR2015'd"}


def test_the_same_dates_in_any_file_give_the_same_fit(network):
    writers = [
        as_text("%Y-%m-%d"),
        as_text("%d%b%Y:13:30:00"),
        as_text("%d/%m/%Y"),
        as_text("%m/%d/%Y"),
        in_sas(sas7bdat),
        in_a_workbook,
        lambda rows, folder: rows.assign(
            index_dt=rows["index_dt"].dt.date, end_dt=rows["end_dt"] + pd.Timedelta(hours=23)
        ).to_parquet(folder / "rows.parquet"),
    ]
    sites = {"dp_cd": 1 + RAW.index % len(writers)}
    net = network(RAW.assign(**sites), [DATED], policy=OPEN, derive=DERIVE)
    for code, write in enumerate(writers, 1):
        write(net.rows[code], net.empty_data(code))
    net.edit_site(3, date_order="dmy")
    net.edit_site(4, date_order="MDY")
    assert_ends(net.rehearse(), 0)
    rows = BUILT.assign(**sites).query("index_dt >= '2015-03-01'")
    assert_same_tables(net.results()["a"], fit(rows, COX, one_round=True), 1e-9, OF_THE_FILE)


def test_an_ambiguous_date_is_refused_by_name_until_the_site_gives_its_order(network):
    first_days = RAW.assign(**{n: RAW[n].dt.to_period("M").dt.start_time for n in DATES})
    net = network(first_days, [COX | {"RunID": "a"}], policy=OPEN, derive=DERIVE)
    as_text("%d/%m/%Y")(net.rows[1], net.empty_data(1))
    assert_ends(net.finish(), 1)
    reason = net.results()["a"].reason
    assert 'column "death_dt"' in reason
    assert "date_order" in reason
    assert "/20" not in reason

    net.edit_site(1, date_order="dmy")
    net.center("run", "--retry")
    assert_ends(net.site(1), 0)
    net.site(2)
    net.edit_site(1, date_order="mdy")
    net.round()
    assert "changed between rounds" in net.center().text


def test_a_site_with_no_date_at_all_in_a_column_still_answers(network):
    rows = RAW.assign(death_dt=RAW["death_dt"].where(RAW["dp_cd"] == 2))
    net = network(rows, [DATED], policy=OPEN, derive=DERIVE)
    text()(net.rows[1], net.empty_data(1))
    assert_ends(net.rehearse(), 0)
    used = rows["index_dt"] >= "2015-03-01"
    assert net.results()["a"]["nobs"]["NObsUsed"].sum() == used.sum()


@pytest.mark.parametrize(
    ("where", "words"),
    [
        ("note + 1 > 2", 'column "note" holds text'),
        ("age = 'old'", 'column "age" holds a number'),
        ("index_dt > 5", 'column "index_dt" holds a date'),
        ("seen > index_dt", 'column "seen" has values that are not dates'),
        ("note", 'column "note" holds text'),
    ],
)
def test_a_wrong_kind_names_the_column_and_the_expression_and_no_value(where, words):
    rows = BUILT.assign(note="SECRET", seen=["2020-02-30", "2020-02-03"] * 450)
    reason = fit(rows, COX, OPEN, where=where).reason
    assert words in reason
    assert where in reason
    assert "SECRET" not in reason
    assert "2020-02" not in reason


def test_codes_compare_alike_where_only_some_sites_have_letters(network):
    codes = np.where(RAW.index % 3, "250", np.where(RAW["dp_cd"] == 1, "042", "V45"))
    run = DATED | {"where": "code in ('42', 'V45') and dp_cd ne '3'"}
    net = network(RAW.assign(code=codes), [run], policy=OPEN, derive=DERIVE)
    text()(net.rows[1], net.empty_data(1))
    assert_ends(net.rehearse(), 0)
    assert net.results()["a"]["nobs"]["NObsUsed"].tolist() == [150, 150]
