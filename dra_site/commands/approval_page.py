"""The page that a privacy officer reads before approving a request."""

import textwrap
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

from dra_core.plan import Plan
from dra_core.plan.codes import spelt_out
from dra_core.plan.names import SITE_VARIABLE, once_each
from dra_core.spec import RunSpec
from dra_core.text import counted, listing, one_line
from dra_site.commands.check import Checked, checked_runs
from dra_site.config import SiteConfig
from dra_site.protocol.approvals import unblinded
from dra_site.release.disclosure import in_plain_words

_WIDTH = 100
_MOST_CONTROLS = 30


def page(config: SiteConfig, request_id: str, origin: str, runs: Sequence[RunSpec]) -> list[str]:
    """The runs are judged as they would be once approved, and with `blind` lifted."""
    plans = [unblinded(run).plan for run in runs]
    checks = list(checked_runs(config, request_id, plans, approved=plans, counts_people=True))
    is_blind = any(run.as_keys().get("blind") for run in runs)
    formulas = dict.fromkeys(_in_brief(text, plan) for plan in plans for text in plan.formulas)
    held = list(_once(checks, lambda c: [*c.refusals, *c.held_back]))
    sections = {
        "WHO ASKS": [origin, *_terms(config, request_id, plans, is_blind)],
        "THE COLUMNS THAT ARE READ": _columns(plans),
        "THE FORMULAS. Check that none picks out a person.": formulas or ["There are none."],
        "THE RECORDS. These counts stay here.": _once(checks, lambda c: c.records),
        "WHAT LEAVES, AT MOST. No row leaves.": in_plain_words(
            plans, config.policy_for(request_id)
        ),
        "THE FEWEST PEOPLE BEHIND A NUMBER, in this site's data": map(_fewest, checks),
        "WHAT WOULD BE HELD BACK OR REFUSED": held or ["Nothing."],
        "WARNINGS": _once(checks, lambda c: c.warnings),
    }
    lines = [f"Request {request_id}, for the approval of site {config.dp_cd}"]
    for title, paragraphs in sections.items():
        if body := [line for paragraph in paragraphs for line in _wrapped(paragraph)]:
            lines += [title, *body]
    return [
        *lines,
        "An approval lets these formulas through, for these runs alone. It loosens no other guard.",
    ]


def _in_brief(formula: str, plan: Plan) -> str:
    controls = plan.study.negative_controls
    if not formula.startswith("negative_controls ") or len(controls) <= _MOST_CONTROLS:
        return formula
    first = spelt_out(controls[:_MOST_CONTROLS])
    return f"negative_controls {first} and more, {len(controls):,} in all. `check` lists them."


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(
        one_line(text),
        _WIDTH,
        initial_indent="  ",
        subsequent_indent="    ",
        break_on_hyphens=False,
    )


def _terms(
    config: SiteConfig, request_id: str, plans: Sequence[Plan], is_blind: bool
) -> Iterator[str]:
    sites = dict.fromkeys(site for plan in plans for site in plan.sites)
    yield f"It has {counted(len(plans), 'run')}, among sites {listing(sites, 1000)}."
    if is_blind:
        yield "It starts blind to the outcome. This page shows what leaves once that is lifted."
    if exception := config.exception_for(request_id):
        yield f"An exception applies: {listing(f'{k}: {v}' for k, v in exception.items())}."


def _columns(plans: Sequence[Plan]) -> Iterator[str]:
    by_dataset: defaultdict[str, list[str]] = defaultdict(list)
    for plan in plans:
        by_dataset[plan.rows.dataset] += _without_records(plan).columns_read
        for records in plan.records_read:
            by_dataset[plan.rows.dataset] += filter(None, (records.person, records.index))
            by_dataset[records.dataset] += records.person, records.code, records.day
    for dataset, names in by_dataset.items():
        yield f"Of {dataset}: {', '.join(once_each(names, but=SITE_VARIABLE))}."


def _without_records(plan: Plan) -> Plan:
    return replace(plan.on_rows(records=None), score=plan.score and _without_records(plan.score))


def _fewest(checked: Checked) -> str:
    plan = checked.plan
    run = f"Run {plan.run_id} ({plan.model.family} model of {plan.model.outcome}{checked.summary})"
    if checked.refusals or not checked.fewest:
        return f"{run}: no number leaves."
    where, people = min(checked.fewest.items(), key=lambda each: each[1])
    masked = " That is under the masks." * plan.secure_sums
    later = " Later rounds may hold smaller counts." * (not plan.model.one_round)
    return f"{run}: {counted(people, 'person', 'people')}, in {where}.{masked}{later}"


def _once(checks: Iterable[Checked], texts_of: Callable[[Checked], list[str]]) -> Iterator[str]:
    """Each sentence stands once, with the runs that it concerns."""
    runs: defaultdict[str, list[str]] = defaultdict(list)
    for checked in checks:
        for text in texts_of(checked):
            runs[text].append(checked.plan.run_id)
    for text, names in runs.items():
        yield f"Run{'s' * (len(names) > 1)} {listing(names)}: {' '.join(text.splitlines())}"
