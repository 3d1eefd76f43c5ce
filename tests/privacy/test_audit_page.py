"""What the manual tells a partner's reviewer is what the code declares."""

import re

from dra_core.catalogue import REPLIES
from support.cohorts import PROJECT
from support.manual import section

_GRAINS = {"site": "All rows", "group": "Groups", "event_time": "**Event times**"}


def test_the_table_of_what_leaves_is_the_records_own():
    rows = [f"| `{kind.wire}` | {_GRAINS[kind.grain]} | {kind.words()} |" for kind in REPLIES]
    listed = section("audit.md", "The tables that can leave")
    assert re.findall(r"^\| `.*", listed, re.MULTILINE) == rows


def test_the_files_to_review_exist_and_declare_every_record():
    listed = re.findall(r"`(dra_[\w/*.]+\.py)`", section("audit.md", "The code that decides"))
    found = [set(PROJECT.glob(pattern)) for pattern in listed]
    declaring = {PROJECT / f"{kind.__module__.replace('.', '/')}.py" for kind in REPLIES}
    assert all(found) and declaring <= set().union(*found)
