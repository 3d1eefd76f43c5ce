"""The tables in msoc, the tables given in infolder, and the Python API."""

import shutil

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dra_center import api
from support.cohorts import rossi
from support.network import EXAMPLE_1, EXAMPLE_2, OPT_IN, assert_ends, by_site, fit

APPENDIX_D = """baseln_hazard baseln_survival cens_sum convrg_status cov_est glob_null_chisq
iter_parms_hist modelfit modelinfo model_coeff p_est resid_sum resid_sum_by_pct"""


def test_every_table_is_written_as_parquet_and_csv_at_full_precision(network):
    net = network()
    net.finish()
    for name in (*APPENDIX_D.split(), "nobs"):
        stored = pd.read_parquet(net.msoc / f"dc2_{name}.parquet")
        text = pd.read_csv(net.msoc / f"dc2_{name}.csv", engine="pyarrow")
        assert list(text) == list(stored)
        numeric = list(stored.select_dtypes("number"))
        assert_allclose(text[numeric].to_numpy(float), stored[numeric].to_numpy(float), rtol=0)


def test_the_papers_tables_4_and_5():
    result = fit(rossi(), EXAMPLE_2, policy={})
    counts = [[134, 36, 98], [149, 42, 107], [149, 36, 113], [432, 114, 318]]
    assert result["cens_sum"][["Total", "Event", "Censored"]].to_numpy().tolist() == counts
    criteria = [[1100.863717] * 3, [1072.203117, 1078.203117, 1086.411712]]
    assert_allclose(result["modelfit"].iloc[:, 1:].T, criteria, rtol=0, atol=5e-7)
    assert result.rounds <= 4


@pytest.mark.parametrize("run", [EXAMPLE_1, EXAMPLE_2])
def test_model_coeff_serves_as_initial_values(network, run):
    run = run | {"class_vars": "fin"}
    first, second = (
        network(runs=[run | more], policy=OPT_IN) for more in ({}, {"tbl_inital_est": "b"})
    )
    first.rehearse()
    shutil.copy(first.msoc / f"{run['RunID']}_model_coeff.csv", second.request.with_name("b.csv"))
    second.rehearse()
    before, after = (net.results()[run["RunID"]] for net in (first, second))
    assert_allclose(after["iter_parms_hist"].iloc[0, 2:], before["p_est"]["Estimate"], rtol=1e-12)
    assert after.rounds <= before.rounds


def test_given_event_times_that_lack_one_are_an_error(network):
    net = network(runs=[EXAMPLE_1 | {"tbl_events_time_set": "times"}], policy=OPT_IN)
    pd.DataFrame({"week": range(1, 52)}).to_csv(net.request.with_name("times.csv"), index=False)
    assert_ends(net.rehearse(), 1, "an event time that times lacks")
    assert not list(net.msoc.glob("*.csv"))


def test_a_level_stays_text_in_a_spreadsheet_and_a_terminal(network):
    levels = (
        rossi()["wexp"].map({0: "=cmd|'/c calc'!A1", 1: "z"}).mask(rossi()["mar"] == 1, "\x1b[2J")
    )
    run = EXAMPLE_2 | {"independent_vars": "job", "class_vars": "job"}
    net = network(rossi().assign(job=levels), [run])
    ran = net.rehearse()
    assert "\\x1b[2J" in ran.out and "\x1b" not in ran.text
    cells = pd.read_csv(net.msoc / "dc2_p_est.csv")["ClassVal0"]
    assert list(cells) == ["\\x1b[2J", "'=cmd|'/c calc'!A1"]
    assert set(net.results()["dc2"]["p_est"]["ClassVal0"]) < set(levels)


def test_run_request_and_load_results(network):
    net = network(runs=[EXAMPLE_1, EXAMPLE_2])
    assert api.run_request(net.request, once=True) == {}
    net.edit(test_env_cd=1, test_sites=[str(net.config(code)) for code in net.codes])
    results = api.run_request(str(net.request))
    assert [result.ending for result in results.values()] == ["failed", "converged"]
    assert results["dc2"]["p_est"].equals(api.load_results(net.request)["dc2"]["p_est"])
    with pytest.raises(KeyError, match=r"It failed: .*allow_event_times"):
        results["dc1"]["p_est"]


def test_the_api_raises_its_own_errors(network):
    with pytest.raises(api.TimedOut):
        api.run_request(network(wait_time_max=0).request)
    with pytest.raises(api.ConfigError, match="ties"):
        api.rehearse(by_site(rossi()), EXAMPLE_2 | {"ties": "exact"})


def test_rehearse_takes_frames_as_analysts_have_them():
    rows = rossi().assign(band=pd.cut(rossi()["age"], [0, 25, 99]), unused=[1, "a"] * 216)
    keys = {"independent_vars": rows.columns[-2:-1], "class_vars": "band"}
    found = fit(rows, EXAMPLE_2 | keys)["p_est"]
    young = fit(rossi().assign(young=rows["age"] <= 25), EXAMPLE_2, independent_vars="young")
    assert found["Estimate"][0] == pytest.approx(young["p_est"]["Estimate"][0])
    with pytest.raises(api.ConfigError, match="list of DataFrames"):
        api.rehearse(rows, EXAMPLE_2)
