"""What a release stored opens and resumes. Its own finished tables are the expected values."""

import json
import zipfile
from pathlib import Path

import pandas as pd
import pytest
import yaml

from dra_center import api
from dra_core.formats import FORMAT
from support.network import Network, assert_ends, contents

FORMATS = sorted(Path(__file__).parent.glob("format*"))
# These change whenever the schedule of rounds, or the wording of a fact, does.
SCHEDULE = {"convrg_status", "iter_parms_hist", "modelinfo"}

FROM_ROUNDED_BINS = {"resid_sum_by_pct", "roc", "association", "hl_partition", "hl_chisq"}
# docs/upgrading.md says what was wrong in these.
CORRECTED = {"km", "risk", "ph_test", "diagnostics", "sensitivity"}
IN_FLIGHT = [path for path in Path(__file__).parent.glob("format*/*") if path.stem != "finished"]
each_release = pytest.mark.parametrize("release", FORMATS, ids=lambda path: path.name)


def opened(release, moment, root):
    with zipfile.ZipFile(release / f"{moment}.zip") as archive:
        archive.extractall(root)
    for key in root.rglob("*.key"):
        key.chmod(0o600)
    return Network.existing(root, codes=[1, 2])


def assert_same_numbers(found, expected):
    assert found.ending == "converged", found.reason
    assert set(expected) <= set(found)
    for name in set(expected) - SCHEDULE - FROM_ROUNDED_BINS - CORRECTED:
        table = expected[name]
        pd.testing.assert_frame_equal(found[name][table.columns], table, rtol=1e-6, obj=name)


@pytest.mark.parametrize("saved", sorted(IN_FLIGHT), ids=lambda p: f"{p.parent.name}-{p.stem}")
def test_a_request_in_flight_starts_its_runs_again(tmp_path, saved):
    release, moment = saved.parent, saved.stem
    expected = opened(release, "finished", tmp_path / "finished").results()
    net = opened(release, moment, tmp_path / moment)
    net.request.write_text(net.request.read_text().replace("runid_in: 0", "runid_in: 1"))
    assert_ends(net.center(), 0, "begun by an earlier release", "sent")
    assert_ends(net.finish(), 0)
    found = net.results()
    for run_id, result in expected.items():
        assert_same_numbers(found[run_id], result)
    for code in net.codes:
        assert_ends(net.site(code, "show", "--ledger"), 0, "intact")


@each_release
def test_a_finished_request_opens_and_stays_as_it_is(tmp_path, release):
    net = opened(release, "finished", tmp_path)
    before = contents(net.exchange)
    assert_ends(net.center(), 0)
    assert_ends(net.site(1), 0)
    assert json.loads(net.center("status", "--json").out)["state"] == "ended"
    assert contents(net.exchange) == before
    runs = [run["RunID"] for run in yaml.safe_load(net.request.read_text())["runs"]]
    assert list(api.load_results(net.request)) == runs
    rounds = {path.name[1:5] for path in net.dplocal(1).glob("req/*/sent/r*")}
    assert len(rounds) > 2
    for round_ in rounds:
        assert_ends(net.site(1, "show", "--round", round_, "--values"), 0, "Table ")
    assert_ends(net.site(1, "show", "--ledger"), 0, "intact")
    assert_ends(net.center("report"), 0, "report.html")


@each_release
def test_a_finished_request_takes_one_more_weighted_run(tmp_path, release):
    net = opened(release, "finished", tmp_path)
    before = {name: held for name, held in contents(net.msoc).items() if "estimates." not in name}
    runs = yaml.safe_load(net.request.read_text())["runs"]
    net.edit(runs=[*runs, runs[-1] | {"RunID": "again"}])
    assert_ends(net.finish(), 0)
    assert_same_numbers(net.results()["again"], net.results()["w"])
    assert before.items() <= contents(net.msoc).items()


@each_release
def test_a_deleted_table_comes_back_if_the_release_kept_a_copy(tmp_path, release):
    net = opened(release, "finished", tmp_path)
    expected = net.results()["lm"]
    (net.msoc / "lm_p_est.parquet").unlink()
    assert_ends(net.center(), 0)
    found = net.results()["lm"]
    if release.name == "format1":
        assert "The deleted tables p_est cannot be made again" in found.warnings[-1]
    else:
        assert_same_numbers(found, expected)


@each_release
def test_a_deleted_record_ends_as_the_sites_were_told(tmp_path, release):
    net = opened(release, "finished", tmp_path)
    (net.msoc / "lm_outcome.json").unlink()
    assert_ends(net.center(), 0)
    assert net.results()["lm"].ending == "converged"
    assert (net.msoc / "lm_p_est.csv").exists()


@pytest.mark.parametrize("release", ["format1", "format3"])
def test_a_site_tells_an_earlier_center_to_upgrade_and_sends_no_number(tmp_path, release):
    net = opened(Path(__file__).with_name(release), "awaiting", tmp_path)
    before = set(contents(net.outbox(1)))
    assert_ends(net.site(1), 1, "the center must upgrade to dra 0.4")
    (header,) = (net.outbox(1) / name for name in set(contents(net.outbox(1))) - before)
    assert json.loads(header.read_text())["format_version"] == FORMAT
    assert_ends(net.center(), 0, "starts again")
