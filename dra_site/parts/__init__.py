"""The site's half of each part of a run: from its rows to drafts of the records that leave."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from dra_core.parts import parts_of
from dra_core.plan import Plan
from dra_core.records.parcel import Parcel
from dra_core.records.tasks import Ask
from dra_site.analyses.model import KeepRows
from dra_site.analyses.run import SiteRun, roles_of
from dra_site.cohort.derived import keys_in_file
from dra_site.release.cuts import Cuts
from dra_site.release.drafts import Draft


@dataclass(frozen=True)
class Asked:
    """One round's task for a run or one of its variants, with what the site has settled for it."""

    task: Parcel
    keep_rows: KeepRows = None
    cuts: Cuts | None = None  # under secure sums


class SitePart:
    """The sums of one part. Each module of this package has one, named PART."""

    names_levels = False  # whether its pieces are needed while a fit waits for the network's levels

    def columns(self, plan: Plan) -> Iterable[str]:
        """The keys of those that it reads, beside the model's."""
        return ()

    def pieces(self, run: SiteRun, asked: Asked) -> Iterable[Draft]:
        """What it describes in the first round, which costs no fit."""
        return ()

    def first(self, run: SiteRun, asked: Asked) -> Iterable[Draft]:
        return self.pieces(run, asked)

    def later(self, run: SiteRun, asked: Asked) -> Iterable[Draft]:
        return ()


def site_parts(plan: Plan) -> list[SitePart]:
    return [part.half(__name__).PART for part in parts_of(plan)]


def columns_of_run(plan: Plan) -> set[str]:
    """The keys of a table that the run needs, with its propensity run's."""
    of_parts = {key for part in site_parts(plan) for key in part.columns(plan)}
    of_scores = roles_of(plan.score).keys if plan.score else set()
    return keys_in_file(plan, of_parts | roles_of(plan).keys | of_scores)


def drafts_of(run: SiteRun, asked: Asked) -> list[Draft]:
    is_first, parts = asked.task[Ask].describe, site_parts(run.plan)
    return _listed((part.first if is_first else part.later)(run, asked) for part in parts)


def pieces_of(run: SiteRun, to_name_levels: bool = False) -> list[Draft]:
    """The first round's descriptions alone."""
    asked = Asked(Parcel([Ask(describe=True)]))
    parts = (part for part in site_parts(run.plan) if part.names_levels or not to_name_levels)
    return _listed(part.pieces(run, asked) for part in parts)


def _listed(by_part: Iterator[Iterable[Draft]]) -> list[Draft]:
    with np.errstate(all="ignore"):
        return [draft for drafts in by_part for draft in drafts]
