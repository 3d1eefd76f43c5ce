"""Each of the subgroups is a variant of the run, and is answered by the parts that it has."""

from collections.abc import Iterable

from dra_site.analyses.run import SiteRun
from dra_site.memory.totals import SUBGROUPS, IfNear, Total
from dra_site.parts import Declaring, SitePart


class SiteSubgroups(SitePart):
    def totals(self, run: SiteRun, declaring: Declaring) -> Iterable[Total]:
        """Which subgroup has changed would tell a person's level, so all leave out one block."""
        measures, sample = run.plan.sources(run.plan.study.subgroups), run.after
        if not run.plan.design.is_nested:  # then their counts add up to no other table's
            measures, sample = frozenset(f"{SUBGROUPS} {name}" for name in measures), run.before
        return declaring.of_groups(sample, Total(SUBGROUPS, measures, IfNear.REDUCE))


PART = SiteSubgroups()
