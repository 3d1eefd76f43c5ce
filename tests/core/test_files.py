"""A file is written whole, or not at all."""

import errno
import os

import pytest

from dra_core import files


def test_a_file_has_its_name_only_once_it_is_whole_and_synced(tmp_path, monkeypatch):
    steps, rename = [], files.rename
    monkeypatch.setattr(os, "fsync", lambda descriptor: steps.append(os.fstat(descriptor).st_size))
    monkeypatch.setattr(files, "rename", lambda a, b: steps.append(b.name) or rename(a, b))
    files.write(tmp_path / "table.csv", b"whole")
    assert steps == [5, "table.csv"]
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"table.csv": b"whole"}


def test_a_failed_sync_names_its_file_and_leaves_the_old_state(tmp_path, monkeypatch):
    def sync(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "table.csv").write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", sync)
    with pytest.raises(OSError, match=r"table\.csv"):
        files.write(tmp_path / "table.csv", b"new")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"table.csv": b"old"}


def test_a_file_that_cannot_be_replaced_is_named_and_leaves_no_draft(tmp_path, monkeypatch):
    monkeypatch.setattr(files.time, "sleep", lambda seconds: None)
    (tmp_path / "table.csv").mkdir()
    with pytest.raises(OSError, match=r"table\.csv"):
        files.write(tmp_path / "table.csv", b"new")
    assert files.names_in(tmp_path) == ["table.csv"]
