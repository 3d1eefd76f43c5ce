"""What a release stored opens and resumes. Its own finished tables are the expected values."""

import json
import zipfile
from pathlib import Path

import pandas as pd
import pytest
import yaml

from dra_center import api
from support.network import Network, assert_ends, contents

FORMATS = sorted(Path(__file__).parent.glob("format*"))
# These change whenever the schedule of rounds, or the wording of a fact, does.
SCHEDULE = {"convrg_status", "iter_parms_hist", "modelinfo"}

FROM_ROUNDED_BINS = {"resid_sum_by_pct", "roc", "association", "hl_partition", "hl_chisq"}
CURVES = {"km", "risk"}  # those of 0.2 were rough
pytestmark = pytest.mark.parametrize("release", FORMATS, ids=lambda path: path.name)


def opened(release, moment, root):
    with zipfile.ZipFile(release / f"{moment}.zip") as archive:
        archive.extractall(root)
    return Network.existing(root, codes=[1, 2])


def assert_same_numbers(found, expected):
    assert found.ending == "converged", found.reason
    for name in set(expected) - SCHEDULE - FROM_ROUNDED_BINS:
        table = expected[name]
        pd.testing.assert_frame_equal(found[name][table.columns], table, rtol=1e-6, obj=name)


@pytest.mark.parametrize("moment", ["awaiting", "replied"])
def test_a_request_in_flight_resumes(tmp_path, release, moment):
    expected = opened(release, "finished", tmp_path / "finished").results()
    net = opened(release, moment, tmp_path / moment)
    net.request.write_text(net.request.read_text().replace("runid_in: 0", "runid_in: 1"))
    assert_ends(net.finish(), 0)
    found = net.results()
    for run_id, result in expected.items():
        assert_same_numbers(found[run_id], result)
    for code in net.codes:
        assert_ends(net.site(code, "show", "--ledger"), 0, "intact")


def test_a_finished_request_opens_and_stays_as_it_is(tmp_path, release):
    net = opened(release, "finished", tmp_path)
    before = contents(net.exchange)
    assert_ends(net.center(), 0)
    assert_ends(net.site(1), 0)
    assert json.loads(net.center("status", "--json").out)["state"] == "ended"
    assert contents(net.exchange) == before
    assert list(api.load_results(net.request)) == ["a", "b", "lm", "ps", "w"]
    assert_ends(net.site(1, "show", "--round", "1", "--values"), 0, "RowCounts")
    assert_ends(net.site(1, "show", "--ledger"), 0, "intact")
    assert_ends(net.center("report"), 0, "report.html")


def test_a_finished_request_takes_one_more_weighted_run(tmp_path, release):
    net = opened(release, "finished", tmp_path)
    before = contents(net.msoc)
    runs = yaml.safe_load(net.request.read_text())["runs"]
    net.edit(runs=[*runs, runs[-1] | {"RunID": "again"}])
    assert_ends(net.finish(), 0)
    assert_same_numbers(net.results()["again"], net.results()["w"])
    assert before.items() <= contents(net.msoc).items()


def test_a_deleted_table_comes_back_or_is_said_to_be_lost(tmp_path, release):
    net = opened(release, "finished", tmp_path)
    expected = net.results()
    for run_id in expected:
        (net.msoc / f"{run_id}_p_est.parquet").unlink()
    assert_ends(net.center(), 0)
    found = net.results()
    assert "p_est" in found["lm"]
    for run_id, result in found.items():
        if "p_est" in result:
            assert_same_numbers(result, expected[run_id])
        else:
            assert "The deleted tables p_est cannot be made again" in result.warnings[-1]


def test_a_deleted_record_ends_as_the_sites_were_told(tmp_path, release):
    net = opened(release, "finished", tmp_path)
    expected = net.results()["lm"]
    (net.msoc / "lm_outcome.json").unlink()
    assert_ends(net.center(), 0)
    assert_same_numbers(net.results()["lm"], expected)
