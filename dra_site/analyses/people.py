"""How many people a run has, how many it loses at each step, and where that is in doubt."""

from collections.abc import Iterator

import numpy as np

from dra_core.plan.exclusions import ENTRY_IN_LAST_UNIT, exclusion_reasons
from dra_core.records.people import HeadCounts
from dra_site.rows.engine import total
from dra_site.rows.sample import Block, Sample
from dra_site.rows.screening import steps_passed


def _heads(block: Block) -> tuple[float, float]:
    freq = block.number("freq")
    return float(freq.sum()), float(freq @ block.event)


def head_counts(sample: Sample) -> HeadCounts:
    """A person leaves at the step that takes their last row."""
    plan, table, reasons = sample.plan, sample.table, exclusion_reasons(sample.plan)
    people, events = map(round, total(sample.first_rows.map(_heads)))
    read, excluded = table.rows, np.array([sample.left_out[why] for why in reasons], dtype=np.int64)
    if sample.ids and sample.people is not None:
        scores = sample.scores and sample.scores.chunks
        passed = sample.engine.map(steps_passed, table.chunks, scores, sample.roles)
        furthest = np.zeros(sample.ids.number.max() + 1, dtype=np.int64)
        np.maximum.at(furthest, sample.ids.number, np.concatenate(list(passed)))
        read, excluded = len(furthest), np.bincount(furthest, minlength=len(reasons) + 1)[:-1]
    return HeadCounts(read, excluded, people, events if plan.model.by_site else 0)


def _events(block: Block) -> int:
    return len(block.event_rows)


def not_by_person(sample: Sample) -> str:
    plan = sample.plan
    return (
        f'Column "{sample.changing}" changes within one {plan.rows.id_var}, so the propensity '
        f"model {plan.run_id} is fitted to rows, and a person with more rows counts for more. If "
        "an id is a person, give every row the values of their first."
    )


def doubts_on_scores(sample: Sample, scored: Sample) -> Iterator[str]:
    """`scored` is the rows of the run's propensity model."""
    plan, asked = sample.plan, sample.plan.score
    assert asked
    if scored.people is not None and not asked.rows.id_var:
        yield (
            f"These scores are fitted to one row for each {plan.rows.id_var}, but ps_fit of run "
            f"{asked.run_id} is of a fit to all the rows. Give that run id_var too."
        )
    if scored.changing and (asked.rows.id_var or sample.people is not None):
        yield not_by_person(scored)
    elif scored.people is None and sample.people is not None:
        yield (
            f"The propensity model {asked.run_id} is fitted to rows, so a person with more rows "
            f"counts for more. Give it by_site: true and id_var: {plan.rows.id_var}."
        )


def doubts(sample: Sample) -> Iterator[str]:
    """Warnings. They may leave, so they give no count."""
    plan, ids, people = sample.plan, sample.ids, sample.people
    if sample.changing:
        yield not_by_person(sample)
    if ids and ids.are_clusters and plan.exposure:
        yield (
            f"The rows of one {plan.rows.id_var} overlap in time, so it is taken for a cluster, "
            "and each row is counted as a person. If it is a person, correct the times."
        )
    if ids and ids.overlapping and people is not None:
        yield (
            f"Some rows of one {plan.rows.id_var} overlap, so that time counts twice. Correct them."
        )
    if (
        people is not None
        and plan.exposure
        and not people.is_steady(sample.gather(Block.number, "treated"))
    ):
        yield (
            f"{plan.exposure} changes within a person. table1, balance and ps_dist describe each "
            "person at their first row; rates and weight_sum count them in each group that they "
            "are ever in."
        )
    if sample.left_out[ENTRY_IN_LAST_UNIT] and (
        sum(sample.at_true_times.map(_events)) > sum(sample.map(_events))
    ):
        yield (
            "The fit lacks the events of rows that begin and end within one time_unit. Remove "
            "time_unit, or make it no longer than the shortest row."
        )
