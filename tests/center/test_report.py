import shutil

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

from support.cases import COX
from support.cohorts import rossi
from support.network import EXAMPLE_1, EXAMPLE_2, assert_ends, dra_center


@pytest.fixture(scope="module")
def browser():
    found = [path for name in ("chromium", "chromium-browser") if (path := shutil.which(name))]
    if not found:
        pytest.skip("no Chromium is on the PATH")
    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--disable-component-update"]
        yield playwright.chromium.launch(executable_path=found[0], args=quiet)


@pytest.fixture
def opened(browser):
    """Opens a report. Any console error or further request fails the test."""
    page, faults, requests, reports = browser.new_page(), [], [], []
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", faults.append)
    page.on("request", lambda request: requests.append(request.url))

    def open_report(msoc):
        reports.append((msoc / "report.html").as_uri())
        page.goto(reports[-1])
        assert "could not be drawn" not in page.inner_text("body")
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
        return page

    yield open_report
    page.close()
    assert (faults, requests) == ([], reports)


def figures(page, run_id):
    drawn = page.locator(f"#run-{run_id} figure").all()
    assert all(figure.locator("svg").bounding_box()["height"] > 80 for figure in drawn)
    return " ".join(figure.text_content() for figure in drawn)


def test_the_demo(opened, tmp_path):
    ran = dra_center("demo", tmp_path)
    assert_ends(ran, 0, "-0.346444   0.190236", "-0.357741   0.191086", "0.4808197   1.0169222")
    page = opened(tmp_path / "exchange/msoc")
    for run_id, estimate in (("dc1", "-0.3464"), ("dc2", "-0.3577")):
        assert estimate in page.locator(f"#run-{run_id} table").first.inner_text()
        for words in (
            "Forest plot",
            "Mean martingale residual",
            "Mean deviance residual",
            "Surviv",
        ):
            assert words in figures(page, run_id)
    assert "site 3:" in page.inner_text("#provenance").replace("\xa0", " ")


def test_the_example_study(opened, tmp_path):
    dra_center("init", "--example", tmp_path)
    dra_center("run", tmp_path / "request.yaml")
    page = opened(tmp_path / "exchange/msoc")
    estimates = pd.read_csv(tmp_path / "exchange/msoc/weighted_p_est.csv")
    assert f"{estimates['HazardRatio'][0]:.4f}" in page.inner_text("#run-weighted")
    assert "Proportional hazards" in page.inner_text("#run-weighted")
    assert "ROC curve" in figures(page, "ps")
    for words in ("Standardised mean difference", "Kaplan-Meier", "Each site's own fit"):
        assert words in figures(page, "weighted")


def test_names_stay_text_and_a_failed_run_says_why(opened, network):
    level = "<img src=x>$\\frac$"
    rows = rossi().assign(job=rossi()["wexp"].map({0: level, 1: "z"}))
    run = EXAMPLE_2 | {"independent_vars": "job", "class_vars": "job", "strata_vars": "dp_cd job"}
    net = network(rows, [EXAMPLE_1, run, run | {"RunID": "m", "strata_vars": "dp_cd"}], report=True)
    net.rehearse()
    page = opened(net.msoc)
    assert "refused by allow_event_times" in page.inner_text("#run-dc1")
    assert "aliased" in page.inner_text("#run-dc2 .alert")
    assert level in figures(page, "m")
    assert "thinned" in page.inner_text("#provenance")


def test_twenty_sites_a_hundred_terms_and_a_thousand_strata(opened, network):
    rng, n = np.random.RandomState(2), 20_000
    rows = pd.DataFrame(rng.normal(size=(n, 100))).add_prefix("x")
    run = COX | {"RunID": "m", "independent_vars": list(rows), "strata_vars": "dp_cd ward"}
    more = {"dp_cd": np.arange(n) % 20 + 1, "ward": np.arange(n) // 400, "event": 1}
    net = network(rows.assign(time=rng.exponential(size=n), **more), [run], report=True)
    assert_ends(net.rehearse(), 0)
    page = opened(net.msoc)
    assert page.locator("#run-m table").first.locator("tbody tr").count() == 100
    assert "of 1,001 rows" in page.inner_text("#run-m")
    assert "8 of 1,000 curves" in figures(page, "m")


def test_the_report_is_made_from_the_tables_alone(network):
    net = network(report=True)
    assert_ends(net.center("report"), 2, "no results yet")
    net.rehearse()
    before = (net.msoc / "report.html").read_bytes()
    (net.msoc / "report.html").unlink()
    for name in ("inputfiles", ".sent", "msoc1", "msoc2", "msoc3"):
        shutil.rmtree(net.exchange / name)
    assert_ends(net.center("report"), 0)
    assert (net.msoc / "report.html").read_bytes() == before


@pytest.mark.parametrize("broken", ["report.figures.bubbles", "report.page.RunPage"])
def test_a_fault_in_drawing_loses_no_table(network, monkeypatch, broken):
    monkeypatch.setattr(f"dra_center.{broken}", lambda *arguments: 1 / 0)
    net = network(report=True)
    ran = net.rehearse()
    net.assert_gives_the_papers_estimates()
    assert ran.code == 0 and net.has_ended
    report = net.msoc / "report.html"
    assert "could not be" in (report.read_text() if report.exists() else ran.err)
