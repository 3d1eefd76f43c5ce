"""SITE.yaml: where the data and the folders are, and what may leave."""

import codecs
import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, SecretStr, TypeAdapter, model_validator

from dra_core.config.settings import (
    Keys,
    Keyword,
    Location,
    Settings,
    SiteCode,
    Text,
    Transfer,
    Variable,
    Waits,
    Words,
)
from dra_core.config.yaml_file import read_mapping
from dra_core.errors import ConfigError
from dra_core.values.days import DateOrder

_SMALLEST_MEMORY_LIMIT = 10**6
_UNITS = {"k": 1, "m": 2, "g": 3, "t": 4}


def _review(value: Any) -> Any:
    word = str(value).strip().lower()
    if word in ("yes", "on", "1"):
        return "true"
    return "false" if word in ("no", "off", "0") else word


def _yes_no_or_ask(value: Any) -> bool | str:
    word = str(value).strip().lower()
    try:
        return word if word == "ask" else TypeAdapter(bool).validate_python(word)
    except ValueError:
        raise ValueError("give true, false or ask") from None


def _byte_count(value: Any) -> Any:
    size = re.fullmatch(r"(\d{1,18}(?:\.\d*)?) *(?:([kmgt])(i?)b?|b)?", str(value).strip().lower())
    if size:
        count = int(float(size[1]) * (1024 if size[3] else 1000) ** _UNITS.get(size[2], 0))
    if not size or count < _SMALLEST_MEMORY_LIMIT:
        raise ValueError("give a size of at least 1MB with its unit, such as 500MB or 2GB")
    return count


def _encoding(name: str) -> str:
    name = {"wlatin1": "cp1252", "wlatin2": "cp1250"}.get(name.lower(), name)
    try:
        b"".decode(codecs.lookup(name).name)
        "a".encode(name)
    except LookupError:
        raise ValueError("name an encoding, such as utf-8, windows-1252 or latin1") from None
    return name


Count = Annotated[int, Field(ge=0)]


class Policy(Settings):
    """The site's say over what leaves. docs/audit.md explains each key."""

    min_cell_size: Count = 0
    min_count_per_grp: Annotated[int, Field(ge=1)] | None = None
    min_count_per_term: Count = 3
    min_events_per_cell: Count = 0
    min_count_dropped: Count | None = None  # by default, as min_count_per_grp
    max_terms_per_row: float = Field(0.33, gt=0)
    allow_event_times: bool = False
    allow_curves: bool | None = None  # by default, as allow_event_times
    allow_expressions: Annotated[bool | Literal["ask"], BeforeValidator(_yes_no_or_ask)] = False
    require_secure_sums: bool = False
    min_sites: int = Field(3, ge=2)
    allowed_vars: Annotated[tuple[Variable, ...] | None, Words] = None
    allowed_datasets: Annotated[tuple[Text, ...] | None, Words] = None
    review: Annotated[Literal["true", "false", "first"], BeforeValidator(_review)] = "false"

    @property
    def allows_curves(self) -> bool:
        return self.allow_event_times if self.allow_curves is None else self.allow_curves


class SiteConfig(Policy, Keys, Waits):
    """All of SITE.yaml: the policy, the folders, and how the data are read."""

    dp_cd: SiteCode
    request_dir: Location | None = None
    request_root: Location | None = None
    request_ids: Annotated[tuple[Text, ...] | None, Words] = None
    transfer: Annotated[Transfer, Keyword] = Transfer.SHARED
    data_in: Location = Field("data", validate_default=True)
    data_model: Annotated[Literal["omop", "sentinel"] | None, Keyword] = None
    database: SecretStr | None = None
    database_schema: Text | None = None
    dplocal: Location = Field("dplocal", validate_default=True)
    exceptions: dict[str, dict[str, Any]] = Field(default_factory=dict)
    row_files: bool = True
    keep_vars: Annotated[tuple[Variable, ...], Words] = ()
    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    decimal_mark: Annotated[Literal["point", "comma"] | None, Keyword] = None
    date_order: Annotated[DateOrder | None, Keyword] = None
    memory_limit: Annotated[int, BeforeValidator(_byte_count)] | None = None
    engine: Annotated[Literal["local", "dask"], Keyword] = "local"
    dask_scheduler: Text | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.request_dir is None) == (self.request_root is None):
            raise ValueError("give either request_dir or request_root, and not both")
        if self.request_ids is not None and self.request_root is None:
            raise ValueError(
                "request_ids chooses among the folders of a request_root. Give that in place of"
                " request_dir, or remove request_ids"
            )
        for key, private in (("dplocal", self.dplocal), ("data_in", self.data_in)):
            if private.resolve().is_relative_to(self.exchanged.resolve()):
                raise ValueError(
                    f"{key} ({private}) is inside the folder that is exchanged ({self.exchanged}),"
                    " so rows could leave. Move it outside"
                )
        if self.database and not self.data_model:
            raise ValueError("database needs data_model: omop or sentinel. Add it")
        if self.database and self.database.get_secret_value().count("@") > 1:
            raise ValueError("in database, write any @ of the user or the password as %40")
        if self.database_schema and not self.database:
            raise ValueError("database_schema needs database. Add it")
        if self.dask_scheduler and self.engine != "dask":
            raise ValueError("dask_scheduler needs engine: dask. Add it")
        return self

    @property
    def exchanged(self) -> Path:
        return self.request_dir or self.request_root or Path()

    def exception_for(self, request_id: str) -> dict[str, Any]:
        by_folded = {name.casefold(): keys for name, keys in self.exceptions.items()}
        return Policy.spell(by_folded.get(request_id.casefold(), {}), f"exceptions: {request_id}")

    def policy_for(self, request_id: str) -> Policy:
        usual = {key: getattr(self, key) for key in Policy.model_fields}
        return Policy.parse(usual | self.exception_for(request_id), f"exceptions: {request_id}")


def load_site(path: Path, overrides: dict[str, Any] | None = None) -> SiteConfig:
    keys = read_mapping(path)
    if "runs" in keys:
        raise ConfigError(f"{path} is a request file. Name the site's own config here.")
    given = SiteConfig.spell(keys, str(path)) | (overrides or {})
    config = SiteConfig.parse(given, str(path), path.parent)
    for request_id in config.exceptions:
        try:
            config.policy_for(request_id)
        except ConfigError as error:
            raise ConfigError(f"{path}: {error}") from error
    return config
