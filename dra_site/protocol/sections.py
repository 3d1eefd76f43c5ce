"""A run and its variants, from their rows to their findings, by way of the one rule."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

from dra_core.records.study import STAGES
from dra_core.records.tasks import Ask
from dra_site.analyses.run import SiteRun
from dra_site.cohort.survey import Surveyor
from dra_site.memory.totals import COUNT, FOLLOW_UP, OF_SUBGROUPS, Total, group_names
from dra_site.parts import Asked, Declaring, drafts_of, totals_of
from dra_site.release.admission import Admission
from dra_site.release.cells import counts_with
from dra_site.release.drafts import Draft, Found
from dra_site.release.guards import Guards, refusal_of
from dra_site.release.rule import Asker
from dra_site.release.thresholds import NetworkCounts


def findings(
    admission: Admission,
    asker: Asker,
    sections: Mapping[str, tuple[SiteRun, Asked]],
    surveyor: Callable[[], Surveyor] | None,
    network: NetworkCounts | None = None,
    work: Callable[[SiteRun, Asked], list[Draft]] = drafts_of,
) -> dict[str, Found]:
    """The run's own section has the tag "". No work is spent on one that is refused.

    Without a `surveyor` nothing is declared to the rule.
    """
    plan, is_first = asker.plan, sections[""][1].task[Ask].describe
    admitted = {
        tag: run
        for tag, (run, _) in sections.items()
        if plan.secure_sums or not refusal_of(admission.on_rows(run.plan, run.counts))
    }

    def reduced(run: SiteRun, left_out: Mapping[str, Sequence[int]]) -> SiteRun:
        members = [member for name in OF_SUBGROUPS for member in left_out.get(name, ())]
        is_reduced = members and run.plan.rows.subgroup
        return run.less(members, surveyor()) if is_reduced and surveyor else run

    def totals(left_out: Mapping[str, Sequence[int]]) -> Iterator[tuple[str, list[Total]]]:
        counts = frozenset([COUNT] if admission.policy.min_cell_size > 1 else [])
        assert surveyor
        score = plan.score if admission.knows_weights(plan) else None
        weights = score.sources(score.model.covariates) if score else frozenset()
        declaring = Declaring(
            surveyor(), weights, counts, Guards(admission.policy, plan).judges_pairs
        )
        for tag, run in admitted.items():
            yield tag, totals_of(reduced(run, left_out), declaring)

    found = {}
    for tag, allowed in admission.allowed(
        asker, sections, totals if is_first and surveyor else None, network
    ).items():
        run, asked = sections[tag]
        run, asked = reduced(run, allowed.ruling.left_out), replace(asked, allowed=allowed)
        if is_first and surveyor and allowed.ruling.left_out:
            asked = replace(asked, surveyor=(by := surveyor()))
            before, after = (allowed.left_out(group_names(FOLLOW_UP, stage)) for stage in STAGES)
            run = run.without(before, after, by)
        guards = Guards(admission.policy, run.plan, network.thresholds if network else None)
        counts = counts_with(run.fixed or run.counts, run.plan, tag, network)
        run.fit.thin_cells = guards.thin_cells(counts)
        is_worked = tag in admitted and (plan.secure_sums or not allowed.fit_is_near)
        found[tag] = run.found(work(run, asked) if is_worked else [], asked.task, allowed)
    return found
