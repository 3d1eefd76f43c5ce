"""The table for PopMedNet's portal, from headers written out here."""

import pytest

from dra_core.exchange.message import Entry, Header, Message, Outcome
from dra_core.exchange.tracking import tracking_table
from support.carriers import read_tracking_table


def message(sender, round_, written, **keys):
    common = {"request_id": "req", "request_token": "0" * 16, "dra_version": "1"}
    return Message.of(Header(sender=sender, round=round_, written=written, **common, **keys))


def asking(written="2016-10-26T13:30:00+00:00", family="logistic"):
    tasks = [Entry(run_id=name, attempt=1, spec={"regr_type_cd": family}) for name in "ab"]
    return message("center", 1, written, runs=tasks)


def answering(asked, written="2016-10-26T09:34:49.90-04:00", error=None):
    runs = [Entry(run_id="a", attempt=1, error=error)]
    return message("siteb7", 1, written, answers=[asked.digest], runs=runs)


def closing(reply):
    outcomes = [
        Outcome(run_id="a", attempt=1, ending="converged"),
        Outcome(run_id="b", attempt=1, ending="failed"),
    ]
    keys = {"answers": [reply.digest], "closing": True, "outcomes": outcomes}
    return message("center", 2, "2016-10-26T13:40:00+00:00", **keys)


def lines(own, received):
    return tracking_table(own, received).decode().splitlines()[1:]


def test_a_sites_table_is_in_its_own_time_and_holds_only_its_own_runs():
    asked = asking()
    reply = answering(asked)
    assert lines([reply], [asked, closing(reply)]) == [
        "B7,req,a,1,2,26OCT2016:09:30:00.00,26OCT2016:09:34:49.90,0,0,PASS,0,,0,0,-04:00,-14400,2",
        "B7,req,a,2,2,26OCT2016:09:40:00.00,26OCT2016:09:40:00.00,1,0,PASS,1,converged,1,1,"
        "-04:00,-14400,2",
    ]


def test_the_centers_table_has_each_sites_steps_and_ends_each_run():
    asked = asking()
    reply = answering(asked)
    first = "26OCT2016:13:30:00.00,26OCT2016:13:30:00.00"
    second = "26OCT2016:13:34:49.90,26OCT2016:13:40:00.00"
    assert lines([asked, closing(reply)], [reply]) == [
        f"0,req,a,1,1,{first},0,0,PASS,0,,0,0,+00:00,0,2",
        f"0,req,b,1,1,{first},0,0,PASS,0,,0,0,+00:00,0,2",
        "B7,req,a,1,2,26OCT2016:13:30:00.00,26OCT2016:13:34:49.90,0,0,PASS,0,,0,0,+00:00,0,2",
        f"0,req,a,2,1,{second},1,0,PASS,1,converged,1,0,+00:00,0,2",
        f"0,req,b,2,1,{second},1,1,FAIL,0,failed,1,1,+00:00,0,2",
    ]


def test_the_table_is_the_same_whatever_an_error_says():
    asked = asking()
    one, other = (lines([answering(asked, error=text)], [asked]) for text in ("age is 93", "x"))
    assert one == other
    assert ",1,FAIL," in one[0]


@pytest.mark.parametrize(
    "written", ["", "soon", "2016-10-26", "0001-01-01T00:00+14:00", "2030-01-01T00:00+00:00"]
)
def test_a_faulty_instruction_leaves_the_table_readable(written):
    asked = asking(written, family=["=1+1,\n"])
    reply = answering(asked, "2016-01-02T03:04:05+05:30")
    (row,) = read_tracking_table(tracking_table([reply], [asked]))
    assert row["START_DTM"] == row["END_DTM"] == "02JAN2016:03:04:05.00"
    assert (row["UTC_OFFSET_DISPLAY"], row["UTC_OFFSET_SEC"]) == ("+05:30", "19800")
    assert row["REGR_TYPE_CD"] == ""
