"""What a site finds in records that link or match badly, and what it tells the center of that."""

import numpy as np
import pandas as pd
import pytest

from dra_center import api
from dra_core.errors import DataError
from dra_core.plan.raw import NewUsers
from dra_core.records.patterns import RecordDoubt, Spelling
from dra_site.release.drafts import PatternPeople
from support import formats
from support.network import Network, dra_site
from support.site_run import coded_run

LAYOUT = {"records_in": "claims", "person_var": "id", "code_var": "code", "day_var": "day"}
COX = {"regr_type_cd": "cox", "dependent_vars": "days", "independent_vars": "treated"}
COX |= {"strata_vars": "dp_cd", "one_round": True, "outcome_codes": "K92.1"} | LAYOUT
SCORE = {"RunID": "ps", "regr_type_cd": "logistic", "dependent_vars": "treated", "by_site": True}
SCORE |= {"independent_vars": "age", "force_vars": "age", "one_round": True} | LAYOUT
SCORE |= {"code_covariates": 365, "lasso": 0.005}
POLICY = {"allow_expressions": True}

IDS = np.arange(200)
PEOPLE = pd.DataFrame({"id": IDS, "treated": IDS % 2, "age": 40 + IDS * 7 % 43, "days": 300})


def coded(code, people, day=-5):
    return pd.DataFrame({"id": people, "code": code, "day": day})


# Everyone has a visit, and a third bleed. Diabetes is commoner among the treated.
BLEEDS = coded("K92.1", IDS[::3], 1 + IDS[::3])
RECORDS = pd.concat([coded("Z00", IDS), coded("E11.9", [*IDS[1:90:2], *IDS[:30:2]]), BLEEDS])


def warnings(folder, people=PEOPLE, records=RECORDS, keys=None, **more):
    return " ".join(
        coded_run(folder, people, records, COX | (keys or {}), **more).records.warnings()
    )


def test_sound_records_draw_no_warning(tmp_path):
    assert not warnings(tmp_path, keys={"where": 'not has("E11* A00", -9, -1)'})


@pytest.mark.parametrize(
    ("patterns", "code", "spellings"),
    [
        ("E11.9", "E11.9", [Spelling.AS_ASKED]),
        ("E11.9", "e11.9", [Spelling.LETTER_CASE]),
        ("E11.*", "E119", [Spelling.PUNCTUATION]),
        ("E119", "e11.9", [Spelling.LETTER_CASE, Spelling.PUNCTUATION]),
        ("00093005801", 93005801, [Spelling.ZEROS]),
        ("00093*", "93005801", [Spelling.ZEROS]),
        ("00093005801", "00093-0058-01", [Spelling.PUNCTUATION]),
        ("E11.9 E119", "E119", [Spelling.AS_ASKED]),
        ("E11.9", "E11.91", []),
        ("250.0", "250.00", []),
    ],
)
def test_the_cohorts_people_are_counted_once_in_each_spelling(tmp_path, patterns, code, spellings):
    people = pd.concat([PEOPLE, PEOPLE[:9]])
    records = coded(code, [*range(30), *range(20), *range(900, 950)], 5)
    run = coded_run(tmp_path, people, records, COX | {"outcome_codes": patterns})
    _, found = run.records.drafts()
    assert found.lists[0][0].tolist() == [30 * (each in spellings) for each in Spelling]


def test_a_start_that_fits_is_not_sought_without_its_zeros(tmp_path):
    records = pd.concat([coded("00093005801", IDS, 5), coded("93000", IDS)])
    assert not warnings(tmp_path, records=records, keys={"outcome_codes": "00093*"})


def test_a_few_people_are_told_as_nobody_is():
    few, none = (PatternPeople([np.array([[40, n, 0, 0], [n, 0, n, n]])]).told(6) for n in (5, 0))
    assert few.enough.tolist() == none.enough.tolist() == [[1, 0, 0, 0], [0, 0, 0, 0]]
    assert few.is_main.tolist() == none.is_main.tolist() == [1, 0]


def with_ids(rows, ids):
    return rows.assign(id=np.asarray(ids)[rows["id"]])


LONG = 10**16 + 1001 * IDS


