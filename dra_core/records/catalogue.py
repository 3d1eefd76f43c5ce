"""Every record that can travel."""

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
from dra_core.records.record import Record, Reply

_MODULES = tasks, replies, people, study, balance, kinds, patterns, controls, masked, site_results
_ALL = [
    kind
    for module in _MODULES
    for name, kind in vars(module).items()
    if isinstance(kind, type) and issubclass(kind, Record)
    if kind.__module__ == module.__name__ and not name.startswith("_")
]
TASKS = tuple(kind for kind in _ALL if not issubclass(kind, Reply))
REPLIES = tuple(kind for kind in _ALL if issubclass(kind, Reply))
