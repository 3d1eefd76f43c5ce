"""A curve on a grid estimates the curve at the exact times, and gives nobody away."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dra_center import api
from dra_core.errors import ConfigError
from dra_core.maths.cells import Cells
from dra_core.maths.incidence import Incidence
from dra_core.records.life_table import Estimate
from dra_core.records.parcel import Parcel
from dra_core.records.study import CENSORED, COMPETING, EVENT
from dra_core.records.tasks import Ask
from dra_site.analyses.life_table import exact_steps
from dra_site.analyses.risks import risk_drafts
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
    return np.max(gaps)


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
    assert daily < 1e-9 < fine < coarse < 0.3 and fine < 0.1
    # Under the guards a few early events stand at a step's middle, which an early mean feels.
    assert errors_off(fit(rows, runs[0], CURVES_ALLOWED), rows, is_weighted) < 0.6


def test_wide_and_uneven_steps_stay_near_the_exact_curve(tmp_path):
    rows = cohort(4, 4000, shape=0.6, censoring=600).query("x == 1")
    ends = Cells(np.zeros(5, dtype=np.int64), np.array([0.0, 5, 30, 105, 180]))
    table = exact_steps(site_run(tmp_path, rows, GRID).after, ("1",), ends).coarsened(6, 0)
    found = Estimate.of(table, ends)
    curve = Incidence(found.time, found.exposed, table.weight[EVENT], table.weight[COMPETING])
    of_risk, of_area = curve.greenwood(ends.time[-1:])
    gap = [curve.risk[-1], 180 - curve.area(ends.time[-1:])[0]] - exact(rows, 180)
    assert (np.abs(gap) < 0.2 * np.sqrt([of_risk[-1], of_area[0]])).all()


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


def test_a_step_that_holds_most_events_earns_a_warning():
    runs = [GRID | {"RunID": f"by{unit}", "km_unit": unit, "risk_times": 360} for unit in (360, 30)]
    wide, fine = api.rehearse(by_site(cohort(7)), runs, policy=NO_GUARDS).values()
    assert "finer grid" in " ".join(wide.warnings) and not fine.warnings


def test_each_step_that_is_too_wide_is_named():
    """The first holds most events. In the last, censoring takes nearly all who are at risk."""
    place = np.arange(200)
    rows = pd.DataFrame({"t": 1.5 + place // 2 * 10, "x": place % 2, "dp_cd": 1})
    rows["s"] = 1 * (place // 2 % np.where(rows["t"] < 300, 1, 12) == 0)
    result = fit(rows, GRID, NO_GUARDS, km_unit=950, risk_times=[300, 400, 500, 950])
    assert "finer grid before 300, 950." in " ".join(result.warnings)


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
    return piece.at_floor(least, 0).record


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
    sent = np.array([table.weight[EVENT, 1:], table.weight_square[EVENT, 1:]]).T
    best = [guesses[np.abs(sums - step).sum(axis=1).argmin()] for step in sent]
    assert list((best == np.sort(pattern)).all(axis=1)) == [is_solved] * 6


def test_a_masked_total_of_weights_is_as_coarse():
    rows = cohort(12, 300).assign(dp_cd=lambda all: 1 + all["id"] % 3)  # weights average 1.65
    km = fit(rows, GRID | {"Weight": "w", "secure_sums": True}, CURVES_ALLOWED)["km"]
    assert (km[["AtRisk", "Event"]] % 1 == 0).all(axis=None)
    assert km["Event"].sum() == pytest.approx(rows.query("t <= 180").eval("s * w").sum(), abs=3)


def test_a_time_that_rests_on_few_people_does_not_leave(tmp_path):
    many = cohort(10).query("t > 30")

    def sent(day):
        few = many[:4].assign(x=1, t=day, s=[1, 1, 0, 0])
        table = released(tmp_path / str(day), pd.concat([many, few]), GRID, 6)
        assert table.weight[[CENSORED, EVENT]][:, len(table.staying) // 2 + 1].tolist() == [2, 2]
        return Parcel([table]).to_parquet()

    assert sent(3) == sent(17) == sent(30)


def test_too_many_masked_steps_are_refused():
    levels = {"km_var": "g", "class_vars": "g", "class_levels": {"g": list(range(100))}}
    masked = {"secure_sums": True, "dp_cd_list": [1, 2, 3], "km_unit": 1, "risk_times": 3650}
    with pytest.raises(ConfigError, match=r"25,000 steps in all.*Raise km_unit"):
        spec_of(GRID | levels | masked)
