"""The study runs whose answers R has saved. `tests/reference/make_answers.py` writes them again."""

import functools
import json

import numpy as np

from dra_center import api
from support.cases import COX, LINEAR, LOGISTIC
from support.cohorts import PROJECT, mixed
from support.network import NO_GUARDS, by_site

STUDY_ANSWERS = PROJECT / "tests/reference/study_answers.json"


@functools.cache
def study_rows():
    rows, rng = mixed(), np.random.RandomState(3)
    spared = (rows["dp_cd"] == 2) & (rows["treated"] == 1) & (rows.index % 3 > 0)
    return rows.assign(
        event=rows["event"].mask(spared, 0),  # so that the sites disagree
        visits=rng.poisson(rows["time"] / 20 * np.exp(0.3 * rows["treated"] - 0.1 * rows["dose"])),
        log_time=np.log(rows["time"]),
        untreated_event=rows["event"] * (1 - rows["treated"]) * (rows.index % 5 == 0),
    )


WITHIN = COX | {"independent_vars": "treated", "strata_vars": "dp_cd", "ties": "efron"}
ONE_ROUND = WITHIN | {"one_round": True}
POISSON = {"regr_type_cd": "poisson", "dependent_vars": "visits", "independent_vars": "treated age"}
_REGION = {"independent_vars": "age dose region", "class_vars": "region"}
SCORES = {
    "own": LOGISTIC | _REGION | {"by_site": True, "one_round": True},
    "own_ridged": LOGISTIC | _REGION | {"by_site": True, "one_round": True, "ridge": 2},
    "own_repeated": LOGISTIC | {"by_site": True, "one_round": True, "Freq": "n"},
    "pooled": LOGISTIC | _REGION,
}

_RATES = POISSON | {"offset_var": "log_time"}
_FAMILIES = {
    "poisson": POISSON,
    "rates": _RATES,
    "rates_noint": _RATES | {"NOINT": True},
    "rates_all": _RATES | _REGION | {"Weight": "w", "Freq": "n", "robust": True},
    "rates_clusters": _RATES | {"Weight": "w", "id_var": "patient"},
    "risk_ratios": POISSON | {"dependent_vars": "event", "robust": True},
    "ridge_cox": COX | {"ridge": 30, "strata_vars": "dp_cd", "exposure_var": "treated"},
    "ridge_cox_across": COX | _REGION | {"ridge": 5, "ties": "efron"},
    "ridge_logistic": LOGISTIC | _REGION | {"ridge": 5, "Weight": "w"},
    "ridge_poisson": _RATES | {"ridge": 40, "exposure_var": "treated"},
}
_PROFILES = {
    "crude": ONE_ROUND | {"ph_test": "log"},
    "crude_all": ONE_ROUND
    | {"Weight": "w", "entry_var": "start", "strata_vars": "dp_cd sex", "ties": "breslow"}
    | {"alpha": 0.1},
    "firth": ONE_ROUND | {"firth": True},
    "firth_monotone": ONE_ROUND | {"firth": True, "censoring_var": "untreated_event"},
}
_OWN = ONE_ROUND | {"ps_runid": "own"}
_BY_SET = {"strata_vars": "dp_cd ps_set"}
_ON_TREATED = {"independent_vars": "treated", "ps_runid": "pooled"}
_DESIGNS = {
    "ate": _OWN | {"subgroups": {"sex": "F M"}},
    "trimmed": _OWN | {"ps_trim": "overlap", "ps_weight": "att"},
    "trimmed_ridged": _OWN | {"ps_runid": "own_ridged", "ps_trim": 0.3, "ps_weight": "overlap"},
    "unweighted": _OWN | {"ps_trim": 0.25, "ps_weight": "none"},
    "pairs": _OWN | {"ps_match": 1, "ps_trim": "overlap", "subgroups": {"sex": "F M"}},
    "triples": _OWN | {"ps_match": 3, "ps_caliper": 0.5, "Weight": "w", "entry_var": "start"},
    "within_sets": _OWN | {"ps_match": 2} | _BY_SET,
    "fine_att": _OWN | {"ps_strata": 12, "ps_weight": "att", "subgroups": {"sex": "M"}},
    "fine_ate": _OWN | {"ps_strata": 30, "ps_weight": "ate"},
    "fine_repeated": _OWN | {"ps_runid": "own_repeated", "ps_strata": 7, "Freq": "n"},
    "within_strata": _OWN | {"ps_strata": 5, "ps_weight": "none"} | _BY_SET,
    "pooled_pairs": _OWN | {"ps_runid": "pooled", "ps_match": 1},
    "adjusted_pairs": COX | {"ps_runid": "own", "ps_match": 2, "subgroups": {"sex": "F M"}},
    "logistic_pairs": LOGISTIC | _ON_TREATED | {"dependent_vars": "event", "ps_match": 2},
    "poisson_fine": _RATES | _ON_TREATED | {"ps_strata": 8, "subgroups": {"sex": "F M"}},
    "linear_pairs": LINEAR | _ON_TREATED | {"ps_match": 1, "subgroups": {"sex": "F M"}},
    "linear_trimmed": LINEAR | _ON_TREATED | {"ps_trim": 0.3},
}
STUDY_CASES = _FAMILIES | _PROFILES | _DESIGNS


def fit_all(rows, runs, policy=NO_GUARDS | {"allow_expressions": True}):
    """Runs by RunID, in one request, after those of SCORES that they use."""
    used = {run.get("ps_runid") for run in runs.values()} - set(runs)
    runs = {name: run for name, run in SCORES.items() if name in used} | runs
    listed = [run | {"RunID": name} for name, run in runs.items()]
    return api.rehearse(by_site(rows), listed, policy=policy)


@functools.cache
def study_answers():
    return json.loads(STUDY_ANSWERS.read_text())
