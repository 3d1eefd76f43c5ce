"""A column is numbers, dates or text for the whole request, however each site stores it."""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dra_center import api
from dra_core.console.journal import Journal
from dra_core.errors import ConfigError, DataError
from dra_core.spec.request import parse_request
from dra_site.analyses.run import SiteRun
from dra_site.config import SiteConfig
from dra_site.parts import columns_of_run
from dra_site.rows.library import Library
from support.formats import text, xlsx, xpt
from support.keys import give_keys
from support.network import NO_GUARDS, Network, assert_same_tables
from support.site_run import spec_of

LINEAR = {"regr_type_cd": "linear", "dependent_vars": "y", "independent_vars": "x"}
POLICY = NO_GUARDS | {"allow_expressions": True, "min_sites": 2}
csv = text()


def parquet(rows, folder):
    rows.to_parquet(folder / "rows.parquet", index=False)


def at_a_site(folder, columns, save=csv, **keys):
    """How many of 120 rows are used, and the warnings. Each column's values repeat in turn."""
    rows = pd.DataFrame({"x": np.arange(120) % 7, "y": np.arange(120) % 11})
    (folder / "data").mkdir()
    save(rows.assign(**{n: np.resize(v, 120) for n, v in columns.items()}), folder / "data")
    config = SiteConfig.parse({"dp_cd": 1, "request_dir": "exchange"}, "the site", folder)
    library = Library(config, folder / "cache", False, Journal(None, quiet=True))
    spec = spec_of(LINEAR | keys).plan
    run = SiteRun(spec, library.table("rows", columns_of_run(spec), []), None)
    return run.counts.rows, " ".join(run.fit.notices())


def with_types(**types):
    def save(rows, folder):
        table = pa.table(
            {n: pa.array(rows[n]).cast(types.get(n)) if n in types else rows[n] for n in rows}
        )
        pq.write_table(table, folder / "rows.parquet")

    return save


def spark(rows, folder):
    far = pa.array([datetime.datetime(9999, 12, 31), datetime.datetime(2001, 1, 1)] * 60)
    table = pa.table({"x": rows["x"], "y": rows["y"], "c": far})
    options = {"use_deprecated_int96_timestamps": True, "store_schema": False}
    pq.write_table(table, folder / "rows.parquet", **options)


def zoned(zone):
    return with_types(c=pa.timestamp("us", zone))


