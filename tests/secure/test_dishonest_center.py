"""A center that holds its own key and breaks the protocol learns no site's sum."""

import collections
import dataclasses
import shutil

import pandas as pd
import pytest

from dra_center.protocol.folder import RequestFolder
from dra_core.catalogue import REPLIES, kinds_sent
from dra_core.crypto.masks import Pads, opened
from dra_core.errors import RunError
from dra_core.exchange.message import CENTER, attach
from dra_core.records.masked import HELD, MaskedSums, Name, RelayedNotes, SealedCounts
from dra_core.records.parcel import Parcel
from dra_core.records.site_results import KEYS, LockedResults
from dra_core.spec.request import load_request
from dra_site.config import load_site
from dra_site.masks.network_counts import OpenedNotes, PadSource
from dra_site.protocol.folder import RequestFolder as RequestFolderOfSite
from support.cases import COX, LINEAR
from support.keys import give_keys
from support.network import assert_ends, contents
from support.studies import study_rows

CRUDE = COX | {"RunID": "crude", "independent_vars": "treated", "strata_vars": "dp_cd"}
CRUDE |= {"one_round": True}


@pytest.fixture
def masked(network):
    """Site 3 has two events, so it holds back until the counts are relayed."""

    def make(runs=(CRUDE,), **keys):
        rows = study_rows()
        rows = rows.drop(rows.index[(rows["dp_cd"] == 3) & (rows["event"] == 1)][2:])
        return give_keys(network(rows, runs, secure_sums=True, **keys))

    return make


def center_of(net):
    return RequestFolder(load_request(net.request))


def replies_to(net, digest):
    """By site: the error, or the records."""
    found = {}
    for site in net.codes:
        inbox = center_of(net).inbox(str(site))
        for reply in inbox.list_headers().messages:
            if digest in reply.header.answers:
                entry = reply.header.runs[0]
                found[site] = entry.error or Parcel.from_parquet(inbox.read(entry.file), REPLIES)
    return found


def tell(net, sites, change=lambda task: task, **spec):
    """Sign a changed copy of the latest instruction as the next, and have these sites answer."""
    folder = center_of(net)
    latest = folder.instructions()[-1]
    entry = latest.header.runs[0]
    content = change(folder.task_of(latest, entry)).to_parquet()
    round_ = max(int(name.split("_")[1][1:]) for name in folder.outbox.header_names()) + 1
    file = attach(CENTER, round_, entry.run_id, content)
    entry = entry.model_copy(update={"file": file, "spec": entry.spec | spec})
    header = latest.header.model_copy(update={"round": round_, "runs": (entry,)})
    sealed = folder.post.wrap(header, {file.name: content})
    folder.outbox.put(sealed)
    for site in sites:
        net.site(site)
    return replies_to(net, folder.post.open(*sealed.popitem(), "").digest)


def first_replies(net):
    return replies_to(net, center_of(net).instructions()[0].digest)


def totals(parcels):
    by_site = [parcel[MaskedSums].by_name for parcel in parcels]
    return {Name.parse(name): opened([own[name] for own in by_site]) for name in by_site[0]}


def test_the_center_learns_how_many_held_back_and_not_which(masked):
    net = masked()
    net.round()
    first = first_replies(net)
    spec = load_request(net.request).runs[0]
    assert all(
        type(record) in kinds_sent(spec.plan) for parcel in first.values() for record in parcel
    )
    assert first[1][MaskedSums].name == first[3][MaskedSums].name
    assert list(first[1][MaskedSums].size) == list(first[3][MaskedSums].size)
    for name, total in totals(first.values()).items():
        assert total == ([1] if name.table == HELD else None)


def test_locked_results_do_not_show_who_held_back(masked):
    net = masked(site_results=True)
    net.round()
    first = first_replies(net)
    assert len({len(parcel[LockedResults].locked) for parcel in first.values()}) == 1
    assert all(
        total is None for name, total in totals(first.values()).items() if name.table == KEYS
    )
    net.finish()
    last = replies_to(net, center_of(net).instructions()[1].digest)
    opened_then = {name.table: total for name, total in totals(last.values()).items()}
    assert opened_then[KEYS] is None and opened_then["Profile"]


def test_sites_that_are_told_different_things_open_nothing(masked):
    net = masked()
    net.round()
    net.center()
    net.site(1), net.site(2)
    honest = replies_to(net, center_of(net).instructions()[-1].digest)
    apart = tell(net, [3])
    assert not any(totals([*honest.values(), apart[3]]).values())


def test_the_counts_open_to_the_sites_and_not_to_the_center(masked):
    net = masked()
    net.round()
    center, plan = center_of(net), load_request(net.request).runs[0].plan
    first = center.instructions()[0]
    notes = [note for reply in first_replies(net).values() for note in reply[SealedCounts].notes]
    site = RequestFolderOfSite(load_site(net.config(1)), net.exchange)
    occasion = PadSource(site.post.keyring, first.header.request_token, 1, first.digest, 1)
    rows = pd.concat(net.rows.values())
    found = OpenedNotes(RelayedNotes.of(notes), occasion, plan).network
    assert found.cells["/fit"][:2].tolist() == [len(rows), rows["event"].sum()]
    # The center knows all but a site's private key.
    posing = dataclasses.replace(center.post.keyring, party="site1")
    with pytest.raises(RunError):
        OpenedNotes(RelayedNotes.of(notes), dataclasses.replace(occasion, keyring=posing), plan)
    assert len({len(note.content) for note in notes}) == 1


