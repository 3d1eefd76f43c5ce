"""A curve on a grid estimates the curve at the exact times, and gives nobody away."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dra_center import api
from dra_core.errors import ConfigError
from dra_core.parts.curves import CENSORED, EVENT
from dra_core.records.parcel import Parcel
from dra_core.records.tasks import Ask
from dra_site.parts.curves import risk_drafts
from dra_site.release.thresholds import Thresholds
from support.network import NO_GUARDS, by_site, fit
from support.site_run import site_run, spec_of

RUN = {"regr_type_cd": "cox", "dependent_vars": "t", "censoring_var": "s", "strata_vars": "dp_cd"}
RUN |= {"independent_vars": "x", "exposure_var": "x", "km_var": "x", "risk_times": [50, 180]}
GRID = RUN | {"km_unit": 30}
CURVES_ALLOWED = {"allow_curves": True}


def cohort(seed, n=600, shape=1.0, censoring=300, late=False):
    rng = np.random.default_rng(seed)
    x, entry = np.arange(n) % 2, np.floor(rng.uniform(0, 90, n) * (rng.random(n) < 0.7 * late))
    onset = np.ceil(rng.weibull(shape, n) * 300 / (1 + x))
    end = entry + np.ceil(rng.exponential(censoring, n))
    rows = pd.DataFrame({"id": np.arange(n), "x": x, "entry": entry, "t": np.minimum(onset, end)})
    rows = rows.assign(
        s=(onset <= end) * 1, w=rng.uniform(0.3, 3, n), dp_cd=1 + rows["id"] // 2 % 2
    )
    return rows[rows["entry"] < rows["t"]]


def exact(rows, time, weight=1.0):
    """Kaplan and Meier's risk and restricted mean, from their definitions."""
    entry, t, s = (rows[name].to_numpy() for name in ("entry", "t", "s"))
    days, weight = np.unique(t[(s == 1) & (t <= time)])[:, None], weight * np.ones(len(t))
    hazard = ((t == days) & (s == 1)) @ weight / (((entry < days) & (t >= days)) @ weight)
    survival = np.append(1, np.cumprod(1 - hazard))
    return np.array([1 - survival[-1], survival @ np.diff([0, *days[:, 0], time])])


def errors_off(result, rows, is_weighted=False):
    """The most standard errors by which a risk or a restricted mean misses."""
    gaps = []
    for row in result["risk"].query("Group in ('treated', 'untreated')").itertuples():
        own = rows[rows["x"] == (row.Group == "treated")]
        truth = exact(own, row.Time, own["w"].to_numpy() if is_weighted else 1.0)
        gaps.append(np.abs([row.Risk, row.RMST] - truth) / [row.StdErr, row.RMSTStdErr])
    return np.nanmax(gaps)


def cut(rows, every):
    pieces = rows.loc[rows.index.repeat(np.ceil((rows["t"] - rows["entry"]) / every))]
    entry = pieces["entry"] + every * pieces.groupby("id").cumcount()
    stop = np.minimum(entry + every, pieces["t"])
    return pieces.assign(entry=entry, t=stop, s=pieces["s"] * (stop == pieces["t"]))


@pytest.mark.parametrize(
    ("seed", "shape", "censoring", "late", "is_weighted"),
    [(1, 1, 300, False, False), (2, 0.6, 120, False, True), (3, 1.6, 150, True, True)],
)
def test_a_grid_tends_to_the_exact_curve_and_is_never_far(
    seed, shape, censoring, late, is_weighted
):
    rows = cohort(seed, 1200, shape, censoring, late)
    run = RUN | ({"entry_var": "entry"} if late else {}) | ({"Weight": "w"} if is_weighted else {})
    runs = [run | {"RunID": f"by{unit}", "km_unit": unit} for unit in (30, 7, 1)]
    results = api.rehearse(by_site(rows), runs, policy=NO_GUARDS).values()
    coarse, fine, daily = (errors_off(result, rows, is_weighted) for result in results)
    assert daily < 1e-9 < fine < coarse < 0.1
    for policy in ({}, CURVES_ALLOWED):
        guarded = fit(rows, runs[0], policy)
        assert errors_off(guarded, rows, is_weighted) < 0.25
        assert guarded["risk"].query("Time == 180")[["Risk", "RMST"]].notna().all(axis=None)


def test_times_that_are_not_whole_days_give_the_exact_curve_too():
    rows = cohort(4, 3000, shape=0.6, censoring=200)
    rows["t"] -= np.random.default_rng(4).random(len(rows))
    found = fit(rows, GRID, {})
    assert found["risk"]["Risk"].notna().all() and errors_off(found, rows) < 0.1


def test_people_who_enter_one_by_one_give_the_exact_curve():
    rng, n = np.random.default_rng(3), 40_000
    entry, onset = np.floor(rng.exponential(40, n)), np.ceil(900 * rng.weibull(0.6, n))
    end = entry + np.ceil(rng.exponential(300, n))
    rows = pd.DataFrame({"x": np.arange(n) % 2, "entry": entry, "t": np.minimum(onset, end)})
    rows = rows.assign(s=1 * (onset <= end)).query("t > entry")
    found = fit(rows, GRID | {"entry_var": "entry"}, {})
    assert found["risk"]["Risk"].notna().all() and errors_off(found, rows) < 0.25


