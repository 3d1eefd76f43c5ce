"""The Cox kernel and the profile, against the partial likelihood written out event by event."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from dra_core.maths.cells import Cells
from dra_core.maths.profile import NEAR, WIDE, error_of
from dra_core.records import replies, tasks
from dra_core.records.parcel import Parcel
from dra_site.analyses.cox import profile
from dra_site.analyses.risk_sets import RiskSets, over_slots
from support.cases import COX
from support.cohorts import mixed
from support.site_run import site_run

ROWS = mixed().query("dp_cd == 1").drop(columns="dp_cd").head(120)
ROWS = ROWS.assign(time=ROWS["time"] // 6 + 1, start=ROWS["start"] // 6)
PLAIN = COX | {"strata_vars": "dp_cd", "robust": True}
FULL = {"Weight": "w", "Freq": "n", "entry_var": "start", "strata_vars": "dp_cd sex"}
KEYS = [
    pytest.param(PLAIN | {"ties": ties} | more, id=f"{ties}-{name}")
    for ties in ("breslow", "efron")
    for name, more in {"plain": {}, "full": FULL, "ids": FULL | {"id_var": "patient"}}.items()
]


def by_definition(keys, beta):
    """The log-likelihood, its gradient, the information and the sandwich's meat."""
    rows = ROWS.loc[ROWS.index.repeat(ROWS["n"])] if "Freq" in keys else ROWS
    Z, time = rows[keys["independent_vars"].split()].to_numpy(), rows["time"].to_numpy()
    weight, start = rows[["w", "start"]].to_numpy().T if "Weight" in keys else (1 + 0 * time, -1)
    stratum = (rows["sex"] == "F").to_numpy() * ("sex" in keys["strata_vars"])
    event, risk = rows["event"].to_numpy() == 1, weight * np.exp(Z @ beta)
    loglik, information, scores = (weight * event) @ Z @ beta, 0, np.zeros_like(Z, dtype=float)
    for layer, moment in set(zip(stratum[event], time[event], strict=True)):
        at_risk = (stratum == layer) & (start < moment) & (moment <= time)
        tied = at_risk & event & (time == moment)
        for gone in np.arange(tied.sum()) / tied.sum() * (keys["ties"] == "efron"):
            present, mass = risk * (at_risk - gone * tied), weight[tied].mean()
            chance = present / present.sum()
            gap = Z - chance @ Z
            loglik -= mass * np.log(present.sum())
            information += mass * (gap.T * chance) @ gap
            scores += gap * (weight * tied / tied.sum() - mass * chance)[:, None]
    person = rows["patient"].to_numpy() if "id_var" in keys else np.arange(len(rows))
    summed = (np.unique(person)[:, None] == person) @ scores
    return loglik, scores.sum(axis=0), information, summed.T @ summed


@pytest.mark.parametrize("keys", KEYS)
def test_the_sums_at_any_coefficients(tmp_path, keys):
    run, beta = site_run(tmp_path, ROWS, keys), np.array([-0.8, 0.05, 0.4])
    coding = tasks.Coding(("treated", "age", "dose"), ("", "", ""), np.array([0.5, 50, 1]))
    task = Parcel([tasks.Ask(summary=True), coding, tasks.Coefficients(beta)])
    (guarded,) = run.fit.evaluate(task, keep_rows=list)
    found = {type(draft): draft for draft in guarded.drafts}
    point, meat = found[replies.Likelihood], found[replies.Sandwich].meat
    sums = (point.loglik, point.gradient, point.information, meat)
    for value, expected in zip(sums, by_definition(keys, beta), strict=True):
        assert_allclose(value, expected, rtol=1e-10)


@pytest.mark.parametrize("keys", KEYS)
def test_the_profile_between_its_nodes(tmp_path, monkeypatch, keys):
    # Small batches, so that tied events and the nodes are split among several.
    monkeypatch.setattr(profile, "_EVENTS_AT_ONCE", 7)
    monkeypatch.setattr(profile, "_VALUES_AT_ONCE", 4000)
    keys = keys | {"independent_vars": "treated", "one_round": True}
    drafts = site_run(tmp_path, ROWS, keys).fit.describe(Parcel([tasks.Ask(describe=True)]))
    found = {type(draft): draft for draft in drafts}
    sent, null = found[replies.Profile], found[replies.NullLikelihood].loglik
    curves = [*map(WIDE.through, (null + sent.gain, sent.gradient, sent.information))]
    curves.append(NEAR.through(found[replies.ProfileSandwich].meat))
    for beta in (-5.3, 0.123, 5.3):
        expected = [np.ravel(part)[0] for part in by_definition(keys, np.array([beta]))]
        assert_allclose([curve(beta) for curve in curves], expected, rtol=1e-10)


@pytest.mark.parametrize("steepness", [1, 3, 6])
def test_the_interpolations_error_is_not_understated(steepness):
    def curve(beta):
        return 1 / (1 + np.exp(-steepness * (beta - 0.7)))

    series, beta = WIDE.through(curve(WIDE.beta)), np.linspace(-12, 12, 2001)
    error = np.abs(series(beta) - curve(beta)).max()
    assert error < 20 * error_of(series) + 1e-13
    assert (error_of(series) < 1e-12) == (steepness == 1)


@settings(max_examples=40)
@given(seed=st.integers(0, 2**31), rows=st.integers(1, 70), late=st.booleans())
def test_risk_sets_keep_their_digits_however_wide_the_risks(seed, rows, late):
    rng = np.random.RandomState(seed)
    group, time = rng.randint(0, 3, rows), rng.randint(1, 30, rows).astype(float)
    entry = np.floor(time * rng.rand(rows)) if late else None
    event = np.append(True, rng.rand(rows - 1) < 0.6)
    cells = Cells.distinct(group[event], time[event])[0]
    sets = RiskSets(cells, late)
    slots = sets.slots(*sets.span(group, entry, time), event)
    times = cells.time[:, None]
    at_risk = (cells.group[:, None] == group) & (times <= time) & (entry < times if late else True)
    tied = at_risk & event & (times == time)

    risk, hazard = np.exp(rng.uniform(-80, 80, rows)), np.exp(rng.uniform(-80, 80, len(cells)))
    by_slot = sum(np.bincount(row, risk, sets.slot_count) for row in slots)
    assert_allclose(np.vstack(sets.totals(by_slot[None])), [at_risk @ risk, tied @ risk], 1e-12)
    by_row = over_slots(sets.by_slot(hazard, hazard / 4), slots)[0]
    assert_allclose(by_row, hazard @ (at_risk - tied / 4), rtol=1e-12)
