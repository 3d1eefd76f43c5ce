"""A file as people save it gives the paper's numbers, or a message that names the cause."""

import csv
import datetime
import functools
import unicodedata

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

from dra_core.reading import delimited
from support.cohorts import rossi
from support.formats import parquet_folder, sas7bdat, text, xlsx, xpt
from support.network import EXAMPLE_1, EXAMPLE_2, OPT_IN, assert_ends, fit


def shifted(rows):
    """Fractions to misread, and no coefficient changes."""
    return rows.assign(age=rows["age"] + 0.25)


def accented(rows):
    return rows.assign(city="Malmö – Süd")  # noqa: RUF001


def with_missing(word):
    return lambda content: (
        content + ",".join([word] * (content.split("\n")[0].count(",") + 1)) + "\n"
    )


def truth(rows):
    return rows.astype({"fin": bool, "arrest": bool})


def unused_oddities(rows, folder):
    count = len(rows)
    table = pa.Table.from_pandas(rows, preserve_index=False)
    table = table.append_column("end", pa.array([datetime.date(9999, 12, 31)] * count))
    table = table.append_column("blob", pa.array([b"\xff\xfe\x81"] * count))
    pq.write_table(table, folder / "rows.parquet")


def parts_with_odd_names(rows, folder):
    (folder / "rows").mkdir()
    (folder / "rows" / "notes.txt").write_text("Exported in three parts.")
    for at, name in enumerate(("part.parquet", "part.parquet.gzip", "000001_0")):
        rows[at::3].to_parquet(folder / "rows" / name)