@pytest.mark.parametrize("deaths", [2, 9])
def test_a_rare_competing_event_does_not_coarsen_the_events(deaths):
    rows = cohort(13, 6000, shape=0.6, censoring=100).assign(dp_cd=lambda all: 1 + all["id"] % 3)
    rows.loc[rows.query("s == 0 and t < 180").groupby("x").head(deaths).index, "s"] = 2
    run = GRID | {"competing_lev": 2, "secure_sums": True}
    found, daily = fit(rows, run, {}), fit(rows, run | {"secure_sums": False, "km_unit": 1})
    assert set(found["km"]["t"]) == set(range(0, 181, 30)) | {50}
    gap = (found["risk"]["Risk"] - daily["risk"]["Risk"]) / daily["risk"]["StdErr"]
    assert (gap.abs() < 0.15).all()
    assert ("counts them as censoring" in " ".join(found.warnings)) == (deaths == 2)


def test_a_mean_that_hangs_on_a_few_hidden_days_is_not_given():
    """Each site has four events in each group, all in the first days of the only step."""
    rows = pd.DataFrame({"x": np.arange(1200) % 2, "dp_cd": np.arange(1200) // 200})
    rows = rows.assign(s=1 * (rows.index % 200 < 8), t=np.where(rows.index % 200 < 8, 2, 90))
    found = fit(rows, GRID, CURVES_ALLOWED, risk_times=30)
    assert found["risk"]["Risk"][0] == pytest.approx(0.04) and found["risk"]["RMST"].isna().all()
    assert "no restricted mean at 30" in " ".join(found.warnings)


def test_a_risk_is_that_of_a_first_event():
    """Of each group's 100 people, 10 have an event on day 20, and again on days 40 and 60."""
    ends = {True: [(0, 20, 1), (20, 40, 1), (40, 60, 1), (60, 200, 0)], False: [(0, 200, 0)]}
    rows = [(id_, id_ % 2, *row) for id_ in range(200) for row in ends[id_ < 20]]
    rows = pd.DataFrame(rows, columns=["id", "x", "entry", "t", "s"])
    for run in (RUN, GRID):
        risk = fit(rows, run | {"entry_var": "entry", "id_var": "id"})["risk"]
        treated = risk.query("Group == 'treated'")
        assert_allclose(treated["Risk"], 0.1)
        assert_allclose(treated["StdErr"], np.sqrt(0.1 * 0.9 / 100), rtol=1e-6)


@pytest.mark.parametrize("run", [RUN, GRID])
def test_those_at_risk_are_people_at_their_own_times(run):
    rows = cohort(14).assign(t=lambda all: all["t"] - 0.5, k=2)
    counted = fit(rows, run | {"Weight": "w", "Freq": "k"})["at_risk"]
    assert len(counted) >= 10
    for x, time, people, _ in counted.itertuples(index=False):
        assert people == 2 * len(rows.query(f"x == {x} and t >= {time}"))


@pytest.mark.parametrize("keys", [{}, {"id_var": "id", "Weight": "w"}])
def test_cutting_people_into_rows_changes_no_curve(keys):
    rows, run = cohort(5, 300, late=True), GRID | {"entry_var": "entry"} | keys
    whole, weekly = (fit(each, run, CURVES_ALLOWED) for each in (rows, cut(rows, 7)))
    for name in ("km", "risk"):
        pd.testing.assert_frame_equal(weekly[name], whole[name], rtol=1e-9)


@pytest.mark.parametrize("run", [RUN, GRID])
def test_numbers_at_risk_are_at_the_time_and_later_times_are_missing(run):
    rows = cohort(6).query("x == 0 or t < 100")
    policy = NO_GUARDS | {"allow_expressions": True}
    result = fit(rows, run, policy, risk_times=[50, 120, 140, 180], max_time=140)
    risk = result["risk"].set_index(["Group", "Time"])
    for time in (50, 120, 140):
        assert risk["AtRisk"]["untreated", time] == len(rows.query("x == 0 and t >= @time"))
    known = {group: list(own.dropna().index) for group, own in risk["Risk"].unstack().iterrows()}
    assert known.pop("untreated") == [50, 120, 140] and all(t == [50] for t in known.values())
    said = " ".join(result.warnings)
    assert "at 180: that is past max_time" in said and "x is 1: that is past the group's" in said
    assert result["km"]["t"].max() <= 140


def test_a_step_that_holds_most_events_gives_no_risk():
    runs = [GRID | {"RunID": f"by{unit}", "km_unit": unit, "risk_times": 720} for unit in (720, 30)]
    wide, fine = api.rehearse(by_site(cohort(7, 6000)), runs, policy=NO_GUARDS).values()
    assert wide["risk"]["Risk"].isna().all() and "Lower km_unit" in " ".join(wide.warnings)
    assert fine["risk"]["Risk"].notna().all() and not fine.warnings


def test_matched_curves_are_clustered_by_set():
    rng, sets = np.random.default_rng(8), np.repeat(np.arange(120), 4)
    onset = np.ceil(rng.exponential(200 * np.exp(rng.normal(0, 1.5, 120))[sets]))
    end = rng.integers(60, 600, len(sets))
    rows = pd.DataFrame({"z": sets, "x": (np.arange(len(sets)) % 4 == 0) * 1, "entry": 0})
    rows = rows.assign(t=np.minimum(onset, end), s=(onset <= end) * 1, dp_cd=1 + sets % 2)
    unmatched = rows[:40].assign(z=300, x=0)  # they give the score a slope

    def measures(moved):
        weight = 1 + 1e-6 * (rows["z"] == moved).to_numpy()
        one, other = (exact(rows[rows["x"] == x], 180, weight[rows["x"] == x]) for x in (1, 0))
        return np.array([one, other, one - other])

    influences = (np.array([measures(each) for each in range(120)]) - measures(None)) / 1e-6
    expected = np.sqrt((influences**2).sum(axis=0))
    scores = {"RunID": "ps", "regr_type_cd": "logistic", "dependent_vars": "x"}
    scores |= {"independent_vars": "z", "by_site": True, "one_round": True}
    matched = RUN | {"ps_runid": "ps", "ps_match": 3}
    runs = [scores, matched | {"RunID": "exact"}, matched | {"RunID": "grid", "km_unit": 1}]
    runs.append(matched | {"RunID": "once", "km_unit": 30, "one_round": True})
    results = api.rehearse(by_site(pd.concat([rows, unmatched])), runs, policy=NO_GUARDS)
    for name, tolerance in (("exact", 1e-4), ("grid", 1e-4), ("once", 0.015)):
        found = results[name]["risk"].query("Time == 180")[["StdErr", "RMSTStdErr"]][:3]
        assert_allclose(found, expected, rtol=tolerance, err_msg=name)
    assert results["once"].rounds == 1


def released(folder, rows, keys, least):
    folder.mkdir()
    sample = site_run(folder, rows, keys).after
    (piece,) = risk_drafts(sample, Parcel([Ask(describe=True)]))
    return piece.at_floor(Thresholds(least, 0, 0, 0, 0, judges_curves=False)).record


@pytest.mark.parametrize(("least", "is_solved"), [(1, True), (6, False)])
def test_a_steps_weight_does_not_name_its_people(tmp_path, least, is_solved):
    """A known score gives each of 16 patterns of covariates a weight. Six people end each step."""
    rng = np.random.default_rng(9)
    known, pattern = 1 + np.exp(rng.normal(0, 0.5, 16)), rng.integers(0, 16, (6, 6))
    rows = pd.DataFrame({"w": known[pattern.ravel()], "t": np.repeat(np.arange(6), 6) * 30 + 9})
    keys = GRID | {"Weight": "w", "risk_times": 180}
    table = released(tmp_path / "site", rows.assign(x=1, s=1), keys, least)
    guesses = np.array(list(itertools.combinations_with_replacement(range(16), 6)))
    sums = np.array([known[guesses].sum(axis=1), (known[guesses] ** 2).sum(axis=1)]).T
    sent = np.array([table.weight[EVENT, 0, 1:], table.weight_square[EVENT, 0, 1:]]).T
    best = [guesses[np.abs(sums - step).sum(axis=1).argmin()] for step in sent]
    assert list((best == np.sort(pattern)).all(axis=1)) == [is_solved] * 6


def test_rounding_at_many_sites_does_not_move_a_rare_outcomes_risk():
    """Each site has one event in each group, and all of them weigh less than the mean."""
    rows = pd.DataFrame({"x": np.arange(480) % 2, "dp_cd": np.arange(480) // 40, "entry": 0})
    rows["s"] = 1 * (rows.index % 40 < 2)
    rows = rows.assign(t=np.where(rows["s"], 20, 200), w=np.where(rows["s"], 0.37, 0.9))
    found = fit(rows, GRID | {"Weight": "w", "secure_sums": True}, {})["risk"]
    assert_allclose(found["Risk"][:2], 0.37 / (0.37 + 19 * 0.9), rtol=0.03)


def test_a_time_that_rests_on_few_people_does_not_leave(tmp_path):
    many = cohort(10).query("t > 30")

    def sent(day):
        few = many[:4].assign(x=1, t=day, s=[1, 1, 0, 0])
        table = released(tmp_path / str(day), pd.concat([many, few]), GRID, 6)
        assert table.weight[[CENSORED, EVENT], 1, 1].tolist() == [2, 2]
        return Parcel([table]).to_parquet()

    assert sent(3) == sent(17) == sent(30)


def test_too_many_masked_steps_are_refused():
    levels = {"km_var": "g", "class_vars": "g", "class_levels": {"g": list(range(100))}}
    masked = {"secure_sums": True, "dp_cd_list": [1, 2, 3], "km_unit": 1, "risk_times": 3650}
    with pytest.raises(ConfigError, match=r"25,000 steps in all.*Raise km_unit"):
        spec_of(GRID | levels | masked)
