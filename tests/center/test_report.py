import re
import shutil

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

from support.cases import COX
from support.cohorts import mixed, rossi
from support.network import EXAMPLE_1, EXAMPLE_2, NO_GUARDS, assert_ends, dra_center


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

    def open_report(msoc, unfold=True):
        reports.append((msoc / "report.html").as_uri())
        page.goto(reports[-1])
        assert "could not be drawn" not in page.content()
        if unfold:
            page.evaluate("document.querySelectorAll('details').forEach(d => d.open = true)")
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
        return page

    yield open_report
    page.close()
    assert (faults, requests) == ([], reports)


def figures(page, run_id=None):
    """A run's, or else the summary's."""
    drawn = page.locator(f"#run-{run_id} figure" if run_id else "[id^=part-] figure").all()
    assert all(figure.locator("svg").bounding_box()["height"] > 80 for figure in drawn)
    return " ".join(figure.text_content() for figure in drawn)


def test_the_demo(opened, tmp_path):
    ran = dra_center("demo", tmp_path)
    assert_ends(ran, 0, "-0.346444   0.190236", "-0.357741   0.191086", "0.4808197   1.0169222")
    page = opened(tmp_path / "exchange/msoc", unfold=False)
    assert "0.71 (0.49 to 1.03)" in page.locator("table").first.inner_text()  # fin, in table 3
    assert "0.71 (0.49 to 1.03)" in figures(page)
    for run_id, estimate in (("dc1", "-0.3464"), ("dc2", "-0.3577")):
        assert estimate in page.locator(f"#run-{run_id} table").first.inner_text()
        for words in (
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
    assert "Each site's own fit" in figures(page, "weighted")
    for words in ("Standardised mean difference", "Kaplan-Meier", "At risk"):
        assert words in figures(page)


@pytest.fixture
def few_figures(monkeypatch):
    """Those of the details take most of the time."""
    for limit in ("_MOST_FIGURES", "_FEWEST_FIGURES"):
        monkeypatch.setattr(f"dra_center.report.drawing.{limit}", 5)


def fourteen_runs():
    crude = COX | {"independent_vars": "treated", "strata_vars": "dp_cd", "one_round": True}
    scores = {"regr_type_cd": "logistic", "dependent_vars": "treated", "by_site": True}
    scores |= {"independent_vars": "age dose region", "class_vars": "region", "one_round": True}
    curves = {"km_var": "treated", "km_unit": 2, "risk_times": [10, 20], "ph_test": "log"}
    designs = [
        curves | {"ps_match": 1, "subgroups": {"sex": list(map(str, set(mixed()["sex"])))}},
        curves,
        *({"ps_weight": weights} for weights in ("att", "overlap", "stabilized")),
        *({"ps_match": 2}, {"ps_trim": "overlap"}, {"ps_strata": 5}, {"ps_truncate": 0.1}),
        {"ps_match": 1, "strata_vars": "dp_cd ps_set"},
    ]
    outcomes = [crude | {"ps_runid": "ps"} | design for design in designs]
    outcomes += [crude, crude | {"firth": True}, crude | {"ties": "efron", "alpha": 0.1}]
    return [
        scores | {"RunID": "ps"},
        *(run | {"RunID": f"r{n}", "label": f"Analysis {n}"} for n, run in enumerate(outcomes, 1)),
    ]


def test_a_study_opens_with_its_answers_and_prints_in_six_pages(opened, network, few_figures):
    labels = {"treated": {1: "Drug A", 0: "Drug B"}, "age": "Age in years"}
    keys = {"report": True, "title": "A against B", "labels": labels}
    net = network(mixed(), fourteen_runs(), policy=NO_GUARDS, **keys)
    ran = net.rehearse()
    assert_ends(ran, 0, "The exposure in each run")
    page = opened(net.msoc, unfold=False)
    answers = page.locator("table").first
    for number in range(1, 14):
        ratio = pd.read_csv(net.msoc / f"r{number}_p_est.csv")["HazardRatio"][0]
        row = answers.locator(f"tr:has(a[href='#about-r{number}'])")
        assert f"{ratio:.2f} (" in row.inner_text() and f"{ratio:.2f} (" in figures(page)
        assert row.bounding_box()["y"] < 1.5 * page.viewport_size["height"]
        assert f"{ratio:.2f} (" in ran.out.partition("The exposure in each run")[2]
    treated = mixed().query("treated == 1")
    crude = answers.locator("tr:has(a[href='#about-r11']) td").all_inner_texts()
    rate = 1000 * treated["event"].sum() / treated["time"].sum()
    assert crude[3:6] == [f"{len(treated):,}", f"{treated['event'].sum():,}", f"{rate:.3g}"]
    titles = ["Results", "Checks", "Methods", "Attrition", "The groups", "Risk over time"]
    assert page.locator("h2").all_inner_texts() == [*titles, "Details of each run"]
    assert page.inner_text("h1") == "A against B"
    for words in ("Age in years", "Drug A", "Propensity score", "At risk"):
        assert words in figures(page)
    assert "residual" not in figures(page) and not page.locator("details[open]").count()
    assert len(re.findall(rb"/Type /Page\b", page.pdf(format="A4"))) in (4, 5, 6)
    answers.locator("a[href='#about-r2']").click()
    assert page.locator("#run-r2 table").first.is_visible()
    assert "stops at 5 figures" in page.inner_text("#details")


def test_a_verdict_fails_only_where_its_threshold_is_missed(opened, network, few_figures):
    rng, n = np.random.RandomState(4), 3000
    age, site = rng.normal(size=n), np.arange(n) % 2 + 1
    treated = rng.binomial(1, 1 / (1 + np.exp(-3 * age)))
    time = rng.exponential(np.exp(treated * np.where(site == 1, 1, -1)))
    rows = {"dp_cd": site, "age": age, "treated": treated, "time": time, "event": 1}
    rows["noise"] = rng.normal(size=n)
    scores = {"regr_type_cd": "logistic", "dependent_vars": "treated", "by_site": True}
    cox = COX | {"independent_vars": "treated", "strata_vars": "dp_cd", "describe_vars": "age"}
    runs = [
        *(scores | {"RunID": name, "independent_vars": name} for name in ("age", "noise")),
        cox | {"RunID": "apart", "ps_runid": "age", "ps_weight": "overlap"},
        cox | {"RunID": "blind", "ps_runid": "noise"},
    ]
    runs = [run | {"one_round": True} for run in runs]
    net = network(pd.DataFrame(rows), runs, policy=NO_GUARDS, report=True)
    assert_ends(net.rehearse(), 0)
    checks = opened(net.msoc).locator("#part-2 tbody tr").all()
    cells = (row.locator("td").all_inner_texts() for row in checks[:2])
    marks = ["".join(own[at][0] for at in (2, 3, 5, 6)) for own in cells]
    assert marks == ["✓✗✓✗", "✗✓✓✗"]


def test_names_stay_text_and_a_failed_run_says_why(opened, network):
    level = "<img src=x>$\\frac$"
    rows = rossi().assign(job=rossi()["wexp"].map({0: level, 1: "z"}))
    run = EXAMPLE_2 | {"independent_vars": "job", "class_vars": "job", "strata_vars": "dp_cd job"}
    net = network(rows, [EXAMPLE_1, run, run | {"RunID": "m", "strata_vars": "dp_cd"}], report=True)
    net.rehearse()
    page = opened(net.msoc)
    assert "refused by allow_event_times" in page.inner_text("#run-dc1")
    assert "aliased" in page.inner_text(".alert:has-text('Warning: dc2')")
    assert level in figures(page, "m") and level in figures(page)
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


@pytest.mark.parametrize("broken", ["report.figures.bubbles", "report.page.Details"])
def test_a_fault_in_drawing_loses_no_table(network, monkeypatch, broken):
    monkeypatch.setattr(f"dra_center.{broken}", lambda *arguments: 1 / 0)
    net = network(report=True)
    ran = net.rehearse()
    net.assert_gives_the_papers_estimates()
    assert ran.code == 0 and net.has_ended
    report = net.msoc / "report.html"
    assert "could not be" in (report.read_text() if report.exists() else ran.err)


@pytest.mark.parametrize(("media", "width"), [("screen", 1300), ("print", 680)])  # A4, less margins
def test_no_table_is_clipped(opened, network, few_figures, media, width):
    """Long labels, every check, every scale, and twenty reasons for leaving rows out."""
    scores, _, curves, *_ = fourteen_runs()
    where = {f"Hospitalisation criterion {n}": f"abs(age - {50 + n}) > 0.1" for n in range(20)}
    first = curves | {"label": "Major_gastrointestinal_bleeding_on_treatment_" * 2, "where": where}
    firth = fourteen_runs()[-2]
    adjusted = COX | {"RunID": "adj", "independent_vars": "treated age region", "robust": True}
    labels = {"treated": {1: "Acetylsalicylic acid with clopidogrel", 0: "Phenprocoumon alone"}}
    runs = [scores, first, firth, adjusted | {"class_vars": "region"}]
    policy = NO_GUARDS | {"allow_expressions": True}
    net = network(mixed(), runs, policy=policy, report=True, labels=labels)
    assert_ends(net.rehearse(), 0)
    page = opened(net.msoc)
    page.set_viewport_size({"width": width, "height": 900})
    page.emulate_media(media=media)
    too_wide = "t => t.getBoundingClientRect().width > t.closest('.parts, details').clientWidth + 1"
    clipped = f"tables => tables.filter({too_wide}).map(t => t.innerText.slice(0, 80))"
    assert page.eval_on_selector_all("table", clipped) == []
    assert all(name in " ".join(page.inner_text("#part-4").split()) for name in where)
