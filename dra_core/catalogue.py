"""Every record that can travel, and those that one run can send."""

import inspect

from dra_core.parts import Kinds, Sent, every_part, parts_of
from dra_core.plan import Plan
from dra_core.records import kinds, masked, patterns, replies, site_results, study, tasks
from dra_core.records.record import Record, Reply

_SHARED = tasks, replies, study, kinds, patterns, masked, site_results
_ALL = [
    kind
    for module in (*_SHARED, *filter(None, map(inspect.getmodule, every_part())))
    for name, kind in vars(module).items()
    if isinstance(kind, type) and issubclass(kind, Record)
    if kind.__module__ == module.__name__ and not name.startswith("_")
]
TASKS = tuple(kind for kind in _ALL if not issubclass(kind, Reply))
REPLIES = tuple(kind for kind in _ALL if issubclass(kind, Reply))


def _kinds(*each: Sent) -> Kinds:
    listed = (kind for sent in each for holds, kinds in sent if holds for kind in kinds)
    return tuple(dict.fromkeys(listed))


def kinds_of_site(plan: Plan) -> Kinds:
    """Those that `site_results` lets the center see for each site."""
    return _kinds(*(part.sends_by_site(plan) for part in parts_of(plan) if plan.site_results))


def kinds_made(plan: Plan) -> Kinds:
    """Before any mask."""
    return _kinds(*(part.sends(plan) for part in parts_of(plan)), [(True, kinds_of_site(plan))])


def kinds_sent(plan: Plan) -> Kinds:
    made = kinds_made(plan)
    beside_masks: Sent = [
        (True, (masked.MaskedSums, masked.SealedCounts)),
        (plan.levels_to_fit or plan.found_levels or plan.compared, (masked.AgreedLevels,)),
        (kinds_of_site(plan), (site_results.LockedResults,)),
        (replies.Declined in made, (replies.Declined,)),
    ]
    return _kinds(beside_masks) if plan.secure_sums else made
