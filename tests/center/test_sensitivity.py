import math

import pyarrow as pa
import pytest

from dra_center.tables.sensitivity import sensitivity
from support.cases import COX
from support.cohorts import mixed
from support.plans import fit_plan
from support.site_run import plan_of

RUN = {"RunID": "m", "independent_vars": "treated", "exposure_var": "treated"}


def e_values(family, share, *ratios, status=0):
    keys = COX if family == "cox" else {"regr_type_cd": family, "dependent_vars": "event"}
    logs = (ratio and math.log(ratio) for ratio in ratios)
    tables = {
        "effect": [dict(zip(("Estimate", "LowerCL", "UpperCL"), logs, strict=True))],
        "convrg_status": [{"Status": status}],
    }
    tables = {name: pa.Table.from_pylist(rows) for name, rows in tables.items()}
    return list(sensitivity(plan_of(keys | RUN), tables, share).to_pylist()[0].values())


def explained(e_value):
    """The risk ratio that a confounder of this strength, with both, can account for."""
    return e_value**2 / (2 * e_value - 1)


@pytest.mark.parametrize(
    ("family", "share", "ratios", "risk_ratios"),
    [
        ("poisson", 0.9, (3.9, 1.8, 8.7), (3.9, 1.8)),
        ("cox", 0.15, (0.5, 0.25, 0.8), (2, 1.25)),
        ("cox", 0.16, (4, 0.9, 20), (0.75 / (1 - 0.5**0.5), 1)),
        ("logistic", 0.16, (9, 4, 20), (3, 2)),
        ("logistic", 0.1, (0.5, 0.2, 1.2), (2, 1)),
    ],
)
def test_a_confounder_of_that_strength_explains_the_ratio(family, share, ratios, risk_ratios):
    assert list(map(explained, e_values(family, share, *ratios))) == pytest.approx(risk_ratios)


def test_no_estimate_has_no_e_value():
    assert e_values("cox", 0.5, None, None, None) == [None, None]
    assert e_values("cox", 0.5, 2, 1.5, 3, status=2) == [None, None]


def test_firths_e_value_is_of_its_own_limits():
    rows = mixed().assign(event=lambda rows: rows["event"] * (rows.index % 9 == 0))
    rows.loc[rows.query("treated == 1 and event == 1").index[2:], "event"] = 0
    tables = fit_plan(rows, COX | RUN, strata_vars="dp_cd", one_round=True, firth=True)
    ratios = tables["p_est"].loc[0, ["HazardRatio", "HRUpperPLCL"]].to_numpy(float)
    assert explained(tables["sensitivity"].loc[0].to_numpy()) == pytest.approx(1 / ratios)
