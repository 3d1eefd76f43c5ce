"""The parts of a run: shares of its work, such as the fit, the curves or Table 1.

A part is three modules of one name. This package's says when a run has it and what it can send.
The site's makes those records, and the center's turns them into tables.
"""

import functools
import importlib
import pkgutil
from collections.abc import Iterable
from types import ModuleType
from typing import ClassVar

from dra_core.plan import Plan
from dra_core.records.record import Reply

Kinds = tuple[type[Reply], ...]
Sent = Iterable[tuple[object, Kinds]]  # each condition, with what is sent if it holds
Variants = Iterable[tuple[str, Plan]]  # each with the tag of its section in a message


class Part:
    """What both sides know of one share of a run's work."""

    place: ClassVar[int]  # in the order of the work, and of the tables
    words: ClassVar[str]  # for a privacy officer

    def is_in(self, plan: Plan) -> object:
        """Whether a run has it."""
        raise NotImplementedError

    def sends(self, plan: Plan) -> Sent:
        """Its records, before any mask. A site's gate lets out no others."""
        return ()

    def sends_by_site(self, plan: Plan) -> Sent:
        """Those that `site_results` lets the center see for each site."""
        return ()

    def variants(self, plan: Plan) -> Variants:
        """The run again, with one step changed, in the same rounds."""
        return ()

    def half(self, package: str) -> ModuleType:
        """Its module at the site or at the center."""
        return importlib.import_module(package + type(self).__module__.removeprefix(__name__))


@functools.cache
def every_part() -> tuple[Part, ...]:
    for module in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{module.name}")
    kinds = sorted(Part.__subclasses__(), key=lambda kind: (kind.place, kind.__module__))
    return tuple(kind() for kind in kinds)


def parts_of(plan: Plan) -> list[Part]:
    return [part for part in every_part() if part.is_in(plan)]


def variants_of(plan: Plan) -> Variants:
    return (variant for part in parts_of(plan) for variant in part.variants(plan))
