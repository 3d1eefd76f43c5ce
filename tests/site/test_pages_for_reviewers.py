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


def files_to_review():
    listed = section("architecture.md", "The files that decide what leaves")
    return {PROJECT / name for name in re.findall(r"^\| `([\w/]+\.py)`", listed, re.MULTILINE)}


def test_the_files_to_review_declare_every_record():
    declaring = {PROJECT / f"{kind.__module__.replace('.', '/')}.py" for kind in REPLIES}
    assert declaring <= files_to_review()


def test_the_files_to_review_exist_and_hold_all_that_decides():
    listed = files_to_review()
    assert all(path.exists() for path in listed)
    unlisted = {path.stem for path in set(PROJECT.glob("dra_site/release/*.py")) - listed}
    assert unlisted == {"__init__", "disclosure", "fewest"}  # these only inform the site's staff
