"""Coded records against the same columns made by hand, in every form that a site may hold them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dra_center import api
from dra_core.errors import ConfigError, DataError
from dra_site.cohort.sample import Block
from support import formats
from support.site_run import coded_run, plan_of

LAYOUT = {"records_in": "claims", "person_var": "id", "code_var": "code", "day_var": "day"}
DATED = LAYOUT | {"day_var": "dt", "index_var": "index_dt"}
COX = {"regr_type_cd": "cox", "dependent_vars": "days", "strata_vars": "dp_cd"}
COX |= {"independent_vars": "treated sick onset"}
CODED = {
    "outcome_codes": "K92*",
    "derive": {"sick": 'has("E10* 250.0", -365, 0)', "onset": 'coalesce(first("E11*", -days), 0)'},
    "where": {"Clean": 'not has("250.00", -90, -1)'},
}
CODES = ["K92.1", "K92.2", "K9", "E10.1", "E11", "e10.1", "250.0", "250.00", "250", "Z00"]
OPEN = {"allow_expressions": True}


def claims(seed=0, n=600):
    """Some people have two rows, with index dates of their own. Some records are of nobody."""
    rng = np.random.RandomState(seed)
    start = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.randint(0, 300, n), "D")
    people = pd.DataFrame({"id": np.arange(n) % (n - 40) + 1, "index_dt": start})
    people = people.assign(treated=rng.binomial(1, 0.5, n), days=rng.randint(30, 400, n))
    size = 5 * n
    on = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.randint(-200, 700, size), "D")
    records = {"id": rng.randint(1, n + 50, size), "code": rng.choice(CODES, size), "dt": on}
    return people, pd.DataFrame(records)


def by_hand(people, records):
    rows = []
    for person in people.itertuples():
        own = records[records["id"] == person.id]
        seen = list(zip(own["code"], (own["dt"] - person.index_dt).dt.days, strict=True))
        bleeds = [day for code, day in seen if code.startswith("K92")]
        if min(bleeds, default=1) <= 0 or any(c == "250.00" and -90 <= d <= -1 for c, d in seen):
            continue
        sick = any((c.startswith("E10") or c == "250.0") and -365 <= d <= 0 for c, d in seen)
        onset = min((d for c, d in seen if c == "E11" and d >= -person.days), default=0)
        end = min([person.days, *bleeds])
        rows.append((person.treated, int(sick), onset, end, int(end in bleeds)))
    return pd.DataFrame(rows, columns=["treated", "sick", "onset", "days", "event"])


def at_a_site(folder, people, records, keys=DATED, **more):
    return coded_run(folder, people, records, COX | CODED | keys, **more)


def used(run):
    sample = run.after
    columns = {
        name: sample.gather(Block.column, f"#{name}") for name in ("treated", "sick", "onset")
    }
    columns |= {"days": sample.gather(Block.number, "response"), "event": sample.events()}
    return pd.DataFrame(columns).astype(int)


def changed(**columns):
    return formats.text(frame=lambda rows: rows.assign(**columns))


@pytest.mark.parametrize(
    ("save", "config"),
    [
        (None, {}),
        (None, {"memory_limit": "1MB"}),
        (formats.text(name="rows.csv.gz", sep=";"), {}),
        (changed(id=lambda rows: rows["id"] * 1.0), {}),
        (changed(id=lambda rows: rows["id"].map("{:06}".format)), {}),
        (changed(dt=lambda rows: rows["dt"].dt.strftime("%d%b%Y")), {}),
        (changed(dt=lambda rows: rows["dt"].dt.strftime("%d/%m/%Y")), {"date_order": "dmy"}),
        (formats.xlsx, {}),
        (formats.xpt, {}),
    ],
)
def test_every_form_gives_the_columns_made_by_hand(tmp_path, save, config):
    people, records = claims(n=1200 if config.get("memory_limit") else 300)
    run = at_a_site(tmp_path, people, records, save=save, **config)
    pd.testing.assert_frame_equal(used(run), by_hand(people, records))
    assert not list(run.fit.notices())


def test_days_need_no_index_date(tmp_path):
    people, records = claims()
    people = people.drop_duplicates("id")
    linked = records.merge(people).assign(day=lambda rows: (rows["dt"] - rows["index_dt"]).dt.days)
    run = at_a_site(tmp_path, people, linked[["id", "code", "day"]], LAYOUT)
    pd.testing.assert_frame_equal(used(run), by_hand(people, records))


def test_two_spellings_in_the_cohort_are_two_people(tmp_path):
    def spelled(rows):
        return rows.assign(id=[f"{'0' * (each % 2)}{each // 2}" for each in rows["id"]])

    people, records = claims()
    run = at_a_site(tmp_path, spelled(people), spelled(records))
    pd.testing.assert_frame_equal(used(run), by_hand(people, records))


def test_what_cannot_be_placed_in_time_is_missing_or_warned_of(tmp_path):
    people, records = claims()
    people.loc[:9, "index_dt"], records.loc[:20, "dt"] = pd.NaT, pd.NaT
    run = at_a_site(tmp_path, people, records)
    pd.testing.assert_frame_equal(used(run), by_hand(people[10:], records[21:]))
    assert 'Some records have no day in "dt"' in " ".join(run.records.warnings())


@pytest.mark.parametrize(
    ("change", "keys", "words"),
    [
        ({"id": lambda rows: rows["id"] + 10_000}, DATED, "is that of anyone in the cohort"),
        ({"dt": pd.NaT}, DATED, 'no record has a day in "dt"'),
        ({"dt": "soon"}, DATED, 'column "dt" has values that are not dates'),
        ({}, LAYOUT | {"day_var": "dt"}, "Name the cohort's index date as index_var"),
        ({"dt": 5}, DATED, "remove index_var"),
        ({"day": 21_000}, LAYOUT, "only days long after the index date"),
        ({}, LAYOUT, 'there is no column "day"'),
    ],
)
def test_a_file_that_cannot_be_linked_says_why(tmp_path, change, keys, words):
    people, records = claims()
    with pytest.raises(DataError) as caught:
        at_a_site(tmp_path, people, records.assign(**change), keys)
    assert words in str(caught.value) and 'in the records "claims"' in str(caught.value)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (CODED, "codes need records_in"),
        (DATED | CODED | {"censoring_var": "event"}, "in place of censoring_var"),
        (DATED | CODED | {"outcome_codes": "K*2"}, "the start of one and"),
        (DATED | CODED | {"where": "has(code, 0, 1)"}, "codes in quotation marks"),
        (DATED | CODED | {"competing_lev": 2}, "conflicts with censoring_lev and competing_lev"),
        (DATED | CODED | {"negative_controls": "A1 B2 K92.1"}, '"K92.1", which overlaps "K92\\*"'),
        (DATED | CODED | {"negative_controls": "A1 A A10 A1*"}, "overlaps"),
        ({"records_in": "claims"} | CODED, '"person_var" is missing'),
    ],
)
def test_keys_that_cannot_work_are_refused(keys, words):
    with pytest.raises(ConfigError, match=words):
        plan_of(COX | keys)


def rehearsed(run, policy=OPEN):
    people, records = zip(*(claims(seed) for seed in range(3)), strict=True)
    return api.rehearse(list(people), COX | CODED | DATED | run, records=records, policy=policy)[
        "run1"
    ]


@pytest.mark.parametrize("secure_sums", [False, True])
def test_a_request_gives_the_fit_of_the_columns_made_by_hand(secure_sums):
    found = rehearsed({"secure_sums": secure_sums, "outcome_codes": "K92* K93"})
    plain = COX | {"censoring_var": "event"}
    expected = api.rehearse([by_hand(*claims(seed)) for seed in range(3)], plain)["run1"]
    assert_allclose(found["p_est"]["Estimate"], expected["p_est"]["Estimate"], 1e-6)
    assert found["attrition"]["Criterion"].tolist()[1:3] == ["Clean", "outcome on or before day 0"]
    unmet, *others = found.warnings
    assert "fits K93." in unmet and all("such as e10*" in each for each in others)


@pytest.mark.parametrize(
    ("policy", "words"),
    [
        ({}, "refused by allow_expressions"),
        (OPEN | {"allowed_datasets": "rows"}, '"claims" may not be used'),
        (OPEN | {"allowed_vars": "treated days id index_dt dt"}, '"code" may not be used'),
    ],
)
def test_the_policy_covers_the_records(policy, words):
    keys = {"derive": None, "where": None, "independent_vars": "treated"}
    assert words in rehearsed(keys, policy).reason
