"""Each side validates what it receives, though its hashes be right."""

import io
import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dra_core.exchange.message import sha256
from dra_core.records import replies, tasks
from dra_core.records.parcel import Parcel
from support.forging import forge, latest_error, records_in, with_fields
from support.network import assert_ends, contents


def test_a_message_is_a_header_its_files_a_manifest_and_a_trigger(network):
    net = network()
    net.round()
    (instruction,) = (net.exchange / "inputfiles").glob("*.json")
    (path,) = net.outbox(1).glob("*.json")
    header = json.loads(path.read_bytes())
    assert (header["format_version"], header["request_id"], header["round"]) == (4, "req", 1)
    assert (header["sender"], header["answers"]) == ("site1", [sha256(instruction.read_bytes())])
    file, found = header["runs"][0]["file"], contents(net.outbox(1))
    assert (file["size"], file["sha256"]) == (len(found[file["name"]]), sha256(found[file["name"]]))
    assert set(found) == {file["name"], path.name, "file_list.csv", "files_done.ok"}
    listed = ["file_nm,transfer_to_site_in", f"{file['name']},1", f"{path.name},1"]
    assert found["file_list.csv"].decode().splitlines() == listed


def with_column(name, values):
    def content(path):
        table, buffer = pq.read_table(path), io.BytesIO()
        pq.write_table(pa.table(table.to_pydict() | {name: [values]}), buffer)
        return buffer.getvalue()

    return content


def without(kind):
    return lambda path: Parcel(r for r in records_in(path) if type(r) is not kind).to_parquet()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (lambda path: b"not parquet", "not valid Parquet"),
        (with_fields(replies.Likelihood, loglik=lambda _: np.nan), "not finite"),
        (with_fields(replies.Likelihood, gradient=lambda g: g * np.inf), "not finite"),
        (with_fields(replies.Likelihood, gradient=lambda g: g[:2]), "entries for coef"),
        (
            with_fields(
                replies.Likelihood, gradient=lambda g: g[:1], information=lambda i: i[:1, :1]
            ),
            "entries for coef",
        ),
        (with_column("Likelihood.loglik", "text"), "wrong type"),
        (with_column("Likelihood.information", [[1.0], [1.0, 2.0]]), "ragged"),
        (with_column("Rows.age", [1.0]), "known tables"),
        (lambda path: Parcel([replies.Notices(())]).to_parquet(), "lacks its Likelihood"),
    ],
)
def test_a_bad_reply_fails_the_run_and_names_its_site(network, content, words):
    net = network()
    net.round(), net.round()
    forge(net.outbox(2), content=content)
    assert_ends(net.center(), 1, "site 2", words)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (lambda path: b"", "not valid Parquet"),
        (with_fields(tasks.Coefficients, beta=lambda b: b * np.nan), "not finite"),
        (with_fields(tasks.Coefficients, beta=lambda b: b[:1]), "entries for coef"),
        (with_fields(tasks.Coding, variable=lambda v: ("race", *v[1:])), "not in the run"),
        (without(tasks.Coding), "lacks its Coding"),
    ],
)
def test_a_bad_task_gets_an_error_and_no_numbers(network, content, words):
    net = network()
    net.round(), net.center()
    forge(net.exchange / "inputfiles", content=content)
    assert net.site(1).code == 1
    assert words in latest_error(net.outbox(1))
    assert not list(net.outbox(1).glob("site1_r0002*.parquet"))


@pytest.mark.parametrize(
    "edit",
    [
        lambda keys: keys.update(request_id="../outside"),
        lambda keys: keys["runs"][0].update(run_id="../../outside"),
        lambda keys: keys["runs"][0]["file"].update(name="../../outside.parquet"),
        lambda keys: keys["runs"][0]["file"].update(size=2**40),
        lambda keys: keys.update(round="first"),
    ],
)
def test_a_header_cannot_reach_outside_its_folder(network, edit):
    net = network()
    net.center(), net.site(1)
    forge(net.outbox(1), edit)
    assert_ends(net.center(), 2, "is not a valid message")
    forge(net.exchange / "inputfiles", edit)
    assert_ends(net.site(2), 2, "is not a valid message")
    assert not list(net.root.parent.rglob("outside*"))


@pytest.mark.parametrize("name", ["../../site2/data/rows", "/etc/hosts", "C:\\rows", "nul"])
def test_a_data_sets_name_is_no_path(network, name):
    net = network()
    net.center()
    forge(net.exchange / "inputfiles", lambda keys: keys["runs"][0]["spec"].update(reg_ds_in=name))
    net.site(1)
    assert "use a plain name" in latest_error(net.outbox(1))
