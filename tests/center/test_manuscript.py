"""The parts of the report that begin a manuscript, against the rows themselves."""

import html
import re
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import pytest

from dra_center.exports.runs import Run
from dra_center.report import methods
from dra_center.report.scales import number_needed
from dra_center.report.suppression import Suppression
from dra_core.spec import RunSpec
from support.network import NO_GUARDS, Network, assert_ends
from support.page import grids

COX = {"regr_type_cd": "cox", "dependent_vars": "days", "censoring_var": "status"}
COX |= {"independent_vars": "drug", "strata_vars": "dp_cd"}
SCORE = {"RunID": "ps", "regr_type_cd": "logistic", "dependent_vars": "drug"}
SCORE |= {"independent_vars": "age"}
OWN = {"by_site": True, "one_round": True}
MASKS = {"secure_sums": True}


def said(keys, score):
    common = {"dp_cd_list": ["1", "2", "3"], "reg_ds_in": "rows"}
    scored = None if score is None else RunSpec.parse(common | SCORE | score, "ps")
    keys = common | {"RunID": "m"} | (keys if "regr_type_cd" in keys else COX | keys)
    spec = RunSpec.parse(keys | ({"ps_runid": "ps"} if scored else {}), "m").scored_by(scored)
    record = SimpleNamespace(run_id="m", tables=(), dra_version="0.3", site_versions={"1": "0.2"})
    paragraphs = methods.paragraphs(Run(None, record, spec, None), Suppression([], 0))
    return " ".join(each.prose for each in paragraphs)


@pytest.mark.parametrize(
    ("keys", "score", "true", "false"),
    [
        ({}, None, "model-based|Breslow|0.2 at one or more", "score|masked|robust|E-value"),
        ({}, {}, "across all the sites|inverse probability|robust", "own rows|clustered"),
        ({"ps_weight": "none"}, OWN, "own rows|no weights|model-based", "weighted by"),
        (
            {"ps_match": 2, "ps_exact": "sex"},
            OWN,
            "up to 2|exactly on sex|by matched set",
            "inverse",
        ),
        (
            {"ps_match": 2, "strata_vars": "dp_cd ps_set"},
            OWN,
            "site and matched set|model-based",
            "weight of 1|clustered",
        ),
        ({"ps_strata": 5, "ps_weight": "att"}, OWN, "5 strata|of the treated", "odds of"),
        ({"ps_trim": 0.05}, OWN | {"lasso": "cv"}, "0.05 to 0.95|cross-validation", "ridge"),
        ({}, OWN | {"missing_covariates": "indicator"}, "the site's mean", "a constant"),
        ({}, {"missing_covariates": "indicator"}, "a constant", "site's mean"),
        ({"competing_lev": 2}, None, "cause-specific", "subdistribution"),
        ({"competing_lev": 2, "fine_gray": True}, None, "Fine-Gray|robust", "Cox|cause-specific"),
        ({"entry_var": "t0", "id_var": "id"}, None, "several rows|clustered by id", "model-based"),
        (MASKS, None, "masked", "exception"),
        (MASKS | {"site_results": True}, None, "masked|exception", "blind"),
        ({"blind": True, "exposure_var": "drug"}, None, "planned|not been fitted", "errors"),
        (
            {"regr_type_cd": "poisson", "dependent_vars": "n", "independent_vars": "drug"},
            None,
            "Poisson regression of n on drug",
            "ties|stratified",
        ),
    ],
)
def test_the_methods_say_what_was_done_and_nothing_else(keys, score, true, false):
    text = said(keys, score)
    assert [words for words in true.split("|") if words not in text] == []
    assert re.findall(false, text) == []


@pytest.mark.parametrize(
    ("risks", "text"),
    [
        ((0.05, 0.02, 0.08), "NNH 20 (13 to 50)"),
        ((-0.1, -0.25, -0.04), "NNT 10 (4 to 25)"),
        ((-0.1, -0.25, 0.05), "NNT 10 (NNT 4 to ∞ to NNH 20)"),
        ((0.1, 0, 0.2), "NNH 10 (5 to ∞)"),
        ((0, -0.1, 0.1), "∞ (NNT 10 to ∞ to NNH 10)"),
    ],
)
def test_the_number_needed_is_the_reciprocal_and_passes_through_infinity(risks, text):
    assert number_needed(*risks) == text