CODES = ["042", "0042", "41001", "4109"]
RANGE = '"410" <= c < "411"'
LAB = np.float32([5.6, 5.7, 6.4, 6.5])
SAS_DAY = (datetime.date(2020, 1, 31) - datetime.date(1960, 1, 1)).days
LATE_EVENING = np.array(["2020-02-01T03:00", "2020-02-01T12:00"], "datetime64[us]")  # in UTC
THAT_DAY = "c = '31JAN2020'd"
# The column, its file, its kind if that is given, the condition, the rows kept, and the warning.
READ = [
    *(
        (["2020-01-31", none, none], save, None, "not missing(c)", 40, "count as missing")
        for none in ("0000-00-00", "NaT", "None", "\\N", "0000-00-00 00:00:00")
        for save in (csv, parquet)
    ),
    (["NaT"], csv, None, "missing(c)", 120, "count as missing"),
    (["2020-01-31", "None"], csv, None, 'c ^= "None"', 60, ""),
    (["None", "Light", "Heavy"], csv, None, "not missing(c)", 120, ""),
    (["1.5", "\\N"], csv, None, "not missing(c)", 60, "count as missing"),
    (["1", "2", "U"], csv, None, 'c = "U"', 40, ""),
    (["1", "2", "U"], csv, "number", "not missing(c)", 80, "count as missing"),
    (["1", "2", "U"], csv, "text", "not missing(c)", 120, ""),
    (["2020-01-31", "9999-12-31"], csv, None, "not missing(c)", 120, "9999-12-31"),
    (["2020-01-31", "1900-01-01"], csv, None, "not missing(c)", 120, "1900-01-01"),
    ([20200131, 0, 99999999], parquet, None, "not missing(c)", 40, "count as missing"),
    ([20200131, 20200201], csv, None, "c + 1 = '01FEB2020'd", 60, "read as dates"),
    ([20200131.0, 20200201.0], xpt, "date", THAT_DAY, 60, ""),
    ([20200131, 20191231], csv, None, "c >= 20200101", 60, ""),
    ([20200131, 20200201], csv, "number", "c + 70 = 20200201", 60, ""),
    ([SAS_DAY, SAS_DAY + 1], xpt, "date", THAT_DAY, 60, ""),
    ([SAS_DAY * 86400 + 80000, SAS_DAY * 86400 - 1], xpt, "date", THAT_DAY, 60, ""),
    ([0.0], xpt, "date", "missing(c)", 120, "count as missing"),
    ([SAS_DAY * 86400], xpt, None, "c - c = 0", 120, "in seconds"),
    (CODES, parquet, None, RANGE, 60, ""),
    (CODES, csv, "text", RANGE, 60, ""),
    (CODES, csv, "number", RANGE, 0, ""),
    (CODES, parquet, None, '"04" <= c < "05"', 30, ""),
    ([*CODES, "V5861"], csv, None, RANGE, 48, ""),
    (["409", "410", "411"], csv, None, RANGE, 40, ""),
    *((CODES, save, None, 'c = "042"', 60, "spelled in two ways") for save in (csv, parquet)),
    (["0042", "7"], csv, None, 'c in ("042", "9")', 60, "spelled in two ways"),
    (CODES, csv, "text", 'c = "042"', 30, ""),
    (["1.0", "2.0"], csv, None, 'c = "1"', 60, ""),
    (["WARFARIN", "Aspirin"], csv, None, 'c = "Warfarin"', 0, "letter case"),
    (["WARFARIN", *["Warfarin"] * 119], csv, None, 'c in ("Warfarin")', 119, "letter case"),
    (["SMITH", *["Jones"] * 119], csv, None, 'c ^= "Smith"', 120, ""),  # tells of no one person
    (LAB, parquet, None, "5.7 <= c <= 6.4", 60, ""),
    (LAB, parquet, None, "cut(c, 5.7, 6.5) = 2", 60, ""),
    (LAB, parquet, None, "coalesce(c, 0) in (5.7, 6.4)", 60, ""),
    ([0], spark, None, "year(c) = 9999", 60, ""),
    *((LATE_EVENING, zoned(z), None, THAT_DAY, 60, "") for z in ("America/New_York", "-05:00")),
]
REFUSED = [
    (["2020-01-31", "alive"], csv, None, "missing(c)", "not dates"),
    (["2020-01-31", "2020-02-30"], csv, None, "missing(c)", "not dates"),
    (["1.5", "not done"], csv, None, "missing(c)", "column_kinds"),
    (["01/31/19", "12/31/18"], csv, None, 'c >= "01/01/19"', "not dates"),
    (["31JAN19", "31DEC18"], parquet, None, 'c >= "01JAN19"', "not dates"),
    (["2019-01-31", "None"], csv, None, 'c >= "01/01/19"', "holds a date"),
    ([20200131, 20200201], csv, None, "c >= 20200101 and c - 20200101 < 40", "a date"),
    ([SAS_DAY], csv, "date", THAT_DAY, "not dates"),
    (["A", "B"], csv, "number", "c > 1", "by column_kinds"),
    (CODES, csv, None, RANGE, "column_kinds"),
    (LATE_EVENING, zoned("Mars/Olympus"), None, THAT_DAY, "unknown time zone"),
]


def condition(kind, where):
    return {"where": where, "column_kinds": {"c": kind} if kind else {}}


@pytest.mark.parametrize(("cells", "save", "kind", "where", "kept", "warning"), READ)
def test_rows_kept(tmp_path, cells, save, kind, where, kept, warning):
    rows, said = at_a_site(tmp_path, {"c": cells}, save, **condition(kind, where))
    assert rows == kept
    assert warning in said and bool(warning) == bool(said)


@pytest.mark.parametrize(("cells", "save", "kind", "where", "words"), REFUSED)
def test_a_doubt_is_refused(tmp_path, cells, save, kind, where, words):
    with pytest.raises(DataError, match=words) as caught:
        at_a_site(tmp_path, {"c": cells}, save, **condition(kind, where))
    assert 'column "c"' in str(caught.value)


def test_a_covariate_that_is_said_to_be_a_number_loses_its_words(tmp_path):
    keys = {"independent_vars": "c", "column_kinds": {"c": "number"}}
    rows, said = at_a_site(tmp_path, {"c": ["1", "2", "U"]}, **keys)
    assert rows == 80
    assert "count as missing" in said


