"""Files that are written together, while other work goes on."""

import errno
import os

import pytest

from dra_core import files

NAMES = ("first.csv", "second.csv", "record.json")


def contents_in(folder):
    return {folder / name: name.encode() for name in NAMES}


def test_no_file_has_its_name_until_all_are_whole_and_synced(tmp_path, monkeypatch):
    steps, rename = [], files.rename
    monkeypatch.setattr(os, "fsync", lambda descriptor: steps.append(os.fstat(descriptor).st_size))
    monkeypatch.setattr(files, "rename", lambda a, b: steps.append(b.name) or rename(a, b))
    with files.writing_meanwhile(contents_in(tmp_path)):
        assert not any((tmp_path / name).exists() for name in NAMES)
    assert steps == [*map(len, NAMES), *NAMES]
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == contents_in(tmp_path)


def test_a_failed_sync_names_its_file_and_leaves_the_old_state(tmp_path, monkeypatch):
    def sync(descriptor):
        if os.fstat(descriptor).st_size == len(NAMES[1]):
            raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / NAMES[0]).write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", sync)
    with pytest.raises(OSError, match=NAMES[1]), files.writing_meanwhile(contents_in(tmp_path)):
        pass
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {NAMES[0]: b"old"}


def test_a_file_that_cannot_be_replaced_holds_back_those_after_it(tmp_path, monkeypatch):
    monkeypatch.setattr(files.time, "sleep", lambda seconds: None)
    (tmp_path / NAMES[1]).mkdir()
    with pytest.raises(OSError, match=NAMES[1]), files.writing_meanwhile(contents_in(tmp_path)):
        pass
    assert files.names_in(tmp_path) == list(NAMES[:2])
