"""The keys of designs on the propensity score."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from dra_core.config.settings import FileName, Keyword, Settings
from dra_core.plan.values import Weighting
from dra_core.spec.rows import Variables

NEED_SCORES = (
    "ps_weight",
    "ps_truncate",
    "ps_trim",
    "ps_match",
    "ps_caliper",
    "ps_strata",
    "ps_exact",
)


def _trim(value: Any) -> Any:
    word = str(value).strip().lower()
    try:
        if word == "overlap" or 0 < float(word) < 0.5:
            return word if word == "overlap" else float(word)
    except ValueError:
        pass
    raise ValueError("give overlap, or a score between 0 and 0.5, such as 0.05")


class ScoreKeys(Settings):
    by_site: bool = False
    missing_covariates: Annotated[Literal["drop", "indicator"], Keyword] = "drop"
    ps_runid: FileName | None = None
    ps_weight: Annotated[Weighting, Keyword] = "ate"
    ps_truncate: float = Field(0.0, ge=0, lt=0.5)
    ps_trim: Annotated[Literal["overlap"] | float | None, BeforeValidator(_trim)] = None
    ps_match: int | None = Field(None, ge=1, le=100)
    ps_caliper: float = Field(0.2, gt=0)
    ps_exact: Variables = ()
    ps_strata: int | None = Field(None, ge=2, le=10_000)

    @model_validator(mode="after")
    def _one_design(self) -> Self:
        given = self.model_fields_set
        for key in NEED_SCORES:
            if key in given and not self.ps_runid:
                raise ValueError(f"{key} needs ps_runid, the run that gives the scores. Add it")
        for key in ("ps_caliper", "ps_exact"):
            if key in given and not self.ps_match:
                raise ValueError(f"{key} needs ps_match. Add it")
        for key in ("ps_weight", "ps_strata", "ps_truncate"):
            if self.ps_match and key in given:
                raise ValueError(f"ps_match conflicts with {key}: matching has its own. Drop one")
        if self.ps_strata and self.ps_weight not in ("ate", "att", "none"):
            raise ValueError("with ps_strata, ps_weight must be ate, att or none. Change it")
        if self.ps_truncate and (self.ps_strata or self.ps_weight == "none"):
            raise ValueError(
                "ps_truncate caps weights of the score, and there are none. Use ps_trim"
            )
        return self
