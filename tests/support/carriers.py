"""Ways of moving files between parties that each have a folder of their own."""

import csv
import os
import re
import shutil
from datetime import datetime

from support.network import assert_ends

TRIGGER, STARTED, MANIFEST = "files_done.ok", "job_started.ok", "file_list.csv"
ENDINGS = {"job_done.ok", "job_fail.ok"}
TRACKING_HEADER = (
    "DP_CD,MSREQID,RUNID,ITER_NB,STEP_NB,START_DTM,END_DTM,CURR_STEP_IN,STEP_RETURN_CD,"
    "STEP_RETURN_MSG,REG_CONV_IN,REG_CONV_MSG,LAST_ITER_IN,LAST_RUNID_IN,UTC_OFFSET_DISPLAY,"
    "UTC_OFFSET_SEC,REGR_TYPE_CD"
)


def routes(net):
    """Each outbox, with an inbox that it feeds."""
    for code in net.codes:
        yield net.exchange / "inputfiles", net.folder(code) / "inputfiles"
        yield net.outbox(code), net.exchange / f"msoc{code}"


def copy_files(net):
    for source, target in routes(net):
        if source.is_dir():
            shutil.copytree(source, target, dirs_exist_ok=True)


def carry_zips(net):
    assert_ends(net.center("pack", net.root / "out.zip"), 0, "Carry")
    for code in net.codes:
        reply = net.root / f"reply{code}.zip"
        if net.site(code, "pack", reply).code == 0:
            net.center("unpack", reply)
        assert_ends(net.site(code, "unpack", net.root / "out.zip"), 0)


def read_manifest(outbox):
    """Each listed name, with its flag."""
    if not (outbox / MANIFEST).exists():
        return {}
    head, *lines = (outbox / MANIFEST).read_text().splitlines()
    assert head == "file_nm,transfer_to_site_in"
    flags = dict(line.split(",") for line in lines)
    assert set(flags.values()) <= {"0", "1"}
    assert list(flags.values()).count("0") <= 1, "a second tracking table"
    return flags


def read_tracking_table(content):
    """As strictly as the portal does."""
    lines = content.decode("ascii").splitlines()
    assert lines[0] == TRACKING_HEADER
    rows = list(csv.DictReader(lines))
    for row in rows:
        for column, cell in row.items():
            if column.endswith(("_NB", "_IN", "_SEC")):
                assert re.fullmatch(r"-?\d+", cell)
            if column.endswith("_DTM"):
                assert re.fullmatch(r"\d\d[A-Z]{3}\d{4}(:\d\d){3}\.\d\d", cell)
                datetime.strptime(cell, "%d%b%Y:%H:%M:%S.%f")
    return rows


class PopMedNet:
    """A stand-in that fails the test on any breach of the carrier's rules.

    Each call makes one small move, so that the parties get to look at every state in between.
    """

    def __init__(self, net, mishap=None):
        """`mishap` is "late" or "lost", with an outbox and a turn: that delivery is run again."""
        self.net = net
        self._mishap = mishap
        self._batches = {}
        self.ending = None
        self.turns = 0
        self.tracking = {}  # each party's latest table, by DP_CD
        self.opened = False
        self._moves = self._job()
        self._names = {}

    def __call__(self):
        next(self._moves, None)

    def open(self):
        """Move until the portal's opening batch is at every site."""
        while not self.opened:
            self()

    def until(self, folder, pattern):
        """Move, and let every party act, until such a file is there."""
        for _ in range(30):
            self(), self.net.round()
            if any(folder.glob(pattern)):
                return
        raise AssertionError(f"{pattern} never came")

    def _job(self):
        net, first = self.net, True
        inboxes = {code: net.folder(code) / "inputfiles" for code in net.codes}
        outbox = net.exchange / "inputfiles"
        yield from self._deliver({inbox: {"plan.docx": b"Run it."} for inbox in inboxes.values()})
        self.opened = True
        yield
        while True:
            replies = {}
            for code in net.codes:
                replies[code] = yield from self._upload(net.outbox(code), first)
                assert first or replies[code], "a site answered with no file"
            yield
            for code in net.codes:
                assert not (net.outbox(code) / TRIGGER).exists(), "a site sent twice in a row"
                assert not (net.outbox(code) / STARTED).exists(), "a site started twice"
            assert first or not (outbox / TRIGGER).exists(), "the center sent twice in a row"
            yield from self._deliver(
                {net.exchange / f"msoc{c}": f for c, f in replies.items() if f}
            )
            message, first = (yield from self._upload(outbox, False)), False
            self.turns += 1
            if ENDINGS & set(message):
                (self.ending,) = ENDINGS & set(message)
                return  # nothing in the last batch reaches the sites
            yield from self._deliver(dict.fromkeys(inboxes.values(), message))

    def _upload(self, outbox, first):
        triggers = [outbox / TRIGGER, *([outbox / STARTED] if first else [])]
        while not any(trigger.exists() for trigger in triggers):
            yield
        if self._mishap and self._mishap[1:] == (outbox, self.turns):
            yield from self._run_again(outbox)
        flags = read_manifest(outbox)
        before = {name: (outbox / name).read_bytes() for name in flags}
        next(trigger for trigger in reversed(triggers) if trigger.exists()).unlink()
        yield  # the trigger is gone, and nothing has been uploaded yet
        assert before == {name: (outbox / name).read_bytes() for name in flags}
        for name in flags:
            assert len(name) <= 255 and "/" not in name and not name.lower().endswith(".zip")
            assert name.lower() not in ("manifest.json", "adapterevents.log")
            assert self._names.setdefault(name.lower(), self.turns) == self.turns, (
                "a name is reused"
            )
            if flags[name] == "0":
                rows = read_tracking_table(before[name])
                self.tracking[rows[0]["DP_CD"]] = rows
        # The server goes by the manifest as it is now.
        forwarded = [name for name, flag in read_manifest(outbox).items() if flag == "1"]
        return {name: content for name, content in before.items() if name in forwarded}

    def _run_again(self, outbox):
        """The party's trigger came after the time limit, or its upload failed."""
        if self._mishap[0] == "lost":
            (outbox / TRIGGER).unlink()
            earlier = outbox.stat().st_mtime - 60  # a person has to start it again
            os.utime(outbox, (earlier, earlier))
        for inbox, batch in self._batches.items():
            if inbox.parent == outbox.parent:
                for name, content in (batch | {TRIGGER: b""}).items():
                    (inbox / name).write_bytes(content)
        while not (outbox / TRIGGER).exists():
            yield

    def _deliver(self, by_inbox):
        self._batches |= by_inbox
        for share in (2, 1):  # in place, all at once
            for inbox, batch in by_inbox.items():
                inbox.mkdir(parents=True, exist_ok=True)
                for name, content in batch.items():
                    (inbox / name).write_bytes(content[: len(content) // share])
            if share == 2:
                yield
        for inbox in by_inbox:
            # The center cannot wait for the sites' opening turn, which may leave it no trigger.
            stale = (inbox / TRIGGER).exists() and self.turns > 1
            assert not stale, "the last trigger was never deleted"
            (inbox / TRIGGER).touch()


def finish_over(carrier):
    net = carrier.net
    for _ in range(300):
        net.center()
        net.sites()
        carrier()
        if carrier.ending and net.has_ended:
            return
    raise AssertionError(f"The job does not end:\n{net.center('status').text}")
