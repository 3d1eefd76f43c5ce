"""Rewrite a message with valid hashes, as a faulty or dishonest party could."""

import dataclasses
import json

from dra_core.catalogue import REPLIES, TASKS
from dra_core.exchange.message import attach, sha256
from dra_core.records.parcel import Parcel


def records_in(path):
    return Parcel.from_parquet(path.read_bytes(), (*TASKS, *REPLIES))


def forge(folder, header=lambda keys: None, content=lambda path: path.read_bytes()):
    """Change the latest message: `header` edits its JSON, `content` remakes its first file."""
    path = max(folder.glob("*_r*.json"))
    keys = json.loads(path.read_bytes())
    entry = keys["runs"][0]
    raw = content(folder / entry["file"]["name"])
    entry["file"] = attach(keys["sender"], keys["round"], entry["run_id"], raw).model_dump()
    (folder / entry["file"]["name"]).write_bytes(raw)
    header(keys)
    path.unlink()
    raw = json.dumps(keys).encode()
    path.with_stem(path.stem[:-16] + sha256(raw)[:16]).write_bytes(raw)


def with_fields(kind, **changes):
    """For `content`. Each change is a function of the field's value."""

    def content(path):
        parcel = records_in(path)
        fields = {name: change(getattr(parcel[kind], name)) for name, change in changes.items()}
        return parcel.having(dataclasses.replace(parcel[kind], **fields)).to_parquet()

    return content


def latest_error(outbox):
    return json.loads(max(outbox.glob("*_r*.json")).read_bytes())["runs"][0]["error"]
