"""The longest paths that a request makes at the center."""

from pathlib import PurePosixPath

from dra_core import files
from dra_core.console.path_lengths import Reach, longest_in_message
from dra_core.exchange.message import CENTER, sender_of
from dra_core.spec.request import Request

_LONGEST_TABLE = "resid_sum_by_pct.parquet"


def center_reaches(request: Request) -> list[Reach]:
    """The outbox, the endings, the figures and the xpt files lie less deep than these."""
    run_id = max((run.run_id for run in request.runs), key=len)
    site = max(request.sites, key=len)
    sealed = request.settings.known_keys is not None
    being_kept = files.temporary_name()
    paths = [
        PurePosixPath(".sent", being_kept, longest_in_message(CENTER, [run_id], sealed)),
        PurePosixPath(f"msoc{site}", longest_in_message(sender_of(site), [run_id], sealed)),
        PurePosixPath("msoc", f"{run_id}_{_LONGEST_TABLE}"),
    ]
    beside = [f".{request.settings.request_id}.begun", being_kept]
    return [
        Reach.of("request_dir", request.settings.request_dir, paths),
        Reach.of("The request file's folder", request.path.parent, map(PurePosixPath, beside)),
    ]
