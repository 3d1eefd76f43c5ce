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
from support.manual import blocks, follow, page, run_command
from support.network import assert_ends, dra_site, fit


def test_the_readmes_demo(tmp_path):
    readme = (PROJECT / "README.md").read_text(encoding="utf-8")
    demo, _ = (body.strip().split(" && ")[-1] for _, body in blocks(readme, "sh"))
    assert "-0.346444" in run_command(demo, tmp_path)


def numbered_steps(text):
    return dict(enumerate(re.split(r"^## \d\. ", text, flags=re.MULTILINE)))


def test_an_analyst_and_two_operators_follow_their_guides(tmp_path):
    rows = mixed().assign(dp_cd=mixed()["dp_cd"].clip(upper=2))
    theirs = rows.rename(columns={"time": "days", "event": "stroke", "treated": "exposed"})
    analyst, sites = tmp_path / "analyst", [tmp_path / "site1", tmp_path / "site2"]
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


@pytest.mark.parametrize(
    ("name", "made"),
    [
        ("tutorial.md", "dra-demo/exchange/bleeding/msoc/report.html"),
        ("python.md", "study/exchange_linear/msoc/bp_p_est.csv"),
        ("sas.md", "request.yaml"),
    ],
)
def test_a_page_that_starts_from_nothing(tmp_path, name, made):
    follow(page(name), tmp_path)
    assert (tmp_path / made).exists()


@pytest.mark.parametrize(("name", "transfer"), [("cron.md", "shared"), ("by-hand.md", "manual")])
def test_a_page_on_running_takes_a_request_through_a_round(network, name, transfer):
    net = network(rossi().assign(dp_cd=1), transfer=transfer)
    net.config(1).with_name("request.yaml").write_bytes(net.request.read_bytes())
    follow(page(name), net.config(1).parent)
    assert len(list(net.exchange.glob("msoc1/site1_r0001_*.json"))) == 1


def test_the_lines_for_cron_and_task_scheduler(network):
    net = network(rossi().assign(dp_cd=1))
    net.config(1).with_name("request.yaml").write_bytes(net.request.read_bytes())
    lines = [line for _, b in blocks(page("cron.md"), "crontab", "bat") for line in b.splitlines()]
    for line in reversed(lines):  # the center first
        found = re.search(r"(dra-\w+)(?:\.exe)? run \S+[/\\](\w+\.yaml) (--\w+)", line)
        run_command("{} run {} {}".format(*found.groups()), net.config(1).parent)
    assert len(list(net.exchange.glob("msoc1/*.json"))) == len(lines) / 2


def test_the_example_of_an_exception(tmp_path):
    assert_ends(dra_site("init", tmp_path), 0)
    path, ((_, exception),) = tmp_path / "site.yaml", blocks(page("privacy.md"), "yaml")
    path.write_text(path.read_text() + exception)
    assert load_site(path).policy_for("bleeding").allow_event_times
