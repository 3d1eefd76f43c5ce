"""The center's next move, in every state."""

import dataclasses
import itertools

from dra_center.protocol.moves import Facts, Move, Turn, next_move

THEIRS = Turn(is_ours=False)


def test_in_no_state_does_a_message_go_out_too_soon_or_a_closed_request_reopen():
    flags = [field.name for field in dataclasses.fields(Facts) if field.name != "turn"]
    for turn, *values in itertools.product([None, Turn(), THEIRS], *[[False, True]] * len(flags)):
        facts = Facts(**dict(zip(flags, values, strict=True)), turn=turn)
        if (move := next_move(facts)) in (Move.PLAN, Move.CLOSE):
            assert not (facts.awaits_replies or facts.is_unpublished)
            assert (move is Move.PLAN) == (facts.has_new_work or facts.has_running)
            assert move is Move.PLAN or not facts.is_closed