def test_every_site_applies_the_strictest_thresholds(masked):
    net = masked(
        [CRUDE | {"describe_vars": "sex", "class_vars": "sex", "class_levels": {"sex": "F M"}}]
    )
    net.edit_site(2, min_count_per_term=1000)
    net.finish()
    assert "the network: refused by min_count_per_term" in net.results()["crude"].reason


def relaying(change):
    return lambda task: task.having(RelayedNotes.of(change(task[RelayedNotes].notes)))


def altered(note):
    return note._replace(content=note.content[:-1] + bytes([note.content[-1] ^ 1]))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (relaying(lambda notes: [altered(notes[0]), *notes[1:]]), "site 1 did not sign"),
        (relaying(lambda notes: notes[1:]), "one set of counts from each"),
        (relaying(lambda notes: [notes[1], *notes[1:]]), "did not sign"),
        (relaying(lambda notes: [n._replace(instruction="0" * 64) for n in notes]), "did not sign"),
    ],
)
def test_counts_that_are_forged_or_left_out_are_refused(masked, change, words):
    net = masked()
    net.round()
    net.center()
    assert words in tell(net, [3], change)[3]


def test_counts_of_another_run_are_refused(masked):
    net = masked([CRUDE, CRUDE | {"RunID": "other", "ties": "efron"}])
    net.round()
    net.center()
    folder = center_of(net)
    latest = folder.instructions()[-1]
    others = folder.task_of(latest, latest.header.runs[1])[RelayedNotes]
    assert "did not sign" in tell(net, [3], lambda task: task.having(others))[3]


@pytest.mark.parametrize("keys", [{"dp_cd_list": ["1", "2", "4"]}, {"secure_sums": False}])
def test_the_sites_and_the_masks_cannot_be_changed(masked, keys):
    net = masked()
    net.round()
    assert "hold for the whole request" in tell(net, [1], **keys)[1]


def test_a_site_itself_refuses_dp_cd_as_a_term(masked):
    net = masked()
    net.center()
    assert "only in strata_vars" in tell(net, [1], independent_vars=["dp_cd"])[1]


@pytest.mark.parametrize("edit", [{"dp_cd_list": [1, 2]}, {"secure_sums": False}], ids=str)
def test_a_change_of_who_masks_is_refused_before_a_round_is_spent(masked, edit):
    net = masked()
    net.round()
    net.center()
    net.site(1), net.site(2)
    before, request = contents(net.exchange), net.request.read_text()
    net.edit(**edit)
    for call in (["check"], ["status"], ["run"], ["run", "--retry"]):
        ran = net.center(*call)
        assert_ends(ran, 2, "at site 1, 2, 3", "start a new request")
        assert "--retry" not in ran.text
    assert contents(net.exchange) == before
    net.request.write_text(request)
    assert_ends(net.finish(), 0)


def test_an_old_reply_under_a_new_name_changes_nothing(masked):
    honest, net = masked(), masked()
    honest.finish()
    net.round()
    old = contents(net.outbox(3))
    net.center()
    for name, content in old.items():
        (net.outbox(3) / name.replace("r0001", "r0002")).write_bytes(content)
    net.finish()
    found, expected = (each.results()["crude"]["p_est"]["Estimate"] for each in (net, honest))
    assert found.item() == pytest.approx(expected.item(), rel=1e-9)


def test_no_pad_serves_two_contents(masked, monkeypatch, tmp_path):
    """Across runs, subgroups, records, rounds, attempts, and a site's restore from a backup."""
    seen, mask = collections.defaultdict(list), Pads.masked

    def watched(self, name, numbers):
        words = mask(self, name, numbers)
        pad = (int.from_bytes(words[-32:], "little") - 1) % 2**256
        seen[pad].append((self.keyring.party, self.binding, name, tuple(numbers)))
        return words

    monkeypatch.setattr(Pads, "masked", watched)
    linear = LINEAR | {"RunID": "linear", "subgroups": {"sex": "F M"}}
    net = masked([CRUDE, CRUDE | {"RunID": "twin"}, linear], last_runid_in=0)
    net.edit_site(2, allowed_vars="time event treated")
    net.round()
    shutil.copytree(net.dplocal(1), tmp_path / "backup")
    before = set(contents(net.outbox(1)))
    net.round()
    shutil.rmtree(net.dplocal(1))
    shutil.copytree(tmp_path / "backup", net.dplocal(1))
    for name in set(contents(net.outbox(1))) - before:
        (net.outbox(1) / name).unlink()
    net.site(1)
    net.center()
    net.edit_site(2, allowed_vars=None)
    net.edit(last_runid_in=1)
    net.center("run", "--retry")
    net.finish()
    assert {result.ending for result in net.results().values()} == {"converged"}
    assert all(len(set(uses)) == 1 for uses in seen.values())
    assert any(len(uses) > 1 and "Profile" in uses[0][2] for uses in seen.values())


def test_the_officer_sees_what_lies_under_the_masks(masked):
    net = masked(policy={"review": "first"})
    net.round()
    shown = net.site(1, "show")
    assert_ends(shown, 0, "opens only in the sum over sites 1, 2, 3", "Profile", "masked")
    assert_ends(net.site(3, "show"), 0, "Random words go in place of: fit")
    assert_ends(net.site(3, "check"), 0, "network's counts")
    for site in net.codes:
        net.site(site, "release")
    assert SealedCounts in first_replies(net)[3]
    net.round()
    assert all("HELD" in net.site(site, "show").out for site in net.codes)
