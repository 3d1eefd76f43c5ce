"""Whole requests with keys, over each transfer, and with carriers that misbehave."""

import dataclasses
import io
import itertools
import json
import shutil
import subprocess
import sys
import zipfile

import pytest

from dra_center.protocol.folder import RequestFolder as CenterFolder
from dra_core.exchange.message import sha256
from dra_core.spec.request import load_request
from dra_site.config import load_site
from dra_site.protocol.folder import RequestFolder as SiteFolder
from support.carriers import PopMedNet, carry_zips, copy_files, finish_over
from support.cohorts import rossi
from support.faults import Crash, failing_from
from support.keys import give_keys, known_keys, share_keys
from support.network import EXAMPLE_2, assert_ends, contents, dra_center, fit

RUN = EXAMPLE_2 | {"RunID": "secretrun", "independent_vars": "fin", "one_round": True}
TWO_SITES = rossi().assign(dp_cd=rossi()["dp_cd"].clip(upper=2))


@pytest.fixture(scope="module")
def in_the_clear():
    return fit(TWO_SITES, RUN)["p_est"]


@pytest.fixture
def keyed(network):
    def make(transfer="shared", **keys):
        return give_keys(network(TWO_SITES, [RUN], transfer, **keys))

    return make


@pytest.fixture
def assert_right(in_the_clear):
    def check(net):
        assert net.results()["secretrun"]["p_est"].equals(in_the_clear)

    return check


def center_of(net):
    return CenterFolder(load_request(net.request))


def site_of(net, code):
    return SiteFolder(load_site(net.config(code)), net.folder(code))


def assert_nothing_is_readable(net):
    results = ("msoc/", ".endings/")
    center = {n: raw for n, raw in contents(net.exchange).items() if not n.startswith(results)}
    carried = [center, contents(net.outbox(1)), contents(net.folder(1) / "inputfiles")]
    stored = {n: raw for n, raw in contents(net.dplocal(1)).items() if "/sent/" in n}
    carried.append({n: raw for n, raw in stored.items() if not n.endswith("notes.json")})
    token = center_of(net).instructions()[0].header.request_token
    assert all(carried)
    for name, raw in itertools.chain.from_iterable(found.items() for found in carried):
        assert "secretrun" not in name
        for word in ("secretrun", "request_id", "dp_cd_list", "PAR1\x15", "converged", token):
            assert word.encode() not in raw, name


def plant(folder, stem, raw):
    """Under the name that these bytes should have."""
    path = folder / f"{stem}_{sha256(raw)[:16]}.json"
    folder.mkdir(parents=True, exist_ok=True)
    path.write_bytes(raw)
    return path


def copy_messages(source, target):
    target.mkdir(parents=True, exist_ok=True)
    for path in source.glob("*_r0*"):
        shutil.copy(path, target)


def assert_named_once(call, *words):
    assert_ends(call(), 0, "Ignored", *words)
    again = call()
    assert (again.code, again.text) == (0, "")


@pytest.mark.parametrize("carry", [None, copy_files, carry_zips])
def test_the_fit_is_the_same_and_nothing_carried_can_be_read(keyed, assert_right, carry):
    net = keyed("manual" if carry else "shared")
    net.finish(lambda: carry and carry(net))
    assert_right(net)
    assert_nothing_is_readable(net)
    assert "Ignored" not in net.center("status").text + net.site(1, "status").text


def test_popmednet_carries_sealed_notes_and_no_tracking_table(keyed, assert_right):
    net = keyed("popmednet")
    (net.exchange / "msoc1").mkdir(parents=True)
    forged = net.exchange / "msoc1" / "site1_turn0099.json"
    forged.write_text('{"format_version": 1, "carries": [], "trouble": "give up"}')
    carrier = PopMedNet(net)
    finish_over(carrier)
    assert_right(net)
    assert (carrier.ending, carrier.turns, carrier.tracking) == ("job_done.ok", 3, {})
    assert_nothing_is_readable(net)
    assert b"carries" not in (net.outbox(1) / "site1_turn0002.json").read_bytes()
    assert f"{forged} is not signed" in net.center("status").text


def test_an_iterated_request_is_rehearsed_with_keys(network):
    net = give_keys(network())
    net.edit_site(2, known_keys=None)
    assert_ends(net.rehearse(), 2, "site2", "does not")
    net.edit_site(2, known_keys="network.keys")
    assert_ends(net.rehearse(), 0)
    net.assert_gives_the_papers_estimates()


