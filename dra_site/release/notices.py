"""The gate's check on warnings: each is a fixed template, and names only what the request named.

The one exception is a code that all but tells who was treated, if enough people have and lack it.
"""

import unicodedata
from collections.abc import Iterable

from dra_core.parts.overlap import MOST_NAMED
from dra_core.plan import Plan
from dra_core.records.record import Reply
from dra_core.records.replies import Notices
from dra_core.values.notices import Notice, Words
from dra_site.release.drafts import CodeMeasures


def _folded(names: Iterable[str]) -> set[str]:
    """A file's header may spell a name in its own way."""
    return {unicodedata.normalize("NFC", name.strip()).casefold() for name in names}


def _names_in(plan: Plan) -> list[str]:
    own = [plan.run_id, *plan.columns_read, *dict(plan.derivations), *plan.model.strata]
    return own + (_names_in(plan.score) if plan.score else [])


def nameable_codes(telling: CodeMeasures, least: int) -> tuple[str, ...]:
    """The few that tell most, of those that enough people have and lack."""
    each = zip(-abs(telling.values), telling.names, telling.fewest, strict=True)
    return tuple(name for _, name, fewest in sorted(each) if fewest >= least)[:MOST_NAMED]


def with_code_warnings(
    records: list[Reply], telling: CodeMeasures, named: tuple[str, ...]
) -> list[Reply]:
    if not telling.names:
        return records
    warning = Notice(Words.TELLING_CODES, named) if named else Notice(Words.TELLING_CODE_UNNAMED)
    said = (text for record in records if isinstance(record, Notices) for text in record.text)
    return [*(r for r in records if not isinstance(r, Notices)), Notices((*said, warning))]


def require_fixed_words(records: Iterable[Reply], plan: Plan, codes: Iterable[str] = ()) -> None:
    for text in (text for record in records if isinstance(record, Notices) for text in record.text):
        if not isinstance(text, Notice):
            raise TypeError("a warning in free text may not leave")
        if text.names and _folded(text.names) - _folded([*_names_in(plan), *codes]):
            raise TypeError("a warning may name only what the request names")