def test_a_transport_file_that_ends_early_after_a_whole_row_is_refused(tmp_path):
    def cut_short(rows, folder):
        xpt(rows, folder, version=8)
        (folder / "rows.xpt").write_bytes((folder / "rows.xpt").read_bytes()[:-800])

    with pytest.raises(DataError) as caught:
        at_a_site(tmp_path, {}, cut_short)
    assert "70 of its 120 rows" in caught.value.in_full()


def cohort(seed, size=90):
    random = np.random.default_rng(seed)
    start = pd.Timestamp("2018-01-01") + pd.to_timedelta(random.integers(0, 700, size), "D")
    end = start + pd.to_timedelta(random.integers(1, 400, size), "D")
    return pd.DataFrame(
        {
            "x": random.integers(0, 2, size),
            "lab": random.integers(40, 60, size) / 8,
            "stage": random.integers(1, 4, size),
            "sex": random.choice(["F", "M"], size),
            "dx": random.choice([41001, 4109, 250], size),
            "start": start,
            "end": end,
            "death": end.where(random.random(size) < 0.6),
        }
    )


STUDY = {
    "RunID": "m",
    "regr_type_cd": "cox",
    "dependent_vars": "days",
    "censoring_var": "died",
    "independent_vars": "x",
    "strata_vars": "dp_cd",
    "one_round": True,
    "describe_vars": "lab stage",
    "derive": {"days": "end - start", "died": "not missing(death)"},
}
A, B = cohort(1), cohort(2)


def fitted(folder, *sites, masked=False, **keys):
    """Each site is its rows, and how they are saved."""
    rows = pd.concat(own.assign(dp_cd=code) for code, (own, _) in enumerate(sites, 1))
    net = Network(folder, rows[["x", "dp_cd"]], [STUDY | keys], policy=POLICY, secure_sums=masked)
    for code, (own, save) in enumerate(sites, 1):
        for path in net.data(code).iterdir():
            path.unlink()
        save(own, net.data(code))
    if masked:
        give_keys(net)
    net.edit(test_env_cd=1, test_sites=[str(net.config(code)) for code in net.codes])
    return api.run_request(net.request, quiet=True)["m"]


def with_dates(rows, spell):
    return rows.assign(**{name: spell(rows[name]) for name in ("start", "end", "death")})


def in_sas_seconds(dates):
    return (dates - pd.Timestamp("1960-01-01")).dt.total_seconds()


@pytest.mark.parametrize("masked", [False, True])
def test_sites_that_read_a_column_differently_are_not_added(tmp_path, masked):
    sites = (A, csv), (with_dates(B, in_sas_seconds), xpt)
    refused = fitted(tmp_path / "doubt", *sites, masked=masked)
    where = "1 site" if masked else "site 1"
    assert f'column "end" is read as dates at {where} but as numbers' in refused.reason
    kinds = dict.fromkeys(("start", "end", "death"), "date")
    rates = fitted(tmp_path / "settled", *sites, masked=masked, column_kinds=kinds)["rates"]
    days = sum((rows["end"] - rows["start"]).dt.days[rows["x"] == 1].sum() for rows in (A, B))
    assert np.isclose(rates["PersonTime"], days).any()


def test_codes_in_two_orders_are_not_added(tmp_path):
    sites = (A, parquet), (B.astype({"dx": str}), parquet)
    where = '"410" <= dx < "411"'
    assert (
        "numbers at site 1 but as text at site 2"
        in fitted(tmp_path / "a", *sites, where=where).reason
    )
    found = fitted(tmp_path / "b", *sites, where=where, column_kinds={"dx": "text"})
    assert found["nobs"]["NObsUsed"].sum() == (A["dx"] != 250).sum() + (B["dx"] != 250).sum()


@pytest.mark.parametrize("masked", [False, True])
def test_odd_spellings_at_one_site_are_warned_of(tmp_path, masked):
    odd = B.assign(stage=B["stage"].astype(str).mask(B.index < 9, "U"), sex=B["sex"].str.lower())
    found = fitted(tmp_path, (A, csv), (odd, csv), masked=masked, subgroups={"sex": "F M"})
    (row,) = found["table1"].query("Variable == 'stage'").itertuples()
    known = pd.concat([A, B[9:]])
    assert row.MeanTreated == pytest.approx(known.query("x == 1")["stage"].mean())
    assert row.NMissTreated + row.NMissUntreated == 9
    said = "\n".join(found.warnings)
    assert 'Column "stage" has words or zeros in place of some numbers' in said
    assert 'Column "sex" has values that differ only in letter case' in said


