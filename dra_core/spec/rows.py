"""The keys that say which rows a run uses, and how much each counts."""

from collections.abc import Iterable
from typing import Annotated

from pydantic import Field

from dra_core.config.settings import FileName, Settings, SiteCode, Variable, Words
from dra_core.limits import MAX_SITES, MAX_TERMS

Variables = Annotated[tuple[Variable, ...], Words, Field(max_length=MAX_TERMS)]
Sites = Annotated[tuple[SiteCode, ...], Words, Field(min_length=1, max_length=MAX_SITES)]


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
    # The request's keys, which every run carries.
    secure_sums: bool = False
    site_results: bool = False
    blind: bool = False  # but a propensity run does not, since it has no outcome to hide
