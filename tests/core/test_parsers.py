"""Small inputs that ask for much, and damaged ones."""

import io
import zipfile

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

from dra_core.catalogue import REPLIES
from dra_core.errors import BadMessage, ConfigError, DataError
from dra_core.exchange.bundle import open_bundle
from dra_core.exchange.message import Entry, Header, Message, attach
from dra_core.reading.locate import open_dataset
from dra_core.reading.source import Reading
from dra_core.records import parquet_form
from dra_core.records.parcel import Parcel
from dra_core.records.replies import Notices


def notices(label, times, **options):
    labels = pa.DictionaryArray.from_arrays(pa.repeat(pa.scalar(0, pa.int32()), times), [label])
    column = pa.ListArray.from_arrays([0, times], labels if not options else labels.cast("string"))
    buffer = io.BytesIO()
    options |= {"compression": "zstd", "store_schema": False, "write_statistics": False}
    pq.write_table(pa.table({"Notices.text": column}), buffer, **options)
    return buffer.getvalue()


def test_labels_that_expand_to_gigabytes_are_refused():
    content = notices("x" * 10**6, 3000)
    assert len(content) < 10_000
    with pytest.raises(BadMessage, match="its text is over the limit of 268,435,456 bytes"):
        Parcel.from_parquet(content, REPLIES)


@pytest.mark.parametrize("coded", [False, True])
@pytest.mark.parametrize(("label", "times"), [("x" * 1000, 11), ("", 2000)])
def test_the_limit_on_text_holds_however_it_is_stored(monkeypatch, coded, label, times):
    monkeypatch.setattr(parquet_form, "MAX_TEXT_PER_FILE", 10_000)
    few = Parcel.from_parquet(notices(label, 9, use_dictionary=coded), REPLIES)
    assert few[Notices].text == (label,) * 9
    with pytest.raises(BadMessage, match="its text is over the limit"):
        Parcel.from_parquet(notices(label, times, use_dictionary=coded), REPLIES)


def test_labels_stored_as_differences_are_refused():
    stored_as = {"Notices.text.list.element": "DELTA_BYTE_ARRAY"}
    content = notices("x" * 1000, 11, use_dictionary=False, column_encoding=stored_as)
    with pytest.raises(BadMessage):
        Parcel.from_parquet(content, REPLIES)


def with_one_byte_changed(content, values):
    for at in range(len(content)):
        for value in values:
            yield content[:at] + bytes([value]) + content[at + 1 :]


def test_a_parcel_with_any_byte_damaged_is_read_or_refused():
    """Some of these make pyarrow abort the process, if it is asked for a column's metadata."""
    whole = Parcel([Notices(("a", "b"))]).to_parquet()
    refused = 0
    for content in with_one_byte_changed(whole, (0, 2, 0x41, 0xFF)):
        try:
            Parcel.from_parquet(content, REPLIES)
        except BadMessage:
            refused += 1
    assert refused > len(whole)


def test_a_bundle_with_any_byte_damaged_is_the_same_or_refused(tmp_path):
    file = attach("site1", 1, "a", b"sums")
    keys = {"request_id": "req", "request_token": "0" * 16, "dra_version": "1", "written": ""}
    runs = [Entry(run_id="a", attempt=1, file=file)]
    contents = Message.of(Header(sender="site1", round=1, runs=runs, **keys)).contents(
        {file.name: b"sums"}
    )
    buffer, path = io.BytesIO(), tmp_path / "in.zip"
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in contents.items():
            archive.writestr(name, content)
    for content in with_one_byte_changed(buffer.getvalue(), (0xFF,)):
        path.write_bytes(content)
        try:
            assert open_bundle(path).contents == contents
        except ConfigError as error:
            assert "in.zip is damaged" in str(error)


def test_a_transport_file_with_any_byte_damaged_is_read_or_refused(tmp_path):
    path = tmp_path / "rows.xpt"
    pyreadstat.write_xport(pd.DataFrame({"a": [1.0], "b": ["x"]}), path, file_format_version=5)
    refusals = []
    for content in with_one_byte_changed(path.read_bytes(), (0, 0xFF)):
        path.write_bytes(content)
        try:
            source = open_dataset(path, Reading())
            list(source.batches(source.columns, 2))
        except DataError as error:
            refusals.append(error.in_full())
    assert any("a column has no name" in refusal for refusal in refusals)
