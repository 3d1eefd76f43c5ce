"""The site's half of each part of a run: from its rows to drafts of the records that leave."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from dra_core.parts import parts_of
from dra_core.plan import Plan
from dra_core.records.parcel import Parcel
from dra_core.records.study import STAGES
from dra_core.records.tasks import Ask
from dra_site.analyses.model import KeepRows
from dra_site.analyses.run import SiteRun, roles_of
from dra_site.cohort.derived import keys_in_file
from dra_site.cohort.sample import Sample
from dra_site.cohort.survey import Question, Surveyor
from dra_site.memory.totals import Total, group_names
from dra_site.release.cuts import Cuts
from dra_site.release.drafts import Allowed, Draft
from dra_site.rows.table import Table


@dataclass(frozen=True)
class Asked:
    """One round's task for a run or one of its variants, with what the site has settled for it."""

    task: Parcel
    keep_rows: KeepRows = None
    cuts: Cuts | None = None  # under secure sums
    allowed: Allowed = field(default_factory=Allowed)
    surveyor: Surveyor | None = None  # unless the one rule is off


@dataclass(frozen=True)
class Declaring:
    """What a part needs to declare its totals to the one rule."""

    surveyor: Surveyor
    weights: frozenset[str]  # the covariates from which the center could work out anyone's
    counts: frozenset[str]  # the measure of counts themselves, under min_cell_size

    judges_pairs: bool  # whether the policy asks several people of any cell of a model

    def of_groups(self, sample: Sample, like: Total) -> Iterator[Total]:
        """A total for each group of these people."""
        found = self.surveyor.survey(sample, Question(by_group=True))
        for name, (members, sketches) in zip(group_names(like.name, STAGES[1]), found, strict=True):
            yield replace(like, name=name, members=members, sketches=sketches)

    def by_group(
        self, run: SiteRun, like: Total, question: Question, table: Table | None = None
    ) -> Iterator[Total]:
        """A total for each stage and group. Those after the design come first."""
        after, before = (group_names(like.name, stage) for stage in reversed(STAGES))
        for sample, names, stand_ins in (
            (run.described, after, ("", "")),
            (run.before, before, after),
        ):
            found = self.surveyor.survey(sample, replace(question, by_group=True), table)
            for name, stand_in, (members, sketches) in zip(names, stand_ins, found, strict=True):
                yield replace(
                    like, name=name, stand_in=stand_in, members=members, sketches=sketches
                )


class SitePart:
    """The sums of one part. Each module of this package has one, named PART."""

    names_levels = False  # whether its pieces are needed while a fit waits for the network's levels

    def columns(self, plan: Plan) -> Iterable[str]:
        """The keys of those that it reads, beside the model's."""
        return ()

    def totals(self, run: SiteRun, declaring: Declaring) -> Iterable[Total]:
        """Every sum that it sends of anything but counts: what that measures, and over whom."""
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


def totals_of(run: SiteRun, declaring: Declaring) -> list[Total]:
    return [total for part in site_parts(run.plan) for total in part.totals(run, declaring)]


def pieces_of(run: SiteRun, asked: Asked, to_name_levels: bool = False) -> list[Draft]:
    """The first round's descriptions alone."""
    parts = (part for part in site_parts(run.plan) if part.names_levels or not to_name_levels)
    return _listed(part.pieces(run, asked) for part in parts)


def _listed(by_part: Iterator[Iterable[Draft]]) -> list[Draft]:
    with np.errstate(all="ignore"):
        return [draft for drafts in by_part for draft in drafts]
