"""Labels for coded outcomes, labels that name nothing, and labels in a rehearsal."""

import pytest

from dra_center.exports.labels import idle_labels
from dra_center.exports.runs import Names
from dra_core.console.shipped import shipped
from dra_core.spec.presentation import Presentation
from dra_core.spec.request import load_request, parse_request
from support.cohorts import rossi
from support.network import EXAMPLE_2, NO_GUARDS, PAPER, assert_ends, fit

CODED = {"records_in": "claims", "person_var": "id", "code_var": "code", "day_var": "day"}
CODED |= EXAMPLE_2 | {"censoring_var": "", "outcome_codes": "I21* I22*"}


@pytest.mark.parametrize(
    ("labels", "name"),
    [
        ({}, "I21*, I22*"),
        ({"I22*, i21*": "Heart attack"}, "Heart attack"),
        ({"outcome_codes": "Heart attack"}, "Heart attack"),
        ({"I21*": "Heart attack", "I22*": "Heart attack"}, "Heart attack"),
        ({"I21*": "First heart attack"}, "First heart attack, I22*"),
    ],
)
def test_each_way_to_label_a_coded_outcome(tmp_path, labels, name):
    names = Names(Presentation.parse({"labels": labels}, "r.yaml").labels)
    assert names.coded_outcome(("I21*", "I22*")) == name
    assert not warnings_on(tmp_path, CODED, labels=labels)


def warnings_on(folder, run, **keys):
    top = {"request_id": "r", "dp_cd_list": "1 2", "reg_ds_in": "rows", "runs": [run]}
    return list(idle_labels(parse_request(top | keys, folder / "request.yaml")))


@pytest.mark.parametrize(
    ("labels", "hint"),
    [
        ({"agee": "Age"}, 'Did you mean "age"?'),
        ({"I21": "Heart attack"}, 'Did you mean "I21*"?'),
        ({"weight=1": "Light"}, "Correct it, or remove it."),
        ({"age": {"lable": "Age"}}, 'no level of age. Did you mean "label"?'),
        ({"fin=yes": "Aid"}, "no level of fin."),
        ({"prio=nonee": "None"}, 'no level of prio. Did you mean "none"?'),
    ],
)
def test_a_label_that_names_nothing_is_warned_of(tmp_path, labels, hint):
    run = CODED | {"class_vars": "prio", "class_levels": {"prio": "none some"}}
    (of_all,) = warnings_on(tmp_path, run, labels=labels)
    (of_one,) = warnings_on(tmp_path, run | {"labels": labels})
    assert hint in of_all and of_one == f"Run dc2: {of_all}"


@pytest.mark.parametrize("name", ["safety/bleeding.yaml", "claims/request.yaml"])
def test_the_demos_labels_all_name_something(name):
    request = load_request(shipped(f"requests/{name}"))
    assert request.settings.labels and not list(idle_labels(request))


def test_the_commands_warn_and_the_report_has_the_outcomes_label(network):
    rows, labels = rossi().assign(dp_cd=1, id=rossi().index), {"I21* I22*": "Rearrest", "agee": "A"}
    net = network(rows, [CODED], policy=NO_GUARDS | {"allow_expressions": True}, labels=labels)
    records = rows.query("arrest == 1").assign(code="I21.0", day=rows["week"])
    records.to_parquet(net.data(1) / "claims.parquet")
    for ran in (net.center("check"), net.rehearse(), net.center("report")):
        assert_ends(ran, 0, 'labels has "agee"')
    assert "Cox model of Rearrest" in (net.msoc / "report.html").read_text(encoding="utf-8")


def test_a_rehearsal_takes_a_run_as_a_request_file_has_it():
    shown = {"Label": "Main", "labels": {"age": "Age"}, "title": "Aid", "suppress_under": 11}
    result = fit(rossi(), EXAMPLE_2 | shown | {"report": True, "last_runid_in": 0})
    assert list(result["p_est"]["Estimate"].round(6)) == PAPER["dc2"]
