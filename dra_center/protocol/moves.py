"""What the center does next. This is pure: `run` carries the move out, and `status` prints it."""

from dataclasses import dataclass
from enum import Enum, auto


class Move(Enum):
    CANNOT_REOPEN = auto()
    REMOVE_STALE = auto()
    RESTORE_RESULTS = auto()
    UNMARK = auto()
    AWAIT_TURN = auto()
    PUBLISH = auto()
    PASS_TURN = auto()
    AWAIT_REPLIES = auto()
    PLAN = auto()
    REPORT = auto()
    STAY_OPEN = auto()
    CLOSE = auto()
    END_JOB = auto()
    FINISH = auto()
    DONE = auto()


@dataclass(frozen=True)
class Turn:
    """Where a carrier makes the parties take turns."""

    is_ours: bool = True
    job_is_over: bool = False
    was_spent_by_a_site: bool = False  # on a stray trigger, so that it needs another
    is_asked_again: bool = False  # as the last one never reached the sites


@dataclass(frozen=True)
class Facts:
    """All that the center's next move depends on."""

    has_new_work: bool = False  # a run to start, or to retry
    has_running: bool = False
    awaits_replies: bool = False
    is_unpublished: bool = False  # the latest message has been decided, but is not out
    has_stale_results: bool = False
    has_damaged_results: bool = False
    should_close: bool = True
    is_reported: bool = True  # while it stays open
    is_closed: bool = False
    is_marked: bool = False
    is_marked_rightly: bool = False
    turn: Turn | None = None


def next_move(facts: Facts) -> Move:
    """The first rule that applies."""
    turn, to_plan = facts.turn, facts.has_new_work or facts.has_running
    lacks_turn = turn is not None and not (turn.is_ours or turn.job_is_over)
    rules = (
        (turn and turn.job_is_over and facts.has_new_work, Move.CANNOT_REOPEN),
        (facts.has_stale_results, Move.REMOVE_STALE),
        (facts.has_damaged_results, Move.RESTORE_RESULTS),
        (facts.is_marked and not facts.is_closed, Move.UNMARK),
        (lacks_turn and (to_plan or facts.should_close), Move.AWAIT_TURN),
        (facts.is_unpublished, Move.PUBLISH),
        (turn and turn.is_asked_again, Move.PASS_TURN),
        (facts.awaits_replies and turn and turn.was_spent_by_a_site, Move.PASS_TURN),
        (facts.awaits_replies, Move.AWAIT_REPLIES),
        (to_plan, Move.PLAN),
        (not (facts.is_closed or facts.is_reported), Move.REPORT),
        (not facts.is_closed, Move.CLOSE if facts.should_close else Move.STAY_OPEN),
        (turn and not turn.job_is_over, Move.END_JOB),
        (not facts.is_marked_rightly, Move.FINISH),
    )
    return next((move for applies, move in rules if applies), Move.DONE)
