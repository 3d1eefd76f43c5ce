"""Cells of unusual types, with thousands separators or garbled: read rightly, or refused."""

import decimal
import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from dra_core.console.journal import Journal
from dra_core.errors import DataError
from dra_site.config import SiteConfig
from dra_site.rows.engine import batches_of
from dra_site.rows.library import Library
from dra_site.rows.table import Form
from support.cohorts import rossi
from support.formats import text, xlsx
from support.network import EXAMPLE_2, NO_GUARDS, assert_ends

OPEN = NO_GUARDS | {"allow_expressions": True}


def table_of(folder, form=Form.STORED, **keys):
    site = {"dp_cd": 1, "request_dir": "exchange", "data_in": "."} | keys
    config = SiteConfig.parse(site, "the site", folder)
    library = Library(config, folder / "cache", False, Journal(folder / "log", quiet=True))
    return library.table("rows", [form.of("x")], [])


def column(folder, form, **keys):
    table = table_of(folder, form, **keys)
    table.require_sound(form, "x", may_be_class=False)
    return [cell for chunk in batches_of(table.chunks) for cell in chunk[form.of("x")].to_pylist()]


def cells(*values):
    return pd.DataFrame({"id": "a", "x": pd.Series(values, dtype=object)})


SEMICOLONS, COMMAS = text(sep=";"), text()


@pytest.mark.parametrize(
    ("mark", "write", "written", "meant"),
    [
        ("point", COMMAS, ["1,234", "-1,234,567.5", "2.125"], [1234, -1234567.5, 2.125]),
        ("point", SEMICOLONS, ["1'234.5", "12\xa0345", "7"], [1234.5, 12345, 7]),
        ("point", xlsx, ["1,234", 2.125], [1234, 2.125]),
        ("comma", SEMICOLONS, ["1.234", "1.234.567,5", "2,125"], [1234, 1234567.5, 2.125]),
        ("comma", SEMICOLONS, ["1.234", "1 234", "7"], [1234, 1234, 7]),
        ("comma", COMMAS, ["1.5", "7"], [1.5, 7]),
        ("comma", xlsx, [2.125, 1.5, "3,5"], [2.125, 1.5, 3.5]),
    ],
)
def test_thousands_are_read_once_the_mark_is_set(tmp_path, mark, write, written, meant):
    write(cells(*written), tmp_path)
    assert column(tmp_path, Form.NUMBER, decimal_mark=mark) == meant
    assert [float(level) for level in column(tmp_path, Form.LABEL, decimal_mark=mark)] == meant


@pytest.mark.parametrize(
    ("mark", "write", "written"),
    [
        ("point", SEMICOLONS, ["1,234", "2,5"]),
        ("point", COMMAS, ["12,34,567"]),
        ("comma", SEMICOLONS, ["1.234", "2.5"]),
        ("comma", SEMICOLONS, ["1.234", *["7"] * 2300, "2.5"]),
        ("comma", COMMAS, ["1.234", "7"]),
        ("comma", xlsx, ["1.234"]),
    ],
)
def test_a_site_that_has_set_its_mark_is_not_told_to(tmp_path, mark, write, written):
    write(cells(*written), tmp_path)
    with pytest.raises(DataError, match="without thousands separators") as caught:
        column(tmp_path, Form.NUMBER, decimal_mark=mark)
    assert "set decimal_mark" not in str(caught.value)


KEY = uuid.UUID("0a1b2c3d-0000-4000-8000-00000000ffff")
AS_TEXT = {
    "uuid": (pa.array([KEY.bytes, None], pa.uuid()), [str(KEY), None]),
    "char": (pa.array([b"F ", b"M\0", b"  "], pa.binary(2)), ["F", "M", None]),
    "keys": (pa.array([b"\0\t", b"\0\n", b"\xff\0"], pa.binary(2)), ["0x0009", "0x000a", "0xff00"]),
    "opaque": (pa.array(["a", "b"], pa.opaque(pa.string(), "ward", "db")), ["a", "b"]),
}
if hasattr(pa, "json_"):  # not at the lower bound
    AS_TEXT["json"] = pa.array(['{"a": 1}', "[]"], pa.json_()), ['{"a": 1}', "[]"]