def test_what_is_released_is_what_was_shown(keyed, assert_right):
    net = keyed(policy={"review": True})
    net.round()
    shown = net.site(1, "show", "--values")
    assert_ends(shown, 0, "HELD", "Run secretrun", "Table ")
    (held,) = net.dplocal(1).glob("req/*/held/*")
    for code in net.codes:
        assert_ends(net.site(code, "release"), 0)
    assert all(p.read_bytes() == (held / p.name).read_bytes() for p in net.outbox(1).glob("site*"))
    assert net.site(1, "show", "--values").out.splitlines()[1:] == shown.out.splitlines()[1:-2]
    assert_ends(net.site(1, "show", "--ledger"), 0, "run secretrun on rows", "intact: 2 entries")
    net.finish()
    assert_right(net)


def test_an_error_text_is_sealed_too(keyed):
    net = keyed(policy={"allowed_vars": "week"})
    assert_ends(net.finish(), 1, "allowed_vars")
    assert not any(b"allowed_vars" in raw for raw in contents(net.outbox(1)).values())


def altered_copies(raw):
    """Each field of an envelope changed in turn, and the whole of it only spelt otherwise."""
    for key, value in json.loads(raw).items():
        text = json.dumps(value)
        digit = max(i for i, character in enumerate(text[:-4] or text) if character.isalnum())
        other = json.loads(text[:digit] + "12"[text[digit] == "1"] + text[digit + 1 :])
        yield json.dumps(json.loads(raw) | {key: other}, indent=1).encode() + b"\n"
    yield raw + b" "
    yield raw.replace(b'"format_version": 3', b'"format_version": 99')
    yield b"[" * 5000


def test_altered_and_moved_headers_are_named_once_and_block_nothing(keyed, assert_right):
    net = keyed()
    net.center()
    inbox = net.exchange / "inputfiles"
    raw = next(inbox.glob("center_r*.json")).read_bytes()
    planted = [plant(inbox, "center_r0001", copy) for copy in altered_copies(raw)]
    planted.append(plant(inbox, "center_r0007", raw))
    planted.append(inbox / f"center_r0009_{'0' * 16}.json")
    planted[-1].write_bytes(raw[:100])
    assert_named_once(lambda: net.site(1), *(path.name for path in planted))
    net.site(2)
    reply = next(net.outbox(2).glob("site2_r*.json"))
    shutil.move(reply, net.outbox(1))
    plant(net.outbox(2), "site2_r0001", next(net.outbox(1).glob("site1_r*.json")).read_bytes())
    assert_named_once(net.center, "is from site 2, not from site 1", "forged or altered")
    assert json.loads(net.center("status", "--json").out)["awaiting"] == [2]
    copy_messages(net.outbox(2), inbox)
    net.finish()
    assert_right(net)


def test_swapped_or_altered_files_are_awaited_and_never_read(keyed, assert_right):
    net = keyed("manual")
    net.center(), copy_files(net), net.sites(), copy_files(net)
    one, two = (next((net.exchange / f"msoc{code}").glob("*.sealed")) for code in net.codes)
    one.write_bytes(two.read_bytes())
    two.write_bytes(two.read_bytes()[:-1] + bytes([two.read_bytes()[-1] ^ 1]))
    assert_ends(net.center(), 0)
    assert_ends(net.center("status"), 0, f"Incomplete: {one.name}", f"Incomplete: {two.name}")
    net.finish(lambda: copy_files(net))
    assert_right(net)


def test_messages_under_other_keys_or_none_are_ignored_by_both_sides(keyed, network, assert_right):
    net, plain, impostor = keyed(), network(TWO_SITES, [RUN]), keyed()
    true_lines = known_keys(net).read_text().splitlines(keepends=True)
    own_line = known_keys(impostor).read_text().splitlines(keepends=True)[0]
    known_keys(impostor).write_text("".join([own_line, *true_lines[1:]]))
    plain.round(), impostor.center(), net.center()
    for other in (plain, impostor):
        copy_messages(other.exchange / "inputfiles", net.exchange / "inputfiles")
    copy_messages(plain.outbox(1), net.outbox(1))
    assert_named_once(net.center, "not signed")
    assert_named_once(lambda: net.site(1), "not signed", "another key", "for the center")
    assert_ends(net.site(1, "show", "--ledger"), 0, "intact: 1 entry")
    net.finish()
    assert_right(net)