@pytest.mark.parametrize(
    ("ids", "kind", "save"),
    [
        (LONG, "float64", None),
        (LONG, "float64", formats.text()),
        (LONG, "float64", formats.xlsx),
        (2**24 + IDS, "float32", None),
    ],
)
def test_ids_that_a_float_cannot_hold_are_refused(tmp_path, ids, kind, save):
    with pytest.raises(DataError, match='"id" has ids too long for the floating-point'):
        warnings(tmp_path, with_ids(PEOPLE, ids), with_ids(RECORDS, ids.astype(kind)), save=save)


def test_such_ids_are_refused_in_the_cohort_too(tmp_path):
    with pytest.raises(DataError, match="floating-point"):
        warnings(tmp_path, with_ids(PEOPLE, LONG * 1.0), with_ids(RECORDS, LONG))


@pytest.mark.parametrize("ids", [LONG, LONG.astype(str), 2.0**53 - 1 - IDS])
def test_long_ids_that_are_exact_are_linked(tmp_path, ids):
    run = coded_run(tmp_path, with_ids(PEOPLE, ids), with_ids(RECORDS, ids), COX)
    assert np.flatnonzero(run.after.events()).tolist() == BLEEDS["id"].tolist()


def test_ids_in_another_letter_case_are_refused_unless_case_tells_people_apart(tmp_path):
    names = np.array([f"AB{each}" for each in IDS])
    records = pd.concat([with_ids(RECORDS, names), coded("K92.1", ["ab1"], 5)])
    with pytest.raises(DataError, match="only in letter case"):
        warnings(tmp_path / "a", with_ids(PEOPLE, names), records)
    names[199] = "ab0"
    assert not warnings(tmp_path / "b", with_ids(PEOPLE, names), records)


