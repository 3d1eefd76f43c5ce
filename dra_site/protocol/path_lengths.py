"""The longest paths that a request makes at a site."""

from collections.abc import Sequence
from pathlib import PurePosixPath

from dra_core.console.path_lengths import HASH, Reach, longest_in_message
from dra_core.exchange.mailbox import INSTRUCTIONS
from dra_core.exchange.message import CENTER, sender_of
from dra_site.config import SiteConfig
from dra_site.protocol.folder import RequestFolder

_LAST_CHUNK = 99_999


def site_reaches(
    config: SiteConfig, request_id: str, run_ids: Sequence[str], place: str | None = None
) -> list[Reach]:
    """`place` is the request's folder under a request_root, if it has one yet.

    Residual files, and all that is in `.state`, lie less deep than these.
    """
    sealed = config.known_keys is not None
    reply = longest_in_message(sender_of(config.dp_cd), run_ids, sealed)
    task = longest_in_message(CENTER, run_ids, sealed)
    work = PurePosixPath(request_id, HASH)
    kept = work / "sent" / f"r0001_{HASH}" / reply
    cached = work / "cache" / HASH / HASH / f"{HASH}-{HASH}.{_LAST_CHUNK}.arrow"

    key, own = "request_dir", PurePosixPath()
    if config.request_root:
        key, own = "request_root", PurePosixPath(place or request_id)
    outbox = RequestFolder(config, config.exchanged).outbox.folder.name
    return [
        Reach.of("dplocal", config.dplocal, [kept, cached]),
        Reach.of(key, config.exchanged, [own / INSTRUCTIONS / task, own / outbox / reply]),
    ]
