"""`dra-center run`: conduct a request, for one step or until it ends."""

import contextlib
from collections.abc import Callable
from functools import partial

from dra_center.protocol.folder import RequestFolder
from dra_center.protocol.step import Stepper
from dra_core.console.command import show
from dra_core.console.journal import Journal
from dra_core.console.waiting import FolderGone, Progress, run_once, run_to_end
from dra_core.spec.request import Request

_TO_OPEN = {
    "report.html": "the report, in a browser",
    "results.xlsx": "its tables, for a manuscript",
    "estimates.csv": "every run's estimates, in one table",
}


def write_summaries(folder: RequestFolder, journal: Journal, with_report: bool) -> None:
    """All that is made from the result tables. A file that is held open holds up no other."""
    from dra_center.exports.files import write_exports
    from dra_center.exports.labels import idle_labels

    for line in idle_labels(folder.request):
        journal.say(line)
    try:
        write_exports(folder.msoc, folder.request)
    finally:
        if with_report:
            from dra_center.report.page import write_report

            write_report(folder.msoc, folder.request)


def conduct(
    request: Request,
    once: bool = False,
    retry: bool = False,
    quiet: bool = False,
    packs: bool = False,
) -> Progress:
    folder = RequestFolder(request)
    journal = Journal(folder.log, quiet)
    summarise = partial(write_summaries, folder, journal, request.settings.report)
    stepper = Stepper(folder, journal, summarise, retry, packs)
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


def print_outcome(folder: RequestFolder) -> None:
    """The results, and then which of the many files a person opens."""
    from dra_center.commands.display import print_results

    msoc = folder.msoc
    print_results(msoc, folder.request)
    written = msoc.names()
    if lines := [f"  {name:<15}{what}" for name, what in _TO_OPEN.items() if name in written]:
        show("\n".join([f"\nMost files in {msoc.folder} are for programs. Open these:", *lines]))


def conduct_and_print(request: Request, once: bool = False, retry: bool = False) -> int:
    progress = conduct(request, once, retry)
    if progress.awaiting is None and (progress.acted or not once):
        print_outcome(RequestFolder(request))
    return progress.code
