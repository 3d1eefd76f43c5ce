"""Tables as the commands print them."""

import io
import sys

import pytest

from dra_core.console.command import show_table


def test_columns_line_up_by_the_width_that_letters_take(capsys):
    show_table(["Parameter", "Estimate"], [["年齢", "-0.5"], ["a longer name", "12.25"]])
    assert capsys.readouterr().out.splitlines() == [
        "Parameter       Estimate",
        "─" * 24,
        "年齢                -0.5",
        "a longer name      12.25",
    ]


@pytest.mark.parametrize("encoding", ["cp1252", "latin-1"])
def test_the_rule_is_plain_where_the_output_is_not_unicode(monkeypatch, encoding):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding))
    show_table(["Run", "N"], [["a", "10"]])
    assert sys.stdout.buffer.getvalue().splitlines() == [b"Run    N", b"--------", b"a     10"]
