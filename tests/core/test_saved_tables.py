"""Sheets and text files with what spreadsheets and R add: totals, formulas, errors, row names."""

import codecs
import gzip
import io
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from openpyxl.worksheet.formula import ArrayFormula
from openpyxl.worksheet.table import Table as ExcelTable

from dra_core.errors import DataError
from dra_core.limits import MAX_CELL_BYTES, MAX_LINE_BYTES
from dra_core.reading import excel
from dra_core.reading.locate import open_dataset
from dra_core.reading.source import Mark, Reading
from dra_site.rows.engine import Allowance, LocalEngine
from dra_site.rows.table import Habits, Table, read_columns
from support.cohorts import rossi
from support.formats import text
from support.network import EXAMPLE_2, assert_ends

ROWS = [[at, 3 + at % 7, at % 2, 40.5 + at % 11] for at in range(1, 31)]
NAMES = ["id", "t", "e", "age"]
TOTALS = ["Total", *np.sum(ROWS, axis=0)[1:].tolist()]
USED = NAMES[1:]


def read(path, columns=USED, rows=7):
    source = open_dataset(path, Reading(columns, of_people=True))
    return pa.Table.from_batches(source.batches(columns, rows)).to_pydict()


def table_of(path, *keys):
    source = open_dataset(path, Reading([key[1:] for key in keys], of_people=True))
    engine = LocalEngine(path.parent / "cache", Allowance(1), lasting=True)  # chunks of 256 rows
    read_columns(engine, source, keys, [], "1")
    return Table(path, engine, engine.stored("columns"), Habits(Mark.POINT, None))


def as_text(folder, rows, delimiter=","):
    path = folder / "d.csv"
    lines = (delimiter.join("" if cell is None else str(cell) for cell in row) for row in rows)
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return path


