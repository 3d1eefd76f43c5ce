"""What a journal's reviewer asks of the report, against the rows themselves."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dra_center import api
from support.cases import COX
from support.keys import give_keys
from support.manual import page as manual_page
from support.network import NO_GUARDS, Network, assert_ends, by_site, fit
from support.page import grids, text_of, words

FLAGS = [f"flag{number}" for number in range(10)]
ONE_ROUND = COX | {"independent_vars": "treated", "strata_vars": "dp_cd", "one_round": True}
SCORE = {"RunID": "ps", "regr_type_cd": "logistic", "dependent_vars": "treated"}
SCORE |= {"independent_vars": ["age", *FLAGS], "by_site": True, "one_round": True}
WEIGHTED = ONE_ROUND | {"ps_runid": "ps", "ps_weight": "overlap"}


def cohort(sites=3, n=2400):
    """The drug does harm at site 1 alone."""
    rng = np.random.default_rng(5)
    rows = pd.DataFrame(rng.integers(2, size=(n, len(FLAGS))), columns=FLAGS)
    rows = rows.assign(dp_cd=np.arange(n) % sites + 1, age=rng.normal(size=n))
    rows["treated"] = rng.binomial(1, 1 / (1 + np.exp(-rows["age"])))
    onset = rng.exponential(300 / (1 + rows["treated"] * (rows["dp_cd"] == 1)))
    end = rng.uniform(50, 400, n)
    rows["w"], rows["rare"] = rng.uniform(0.5, 3, n), (np.arange(n) < 6) * 1
    return rows.assign(time=np.ceil(np.minimum(onset, end)), event=(onset <= end) * 1)


ROWS = cohort()
ARMS = [ROWS[ROWS["treated"] == level] for level in (1, 0)]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    curves = {"km_var": "treated", "km_unit": 50, "risk_times": 200}
    runs = [
        SCORE,
        WEIGHTED | curves | {"RunID": "ow", "describe_vars": "age rare"},
        WEIGHTED | {"RunID": "att", "ps_weight": "att", "describe_vars": "age rare"},
        ONE_ROUND | {"RunID": "crude"},
        ONE_ROUND | {"RunID": "adjusted", "independent_vars": "treated age", "one_round": False},
    ]
    runs[-1]["exposure_var"] = "treated"
    labels = {"age": "Age, years"}
    net = Network(tmp_path_factory.mktemp("study"), ROWS, runs, report=True, labels=labels)
    assert_ends(net.rehearse(), 0)
    return net


def by_name(msoc, caption):
    return {name: cells for name, *cells in grids(msoc, caption)[0]}


def alerts(msoc):
    page = (msoc / "report.html").read_text("utf-8")
    return [text_of(found) for found in re.findall(r'<p class="alert">.*?</p>', page, re.S)]


def test_what_was_held_back_is_one_row_for_like_runs_and_no_warning(study):
    ((what, how, runs, note),) = grids(study.msoc, "held back or made coarse")[0]
    assert (what, how, runs) == ("Table 1 and balance", "Held back", "ow; att")
    assert "rare" in note and note in study.results()["ow"].warnings
    columns = ", ".join(study.results()["ow"]["held_back"])
    assert f"| `held_back` | {columns}. " in manual_page("tables.md")
    assert not [alert for alert in alerts(study.msoc) if "held back" in alert]


def test_a_refused_subgroup_is_in_that_table_with_its_sites_and_guards(network):
    rows = ROWS.assign(few=(ROWS["dp_cd"] != 2) & (ROWS["flag0"] == 1) | (ROWS.index < 6))
    run = ONE_ROUND | {"RunID": "m", "subgroups": {"few": [1]}}
    net = network(rows.astype({"few": int}), [run], report=True)
    assert_ends(net.rehearse(), 0)
    note = by_name(net.msoc, "held back or made coarse")["Subgroups"][-1]
    assert note.startswith("The subgroup few = 1 has no fit: site 2 refused it, by min_")
    assert not [alert for alert in alerts(net.msoc) if "subgroup" in alert]


@pytest.mark.parametrize(("missing", "warned"), [(60, 0), (240, 1)])
def test_lost_rows_are_a_warning_once_and_only_if_they_are_many(network, missing, warned):
    rows = ROWS.assign(age=ROWS["age"].mask(ROWS.index < missing))
    net = network(rows, [SCORE, WEIGHTED | {"RunID": "m"}], report=True)
    assert_ends(net.rehearse(), 0)
    said = [alert for alert in alerts(net.msoc) if "left out" in alert]
    assert (
        said == [f"Warning: ps. {missing} rows were left out: {missing} for missing age."] * warned
    )
    assert str(missing) in by_name(net.msoc, "left out and analysed")["m"]


def test_the_methods_name_every_covariate(study):
    assert f"on Age, years; {'; '.join(FLAGS[:-1])}; and flag9, fitted by" in words(study.msoc)


def test_only_a_crude_run_lacks_its_e_value(study):
    scales = by_name(study.msoc, "other scales")
    for name, shown in (("ow", True), ("adjusted", True), ("crude", False)):
        value = study.results()[name]["sensitivity"]["EValue"][0]
        assert any(cell.startswith(f"{value:.2f} (") for cell in scales[name][3:]) == shown


def test_power_is_in_the_summary_only_when_it_fails(study, network):
    assert "Detectable" not in words(study.msoc).partition("Details of each run")[0]
    assert "Detectable ratio" in by_name(study.msoc, "Every check that was measured")
    rows = ROWS.assign(event=(ROWS.index < 5) * 1)
    net = network(rows, [ONE_ROUND | {"RunID": "m"}], policy=NO_GUARDS, report=True)
    net.rehearse()
    assert "Detectable" in words(net.msoc).partition("Details of each run")[0]


def test_time_and_numbers_at_risk_are_plain_beside_the_weighted(study):
    result = study.results()["ow"]
    weighted = result["rates"].query("dp_cd.isna() and Stage == 'after'")["PersonTime"]
    shown = by_name(study.msoc, "other scales")["ow"][:2]
    pairs = zip(ARMS, weighted[:2], strict=True)
    assert shown == [f"{arm['time'].sum():,.0f} ({time:,.0f})" for arm, time in pairs]
    svg = (study.msoc / "figures/ow_curves.svg").read_text("utf-8")
    texts = re.findall(r">([^<>]+)</text>", svg)
    weight = result["weight_sum"].eval("N * MeanWeight")[0]
    for heading, first in (("At risk", len(ARMS[0])), ("Weighted", weight)):
        shown = float(texts[texts.index(heading) + 2].replace(",", ""))
        assert shown == pytest.approx(first, abs=2 * (heading == "Weighted"))


@pytest.mark.parametrize("grid", [{"one_round": False}, {"km_unit": 50}])
def test_the_weight_at_risk_is_that_of_the_rows(grid):
    found = fit(ROWS, ONE_ROUND, Weight="w", km_var="treated", risk_times=200, **grid)["at_risk"]
    assert len(found) > 6
    for level, time, people, weight in found.itertuples(index=False):
        own = ROWS.query(f"treated == {level} and time >= {time}")
        assert (people, weight) == (len(own), pytest.approx(own["w"].sum()))


@pytest.mark.parametrize("masked", [False, True])
def test_a_plain_time_that_is_no_other_total_leaves_rounded(masked):
    run = ONE_ROUND | {"RunID": "m", "Weight": "w", "Freq": "n", "secure_sums": masked}
    rows = ROWS.assign(n=ROWS["flag0"] + 1)
    rates = api.rehearse(by_site(rows), [run])["m"]["rates"]
    for level, found in zip((1, 0), rates["PlainTime"][:2], strict=True):
        sites = rows.query(f"treated == {level}").eval("total = time * n").groupby("dp_cd")
        times, people = sites["total"].sum(), sites["n"].sum()
        step = 2 ** np.round(np.log2(4 * times / people))
        assert found == pytest.approx((np.round(times / step) * step).sum(), abs=1e-6)
        assert abs(found - times.sum()) > 1


@pytest.mark.parametrize("keys", [{}, {"Weight": "w"}, {"firth": True}, {"ps_runid": "ps"}])
def test_the_estimate_without_a_site_is_that_of_a_refit(keys):
    def fitted(rows):
        runs = [SCORE] * ("ps_runid" in keys) + [ONE_ROUND | keys | {"RunID": "m"}]
        return api.rehearse(by_site(rows), runs)["m"]

    found, columns = fitted(ROWS)["without_site"].set_index("dp_cd"), ["Estimate", "StdErr"]
    for site in (1, 3):
        refit = fitted(ROWS[ROWS["dp_cd"] != site])["p_est"]
        assert_allclose(found.loc[site, columns], refit[columns].iloc[0], rtol=1e-8)


def test_without_the_only_site_that_has_treated_events_there_is_no_estimate():
    rows = ROWS.assign(event=ROWS["event"] * ((ROWS["dp_cd"] == 1) | (ROWS["treated"] == 0)))
    assert fit(rows, ONE_ROUND)["without_site"]["Estimate"].isna().tolist() == [True, False, False]


def test_the_report_says_how_it_left_each_site_out(study):
    shown = by_name(study.msoc, "without each site in turn")
    assert (shown["crude"][-1], shown["adjusted"][-1]) == ("Exact", "Approximate")
    others = ROWS[ROWS["dp_cd"] != 1]
    exact = fit(others, ONE_ROUND)["p_est"].iloc[0]
    assert shown["crude"][1] == "{HazardRatio:.2f} ({HRLowerCL:.2f} to {HRUpperCL:.2f})".format(
        **exact
    )
    refit = fit(others, ONE_ROUND, independent_vars="treated age", one_round=False)["p_est"].iloc[0]
    pooled = [float(number) for number in re.findall(r"[\d.]+", shown["adjusted"][1])]
    assert_allclose(
        pooled, refit[["HazardRatio", "HRLowerCL", "HRUpperCL"]].astype(float), atol=0.011
    )
    assert "Lower 95%, Hartung-Knapp" in words(study.msoc)
    assert "Without site 3" in (study.msoc / "figures/crude_sites.svg").read_text("utf-8")


@pytest.mark.parametrize("site_results", [True, False])
def test_under_masks_many_sites_show_the_extremes_if_their_estimates_open(network, site_results):
    score = SCORE | {"event_lev": 0, "independent_vars": "age"}
    rows, run = cohort(sites=5), WEIGHTED | {"RunID": "m", "ps_weight": "none"}
    keys = {"secure_sums": True, "site_results": site_results, "report": True}
    net = give_keys(network(rows, [score, run], **keys))
    assert_ends(net.rehearse(), 0)
    assert "without_site" not in net.results()["m"]
    assert bool(grids(net.msoc, "without each site")) == site_results
    if site_results:
        *_, site, estimate, how = by_name(net.msoc, "without each site")["m"]
        refit = fit(rows[rows["dp_cd"] != 1], ONE_ROUND)["p_est"]["HazardRatio"][0]
        assert (site, how) == ("Site 1", "Approximate")  # the highest, since 0 is the treated
        assert float(estimate.split()[0]) == pytest.approx(1 / refit, abs=0.011)


def test_the_terminal_calls_rows_rows(network):
    runs = [ONE_ROUND | {"RunID": name, "entry_var": "start"} for name in "ab"]
    ran = network(ROWS.assign(start=0), runs).rehearse()
    heads = ran.out.partition("The exposure in each run\n")[2].splitlines()[0]
    assert "Rows" in heads and "People" not in heads


def test_counts_that_leave_out_a_few_people_say_so_beneath_the_results(network, study):
    near = ONE_ROUND | {"RunID": "near", "where": {"Nearly all": "id > 1"}}
    runs, policy = [ONE_ROUND | {"RunID": "all"}, near], {"allow_expressions": True}
    policy |= {"min_cell_size": 11}
    net = network(ROWS.assign(id=ROWS.index + 1), runs, policy=policy, report=True)
    assert_ends(net.rehearse(), 0)
    assert int(by_name(net.msoc, "against Untreated")["near"][0].replace(",", "")) < len(ROWS) - 1
    assert "The counts of near leave out a few people" in words(net.msoc)
    assert "leave out a few people" not in words(study.msoc)
