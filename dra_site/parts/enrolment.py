"""How many people a run has, how many it loses at each step, and where that is in doubt."""

import operator
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from dra_core.maths.arrays import Floats, run_starts
from dra_core.parts.enrolment import HeadCounts, SeveralRows, has_head_counts, tells_of_several_rows
from dra_core.plan.cohort import ENTRY_IN_LAST_UNIT, exclusion_reasons
from dra_core.plan.names import is_among
from dra_core.records.replies import Notices
from dra_core.values.notices import Notice, Words
from dra_site.analyses.run import SiteRun
from dra_site.cohort.sample import Block, Sample
from dra_site.cohort.steps import steps_passed
from dra_site.cohort.survey import Question
from dra_site.memory.totals import FOLLOW_UP, IfNear, Total
from dra_site.parts import Asked, Declaring, SitePart
from dra_site.release.drafts import Draft
from dra_site.rows.columns import values
from dra_site.rows.engine import total
from dra_site.rows.ids import persons_of
from dra_site.rows.table import Form


def _heads(block: Block) -> tuple[float, float]:
    freq = block.number("freq")
    return float(freq.sum()), float(freq @ (block.event * block.number("first_event")))


def _repeats(columns: pa.RecordBatch, name: str | None) -> Floats:
    """The people for whom each row of the file stands. One with no Freq is taken for one."""
    if name is None:
        return np.ones(columns.num_rows)
    whole = np.trunc(values(columns[Form.NUMBER.of(name)]) * 1.0)
    return np.asarray(np.nan_to_num(whole.clip(0), nan=1))


def head_counts(sample: Sample) -> HeadCounts:
    """A person leaves at the step that takes their last row."""
    plan, table, scores = sample.plan, sample.table, sample.scores and sample.scores.chunks
    people = round(total(sample.first_rows.map(_heads))[0])
    with_event = round(total(sample.map(_heads))[1])
    passed, repeats = (
        np.concatenate(list(each))
        for each in (
            sample.engine.map(steps_passed, table.chunks, scores, sample.roles),
            sample.engine.map(_repeats, table.chunks, plan.rows.freq),
        )
    )
    if sample.ids and sample.people is not None:
        # Each person's earliest row among those that got furthest.
        order = np.lexsort((sample.ids.turn, -passed, sample.ids.number))
        own = order[run_starts(sample.ids.number[order])]
        passed, repeats = passed[own], repeats[own]
    left = np.rint(np.bincount(passed, repeats, len(exclusion_reasons(plan)) + 1)).astype(np.int64)
    treated = with_event if plan.model.by_site else 0
    return HeadCounts(int(left[:-1].sum()) + people, left[:-1], people, treated, with_event)


def has_several_rows(sample: Sample) -> bool:
    """Whether any person of person_var has, where there is no id_var."""
    persons = persons_of(sample.table, sample.plan)
    if persons is None:
        return False
    return bool(np.bincount(persons[sample.gather(operator.attrgetter("used"))]).max(initial=0) > 1)


def _events(block: Block) -> int:
    return len(block.event_rows)


def not_by_person(sample: Sample) -> Notice:
    plan = sample.plan
    assert sample.changing and plan.rows.id_var
    return Notice(Words.CHANGES_WITHIN_ID, sample.changing, plan.rows.id_var, plan.run_id)


def doubts_on_scores(sample: Sample, scored: Sample) -> Iterator[Notice]:
    """`scored` is the rows of the run's propensity model."""
    id_var, asked = sample.plan.rows.cluster or "", sample.plan.score
    assert asked
    if scored.people is not None and not asked.rows.id_var:
        yield Notice(Words.SCORES_BY_PERSON, id_var, asked.run_id)
    if scored.changing and (asked.rows.id_var or sample.people is not None):
        yield not_by_person(scored)
    elif scored.people is None and sample.people is not None:
        yield Notice(Words.SCORES_BY_ROW, asked.run_id, id_var)


def doubts(sample: Sample) -> Iterator[Notice]:
    """Warnings on people who have several rows."""
    plan, ids, people = sample.plan, sample.ids, sample.people
    id_var = plan.rows.cluster or ""
    if sample.changing:
        yield not_by_person(sample)
    if ids and ids.are_clusters and plan.exposure and plan.rows.id_var:
        yield Notice(Words.CLUSTERS, id_var)
    if ids and ids.overlapping and people is not None:
        yield Notice(Words.OVERLAP, id_var)
    if (
        people is not None
        and plan.exposure
        and not plan.rows.are_split
        and not people.is_steady(sample.gather(Block.number, "treated"))
    ):
        yield Notice(Words.SWITCHING, plan.exposure)
    if sample.left_out[ENTRY_IN_LAST_UNIT] and (
        sum(sample.at_true_times.map(_events)) > sum(sample.map(_events))
    ):
        yield Notice(Words.EVENTS_LOST)


def _notices(run: SiteRun) -> Iterator[str]:
    yield from run.fit.notices()
    if not run.plan.is_variant:
        yield from doubts(run.after)
        yield from doubts_on_scores(run.before, run.scorer.rows) if run.plan.score else ()


class SiteEnrolment(SitePart):
    def totals(self, run: SiteRun, declaring: Declaring) -> Iterable[Total]:
        """The time at risk of each group, and where they must be hidden its counts and weights."""
        plan, is_timed = run.plan, run.after.roles.response.is_time
        if plan.is_variant and not declaring.counts:
            return ()
        hidden = declaring.counts | (declaring.weights if plan.blind else set())  # with no fit
        if plan.study.km_unit and not is_among(plan.study.km_var or "", [plan.exposure or ""]):
            hidden |= plan.sources([plan.study.km_var])  # its curves count people by level
        measures = hidden | ({FOLLOW_UP} if is_timed else set())
        like = Total(FOLLOW_UP, measures, IfNear.REDUCE if hidden else IfNear.ROUND)
        return declaring.by_group(run, like, Question(outcome=is_timed))

    def first(self, run: SiteRun, asked: Asked) -> Iterable[Draft]:
        yield from run.counted.enrolment()
        if texts := tuple(_notices(run)):
            yield Notices(texts)
        if tells_of_several_rows(run.plan):
            yield SeveralRows(int(has_several_rows(run.before)))
        yield from run.records.drafts() if run.records else ()
        if has_head_counts(run.plan):
            yield head_counts(run.counted.sample if run.counted is not run.fit else run.after)


PART = SiteEnrolment()
