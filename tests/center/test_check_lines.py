"""What `dra-center check` tells of a whole request, and how a site is shown its codes."""

from dra_center.commands.check import expected_rounds, request_lines
from dra_core.spec import RunSpec
from dra_core.spec.request import load_request
from support.people import CRUDE, OWN

REQUEST = """
request_id: study
dp_cd_list: 1 2 3
blind: true
reg_ds_in: cohort
records_in: claims
person_var: id
code_var: code
day_var: day
regr_type_cd: cox
dependent_vars: days
strata_vars: dp_cd
exposure_var: treated
runs:
  - {RunID: crude, outcome_codes: [heart failure, I50], independent_vars: treated, one_round: true}
  - {RunID: adjusted, outcome_codes: I21, independent_vars: treated age}
"""


def loaded(folder, text=REQUEST):
    (folder / "request.yaml").write_text(text)
    return load_request(folder / "request.yaml")


def test_one_approval_is_asked_for_once(tmp_path):
    (line,) = (line for line in request_lines(loaded(tmp_path)) if "dra-site approve" in line)
    assert "of crude, adjusted," in line


def test_a_blind_request_tells_the_rounds_of_its_results_too(tmp_path):
    assert "Expect 3 to 5 rounds in all." in request_lines(
        loaded(tmp_path, REQUEST.replace("blind: true", ""))
    )
    blind = list(request_lines(loaded(tmp_path)))
    assert {"Expect 1 round in all.", "The results then take 3 to 5 rounds."} <= {*blind}


def test_a_code_with_a_space_is_shown_as_one_code(tmp_path):
    assert loaded(tmp_path).runs[0].plan.formulas == ('outcome_codes "heart failure" I50',)


def test_under_masks_a_run_waits_for_the_levels_of_its_scores_classes_too():
    common = {"dp_cd_list": "1 2 3", "reg_ds_in": "cohort", "secure_sums": True}
    score = OWN | common | {"independent_vars": "age sex", "class_vars": "sex"}
    run = RunSpec.parse(CRUDE | common | {"ps_runid": "ps"}, "m")
    for levels, most in (({}, 3), ({"class_levels": {"sex": "F M"}}, 2)):
        assert expected_rounds(run.scored_by(RunSpec.parse(score | levels, "ps"))) == (1, most)
