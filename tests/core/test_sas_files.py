"""SAS files' formats, encodings and padding."""

import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest

from dra_core.errors import DataError
from dra_core.reading.locate import open_dataset
from dra_core.reading.source import Reading


def saved(tmp_path, columns, version=5, **options):
    path = tmp_path / "rows.xpt"
    pyreadstat.write_xport(pd.DataFrame(columns), path, file_format_version=version, **options)
    return path


def read(path, **reading):
    source = open_dataset(path, Reading(**reading))
    return pa.Table.from_batches(source.batches(source.columns, 2)), source.notices


@pytest.mark.parametrize(
    ("formats", "expected"),
    [
        (
            "DATE9. YEAR4. MONTH. QTR. DAY. WEEKV. DOWNAME. JULDAY. YYMMDDN8. MMYYS. E8601DA. "
            "EURDFDE. DEUDFWKX. NLDATE. NLDATEYQ. MINGUO. NENGO. yymmdd10.",
            "1960-01-03",
        ),
        ("DATETIME20.3 E8601LX. B8601DZ. DTYEAR. NLDATMAP. FRADFDT.", "1960-01-01 00:00:02"),
        ("DTHFMT. DATEFMT. YEARS. DAYS. MONTHF. YYQTR. NLDATEX. BEST12. TIME8. HHMM.", "2.0"),
    ],
)
def test_only_sass_own_formats_make_a_date(tmp_path, formats, expected):
    named = {f"v{at}": shown for at, shown in enumerate(formats.split())}
    table, _ = read(saved(tmp_path, {name: [2.0] for name in named}, variable_format=named))
    found = {shown: str(table[name][0].as_py()) for name, shown in named.items()}
    assert found == dict.fromkeys(found, expected)


@pytest.mark.parametrize(
    ("encoding", "word"),
    [
        *((name, "Genève") for name in ("latin-1", "L1", "iso8859_15", "mac_roman", "cp850")),
        *((name, "voilà") for name in ("utf_8", "U8", "utf-8-sig")),
        ("koi8_r", "Омск"),
        ("sjis", "東京"),
    ],
)
def test_any_name_of_an_encoding(tmp_path, encoding, word):
    path = saved(tmp_path, {"QQQQQQQQ": ["QQQQQQQQ", "b", ""]})
    stored = word.encode(encoding.removesuffix("-sig")).ljust(8)
    path.write_bytes(path.read_bytes().replace(b"QQQQQQQQ", stored))
    assert read(path, encoding=encoding)[0].to_pydict()[word][:2] == [word, "b"]


def test_a_wide_encoding_is_not_meant_for_sas_files(tmp_path):
    path = saved(tmp_path, {"town": ["Genève"]})
    assert read(path, encoding="utf-16")[0].to_pydict() == {"town": ["Genève"]}


def test_the_wrong_encoding_is_named(tmp_path):
    with pytest.raises(DataError, match="Correct the site's key encoding"):
        read(saved(tmp_path, {"town": ["Genève"]}), encoding="ascii")


@pytest.mark.parametrize("streaming", [False, True])
@pytest.mark.parametrize(
    ("last", "fill", "rows", "notice"),
    [
        ({"a": 1.0, "b": 0.0, "c": 0.0}, b"\0", 11, "were not read"),
        ({"a": 1.0, "b": 0.0, "c": "eight ch"}, b"\0", 11, None),
        ({"a": 1.0, "b": 0.0}, b"\0", 15, "were read as rows"),
        ({"a": 0.0, "b": 0.0, "c": 0.0}, b" ", 11, None),
        (dict.fromkeys("abcdefghijk", 0.0), b"\0", 11, None),
    ],
)
def test_padding(tmp_path, streaming, last, fill, rows, notice):
    path = saved(tmp_path, [last] * 11)
    whole = path.read_bytes()
    end = whole.index(b"HEADER RECORD*******OBS") + 80 + 11 * 8 * len(last)
    path.write_bytes(whole[:end].ljust(len(whole), fill))
    table, notices = read(path, streaming=streaming)
    assert table.num_rows == rows
    assert [notice in text for text in notices] == [True] * bool(notice)
