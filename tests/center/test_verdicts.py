"""What lacks a site, a variable or a level says so, and earns no tick."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose

from dra_center import api
from dra_center.analyses.balance import weight_table
from dra_center.exports.runs import Run, load_runs
from dra_center.findings.part import Measured
from dra_center.protocol.results import Results
from dra_center.report import verdicts, wording
from dra_center.tables.diagnostics import diagnostics
from dra_center.tables.frames import chi_square_tail
from dra_core.spec import RunSpec
from support.network import NO_GUARDS, Network, assert_ends, by_site, fit
from support.page import grids, words

COX = {"regr_type_cd": "cox", "dependent_vars": "days", "censoring_var": "died"}
COX |= {"independent_vars": "drug", "strata_vars": "dp_cd"}
SCORE = {"RunID": "ps", "regr_type_cd": "logistic", "dependent_vars": "drug"}
SCORE |= {"independent_vars": "age", "by_site": True, "one_round": True}


def cohort():
    rng, n = np.random.RandomState(3), 1200
    age = rng.normal(size=n)
    drug = rng.binomial(1, 1 / (1 + np.exp(-0.5 * age)))
    rows = {"dp_cd": np.arange(n) % 3 + 1, "age": age, "drug": drug, "arm": 2 - drug}
    rows |= {"days": rng.exponential(np.exp(-0.7 * drug)), "died": rng.binomial(1, 0.5, n)}
    return pd.DataFrame(rows | {"ward": rng.choice(list("ABC"), n)})


ROWS = cohort()


def weighted(**keys):
    where = {"reg_ds_in": "rows", "dp_cd_list": [1, 2]}
    run = COX | where | {"RunID": "m", "ps_runid": "ps", "one_round": True} | keys
    return RunSpec.parse(run, "m").scored_by(RunSpec.parse(SCORE | where, "ps")).plan


@pytest.mark.parametrize(
    ("value", "doubts", "verdict"),
    [
        *((0.04, [], "pass"), (0.04, ["It lacks gene."], "not judged")),
        *((0.2, ["It lacks gene."], "fail"), (np.inf, [], "fail"), (None, [], "not judged")),
    ],
)
def test_a_check_that_lacks_something_can_fail_but_cannot_pass(value, doubts, verdict):
    row = diagnostics(weighted(), {"balance": Measured(value, doubts)}).to_pylist()[0]
    assert (row["Check"], row["Verdict"], row["Note"]) == ("balance", verdict, "".join(doubts))


def test_balance_does_not_pass_where_a_site_lacks_a_variable():
    rows = ROWS.assign(gene=1 * ROWS.index.isin([0, 3, 6]))
    main = COX | {"RunID": "m", "ps_runid": "ps", "one_round": True, "ps_weight": "overlap"}
    found = api.rehearse(by_site(rows), [SCORE, main | {"describe_vars": "age gene"}])["m"]
    check = found["diagnostics"].iloc[0]
    assert check["Verdict"] == "not judged" and "gene" in check["Note"]


def test_a_subgroup_that_is_out_of_balance_is_marked(tmp_path):
    """The score is right for the cohort, and wrong within each ward."""
    older = (ROWS["age"] > 0) == (ROWS["drug"] == 1)
    rows = ROWS.assign(ward=np.where(older ^ (ROWS.index % 4 == 0), "A", "B"))
    main = COX | {"RunID": "m", "ps_runid": "ps", "one_round": True, "subgroups": {"ward": "A B"}}
    msoc, _ = reported(tmp_path, rows, [SCORE, main])
    found = api.load_results(msoc)["m"]
    assert (found["subgroups"]["MaxSMD"] > 0.1).all()
    assert found["diagnostics"]["Verdict"][0] == "not judged"
    assert "§" in next(msoc.glob("figures/*forest*.svg")).read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("check", "value", "text"),
    [
        *(("overlap", 0.4987, "49.9%"), ("overlap", 0.503, "50%"), ("balance", 0.1004, "0.1004")),
        *(("heterogeneity", 0.04996, "0.04996"), ("power", 9.999, "9.999")),
    ],
)
def test_a_value_is_never_rounded_across_its_threshold(check, value, text):
    assert verdicts.number(check, value) == text


@pytest.mark.parametrize(("weights", "is_advised"), [("ate", True), ("overlap", False)])
def test_overlap_weights_are_not_advised_where_they_are_used(weights, is_advised):
    said, sums = [], (np.array([100, 100]), np.ones(2), np.ones(2) / 10)
    weight_table(*sums, said, weighted(ps_weight=weights))
    assert ("overlap" in said[0]) == is_advised


def test_groups_that_are_wholly_apart_differ_infinitely_and_a_constant_not_at_all():
    rows = ROWS.assign(route=ROWS["drug"], adult=1)
    found = fit(rows, COX, one_round=True, describe_vars="route arm adult")["table1"]["SMD"]
    assert_allclose(found, [np.inf, -np.inf, np.nan])


def reported(folder, rows, runs, policy=NO_GUARDS):
    net = Network(folder, rows, runs, policy=policy)
    ran = net.rehearse()
    assert_ends(ran, 0)
    assert_ends(net.center("report"), 0)
    return net.msoc, ran


def test_a_site_and_a_level_with_no_treated_events_are_said_to_be_lacking(tmp_path):
    spared = (ROWS["drug"] == 1) & ((ROWS["dp_cd"] == 3) | (ROWS["ward"] == "C"))
    run = COX | {"RunID": "m", "one_round": True, "subgroups": {"ward": "A B C"}}
    msoc, _ = reported(tmp_path, ROWS.assign(died=ROWS["died"] * ~spared), [run])
    for name in ("meta", "site_het"):
        assert list(pd.read_parquet(msoc / f"m_{name}.parquet")["Note"]) == ["lacks site 3"]
    assert next(c for c in grids(msoc, "usual thresholds")[0][0] if "I²" in c).startswith("? ")
    assert ["Heterogeneity", "m", "It lacks site 3."] in grids(msoc, "in doubt")[0]
    ward = grids(msoc, "against Untreated")[0][1]
    assert " to " in ward[-2] and ward[-1].endswith("**")
    assert "Random effects, 2 of 3 sites" in words(msoc)


def test_a_variable_that_sites_hold_back_is_marked_wherever_it_stands(tmp_path):
    place = ROWS.index
    rows = ROWS.assign(gene=((place % 3 == 0) & (place < 9)) * 1)
    rows = rows.assign(smokes=np.where(place % 3, place % 5 == 0, place < 6) * 1)
    run = COX | {"RunID": "m", "one_round": True, "ps_runid": "ps", "ps_weight": "overlap"}
    run |= {"describe_vars": "age gene smokes"}
    msoc, _ = reported(tmp_path, rows, [SCORE, run], policy={})
    table, others = grids(msoc, "Table 1")[0], rows[rows["dp_cd"] > 1]
    at = [row[0] for row in table].index("gene‡")
    assert set(table[at][1:7]) == {"‡"} and "%" in table[at + 2][1]
    sizes = [str((others["drug"] == arm).sum()) for arm in (1, 0)]
    assert table[at + 1][:3] == table[at + 3][:3] == ["People described", *sizes]
    assert grids(msoc, "usual thresholds")[0][0][2][0] in "?✗"
    assert "It lacks gene‡" in words(msoc)


def test_the_balance_plot_has_the_scores_terms_that_table_1_lacks(tmp_path):
    run = COX | {"RunID": "m", "ps_runid": "ps", "ps_weight": "none", "describe_vars": "ward"}
    msoc, _ = reported(tmp_path, ROWS, [SCORE, run | {"one_round": True}])
    assert ">age<" in (msoc / "figures/m_balance.svg").read_text("utf-8")


@pytest.fixture(scope="module")
def codings(tmp_path_factory):
    keys = COX | {"ps_runid": "ps", "subgroups": {"ward": "A B C"}}
    runs = [
        *(SCORE, SCORE | {"RunID": "arms", "dependent_vars": "arm"}),
        keys | {"RunID": "plain", "exposure_var": "drug"},
        keys | {"RunID": "level", "class_vars": "drug"},
        keys | {"RunID": "coded", "ps_runid": "arms", "independent_vars": "arm"},
        COX | {"RunID": "product", "exposure_var": "drug", "independent_vars": "drug age"},
    ]
    runs[-1]["interactions"] = "drug*age"
    return reported(tmp_path_factory.mktemp("codings"), ROWS, runs)


def test_treated_against_untreated_is_that_however_the_exposure_is_coded(codings):
    msoc, ran = codings
    (rows,) = grids(msoc, "Treated against Untreated")
    plain, level, coded = ([row[-2:] for row in rows[at : at + 4]] for at in (0, 4, 8))
    assert plain == level == coded and float(plain[0][0].split()[0]) > 1.5
    assert ran.out.partition("The exposure in each run")[2].count(plain[0][0]) == 3
    table = pd.read_parquet(msoc / "estimates.parquet").set_index("RunID")
    numbers = table.loc[["plain", "level", "coded"]].select_dtypes("number")
    assert_allclose(numbers, numbers.iloc[[0, 0, 0]], 1e-6)
    assert list(table.loc[["level", "coded"], "Parameter"]) == ["drug1", "arm1"]
    assert plain[0][0] in (msoc / "figures/coded_sites.svg").read_text("utf-8")


def test_a_main_term_beside_an_interaction_is_not_called_the_effect(codings):
    ((row,),) = grids(codings[0], "One term of each model")
    assert "main term only" in row[0] and "at 0 or the reference level of age" in row[0]


def test_stored_results_claim_no_direction_that_they_do_not_show(codings, monkeypatch):
    monkeypatch.setattr(Run, "has", lambda run, n: n != "effect" and n in run.record.tables)
    runs = {run.id: run for run in load_runs(Results(codings[0]))}
    assert [runs[name].sign for name in ("plain", "level", "coded")] == [1, -1, None]
    assert wording.analysis(runs["coded"]) == "coded (arm, per unit)"


def test_a_poisson_model_of_a_yes_or_no_outcome_gives_a_risk_ratio(tmp_path):
    run = {"RunID": "m", "regr_type_cd": "poisson", "dependent_vars": "died", "robust": True}
    run |= {"independent_vars": "drug", "exposure_var": "drug"}
    msoc, _ = reported(tmp_path, ROWS, [run])
    risks = ROWS.groupby("drug")["died"].mean()
    assert grids(msoc, "against Untreated")[0][0][-2].startswith(f"{risks[1] / risks[0]:.2f} (")
    assert "risk ratio" in words(msoc).lower() and "Rate ratio" not in words(msoc)


def test_the_rates_of_a_conditional_fit_are_not_said_to_have_its_weights(tmp_path):
    scored = COX | {"one_round": True, "ps_runid": "ps"}
    strata = {"RunID": "strata", "ps_strata": 3, "ps_weight": "none", "strata_vars": "dp_cd ps_set"}
    msoc, _ = reported(tmp_path, ROWS, [SCORE, scored | {"RunID": "weighted"}, scored | strata])
    assert words(msoc).count(", and weighted by the design.") == 1
    assert words(msoc).count(", and weighted by the design, with the same mix") == 3


def test_the_chi_square_tail_is_scipys():
    df, statistic = np.meshgrid(
        [0, 1, 2, 3, 8, 51, 2500], [0, 1e-9, 0.5, 3.84, 60, 900, 2600, np.inf, np.nan]
    )
    expected = scipy.stats.chi2.sf(statistic, df)
    np.testing.assert_allclose(chi_square_tail(statistic, df), expected, rtol=1e-10, atol=1e-300)
