"""The manual's commands run, and print what it says that they print."""

import itertools
import re
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
from numpy.testing import assert_allclose

from dra_center.api import load_results
from dra_site.config import load_site
from support.cases import COX
from support.cohorts import PROJECT, mixed, rossi
from support.manual import blocks, follow, page, run_command, section
from support.network import assert_ends, dra_site, fit

CRON = "From cron or Task Scheduler"


def test_the_readmes_demo(tmp_path):
    readme = (PROJECT / "README.md").read_text(encoding="utf-8")
    demo, _ = (body.splitlines()[-1] for _, body in blocks(readme, "sh"))
    assert "-0.346444" in run_command(demo, tmp_path)


def numbered_steps(text):
    return dict(enumerate(re.findall(r"^## \d\. (.*?)(?=^## )", text, re.MULTILINE | re.DOTALL), 1))


def test_an_analyst_and_three_operators_follow_their_guides(tmp_path):
    rows = mixed()
    theirs = rows.rename(columns={"time": "days", "event": "stroke"})
    theirs["drug"] = theirs.pop("treated").map({1: "new", 0: "old"})
    analyst, sites = tmp_path / "analyst", [tmp_path / f"site{code}" for code in (1, 2, 3)]
    guides = {analyst: numbered_steps(page("analyst.md"))}
    for (code, own), site in zip(theirs.groupby("dp_cd"), sites, strict=True):
        (site / "data").mkdir(parents=True)
        own.drop(columns="dp_cd").to_csv(site / "data/cohort.csv", index=False)
        text = re.sub(r"(dp_cd: |site ?|reply)1\b", rf"\g<1>{code}", page("operator.md"))
        guides[site] = numbered_steps(text)

    def take(step, *folders):
        with ThreadPoolExecutor() as pool:
            list(pool.map(follow, (guides[folder][step] for folder in folders), folders))

    def send(*names):
        for name, site in itertools.product(names, sites):
            shutil.copy(analyst / name, site)

    take(2, analyst, *sites)
    take(3, analyst, *sites)
    lines = [path.read_text() for path in tmp_path.glob("*/*.line")]
    (analyst / "network.keys").write_text("".join(lines))
    send("network.keys", "request.yaml")
    take(4, analyst, *sites)
    take(5, analyst)
    for _ in range(3):
        send("round.zip")
        take(5, *sites)
        for reply in tmp_path.glob("site?/reply?.zip"):
            shutil.copy(reply, analyst)
        take(6, analyst)
    send("round.zip")
    take(6, *sites)
    take(7, analyst)

    found = load_results(analyst / "request.yaml")["crude"]["p_est"]
    run = COX | {"independent_vars": "treated", "ties": "efron", "xconv": 1e-10}
    pooled = fit(rows.rename(columns={"dp_cd": "place"}), run, strata_vars="place")["p_est"]
    assert_allclose(found["Estimate"], pooled["Estimate"], rtol=1e-7)


def test_the_tutorial_and_the_privacy_officers_look_at_it(tmp_path):
    follow(page("tutorial.md"), tmp_path)
    assert (tmp_path / "dra-demo/exchange/bleeding/msoc/report.html").exists()
    follow(page("privacy.md").replace("$ dra-center demo --study\n", ""), tmp_path)


def test_the_examples_in_python(tmp_path):
    follow(section("analyst.md", "From Python"), tmp_path)
    assert (tmp_path / "study/exchange_linear/msoc/bp_p_est.csv").exists()


def test_the_example_of_a_sas_wrapper(tmp_path):
    follow(page("sas.md"), tmp_path)
    assert (tmp_path / "request.yaml").exists()


@pytest.mark.parametrize(("heading", "transfer"), [(CRON, "shared"), ("By hand", "manual")])
def test_a_way_of_running_takes_a_request_through_a_round(network, heading, transfer):
    net = network(rossi().assign(dp_cd=1), transfer=transfer)
    net.config(1).with_name("request.yaml").write_bytes(net.request.read_bytes())
    follow(section("transfer.md", heading), net.config(1).parent)
    assert len(list(net.exchange.glob("msoc1/site1_r0001_*.json"))) == 1


def test_the_lines_for_cron_and_task_scheduler(network):
    net = network(rossi().assign(dp_cd=1))
    net.config(1).with_name("request.yaml").write_bytes(net.request.read_bytes())
    scheduled = blocks(section("transfer.md", CRON), "crontab", "bat")
    lines = [line for _, body in scheduled for line in body.splitlines()]
    for line in reversed(lines):  # the center first
        found = re.search(r"(dra-\w+)(?:\.exe)? run \S+[/\\](\w+\.yaml) (--\w+)", line)
        run_command("{} run {} {}".format(*found.groups()), net.config(1).parent)
    assert len(list(net.exchange.glob("msoc1/*.json"))) == len(lines) / 2


def test_the_example_of_an_exception(tmp_path):
    assert_ends(dra_site("init", tmp_path), 0)
    path, ((_, exception),) = tmp_path / "site.yaml", blocks(page("audit.md"), "yaml")
    path.write_text(path.read_text() + exception)
    assert load_site(path).policy_for("bleeding").allow_event_times
