"""`dra-center run`."""

import contextlib
from collections.abc import Callable

from dra_center.protocol.folder import RequestFolder
from dra_center.protocol.step import Stepper
from dra_core.exchange.waiting import FolderGone, Progress, run_once, run_to_end
from dra_core.journal import Journal
from dra_core.spec.request import Request


def conduct(
    request: Request,
    once: bool = False,
    retry: bool = False,
    quiet: bool = False,
    packs: bool = False,
) -> Progress:
    folder = RequestFolder(request)
    journal = Journal(folder.log, quiet)
    stepper = Stepper(folder, journal, retry, packs)
    with contextlib.ExitStack() as stack:
        step: Callable[[], Progress] = stepper.step
        if request.settings.test_env_cd:
            from dra_center.commands.rehearsal import with_test_sites

            step = stack.enter_context(with_test_sites(request, step))
        if not once:
            with contextlib.suppress(FolderGone):
                folder.create()  # so that it can be watched
            return run_to_end(step, folder.path, "msoc?*", request.settings, journal)
        progress = run_once(step, journal)
        if stepper.retries_pending():
            journal.say(
                "A round is under way, so nothing was retried. Use --retry again when its replies"
                " are in."
            )
        return progress