FORMS = {
    "csv": text(),
    "upper-case name": text(name="ROWS.CSV"),
    "tsv": text(name="rows.tsv", sep="\t"),
    "tabs in a csv": text(sep="\t"),
    "gzipped csv": text(name="rows.csv.gz"),
    "gzipped tsv": text(name="rows.tsv.gz", sep="\t"),
    "decimal commas": text(frame=shifted, sep=";", decimal=","),
    "quoted decimal commas": text(frame=shifted, decimal=","),
    "byte-order mark": text(encoding="utf-8-sig"),
    "windows-1252": text(frame=accented, encoding="cp1252"),
    "utf-16": text(frame=accented, encoding="utf-16", sep="\t"),
    "utf-16 with no mark": text(encoding="utf-16-le"),
    "crlf": text(lambda content: content.replace("\n", "\r\n")),
    "cr": text(lambda content: content.replace("\n", "\r")),
    "titles": text(lambda content: 'Extract of 3 May, "final\n\nSite A,,\n' + content),
    "blank rows": text(lambda content: content.replace("\n", "\n\n,,,\n", 5) + "\n \n"),
    "spaces and case": text(frame=lambda rows: rows.rename(columns=lambda c: f" {c.upper()} ")),
    "spaces in cells": text(lambda content: content.replace(",", ", ")),
    "dot for missing": text(with_missing(".")),
    "NA for missing": text(with_missing("NA")),
    "special missing": text(with_missing(".Z")),
    "TRUE and FALSE": text(str.upper, frame=truth),
    "quoted numbers": text(quoting=csv.QUOTE_ALL),
    "floats": text(frame=lambda rows: rows.astype(float)),
    "lines within a cell": text(frame=lambda rows: rows.assign(note='a, "b"\nc')),
    "bad bytes, unused": text(frame=lambda rows: rows.assign(note="\x81\xff"), encoding="latin1"),
    "parquet folder": parquet_folder,
    "parts with odd names": parts_with_odd_names,
    "parquet of booleans": lambda rows, folder: truth(rows).to_parquet(folder / "rows.parquet"),
    "parquet of text": lambda rows, folder: rows.astype(str).to_parquet(folder / "rows.parquet"),
    "parquet with oddities": unused_oddities,
    "xpt 5": xpt,
    "xpt 8": functools.partial(xpt, version=8),
    "sas7bdat": sas7bdat,
    "sas7bdat with 31DEC9999": lambda rows, folder: sas7bdat(
        rows.assign(end=2936547.0), folder, variable_format={"end": "DATE9."}
    ),
    "xlsx": xlsx,
    "xlsx with titles": functools.partial(xlsx, titles=[["Extract"], []]),
    "xlsx with a named sheet": functools.partial(xlsx, sheets=["old", "Rows"]),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_papers_numbers(network, form):
    net = network(rossi().assign(dp_cd=1), [EXAMPLE_1 | {"strata_vars": "dp_cd"}])
    FORMS[form](net.rows[1], net.empty_data(1))
    assert_ends(net.rehearse(), 0)
    net.assert_gives_the_papers_estimates()
    assert list(net.results()["dc1"]["nobs"]["NObsUsed"]) == [432]


def with_cell(column, value):
    return lambda rows: rows.astype({column: object}).assign(
        **{column: lambda copy: copy[column].mask(np.arange(len(copy)) == 17, value)}
    )


def two_files(rows, folder):
    text()(rows, folder), xpt(rows, folder)


def cut_short(write, lost):
    def damaged(rows, folder):
        write(rows, folder)
        (path,) = folder.iterdir()
        path.write_bytes(path.read_bytes()[:-lost])

    return damaged


def two_members(rows, folder):
    xpt(rows, folder)
    raw = (folder / "rows.xpt").read_bytes()
    (folder / "rows.xpt").write_bytes(raw + raw[240:])


def as_dates(rows):
    return rows.assign(week=pd.Timestamp("2020-01-01") + pd.to_timedelta(rows["week"], "W"))


def copied_part(copy):
    def write(rows, folder):
        (folder / "rows").mkdir()
        for name in ("part.parquet", copy):
            rows.to_parquet(folder / "rows" / name)

    return write


def ditto_marks(content):
    lines = enumerate(content.splitlines())
    return "".join(f"{line},{chr(34) if at in (10, 90) else 'note'}\n" for at, line in lines)


FAULTS = {
    "no file": (text(name="rowz.csv"), 'no data set "rows"'),
    "two files": (two_files, "more than one file"),
    "no column": (text(frame=lambda rows: rows.rename(columns={"age": "ages"})), 'no column "age"'),
    "two columns": (text(frame=lambda rows: rows.assign(AGE=1)), "differ from that only in letter"),
    "thousands": (text(frame=with_cell("age", "1,234")), "thousands separator"),
    "thousands or fraction": (text(frame=with_cell("age", "1,234"), sep=";"), "decimal_mark"),
    "text": (text(frame=with_cell("age", "old")), "(in 1 row; first: row 18). List it under class"),
    "infinity": (text(frame=with_cell("age", "inf")), "infinite"),
    "dates as text": (text(frame=as_dates), "holds dates"),
    "dates": (
        lambda rows, folder: as_dates(rows).to_parquet(folder / "rows.parquet"),
        "holds dates",
    ),
    "dates in SAS": (
        functools.partial(sas7bdat, variable_format={"week": "YYMMDD10."}),
        "holds dates",
    ),
    "dates in Excel": (lambda rows, folder: xlsx(as_dates(rows), folder), "holds dates"),
    "a note below": (text(lambda content: content + "Source: registry\n"), "fewer cells"),
    "empty": (text(lambda content: ""), "is empty"),
    "cut gzip": (cut_short(text(name="rows.csv.gz"), 50), "cannot be read whole"),
    "cut xpt": (cut_short(xpt, 200), "cannot be read whole"),
    "cut sas7bdat": (cut_short(sas7bdat, 3000), "cannot be read whole"),
    "cut xlsx": (cut_short(xlsx, 200), "cannot be read whole"),
    "not parquet": (text(name="rows.parquet"), "cannot be read whole"),
    "two data sets": (two_members, "more than one data set"),
    "two sheets": (functools.partial(xlsx, sheets=["a", "b"]), "more than one sheet"),
    "formulas": (lambda rows, folder: xlsx(with_cell("age", "=1+1")(rows), folder), "formulas"),
    "a synced copy": (copied_part("part (1).parquet"), "second copy"),
    "Explorer's copy": (copied_part("part - Copy.parquet"), "second copy"),
    "a backup": (copied_part("part.parquet.bak"), "second copy"),
    "ditto marks": (text(ditto_marks), "not properly closed"),
    "thousands beside a list": (
        text(frame=lambda rows: with_cell("age", "1,234")(rows).assign(wards="3,4"), sep="\t"),
        "thousands separator",
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_is_named_with_its_file(network, fault):
    write, words = FAULTS[fault]
    net = network()
    write(net.rows[2], net.empty_data(2))
    assert_ends(net.site(2, "check", net.request), 1, words, str(net.data(2)))
    assert_ends(net.rehearse(), 1, "site 2: ")
    assert str(net.root) not in net.results()["dc2"].reason


def test_decimal_mark_settles_the_doubt(network):
    net = network(policy={"decimal_mark": "comma"})
    for code, rows in net.rows.items():
        write = text(sep=";", decimal=",", float_format="%.3f")
        write(rows.assign(age=rows["age"] + 0.125), net.empty_data(code))
    net.rehearse()
    net.assert_gives_the_papers_estimates()


@pytest.mark.parametrize("write", [sas7bdat, xpt])
def test_sas_special_missing_values_are_missing_and_no_level(network, write):
    rows = rossi().assign(wexp=rossi()["wexp"].mask(rossi().index % 40 == 0, 12345))
    net = network(rows, [EXAMPLE_2 | {"independent_vars": "fin wexp", "class_vars": "wexp"}])
    for code, own in net.rows.items():
        write(own, net.empty_data(code))
        (path,) = net.data(code).iterdir()
        # 12345, and .A, in IBM's and in IEEE's floating point.
        stored, special = {
            xpt: ("4430390000000000", "4100000000000000"),
            sas7bdat: ("00000000801cc840", "0000000000fdffff"),
        }[write]
        path.write_bytes(path.read_bytes().replace(bytes.fromhex(stored), bytes.fromhex(special)))
    net.rehearse()
    result = net.results()["dc2"]
    assert list(result["p_est"]["ClassVal0"]) == ["", "0"]
    assert result["left_out"]["N"].sum() == 11


def test_levels_match_across_encodings(network):
    rows = rossi().assign(city=np.where(rossi()["wexp"], "Łódź", "Köln"))
    run = EXAMPLE_2 | {"independent_vars": "fin city", "class_vars": "city"}
    net = network(rows, [run])
    for code, encoding in ((1, "utf-16"), (2, "cp1250")):
        text(encoding=encoding)(net.rows[code], net.empty_data(code))
    text(lambda content: unicodedata.normalize("NFD", content))(net.rows[3], net.empty_data(3))
    net.edit_site(2, encoding="windows-1250")
    net.rehearse()
    assert list(net.results()["dc2"]["p_est"]["ClassVal0"]) == ["", "Köln"]
    assert_allclose(net.results()["dc2"]["p_est"]["Estimate"], fit(rows, run)["p_est"]["Estimate"])


def test_a_text_file_is_read_in_blocks_without_cutting_a_cell(network, monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK_BYTES", 700)
    net = network()
    for code, rows in net.rows.items():
        FORMS["lines within a cell"](rows, net.empty_data(code))
    net.rehearse()
    net.assert_gives_the_papers_estimates()


@pytest.mark.parametrize(
    "write", [text(sep=";"), xlsx, functools.partial(xpt, version=8), sas7bdat]
)
def test_the_centers_tables_take_the_same_formats(network, write):
    run = {"RunID": "dc1", "strata_vars": "", "ties": "breslow"}
    tables = {"tbl_initial_est": "Rows", "tbl_events_time_set": "rows"}
    net = network(runs=[EXAMPLE_2 | run | tables], policy=OPT_IN)
    weeks = np.unique(rossi().query("arrest == 1")["week"])
    rows = pd.DataFrame({"week": weeks, "fin": 0, "age": 0, "prio": 0, "_TYPE_": "COV"})
    rows.loc[0, ["_TYPE_", "fin"]] = "PARMS", -1
    write(rows, net.request.parent)
    assert_ends(net.rehearse(), 0)
    net.assert_gives_the_papers_estimates()
    assert net.results()["dc1"]["iter_parms_hist"]["fin"][0] == -1