def test_one_site_cannot_answer_for_another(keyed, assert_right):
    net = keyed()
    net.center(), net.site(2)
    forger = site_of(net, 2)
    (true,) = forger.outbox.list_headers().messages
    header = true.header.model_copy(update={"sender": "site1", "runs": ()})
    forger.post.sealer.keyring = dataclasses.replace(
        forger.post.keyring,
        party="site1",
        known={**forger.post.keyring.known, "site1": forger.post.keyring.private.public},
    )
    center_of(net).inbox("1").put(forger.post.wrap(header, {}))
    assert_named_once(net.center, "is signed with another key", "for site 1")
    net.finish()
    assert_right(net)


def test_an_earlier_request_that_is_replayed_blocks_nothing(keyed, assert_right):
    net = keyed()
    net.finish()
    old = net.root / "old"
    shutil.move(net.exchange, old)
    net.exchange.mkdir()
    net.center()
    for name in ("inputfiles", "msoc1", "msoc2"):
        copy_messages(old / name, net.exchange / name)
    assert_named_once(net.center, "belongs to another request")
    assert_named_once(lambda: net.site(1), "belongs to another request")
    net.finish()
    assert_right(net)


def test_a_replayed_instruction_never_gets_a_second_answer(keyed):
    net = keyed("manual")
    net.center(), copy_files(net)
    shutil.copytree(net.folder(1), net.root / "first")
    net.site(1)
    sent = contents(net.outbox(1))

    def replay():
        shutil.rmtree(net.folder(1))
        shutil.copytree(net.root / "first", net.folder(1))

    replay(), net.site(1)
    assert contents(net.outbox(1)) == sent
    replay(), shutil.rmtree(net.dplocal(1) / "req")
    assert_named_once(lambda: net.site(1), "is replayed")
    assert not contents(net.outbox(1))


def test_a_forged_zip_keeps_no_true_one_out(keyed, assert_right):
    net = keyed("manual")
    out, replies = net.root / "out.zip", [net.root / f"{code}.zip" for code in net.codes]
    net.center("step", out)

    def forged(source):
        copy = net.root / "forged.zip"
        with zipfile.ZipFile(io.BytesIO(source.read_bytes())) as true:
            name = true.namelist()[-1]
            raw = next(itertools.islice(altered_copies(true.read(name)), 5, None))
        with zipfile.ZipFile(copy, "w") as archive:
            archive.writestr(f"{name.rpartition('_')[0]}_{sha256(raw)[:16]}.json", raw)
        return copy

    assert_ends(net.site(1, "answer", forged(out), replies[0]), 2, "forged or altered")
    for code, reply in zip(net.codes, replies, strict=True):
        assert_ends(net.site(code, "answer", out, reply), 0)
    assert_ends(net.site(2, "unpack", replies[0]), 2, "addressed to others")
    assert_ends(net.center("step", out, forged(replies[0]), *replies), 2, "forged or altered")
    assert_right(net)


@pytest.mark.parametrize("restored", ["center", "dplocal"])
def test_a_request_goes_on_after_a_restore(network, restored):
    net = give_keys(network(transfer="manual"))
    folder = net.exchange if restored == "center" else net.dplocal(1)

    def one_round():
        net.center(), copy_files(net), net.sites(), copy_files(net)

    one_round()
    shutil.copytree(folder, net.root / "backup")
    one_round()
    shutil.rmtree(folder)
    shutil.copytree(net.root / "backup", folder)
    net.finish(lambda: copy_files(net))
    net.assert_gives_the_papers_estimates()


def test_crashes_leave_one_instruction_and_one_reply(keyed, assert_right):
    net = keyed()
    for call in (net.center, lambda: net.site(1)):
        for number in itertools.count(1):
            with failing_from(number, Crash) as failed:
                call()
            if not failed:
                break
        assert number > 4
    net.finish()
    assert_right(net)
    assert len(list(net.outbox(1).glob("site1_r*.json"))) == 1
    assert len(list(net.exchange.glob("inputfiles/center_r0001*.json"))) == 1


def test_a_party_without_keys_is_told_and_so_is_one_with(keyed):
    net = keyed()
    net.edit_site(1, known_keys=None)
    net.center()
    assert_ends(net.site(1), 2, "is signed and sealed, but known_keys is not set here")

    net = keyed()
    net.edit(known_keys=None, wait_time_max=0)
    net.center()
    assert_named_once(lambda: net.site(1), "is not signed", "must set known_keys")
    assert_ends(net.site(1, "check"), 1, "is not signed")
    assert_ends(net.site(1, "status"), 0, "is not signed")
    assert not contents(net.outbox(1))
    net.edit(known_keys="network.keys")
    assert_ends(net.center(), 2, "keeps the keys that it began with", "new request_dir")


