"""Whatever a text file holds, it is read as it was written or refused in words."""

import contextlib
import csv
import io

import pyarrow as pa
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from dra_core.errors import DataError
from dra_core.reading import delimited
from dra_core.reading.delimited import DelimitedSource
from dra_core.reading.source import Reading

# pyarrow reports a failed callback only by printing it.
pytestmark = pytest.mark.filterwarnings("error")

PIECES = [b"t", b"e", b"1", b"1,5", b"1e999", b"\xff\xfe", b"\xef\xbb\xbf", b"\x1f\x8b", b"#REF!"]
PIECES += [bytes([byte]) for byte in b',;\t|" \r\n\0\x1a\x81']


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("dialects") / "d.csv"

    def read(content, encoding=None):
        path.write_bytes(content)
        source = DelimitedSource(path, Reading(["t", "e"], encoding, of_people=True))
        batches = list(source.batches([source.column("t"), source.column("e")], 4))
        return pa.Table.from_batches(batches).to_pylist() if batches else []

    return read


@given(
    rows=st.lists(st.tuples(st.integers(50, 99), st.text('a1,;\t|" é', max_size=4)), min_size=1),
    delimiter=st.sampled_from(",;\t|"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "cp1252", "utf-16"]),
)
def test_what_pythons_writer_wrote_is_read_back(read, rows, delimiter, quoting, encoding):
    writer = csv.writer(content := io.StringIO(), delimiter=delimiter, quoting=quoting)
    writer.writerows([["t", "note", "e"], *([t, note, 1] for t, note in rows)])
    assert read(content.getvalue().encode(encoding)) == [{"t": str(t), "e": "1"} for t, _ in rows]


@given(st.lists(st.sampled_from(PIECES), max_size=12).map(b"".join))
@example(b"\x81")
def test_damage_is_refused_or_spares_the_rows_above_it(read, damage):
    with contextlib.suppress(DataError):
        assert read(b"t,e\n50,1\n60,0\n" + damage)[1] == {"t": "60", "e": "0"}


@pytest.mark.parametrize("ragged", [b"Malm\xf6", b"5,0,\x81", b"5,0,Row #9"])
def test_a_ragged_row_is_named_whatever_its_encoding(read, ragged):
    with pytest.raises(DataError, match="more or fewer cells") as caught:
        read(b"t,e\n5,0\n" + ragged + b"\n6,1\n")
    assert caught.value.detail == "first: row 2"


def test_a_cell_whose_lines_each_look_like_a_row_is_refused(read):
    with pytest.raises(DataError, match="quotation mark"):
        read(b'note,e,t\n",,\n",1,60\n')


def test_cells_padded_with_nuls_do_not_pass_for_utf_16(read):
    assert read(b"t,note,e\n" + b"50,ab\0,1\n" * 30) == [{"t": "50", "e": "1"}] * 30


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("cell", ["2\N{MULTIPLICATION SIGN}", "é", "€", "Malmö"])
def test_a_short_cell_far_down_has_the_files_encoding(read, monkeypatch, cell, encoding):
    monkeypatch.setattr(delimited, "_BLOCK_BYTES", 256)
    content = "t,e\n" + "50,plain\n" * 100 + f"60,{cell}\n"
    assert read(content.encode(encoding))[-1] == {"t": "60", "e": cell}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1250"])
def test_the_sites_encoding_yields_to_a_byte_order_mark(read, encoding):
    assert read("t,e\n50,Łódź\n".encode(encoding), "cp1250") == [{"t": "50", "e": "Łódź"}]