def as_sheet(folder, rows, table=None, edits=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    if table:
        book.active.add_table(table)
    book.save(saved := io.BytesIO())
    path = folder / "d.xlsx"
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            content = old.read(name)
            for pattern, replacement in edits:
                content = re.sub(pattern, replacement, content)
            new.writestr(name, content)
    return path


def test_a_strict_workbook_is_named_for_what_it_is(tmp_path):
    usual = rb"schemas.openxmlformats.org/(officeDocument|spreadsheetml)/2006"
    path = as_sheet(tmp_path, [NAMES, *ROWS], edits=[(usual, rb"purl.oclc.org/ooxml/\1")])
    with pytest.raises(DataError, match="Strict Open XML"):
        read(path)


def test_a_number_too_large_for_its_date_format_is_read_in_silence(tmp_path, recwarn):
    book = openpyxl.Workbook()
    for row in (["id", "day"], [900123456, 43861], [20200131, 43862.5]):
        book.active.append(row)
        for cell in book.active[book.active.max_row]:
            cell.number_format = "yyyy-mm-dd"
    book.save(tmp_path / "d.xlsx")
    assert read(tmp_path / "d.xlsx", ["id", "day"]) == {
        "id": ["900123456", "20200131"],
        "day": ["2020-01-31 00:00:00", "2020-02-01 12:00:00"],
    }
    assert not recwarn.list


def test_parts_of_a_sheet_that_are_not_read_draw_no_warning(tmp_path, recwarn):
    extension = b'<extLst><ext uri="{CCE6A557-97BC-4b89-ADB6-D9C93CAAB3DF}"/></extLst></worksheet>'
    path = as_sheet(tmp_path, [NAMES, *ROWS], edits=[(b"</worksheet>", extension)])
    assert len(read(path)["t"]) == len(ROWS)
    assert not recwarn.list


FEET = {
    "labelled": [TOTALS],
    "unlabelled": [[None, *TOTALS[1:]]],
    "after a blank row": [[None] * 4, TOTALS],
    "beside a mean": [["All", TOTALS[1], 0.5, 45.6]],
    "rounded": [["Total", None, None, round(TOTALS[3] + 0.4)]],
    "above a mean and a note": [TOTALS, ["Mean", 5.9, 0.5, 45.6], ["Registry", None, None, None]],
}


@pytest.mark.parametrize("save", [as_text, as_sheet])
@pytest.mark.parametrize("foot", FEET)
def test_a_total_row_is_refused(tmp_path, save, foot):
    with pytest.raises(DataError, match="is a total") as caught:
        read(save(tmp_path, [NAMES, *ROWS, *FEET[foot]]))
    assert caught.value.detail == "row 31"


@pytest.mark.parametrize(
    "rows", [[[2, 3], [4, 5], [6, 8]], [[2.5, -3.1], [-4.2, 5.3], [-1.7, 2.2]]], ids=str
)
def test_a_total_of_few_rows_or_of_both_signs_is_refused(tmp_path, rows):
    with pytest.raises(DataError, match="is a total"):
        read(as_text(tmp_path, [["a", "b"], *rows]), ["a", "b"])


@pytest.mark.parametrize(
    "column",
    [[0] * 30, [1] + [0] * 28 + [1], [1, 1] + [0] * 27 + [2], [1, -1] * 14 + [1, 1]],
    ids=["zeros", "two events", "a rare count", "effect coding"],
)
def test_a_person_who_matches_a_sum_by_chance_is_read(tmp_path, column):
    rows = [[row[3], cell] for row, cell in zip(ROWS, column, strict=True)]
    found = read(as_text(tmp_path, [["age", "x"], *rows]), ["age", "x"])
    assert found["x"] == list(map(str, column))


@pytest.mark.parametrize("foot", [TOTALS, ["Mean", 6, 1, 45], ["Total", "=SUM(B3:B32)", 1, 1]])
def test_a_declared_total_row_is_skipped(tmp_path, foot):
    table = ExcelTable(displayName="cohort", ref="A2:D33", totalsRowCount=1)
    table._initialise_columns()
    found = read(as_sheet(tmp_path, [["Extract"], NAMES, *ROWS, foot], table))
    assert found["t"] == [str(row[1]) for row in ROWS]


def test_the_total_of_a_table_beside_the_data_skips_no_person(tmp_path):
    table = ExcelTable(displayName="codes", ref="F1:F4", totalsRowCount=1)
    assert len(read(as_sheet(tmp_path, [[*NAMES, None, "code"], *ROWS], table))["t"]) == 30


def saved_as(*results):
    values = iter(results * 100)
    return rb"</f><v ?/>|</f><v></v>", lambda _: b"</f><v>%s</v>" % next(values)


BY_EXCEL = (rb'fullCalcOnLoad="1"', b"")
WITH_FORMULAS = [NAMES, *([1, "=A2+1", 0, 50] for _ in range(4))]


@pytest.mark.parametrize(
    ("formula", "edits"),
    [
        ("=A2+1", [saved_as(b"0")]),
        ("=A2+1", [saved_as(b"0.0"), (rb"<calcPr[^>]*>", b"")]),
        ("=A2+1", [saved_as(b"0"), (rb'(<c|<row) r="\w+"', rb"\1")]),
        ("=A2+1", [saved_as(b"4", b""), BY_EXCEL]),
        ('=IF(A2="","",A2)', [saved_as(b"0")]),
        ('=IF(A2="","",A2)', []),
        (ArrayFormula("B2", "=SUM(A2:A3*2)"), []),
    ],
)
def test_formulas_that_were_never_computed_are_refused(tmp_path, formula, edits):
    path = as_sheet(tmp_path, [NAMES, *[[1, formula, 0, 50]] * 4], edits=edits)
    with pytest.raises(DataError, match='"t" has formulas with no saved result'):
        read(path)
    assert read(path, ["age"]) == {"age": ["50"] * 4}


def test_computed_formulas_may_give_zero(tmp_path):
    path = as_sheet(tmp_path, WITH_FORMULAS, edits=[saved_as(b"0", b"10")])
    assert read(path)["t"] == ["0", "10", "0", "10"]
    assert table_of(path, "#t").notices(["#t"]) == []


def test_only_zeros_from_a_spreadsheet_program_get_a_warning(tmp_path):
    path = as_sheet(tmp_path, WITH_FORMULAS, edits=[saved_as(b"0"), BY_EXCEL])
    table = table_of(path, "#t", "#age")
    (notice,) = table.notices(["#t"])
    assert '"t" may never have been computed' in notice
    assert table.notices(["#age"]) == []


ERRORS = "#NULL! #REF! #DIV/0! #VALUE! #NAME? #NUM! #SPILL! #WERT! #¡VALOR! #NV #### Err:502"


@pytest.mark.parametrize("save", [as_text, as_sheet])
@pytest.mark.parametrize("key", ["#x", "$x", "@x"])
def test_error_cells_are_missing_with_a_warning(tmp_path, save, key):
    cells = [*ERRORS.split(), 7]
    others = ["#1", "#A", "#N/A", *["b"] * 10]
    table = table_of(save(tmp_path, [["x", "g"], *zip(cells, others, strict=True)]), key, "$g")
    (chunk,) = table.engine.map(lambda chunk: chunk.to_pydict(), table.chunks)
    assert chunk[key] == [None] * 12 + [7 if key == "#x" else "7"]
    assert chunk["$g"][:3] == ["#1", "#A", None]
    (notice,) = table.notices([key])
    assert "error cells" in notice
    assert "#" not in notice
    assert table.notices(["$g"]) == []


@pytest.mark.parametrize("apart", [1, 600], ids=["in one chunk", "in two"])
@pytest.mark.parametrize(
    ("one", "other", "warned"),
    [
        ("042", "0042", True),
        ("42", "042", True),
        ("250.0", "250.00", True),
        ("250.1", "250.10", True),
        ("042", " 042 ", False),
        ("042", "043", False),
        ("TRUE", "true", False),
        ("A042", "A0042", False),
    ],
)
def test_two_spellings_of_a_number_get_a_warning(tmp_path, one, other, warned, apart):
    pd.DataFrame({"g": [one] * apart + [other]}).to_parquet(tmp_path / "d.parquet")
    table = table_of(tmp_path / "d.parquet", "$g", "@g")
    assert ["same number" in notice for notice in table.notices(["$g"])] == [True] * warned
    assert table.notices(["@g"]) == []


def test_a_columns_warning_reaches_only_the_runs_that_use_it(network):
    rows = rossi().astype({"wexp": object})
    rows.loc[::40, "wexp"] = "#REF!"
    runs = [EXAMPLE_2, EXAMPLE_2 | {"RunID": "more", "independent_vars": "fin wexp"}]
    net = network(runs=runs, policy={"min_count_dropped": 0})
    text()(rows, net.empty_data(2))
    assert_ends(net.rehearse(), 0)
    results = net.results()
    assert any('Site 2: Column "wexp"' in warning for warning in results["more"].warnings)
    assert results["more"]["left_out"]["N"].sum() == 11
    assert not any("error cells" in warning for warning in results["dc2"].warnings)


SHORT_HEADERS = {
    "default": ('"t" "e"\n"1" 5 0\n"2" 5 1\n', None),
    "tabs": ('"id"\t"t"\t"e"\n"1"\t7\t5\t0\n"2"\t7\t5\t1\n', None),
    "unquoted": ("id,t,e\n1,71,5,0\n2,34,5,1\n", None),
    "named rows": ("t;e\nann;5;0\nbob;5;1\n", None),
    "resampled": ("t\te\n7\t5\t0\n7.1\t5\t1\n", None),
    "empty last column": ('"t","e","note"\n"9",5,0,\n"2",5,1,\n', "row name"),
    "empty last column, unquoted": ("t,e,note\n1,5,0,\n2,5,1,\n", "row name"),
    "empty last column and an id": ("id,t,e,note\n1,71,5,0,\n2,34,5,1,\n", "row name"),
    "empty last column, quoted": ('"id" "t" "e" "note"\n"9" 7 5 0 \n"2" 7 5 1 \n', "row name"),
    "repeated ids": ("id\tt\te\n1\t7\t5\t0\n2\t7\t5\t1\n", "row name"),
    "closing delimiter": ("t,e\n5,0,\n5,1,\n", None),
    "closing delimiter and an id": ("PatID,t,e\n1,5,0,\n2,5,1,\n", "no column"),
    "closing delimiter and a text id": ('"id","t","e"\n"01",5,0,\n"02",5,1,\n', "no column"),
    "closing delimiter and two ids": ("id,mrn,t,e\n1,71,5,0,\n2,34,5,1,\n", "no column"),
    "closing delimiter and fractions": ("age,t,e\n1.5,5,0,\n2.5,5,1,\n", None),
}


@pytest.mark.parametrize("case", SHORT_HEADERS)
def test_a_header_that_is_one_name_short_shifts_no_column(tmp_path, case):
    content, doubt = SHORT_HEADERS[case]
    (path := tmp_path / "d.csv").write_text(content)
    assert read(path, ["t", "e"]) == {"t": ["5", "5"], "e": ["0", "1"]}
    assert [doubt in notice for notice in table_of(path, "#t").notices([])] == [True] * bool(doubt)


@pytest.mark.parametrize("content", ["id,t,e\n1,5,0,5\n2,5,1,5\n", "t,e\n5,0,5\n5,1,5\n"])
def test_bare_decimal_commas_are_not_taken_for_row_names(tmp_path, content):
    (path := tmp_path / "d.csv").write_text(content)
    with pytest.raises(DataError, match="more or fewer cells"):
        read(path, ["t", "e"])


@pytest.mark.parametrize("start", [b"", b"t,e\n" + b"5,0\n" * 99, b't,e\n5,0\n5,"'])
def test_an_endless_line_is_refused_before_it_is_read(tmp_path, start):
    endless = gzip.compress(b"x" * MAX_LINE_BYTES, 1) * 4
    start = codecs.BOM_UTF8 + start  # which ends the search for the encoding
    # Had the reader gone on to the end, it would have named the damage there.
    (path := tmp_path / "d.csv.gz").write_bytes(gzip.compress(start) + endless + b"damage")
    with pytest.raises(DataError, match="a line is over the limit of 16 MB"):
        read(path, ["t"])


def test_a_text_files_cell_has_a_limit_only_where_it_is_used(tmp_path):
    rows = [["t", "note"], ["1,5", "x" * MAX_CELL_BYTES], ["2,125", "short"]]
    assert read(as_text(tmp_path, rows, ";"), ["note"])["note"][0] == rows[1][1]
    rows[1][1] += "x"
    path = as_text(tmp_path, rows, ";")
    table = table_of(path, "#t")
    assert list(table.engine.map(lambda chunk: chunk["#t"].to_pylist(), table.chunks)) == [
        [1.5, 2.125]
    ]
    with pytest.raises(DataError, match='a cell of column "note" is over the limit of 1 MB'):
        read(path, ["note"])


@pytest.mark.parametrize(
    ("pattern", "piece", "times", "what"),
    [
        (rb"(?<=<t>)big", b"x", MAX_CELL_BYTES + 1, "a cell"),
        (rb"<t>big</t>", b"<r><rPr><b/></rPr><t>%s</t></r>" % (b"x" * 2**10), 2**10 + 1, "a cell"),
        (rb'(?<=<c r="A2")', b" ", MAX_LINE_BYTES + 2**19, "repeated text"),
    ],
    ids=["text", "formatted text", "tag"],
)
def test_a_workbooks_huge_cell_is_refused(tmp_path, pattern, piece, times, what):
    path = as_sheet(tmp_path, [["t", "note"], [77, "big"]], edits=[(pattern, piece * times)])
    with pytest.raises(DataError, match=f"{what}.* is over the limit"):
        open_dataset(path, Reading(["t"]))


def test_a_workbooks_text_has_a_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(excel, "MAX_TEXT_PER_FILE", 20_000)
    notes = [[f"{at:01000}"] for at in range(21)]
    assert len(read(as_sheet(tmp_path, [["note"], *notes[:9]]), ["note"])["note"]) == 9
    with pytest.raises(DataError, match="the workbook's text is over the limit"):
        read(as_sheet(tmp_path, [["note"], *notes]), ["note"])
