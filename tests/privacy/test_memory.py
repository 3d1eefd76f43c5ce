"""What a site remembers: where it is, what it holds, and how it outlasts a kill or a restore."""

import contextlib
import json
import shutil

import numpy as np
import pytest

from dra_core import files
from support.network import assert_ends
from support.people import COX, CRUDE, ON, people

ROWS = people()
LESS = COX | {"where": "not first"}
REFUSED = "refused by min_count_dropped"


def remembered(net):
    (folder,) = (net.dplocal(1) / ".memory").iterdir()
    return folder


@pytest.fixture
def net(network):
    net = network(ROWS, [COX], policy=ON)
    assert_ends(net.finish(), 0)
    return net.renew("later", runs=[LESS])


def test_it_holds_no_value_and_outlasts_its_requests_folder(net):
    stored = b"".join(path.read_bytes() for path in remembered(net).iterdir())
    for value in ROWS["lab"][:50]:
        assert np.float64(value).tobytes() not in stored and f"{value:.6f}".encode() not in stored
    shutil.rmtree(net.dplocal(1) / "req")
    assert_ends(net.rehearse(), 1, REFUSED)


@pytest.mark.parametrize("harm", [lambda path: path.unlink(), lambda path: path.write_bytes(b"{")])
def test_a_site_that_has_lost_any_of_it_says_so_and_sends_nothing(net, harm):
    net.center()
    for path in sorted(remembered(net).iterdir()):
        content = path.read_bytes()
        harm(path)
        assert_ends(net.site(1), 2, path.name, "Nothing was sent", "Restore dplocal")
        assert not list(net.outbox(1).glob("*_r*"))
        path.write_bytes(content)
    assert_ends(net.site(1), 1, REFUSED)


def test_nor_does_one_that_has_lost_all_of_it_until_it_is_told_to_forget(net):
    net.center()
    shutil.rmtree(net.dplocal(1) / ".memory")
    (mark,) = net.dplocal(1).glob("memory-*")
    assert_ends(net.site(1), 2, mark.name, "Nothing was sent")
    mark.unlink()
    assert net.site(1).code != 2 and list(net.outbox(1).glob("*_r*"))


def test_that_of_a_newer_release_is_refused(net):
    index = remembered(net) / "index.json"
    index.write_text(json.dumps(json.loads(index.read_text()) | {"format_version": 99}))
    net.center()
    assert_ends(net.site(1), 2, "index.json", "pgrade")


def test_a_check_adds_nothing_to_it(network):
    net = network(ROWS, [COX], policy=ON)
    assert_ends(net.site(1, "check", net.request), 0)
    assert_ends(net.renew("later", runs=[LESS]).rehearse(), 0)


class Killed(BaseException):
    pass


@pytest.mark.parametrize("writes", range(0, 12, 2))
def test_it_survives_a_kill_at_any_write(network, monkeypatch, writes):
    net, turns, rename = network(ROWS, [COX], policy=ON), iter(range(writes)), files.rename

    def dying(source, target):
        if ".memory" in target.parts and next(turns, None) is None:
            raise Killed
        return rename(source, target)

    net.center()
    with monkeypatch.context() as patch, contextlib.suppress(Killed):
        patch.setattr(files, "rename", dying)
        net.site(1)
    assert_ends(net.finish(), 0)
    assert_ends(net.renew("later", runs=[LESS]).rehearse(), 1, REFUSED)


def test_after_a_restore_it_is_made_again_from_the_replies_that_have_left(network, tmp_path):
    net = network(ROWS, [CRUDE | {"describe_vars": []}], policy=ON)
    assert_ends(net.finish(), 0)
    shutil.copytree(net.dplocal(1), tmp_path / "backup")
    net.renew("second", runs=[COX]).round()
    shutil.rmtree(net.dplocal(1))
    shutil.copytree(tmp_path / "backup", net.dplocal(1))
    assert "restored from an older backup" in net.site(1).text
    assert_ends(net.renew("third", runs=[LESS]).rehearse(), 1, REFUSED)


@pytest.mark.parametrize(
    "change",
    [
        lambda rows: rows.assign(lab=rows["lab"] + rows["first"]),
        lambda rows: rows[1:].assign(new=1).iloc[::-1, ::-1],
        lambda rows: rows[1:].assign(day=rows["day"] + 30),
    ],
    ids=["corrected", "sorted", "followed longer"],
)
def test_people_are_found_again_in_a_new_version_of_the_file(net, change):
    net.edit(runs=[COX])
    net.save(1, change(ROWS))
    assert_ends(net.rehearse(), 1, REFUSED)


def test_a_refresh_that_adds_many_is_near_nothing(network):
    net = network(ROWS[:300], [COX, CRUDE | {"RunID": "crude"}], policy=ON)
    assert_ends(net.rehearse(), 0)
    net.renew("later").save(1, ROWS)
    assert_ends(net.rehearse(), 0)
    assert "held_back" not in net.results()["crude"].tables
