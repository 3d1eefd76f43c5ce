"""`dra-site check`: judge the config, the keys and the paths, and find the request to check."""

from pathlib import Path

from dra_core.console import command
from dra_core.console.command import show
from dra_core.console.path_lengths import require_short_paths
from dra_core.errors import ConfigError, DraError, ExitCode
from dra_core.exchange.message import sender_of
from dra_core.exchange.post import Post
from dra_core.spec.request import load_request
from dra_site.commands import carry
from dra_site.commands.check import check_runs, runs_in_messages, runs_in_request
from dra_site.commands.run import request_folders
from dra_site.config import SiteConfig, load_site
from dra_site.protocol.folder import key_places
from dra_site.protocol.path_lengths import site_reaches
from dra_site.protocol.state import Stage


def _ignored(config: SiteConfig) -> list[str]:
    folders = request_folders(config) if config.known_keys and config.exchanged.is_dir() else []
    return [line for folder in folders for line in folder.ignored()]


def check_site(site: Path, request: Path | None, request_id: str | None, details: bool) -> ExitCode:
    config = load_site(site)
    if not (config.database or config.data_in.is_dir()):
        raise ConfigError(
            f"{site}: data_in is {config.data_in}, which is not a folder. Create it, or correct the"
            " key."
        )
    asked = load_request(request) if request else None
    command.show_keys(Post(key_places(config)), map(sender_of, asked.sites if asked else ()))
    show(f"{site} is valid for site {config.dp_cd}.")
    ignored = _ignored(config)
    for line in ignored:
        show(line)
    found, place, token = None, None, None
    if asked:
        found = asked.settings.request_id, runs_in_request(asked, config.dp_cd)
    elif any(folder.inbox.header_names() for folder in request_folders(config)):
        current = carry.current_folder(config, request_id, Stage.TO_ANSWER, Stage.HELD)
        if latest := current.look().instruction:
            found = latest.header.request_id, runs_in_messages(current, latest)
            place, token = current.path.name, latest.header.request_token
    if found is None and ignored:
        raise DraError("Nothing in the inbox can be taken as a request. The lines above say why.")
    if found is None:
        show(f"No request is in {config.exchanged} yet. To check the data, name a REQUEST.yaml.")
        return ExitCode.DONE
    named, specs = found
    run_ids = [run.run_id for run in (asked.runs if asked else specs)]
    require_short_paths(site_reaches(config, named, run_ids, place))
    return check_runs(config, named, token, specs, details)
