"""With start-stop rows and id_var, the tables are of people."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from dra_center import api
from dra_site.cohort.fixed_counts import fixed_counts
from dra_site.rows import engine
from support.network import NO_GUARDS, assert_same_tables, by_site, fit
from support.site_run import site_run

COX = {
    "regr_type_cd": "cox",
    "dependent_vars": "stop",
    "censoring_var": "event",
    "independent_vars": "x",
    "exposure_var": "x",
    "strata_vars": "dp_cd",
}
SPANS = {"entry_var": "start", "id_var": "id"}
SCORE = {"RunID": "ps", "regr_type_cd": "logistic", "dependent_vars": "x", "by_site": True}
SCORE |= {"independent_vars": "age sex", "class_vars": "sex", "one_round": True}
POLICY = NO_GUARDS | {"allow_expressions": True}


def cohort(seed=1, n=240):
    rng = np.random.RandomState(seed)
    age, start = rng.randint(40, 85, n), rng.randint(0, 20, n)
    x = (rng.rand(n) < 1 / (1 + np.exp(-0.05 * (age - 62)))).astype(int)
    event, censor = np.ceil(rng.exponential(150 * np.exp(-0.5 * x))), rng.randint(10, 300, n)
    columns = {"id": np.arange(n), "dp_cd": 1 + np.arange(n) % 2, "age": age, "x": x}
    columns |= {"sex": rng.choice(["F", "M"], n), "w": rng.uniform(0.5, 2, n), "start": start}
    ends = {"stop": start + np.minimum(event, censor), "event": (event <= censor).astype(int)}
    return pd.DataFrame(columns | ends)


def cut(people, step, seed=0):
    """At each multiple of the step, and shuffled."""
    edges = np.arange(0, people["stop"].max() + step, step)
    rows = people.merge(pd.DataFrame({"edge": edges}), how="cross")
    rows = rows.assign(
        event=rows["event"] * (rows["stop"] <= rows["edge"] + step),
        start=np.maximum(rows["start"], rows["edge"]),
        stop=np.minimum(rows["stop"], rows["edge"] + step),
    )
    return rows.query("start < stop").drop(columns="edge").sample(frac=1, random_state=seed)


def study(rows, score, run):
    runs = [SCORE | score, COX | {"RunID": "m", "ps_runid": "ps"} | run]
    return api.rehearse(by_site(rows), runs, policy=POLICY)


DESIGNS = [
    {"ps_weight": "stabilized"},
    {"ps_weight": "overlap", "ps_trim": 0.3},
    {"ps_weight": "ate", "ps_strata": 5},
    {"ps_weight": "att", "ps_strata": 4, "ps_trim": "overlap"},
]
EXTRAS = {
    "Weight": st.just("w"),
    "one_round": st.just(True),
    "where": st.just("age > 45"),
    "max_time": st.just(170),
    "subgroups": st.just({"sex": "F M"}),
    "ties": st.just("efron"),
}
OF_ROWS = ("nobs", "left_out", "cens_sum", "resid_sum", "resid_sum_by_pct", "modelinfo")
# The starting point allows for the number of rows, and this baseline is at their means.
OF_ROWS += ("iter_parms_hist", "baseln_survival")


@settings(max_examples=6, derandomize=True, phases=[Phase.generate])
@given(
    st.sampled_from(DESIGNS),
    st.fixed_dictionaries({}, optional=EXTRAS),
    st.sampled_from([25, 60]),
    st.integers(0, 99),
)
def test_cutting_people_into_rows_changes_only_the_tables_of_rows(design, extras, step, seed):
    people, run = cohort(seed), SPANS | design | extras
    whole, found = (study(r, {"id_var": "id"}, run) for r in (people, cut(people, step, seed)))
    assert found["m"].ending == "converged"
    assert_same_tables(found["ps"], whole["ps"], 1e-6, OF_ROWS)
    assert_same_tables(found["m"], whole["m"], 1e-6, (*OF_ROWS, "attrition", "site_balance"))
    # The two levels of sex tie for the worst.
    by_sites = [each["m"]["site_balance"].drop(columns="Worst") for each in (found, whole)]
    pd.testing.assert_frame_equal(*by_sites)
    steps = [each["m"]["attrition"].iloc[1:] for each in (found, whole)]
    pd.testing.assert_frame_equal(*steps)
    assert found["m"]["attrition"].iloc[0].tolist() == [1, "People read", len(people), 0, ""]
    assert found["ps"]["nobs"]["NObsUsed"].sum() == len(cut(people, step))


def test_a_score_takes_the_id_of_the_run_that_uses_it():
    whole, found = (study(rows, {}, SPANS)["m"] for rows in (cohort(), cut(cohort(), 40)))
    assert_allclose(found["p_est"]["Estimate"], whole["p_est"]["Estimate"], 1e-7)
    assert any("Give that run id_var too" in warning for warning in found.warnings)


def test_a_score_on_a_column_that_changes_is_fitted_to_rows_with_a_warning():
    rows = cut(cohort(), 40).eval("age = age + start / 365")
    found = study(rows, {"id_var": "id"}, SPANS)
    assert found["ps"]["ps_fit"]["N"].sum() == len(rows)
    for result in found.values():
        assert any('"age" changes within one id' in warning for warning in result.warnings)


def test_people_are_described_at_their_first_row_though_they_span_chunks(monkeypatch):
    monkeypatch.setattr(engine, "_MOST_ROWS_PER_CHUNK", 1)
    rows = cut(cohort(), 15).eval("age = age + start")
    rows["x"] = np.where((rows["id"] % 3 == 0) & (rows["start"] > 50), 1, rows["x"])
    found = fit(rows, COX | SPANS, describe_vars="age")
    first = rows.sort_values("start").groupby("id").first().query("x == 1")
    table1 = found["table1"].iloc[0]
    assert table1["NTreated"] == len(first)
    assert table1["MeanTreated"] == pytest.approx(first["age"].mean())
    rates, treated = found["rates"].iloc[0], rows.query("x == 1")
    assert rates["N"] == treated["id"].nunique() > len(first)
    assert rates["PersonTime"] == pytest.approx((treated["stop"] - treated["start"]).sum())
    assert any("x changes within a person" in warning for warning in found.warnings)


def test_the_order_of_the_file_does_not_choose_between_two_first_rows():
    rows = cut(cohort(), 40)
    rows = pd.concat([rows, rows.query("id < 4").assign(age=20)])
    one, other = (fit(each, COX | SPANS, describe_vars="age") for each in (rows, rows[::-1]))
    pd.testing.assert_frame_equal(one["table1"], other["table1"])
    assert one["rates"]["N"][:2].sum() == len(cohort())
    assert any("that time counts twice" in warning for warning in one.warnings)


@pytest.mark.parametrize("entry", [{}, {"entry_var": "start"}])
def test_ids_that_are_clinics_leave_each_row_a_person(entry):
    rows = cohort().eval("clinic = id % 20")
    found, plain = (
        fit(rows, COX | entry | ids, describe_vars="age") for ids in ({"id_var": "clinic"}, {})
    )
    for table in ("rates", "table1", "attrition"):
        shared = found[table].columns.difference(["LowerCL", "UpperCL"])
        pd.testing.assert_frame_equal(found[table][shared], plain[table][shared])


@pytest.mark.parametrize("keys", [{}, {"entry_var": "start"}, SPANS])
def test_rates_use_the_true_times_under_time_unit(keys):
    rows = cut(cohort(), 7) if "id_var" in keys else cohort()
    found = fit(rows, COX | keys, time_unit=30)
    pd.testing.assert_frame_equal(found["rates"], fit(rows, COX | keys)["rates"])
    assert any("lacks the events" in warning for warning in found.warnings) == bool(keys)


def with_one_long_stay():
    """The person followed for longest differs from all the others, and often has the event."""
    people = cohort().assign(dp_cd=1)
    is_alone = people["id"] == people["stop"].idxmax()
    rows = cut(people.assign(flag=is_alone * 1, ward=np.where(is_alone, "a", people["sex"])), 10)
    own = rows["flag"] == 1
    return rows.assign(dose=own * rows["start"], relapse=own * 1, heavy=1 + 999 * own)


@pytest.mark.parametrize(
    ("keys", "refusal"),
    [
        ({"independent_vars": "x flag"}, '"flag"'),
        ({"independent_vars": "x dose"}, '"dose"'),
        ({"independent_vars": "x ward", "class_vars": "ward"}, '"ward"'),
        ({"censoring_var": "relapse"}, '"relapse"'),
        ({"Weight": "heavy"}, 'weights of "heavy"'),
    ],
)
def test_the_guards_take_one_person_with_many_rows_for_one(keys, refusal):
    rows = with_one_long_stay()
    assert fit(rows, COX | keys, policy={}, entry_var="start").ending != "failed"
    assert refusal in fit(rows, COX | SPANS | keys, policy={}).reason


def test_a_description_of_one_person_with_many_rows_is_held_back():
    found = fit(with_one_long_stay(), COX | SPANS, policy={}, describe_vars="age flag")
    assert found["table1"].dropna(subset="MeanTreated")["Variable"].tolist() == ["age"]


def test_the_counts_for_secure_sums_and_for_show_are_those_of_uncut_rows(tmp_path):
    keys = COX | SPANS | {"independent_vars": "x age w sex", "class_vars": "sex"}
    keys |= {"interactions": "x*sex x*w"}
    keys |= {"class_levels": {"sex": "F M"}, "splines": {"age": "45 60 80"}}
    found = []
    for name, rows in {"whole": cohort(), "cut": cut(cohort(), 20)}.items():
        (tmp_path / name).mkdir()
        counts = fixed_counts(site_run(tmp_path / name, rows, keys).fit.census)
        cells = [(s.variable, s.rows.tolist(), s.events.tolist()) for s in counts.splits]
        found.append((counts.rows, counts.events, counts.pairs.fewest, cells))
    assert found[0] == found[1]
    assert found[0][0] == len(cohort())


def test_under_secure_sums_the_network_counts_people_though_a_site_has_none():
    people = cohort().eval("dp_cd = 1 + id % 3")
    people["age"] = np.where(people["dp_cd"] == 3, 30, people["age"])
    run = COX | SPANS | {"where": "age > 45", "describe_vars": "age", "secure_sums": True}
    found = fit(cut(people, 40), run, policy={"allow_expressions": True})
    kept = people.query("age > 45")
    assert found["attrition"]["N"].tolist() == [len(people), len(kept)]
    assert found["rates"]["N"][0] == found["table1"]["NTreated"][0] == kept["x"].sum()
