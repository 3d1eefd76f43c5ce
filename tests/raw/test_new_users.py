"""New users are those that the manual's rules give, a person and a day at a time."""

import collections
import math
import re

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from support import lives, page
from support.keys import give_keys
from support.lives import ON_TREATMENT, OPEN, USERS, made, people, raw_network, save, tables
from support.manual import blocks
from support.manual import page as manual_page
from support.network import assert_ends, dra_center, fit

COLUMNS = ["person_id", "treated", "index_dt", "male", "age", "days_observed", "days_treated"]
REASONS = ["event", "died", "competing", "switched", "stopped", "left", "max_time"]


def expected(persons, **rules):
    rows = filter(None, (lives.new_user(person, **rules) for person in persons))
    return pd.DataFrame(rows).sort_values("person_id", ignore_index=True)


def followed(persons, limit=math.inf):
    """Those without an earlier bleed, each with the day and the reason of their end."""
    rows = expected(persons).query("passed == 4 and event > 0").assign(max_time=limit)
    return rows.assign(t=rows[REASONS].min(axis=1), reason=rows[REASONS].idxmin(axis=1))


@pytest.mark.parametrize(
    ("model", "washout", "gap", "stockpile"),
    [("omop", 90, 30, True), ("sentinel", 90, 7, False), ("sentinel", 0, 0, True)],
)
def test_each_persons_row(tmp_path, model, washout, gap, stockpile):
    save(tmp_path / "data", tables(people(), model))
    keys = {"washout": washout, "refill_gap": gap, "stockpile": stockpile}
    found = made(tmp_path, ON_TREATMENT | keys, model)
    right = expected(people(), washout=washout, gap=gap, stockpile=stockpile)
    assert found["_passed"].tolist() == right["passed"].tolist()
    assert set(right["passed"]) >= {0, 2, 3, 4}
    users = right["passed"] == 4
    pd.testing.assert_frame_equal(found[users][COLUMNS], right[users][COLUMNS], check_dtype=False)


def test_a_study_over_both_models(network):
    run = ON_TREATMENT | {"competing_codes": "rival DEATH", "max_time": 150}
    net = raw_network(network, [run | {"negative_controls": "nc3001"}], report=True)
    assert_ends(net.rehearse(), 0)
    result = net.results()["m"]
    rows = pd.concat(followed(people()[at::2], 150).assign(dp_cd=at + 1) for at in (0, 1))

    passed = expected(people())["passed"]
    steps = [*((passed >= at).sum() for at in range(5)), len(rows)]
    assert result["attrition"]["N"].tolist() == steps
    assert len(set(steps)) == 6

    prepared = rows[["dp_cd", "treated", "t"]].assign(s=(rows["reason"] == "event") * 1)
    keys = {"regr_type_cd": "cox", "dependent_vars": "t", "censoring_var": "s", "one_round": True}
    same = fit(prepared, keys, independent_vars="treated", strata_vars="dp_cd")
    pd.testing.assert_frame_equal(result["p_est"], same["p_est"])

    ends = collections.Counter(zip(rows["treated"], rows["reason"], strict=True))
    groups = {1: "treated", 0: "untreated"}
    right = [[name, why, ends[arm, why]] for arm, name in groups.items() for why in REASONS]
    assert result["follow_up"][["Group", "Reason", "N"]].to_numpy().tolist() == right
    assert set(rows["reason"]) == set(REASONS)
    documented = re.search(r"`follow_up` \| (.*?) \|", manual_page("tables.md"))[1]
    assert documented == ", ".join(result["follow_up"])

    facts = dict(result["modelinfo"].to_numpy())
    for arm, own in rows.groupby("treated"):
        days = [day not in r.covered for r in own.itertuples() for day in range(1, int(r.t) + 1)]
        share = facts[f"Days Without Supply, {groups[arm].title()}"]
        assert abs(float(share.rstrip("%")) - 100 * sum(days) / len(days)) < 1.1

    shown = page.grids(net.msoc, "How follow-up ended")[0]
    assert [row[2:9] for row in shown] == [[str(ends[a, why]) for why in REASONS] for a in groups]
    said = page.words(net.msoc)
    assert "new users of new_drug or of old_drug" in said and "within 30 days" in said
    assert "No supply of either drug (-90 to -1)" in said
    assert any("negative supply" in warning for warning in result.warnings)


