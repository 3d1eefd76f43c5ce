"""`dra-site status`: where each request stands at this site, and what to do next."""

from typing import Any

from dra_core.config.settings import Transfer
from dra_core.console.command import STATUS_FORMAT
from dra_core.errors import DraError
from dra_site.commands.run import request_folders
from dra_site.config import SiteConfig
from dra_site.protocol.folder import RequestFolder
from dra_site.protocol.state import RequestState, Stage

_RUN = "Run `dra-site run`."
_NEXT = {
    Stage.NO_REQUEST: "Wait for the center's first message, or give its zip to `dra-site answer`.",
    Stage.ARRIVING: "Wait for the incomplete files, or copy them again.",
    Stage.TO_ANSWER: _RUN,
    Stage.HELD: "Read the reply with `dra-site show`, then `dra-site release` it.",
    Stage.TO_SEND: _RUN,
    Stage.ANSWERED: "Wait for the center.",
    Stage.TO_CLOSE: _RUN,
    Stage.ENDED: "Nothing: the request has ended.",
}


def _of_request(folder: RequestFolder) -> dict[str, Any]:
    ignored = []
    try:
        situation, ignored = folder.look(), folder.ignored()
        state, next_step = situation.stage.value, _NEXT[situation.stage]
    except DraError as error:
        if folder.config.request_root is None:
            raise
        situation, state, next_step = RequestState(Stage.NO_REQUEST), "error", str(error)
    stage, last = situation.stage, situation.reply or situation.instruction
    if stage is Stage.ANSWERED and situation.reply and folder.config.transfer is Transfer.MANUAL:
        next_step = (
            f"Carry the files in {folder.outbox.folder} to the center, or the zip that"
            " `dra-site answer` writes, if that is not yet done."
        )
    if situation.unapproved:
        next_step = situation.how_to_approve
    reviewer = "approval" if situation.unapproved else "review"
    on_center = stage in (Stage.NO_REQUEST, Stage.ARRIVING, Stage.ANSWERED)
    return {
        "request_id": last and last.header.request_id,
        "folder": str(folder.path),
        "state": state,
        "round": last.header.round - last.header.closing if last else 0,
        "awaiting": ["center"] if on_center else [reviewer] if stage is Stage.HELD else [],
        "since": last and last.header.written,
        "incomplete": list(situation.incomplete),
        "ignored": ignored,
        "next": next_step,
    }


def status(config: SiteConfig) -> dict[str, Any]:
    head = {"format_version": STATUS_FORMAT, "dp_cd": config.dp_cd}
    requests = [_of_request(folder) for folder in request_folders(config)]
    return head | ({"requests": requests} if config.request_root else requests[0])


def in_words(report: dict[str, Any]) -> str:
    lines = []
    for request in report.get("requests", [report]):
        name = (
            f"Request {request['request_id']}, round {request['round']}"
            if request["request_id"]
            else request["folder"]
        )
        lines.append(f"{name}: {request['state']}.")
        if request["awaiting"]:
            since = f" since {request['since']}" if request["since"] else ""
            lines.append(f"  Awaiting: {request['awaiting'][0]}{since}")
        lines += [f"  Incomplete: {name}" for name in request["incomplete"]]
        lines += [f"  {line}" for line in request["ignored"]]
        lines.append(f"  Next: {request['next']}")
    return "\n".join(lines) or "No request has arrived."
