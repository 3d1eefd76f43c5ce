"""The gate's check on warnings: each is a fixed template, and names only what the request named."""

import unicodedata
from collections.abc import Iterable

from dra_core.plan import Plan
from dra_core.records.record import Reply
from dra_core.records.replies import Notices
from dra_core.values.notices import Notice


def _folded(names: Iterable[str]) -> set[str]:
    """A file's header may spell a name in its own way."""
    return {unicodedata.normalize("NFC", name.strip()).casefold() for name in names}


def _names_in(plan: Plan) -> list[str]:
    own = [plan.run_id, *plan.columns_read, *dict(plan.derivations), *plan.model.strata]
    return own + (_names_in(plan.score) if plan.score else [])


def require_fixed_words(records: Iterable[Reply], plan: Plan) -> None:
    for text in (text for record in records if isinstance(record, Notices) for text in record.text):
        if not isinstance(text, Notice):
            raise TypeError("a warning in free text may not leave")
        if text.names and _folded(text.names) - _folded(_names_in(plan)):
            raise TypeError("a warning may name only what the request names")
