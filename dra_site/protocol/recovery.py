"""The repair of a site's records, when dplocal has been restored from an older backup.

A reply enters the ledger before it leaves. So one that lies in the outbox and not in the ledger
shows a gap. It is recorded as found; and if it is this site's own it is adopted into the archive,
so that its instruction never gets a second, different reply.
"""

from collections.abc import Callable

from dra_core.console.journal import Journal
from dra_core.errors import ConfigError, RunError
from dra_core.exchange.message import Message
from dra_site.protocol.archive import Kept
from dra_site.protocol.dplocal import NOTES, Notes, RunNotes
from dra_site.protocol.folder import RequestFolder
from dra_site.protocol.ledger import Ledger


def unrecorded_replies(folder: RequestFolder) -> list[Message]:
    """Those under this site's code that its ledger does not list."""
    missing = Ledger(folder.config.dplocal).unlisted(folder.outbox.header_names())
    if not missing:
        return []
    try:
        replies = folder.outbox.list_headers().messages
    except ConfigError:  # looking at the request reports it
        return []
    return [r for r in replies if r.name in missing and r.header.sender == folder.sender]


def record_gap(folder: RequestFolder, journal: Journal, recall: Callable[[Message], None]) -> None:
    """`recall` is given the instruction of each reply that the site's memory may lack."""
    for reply in unrecorded_replies(folder):
        for instruction in _answered(folder, reply) if folder.is_own(reply) else ():
            recall(instruction)
        if folder.is_own(reply) and reply.header.answers and not folder.outbox.lacking(reply):
            adopt(folder, reply)
        Ledger(folder.config.dplocal).record("found", reply, _notes_for(folder, reply))
        cause = "dplocal was restored from an older backup"
        if not folder.is_own(reply):
            cause = "dplocal was lost, or another site uses this dp_cd"
        journal.say(
            f"Round {reply.header.round}: {reply.name} has left, but was not in the ledger:"
            f" {cause}. The ledger now records the gap."
        )


def adopt(folder: RequestFolder, reply: Message) -> Kept:
    header = reply.header
    contents = folder.outbox.contents(reply) | {NOTES: _notes_for(folder, reply).to_bytes()}
    return folder.sent(header).keep(header.round, header.answers[0], contents)


def _answered(folder: RequestFolder, reply: Message) -> list[Message]:
    instructions = folder.inbox.list_headers().messages
    return [message for message in instructions if message.digest in reply.header.answers]


def _notes_for(folder: RequestFolder, reply: Message) -> Notes:
    """As much as the instruction can tell, if it is still in the inbox."""
    from dra_site.protocol.answers import notes_on, spec_of

    runs = {entry.run_id: RunNotes() for entry in (*reply.header.runs, *reply.header.aside)}
    answered = _answered(folder, reply)
    for task in folder.tasks(answered[0]) if answered else []:
        try:
            runs[task.run_id] = notes_on(spec_of(task).plan)
        except RunError:  # the reply said that the run could not be read
            continue
    return Notes(runs=runs, adopted=True)