@pytest.mark.parametrize("kind", AS_TEXT)
def test_parquets_other_types_are_read_as_text(tmp_path, kind):
    stored, meant = AS_TEXT[kind]
    pq.write_table(pa.table({"x": stored}), tmp_path / "rows.parquet")
    assert column(tmp_path, Form.ID) == meant
    hashes = table_of(tmp_path).row_hashes()
    (tmp_path / "rows.parquet").unlink()
    COMMAS(pd.DataFrame({"x": [cell or "NA" for cell in meant]}), tmp_path)
    assert_array_equal(hashes, table_of(tmp_path).row_hashes())


def odd_columns(count):
    def every(value, kind=None):
        return pa.array([value] * count, kind)

    tensors = pa.FixedShapeTensorArray.from_numpy_ndarray(np.ones((count, 2, 2)))
    return {
        "key": every(KEY.bytes, pa.uuid()),
        "keys": pa.ListArray.from_arrays(range(count + 1), every(KEY.bytes, pa.uuid())),
        "hash": every(b"\xff\x8d", pa.binary(2)),
        "coded": every(b"\xff\x8d", pa.binary(2)).dictionary_encode(),
        "blob": every(b"\xff\x8d", pa.large_binary()),
        "truth": every(1, pa.bool8()),
        "tensor": tensors,
        "record": every({"a": 1}),
        "pairs": every([("a", 1)], pa.map_(pa.string(), pa.int8())),
        "nothing": every(None),
        "clock": every(1, pa.time32("ms")),
        "span": every(1, pa.duration("s")),
        "half": pa.array(np.full(count, 1.5, np.float16)),
        "long": every(decimal.Decimal("1.5"), pa.decimal256(50, 2)),
    }


SCORE = {"regr_type_cd": "logistic", "dependent_vars": "fin", "independent_vars": "age"}
ONCE = EXAMPLE_2 | {"independent_vars": "fin", "one_round": True}


def with_odd_columns(network, runs, **policy):
    net = network(rossi().assign(dp_cd=1), runs, policy=OPEN | policy)
    table = pa.Table.from_pandas(net.rows[1], preserve_index=False)
    for name, odd in odd_columns(table.num_rows).items():
        table = table.append_column(name, odd)
    pq.write_table(table, net.data(1) / "rows.parquet")
    return net


def test_no_unused_type_stops_a_match_or_the_residual_file(network):
    score = SCORE | {"RunID": "ps", "by_site": True}
    runs = [score, ONCE | {"ps_runid": "ps", "ps_match": 1}]
    net = with_odd_columns(network, runs, keep_vars="all")
    assert_ends(net.rehearse(), 0)
    kept = pq.read_table(net.dplocal(1) / "req" / "dc2_resid.parquet")
    assert set(odd_columns(1)) <= set(kept.column_names)
    assert kept["key"][0].as_py() == str(KEY)


USES = {
    "described": lambda name: {"describe_vars": name},
    "a class": lambda name: {"independent_vars": f"fin {name}", "class_vars": name},
    "in an expression": lambda name: {"where": f'{name} ne "east"'},
    "declared text": lambda name: {"where": f"missing({name})", "column_kinds": {name: "text"}},
}


def refusals(net):
    net.rehearse()
    return [result.reason for result in net.results().values()]


def runs_on(name):
    uses = enumerate(USES.values())
    return [EXAMPLE_2 | {"RunID": f"r{at}", "exposure_var": "fin"} | use(name) for at, use in uses]


@pytest.mark.parametrize("name", ["tensor", "keys", "record"])
def test_a_nested_column_that_is_used_is_refused(network, name):
    for reason in refusals(with_odd_columns(network, runs_on(name))):
        assert f'column "{name}"' in reason and "neither numbers nor text" in reason


@pytest.mark.parametrize("stray", [b"\x8d", b"\xff"], ids=["no letter", "a letter of Windows"])
def test_garbled_text_is_refused_wherever_it_is_used(network, stray):
    net = network(rossi().assign(dp_cd=1), runs_on("ward"), policy=OPEN)
    rows = net.rows[1].assign(ward=np.where(net.rows[1]["wexp"], "Süd", "west"))
    saved = rows.to_csv(index=False).encode().replace(b"west", b"we" + stray + b"st", 1)
    (net.empty_data(1) / "rows.csv").write_bytes(saved)
    for reason in refusals(net):
        assert 'column "ward"' in reason and "garbled" in reason
    assert_ends(net.site(1, "check", net.request), 1, "garbled", "rows.csv")