def test_a_control_is_followed_as_an_outcome_would_be(network):
    run = ON_TREATMENT | {"competing_codes": "rival"}
    runs = [run | {"negative_controls": "nc3001 both"}]
    runs += [run | {"RunID": name, "outcome_codes": name} for name in ("nc3001", "both")]
    # The two controls share a concept, which only the site's vocabulary shows.
    runs = [each | {"code_sets": lives.SETS | {"both": "DX:3000+"}} for each in runs]
    net = raw_network(network, runs, ["omop"])
    assert_ends(net.rehearse(), 0)
    found = net.results()
    alone = [found[name]["p_est"]["Estimate"][0] for name in ("nc3001", "both")]
    assert_allclose(found["m"]["controls"]["Estimate"], alone, rtol=1e-8)
    reasons = [why for why in REASONS if why != "max_time"]
    assert found["m"]["follow_up"]["Reason"].tolist() == reasons * 2


@pytest.mark.parametrize("masked", [False, True])
def test_min_cell_size_merges_small_reasons(network, masked):
    persons, least = people(2400), 5 + 15 * masked
    policy = {"allow_expressions": True, "min_sites": 2}
    net = raw_network(network, [ON_TREATMENT], persons=persons, policy=policy, secure_sums=masked)
    net.edit_site(1, min_cell_size=least)
    if masked:
        give_keys(net)
    assert_ends(net.rehearse(), 0)
    table = net.results()["m"]["follow_up"]
    rows = expected(persons).query("passed == 4 and event > 0")
    reason = rows[[why for why in REASONS[:-1] if why != "competing"]].idxmin(axis=1)
    for row in table.itertuples():
        own = reason[rows["treated"] == (row.Group == "treated")]
        assert least <= row.N == own.isin(row.Reason.split(" or ")).sum()
    assert table["N"].sum() == len(rows)
    assert table["Note"].eq("merged for a small count").sum() == 2


def test_the_manuals_request_blind_and_then_in_full(network):
    net = raw_network(network, [], ["omop", "sentinel", "omop"], people(2400))
    text = blocks(manual_page("../README.md"), "yaml")[0][1].replace("transfer: manual\n", "")
    for old, new in {"00011": "11", "00022": "12", "K92": "K21", "365": "90"}.items():
        text = text.replace(old, new)
    text = text.replace(", setting: inpatient", "") + "request_dir: ../exchange\nreport: false\n"
    net.request.write_text(text + "blind: true\n")
    assert_ends(dra_center("check", net.request), 0, "Expect 1 round")
    assert_ends(net.rehearse(), 0)
    assert "follow_up" not in net.results()["bleed"]
    net.edit(blind=False)
    assert_ends(net.rehearse(), 0)
    found = net.results()
    reasons = ["event", "died", "switched", "stopped", "left"]
    assert found["bleed"]["follow_up"]["Reason"].tolist() == reasons * 2
    assert found["ps"]["ps_fit"]["Codes"].max() <= 6  # the diagnoses, and neither drug


def test_designs_subgroups_and_another_gap_share_one_score(network):
    score = USERS | {"RunID": "ps", "regr_type_cd": "logistic", "dependent_vars": "treated"}
    score |= {"independent_vars": "age ill", "derive": {"ill": 'has("nc3001", -90, 0)'}}
    score |= {"by_site": True, "one_round": True, "where": "age >= 60"}
    matched = ON_TREATMENT | {"ps_runid": "ps", "ps_match": 1, "subgroups": {"male": "0 1"}}
    strict = ON_TREATMENT | {"RunID": "strict", "ps_runid": "ps", "refill_gap": 7}
    net = raw_network(network, [score, matched, strict | {"describe_vars": "ill"}], policy=OPEN)
    assert_ends(net.rehearse(), 0)
    found = net.results()
    sizes = found["m"]["follow_up"].groupby("Group")["N"].sum()
    assert sizes.tolist() == [found["m"]["attrition"]["N"].iloc[-1] / 2] * 2
    assert found["m"]["subgroups"]["Estimate"].notna().all()
    rows = expected(people(), gap=7).query("passed == 4 and event > 0 and age >= 60")
    before = found["strict"]["rates"].query("dp_cd.isna() and Stage == 'before'")
    assert before["PersonTime"].sum() == rows[["event", "days_treated"]].min(axis=1).sum()


def test_a_site_without_either_drug_adds_nothing_and_is_named(network):
    net = raw_network(network, [ON_TREATMENT])
    idle = [lives.Person(1, 0, 1, spans=[(15_000, 16_000)], visits=[(2101, 15_500)])]
    save(net.data(2), tables(idle, "sentinel"))
    assert_ends(net.rehearse(), 0)
    result = net.results()["m"]
    assert result["attrition"]["N"][0] == len(expected(people()[::2]))
    assert any(
        w.startswith("Site 2: Nobody") and "new_drug, old_drug" in w for w in result.warnings
    )
