"""What Windows does otherwise: files that are held open, code pages, and its limit on paths."""

import os
import subprocess
import sys
from pathlib import Path

import pyreadstat
import pytest

from dra_center.exports.files import write_exports
from dra_center.protocol.results import Results
from dra_core import files
from dra_core.exchange.turn_notes import TurnNote
from dra_core.spec.request import load_request
from support.network import Network, assert_ends


def test_a_claim_takes_the_place_of_an_empty_folder(tmp_path, monkeypatch):
    replace = Path.replace

    def never_onto_a_folder(source, target):
        if target.is_dir():
            raise PermissionError(13, "Access is denied")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", never_onto_a_folder)
    (tmp_path / "r0001").mkdir()
    files.claim(tmp_path / "r0001", {"note": b"first"})
    files.claim(tmp_path / "r0001", {"note": b"second"})
    assert (tmp_path / "r0001" / "note").read_bytes() == b"first"


def test_a_file_that_is_held_for_a_moment_is_waited_for(tmp_path, monkeypatch):
    refused = []

    def refusing_once(method):
        def call(*arguments, **keys):
            if method not in refused:
                refused.append(method)
                raise PermissionError(13, "It is being used by another process")
            return method(*arguments, **keys)

        return call

    path, note = tmp_path / "note.json", TurnNote(trouble="none")
    monkeypatch.setattr(Path, "replace", refusing_once(Path.replace))
    files.write(path, note.to_bytes())
    for name in ("read_bytes", "unlink"):
        monkeypatch.setattr(Path, name, refusing_once(getattr(Path, name)))
    assert files.load(TurnNote, path) == note
    files.remove(path)
    assert (len(refused), files.names_in(tmp_path)) == (3, [])


def test_folders_and_names_outside_the_code_page(tmp_path, monkeypatch):
    """An account's name is in the path of its temporary folder, too."""
    root = tmp_path / "Łukasz 病院"
    root.mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(root))
    net = Network(root, sas_output=True)
    pyreadstat.write_xport(net.rows[1], str(tmp_path / "rows.xpt"))
    (tmp_path / "rows.xpt").rename(net.empty_data(1) / "rows.xpt")
    net.rows[2].to_csv(net.empty_data(2) / "rows.csv", index=False)
    net.finish()
    net.assert_gives_the_papers_estimates()
    write_exports(Results(net.msoc), load_request(net.request))
    assert (net.msoc / "dc2_p_est.xpt").is_file()

    command = [sys.executable, "-m", "dra_center", "run", net.request]
    narrow = os.environ | {"PYTHONIOENCODING": "cp437"}
    ran = subprocess.run(command, capture_output=True, stdin=subprocess.DEVNULL, env=narrow)
    assert ran.returncode == 0, ran.stderr
    assert b"-0.357741" in ran.stdout


@pytest.mark.parametrize("memory_limit", [None, "1MB"])
def test_no_copy_of_the_rows_outlasts_the_request(network, memory_limit):
    """Windows deletes no file that is still mapped into memory."""
    net = network(policy={"memory_limit": memory_limit})
    net.round()
    assert any(net.dplocal(1).rglob("*.arrow"))
    net.finish()
    assert_ends(net.site(1, "check", net.request), 0)
    assert not list(net.dplocal(1).rglob("*.arrow"))


@pytest.mark.skipif(sys.platform != "win32", reason="only Windows has the limit")
def test_check_follows_the_systems_own_setting(network):
    key = r"HKLM\SYSTEM\CurrentControlSet\Control\FileSystem"
    query = ["reg", "query", key, "/v", "LongPathsEnabled"]
    setting = subprocess.run(query, capture_output=True, stdin=subprocess.DEVNULL).stdout
    net = network()
    net.edit(request_dir="d" * (220 - len(str(net.request.parent))))
    if b"0x1" in setting:
        assert_ends(net.center("check"), 0)
    else:
        assert_ends(net.center("check"), 2, "Windows allows 259")
