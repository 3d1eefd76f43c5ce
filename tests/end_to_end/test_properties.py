"""What holds of a study whatever the method, over random mixes of its features."""

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from support.studies import ONE_ROUND, SCORES, fit_all, study_rows

DESIGNS = st.sampled_from(
    [
        *({"ps_weight": weights} for weights in ("ate", "att", "overlap", "stabilized")),
        {"ps_match": 1},
        {"ps_match": 2, "ps_exact": "sex"},
        {"ps_match": 3, "strata_vars": "dp_cd ps_set"},
        {"ps_strata": 6, "ps_weight": "att"},
        {"ps_strata": 4, "strata_vars": "dp_cd ps_set"},
    ]
)
OPTIONS = st.fixed_dictionaries(
    {},
    optional={"ps_trim": st.just("overlap"), "Weight": st.just("w"), "ties": st.just("breslow")},
)
CURVES = {"km_var": "treated", "km_unit": 5, "risk_times": "20 40"}
DESCRIBING = st.lists(
    st.sampled_from(
        [
            CURVES,
            {"subgroups": {"sex": "F M"}},
            {"describe_vars": "score dose"},
            {"periods": "10 30"},
        ]
    ),
    min_size=1,
)
# The first two have only a few distinct scores, so nearly every match is drawn among ties.
TERMS = st.sampled_from(["region", "region sex", "region age"])
QUICK = settings(max_examples=5, derandomize=True, deadline=None)


def score_on(terms, **keys):
    classes = [name for name in terms.split() if name != "age"]
    return SCORES["own"] | {"independent_vars": terms, "class_vars": classes} | keys


@QUICK
@given(TERMS, DESIGNS, OPTIONS, DESCRIBING)
def test_keys_that_only_describe_and_other_runs_change_no_estimate(terms, design, options, keys):
    run = ONE_ROUND | {"ps_runid": "own"} | design | options
    described = run | {key: value for each in keys for key, value in each.items()}
    other = ONE_ROUND | {"ps_runid": "own", "ps_match": 2, "dependent_vars": "dose"}
    alone = fit_all(study_rows(), {"own": score_on(terms), "m": run})
    among = fit_all(study_rows(), {"own": score_on(terms), "other": other, "m": described})
    for name in ("effect", "rates"):
        pd.testing.assert_frame_equal(among["m"][name], alone["m"][name], rtol=1e-10)


@QUICK
@given(TERMS, DESIGNS, OPTIONS, st.sampled_from([(1, 2), (0, 1), ("new", "old")]), st.booleans())
def test_under_any_coding_and_names_the_ratio_the_rates_and_the_risks_point_one_way(
    terms, design, options, coding, is_harmful
):
    rows = study_rows().assign(event=1)
    rows["time"] = np.ceil(rows["time"] * np.where(rows["treated"] == is_harmful, 0.5, 2))
    run = ONE_ROUND | {"ps_runid": "own", "one_round": False} | design | options | CURVES
    run |= {"risk_times": "10 15"}
    plain = fit_all(rows, {"own": score_on(terms), "m": run})["m"]
    rows["treated"] = rows["treated"].map({1: coding[0], 0: coding[1]})
    rows = rows.rename(columns={"treated": "arm", "time": "days"})
    run |= {"independent_vars": "arm", "km_var": "arm", "dependent_vars": "days"}
    run |= {"class_vars": "arm" * isinstance(coding[0], str)}
    score = score_on(terms, dependent_vars="arm", event_lev=coding[0])
    found = fit_all(rows, {"own": score, "m": run})["m"]

    def contrasts(result):
        rates = result["rates"].query("dp_cd.isna() and Stage == 'after' and Group == 'difference'")
        risks = result["risk"].query("Group == 'difference'")
        return [result["effect"]["Estimate"].item(), rates["Rate"].item(), *risks["Risk"]]

    assert_allclose(contrasts(found), contrasts(plain), rtol=1e-6)
    assert (np.sign(contrasts(found)) == (1 if is_harmful else -1)).all()


@QUICK
@given(TERMS, DESIGNS, OPTIONS)
def test_with_nothing_to_do_the_reviewers_keys_change_no_estimate(terms, design, options):
    """No value is missing, no event competes, and one period holds all of follow-up."""
    run = ONE_ROUND | {"ps_runid": "own", "robust": True} | design | options
    more = {"fine_gray": True, "competing_lev": 9, "periods": 1e6}
    plain = fit_all(study_rows(), {"own": score_on(terms), "m": run})["m"]["effect"]
    runs = {"own": score_on(terms, missing_covariates="indicator"), "m": run | more}
    found = fit_all(study_rows(), runs)["m"]
    for table in (found["effect"], found["periods"][:1]):
        assert_allclose(table[["Estimate", "StdErr"]], plain[["Estimate", "StdErr"]], rtol=1e-8)
