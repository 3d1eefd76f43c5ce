"""One round's replies for one run."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

from dra_core.errors import BadMessage
from dra_core.records.parcel import Parcel, R, Record
from dra_core.records.replies import Notices


@contextlib.contextmanager
def blaming(site: str) -> Iterator[None]:
    try:
        yield
    except BadMessage as error:
        raise BadMessage(f"site {site}: {error}. Check that its dra is up to date.") from error


class Replies:
    def __init__(self, by_site: Mapping[str, Parcel]) -> None:
        self.by_site = by_site

    def each(self, kind: type[R], **lengths: int) -> dict[str, R]:
        """A record that every site must have sent."""
        found = {}
        for site, parcel in self.by_site.items():
            with blaming(site):
                found[site] = parcel[kind].expect(**lengths)
        return found

    def some(self, kind: type[R]) -> dict[str, R]:
        return {site: parcel[kind] for site, parcel in self.by_site.items() if kind in parcel}

    def notices(self) -> Iterator[str]:
        for site, notices in self.some(Notices).items():
            yield from (f"Site {site}: {text}" for text in notices.text)

    def all_have(self, kind: type[Record]) -> bool:
        return all(kind in parcel for parcel in self.by_site.values())

    def total(self, kind: type[Record], field: str) -> Any:
        return sum(getattr(record, field) for record in self.each(kind).values())

    def expect(self, **lengths: int) -> None:
        for site, parcel in self.by_site.items():
            with blaming(site):
                parcel.expect(**lengths)
