"""Data that would give a wrong number unless something is said."""

import shutil

import numpy as np
import pytest

from dra_core.maths.cells import Cells, round_up
from support.cases import COX, LOGISTIC
from support.cohorts import mixed
from support.network import NO_GUARDS, assert_ends, fit

ROWS = mixed()
FIRST = ROWS["dp_cd"] == 1
RUN = COX | {"independent_vars": "treated age"}
SCORES = LOGISTIC | {"RunID": "ps", "dependent_vars": "treated", "class_vars": "region"}
SCORES |= {"independent_vars": "age region"}
WEIGHTED = RUN | {"RunID": "w", "ps_runid": "ps", "strata_vars": "dp_cd"}


def warned(result, words):
    return any(words in warning for warning in result.warnings)


@pytest.mark.parametrize("decimals", [6, 8, 10])
@pytest.mark.parametrize("whose", ["every time", "censoring"])
def test_times_rounded_at_one_site_draw_a_warning(decimals, whose):
    years = ROWS["time"] / 12
    rounded = FIRST & (ROWS["event"] == 0) if whose == "censoring" else FIRST
    rows = ROWS.assign(time=years.mask(rounded, years.round(decimals)))
    if whose == "censoring":
        rows["event"] *= ~FIRST  # so that only the pooled event times can show it
    assert warned(fit(rows, RUN), "only by rounding")


@pytest.mark.parametrize("strata", ["", "dp_cd"])
def test_entry_found_by_subtraction_draws_a_warning_whose_advice_works(strata):
    run = RUN | {"entry_var": "start", "strata_vars": strata}
    rows = ROWS.assign(time=ROWS["time"] / 10, start=ROWS["age"] + ROWS["start"] / 10 - ROWS["age"])
    assert warned(fit(rows, run), "only by rounding")
    mended, exact = fit(rows, run, time_unit=0.1), fit(ROWS, run)
    assert not mended.warnings
    np.testing.assert_allclose(mended["p_est"]["Estimate"], exact["p_est"]["Estimate"], rtol=1e-9)


@pytest.mark.parametrize("count", [300, 30_000, 1_000_000])
def test_finely_measured_times_draw_none(count):
    times = np.unique(np.random.RandomState(count).exponential(3, count))
    assert not Cells(np.zeros(len(times), dtype=np.int64), times).has_near_ties()


def test_a_time_within_rounding_of_a_multiple_is_that_multiple():
    tenths = np.arange(5000) / 10
    for stored in (tenths.astype("f4"), tenths.astype("f4").astype("f8"), tenths + 1e-13 * tenths):
        assert (round_up(stored, 0.1) == tenths).all()
    assert round_up(np.array([1e-9, 0.3001, 10_000_001]), 0.1).tolist() == [0.1, 0.4, 10_000_001]
    assert round_up(np.array([10_000_001.0]), 10).tolist() == [10_000_010]


@pytest.mark.parametrize(
    ("keys", "capitals"),
    [
        ({"strata_vars": "region"}, FIRST),
        ({"km_var": "region"}, FIRST),
        ({"strata_vars": "dp_cd region"}, ROWS.index % 2 == 0),
    ],
)
def test_strata_and_curves_in_capitals_draw_a_warning(keys, capitals):
    rows = ROWS.assign(region=ROWS["region"].mask(capitals, ROWS["region"].str.upper()))
    assert warned(fit(rows, RUN | keys), "region differ only in letter case")


@pytest.mark.parametrize("change", ["recoded", "swapped", "record lost", "shuffled"])
def test_scores_are_applied_only_to_the_values_that_were_fitted(network, change):
    net = network(ROWS, [SCORES], policy=NO_GUARDS)
    assert_ends(net.rehearse(), 0)
    own = net.rows[1]
    if change == "recoded":
        net.save(1, own.assign(region=own["region"].str.upper()))
    elif change == "swapped":  # every mean stays as it was
        net.save(1, own.assign(age=own["age"].to_numpy()[::-1]))
    elif change == "shuffled":
        net.save(1, own.assign(score=0, treated=own["treated"] * 1.0)[::-1])
    else:
        shutil.rmtree(next((net.dplocal(1) / ".state").glob("*/ps.1.json")).parent)
    net.edit(runs=[SCORES, WEIGHTED])
    assert_ends(net.rehearse(), *((0,) if change == "shuffled" else (1, "changed", "new RunID")))


def test_doubtful_scores_draw_a_warning_on_the_weighted_run(network):
    rows = ROWS.assign(flag=ROWS["treated"] * (ROWS.index % 5 == 0))
    separated = {"independent_vars": "age flag", "class_vars": ""}
    runs = [
        SCORES | separated | {"RunID": "own", "by_site": True},
        SCORES | separated,
        WEIGHTED,
        WEIGHTED | {"RunID": "at_sites", "ps_runid": "own"},
    ]
    net = network(rows, runs, policy=NO_GUARDS)
    net.rehearse()
    results = net.results()
    assert warned(results["w"], "did not converge")
    assert warned(results["w"], "standardised difference of flag is over 0.1")
    assert warned(results["at_sites"], "separates the groups")
