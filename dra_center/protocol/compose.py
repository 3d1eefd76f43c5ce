"""The center's next message."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass

from dra_center.protocol.folder import RequestFolder
from dra_center.protocol.state import RequestState
from dra_core import __version__
from dra_core.console.journal import now
from dra_core.exchange.message import CENTER, Entry, Header, attach
from dra_core.records.parcel import Parcel
from dra_core.spec import RunSpec


@dataclass(frozen=True)
class Task:
    spec: RunSpec
    attempt: int
    parcel: Parcel | None = None


def compose(
    folder: RequestFolder, state: RequestState, tasks: Sequence[Task], aside: Sequence[Task]
) -> None:
    """With no tasks, it is the closing message. Publishing it is a move of its own."""
    latest = state.latest
    round_ = latest.header.round + 1 if latest else 1
    attachments = {}

    def entry(task: Task) -> Entry:
        spec, file = task.spec, None
        if task.parcel:
            content = task.parcel.to_parquet()
            file = attach(CENTER, round_, spec.run_id, content)
            attachments[file.name] = content
        return Entry(
            run_id=spec.run_id,
            attempt=task.attempt,
            spec=spec.as_keys(),
            propensity_spec=spec.propensity.as_keys() if spec.propensity else None,
            file=file,
        )

    header = Header(
        request_id=folder.request.settings.request_id,
        request_token=latest.header.request_token if latest else secrets.token_hex(8),
        round=round_,
        sender=CENTER,
        written=now(),
        dra_version=__version__,
        answers=folder.replies_to(latest) if latest else (),
        recipients=folder.request.sites,
        closing=not tasks,
        runs=tuple(map(entry, tasks)),
        outcomes=state.outcomes,
        aside=tuple(map(entry, aside)),
    )
    folder.furnish()
    folder.sent.keep(round_, folder.post.wrap(header, attachments))
