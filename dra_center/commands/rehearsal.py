"""`test_env_cd: 1`: run sites in the center's own process. The one place that imports a site."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from dra_center.protocol.folder import RequestFolder
from dra_center.protocol.folder import key_places as center_key_places
from dra_core.config.settings import Transfer
from dra_core.console.waiting import Progress, attempt
from dra_core.errors import ConfigError
from dra_core.exchange.message import party
from dra_core.exchange.post import Post
from dra_core.spec.request import Request
from dra_site.commands.run import Service
from dra_site.config import SiteConfig, load_site
from dra_site.protocol.folder import key_places


def make_keys(request: Request, site_files: Sequence[Path]) -> None:
    """For parties that live only as long as one rehearsal, and share one known_keys."""
    from dra_core.exchange.key_files import make_key, public_line

    assert request.settings.known_keys
    elsewhere = {"request_dir": request.settings.request_dir, "request_root": None}
    sites = (key_places(load_site(path, elsewhere)) for path in site_files)
    lines = []
    for places in (center_key_places(request), *sites):
        list(make_key(places))
        lines.append(public_line(places))
    request.settings.known_keys.write_text("\n".join(lines), encoding="utf-8")


def approve_at_sites(request: Request) -> None:
    """As `dra-site approve --yes` at each. The page is saved beside the site's config."""
    from dra_site.commands.approve import approve

    for path in request.settings.test_sites:
        with (
            path.with_name("approval.txt").open("w", encoding="utf-8") as page,
            contextlib.redirect_stdout(page),
        ):
            approve(load_site(path), request.path, None, yes=True)


def site_configs(request: Request) -> list[SiteConfig]:
    """Whatever folder they name, these sites use the center's."""
    settings = request.settings
    if not settings.test_env_cd:
        return []
    if settings.transfer is Transfer.POPMEDNET:
        raise ConfigError(f"{request.path}: test_env_cd has no carrier. Set transfer: shared.")
    folder = {
        "request_dir": settings.request_dir,
        "request_root": None,
        "transfer": Transfer.SHARED,
    }
    configs = [load_site(path, folder) for path in settings.test_sites]
    for path, config in zip(settings.test_sites, configs, strict=True):
        _require_same_keys(request, path, config)
    return configs


def _require_same_keys(request: Request, path: Path, config: SiteConfig) -> None:
    """These sites are quiet, so a message that they ignored would look like a hang."""
    center, site = RequestFolder(request), Post(key_places(config))
    if center.post.has_keys != site.has_keys:
        keyed, plain = (request.path, path) if center.post.has_keys else (path, request.path)
        raise ConfigError(f"{keyed} sets known_keys, but {plain} does not. Set it in both.")
    if center.post.keyring is None or site.keyring is None:
        return
    for post in (center.post, site):
        post.require_keys_of(center.parties)
    for sender in center.parties:
        if center.post.keyring.known[sender] != site.keyring.known[sender]:
            raise ConfigError(
                f"{request.settings.known_keys} and {config.known_keys} have different keys for"
                f" {party(sender)}. Put the line that its `keygen` prints in both."
            )


@contextlib.contextmanager
def with_test_sites(
    request: Request, center: Callable[[], Progress]
) -> Iterator[Callable[[], Progress]]:
    """The center's step, followed by each site's, for as long as anyone can act."""
    configs = site_configs(request)
    with contextlib.ExitStack() as stack:
        sites = [
            stack.enter_context(contextlib.closing(Service(c, once=False, quiet=True)))
            for c in configs
        ]

        def step() -> Progress:
            acted = False
            while True:
                progress = center()
                moved = [attempt(site.step, site.journal).acted for site in sites]
                acted = acted or progress.acted or any(moved)
                if progress.awaiting is None or not any(moved):
                    return Progress(acted, progress.awaiting, progress.code)

        yield step
