"""The models whose answers R has saved. `tests/reference/make_answers.py` writes them again."""

import functools
import itertools
import json

from support.cohorts import PROJECT, RARE_COVARIATES

ANSWERS = PROJECT / "tests/reference/answers.json"

ROSSI = {
    "regr_type_cd": "cox",
    "dependent_vars": "week",
    "censoring_var": "arrest",
    "independent_vars": "fin age prio",
}
COX = {
    "regr_type_cd": "cox",
    "dependent_vars": "time",
    "censoring_var": "event",
    "independent_vars": "treated age dose",
}
LOGISTIC = {"regr_type_cd": "logistic", "dependent_vars": "treated", "independent_vars": "age dose"}
LINEAR = {"regr_type_cd": "linear", "dependent_vars": "score", "independent_vars": "age dose"}
_SCORES = LOGISTIC | {"independent_vars": "age region", "class_vars": "region"}
_CLASSES = {"independent_vars": "age region dose sex", "class_vars": "region sex"}

_COX_FEATURES = {
    "plain": {},
    "weights": {"Weight": "w", "km_var": "sex"},
    "freq": {"Freq": "n", "km_var": "region", "ph_test": "log"},
    "classes": _CLASSES | {"class_ref": {"region": "north"}},
    "robust": {"robust": True},
    "clusters": {"id_var": "patient", "km_var": "treated"},
    "entry": {"entry_var": "start", "km_var": "treated", "ph_test": "identity"},
    "ate": {"ps_runid": "ps", "km_var": "treated"},
    "all": _CLASSES
    | {"Weight": "w", "Freq": "n", "id_var": "patient", "entry_var": "start", "km_var": "sex"}
    | {"ph_test": "log", "ps_runid": "ps", "ps_weight": "overlap"},
}
_STRATA = {
    "pooled": "",
    "site": "dp_cd",
    "pooled_treated": "treated",
    "site_treated": "dp_cd treated",
}
_ONE_OFFS = {
    "att": {"ps_runid": "ps", "ps_weight": "att"},
    "stabilized": {"ps_runid": "ps", "ps_weight": "stabilized", "ps_truncate": 0.25},
    "time_unit": {"time_unit": 7, "ties": "efron"},
}
_REGRESSION_FEATURES = {
    "plain": {},
    "noint": {"NOINT": True},
    "weights": {"Weight": "w"},
    "freq": {"Freq": "n"},
    "all": _CLASSES | {"Weight": "w", "Freq": "n"},
    "clusters": {"id_var": "patient", "Weight": "w"},
}


def _case(data, run, scores=_SCORES):
    return {"data": data, "run": run} | ({"scores": scores} if "ps_runid" in run else {})


def _cox_cases():
    for ties, strata in itertools.product(("breslow", "efron"), ("", "dp_cd", "dp_cd wexp", "mar")):
        run = ROSSI | {"ties": ties, "strata_vars": strata}
        yield f"rossi-{ties}-{strata.replace(' ', '_') or 'pooled'}", _case("rossi", run)
    for (feature, keys), ties, (place, strata) in itertools.product(
        _COX_FEATURES.items(), ("breslow", "efron"), _STRATA.items()
    ):
        run = COX | keys | {"ties": ties, "strata_vars": strata}
        if "treated" not in strata or feature == "all":
            yield f"{feature}-{ties}-{place}", _case("mixed", run)
    for name, keys in _ONE_OFFS.items():
        yield name, _case("mixed", COX | keys)
    by_site = COX | {"ps_runid": "ps", "ps_weight": "stabilized", "strata_vars": "dp_cd"}
    yield "by_site", _case("mixed", by_site, _SCORES | {"by_site": True})


COX_CASES = dict(_cox_cases())
REGRESSION_CASES = {
    f"{base['regr_type_cd']}-{name}": _case("mixed", base | keys)
    for base in (LINEAR, LOGISTIC)
    for name, keys in _REGRESSION_FEATURES.items()
}
_ADJUSTED = COX | {"independent_vars": " ".join(["treated", *RARE_COVARIATES]), "ties": "efron"}
RARE_CASES = {
    "rare-pairs": _case("rare", _ADJUSTED | {"strata_vars": "dp_cd pair"}),
    "rare-weighted": _case(
        "rare",
        _ADJUSTED | {"strata_vars": "dp_cd", "ps_runid": "ps"},
        LOGISTIC | {"independent_vars": " ".join(RARE_COVARIATES)},
    ),
}
CASES = COX_CASES | REGRESSION_CASES | RARE_CASES


def runs_of(name):
    case = CASES[name]
    scores = [case["scores"] | {"RunID": "ps"}] if "scores" in case else []
    return [*scores, case["run"] | {"RunID": "fit"}]


@functools.cache
def answers():
    return json.loads(ANSWERS.read_text())
