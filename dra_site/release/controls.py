"""Which negative controls may leave. Each is judged on its own counts, as a run's fit is."""

import math
from dataclasses import replace

import numpy as np

from dra_core.maths.arrays import Ints, Mask
from dra_core.parts.controls import CONTROLS, ControlProfiles
from dra_site.release.drafts import Piece
from dra_site.release.thresholds import Thresholds, few

_MARGIN = 3  # standard deviations


def piece_of(record: ControlProfiles, people: Ints, events: Ints) -> Piece:
    """The counts are by control and group. A control with no events has none, as it is all 0."""
    return Piece(CONTROLS, record, people.ravel(), events.ravel(), np.zeros(0, np.int64))


def _is_thin(people: list[int], events: list[int], least: Thresholds) -> bool:
    """A profile's slope far from the estimate gives the weight of each group's events.

    To leave out only those with a small count in a group would choose by the result. So a control
    must have so many events in all that such a count is unlikely.
    """
    expected = sum(events) * min(filter(None, people), default=0) / max(sum(people), 1)
    enough = least.events + _MARGIN * math.sqrt(least.events) if least.events > 1 else 0
    return (
        few([sum(events), sum(people) - sum(events), *people], least.term)
        or few([sum(events), *events], least.events)
        or 0 < expected < enough
        or few([sum(people)], least.group)
    )


def thin_controls(judged: Piece, least: Thresholds) -> Mask:
    people, events = (counts.reshape(-1, 2).tolist() for counts in (judged.rows, judged.events))
    return np.array([_is_thin(*own, least) for own in zip(people, events, strict=True)])


def without(piece: Piece, thin: Mask) -> Piece:
    assert isinstance(piece.record, ControlProfiles)
    kept = np.repeat(~thin, 2)
    record = piece.record.without(thin)
    return replace(piece, record=record, rows=piece.rows * kept, events=piece.events * kept)
