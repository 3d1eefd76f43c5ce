"""The tracking table, which feeds the progress views of PopMedNet's portal.

It leaves the site and the portal keeps it. So it takes only names, rounds, times and endings
from message headers, and of an error only that there was one.
"""

import csv
import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timezone

from dra_core.exchange.message import CENTER, Ending, Header, Message

_COLUMNS = (
    "DP_CD,MSREQID,RUNID,ITER_NB,STEP_NB,START_DTM,END_DTM,CURR_STEP_IN,STEP_RETURN_CD,"
    "STEP_RETURN_MSG,REG_CONV_IN,REG_CONV_MSG,LAST_ITER_IN,LAST_RUNID_IN,UTC_OFFSET_DISPLAY,"
    "UTC_OFFSET_SEC,REGR_TYPE_CD"
)
_MONTHS = "JANFEBMARAPRMAYJUNJULAUGSEPOCTNOVDEC"  # %b would follow the locale
_FAMILY_CODES = {"linear": "1", "logistic": "2", "cox": "10"}


@dataclass(frozen=True)
class _Step:
    """One run's part in one message: a task, an answer, or the news that it has ended."""

    message: Message
    run_id: str
    failed: bool
    ending: Ending | None = None


def tracking_table(own: Sequence[Message], received: Sequence[Message]) -> bytes | None:
    """A party's steps so far, from its messages in order of round. None before its first.

    The portal's event log reads only the center's table, so that one has the sites' steps too.
    """
    if not own:
        return None
    sender = own[-1].header.sender
    instructions = own if sender == CENTER else received
    steps = list(_exchanges([*own, *received] if sender == CENTER else own))
    runs = {step.run_id for step in steps}
    steps += [step for step in _endings(instructions) if sender == CENTER or step.run_id in runs]
    steps.sort(key=lambda step: (step.message.header.round, step.ending is None))
    families = _families(instructions)
    written = {message.digest: _written(message.header) for message in (*received, *instructions)}
    zone = timezone(_written(own[-1].header).utcoffset() or UTC.utcoffset(None))

    text = io.StringIO()
    table = csv.DictWriter(text, _COLUMNS.split(","))
    table.writeheader()
    for step in steps:
        header, is_last = step.message.header, step is steps[-1]
        actor = header.sender if sender == CENTER else sender
        end = _written(header)
        start = max(
            (written[digest] for digest in header.answers if digest in written), default=end
        )
        start = min(start, end)  # another party's clock may be ahead
        table.writerow(
            {
                "DP_CD": 0 if actor == CENTER else actor.removeprefix("site").upper(),
                "MSREQID": header.request_id,
                "RUNID": step.run_id,
                "ITER_NB": header.round,
                "STEP_NB": 1 if actor == CENTER else 2,
                "CURR_STEP_IN": int(header.round == steps[-1].message.header.round),
                "STEP_RETURN_CD": int(step.failed),
                "STEP_RETURN_MSG": "FAIL" if step.failed else "PASS",
                "REG_CONV_IN": int(step.ending is Ending.CONVERGED),
                "REG_CONV_MSG": step.ending or "",
                "LAST_ITER_IN": int(step.ending is not None),
                "LAST_RUNID_IN": int(header.closing and is_last),
                "REGR_TYPE_CD": families.get(step.run_id, ""),
                **_times(start.astimezone(zone), end.astimezone(zone)),
            }
        )
    return text.getvalue().encode()


def _exchanges(messages: Sequence[Message]) -> Iterator[_Step]:
    for message in messages:
        for entry in message.header.runs:
            yield _Step(message, entry.run_id, failed=entry.error is not None)


def _endings(instructions: Sequence[Message]) -> Iterator[_Step]:
    """Each later message repeats an outcome, so only its first mention is a step."""
    told = set()
    for message in instructions:
        for outcome in message.header.outcomes:
            if outcome not in told:
                told.add(outcome)
                failed = outcome.ending is Ending.FAILED
                yield _Step(message, outcome.run_id, failed, outcome.ending)


def _families(instructions: Sequence[Message]) -> dict[str, str]:
    families = {}
    for message in instructions:
        for entry in message.header.runs:
            family = str((entry.spec or {}).get("regr_type_cd"))
            families[entry.run_id] = _FAMILY_CODES.get(family, "")
    return families


def _written(header: Header) -> datetime:
    """A header's time is free text, and a bad one must not cost the turn."""
    try:
        time = datetime.fromisoformat(header.written)
    except ValueError:
        return datetime.now().astimezone()
    is_usable = time.tzinfo is not None and 1970 < time.year < 9999
    return time if is_usable else datetime.now().astimezone()


def _times(start: datetime, end: datetime) -> dict[str, str | int]:
    offset = end.strftime("%z")
    return {
        "START_DTM": _sas_time(start),
        "END_DTM": _sas_time(end),
        "UTC_OFFSET_DISPLAY": f"{offset[:3]}:{offset[3:5]}",
        "UTC_OFFSET_SEC": int((end.replace(tzinfo=UTC) - end).total_seconds()),
    }


def _sas_time(time: datetime) -> str:
    month = _MONTHS[3 * time.month - 3 : 3 * time.month]
    return f"{time:%d}{month}{time:%Y:%H:%M:%S}.{time.microsecond // 10_000:02d}"