@pytest.mark.parametrize("kinds", [{}, {"stage": "text"}])
def test_levels_at_one_site_are_not_described_beside_a_mean(tmp_path, kinds):
    odd = B.assign(stage=B["stage"].replace({3: "3+"}))
    found = fitted(tmp_path, (A, csv), (odd, csv), column_kinds=kinds)
    rows = found["table1"].query("Variable == 'stage'")
    assert set(rows["Level"]) == {"1", "2", "3+", *(["3"] if kinds else [])}
    assert set(rows["NTreated"] + rows["NUntreated"]) == {180 if kinds else 90}
    assert any("text at some sites" in warning for warning in found.warnings) != bool(kinds)


def test_described_levels_that_differ_in_case_between_sites_are_warned_of(tmp_path):
    found = fitted(
        tmp_path, (A, csv), (B.assign(sex=B["sex"].str.lower()), csv), describe_vars="sex"
    )
    assert any("sex differ only in letter case" in warning for warning in found.warnings)


SPELLINGS = ("%Y-%m-%d", "%Y/%m/%d 13:05", "%d%b%Y", "%d-%b-%Y", "%Y%m%d")


def stored_at_random(rows, random):
    save = random.choice(
        [csv, parquet, parquet, xpt, lambda r, f: xlsx(r.astype(object).where(r.notna(), None), f)]
    )
    rows = rows.copy()
    for name in ("x", "lab", "stage", "dx"):
        types = ["float64", "float32", "str", *(["int32"] * (name != "lab"))]
        rows[name] = rows[name].astype(random.choice(types))
    for name in ("start", "end", "death"):
        if spelling := random.choice([None, *SPELLINGS]):
            rows[name] = rows[name].dt.strftime(spelling).fillna(random.choice(["", "NaT", "\\N"]))
    return rows, save


def test_how_a_site_stores_its_columns_changes_no_table(tmp_path):
    keys = {"where": "5.25 <= lab < 7.125 and dx ^= 250 and start >= '01FEB2018'd"}
    keys |= {"subgroups": {"stage": "1 2"}}
    expected, random = (
        fitted(tmp_path, (A, parquet), (B, parquet), **keys),
        np.random.default_rng(21),
    )
    assert "table1" in expected
    for attempt in range(6):
        sites = (stored_at_random(rows, random) for rows in (A, B))
        found = fitted(tmp_path / str(attempt), *sites, **keys)
        assert_same_tables(found, expected, 1e-12, but=["modelinfo"])


def runs(*blocks, **top):
    listed = [{"RunID": f"r{number}"} | LINEAR | block for number, block in enumerate(blocks, 1)]
    keys = {"request_id": "q", "dp_cd_list": "1 2", "reg_ds_in": "rows", "runs": listed}
    return parse_request(keys | top, Path("request.yaml")).runs


def test_a_run_takes_the_kinds_of_the_columns_that_it_reads():
    own = {"where": "dx = 1 and lab > 1", "column_kinds": {"DX": "Number"}}
    plain, common, both = runs(
        {}, {"where": "dx = 'a'"}, own, column_kinds={"dx": "text", "lab": "number"}
    )
    assert plain.column_kinds == {}
    assert common.column_kinds == {"dx": "text"}
    assert both.column_kinds == {"lab": "number", "DX": "number"}


SCORES = {"regr_type_cd": "logistic", "where": "dx = 1"}


@pytest.mark.parametrize(
    ("blocks", "kinds", "words"),
    [
        ([{"where": "stage = 1"}], {"stag": "text"}, 'no run reads.*Did you mean "stage"'),
        ([{"column_kinds": {"z": "text"}}], {}, "the run does not read"),
        ([{}], {"x": "word"}, "column_kinds"),
        ([{}], {"x": "text"}, "class_vars"),
        ([{"where": "dx > 1"}], {"dx": "date"}, "a date with a number"),
        ([SCORES, {"ps_runid": "r1", "column_kinds": {"dx": "number"}}], {}, "say the same"),
    ],
)
def test_kinds_that_cannot_be_meant(blocks, kinds, words):
    with pytest.raises(ConfigError, match=words):
        runs(*blocks, column_kinds=kinds)
