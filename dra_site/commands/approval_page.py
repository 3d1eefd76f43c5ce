"""The page that a privacy officer reads before approving a request."""

import re
import textwrap
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from dra_core.parts.description import described
from dra_core.plan import Plan
from dra_core.plan.codes import spelt_out
from dra_core.plan.names import SITE_VARIABLE, once_each
from dra_core.spec import RunSpec
from dra_core.text import counted, listing, one_line
from dra_site.commands.check import Checked, checked_runs, in_numbers, model_of
from dra_site.commands.disclosure import in_plain_words
from dra_site.commands.held_back import HeldBack
from dra_site.commands.once import by_runs
from dra_site.config import SiteConfig
from dra_site.protocol.approvals import unblinded

_WIDTH = 100
_MOST_CONTROLS = 30
_MOST_VARIABLES = 60
_ON_OWN_LINES = ("derive", "where")  # these can pick out a person, so each is read alone
_CODE_SETS = "code_sets"
_GLUE = "\N{NO-BREAK SPACE}"  # no line ends at one


def page(config: SiteConfig, request_id: str, origin: str, runs: Sequence[RunSpec]) -> list[str]:
    """The runs are judged as they would be once approved, and with `blind` lifted."""
    plans = [unblinded(run).plan for run in runs]
    checks = list(checked_runs(config, request_id, plans, approved=plans, counts_people=True))
    is_blind = any(run.as_keys().get("blind") for run in runs)
    formulas = dict.fromkeys(_in_brief(text, plan) for plan in plans for text in plan.formulas)
    held = [*_refusals(checks), *_held_back(checks)]
    sections = {
        "WHO ASKS": [" ".join([origin, *_terms(config, request_id, plans, is_blind)])],
        "THE RUNS. These counts stay here.": _runs(checks),
        "THE COLUMNS THAT ARE READ": _columns(checks),
        "THE FORMULAS. Check that none picks out a person.": _packed([*formulas]),
        "THE RECORDS. These counts stay here.": _once(checks, lambda c: c.records),
        "WHAT LEAVES, AT MOST. No row leaves.": in_plain_words(
            plans, config.policy_for(request_id)
        ),
        "THE FEWEST PEOPLE BEHIND A NUMBER, in this site's data": _fewest(checks),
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


def _packed(formulas: Sequence[str]) -> Iterator[str]:
    if not formulas:
        yield "There are none."
    sets, others = [], []
    for formula in formulas:
        key, _, rest = formula.partition(" ")
        if key in _ON_OWN_LINES:
            yield formula
        elif key == _CODE_SETS:
            sets.append(rest.replace(" ", _GLUE) if len(rest) < _WIDTH / 2 else rest)
        else:
            others.append(formula)
    yield "; ".join(others)
    yield f"{_CODE_SETS} {'; '.join(sets)}" * bool(sets)


def _wrapped(text: str) -> list[str]:
    lines = textwrap.wrap(
        one_line(text),
        _WIDTH,
        initial_indent="  ",
        subsequent_indent="    ",
        break_on_hyphens=False,
    )
    return [line.replace(_GLUE, " ") for line in lines]


def _terms(
    config: SiteConfig, request_id: str, plans: Sequence[Plan], is_blind: bool
) -> Iterator[str]:
    sites = dict.fromkeys(site for plan in plans for site in plan.sites)
    yield f"It has {counted(len(plans), 'run')}, among sites {listing(sites, 1000)}."
    if is_blind:
        yield "It starts blind to the outcome. This page shows what leaves once that is lifted."
    if exception := config.exception_for(request_id):
        yield f"An exception applies: {listing(f'{k}: {v}' for k, v in exception.items())}."


def _columns(checks: Sequence[Checked]) -> Iterator[str]:
    by_dataset: defaultdict[str, list[str]] = defaultdict(list)
    for checked in checks:
        for table, columns in checked.raw_columns.items():
            by_dataset[table] += columns
    if unread := [c.plan.run_id for c in checks if c.plan.rows.cohort and not c.raw_columns]:
        yield f"Not known for {listing(unread)}, which stopped before the site's tables were read."
    for plan in (checked.plan for checked in checks if not checked.plan.rows.cohort):
        by_dataset[plan.rows.dataset] += _without_records(plan).columns_read
        for records in plan.records_read:
            by_dataset[plan.rows.dataset] += filter(None, (records.person, records.index))
            by_dataset[records.dataset] += records.person, records.code, records.day
    for dataset, names in by_dataset.items():
        yield f"Of {dataset}: {', '.join(once_each(names, but=SITE_VARIABLE))}."


def _without_records(plan: Plan) -> Plan:
    return replace(plan.on_rows(records=None), score=plan.score and _without_records(plan.score))


def _runs(checks: Sequence[Checked]) -> Iterator[str]:
    """Runs of one model stand together."""
    alike: dict[str, list[Checked]] = {}
    for checked in checks:
        model = checked.plan.model
        outcome = spelt_out(model.outcome_codes) if model.outcome_codes else model.outcome
        alike.setdefault(model_of(checked.plan, outcome), []).append(checked)
    for name, own in alike.items():
        names = ", ".join(checked.plan.run_id for checked in own)
        yield f"{names}: {name}{in_numbers(own)}."


def _fewest(checks: Sequence[Checked]) -> Iterator[str]:
    """Of the whole request. A clear number and a masked one are no equal risks."""
    every = [checked.plan.run_id for checked in checks]
    sending = [checked for checked in checks if checked.fewest and not checked.refusals]
    for is_masked in (False, True):
        own = [checked for checked in sending if checked.plan.secure_sums == is_masked]
        if not own:
            continue
        people = min(min(checked.fewest.values()) for checked in own)
        places = (
            (checked.plan.run_id, min(checked.fewest, key=checked.fewest.__getitem__))
            for checked in own
            if people in checked.fewest.values()
        )
        each = (f"{' and '.join(where)} ({runs})" for runs, where in by_runs(places, every))
        masked = " That is under the masks." * is_masked
        later = any(not checked.plan.model.one_round for checked in own)
        yield (
            f"{counted(people, 'person', 'people')}, in {'; '.join(each)}.{masked}"
            + " Later rounds may hold smaller counts." * later
        )
    if not sending:
        yield "No number leaves."


def _refusals(checks: Sequence[Checked]) -> Iterator[str]:
    """A remedy that several guards share is given with the first."""
    given: set[str] = set()
    said = ((c.plan.run_id, " ".join(text.splitlines())) for c in checks for text in c.refusals)
    for runs, texts in by_runs(said, [checked.plan.run_id for checked in checks]):
        sentences = []
        for text in texts:
            reason, *remedy = re.split(r"(?<=\.) ", text)
            sentences += [reason, *(sentence for sentence in remedy if sentence not in given)]
            given.update(remedy)
        yield f"No number leaves of {runs}: {' '.join(sentences)}"


def _held_back(checks: Sequence[Checked]) -> Iterator[str]:
    every = [checked.plan.run_id for checked in checks]
    causes: dict[tuple[str, bool], list[tuple[str, HeldBack]]] = {}
    for checked in checks:
        for held in checked.held_back:
            causes.setdefault((held.cause, held.may_follow), []).append((checked.plan.run_id, held))
    for (cause, may_follow), found in causes.items():
        guards = ", ".join(dict.fromkeys(guard for _, held in found for guard in held.guards))
        unless = ", unless the network's counts pass a round later" * may_follow
        things = ((run_id, thing) for run_id, held in found for thing in held.things)
        each = (f"{_in_few_words(own)} ({runs})" for runs, own in by_runs(things, every))
        yield f"{cause}{f' by {guards}' * bool(guards)}{unless}: {'; '.join(each)}."


def _in_few_words(things: Sequence[str]) -> str:
    prefix = described("")
    variables = [thing.removeprefix(prefix) for thing in things if thing.startswith(prefix)]
    others = [thing for thing in things if not thing.startswith(prefix)]
    return ", ".join(
        others + [f"Table 1 for {listing(variables, _MOST_VARIABLES)}"] * bool(variables)
    )


def _once(checks: Sequence[Checked], texts_of: Callable[[Checked], list[str]]) -> Iterator[str]:
    """Each sentence stands once, with the runs that it concerns."""
    said = ((c.plan.run_id, " ".join(text.splitlines())) for c in checks for text in texts_of(c))
    for runs, texts in by_runs(said, [checked.plan.run_id for checked in checks]):
        yield f"For {runs}: {' '.join(texts)}"
