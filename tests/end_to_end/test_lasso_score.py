"""A site's lasso score, against glmnet; and what is told of its codes."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dra_core.console.journal import Journal
from dra_core.errors import ConfigError, RunError
from dra_core.maths.lasso import PenalisedLogistic
from dra_site.analyses.scores import Scorer
from dra_site.cohort.sample import Block, Sample
from dra_site.commands.disclosure import in_plain_words, what_leaves
from dra_site.config import SiteConfig
from dra_site.parts import columns_of_run
from dra_site.rows import engine
from dra_site.rows.library import Library
from support.keys import give_keys
from support.network import Network
from support.site_run import coded_run, plan_of

R = json.loads((Path(__file__).parents[1] / "reference/lasso_answers.json").read_text())
ROWS = pd.DataFrame(R["rows"])
CLAIMS = pd.DataFrame(
    [(person, code, -(person % 366)) for code, who in R["held"].items() for person in who],
    columns=["id", "code", "day"],
)
LAYOUT = {"records_in": "claims", "person_var": "id", "code_var": "code", "day_var": "day"}
LISTED = {
    "RunID": "ps",
    "regr_type_cd": "logistic",
    "by_site": True,
    "one_round": True,
    "dependent_vars": "treated",
    "independent_vars": "year age region loss",
    "class_vars": "region",
    "lasso": 0.004,
}
SCORE = LISTED | LAYOUT | {"force_vars": "age region", "code_covariates": 365}
OUTCOME = {
    "RunID": "m",
    "regr_type_cd": "cox",
    "dependent_vars": "days",
    "censoring_var": "event",
    "independent_vars": "treated",
    "strata_vars": "dp_cd",
    "one_round": True,
    "ps_runid": "ps",
    "ps_weight": "overlap",
}


def with_code(code, people, day=0):
    return pd.DataFrame({"id": people, "code": code, "day": day})


def scorer(folder, keys, rows=ROWS, claims=CLAIMS):
    if not (data := folder / "data").exists():
        data.mkdir(parents=True)
        rows.to_parquet(data / "rows.parquet", index=False)
        claims.to_parquet(data / "claims.parquet", index=False)
    config = SiteConfig.parse({"dp_cd": 1, "request_dir": "exchange"}, "the site", folder)
    library = Library(config, folder / "cache", True, Journal(folder / "log", quiet=True))
    plan = plan_of(keys)
    return Scorer(library.table("rows", columns_of_run(plan), []), plan, None)


def logits(found):
    return Sample(found.rows.table, found.rows.roles, found.scores).gather(Block.number, "logit")


@pytest.mark.parametrize(
    ("case", "keys"),
    [
        ("plain", SCORE | {"exclude_codes": "RX*"}),
        ("weighted", SCORE | {"exclude_codes": "RX*", "weight": "w", "freq": "f"}),
        ("no_codes", LISTED | {"lasso": 1e-4}),
    ],
)
def test_the_scores_are_glmnets(tmp_path, case, keys):
    treated = ROWS.query("treated == 1")["id"]
    unused = [
        with_code("RX1", treated),
        with_code("C01", treated, 1),
        with_code("X", treated, -366),
    ]
    found = scorer(tmp_path, keys, claims=pd.concat([CLAIMS, CLAIMS[::3], *unused]))
    assert_allclose(logits(found), R[case]["logit"], atol=2e-6)
    (fit,) = found.summary()
    assert (fit.non_zero, fit.codes) == (R[case]["non_zero"], 60 * (case != "no_codes"))


def test_cross_validation_finds_a_good_penalty_in_any_order_and_only_once(tmp_path, monkeypatch):
    keys, shuffled = SCORE | {"lasso": "cv"}, ROWS.sample(frac=1, random_state=1)
    found = scorer(tmp_path / "a", keys)
    (fit,) = found.summary()
    assert R["good_penalties"][0] < fit.penalty < R["good_penalties"][1]
    other = scorer(tmp_path / "b", keys, shuffled, CLAIMS[::-1])
    assert_array_equal(logits(other), logits(found)[shuffled.index])
    monkeypatch.delattr(PenalisedLogistic, "cross_validated")
    assert_array_equal(logits(scorer(tmp_path / "a", keys)), logits(found))


@pytest.mark.parametrize("year", ["year - 2012", "year * 365 + 2e7", "2030 - year"])
def test_a_measurements_origin_and_unit_do_not_decide_its_penalty(tmp_path, year):
    found = scorer(tmp_path, SCORE, ROWS.eval(f"year = {year}"))
    assert_allclose(logits(found), R["plain"]["logit"], atol=2e-6)


@pytest.mark.parametrize("treated", [0, 1])
def test_one_stray_value_leaves_a_measurement_in_the_score(tmp_path, treated):
    is_stray = ROWS.index == (ROWS["treated"] == treated).idxmax()
    found = logits(scorer(tmp_path, SCORE, ROWS.assign(year=ROWS["year"].mask(is_stray, 999999))))
    slopes = [
        np.polyfit(ROWS["year"][~is_stray], each[~is_stray], 1)[0]
        for each in (found, np.array(R["plain"]["logit"]))
    ]
    assert slopes[0] == pytest.approx(slopes[1], rel=0.3) and slopes[1] > 0.1


def test_a_rare_flag_bears_a_codes_penalty_however_it_is_written(tmp_path):
    holders = ROWS.query("treated == 1")["id"][:8]
    keys, rows = SCORE | {"lasso": 1e-3}, ROWS.assign(rare=1 + ROWS["id"].isin(holders))
    as_code = scorer(tmp_path / "a", keys, claims=pd.concat([CLAIMS, with_code("RARE", holders)]))
    keys["independent_vars"] += " rare"
    assert_allclose(logits(scorer(tmp_path / "b", keys, rows)), logits(as_code), atol=1e-6)


def test_a_site_short_of_memory_names_a_limit_that_is_enough(tmp_path, monkeypatch):
    monkeypatch.setattr(engine, "_NEGLIGIBLE_BYTES", 0)
    with pytest.raises(RunError, match=r"memory_limit\. Ask the site to raise that to 400MB"):
        coded_run(tmp_path / "a", ROWS, CLAIMS, SCORE, memory_limit="300MB")
    assert coded_run(tmp_path / "b", ROWS, CLAIMS, SCORE, memory_limit="400MB").counts.rows == 900


def test_the_signature_of_the_codes_changes_only_with_the_terms(tmp_path):
    def signature(name, rows, claims):
        return scorer(tmp_path / name, SCORE, rows, claims).codes.signature

    later = pd.concat([CLAIMS[::-1], with_code("A", [1, 2], 9)])
    assert signature("a", ROWS, CLAIMS) == signature("b", ROWS[::-1], later)
    assert signature("a", ROWS, CLAIMS) != signature("c", ROWS, CLAIMS[1:])


def test_freq_is_so_many_people_and_a_person_is_one_row(tmp_path):
    keys, repeated = SCORE | {"lasso": "cv"}, ROWS.loc[ROWS.index.repeat(ROWS["f"])]
    counted = logits(scorer(tmp_path / "a", keys | {"freq": "f"}))
    assert_allclose(logits(scorer(tmp_path / "b", keys, repeated)), counted[repeated.index])
    by_person = logits(scorer(tmp_path / "c", SCORE | {"id_var": "id"}, repeated))
    assert_allclose(by_person, np.take(R["plain"]["logit"], repeated.index), atol=2e-6)


def test_a_person_with_two_index_dates_is_fitted_as_two_rows(tmp_path):
    rows = pd.concat([ROWS.assign(start=0), ROWS[:300].assign(start=-100)])
    keys = SCORE | {"index_var": "start"}
    found = scorer(tmp_path / "a", keys | {"id_var": "id"}, rows)
    assert found.rows.changing == "start"
    assert_allclose(logits(found), logits(scorer(tmp_path / "b", keys, rows)))


def test_a_row_whose_codes_are_unknown_has_no_score(tmp_path):
    rows = pd.concat([ROWS, ROWS[:50].assign(id=np.nan)])
    assert_allclose(logits(scorer(tmp_path, SCORE, rows)), R["plain"]["logit"], atol=2e-6)


def test_ridge_takes_codes_as_it_takes_columns(tmp_path):
    flags = {code: ROWS["id"].isin(who).astype(int) for code, who in R["held"].items()}
    keys = LISTED | {"lasso": None, "ridge": 2}
    wide = keys | {"independent_vars": " ".join([keys["independent_vars"], *flags])}
    assert_allclose(
        logits(scorer(tmp_path / "a", keys | LAYOUT | {"code_covariates": 365})),
        logits(scorer(tmp_path / "b", wide, ROWS.assign(**flags))),
        atol=1e-6,
    )


def results(folder, rows, claims, runs, **keys):
    net = Network(folder, rows, runs, policy={"allow_expressions": True}, **keys)
    for code in net.codes:
        claims.to_parquet(net.data(code) / "claims.parquet", index=False)
    (give_keys(net) if keys.get("secure_sums") else net).finish()
    return net.results()


def warnings(result):
    return " ".join(result["modelinfo"]["Value"])


def test_the_sites_balance_covers_every_code(tmp_path):
    runs = results(tmp_path, ROWS, CLAIMS, [SCORE | {"lasso": 0.004}, OUTCOME])
    found = runs["m"]
    (own,) = found["site_balance"].itertuples()
    smd = pd.Series(np.abs(R["smd"]), list(R["held"]))
    holders = CLAIMS.merge(ROWS).value_counts(["code", "treated"]).groupby("code").min()
    listed = found["balance"]["SMDAfter"].abs()
    assert own.MaxSMD == round(max(smd[holders >= 6].max(), listed.max()), 2)
    assert (own.Terms, own.NOver) == (66, (smd > 0.1).sum() + (listed > 0.1).sum())
    assert 0 < own.CodesChosen < runs["ps"]["ps_fit"]["NonZero"][0]
    assert runs["ps"]["ps_fit"].loc[0, ["Terms", "Codes", "Lambda"]].tolist() == [
        65,
        60,
        0.004,
    ]


def test_only_common_codes_are_named_and_balance_does_not_pass(tmp_path):
    treated, untreated = (ROWS.query(f"treated == {arm}")["id"] for arm in (1, 0))
    more = [with_code("RX1", [*treated[9:], *untreated[:9]]), with_code("RARE", treated[:5])]
    keys = SCORE | {"lasso": 10, "force_vars": SCORE["independent_vars"]}
    runs = results(tmp_path, ROWS, pd.concat([CLAIMS, *more]), [keys, OUTCOME])
    assert "at 0.5 or more: RX1." in warnings(runs["ps"])
    found = runs["m"]
    assert found["site_balance"]["Worst"][0].startswith("RX1, ")
    assert found["balance"]["SMDAfter"].abs().max() < 1e-6
    assert found["diagnostics"].set_index("Check").loc["balance", "Verdict"] != "pass"


def test_balance_does_not_pass_on_the_named_covariates_alone(tmp_path):
    keys = SCORE | {"force_vars": SCORE["independent_vars"]}
    found = results(tmp_path, ROWS, with_code("LATE", ROWS["id"], 5), [keys, OUTCOME])["m"]
    assert found["site_balance"].loc[0, ["NOver", "CodesChosen"]].tolist() == [0, 0]
    check = found["diagnostics"].set_index("Check").loc["balance"]
    assert check["Verdict"] == "not judged" and "site 1 uses no code" in check["Note"]


def test_a_rare_code_counts_but_is_not_named(tmp_path):
    rows = ROWS.assign(treated=(ROWS["id"] <= 12).astype(int))
    keys = SCORE | {"lasso": 10, "force_vars": "age", "independent_vars": "age", "class_vars": None}
    runs = results(tmp_path, rows, with_code("RARE", range(1, 6)), [keys, OUTCOME])
    assert "too few people have it" in warnings(runs["ps"])
    assert runs["m"]["site_balance"].loc[0, ["NOver", "MaxSMD", "Worst"]].tolist() == [
        1,
        0,
        "",
    ]
    assert "RARE" not in warnings(runs["ps"]) + warnings(runs["m"])


def test_odd_sites_do_not_stop_the_others(tmp_path):
    rows = ROWS.assign(dp_cd=np.digitize(ROWS["id"], [0, 700, 800, 860]))
    rows.loc[rows["dp_cd"] == 2, "treated"] = 1
    rows.loc[(rows["dp_cd"] == 3) & (rows["region"] == "e"), "treated"] = 1
    claims = pd.concat([CLAIMS.query("id < 860"), with_code("LATE", [900], 5)])
    runs = results(tmp_path, rows, claims, [SCORE | {"lasso": "cv"}])
    fit = runs["ps"]["ps_fit"]
    assert fit["Settled"].tolist() == [1, 0, 1, 1]
    assert fit["Separated"].tolist() == [0, 0, 1, 0]
    assert (fit["Codes"] > 0).tolist() == [True, False, True, False]


@pytest.mark.parametrize("site_results", [False, True])
def test_under_masks_the_center_learns_that_some_site_has_the_drugs_code(tmp_path, site_results):
    rows = ROWS.assign(dp_cd=1 + ROWS["id"] % 3)
    claims = pd.concat([CLAIMS, with_code("RX1", rows.query("treated == 1 and dp_cd == 2")["id"])])
    keys = SCORE | {"lasso": 10, "force_vars": SCORE["independent_vars"]}
    runs = results(
        tmp_path, rows, claims, [keys, OUTCOME], secure_sums=True, site_results=site_results
    )
    said, found = warnings(runs["ps"]), runs["m"]
    assert "At 1 site, a code correlates" in said and "RX1" not in said
    assert found["diagnostics"].set_index("Check").loc["balance", "Verdict"] != "pass"
    if site_results:
        assert runs["ps"]["ps_fit"]["Lambda"].tolist() == [10] * 3
        assert found["site_balance"]["NOver"].all()


def test_the_officer_is_told_that_codes_can_be_named():
    config = SiteConfig.parse({"dp_cd": 1, "request_dir": "exchange"}, "the site", Path())
    for words in (what_leaves, in_plain_words):
        assert "can name up to 5 codes" in " ".join(words([plan_of(SCORE)], config))


@pytest.mark.parametrize(
    ("keys", "remedy"),
    [({"NOINT": True}, "Remove NOINT"), ({"lasso": None, "force_vars": None}, "Add lasso: cv")],
)
def test_what_cannot_be_fitted_is_refused(keys, remedy):
    with pytest.raises(ConfigError, match=remedy):
        plan_of(SCORE | keys)
