"""The center's next move, as a table."""

import dataclasses
import itertools

import pytest

from dra_center.protocol.moves import Facts, Move, Turn, next_move

RUNNING = {"has_running": True}
WAITING = RUNNING | {"awaits_replies": True}
CLOSED = {"is_closed": True}
ENDED = CLOSED | {"is_marked": True, "is_marked_rightly": True}
THEIRS, OVER = Turn(is_ours=False), Turn(is_ours=False, job_is_over=True)

TABLE = {
    "a new request": ({"has_new_work": True}, Move.PLAN),
    "a message that is decided but not out": (WAITING | {"is_unpublished": True}, Move.PUBLISH),
    "replies to come": (WAITING, Move.AWAIT_REPLIES),
    "a run added while replies are to come": (WAITING | {"has_new_work": True}, Move.AWAIT_REPLIES),
    "all replies in": (RUNNING, Move.PLAN),
    "all runs ended": ({}, Move.CLOSE),
    "all runs ended, in a request kept open": ({"should_close": False}, Move.STAY_OPEN),
    "kept open, with no report yet": ({"should_close": False, "is_reported": False}, Move.REPORT),
    "the closing message not yet out": (CLOSED | {"is_unpublished": True}, Move.PUBLISH),
    "closed": (CLOSED, Move.FINISH),
    "closed, with the wrong marker": (CLOSED | {"is_marked": True}, Move.FINISH),
    "ended": (ENDED, Move.DONE),
    "a table deleted after the end": (ENDED | {"has_damaged_results": True}, Move.RESTORE_RESULTS),
    "a run added after the end": (ENDED | {"has_new_work": True}, Move.PLAN),
    "reopened, with the old marker": (WAITING | {"is_marked": True}, Move.UNMARK),
    "the results of an earlier attempt": (WAITING | {"has_stale_results": True}, Move.REMOVE_STALE),
    "the sites' turn": (RUNNING | {"turn": THEIRS}, Move.AWAIT_TURN),
    "the sites' turn, with only the closing left": ({"turn": THEIRS}, Move.AWAIT_TURN),
    "the sites' turn, kept open": ({"turn": THEIRS, "should_close": False}, Move.STAY_OPEN),
    "our turn": (RUNNING | {"turn": Turn()}, Move.PLAN),
    "a turn that a site spent": (
        WAITING | {"turn": Turn(was_spent_by_a_site=True)},
        Move.PASS_TURN,
    ),
    "closed, in a job": (CLOSED | {"turn": Turn()}, Move.END_JOB),
    "the job is over": (CLOSED | {"turn": OVER}, Move.FINISH),
    "a run added after the job": (ENDED | {"turn": OVER, "has_new_work": True}, Move.CANNOT_REOPEN),
}


@pytest.mark.parametrize("state", TABLE)
def test_the_next_move(state):
    facts, move = TABLE[state]
    assert next_move(Facts(**facts)) is move


def test_the_table_has_every_move():
    assert {move for _, move in TABLE.values()} == set(Move)


def test_in_no_state_does_a_message_go_out_too_soon_or_a_closed_request_reopen():
    flags = [field.name for field in dataclasses.fields(Facts) if field.name != "turn"]
    for turn, *values in itertools.product([None, Turn(), THEIRS], *[[False, True]] * len(flags)):
        facts = Facts(**dict(zip(flags, values, strict=True)), turn=turn)
        if (move := next_move(facts)) in (Move.PLAN, Move.CLOSE):
            assert not (facts.awaits_replies or facts.is_unpublished)
            assert (move is Move.PLAN) == (facts.has_new_work or facts.has_running)
            assert move is Move.PLAN or not facts.is_closed
