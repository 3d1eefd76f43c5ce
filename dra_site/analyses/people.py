"""How many people a run has, how many it loses at each step, and where that is in doubt."""

from collections.abc import Iterator

import numpy as np

from dra_core.records.people import HeadCounts
from dra_core.spec.exclusions import ENTRY_IN_LAST_UNIT, exclusion_reasons
from dra_site.rows.design import Block, Design
from dra_site.rows.engine import total
from dra_site.rows.screening import steps_passed


def _heads(block: Block) -> tuple[float, float]:
    freq = block.number("freq")
    return float(freq.sum()), float(freq @ block.event)


def head_counts(design: Design) -> HeadCounts:
    """A person leaves at the step that takes their last row."""
    spec, table, reasons = design.spec, design.table, exclusion_reasons(design.spec)
    people, events = map(round, total(design.first_rows.map(_heads)))
    read, excluded = table.rows, np.array([design.left_out[why] for why in reasons], dtype=np.int64)
    if design.ids and design.people is not None:
        scores = design.scores and design.scores.chunks
        passed = design.engine.map(steps_passed, table.chunks, scores, design.roles)
        furthest = np.zeros(design.ids.number.max() + 1, dtype=np.int64)
        np.maximum.at(furthest, design.ids.number, np.concatenate(list(passed)))
        read, excluded = len(furthest), np.bincount(furthest, minlength=len(reasons) + 1)[:-1]
    return HeadCounts(read, excluded, people, events if spec.by_site else 0)


def _events(block: Block) -> int:
    return len(block.event_rows)


def not_by_person(design: Design) -> str:
    spec = design.spec
    return (
        f'Column "{design.changing}" changes within one {spec.id_var}, so the propensity model '
        f"{spec.run_id} is fitted to rows, and a person with more rows counts for more. If an id "
        "is a person, give every row the values of their first."
    )


def doubts_on_scores(design: Design, scored: Design) -> Iterator[str]:
    """`scored` is the rows of the run's propensity model."""
    spec, asked = design.spec, design.spec.propensity
    assert asked
    if scored.people is not None and not asked.id_var:
        yield (
            f"These scores are fitted to one row for each {spec.id_var}, but ps_fit of run "
            f"{asked.run_id} is of a fit to all the rows. Give that run id_var too."
        )
    if scored.changing and (asked.id_var or design.people is not None):
        yield not_by_person(scored)
    elif scored.people is None and design.people is not None:
        yield (
            f"The propensity model {asked.run_id} is fitted to rows, so a person with more rows "
            f"counts for more. Give it by_site: true and id_var: {spec.id_var}."
        )


def doubts(design: Design) -> Iterator[str]:
    """Warnings. They may leave, so they give no count."""
    spec, ids, people = design.spec, design.ids, design.people
    if design.changing:
        yield not_by_person(design)
    if ids and ids.are_clusters and spec.exposure:
        yield (
            f"The rows of one {spec.id_var} overlap in time, so it is taken for a cluster, and "
            "each row is counted as a person. If it is a person, correct the times."
        )
    if ids and ids.overlapping and people is not None:
        yield f"Some rows of one {spec.id_var} overlap, so that time counts twice. Correct them."
    if (
        people is not None
        and spec.exposure
        and not people.is_steady(design.gather(Block.number, "treated"))
    ):
        yield (
            f"{spec.exposure} changes within a person. table1, balance and ps_dist describe each "
            "person at their first row; rates and weight_sum count them in each group that they "
            "are ever in."
        )
    if design.left_out[ENTRY_IN_LAST_UNIT] and (
        sum(design.at_true_times.map(_events)) > sum(design.map(_events))
    ):
        yield (
            "The fit lacks the events of rows that begin and end within one time_unit. Remove "
            "time_unit, or make it no longer than the shortest row."
        )
