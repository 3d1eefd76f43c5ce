"""What `check` lists as leaving covers all that real replies hold."""

import json

import numpy as np
import pandas as pd
import pytest

from dra_core.catalogue import REPLIES, kinds_sent
from dra_core.spec.request import load_request
from support.cases import COX, LINEAR, LOGISTIC
from support.forging import records_in
from support.network import NO_GUARDS, Network, assert_ends
from support.studies import ONE_ROUND, POISSON, SCORES, study_rows

_CHECKED = {"robust": True, "ph_test": "log"}
RUNS = {
    "own": SCORES["own"],
    "pooled": LOGISTIC,
    "by_site": LOGISTIC | {"by_site": True, "id_var": "patient"},
    "linear": LINEAR,
    "clustered": LINEAR | {"id_var": "patient", "exposure_var": "treated"},
    "poisson": POISSON | {"offset_var": "log_time", "subgroups": {"sex": "F"}},
    "within": COX | {"strata_vars": "dp_cd"},
    "checked": COX | _CHECKED | {"strata_vars": "dp_cd sex", "km_var": "treated"},
    "across": COX,
    "given": COX | _CHECKED | {"ties": "efron", "tbl_events_time_set": "times"},
    "weighted": COX | {"ps_runid": "pooled", "km_var": "treated"},
    "risks": COX | {"km_var": "treated", "risk_times": "20 40", "id_var": "patient"},
    "gridded": ONE_ROUND | {"km_var": "treated", "km_unit": 20, "risk_times": "20 40"},
    "crude": ONE_ROUND,
    "matched": ONE_ROUND | _CHECKED | {"ps_runid": "own", "ps_match": 1, "subgroups": {"sex": "F"}},
}


@pytest.fixture(scope="module")
def sent(tmp_path_factory):
    """For each run its specification, and the kinds of record in any of its replies."""
    rows = study_rows().query("dp_cd == 1")
    runs = [run | {"RunID": name} for name, run in RUNS.items()]
    net = Network(tmp_path_factory.mktemp("disclosure"), rows, runs, policy=NO_GUARDS)
    infolder = load_request(net.request).settings.infolder
    infolder.mkdir(exist_ok=True)
    pd.DataFrame({"time": np.arange(1.0, 61)}).to_csv(infolder / "times.csv", index=False)
    assert_ends(net.rehearse(), 0)
    kinds = {name: set() for name in RUNS}
    for header in net.outbox(1).glob("*_r*.json"):
        for entry in json.loads(header.read_bytes())["runs"]:
            parcel = records_in(header.with_name(entry["file"]["name"]))
            kinds[entry["run_id"]] |= {type(record) for _, record in parcel.tagged()}
    specs = {spec.run_id: spec for spec in load_request(net.request).runs}
    return {n: (s.scored_by(specs.get(s.ps_runid)), kinds[n]) for n, s in specs.items()}


@pytest.mark.parametrize("name", RUNS)
def test_a_reply_holds_only_what_is_listed(sent, name):
    spec, kinds = sent[name]
    assert kinds and kinds <= set(kinds_sent(spec.plan))


def test_nothing_for_one_event_time_is_listed_unless_the_run_asks_for_it(sent):
    for spec, kinds in sent.values():
        is_listed = any(kind.grain == "event_time" for kind in kinds_sent(spec.plan))
        is_sent = any(kind.grain == "event_time" for kind in kinds)
        is_asked = bool(spec.plan.model.pools_risk_sets or (spec.km_var and not spec.km_unit))
        assert is_listed == is_sent == is_asked, spec.run_id


def test_every_record_has_its_own_name_and_words_for_a_privacy_officer():
    assert len({kind.wire for kind in REPLIES}) == len(REPLIES)
    assert all(kind.words().endswith(".") for kind in REPLIES)
    assert len({kind.words() for kind in REPLIES}) == len(REPLIES)
