"""Every record that can travel."""

from types import ModuleType

from dra_core.records import (
    balance,
    controls,
    kinds,
    masked,
    patterns,
    people,
    replies,
    site_results,
    study,
    tasks,
)
from dra_core.records.record import R, Record, Reply, is_declared


def _declared(base: type[R], *modules: ModuleType) -> tuple[type[R], ...]:
    members = (member for module in modules for member in vars(module).values())
    found = (kind for kind in members if isinstance(kind, type) and issubclass(kind, base))
    return tuple(dict.fromkeys(kind for kind in found if is_declared(kind)))


TASKS = (*_declared(Record, tasks), masked.RelayedCounts, masked.RelayedNotes)
REPLIES = _declared(
    Reply, replies, people, study, balance, kinds, patterns, controls, masked, site_results
)
