"""Whatever a user can write or read is in the manual."""

import re

import pytest

from dra_center.api import __all__ as api_names
from dra_center.commands.cli import main as center_main
from dra_core import __version__
from dra_core.exchange.message import Entry, Header
from dra_core.spec import RunSpec
from dra_core.spec.presentation import RunPresentation
from dra_core.spec.request import RequestSettings
from dra_site.commands.cli import main as site_main
from dra_site.config import Policy, SiteConfig
from support.cases import LINEAR, runs_of
from support.cohorts import PROJECT, mixed
from support.manual import PAGES, page, section
from support.network import NO_GUARDS, assert_ends, command
from support.studies import ONE_ROUND, SCORES

PROGRAMS = {"dra-center": center_main, "dra-site": site_main}
_OF_RAW_TABLES = {"follow_up", "windows"}  # tests/raw holds their columns to the page
_OF_GUARDS = {"held_back"}  # and tests/center/test_for_a_reviewer.py this one's


def first_cells(text):
    return set(re.findall(r"^\| `(\w+)`", text, re.MULTILINE))


def test_every_key_is_in_the_reference_and_no_other():
    kinds = (RequestSettings, RunSpec, RunPresentation, SiteConfig)
    keys = {key for kind in kinds for key in kind.spellings()}
    assert first_cells(page("reference.md")) == keys | {"runs", "last_runid_in"}


def test_every_guard_is_explained_to_the_privacy_officer():
    guards = section("audit.md", "The guards")
    assert [key for key in Policy.spellings() if f"`{key}`" not in guards] == []


def test_every_table_and_column_is_in_the_reference(network):
    keys = {"independent_vars": "age region", "class_vars": "region", "robust": True}
    scores, cox = runs_of("all-efron-site")
    study = ONE_ROUND | {"RunID": "study", "ps_runid": "own", "ps_weight": "none"}
    study |= {"subgroups": {"sex": "F M"}, "competing_lev": 2, "periods": 20}
    study |= {"km_var": "treated", "km_unit": 10, "risk_times": [20]}
    runs = [scores | keys | {"exposure_var": "event"}, cox, LINEAR | keys | {"RunID": "line"}]
    runs += [SCORES["own"] | {"RunID": "own"}, study]
    study |= {"records_in": "claims", "person_var": "person", "code_var": "code", "day_var": "day"}
    study |= {"negative_controls": "A B C D E"}
    rows = mixed().assign(person=range(len(mixed())))
    net = network(rows, runs, policy=NO_GUARDS | {"allow_expressions": True})
    claims = rows[["person"]].assign(code=["ABCDE"[at % 5] for at in rows["person"]], day=1)
    for code in net.codes:
        claims.to_parquet(net.data(code) / "claims.parquet", index=False)
    assert_ends(net.rehearse(), 0)
    listed = {}
    for name, rest in re.findall(r"^\| `(\w+)` \|(.*)", page("tables.md"), re.MULTILINE):
        listed.setdefault(name, set()).update(re.findall(r"\w+", rest))
    variables = ("Intercept", *(name for name in mixed() if len(name) > 1))
    results = net.results()
    made = {name for result in results.values() for name in result}
    assert made == set(listed) - _OF_RAW_TABLES - _OF_GUARDS
    for run_id, result in results.items():
        for name, table in result.items():
            assert {c for c in table if not c.startswith(variables)} <= listed[name], name
        if run_id == "own":  # it writes no rows
            continue
        own = {column for column in net.residuals(run_id) if column not in rows}
        assert own <= set(re.findall(r"\w+", page("tables.md").rpartition("##")[2]))


@pytest.mark.parametrize("program", PROGRAMS)
def test_every_command_and_flag_is_in_the_reference_and_in_help(program):
    main = PROGRAMS[program]
    assert_ends(command(main, "--version"), 0, f"{program}, version {__version__}")
    assert_ends(command(main, "--help"), 0, "Exit codes", *main.commands)
    usages = dict(re.findall(rf"^\| `{program} ([\w-]+)(.*?)`", page("reference.md"), re.MULTILINE))
    assert set(usages) == set(main.commands)
    for name, usage in usages.items():
        flags = {o for p in main.commands[name].params for o in p.opts if o.startswith("--")}
        assert set(re.findall(r"--[\w-]+", usage)) == flags


@pytest.mark.parametrize(
    ("name", "words"),
    [("analyst.md", api_names), ("architecture.md", [*Header.model_fields, *Entry.model_fields])],
)
def test_the_api_and_the_header_are_described(name, words):
    assert [word for word in words if f"`{word}" not in page(name)] == []


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(path):
    links = re.findall(r"\]\(([^)#]*)#?([^)]*)\)", path.read_text(encoding="utf-8"))
    for target, anchor in links:
        target = path.parent / (target or path.name)
        assert target.exists()
        if anchor:
            heads = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in heads]


def test_the_readme_lists_every_page():
    listed = re.findall(r"\(docs/([\w-]+\.md)", PAGES[0].read_text(encoding="utf-8"))
    assert set(listed) == {path.name for path in PROJECT.glob("docs/*.md")}


def test_the_pages_that_the_source_names_exist():
    patterns = ("dra_*/**/*.py", "benchmarks/*.py", "configs/*.yaml", "requests/**/*.yaml", ".ci/*")
    files = [path for pattern in patterns for path in PROJECT.glob(pattern) if path.is_file()]
    text = "\n".join(path.read_text(encoding="utf-8") for path in files)
    named = set(re.findall(r"docs/[\w-]+\.md", text))
    assert {name for name in named if not (PROJECT / name).exists()} == set()