def test_over_popmednet_a_center_without_keys_is_told(keyed):
    net = keyed("popmednet")
    net.edit(known_keys=None)
    carrier = PopMedNet(net)
    for _ in range(30):
        carrier(), net.sites()
        if (ran := net.center()).code:
            break
    assert_ends(ran, 1, "Site 1 cannot take part", "known_keys is not set here")


def test_a_wrong_line_is_named_by_party_and_the_request_goes_on_once_it_is_mended(
    keyed, assert_right
):
    net = keyed()
    right = known_keys(net, 1).read_text()
    wrong = known_keys(keyed()).read_text().splitlines()[2]
    known_keys(net, 1).write_text("\n".join([*right.splitlines()[:2], wrong]))
    net.center()
    assert_named_once(lambda: net.site(1), "another key", "for site 2")
    known_keys(net, 1).write_text(right)
    net.finish()
    assert_right(net)


def test_a_key_replaced_under_way_is_named_at_the_center(keyed):
    net = keyed()
    net.center()
    net.site(2, "keygen", "--new")
    assert_ends(net.site(2), 2, "has another key for site 2")
    share_keys(net)
    for verb in ("run", "check"):
        assert_ends(net.center(verb), 2, "sealed under another key of site 2")
    assert_named_once(lambda: net.site(2), "another key")
    assert not contents(net.outbox(2))


def test_what_was_stored_opens_after_every_key_is_replaced(keyed, assert_right):
    net = keyed()
    net.finish()
    shown = net.site(1, "show", "--values").out
    assert_ends(net.center("keygen", "--new"), 0, "dra-center.key.old1", "opens only while")
    for code in net.codes:
        net.site(code, "keygen", "--new")
    share_keys(net)
    assert net.site(1, "show", "--values").out == shown
    for ran in (net.center("status"), net.site(1, "status")):
        assert_ends(ran, 0, "ended")
        assert "Ignored" not in ran.text
    (net.dplocal(1) / "dra-site.key.old1").unlink()
    assert_ends(net.site(1, "status"), 0, "the old key's file is not kept")

    net.edit(request_id="next", request_dir="../next")
    net.exchange, net.msoc = net.root / "next", net.root / "next" / "msoc"
    for code in net.codes:
        net.edit_site(code, request_dir="../next")
    net.finish()
    assert_right(net)


def test_a_wait_that_times_out_points_to_what_was_ignored(keyed):
    net = keyed()
    net.edit(wait_time_max=0)
    net.center()
    plant(net.outbox(1), "site1_r0001", b"{}")
    net.center()
    assert_ends(dra_center("run", net.request), 4, "lists what was ignored")


def test_without_keys_cryptography_is_never_imported(network):
    net = network(TWO_SITES, [RUN])
    script = f"""
import sys
from dra_center.commands.cli import main as center
from dra_site.commands.cli import main as site
for main, config in ((center, {str(net.request)!r}), (site, {str(net.config(1))!r})) * 2:
    try:
        main(["run", config, "--once"])
    except SystemExit as end:
        print(end.code + 0, "cryptography" in sys.modules)
"""
    ran = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert ran.stdout.count("False") == 4 and list(net.outbox(1).glob("*.parquet")), ran.stderr


def test_under_a_root_another_requests_messages_hold_up_neither(keyed, assert_right):
    net = keyed()
    for code in net.codes:
        net.edit_site(code, request_dir=None, request_root="../root")
    for name in ("old", "new"):
        net.edit(request_id=name, request_dir=f"../root/{name}")
        net.exchange, net.msoc = net.root / "root" / name, net.root / "root" / name / "msoc"
        net.center()
        if name == "new":
            copy_messages(net.root / "root/old/inputfiles", net.exchange / "inputfiles")
            assert_named_once(lambda: net.site(1), 'another request ("old"')
        net.finish()
        assert_right(net)


def test_over_popmednet_a_site_with_a_wrong_line_says_so_and_can_mend_it(keyed, assert_right):
    net = keyed("popmednet")
    right = known_keys(net, 1).read_text()
    known_keys(net, 1).write_text("\n".join(right.splitlines()[:2]))
    carrier = PopMedNet(net)
    carrier.until(net.exchange / "inputfiles", "center_turn0002.json")
    log = net.request.with_name("dra-center.log")
    assert log.read_text().count("Site 1 says that it has ignored a message") == 1
    known_keys(net, 1).write_text(right)
    finish_over(carrier)
    assert_right(net)
