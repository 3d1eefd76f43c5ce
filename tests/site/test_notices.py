"""A warning leaves only as a fixed template, with names from the request in its slots."""

import pytest

from dra_core.records.replies import Notices
from dra_core.values.notices import Notice, Words
from dra_site.analyses.glm import GlmSite
from dra_site.release.notices import require_fixed_words
from support.cases import LOGISTIC
from support.cohorts import mixed
from support.network import EXAMPLE_2, fit
from support.site_run import plan_of


def check(text):
    require_fixed_words([Notices((text,))], plan_of(EXAMPLE_2))


def test_a_name_passes_as_the_header_spells_it():
    notice = Notice(Words.CASE_OF_LEVELS, ("AGE", "fin"))
    check(notice)
    assert notice == "Some levels of AGE fin differ only in letter case, and count as distinct."


@pytest.mark.parametrize("slot", ["Smith", "age Smith", ("age", "Smith"), 61.5])
def test_a_slot_takes_nothing_that_the_request_did_not_name(slot):
    with pytest.raises(TypeError):
        check(Notice(Words.ERROR_CELLS, slot))


def test_words_cannot_be_added_to_a_template():
    with pytest.raises(TypeError, match="free text"):
        check(Notice(Words.NO_MATCHES) + " Smith has none.")
    with pytest.raises(ValueError, match="not a valid Words"):
        Notice("Smith has no match.")


def test_a_site_that_makes_free_text_fails_the_run_and_sends_none_of_it(monkeypatch):
    monkeypatch.setattr(GlmSite, "notices", lambda self: ["Smith is 104."])
    result = fit(mixed(), LOGISTIC)
    assert result.ending == "failed" and "a fault of its own" in result.reason
    assert "Smith" not in f"{result.reason} {result.warnings}"