def cohort():
    rng, n = np.random.RandomState(8), 900
    rows = pd.DataFrame({"dp_cd": np.arange(n) % 2 + 1, "age": rng.normal(60, 10, n)})
    rows["drug"], rows["sex"] = rng.binomial(1, 0.35, n), rng.choice(["F", "M"], n)
    rows["days"] = rng.exponential(100 / (1 + 2 * rows["drug"] * (rows["dp_cd"] == 1)))
    return rows.assign(status=rng.choice(3, n, p=[0.2, 0.6, 0.2]))


ROWS = cohort()
KEPT = ROWS.query("age >= 50")
DIED = (KEPT["status"] == 1) & (KEPT["days"] <= 120)
ARMS = (KEPT["drug"] == 1, KEPT["drug"] == 0)
COHORT = COX | {"where": {"Older": "age >= 50"}, "competing_lev": 2, "one_round": True}


@pytest.fixture(scope="module")
def msoc(tmp_path_factory):
    crude = {"RunID": "crude", "subgroups": {"sex": "F M"}, "periods": 30, "km_var": "drug"}
    crude |= {"km_unit": 30, "risk_times": 120, "describe_vars": "age"}
    runs = [
        SCORE | OWN,
        COHORT | {"RunID": "pairs", "ps_runid": "ps", "ps_match": 1, "max_time": 120},
        COHORT | crude | {"max_time": 120},
        COHORT | {"RunID": "gray", "fine_gray": True},
    ]
    policy = NO_GUARDS | {"allow_expressions": True}
    net = Network(tmp_path_factory.mktemp("paper"), ROWS, runs, policy=policy, report=True)
    assert_ends(net.rehearse(), 0)
    return net.msoc


def test_subgroups_and_periods_have_their_events(msoc):
    rows = {name: cells for name, *cells in grids(msoc, "against Untreated")[0]}
    women = KEPT["sex"] == "F"
    for arm, at in zip(ARMS, (2, 5), strict=True):
        assert rows["sex: F"][at : at + 2] == [f"{(women & arm & w).sum()}" for w in (True, DIED)]
    assert rows["days: over 30"][1] == f"{(DIED & (KEPT['days'] > 30)).sum()}"
    assert rows["gray"][8].startswith("sHR ")


def test_follow_up_has_its_mean_and_how_it_ended(msoc):
    (table,) = (grid for grid in grids(msoc, "Follow-up") if grid[0][0] == "crude")
    for arm, (_, _, _, mean, *shares) in zip(ARMS, table, strict=True):
        own = KEPT[arm]
        status = own["status"].where(own["days"] <= 120, 0)
        assert mean == f"{own['days'].clip(upper=120).mean():.1f}"
        ends = (status == 1, status == 2, status == 0, own["days"] >= 120)
        assert shares == [f"{end.mean():.1%}" for end in ends]


def test_the_other_scales_are_those_of_the_tables(msoc):
    (row,) = (row for row in grids(msoc, "other scales")[0] if row[0] == "crude")
    treated, untreated = (DIED[a].sum() / KEPT["days"][a].clip(upper=120).sum() for a in ARMS)
    assert row[3].startswith(f"{1000 * (treated - untreated):.1f} (")
    risk = pd.read_csv(msoc / "crude_risk.csv").set_index("Group")["Risk"]["difference"]
    assert row[4] == "120" and row[5].startswith(f"NNH {np.ceil(1 / risk):.0f} (")
    assert row[6] == ""  # a crude run has no E-value here
    random = np.exp(pd.read_csv(msoc / "crude_meta.csv")["Estimate"][0])
    assert row[7].startswith(f"HR {random:.2f} (")


def test_the_flow_diagram_parts_the_groups_before_the_design(msoc):
    texts = re.findall(r">([^<>]+)</text>", (msoc / "figures/pairs_flow.svg").read_text("utf-8"))
    pairs = pd.read_csv(msoc / "pairs_weight_sum.csv")["N"][0]
    assert [html.unescape(text) for text in texts if not text.startswith("Events")] == [
        *("Rows read: 900", f"Cohort: {len(KEPT)}", f'Not meeting "Older": {900 - len(KEPT)}'),
        *(f"Treated: {ARMS[0].sum()}", f"Untreated: {ARMS[1].sum()}"),
        *(f"Left out (unmatched): {arm.sum() - pairs}" for arm in ARMS),
        *[f"Analysed: {pairs}"] * 2,
    ]


def test_each_table_1_has_a_sheet(msoc):
    book = openpyxl.load_workbook(msoc / "results.xlsx")
    for sheet, run in (("Table 1", "pairs"), ("Table 1 (2)", "crude")):
        (caption,) = (row[0] for row in book[sheet].values if str(row[0]).startswith("Table 1"))
        assert caption.endswith(run)
