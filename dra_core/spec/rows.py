"""The keys that say which rows a run uses, and how much each counts."""

import functools
from collections.abc import Iterable
from typing import Annotated

from pydantic import Field

from dra_core.config.settings import FileName, Settings, SiteCode, Variable, Words
from dra_core.limits import MAX_SITES, MAX_TERMS

SITE_VARIABLE = "dp_cd"

Variables = Annotated[tuple[Variable, ...], Words, Field(max_length=MAX_TERMS)]
Sites = Annotated[tuple[SiteCode, ...], Words, Field(min_length=1, max_length=MAX_SITES)]


@functools.lru_cache(maxsize=256)
def folded(names: tuple[str, ...]) -> frozenset[str]:
    return frozenset(map(str.casefold, names))


@functools.lru_cache(maxsize=256)
def once_each(names: tuple[str, ...], but: str = "") -> tuple[str, ...]:
    """In the order in which they first come, and as they are last spelt."""
    by_folded = {name.casefold(): name for name in names}
    by_folded.pop(but.casefold(), None)
    return tuple(by_folded.values())


def is_among(name: str, names: Iterable[str]) -> bool:
    """Names are compared as SAS compares them."""
    return name.casefold() in folded(tuple(names))


def require_distinct(key: str, names: Iterable[str]) -> None:
    seen: set[str] = set()
    for name in names:
        if name.casefold() in seen:
            raise ValueError(f'{key} lists "{name}" twice. Keep one')
        seen.add(name.casefold())


class RowKeys(Settings):
    dataset: FileName = Field(alias="reg_ds_in")
    sites: Sites = Field(alias="dp_cd_list")
    freq: Variable | None = Field(None, alias="Freq")
    weight: Variable | None = Field(None, alias="Weight")
    id_var: Variable | None = None
    secure_sums: bool = False  # the request's key, which every run carries
