"""Totals over nearly the same people: each subtraction works with the guard off, and only so."""

import pandas as pd
import pytest

from support.cases import LINEAR
from support.studies import ONE_ROUND, SCORES, fit_all, study_rows

OFF = {"min_count_dropped": 0}
ALL = study_rows().assign(age=lambda rows: rows["age"].clip(45, 85))
# Only the first row's score is under 0.05.
ROWS = ALL.assign(dp_cd=1)
ROWS.loc[0, ["age", "treated", "event", "time", "score"]] = -10, 0, 1, 17, 12.345
SCORE = SCORES["own"] | {"independent_vars": "age", "class_vars": ""}
WHOLE = ONE_ROUND | {"ps_runid": "own", "ps_weight": "none", "describe_vars": "score"}
TRIMMED = WHOLE | {"ps_trim": 0.05}


def totals(result, stage):
    row = result["table1"].query("Stage == @stage").iloc[0]
    return row["NUntreated"] * row["MeanUntreated"]


def days(result, stage):
    rates = result["rates"].query("dp_cd.isna() and Stage == @stage and Group == 'untreated'")
    return rates["PersonTime"].item()


def test_before_less_after_is_the_person_who_was_trimmed():
    found = fit_all(ROWS, {"own": SCORE, "t": TRIMMED}, OFF)["t"]
    assert totals(found, "before") - totals(found, "after") == pytest.approx(12.345)
    assert days(found, "before") - days(found, "after") == pytest.approx(17)
    guarded = fit_all(ROWS, {"own": SCORE, "t": TRIMMED}, {})["t"]
    assert totals(guarded, "before") == totals(guarded, "after")
    assert days(guarded, "before") - days(guarded, "after") != pytest.approx(17, abs=3)
    pd.testing.assert_frame_equal(guarded["p_est"], found["p_est"])


def test_a_run_that_lacks_one_person_is_described_without_a_few_more():
    rows = ROWS.assign(other=ROWS["time"].mask(ROWS.index == 0))
    runs = {"own": SCORE, "all": WHOLE, "less": WHOLE | {"dependent_vars": "other"}, "again": WHOLE}
    found = fit_all(rows, runs, OFF)
    assert totals(found["all"], "after") - totals(found["less"], "after") == pytest.approx(12.345)
    guarded = fit_all(rows, runs, {})
    sizes = [guarded[run]["table1"]["NUntreated"].iloc[-1] for run in ("all", "less")]
    assert 6 <= sizes[0] - sizes[1] <= guarded["less"]["held_back"]["People"].max() == 24
    assert "may leave out up to 24 people" in guarded["less"]["table1"]["Note"].iloc[0]
    assert days(guarded["less"], "after") == pytest.approx(days(found["less"], "after"), rel=0.02)
    assert totals(guarded["all"], "after") == totals(guarded["again"], "after") > 0


def test_a_model_is_refused_if_only_trimming_one_row_sets_it_apart():
    whole = LINEAR | {"independent_vars": "treated dose", "exposure_var": "treated"}
    runs = {"own": SCORE, "all": whole}
    runs["less"] = whole | {"ps_runid": "own", "ps_weight": "none", "ps_trim": 0.05}
    found = fit_all(ROWS, runs, OFF)
    sums = [
        found[n]["nobs"]["NObsUsed"].item() * found[n]["modelfit"]["Value"][1]
        for n in ("all", "less")
    ]
    assert sums[0] - sums[1] == pytest.approx(12.345)
    assert "refused by min_count_dropped" in fit_all(ROWS, runs, {})["less"].reason


@pytest.mark.parametrize("level", ["U", None], ids=["withheld", "missing"])
def test_a_model_less_its_subgroups_is_no_one_person(level):
    rows = ROWS.assign(sex=ROWS["sex"].mask(ROWS.index == 0, level))
    run = LINEAR | {"independent_vars": "treated dose", "exposure_var": "treated"}
    runs = {"m": run | {"subgroups": {"sex": "F M U"}}}

    def rest(policy):
        return len(rows) - fit_all(rows, runs, policy)["m"]["subgroups"]["N"].sum()

    assert rest(OFF) == 1
    assert rest({}) - 1 in rows["sex"].value_counts()[["F", "M"]].tolist()


@pytest.mark.parametrize(("trimmed", "is_exact"), [(1, False), (2, True)])
def test_under_masks_the_networks_difference_is_judged(trimmed, is_exact):
    """Each site trims so many of the untreated."""
    rows = ALL.copy()
    rows.loc[rows.query("treated == 0").groupby("dp_cd").head(trimmed).index, "age"] = -150
    runs = {"own": SCORE, "t": TRIMMED | {"ps_trim": 0.005}}
    found = fit_all(rows, {name: run | {"secure_sums": True} for name, run in runs.items()}, {})[
        "t"
    ]
    assert found["attrition"]["Excluded"].sum() == 3 * trimmed
    assert (
        totals(found, "before") == pytest.approx(rows.query("treated == 0")["score"].sum())
    ) == is_exact


def test_the_error_of_a_weighted_rate_does_not_tell_the_day_of_a_groups_one_event():
    def limit(day, policy):
        """The treated's one event changes days with someone just like her who is censored."""
        rows = ROWS.assign(event=ROWS["event"] * (1 - ROWS["treated"]))
        pair = rows.index[rows["treated"] == 1][:2]
        rows.loc[pair, ["age", "event", "time"]] = [[60, 1, day], [60, 0, 50 - day]]
        rates = fit_all(rows, {"own": SCORE, "m": WHOLE | {"ps_weight": "ate"}}, policy)["m"][
            "rates"
        ]
        return rates.query("Stage == 'after' and Group == 'treated'")["UpperCL"].iloc[0]

    exact = [limit(day, {"min_count_per_grp": 1}) for day in (10, 40)]
    guarded = [limit(day, {}) for day in (10, 40)]
    assert exact[0] != pytest.approx(exact[1], rel=1e-6)
    assert guarded[0] == pytest.approx(guarded[1], rel=1e-12) == pytest.approx(exact[0], rel=0.01)


def test_a_subgroups_balance_is_that_of_its_own_people():
    rows = ALL.assign(dp_cd=1)
    runs = {
        "own": SCORE,
        "m": ONE_ROUND | {"ps_runid": "own", "ps_weight": "none", "subgroups": {"sex": "F M"}},
    }
    found = fit_all(rows, runs, {})["m"]
    for level, smd in found["subgroups"][["Level", "MaxSMD"]].itertuples(index=False):
        by_arm = rows[rows["sex"] == level].groupby("treated")["age"]
        assert smd == pytest.approx(by_arm.mean().diff()[1] / by_arm.var().mean() ** 0.5)
    by_arm = rows.groupby("treated")["age"]
    whole = round(by_arm.mean().diff()[1] / by_arm.var().mean() ** 0.5, 2)
    assert found["site_balance"].iloc[0].tolist() == [1, 1, whole, 1, "age"]