@pytest.mark.parametrize("long", [200, 40])
def test_ids_cut_to_fifteen_digits_draw_a_warning(tmp_path, long):
    ids = np.where(long > IDS, 10**15, 10**14) + 1001 * IDS
    cut = np.where(long > IDS, ids // 10 * 10, ids)
    assert "have any record" in warnings(tmp_path, with_ids(PEOPLE, ids), with_ids(RECORDS, cut))


def test_only_a_file_of_the_cohorts_outcomes_may_lack_most_people(tmp_path):
    assert not warnings(tmp_path / "a", records=BLEEDS)
    assert "have any record" in warnings(tmp_path / "b", records=RECORDS.query("id < 60"))


def dated(unit):
    start = pd.Timestamp("2020-01-01")
    on = start + pd.to_timedelta(RECORDS["day"], "D")
    people, records = PEOPLE.assign(start=start), RECORDS.assign(day=on).reset_index(drop=True)
    if unit:
        for rows, name in ((people, "start"), (records, "day")):
            rows[name] = (rows[name] - pd.Timestamp(0)) // pd.Timedelta(1, unit)
    return people, records


@pytest.mark.parametrize(
    ("unit", "kinds", "is_said"),
    [("s", {}, True), ("ms", {}, True), ("s", {"day": "number"}, False), ("D", {}, False)],
)
def test_seconds_draw_a_warning_until_their_kind_is_given(tmp_path, unit, kinds, is_said):
    said = warnings(tmp_path, *dated(unit), {"index_var": "start", "column_kinds": kinds})
    assert ("may hold seconds" in said) == bool(said) == is_said


@pytest.mark.parametrize(
    ("unit", "day"), [(None, "9999-12-31"), (None, "1900-01-01"), ("D", 2932896)]
)
def test_a_date_that_stands_for_none_draws_a_warning(tmp_path, unit, day):
    people, records = dated(unit)
    records["day"] = [day, *records["day"].astype(type(day))[1:]]
    assert "such as 9999-12-31" in warnings(tmp_path, people, records, {"index_var": "start"})


def drugs(share):
    takers = IDS[: round(share * len(IDS))]
    return coded([f"ND{each % 2}-{each // 2 % 12}" for each in takers], takers, 0)


@pytest.mark.parametrize(
    ("records", "keys", "words"),
    [
        (RECORDS, {}, ""),
        (RECORDS.assign(day=9), {}, "No code is a term"),
        (RECORDS, {"lasso": 1}, "The lasso chose no code"),
        (pd.concat([RECORDS, drugs(1)]), {}, "list every one of them in exclude_codes"),
        (pd.concat([RECORDS, drugs(0.7)]), {}, "list every one of them in exclude_codes"),
        (pd.concat([RECORDS, drugs(1)]), {"exclude_codes": "ND*"}, ""),
    ],
)
def test_a_score_is_judged_by_its_codes_and_by_its_groups(tmp_path, records, keys, words):
    said = " ".join(coded_run(tmp_path, PEOPLE, records, SCORE | keys).records.warnings())
    assert words in said and bool(said) == bool(words)


def rehearsed(runs, *records, **keys):
    return api.rehearse(
        [PEOPLE] * len(records), [run | keys for run in runs], records=records, policy=POLICY
    )


@pytest.mark.parametrize("secure_sums", [False, True])
def test_the_center_is_told_where_or_at_how_many_sites(secure_sums):
    rare, lone = coded("K92.0", IDS[1:19:3], 9), coded("k92.1", [1], 9)
    second = pd.concat([RECORDS.replace({"E11.9": "E119"}), drugs(1), rare])
    third = RECORDS.assign(
        code=RECORDS["code"].mask(RECORDS["id"] % 4 < 2, RECORDS["code"].str.lower())
    )
    run = COX | {"RunID": "m", "outcome_codes": "K92.1 K92.0", "ps_runid": "ps"}
    run |= {"ps_weight": "overlap", "where": 'has("E11.9 Z00", -9, 0) or has("E11.9", -9, 0)'}
    found = rehearsed(
        [SCORE, run], pd.concat([RECORDS, lone]), second, third, secure_sums=secure_sums
    )
    two, three = ["At 1 site"] * 2 if secure_sums else ["Site 2", "Site 3"]
    expected = [
        f"{two}: The score all but separates",
        f"{two}: Nobody or too few to tell have a code that fits E11.9, which",
        f"{two}: Codes like E11.9 are written with other dots, hyphens or spaces, such as E119,",
        f"{three}: Codes like E11.9, Z00, K92.1 are written in another letter case, such as e11.9",
    ]
    said = [text for text in found["m"].warnings if "code" in text]
    assert len(said) == len(expected), said
    assert all(any(text.startswith(start) for text in said) for start in expected), said
    assert any(text.startswith(expected[0]) for text in found["ps"].warnings)
    assert secure_sums or found["ps"]["ps_fit"]["Separated"].tolist() == [0, 1, 0]


def test_a_run_with_no_events_names_its_codes_and_their_other_spelling():
    reason = rehearsed([COX], RECORDS.replace({"K92.1": "K921"}))["run1"].reason
    assert "outcome_codes (K92.1)" in reason and "such as K921" in reason
    assert "censoring" not in reason


@pytest.mark.parametrize("command", ["check", "approve"])
def test_the_site_sees_its_counts_before_a_round_is_spent(tmp_path, command):
    run = COX | {"RunID": "m", "outcome_codes": "K92.1 K92.2"}
    net = Network(tmp_path, PEOPLE, [run], policy=POLICY)
    records = pd.concat([RECORDS.query("id < 150"), coded("K922", [1])])
    records.to_parquet(net.data(1) / "claims.parquet", index=False)
    page = " ".join(dra_site(command, net.config(1), net.request).text.split())
    assert "150 of 200 people have a record in claims." in page
    assert "outcome_codes K92.1, K92.2 fits 50 people. Nobody has K92.2." in page
    assert "such as K922" in page


def test_a_code_sets_name_is_not_taken_for_a_code():
    run = COX | {"outcome_codes": "bleed", "code_sets": {"bleed": "K92.1"}}
    reason = rehearsed([run], RECORDS.replace({"K92.1": "k92.1"}))["run1"].reason
    assert "Codes of the set bleed are written in another letter case, and" in reason
    mixed = Spelling.LETTER_CASE.warning(["bleed", "E11"], {"bleed"}, 8)
    assert mixed.startswith("Codes like E11 and of the set bleed are") and "such as e11," in mixed


@pytest.mark.parametrize("name", ["UNDATED", "FAR_DATE", "FEW_LINKED"])
def test_a_doubt_on_raw_tables_names_no_column_that_they_lack(name):
    assert '"' not in RecordDoubt[name].warning(NewUsers.records)
