"""Under secure sums, levels are found and thin cells merged, with every guard at its default."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from dra_center import api
from dra_core.parts.curves import grid_of
from dra_core.records.parcel import Parcel
from dra_core.records.tasks import Ask
from dra_site.config import Policy
from dra_site.parts import Asked, pieces_of
from dra_site.release.cuts import StepCounts, spans_of
from dra_site.release.levels import rows_to_show
from dra_site.release.thresholds import Thresholds
from support.network import NO_GUARDS, by_site
from support.site_run import plan_of, site_run

LEAST = Thresholds.of(Policy(), 0)
MASKED = {"secure_sums": True, "site_results": True}
COX = {"regr_type_cd": "cox", "dependent_vars": "day", "censoring_var": "event"}
COX |= {"strata_vars": "dp_cd", "independent_vars": "treated"}
SCORE = {"RunID": "ps", "regr_type_cd": "logistic", "dependent_vars": "treated"}
SCORE |= {"independent_vars": "age kind", "class_vars": "kind"}
OWN_SCORE = SCORE | {"by_site": True, "one_round": True, "ridge": 1}
ONCE = COX | {"RunID": "ow", "one_round": True, "ps_runid": "ps", "ps_weight": "overlap"}
CURVES = {"km_var": "treated", "km_unit": 10, "risk_times": "20 100 200"}


def people(hazard=1 / 300, sizes=(400, 300, 200)):
    """The kinds x and y are rare at every site. The kind d is common at the first alone."""
    rng, n = np.random.RandomState(3), sum(sizes)
    site = np.repeat(np.arange(1, len(sizes) + 1), sizes)
    kind = rng.choice(list("abc"), n, p=[0.5, 0.3, 0.2])
    kind[:30], kind[[40, 41, 450, 451]], kind[[50, 460, 750]] = "d", "x", "y"
    treated, age = rng.binomial(1, 0.45, n), rng.normal(60, 9, n).round()
    onset, end = rng.exponential(1 / hazard, n), rng.uniform(150, 400, n)
    columns = {"dp_cd": site, "kind": kind, "treated": treated, "age": age, "id": np.arange(n)}
    columns |= {"sex": rng.choice(["F", "M"], n), "arm": np.where(treated, "new", "old")}
    return pd.DataFrame(
        columns | {"day": np.ceil(np.minimum(onset, end)), "event": 1 * (onset < end)}
    )


def masked(rows, *runs, policy=None):
    results = api.rehearse(by_site(rows), [run | MASKED for run in runs], policy=policy)
    assert all(each.ending == "converged" for each in results.values()), results
    return results


def pooled(rows, *runs):
    return api.rehearse(by_site(rows), list(runs), policy=NO_GUARDS)


def test_a_study_is_whole_in_three_rounds_with_no_levels_listed():
    rows, runs = people(), (OWN_SCORE, ONCE | CURVES | {"subgroups": {"sex": "F M"}})
    found, expected = masked(rows, *runs), pooled(rows, *runs)
    assert found["ow"].rounds == 3
    table = found["ow"]["table1"].query("Variable == 'kind' and Stage == 'before'")
    # x and y are too few even together, so the smallest of the others joins them.
    assert table["Level"].tolist() == ["a", "b", "c", "(other)"]
    shares = (
        rows.query("treated == 1")["kind"].replace(list("dxy"), "z").value_counts(normalize=True)
    )
    assert_allclose(table["MeanTreated"], shares.sort_index())
    for run, name in (("ps", "ps_fit"), *(("ow", n) for n in ("site_est", "meta"))):
        pd.testing.assert_frame_equal(found[run][name], expected[run][name], rtol=1e-7)
    clear = api.rehearse(by_site(rows), list(runs))["ow"]
    pd.testing.assert_frame_equal(found["ow"]["site_balance"], clear["site_balance"])
    assert found["ow"]["ps_dist"].groupby("dp_cd")["N"].sum().tolist() == [800, 600, 400]
    assert found["ow"]["subgroups"]["MaxSMD"].notna().all()
    risks = (each["ow"]["risk"].query("Group != 'ratio'")["Risk"] for each in (found, expected))
    assert_allclose(*risks, atol=3e-3)


def test_levels_that_no_site_names_are_one_term():
    rows = people()
    adjusted = COX | {"RunID": "full", "independent_vars": "treated kind", "class_vars": "kind"}
    adjusted |= {"interactions": "treated*kind", "xconv": 1e-10}
    runs = (adjusted, SCORE | {"xconv": 1e-10}, ONCE)
    found = masked(rows, *runs, policy={"min_count_per_term": 1})
    expected = pooled(rows.replace({"kind": {"x": "(other)", "y": "(other)"}}), *runs)
    for run in found:
        assert (
            found[run]["p_est"]["ClassVal0"].tolist()
            == expected[run]["p_est"]["ClassVal0"].tolist()
        )
        assert_allclose(found[run]["p_est"]["Estimate"], expected[run]["p_est"]["Estimate"], 1e-5)
    assert any("are fitted as one" in warning for warning in found["full"].warnings)


@pytest.mark.parametrize(
    "run",
    [
        COX | {"independent_vars": "arm age", "class_vars": "arm", "exposure_var": "treated"},
        COX | {"independent_vars": "treated age sex", "class_vars": "sex", "id_var": "id"},
        {"regr_type_cd": "logistic", "dependent_vars": "event", "independent_vars": "age treated"},
        {"regr_type_cd": "linear", "dependent_vars": "day", "independent_vars": "age treated"},
    ],
)
def test_the_sites_estimates_are_those_of_the_clear(run):
    run = {"RunID": "m", "exposure_var": "treated"} | run
    found, expected = masked(people(), run)["m"], pooled(people(), run)["m"]
    own = expected["site_est"].query("Parameter == 'treated'").reset_index(drop=True)
    if own.empty:
        assert "site_est" not in found
    else:
        pd.testing.assert_frame_equal(found["site_est"], own, rtol=1e-6)


def test_one_site_with_few_events_keeps_every_sites_estimate_shut():
    rows = people()
    rows.loc[rows.index[(rows["dp_cd"] == 3) & (rows["event"] == 1)][2:], "event"] = 0
    found = masked(rows, OWN_SCORE, ONCE)["ow"]
    assert "site_est" not in found and len(found["site_balance"]) == 3
    assert any(
        "estimates were held back by the policy of 1 site" in warning for warning in found.warnings
    )


def test_a_site_that_requires_secure_sums_sends_no_results_of_its_own():
    found = masked(people(), OWN_SCORE, ONCE, policy={"require_secure_sums": True})
    assert not {"ps_fit", "site_est", "ps_dist", "site_balance"} & {*found["ps"], *found["ow"]}


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"km_var": "arm", "class_vars": "arm"},
        {"id_var": "id"},
        {"ps_runid": "ps", "ps_match": 1, "one_round": True},
    ],
)
def test_a_thin_span_loses_its_own_time_and_no_other(keys):
    rows = people(hazard=1 / 1500)
    rows.loc[(rows["day"] <= 20) & (rows["event"] == 1), "day"] += 20
    rows.loc[[100, 101], ["day", "event"]] = [[0, 1], [7, 1]]
    run = COX | {"RunID": "m"} | CURVES | keys
    found = masked(rows, OWN_SCORE, run)["m"]
    exact = pooled(rows, OWN_SCORE, run | {"km_unit": 1})["m"]["risk"].query("Time > 20")
    assert any("no risk at 20 " in warning for warning in found.warnings)
    later = found["risk"].query("Time > 20")
    assert_allclose(later["Risk"], exact["Risk"], atol=1e-3)
    assert_allclose(later["StdErr"], exact["StdErr"], rtol=0.03)
    assert_allclose(later["RMST"], exact["RMST"], atol=0.3)
    if "ps_match" not in keys:
        events = rows.query("event == 1")
        for group, own in events.groupby(run["km_var"]):
            cuts = np.unique([-1, *found["km"].query(f"{run['km_var']} == {group!r}")["day"]])
            counts = np.histogram(own["day"], cuts + 0.5)[0]
            assert ((counts == 0) | (counts >= 6)).all()


COUNTS = st.sampled_from([0, 0, 1, 2, 5, 6, 9, 40])


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.lists(st.tuples(COUNTS, COUNTS), min_size=2, max_size=7))
def test_no_row_is_thin(by_level):
    levels, counts = tuple("abcdefg"[: len(by_level)]), np.array(by_level).T
    rows = rows_to_show(levels, np.array([[counts, counts]]), LEAST, levels)
    alone = np.isin(levels, rows)

    def is_thin(cells):
        return ((cells > 0) & (cells < 6)).any()

    assert not is_thin(counts[:, alone])
    assert not is_thin(counts[:, ~alone].sum(axis=1)) or not counts[:, alone].any()
    if not is_thin(counts):
        assert rows == levels


def ends_for(events):
    moving = np.zeros((4, 1, 9), dtype=np.int64)
    moving[1, 0, 1:] = events
    counts = StepCounts(moving, 0 * moving, 100 + 0 * moving[0], 0 * moving[0])
    plan = plan_of(COX | {"km_var": "treated", "km_unit": 1, "risk_times": "4 8"})
    spans = spans_of(plan, counts, LEAST)
    return tuple(grid_of(plan)[spans.is_end[1, 0]]) if spans else ()


def test_spans_are_halved_and_never_end_where_the_count_is_reached():
    assert ends_for([6] * 8) == tuple(range(9))
    assert ends_for([6, 1, 1, 1, 0, 0, 0, 7]) == (0, 4, 5, 6, 7, 8)  # not 1, though that has six
    assert ends_for([1, 0, 0, 0, 3, 3, 0, 0]) == (0, 8)
    assert ends_for([6, 0, 0, 0, 1, 0, 0, 0]) == (0, 8)
    assert ends_for([1, 0, 0, 0, 1, 0, 0, 0]) == ()
    assert 2 in ends_for([5, 1, 6, 0, 0, 0, 0, 0])


def test_person_time_less_the_mean_times_is_not_one_persons_day(tmp_path):
    days = [*np.arange(1, 10), *np.arange(11, 20), 14.5, *[30] * 20]
    rows = pd.DataFrame({"day": days, "event": [1] * 18 + [0] * 21, "treated": 1})
    keys = {"km_var": "treated", "km_unit": 10, "risk_times": 20, "max_time": 20, "one_round": True}
    run = site_run(tmp_path, pd.concat([rows, rows.assign(treated=0)]), COX | keys)
    (curves,) = (
        piece
        for piece in pieces_of(run, Asked(Parcel([Ask(describe=True)])))
        if piece.name == "curves"
    )
    table = curves.at_floor(LEAST).record
    untimed = (table.weight - table.at_end - table.timed).reshape(4, 2, -1).sum(axis=(0, 2))
    assert untimed.tolist() == [10, 10]
